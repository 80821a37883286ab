"""The distances of `pairs.to_angular` for a whole block of resamples at once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from . import kernel
from .correlation import pair_correlation
from .lanes import LANES, PART, load, load_part, store, store_part, zeros, zeros_part

_PARTS = LANES // PART


class Elements(NamedTuple):
    values: np.ndarray  # (N, M), 0 where missing
    observed: np.ndarray  # (N, M), 0 or 1
    indptr: np.ndarray  # (N + 1,), into the next
    missing: np.ndarray  # records
    centre: float  # 1 for Pearson's correlation, 0 for the cosine


@kernel
def _products(first: int, values: np.ndarray, weighted: np.ndarray, row: np.ndarray) -> None:
    """Set `row[j]`, j >= `first`, to `values[j] @ weighted`. Four at a time share each load."""
    n, n_records = values.shape
    for j in range(first, n, 4):
        a, b = np.uint64(j), np.uint64(min(j + 1, n - 1))
        c, d = np.uint64(min(j + 2, n - 1)), np.uint64(min(j + 3, n - 1))
        for part in range(_PARTS):
            sum_a = sum_b = sum_c = sum_d = zeros_part(weighted)
            for record in range(n_records):
                x = load_part(weighted, record * _PARTS + part)
                sum_a, sum_b = sum_a + x * values[a, record], sum_b + x * values[b, record]
                sum_c, sum_d = sum_c + x * values[c, record], sum_d + x * values[d, record]
            store_part(row, j * _PARTS + part, sum_a)
            store_part(row, (j + 1) * _PARTS + part, sum_b)
            store_part(row, (j + 2) * _PARTS + part, sum_c)
            store_part(row, (j + 3) * _PARTS + part, sum_d)


@kernel
def _row(
    i: int,
    elements: Elements,
    counts: np.ndarray,
    own: np.ndarray,
    weighted: np.ndarray,
    row: np.ndarray,
) -> None:
    """Set `row[j]`, j > i, to the distance between i and j. Overwrites `weighted`, (M, LANES).

    `own` is (4, N, LANES): Σ w (1, x, x²) over each element's own records, and the sum of squares
    up to which it counts as constant. `row` has three rows to spare.
    """
    values, observed, indptr, missing, centre = elements
    n, n_records = values.shape
    present, first, second, floor = own[0], own[1], own[2], own[3]
    for record in range(n_records):
        store(weighted, record, load(counts, record) * values[i, record])
    _products(i + 1, values, weighted, row)
    for j in range(i + 1, n):
        count, sum_j, squares_j = load(present, j), load(first, j), load(second, j)
        for hole in range(indptr[i], indptr[i + 1]):
            record = missing[hole]
            weight, value = load(counts, record), values[j, record]
            count = count - weight * observed[j, record]
            sum_j, squares_j = sum_j - weight * value, squares_j - weight * (value * value)
        sum_i, squares_i = load(first, i), load(second, i)
        for hole in range(indptr[j], indptr[j + 1]):
            x = load(weighted, missing[hole])
            sum_i, squares_i = sum_i - x, squares_i - x * values[i, missing[hole]]
        of_i, of_j = (sum_i, squares_i, load(floor, i)), (sum_j, squares_j, load(floor, j))
        store(row, j, zeros(row) + 1.0 - pair_correlation(count, load(row, j), of_i, of_j, centre))


@kernel
def node_sums(
    elements: Elements,
    counts: np.ndarray,
    own: np.ndarray,
    weighted: np.ndarray,
    row: np.ndarray,
    next_ancestor: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add each pair's distance to its node's row of `sums`. Elements are in leaf order.

    `next_ancestor[i]` is the lowest common ancestor of i and i + 1.
    """
    n = len(next_ancestor) + 1
    for i in range(n - 1):
        _row(i, elements, counts, own, weighted, row)
        node = 0
        for j in range(i + 1, n):
            node = max(node, next_ancestor[j - 1])
            store(sums, node, load(sums, node) + load(row, j))


@kernel
def all_distances(
    elements: Elements, counts: np.ndarray, own: np.ndarray, weighted: np.ndarray, row: np.ndarray
) -> np.ndarray:
    """Condensed distances, of shape (LANES, pairs)."""
    n = own.shape[1]
    distances, start = np.empty((LANES, n * (n - 1) // 2)), 0
    for i in range(n - 1):
        _row(i, elements, counts, own, weighted, row)
        for lane in range(LANES):
            for j in range(i + 1, n):
                distances[lane, start + j - i - 1] = row[j, lane]
        start += n - i - 1
    return distances
