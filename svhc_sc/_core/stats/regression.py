"""Covariates in the test of a trait: adjusting for them, and least squares."""

from __future__ import annotations

import numpy as np
from scipy import linalg, sparse, special

from ..data.adjustment import decorrelated
from ..data.labels import indicators

VARIES_WITHIN = 0.25
"""A variable with at least this share of its variance within donors is better judged there.

It is where two visits tell as much as their mean does, if visits and donors are equally noisy.
"""
NEGLIGIBLE = 1e-6
"""What is left of a variable counts as rounding if it is below this share of its size."""

_LARGEST_PAIR_CORRELATION = 0.95  # at 1, the covariance of the rows could not be inverted
_SINGLE_PRECISION = 1e-5  # the rounding error of stored scores, with room to spare
_ROUNDING = 1e-10  # of a sum of squares in double precision, for each row
_TINY = 1e-300  # keeps a divisor above zero


def unit_means(values: np.ndarray, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The means of each unit's rows, and those units in ascending order."""
    units, unit_of_row, sizes = np.unique(unit, return_inverse=True, return_counts=True)
    rows = np.arange(len(unit_of_row))
    averaging = sparse.csr_array((1 / sizes[unit_of_row], (unit_of_row, rows)))
    return averaging @ values, units


def unit_scores(scores: np.ndarray, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same as `unit_means`, `without_rounding`."""
    means, units = unit_means(scores, unit)
    return without_rounding(means, scores), units


def without_rounding(means: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Set to zero the means of scores that were centred in each unit, which are only rounding."""
    is_rounding = means.std(axis=0) <= _SINGLE_PRECISION * scores.std(axis=0)
    return np.where(is_rounding, 0.0, means)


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


def without_nuisance(
    scores: np.ndarray, level: np.ndarray, groupings: list[np.ndarray], covariates: np.ndarray
) -> np.ndarray:
    """Take out the effects that batches and covariates have within the levels of a trait."""
    terms = sparse.hstack(
        [*(indicators(codes).T for codes in groupings), sparse.csr_array(covariates)], "csr"
    )
    # The normal equations of the terms once centred in each level, which would make them dense.
    sums = (indicators(level) @ terms).toarray()
    products = (terms.T @ terms).toarray() - sums.T @ (sums / np.bincount(level)[:, None])
    inverse = linalg.pinvh(products, atol=_ROUNDING * len(level))
    effects = terms @ (inverse @ (terms.T @ deviations(scores, level)))
    return scores - effects + effects.mean(axis=0)


def with_donor_terms(
    covariates: np.ndarray, donor_terms: np.ndarray | None, donor: np.ndarray
) -> np.ndarray:
    """Add to the units' covariates those that were given with a row for each donor."""
    if donor_terms is None:
        return covariates
    return np.hstack([covariates, standardised(donor_terms[donor])])


def residuals(values: np.ndarray, covariates: np.ndarray) -> np.ndarray:
    """What least squares on `covariates` leaves of `values`. No intercept is added."""
    basis = orthonormal_basis(covariates)
    return values - basis @ (basis.T @ values)


def fit(
    scores: np.ndarray,
    trait: np.ndarray,
    covariates: np.ndarray,
    *,
    robust: bool = False,
    pairs: tuple[np.ndarray, np.ndarray] | None = None,
    absorbed: np.ndarray | float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """Each score's slope on the trait, and its p-value. NaN if the covariates explain the trait.

    With `robust`, the standard error is the larger of the usual one and HC3, which allows for
    unequal variances. `pairs` are the rows that share a donor, for generalised least squares.
    `absorbed` is each row's leverage in a fit that was already taken out of all three arrays.
    """
    slope = np.full(scores.shape[1], np.nan)
    pvalue = np.full(scores.shape[1], np.nan)
    basis = orthonormal_basis(covariates)
    leverage = absorbed + np.square(basis).sum(axis=1)
    trait_norm = np.linalg.norm(trait)
    trait = trait - basis @ (basis.T @ trait)
    degrees_of_freedom = round(len(trait) - leverage.sum()) - 1
    if pairs is not None:
        degrees_of_freedom -= len(pairs[0])  # a donor with two rows counts once
    left_of_trait = np.linalg.norm(trait)
    if degrees_of_freedom < 1 or left_of_trait <= NEGLIGIBLE * trait_norm:
        return slope, pvalue

    # Orthonormal columns keep the fit well conditioned, whatever the trait's units.
    terms = np.column_stack([trait / left_of_trait, basis])
    varying = np.ptp(scores, axis=0) > 0
    scores = scores[:, varying]
    coefficients = terms.T @ scores
    errors = scores - terms @ coefficients
    if pairs is None:
        estimate = coefficients[0]
        standard_error = np.sqrt(np.square(errors).sum(axis=0) / degrees_of_freedom)
        if robust:
            standard_error = np.maximum(standard_error, _hc3(terms[:, 0], errors, leverage))
    else:
        estimate, standard_error = _fit_with_pairs(scores, terms, errors, pairs)

    with np.errstate(divide="ignore", invalid="ignore"):
        pvalue[varying] = 2 * special.stdtr(degrees_of_freedom, -np.abs(estimate) / standard_error)
    slope[varying] = estimate / left_of_trait
    return slope, pvalue


def _hc3(term: np.ndarray, errors: np.ndarray, other_leverage: np.ndarray) -> np.ndarray:
    """The standard error of an orthonormal term. A row that is fitted exactly adds nothing."""
    left = 1 - other_leverage - np.square(term)
    weights = term / np.where(left > NEGLIGIBLE, left, np.inf)
    return np.sqrt(np.square(weights) @ np.square(errors))


def _fit_with_pairs(
    scores: np.ndarray, terms: np.ndarray, errors: np.ndarray, pairs: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    """Each score's first coefficient by generalised least squares, and its standard error."""
    from statsmodels.regression.linear_model import GLS

    fits = np.empty((2, scores.shape[1]))
    for index, (score, error) in enumerate(zip(scores.T, errors.T, strict=True)):
        model = GLS(score, terms, _covariance_of_rows(error, pairs), hasconst=False).fit()
        fits[:, index] = model.params[0], model.bse[0]
    return fits


def orthonormal_basis(covariates: np.ndarray) -> np.ndarray:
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
