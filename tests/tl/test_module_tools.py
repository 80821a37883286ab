"""Scores, traits and preservation."""

import anndata
import experiments
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from helpers import all_texts, block_values, named, untouched
from scipy import sparse, stats

import svhc_sc as sv
from svhc_sc._core.stats.association import compare_groups

KEY, SCORES = "svhc_modules", "svhc_modules_scores"


def score_of(adata, gene):
    return adata.obs[f"{SCORES}_{adata.var.loc[gene, KEY]}"].astype(float)


@pytest.mark.parametrize("form", [np.array, sparse.csc_matrix])
@pytest.mark.parametrize("batch_key", [None, "kind"])
def test_a_score_is_the_mean_z_score(result, form, batch_key):
    values = result.to_df().iloc[:, :6]
    if batch_key:
        values -= values.groupby(result.obs["kind"]).transform("mean")
    result.X = form(result.X)
    sv.tl.score_modules(result, batch_key=batch_key)
    np.testing.assert_allclose(score_of(result, "g0"), stats.zscore(values).mean(axis=1), atol=1e-6)


@pytest.mark.filterwarnings("ignore:::scanpy")
def test_scanpy_draws_the_scores(result):
    sv.tl.score_modules(result)
    result.obsm["X_umap"], names = result.X[:, :2], list(result.obsm[SCORES])
    assert len(sc.pl.umap(result, color=names, show=False)) == 3
    assert sc.pl.dotplot(result, names, "kind", return_fig=True).dot_color_df.shape == (4, 3)


def test_a_second_data_set_is_matched_by_name(result, log):
    second = named(block_values(100, seed=1))[:, :1:-1].copy()
    second = second[:, ~second.var_names.isin([f"g{i}" for i in range(12, 18)])].copy()
    sv.tl.score_modules(second, reference=result)
    first, absent = result.var.loc[["g0", "g12"], KEY]
    expected = stats.zscore(second[:, ["g2", "g3", "g4", "g5"]].X).mean(axis=1)
    np.testing.assert_allclose(second.obs[f"{SCORES}_{first}"], expected, atol=1e-6)
    assert second.obs[f"{SCORES}_{absent}"].isna().all()
    assert second.uns[SCORES]["modules"].loc[first].tolist() == [4, 2]
    assert "8 of the modules' 18 genes are missing" in log.getvalue()
    second.obs["x"] = expected
    assert sv.tl.module_traits(second, "x")["effect"].max() == pytest.approx(1)


def test_genes_that_cannot_be_matched(result):
    second = named(block_values())
    second.var_names = [f"ENSG{i}" for i in range(24)]
    with untouched(second), pytest.raises(ValueError, match="none of the modules' genes"):
        sv.tl.score_modules(second, reference=result)


def test_traits_of_cells_equal_scipy(result):
    result.obs.loc["c0", "age"] = np.nan
    sv.tl.score_modules(result)
    score, obs = score_of(result, "g0"), result.obs
    table = sv.tl.module_traits(result, ["age", "kind"], donor_key=False)
    np.testing.assert_allclose(table["pvalue_adj"], stats.false_discovery_control(table["pvalue"]))
    rows = table[table["module"] == result.var.loc["g0", KEY]].set_index("level")
    fit = stats.linregress(obs["age"][1:], score[1:])
    expected = [fit.rvalue, fit.slope, fit.pvalue]
    assert rows.loc["", ["effect", "difference", "pvalue"]].tolist() == pytest.approx(expected)
    welch = stats.ttest_ind(score[obs["kind"] == "b"], score[obs["kind"] != "b"], equal_var=False)
    assert rows.loc["b", "pvalue"] == pytest.approx(welch.pvalue)


def test_traits_of_donors_equal_scipy(result):
    obs, donor = result.obs, result.obs["donor"].astype(int)
    obs["treated"], obs["case"], obs["weight"] = np.arange(240) % 2 == 1, donor < 8, donor**2
    obs["dose"], obs["mixed"] = obs["treated"].astype(int), obs["treated"] & (donor > 4)
    sv.tl.score_modules(result)
    score, traits = score_of(result, "g0"), ["treated", "case", "weight", "dose", "mixed"]
    table = sv.tl.module_traits(result, traits, donor_key="donor")
    rows = table[table["module"] == result.var.loc["g0", KEY]]
    means, by_arm = (
        score.groupby(donor).mean(),
        score.groupby([donor, obs["treated"]]).mean().unstack(),
    )
    paired = stats.ttest_rel(by_arm[True], by_arm[False]).pvalue
    unpaired = stats.ttest_ind(means[:8], means[8:], equal_var=False).pvalue
    correlated = stats.pearsonr(np.arange(20) ** 2, means).pvalue
    assert rows["pvalue"].tolist()[:4] == pytest.approx([paired, unpaired, correlated, paired])
    kinds = ["paired", "unpaired", "unpaired", "paired", "partly paired"]
    assert rows["test"].tolist() == [f"donors, {kind}" for kind in kinds]
    assert (rows["n"] == 20).all()


def test_partly_paired_donors_are_calibrated():
    rng = np.random.default_rng(0)
    donor = np.array([*range(9), *range(3, 12)])
    scores = rng.normal(size=(12, 4000))[donor] + rng.normal(size=(18, 4000))
    assert 0.035 < np.mean(compare_groups(scores, np.arange(18) < 9, donor).pvalue < 0.05) < 0.065


def test_one_donor_a_side_has_no_pvalue(result, log):
    result.obs["arm"] = np.arange(240) < 120
    assert sv.tl.module_traits(result, "arm", donor_key="arm")["pvalue"].isna().all()
    assert "needs 2 donors" in log.getvalue()


def test_a_module_that_follows_depth_is_flagged(result):
    result.obs["total_counts"] = 500 * np.exp(result.X[:, :6].mean(axis=1))
    table = sv.tl.module_traits(result, "age")
    assert table["module"][table["follows_depth"]].tolist() == [result.var.loc["g0", KEY]]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"traits": "nope"}, KeyError, "'nope'.*'kind'"),
        ({"traits": "same"}, ValueError, "'same' is constant"),
        ({"donor_key": "holes"}, ValueError, "'holes'.*missing"),
        ({"depth_key": "kind"}, ValueError, "numeric"),
    ],
)
def test_bad_traits(result, options, error, message):
    result.obs["same"], result.obs["holes"] = 1, [None, *"a" * 239]
    with untouched(result), pytest.raises(error, match=message):
        sv.tl.module_traits(result, **options)


def test_only_intact_modules_are_preserved():
    first = sv.tl.modules(named(block_values(n_noise=150)), copy=True)
    x = block_values(n_noise=150, seed=1)
    x[:, 6:12] = np.random.default_rng(0).permuted(x[:, 6:12], axis=0)
    second = named(sparse.csr_matrix(x))[:, np.r_[:13, 18:168]].copy()
    table = sv.tl.module_preservation(second, first).loc[first.var.loc[["g0", "g6", "g12"], KEY]]
    assert table["preserved"].tolist() == [True, False, pd.NA]
    assert table["correlation"].iloc[0] == pytest.approx(
        np.corrcoef(x[:, :6].T)[np.triu_indices(6, 1)].mean()
    )
    assert table["pvalue"].iloc[0] < 0.01 < table["pvalue"].iloc[1]
    assert np.isnan(table["pvalue"].iloc[2])
    assert table["n_missing"].tolist() == [0, 0, 5]
    assert table["reference_correlation"].iloc[1] == pytest.approx(
        np.corrcoef(first.X[:, 6:12].T)[np.triu_indices(6, 1)].mean()
    )
    assert "reference" in all_texts(sv.pl.module_preservation(second, show=False))
    bare = sv.tl.module_preservation(second, anndata.AnnData(uns=first.uns))
    assert bare["reference_correlation"].isna().all()


@pytest.mark.parametrize("n_genes", [30, 45, 300])
def test_a_module_that_is_the_whole_gene_list(n_genes):
    rng = np.random.default_rng(0)
    first = sv.tl.modules(named(rng.normal(size=(200, 30)) + rng.normal(size=(200, 1))), copy=True)
    x = rng.normal(size=(100, n_genes))
    assert sv.tl.module_preservation(named(x), first)["pvalue"].item() > 0.05
    x[:, :30] += rng.normal(0, 0.4, (100, 1))
    assert sv.tl.module_preservation(named(x), first)["preserved"].item()


def test_a_weak_module_among_strong_ones_of_its_abundance():
    def cohort(seed):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(1500, 600))
        x[:, :130] += 5 + rng.normal(size=(1500, 2)).repeat([120, 10], axis=1) * (
            [2] * 120 + [0.5] * 10
        )
        return named(x)

    first = sv.tl.modules(cohort(0), n_resamples=100, copy=True)
    assert sv.tl.module_preservation(cohort(1), first, n_resamples=200)["preserved"].tolist() == [
        1,
        1,
    ]


def test_preservation_of_overlapping_lists_that_take_several_passes():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(100, 2600))
    adata = named(x)
    lists = {f"list {i}": rng.choice(2600, 60, replace=False) for i in range(70)}
    named_lists = {name: list(adata.var_names[genes]) for name, genes in lists.items()}
    table = sv.tl.module_preservation(adata, named_lists, n_resamples=200).loc[list(lists)]
    pairs = np.triu_indices(60, 1)
    expected = [np.corrcoef(x[:, genes].T)[pairs].mean() for genes in lists.values()]
    np.testing.assert_allclose(table["correlation"], expected, atol=1e-7)
    # Among unrelated genes each pair's correlation has a variance of 1 / (samples - 1).
    null_spread = (table["effect"] / table["zscore"]).mean()
    assert null_spread == pytest.approx((99 * len(pairs[0])) ** -0.5, rel=0.03)


def test_a_signed_set_is_preserved_with_its_signs():
    x = block_values(n_noise=100)
    x[:, 3:6] *= -1
    signed = {f"g{k}": 1 if k < 3 else -2 for k in range(6)}
    table = sv.tl.module_preservation(named(x), {"signed": signed, "plain": list(signed)})
    assert table["preserved"].tolist() == [True, False]
    assert table["correlation"]["signed"] == pytest.approx(
        np.abs(np.corrcoef(x[:, :6].T))[np.triu_indices(6, 1)].mean()
    )


@pytest.mark.parametrize(("n_records", "correlation"), [(30, 0.3), (1000, 0.04)])
@pytest.mark.parametrize("n_kept", [3, 5])
def test_a_weak_module_is_preserved_and_a_tight_corner_is_not(n_records, n_kept, correlation):
    found = experiments.repeat(experiments.preservation, 4, n_records, n_kept, correlation)
    assert found["false"] <= 0.05
    assert found["power"] >= 0.9
