"""The p-value methods, and the correction for testing many clades."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.stats import false_discovery_control

from ..under_test import TreeUnderTest
from .bootstrap import bootstrap_test, count_test
from .gaussian import gaussian_test
from .multiscale import SCALES, multiscale_test
from .result import Evidence


@dataclass(frozen=True)
class PvalueMethod:
    """A test of all clades, and what `feasibility` needs to know of its cost."""

    run: Callable[[TreeUnderTest], Evidence]
    resamples: bool = True
    """Whether it needs the tree's resampled heights."""
    trees_per_resample: int = 0
    """How many trees it builds anew for each resample."""
    square_matrices: float = 0
    """How many N by N matrices it holds."""


PVALUE_METHODS = {
    "bootstrap": PvalueMethod(bootstrap_test),
    "count": PvalueMethod(count_test),
    "gaussian": PvalueMethod(gaussian_test, resamples=False, square_matrices=3.5),
    "au": PvalueMethod(multiscale_test, trees_per_resample=len(SCALES)),
}
CORRECTIONS = ("bh", "by", None)


def adjust_pvalues(pvalues: np.ndarray, correction: str | None) -> np.ndarray:
    """Adjust p-values for the false discovery rate. NaN counts as no test, and stays NaN."""
    adjusted = np.array(pvalues, dtype=np.float64)
    tested = ~np.isnan(pvalues)
    if correction is not None and tested.sum() > 1:
        adjusted[tested] = false_discovery_control(adjusted[tested], method=correction)
    return adjusted
