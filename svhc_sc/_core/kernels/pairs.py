"""Kernels on one value per pair of elements, in SciPy's condensed order.

That is the upper triangle, row by row: the pair i < j is at i (2 N - i - 3) / 2 - 1 + j.

With missing values, a pair uses the records that both its elements have. Its sums are those of
each element, less the records that the other lacks. So complete records cost nothing here, and
`weights` holds only the weights of the records in `Holes`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from . import inlined, kernel, lanes, summing_kernel
from .correlation import pair_correlation
from .lanes import LANES, SEGMENT_LANES, load, store, zeros
from .layout import Entries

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
    i: int, element_sums: np.ndarray, holes: Holes, weights: np.ndarray, scratch: tuple
) -> None:
    """Set `shared[:, j]`, j > i, to Σ w (1, x_j, x_j², x_i, x_i²) over the records that both have.

    `element_sums` is from `Holes`, and `scratch` is (lost, shared). Call this for i = 0, 1, ... in
    turn, since `lost`, (2, N, LANES), is filled at every LANES-th call and read by the next ones.
    """
    lost, shared = scratch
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

    An element whose centred sum of squares is within its `constant_floor` has correlation 0.
    """
    n_elements = len(floors)
    shared = np.empty((5, n_elements))
    lost = np.empty((2, n_elements, LANES))

    for i in range(n_elements - 1):
        _set_shared_sums(i, element_sums, holes, weights, (lost, shared))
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
        _set_shared_sums(i, element_sums, holes, weights, (lost, shared))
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


# --- The distances of `pairs.to_pairwise_angular` for a whole block of resamples at once ---
#
# The kernels share these arguments:
#
# counts
#     (M, LANES): how often each resample draws each record.
# element_sums
#     (4, N, LANES): Σ w, Σ w x and Σ w x² over the records that each element has, and its
#     `constant_floor`.
# weighted
#     (M, LANES): scratch space for one element's values times the counts.
# row
#     (N + SPARE_ROWS, LANES): scratch space for one element's distances.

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
            sum_0 = sum_1 = sum_2 = sum_3 = lanes.zeros_segment(weighted)
            for record in range(n_records):
                factor = lanes.load_segment(weighted, record * _N_SEGMENTS + segment)
                sum_0 = sum_0 + factor * values[element_0, record]
                sum_1 = sum_1 + factor * values[element_1, record]
                sum_2 = sum_2 + factor * values[element_2, record]
                sum_3 = sum_3 + factor * values[element_3, record]
            lanes.store_segment(row, j * _N_SEGMENTS + segment, sum_0)
            lanes.store_segment(row, (j + 1) * _N_SEGMENTS + segment, sum_1)
            lanes.store_segment(row, (j + 2) * _N_SEGMENTS + segment, sum_2)
            lanes.store_segment(row, (j + 3) * _N_SEGMENTS + segment, sum_3)


@kernel
def _set_distances(i: int, arguments: tuple) -> None:
    """Set `row[j]` to the distance between i and j, for each j > i."""
    elements, counts, element_sums, weighted, row = arguments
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
        _set_distances(i, (elements, counts, element_sums, weighted, row))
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
        _set_distances(i, (elements, counts, element_sums, weighted, row))
        for lane in range(LANES):
            for j in range(i + 1, n_elements):
                distances[lane, start + j - i - 1] = row[j, lane]
        start += n_elements - i - 1
    return distances


# --- Kernels that add Σ w x_i x_j to condensed `pairs`, from a tile's entries as in `layout` ---
#
# There are three routes. `add_scattered` suits elements with few non-zeros. `add_to_lanes` and
# `add_from_lanes` suit those with many, and `add_rows` takes the product of dense matrices.


@kernel
def add_scattered(
    tile: Entries, listed: tuple, weights: np.ndarray, rows: np.ndarray, pairs: np.ndarray
) -> None:
    """Add the products of each element in `rows` with every later one that `by_record` `listed`."""
    indptr, records, _ = tile
    (record_ptr, elements, values), moved_to = listed
    n_elements = len(indptr) - 1
    sums = np.zeros(n_elements)
    for i in rows:
        for entry in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            record = records[entry]
            factor = weights[record] * values[moved_to[entry]]
            if factor != 0:
                # A record's elements are ascending, so the later ones follow this entry.
                record_end = np.uint64(record_ptr[record + 1])
                for other in range(np.uint64(moved_to[entry] + 1), record_end):
                    sums[elements[other]] += factor * values[other]

        row = pair_row(pairs, n_elements, i)
        later = sums[i + 1 :]
        for j in range(len(row)):
            row[j] += later[j]
            later[j] = 0


@kernel
def add_to_lanes(
    tile: Entries,
    weights: np.ndarray,
    members: np.ndarray,
    partners: np.ndarray,
    panel: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add to `sums`, (partners, LANES), the products of `partners` with up to LANES `members`.

    Here a lane holds a member, and not a resample. `panel`, (records, LANES), is scratch space for
    the members' weighted values in dense form.
    """
    indptr, records, values = tile
    for record in range(len(weights)):
        store(panel, record, 0.0)
    for lane, member in enumerate(members):
        for entry in range(np.uint64(indptr[member]), np.uint64(indptr[member + 1])):
            panel[records[entry], lane] = weights[records[entry]] * values[entry]

    for row, partner in enumerate(partners):
        total = zeros(panel)
        for entry in range(np.uint64(indptr[partner]), np.uint64(indptr[partner + 1])):
            total = total + load(panel, records[entry]) * values[entry]
        store(sums, row, load(sums, row) + total)


@kernel
def add_from_lanes(
    sums: np.ndarray, members: np.ndarray, partners: np.ndarray, n_elements: int, pairs: np.ndarray
) -> None:
    """Add the `sums` of `add_to_lanes` to `pairs`, which may lack the triangle's last rows."""
    for row, partner in enumerate(partners):
        partner_is_member = False
        for lane in range(len(members)):
            partner_is_member |= members[lane] == partner
        for lane, member in enumerate(members):
            i = min(member, partner)
            j = max(member, partner)
            pair = i * (2 * n_elements - i - 3) // 2 + j - 1
            # A pair of two members comes up twice, and must count once.
            if pair < len(pairs) and (member < partner or not partner_is_member):
                pairs[np.uint64(pair)] += sums[row, lane]


@kernel
def add_rows(rows: np.ndarray, start: int, pairs: np.ndarray) -> None:
    """Add some `rows` of the square matrix of products, whose top left corner is (start, start)."""
    n_elements = start + rows.shape[1]
    for i in range(len(rows)):
        row = pair_row(pairs, n_elements, start + i)
        products = rows[i, i + 1 :]
        for j in range(len(row)):
            row[j] += products[j]
