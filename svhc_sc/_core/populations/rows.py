"""Passes over the rows of an embedding that never copy it whole."""

from __future__ import annotations

import numpy as np

from ..kernels.group_sums import add_to_groups

_ROWS_PER_CHUNK = 8192  # a chunk in double precision stays within a few megabytes


def chunks(n_rows: int) -> list[slice]:
    starts = range(0, n_rows, _ROWS_PER_CHUNK)
    return [slice(start, min(start + _ROWS_PER_CHUNK, n_rows)) for start in starts]


def group_means(values: np.ndarray, codes: np.ndarray, n_groups: int) -> np.ndarray:
    """Each group's mean row, or the mean of all rows for a group that has none."""
    sums = np.zeros((n_groups, values.shape[1]))
    for rows in chunks(len(values)):
        add_to_groups(np.ascontiguousarray(values[rows]), codes[rows].astype(np.int64), sums)
    sizes = np.bincount(codes, minlength=n_groups)
    means = sums / np.maximum(sizes, 1)[:, None]
    if not sizes.all():
        means[sizes == 0] = sums.sum(axis=0) / len(values)
    return means


def least_squares(terms: np.ndarray, values: np.ndarray, negligible: float) -> np.ndarray:
    """The slopes of `values` on `terms`: (terms, dimensions).

    A combination of terms gets none if its sum of squares is a `negligible` share of the largest.
    """
    scatter = np.zeros((terms.shape[1], terms.shape[1]))
    products = np.zeros((terms.shape[1], values.shape[1]))
    for rows in chunks(len(terms)):
        scatter += terms[rows].T @ terms[rows]
        products += terms[rows].T @ values[rows]
    return np.linalg.pinv(scatter, negligible, hermitian=True) @ products


def median(values: np.ndarray) -> np.ndarray:
    """The median of the last axis. On small arrays, NumPy's is several times slower."""
    ascending = np.sort(values)
    n_values = values.shape[-1]
    return (ascending[..., (n_values - 1) // 2] + ascending[..., n_values // 2]) / 2


def renumbered(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The codes that occur, ascending, and each row's place among those."""
    occurs = np.bincount(codes) > 0
    return np.flatnonzero(occurs), (np.cumsum(occurs) - 1)[codes]
