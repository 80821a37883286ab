"""Sequencing depth: how to read it off the data, and the terms that adjust for it."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..runtime.workers import Workers
from .matrix import Chunk, Matrix
from .normalisation import is_bulk
from .passes import accumulate, load
from .summary import summarise

_FEWEST_GENES_FOR_DEPTH = 200  # among fewer, how many are detected may be one program's doing
# Data counts as sparse if this share of the values of its first few cells is undetected.
_UNDETECTED_SHARE = 0.2
_PROBE_CELLS = 128
_LEAST_VARIATION = 1e-3  # totals that vary by a smaller share were taken after normalising
# The polynomial of log depth gains a degree for each so many cells.
_CELLS_PER_DEGREE = 100
_HIGHEST_DEGREE = 3
_STRAIGHT_BEYOND = 3.0  # standard deviations, beyond which the curve goes on as a line


class Detection:
    """Which genes a few samples detect. That tells single cells from bulk libraries."""

    def __init__(self, matrix: Matrix, workers: Workers) -> None:
        self.is_scaled = False
        self.is_sparse = False
        self.is_bulk = False
        if matrix.n_elements < _FEWEST_GENES_FOR_DEPTH or matrix.n_records < 2:
            return
        probe = matrix.take_records(np.arange(min(_PROBE_CELLS, matrix.n_records)))
        values = load(probe, workers)  # (genes, cells)

        self.is_scaled = bool((values < 0).any())
        if self.is_scaled:
            # Scaling moves each gene's zero to its lowest value, which then shows as ties.
            lowest = np.fmin.reduce(values, axis=1, keepdims=True)
            n_undetected = np.maximum((values == lowest).sum(axis=1) - 1, 0)
        else:
            n_undetected = (values == 0).sum(axis=1)
        detected = 1 - n_undetected / probe.n_records
        self.is_sparse = bool(1 - detected.mean() >= _UNDETECTED_SHARE)

        # Residuals, as from `regress_out`, no longer show what was detected.
        if self.is_sparse or not self.is_scaled:
            self.is_bulk = is_bulk(detected)


def depth_in_matrix(matrix: Matrix, detection: Detection, workers: Workers) -> np.ndarray | None:
    """Read each cell's depth off its values. Return None if few of them are zero.

    A cell's depth shows in how many genes it detects. A bulk library's detected genes tell of its
    tissue instead.
    """
    if not detection.is_sparse:
        return None
    if detection.is_bulk:
        return _library_sizes(matrix, workers)
    if detection.is_scaled:
        return _count_detected(matrix, summarise(matrix, 1, workers).low, workers)
    return _count_detected(matrix, 0.0, workers)


def is_varying(depth: np.ndarray) -> bool:
    """Whether depths are all known, and were not evened out by normalising."""
    return bool(np.isfinite(depth).all() and depth.std() > _LEAST_VARIATION * abs(depth.mean()))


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


def _library_sizes(matrix: Matrix, workers: Workers) -> np.ndarray | None:
    """Read the samples' depths, up to a factor, off a matrix of (samples, genes).

    They are the totals of counts. If each sample of normalised data has zeros, its least positive
    value is what one read became.
    """
    by_tile: list[np.ndarray] = accumulate(matrix, list, _add_extremes, workers, lambda _: None)
    table = np.hstack(by_tile)
    _, total, lowest, one_read, has_fractions = table[:, np.argsort(table[0])]
    if (lowest >= 0).all() and (total > 0).all() and not has_fractions.any():
        depth = total
    elif (lowest == 0).all() and np.isfinite(one_read).all():
        depth = 1 / one_read
    else:
        return None
    return depth if is_varying(depth) else None


def _add_extremes(by_tile: list[np.ndarray], chunk: Chunk, _workers: Workers) -> None:
    """Add rows for the samples' places, totals, lowest and least positive values, and fractions."""
    for span in chunk.spans():
        values = np.nan_to_num(chunk.tile(span).dense())
        rows = [
            chunk.records[span],
            values.sum(axis=0),
            values.min(axis=0),
            values.min(axis=0, where=values > 0, initial=np.inf),
            (values != np.round(values)).any(axis=0),
        ]
        by_tile.append(np.array(rows, np.float64))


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
