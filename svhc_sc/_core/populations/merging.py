"""The search from the bottom up: merge neighbouring groups until a valley parts every pair.

Two pieces of one cloud can look apart when the pieces between them are left out. That does no harm,
since a single pair with no valley is enough to go on merging.
"""

from __future__ import annotations

import heapq
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from ..data.points import squared_distances
from . import settings
from .cells import Design, few_axes, group_means, principal
from .pair import Comparer, Comparison
from .simulation import candidate_splits, sharpness

_PRIOR_CELLS = 5  # a group's spread is drawn towards the usual one as if by this many cells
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
        """How far apart two groups are on the line through their means, in their own spreads."""
        line = first.mean - second.mean
        square = line @ line
        spreads = 0.0
        for group in (first, second):
            covariance = group.scatter + _PRIOR_CELLS * self._usual_covariance
            covariance /= group.size - 1 + _PRIOR_CELLS
            square -= covariance.trace() / group.size  # what the mean's own noise adds
            spreads += np.sqrt(max(line @ covariance @ line, 0))
        if spreads == 0:
            return np.inf if square > 0 else 0.0
        return float(square / spreads)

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
