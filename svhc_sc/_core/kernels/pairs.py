"""Kernels on one value per pair of elements, in SciPy's condensed order."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from . import kernel, summing_kernel
from .correlation import pair_correlation, spread_floor
from .lanes import LANES, load, store, zeros

GRID = 2.0**40
"""Distances are rounded to 1 / GRID, so that ties do not depend on the order of a sum."""


class Holes(NamedTuple):
    """The H records that have a missing value, and where those are."""

    values: np.ndarray  # (H, N), 0 where missing
    observed: np.ndarray  # (H, N), 0 or 1
    indptr: np.ndarray  # (N + 1,), into the next two
    records: np.ndarray
    elements: np.ndarray


@kernel
def pair_row(pairs: np.ndarray, n: int, i: int) -> np.ndarray:
    """A view of the pairs (i, i + 1), ..., (i, n - 1)."""
    start = i * (2 * n - i - 1) // 2
    return pairs[start : start + n - i - 1]


@kernel
def _own_sums(
    total: float, first: np.ndarray, second: np.ndarray, holes: Holes, weights: np.ndarray
) -> np.ndarray:
    """Rows Σ w (1, x, x²) over each element's own records."""
    own = np.empty((3, len(first)))
    for i in range(len(first)):
        own[0, i], own[1, i], own[2, i] = total, first[i], second[i]
    for hole in range(len(holes.records)):
        own[0, holes.elements[hole]] -= weights[holes.records[hole]]
    return own


@kernel
def _lost_to_partners(start: int, holes: Holes, weights: np.ndarray, lost: np.ndarray) -> None:
    """Set lost[:, j, k] to Σ w (x, x²) of element start + k, over the records that j misses."""
    n_records, n = holes.values.shape
    panel, first, second = np.zeros((n_records, LANES)), lost[0], lost[1]
    for record in range(n_records):
        for k in range(min(LANES, n - start) if weights[record] != 0 else 0):
            panel[record, k] = holes.values[record, start + k]
    for j in range(start, n):
        total, squares = zeros(panel), zeros(panel)
        for hole in range(holes.indptr[j], holes.indptr[j + 1]):
            values = load(panel, holes.records[hole])
            weighted = values * weights[holes.records[hole]]
            total, squares = total + weighted, squares + weighted * values
        store(first, j, total)
        store(second, j, squares)


@kernel
def _shared_sums(
    i: int, own: np.ndarray, holes: Holes, weights: np.ndarray, lost: np.ndarray, sums: np.ndarray
) -> None:
    """Set `sums[:, j]`, j > i, to Σ w (1, x_j, x_j², x_i, x_i²) over the records both have.

    `own` is the first three over each element's own records. Call it for i = 0, 1, ... in turn.
    """
    later, n, lane = np.uint64(i + 1), np.uint64(own.shape[1]), np.uint64(i % LANES)
    if lane == 0 and len(weights):
        _lost_to_partners(i, holes, weights, lost)
    for row in range(3):
        for j in range(later, n):
            sums[row, j] = own[row, j]
    for row in range(2):
        for j in range(later, n):
            sums[3 + row, j] = own[1 + row, i] - (lost[row, j, lane] if len(weights) else 0.0)
    for hole in range(holes.indptr[i], holes.indptr[i + 1]):
        record = holes.records[hole]
        weight = weights[record]
        if weight != 0:
            for j in range(later, n):
                value = holes.values[record, j]
                sums[0, j] -= weight * holes.observed[record, j]
                sums[1, j] -= weight * value
                sums[2, j] -= weight * value * value


@kernel
def to_angular(
    pairs: np.ndarray,
    moments: np.ndarray,
    total: float,
    holes: Holes,
    weights: np.ndarray,
    centre: float,
) -> None:
    """Turn products into 1 - correlation (`centre` 1) or 1 - cosine (`centre` 0), in place.

    `moments` are those of `Products`. An element that is constant has correlation 0.
    """
    first, second, n = moments[0, 0], moments[0, 1], moments.shape[2]
    floor = spread_floor(total, moments[1, 0], moments[1, 1], centre)
    own = _own_sums(total, first, second, holes, weights)
    sums, lost = np.empty((5, n)), np.empty((2, n, LANES))
    for i in range(n - 1):
        _shared_sums(i, own, holes, weights, lost, sums)
        row, floor_i, floor_j = pair_row(pairs, n, i), floor[i], floor[i + 1 :]
        shared, sum_j, squares_j = sums[0, i + 1 :], sums[1, i + 1 :], sums[2, i + 1 :]
        sum_i, squares_i = sums[3, i + 1 :], sums[4, i + 1 :]
        for j in range(len(row)):
            of_i, of_j = (sum_i[j], squares_i[j], floor_i), (sum_j[j], squares_j[j], floor_j[j])
            r = pair_correlation(shared[j], row[j], of_i, of_j, centre)
            row[j] = np.rint((1.0 - r) * GRID) * (1 / GRID)


@kernel
def to_euclidean(
    pairs: np.ndarray, second: np.ndarray, total: float, holes: Holes, weights: np.ndarray
) -> None:
    """Turn products into distances in place, scaled up for missing records; NaN if none shared."""
    n = len(second)
    own = _own_sums(total, second, second, holes, weights)
    sums, lost = np.empty((5, n)), np.empty((2, n, LANES))
    for i in range(n - 1):
        _shared_sums(i, own, holes, weights, lost, sums)
        row = pair_row(pairs, n, i)
        shared, squares_j, squares_i = sums[0, i + 1 :], sums[2, i + 1 :], sums[4, i + 1 :]
        for j in range(len(row)):
            squares = squares_i[j] + squares_j[j]
            squared = squares - 2 * row[j]
            squared = squared if squared > 1e-14 * squares else 0.0
            row[j] = np.sqrt(squared * total / shared[j]) if shared[j] > 0 else np.nan


@summing_kernel
def block_sums(pairs: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """For each (start, middle, stop), the sum over i in start:middle and j in middle:stop."""
    n, result = len(spans) + 1, np.zeros(len(spans))
    for node in range(len(spans)):
        start, middle, stop = spans[node, 0], spans[node, 1], spans[node, 2]
        total = 0.0
        for i in range(start, middle):
            offset = i * (2 * n - i - 3) // 2 - 1
            for pair in range(np.uint64(offset + middle), np.uint64(offset + stop)):
                total += pairs[pair]
        result[node] = total
    return result


@kernel
def block_maxima(pairs: np.ndarray, spans: np.ndarray, sign: float) -> np.ndarray:
    """As `block_sums`, but the maximum (`sign` 1) or the minimum (`sign` -1)."""
    n, result = len(spans) + 1, np.zeros(len(spans))
    for node in range(len(spans)):
        start, middle, stop = spans[node, 0], spans[node, 1], spans[node, 2]
        best = -np.inf
        for i in range(start, middle):
            offset = i * (2 * n - i - 3) // 2 - 1
            for pair in range(np.uint64(offset + middle), np.uint64(offset + stop)):
                value = sign * pairs[pair]
                best = value if value > best else best
        result[node] = sign * best
    return result
