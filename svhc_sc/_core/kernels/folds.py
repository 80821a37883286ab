"""Kernels on the pair sums of several folds of records.

`pairs` is (folds, pairs), each row condensed as in `pairs.py`, and `folds` lists those to add up.
"""

from __future__ import annotations

import numpy as np

from . import kernel, summing_kernel
from .pairs import pair_row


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
    """Add a tile to the last four, one fold's of `FoldSums`. `terms` is (terms, records)."""
    for i in range(len(indptr) - 1):
        start, stop = np.uint64(indptr[i]), np.uint64(indptr[i + 1])
        low, high = (0.0, 0.0) if stop - start < len(batch) else (np.inf, -np.inf)
        total = 0.0
        for entry in range(start, stop):
            value = values[entry]
            by_batch[np.uint64(batch[records[entry]]), i] += value
            low, high, total = min(low, value), max(high, value), total + value * value
        squares[i] += total
        extremes[0, i], extremes[1, i] = max(extremes[0, i], -low), max(extremes[1, i], high)
        for term in range(len(terms)):
            total = 0.0
            for entry in range(start, stop):
                total += terms[term, records[entry]] * values[entry]
            by_term[term, i] += total


@summing_kernel
def count_partners(
    pairs: np.ndarray,
    folds: np.ndarray,
    start: int,
    explained: np.ndarray,
    scale: np.ndarray,
    lever: np.ndarray,
    least: float,
    partners: np.ndarray,
) -> None:
    """Add to `partners`, (2, N), how many r - lever_i lever_j exceed `least`, and by how much.

    r = (sum - explained) scale_i scale_j. The panel `explained` has its top left corner at
    (start, start), and is overwritten.
    """
    n = len(scale)
    for i in range(start, start + len(explained)):
        row = explained[i - start, i - start + 1 :]
        for fold in folds:
            sums = pair_row(pairs[fold], n, i)
            for j in range(len(row)):
                row[j] -= sums[j]
        counts, excesses = partners[0, i + 1 :], partners[1, i + 1 :]
        scales, levers, own_scale, own_lever = scale[i + 1 :], lever[i + 1 :], scale[i], lever[i]
        count = excess = 0.0
        for j in range(len(row)):
            above = max(-row[j] * own_scale * scales[j] - own_lever * levers[j] - least, 0.0)
            counts[j] += above > 0
            excesses[j] += above
            count += above > 0
            excess += above
        partners[0, i] += count
        partners[1, i] += excess


@kernel
def to_correlations(
    pairs: np.ndarray, folds: np.ndarray, chosen: np.ndarray, scale: np.ndarray, square: np.ndarray
) -> None:
    """Turn `square`, what is explained of the ascending `chosen` elements, into correlations."""
    n, size = len(scale), len(chosen)
    total = np.empty(n, square.dtype)
    for a in range(size):
        i, row = chosen[a], square[a]
        later = total[i + 1 :]
        later[:] = 0
        for fold in folds:
            sums = pair_row(pairs[fold], n, i)
            for j in range(len(later)):
                later[j] += sums[j]
        for b in range(np.uint64(a + 1), np.uint64(size)):
            other = np.uint64(chosen[b])
            row[b] = min(max((total[other] - row[b]) * scale[i] * scale[other], -1.0), 1.0)
        row[a] = 1
    for first in range(0, size, 16):  # a cache line at a time
        for b in range(first, size):
            for a in range(first, min(first + 16, b)):
                square[b, a] = square[a, b]


@summing_kernel
def add_score_products(
    pairs: np.ndarray, score_of: np.ndarray, weight: np.ndarray, products: np.ndarray
) -> None:
    """Add to `products`, (scores, N), one fold's pair sums times each score's weights.

    Element i counts with `weight[i]` in score `score_of[i]` alone.
    """
    n, members = len(weight), np.flatnonzero(weight)
    for i in range(n - 1):
        row = pair_row(pairs, n, i)
        if weight[i] != 0:
            later = products[score_of[i], i + 1 :]
            for j in range(len(row)):
                later[j] += weight[i] * row[j]
        for j in members[np.searchsorted(members, i + 1) :]:
            products[score_of[j], i] += weight[j] * row[j - i - 1]
