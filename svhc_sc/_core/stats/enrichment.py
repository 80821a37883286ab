"""Whether a module holds more of a set's genes than chance would give."""

from __future__ import annotations

import numpy as np
from scipy import special


def overlap_pvalues(
    overlap: np.ndarray, module_size: np.ndarray, set_size: np.ndarray, n_genes: int
) -> np.ndarray:
    """The upper tail of the hypergeometric distribution, which is Fisher's one-sided test.

    There may be a million tests, but few distinct ones, and their tails are summed together.
    """
    shape = (n_genes + 1,) * 3
    codes = np.ravel_multi_index((overlap, module_size, set_size), shape)
    cases, case = np.unique(codes, return_inverse=True)
    k, n, m = np.unravel_index(cases, shape)
    log_factorial = special.gammaln(np.arange(n_genes + 1) + 1.0)

    def log_choose(total: np.ndarray | int, chosen: np.ndarray) -> np.ndarray:
        return log_factorial[total] - log_factorial[chosen] - log_factorial[total - chosen]

    certain = k <= np.maximum(n + m - n_genes, 0)
    tails, k, left = certain.astype(np.float64), k.copy(), np.flatnonzero(~certain)
    while len(left):
        own_k, own_n, own_m = k[left], n[left], m[left]
        ways = log_choose(own_m, own_k) + log_choose(n_genes - own_m, own_n - own_k)
        tails[left] += np.exp(ways - log_choose(n_genes, own_n))
        k[left] += 1
        left = left[own_k < np.minimum(own_n, own_m)]
    return np.minimum(tails, 1)[case]
