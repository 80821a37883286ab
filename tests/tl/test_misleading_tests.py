"""Tests and plots that would mislead: depth, clusters, stale scores, batches and smoothing."""

import numpy as np
import pytest
import scanpy as sc
from helpers import all_texts, cluster_sets, named, normalised, reloaded, untouched
from simulations import bulk, smoothed, visits

import svhc_sc as sv

KEY = "svhc_modules"


@pytest.mark.parametrize(
    ("levels", "versus"),
    [
        (["a", "DMSO", "b"], "DMSO"),
        (["case", "Healthy control"], "Healthy control"),
        (["WT", "sham", "ko"], "the rest"),
    ],
)
def test_a_plain_control_is_the_baseline(result, levels, versus):
    result.obs["arm"] = np.resize(levels, 240)
    assert set(sv.tl.module_traits(result, "arm")["versus"]) == {versus}


@pytest.mark.parametrize(("donor_key", "prepare"), [("donor", normalised), (False, lambda x: x)])
def test_depth_moves_no_module_and_hides_no_response(donor_key, prepare):
    rng, donor = np.random.default_rng(0), np.arange(1200) % 12
    rate = np.outer(np.where(donor < 6, 0.4, 1.0), rng.lognormal(size=400))
    rate[donor < 6, :20] *= 0.3
    counts = rng.poisson(rate).astype(np.float32)
    adata = prepare(named(counts, total_counts=counts.sum(axis=1), case=donor < 6, donor=donor))
    sets = {f"set{k}": adata.var_names[20 * k : 20 * k + 20] for k in range(8)}
    sv.tl.score_modules(adata, reference=sets)
    table = sv.tl.module_traits(adata, "case", donor_key=donor_key)
    assert (table["pvalue_adj"] < 0.05).tolist() == [True] + [False] * 7


def test_clusters_and_their_names_get_effects_only(result):
    cluster = np.argsort(np.argsort(result.X[:, 0])) // 60
    result.obs["res"] = cluster.astype(str)
    result.uns["res"] = {"params": {"resolution": 1}}
    result.obs["cell_type"] = np.where(cluster < 2, "low", "high")
    table = sv.tl.module_traits(result, ["res", "cell_type", "kind"])
    assert table["pvalue"].notna().tolist() == (table["trait"] == "kind").tolist()
    assert table["effect"].notna().all()
    assert "not tested" in " ".join(all_texts(sv.pl.module_traits(result, show=False)))


@pytest.fixture
def batches():
    batch = np.repeat([0, 1, 0, 1], [48, 12, 12, 48])
    adata = named(bulk(0, 120, (20,), 60)[0].X, batch=batch.astype(str), arm=np.arange(120) >= 60)
    adata.X[:, :20] += 4 * batch[:, None]
    return adata


def test_scores_from_before_a_correction_are_not_tested(batches, log):
    sv.tl.modules(batches)
    sv.tl.score_modules(batches)
    sv.tl.score_modules(batches, reference={"set": batches.var_names[:20]})
    adata = reloaded(batches[::-2].copy(), "h5ad")
    sc.pp.scale(adata, max_value=1.5)
    assert sv.tl.module_traits(adata, "batch", key="gene_sets")["pvalue"].item() < 1e-6

    adata.X = (
        adata.to_df() - adata.to_df().groupby(list(adata.obs["batch"])).transform("mean")
    ).values
    assert sv.tl.module_traits(adata, "batch", key=KEY)["pvalue"].item() > 0.99
    assert "The data has changed" in log.getvalue()
    with pytest.raises(ValueError, match=r"has changed.*score_modules"):
        sv.tl.module_traits(adata, "batch", key="gene_sets")


def test_the_profile_is_adjusted_as_the_test_is(batches):
    sv.tl.modules(batches, batch_key="batch")
    ax = sv.pl.module_profiles(batches, groupby="arm", show=False)["1"]
    means = ax.containers[0].lines[0].get_ydata()
    difference = sv.tl.module_traits(batches, "arm")["difference"].item()
    assert means[1] - means[0] == pytest.approx(difference)


def test_a_second_test_adds_to_the_first(result):
    sv.tl.module_traits(result, ["age", "kind"])
    result = reloaded(result, "h5ad")
    age = sv.tl.module_traits(result, "age", groupby="kind")
    stored = reloaded(result, "h5ad").uns[f"{KEY}_traits"]["table"]
    assert stored["trait"].value_counts().to_dict() == {"age": 12, "kind": 12}
    np.testing.assert_array_equal(stored["pvalue"][stored["trait"] == "age"], age["pvalue"])

    fewer = result[:120].copy()
    sv.tl.module_traits(fewer, "age")
    assert set(fewer.uns[f"{KEY}_traits"]["table"]["trait"]) == {"age"}


@pytest.mark.parametrize("how", ["low rank", "diffusion", "neighbours"])
def test_smoothed_data_is_not_validated(how):
    adata = smoothed(0, how)
    with untouched(adata), pytest.raises(ValueError, match=r"smoothed or imputed.*validate=False"):
        sv.tl.modules(adata)
    sv.tl.modules(adata, validate=False)
    assert cluster_sets(adata, KEY)


@pytest.mark.parametrize(("n_patients", "likeness"), [(60, 0.75), (30, 0.99)])
def test_replicates_are_not_taken_for_smoothing(n_patients, likeness):
    adata = sv.tl.modules(visits(0, n_patients, 4, likeness), n_resamples=100, copy=True)
    assert cluster_sets(adata, KEY, flat=True) == [{f"g{i}" for i in range(15)}]
