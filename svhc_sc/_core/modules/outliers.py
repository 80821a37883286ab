"""Outlying cells: ranking the data to resist them, and finding them so that they can be named."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import stats

from ..data.adjustment import whitening, with_fit
from ..data.checked import CheckedMatrix
from ..data.matrix import Chunk, as_rows
from ..data.passes import accumulate
from ..data.scaling import Scaling
from ..data.standardised import Standardised
from ..data.summary import summarise
from ..data.tiles import DenseTile
from ..distances.metrics import ranker
from ..runtime import memory
from ..runtime.audience import option_set
from ..runtime.workers import Workers
from . import settings

_BYTES_PER_RANK = 64  # with the copies that sorting makes
_LEAST_DIVISOR = 1e-6  # for a cell with a leverage of 1


def rank_genes(checked: CheckedMatrix, workers: Workers) -> CheckedMatrix:
    """Replace each gene's values by their ranks among all cells.

    Sparse data stays sparse, unless it has missing values.
    """
    matrix = checked.matrix
    has_missing = checked.summary.has_missing
    n_entries = checked.n_elements * checked.n_records if has_missing else matrix.n_stored
    memory.require(
        _BYTES_PER_RANK * n_entries, "Ranking the data", f"Use {option_set('metric', 'pearson')}."
    )

    tile = matrix.whole()
    if has_missing:
        tile = DenseTile(stats.rankdata(tile.dense(), axis=1, nan_policy="omit"))
    else:
        each_cell_once = np.ones(tile.n_records)  # `ranker` ranks a resample, given its counts
        tile = replace(tile, values=ranker(tile)(each_cell_once).reshape(tile.values.shape))

    matrix = replace(
        matrix,
        source=as_rows(tile.array().T),
        rows=np.arange(checked.n_records),
        columns=np.arange(checked.n_elements),
    )
    n_batches = len(checked.summary.n_records)
    summary = summarise(matrix, n_batches, workers)
    ranked = replace(checked, matrix=matrix, summary=summary, fit=None)
    if ranked.centre_batches:
        return with_fit(ranked, workers)
    return ranked


def outlying_cells(
    data: Standardised, weights: np.ndarray, covariances: np.ndarray, workers: Workers
) -> dict[int, float]:
    """The cells with a large share of the variance that the modules do not explain, and that share.

    `weights` is (genes, modules), and `covariances` is R @ `weights` for the genes' correlations R.
    """
    if _is_free_of_extremes(data):
        return {}

    among_scores = weights.T @ covariances
    whiten = whitening(among_scores, among_scores.diagonal())
    job = _CellVariancePass(
        scaling=data.scaling,
        factor=data.factor,
        n_cells=data.checked.n_records,
        weights=weights @ whiten.T,
        loadings=covariances @ whiten.T,
    )
    with workers.report.stage("looking for outliers") as advance:
        by_tile: list[_CellVariance] = accumulate(
            data.checked.matrix, list, job.add, workers, advance
        )
    cells = np.concatenate([tile.cells for tile in by_tile])
    share = np.concatenate([tile.share for tile in by_tile])
    unexplained = np.concatenate([tile.unexplained for tile in by_tile])

    is_large = share > settings.OUTLIER_VARIANCE_SHARE
    is_unexplained = unexplained > settings.OUTLIER_TIMES_TYPICAL * np.median(unexplained)
    outlying = is_large & is_unexplained
    return dict(zip(cells[outlying].tolist(), share[outlying].tolist(), strict=True))


def _is_free_of_extremes(data: Standardised) -> bool:
    """Whether a cell would be no outlier even if it held every gene's most extreme value."""
    summary = data.checked.summary
    largest_deviation = np.maximum(summary.high - summary.mean, summary.mean - summary.low)
    largest_z = largest_deviation * data.scaling.scale * data.factor
    outlier_square = settings.OUTLIER_VARIANCE_SHARE * data.checked.n_records
    return np.square(largest_z).mean() < outlier_square / settings.OUTLIER_PASS_SLACK


class _CellVariance(NamedTuple):
    """The arrays have a value for each cell of a tile."""

    cells: np.ndarray
    share: np.ndarray  # of the variance of the standardised genes
    unexplained: np.ndarray  # the mean squared residual, given the modules' scores


@dataclass(frozen=True, eq=False)
class _CellVariancePass:
    """Lists the `_CellVariance` of each tile."""

    scaling: Scaling
    factor: np.ndarray  # standardises each gene
    n_cells: int
    weights: np.ndarray  # (genes, scores): of uncorrelated scores that span the modules'
    loadings: np.ndarray  # (genes, scores): each gene's slopes on those

    def add(self, by_tile: list[_CellVariance], chunk: Chunk, workers: Workers) -> None:
        def measure_tile(span: slice) -> _CellVariance:
            z = np.nan_to_num(self.scaling.dense(chunk, span), copy=False) * self.factor[:, None]
            share = np.square(z).mean(axis=0) / self.n_cells

            scores = self.weights.T @ z
            mean_square = np.square(z - self.loadings @ scores).mean(axis=0)
            # An outlier could make a module that explains it. Dividing its residuals by
            # 1 - leverage gives those of a fit in which it had no part.
            leverage = np.square(scores).sum(axis=0) / self.n_cells
            unexplained = mean_square / np.maximum(1 - leverage, _LEAST_DIVISOR) ** 2
            return _CellVariance(chunk.records[span], share, unexplained)

        by_tile += workers.map(measure_tile, chunk.spans())
