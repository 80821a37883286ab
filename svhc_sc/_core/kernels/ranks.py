"""Kernels for Spearman's correlation, which ranks each resample anew.

Entries are listed as in `layout`, but each element's in order of value, so the data is sorted only
once. A record drawn w times is w tied values, and ties get their mid-rank.
"""

from __future__ import annotations

import numpy as np

from . import inlined, kernel, summing_kernel
from .correlation import MIN_SHARED, varies
from .lanes import if_above
from .pairs import GRID, pair_row


@inlined
def _set_ranks(
    records: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    total_weight: float,
    ranks: np.ndarray,
) -> None:
    """Set `ranks` to the mid-ranks of one element's entries. No value may be NaN.

    Ranks are shifted so that the zeros that are not stored have rank 0. A shift changes no
    correlation, and this one keeps a sparse tile sparse.
    """
    # A mid-rank is the mean of the weight below a value and that up to it. Each takes one walk,
    # with no branch, since the ends of the ties would be mispredicted.
    passed = below = n_negative = 0.0
    previous = np.nan
    for entry in range(len(values)):
        below = if_above(values[entry] - previous, 0.0, passed, below)
        ranks[entry] = below
        previous = values[entry]
        passed += weights[records[entry]]
        n_negative = if_above(0.0, previous, passed, n_negative)

    # Half of the unstored zeros lie between their mid-rank and any other value.
    half_unstored = (total_weight - passed) / 2
    up_to = passed
    for n_later in range(len(values)):
        last = np.uint64(len(values) - 1 - n_later)
        up_to = if_above(previous - values[last], 0.0, passed, up_to)
        previous = values[last]
        passed -= weights[records[last]]
        shift = if_above(previous, 0.0, half_unstored, -half_unstored) - n_negative
        ranks[last] = (ranks[last] + up_to) / 2 + shift


@kernel
def weighted_ranks(
    indptr: np.ndarray, records: np.ndarray, values: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Each entry's rank within its element, as `_set_ranks` gives it."""
    ranks = np.empty(len(values))
    total_weight = weights.sum()
    for element in range(len(indptr) - 1):
        own = slice(indptr[element], indptr[element + 1])
        _set_ranks(records[own], values[own], weights, total_weight, ranks[own])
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

    `values` is (N, M), and `ascending` lists each element's records by value, NaN last.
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
    """For one resample, each node's sum of rank correlations between its two sides.

    That is Σ w S_left S_right, where S is the sum of a side's standardised ranks. `steps` climb
    the tree as described in `sweep`. Ranks are used at once, since those of all elements would
    outgrow the cache. Means are taken out of the products, so a leaf costs only its entries.
    """
    n_leaves = len(indptr) - 1
    total_weight = weights.sum()
    # Each row is the S of a clade that has yet to meet its sibling, and `totals` has its Σ w S.
    stack = np.empty((steps[:, 1].max() - n_leaves + 1, len(weights)))
    totals = np.empty(len(stack))
    ranks = np.empty(len(weights))
    top = -1
    cross = np.empty(n_leaves - 1)
    for step in range(len(steps)):
        row = steps[step, 0]
        target = steps[step, 1]
        if target >= n_leaves:  # a new sum starts
            top += 1
            stack[top] = 0
            totals[top] = 0
        product = total = squares = 0.0
        if row < n_leaves:  # a leaf joins the top sum
            own = slice(indptr[row], indptr[row + 1])
            own_records = records[own]
            _set_ranks(own_records, values[own], weights, total_weight, ranks)
            running = stack[top]
            for entry, record in enumerate(own_records):
                weighted = weights[record] * ranks[entry]
                total += weighted
                squares += weighted * ranks[entry]
                product += weighted * running[record]
            spread = squares - total * total / total_weight
            scale = 1 / np.sqrt(spread) if varies(spread, squares) else 0.0
            for entry, record in enumerate(own_records):
                running[record] += scale * ranks[entry]
            product *= scale
            total *= scale
        else:  # the top sum joins the one beneath it
            right = stack[top]
            total = totals[top]
            top -= 1
            left = stack[top]
            for record in range(len(weights)):
                product += weights[record] * left[record] * right[record]
                left[record] += right[record]
        if target < n_leaves:
            cross[target] = product - totals[top] * total / total_weight
        totals[top] += total
    return cross
