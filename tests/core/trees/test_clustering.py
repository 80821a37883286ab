"""The tree from a matrix of distances."""

import numpy as np
from helpers import SEEDS
from hypothesis import given
from hypothesis import strategies as st
from scipy.cluster import hierarchy

from svhc_sc._core.trees.clustering import tree_of_distances


@given(seed=SEEDS, n=st.integers(2, 120), n_values=st.sampled_from([1, 3, 20, 2**40]))
def test_average_linkage_is_scipys_ties_included(seed, n, n_values):
    distances = np.random.default_rng(seed).integers(n_values, size=n * (n - 1) // 2) / 2
    expected = hierarchy.linkage(distances, "average")
    ours = tree_of_distances(distances, "average", np.zeros((n, 0), dtype=bool))
    np.testing.assert_allclose(ours.linkage, expected, rtol=1e-14)
