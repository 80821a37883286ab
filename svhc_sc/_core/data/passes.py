"""One pass over a matrix, on any storage. No later stage knows where the data is."""

from __future__ import annotations

import operator
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import reduce
from typing import Any, TypeVar

import dask
import dask.array
import numpy as np
from scipy import sparse

from ..runtime.workers import Advance, Workers, one_blas_thread
from .matrix import Chunk, Matrix, as_rows, is_dask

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


# --- A pass over a Dask array, as tasks on the user's scheduler. Only sums come back ---

# A task's sums are as large for ten records as for ten thousand, so small blocks are joined.
_TASK_RECORDS = 16_384
_TASK_DENSE_ENTRIES = 2**25  # joining dense blocks copies them, so it stops at this size
_FEWEST_TASKS = 4  # so that small data is still shared among workers
_FAN_IN = 4  # the results that one task adds up


def accumulate_on_dask(
    matrix: Matrix, empty: Callable[[], Total], add: Callable[[Total, Chunk, Workers], None]
) -> Total:
    """Do what `passes.accumulate` does, for a matrix whose source is a Dask array."""
    # One graph node, not a copy in each task; not scattered, so that it outlives any worker.
    job = dask.delayed(_Job(empty, add, matrix), traverse=False)
    tasks = [dask.delayed(_run)(job, grid, records) for grid, records in _share_out(matrix)]
    while len(tasks) > 1:
        groups = [tasks[start : start + _FAN_IN] for start in range(0, len(tasks), _FAN_IN)]
        tasks = [dask.delayed(reduce)(operator.add, group) for group in groups]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return tasks[0].compute()


def _share_out(matrix: Matrix) -> Iterator[tuple[list[list[Any]], _Records]]:
    """Yield each task's grid of Dask blocks, and the records that are selected from them.

    A *strip* is a row of blocks. Those without a selected record are never computed.
    """
    blocks = matrix.source.to_delayed()
    row_edges = np.cumsum([0, *matrix.source.chunks[0]])
    record_edges = np.searchsorted(matrix.rows, row_edges)
    strip_heights = np.diff(row_edges)
    strip_records = np.diff(record_edges)
    task_records = _records_per_task(matrix)

    strips = []
    for strip in np.flatnonzero(strip_records):
        strips.append(strip)
        start = record_edges[strips[0]]
        stop = record_edges[strip + 1]
        if stop - start < task_records and stop != matrix.n_records:
            continue
        selected = matrix.take_records(slice(start, stop))
        # The task stacks its strips, which moves each of them up by the rows that are left out.
        stacked_starts = np.cumsum([0, *strip_heights[strips]])[:-1]
        moved_up = row_edges[strips] - stacked_starts
        rows = selected.rows - np.repeat(moved_up, strip_records[strips])
        grid = [list(blocks[index]) for index in strips]
        yield grid, _Records(selected, rows, int(start))
        strips = []


def _records_per_task(matrix: Matrix) -> float:
    n_records = min(_TASK_RECORDS, matrix.n_records / _FEWEST_TASKS)
    is_dense = isinstance(dask.array.utils.meta_from_array(matrix.source), np.ndarray)
    if is_dense:
        return min(n_records, _TASK_DENSE_ENTRIES / matrix.source.shape[1])
    return n_records


class _Job:
    """What every task of a pass shares. It is no dataclass, since Dask would take that apart."""

    def __init__(self, empty: Callable[[], Any], add: Callable[..., None], matrix: Matrix) -> None:
        self.empty = empty
        self.add = add
        self.columns = matrix.columns
        self.fill = matrix.fill


class _Records:
    """What one task is told of its records, packed to keep the graph small."""

    def __init__(self, selected: Matrix, rows: np.ndarray, start: int) -> None:
        self.start = start  # the first record's position in the whole matrix
        self.rows = _pack(rows)
        self.batch = _pack(selected.batch)
        self.labels = {name: _pack(codes) for name, codes in selected.labels.items()}
        self.covariates = selected.covariates

    def as_matrix(self, source: Any, job: _Job) -> Matrix:
        return Matrix(
            source=source,
            rows=self._unpack(self.rows),
            columns=job.columns,
            batch=self._unpack(self.batch),
            covariates=self.covariates,
            fill=job.fill,
            labels={name: self._unpack(packed) for name, packed in self.labels.items()},
        )

    def _unpack(self, packed: np.ndarray | range | int) -> np.ndarray:
        n_records = len(self.covariates)
        return np.full(n_records, packed, np.int64)


def _pack(codes: np.ndarray) -> np.ndarray | range | int:
    """Store codes compactly. Most are the same for a whole task, or count up through it."""
    steps = np.diff(codes)
    if not steps.any():
        return int(codes[0])
    if (steps == 1).all():
        return range(codes[0], codes[-1] + 1)
    smallest_signed_type = np.min_scalar_type(-int(codes.max()) - 1)
    return codes.astype(smallest_signed_type)


def _run(job: _Job, grid: list[list[Any]], records: _Records) -> Any:
    """Sum one task's records, on a Dask worker."""
    matrix = records.as_matrix(_assemble(grid), job)
    total = job.empty()
    with one_blas_thread():  # Dask's tasks already fill the cores
        for chunk in matrix.chunks():
            job.add(total, replace(chunk, records=chunk.records + records.start), Workers())
    return total


def _assemble(grid: list[list[Any]]) -> Any:
    """Join a grid of blocks into one array or CSR matrix."""
    joined = _join([_join(strip, axis=1) for strip in grid], axis=0)
    return as_rows(joined)


def _join(blocks: list[Any], axis: int) -> Any:
    if len(blocks) == 1:
        return blocks[0]
    if any(sparse.issparse(block) for block in blocks):
        stack = sparse.hstack if axis == 1 else sparse.vstack
        return stack([sparse.csr_array(block) for block in blocks], format="csr")
    # Concatenating would drop a mask, so `as_rows` first turns it into NaN.
    return np.concatenate([as_rows(block) for block in blocks], axis=axis)
