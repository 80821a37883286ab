"""Covariates, as the user passes them."""

import literal
import numpy as np
import pandas as pd
import pytest
from helpers import BLOCKS, assert_same_result, block_values, cluster_sets, named, untouched
from scipy import sparse
from scipy.spatial import distance

import svhc_sc as sv
from svhc_sc._core.trees import clustering

NUISANCE = {f"g{i}" for i in range(18, 26)}


@pytest.fixture
def confounded():
    """Three blocks, and eight elements that share only a number and a label."""
    rng, x = np.random.default_rng(1), block_values(400, n_noise=14)
    share, lab = rng.gamma(2, 1e-7, 400) + 5, rng.choice(list("abc"), 400)
    x[:, 18:26] += ((share - 5) * 1e7 + 2 * (lab == "b"))[:, None]
    return named(x, share=share, lab=lab, twice=2 * share, same=1.0)


def adjusted(adata):
    share = (adata.obs[["share"]].to_numpy() - 5) * 1e7
    return named(literal.residuals(adata.X, adata.obs["lab"].to_numpy(), share))


@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix])
@pytest.mark.parametrize(("tool", "key"), [(sv.tl.svhc, "svhc"), (sv.tl.modules, "svhc_modules")])
def test_a_covariates_cluster_goes_and_the_real_ones_stay(confounded, tool, key, form):
    expected = adjusted(confounded).to_df()
    confounded.X = form(confounded.X)
    assert NUISANCE in cluster_sets(tool(confounded, copy=True), key)
    tool(confounded, covariates=["share", "lab", "twice", "same"])
    found = cluster_sets(confounded, key)
    assert all(block in found for block in BLOCKS)
    assert not any(cluster <= NUISANCE for cluster in found)
    names = sv.get.clades(confounded, key)["members"].iloc[-1]
    image = sv.pl.svhc_heatmap(
        confounded, key, values="correlation", assigned_only=False, show=False
    )["heatmap_ax"].images[0]
    np.testing.assert_allclose(image.get_array(), expected[names].corr(), atol=1e-6)


@pytest.mark.filterwarnings("ignore:pvalue=.gaussian. is for normal data")
@pytest.mark.parametrize("way", ["matrix", "no matrix", "callable", "obs", "gaussian"])
def test_the_tree_is_that_of_the_residuals(confounded, way, monkeypatch):
    expected = literal.tree(adjusted(confounded).X)
    monkeypatch.setattr(clustering, "is_matrix_free", lambda *_, **__: way == "no matrix")
    options = {
        "callable": {"metric": distance.correlation},
        "obs": {"axis": "obs", "zero_center": False},
    }.get(way, {})
    adata = confounded.T if way == "obs" else confounded
    pvalue = "gaussian" if way == "gaussian" else "bootstrap"
    sv.tl.svhc(adata, covariates=("share", "lab"), n_resamples=40, pvalue=pvalue, **options)
    np.testing.assert_allclose(adata.uns["svhc"]["linkage"], expected, atol=1e-6)


def test_a_constant_covariate_changes_nothing(confounded):
    assert_same_result(*(sv.tl.svhc(confounded, covariates=x, copy=True) for x in ("same", None)))


@pytest.mark.parametrize(("n_records", "n_covariates"), [(60, 10), (400, 3)])
def test_held_out_pvalues_stay_calibrated(n_records, n_covariates):
    def small_share(seed, n_covariates):
        rng = np.random.default_rng(seed)
        c = rng.normal(size=(n_records, n_covariates))
        x = rng.normal(size=(n_records, 60)) + c @ rng.normal(size=(n_covariates, 60))
        adata = named(x, **{f"c{k}": values for k, values in enumerate(c.T)})
        sv.tl.svhc(adata, covariates=list(adata.obs), holdout=0.5, n_resamples=200)
        return np.mean(adata.uns["svhc"]["clades"]["pvalue"][:-1] < 0.05)

    # Thirty held-out records are tested by Student's t, which is a little cautious.
    least = 0.025 if n_records > 100 else 0.015
    assert least < np.mean([small_share(seed, n_covariates) for seed in range(20)]) < 0.08


def test_an_element_that_is_the_covariate_is_left_out(confounded):
    confounded.obs["copy"] = 3 * confounded.X[:, 30]
    with pytest.warns(UserWarning, match="explained by the covariates.*'g30'"):
        sv.tl.svhc(confounded, covariates="copy")


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"covariates": "nope"}, KeyError, "`covariates`: no column 'nope'"),
        ({"covariates": np.ones((400, 2))}, TypeError, "names of columns"),
        ({"covariates": 3}, TypeError, "name of a column"),
        ({"covariates": "holes"}, ValueError, "'holes'.*1 missing"),
        ({"covariates": "text"}, ValueError, "'text' has 400 levels.*astype"),
        (
            {"covariates": ["share", "lab"], "mask_obs": np.arange(400) < 5},
            ValueError,
            "levels|fewer",
        ),
        ({"covariates": "lab", "key_added": "lab"}, ValueError, "would overwrite"),
        ({"covariates": "share", "metric": "spearman"}, ValueError, "spearman.*covariates"),
    ],
)
def test_bad_covariates(confounded, options, error, message):
    confounded.obs["holes"] = pd.array([None, *range(399)], dtype="Int64")
    confounded.obs["text"] = np.arange(400).astype(str)
    with untouched(confounded), pytest.raises(error, match=message):
        sv.tl.svhc(confounded, **options)
