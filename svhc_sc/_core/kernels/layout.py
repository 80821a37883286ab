"""Kernels that rearrange and summarise a tile's entries.

A tile lists its entries element by element: those of element i are `indptr[i]:indptr[i + 1]`.
"""

from __future__ import annotations

import numpy as np

from . import kernel, summing_kernel


@kernel
def gather(
    row_ptr: np.ndarray,
    columns: np.ndarray,
    data: np.ndarray,
    rows: np.ndarray,
    element_of: np.ndarray,
    n_elements: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Take `rows` of a CSR matrix as (indptr, records, values), without stored zeros.

    `element_of` maps a column to its element, or to -1. A row's columns may be in any order.
    """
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
    """`block[:, columns].T` in double precision, a cache line at a time."""
    values = np.empty((len(columns), len(block)))
    for start in range(0, len(block), 8):
        for element, column in enumerate(columns):
            for record in range(np.uint64(start), np.uint64(min(start + 8, len(block)))):
                values[element, record] = block[record, np.uint64(column)]
    return values


@kernel
def non_zeros(values: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The entries of (N, records) `values`; or an empty indptr, if there are over `most`."""
    indptr, used = np.zeros(len(values) + 1, np.int64), np.uint64(0)
    room = most + values.shape[1] + 1
    records, kept = np.empty(room, np.uint32), np.empty(room)
    for element in range(len(values)):
        for record in range(values.shape[1]):
            records[used], kept[used] = record, values[element, record]
            used += np.uint64(values[element, record] != 0)
        if used > most:
            return indptr[:0], records[:0], kept[:0]
        indptr[element + 1] = used
    return indptr, records[:used], kept[:used]


@kernel
def summarise(indptr: np.ndarray, values: np.ndarray, n_records: int) -> tuple[np.ndarray, bool]:
    """Rows (observed, zeros, sum, min, max) by element, and whether all values are whole."""
    summary = np.empty((5, len(indptr) - 1))
    whole = True
    for element in range(len(indptr) - 1):
        zeros = n_records - (indptr[element + 1] - indptr[element])
        observed, total = zeros, 0.0
        low, high = (0.0, 0.0) if zeros else (np.inf, -np.inf)
        for entry in range(np.uint64(indptr[element]), np.uint64(indptr[element + 1])):
            value = values[entry]
            if not np.isnan(value):
                observed += 1
                zeros += value == 0
                total += value
                low = value if value < low else low
                high = value if value > high else high
                whole &= value == np.floor(value)
        summary[0, element], summary[1, element], summary[2, element] = observed, zeros, total
        summary[3, element], summary[4, element] = low, high
    return summary, whole


@kernel
def rescale(
    indptr: np.ndarray,
    records: np.ndarray,
    values: np.ndarray,
    n_records: int,
    shift: np.ndarray,
    scale: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The entries of (x - shift) * scale. A shifted element gets an entry for every record."""
    new_ptr = np.zeros(len(indptr), np.int64)
    for element in range(len(shift)):
        stored = n_records if shift[element] != 0 else indptr[element + 1] - indptr[element]
        new_ptr[element + 1] = new_ptr[element] + stored
    new_records = np.empty(new_ptr[-1], np.uint32)
    new_values = np.empty(new_ptr[-1], np.float64)
    for element in range(len(shift)):
        old, new = (
            slice(indptr[element], indptr[element + 1]),
            slice(new_ptr[element], new_ptr[element + 1]),
        )
        own_records, own_values, origin, factor = (
            records[old],
            values[old],
            shift[element],
            scale[element],
        )
        out_records, out_values = new_records[new], new_values[new]
        if origin != 0:
            for record in range(n_records):
                out_records[record], out_values[record] = record, -origin * factor
            for k in range(len(own_values)):
                out_values[own_records[k]] = (own_values[k] - origin) * factor
        else:
            for k in range(len(own_values)):
                out_records[k], out_values[k] = own_records[k], own_values[k] * factor
    return new_ptr, new_records, new_values


@kernel
def by_record(
    indptr: np.ndarray, records: np.ndarray, values: np.ndarray, n_records: int, chosen: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The `chosen` elements' entries by record: (record_ptr, elements, values, where each went)."""
    record_ptr = np.zeros(n_records + 2, np.int64)
    for element in chosen:
        for entry in range(np.uint64(indptr[element]), np.uint64(indptr[element + 1])):
            record_ptr[np.uint32(records[entry] + 2)] += 1
    for record in range(n_records):
        record_ptr[record + 2] += record_ptr[record + 1]
    elements = np.empty(record_ptr[-1], np.uint32)
    moved_values = np.empty(record_ptr[-1], values.dtype)
    moved_to, next_slot = np.empty(len(values), np.uint32), record_ptr[1:]
    for element in chosen:
        for entry in range(np.uint64(indptr[element]), np.uint64(indptr[element + 1])):
            slot = np.uint64(next_slot[records[entry]])
            next_slot[records[entry]] += 1
            elements[slot], moved_values[slot], moved_to[entry] = element, values[entry], slot
    return record_ptr[:-1], elements, moved_values, moved_to


@summing_kernel
def dense_sums(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Rows Σ w x and Σ w x² of each element, for `values` of shape (N, records)."""
    sums = np.empty((2, len(values)))
    for element in range(len(values)):
        first = second = 0.0
        for record in range(len(weights)):
            first += weights[record] * values[element, record]
            second += weights[record] * values[element, record] ** 2
        sums[0, element], sums[1, element] = first, second
    return sums


@summing_kernel
def sparse_sums(
    indptr: np.ndarray, records: np.ndarray, values: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """As `dense_sums`."""
    sums = np.empty((2, len(indptr) - 1))
    for element in range(len(indptr) - 1):
        first = second = 0.0
        for entry in range(np.uint64(indptr[element]), np.uint64(indptr[element + 1])):
            first += weights[records[entry]] * values[entry]
            second += weights[records[entry]] * values[entry] ** 2
        sums[0, element], sums[1, element] = first, second
    return sums


@kernel
def drawn_records(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The columns of `values` that have weight, each times the root of it."""
    drawn = np.flatnonzero(weights).astype(np.uint32)
    roots, result = np.sqrt(weights[drawn]), np.empty((len(values), len(drawn)))
    for element in range(len(values)):
        for column in range(len(drawn)):
            result[element, column] = values[element, drawn[column]] * roots[column]
    return result
