"""The tree without a matrix."""

import numpy as np
import pytest
from helpers import named
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.cluster import hierarchy
from scipy.spatial.distance import pdist

import svhc_sc as sv
from svhc_sc._core.data.matrix import Matrix
from svhc_sc._core.data.prepare import Input, check_matrix
from svhc_sc._core.distances import PEARSON
from svhc_sc._core.runtime.workers import Workers
from svhc_sc._core.trees import clustering


@pytest.fixture(scope="class")
def _matrix_free():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(clustering, "is_matrix_free", lambda *_, **__: True)
        patch.setattr(clustering, "_TARGETS", 64)
        yield


@pytest.mark.usefixtures("_matrix_free")
class TestWithoutAMatrix:
    @pytest.mark.parametrize("form", [np.array, sparse.csr_matrix])
    @given(
        seed=st.integers(0, 2**32),
        n=st.integers(3, 200),
        metric=st.sampled_from(["pearson", "cosine"]),
        batches=st.booleans(),
    )
    def test_the_tree_is_scipys(self, form, seed, n, metric, batches):
        rng = np.random.default_rng(seed)
        x = (rng.normal(size=(n, 30)) + rng.normal(size=30)) * (rng.random((n, 30)) < 0.3)
        x[:, :3] = rng.normal(size=(n, 3))
        adata = named(form(x))
        adata.var["batch"] = np.arange(30) % 2
        if batches:
            x = x - np.tile(x.reshape(n, 15, 2).mean(axis=1), 15)
        batch_key = "batch" if batches else None
        sv.tl.svhc(
            adata, "obs", zero_center=False, metric=metric, batch_key=batch_key, n_resamples=40
        )
        expected = hierarchy.linkage(pdist(x, metric.replace("pearson", "correlation")), "average")
        np.testing.assert_allclose(adata.uns["svhc"]["linkage"], expected, atol=1e-9)

    @given(seed=st.integers(0, 2**32), n=st.integers(3, 200))
    def test_forced_groups_give_the_tree_of_the_penalised_distances(self, seed, n):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(12, n))
        label = rng.integers(6, size=n)
        # Three groups in a parent that has elements of its own, a lone group, and elements of none.
        groups = np.column_stack([label[:, None] == [0, 1, 2, 4], label < 4])
        matrix = Matrix.of(x, np.arange(12), np.arange(n))
        checked = check_matrix(Input(matrix, matrix.columns), Workers())
        tree = clustering.build_tree(checked, PEARSON, "average", Workers(), groups)
        expected = clustering.tree_of_distances(pdist(x.T, "correlation"), "average", groups)
        np.testing.assert_allclose(tree.height, expected.height, atol=1e-9)

    def test_ties(self):
        x = np.random.default_rng(0).normal(size=(4, 20)).repeat(50, axis=0)
        adata = sv.tl.svhc(named(x), "obs", copy=True)
        assert (adata.uns["svhc"]["linkage"][:-3, 2] == 0).all()
        assert min(map(len, sv.get.clusters(adata).values())) == 50

    def test_screened_modules(self, blocks, monkeypatch):
        expected = sv.tl.modules(blocks, copy=True)
        monkeypatch.setattr("svhc_sc._core.modules.settings.MOST_SEARCHED", 20)
        sv.tl.modules(blocks)
        assert sv.get.hubs(blocks).keys() == sv.get.hubs(expected).keys()
        ours, theirs = (sv.get.clades(x, "svhc_modules").query("flat") for x in (blocks, expected))
        assert ours["members"].map(set).tolist() == theirs["members"].map(set).tolist()
        np.testing.assert_allclose(ours["height"], theirs["height"], atol=1e-5)
