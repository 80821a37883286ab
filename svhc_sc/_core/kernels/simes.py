"""Simes's p-value for many small sets of tests. NumPy's sort has a high cost for each."""

from __future__ import annotations

import numpy as np

from . import kernel


def simes(pvalues: np.ndarray) -> np.ndarray:
    """Combine the p-values along the last axis. It suits tests that are positively dependent."""
    combined = np.empty(pvalues.shape[:-1])
    _combine(np.ascontiguousarray(pvalues).reshape(combined.size, -1), combined.ravel())
    return combined


@kernel
def _combine(pvalues: np.ndarray, combined: np.ndarray) -> None:
    n_sets, n_tests = pvalues.shape
    for index in range(n_sets):
        least = 1.0
        for test in range(n_tests):
            rank = 0
            for other in range(n_tests):
                rank += pvalues[index, other] <= pvalues[index, test]
            least = min(least, pvalues[index, test] * n_tests / rank)
        combined[index] = least
