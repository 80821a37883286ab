"""Whether a valley is only a bend in a continuous path.

Cells that are spread evenly along a curve, as in a differentiation or a cycle, pile up wherever the
curve turns across the line of sight. So a projection can show a valley where nothing is thin. Links
between nearest neighbours do not depend on the view: as many cross such a valley as any other cut.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..kernels.nearest import nearest_neighbours
from . import settings
from .closeup import has_straight_valley
from .cloud import Cloud

_LEADING_AXES = 10  # a side that is drawn out is so along the cloud's own long axes
_REFERENCE_CUTS = (0.3, 0.5, 0.7)  # their median counts, since one may fall in a gap of its own


class Links:
    """The links from each of a random sample of cells to its nearest neighbours."""

    def __init__(self, cloud: Cloud) -> None:
        self.tested = cloud.tested
        self.points = cloud.tested[: settings.MOST_LINKED_CELLS]
        # Once a bend has passed for a gap, other boundaries are suspect too. A side that spans
        # several bends fits no parabola, so they would not all show it by themselves.
        self.has_bridged_bend = False

    @cached_property
    def neighbours(self) -> np.ndarray:
        return nearest_neighbours(self.points, settings.LINKS_PER_CELL)[0]

    def is_bridged(self, on_side: np.ndarray, position: np.ndarray, *, is_shallow: bool) -> bool:
        """Whether a boundary lies across a path, and breaks about as many links as other cuts do.

        A path that is seen to bend can show a deep valley. One that is only drawn out
        accounts for a valley that `is_shallow`.
        """
        linked_side = on_side[: len(self.points)]
        sides = [
            side
            for side in (linked_side, ~linked_side)
            if side.sum() >= settings.FEWEST_LINKED_CELLS
        ]
        if not sides or _is_far_apart(linked_side, position[: len(linked_side)]):
            return False
        is_bent = self.has_bridged_bend or self._are_bent(sides)
        if not (is_bent or (is_shallow and len(sides) == 2)):
            return False

        n_within = np.array([self._crossing_within(side) for side in sides])
        broken_share = n_within / (np.sum(sides, axis=1) * settings.LINKS_PER_CELL)
        if not (is_bent or broken_share.min() < settings.MOST_BROKEN_IN_PATH):
            return False

        # A small side's links must leave it, so only those of a large side count, both ways.
        n_crossing = 2 * np.mean([np.count_nonzero(~side[self.neighbours[side]]) for side in sides])
        if n_crossing <= settings.MOST_CROSSING * n_within.min():
            return False

        # Populations that touch are linked too, and a side that holds several passes for a path.
        close_up = self.tested[: settings.MOST_CELLS_CLOSE_UP]
        if has_straight_valley(close_up, on_side[: len(close_up)]):
            return False
        self.has_bridged_bend = is_bent
        return True

    def _are_bent(self, sides: list[np.ndarray]) -> bool:
        bends = [_bend(self.points[side, :_LEADING_AXES]) for side in sides]
        if len(self.points) < settings.MOST_CELLS_IN_SPARSE_PATH:
            return bool(np.average(bends, weights=np.sum(sides, axis=1)) > settings.LEAST_BEND)
        return len(sides) == 2 and min(bends) > settings.SURE_BEND

    def _crossing_within(self, is_member: np.ndarray) -> float:
        """The links that are broken if one side is cut across its longest axis."""
        leading = self.points[:, :_LEADING_AXES]
        members = leading[is_member].astype(np.float64)
        members -= members.mean(axis=0)
        _, axes = np.linalg.eigh(members.T @ members)
        position = leading @ axes[:, -1]

        neighbours = self.neighbours[is_member]
        cuts = np.quantile(position[is_member], _REFERENCE_CUTS)[:, None, None]
        is_broken = (position[is_member, None] > cuts) != (position[neighbours] > cuts)
        n_broken = np.count_nonzero(is_broken & is_member[neighbours], axis=(1, 2))
        return float(np.median(n_broken))


def _is_far_apart(on_side: np.ndarray, position: np.ndarray) -> bool:
    side, rest = position[on_side], position[~on_side]
    if min(len(side), len(rest)) < 2:  # the linked sample has missed a rare side
        return True
    return bool(side.mean() - rest.mean() > settings.WIDEST_BEND * (side.std() + rest.std()))


def _bend(points: np.ndarray) -> float:
    """The share of the variance on the second axis that a parabola over the first explains.

    The share that it would explain by chance is taken off.
    """
    if points.shape[1] < 2:
        return 0.0
    centred = points - points.mean(axis=0, dtype=np.float64)
    scores, _, _ = np.linalg.svd(centred, full_matrices=False)
    terms, _ = np.linalg.qr(np.vander(scores[:, 0], 3, increasing=True))
    explained = float(terms[:, 2] @ scores[:, 1]) ** 2
    return explained - 1 / (len(points) - 2)
