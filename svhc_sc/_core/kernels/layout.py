"""Kernels that rearrange and summarise a tile's entries.

A tile lists its entries element by element, as a CSR matrix of shape (N, records) does. Those of
element i are `indptr[i]:indptr[i + 1]`, and each has its place in `records` and in `values`.
"""

from __future__ import annotations

import numpy as np

from . import kernel, summing_kernel

_DOUBLES_IN_A_CACHE_LINE = 8


@kernel
def gather_rows(
    row_ptr: np.ndarray,
    columns: np.ndarray,
    data: np.ndarray,
    rows: np.ndarray,
    element_of: np.ndarray,
    n_elements: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Take `rows` of a CSR matrix as a tile's (indptr, records, values), without stored zeros.

    `element_of` maps a column to its element, or to -1. A row's columns may be in any order.
    """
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
def non_zeros(values: np.ndarray, max_entries: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """List the non-zeros of `values`, (N, records), as a tile's (indptr, records, values).

    All three are empty if there are more than `max_entries`.
    """
    indptr = np.zeros(len(values) + 1, np.int64)
    n_kept = np.uint64(0)
    # The limit is checked only after each element, so one more element must fit.
    capacity = max_entries + values.shape[1] + 1
    records = np.empty(capacity, np.uint32)
    kept_values = np.empty(capacity)
    for element in range(len(values)):
        for record in range(values.shape[1]):
            # Every value is written, and a zero is overwritten by the next. That needs no branch.
            value = values[element, record]
            records[n_kept] = record
            kept_values[n_kept] = value
            n_kept += np.uint64(value != 0)
        if n_kept > max_entries:
            return indptr[:0], records[:0], kept_values[:0]
        indptr[element + 1] = n_kept
    return indptr, records[:n_kept], kept_values[:n_kept]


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
        if n_zeros:
            low = 0.0
            high = 0.0
        else:
            low = np.inf
            high = -np.inf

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
def rescale(
    indptr: np.ndarray,
    records: np.ndarray,
    values: np.ndarray,
    n_records: int,
    shift: np.ndarray,
    scale: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The (indptr, records, values) of (x - shift) * scale.

    A shift leaves no zeros, so a shifted element gets an entry for every record.
    """
    new_indptr = np.zeros(len(indptr), np.int64)
    for element in range(len(shift)):
        n_stored = n_records if shift[element] != 0 else indptr[element + 1] - indptr[element]
        new_indptr[element + 1] = new_indptr[element] + n_stored

    new_records = np.empty(new_indptr[-1], np.uint32)
    new_values = np.empty(new_indptr[-1], np.float64)
    for element in range(len(shift)):
        source = slice(indptr[element], indptr[element + 1])
        target = slice(new_indptr[element], new_indptr[element + 1])
        source_records = records[source]
        source_values = values[source]
        origin = shift[element]
        factor = scale[element]
        target_records = new_records[target]
        target_values = new_values[target]
        if origin != 0:
            # Fill in what a zero becomes, and then write the stored values over that.
            for record in range(n_records):
                target_records[record] = record
                target_values[record] = -origin * factor
            for entry in range(len(source_values)):
                target_values[source_records[entry]] = (source_values[entry] - origin) * factor
        else:
            for entry in range(len(source_values)):
                scaled = source_values[entry] * factor
                target_records[entry] = source_records[entry]
                target_values[entry] = scaled
    return new_indptr, new_records, new_values


@kernel
def by_record(
    indptr: np.ndarray, records: np.ndarray, values: np.ndarray, n_records: int, chosen: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """List the entries of the `chosen` elements record by record.

    Returns (record_ptr, elements, values, moved_to). Within a record, the elements are in the order
    of `chosen`. `moved_to` is each old entry's new place, and is set only for the chosen elements.
    """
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
    return record_ptr[:-1], elements, moved_values, moved_to


@summing_kernel
def dense_sums(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each element's Σ w x and Σ w x², (2, N), for `values` of shape (N, records)."""
    sums = np.empty((2, len(values)))
    for element in range(len(values)):
        total = 0.0
        squares = 0.0
        for record in range(len(weights)):
            total += weights[record] * values[element, record]
            squares += weights[record] * values[element, record] ** 2
        sums[0, element] = total
        sums[1, element] = squares
    return sums


@summing_kernel
def sparse_sums(
    indptr: np.ndarray, records: np.ndarray, values: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Each element's Σ w x and Σ w x², (2, N), from a tile's entries."""
    sums = np.empty((2, len(indptr) - 1))
    for element in range(len(indptr) - 1):
        total = 0.0
        squares = 0.0
        for entry in range(np.uint64(indptr[element]), np.uint64(indptr[element + 1])):
            total += weights[records[entry]] * values[entry]
            squares += weights[records[entry]] * values[entry] ** 2
        sums[0, element] = total
        sums[1, element] = squares
    return sums


@kernel
def drawn_records(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The columns of `values`, (N, records), whose weight is not 0, each times its weight's root.

    The result times its transpose is Σ w x_i x_j.
    """
    drawn = np.flatnonzero(weights).astype(np.uint32)
    roots = np.sqrt(weights[drawn])
    result = np.empty((len(values), len(drawn)))
    for element in range(len(values)):
        for column in range(len(drawn)):
            result[element, column] = values[element, drawn[column]] * roots[column]
    return result
