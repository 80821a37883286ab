"""Signs that values were smoothed or imputed: measured cells each have noise of their own."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ..data.checked import CheckedMatrix
from ..data.excerpt import Excerpt
from ..data.labels import indicators
from ..runtime.workers import Workers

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


def looks_smoothed(checked: CheckedMatrix, labels: Iterable[np.ndarray], workers: Workers) -> bool:
    """Whether cells share their noise, and none of the `labels` explains that by replicates."""
    if checked.n_elements < _FEWEST_GENES or checked.n_records < _FEWEST_DIMENSIONS:
        return False
    excerpt = Excerpt(checked, _MOST_CELLS, _MOST_GENES, workers)
    if excerpt.values.shape[1] < _FEWEST_GENES:
        return False
    is_filled = excerpt.zero_share <= _MOST_ZEROS_IF_AVERAGED
    cells = np.arange(len(excerpt.values))
    has_signs = _has_signs(excerpt.values, excerpt.n_fitted)
    if not has_signs and is_filled and checked.n_records > _MOST_CELLS:
        # A few cells out of many are seldom neighbours, so look again around one cell.
        excerpt = Excerpt(checked, _MOST_CELLS_FOR_NEIGHBOURS, _MOST_GENES, workers)
        cells = _around_typical_cell(excerpt.values)
        has_signs = _has_signs(excerpt.values[cells], excerpt.n_fitted)
    if not has_signs:
        return False

    # Replicates share noise too, but only smoothing shows within their sets.
    values = excerpt.values[cells]
    for codes in labels:
        sets = np.unique(codes[excerpt.records[cells]], return_inverse=True)[1]
        sizes = np.bincount(sets)
        has_mates = sizes[sets] > 1
        means = indicators(sets) @ values / sizes[:, None]
        within = (values - means[sets])[has_mates]
        n_free = len(values) - len(sizes)
        if np.square(within).sum() >= _MOST_VARIANCE_IN_SETS * n_free * values.var(axis=0).sum():
            continue
        n_fitted = excerpt.n_fitted + np.count_nonzero(sizes > 1)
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
    cubed_spread = np.maximum(squares.mean(axis=1) ** 1.5, np.finfo(float).tiny)
    skew = (squares * deviations).mean(axis=1) / cubed_spread
    nearest = np.sort(deviations, axis=1)[:, n_cells // 2 :]
    step = np.diff(nearest, axis=1).max(axis=1) / np.maximum(nearest[:, -1], _ROUNDING)
    return bool(np.median(skew) > _MOST_SKEW and np.median(step) < _LARGEST_STEP)
