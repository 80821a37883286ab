"""One test of whether the scores differ between any of a trait's levels.

It is the analysis of variance, with Box's (1954) allowance for unequal variances. For independent
units that is Brown and Forsythe's test, with Mehrotra's degrees of freedom. For donors that each
have several levels, it is Greenhouse and Geisser's.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ..data.adjustment import decorrelated, whitening
from ..data.labels import indicators
from . import regression
from .association import FEW_UNITS, LEAST_PAIRS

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
