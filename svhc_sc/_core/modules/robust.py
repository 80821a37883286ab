"""Outlying records: ranks, which resist them, and a way to name them."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import stats

from ..data.adjustment import fitted, whitening
from ..data.checked import CheckedMatrix
from ..data.matrix import Chunk, as_rows
from ..data.passes import accumulate
from ..data.scaling import Scaling
from ..data.standardised import Standardised
from ..data.summary import summarise
from ..data.tiles import DenseTile
from ..distances.metrics import ranker
from ..runtime import memory
from ..runtime.workers import Workers

_OUTLYING_SHARE, _TIMES_TYPICAL = 0.1, 5


def ranked(checked: CheckedMatrix, workers: Workers) -> CheckedMatrix:
    """Each element's ranks among all records. Sparse data stays sparse unless it has holes."""
    matrix, has_missing = checked.matrix, checked.summary.has_missing
    n_entries = checked.n_elements * checked.n_records if has_missing else matrix.n_stored
    memory.require(64 * n_entries, "Ranking the data", "Use metric='pearson'.")
    tile = matrix.whole()
    if has_missing:
        tile = DenseTile(stats.rankdata(tile.dense(), axis=1, nan_policy="omit"))
    else:
        tile = replace(
            tile, values=ranker(tile)(np.ones(tile.n_records)).reshape(tile.values.shape)
        )
    rows, columns = np.arange(checked.n_records), np.arange(checked.n_elements)
    matrix = replace(matrix, source=as_rows(tile.array().T), rows=rows, columns=columns)
    summary = summarise(matrix, len(checked.summary.n_records), workers)
    checked = replace(checked, matrix=matrix, summary=summary, fit=None)
    return fitted(checked, workers) if checked.centre_batches else checked


def outlying_records(
    data: Standardised, weights: np.ndarray, covariances: np.ndarray, workers: Workers
) -> dict[int, float]:
    """Those with a large share of the variance, which the modules do not explain; and that share.

    `weights` give the modules' scores, and `covariances` are R @ `weights`.
    """
    checked, summary = data.checked, data.checked.summary
    farthest = np.maximum(summary.high - summary.mean, summary.mean - summary.low)
    scaling = data.scaling
    if (
        np.square(farthest * scaling.scale * data.factor).mean()
        < _OUTLYING_SHARE * checked.n_records / 2
    ):
        return {}
    between = weights.T @ covariances
    whiten = whitening(between, between.diagonal())
    add = partial(
        _add_squares,
        scaling,
        data.factor,
        checked.n_records,
        weights @ whiten.T,
        covariances @ whiten.T,
    )
    with workers.report.stage("looking for outliers") as advance:
        found = accumulate(checked.matrix, list, add, workers, advance)
    records, share, unexplained = map(np.concatenate, zip(*found, strict=True))
    outlying = (share > _OUTLYING_SHARE) & (unexplained > _TIMES_TYPICAL * np.median(unexplained))
    return dict(zip(records[outlying].tolist(), share[outlying].tolist(), strict=True))


def _add_squares(
    scaling: Scaling,
    factor: np.ndarray,
    n_records: int,
    weights: np.ndarray,
    loadings: np.ndarray,
    found: list[tuple[np.ndarray, ...]],
    chunk: Chunk,
    workers: Workers,
) -> None:
    def squares(span: slice) -> tuple[np.ndarray, ...]:
        z = np.nan_to_num(scaling.dense(chunk, span), copy=False) * factor[:, None]
        share, scores = np.square(z).mean(axis=0) / n_records, weights.T @ z
        # As if the record had no part in the fit, or it could make a module that explains it.
        leverage = np.square(scores).sum(axis=0) / n_records
        left = np.square(z - loadings @ scores).mean(axis=0) / np.maximum(1 - leverage, 1e-6) ** 2
        return chunk.records[span], share, left

    found += workers.map(squares, chunk.spans())
