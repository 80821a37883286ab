"""Kernels for Spearman's correlation, which ranks each resample anew.

Entries are listed as in `layout`; `ascending` lists each element's entries by value, NaN last.
A record drawn w times is w tied values.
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
    """Each entry's mid-rank, less that of the zeros that are not stored, which so stay zeros."""
    ranks, total = np.empty(len(values)), weights.sum()
    for element in range(len(indptr) - 1):
        start, stop = indptr[element], indptr[element + 1]
        unstored, negative = total, 0.0
        for entry in range(start, stop):
            unstored -= weights[records[entry]]
            negative += weights[records[entry]] * (values[entry] < 0)
        below = -negative
        while start < stop:
            value, end, tied = values[ascending[start]], start, 0.0
            while end < stop and values[ascending[end]] == value:
                tied += weights[records[ascending[end]]]
                end += 1
            rank = below + tied / 2 + (unstored if value > 0 else -unstored) / 2
            for position in range(start, end):
                ranks[ascending[position]] = rank
            below, start = below + tied, end
    return ranks


@kernel
def _shared_ranks(
    values: np.ndarray, ascending: np.ndarray, weights: np.ndarray, ranks: np.ndarray
) -> None:
    """Set `ranks` to one element's mid-ranks, centred on zero."""
    below, start = -weights.sum() / 2, 0
    while start < len(values):
        value, end, tied = values[ascending[start]], start + 1, weights[ascending[start]]
        while end < len(values) and values[ascending[end]] == value:
            tied += weights[ascending[end]]
            end += 1
        for position in range(start, end):
            ranks[ascending[position]] = below + tied / 2
        below, start = below + tied, end


@summing_kernel
def pairwise_spearman(values: np.ndarray, ascending: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Condensed 1 - correlation, ranking each pair on the records both have. Inputs are (N, M)."""
    n, n_records = values.shape
    pairs = np.ones(n * (n - 1) // 2)
    shared, x, y = np.empty(n_records), np.empty(n_records), np.empty(n_records)
    for i in range(n - 1):
        row = pair_row(pairs, n, i)
        for j in range(i + 1, n):
            for record in range(n_records):
                missing = np.isnan(values[i, record]) | np.isnan(values[j, record])
                shared[record] = 0.0 if missing else weights[record]
            _shared_ranks(values[i], ascending[i], shared, x)
            _shared_ranks(values[j], ascending[j], shared, y)
            count = xx = yy = xy = 0.0
            for record in range(n_records):
                count += shared[record]
                xx += shared[record] * x[record] * x[record]
                yy += shared[record] * y[record] * y[record]
                xy += shared[record] * x[record] * y[record]
            if count >= MIN_SHARED and xx * yy > 0:
                row[j - i - 1] = np.rint((1 - xy / np.sqrt(xx * yy)) * GRID) / GRID
    return pairs


@summing_kernel
def correlation_sums(
    indptr: np.ndarray,
    records: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    steps: np.ndarray,
) -> np.ndarray:
    """For one resample, each node's sum of correlations between its two sides. See `sweep`."""
    n, total = len(indptr) - 1, weights.sum()
    stack = np.empty((steps[:, 1].max() - n + 2, len(weights)))
    cross, top = np.empty(n - 1), -1
    for step in range(len(steps)):
        row, target = steps[step, 0], steps[step, 1]
        if row < n:
            first = second = 0.0
            for entry in range(indptr[row], indptr[row + 1]):
                first += weights[records[entry]] * values[entry]
                second += weights[records[entry]] * values[entry] ** 2
            spread = second - first * first / total
            scale = 1 / np.sqrt(spread) if varies(spread, second) else 0.0
            top += 1
            z = stack[top]
            z[:] = -scale * first / total
            for entry in range(indptr[row], indptr[row + 1]):
                z[records[entry]] += scale * values[entry]
        if target < n:
            top -= 1
            left, right, product = stack[top], stack[top + 1], 0.0
            for record in range(len(weights)):
                product += weights[record] * left[record] * right[record]
                left[record] += right[record]
            cross[target] = product
    return cross
