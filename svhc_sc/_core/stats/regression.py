"""Covariates in the test of a trait: adjusting for them, and least squares by statsmodels."""

from __future__ import annotations

import numpy as np
from scipy import linalg, sparse, special

from ..data.adjustment import decorrelated

VARIES_WITHIN = 0.25
"""A variable with at least this share of its variance within donors is better judged there.

It is where two visits tell as much as their mean does, if visits and donors are equally noisy.
"""
NEGLIGIBLE = 1e-6
"""What is left of a variable counts as rounding if it is below this share of its size."""

_LARGEST_PAIR_CORRELATION = 0.95  # at 1, the covariance of the rows could not be inverted
_TINY = 1e-300  # keeps a divisor above zero


def unit_means(values: np.ndarray, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The means of each unit's rows, and those units in ascending order."""
    units, unit_of_row, sizes = np.unique(unit, return_inverse=True, return_counts=True)
    rows = np.arange(len(unit_of_row))
    averaging = sparse.csr_array((1 / sizes[unit_of_row], (unit_of_row, rows)))
    return averaging @ values, units


def deviations(values: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Each row less the mean of its unit."""
    means, units = unit_means(values, unit)
    return values - means[np.searchsorted(units, unit)]


def standardised(covariates: np.ndarray) -> np.ndarray:
    """Uncorrelated columns with mean 0 and variance 1, which span the same as `covariates`."""
    one_batch = np.zeros(len(covariates), np.int64)
    return decorrelated(covariates, one_batch)


def adjust_cells(
    scores: np.ndarray, covariates: np.ndarray, unit: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Regress out of the scores those `standardised` covariates that vary within units.

    Their slopes are fitted on many cells, and so cost the few units no degree of freedom. Returns
    the adjusted scores, and the covariates that are left for the model of the units.
    """
    if not covariates.shape[1]:
        return scores, covariates

    # Every direction has variance 1, so an eigenvalue is its share of variance within units.
    within = deviations(covariates, unit)
    share_within, directions = np.linalg.eigh(within.T @ within / len(unit))
    cell_directions = directions[:, share_within >= VARIES_WITHIN]
    unit_directions = directions[:, share_within < VARIES_WITHIN]

    # A module with too few genes scores NaN, which must not spoil the others' slopes.
    slopes = np.linalg.lstsq(within @ cell_directions, np.nan_to_num(scores), rcond=None)[0]
    adjusted = scores - covariates @ cell_directions @ slopes
    return adjusted, covariates @ unit_directions


def residuals(values: np.ndarray, covariates: np.ndarray) -> np.ndarray:
    """What least squares on `covariates` leaves of `values`. No intercept is added."""
    basis = _orthonormal_basis(covariates)
    return values - basis @ (basis.T @ values)


def fit(
    scores: np.ndarray,
    trait: np.ndarray,
    covariates: np.ndarray,
    *,
    robust: bool = False,
    pairs: tuple[np.ndarray, np.ndarray] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Each score's slope on the trait, and its p-value. NaN if the covariates explain the trait.

    With `robust`, the standard error is the larger of the usual one and HC3, which allows for
    unequal variances. `pairs` are the rows that share a donor, for generalised least squares.
    """
    from statsmodels.regression.linear_model import GLS, OLS

    slope = np.full(scores.shape[1], np.nan)
    pvalue = np.full(scores.shape[1], np.nan)
    if pairs is None:
        # A unit that has a covariate to itself says nothing, and has no residual to weigh.
        leverage = np.square(_orthonormal_basis(covariates)).sum(axis=1)
        informative = leverage < 1 - NEGLIGIBLE
        scores = scores[informative]
        trait = trait[informative]
        covariates = covariates[informative]

    trait_norm = np.linalg.norm(trait)
    trait = residuals(trait, covariates)
    basis = _orthonormal_basis(covariates)
    degrees_of_freedom = len(trait) - basis.shape[1] - 1
    if pairs is not None:
        degrees_of_freedom -= len(pairs[0])  # a donor with two rows counts once
    if degrees_of_freedom < 1 or np.linalg.norm(trait) <= NEGLIGIBLE * trait_norm:
        return slope, pvalue

    # Orthogonal columns of like size keep the fit well conditioned, whatever the trait's units.
    terms = np.column_stack([trait / trait_norm, basis])
    for index in np.flatnonzero(np.ptp(scores, axis=0) > 0):
        model = OLS(scores[:, index], terms, hasconst=False).fit()
        if pairs is not None:
            covariance = _covariance_of_rows(model.resid, pairs)
            model = GLS(scores[:, index], terms, covariance, hasconst=False).fit()

        with np.errstate(divide="ignore", invalid="ignore"):
            robust_error = model.HC3_se[0] if robust else 0
            standard_error = np.fmax(model.bse[0], robust_error)
            t = abs(model.params[0]) / standard_error
            pvalue[index] = 2 * special.stdtr(degrees_of_freedom, -t)
        slope[index] = model.params[0] / trait_norm
    return slope, pvalue


def _orthonormal_basis(covariates: np.ndarray) -> np.ndarray:
    """Columns that span the same as `covariates`, without those that the others explain."""
    if not covariates.size:
        return covariates[:, :0]
    vectors, singular_values, _ = linalg.svd(covariates, full_matrices=False)
    # A standardised column has the norm √n.
    return vectors[:, singular_values > NEGLIGIBLE * np.sqrt(len(covariates))]


def _covariance_of_rows(errors: np.ndarray, pairs: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """The rows' covariance, up to a factor: a donor's two rows correlate as their `errors` do."""
    first_rows, second_rows = pairs
    first = errors[first_rows]
    second = errors[second_rows]
    pair_correlation = 2 * first @ second / max(first @ first + second @ second, _TINY)
    pair_correlation = np.clip(pair_correlation, 0, _LARGEST_PAIR_CORRELATION)

    covariance = np.eye(len(errors))
    covariance[first_rows, second_rows] = pair_correlation
    covariance[second_rows, first_rows] = pair_correlation
    return covariance
