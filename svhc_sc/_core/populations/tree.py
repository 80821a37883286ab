"""From the merged groups to a tree, whose forks are the boundaries between populations."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..data.points import squared_distances, squared_lengths
from ..kernels.ward import ward_tree
from ..trees.tree import Tree, from_children
from .cells import group_means, renumbered
from .merging import Merger
from .pair import Comparison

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
