"""Whether a module holds more of a gene set's genes than chance would give."""

from __future__ import annotations

import numpy as np
from scipy import special


def overlap_pvalues(
    overlap: np.ndarray, module_size: np.ndarray, set_size: np.ndarray, n_genes: int
) -> np.ndarray:
    """Fisher's one-sided test of each overlap between a module and a set, among `n_genes`."""
    # There may be a million tests, but few distinct ones. One integer stands for the three counts.
    shape = (n_genes + 1, n_genes + 1, n_genes + 1)
    codes = np.ravel_multi_index((overlap, module_size, set_size), shape)
    distinct_codes, code_of_test = np.unique(codes, return_inverse=True)
    overlap, module_size, set_size = np.unravel_index(distinct_codes, shape)
    return _hypergeometric_tails(overlap, module_size, set_size, n_genes)[code_of_test]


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


def _hypergeometric_tails(
    overlap: np.ndarray, module_size: np.ndarray, set_size: np.ndarray, n_genes: int
) -> np.ndarray:
    """The chance of each overlap or a larger one.

    Among N genes, a module of n and a set of m share k with the chance

        C(m, k) C(N - m, n - k) / C(N, n)
    """
    log_factorial = special.gammaln(np.arange(n_genes + 1) + 1.0)

    def log_choose(total: np.ndarray | int, chosen: np.ndarray) -> np.ndarray:
        return log_factorial[total] - log_factorial[chosen] - log_factorial[total - chosen]

    least_possible = np.maximum(module_size + set_size - n_genes, 0)
    is_certain = overlap <= least_possible
    tails = np.where(is_certain, 1.0, 0.0)

    # Each round adds the next term to all tails that have one left.
    unfinished = np.flatnonzero(~is_certain)
    n_rounds = 0
    while len(unfinished):
        k = overlap[unfinished] + n_rounds
        n = module_size[unfinished]
        m = set_size[unfinished]
        log_ways = log_choose(m, k) + log_choose(n_genes - m, n - k)
        tails[unfinished] += np.exp(log_ways - log_choose(n_genes, n))
        unfinished = unfinished[k < np.minimum(n, m)]
        n_rounds += 1
    return np.minimum(tails, 1)
