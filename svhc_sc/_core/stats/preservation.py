"""Whether a set of genes correlates more than random sets of similar expression do."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..data.checked import CheckedMatrix
from ..distances.correlations import correlation_matrix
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

    def correlations(self, among_all: np.ndarray) -> np.ndarray:
        return among_all[np.ix_(self.genes, self.genes)] * np.outer(self.signs, self.signs)

    def mean_correlation(self, among_all: np.ndarray) -> float:
        """`among_all` has zeros on its diagonal."""
        n_pairs = len(self.genes) * (len(self.genes) - 1)
        return self.signs @ among_all[np.ix_(self.genes, self.genes)] @ self.signs / n_pairs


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
    pool = rng.permutation(background)[:_LARGEST_POOL]
    genes = np.union1d(pool, np.concatenate([gene_set.genes for gene_set in sets]))
    null = _RandomSets(
        correlations=correlation_matrix(checked.take_elements(genes), workers),
        expression=checked.summary.mean[genes],
        degrees_of_freedom=checked.degrees_of_freedom,
        n_draws=n_draws,
        rng=rng,
    )
    in_pool = np.flatnonzero(np.isin(genes, pool))

    results = np.full((len(sets), len(_SetComparison._fields)), np.nan)
    for index, gene_set in enumerate(sets):
        if len(gene_set.genes) < MIN_GENES:
            continue
        members = gene_set._replace(genes=np.searchsorted(genes, gene_set.genes))
        others = np.setdiff1d(in_pool, members.genes)
        whole = null.compare(members, others)
        # A few correlated members can carry the mean, so the set must also hold without them.
        rest = null.compare(_without_best_connected_third(members, null.correlations), others)
        results[index] = whole._replace(pvalue=max(whole.pvalue, rest.pvalue))
    return results


def _without_best_connected_third(members: SignedSet, correlations: np.ndarray) -> SignedSet:
    connectivity = members.correlations(correlations).sum(axis=1)
    n_kept = 2 * len(members.genes) // 3
    return members.take(np.argsort(connectivity)[:n_kept])


@dataclass(frozen=True, eq=False)
class _RandomSets:
    """The genes that random sets are drawn from, and those of the sets that are tested."""

    correlations: np.ndarray  # (genes, genes), with zeros on the diagonal
    expression: np.ndarray
    degrees_of_freedom: int
    n_draws: int
    rng: np.random.Generator

    def compare(self, members: SignedSet, pool: np.ndarray) -> _SetComparison:
        observed = members.mean_correlation(self.correlations)
        if len(pool) < _SMALLEST_POOL:
            null = self._of_unrelated_genes(len(members.genes))
        else:
            null = self._of_drawn_genes(members, pool)
        n_as_high = np.count_nonzero(null >= observed - _TIE)
        # The set itself counts as one of the draws, so that the p-value is never 0.
        pvalue = (1 + n_as_high) / (1 + self.n_draws)
        return _SetComparison(observed, null.mean(), null.std(), pvalue)

    def _of_unrelated_genes(self, n_genes: int) -> np.ndarray:
        """The sum of k standardised genes has k (1 + (k - 1) r) for its variance."""
        freedom = max(self.degrees_of_freedom, 1)
        variance_ratio = self.rng.chisquare(freedom, self.n_draws) / freedom
        return (variance_ratio - 1) / (n_genes - 1)

    def _of_drawn_genes(self, members: SignedSet, pool: np.ndarray) -> np.ndarray:
        """Draw for each member a gene of its bin. Of a large set, a part stands for the whole.

        Smaller sets vary more, so that errs on the safe side.
        """
        n_most = int(_LARGEST_SHARE_DRAWN * len(pool))
        members = members.take(self.rng.permutation(len(members.genes))[:n_most])
        bin_of_gene = self._expression_bins(members.genes, pool)

        drawn = np.empty((self.n_draws, len(members.genes)), np.int64)
        for expression_bin in np.unique(bin_of_gene[members.genes]):
            in_bin = np.flatnonzero(bin_of_gene[members.genes] == expression_bin)
            candidates = pool[bin_of_gene[pool] == expression_bin]
            shuffled = self.rng.permuted(np.tile(candidates, (self.n_draws, 1)), axis=1)
            drawn[:, in_bin] = shuffled[:, : len(in_bin)]
        sets = (SignedSet(genes, members.signs) for genes in drawn)
        return np.array([each.mean_correlation(self.correlations) for each in sets])

    def _expression_bins(self, members: np.ndarray, pool: np.ndarray) -> np.ndarray:
        """Each gene's bin. The bins share the pool evenly, and leave room for these members."""
        n_bins = int(np.clip(len(pool) // _GENES_PER_BIN, 1, _MOST_BINS))
        while True:
            edges = np.quantile(self.expression[pool], np.arange(1, n_bins) / n_bins)
            bins = np.searchsorted(edges, self.expression)
            n_needed = np.bincount(bins[members], minlength=n_bins)
            n_offered = np.bincount(bins[pool], minlength=n_bins)
            if (n_needed <= _LARGEST_SHARE_DRAWN * n_offered).all():
                return bins
            n_bins -= 1
