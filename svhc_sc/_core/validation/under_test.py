"""What a test of a tree is given."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from ..data.checked import Sample
from ..distances.metrics import Metric
from ..runtime.workers import Workers
from ..trees.tree import Tree


@dataclass(frozen=True, eq=False)
class Trial:
    tree: Tree
    sample: Sample
    metric: Metric
    method: str
    n_resamples: int
    seed: int
    workers: Workers

    @cached_property
    def leaves(self) -> Sample:
        """The sample with its elements in leaf order."""
        return self.sample.take_elements(self.tree.order)
