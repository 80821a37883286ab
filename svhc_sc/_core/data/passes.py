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
    """Start from `empty()` and `add` every chunk. Totals of parts combine with `+`."""
    if is_dask(matrix.source):
        from . import on_dask  # Dask is optional

        total = on_dask.accumulate(matrix, empty, add)
        advance(1.0)
        return total
    total = empty()
    for chunk in matrix.chunks() if matrix.in_memory else workers.ahead(matrix.chunks()):
        add(total, chunk, workers)
        advance(len(chunk.rows) / matrix.n_records)
    return total


def load(matrix: Matrix, workers: Workers) -> np.ndarray:
    """A small matrix as a dense array (elements, records)."""
    values = np.empty((matrix.n_elements, matrix.n_records))
    for records, tile in accumulate(matrix, list, _add_tiles, workers, lambda _share: None):
        values[:, records] = tile
    return values


def _add_tiles(found: list[tuple[np.ndarray, np.ndarray]], chunk: Chunk, _: Workers) -> None:
    found += [(chunk.records[span], chunk.tile(span).dense()) for span in chunk.spans()]
