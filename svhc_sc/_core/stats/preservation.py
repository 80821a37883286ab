"""Whether a set of genes correlates more than random sets of similar expression do."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import squareform

from ..data.checked import CheckedMatrix
from ..distances.metrics import PEARSON
from ..runtime import memory
from ..runtime.workers import Workers

MIN_GENES = 3  # so that a pair is left without the best connected third
_LARGEST_POOL = 3000  # of genes to draw from, since all their correlations are held
# Bins of mean expression: as many as leave each enough genes to draw varied sets from.
_GENES_PER_BIN = 200
_MOST_BINS = 10
_MATRIX_BYTES = 32  # times the square of the number of genes, with the copies on the way
_TIE = 1e-12  # a random set that is within rounding of the observed one counts against it


class _SetComparison(NamedTuple):
    """A set's mean correlation, against those of random sets."""

    observed: float
    null_mean: float
    null_spread: float
    pvalue: float


def compare_with_random_sets(
    checked: CheckedMatrix, sets: Sequence[np.ndarray], n_draws: int, seed: int, workers: Workers
) -> np.ndarray:
    """Compare each set of genes with `n_draws` random ones.

    Returns (sets, 4): the set's mean correlation, the random sets' mean and standard deviation,
    and the p-value. A set with too few genes gets NaN.
    """
    rng = np.random.default_rng(seed)
    pool = np.sort(rng.permutation(checked.n_elements)[:_LARGEST_POOL])
    genes = np.union1d(pool, np.concatenate(sets))
    memory.require(
        _MATRIX_BYTES * len(genes) ** 2, f"Correlating {len(genes):,} genes", "Use fewer modules."
    )
    null = _RandomSets(
        correlations=squareform(1 - PEARSON.observed(checked.take_elements(genes), workers)),
        expression_bin=_expression_bins(checked.summary.mean, len(pool))[genes],
        in_pool=np.isin(genes, pool),
        n_draws=n_draws,
        rng=rng,
    )

    results = np.full((len(sets), len(_SetComparison._fields)), np.nan)
    for index, gene_set in enumerate(sets):
        if len(gene_set) < MIN_GENES:
            continue
        members = np.searchsorted(genes, gene_set)
        whole = null.compare(members)
        # A few correlated members can carry the mean, so the set must also hold without them.
        rest = null.compare(_without_best_connected_third(members, null.correlations))
        results[index] = whole._replace(pvalue=max(whole.pvalue, rest.pvalue))
    return results


def _expression_bins(mean_expression: np.ndarray, pool_size: int) -> np.ndarray:
    """Each gene's bin of mean expression. The bins hold equally many genes."""
    n_bins = int(np.clip(pool_size // _GENES_PER_BIN, 1, _MOST_BINS))
    rank = np.argsort(np.argsort(mean_expression, kind="stable"))
    return rank * n_bins // len(mean_expression)


def _without_best_connected_third(members: np.ndarray, correlations: np.ndarray) -> np.ndarray:
    connectivity = correlations[np.ix_(members, members)].sum(axis=1)
    n_kept = 2 * len(members) // 3
    return members[np.argsort(connectivity)[:n_kept]]


@dataclass(frozen=True, eq=False)
class _RandomSets:
    """The genes that random sets are drawn from, and those of the sets that are tested."""

    correlations: np.ndarray  # (genes, genes), with zeros on the diagonal
    expression_bin: np.ndarray
    in_pool: np.ndarray  # a mask of the genes that were sampled to be drawn from
    n_draws: int
    rng: np.random.Generator

    def compare(self, members: np.ndarray) -> _SetComparison:
        observed = self._mean_correlation(members)
        null = np.array([self._mean_correlation(drawn) for drawn in self._draw_like(members)])
        n_as_high = np.count_nonzero(null >= observed - _TIE)
        # The set itself counts as one of the draws, so that the p-value is never 0.
        pvalue = (1 + n_as_high) / (1 + self.n_draws)
        return _SetComparison(observed, null.mean(), null.std(), pvalue)

    def _draw_like(self, members: np.ndarray) -> np.ndarray:
        """(draws, members): random sets with as many genes from each bin as `members` has."""
        bins, counts = np.unique(self.expression_bin[members], return_counts=True)
        drawn_by_bin = []
        for expression_bin, n_needed in zip(bins, counts, strict=True):
            in_bin = self.expression_bin == expression_bin
            candidates = np.flatnonzero(in_bin & self.in_pool)
            if len(candidates) <= n_needed:  # the pool leaves no choice
                candidates = np.flatnonzero(in_bin)
            shuffled = self.rng.permuted(np.tile(candidates, (self.n_draws, 1)), axis=1)
            drawn_by_bin.append(shuffled[:, :n_needed])
        return np.hstack(drawn_by_bin)

    def _mean_correlation(self, genes: np.ndarray) -> float:
        n_pairs = len(genes) * (len(genes) - 1)
        return self.correlations[np.ix_(genes, genes)].sum() / n_pairs
