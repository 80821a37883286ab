"""Whether a module holds more of a gene set's genes than chance would give."""

from __future__ import annotations

import numpy as np
from scipy import special


def overlap_pvalues(
    overlap: np.ndarray, module_size: np.ndarray, set_size: np.ndarray, n_genes: int
) -> np.ndarray:
    """Fisher's one-sided test of each overlap between a module and a set, among `n_genes`.

    Among N genes, a module of n and a set of m share k with the chance below. SciPy's `hypergeom`
    takes seconds to sum it for a large library of sets.

        C(m, k) C(N - m, n - k) / C(N, n)
    """
    # There may be a million tests, but few distinct ones. One integer stands for the three counts.
    shape = (n_genes + 1, n_genes + 1, n_genes + 1)
    codes = np.ravel_multi_index((overlap, module_size, set_size), shape)
    distinct_codes, code_of_test = np.unique(codes, return_inverse=True)
    k, n, m = np.unravel_index(distinct_codes, shape)
    log_factorial = special.gammaln(np.arange(n_genes + 1) + 1.0)

    def log_choose(total: np.ndarray | int, chosen: np.ndarray) -> np.ndarray:
        return log_factorial[total] - log_factorial[chosen] - log_factorial[total - chosen]

    is_certain = k <= np.maximum(n + m - n_genes, 0)
    tails = np.where(is_certain, 1.0, 0.0)
    left = np.flatnonzero(~is_certain)
    while len(left):  # each round adds the next term to all tails that have one left
        log_ways = log_choose(m[left], k[left]) + log_choose(n_genes - m[left], n[left] - k[left])
        tails[left] += np.exp(log_ways - log_choose(n_genes, n[left]))
        left = left[k[left] < np.minimum(n[left], m[left])]
        k[left] += 1
    return np.minimum(tails, 1)[code_of_test]


def sizes_by_annotation(
    overlap: np.ndarray, module_sizes: np.ndarray, set_sizes: np.ndarray, n_genes: int
) -> np.ndarray:
    """How many genes each module counts as against each set, as (modules, sets).

    Well-studied genes are in many sets, and meet any set more often. So a module counts by its
    share of the entries of all other sets, but never as fewer genes than it has.
    """
    in_module = overlap.sum(axis=1, keepdims=True) - overlap
    in_all = np.maximum(set_sizes.sum() - set_sizes, 1)
    sizes = np.round(n_genes * in_module / in_all).astype(np.int64)
    return np.maximum(sizes, module_sizes[:, None])
