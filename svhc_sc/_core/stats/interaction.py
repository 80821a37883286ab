"""One test of whether a trait's effect differs between groups of cells.

Each group has its own least-squares fit. The effects' covariance is summed over donors, as in Bell
and McCaffrey (2002), so a donor may be in several groups and nothing need vary alike. The effects
are compared with Box's (1954) allowance. For two groups of samples that is Welch's test of the
difference of differences, and for donors that have everything it is the paired t-test.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from . import regression
from .association import cells_by_donor, donors_with_slopes
from .regression import NEGLIGIBLE, deviations, unit_means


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
    covariates = regression.standardised(covariates)
    block = np.zeros_like(level) if batch is None else batch
    scale = np.ones((len(trait), 1))

    if donor is not None and not is_level and (sloped := donors_with_slopes(trait, donor)):
        block = donor
        scale[:] = 0
        for cells in sloped:  # so that each donor's slope counts alike
            scale[cells] = trait.std() / trait[cells].std() / np.sqrt(len(cells) / len(trait))
    elif donor is not None:
        unit = donor * n_levels + level
        scores, covariates = regression.adjust_cells(scores, covariates, unit)
        scores, units = regression.unit_scores(scores, unit)
        covariates, _ = unit_means(covariates, unit)
        trait, _ = unit_means(trait, unit)
        donor, level = np.divmod(units, n_levels)
        covariates = regression.with_donor_terms(covariates, donor_terms, donor)
        is_paired = is_level and len(units) == n_levels * len(np.unique(donor))
        block = donor if is_paired else np.zeros_like(donor)
        scale = np.ones((len(units), 1))

    if is_level:
        in_level = np.eye(n_levels)[level]
        trait = in_level[:, 0]
        covariates = np.hstack([covariates, in_level[:, 2:] - in_level[:, 1:2]])
    scores, term, covariates = (
        scale * deviations(values, block) for values in (scores, trait[:, None], covariates)
    )
    basis = regression.orthonormal_basis(covariates)
    term = term[:, 0] - basis @ (basis.T @ term[:, 0])
    norm = np.linalg.norm(term)
    if norm <= NEGLIGIBLE * np.linalg.norm(trait - trait.mean()):
        return None
    terms = np.column_stack([term / norm, basis])
    coefficients = terms.T @ scores
    residuals = scores - terms @ coefficients

    if donor is None:
        weight = np.square(terms[:, 0])
        freedom = 1 - 1 / np.bincount(block)[block] - np.square(terms).sum(axis=1)
        error = (terms[:, 0] * _inflation(freedom))[:, None] * residuals
    else:
        if (
            block is not donor
        ):  # a donor's own mean costs its slope nothing, but the common one does
            terms = np.column_stack([terms, np.full(len(terms), len(terms) ** -0.5)])
        rows_by_donor = cells_by_donor(donor)
        parts = [_part_of_donor(terms[rows], residuals[rows]) for rows in rows_by_donor]
        error, weight, freedom = map(np.array, zip(*parts, strict=True))
        first_rows = [rows[0] for rows in rows_by_donor]
        donor, level = donor[first_rows], level[first_rows]
    if weight @ freedom <= NEGLIGIBLE:
        return None
    return Effect(coefficients[0] / norm, donor, level, error / norm, weight / norm**2, freedom)


def interaction_pvalues(effects: list[Effect]) -> tuple[np.ndarray, np.ndarray]:
    """Test each score. Also return how far each group's effect is from the common one."""
    precision = np.array([1 / effect.weight.sum() for effect in effects])
    sizes = np.array([effect.size for effect in effects])
    departures = np.sqrt(precision)[:, None] * (sizes - precision @ sizes / precision.sum())
    centring = np.diag(precision) - np.outer(precision, precision) / precision.sum()

    covariance = np.zeros((sizes.shape[1], len(effects), len(effects)))
    unsureness = np.zeros(sizes.shape[1])
    unsureness_if_alike = 0.0
    for rows_by_group in _strata(effects):
        groups = list(rows_by_group)
        errors, weights, freedom = _side_by_side(effects, rows_by_group)
        part = errors.transpose(0, 2, 1) @ errors
        among = np.ix_(groups, groups)
        covariance[:, among[0], among[1]] += part
        weight = weights @ np.diag(centring)[groups]
        if weight.sum() > NEGLIGIBLE:
            n_free = weight.sum() ** 2 / np.square(weight * _inflation(freedom)).sum()
            unsureness += _trace_of_square(centring[among] @ part) / n_free
            unsureness_if_alike += _trace_of_square(centring[among] * weights.sum(axis=0)) / n_free

    expected = np.einsum("ij,sji->s", centring, covariance)
    with np.errstate(divide="ignore", invalid="ignore"):
        first_freedom = expected**2 / _trace_of_square(centring @ covariance)
        # A few units can be alike by chance, so they get no more than if all varied alike.
        most_freedom = (len(effects) - 1) ** 2 / np.float64(unsureness_if_alike)
        second_freedom = np.minimum(expected**2 / unsureness, most_freedom)
        ratio = np.square(departures).sum(axis=0) / expected
    return special.fdtrc(first_freedom, second_freedom, ratio), departures


def _part_of_donor(terms: np.ndarray, residuals: np.ndarray) -> tuple[np.ndarray, float, float]:
    """A donor's error, weight and freedom, from its rows of the orthonormal `terms`."""
    leverage, directions = np.linalg.eigh(terms.T @ terms)
    error = (directions[0] * _inflation(1 - leverage)) @ directions.T @ (terms.T @ residuals)
    weights = np.square(directions[0]) * leverage
    return error, weights.sum(), 1 - weights @ leverage / max(weights.sum(), NEGLIGIBLE**2)


def _inflation(freedom: np.ndarray) -> np.ndarray:
    """By how much residuals understate errors. What is fitted exactly adds nothing."""
    return np.where(freedom > NEGLIGIBLE, freedom, np.inf) ** -0.5


def _strata(effects: list[Effect]) -> list[dict[int, np.ndarray]]:
    """Sets of units that vary alike, as their rows in each group. A donor is where it first is."""
    strata: dict[tuple[int, int], dict[int, list[int]]] = {}
    stratum_of_donor: dict[int, tuple[int, int]] = {}
    for group, effect in enumerate(effects):
        for row, level in enumerate(effect.level.tolist()):
            stratum = group, level
            if effect.donor is not None:
                stratum = stratum_of_donor.setdefault(effect.donor[row], stratum)
            strata.setdefault(stratum, {}).setdefault(group, []).append(row)
    return [{group: np.array(rows) for group, rows in x.items()} for x in strata.values()]


def _side_by_side(
    effects: list[Effect], rows_by_group: dict[int, np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A stratum's errors (scores, units, groups), weights (units, groups) and units' freedom."""
    parts = [(effects[group], rows) for group, rows in rows_by_group.items()]
    names = [rows if effect.donor is None else effect.donor[rows] for effect, rows in parts]
    units = names[0]  # the stratum's first group has them all, in ascending order
    errors = np.zeros((len(effects[0].size), len(units), len(parts)))
    weights, freedom = np.zeros((2, len(units), len(parts)))
    for column, ((effect, rows), name) in enumerate(zip(parts, names, strict=True)):
        places = np.searchsorted(units, name)
        errors[:, places, column] = effect.error[rows].T
        weights[places, column] = effect.weight[rows]
        freedom[places, column] = effect.freedom[rows]
    return errors, weights, freedom.sum(axis=1) / np.maximum((freedom > 0).sum(axis=1), 1)


def _trace_of_square(matrices: np.ndarray) -> np.ndarray:
    return np.einsum("...ij,...ji->...", matrices, matrices)
