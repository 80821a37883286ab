"""Kernels that rearrange and summarise a tile's entries, and weigh them into scores.

A tile lists its entries element by element, as a CSR matrix of shape (N, records) does. Those of
element i are `indptr[i]:indptr[i + 1]`, and each has its place in `records` and in `values`.
"""

from __future__ import annotations

import numpy as np

from . import kernel, summing_kernel

Entries = tuple[np.ndarray, np.ndarray, np.ndarray]
"""The three arrays of a CSR matrix. Those of a tile are (indptr, records, values)."""

_DOUBLES_IN_A_CACHE_LINE = 8


@kernel
def gather_rows(
    stored: Entries, rows: np.ndarray, element_of: np.ndarray, n_elements: int
) -> Entries:
    """Take `rows` of a CSR matrix as a tile, without stored zeros.

    `element_of` maps a column to its element, or to -1. A row's columns may be in any order.
    """
    row_ptr, columns, data = stored
    # This is a counting sort. Each element is counted two places on, so that after the running
    # sum, indptr[element + 1] is its first free slot. Filling the slots moves that to its end.
    indptr = np.zeros(n_elements + 2, np.int64)
    for row in rows:
        for entry in range(np.uint64(row_ptr[row]), np.uint64(row_ptr[row + 1])):
            element = element_of[np.uint32(columns[entry])]
            if element >= 0 and data[entry] != 0:
                indptr[np.uint32(element + 2)] += 1
    for element in range(n_elements):
        indptr[element + 2] += indptr[element + 1]

    records = np.empty(indptr[-1], np.uint32)
    values = np.empty(indptr[-1], np.float64)
    for record, row in enumerate(rows):
        for entry in range(np.uint64(row_ptr[row]), np.uint64(row_ptr[row + 1])):
            element = element_of[np.uint32(columns[entry])]
            if element >= 0 and data[entry] != 0:
                slot = np.uint64(indptr[np.uint32(element + 1)])
                indptr[np.uint32(element + 1)] += 1
                records[slot] = record
                values[slot] = data[entry]
    return indptr[:-1], records, values


@kernel
def transpose(block: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """`block[:, columns].T` in double precision, written a cache line at a time."""
    values = np.empty((len(columns), len(block)))
    for start in range(0, len(block), _DOUBLES_IN_A_CACHE_LINE):
        for element, column in enumerate(columns):
            stop = min(start + _DOUBLES_IN_A_CACHE_LINE, len(block))
            for record in range(np.uint64(start), np.uint64(stop)):
                values[element, record] = block[record, np.uint64(column)]
    return values


@kernel
def summarise_elements(indptr: np.ndarray, values: np.ndarray, n_records: int) -> np.ndarray:
    """Summarise each element. NaN is skipped.

    The summary is (5, N): the number of observed values, that of zeros, the sum, the minimum and
    the maximum. Zeros that are not stored count too.
    """
    summary = np.empty((5, len(indptr) - 1))
    for element in range(len(indptr) - 1):
        n_zeros = n_records - (indptr[element + 1] - indptr[element])
        n_observed = n_zeros
        total = 0.0
        low = 0.0 if n_zeros else np.inf
        high = 0.0 if n_zeros else -np.inf

        for entry in range(np.uint64(indptr[element]), np.uint64(indptr[element + 1])):
            value = values[entry]
            if not np.isnan(value):
                n_observed += 1
                n_zeros += value == 0
                total += value
                if value < low:
                    low = value
                if value > high:
                    high = value

        summary[0, element] = n_observed
        summary[1, element] = n_zeros
        summary[2, element] = total
        summary[3, element] = low
        summary[4, element] = high
    return summary


@kernel
def rescale(tile: Entries, shift: np.ndarray, scale: np.ndarray, result: Entries) -> None:
    """List the entries of (x - shift) * scale. A shifted element needs room for every record."""
    indptr, records, values = tile
    new_indptr, new_records, new_values = result
    for element in range(len(shift)):
        origin = shift[element]
        factor = scale[element]
        start = np.uint64(indptr[element])
        new_start = np.uint64(new_indptr[element])
        if origin != 0:
            # Fill in what a zero becomes, and then write the stored values over that.
            for slot in range(new_start, np.uint64(new_indptr[element + 1])):
                new_records[slot] = slot - new_start
                new_values[slot] = -origin * factor
        for entry in range(start, np.uint64(indptr[element + 1])):
            place = new_start + (records[entry] if origin != 0 else entry - start)
            new_records[place] = records[entry]
            new_values[place] = (values[entry] - origin) * factor


@kernel
def by_record(tile: Entries, n_records: int, chosen: np.ndarray) -> tuple[Entries, np.ndarray]:
    """List the entries of the `chosen` elements record by record, each in the order of `chosen`.

    Also returns each old entry's new place, which is set only for the chosen elements.
    """
    indptr, records, values = tile
    # The same counting sort as in `gather_rows`.
    record_ptr = np.zeros(n_records + 2, np.int64)
    for element in chosen:
        for entry in range(np.uint64(indptr[element]), np.uint64(indptr[element + 1])):
            record_ptr[np.uint32(records[entry] + 2)] += 1
    for record in range(n_records):
        record_ptr[record + 2] += record_ptr[record + 1]

    elements = np.empty(record_ptr[-1], np.uint32)
    moved_values = np.empty(record_ptr[-1], values.dtype)
    moved_to = np.empty(len(values), np.uint32)
    next_slot = record_ptr[1:]
    for element in chosen:
        for entry in range(np.uint64(indptr[element]), np.uint64(indptr[element + 1])):
            slot = np.uint64(next_slot[records[entry]])
            next_slot[records[entry]] += 1
            elements[slot] = element
            moved_values[slot] = values[entry]
            moved_to[entry] = slot
    return (record_ptr[:-1], elements, moved_values), moved_to


@kernel
def weighted_sums(by_record: Entries, by_element: Entries, n_scores: int) -> np.ndarray:
    """Multiply a tile, listed `by_record`, by a CSR matrix of weights, (elements, scores)."""
    record_ptr, elements, values = by_record
    weight_ptr, score_of, weights = by_element
    scores = np.zeros((len(record_ptr) - 1, n_scores))
    for record, record_scores in enumerate(scores):
        for entry in range(np.uint64(record_ptr[record]), np.uint64(record_ptr[record + 1])):
            element = elements[entry]
            value = values[entry]
            for slot in range(np.uint64(weight_ptr[element]), np.uint64(weight_ptr[element + 1])):
                record_scores[np.uint32(score_of[slot])] += value * weights[slot]
    return scores


@kernel
def add_half_products(
    scores: np.ndarray,
    start: int,
    fit: np.ndarray,
    offsets: np.ndarray,
    batch: np.ndarray,
    rival: np.ndarray,
    block: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add the products of each core's two halves, with each other and with its rival's, to `sums`.

    With a and b the residual scores of a core's halves, and c and d those of its rival's, the
    products are a², b², a b, a c, a d, b c and b d. `sums` is (blocks, 7, cores), and `block` gives
    each record's block.

    The halves are the columns of `scores` from `start` on: first every core's a, then every b.
    Their residuals are what is left without `fit` and `offsets[batch]`.
    """
    n_cores = len(rival)
    residuals = np.empty(2 * n_cores)
    for record in range(len(scores)):
        half_scores = scores[record, start:]
        sums_of_block = sums[block[record]]
        offset = offsets[batch[record]]
        for half in range(2 * n_cores):
            residuals[half] = half_scores[half] - fit[record, half] - offset[half]
        for core in range(n_cores):
            a = residuals[core]
            b = residuals[np.uint64(n_cores + core)]
            c = residuals[np.uint64(rival[core])]
            d = residuals[np.uint64(n_cores + rival[core])]
            products = (a * a, b * b, a * b, a * c, a * d, b * c, b * d)
            for row, product in enumerate(products):
                sums_of_block[row, core] += product


@summing_kernel
def member_sums(
    indptr: np.ndarray,
    records: np.ndarray,
    values: np.ndarray,
    members: np.ndarray,
    offsets: np.ndarray,
    batch: np.ndarray,
    slopes: np.ndarray,
    covariates: np.ndarray,
    scores: np.ndarray,
    module: np.ndarray,
    member_weights: np.ndarray,
) -> np.ndarray:
    """The sums from which each member's correlation with the rest of its module follows.

    Returns Σ x, Σ s, Σ x², Σ s² and Σ x s, (5, members). x is a member's residual, and s is its
    module's score without it:

        x = values - offsets[batch] - slopes @ covariates
        s = scores[module] - member_weights * x

    `offsets` is (members, batches), `slopes` is (members, covariates), `covariates` is
    (covariates, records) and `scores` is (modules, records).
    """
    sums = np.empty((5, len(members)))
    residuals = np.empty(len(batch))
    for member, element in enumerate(members):
        # Start from the residual of a zero, since only the other values are stored.
        for record in range(len(residuals)):
            residuals[record] = -offsets[member, np.uint64(batch[record])]
        for term, covariate in enumerate(covariates):
            slope = slopes[member, term]
            for record in range(len(residuals)):
                residuals[record] -= slope * covariate[record]
        for entry in range(np.uint64(indptr[element]), np.uint64(indptr[element + 1])):
            residuals[records[entry]] += values[entry]

        score = scores[module[member]]
        weight = member_weights[member]
        member_sum = rest_sum = member_squares = rest_squares = product = 0.0
        for record in range(len(residuals)):
            residual = residuals[record]
            rest = score[record] - weight * residuals[record]
            member_sum += residual
            rest_sum += rest
            member_squares += residual * residual
            rest_squares += rest * rest
            product += residual * rest
        sums[0, member] = member_sum
        sums[1, member] = rest_sum
        sums[2, member] = member_squares
        sums[3, member] = rest_squares
        sums[4, member] = product
    return sums
