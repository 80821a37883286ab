"""Tests of a trait as a whole: whether any of its levels differ, and whether its effect does.

Both are analyses of variance, with Box's (1954) allowance for unequal variances.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from ..data.adjustment import decorrelated, whitening
from ..data.arrays import indicators
from . import association
from .association import NEGLIGIBLE, LeastSquares, inflation, pseudobulk, rows_by_label

_MOST_LEVELS = 200  # the memory grows with the cube of this
_ROWS_AT_ONCE = 2**15


@np.errstate(divide="ignore", invalid="ignore")
def overall_pvalues(
    scores: np.ndarray,
    level: np.ndarray,
    donor: np.ndarray | None,
    covariates: np.ndarray,
    batch: np.ndarray | None = None,
    donor_terms: np.ndarray | None = None,
) -> np.ndarray:
    """Test each score. Levels with one unit are left out. `batch` is for cells.

    For independent units this is Brown and Forsythe's test, with Mehrotra's degrees of freedom.
    For donors that each have several levels, it is Greenhouse and Geisser's.
    """
    untested = np.full(scores.shape[1], np.nan)
    if donor is not None:
        covariates = association.standardised(covariates)
        scores, covariates, donor, level = pseudobulk(scores, covariates, donor, level, donor_terms)
    is_kept = np.bincount(level)[level] >= 2
    levels, level = np.unique(level[is_kept], return_inverse=True)
    if not 2 <= len(levels) <= _MOST_LEVELS:
        return untested

    # Unless most donors are paired, the units count as independent, which errs on the safe side.
    is_paired = False
    if donor is not None:
        _, n_units = np.unique(donor[is_kept], return_counts=True)
        is_paired = bool(np.sum(n_units > 1) >= max(association.LEAST_PAIRS, len(n_units) / 2))
    block = donor if is_paired else batch
    block = np.zeros_like(level) if block is None else block[is_kept]
    model = LeastSquares(decorrelated(covariates[is_kept], block), block)

    contrasts, shares = _contrasts(model, level)
    level_freedom = np.bincount(level, 1 - model.leverage) - np.einsum("lii->l", shares)
    freedom = round(level_freedom.sum())
    if len(contrasts) == 0 or freedom < 1:
        return untested
    scores = model.residuals(scores[is_kept])
    effects = contrasts @ (indicators(level) @ scores)
    errors = scores - model.residuals((contrasts.T @ effects)[level])
    squares = np.square(effects).sum(axis=0)

    if is_paired:
        expected, first_freedom = _box_for_donors(errors, model, contrasts.T[level])
        expected /= freedom
        second_freedom = first_freedom * freedom / len(contrasts)
    else:
        error_squares = indicators(level) @ np.square(errors)
        expected, first_freedom, second_freedom = _box(error_squares, level_freedom, shares)
    pvalue = special.fdtrc(first_freedom, second_freedom, squares / expected)

    # A few units can be alike by chance, so the test with one variance must agree.
    if is_paired or level_freedom.min() < association.FEW_UNITS:
        ratio = squares / len(contrasts) / (np.square(errors).sum(axis=0) / freedom)
        pvalue = np.maximum(pvalue, special.fdtrc(len(contrasts), freedom, ratio))
    return pvalue


def _contrasts(model: LeastSquares, level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The combinations of the levels' indicators whose residuals are orthonormal, as rows.

    Also returns what each level's errors add to the contrasts' covariance, at a variance of 1.
    """
    in_level = indicators(level)
    counts = (indicators(model.block) @ in_level.T).toarray()
    block_means = counts / counts.sum(axis=1, keepdims=True)
    slopes = (in_level @ model.basis).T

    # The residuals of all cells' indicators would be large, so they are made a few at a time.
    products = np.zeros((len(counts.T),) * 3)
    for code, all_rows in enumerate(rows_by_label(level)):
        for start in range(0, len(all_rows), _ROWS_AT_ONCE):
            rows = all_rows[start : start + _ROWS_AT_ONCE]
            residuals = -block_means[model.block[rows]] - model.basis[rows] @ slopes
            residuals[:, code] += 1
            products[code] += residuals.T @ residuals
    contrasts = whitening(products.sum(axis=0), np.bincount(level))
    return contrasts, contrasts @ products @ contrasts.T


def _box(
    error_squares: np.ndarray, freedom: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The squares' null mean and both degrees of freedom, if each level has its own variance."""
    freedom = np.maximum(freedom, NEGLIGIBLE)[:, None]
    variance = error_squares / freedom
    parts = np.einsum("lii->l", shares)[:, None] * variance
    expected = parts.sum(axis=0)
    overlaps = np.einsum("lij,mij->lm", shares, shares, optimize=True)
    first_freedom = expected**2 / (variance * (overlaps @ variance)).sum(axis=0)
    second_freedom = expected**2 / (np.square(parts) / freedom).sum(axis=0)
    return expected, first_freedom, second_freedom


def _box_for_donors(
    errors: np.ndarray, model: LeastSquares, contrasts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Allow for any covariance of a donor's errors. `contrasts` have a row for each unit.

    Returns the squares' null mean times the errors' degrees of freedom, and the first freedom.
    """
    contrasts = model.residuals(contrasts)
    by_donor = indicators(model.block)
    trace, squared = np.empty((2, errors.shape[1]))
    for index, error in enumerate(errors.T):
        donors_parts = by_donor @ (contrasts * error[:, None])
        covariance = donors_parts.T @ donors_parts
        trace[index] = np.trace(covariance)
        squared[index] = np.square(covariance).sum()
    n_within_donors = len(errors) - by_donor.shape[0]  # fitted errors are too small
    return trace * n_within_donors, trace**2 / squared


class Effect(NamedTuple):
    """A trait's effect in one group. All but `size` have a row for each independent unit."""

    size: np.ndarray  # for each score
    donor: np.ndarray | None
    level: np.ndarray  # a donor's first. The units of one level are taken to vary alike
    error: np.ndarray  # (units, scores): what the unit adds to the error of `size`
    weight: np.ndarray  # the variance of that, if the scores' were 1
    freedom: np.ndarray  # the share of the unit's degree of freedom that the fit leaves


def effect_in_group(
    scores: np.ndarray,
    trait: np.ndarray,
    donor: np.ndarray | None,
    covariates: np.ndarray,
    batch: np.ndarray | None = None,
    donor_terms: np.ndarray | None = None,
) -> Effect | None:
    """Fit floats as a slope, and integers as level 0 against the mean of the other levels' means.

    None if the effect or its error cannot be told. `batch` is for cells.
    """
    is_level = trait.dtype.kind == "i"
    level = trait if is_level else np.zeros(len(trait), np.int64)
    n_levels = level.max() + 1
    covariates = association.standardised(covariates)
    block = batch
    scale = None
    sloped = [] if donor is None or is_level else association.donors_with_slopes(trait, donor)
    if sloped:
        block = donor
        scale = np.zeros(len(trait))
        for cells in sloped:  # so that each donor's slope counts alike
            scale[cells] = trait.std() / trait[cells].std() / np.sqrt(len(cells) / len(trait))
    elif donor is not None:
        trait = association.unit_means(trait, donor)
        scores, covariates, donor, level = pseudobulk(scores, covariates, donor, level, donor_terms)
        is_paired = is_level and len(donor) == n_levels * len(np.unique(donor))
        block = donor if is_paired else None

    if is_level:
        in_level = np.eye(n_levels)[level]
        trait = in_level[:, 0]
        covariates = np.hstack([covariates, in_level[:, 2:] - in_level[:, 1:2]])
    model = LeastSquares(covariates, block, scale)
    fit = model.fit(scores, trait)
    if fit is None:
        return None

    if donor is None:
        weight = np.square(fit.direction)
        freedom = 1 - model.leverage - weight
        error = (fit.direction * inflation(freedom))[:, None] * fit.residuals
    else:
        terms = np.column_stack([fit.direction, model.basis])
        if block is None:  # a donor's own mean costs its slope nothing, but the common one does
            terms = np.column_stack([terms, np.full(len(terms), len(terms) ** -0.5)])
        by_donor = rows_by_label(donor)
        parts = [_part_of_donor(terms[rows], fit.residuals[rows]) for rows in by_donor]
        error, weight, freedom = map(np.array, zip(*parts, strict=True))
        donor, first_rows = np.unique(donor, return_index=True)
        level = level[first_rows]
    if weight @ freedom <= NEGLIGIBLE:
        return None
    size = fit.coefficient / fit.length
    return Effect(size, donor, level, error / fit.length, weight / fit.length**2, freedom)


def _part_of_donor(terms: np.ndarray, residuals: np.ndarray) -> tuple[np.ndarray, float, float]:
    """A donor's error, weight and freedom, from its rows of the orthonormal `terms`."""
    leverage, directions = np.linalg.eigh(terms.T @ terms)
    error = (directions[0] * inflation(1 - leverage)) @ directions.T @ (terms.T @ residuals)
    weights = np.square(directions[0]) * leverage
    return error, weights.sum(), 1 - weights @ leverage / max(weights.sum(), NEGLIGIBLE**2)


@np.errstate(divide="ignore", invalid="ignore")
def interaction_pvalues(effects: list[Effect]) -> tuple[np.ndarray, np.ndarray]:
    """Test whether the groups' effects differ. Also return how far each is from the common one.

    The effects' covariance is summed over donors, as in Bell and McCaffrey (2002), so a donor may
    be in several groups and nothing need vary alike. For two groups of samples this is Welch's test
    of the difference of differences, and for donors that have everything it is the paired t-test.
    """
    precision = np.array([1 / effect.weight.sum() for effect in effects])
    sizes, donors, levels, errors, weights, freedoms = zip(*effects, strict=True)
    departures = np.sqrt(precision)[:, None] * (sizes - precision @ sizes / precision.sum())
    centring = np.diag(precision) - np.outer(precision, precision) / precision.sum()
    n_groups, n_scores = departures.shape

    # A stratum's units vary alike: those of one level in one group. A donor is where it first is.
    level, error, weight, freedom = map(np.concatenate, (levels, errors, weights, freedoms))
    group = np.repeat(np.arange(n_groups), list(map(len, levels)))
    unit = np.arange(len(level)) if donors[0] is None else np.concatenate(donors)
    _, first_row, unit = np.unique(unit, return_index=True, return_inverse=True)
    stratum = (group + n_groups * level)[first_row[unit]]
    unit_weight = np.bincount(unit, weight * centring[group, group])
    unit_freedom = np.bincount(unit, freedom) / np.maximum(np.bincount(unit, freedom > 0), 1)

    # Satterthwaite's sums: half the variance of `expected`, as observed and if all varied alike.
    variance = np.zeros(n_scores)
    variance_if_alike = np.float64(0)
    covariance = np.zeros((n_scores, n_groups, n_groups))
    for rows in rows_by_label(stratum):
        units, place = np.unique(unit[rows], return_inverse=True)
        groups, column = np.unique(group[rows], return_inverse=True)
        side_by_side = np.zeros((n_scores, len(units), len(groups)))
        side_by_side[:, place, column] = error[rows].T
        part = side_by_side.transpose(0, 2, 1) @ side_by_side
        among = np.ix_(groups, groups)
        covariance[:, among[0], among[1]] += part
        total_weight = unit_weight[units].sum()
        if total_weight > NEGLIGIBLE:
            inflated = unit_weight[units] * inflation(unit_freedom[units])
            n_free = total_weight**2 / np.square(inflated).sum()
            group_weight = np.bincount(column, weight[rows])
            variance += _trace_of_square(centring[among] @ part) / n_free
            variance_if_alike += _trace_of_square(centring[among] * group_weight) / n_free

    expected = np.einsum("ij,sji->s", centring, covariance)
    first_freedom = expected**2 / _trace_of_square(centring @ covariance)
    # A few units can be alike by chance, so they get no more freedom than if all varied alike.
    second_freedom = np.minimum(expected**2 / variance, (n_groups - 1) ** 2 / variance_if_alike)
    ratio = np.square(departures).sum(axis=0) / expected
    return special.fdtrc(first_freedom, second_freedom, ratio), departures


def _trace_of_square(matrices: np.ndarray) -> np.ndarray:
    return np.einsum("...ij,...ji->...", matrices, matrices)
