"""`batch_key` and `covariates` that describe the samples of a tree of samples."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_result, named, run
from scipy import sparse

import svhc_sc as sv
from svhc_sc._adata.messages import user_workers
from svhc_sc._adata.result.present import find_present, reselect
from svhc_sc._adata.result.store import read_result
from svhc_sc._core.data.passes import load
from svhc_sc._core.data.prepare import without_effects

HALVES = [{f"c{i}" for i in range(start, start + 8)} for start in (0, 8)]


def batched(n=16, n_batches=2, effect=1.0, seed=0):
    """The second half is treated, and the batches differ by more than that."""
    rng = np.random.default_rng(seed)
    batch = np.arange(n) % n_batches
    x = rng.normal(size=(n, 1000)) + rng.normal(0, 2, (n_batches, 1000))[batch]
    x += rng.normal(0, effect, (2, 1000))[2 * np.arange(n) // n]
    return named(x, batch=batch.astype(str), dose=batch * 2.5)


def flat(adata, **options):
    sv.tl.svhc(adata, "obs", n_resamples=200, **options)
    return sorted(map(set, sv.get.clusters(adata, flat=True).values()), key=min)


@pytest.mark.parametrize(
    "options", [{"batch_key": "batch"}, {"covariates": "batch"}, {"covariates": ["dose"]}]
)
def test_the_treatment_shows_through_the_batches(options):
    adata = batched()
    before = adata.X.copy()
    assert flat(adata) != HALVES
    assert flat(adata, **options) == HALVES
    np.testing.assert_array_equal(adata.X, before)


def test_pairs_sparse_data_missing_values_and_embeddings():
    adata = batched(n_batches=8)
    adata.layers["sparse"] = sparse.csr_matrix(adata.X)
    adata.obsm["embedding"] = adata.X[:, :200].copy()
    adata.X[np.random.default_rng(0).random(adata.shape) < 0.02] = np.nan
    for use in ("X", "layers.sparse", "obsm.embedding"):
        assert flat(adata, batch_key="batch", use=use) == HALVES


@pytest.mark.parametrize("n_batches", [2, 4, 6])
def test_adjusted_noise_is_uncorrelated(n_batches):
    rng = np.random.default_rng(0)
    in_batch = np.eye(n_batches)[np.arange(12) % n_batches]
    noise = rng.normal(size=(12, 20_000))
    effects = rng.normal(0, 3, (n_batches, 20_000))
    adjusted = without_effects(noise + in_batch @ (effects - effects.mean(axis=0)), in_batch[:, 1:])
    assert np.abs(np.corrcoef(adjusted) - np.eye(12)).max() < 0.03  # centring gives 0.2 to 1


def test_small_batches_of_one_population_have_no_clades():
    runs = [flat(batched(12, 4, effect=0, seed=seed), batch_key="batch") for seed in range(20)]
    assert sum(map(bool, runs)) <= 4


def test_an_outlier_does_not_pass_its_noise_on():
    adata = batched(n_batches=4)
    adata.X[0] += np.random.default_rng(1).normal(0, 6, 1000)
    assert flat(adata, batch_key="batch") == [HALVES[0] - {"c0"}, HALVES[1]]


def test_a_column_of_var_keeps_its_meaning():
    adata = batched()
    adata.var["batch"] = adata.var["only_genes"] = np.arange(1000) % 2
    keys = ("batch", "only_genes")
    assert_same_result(
        *(sv.tl.svhc(adata, "obs", batch_key=key, n_resamples=64, copy=True) for key in keys)
    )


def test_plots_get_the_data_that_was_clustered():
    adata = batched()
    adata.obs.loc["c3", "batch"] = np.nan
    sv.tl.svhc(adata, "obs", batch_key="batch", mask_obs=adata.obs_names != "c3")
    result = read_result(adata, "svhc")
    with user_workers(1) as workers:
        checked, _ = reselect(adata, find_present(adata, "svhc"), workers)
        distances = 1 - np.corrcoef(load(checked.matrix, workers) - checked.record_means)
    assert distances[np.triu_indices(15, 1)].min() == pytest.approx(result.tree.height[0], rel=1e-4)


def test_empty_samples_are_still_noticed():
    adata = batched()
    adata.X = np.round(np.abs(adata.X) * 5)
    adata.X[2] = 0
    with pytest.warns(UserWarning, match="'c2'"):
        sv.tl.svhc(adata, "obs", batch_key="batch")


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"batch_key": "alone"}, ValueError, "nothing of 'c0'.*mask_obs"),
        ({"batch_key": "batch", "groupby": "alone"}, ValueError, r"`\.obs`.*resample_by"),
        ({"batch_key": "batch", "metric": "spearman"}, ValueError, "metric='pearson'"),
        ({"batch_key": "bacth"}, KeyError, r"no column 'bacth' in `\.obs`"),
    ],
)
def test_what_cannot_be_adjusted(options, error, message):
    adata = batched()
    adata.obs["alone"] = ["a"] + ["b", "c", "d"] * 5
    with pytest.raises(error, match=message):
        sv.tl.svhc(adata, "obs", **options)
    assert not adata.uns


def test_the_command_takes_batches_from_the_sheet(tmp_path):
    adata = batched()
    adata.to_df().T.to_csv(tmp_path / "x.csv")
    adata.obs.to_csv(tmp_path / "sheet.csv")
    flags = ["--axis", "obs", "--batch-key", "batch", "--samples", tmp_path / "sheet.csv"]
    assert run("run", tmp_path / "x.csv", *flags, "--table", tmp_path / "out.csv") == 0
    table = pd.read_csv(tmp_path / "out.csv", index_col=0)
    assert sorted(map(set, table.groupby("svhc").groups.values()), key=min) == HALVES
