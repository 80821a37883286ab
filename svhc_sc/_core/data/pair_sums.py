"""Σ w x_i x_j for all pairs of elements, by the fastest of three routes.

Dense tiles go to BLAS. In sparse ones, *crowded* elements are spread out, LANES at a time, and
multiply the others' entries as vectors. The rest meet entry by entry.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..kernels import layout
from ..kernels import pair_sums as kernels
from ..kernels.lanes import LANES, lane_array
from ..runtime.workers import Workers
from .tiles import DenseTile, SparseTile, Tile

ROWS_AT_ONCE = 128  # of the square matrix, in one job
# In multiples of one product of two entries:
_LANE_BYTE_COST = 0.017
_WRITE_COST = 2.0


class Summand(NamedTuple):
    tile: Tile
    weights: np.ndarray
    target: int = 0


def add_pair_sums(
    summands: Sequence[Summand], pairs: np.ndarray, n_rows: int, workers: Workers
) -> None:
    """Add to `pairs[target]`, which is condensed and holds the first `n_rows` values of i."""
    sparse = [(tile, w, target) for tile, w, target in summands if isinstance(tile, SparseTile)]
    targets = sorted({target for _, _, target in sparse})
    crowded = np.zeros(len(summands[0].tile.indptr) - 1, dtype=bool)
    if sparse:
        crowded = _crowded([tile for tile, _, _ in sparse], len(targets), pairs.itemsize)
    adders = workers.map(partial(_row_adder, np.flatnonzero(~crowded)), summands)

    def add_rows(start: int) -> None:
        for add, summand in zip(adders, summands, strict=True):
            add(start, min(start + ROWS_AT_ONCE, n_rows), pairs[summand.target])

    def add_crowded(members: np.ndarray) -> None:
        wanted = ~crowded
        wanted[members[0] :] = True
        partners = np.flatnonzero(wanted if members[0] < n_rows else wanted[:n_rows])
        panel = lane_array(max(tile.n_records for tile, _, _ in sparse), pairs.dtype)
        for target in targets:
            sums = lane_array(len(partners), pairs.dtype)
            for tile, weights, _ in (each for each in sparse if each[2] == target):
                entries = tile.indptr, tile.records, tile.values
                kernels.add_to_lanes(*entries, weights, members, partners, panel, sums)
            kernels.add_from_lanes(sums, members, partners, len(crowded), pairs[target])

    workers.map(add_rows, range(0, n_rows, ROWS_AT_ONCE))
    workers.map(add_crowded, np.flatnonzero(crowded).reshape(-1, LANES))


def add_dense_products(
    left: np.ndarray, right: np.ndarray, start: int, stop: int, pairs: np.ndarray
) -> None:
    kernels.add_rows(left[start:stop] @ right[start:].T, start, pairs)


def _crowded(tiles: Sequence[SparseTile], n_targets: int, itemsize: int) -> np.ndarray:
    """A mask of a multiple of LANES elements."""
    entries = np.diff(sum(tile.indptr for tile in tiles))
    total, n_records = entries.sum(), sum(tile.n_records for tile in tiles)
    as_lane = total * itemsize * _LANE_BYTE_COST + n_targets * len(entries) * _WRITE_COST
    n_crowded = np.count_nonzero(entries * (total / n_records) > as_lane) // LANES * LANES
    crowded = np.zeros(len(entries), dtype=bool)
    crowded[np.argsort(-entries, kind="stable")[:n_crowded]] = True
    return crowded


def _row_adder(rest: np.ndarray, summand: Summand) -> Callable[[int, int, np.ndarray], None]:
    """(start, stop, pairs), for i in start:stop. Of a sparse tile, only pairs within `rest`."""
    tile, weights, _ = summand
    if isinstance(tile, DenseTile):
        values = layout.drawn_records(tile.values, weights)
        return partial(add_dense_products, values, values)
    listed = layout.by_record(tile.indptr, tile.records, tile.values, tile.n_records, rest)

    def add(start: int, stop: int, pairs: np.ndarray) -> None:
        rows = rest[slice(*np.searchsorted(rest, (start, stop)))]
        kernels.add_scattered(tile.indptr, tile.records, *listed, weights, rows, pairs)

    return add
