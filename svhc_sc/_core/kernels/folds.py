"""Kernels on the pair sums Σ v_i v_j of several folds of records.

`pairs` is (folds, pairs), each row condensed as in `pairs.py`, and `folds` lists those to add up.
The *explained* part of a pair's sum is what the batch means and other fitted terms account for.
With `scale` the inverse root of each element's residual sum of squares, the correlation is

    r = (sum - explained) scale_i scale_j
"""

from __future__ import annotations

import numpy as np

from . import kernel, summing_kernel
from .pairs import pair_row

_FLOATS_IN_A_CACHE_LINE = 16


@summing_kernel
def add_element_sums(
    indptr: np.ndarray,
    records: np.ndarray,
    values: np.ndarray,
    batch: np.ndarray,
    terms: np.ndarray,
    by_batch: np.ndarray,
    by_term: np.ndarray,
    squares: np.ndarray,
    extremes: np.ndarray,
) -> None:
    """Add a tile's entries to one fold's sums of single elements. `terms` is (terms, records).

    Updates `by_batch` (batches, N) with Σ v, `by_term` (terms, N) with Σ t v, `squares` (N,) with
    Σ v², and `extremes` (2, N) with the highest -v and v.
    """
    for element in range(len(indptr) - 1):
        start = np.uint64(indptr[element])
        stop = np.uint64(indptr[element + 1])
        has_zeros = stop - start < len(batch)  # which are not stored
        low = 0.0 if has_zeros else np.inf
        high = 0.0 if has_zeros else -np.inf

        sum_of_squares = 0.0
        for entry in range(start, stop):
            value = values[entry]
            by_batch[np.uint64(batch[records[entry]]), element] += value
            low = min(low, value)
            high = max(high, value)
            sum_of_squares += value * value
        squares[element] += sum_of_squares
        extremes[0, element] = max(extremes[0, element], -low)
        extremes[1, element] = max(extremes[1, element], high)

        for term in range(len(terms)):
            product = 0.0
            for entry in range(start, stop):
                product += terms[term, records[entry]] * values[entry]
            by_term[term, element] += product


@summing_kernel
def count_partners(
    pairs: np.ndarray,
    folds: np.ndarray,
    start: int,
    explained: np.ndarray,
    scale: np.ndarray,
    loadings: np.ndarray,
    threshold: float,
    partners: np.ndarray,
) -> None:
    """Add to `partners`, (2, N), each element's number of partners and their total excess.

    A pair's excess is r - loading_i loading_j - threshold, and they are partners if it is
    positive. The loadings' product is the correlation that a few extreme records could make.

    `explained` is some rows of the square matrix, with its top left corner at (start, start).
    It is overwritten.
    """
    n_elements = len(scale)
    for i in range(start, start + len(explained)):
        # Working in place gives explained - sum, so the sign is turned below.
        row = explained[i - start, i - start + 1 :]
        for fold in folds:
            sums = pair_row(pairs[fold], n_elements, i)
            for j in range(len(row)):
                row[j] -= sums[j]

        count_j = partners[0, i + 1 :]
        excess_j = partners[1, i + 1 :]
        scale_j = scale[i + 1 :]
        loading_j = loadings[i + 1 :]
        scale_i = scale[i]
        loading_i = loadings[i]
        count_i = 0.0
        excess_i = 0.0
        for j in range(len(row)):
            r = -row[j] * scale_i * scale_j[j]
            excess = max(r - loading_i * loading_j[j] - threshold, 0.0)
            # No branch, so that the loop vectorises.
            count_j[j] += excess > 0
            excess_j[j] += excess
            count_i += excess > 0
            excess_i += excess
        partners[0, i] += count_i
        partners[1, i] += excess_i


@kernel
def to_correlations(
    pairs: np.ndarray, folds: np.ndarray, chosen: np.ndarray, scale: np.ndarray, square: np.ndarray
) -> None:
    """Turn `square` from the explained sums of the `chosen` elements into their correlations.

    `chosen` is ascending, and `square` is (chosen, chosen).
    """
    n_elements = len(scale)
    n_chosen = len(chosen)
    sums_with_i = np.empty(n_elements, square.dtype)
    chosen_scale = np.empty(n_chosen, scale.dtype)
    for column in range(n_chosen):
        chosen_scale[column] = scale[chosen[column]]
    for row_index in range(n_chosen):
        i = chosen[row_index]
        row = square[row_index, row_index + 1 :]
        if len(folds):
            later = sums_with_i[i + 1 :]
            for offset in range(len(later)):
                later[offset] = 0
            for fold in folds:
                sums = pair_row(pairs[fold], n_elements, i)
                for offset in range(len(later)):
                    later[offset] += sums[offset]
            # Working in place gives explained - sum, so the sign is turned below.
            for column, j in enumerate(chosen[row_index + 1 :]):
                row[column] -= sums_with_i[np.uint64(j)]

        scale_i = scale[i]
        scale_j = chosen_scale[row_index + 1 :]
        for column in range(len(row)):
            r = -row[column] * scale_i * scale_j[column]
            row[column] = min(max(r, -1.0), 1.0)
        square[row_index, row_index] = 1

    # Mirror the upper triangle in strips, so that each cache line is written at once.
    for strip in range(0, n_chosen, _FLOATS_IN_A_CACHE_LINE):
        for lower in range(strip, n_chosen):
            for upper in range(strip, min(strip + _FLOATS_IN_A_CACHE_LINE, lower)):
                square[lower, upper] = square[upper, lower]


@summing_kernel
def add_score_products(
    pairs: np.ndarray,
    members: np.ndarray,
    score_of: np.ndarray,
    weight: np.ndarray,
    products: np.ndarray,
) -> None:
    """Add to `products`, (scores, N), each element's sum of products with each score.

    Here `pairs` is a single fold's. Element i counts with `weight[i]` in the score `score_of[i]`,
    and in no other. Its product with itself is left out. `members` are those with a weight.
    """
    n_elements = len(weight)
    for i in range(n_elements - 1):
        # A pair is stored once, and serves both the score of i and that of j.
        row = pair_row(pairs, n_elements, i)
        if weight[i] != 0:
            members = members[1:]  # those after i
            later = products[score_of[i], i + 1 :]
            for offset in range(len(row)):
                later[offset] += weight[i] * row[offset]
        for j in members:
            products[score_of[j], i] += weight[j] * row[j - i - 1]
