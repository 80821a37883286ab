"""Sequencing depth: how to read it off the data, and the terms that adjust for it."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..runtime.workers import Workers
from .matrix import Chunk, Matrix
from .passes import accumulate, load
from .summary import summarise

_FEWEST_GENES = 200  # among fewer, how many are detected may be one program's doing
_UNDETECTED_SHARE = 0.2
_PROBE_RECORDS = 128
_RECORDS_PER_TERM, _MOST_TERMS = 100, 3
_FARTHEST = 3.0  # standard deviations, beyond which the curve goes on straight


def detected_genes(matrix: Matrix, workers: Workers) -> np.ndarray | None:
    """How many elements each record detects, or None if they do not look like sparse counts."""
    if matrix.n_elements < _FEWEST_GENES or matrix.n_records < 2:
        return None
    probe = matrix.take_records(np.arange(min(_PROBE_RECORDS, matrix.n_records)))
    values = load(probe, workers)
    if not (values < 0).any():
        return (
            count_above(matrix, 0.0, workers) if (values == 0).mean() >= _UNDETECTED_SHARE else None
        )
    # Scaling moves each gene's zero to its lowest value.
    ties = (values == np.fmin.reduce(values, axis=1, keepdims=True)).sum(axis=1) - 1
    if ties.mean() < _UNDETECTED_SHARE * probe.n_records:
        return None
    return count_above(matrix, summarise(matrix, 1, workers).low, workers)


def count_above(matrix: Matrix, zero: float | np.ndarray, workers: Workers) -> np.ndarray:
    """How many elements are above their `zero` in each record."""
    with workers.report.stage("counting detected genes") as advance:
        found = accumulate(matrix, list, partial(_add_counts, zero), workers, advance)
    records, counts = map(np.concatenate, zip(*found, strict=True))
    return counts[np.argsort(records)]


def _add_counts(
    zero: float | np.ndarray,
    found: list[tuple[np.ndarray, np.ndarray]],
    chunk: Chunk,
    workers: Workers,
) -> None:
    def count(span: slice) -> tuple[np.ndarray, np.ndarray]:
        tile = chunk.tile(span)
        above = (
            tile.dense() > zero[:, None] if isinstance(zero, np.ndarray) else tile.array() > zero
        )
        return chunk.records[span], above.sum(axis=0)

    found += workers.map(count, chunk.spans())


def log_depth(depth: np.ndarray) -> np.ndarray:
    """A depth with negative values is a logarithm already."""
    return np.log1p(depth) if (depth >= 0).all() else depth


def depth_terms(depth: np.ndarray) -> np.ndarray:
    """Powers of log depth, since rarely detected genes follow it along a curve."""
    values = log_depth(depth.astype(np.float64))
    z = (values - values.mean()) / (values.std() or 1)
    degree = int(np.clip(len(z) // _RECORDS_PER_TERM, 1, _MOST_TERMS))
    bounded = np.clip(z, -_FARTHEST, _FARTHEST)
    return np.column_stack([z, *(bounded**power for power in range(2, degree + 1))])
