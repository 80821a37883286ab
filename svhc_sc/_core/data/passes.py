"""One pass over a matrix, on any storage. No later stage knows where the data is."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ..runtime.workers import Advance, Workers
from .matrix import Chunk, Matrix, is_dask

Total = TypeVar("Total")


def accumulate(
    matrix: Matrix,
    empty: Callable[[], Total],
    add: Callable[[Total, Chunk, Workers], None],
    workers: Workers,
    advance: Advance,
) -> Total:
    """Start from `empty()`, and `add` every chunk to it in place.

    On Dask each task starts anew, so two totals must combine with `+`.
    """
    if is_dask(matrix.source):
        from .on_dask import accumulate_on_dask  # Dask is optional

        total = accumulate_on_dask(matrix, empty, add)
        advance(1.0)
        return total

    total = empty()
    chunks = matrix.chunks()
    if not matrix.in_memory:
        chunks = workers.prefetch(chunks)  # the next is read while this one is summed
    for chunk in chunks:
        add(total, chunk, workers)
        advance(len(chunk.rows) / matrix.n_records)
    return total


def load(matrix: Matrix, workers: Workers) -> np.ndarray:
    """Read a small matrix into a dense array, (elements, records)."""
    values = np.empty((matrix.n_elements, matrix.n_records))
    for records, tile_values in accumulate(matrix, list, _add_tiles, workers, lambda _share: None):
        values[:, records] = tile_values
    return values


def _add_tiles(tiles: list[tuple[np.ndarray, np.ndarray]], chunk: Chunk, _workers: Workers) -> None:
    for span in chunk.spans():
        tiles.append((chunk.records[span], chunk.tile(span).dense()))
