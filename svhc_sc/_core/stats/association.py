"""Tests of scores against a trait, with cells or with donors as the independent units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from . import regression
from .regression import VARIES_WITHIN, deviations, unit_means

_MOST_SAMPLES = 100  # more rows are cells, among which a type with two is no design
_FEW_UNITS = 10  # below which a group's own variance may be far too small by chance


@dataclass(frozen=True)
class Association:
    """The arrays have a value for each score."""

    test: str
    n: int
    effect: np.ndarray  # a correlation
    difference: np.ndarray  # of the mean scores, or per unit of a numeric trait
    pvalue: np.ndarray
    lopsided: bool = False  # two units against more, so that their own variance is hardly known

    @classmethod
    def untested(cls, n_scores: int) -> Association:
        return cls("none", 0, *np.full((3, n_scores), np.nan))


def correlation(x: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """NaN where either does not vary."""
    if len(x) < 2 or np.ptp(x) == 0:
        return np.full(scores.shape[1], np.nan)
    x, scores = x - x.mean(), scores - scores.mean(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.clip(x @ scores / np.sqrt((x @ x) * np.square(scores).sum(axis=0)), -1, 1)


def compare_groups(
    scores: np.ndarray,
    inside: np.ndarray,
    donor: np.ndarray | None,
    covariates: np.ndarray | None = None,
) -> Association:
    covariates = _terms(covariates, len(scores))
    if donor is not None:
        scores, covariates = regression.adjust_cells(scores, covariates, 2 * donor + inside)
    values, at_a, at_b = np.hstack([scores, covariates]), *np.empty((2, 0), np.int64)
    a, b = values[inside], values[~inside]
    if donor is not None:
        (a, in_a), (b, in_b) = unit_means(a, donor[inside]), unit_means(b, donor[~inside])
        _, at_a, at_b = np.intersect1d(in_a, in_b, return_indices=True)
    n_a, n_b, n_both, n_scores = len(a), len(b), len(at_a), scores.shape[1]
    test = "unpaired" if not n_both else "paired" if n_both == n_a == n_b else "partly paired"
    x = np.repeat([1.0, 0.0], [n_a, n_b])
    scores, covariates = np.hsplit(np.vstack([a, b]), [n_scores])
    if not covariates.shape[1]:
        effect, (a, b) = correlation(x, scores), np.split(scores, [n_a])
        difference, pvalue = a.mean(axis=0) - b.mean(axis=0), _t_test(a, b, at_a, at_b)
    else:
        terms = np.column_stack([np.ones(len(x)), covariates])
        effect = _partial_correlation(x, scores, terms)
        if test == "paired":
            changes, moves = np.hsplit(a - b, [n_scores])
            difference, pvalue = regression.fit(changes, np.ones(n_a), moves)
        elif n_both >= 3:
            difference, pvalue = regression.fit(scores, x, terms, pairs=(at_a, n_a + at_b))
        else:
            difference, pvalue = regression.fit(scores, x, terms, robust=True)
        pvalue = np.where(min(n_a, n_b) >= 2, pvalue, np.nan)
    test = "cells" if donor is None else f"donors, {test}"
    samples = not n_both and (donor is not None or n_a + n_b <= _MOST_SAMPLES)
    lopsided = samples and min(n_a, n_b) == 2 < max(n_a, n_b)
    return Association(test, n_a + n_b - n_both, effect, difference, pvalue, lopsided)


def _t_test(a: np.ndarray, b: np.ndarray, at_a: np.ndarray, at_b: np.ndarray) -> np.ndarray:
    """For partially overlapping samples (Derrick, Toher and White), with `at_` the shared donors.

    It is the paired test if every donor is in both groups, and Welch's if none is.
    """
    n_a, n_b, n_both, covariance = len(a), len(b), len(at_a), 0.0
    if min(n_a, n_b) < 2:
        return np.full(a.shape[1], np.nan)
    difference = a.mean(axis=0) - b.mean(axis=0)
    error_a, error_b = a.var(axis=0, ddof=1) / n_a, b.var(axis=0, ddof=1) / n_b
    if pairing := n_both >= 3 or n_both == n_a == n_b:
        paired = zip(a[at_a].T, b[at_b].T, strict=True)
        r = np.nan_to_num([correlation(x, y[:, None])[0] for x, y in paired])
        covariance = r * np.sqrt(error_a * error_b / (n_a * n_b)) * n_both
    with np.errstate(divide="ignore", invalid="ignore"):
        welch = (error_a + error_b) ** 2 / (error_a**2 / (n_a - 1) + error_b**2 / (n_b - 1))
        freedom = n_both - 1 + (welch - n_both + 1) * (1 - 2 * n_both / (n_a + n_b))
        t = difference / np.sqrt(np.maximum(error_a + error_b - 2 * covariance, 0))
        pvalue = _two_sided(t, freedom)
        if min(n_a, n_b) < _FEW_UNITS and not pairing:
            moments = ((x.mean(axis=0), x.std(axis=0, ddof=1), len(x)) for x in (a, b))
            student = stats.ttest_ind_from_stats(*next(moments), *next(moments))
            pvalue = np.maximum(pvalue, student.pvalue)
    return pvalue


def follow_trait(
    scores: np.ndarray,
    x: np.ndarray,
    donor: np.ndarray | None,
    covariates: np.ndarray | None = None,
) -> Association:
    """A trait that varies well within most donors is tested by their slopes; others by means."""
    covariates, x = _terms(covariates, len(x)), x - x.mean()
    if donor is not None:
        order = np.argsort(donor, kind="stable")
        cells = np.split(order, np.flatnonzero(np.diff(donor[order])) + 1)
        varying = [own for own in cells if np.ptp(x[own]) > 0]
        within = np.square(deviations(x, donor)).sum() >= VARIES_WITHIN * (x @ x)
        if within and len(varying) >= max(2, len(cells) / 2):
            return _within_donors(scores, x, deviations(covariates, donor), varying)
        scores, covariates = regression.adjust_cells(scores, covariates, donor)
        scores, x, covariates = (unit_means(each, donor)[0] for each in (scores, x, covariates))
    test, n = "cells" if donor is None else "donors, unpaired", len(x)
    if covariates.shape[1]:
        terms = np.column_stack([np.ones(n), covariates])
        r = _partial_correlation(x, scores, terms)
        return Association(test, n, r, *regression.fit(scores, x, terms))
    r = correlation(x, scores)
    with np.errstate(divide="ignore", invalid="ignore"):
        pvalue = _two_sided(r * np.sqrt((n - 2) / (1 - r * r)), n - 2)
        return Association(test, n, r, _slope(x, scores), pvalue)


def _within_donors(
    scores: np.ndarray, x: np.ndarray, covariates: np.ndarray, donors: list[np.ndarray]
) -> Association:
    """The t-test of the donors' slopes. `covariates` are centred within each donor."""
    least = 1e-6 * x.std()
    scores, x = (regression.residuals(each, covariates) for each in (scores, x))
    donors = [own for own in donors if x[own].std() > least]
    if len(donors) < 2:
        return Association.untested(scores.shape[1])
    effects = np.array([correlation(x[own], scores[own]) for own in donors])
    slopes = np.array([_slope(x[own], scores[own]) for own in donors])
    n, slope = len(donors), slopes.mean(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        pvalue = _two_sided(slope / slopes.std(axis=0, ddof=1) * np.sqrt(n), n - 1)
    effect = np.where(np.isnan(slope), np.nan, np.nan_to_num(effects).mean(axis=0))
    return Association("donors, paired", n, effect, slope, pvalue)


def _terms(covariates: np.ndarray | None, n: int) -> np.ndarray:
    return np.empty((n, 0)) if covariates is None else regression.standardised(covariates)


def _partial_correlation(x: np.ndarray, scores: np.ndarray, terms: np.ndarray) -> np.ndarray:
    left = regression.residuals(x, terms)
    return correlation(left * (left.std() > 1e-6 * x.std()), regression.residuals(scores, terms))


def _slope(x: np.ndarray, scores: np.ndarray) -> np.ndarray:
    x = x - x.mean()
    return x @ scores / (x @ x)


def _two_sided(t: np.ndarray, freedom: float | np.ndarray) -> np.ndarray:
    return 2 * special.stdtr(freedom, -np.abs(t))
