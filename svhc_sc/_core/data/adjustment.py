"""Regressing each element on the batches, the covariates and sequencing depth, by least squares.

The covariates are first made uncorrelated with the batches and with each other. Each coefficient
is then a plain mean, so one pass over the data gives the whole fit.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import ndimage

from ..kernels.correlation import varies
from ..runtime.workers import Workers
from .arrays import indicators
from .checked import CheckedMatrix, Fit, Summary, summarise
from .matrix import Chunk, Matrix
from .normalisation import is_bulk
from .passes import load, map_records, sum_tiles

# A combination of columns that keeps less than this share of its sum of squares is redundant.
_COLLINEAR = 1e-6
# With missing values, the fit is repeated until no slope moves by the tolerance.
_MOST_REFITS = 100
_SLOPE_TOLERANCE = 1e-9
# A gene is compared with this many of about its abundance: enough that one program is seldom most
# of them. By trial.
N_SIMILAR_GENES = 101
_FEWEST_TO_SHARE = 200  # among fewer genes, those would be of very different abundance


def with_fit(checked: CheckedMatrix, workers: Workers) -> CheckedMatrix:
    """Return the matrix with its `fit` set. The covariates must be `decorrelated`.

    Missing values are filled in from the fit, which is then made again. That converges on the
    regression over each element's observed values.
    """
    if checked.fit is not None:
        return checked
    checked = replace(checked, centre_batches=True)
    scaling = checked.for_correlation()
    batch_sizes = checked.summary.n_records
    n_batches = len(batch_sizes)
    n_rows = n_batches + len(scaling.slopes) + 1

    def sum_tile(chunk: Chunk, span: slice) -> tuple[list[int], np.ndarray]:
        """The rows are Σ v in each batch, Σ c v for each covariate c, and Σ v²."""
        tile = scaling.filled(chunk, span)
        sums, squares = tile.sums(np.ones(tile.n_records))
        products = tile.array() @ chunk.covariates[span]
        rows = [chunk.batch[span.start], *range(n_batches, n_rows)]
        return rows, np.vstack([sums, products.T, squares])

    # Without covariates a missing value is filled with its batch's mean, which is exact at once.
    for _ in range(_MOST_REFITS if len(scaling.slopes) and checked.summary.has_missing else 1):
        shape = (n_rows, checked.n_elements)
        sums = sum_tiles(checked.matrix, shape, sum_tile, workers, "standardising")
        offsets = sums[:n_batches] / np.maximum(batch_sizes, 1)[:, None]
        slopes = sums[n_batches:-1] / checked.n_records
        change = np.abs(slopes - scaling.slopes).max(initial=0)
        scaling = replace(scaling, offsets=offsets, slopes=slopes)
        if change < _SLOPE_TOLERANCE:
            break

    # The terms are orthogonal, so each takes its share off the sum of squares.
    squares = sums[-1] - batch_sizes @ np.square(offsets)
    squares -= checked.n_records * np.square(slopes).sum(axis=0)
    sd = np.sqrt(np.where(varies(squares, sums[-1]), squares, 0) / checked.n_records)

    to_data_units = 1 / scaling.scale
    slopes = slopes * to_data_units
    sd = sd * to_data_units
    depth_slopes = slopes[len(slopes) - checked.matrix.n_depth_terms :]
    kept_slopes = _slopes_beyond_depth(depth_slopes, sd, checked.summary)
    depth_slopes -= kept_slopes
    sd = np.sqrt(np.square(sd) + np.square(kept_slopes).sum(axis=0))
    fit = Fit(offsets * to_data_units + scaling.shift, slopes, sd, kept_slopes)
    return replace(checked, fit=fit)


def decorrelated(
    covariates: np.ndarray,
    batch: np.ndarray,
    beside: np.ndarray | None = None,
    weights: np.ndarray | None = None,
) -> np.ndarray:
    """Replace the covariates by uncorrelated ones, with variance 1 and mean 0 in each batch.

    Together with the batches, the new columns explain exactly what the old ones did. They are also
    uncorrelated with those `beside` them, which must be `decorrelated` themselves. For weighted
    least squares, each row comes multiplied by the root of its weight.
    """
    if covariates.shape[1] == 0:
        return covariates
    weights = np.ones(len(batch)) if weights is None else weights
    roots = np.sqrt(weights)[:, None]
    batch_sums = indicators(batch) @ (covariates * weights[:, None])
    centred = (covariates - batch_sums[batch] / np.bincount(batch, weights)[batch, None]) * roots
    if beside is not None:
        centred -= beside @ (beside.T @ centred) / len(batch)
    whiten = whitening(centred.T @ centred, np.square(covariates * roots).sum(axis=0))
    return centred @ whiten.T * np.sqrt(len(batch))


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


def means_and_sds(checked: CheckedMatrix, workers: Workers) -> np.ndarray:
    """Return each element's mean and standard deviation before adjustment, as two rows."""
    fit = with_fit(checked, workers).fit
    assert fit is not None
    summary = checked.summary
    between_batches = summary.n_records @ np.square(fit.offsets - summary.mean) / checked.n_records
    # The residuals are not orthogonal to depth, so they covary with what was taken out.
    depth_slopes = fit.slopes[len(fit.slopes) - len(fit.kept_slopes) :]
    covariance = (depth_slopes * fit.kept_slopes).sum(axis=0)
    by_covariates = np.square(fit.slopes).sum(axis=0) + 2 * covariance
    variance = np.square(fit.sd) + by_covariates + between_batches
    return np.stack([summary.mean, np.sqrt(variance)])


def _slopes_beyond_depth(slopes: np.ndarray, sd: np.ndarray, summary: Summary) -> np.ndarray:
    """The part of each gene's `slopes` on depth's terms that genes of its abundance do not share.

    A gene's own regression on depth would also remove any biology that goes with depth, such as a
    cell type that holds more RNA. But without biology, a gene's curve against depth depends only on
    its abundance. So genes share their curves, as in sctransform (Hafemeister and Satija 2019).

    `slopes` are (terms, genes), on uncorrelated terms with variance 1. `sd` is of the residuals.
    """
    beyond = np.zeros_like(slopes)
    genes = np.flatnonzero(sd > 0)
    if len(slopes) == 0 or len(genes) < _FEWEST_TO_SHARE:
        return beyond

    # Order the genes by how often they are detected, and then by their mean.
    total_sd = np.sqrt(np.square(sd) + np.square(slopes).sum(axis=0))
    summary = summary.take_elements(genes)
    if np.median(summary.low) < 0:
        # Scaling made zeros the lowest value. The more there are, the nearer to it is the mean.
        genes = genes[np.argsort((summary.mean - summary.low) / total_sd[genes], kind="stable")]
    else:
        genes = genes[np.lexsort((summary.mean, -summary.zeros / summary.observed))]
    # As correlations, the slopes do not depend on how a gene was scaled.
    correlations = slopes[:, genes] / total_sd[genes]
    departure = correlations - _median_of_similar(correlations)

    # Every gene departs a little, by chance or through its dispersion. As in James and Stein's
    # estimator, a departure is shrunk by what is usual, so that a small one counts as depth's.
    size = np.square(departure).sum(axis=0, keepdims=True)
    unusual = np.maximum(size - _median_of_similar(size), 0)
    kept_share = unusual / np.where(size > 0, size, 1)
    beyond[:, genes] = kept_share * departure * total_sd[genes]
    return beyond


def _median_of_similar(rows: np.ndarray) -> np.ndarray:
    return np.array([ndimage.median_filter(row, N_SIMILAR_GENES, mode="reflect") for row in rows])


# --- Sequencing depth: how to read it off the data, and the terms that adjust for it ---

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
        self.is_scaled = self.is_sparse = self.is_bulk = False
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
    tissue instead, so its depth is the total of its counts. If each sample of normalised data has
    zeros, its least positive value is what one read became.
    """
    if not detection.is_sparse:
        return None
    if not detection.is_bulk:
        zero = summarise(matrix, 1, workers).low[:, None] if detection.is_scaled else None

        def count_detected(chunk: Chunk, span: slice) -> np.ndarray:
            tile = chunk.tile(span)
            detected = tile.array() > 0 if zero is None else tile.dense() > zero
            return detected.sum(axis=0)

        return map_records(matrix, count_detected, workers, "counting detected genes")

    def describe(chunk: Chunk, span: slice) -> np.ndarray:
        values = np.nan_to_num(chunk.tile(span).dense())
        one_read = values.min(axis=0, where=values > 0, initial=np.inf)
        has_fractions = (values != np.round(values)).any(axis=0)
        return np.column_stack([values.sum(axis=0), values.min(axis=0), one_read, has_fractions])

    total, lowest, one_read, has_fractions = map_records(matrix, describe, workers, "reading").T
    if (lowest >= 0).all() and (total > 0).all() and not has_fractions.any():
        depth = total
    elif (lowest == 0).all() and np.isfinite(one_read).all():
        depth = 1 / one_read
    else:
        return None
    return depth if is_varying(depth) else None


def is_varying(depth: np.ndarray) -> bool:
    """Whether depths are all known, and were not evened out by normalising."""
    return bool(np.isfinite(depth).all() and depth.std() > _LEAST_VARIATION * abs(depth.mean()))


def log_depth(depth: np.ndarray) -> np.ndarray:
    """Take the logarithm, unless negative values show that the depth is one already."""
    return np.log1p(depth) if (depth >= 0).all() else depth


def depth_terms(depth: np.ndarray) -> np.ndarray:
    """Return powers of log depth as columns, since rare genes follow depth along a curve."""
    logged = log_depth(depth.astype(np.float64))
    z_scores = (logged - logged.mean()) / (logged.std() or 1)
    degree = int(np.clip(len(depth) // _CELLS_PER_DEGREE, 1, _HIGHEST_DEGREE))
    bounded = np.clip(z_scores, -_STRAIGHT_BEYOND, _STRAIGHT_BEYOND)
    higher_powers = [bounded**power for power in range(2, degree + 1)]
    return np.column_stack([z_scores, *higher_powers])
