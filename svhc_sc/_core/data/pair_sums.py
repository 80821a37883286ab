"""Σ w x_i x_j for all pairs of elements, by the fastest of three routes.

Dense tiles go to BLAS. In sparse ones, the *crowded* elements, which have many entries, are made
dense LANES at a time and multiply the others' entries as vectors. The rest meet entry by entry.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..kernels import layout
from ..kernels import pairs as kernels
from ..kernels.lanes import LANES, lane_array
from ..runtime.workers import Workers
from .matrix import DenseTile, SparseTile, Tile

ROWS_AT_ONCE = 128  # of the square matrix, in one job

# The costs of the vector route, in multiples of one product of two entries.
_LANE_BYTE_COST = 0.017  # of each byte in one lane of a vector product
_WRITE_COST = 2.0  # of adding one finished sum to `pairs`


class Summand(NamedTuple):
    """A tile, the weights of its records, and the row of `pairs` that its sums are added to."""

    tile: Tile
    weights: np.ndarray
    target: int = 0


def add_pair_sums(
    summands: Sequence[Summand], pairs: np.ndarray, n_rows: int, workers: Workers
) -> None:
    """Add each summand to `pairs[target]`, the first `n_rows` rows of a condensed matrix."""
    sparse_summands = [summand for summand in summands if isinstance(summand.tile, SparseTile)]
    targets = sorted({summand.target for summand in sparse_summands})
    crowded = np.zeros(summands[0].tile.n_elements, dtype=bool)
    if sparse_summands:
        sparse_tiles = [summand.tile for summand in sparse_summands]
        crowded[_crowded(sparse_tiles, len(targets), pairs.itemsize)] = True
    row_adders = workers.map(partial(_row_adder, np.flatnonzero(~crowded)), summands)

    def add_rows(start: int) -> None:
        stop = min(start + ROWS_AT_ONCE, n_rows)
        for add, summand in zip(row_adders, summands, strict=True):
            add(start, stop, pairs[summand.target])

    def add_crowded(members: np.ndarray) -> None:
        # Earlier crowded elements meet these members in their turn.
        is_partner = ~crowded
        is_partner[members[0] :] = True
        # A pair is stored only if one of its elements is in the first rows.
        partners = np.flatnonzero(is_partner if members[0] < n_rows else is_partner[:n_rows])
        most_records = max(summand.tile.n_records for summand in sparse_summands)
        panel = lane_array(most_records, pairs.dtype)
        for target in targets:
            sums = lane_array(len(partners), pairs.dtype)
            for tile, weights, tile_target in sparse_summands:
                if tile_target == target:
                    entries = (tile.indptr, tile.records, tile.values)
                    kernels.add_to_lanes(entries, weights, members, partners, panel, sums)
            kernels.add_from_lanes(sums, members, partners, len(crowded), pairs[target])

    # No two jobs of a step write to the same pair, so they need no lock.
    workers.map(add_rows, range(0, n_rows, ROWS_AT_ONCE))
    workers.map(add_crowded, np.flatnonzero(crowded).reshape(-1, LANES))


def add_dense_products(
    left: np.ndarray, right: np.ndarray, start: int, stop: int, pairs: np.ndarray
) -> None:
    """Add left[i] · right[j] to the condensed `pairs`, for i in start:stop and every later j."""
    kernels.add_rows(left[start:stop] @ right[start:].T, start, pairs)


def _crowded(tiles: Sequence[Tile], n_targets: int, itemsize: int) -> np.ndarray:
    """Return the elements that are cheaper as vectors, a multiple of LANES of them."""
    n_entries = np.diff(sum(tile.indptr for tile in tiles))  # of each element
    n_elements = len(n_entries)
    all_entries = n_entries.sum()
    n_records = sum(tile.n_records for tile in tiles)

    # Entry by entry, an element meets the other entries of its records. In a lane it meets all.
    cost_by_entry = n_entries * (all_entries / n_records)
    cost_in_lane = all_entries * itemsize * _LANE_BYTE_COST + n_targets * n_elements * _WRITE_COST
    n_crowded = np.count_nonzero(cost_by_entry > cost_in_lane) // LANES * LANES
    return np.argsort(-n_entries, kind="stable")[:n_crowded]


def _row_adder(uncrowded: np.ndarray, summand: Summand) -> Callable[[int, int, np.ndarray], None]:
    """Return a function (start, stop, pairs) that adds the summand's rows start:stop to `pairs`.

    For a sparse tile it adds only the pairs of two `uncrowded` elements.
    """
    tile, weights, _ = summand
    if isinstance(tile, DenseTile):
        drawn = np.flatnonzero(weights)
        values = tile.values.take(drawn, axis=1)
        values *= np.sqrt(weights[drawn])
        return partial(add_dense_products, values, values)
    by_record = layout.by_record(tile.entries, tile.n_records, uncrowded)

    def add(start: int, stop: int, pairs: np.ndarray) -> None:
        first, last = np.searchsorted(uncrowded, (start, stop))
        kernels.add_scattered(tile.entries, by_record, weights, uncrowded[first:last], pairs)

    return add
