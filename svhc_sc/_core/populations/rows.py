"""Passes over the rows of an embedding that never copy it whole."""

from __future__ import annotations

import numpy as np
from scipy import sparse

_ROWS_PER_CHUNK = 8192  # a chunk in double precision stays within a few megabytes


def chunks(n_rows: int) -> list[slice]:
    starts = range(0, n_rows, _ROWS_PER_CHUNK)
    return [slice(start, min(start + _ROWS_PER_CHUNK, n_rows)) for start in starts]


def group_means(values: np.ndarray, codes: np.ndarray, n_groups: int) -> np.ndarray:
    """Each group's mean row, or the mean of all rows for a group that has none."""
    if n_groups == 1:
        return values.mean(axis=0, dtype=np.float64, keepdims=True)
    sums = np.zeros((n_groups, values.shape[1]))
    for rows in chunks(len(values)):
        n_rows = rows.stop - rows.start
        entries = (np.ones(n_rows), codes[rows], np.arange(n_rows + 1))
        sums += sparse.csc_array(entries, shape=(n_groups, n_rows)) @ values[rows]
    sizes = np.bincount(codes, minlength=n_groups)
    means = sums / np.maximum(sizes, 1)[:, None]
    means[sizes == 0] = sums.sum(axis=0) / len(values)
    return means


def renumbered(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The codes that occur, ascending, and each row's place among those."""
    occurs = np.bincount(codes) > 0
    return np.flatnonzero(occurs), (np.cumsum(occurs) - 1)[codes]
