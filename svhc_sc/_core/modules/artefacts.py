"""What makes unrelated genes correlate: outlying cells, and values that were smoothed."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import stats

from ..data.adjustment import whitening, with_fit
from ..data.arrays import indicators
from ..data.checked import CheckedMatrix, summarise
from ..data.matrix import Chunk, DenseTile, as_rows
from ..data.passes import accumulate, load
from ..data.standardised import Standardised
from ..distances import ranker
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
    scaling, factor, n_cells = data.scaling, data.factor, data.checked.n_records
    summary = data.checked.summary
    largest_deviation = np.maximum(summary.high - summary.mean, summary.mean - summary.low)
    largest_share = np.square(largest_deviation * scaling.scale * factor).mean() / n_cells
    if largest_share < settings.OUTLIER_VARIANCE_SHARE / settings.OUTLIER_PASS_SLACK:
        return {}  # no outlier even if one cell held every gene's most extreme value

    # Uncorrelated scores that span the modules', and each gene's slopes on those.
    among_scores = weights.T @ covariances
    whiten = whitening(among_scores, among_scores.diagonal())
    weights = weights @ whiten.T
    loadings = covariances @ whiten.T

    def measure(chunk: Chunk, span: slice) -> np.ndarray:
        z = scaling.dense(chunk, span) * factor[:, None]
        z[np.isnan(z)] = 0
        share = np.einsum("gc,gc->c", z, z) / len(z) / n_cells
        scores = weights.T @ z
        z -= loadings @ scores
        mean_square = np.einsum("gc,gc->c", z, z) / len(z)
        # An outlier could make a module that explains it. Dividing its residuals by
        # 1 - leverage gives those of a fit in which it had no part.
        leverage = np.square(scores).sum(axis=0) / n_cells
        unexplained = mean_square / np.maximum(1 - leverage, _LEAST_DIVISOR) ** 2
        return np.stack([chunk.records[span], share, unexplained])

    def add(by_tile: list[np.ndarray], chunk: Chunk, workers: Workers) -> None:
        by_tile += workers.map(partial(measure, chunk), chunk.spans())

    with workers.report.stage("looking for outliers") as advance:
        by_tile: list[np.ndarray] = accumulate(data.checked.matrix, list, add, workers, advance)
    cells, share, unexplained = np.hstack(by_tile)
    is_outlier = share > settings.OUTLIER_VARIANCE_SHARE
    is_outlier &= unexplained > settings.OUTLIER_TIMES_TYPICAL * np.median(unexplained)
    return {int(cells[index]): float(share[index]) for index in np.flatnonzero(is_outlier)}


# --- Signs that values were smoothed or imputed: measured cells each have noise of their own ---

# These bound the cost.
_MOST_CELLS = 400
_MOST_GENES = 600
_MOST_CELLS_FOR_NEIGHBOURS = 4000

_FEWEST_GENES = 100  # fewer may be a chosen list, and say nothing of genes in general
_FEWEST_DIMENSIONS = 50  # in fewer, real programs can hold nearly all of the variance
# The weaker half of the components holds 2% or more of measured data, even of clean bulk data.
_LEAST_NOISE_SHARE = 0.008

_FEWEST_CELLS = 200  # the skew of fewer correlations is too uncertain
_PROGRAM_COMPONENTS = 10
_MOST_SKEW = 0.2  # measured data without replicates stays near 0.1 or below
_MOST_ZEROS_IF_AVERAGED = 0.8  # averaging fills zeros in, so sparser data needs no second look
# Averaging left at most 0.42 of the weak components that shuffled genes have. Sparse counts, whose
# rare genes make skew too, keep 0.9.
_MOST_NOISE_IF_AVERAGED = 0.5
# Clean cell types leave little noise too, but as even over the weak components as that of shuffled
# genes. Averaging left it at most 0.67 as even.
_MOST_EVENNESS = 0.8
# Likeness to neighbours falls by steps of at most a quarter after averaging, and by 0.35 or more
# from replicates or small cell types to the rest.
_LARGEST_STEP = 0.3
_MOST_VARIANCE_IN_SETS = 0.8  # as a share of all; sets that are less alike are no replicates
_ROUNDING = 1e-9
_CONSTANT = 1e-6  # a standard deviation, as a share of the gene's range


def looks_smoothed(checked: CheckedMatrix, labels: Iterable[np.ndarray], workers: Workers) -> bool:
    """Whether cells share their noise, and none of the `labels` explains that by replicates."""
    if checked.n_elements < _FEWEST_GENES or checked.n_records < _FEWEST_DIMENSIONS:
        return False
    sample = _Subsample(checked, _MOST_CELLS, _MOST_GENES, workers)
    if sample.values.shape[1] < _FEWEST_GENES:
        return False
    is_filled = sample.zero_share <= _MOST_ZEROS_IF_AVERAGED
    cells = np.arange(len(sample.values))
    has_signs = _has_signs(sample.values, sample.n_fitted)
    if not has_signs and is_filled and checked.n_records > _MOST_CELLS:
        # A few cells out of many are seldom neighbours, so look again around one cell.
        sample = _Subsample(checked, _MOST_CELLS_FOR_NEIGHBOURS, _MOST_GENES, workers)
        cells = _around_typical_cell(sample.values)
        has_signs = _has_signs(sample.values[cells], sample.n_fitted)
    if not has_signs:
        return False

    # Replicates share noise too, but only smoothing shows within their sets.
    values = sample.values[cells]
    for codes in labels:
        sets = np.unique(codes[sample.records[cells]], return_inverse=True)[1]
        sizes = np.bincount(sets)
        has_mates = sizes[sets] > 1
        means = indicators(sets) @ values / sizes[:, None]
        within = (values - means[sets])[has_mates]
        n_free = len(values) - len(sizes)
        if np.square(within).sum() >= _MOST_VARIANCE_IN_SETS * n_free * values.var(axis=0).sum():
            continue
        n_fitted = sample.n_fitted + np.count_nonzero(sizes > 1)
        if not _has_signs(within, int(n_fitted)):
            return False
    return True


def _around_typical_cell(values: np.ndarray) -> np.ndarray:
    squares = np.einsum("ij,ij->i", values, values)
    typical = np.argsort(squares)[len(squares) // 2]
    closeness = values @ values[typical] / np.sqrt(squares + _ROUNDING)
    return np.argsort(closeness)[-_MOST_CELLS:]


def _has_signs(values: np.ndarray, n_fitted: int) -> bool:
    n_cells, n_genes = values.shape
    values = values - values.mean(axis=0)
    products = values @ values.T
    variances, components = np.linalg.eigh(products)  # the weakest first
    if variances.sum() < _ROUNDING:
        return False

    # After diffusion or a low-rank fit, a few components hold everything.
    n_dimensions = min(n_cells - n_fitted, n_genes)
    n_weak = n_cells - n_dimensions // 2
    noise = variances[:n_weak].sum()
    if n_dimensions >= _FEWEST_DIMENSIONS and noise < _LEAST_NOISE_SHARE * variances.sum():
        return True
    if n_cells < _FEWEST_CELLS:
        return False
    programs = components[:, -_PROGRAM_COMPONENTS:]
    if not _shares_noise(products - (programs * variances[-_PROGRAM_COMPONENTS:]) @ programs.T):
        return False
    shuffled = np.random.default_rng(0).permuted(values, axis=0)
    if_shuffled = np.linalg.eigvalsh(shuffled @ shuffled.T)
    has_little_noise = noise < _MOST_NOISE_IF_AVERAGED * if_shuffled[:n_weak].sum()
    weakest = n_cells - n_dimensions + n_dimensions // 10
    evenness, evenness_if_shuffled = (x[weakest] / x[n_weak] for x in (variances, if_shuffled))
    return bool(has_little_noise and evenness < _MOST_EVENNESS * evenness_if_shuffled)


def _shares_noise(products: np.ndarray) -> bool:
    """Whether the typical cell has neighbours that are alike even without the main programs.

    Independent noise makes a cell's correlations with the others symmetric. Averaging adds a few
    large ones, which fade into the rest by degrees.
    """
    n_cells = len(products)
    scale = np.maximum(products.diagonal(), _ROUNDING) ** -0.5
    is_other = ~np.eye(n_cells, dtype=bool)
    correlations = (products * np.outer(scale, scale))[is_other].reshape(n_cells, -1)
    deviations = correlations - correlations.mean(axis=1, keepdims=True)
    squares = np.square(deviations)
    cubed_sd = np.maximum(squares.mean(axis=1) ** 1.5, np.finfo(float).tiny)
    skew = (squares * deviations).mean(axis=1) / cubed_sd
    nearest = np.sort(deviations, axis=1)[:, n_cells // 2 :]
    step = np.diff(nearest, axis=1).max(axis=1) / np.maximum(nearest[:, -1], _ROUNDING)
    return bool(np.median(skew) > _MOST_SKEW and np.median(step) < _LARGEST_STEP)


class _Subsample:
    """Some records and some elements, standardised, with what was fitted taken out."""

    def __init__(
        self, checked: CheckedMatrix, most_records: int, most_elements: int, workers: Workers
    ) -> None:
        rng = np.random.default_rng(0)  # a refusal must not depend on the run's seed
        elements = np.sort(rng.permutation(checked.n_elements)[:most_elements])
        checked = checked.take_elements(elements)
        if checked.matrix.in_memory:
            records = np.sort(rng.permutation(checked.n_records)[:most_records])
        else:  # scattered records would cost a whole pass
            records = np.arange(min(checked.n_records, most_records))
        matrix = checked.matrix.take_records(records)
        stored = load(matrix.cut_by(np.zeros_like(matrix.batch)), workers).T

        scaling = checked.for_correlation()
        values = (stored - scaling.shift) * scaling.scale
        if scaling.offsets is not None:
            values -= scaling.offsets[matrix.batch] + matrix.covariates @ scaling.slopes
        is_missing = np.isnan(values)
        values[is_missing] = 0
        values -= values.sum(axis=0) / np.maximum(np.sum(~is_missing, axis=0), 1)
        values[is_missing] = 0
        sd = values.std(axis=0)
        varies = sd > _CONSTANT

        self.records = records
        self.values = values[:, varies] / sd[varies]  # (records, elements)
        self.n_fitted = len(np.unique(matrix.batch)) + matrix.covariates.shape[1]
        # Scaling turns zeros into each element's lowest value.
        self.zero_share = np.median(np.mean(stored == checked.summary.low, axis=0))
