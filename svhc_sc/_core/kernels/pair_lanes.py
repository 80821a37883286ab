"""The distances of `pairs.to_pairwise_angular` for a whole block of resamples at once.

The kernels share these arguments:

counts
    (M, LANES): how often each resample draws each record.
element_sums
    (4, N, LANES): Σ w, Σ w x and Σ w x² over the records that each element has, and its
    `spread_floor`.
weighted
    (M, LANES): scratch space for one element's values times the counts.
row
    (N + SPARE_ROWS, LANES): scratch space for one element's distances.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from . import kernel
from .correlation import pair_correlation
from .lanes import (
    LANES,
    SEGMENT_LANES,
    load,
    load_segment,
    store,
    store_segment,
    zeros,
    zeros_segment,
)

SPARE_ROWS = 3
"""`_set_products` writes four rows at a time, and so up to this many past the last element."""

_N_SEGMENTS = LANES // SEGMENT_LANES


class ElementArrays(NamedTuple):
    """A dense matrix, and where its values are missing."""

    values: np.ndarray  # (N, M), 0 where missing
    observed: np.ndarray  # (N, M), 0 or 1
    indptr: np.ndarray  # (N + 1,), into `missing`
    missing: np.ndarray  # the records that each element lacks
    centre: float  # 1 for Pearson's correlation, 0 for the cosine


@kernel
def _set_products(first: int, values: np.ndarray, weighted: np.ndarray, row: np.ndarray) -> None:
    """Set `row[j]` to `values[j] @ weighted`, for each j from `first` on."""
    n_elements, n_records = values.shape
    # Four elements at a time share each load of `weighted`. At the end, the last one is repeated.
    for j in range(first, n_elements, 4):
        element_0 = np.uint64(j)
        element_1 = np.uint64(min(j + 1, n_elements - 1))
        element_2 = np.uint64(min(j + 2, n_elements - 1))
        element_3 = np.uint64(min(j + 3, n_elements - 1))
        for segment in range(_N_SEGMENTS):
            sum_0 = sum_1 = sum_2 = sum_3 = zeros_segment(weighted)
            for record in range(n_records):
                factor = load_segment(weighted, record * _N_SEGMENTS + segment)
                sum_0 = sum_0 + factor * values[element_0, record]
                sum_1 = sum_1 + factor * values[element_1, record]
                sum_2 = sum_2 + factor * values[element_2, record]
                sum_3 = sum_3 + factor * values[element_3, record]
            store_segment(row, j * _N_SEGMENTS + segment, sum_0)
            store_segment(row, (j + 1) * _N_SEGMENTS + segment, sum_1)
            store_segment(row, (j + 2) * _N_SEGMENTS + segment, sum_2)
            store_segment(row, (j + 3) * _N_SEGMENTS + segment, sum_3)


@kernel
def _set_distances(
    i: int,
    elements: ElementArrays,
    counts: np.ndarray,
    element_sums: np.ndarray,
    weighted: np.ndarray,
    row: np.ndarray,
) -> None:
    """Set `row[j]` to the distance between i and j, for each j > i."""
    values, observed, indptr, missing, centre = elements
    n_elements, n_records = values.shape
    n_observed = element_sums[0]
    sums = element_sums[1]
    squares = element_sums[2]
    floors = element_sums[3]

    # A missing value is stored as 0, so the products need no correction.
    for record in range(n_records):
        store(weighted, record, load(counts, record) * values[i, record])
    _set_products(i + 1, values, weighted, row)

    for j in range(i + 1, n_elements):
        # Take the records that i lacks out of the sums of j.
        n_shared = load(n_observed, j)
        sum_j = load(sums, j)
        squares_j = load(squares, j)
        for hole in range(indptr[i], indptr[i + 1]):
            record = missing[hole]
            weight = load(counts, record)
            value = values[j, record]
            n_shared = n_shared - weight * observed[j, record]
            sum_j = sum_j - weight * value
            squares_j = squares_j - weight * (value * value)

        # Take those that j lacks out of the sums of i.
        sum_i = load(sums, i)
        squares_i = load(squares, i)
        for hole in range(indptr[j], indptr[j + 1]):
            weighted_value = load(weighted, missing[hole])
            sum_i = sum_i - weighted_value
            squares_i = squares_i - weighted_value * values[i, missing[hole]]

        of_i = (sum_i, squares_i, load(floors, i))
        of_j = (sum_j, squares_j, load(floors, j))
        ones = zeros(row) + 1.0  # an operator needs a vector on its left
        store(row, j, ones - pair_correlation(n_shared, load(row, j), of_i, of_j, centre))


@kernel
def node_sums(
    elements: ElementArrays,
    counts: np.ndarray,
    element_sums: np.ndarray,
    weighted: np.ndarray,
    row: np.ndarray,
    next_ancestor: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add each pair's distance to `sums`, (nodes, LANES), at the node that separates the pair.

    Elements are in leaf order. `next_ancestor[i]` is the lowest common ancestor of i and i + 1.
    """
    n_elements = len(next_ancestor) + 1
    for i in range(n_elements - 1):
        _set_distances(i, elements, counts, element_sums, weighted, row)
        node = 0
        for j in range(i + 1, n_elements):
            # A parent has a higher index than its children, so the highest so far joins i and j.
            node = max(node, next_ancestor[j - 1])
            store(sums, node, load(sums, node) + load(row, j))


@kernel
def all_distances(
    elements: ElementArrays,
    counts: np.ndarray,
    element_sums: np.ndarray,
    weighted: np.ndarray,
    row: np.ndarray,
) -> np.ndarray:
    """Each resample's condensed distances, (LANES, pairs)."""
    n_elements = element_sums.shape[1]
    distances = np.empty((LANES, n_elements * (n_elements - 1) // 2))
    start = 0
    for i in range(n_elements - 1):
        _set_distances(i, elements, counts, element_sums, weighted, row)
        for lane in range(LANES):
            for j in range(i + 1, n_elements):
                distances[lane, start + j - i - 1] = row[j, lane]
        start += n_elements - i - 1
    return distances
