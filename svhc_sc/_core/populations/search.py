"""The steps behind `tl.populations`, from an embedding to a tree of populations."""

from __future__ import annotations

import heapq
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..data.arrays import squared_distances, squared_lengths
from ..kernels.linkage import ward_tree
from ..runtime import memory
from ..runtime.audience import cell_noun, option
from ..runtime.workers import Workers
from ..trees.tree import Tree, from_children
from . import settings
from .cells import (
    Design,
    aligned,
    few_axes,
    find_outliers,
    fine_groups,
    group_means,
    in_own_units,
    nearest_centre,
    principal,
    renumbered,
)
from .pair import ArtefactFinder, Comparer, Comparison, candidate_splits, sharpness

FEWEST_TO_DIVIDE = 2 * settings.SMALLEST_POPULATION
_BYTES_PER_CELL = 120  # labels, positions and their sorted copies
_BYTES_PER_VALUE = 12  # the cells as they are, adjusted, and those of one pair


def find_populations(
    embedding: np.ndarray,
    groups: np.ndarray | None,
    workers: Workers,
    *,
    batch: np.ndarray | None = None,
    covariates: np.ndarray | None = None,
    find_artefacts: ArtefactFinder | None = None,
    alpha: float,
    seed: int,
) -> Populations:
    """Find the populations among the rows of `embedding`, starting from any `groups`."""
    _check_size(embedding, groups)
    plain = Design.plain(len(embedding))
    design = Design(
        plain.batch if batch is None else batch,
        plain.covariates if covariates is None else covariates,
    )
    points, unit = in_own_units(embedding)
    adjusted = aligned(points, design)
    comparer = Comparer(points, adjusted, design, find_artefacts, alpha, seed)
    is_outlier = find_outliers(adjusted)

    def merged(start: np.ndarray) -> Merger:
        part_of_cell = np.full(len(points), -1)
        part_of_cell[~is_outlier] = renumbered(start[~is_outlier])
        merger = Merger(comparer, adjusted, part_of_cell)
        merger.search()
        return merger

    with workers.report.stage("looking for gaps") as advance:
        merger = merged(fine_groups(adjusted, ~is_outlier))
        if groups is not None:
            unaided = _population_of_cells(merger, adjusted)
            merger = merged(_cut_if_mixed(groups, unaided))
        joins = join_populations(merger)
        advance(1.0)
    population = _population_of_cells(merger, adjusted, groups)
    return as_tree(merger, joins, population, groups, adjusted, unit, is_outlier)


def _population_of_cells(
    merger: Merger, points: np.ndarray, groups: np.ndarray | None = None
) -> np.ndarray:
    """Number the merged groups. An outlier goes with most of its group, or else to the nearest."""
    population = np.full(len(points), -1)
    population_of_part = np.empty(len(merger.centres), np.int64)
    for index, group in enumerate(merger.groups.values()):
        population[group.cells] = population_of_part[group.parts] = index
    outliers = np.flatnonzero(population < 0)
    nearest = population_of_part[nearest_centre(points[outliers], merger.centres)]
    for cell, fallback in zip(outliers, nearest, strict=True):
        of_group = population[:0] if groups is None else population[groups == groups[cell]]
        of_group = of_group[of_group >= 0]
        population[cell] = np.bincount(of_group).argmax() if len(of_group) else fallback
    return population


def _cut_if_mixed(groups: np.ndarray, unaided: np.ndarray) -> np.ndarray:
    """Cut the groups that straddle a gap into pieces, by the populations found without them.

    A gap within a group does not count if the group has its populations to itself, since the user
    may have joined them on purpose.
    """
    n_populations = unaided.max() + 1
    piece = groups * n_populations + unaided
    counts = np.bincount(piece, minlength=(groups.max() + 1) * n_populations)
    counts = counts.reshape(-1, n_populations)
    shares = counts / counts.sum(axis=1, keepdims=True)
    is_shared = counts <= (1 - settings.MIXED_SHARE) * counts.sum(axis=0)
    straddles = 1 - shares.max(axis=1) >= settings.MIXED_SHARE
    is_mixed = straddles & (shares.sum(axis=1, where=is_shared) >= settings.MIXED_SHARE)
    return np.where(is_mixed[groups], piece, groups * n_populations)


def _check_size(embedding: np.ndarray, groups: np.ndarray | None) -> None:
    n_cells = len(embedding)
    if groups is not None and groups.max() >= settings.MOST_GROUPS:
        msg = (
            f"{option('groupby')} has {groups.max() + 1:,} groups, and at most "
            f"{settings.MOST_GROUPS:,} can be tested. Use coarser clusters, or leave it out."
        )
        raise ValueError(msg)
    memory.require(
        _BYTES_PER_VALUE * embedding.size + _BYTES_PER_CELL * n_cells,
        f"Finding populations among {n_cells:,} {cell_noun()}s",
        f"Select fewer with {option('mask_obs')}, or use an embedding with fewer dimensions.",
    )


# --- The search from the bottom up: merge neighbouring groups until a valley parts every pair ---
#
# Two pieces of one cloud can look apart when the pieces between them are left out. That does no
# harm, since a single pair with no valley is enough to go on merging.

_PRIOR_CELLS = 5  # a group's covariance is drawn towards the usual one as if by this many cells
_CELLS_TO_DIVIDE = 300  # of a group, among which its best division is sought


@dataclass(eq=False)
class Group:
    """Some of the groups that the search started from, which are its *parts*."""

    number: int
    parts: np.ndarray
    cells: np.ndarray
    mean: np.ndarray
    scatter: np.ndarray  # about the mean
    halves: tuple[np.ndarray, np.ndarray] | None = None
    """The parts on the two sides of its best boundary, or else of its last merge."""
    inner: Comparison | None = field(default=None, repr=False)  # of the halves, once made

    @property
    def size(self) -> int:
        return len(self.cells)


class Merger:
    """The groups so far, and what is known of their pairs."""

    def __init__(self, comparer: Comparer, points: np.ndarray, part_of_cell: np.ndarray) -> None:
        """`points` are adjusted for the design. A cell whose part is -1 is left out."""
        self._comparer = comparer
        self._points = points
        by_part = np.argsort(part_of_cell, kind="stable")
        self._cells_of_part = np.split(by_part, np.cumsum(np.bincount(part_of_cell + 1)))[1:-1]
        self._n_made = 0
        self._number_of_part = np.empty(len(self._cells_of_part), np.int64)
        self._waiting: list[tuple[float, int, int]] = []
        self._offered: set[tuple[int, int]] = set()
        self._parted: dict[tuple[int, int], Comparison] = {}
        self.groups: dict[int, Group] = {}
        first = [self._add_new(np.array([part])) for part in range(len(self._cells_of_part))]
        self.centres = np.array([group.mean for group in first])
        self._part_distances = squared_distances(self.centres, self.centres)
        n_free = sum(group.size - 1 for group in first)
        self._usual_covariance = sum(group.scatter for group in first) / max(n_free, 1)

    def search(self) -> None:
        """Merge, look once more within each group for a valley, and merge again."""
        while len(self.groups) > 1:
            smallest = min(self.groups.values(), key=lambda group: group.size)
            if smallest.size >= settings.SMALLEST_POPULATION:
                break
            self._merge(smallest, self._neighbours(smallest)[0])
        self.settle()
        # Small groups were merged on little evidence, and one wrong merge draws in the next.
        undivided = list(self.groups.values())
        while undivided:
            undivided += self._divide(undivided.pop())
        self.settle()

    def settle(self, pairs: Iterable[tuple[Group, Group]] = ()) -> bool:
        """Compare all neighbours and these `pairs`, the closest first. Say if any were new."""
        self._offer(pairs)
        has_new_pairs = False
        while True:
            self._offer(
                (one, other) for one in self.groups.values() for other in self._neighbours(one)
            )
            if not self._waiting:
                return has_new_pairs
            has_new_pairs = True
            while self._waiting:
                self._try_closest()

    def parted_pairs(self) -> dict[tuple[Group, Group], Comparison]:
        """The present groups that were compared. The first is the side of its comparison."""
        return {
            (self.groups[first], self.groups[second]): comparison
            for (first, second), comparison in self._parted.items()
            if first in self.groups and second in self.groups
        }

    def inner_boundary(self, group: Group) -> tuple[np.ndarray, Comparison] | None:
        """The cells on one side of a boundary within the group, which failed, and its test."""
        if group.halves is None:
            return None
        side, rest = map(self._cells_of, group.halves)
        comparison = group.inner or self._compare(side, rest)
        return None if self._holds(comparison) else (side, comparison)

    def _try_closest(self) -> None:
        distance, *numbers = heapq.heappop(self._waiting)
        if not all(number in self.groups for number in numbers):
            return
        first, second = (self.groups[number] for number in numbers)
        if distance >= settings.OVERLAPPING or first.size + second.size >= settings.MANY_CELLS:
            comparison = self._compare(first.cells, second.cells)
            if self._holds(comparison):
                self._parted[first.number, second.number] = comparison
                return
        merged = self._merge(first, second)
        self._offer((merged, other) for other in self._neighbours(merged))

    def _compare(self, first: np.ndarray, second: np.ndarray) -> Comparison:
        return self._comparer.compare(first, second, len(self.groups))

    def _holds(self, comparison: Comparison) -> bool:
        return comparison.pvalue_adj <= self._comparer.alpha

    def _neighbours(self, group: Group) -> list[Group]:
        """The groups that have the nearest parts, the nearest first."""
        by_distance = np.argsort(self._part_distances[group.parts].min(axis=0), kind="stable")
        numbers = dict.fromkeys(self._number_of_part[by_distance].tolist())
        del numbers[group.number]
        return [self.groups[number] for number in list(numbers)[: settings.N_NEIGHBOURS]]

    def _offer(self, pairs: Iterable[tuple[Group, Group]]) -> None:
        for first, second in pairs:
            numbers = min(first.number, second.number), max(first.number, second.number)
            if numbers not in self._offered:
                self._offered.add(numbers)
                heapq.heappush(self._waiting, (self._distance(first, second), *numbers))

    def _distance(self, first: Group, second: Group) -> float:
        """How far apart two groups are on the line through their means, in the sum of their sds."""
        line = first.mean - second.mean
        square = line @ line
        sds = 0.0
        for group in (first, second):
            covariance = group.scatter + _PRIOR_CELLS * self._usual_covariance
            covariance /= group.size - 1 + _PRIOR_CELLS
            square -= covariance.trace() / group.size  # what the mean's own noise adds
            sds += np.sqrt(max(line @ covariance @ line, 0))
        if sds == 0:
            return np.inf if square > 0 else 0.0
        return float(square / sds)

    def _merge(self, first: Group, second: Group) -> Group:
        del self.groups[first.number], self.groups[second.number]
        share = second.size / (first.size + second.size)
        step = second.mean - first.mean
        merged = self._add(
            parts=np.concatenate([first.parts, second.parts]),
            cells=np.concatenate([first.cells, second.cells]),
            mean=first.mean + share * step,
            scatter=first.scatter + second.scatter + first.size * share * np.outer(step, step),
        )
        merged.halves = first.parts, second.parts
        return merged

    def _divide(self, group: Group) -> list[Group]:
        """Test a group's sharpest division between its parts. Return the halves if it holds."""
        sizes = [len(self._cells_of_part[part]) for part in group.parts]
        step = 1 + group.size // _CELLS_TO_DIVIDE
        place = np.repeat(np.arange(len(sizes)), sizes)[::step]
        if group.size < 2 * settings.SMALLEST_POPULATION or place[0] == place[-1]:
            return []
        values = self._points[group.cells[::step]]
        points = principal(values - values.mean(axis=0), few_axes(len(values)), like=values)

        # Each cell stands at the centre of its part, so that parts stay whole.
        sides = candidate_splits(group_means(points, place)[place][None])
        best = sides[0, sharpness(points[None], sides, Design.plain(len(points))).argmax()]
        on_side = (
            np.bincount(place, best, len(sizes)) > np.bincount(place, minlength=len(sizes)) / 2
        )
        if on_side.all() or not on_side.any():
            return []
        group.halves = group.parts[on_side], group.parts[~on_side]
        group.inner = self._compare(*map(self._cells_of, group.halves))
        if not self._holds(group.inner):
            return []
        del self.groups[group.number]
        first, second = map(self._add_new, group.halves)
        self._offered.add((first.number, second.number))
        self._parted[first.number, second.number] = group.inner
        return [first, second]

    def _cells_of(self, parts: np.ndarray) -> np.ndarray:
        return np.concatenate([self._cells_of_part[part] for part in parts])

    def _add_new(self, parts: np.ndarray) -> Group:
        cells = self._cells_of(parts)
        values = self._points[cells]
        mean = values.mean(axis=0, dtype=np.float64)
        values -= mean
        return self._add(parts, cells, mean, (values.T @ values).astype(np.float64))

    def _add(
        self, parts: np.ndarray, cells: np.ndarray, mean: np.ndarray, scatter: np.ndarray
    ) -> Group:
        group = self.groups[self._n_made] = Group(self._n_made, parts, cells, mean, scatter)
        self._number_of_part[parts] = group.number
        self._n_made += 1
        return group


# --- From the merged groups to a tree, whose forks are the boundaries between populations ---

_MOST_CELLS_AS_LEAVES = 500  # a tree is of no use once its leaves cannot be read
_MOST_POSITIONS = 1000  # the quantiles of a side that are kept for plots


@dataclass(frozen=True, eq=False)
class Boundary:
    """The evidence for a gap between a clade's two children. All four are ids of the tree.

    If it holds, it is that of the two populations that come closest across it. If not, the clade is
    a population, and its children themselves were compared.
    """

    clade: int
    side: int  # one of the children
    near: int  # what was compared on that side
    far: int  # and on the other
    holds: bool
    is_bridged: bool
    side_positions: np.ndarray
    """Where the cells of `near` lie along the boundary's direction, ascending. They are higher."""
    rest_positions: np.ndarray
    """The same for `far`. Of many cells, both are evenly spaced quantiles."""


@dataclass(frozen=True, eq=False)
class Populations:
    """A tree of groups of cells, and which of its clades have a gap around them.

    The statistics have a value for each id of the tree, the leaves and then the nodes: that of the
    boundary between it and its sibling, or NaN if that was not tested.
    """

    tree: Tree  # it has no node if there is only one group
    leaf_of_cell: np.ndarray
    leaves_are_cells: bool
    group_of_leaf: np.ndarray | None
    """If groups were given, each leaf's, ascending. A mixed group has several leaves."""
    pvalue: np.ndarray
    pvalue_adj: np.ndarray
    separation: np.ndarray
    validated: np.ndarray
    """Both sides of each boundary that holds, or only the root if none does."""
    boundaries: list[Boundary]  # from the root down
    is_outlier: np.ndarray
    """The cells that were left out of the tests."""


class Join(NamedTuple):
    """A fork above the populations. Those are numbered first, and then the forks."""

    side: int
    rest: int
    near: int  # the populations that were compared, in the `side` and in the `rest`
    far: int
    comparison: Comparison


def join_populations(merger: Merger) -> list[Join]:
    """Join the populations by Ward's tree, and those that a bridge connects first.

    A fork across which no pair was compared gets its nearest pair tested, which may merge it.
    """
    while True:
        groups = list(merger.groups.values())
        index = {group: place for place, group in enumerate(groups)}
        parted = {(index[a], index[b]): test for (a, b), test in merger.parted_pairs().items()}
        means = np.array([group.mean for group in groups])
        members = [[place] for place in range(len(groups))]
        joins = []
        untested = []
        for left, right in _forks(means, [pair for pair in parted if parted[pair].is_bridged]):
            in_left, in_right = set(members[left]), set(members[right])
            members.append(members[left] + members[right])
            across = [pair for pair in parted if in_left & set(pair) and in_right & set(pair)]
            if across:
                pair = min(across, key=lambda x: (parted[x].separation, -parted[x].pvalue_adj))
                sides = (left, right) if pair[0] in in_left else (right, left)
                joins.append(Join(*sides, *pair, parted[pair]))
            else:
                distances = squared_distances(means[members[left]], means[members[right]])
                row, column = np.unravel_index(distances.argmin(), distances.shape)
                untested.append((groups[members[left][row]], groups[members[right][column]]))
        if not merger.settle(untested):
            return joins


def _forks(means: np.ndarray, bridges: list[tuple[int, int]]) -> list[tuple[int, int]]:
    """Join along the bridges, the shortest first, and then the connected sets by Ward's tree."""
    n_populations = len(means)
    top = np.arange(n_populations)  # the highest fork so far above each population
    forks: list[tuple[int, int]] = []
    for pair in sorted(bridges, key=lambda pair: np.linalg.norm(means[pair[0]] - means[pair[1]])):
        first, second = top[list(pair)].tolist()
        if first != second:
            top[np.isin(top, (first, second))] = n_populations + len(forks)
            forks.append((first, second))
    ids = np.unique(top).tolist()
    for left, right in ward_tree(group_means(means, renumbered(top))).tolist():
        ids.append(n_populations + len(forks))
        forks.append((ids[left], ids[right]))
    return forks


def as_tree(
    merger: Merger,
    joins: list[Join],
    population: np.ndarray,
    groups: np.ndarray | None,
    points: np.ndarray,
    unit: float,
    is_outlier: np.ndarray,
) -> Populations:
    """Put the leaves beneath their populations, and those beneath the `joins`."""
    inner = [merger.inner_boundary(group) for group in merger.groups.values()]
    on_side = np.zeros(len(points), dtype=bool)
    for side, _ in filter(None, inner):
        on_side[side] = True

    leaves_are_cells = groups is None and len(points) <= _MOST_CELLS_AS_LEAVES
    if groups is not None:
        leaf_of_cell = renumbered(groups * len(inner) + population)
    else:
        leaf_of_cell = (
            np.arange(len(points)) if leaves_are_cells else renumbered(2 * population + on_side)
        )
    any_cell = np.empty(leaf_of_cell.max() + 1, np.int64)
    any_cell[leaf_of_cell] = np.arange(len(points))
    leaf_on_side = group_means(on_side[:, None], leaf_of_cell)[:, 0] > 1 / 2

    builder = _TreeBuilder(points, leaf_of_cell)
    ids = []
    for index, boundary in enumerate(inner):
        leaves = np.flatnonzero(population[any_cell] == index)
        side, rest = leaves[leaf_on_side[leaves]], leaves[~leaf_on_side[leaves]]
        if boundary is None or not (len(side) and len(rest)):
            ids.append(builder.graft(leaves))
        else:
            halves = builder.graft(side), builder.graft(rest)
            ids.append(builder.divide(*halves, *halves, boundary[1], holds=False))
    for join in joins:
        clades = ids[join.side], ids[join.rest], ids[join.near], ids[join.far]
        ids.append(builder.divide(*clades, join.comparison, holds=True))
    builder.validated[-1] = not joins

    tree, old_id = builder.sorted_tree(unit)
    new_id = np.argsort(old_id).tolist()
    boundaries = [
        replace(
            x, clade=new_id[x.clade], side=new_id[x.side], near=new_id[x.near], far=new_id[x.far]
        )
        for x in builder.boundaries
    ]
    pvalue, pvalue_adj, separation = builder.statistics[old_id].T
    return Populations(
        tree=tree,
        leaf_of_cell=leaf_of_cell,
        leaves_are_cells=leaves_are_cells,
        group_of_leaf=None if groups is None else groups[any_cell],
        pvalue=pvalue,
        pvalue_adj=pvalue_adj,
        separation=separation,
        validated=builder.validated[old_id],
        boundaries=sorted(boundaries, key=lambda boundary: (not boundary.holds, -boundary.clade)),
        is_outlier=is_outlier | builder.was_left_out,
    )


class _TreeBuilder:
    """Joins clades from the leaves up. Its arrays have a row for each id of the finished tree."""

    def __init__(self, points: np.ndarray, leaf_of_cell: np.ndarray) -> None:
        self._leaf_means = group_means(points, leaf_of_cell)
        self._merges: list[tuple[int, int]] = []
        n_ids = 2 * len(self._leaf_means) - 1
        self.statistics = np.full((n_ids, 3), np.nan)
        self.validated = np.zeros(n_ids, dtype=bool)
        self.boundaries: list[Boundary] = []
        self.was_left_out = np.zeros(len(points), dtype=bool)

        # A clade's moments are the sums of its leaves': the size, the sum of squares, and the sum.
        size = np.bincount(leaf_of_cell)
        squares = np.bincount(leaf_of_cell, squared_lengths(points))
        self._moments = list(np.column_stack([size, squares, self._leaf_means * size[:, None]]))

    def graft(self, leaves: np.ndarray) -> int:
        """Join some leaves by Ward's method, and return the id of their clade."""
        ids = leaves.tolist()
        for left, right in ward_tree(self._leaf_means[leaves]).tolist():
            ids.append(self._join(ids[left], ids[right]))
        return ids[-1]

    def divide(
        self, side: int, rest: int, near: int, far: int, test: Comparison, *, holds: bool
    ) -> int:
        """Join two clades across a boundary, and return the id of their parent."""
        clade = self._join(side, rest)
        self.statistics[[side, rest]] = test.pvalue, test.pvalue_adj, test.separation
        self.validated[[side, rest]] = holds
        self.was_left_out[test.outliers] = True
        position = test.position / (test.position.std() or 1)
        positions = _quantiles(position[test.on_side]), _quantiles(position[~test.on_side])
        self.boundaries.append(
            Boundary(clade, side, near, far, holds, holds and test.is_bridged, *positions)
        )
        return clade

    def sorted_tree(self, unit: float) -> tuple[Tree, np.ndarray]:
        """The tree with its merges in order of height, and the builder's id for each of its ids."""
        if not self._merges:
            return Tree(np.empty((0, 4))), np.zeros(1, np.int64)
        # A height is the root of the part of the data's variance that lies within the clade.
        n_leaves = len(self._leaf_means)
        moments = np.array(self._moments[n_leaves:])
        squares_within = moments[:, 1] - squared_lengths(moments[:, 2:]) / moments[:, 0]
        height = unit * np.sqrt(np.maximum(squares_within, 0) / moments[-1, 0])
        tree = from_children(np.array(self._merges), height).raised  # against rounding

        order = np.argsort(tree.height, kind="stable")  # a child stays before an equal parent
        old_id = np.concatenate([np.arange(n_leaves), n_leaves + order])
        new_id = np.argsort(old_id)
        return from_children(new_id[tree.children[order]], tree.height[order]), old_id

    def _join(self, first: int, second: int) -> int:
        """Add the parent of two clades, with the one that has more cells on the left."""
        if self._moments[first][0] < self._moments[second][0]:
            first, second = second, first
        self._merges.append((first, second))
        self._moments.append(self._moments[first] + self._moments[second])
        return len(self._moments) - 1


def _quantiles(positions: np.ndarray) -> np.ndarray:
    ascending = np.sort(positions).astype(np.float32)
    if len(ascending) <= _MOST_POSITIONS:
        return ascending
    return ascending[np.linspace(0, len(ascending) - 1, _MOST_POSITIONS).round().astype(np.int64)]
