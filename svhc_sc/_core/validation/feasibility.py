"""Whether a run can be done here, and how long a slow one will take. Checked before it starts."""

from __future__ import annotations

import time

import numpy as np

from ..data.checked import CheckedMatrix
from ..data.matrix import DASK_COPIES, Matrix, cannot_stream, is_dask
from ..distances.metrics import ProductMetric
from ..runtime import audience, memory
from ..runtime.audience import option_set, worded
from ..runtime.workers import Workers
from ..trees.clustering import is_matrix_free
from .heights import GENERAL, route
from .options import Options

# In N by N matrices: condensed distances are half of one, and SciPy's linkage copies them.
_SQUARES_PER_LINKAGE = 1.1
# Estimated bytes for each stored entry, on the routes that hold a copy of all the data.
_ENTRY_BYTES = 32
_ENTRY_BYTES_PER_THREAD = 24
_ENTRY_BYTES_MATRIX_FREE = 40

_QUICK_PRODUCTS = 1e11  # a few seconds of work
_FEWEST_RECORDS_CHARGED = 100  # a pair has a cost however few its records are
_PROBE_SECONDS = 0.02  # long enough to time, and too short to notice
_PROBE_GROWTH = 3


def matrices_per_resample(options: Options, *, has_missing: bool) -> int:
    """Count the distance matrices that each resample needs. The fast routes need none."""
    n_matrices = options.test.trees_per_resample
    heights = route(options.metric, options.method, has_missing=has_missing)
    if options.test.resamples and heights is GENERAL:
        n_matrices += 1
    return n_matrices


def check_feasible(matrix: Matrix, options: Options, n_jobs: int, *, has_missing: bool) -> None:
    """Refuse a run that needs data in memory that is not there, or more memory than is free."""
    if not (matrix.in_memory or _can_stream(options, has_missing=has_missing)):
        if has_missing:
            raise ValueError(cannot_stream("Data with missing values"))
        settings = [
            option_set("metric", options.metric_name),
            option_set("method", options.method),
            option_set("pvalue", options.pvalue),
        ]
        raise ValueError(cannot_stream(", ".join(settings)))

    fewer_elements = f"Select fewer {audience.elements()} with " + worded(
        python="`mask_var` or `mask_obs` (highly variable genes, say), or use `groupby`.",
        command="--n-top-genes, --mask-var or --mask-obs, or use `svhc-sc run` with --groupby.",
    )
    memory.require(
        _bytes_needed(matrix, options, n_jobs, has_missing=has_missing),
        f"Clustering {matrix.n_elements:,} {audience.elements()} "
        f"on {matrix.n_records:,} {audience.records()}",
        f"{fewer_elements} The default options need no N x N matrix for complete data in memory.",
    )


def _can_stream(options: Options, *, has_missing: bool) -> bool:
    """Tell whether every step of the run is a sum over chunks of records."""
    if has_missing or not options.metric.streams:
        return False
    if matrices_per_resample(options, has_missing=False):
        return False
    if not options.test.resamples:
        return True
    return route(options.metric, options.method, has_missing=False).streams


def _bytes_needed(matrix: Matrix, options: Options, n_jobs: int, *, has_missing: bool) -> float:
    """Estimate the peak memory. Building and testing take turns, so the larger need counts."""
    n_squares = options.test.square_matrices
    if matrices_per_resample(options, has_missing=has_missing):
        n_squares = max(n_squares, _SQUARES_PER_LINKAGE * n_jobs)
    entry_bytes = 0
    if not _can_stream(options, has_missing=has_missing):
        entry_bytes = _ENTRY_BYTES + _ENTRY_BYTES_PER_THREAD * n_jobs

    if options.tree is None:
        if is_matrix_free(matrix, options.metric, options.method, has_missing=has_missing):
            entry_bytes = max(entry_bytes, _ENTRY_BYTES_MATRIX_FREE)
        elif is_dask(matrix.source):
            n_squares = max(n_squares, DASK_COPIES / 2)
        else:
            n_squares = max(n_squares, _SQUARES_PER_LINKAGE)
    return 8 * n_squares * matrix.n_elements * matrix.n_elements + entry_bytes * matrix.n_stored


def announce_slow_path(checked: CheckedMatrix, options: Options, workers: Workers) -> None:
    """Report how long the run will take, if each resample needs a distance matrix."""
    per_resample = matrices_per_resample(options, has_missing=checked.summary.has_missing)
    n_matrices = per_resample * options.n_resamples
    if n_matrices == 0:
        return
    n_elements = checked.n_elements
    n_products = n_elements**2 * max(checked.n_records, _FEWEST_RECORDS_CHARGED) * n_matrices
    if isinstance(options.metric, ProductMetric) and n_products < _QUICK_PRODUCTS:
        return

    seconds = _seconds_per_matrix(checked, options) * n_matrices / workers.n_jobs
    why = f"These options and data need {n_matrices:,} distance matrices"
    why += f" of {n_elements:,} {audience.elements()}"
    if not matrices_per_resample(options, has_missing=False):
        why += f" ({option_set('missing', 'mean')} needs none)"
    workers.report.expect(seconds, why)


def _seconds_per_matrix(checked: CheckedMatrix, options: Options) -> float:
    """Time the metric on more and more elements, and scale up by the number of pairs."""
    design = checked.design
    count_block = design.draw(options.seed, range(1)).counter(design.unit)
    counts = np.ascontiguousarray(count_block(0)[:, 0])  # of the first resample

    n_elements = checked.n_elements
    n_timed = 2
    seconds = 0.0
    while n_timed < n_elements and seconds < _PROBE_SECONDS:
        n_timed = min(n_elements, _PROBE_GROWTH * n_timed)
        distances = options.metric.resampled(checked.take_elements(np.arange(n_timed)))
        distances(counts)  # the first call may compile
        began = time.perf_counter()
        distances(counts)
        seconds = time.perf_counter() - began
    return seconds * n_elements * (n_elements - 1) / (n_timed * (n_timed - 1))
