"""Regressing each element on the batches and the covariates, by least squares."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..kernels.correlation import varies
from ..runtime.workers import Workers
from .checked import CheckedMatrix, Fit
from .labels import indicators
from .matrix import Chunk
from .passes import accumulate
from .scaling import Scaling

_COLLINEAR = 1e-6
_MOST_FILLS, _SETTLED = 100, 1e-9


def whitening(products: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """H with H products Hᵀ = I, and no row for a column that the others explain.

    `squares` are the columns' sums of squares before they were centred.
    """
    scale = np.where(squares > 0, squares, np.inf) ** -0.5
    values, vectors = np.linalg.eigh(products * np.outer(scale, scale))
    kept = values > _COLLINEAR
    return (vectors[:, kept] / np.sqrt(values[kept])).T * scale


def independent(covariates: np.ndarray, batch: np.ndarray) -> np.ndarray:
    """Columns that span the same beyond the batches: uncorrelated, with variance 1."""
    if not covariates.shape[1]:
        return covariates
    member = indicators(batch)
    centred = covariates - (member @ covariates / np.maximum(member.sum(axis=1), 1)[:, None])[batch]
    scale = whitening(centred.T @ centred, np.square(covariates).sum(axis=0))
    return centred @ scale.T * np.sqrt(len(batch))


def fitted(checked: CheckedMatrix, workers: Workers) -> CheckedMatrix:
    """With its `fit`. The covariates must be `independent`.

    Missing values are filled in from the fit and it is made again, which converges on the
    regression over each element's observed values.
    """
    if checked.fit is not None:
        return checked
    checked = replace(checked, centre_batches=True)
    scaling, sizes = checked.for_correlation(), checked.summary.n_records
    n_batches, n_covariates = len(sizes), checked.matrix.covariates.shape[1]
    scaling = replace(scaling, slopes=np.zeros((n_covariates, checked.n_elements)))
    empty = partial(np.zeros, (n_batches + n_covariates + 1, checked.n_elements))
    for _ in range(_MOST_FILLS if n_covariates and checked.summary.has_missing else 1):
        with workers.report.stage("standardising") as advance:
            sums = accumulate(checked.matrix, empty, partial(_add_sums, scaling), workers, advance)
        offsets = sums[:n_batches] / np.maximum(sizes, 1)[:, None]
        slopes, before = sums[n_batches:-1] / checked.n_records, scaling.slopes
        scaling = replace(scaling, offsets=offsets, slopes=slopes)
        if np.abs(slopes - before).max(initial=0) < _SETTLED:
            break
    left = sums[-1] - sizes @ np.square(offsets) - checked.n_records * np.square(slopes).sum(axis=0)
    spread = np.sqrt(np.where(varies(left, sums[-1]), left, 0) / checked.n_records)
    unit = 1 / scaling.scale
    return replace(checked, fit=Fit(offsets * unit + scaling.shift, slopes * unit, spread * unit))


def moments(checked: CheckedMatrix, workers: Workers) -> np.ndarray:
    """Rows (mean, standard deviation) of each element, with nothing taken out."""
    fit, summary = fitted(checked, workers).fit, checked.summary
    assert fit is not None
    between = summary.n_records @ np.square(fit.offsets - summary.mean) / checked.n_records
    variance = np.square(fit.spread) + np.square(fit.slopes).sum(axis=0) + between
    return np.stack([summary.mean, np.sqrt(variance)])


def _add_sums(scaling: Scaling, total: np.ndarray, chunk: Chunk, workers: Workers) -> None:
    """Rows: Σ v in each batch, Σ c v for each covariate, and Σ v²."""

    def of_tile(span: slice) -> tuple[np.ndarray, np.ndarray]:
        tile = scaling.filled(chunk, span)
        return tile.sums(np.ones(tile.n_records)), tile.array() @ chunk.covariates[span]

    spans = chunk.spans()
    for span, (sums, products) in zip(spans, workers.map(of_tile, spans), strict=True):
        total[chunk.batch[span.start]] += sums[0]
        total[-1 - len(scaling.slopes) : -1] += products.T
        total[-1] += sums[1]
