"""One pass over a matrix, on any storage. No later stage knows where the data is.

A Dask array is visited by tasks on the user's scheduler, and only their sums come back. The
functions given here are sent to those tasks, so they must not hold on to the matrix.
"""

from __future__ import annotations

import operator
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial, reduce
from types import SimpleNamespace
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from ..runtime.workers import Advance, Workers, one_blas_thread
from .matrix import Chunk, Matrix, as_rows, is_dask

Total = TypeVar("Total")
OfTile = Callable[[Chunk, slice], Any]  # a function of the records in a span of a chunk

_TILES_PER_THREAD = 4  # at a time: a tile's sums can be as large as the total
# A task's sums are as large for ten records as for ten thousand, so small blocks are joined.
_TASK_RECORDS = 16_384
_TASK_DENSE_ENTRIES = 2**25  # joining dense blocks copies them, so it stops at this size
_FEWEST_TASKS = 4  # so that small data is still shared among workers
_FAN_IN = 4  # the results that one task adds up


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
    if not is_dask(matrix.source):
        total = empty()
        # From disk, the next chunk is read while this one is summed.
        for chunk in matrix.chunks() if matrix.in_memory else workers.prefetch(matrix.chunks()):
            add(total, chunk, workers)
            advance(len(chunk.rows) / matrix.n_records)
        return total

    import dask  # optional

    # One graph node, not a copy in each task; not scattered, so that it outlives any worker.
    shared = SimpleNamespace(empty=empty, add=add, columns=matrix.columns, fill=matrix.fill)
    job = dask.delayed(shared, traverse=False)
    tasks = [dask.delayed(_run)(job, grid, records) for grid, records in _share_out(matrix)]
    while len(tasks) > 1:
        groups = [tasks[start : start + _FAN_IN] for start in range(0, len(tasks), _FAN_IN)]
        tasks = [dask.delayed(reduce)(operator.add, group) for group in groups]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        total = tasks[0].compute()
    advance(1.0)
    return total


def sum_tiles(
    matrix: Matrix, shape: tuple[int, ...], of_tile: OfTile, workers: Workers, stage: str
) -> np.ndarray:
    """Add up an array of this `shape`. `of_tile` returns an index into it, and what to add."""

    def add(total: np.ndarray, chunk: Chunk, workers: Workers) -> None:
        spans = chunk.spans()
        at_once = _TILES_PER_THREAD * workers.n_jobs
        for start in range(0, len(spans), at_once):
            for index, sums in workers.map(partial(of_tile, chunk), spans[start : start + at_once]):
                total[index] += sums

    with workers.report.stage(stage) as advance:
        return accumulate(matrix, partial(np.zeros, shape), add, workers, advance)


def map_records(matrix: Matrix, of_tile: OfTile, workers: Workers, stage: str) -> np.ndarray:
    """Stack what `of_tile` returns, which is a row for each record, in the matrix's order."""

    def add(by_tile: list[Any], chunk: Chunk, workers: Workers) -> None:
        spans = chunk.spans()
        records = [chunk.records[span] for span in spans]
        by_tile += zip(records, workers.map(partial(of_tile, chunk), spans), strict=True)

    with workers.report.stage(stage) as advance:
        by_tile = accumulate(matrix, list, add, workers, advance)
    _, rows = by_tile[0]
    result = np.empty_like(rows, shape=(matrix.n_records, *rows.shape[1:]))
    for records, rows in by_tile:
        result[records] = rows
    return result


def load(matrix: Matrix, workers: Workers) -> np.ndarray:
    """Read a small matrix into a dense array, (elements, records)."""
    values = map_records(matrix, lambda chunk, span: chunk.tile(span).dense().T, workers, "reading")
    return np.ascontiguousarray(values.T)


def _share_out(matrix: Matrix) -> Iterator[tuple[list[list[Any]], SimpleNamespace]]:
    """Yield each Dask task's grid of blocks, and the records that are selected from them.

    A *strip* is a row of blocks. Those without a selected record are never computed.
    """
    from dask.array.utils import meta_from_array

    blocks = matrix.source.to_delayed()
    row_edges = np.cumsum([0, *matrix.source.chunks[0]])
    record_edges = np.searchsorted(matrix.rows, row_edges)
    strip_heights = np.diff(row_edges)
    strip_records = np.diff(record_edges)
    task_records = min(_TASK_RECORDS, matrix.n_records / _FEWEST_TASKS)
    if isinstance(meta_from_array(matrix.source), np.ndarray):
        task_records = min(task_records, _TASK_DENSE_ENTRIES / matrix.source.shape[1])

    strips = []
    for strip in np.flatnonzero(strip_records):
        strips.append(strip)
        start = record_edges[strips[0]]
        stop = record_edges[strip + 1]
        if stop - start < task_records and stop != matrix.n_records:
            continue
        selected = matrix.take_records(slice(start, stop))
        # The task stacks its strips, which moves each of them up by the rows that are left out.
        moved_up = row_edges[strips] - np.cumsum([0, *strip_heights[strips]])[:-1]
        records = SimpleNamespace(  # Dask would take a dataclass apart
            start=int(start),
            rows=_pack(selected.rows - np.repeat(moved_up, strip_records[strips])),
            batch=_pack(selected.batch),
            labels={name: _pack(codes) for name, codes in selected.labels.items()},
            covariates=selected.covariates,
        )
        yield [list(blocks[index]) for index in strips], records
        strips = []


def _pack(codes: np.ndarray) -> np.ndarray | range | int:
    """Keep Dask's graph small. Most codes are the same for a whole task, or count up through it."""
    steps = np.diff(codes)
    if not steps.any():
        return int(codes[0])
    if (steps == 1).all():
        return range(codes[0], codes[-1] + 1)
    smallest_signed_type = np.min_scalar_type(-int(codes.max()) - 1)
    return codes.astype(smallest_signed_type)


def _run(job: SimpleNamespace, grid: list[list[Any]], records: SimpleNamespace) -> Any:
    """Sum one task's records, on a Dask worker."""
    unpack = partial(np.full, len(records.covariates), dtype=np.int64)
    source = as_rows(_join([_join(strip, axis=1) for strip in grid], axis=0))
    rows = unpack(records.rows)
    labels = {name: unpack(packed) for name, packed in records.labels.items()}
    batch = unpack(records.batch)
    matrix = Matrix(source, rows, job.columns, batch, records.covariates, job.fill, labels)
    total = job.empty()
    with one_blas_thread():  # Dask's tasks already fill the cores
        for chunk in matrix.chunks():
            job.add(total, replace(chunk, records=chunk.records + records.start), Workers())
    return total


def _join(blocks: list[Any], axis: int) -> Any:
    if len(blocks) == 1:
        return blocks[0]
    if any(sparse.issparse(block) for block in blocks):
        stack = sparse.hstack if axis == 1 else sparse.vstack
        return stack([sparse.csr_array(block) for block in blocks], format="csr")
    # Concatenating would drop a mask, so `as_rows` first turns it into NaN.
    return np.concatenate([as_rows(block) for block in blocks], axis=axis)
