"""Kernels that add Σ w x_i x_j to condensed `pairs`, from a tile's entries as in `layout`.

There are three routes. `add_scattered` suits elements with few non-zeros. `add_to_lanes` and
`add_from_lanes` suit those with many, and `add_rows` takes the product of dense matrices.
"""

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
    """Add the products of each element in `rows` with every later element that is listed.

    `record_ptr`, `elements`, `values` and `moved_to` are that list, from `layout.by_record`.
    """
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
    indptr: np.ndarray,
    records: np.ndarray,
    values: np.ndarray,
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
