"""The correlations of some genes, as a square matrix."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import squareform

from ..data.checked import CheckedMatrix
from ..runtime import memory
from ..runtime.workers import Workers
from .metrics import PEARSON, Metric

_MATRIX_BYTES = 32  # times the square of the number of genes, with the copies on the way


def correlation_matrix(
    checked: CheckedMatrix, workers: Workers, metric: Metric = PEARSON
) -> np.ndarray:
    """The correlations of all pairs of genes, with zeros on the diagonal."""
    n_genes = checked.n_elements
    what = f"Correlating {n_genes:,} genes"
    memory.require(_MATRIX_BYTES * n_genes**2, what, "Use fewer or smaller modules.")
    if n_genes < 2:
        return np.zeros((n_genes, n_genes))
    return squareform(1 - metric.observed(checked, workers))
