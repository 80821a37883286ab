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
            rows = [matrix.rows[bounds[k] : bounds[k + 1]] - edges[k] for k in group]
            grid = [list(blocks[k]) for k in group]
            labels = matrix.batch[first:last], matrix.covariates[first:last]
            tasks.append(dask.delayed(_run)(job, grid, rows, *labels, int(first)))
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


def _run(
    job: _Job,
    grid: list[list[Any]],
    rows: list[np.ndarray],
    batch: np.ndarray,
    covariates: np.ndarray,
    first: int,
) -> Any:
    strips = [_join(strip, axis=1) for strip in grid]
    starts = np.cumsum([0, *(strip.shape[0] for strip in strips)])
    selected = np.concatenate([own + start for own, start in zip(rows, starts, strict=False)])
    source = as_rows(_join(strips, axis=0))
    matrix = Matrix(source, selected, job.columns, batch, covariates, job.fill)
    total = job.empty()
    with one_blas_thread():
        for chunk in matrix.chunks():
            job.add(total, replace(chunk, records=chunk.records + first), Workers())
    return total


def _join(blocks: list[Any], axis: int) -> Any:
    if len(blocks) == 1:
        return blocks[0]
    if any(map(sparse.issparse, blocks)):
        stack = sparse.hstack if axis else sparse.vstack
        return stack([sparse.csr_array(block) for block in blocks], format="csr")
    return np.concatenate([as_rows(block) for block in blocks], axis=axis)  # a mask becomes NaN
