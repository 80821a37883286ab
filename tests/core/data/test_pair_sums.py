"""Each route to the sums of pairs, against one matrix product."""

import numpy as np
import pytest
from helpers import SEEDS
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from svhc_sc._core.data import pair_sums
from svhc_sc._core.data.matrix import DenseTile, SparseTile
from svhc_sc._core.runtime.workers import Workers


def sparse_tile(x):
    rows = sparse.csr_array(x)
    return SparseTile(
        rows.indptr.astype(np.int64), rows.indices.astype(np.uint32), rows.data, x.shape[1]
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@given(seed=SEEDS, n=st.integers(2, 300), share=st.floats(0, 1), density=st.floats(0, 1))
def test_sums_of_pairs_are_the_matrix_product(dtype, seed, n, share, density):
    rng, n_rows = np.random.default_rng(seed), max(1, round(share * n))
    seen = density * rng.random((n, 1)) ** 2
    summands, expected = [], np.zeros((2, n, n))
    for form, target in ((sparse_tile, 0), (sparse_tile, 1), (DenseTile, 1), (sparse_tile, 0)):
        x = rng.normal(size=(n, rng.integers(1, 60)))
        x, weights = x * (rng.random(x.shape) < seen), rng.poisson(1, x.shape[1]) * 1.0
        summands.append(pair_sums.Summand(form(x), weights, target))
        expected[target] += (x * weights) @ x.T
    i, j = np.triu_indices(n, 1)
    pairs = np.zeros((2, (i < n_rows).sum()), dtype)
    pair_sums.add_pair_sums(summands, pairs, n_rows, Workers())
    np.testing.assert_allclose(
        pairs, expected[:, i, j][:, i < n_rows], atol=300 * np.finfo(dtype).eps
    )
