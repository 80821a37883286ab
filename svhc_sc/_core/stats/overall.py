"""One test of whether the scores differ between any of a trait's levels.

It is the analysis of variance, with Box's (1954) allowance for unequal variances. For independent
units that is Brown and Forsythe's test, with Mehrotra's degrees of freedom. For donors that each
have several levels, it is Greenhouse and Geisser's.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ..data.adjustment import decorrelated, whitening
from ..data.arrays import indicators
from . import association as regression
from .association import (
    FEW_UNITS,
    LEAST_PAIRS,
    NEGLIGIBLE,
    cells_by_donor,
    deviations,
    donors_with_slopes,
    unit_means,
)

_MOST_LEVELS = 200  # the memory grows with the cube of this
_ROWS_AT_ONCE = 2**15


def overall_pvalues(
    scores: np.ndarray,
    level: np.ndarray,
    donor: np.ndarray | None,
    covariates: np.ndarray,
    batch: np.ndarray | None = None,
    donor_terms: np.ndarray | None = None,
) -> np.ndarray:
    """Test each column of `scores`. Levels with one unit are left out. `batch` is for cells."""
    untested = np.full(scores.shape[1], np.nan)
    if donor is not None:
        n_levels = level.max() + 1
        unit = donor * n_levels + level
        covariates = regression.standardised(covariates)
        scores, covariates = regression.adjust_cells(scores, covariates, unit)
        scores, units = regression.unit_scores(scores, unit)
        covariates, _ = regression.unit_means(covariates, unit)
        donor, level = np.divmod(units, n_levels)
        covariates = regression.with_donor_terms(covariates, donor_terms, donor)

    is_kept = np.bincount(level)[level] >= 2
    levels, level = np.unique(level[is_kept], return_inverse=True)
    if not 2 <= len(levels) <= _MOST_LEVELS:
        return untested
    is_paired = donor is not None and _is_mostly_paired(donor[is_kept])
    blocks = donor if is_paired else batch
    block = np.zeros_like(level) if blocks is None else blocks[is_kept]

    model = _Model.of(level, block, covariates[is_kept])
    if model.n_contrasts == 0 or model.freedom.sum() < 1:
        return untested
    with np.errstate(divide="ignore", invalid="ignore"):
        return model.test(scores[is_kept], is_paired=is_paired)


def _is_mostly_paired(donor: np.ndarray) -> bool:
    """If not, the units count as independent, which errs on the safe side."""
    n_units = np.unique(donor, return_counts=True)[1]
    return bool(np.count_nonzero(n_units > 1) >= max(LEAST_PAIRS, len(n_units) / 2))


@dataclass(frozen=True, eq=False)
class _Model:
    """Scores = levels + blocks + covariates + errors."""

    level: np.ndarray
    block: np.ndarray
    basis: np.ndarray  # of the covariates: orthonormal, and centred in each block

    @classmethod
    def of(cls, level: np.ndarray, block: np.ndarray, covariates: np.ndarray) -> _Model:
        _, block = np.unique(block, return_inverse=True)
        return cls(level, block, decorrelated(covariates, block) / np.sqrt(len(level)))

    def test(self, scores: np.ndarray, *, is_paired: bool) -> np.ndarray:
        scores = self._adjusted(scores)
        effects = self._contrasts @ (indicators(self.level) @ scores)
        errors = scores - self._adjusted((self._contrasts.T @ effects)[self.level])
        squares = np.square(effects).sum(axis=0)

        allowing = self._box_for_donors if is_paired else self._box_for_levels
        expected, first_freedom, second_freedom = allowing(errors)
        pvalue = special.fdtrc(first_freedom, second_freedom, squares / expected)

        # A few units can be alike by chance, so the test with one variance must agree.
        if is_paired or self.freedom.min() < FEW_UNITS:
            freedom = self.freedom.sum()
            ratio = squares / self.n_contrasts / (np.square(errors).sum(axis=0) / freedom)
            pvalue = np.maximum(pvalue, special.fdtrc(self.n_contrasts, freedom, ratio))
        return pvalue

    @property
    def n_contrasts(self) -> int:
        return len(self._contrasts)

    @cached_property
    def freedom(self) -> np.ndarray:
        """The degrees of freedom of each level's errors."""
        leverage = 1 / np.bincount(self.block)[self.block] + np.square(self.basis).sum(axis=1)
        return np.bincount(self.level, 1 - leverage) - np.einsum("lii->l", self._shares)

    def _box_for_levels(self, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The squares' null mean and both degrees of freedom, if each level has its variance."""
        freedom = np.maximum(self.freedom, regression.NEGLIGIBLE)[:, None]
        variance = indicators(self.level) @ np.square(errors) / freedom
        parts = np.einsum("lii->l", self._shares)[:, None] * variance
        expected = parts.sum(axis=0)
        overlaps = np.einsum("lij,mij->lm", self._shares, self._shares, optimize=True)
        first_freedom = expected**2 / (variance * (overlaps @ variance)).sum(axis=0)
        second_freedom = expected**2 / (np.square(parts) / freedom).sum(axis=0)
        return expected, first_freedom, second_freedom

    def _box_for_donors(self, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The same, with any covariance of a donor's errors."""
        contrasts = self._level_terms(np.arange(len(self.level))) @ self._contrasts.T
        by_donor = indicators(self.block)
        expected, squared = np.empty((2, errors.shape[1]))
        for index, error in enumerate(errors.T):
            donors_parts = by_donor @ (contrasts * error[:, None])
            covariance = donors_parts.T @ donors_parts
            expected[index] = np.trace(covariance)
            squared[index] = np.square(covariance).sum()
        first_freedom = expected**2 / squared
        freedom = self.freedom.sum()
        n_within_donors = len(self.level) - by_donor.shape[0]
        expected *= n_within_donors / freedom  # since fitted errors are too small
        return expected, first_freedom, first_freedom * freedom / self.n_contrasts

    def _adjusted(self, values: np.ndarray) -> np.ndarray:
        values = regression.deviations(values, self.block)
        return values - self.basis @ (self.basis.T @ values)

    def _level_terms(self, rows: np.ndarray) -> np.ndarray:
        """Some rows of the levels' indicators, `_adjusted`. Those of all cells would be large."""
        in_blocks, on_basis = self._fit_of_levels
        terms = -in_blocks[self.block[rows]] - self.basis[rows] @ on_basis
        terms[np.arange(len(rows)), self.level[rows]] += 1
        return terms

    @cached_property
    def _fit_of_levels(self) -> tuple[np.ndarray, np.ndarray]:
        in_level = indicators(self.level)
        counts = (indicators(self.block) @ in_level.T).toarray()
        return counts / counts.sum(axis=1, keepdims=True), (in_level @ self.basis).T

    @cached_property
    def _products(self) -> np.ndarray:
        """The cross-products of `_level_terms`, over each level's rows."""
        n_levels = self.level.max() + 1
        products = np.zeros((n_levels, n_levels, n_levels))
        for level in range(n_levels):
            rows = np.flatnonzero(self.level == level)
            for start in range(0, len(rows), _ROWS_AT_ONCE):
                terms = self._level_terms(rows[start : start + _ROWS_AT_ONCE])
                products[level] += terms.T @ terms
        return products

    @cached_property
    def _contrasts(self) -> np.ndarray:
        """(contrasts, levels): those combinations of `_level_terms` that are orthonormal."""
        return whitening(self._products.sum(axis=0), np.bincount(self.level))

    @cached_property
    def _shares(self) -> np.ndarray:
        """What each level's errors add to the contrasts' covariance, at a variance of 1."""
        return self._contrasts @ self._products @ self._contrasts.T


# --- One test of whether a trait's effect differs between groups of cells ---
#
# Each group has its own least-squares fit. The effects' covariance is summed over donors, as in
# Bell and McCaffrey (2002), so a donor may be in several groups and nothing need vary alike. The
# effects are compared with Box's (1954) allowance. For two groups of samples that is Welch's test
# of the difference of differences, and for donors that have everything it is the paired t-test.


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
