"""A tree of samples finds the groups in a study, and none in one population."""

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_result, named, normalised, reloaded, run, shared, untouched
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.cluster import hierarchy
from scipy.spatial import distance
from simulations import cohort
from sklearn.metrics import adjusted_rand_score

import svhc_sc as sv


def flat(adata, **options):
    sv.tl.svhc(adata, "obs", **{"n_resamples": 200} | options)
    return adata.obs["svhc"]


def n_found(adata, **options):
    return len(set(flat(adata, **options)) - {"unassigned"})


def sparse_cells(seed, n_cells=45, n_genes=90):
    rng = np.random.default_rng(seed)
    rate = np.exp(rng.normal(-1.5, 1, n_genes) + rng.normal(0, 1, (3, n_genes)))
    return np.log1p(rng.poisson(rate[np.arange(n_cells) % 3]))


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"metric": "cosine"},
        {"metric": "spearman"},
        {"metric": "euclidean", "method": "ward"},
        {"metric": distance.cityblock, "n_resamples": 40},
        {"pvalue": "gaussian"},
        {"holdout": 0.5},
        {"batch_key": "panel"},
        {"batch_key": "panel", "covariates": "length"},
    ],
)
@pytest.mark.filterwarnings("ignore:pvalue='gaussian' is for normal")
def test_centring_equals_centring_by_hand(storage, options):
    x = sparse_cells(0, 15) + np.random.default_rng(0).random((15, 90)) * (sparse_cells(0, 15) > 0)
    x = x[:, x.any(axis=0)]
    ours, by_hand = named(storage(x)), named(x - x.mean(axis=0))
    for adata in (ours, by_hand):
        adata.var["panel"] = np.arange(adata.n_vars) % 2
        adata.var["length"] = np.sin(np.arange(adata.n_vars))
    flat(ours, **options)
    flat(by_hand, zero_center=False, **options)
    assert_same_result(ours, by_hand, atol=0.011)
    assert sparse.issparse(ours.X) == (storage is sparse.csr_matrix)


@pytest.mark.parametrize("metric", ["correlation", "cosine"])
def test_the_tree_without_a_matrix_is_scipys(metric, monkeypatch):
    monkeypatch.setattr("svhc_sc._core.trees.clustering.is_matrix_free", lambda *_, **__: True)
    x = sparse_cells(1)
    adata = named(sparse.csr_matrix(x))
    flat(adata, normalize=False, metric=metric.replace("correlation", "pearson"))
    expected = hierarchy.linkage(x - x.mean(axis=0), "average", metric)
    np.testing.assert_allclose(adata.uns["svhc"]["linkage"], expected, atol=1e-7)


@pytest.mark.parametrize("missing", ["pairwise", "mean"])
def test_missing_values_are_centred_on_the_observed_ones(missing):
    adata = cohort(0, [6, 6], effect=1, n_genes=200)
    adata.X[np.random.default_rng(0).random(adata.shape) < 0.1] = np.nan
    assert adjusted_rand_score(adata.obs["group"], flat(adata, missing=missing)) == 1
    centred = adata.to_df().astype(float).pipe(lambda x: x - x.mean())
    correlation = (centred if missing == "pairwise" else centred.fillna(0)).T.corr()
    expected = hierarchy.linkage(distance.squareform(1 - correlation, checks=False), "average")
    np.testing.assert_allclose(adata.uns["svhc"]["linkage"], expected, atol=1e-5)


@pytest.mark.parametrize("shape", ["normal", "heavy"])
def test_one_population_gets_no_clusters(shape):
    studies = [cohort(seed, [(12, 40, 100)[seed % 3]], shape) for seed in range(24)]
    assert sum(n_found(adata) > 0 for adata in studies) <= 2
    # The bootstrap alone would have validated clades in nearly all.
    assert sum(adata.uns["svhc"]["clades"]["pvalue_adj"].min() < 0.05 for adata in studies) >= 20


def test_the_log_says_that_it_is_one_population(log):
    assert n_found(cohort(0, [30])) == 0
    assert "cannot be told from one population" in log.getvalue()


@pytest.mark.parametrize("sizes", [[3, 3], [20, 20], [30, 10], [4] * 4, [3] * 8, [150, 100, 50]])
@pytest.mark.parametrize("options", [{}, {"metric": "euclidean", "method": "ward"}], ids=str)
def test_groups_are_found_and_not_divided(sizes, options):
    adata = cohort(1, sizes, effect=1.5)
    labels = flat(adata, **options)
    deepest = adata.obs.filter(like="svhc_level").iloc[:, -1]
    assert adjusted_rand_score(adata.obs["group"], deepest) == 1
    assert options or adjusted_rand_score(adata.obs["group"], labels) == 1


@pytest.mark.parametrize("n_outliers", [1, 3])
@pytest.mark.parametrize("sizes", [[24], [60], [12, 12]])
def test_outliers_neither_make_nor_hide_groups(sizes, n_outliers):
    adata = cohort(2, sizes, effect=0.8, n_genes=5000)
    outliers = np.arange(adata.n_obs) < n_outliers
    adata.X[outliers] += np.random.default_rng(0).normal(0, 6, (n_outliers, 5000))
    labels = flat(adata)[~outliers]
    assert adjusted_rand_score(adata.obs["group"][~outliers], labels) == 1
    if len(sizes) == 2:
        labels = flat(adata, n_clusters=2)[~outliers]
        assert adjusted_rand_score(adata.obs["group"][~outliers], labels) == 1


@pytest.mark.parametrize("effect", [0, 0.3])
def test_depth_makes_no_groups(effect):
    rng = np.random.default_rng(1)
    log_rate = rng.normal(0, 2.5, 4000) + rng.normal(0, 1, (2, 4000))[np.arange(14) % 2] * effect
    mean = np.exp(log_rate) / np.exp(log_rate).sum(axis=1, keepdims=True)
    mean *= np.geomspace(2e6, 1e7, 14)[:, None] * rng.gamma(20, 0.05, mean.shape)
    labels = flat(normalised(named(rng.poisson(mean).astype(np.float32))))
    assert adjusted_rand_score(np.arange(14) % 2 * (effect > 0), labels) == 1


def test_the_most_variable_genes_are_the_default():
    adata = cohort(0, [8, 8], effect=1, n_genes=2500)
    flat(adata)
    used = adata.uns["svhc"]["params"]["mask_var"]
    trimmed = np.sort(adata.X, axis=0)[1:-1].var(axis=0)
    assert used.sum() == 2000
    assert trimmed[used].min() >= trimmed[~used].max()
    again = reloaded(adata, "h5ad")
    sv.tl.svhc(again, **again.uns["svhc"]["params"])
    assert_same_result(adata, again)
    for options in ({"mask_var": None}, {"zero_center": False}):
        flat(adata, **options)
        assert adata.uns["svhc"]["params"]["mask_var"] is None


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.integers(2, 6), st.sampled_from(["obs", "var"]))
def test_n_clusters_gives_that_many(seed, n_clusters, axis):
    adata = cohort(seed, [20, 20], effect=seed % 2, n_genes=60)
    sv.tl.svhc(adata, axis, n_clusters=n_clusters, n_resamples=40)
    assert len(set(getattr(adata, axis)["svhc"]) - {"unassigned"}) == n_clusters
    assert adata.uns["svhc"]["clades"].query("flat")["pvalue"].notna().all()


def test_n_clusters_says_which_are_not_validated(log):
    adata = cohort(0, [15, 15], effect=1.5)
    flat(adata, n_clusters=3)
    clusters = adata.uns["svhc"]["clades"].query("flat").sort_values("size")
    assert clusters["validated"].tolist() == [False, False, True]
    assert all(label in log.getvalue() for label in clusters["label"].iloc[:2])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_clusters": 1}, "at least 2"),
        ({"n_clusters": 2.5}, "integer"),
        ({"n_clusters": 9}, "too many.*at most"),
        ({"zero_center": "no"}, "True or False"),
    ],
)
def test_bad_options_are_refused(options, message):
    adata = cohort(0, [6, 6], effect=1)
    with untouched(adata), pytest.raises(ValueError, match=message):
        flat(adata, **options)


def test_support_is_that_of_a_literal_bootstrap():
    adata = cohort(3, [15, 15, 15], effect=0.3, n_genes=120)
    labels = flat(adata, n_clusters=3, n_resamples=400).to_numpy()
    centred = adata.X - adata.X.mean(axis=0)
    rng, nearest = np.random.default_rng(0), []
    for _ in range(300):
        correlation = np.corrcoef(centred[:, rng.integers(120, size=120)])
        np.fill_diagonal(correlation, np.nan)
        means = pd.DataFrame(correlation).groupby(labels).mean().drop("unassigned", errors="ignore")
        nearest.append(means.idxmax() == labels)
    expected = np.where(labels == "unassigned", np.nan, np.mean(nearest, axis=0))
    assert np.nanmin(expected) < 0.8
    np.testing.assert_allclose(adata.obs["svhc_support"], expected, atol=0.12)


def test_the_command_has_the_flags(tmp_path):
    cohort(0, [8, 8], effect=1).to_df().add_prefix("g").T.add_prefix("s").to_csv(tmp_path / "x.csv")
    words = "run", tmp_path / "x.csv", "--axis", "obs", "-o", tmp_path / "out.h5ad"
    assert run(*words, "--n-clusters", 3, "--no-zero-center") == 0
    params = anndata.read_h5ad(tmp_path / "out.h5ad").uns["svhc"]["params"]
    assert (params["n_clusters"], params["zero_center"]) == (3, False)


def test_four_real_tissues():
    adata = anndata.read_h5ad(shared("data/su_tissues.h5ad"))
    assert adjusted_rand_score(adata.obs["tissue"], flat(adata, n_resamples=1000)) > 0.95
