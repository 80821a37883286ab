"""A trait's test with covariates in the model, by statsmodels' least squares."""

from __future__ import annotations

import numpy as np
from scipy import linalg, sparse, special

from ..data.adjustment import independent

VARIES_WITHIN = 0.25
"""The share of its variance within donors from which a variable is better judged there.

It is where two visits tell as much as their mean does, if visits and donors are equally noisy.
"""
_NOTHING = 1e-6  # of a standardised variable
_MOST_ALIKE = 0.95


def unit_means(values: np.ndarray, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The means of each unit's rows, and those units in ascending order."""
    units, index, sizes = np.unique(unit, return_inverse=True, return_counts=True)
    average = sparse.csr_array((1 / sizes[index], (index, np.arange(len(index)))))
    return average @ values, units


def deviations(values: np.ndarray, unit: np.ndarray) -> np.ndarray:
    means, units = unit_means(values, unit)
    return values - means[np.searchsorted(units, unit)]


def standardised(covariates: np.ndarray) -> np.ndarray:
    return independent(covariates, np.zeros(len(covariates), np.int64))


def adjust_cells(
    scores: np.ndarray, covariates: np.ndarray, unit: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The scores without what varies within units, and the covariates that are left to adjust for.

    Slopes within units are fitted on many cells, and so cost the few units no degree of freedom.
    """
    if not covariates.shape[1]:
        return scores, covariates
    within = deviations(covariates, unit)
    shares, directions = np.linalg.eigh(within.T @ within / len(unit))
    inner = directions[:, shares >= VARIES_WITHIN]
    slopes = np.linalg.lstsq(within @ inner, np.nan_to_num(scores), rcond=None)[0]
    return scores - covariates @ inner @ slopes, covariates @ directions[:, shares < VARIES_WITHIN]


def residuals(values: np.ndarray, covariates: np.ndarray) -> np.ndarray:
    basis = _basis(covariates)
    return values - basis @ (basis.T @ values)


def fit(
    scores: np.ndarray,
    x: np.ndarray,
    covariates: np.ndarray,
    *,
    robust: bool = False,
    pairs: tuple[np.ndarray, np.ndarray] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Each score's slope on `x`, and its p-value. NaN if the covariates leave nothing of `x`.

    `robust` also allows for unequal variances (HC3). `pairs` are rows that share a donor.
    """
    from statsmodels.regression.linear_model import GLS, OLS

    slope, pvalue = np.full((2, scores.shape[1]), np.nan)
    if pairs is None:
        # A unit that has a covariate to itself says nothing, and has no residual to weigh.
        kept = np.square(_basis(covariates)).sum(axis=1) < 1 - _NOTHING
        scores, x, covariates = scores[kept], x[kept], covariates[kept]
    scale = np.linalg.norm(x)
    x, basis = residuals(x, covariates), _basis(covariates)
    freedom = len(x) - basis.shape[1] - 1 - (0 if pairs is None else len(pairs[0]))
    if freedom < 1 or np.linalg.norm(x) <= _NOTHING * scale:
        return slope, pvalue
    terms = np.column_stack([x / scale, basis])
    for index in np.flatnonzero(np.ptp(scores, axis=0) > 0):
        model = OLS(scores[:, index], terms, hasconst=False).fit()
        if pairs is not None:
            alike = _covariance(model.resid, pairs)
            model = GLS(scores[:, index], terms, alike, hasconst=False).fit()
        with np.errstate(divide="ignore", invalid="ignore"):
            error = np.fmax(model.bse[0], model.HC3_se[0] if robust else 0)
            pvalue[index] = 2 * special.stdtr(freedom, -abs(model.params[0]) / error)
        slope[index] = model.params[0] / scale
    return slope, pvalue


def _basis(covariates: np.ndarray) -> np.ndarray:
    if not covariates.size:
        return covariates[:, :0]
    vectors, values, _ = linalg.svd(covariates, full_matrices=False)
    return vectors[:, values > _NOTHING * np.sqrt(len(covariates))]


def _covariance(left: np.ndarray, pairs: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """Of the rows, up to a factor: a donor's two rows correlate as the residuals `left` do."""
    first, second = left[pairs[0]], left[pairs[1]]
    alike = 2 * first @ second / max(first @ first + second @ second, 1e-300)
    covariance = np.eye(len(left))
    covariance[pairs] = covariance[pairs[::-1]] = np.clip(alike, 0, _MOST_ALIKE)
    return covariance
