"""Regressing each element on the batches and the covariates, by least squares.

The covariates are first made uncorrelated with the batches and with each other. Each coefficient
is then a plain mean, so one pass over the data gives the whole fit.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..kernels.correlation import varies
from ..runtime.workers import Workers
from .checked import CheckedMatrix, Fit
from .depth_curve import slopes_beyond_depth
from .labels import indicators
from .matrix import Chunk, Matrix
from .passes import accumulate
from .scaling import Scaling

# A combination of columns that keeps less than this share of its sum of squares is redundant.
_COLLINEAR = 1e-6
# With missing values, the fit is repeated until no slope moves by the tolerance.
_MOST_REFITS = 100
_SLOPE_TOLERANCE = 1e-9


def whitening(products: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Return H such that H @ products @ Hᵀ = I, with one row for each independent column.

    `products` are the cross-products of some centred columns, and `squares` are those columns'
    sums of squares before they were centred.
    """
    # Scaling by the uncentred sums drops a column of which centring left only rounding error.
    scale = np.where(squares > 0, squares, np.inf) ** -0.5
    eigenvalues, eigenvectors = np.linalg.eigh(products * np.outer(scale, scale))
    kept = eigenvalues > _COLLINEAR
    return (eigenvectors[:, kept] / np.sqrt(eigenvalues[kept])).T * scale


def decorrelated(
    covariates: np.ndarray, batch: np.ndarray, beside: np.ndarray | None = None
) -> np.ndarray:
    """Replace the covariates by uncorrelated ones, with variance 1 and mean 0 in each batch.

    Together with the batches, the new columns explain exactly what the old ones did. They are also
    uncorrelated with those `beside` them, which must be `decorrelated` themselves.
    """
    if covariates.shape[1] == 0:
        return covariates
    in_batch = indicators(batch)
    batch_sizes = np.maximum(in_batch.sum(axis=1), 1)
    batch_means = in_batch @ covariates / batch_sizes[:, None]
    centred = covariates - batch_means[batch]
    if beside is not None:
        centred -= beside @ (beside.T @ centred) / len(batch)
    whiten = whitening(centred.T @ centred, np.square(covariates).sum(axis=0))
    return centred @ whiten.T * np.sqrt(len(batch))


def with_decorrelated_covariates(matrix: Matrix) -> Matrix:
    """Make the covariates `decorrelated`. The last are what depth adds to the others."""
    n_others = matrix.covariates.shape[1] - matrix.n_depth_terms
    others = decorrelated(matrix.covariates[:, :n_others], matrix.batch)
    depth = matrix.covariates[:, n_others:]
    depth = decorrelated(depth, matrix.batch, beside=others)
    return replace(matrix, covariates=np.hstack([others, depth]), n_depth_terms=depth.shape[1])


def with_fit(checked: CheckedMatrix, workers: Workers) -> CheckedMatrix:
    """Return the matrix with its `fit` set. The covariates must be `decorrelated`.

    Missing values are filled in from the fit, which is then made again. That converges on the
    regression over each element's observed values.
    """
    if checked.fit is not None:
        return checked
    checked = replace(checked, centre_batches=True)
    scaling, squares = _regress(checked, workers)
    assert scaling.offsets is not None

    # The terms are orthogonal, so each takes its share off the sum of squares.
    by_batches = checked.summary.n_records @ np.square(scaling.offsets)
    by_covariates = checked.n_records * np.square(scaling.slopes).sum(axis=0)
    residual_squares = squares - by_batches - by_covariates
    residual_squares = np.where(varies(residual_squares, squares), residual_squares, 0)
    spread = np.sqrt(residual_squares / checked.n_records)

    to_data_units = 1 / scaling.scale
    fit = Fit(
        offsets=scaling.offsets * to_data_units + scaling.shift,
        slopes=scaling.slopes * to_data_units,
        spread=spread * to_data_units,
        kept_slopes=np.empty((0, checked.n_elements)),
    )
    if checked.matrix.n_depth_terms:
        fit = _sparing_biology(fit, checked)
    return replace(checked, fit=fit)


def _sparing_biology(fit: Fit, checked: CheckedMatrix) -> Fit:
    """Leave in the residuals whatever a gene does with depth that genes like it do not."""
    depth = slice(-checked.matrix.n_depth_terms, None)
    kept_slopes = slopes_beyond_depth(fit.slopes[depth], fit.spread, checked.summary)
    slopes = fit.slopes.copy()
    slopes[depth] -= kept_slopes
    spread = np.sqrt(np.square(fit.spread) + np.square(kept_slopes).sum(axis=0))
    return Fit(fit.offsets, slopes, spread, kept_slopes)


def means_and_spreads(checked: CheckedMatrix, workers: Workers) -> np.ndarray:
    """Return each element's mean and standard deviation before adjustment, as two rows."""
    fit = with_fit(checked, workers).fit
    assert fit is not None
    summary = checked.summary
    between_batches = summary.n_records @ np.square(fit.offsets - summary.mean) / checked.n_records
    # The residuals are not orthogonal to depth, so they covary with what was taken out.
    depth_slopes = fit.slopes[len(fit.slopes) - len(fit.kept_slopes) :]
    covariance = (depth_slopes * fit.kept_slopes).sum(axis=0)
    by_covariates = np.square(fit.slopes).sum(axis=0) + 2 * covariance
    variance = np.square(fit.spread) + by_covariates + between_batches
    return np.stack([summary.mean, np.sqrt(variance)])


def _regress(checked: CheckedMatrix, workers: Workers) -> tuple[Scaling, np.ndarray]:
    """Return a scaling with the fitted offsets and slopes, and Σ v² of its scaled values v."""
    batch_sizes = checked.summary.n_records
    n_batches = len(batch_sizes)
    n_covariates = checked.matrix.covariates.shape[1]
    no_slopes = np.zeros((n_covariates, checked.n_elements))
    scaling = replace(checked.for_correlation(), slopes=no_slopes)
    empty = partial(np.zeros, (n_batches + n_covariates + 1, checked.n_elements))

    # Without covariates a missing value is filled with its batch's mean, which is exact at once.
    n_fits = _MOST_REFITS if n_covariates and checked.summary.has_missing else 1
    for _ in range(n_fits):
        with workers.report.stage("standardising") as advance:
            sums = accumulate(checked.matrix, empty, partial(_add_sums, scaling), workers, advance)
        offsets = sums[:n_batches] / np.maximum(batch_sizes, 1)[:, None]
        slopes = sums[n_batches:-1] / checked.n_records
        change = np.abs(slopes - scaling.slopes).max(initial=0)
        scaling = replace(scaling, offsets=offsets, slopes=slopes)
        if change < _SLOPE_TOLERANCE:
            break
    return scaling, sums[-1]


def _add_sums(scaling: Scaling, total: np.ndarray, chunk: Chunk, workers: Workers) -> None:
    """Add to the rows of `total`: Σ v in each batch, Σ c v for each covariate c, and Σ v²."""

    def sum_tile(span: slice) -> tuple[np.ndarray, np.ndarray]:
        tile = scaling.filled(chunk, span)
        return tile.sums(np.ones(tile.n_records)), tile.array() @ chunk.covariates[span]

    covariate_rows = slice(-1 - len(scaling.slopes), -1)
    spans = chunk.spans()
    for span, (tile_sums, products) in zip(spans, workers.map(sum_tile, spans), strict=True):
        sums, squares = tile_sums
        total[chunk.batch[span.start]] += sums
        total[covariate_rows] += products.T
        total[-1] += squares
