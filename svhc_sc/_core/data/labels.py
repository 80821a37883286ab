"""Summing rows by their label."""

from __future__ import annotations

import numpy as np
from scipy import sparse


def indicators(labels: np.ndarray) -> sparse.csr_array:
    """Return a matrix (labels, rows) with 1 where the row has the label. Labels count from 0."""
    n_rows = len(labels)
    return sparse.csr_array((np.ones(n_rows), (labels, np.arange(n_rows))))
