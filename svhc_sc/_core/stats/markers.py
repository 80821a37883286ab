"""The genes that mark a group of cells: those that are higher there than in all other cells."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..data.arrays import indicators
from ..data.matrix import DASK_COPIES, Chunk, Matrix, Tile, elements_of_entries
from ..data.passes import accumulate
from ..runtime import memory
from ..runtime.workers import Workers

_N_SUMS = 3  # of each gene: its observed values, their sum, and the sum of their squares
_FEWEST_OBSERVED = 2  # on each side, to show a spread
_ROUNDING = 1e-6  # a smaller difference, relative to the gene's level, is none


def marker_scores(
    matrix: Matrix, group: np.ndarray, batch: np.ndarray | None, workers: Workers
) -> np.ndarray:
    """Score each gene in each group, (groups, genes). `group` and `batch` count from 0.

    The score is the difference from the other cells over the spread on both sides, an effect size.
    A t statistic would favour slight shifts in well measured genes once the cells are many. The
    median spread is added to each gene's, as in SAM (Tusher et al. 2001), since among three samples
    some genes have almost none by chance. A gene that cannot be compared scores 0.
    """
    sums = _sums_by(matrix, group, "populations", workers)
    mean, variance = _moments(sums)
    other_mean, other_variance = _moments(sums.sum(axis=1, keepdims=True) - sums)
    difference = mean - other_mean
    if batch is not None:
        difference -= _due_to_batches(_sums_by(matrix, batch, "batches", workers), group, batch)
    spread = np.sqrt((variance + other_variance) / 2)
    differs = np.abs(difference) > _ROUNDING * np.abs(mean)  # False for NaN
    varies = spread > 0
    usual_spread = np.median(spread[varies]) if varies.any() else 1.0
    return np.where(differs, difference / (spread + usual_spread), 0.0)


def _sums_by(matrix: Matrix, labels: np.ndarray, noun: str, workers: Workers) -> np.ndarray:
    """The three sums, (3, labels, genes), from one pass."""
    n_labels = int(labels.max()) + 1
    shape = (_N_SUMS, n_labels, matrix.n_elements)
    memory.require(
        8.0 * DASK_COPIES * np.prod(shape),
        f"Ranking {matrix.n_elements:,} genes in {n_labels:,} {noun}",
        "Use fewer genes.",
    )
    with workers.report.stage("ranking the markers") as advance:
        return accumulate(
            matrix.cut_by(labels), partial(np.zeros, shape), _add_chunk, workers, advance
        )


def _due_to_batches(batch_sums: np.ndarray, group: np.ndarray, batch: np.ndarray) -> np.ndarray:
    """The difference that each group would show if every cell had its batch's mean."""
    n_observed, total, _ = batch_sums
    overall_mean = total.sum(axis=0) / np.maximum(n_observed.sum(axis=0), 1)
    shift = (total - n_observed * overall_mean) / np.maximum(n_observed, 1)

    in_group = (indicators(group) @ indicators(batch).T).toarray()
    in_others = in_group.sum(axis=0) - in_group
    group_shares = in_group / in_group.sum(axis=1, keepdims=True)
    other_shares = in_others / in_others.sum(axis=1, keepdims=True)
    return (group_shares - other_shares) @ shift


def _moments(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The means and variances, which are NaN where too few values are observed."""
    n_observed, total, squares = sums
    n_observed = np.where(n_observed >= _FEWEST_OBSERVED, n_observed, np.nan)
    mean = total / n_observed
    variance = np.maximum(squares - total * mean, 0) / (n_observed - 1)
    return mean, variance


def _add_chunk(total: np.ndarray, chunk: Chunk, workers: Workers) -> None:
    spans = chunk.spans()  # each lies within one group
    by_tile = workers.map(lambda span: _sums_of(chunk.tile(span)), spans)
    for span, sums in zip(spans, by_tile, strict=True):
        total[:, chunk.batch[span.start]] += sums


def _sums_of(tile: Tile) -> np.ndarray:
    """The three sums of a tile. An infinite value counts as missing."""
    unusable = np.flatnonzero(~np.isfinite(tile.values))
    np.put(tile.values, unusable, 0)  # the tile is a copy
    n_missing = np.bincount(elements_of_entries(tile, unusable), minlength=tile.n_elements)
    return np.vstack([tile.n_records - n_missing, tile.sums(np.ones(tile.n_records))])
