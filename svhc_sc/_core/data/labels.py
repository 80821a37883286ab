"""Summing rows by their label."""

from __future__ import annotations

import numpy as np
from scipy import sparse


def indicators(labels: np.ndarray) -> sparse.csr_array:
    """(labels, rows): 1 where the row has the label. Labels count from 0."""
    return sparse.csr_array((np.ones(len(labels)), (labels, np.arange(len(labels)))))
