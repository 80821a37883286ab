"""Taking the effects of what describes the elements, such as their batch, out of each record.

Subtracting the mean of a batch of n samples also subtracts the mean of their noise. They then
correlate at -1 / (n - 1), which thousands of genes make significant, and samples of different
batches pair up in validated clades. So each fitted effect is replaced by one of the size that
noise alone would give. That leaves the noise of different samples uncorrelated.
"""

from __future__ import annotations

import numpy as np

from .adjustment import whitening
from .points import squared_distances

# Fixed, so that plots show the data that was clustered. No plain seed, from which a user may have
# simulated the data, gives the same numbers.
_CHANCE_SEED = (0, 0, 0, 0, 1)
_ROUNDS = 30  # of the iterations that fill in missing values and find the elements' variances
_MOST_CANDIDATES = 256  # among which an element's nearest neighbour is sought
_LEAST_VARIANCE = 0.25  # of the median, so that no element decides a fit alone
_ROUNDING = 1e-9


def leverage(terms: np.ndarray) -> np.ndarray:
    """The weight of each element's own value in its fit. At 1, adjusting leaves nothing of it."""
    basis = _basis(terms, np.ones(len(terms)))
    return 1 / len(terms) + np.square(basis).sum(axis=1)


def without_effects(values: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Adjust `values`, (elements, records), for `terms`, (elements, terms).

    Each record keeps its mean, and missing values stay missing.
    """
    basis = _basis(terms, np.ones(len(terms)))
    if basis.shape[1] == 0:
        return values
    is_missing = np.isnan(values)
    values = _filled(values, is_missing, basis)

    # Weighting keeps an outlier from passing its noise on to the rest of its batch.
    variances = _variances(values, basis)
    basis = _basis(terms, 1 / variances)
    sd = np.sqrt(variances)[:, None]
    loadings = basis * sd
    adjusted = values - loadings @ ((basis / sd).T @ values)

    noise_factor = _noise_factor(adjusted, variances, loadings)
    adjusted += np.sqrt(noise_factor) * loadings @ _chance_effects(adjusted, basis.shape[1])
    adjusted[is_missing] = np.nan
    return adjusted


def _basis(terms: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span the centred terms, with each row times its weight's root."""
    centred = terms - np.average(terms, axis=0, weights=weights)
    weighted = centred * np.sqrt(weights)[:, None]
    return weighted @ whitening(weighted.T @ weighted, weights @ np.square(terms)).T


def _filled(values: np.ndarray, is_missing: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Fill in missing values from the fit, which converges on that of the observed values."""
    incomplete = np.flatnonzero(is_missing.any(axis=0))
    if len(incomplete) == 0:
        return values
    holes = is_missing[:, incomplete]
    filled = np.where(holes, 0, values[:, incomplete])
    fit = filled.sum(axis=0) / np.maximum(np.count_nonzero(~holes, axis=0), 1)
    for _ in range(_ROUNDS):
        filled = np.where(holes, fit, filled)
        fit = filled.mean(axis=0) + basis @ (basis.T @ filled)
    values = values.copy()
    values[:, incomplete] = filled
    return values


def _chance_effects(adjusted: np.ndarray, n_effects: int) -> np.ndarray:
    """Draw uncorrelated effects with a mean square of 1, each record's in scale with its spread."""
    n_records = adjusted.shape[1]
    rng = np.random.default_rng(_CHANCE_SEED)
    draws = rng.standard_normal((n_effects, n_records)) * adjusted.std(axis=0)
    left, _, right = np.linalg.svd(draws, full_matrices=False)
    return left @ right * np.sqrt(max(n_records, n_effects))


def _variances(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Find the elements' variances, up to a factor, from the residuals of an unweighted fit.

    With the hat matrix H, element i's residual has the variance Σ (I - H)²[i, k] variances[k].
    """
    n_elements = len(values)
    basis = np.column_stack([np.full(n_elements, n_elements**-0.5), basis])
    observed = (values - basis @ (basis.T @ values)).var(axis=1)
    variances = np.ones(n_elements)
    if not np.median(observed) > _ROUNDING**2 * np.square(values).mean():  # the fit is exact
        return variances
    own_weight = 1 - 2 * np.square(basis).sum(axis=1)
    for _ in range(_ROUNDS):
        through_fit = (basis @ ((basis.T * variances) @ basis) * basis).sum(axis=1)
        variances *= observed / np.maximum(own_weight * variances + through_fit, _ROUNDING)
        variances = np.maximum(variances / np.median(variances), _LEAST_VARIANCE)
    return variances


def _noise_factor(residuals: np.ndarray, variances: np.ndarray, loadings: np.ndarray) -> float:
    """The factor that turns `variances` into those of the noise alone, without that of groups.

    Nearest neighbours differ by noise alone. They are chosen on one half of the records and
    measured on the other, since the nearest are also near by luck.
    """
    n_elements = len(residuals)
    candidates = np.linspace(0, n_elements - 1, min(n_elements, _MOST_CANDIDATES)).astype(np.int64)
    removed = squared_distances(loadings, loadings[candidates])
    expected = variances[:, None] + variances[candidates] - removed
    expected[candidates, np.arange(len(candidates))] = 0

    ratios = []
    for half in (residuals[:, ::2], residuals[:, 1::2]):
        half = half - half.mean(axis=0)
        half -= half.mean(axis=1, keepdims=True)
        observed = squared_distances(half, half[candidates]) / max(half.shape[1] - 1, 1)
        unknown = np.full(expected.shape, np.inf)
        ratios.append(np.divide(observed, expected, out=unknown, where=expected > _ROUNDING))

    even, odd = ratios
    elements = np.arange(n_elements)
    nearest = (even[elements, odd.argmin(axis=1)] + odd[elements, even.argmin(axis=1)]) / 2
    nearest = nearest[np.isfinite(nearest)]
    return float(np.median(nearest)) if len(nearest) else 0.0
