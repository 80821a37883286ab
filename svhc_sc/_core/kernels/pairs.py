"""Kernels on one value per pair of elements, in SciPy's condensed order.

That is the upper triangle, row by row: the pair i < j is at i (2 N - i - 3) / 2 - 1 + j.

With missing values, a pair uses the records that both its elements have. Its sums are those of
each element, less the records that the other lacks. So complete records cost nothing here, and
`weights` holds only the weights of the records in `Holes`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from . import inlined, kernel, summing_kernel
from .correlation import pair_correlation
from .lanes import LANES, load, store, zeros

GRID = 2.0**40
"""Distances are rounded to 1 / GRID, so that ties do not depend on the order of a sum."""

_CANCELLATION = 1e-14  # a squared distance below this share of the squares is rounding error


class Holes(NamedTuple):
    """The H records that have a missing value, and a list of those values, element by element."""

    values: np.ndarray  # (H, N), 0 where missing
    observed: np.ndarray  # (H, N), 0 or 1
    indptr: np.ndarray  # (N + 1,), into `records` and `elements`
    records: np.ndarray  # each hole's record, among the H
    elements: np.ndarray  # each hole's element

    def element_sums(
        self, total_weight: float, sums: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """Σ w and both `sums`, Σ w x and Σ w x², over the records that each element has, (3, N)."""
        # A missing value was summed as 0, so only its weight has to be taken out.
        lost = np.bincount(self.elements, weights[self.records], minlength=sums.shape[1])
        return np.vstack([total_weight - lost, sums])


@inlined
def pair_row(pairs: np.ndarray, n: int, i: int) -> np.ndarray:
    """A view of the pairs (i, i + 1), ..., (i, n - 1)."""
    start = i * (2 * n - i - 1) // 2
    return pairs[start : start + n - i - 1]


@kernel
def _set_lost_sums(start: int, holes: Holes, weights: np.ndarray, lost: np.ndarray) -> None:
    """Find what the LANES elements from `start` on lose to each partner's missing values.

    Sets `lost[:, j, lane]` to Σ w x and Σ w x² of element start + lane, over the records that
    j lacks. Here a lane holds an element, and not a resample.
    """
    n_records, n_elements = holes.values.shape
    panel = np.zeros((n_records, LANES))
    lost_sums = lost[0]
    lost_squares = lost[1]
    for record in range(n_records):
        if weights[record] != 0:
            for lane in range(min(LANES, n_elements - start)):
                panel[record, lane] = holes.values[record, start + lane]

    for j in range(start, n_elements):
        total = zeros(panel)
        squares = zeros(panel)
        for hole in range(holes.indptr[j], holes.indptr[j + 1]):
            values = load(panel, holes.records[hole])
            weighted = values * weights[holes.records[hole]]
            total = total + weighted
            squares = squares + weighted * values
        store(lost_sums, j, total)
        store(lost_squares, j, squares)


@kernel
def _set_shared_sums(
    i: int,
    element_sums: np.ndarray,
    holes: Holes,
    weights: np.ndarray,
    lost: np.ndarray,
    shared: np.ndarray,
) -> None:
    """Set `shared[:, j]`, j > i, to Σ w (1, x_j, x_j², x_i, x_i²) over the records that both have.

    `element_sums` is from `Holes`. Call this for i = 0, 1, ... in turn, since `lost`,
    (2, N, LANES), is filled at every LANES-th call and read by those that follow.
    """
    first_partner = np.uint64(i + 1)
    n_elements = np.uint64(element_sums.shape[1])
    lane = np.uint64(i % LANES)
    has_holes = len(weights) > 0
    if lane == 0 and has_holes:
        _set_lost_sums(i, holes, weights, lost)

    for row in range(3):
        for j in range(first_partner, n_elements):
            shared[row, j] = element_sums[row, j]

    # Take the records that j lacks out of the sums of i.
    for row in range(2):
        for j in range(first_partner, n_elements):
            sum_i = element_sums[1 + row, i]
            lost_to_j = lost[row, j, lane] if has_holes else 0.0
            shared[3 + row, j] = sum_i - lost_to_j

    # Take those that i lacks out of the sums of j.
    for hole in range(holes.indptr[i], holes.indptr[i + 1]):
        record = holes.records[hole]
        weight = weights[record]
        if weight != 0:
            for j in range(first_partner, n_elements):
                value = holes.values[record, j]
                shared[0, j] -= weight * holes.observed[record, j]
                shared[1, j] -= weight * value
                shared[2, j] -= weight * value * value


@kernel
def to_angular(pairs: np.ndarray, scale: np.ndarray, mean_part: np.ndarray) -> None:
    """Turn the products of complete data into 1 - r in place.

    r = product scale_i scale_j - mean_part_i mean_part_j
    """
    for i in range(len(scale) - 1):
        row = pair_row(pairs, len(scale), i)
        scale_i = scale[i]
        mean_i = mean_part[i]
        scale_j = scale[i + 1 :]
        mean_j = mean_part[i + 1 :]
        for j in range(len(row)):
            r = row[j] * scale_i * scale_j[j] - mean_i * mean_j[j]
            row[j] = np.rint((1.0 - min(max(r, -1.0), 1.0)) * GRID) * (1 / GRID)


@kernel
def to_pairwise_angular(
    pairs: np.ndarray,
    element_sums: np.ndarray,
    floors: np.ndarray,
    holes: Holes,
    weights: np.ndarray,
    centre: float,
) -> None:
    """Turn products into 1 - correlation (`centre` 1) or 1 - cosine (`centre` 0), in place.

    An element whose spread is within its `spread_floor` has correlation 0.
    """
    n_elements = len(floors)
    shared = np.empty((5, n_elements))
    lost = np.empty((2, n_elements, LANES))

    for i in range(n_elements - 1):
        _set_shared_sums(i, element_sums, holes, weights, lost, shared)
        row = pair_row(pairs, n_elements, i)
        floor_i = floors[i]
        floor_j = floors[i + 1 :]
        n_shared = shared[0, i + 1 :]
        sum_j = shared[1, i + 1 :]
        squares_j = shared[2, i + 1 :]
        sum_i = shared[3, i + 1 :]
        squares_i = shared[4, i + 1 :]
        for j in range(len(row)):
            of_i = (sum_i[j], squares_i[j], floor_i)
            of_j = (sum_j[j], squares_j[j], floor_j[j])
            r = pair_correlation(n_shared[j], row[j], of_i, of_j, centre)
            row[j] = np.rint((1.0 - r) * GRID) * (1 / GRID)


@kernel
def to_euclidean(
    pairs: np.ndarray,
    element_sums: np.ndarray,
    total_weight: float,
    holes: Holes,
    weights: np.ndarray,
) -> None:
    """Turn products into Euclidean distances in place.

        d² = (Σ w x_i² + Σ w x_j² - 2 Σ w x_i x_j) * total weight / shared weight

    The last factor scales up for missing records, as R does. A pair that shares none gets NaN.
    """
    n_elements = element_sums.shape[1]
    shared = np.empty((5, n_elements))
    lost = np.empty((2, n_elements, LANES))

    for i in range(n_elements - 1):
        _set_shared_sums(i, element_sums, holes, weights, lost, shared)
        row = pair_row(pairs, n_elements, i)
        n_shared = shared[0, i + 1 :]
        squares_j = shared[2, i + 1 :]
        squares_i = shared[4, i + 1 :]
        for j in range(len(row)):
            both_squares = squares_i[j] + squares_j[j]
            difference = both_squares - 2 * row[j]
            squared = difference if difference > _CANCELLATION * both_squares else 0.0
            row[j] = np.sqrt(squared * total_weight / n_shared[j]) if n_shared[j] > 0 else np.nan


@summing_kernel
def block_sums(pairs: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """For each node, the sum over the pairs with one element on each of its sides.

    Elements are in leaf order, so those pairs are a block of the matrix. A row of `spans` is
    (start, middle, stop), and the sides are start:middle and middle:stop.
    """
    n_elements = len(spans) + 1
    result = np.zeros(len(spans))
    for node in range(len(spans)):
        start = spans[node, 0]
        middle = spans[node, 1]
        stop = spans[node, 2]
        total = 0.0
        for i in range(start, middle):
            origin = i * (2 * n_elements - i - 3) // 2 - 1
            for pair in range(np.uint64(origin + middle), np.uint64(origin + stop)):
                total += pairs[pair]
        result[node] = total
    return result


@kernel
def block_maxima(pairs: np.ndarray, spans: np.ndarray, sign: float) -> np.ndarray:
    """The maximum (`sign` 1) or the minimum (`sign` -1) of each block that `block_sums` sums."""
    n_elements = len(spans) + 1
    result = np.zeros(len(spans))
    for node in range(len(spans)):
        start = spans[node, 0]
        middle = spans[node, 1]
        stop = spans[node, 2]
        highest = -np.inf
        for i in range(start, middle):
            origin = i * (2 * n_elements - i - 3) // 2 - 1
            for pair in range(np.uint64(origin + middle), np.uint64(origin + stop)):
                value = sign * pairs[pair]
                if value > highest:
                    highest = value
        result[node] = sign * highest
    return result
