"""Whether a set of genes correlates more than random sets of similar expression do."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..data.checked import CheckedMatrix
from ..distances import correlation_matrix, correlations_within
from ..runtime.workers import Workers

MIN_GENES = 3  # so that a pair is left without the best connected third
_LARGEST_POOL = 3000  # of genes to draw from, since all their correlations are held
_SMALLEST_POOL = 20  # fewer are no background, and unrelated genes are simulated in their place
# Bins of mean expression: as many as leave each enough genes to draw varied sets from.
_GENES_PER_BIN = 200
_MOST_BINS = 10
_LARGEST_SHARE_DRAWN = 0.5  # of a bin, or the random sets would be too alike to show their variance
_TIE = 1e-12  # a random set that is within rounding of the observed one counts against it


class SignedSet(NamedTuple):
    """Genes, each with 1 or -1. Those of opposite sign should correlate negatively."""

    genes: np.ndarray
    signs: np.ndarray


def compare_with_random_sets(
    checked: CheckedMatrix,
    sets: Sequence[SignedSet],
    background: np.ndarray,
    n_draws: int,
    seed: int,
    workers: Workers,
) -> np.ndarray:
    """Compare each set of genes with `n_draws` random ones, of other genes of the `background`.

    Returns (sets, 4): the set's mean correlation, the random sets' mean and standard deviation,
    and the p-value. A set with too few genes gets NaN.
    """
    rng = np.random.default_rng(seed)
    pool = np.sort(rng.permutation(background)[:_LARGEST_POOL])
    in_pool = correlation_matrix(checked.take_elements(pool), workers)
    expression = checked.summary.mean

    def random_means(genes: np.ndarray, signs: np.ndarray, others: np.ndarray) -> np.ndarray:
        if len(others) < _SMALLEST_POOL:
            # The sum of k standardised genes has k (1 + (k - 1) r) for its variance.
            freedom = max(checked.degrees_of_freedom, 1)
            return (rng.chisquare(freedom, n_draws) / freedom - 1) / (len(genes) - 1)
        # Of a large set, a part stands for the whole. It varies more, which errs on the safe side.
        part = rng.permutation(len(genes))[: int(_LARGEST_SHARE_DRAWN * len(others))]
        signs = signs[part]
        drawn = others[_draw_alike(expression[genes[part]], expression[pool[others]], n_draws, rng)]
        total = np.zeros(n_draws)
        for member in range(1, len(part)):
            with_earlier = drawn[:, member, None] * len(pool) + drawn[:, :member]
            total += signs[member] * (in_pool.take(with_earlier) @ signs[:member])
        return total / math.comb(len(part), 2)

    tested = [index for index, members in enumerate(sets) if len(members.genes) >= MIN_GENES]
    within = correlations_within(checked, [sets[index].genes for index in tested], workers)
    results = np.full((len(sets), 4), np.nan)
    for index, correlations in zip(tested, within, strict=True):
        genes, signs = sets[index]
        correlations *= np.outer(signs, signs)
        others = np.flatnonzero(~np.isin(pool, genes))
        observed = mean_correlation(correlations)
        null = random_means(genes, signs, others)
        # A few correlated members can carry the mean, so it must hold without the best third too.
        kept = np.argsort(correlations.sum(axis=1))[: 2 * len(genes) // 3]
        observed_kept = mean_correlation(correlations[np.ix_(kept, kept)])
        null_kept = random_means(genes[kept], signs[kept], others)
        n_as_high = max(np.sum(null >= observed - _TIE), np.sum(null_kept >= observed_kept - _TIE))
        # The set itself counts as one of the draws, so that the p-value is never 0.
        results[index] = observed, null.mean(), null.std(), (1 + n_as_high) / (1 + n_draws)
    return results


def mean_correlation(correlations: np.ndarray) -> float:
    """The mean over the pairs of a square matrix with zeros on its diagonal."""
    return correlations.sum() / (len(correlations) * (len(correlations) - 1))


def _draw_alike(
    members: np.ndarray, others: np.ndarray, n_draws: int, rng: np.random.Generator
) -> np.ndarray:
    """Given mean expressions, draw rows of distinct `others`: for each member, one of its bin."""
    # The bins share the others evenly, and must leave room for the members.
    for n_bins in range(np.clip(len(others) // _GENES_PER_BIN, 1, _MOST_BINS), 0, -1):
        edges = np.quantile(others, np.arange(1, n_bins) / n_bins)
        bin_of_member = np.searchsorted(edges, members)
        bin_of_other = np.searchsorted(edges, others)
        n_needed = np.bincount(bin_of_member, minlength=n_bins)
        if (n_needed <= _LARGEST_SHARE_DRAWN * np.bincount(bin_of_other, minlength=n_bins)).all():
            break

    drawn = np.empty((n_draws, len(members)), np.int64)
    rows = np.arange(n_draws)
    for code in np.flatnonzero(n_needed):
        # These are the first steps of Fisher and Yates's shuffle.
        left = np.tile(np.flatnonzero(bin_of_other == code).astype(np.int32), (n_draws, 1))
        for step in range(n_needed[code]):
            chosen = rng.integers(step, left.shape[1], n_draws)
            left[rows, step], left[rows, chosen] = left[rows, chosen], left[rows, step]
        drawn[:, bin_of_member == code] = left[:, : n_needed[code]]
    return drawn
