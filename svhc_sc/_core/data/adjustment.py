"""Regressing each element on the batches and the covariates, by least squares.

The covariates are first made uncorrelated with the batches and with each other. Each coefficient
is then a plain mean, so one pass over the data gives the whole fit.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from ..kernels.correlation import varies
from ..runtime.workers import Workers
from .arrays import indicators
from .checked import CheckedMatrix, Fit, Scaling, Summary, summarise
from .matrix import Chunk, Matrix
from .normalisation import is_bulk
from .passes import accumulate, load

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


# --- What sequencing depth does to any gene of a given abundance ---
#
# A gene's own regression on depth would also remove any biology that goes with depth, such as a
# cell type that holds more RNA. But without biology, a gene's curve against depth depends only on
# how abundant it is. So genes share their curves, much as in sctransform (Hafemeister and Satija
# 2019).

N_SIMILAR_GENES = 101
"""A gene is compared with this many of about its abundance: enough that one program is seldom most
of them. By trial."""

_FEWEST_TO_SHARE = 200  # among fewer genes, those would be of very different abundance


def slopes_beyond_depth(slopes: np.ndarray, spread: np.ndarray, summary: Summary) -> np.ndarray:
    """The part of each gene's `slopes` on depth's terms that genes of its abundance do not share.

    `slopes` are (terms, genes), on uncorrelated terms with variance 1. `spread` is the standard
    deviation of what they leave.
    """
    beyond = np.zeros_like(slopes)
    genes = np.flatnonzero(spread > 0)
    if len(genes) < _FEWEST_TO_SHARE:
        return beyond

    # As correlations, the slopes do not depend on how a gene was scaled.
    total_spread = np.sqrt(np.square(spread) + np.square(slopes).sum(axis=0))
    genes = genes[_by_abundance(summary.take_elements(genes), total_spread[genes])]
    total_spread = total_spread[genes]
    correlations = slopes[:, genes] / total_spread
    departure = correlations - _median_of_similar(correlations)

    # Every gene departs a little, by chance or through its dispersion. As in James and Stein's
    # estimator, a departure is shrunk by what is usual, so that a small one counts as depth's.
    size = np.square(departure).sum(axis=0, keepdims=True)
    unusual = np.maximum(size - _median_of_similar(size), 0)
    kept_share = unusual / np.where(size > 0, size, 1)
    beyond[:, genes] = kept_share * departure * total_spread
    return beyond


def _by_abundance(summary: Summary, spread: np.ndarray) -> np.ndarray:
    """Order the genes by how often they are detected, and then by their mean."""
    is_scaled = np.median(summary.low) < 0
    if is_scaled:
        # Zeros became the lowest value. The more there are, the nearer to it is the mean.
        return np.argsort((summary.mean - summary.low) / spread, kind="stable")
    return np.lexsort((summary.mean, -summary.zeros / summary.observed))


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
