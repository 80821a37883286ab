"""Kernels that add Σ w x_i x_j to condensed `pairs`, from a tile's entries as in `layout`."""

from __future__ import annotations

import numpy as np

from . import kernel
from .lanes import load, store, zeros
from .pairs import pair_row


@kernel
def add_scattered(
    indptr: np.ndarray,
    records: np.ndarray,
    record_ptr: np.ndarray,
    elements: np.ndarray,
    values: np.ndarray,
    moved_to: np.ndarray,
    weights: np.ndarray,
    rows: np.ndarray,
    pairs: np.ndarray,
) -> None:
    """For i in `rows`, with every later j that `layout.by_record` listed."""
    n = len(indptr) - 1
    sums = np.zeros(n)
    for i in rows:
        for entry in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            record = records[entry]
            factor = weights[record] * values[moved_to[entry]]
            if factor != 0:
                end = np.uint64(record_ptr[record + 1])
                for other in range(np.uint64(moved_to[entry] + 1), end):
                    sums[elements[other]] += factor * values[other]
        row, later = pair_row(pairs, n, i), sums[i + 1 :]
        for j in range(len(row)):
            row[j] += later[j]
            later[j] = 0


@kernel
def add_to_lanes(
    indptr: np.ndarray,
    records: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    members: np.ndarray,
    partners: np.ndarray,
    panel: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add to `sums`, (partners, LANES), with a member in each lane. `panel` is room for those."""
    for record in range(len(weights)):
        store(panel, record, 0.0)
    for lane, i in enumerate(members):
        for entry in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            panel[records[entry], lane] = weights[records[entry]] * values[entry]
    for place, j in enumerate(partners):
        total = zeros(panel)
        for entry in range(np.uint64(indptr[j]), np.uint64(indptr[j + 1])):
            total = total + load(panel, records[entry]) * values[entry]
        store(sums, place, load(sums, place) + total)


@kernel
def add_from_lanes(
    sums: np.ndarray, members: np.ndarray, partners: np.ndarray, n: int, pairs: np.ndarray
) -> None:
    """Add those `sums` to `pairs`, which may lack the last rows. Two members count once."""
    for place, j in enumerate(partners):
        is_member = members[min(np.searchsorted(members, j), len(members) - 1)] == j
        for lane, i in enumerate(members):
            low, high = min(i, j), max(i, j)
            pair = low * (2 * n - low - 3) // 2 + high - 1
            if pair < len(pairs) and (i < j or not is_member):
                pairs[np.uint64(pair)] += sums[place, lane]


@kernel
def add_rows(rows: np.ndarray, start: int, pairs: np.ndarray) -> None:
    """Add the block of the square matrix whose top left corner is (start, start)."""
    for i in range(len(rows)):
        row, products = pair_row(pairs, start + rows.shape[1], start + i), rows[i, i + 1 :]
        for j in range(len(row)):
            row[j] += products[j]
