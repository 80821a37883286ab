"""Whether a valley is only a bend in a continuous path.

Cells that are spread evenly along a curve, as in a differentiation or a cycle, pile up wherever the
curve turns across the line of sight. So a projection can show a valley where nothing is thin. Links
between nearest neighbours do not depend on the view: as many cross such a valley as any other cut.
"""

from __future__ import annotations

from functools import cached_property
from statistics import median_high

import numpy as np

from ..kernels.nearest import nearest_neighbours
from . import settings
from .chain import is_chain, sides_touch
from .closeup import has_straight_valley
from .cloud import Cloud, principal_axes, size_of_smaller
from .sharpness import distance_in_spreads

_LEADING_AXES = 10  # a side that is drawn out is so along the cloud's own long axes
_REFERENCE_CUTS = np.array([0.3, 0.5, 0.7])  # their median counts, since one may fall in a gap


class Links:
    """The links from each of a random sample of cells to its nearest neighbours."""

    def __init__(self, cloud: Cloud) -> None:
        self.points = cloud.tested[: settings.MOST_LINKED_CELLS]
        self.has_many = cloud.has_many
        self.close_up = cloud.tested[: settings.MOST_CELLS_CLOSE_UP]
        # Once a bend has passed for a gap, other boundaries are suspect too. A side that spans
        # several bends fits no parabola, so they would not all show it by themselves.
        self.has_bridged_bend = False

    @cached_property
    def neighbours(self) -> np.ndarray:
        return nearest_neighbours(self.points, settings.LINKS_PER_CELL)[0]

    def is_bridged(
        self, on_side: np.ndarray, position: np.ndarray, *, may_be_shallow: bool
    ) -> bool:
        """Whether a boundary lies across a path, and breaks about as many links as other cuts do.

        A path that is seen to bend can show a deep valley. One that is only drawn out accounts
        for a valley that `may_be_shallow`. Among few cells any may be, however empty it is.
        """
        linked_side = on_side[: len(self.points)]
        if size_of_smaller(linked_side) < 2:  # the linked sample has missed a rare side
            return False
        distance = distance_in_spreads(position[None], linked_side[None]).item()
        if distance > settings.WIDEST_BEND:
            return False
        sides = self._large_sides(linked_side)
        is_bent = self.has_bridged_bend or self._are_bent(sides)
        is_path = is_bent or (may_be_shallow and self._are_drawn_out(sides))

        is_linked = is_path and self._are_linked(sides, is_bent=is_bent)
        if not (is_linked or self._touch_on_short_path(linked_side, distance, is_path=is_path)):
            return False

        if not is_bent and self._lie_side_by_side(sides):
            return False

        # Populations that touch are linked too, and a side that holds several passes for a path.
        if has_straight_valley(self.close_up, on_side[: len(self.close_up)]):
            return False
        self.has_bridged_bend |= is_linked and is_bent
        return True

    def _touch_on_short_path(self, on_side: np.ndarray, distance: float, *, is_path: bool) -> bool:
        """The check for few cells, whose sides may be too small to show links or bends."""
        if self.has_many or distance > settings.WIDEST_BEND_IN_CHAIN:
            return False
        return sides_touch(self.points, on_side) and (is_path or is_chain(self.points))

    def _lie_side_by_side(self, sides: list[_Side]) -> bool:
        """Whether few cells are linked all along, where pieces of a path would meet end to end.

        Many cells find their neighbours on their own side, so such links there mean a cycle.
        """
        if self.has_many or len(sides) < 2:
            return False
        return all(side.is_linked_at_both_ends for side in sides)

    def _large_sides(self, on_side: np.ndarray) -> list[_Side]:
        return [
            _Side(self, is_member)
            for is_member in (on_side, ~on_side)
            if np.count_nonzero(is_member) >= settings.FEWEST_LINKED_CELLS
        ]

    def _are_bent(self, sides: list[_Side]) -> bool:
        if not sides:
            return False
        if len(self.points) >= settings.MOST_CELLS_IN_SPARSE_PATH:
            return len(sides) == 2 and all(side.bend > settings.SURE_BEND for side in sides)
        mean_bend = sum(side.size * side.bend for side in sides) / sum(side.size for side in sides)
        return mean_bend > settings.LEAST_BEND

    def _are_drawn_out(self, sides: list[_Side]) -> bool:
        return len(sides) == 2 and any(side.is_thin for side in sides)

    def _are_linked(self, sides: list[_Side], *, is_bent: bool) -> bool:
        if not sides:
            return False
        # A path is crossed both ways. A small or diffuse side's links leave it even across a gap.
        n_crossing = 2 * min(side.n_leaving for side in sides)
        most_crossing = settings.MOST_CROSSING_IN_BEND if is_bent else settings.MOST_CROSSING
        return n_crossing > most_crossing * min(side.n_cut for side in sides)


class _Side:
    """The linked cells on one side of a boundary."""

    def __init__(self, links: Links, is_member: np.ndarray) -> None:
        self.links = links
        self.is_member = is_member
        self.size = int(np.count_nonzero(is_member))

    @cached_property
    def scores(self) -> np.ndarray:
        """The cells on their own principal axes, the longest first: (axes, cells)."""
        points = self.links.points[self.is_member, :_LEADING_AXES].astype(np.float64)
        points -= points.mean(axis=0)
        _, axes = principal_axes(points)
        return axes.T @ points.T

    @property
    def bend(self) -> float:
        """The share of the variance on the second axis that a parabola over the first explains.

        The share that it would explain by chance is taken off.
        """
        if len(self.scores) < 2 or not self.scores[0].any():
            return 0.0
        first, second = self.scores[:2]
        parabola = np.square(first)
        parabola -= parabola.mean() + first * (parabola @ first) / (first @ first)
        squares = (parabola @ parabola) * (second @ second)
        explained = (parabola @ second) ** 2 / squares if squares > 0 else 0
        return float(explained - 1 / (self.size - 2))

    @cached_property
    def n_links(self) -> np.ndarray:
        """The links from each slice of the side to each, and then to the other side.

        The slices are cut across the side's longest axis.
        """
        along = self.scores[0]
        cuts = np.sort(along)[(_REFERENCE_CUTS * (self.size - 1)).astype(np.int64)]
        n_slices = len(cuts) + 1
        own_slice = cuts.searchsorted(along)
        slice_of_cell = np.full(len(self.is_member), n_slices)
        slice_of_cell[self.is_member] = own_slice

        linked_slice = slice_of_cell[self.links.neighbours[self.is_member]]
        pairs = own_slice[:, None] * (n_slices + 1) + linked_slice
        counts = np.bincount(pairs.ravel(), minlength=n_slices * (n_slices + 1))
        return counts.reshape(n_slices, -1)

    @property
    def n_leaving(self) -> int:
        return int(self.n_links[:, -1].sum())

    @property
    def is_linked_at_both_ends(self) -> bool:
        first_slice, *_, last_slice = self.n_links[:, -1]
        return bool(first_slice and last_slice)

    @cached_property
    def n_cut(self) -> int:
        """The links that are broken if the side is cut across its longest axis."""
        within = self.n_links[:, :-1]
        both_ways = within + within.T
        return median_high(int(both_ways[:cut, cut:].sum()) for cut in range(1, len(within)))

    @property
    def is_thin(self) -> bool:
        return self.n_cut < settings.MOST_BROKEN_IN_PATH * self.size * settings.LINKS_PER_CELL
