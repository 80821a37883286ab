"""Whether a set of elements correlates more than random sets of like expression do."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import squareform

from ..data.checked import CheckedMatrix
from ..distances.metrics import PEARSON
from ..runtime import memory
from ..runtime.workers import Workers

MIN_GENES = 3
_POOL = 3000  # the most elements that random sets are drawn from
_PER_BIN, _MOST_BINS = 200, 10


def compare_with_random_sets(
    checked: CheckedMatrix, sets: Sequence[np.ndarray], n_draws: int, seed: int, workers: Workers
) -> np.ndarray:
    """Columns: each set's mean correlation, the random sets' mean and spread, and the p-value.

    A few correlated members can carry the mean. So the set must also beat random ones without its
    best connected third, which it cannot if no more than those hold together.
    """
    rng, n = np.random.default_rng(seed), checked.n_elements
    pool = np.sort(rng.permutation(n)[:_POOL])
    used = np.union1d(pool, np.concatenate(sets))
    memory.require(32 * len(used) ** 2, f"Correlating {len(used):,} genes", "Use fewer modules.")
    correlation = squareform(1 - PEARSON.observed(checked.take_elements(used), workers))
    n_bins = int(np.clip(len(pool) // _PER_BIN, 1, _MOST_BINS))
    expression = np.argsort(np.argsort(checked.summary.mean, kind="stable")) * n_bins // n
    bins, in_pool = expression[used], np.isin(used, pool)

    def mean_correlation(members: np.ndarray) -> float:
        return correlation[np.ix_(members, members)].sum() / (len(members) * (len(members) - 1))

    def compare(members: np.ndarray) -> tuple[float, float, float, float]:
        draws = []
        for own_bin, need in zip(*np.unique(bins[members], return_counts=True), strict=True):
            offer = np.flatnonzero((bins == own_bin) & in_pool)
            offer = offer if len(offer) > need else np.flatnonzero(bins == own_bin)
            draws.append(rng.permuted(np.tile(offer, (n_draws, 1)), axis=1)[:, :need])
        null = np.array([mean_correlation(draw) for draw in np.hstack(draws)])
        observed = mean_correlation(members)
        pvalue = (1 + np.count_nonzero(null >= observed - 1e-12)) / (1 + n_draws)
        return observed, null.mean(), null.std(), pvalue

    results = np.full((len(sets), 4), np.nan)
    for index, elements in enumerate(sets):
        if len(elements) >= MIN_GENES:
            members = np.searchsorted(used, elements)
            results[index] = compare(members)
            connected = np.argsort(correlation[np.ix_(members, members)].sum(axis=1))
            rest = members[connected[: 2 * len(members) // 3]]
            results[index, 3] = max(results[index, 3], compare(rest)[3])
    return results
