"""The genes that mark a group of cells: those that are higher there than in all other cells."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..data.arrays import indicators
from ..data.matrix import DASK_COPIES, Chunk, Matrix, elements_of_entries
from ..data.passes import accumulate
from ..runtime import memory
from ..runtime.workers import Workers

_ROUNDING = 1e-6  # a smaller difference, relative to the gene's level, is none


def marker_scores(
    matrix: Matrix, group: np.ndarray, batch: np.ndarray | None, workers: Workers
) -> np.ndarray:
    """Score each gene in each group, (groups, genes). `group` and `batch` count from 0.

    The score is an effect size: the difference from the other cells, in standard deviations. A t
    statistic would favour slight shifts in well measured genes once the cells are many. The median
    standard deviation is added to each gene's, as in SAM (Tusher et al. 2001), since among three
    samples some genes have almost none by chance. A gene that cannot be compared scores 0.
    """
    sums = _sums_by(matrix, group, "populations", workers)
    n_observed, total, squares = np.stack([sums, sums.sum(axis=1, keepdims=True) - sums], axis=1)
    n_observed = np.where(n_observed >= 2, n_observed, np.nan)  # one value shows no variance
    means = total / n_observed  # of the group, and of the other cells
    variances = np.maximum(squares - total * means, 0) / (n_observed - 1)
    difference = means[0] - means[1]

    if batch is not None:
        # Take off the difference that each group would show if every cell had its batch's mean.
        n_observed, total, _ = _sums_by(matrix, batch, "batches", workers)
        overall_mean = total.sum(axis=0) / np.maximum(n_observed.sum(axis=0), 1)
        shift = (total - n_observed * overall_mean) / np.maximum(n_observed, 1)
        in_group = (indicators(group) @ indicators(batch).T).toarray()
        n_cells = np.stack([in_group, in_group.sum(axis=0) - in_group])
        group_shares, other_shares = n_cells / n_cells.sum(axis=2, keepdims=True)
        difference -= (group_shares - other_shares) @ shift

    sd = np.sqrt(variances.mean(axis=0))
    usual_sd = np.median(sd[sd > 0]) if (sd > 0).any() else 1.0
    differs = np.abs(difference) > _ROUNDING * np.abs(means[0])  # False for NaN
    return np.where(differs, difference / (sd + usual_sd), 0.0)


def _sums_by(matrix: Matrix, labels: np.ndarray, noun: str, workers: Workers) -> np.ndarray:
    """The number of finite values, their sum and their sum of squares, (3, labels, genes)."""
    n_labels = int(labels.max()) + 1
    shape = (3, n_labels, matrix.n_elements)
    what = f"Ranking {matrix.n_elements:,} genes in {n_labels:,} {noun}"
    memory.require(8.0 * DASK_COPIES * np.prod(shape), what, "Use fewer genes.")
    empty = partial(np.zeros, shape)
    with workers.report.stage("ranking the markers") as advance:
        return accumulate(matrix.cut_by(labels), empty, _add_chunk, workers, advance)


def _add_chunk(total: np.ndarray, chunk: Chunk, workers: Workers) -> None:
    def sum_tile(span: slice) -> np.ndarray:
        tile = chunk.tile(span)
        unusable = np.flatnonzero(~np.isfinite(tile.values))
        np.put(tile.values, unusable, 0)  # the tile is a copy
        n_missing = np.bincount(elements_of_entries(tile, unusable), minlength=tile.n_elements)
        return np.vstack([tile.n_records - n_missing, tile.sums(np.ones(tile.n_records))])

    spans = chunk.spans()  # each lies within one group
    for span, sums in zip(spans, workers.map(sum_tile, spans), strict=True):
        total[:, chunk.batch[span.start]] += sums
