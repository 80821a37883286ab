"""Summing rows by their label."""

from __future__ import annotations

import numpy as np
from scipy import sparse


def indicators(labels: np.ndarray, n_labels: int | None = None) -> sparse.csr_array:
    """Return a matrix (labels, rows) with 1 where the row has the label. Labels count from 0."""
    n_rows = len(labels)
    shape = None if n_labels is None else (n_labels, n_rows)
    return sparse.csr_array((np.ones(n_rows), (labels, np.arange(n_rows))), shape)
