"""Whether a run can be done here, and how long a slow one will take. Checked before it starts."""

from __future__ import annotations

import time

import numpy as np

from ..data.checked import CheckedMatrix
from ..data.matrix import DASK_COPIES, Matrix, cannot_stream, is_dask
from ..distances.metrics import ProductMetric
from ..runtime import memory
from ..runtime.workers import Workers
from ..trees.clustering import is_matrix_free
from .heights import GENERAL, route
from .options import Options

_PROBE_SECONDS = 0.02
_QUICK_PRODUCTS = 1e11  # a few seconds of work


def matrices_per_resample(options: Options, *, has_missing: bool) -> int:
    general = route(options.metric, options.method, has_missing=has_missing) is GENERAL
    return options.test.trees_per_resample + (options.test.resamples and general)


def check_feasible(matrix: Matrix, options: Options, n_jobs: int, *, has_missing: bool) -> None:
    metric, test, n = options.metric, options.test, matrix.n_elements
    per_resample = matrices_per_resample(options, has_missing=has_missing)
    heights = route(metric, options.method, has_missing=has_missing)
    streams = metric.streams and not (per_resample or has_missing)
    streams &= heights.streams or not test.resamples
    if not (streams or matrix.in_memory):
        what = (
            "Data with missing values"
            if has_missing
            else f"metric={options.metric_name!r}, method={options.method!r}, "
            f"pvalue={options.pvalue!r}"
        )
        raise ValueError(cannot_stream(what))

    # In N by N matrices: distances are half of one, and SciPy's linkage copies them.
    squares = max(test.square_matrices, 1.1 * n_jobs * bool(per_resample))
    copies = 0 if streams else 32 + 24 * n_jobs  # bytes per stored entry
    if options.tree is None:
        if is_matrix_free(matrix, metric, options.method, has_missing=has_missing):
            copies = max(copies, 40)
        else:
            squares = max(squares, DASK_COPIES / 2 if is_dask(matrix.source) else 1.1)
    memory.require(
        8 * squares * n * n + copies * matrix.n_stored,
        f"Clustering {n:,} elements on {matrix.n_records:,} records",
        "Select fewer elements with `mask_var` or `mask_obs` (highly variable genes, say), or "
        "use `groupby`. The default options need no N x N matrix for complete data in memory.",
    )


def announce_slow_path(checked: CheckedMatrix, options: Options, workers: Workers) -> None:
    """Time the metric on more and more elements, and scale up."""
    per_resample = matrices_per_resample(options, has_missing=checked.summary.has_missing)
    n, n_matrices = checked.n_elements, per_resample * options.n_resamples
    products = n * n * max(checked.n_records, 100) * n_matrices
    if not n_matrices or (isinstance(options.metric, ProductMetric) and products < _QUICK_PRODUCTS):
        return
    size, seconds = 2, 0.0
    counts = checked.design.draw(options.seed, range(1)).counter(checked.design.unit)(0)
    weights = np.ascontiguousarray(counts[:, 0])
    while size < n and seconds < _PROBE_SECONDS:
        size = min(n, 3 * size)
        distances = options.metric.resampled(checked.take_elements(np.arange(size)))
        distances(weights)  # compiles
        began = time.perf_counter()
        distances(weights)
        seconds = time.perf_counter() - began
    workers.report.expect(
        seconds * n * (n - 1) / (size * (size - 1)) * n_matrices / workers.n_jobs,
        f"These options and data need {n_matrices:,} distance matrices of {n:,} elements"
        + " (missing='mean' needs none)" * (not matrices_per_resample(options, has_missing=False)),
    )
