"""Kernels for Spearman's correlation, which ranks each resample anew.

Entries are listed as in `layout`. `ascending` lists each element's entries by value, NaN last, so
the data is sorted only once. A record drawn w times is w tied values, and ties get their mid-rank.
"""

from __future__ import annotations

import numpy as np

from . import kernel, summing_kernel
from .correlation import MIN_SHARED, varies
from .pairs import GRID, pair_row


@kernel
def weighted_ranks(
    indptr: np.ndarray,
    records: np.ndarray,
    values: np.ndarray,
    ascending: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """Each entry's mid-rank within its element. No value may be NaN.

    Ranks are shifted so that the zeros that are not stored have rank 0. A shift changes no
    correlation, and this one keeps a sparse tile sparse.
    """
    ranks = np.empty(len(values))
    total_weight = weights.sum()
    for element in range(len(indptr) - 1):
        start = indptr[element]
        stop = indptr[element + 1]
        n_unstored = total_weight
        n_negative = 0.0
        for entry in range(start, stop):
            n_unstored -= weights[records[entry]]
            n_negative += weights[records[entry]] * (values[entry] < 0)

        # Walk up the stored values, one set of ties start:end at a time.
        n_below = -n_negative
        while start < stop:
            value = values[ascending[start]]
            end = start
            n_tied = 0.0
            while end < stop and values[ascending[end]] == value:
                n_tied += weights[records[ascending[end]]]
                end += 1
            # Half of the unstored zeros lie between their mid-rank and any other value.
            signed_unstored = n_unstored if value > 0 else -n_unstored
            rank = n_below + n_tied / 2 + signed_unstored / 2
            for position in range(start, end):
                ranks[ascending[position]] = rank
            n_below += n_tied
            start = end
    return ranks


@kernel
def _set_centred_ranks(
    values: np.ndarray, ascending: np.ndarray, weights: np.ndarray, ranks: np.ndarray
) -> None:
    """Set `ranks` to one element's mid-ranks, centred on zero. A NaN must have weight 0."""
    n_below = -weights.sum() / 2
    start = 0
    while start < len(values):
        # A NaN does not equal itself, so the first of the ties is taken without a test.
        value = values[ascending[start]]
        end = start + 1
        n_tied = weights[ascending[start]]
        while end < len(values) and values[ascending[end]] == value:
            n_tied += weights[ascending[end]]
            end += 1
        for position in range(start, end):
            ranks[ascending[position]] = n_below + n_tied / 2
        n_below += n_tied
        start = end


@summing_kernel
def pairwise_spearman(values: np.ndarray, ascending: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Condensed 1 - correlation, ranking each pair on the records that both have.

    `values` and `ascending` are (N, M).
    """
    n_elements, n_records = values.shape
    distances = np.ones(n_elements * (n_elements - 1) // 2)  # an unknown correlation is 0
    shared_weights = np.empty(n_records)
    ranks_i = np.empty(n_records)
    ranks_j = np.empty(n_records)
    for i in range(n_elements - 1):
        row = pair_row(distances, n_elements, i)
        for j in range(i + 1, n_elements):
            for record in range(n_records):
                missing = np.isnan(values[i, record]) | np.isnan(values[j, record])
                shared_weights[record] = 0.0 if missing else weights[record]
            _set_centred_ranks(values[i], ascending[i], shared_weights, ranks_i)
            _set_centred_ranks(values[j], ascending[j], shared_weights, ranks_j)

            n_shared = squares_i = squares_j = product = 0.0
            for record in range(n_records):
                n_shared += shared_weights[record]
                squares_i += shared_weights[record] * ranks_i[record] * ranks_i[record]
                squares_j += shared_weights[record] * ranks_j[record] * ranks_j[record]
                product += shared_weights[record] * ranks_i[record] * ranks_j[record]
            if n_shared >= MIN_SHARED and squares_i * squares_j > 0:
                r = product / np.sqrt(squares_i * squares_j)
                row[j - i - 1] = np.rint((1 - r) * GRID) / GRID
    return distances


@summing_kernel
def correlation_sums(
    indptr: np.ndarray,
    records: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    steps: np.ndarray,
) -> np.ndarray:
    """For one resample, each node's sum of correlations between its two sides.

    That is Σ w S_left S_right, where S is the sum of a side's standardised elements. `steps` climb
    the tree as described in `sweep`.
    """
    n_leaves = len(indptr) - 1
    total_weight = weights.sum()
    # Each row is the S of a clade that has yet to meet its sibling.
    stack = np.empty((steps[:, 1].max() - n_leaves + 2, len(weights)))
    top = -1
    cross = np.empty(n_leaves - 1)
    for step in range(len(steps)):
        row = steps[step, 0]
        target = steps[step, 1]
        if row < n_leaves:  # push this leaf, standardised
            total = squares = 0.0
            for entry in range(indptr[row], indptr[row + 1]):
                total += weights[records[entry]] * values[entry]
                squares += weights[records[entry]] * values[entry] ** 2
            spread = squares - total * total / total_weight
            scale = 1 / np.sqrt(spread) if varies(spread, squares) else 0.0
            top += 1
            standardised = stack[top]
            standardised[:] = -scale * total / total_weight
            for entry in range(indptr[row], indptr[row + 1]):
                standardised[records[entry]] += scale * values[entry]
        if target < n_leaves:  # the top two clades meet at this node
            top -= 1
            left = stack[top]
            right = stack[top + 1]
            product = 0.0
            for record in range(len(weights)):
                product += weights[record] * left[record] * right[record]
                left[record] += right[record]
            cross[target] = product
    return cross
