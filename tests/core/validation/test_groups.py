"""The test of a tree of groups: its arithmetic, its false rate and its power."""

from itertools import permutations

import anndata
import dask.array as da
import literal
import numpy as np
import pytest
from experiments import groups, repeat
from helpers import SEEDS, assert_same_result, cluster_sets, named
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import svhc_sc as sv
from svhc_sc._core.data.groups import BlockSums
from svhc_sc._core.trees.tree import Tree
from svhc_sc._core.validation.groups import DENOISED_METRICS, GroupHeights

DONORS = {"resample_by": "donor"}
PAIRS = [{"0", "1"}, {"2", "3"}, {"4", "5"}]


@pytest.fixture
def pairs():
    rng, cell = np.random.default_rng(0), np.arange(360)
    x = rng.normal(size=(3, 60))[cell % 6 // 2] + rng.normal(size=(360, 60))
    adata = named(np.maximum(x, 0), group=(cell % 6).astype(str), donor=cell // 36)
    adata.var["set"], adata.var["length"] = np.arange(60) % 12, rng.normal(size=60)
    return adata


def run(adata, **options):
    return sv.tl.svhc(adata, "obs", groupby="group", n_resamples=200, **options)


@given(seed=SEEDS, metric=st.sampled_from(DENOISED_METRICS), by_donor=st.booleans())
def test_heights_use_only_pairs_of_different_blocks(seed, metric, by_donor):
    rng = np.random.default_rng(seed)
    sizes, w = rng.integers(1, 5, (6, 5)).astype(float), rng.uniform(0.5, 2, 6)
    sums = sizes[:, :, None] * (rng.normal(size=(5, 30)) + rng.normal(0, 0.5, (6, 5, 30)))
    products = np.empty((5, 5))
    for a, b in np.ndindex(5, 5):
        blocks = list(permutations(range(6), 2) if by_donor or a == b else np.ndindex(6, 6))
        products[a, b] = sum(w[i] * w[j] * sums[i, a] @ sums[j, b] for i, j in blocks)
        products[a, b] /= sum(w[i] * w[j] * sizes[i, a] * sizes[j, b] for i, j in blocks)
    squares = products.diagonal()
    r = products / np.sqrt(np.outer(squares, squares))
    square = {"abs_pearson": 1 - abs(r), "euclidean": squares[:, None] + squares - 2 * products}
    tree = Tree(literal.tree(rng.normal(size=(9, 5))))
    expected = [literal.height(square.get(metric, 1 - r), *x) for x in literal.sides(tree.linkage)]
    source = GroupHeights(tree, sums[:, tree.order], sizes[:, tree.order], by_donor, metric)
    found = source.heights(w[None])[:, 0]
    np.testing.assert_allclose(found**2 if metric == "euclidean" else found, expected)


def test_filled_sums_keep_the_mean_and_its_noise():
    x = np.random.default_rng(0).normal(size=(12, 1, 4))
    x[:5, 0, 1] = x[1:, 0, 3] = np.nan
    sums, genes = BlockSums(
        np.ones((12, 1)), np.nan_to_num(x), 1.0 * np.isnan(x), False
    ).completed()
    x = x[:, :, genes]
    assert genes.tolist() == [0, 1, 2]
    np.testing.assert_allclose(sums.mean(axis=0), np.nanmean(x, axis=0))
    errors = np.nanvar(x, axis=0, ddof=1) / np.isfinite(x).sum(axis=0)
    np.testing.assert_allclose(sums.var(axis=0, ddof=1) / 12, errors)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"scaled": True},
        {"holes": 0.1},
        {"holdout": 0.5},
        {"metric": "spearman"},
        {"metric": "euclidean", "method": "ward"},
        {"pvalue": "gaussian"},
        DONORS | {"n_donors": 8},
    ],
    ids=str,
)
def test_random_groups_are_not_validated_and_types_are(options):
    noise, mixed = (repeat(groups, 8, 500, x, n_resamples=96, **options) for x in (False, True))
    assert noise["false"] + mixed["false"] <= 0.15
    assert mixed["power"] >= 0.9
    assert not noise["warned"] + mixed["warned"]


def test_donors_that_differ_make_clades_unless_they_are_resampled():
    assert (
        repeat(groups, 5, 1000, False, n_donors=5, n_resamples=200, resample_by=False)["false"]
        >= 0.8
    )
    assert repeat(groups, 5, 1000, False, n_donors=5, n_resamples=200)["false"] == 0


@pytest.mark.parametrize(
    "options",
    [
        {"resample_by": "set"},
        {"batch_key": "set", "covariates": "length"},
        {"metric": lambda u, v: np.abs(u - v).sum()},
        {"pvalue": "au", "holdout": 0.3},
        {"use": "obsm.X_pca", **DONORS},
        {"holdout": 0.5, **DONORS},
    ],
    ids=lambda options: " ".join(options),
)
def test_every_option_serves_groups(pairs, options):
    pairs.obsm["X_pca"] = pairs.X
    run(pairs, **options)
    assert all(pair in cluster_sets(pairs) for pair in PAIRS)


@pytest.mark.parametrize("options", [{}, DONORS])
def test_storage_and_threads_do_not_matter(pairs, tmp_path, options):
    expected = run(pairs, copy=True, **options)
    pairs.X = sparse.csr_matrix(pairs.X)
    pairs.write_h5ad(tmp_path / "a.h5ad")
    lazy = anndata.AnnData(da.from_array(expected.X, (100, 25)), obs=pairs.obs)
    for other in (pairs, anndata.read_h5ad(tmp_path / "a.h5ad", backed="r"), lazy):
        run(other, n_jobs=2, **options)
        assert_same_result(other, expected, atol=1e-9)


def test_a_group_of_one_cell_supports_nothing(pairs, log):
    pairs.obs.loc["c0", "group"], pairs.X[0] = "alone", 9 * np.random.default_rng(1).random(60)
    run(pairs)
    assert "'alone' is unknown" in log.getvalue()
    clades = sv.get.clades(pairs)
    joined = clades.index[clades["members"].map(lambda names: "alone" in names)][0]
    assert clades["pvalue"][clades["parent"] == joined].tolist() == [1]
    assert sum(pair in cluster_sets(pairs) for pair in PAIRS) >= 2


def test_too_few_donors_are_refused(pairs):
    pairs.obs["donor"] %= 3
    with pytest.raises(ValueError, match="Too few donors.*found 3"):
        run(pairs, **DONORS)
