"""Sequencing depth: how to read it off the data, and the terms that adjust for it."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..runtime.workers import Workers
from .matrix import Chunk, Matrix
from .passes import accumulate, load
from .summary import summarise

_FEWEST_GENES_FOR_DEPTH = 200  # among fewer, how many are detected may be one program's doing
# Data counts as sparse if this share of the values of its first few cells is undetected.
_UNDETECTED_SHARE = 0.2
_PROBE_CELLS = 128
# The polynomial of log depth gains a degree for each so many cells.
_CELLS_PER_DEGREE = 100
_HIGHEST_DEGREE = 3
_STRAIGHT_BEYOND = 3.0  # standard deviations, beyond which the curve goes on as a line


def detected_genes(matrix: Matrix, workers: Workers) -> np.ndarray | None:
    """Count the genes that each cell detects. Return None if the data is not sparse counts."""
    if matrix.n_elements < _FEWEST_GENES_FOR_DEPTH or matrix.n_records < 2:
        return None
    probe = matrix.take_records(np.arange(min(_PROBE_CELLS, matrix.n_records)))
    values = load(probe, workers)  # (genes, cells)

    is_scaled = (values < 0).any()
    if not is_scaled:
        if (values == 0).mean() < _UNDETECTED_SHARE:
            return None
        return _count_detected(matrix, 0.0, workers)

    # Scaling moves each gene's zero to its lowest value, which then shows as ties.
    lowest = np.fmin.reduce(values, axis=1, keepdims=True)
    n_ties = (values == lowest).sum(axis=1) - 1
    if n_ties.mean() < _UNDETECTED_SHARE * probe.n_records:
        return None
    return _count_detected(matrix, summarise(matrix, 1, workers).low, workers)


def _count_detected(matrix: Matrix, zero: float | np.ndarray, workers: Workers) -> np.ndarray:
    """Count each cell's genes that are above `zero`, which is one number or one for each gene."""
    with workers.report.stage("counting detected genes") as advance:
        by_tile = accumulate(matrix, list, partial(_add_counts, zero), workers, advance)
    cells = np.concatenate([tile_cells for tile_cells, _ in by_tile])
    counts = np.concatenate([tile_counts for _, tile_counts in by_tile])
    return counts[np.argsort(cells)]


def _add_counts(
    zero: float | np.ndarray,
    by_tile: list[tuple[np.ndarray, np.ndarray]],
    chunk: Chunk,
    workers: Workers,
) -> None:
    def count(span: slice) -> tuple[np.ndarray, np.ndarray]:
        tile = chunk.tile(span)
        if isinstance(zero, np.ndarray):
            detected = tile.dense() > zero[:, None]
        else:
            detected = tile.array() > zero
        return chunk.records[span], detected.sum(axis=0)

    by_tile.extend(workers.map(count, chunk.spans()))


def log_depth(depth: np.ndarray) -> np.ndarray:
    """Take the logarithm, unless negative values show that the depth is one already."""
    if (depth >= 0).all():
        return np.log1p(depth)
    return depth


def depth_terms(depth: np.ndarray) -> np.ndarray:
    """Return powers of log depth as columns, since rare genes follow depth along a curve."""
    logged = log_depth(depth.astype(np.float64))
    z_scores = (logged - logged.mean()) / (logged.std() or 1)
    degree = int(np.clip(len(depth) // _CELLS_PER_DEGREE, 1, _HIGHEST_DEGREE))
    bounded = np.clip(z_scores, -_STRAIGHT_BEYOND, _STRAIGHT_BEYOND)
    higher_powers = [bounded**power for power in range(2, degree + 1)]
    return np.column_stack([z_scores, *higher_powers])
