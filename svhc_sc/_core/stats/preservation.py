"""Whether a set of genes correlates more than random sets of similar expression do."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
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
_LARGEST_SHARE_DRAWN = 0.5  # of a bin, or the random sets would be too alike to show their spread
_TIE = 1e-12  # a random set that is within rounding of the observed one counts against it


class SignedSet(NamedTuple):
    """Genes, each with 1 or -1. Those of opposite sign should correlate negatively."""

    genes: np.ndarray
    signs: np.ndarray

    def take(self, places: np.ndarray) -> SignedSet:
        return SignedSet(self.genes[places], self.signs[places])


def mean_correlation(correlations: np.ndarray) -> float:
    """The mean over the pairs of a square matrix with zeros on its diagonal."""
    return correlations.sum() / (len(correlations) * (len(correlations) - 1))


class _SetComparison(NamedTuple):
    """A set's mean correlation, against those of random sets."""

    observed: float
    null_mean: float
    null_spread: float
    pvalue: float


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
    null = _RandomSets(
        pool=pool,
        correlations=correlation_matrix(checked.take_elements(pool), workers),
        expression=checked.summary.mean,
        degrees_of_freedom=checked.degrees_of_freedom,
        n_draws=n_draws,
        rng=rng,
    )
    tested = [index for index, members in enumerate(sets) if len(members.genes) >= MIN_GENES]
    within = correlations_within(checked, [sets[index].genes for index in tested], workers)

    results = np.full((len(sets), len(_SetComparison._fields)), np.nan)
    for index, correlations in zip(tested, within, strict=True):
        members = sets[index]
        correlations *= np.outer(members.signs, members.signs)
        others = np.setdiff1d(pool, members.genes, assume_unique=True)
        whole = null.compare(members, mean_correlation(correlations), others)
        # A few correlated members can carry the mean, so it must hold without the best third too.
        kept = np.argsort(correlations.sum(axis=1))[: 2 * len(correlations) // 3]
        among_kept = correlations[np.ix_(kept, kept)]
        rest = null.compare(members.take(kept), mean_correlation(among_kept), others)
        results[index] = whole._replace(pvalue=max(whole.pvalue, rest.pvalue))
    return results


@dataclass(frozen=True, eq=False)
class _RandomSets:
    """The genes that random sets are drawn from."""

    pool: np.ndarray  # ascending
    correlations: np.ndarray  # (pool, pool)
    expression: np.ndarray  # of all genes
    degrees_of_freedom: int
    n_draws: int
    rng: np.random.Generator

    def compare(self, members: SignedSet, observed: float, others: np.ndarray) -> _SetComparison:
        if len(others) < _SMALLEST_POOL:
            null = self._of_unrelated_genes(len(members.genes))
        else:
            null = self._of_drawn_genes(members, others)
        n_as_high = np.count_nonzero(null >= observed - _TIE)
        # The set itself counts as one of the draws, so that the p-value is never 0.
        pvalue = (1 + n_as_high) / (1 + self.n_draws)
        return _SetComparison(observed, null.mean(), null.std(), pvalue)

    def _of_unrelated_genes(self, n_genes: int) -> np.ndarray:
        """The sum of k standardised genes has k (1 + (k - 1) r) for its variance."""
        freedom = max(self.degrees_of_freedom, 1)
        variance_ratio = self.rng.chisquare(freedom, self.n_draws) / freedom
        return (variance_ratio - 1) / (n_genes - 1)

    def _of_drawn_genes(self, members: SignedSet, others: np.ndarray) -> np.ndarray:
        """Draw for each member a gene of its bin. Of a large set, a part stands for the whole.

        Smaller sets vary more, so that errs on the safe side.
        """
        n_most = int(_LARGEST_SHARE_DRAWN * len(others))
        genes, signs = members.take(self.rng.permutation(len(members.genes))[:n_most])
        bin_of_member, bin_of_other = _bins(self.expression[genes], self.expression[others])
        places = np.searchsorted(self.pool, others).astype(np.int32)

        drawn = np.empty((self.n_draws, len(genes)), np.int64)
        for expression_bin in np.unique(bin_of_member):
            in_bin = np.flatnonzero(bin_of_member == expression_bin)
            drawn[:, in_bin] = self._draw(places[bin_of_other == expression_bin], len(in_bin))

        total = np.zeros(self.n_draws)
        for member in range(1, len(genes)):
            with_earlier = drawn[:, member, None] * len(self.pool) + drawn[:, :member]
            total += signs[member] * (self.correlations.take(with_earlier) @ signs[:member])
        return total / math.comb(len(genes), 2)

    def _draw(self, candidates: np.ndarray, size: int) -> np.ndarray:
        """Rows of `size` distinct candidates, by the first steps of Fisher and Yates's shuffle."""
        left = np.tile(candidates, (self.n_draws, 1))
        rows = np.arange(self.n_draws)
        for step in range(size):
            chosen = self.rng.integers(step, len(candidates), self.n_draws)
            left[rows, step], left[rows, chosen] = left[rows, chosen], left[rows, step]
        return left[:, :size]


def _bins(members: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bin two sets of mean expression. Bins share the others evenly, and leave room for members."""
    n_bins = int(np.clip(len(others) // _GENES_PER_BIN, 1, _MOST_BINS))
    while True:
        edges = np.quantile(others, np.arange(1, n_bins) / n_bins)
        bin_of_member = np.searchsorted(edges, members)
        bin_of_other = np.searchsorted(edges, others)
        n_needed = np.bincount(bin_of_member, minlength=n_bins)
        n_offered = np.bincount(bin_of_other, minlength=n_bins)
        if (n_needed <= _LARGEST_SHARE_DRAWN * n_offered).all():
            return bin_of_member, bin_of_other
        n_bins -= 1
