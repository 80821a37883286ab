"""The shapes of one population that pass either test too easily, and are checked for afterwards."""

from __future__ import annotations

import numpy as np

from .bridge import Links
from .cloud import Cloud
from .shoulder import shoulder_pvalue


class Doubts:
    """The checks of a cloud's boundaries. They are costly, and made only if one would hold."""

    def __init__(self, cloud: Cloud, level: float) -> None:
        self.cloud = cloud
        self.level = level
        self.links = Links(cloud)

    def least_pvalue(
        self, on_side: np.ndarray, position: np.ndarray, *, may_be_shallow: bool
    ) -> float:
        """The p-value that a boundary cannot go below: 1 for a bend, or that of a shoulder."""
        in_shoulder = shoulder_pvalue(self.cloud, on_side, position)
        if in_shoulder > self.level:
            return in_shoulder
        if self.links.is_bridged(on_side, position, may_be_shallow=may_be_shallow):
            return 1.0
        return in_shoulder
