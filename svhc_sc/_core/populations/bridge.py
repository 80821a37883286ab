"""Whether a valley is only a bend in a continuous path.

Cells that are spread evenly along a curve, as in a differentiation or a cycle, pile up wherever the
curve turns across the line of sight. So a projection can show a valley where nothing is thin. Links
between nearest neighbours do not depend on the view: as many cross such a valley as any other cut.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..data.points import squared_lengths
from . import settings
from .cloud import Cloud

_LEADING_AXES = 10  # a side that is drawn out is so along the cloud's own long axes
_REFERENCE_CUTS = (0.3, 0.5, 0.7)  # their median counts, since one may fall in a gap of its own


class Links:
    """The links from each of a random sample of cells to its nearest neighbours."""

    def __init__(self, cloud: Cloud) -> None:
        self.points = cloud.tested[: settings.MOST_LINKED_CELLS]

    @cached_property
    def neighbours(self) -> np.ndarray:
        points = np.ascontiguousarray(self.points)
        half_squares = (squared_lengths(points) / 2).astype(points.dtype)
        farness = half_squares - points @ points.T
        np.fill_diagonal(farness, np.inf)
        n_links = settings.LINKS_PER_CELL
        return np.argpartition(farness, n_links, axis=1)[:, :n_links]

    def is_bridged(self, on_side: np.ndarray) -> bool:
        """Whether a boundary lies across a path, and breaks as many links as other cuts of it."""
        on_side = on_side[: len(self.points)]
        sides = (on_side, ~on_side)
        sizes = np.count_nonzero(sides, axis=1)
        if sizes.min() < settings.FEWEST_LINKED_CELLS:
            return False
        n_crossing = np.count_nonzero(on_side[:, None] != on_side[self.neighbours])
        if n_crossing == 0:
            return False

        n_within = np.array([self._crossing_within(side) for side in sides])
        broken_share = n_within / (sizes * settings.LINKS_PER_CELL)
        is_path = broken_share.min() < settings.MOST_BROKEN_IN_PATH
        return bool(is_path and n_crossing > settings.MOST_CROSSING * n_within.min())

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
