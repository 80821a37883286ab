"""Tests of scores against a trait, with cells or with donors as the independent units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special


@dataclass(frozen=True)
class Association:
    """The arrays have a value for each score."""

    test: str
    n: int
    effect: np.ndarray  # a correlation
    difference: np.ndarray  # of the mean scores, or per unit of a numeric trait
    pvalue: np.ndarray


def correlation(x: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """NaN where either does not vary."""
    if len(x) < 2 or np.ptp(x) == 0:
        return np.full(scores.shape[1], np.nan)
    x, scores = x - x.mean(), scores - scores.mean(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.clip(x @ scores / np.sqrt((x @ x) * np.square(scores).sum(axis=0)), -1, 1)


def compare_groups(scores: np.ndarray, inside: np.ndarray, donor: np.ndarray | None) -> Association:
    """The t-test for partially overlapping samples (Derrick, Toher and White).

    It is the paired test if every donor is in both groups, and Welch's if none is.
    """
    a, b, n_both, covariance = scores[inside], scores[~inside], 0, 0.0
    if donor is not None:
        (a, in_a), (b, in_b) = _means(a, donor[inside]), _means(b, donor[~inside])
        _, at_a, at_b = np.intersect1d(in_a, in_b, return_indices=True)
        n_both = len(at_a)
    n_a, n_b = len(a), len(b)
    test = "unpaired" if not n_both else "paired" if n_both == n_a == n_b else "partly paired"
    test = "cells" if donor is None else f"donors, {test}"
    effect = correlation(np.repeat([1.0, 0.0], [n_a, n_b]), np.concatenate([a, b]))
    difference, pvalue = a.mean(axis=0) - b.mean(axis=0), np.full(scores.shape[1], np.nan)
    if min(n_a, n_b) >= 2:
        error_a, error_b = a.var(axis=0, ddof=1) / n_a, b.var(axis=0, ddof=1) / n_b
        if n_both >= 3 or n_both == n_a == n_b:
            paired = zip(a[at_a].T, b[at_b].T, strict=True)
            r = np.nan_to_num([correlation(x, y[:, None])[0] for x, y in paired])
            covariance = r * np.sqrt(error_a * error_b / (n_a * n_b)) * n_both
        with np.errstate(divide="ignore", invalid="ignore"):
            welch = (error_a + error_b) ** 2 / (error_a**2 / (n_a - 1) + error_b**2 / (n_b - 1))
            freedom = n_both - 1 + (welch - n_both + 1) * (1 - 2 * n_both / (n_a + n_b))
            t = difference / np.sqrt(np.maximum(error_a + error_b - 2 * covariance, 0))
        pvalue = _two_sided(t, freedom)
    return Association(test, n_a + n_b - n_both, effect, difference, pvalue)


def follow_trait(scores: np.ndarray, x: np.ndarray, donor: np.ndarray | None) -> Association:
    """A trait that varies within most donors is tested by their slopes; others by their means."""
    if donor is not None:
        order = np.argsort(donor, kind="stable")
        cells = np.split(order, np.flatnonzero(np.diff(donor[order])) + 1)
        varying = [own for own in cells if np.ptp(x[own]) > 0]
        if len(varying) >= max(2, len(cells) / 2):
            effects = np.array([correlation(x[own], scores[own]) for own in varying])
            slopes = np.array([_slope(x[own], scores[own]) for own in varying])
            n, slope = len(varying), slopes.mean(axis=0)
            with np.errstate(divide="ignore", invalid="ignore"):
                pvalue = _two_sided(slope / slopes.std(axis=0, ddof=1) * np.sqrt(n), n - 1)
            effect = np.nan_to_num(effects).mean(axis=0)
            return Association("donors, paired", n, effect, slope, pvalue)
        scores, x = _means(scores, donor)[0], _means(x[:, None], donor)[0][:, 0]
    r, n = correlation(x, scores), len(x)
    with np.errstate(divide="ignore", invalid="ignore"):
        pvalue = _two_sided(r * np.sqrt((n - 2) / (1 - r * r)), n - 2)
        slope = _slope(x, scores)
    return Association("cells" if donor is None else "donors, unpaired", n, r, slope, pvalue)


def _slope(x: np.ndarray, scores: np.ndarray) -> np.ndarray:
    x = x - x.mean()
    return x @ scores / (x @ x)


def _means(values: np.ndarray, donor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    donors, index, sizes = np.unique(donor, return_inverse=True, return_counts=True)
    average = sparse.csr_array((1 / sizes[index], (index, np.arange(len(index)))))
    return average @ values, donors


def _two_sided(t: np.ndarray, freedom: float | np.ndarray) -> np.ndarray:
    return 2 * special.stdtr(freedom, -np.abs(t))
