"""What a test of a tree is given."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..data.checked import CheckedMatrix
from ..data.matrix import Matrix
from ..distances import Metric
from ..runtime.workers import Workers
from ..trees.tree import Tree


@dataclass(frozen=True, eq=False)
class TreeUnderTest:
    """A fixed tree, the records that test it, and how its heights are measured."""

    tree: Tree
    checked: CheckedMatrix
    metric: Metric
    method: str
    n_resamples: int
    seed: int
    workers: Workers
    held_out: bool = False  # whether the tree was built on other records

    @cached_property
    def leaves(self) -> CheckedMatrix:
        """The checked matrix, with its elements in leaf order."""
        return self.checked.take_elements(self.tree.order)

    @property
    def matrix(self) -> Matrix:
        """The matrix of `leaves`, with each record's unit of resampling as a label."""
        return self.leaves.matrix.labelled(unit=self.checked.design.unit)


# --- What every test returns ---


@dataclass(frozen=True)
class Evidence:
    """The result of a test. The arrays have one value for each node below the root."""

    pvalue: np.ndarray
    gap_se: np.ndarray  # the standard error of the gap
    extra: dict[str, np.ndarray] = field(default_factory=dict)
    """Further columns for the table of clades."""
    calibrated: np.ndarray | None = None
    """The default test's p-values, to check those of a rule that may not hold."""
    caveat: str | None = None
    """Why the p-values do not hold on this data, and what to use instead."""
