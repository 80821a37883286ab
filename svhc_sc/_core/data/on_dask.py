"""A pass over a Dask array, as tasks on the user's scheduler. Only sums come back."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from operator import add as plus
from typing import Any, TypeVar

import dask
import dask.array
import numpy as np
from scipy import sparse

from ..runtime.blas import one_blas_thread
from ..runtime.workers import Workers
from .matrix import Chunk, Matrix, as_rows

Total = TypeVar("Total")

_TASK_RECORDS = 16_384  # a task's sums are as large for ten records as for ten thousand
_TASK_DENSE_ENTRIES = 2**25
_FEWEST_TASKS = 4
_FAN_IN = 4


def accumulate(
    matrix: Matrix, empty: Callable[[], Total], add: Callable[[Total, Chunk, Workers], None]
) -> Total:
    blocks = matrix.source.to_delayed()
    edges = np.cumsum([0, *matrix.source.chunks[0]])
    bounds = np.searchsorted(matrix.rows, edges)
    # One graph node, not a copy in each task; not scattered, so that it outlives any worker.
    job = dask.delayed(_Job(empty, add, matrix), traverse=False)
    wanted = min(_TASK_RECORDS, matrix.n_records / _FEWEST_TASKS)
    if isinstance(dask.array.utils.meta_from_array(matrix.source), np.ndarray):
        wanted = min(wanted, _TASK_DENSE_ENTRIES / matrix.source.shape[1])
    tasks, group = [], []
    for index in np.flatnonzero(np.diff(bounds)):
        group.append(index)
        first, last = bounds[group[0]], bounds[index + 1]
        if last - first >= wanted or last == matrix.n_records:
            grid = [list(blocks[k]) for k in group]
            own = matrix.take_records(slice(first, last))
            starts = np.cumsum([0, *np.diff(edges)[group]])[:-1]
            rows = own.rows - np.repeat(edges[group] - starts, np.diff(bounds)[group])
            tasks.append(dask.delayed(_run)(job, grid, _Records(own, rows, int(first))))
            group = []
    while len(tasks) > 1:
        groups = [tasks[start : start + _FAN_IN] for start in range(0, len(tasks), _FAN_IN)]
        tasks = [dask.delayed(reduce)(plus, group) for group in groups]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return tasks[0].compute()


class _Job:
    """What every task of a pass shares. Dask would take a dataclass apart."""

    def __init__(self, empty: Callable[[], Any], add: Callable[..., None], matrix: Matrix) -> None:
        self.empty, self.add, self.columns, self.fill = empty, add, matrix.columns, matrix.fill


class _Records:
    """What one task is told of its records."""

    def __init__(self, own: Matrix, rows: np.ndarray, first: int) -> None:
        self.rows, self.batch, self.first = _packed(rows), _packed(own.batch), first
        self.labels = {name: _packed(values) for name, values in own.labels.items()}
        self.covariates = own.covariates

    def of(self, source: Any, job: _Job) -> Matrix:
        def unpacked(packed: np.ndarray | range | int) -> np.ndarray:
            return np.zeros(len(self.covariates), np.int64) + packed

        rows, batch = unpacked(self.rows), unpacked(self.batch)
        labels = {name: unpacked(packed) for name, packed in self.labels.items()}
        return Matrix(source, rows, job.columns, batch, self.covariates, job.fill, labels)


def _packed(codes: np.ndarray) -> np.ndarray | range | int:
    """Most labels are the same for a whole chunk, or count up through it."""
    steps = np.diff(codes)
    if not steps.any():
        return int(codes[0])
    if (steps == 1).all():
        return range(codes[0], codes[-1] + 1)
    return codes.astype(np.min_scalar_type(-int(codes.max()) - 1))


def _run(job: _Job, grid: list[list[Any]], records: _Records) -> Any:
    matrix = records.of(as_rows(_join([_join(strip, axis=1) for strip in grid], axis=0)), job)
    total = job.empty()
    with one_blas_thread():
        for chunk in matrix.chunks():
            job.add(total, replace(chunk, records=chunk.records + records.first), Workers())
    return total


def _join(blocks: list[Any], axis: int) -> Any:
    if len(blocks) == 1:
        return blocks[0]
    if any(map(sparse.issparse, blocks)):
        stack = sparse.hstack if axis else sparse.vstack
        return stack([sparse.csr_array(block) for block in blocks], format="csr")
    return np.concatenate([as_rows(block) for block in blocks], axis=axis)  # a mask becomes NaN
