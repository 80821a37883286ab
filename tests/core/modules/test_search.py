"""Finding modules."""

from itertools import accumulate

import anndata
import numpy as np
import pytest
import scanpy as sc
import simulations
from helpers import BLOCKS, block_values, cluster_sets, named, normalised, saved, shared
from scipy import sparse
from scipy.cluster import hierarchy

import svhc_sc as sv
from svhc_sc._core.modules import search as rounds
from svhc_sc._core.modules import settings

KEY = "svhc_modules"


def found_in(adata, **options):
    sv.tl.modules(adata, n_resamples=200, **options)
    return cluster_sets(adata, KEY, flat=True)


def same_sets(a, b):
    return sorted(map(sorted, a)) == sorted(map(sorted, b))


def recovery(truth, found):
    return np.mean([max((len(a & b) / len(a | b) for b in found), default=0) for a in truth])


def test_planted_modules_are_recovered(planted):
    found = cluster_sets(planted, KEY, flat=True)
    truth = [set(genes) for genes in planted.uns["true_clusters"].values()]
    jaccard = np.array([[len(a & b) / len(a | b) for b in found] for a in truth])
    assert jaccard.max(axis=0).mean() >= 0.93
    assert jaccard.max(axis=1).mean() >= 0.93


def test_only_related_modules_share_a_parent(planted):
    outer = [
        planted.var.loc[genes, f"{KEY}_level_1"].mode()[0]
        for genes in planted.uns["true_clusters"].values()
    ]
    assert (outer[1], outer[4]) == (outer[2], outer[5])
    assert len(set(outer)) == 8
    clades = planted.uns[KEY]["clades"]
    assert (clades["pvalue_adj"][clades["validated"]] <= 0.05).all()


def test_each_gene_says_how_it_relates_to_its_module(planted):
    var, hubs = planted.var, sv.get.hubs(planted)
    assigned = var[KEY] != "unassigned"
    assert var[f"{KEY}_reason"].isna().equals(assigned)
    assert var[f"{KEY}_nearest"].notna().all()
    for label, genes in hubs.items():
        assert (var.loc[genes, f"{KEY}_nearest"] == label).all()
        reported = var.loc[genes, f"{KEY}_correlation"]
        assert reported.is_monotonic_decreasing
        z = planted[:, genes].X.toarray()
        z = (z - z.mean(axis=0)) / z.std(axis=0)
        rest = [np.corrcoef(gene, z.sum(axis=1) - gene)[0, 1] for gene in z.T]
        np.testing.assert_allclose(reported, rest, atol=0.04)
    assert sv.get.hubs(planted, n=2) == {label: genes[:2] for label, genes in hubs.items()}


def test_reasons():
    x, rng = block_values(6000), np.random.default_rng(1)
    x[:, 18] = -x[:, :6].mean(axis=1) + rng.normal(size=6000)
    x[:, 19] = 0.17 * x[:, 6:12].mean(axis=1) + rng.normal(size=6000)
    var = sv.tl.modules(named(x), copy=True).var
    assert var[f"{KEY}_reason"][18:21].tolist() == [
        "anticorrelated",
        "peripheral",
        "weak correlation",
    ]
    assert var.loc["g19", f"{KEY}_nearest"] == var.loc["g6", KEY]


def test_shuffled_genes_rarely_give_a_module(planted):
    x, found = planted.X[:1000, :400].toarray(), 0
    x = x[:, (x > 0).sum(axis=0) > 2]
    for seed in range(20):
        adata = named(sparse.csr_matrix(np.random.default_rng(seed).permuted(x, axis=0)))
        found += bool(found_in(adata, rng=seed))
    assert found <= 2


def test_donor_shifts_give_modules_only_if_cells_are_counted():
    donor, n_found = np.arange(1200) // 30, 0
    for seed in range(10):
        rng = np.random.default_rng(seed)
        adata = named(rng.normal(size=(1200, 200)) + rng.normal(size=(40, 200))[donor], donor=donor)
        n_found += bool(found_in(adata, resample_by="donor"))
    assert n_found <= 2
    assert not found_in(adata)
    assert found_in(adata, resample_by=False)


@pytest.mark.parametrize("n_batches", [2, 100, 400])
def test_a_batch_shift_is_a_module_only_without_batch_key(n_batches):
    x, batch = block_values(1000, n_noise=30), np.arange(1000) % n_batches
    batch[0] = n_batches  # a batch of one cell
    x[:, 18:26] += 2 * (batch % 2)[:, None]
    adata = named(sparse.csr_matrix(x), batch=batch.astype(str))
    adata.obs["batch"] = adata.obs["batch"].astype("category").cat.add_categories("unused")
    assert {f"g{i}" for i in range(18, 26)} in cluster_sets(sv.tl.modules(adata, copy=True), KEY)
    sv.tl.modules(adata, batch_key="batch")
    assert sorted(cluster_sets(adata, KEY), key=min) == sorted(BLOCKS, key=min)


def test_missing_values_and_a_gene_seen_in_one_half_only():
    x = block_values(400)
    x[np.random.default_rng(0).random(x.shape) < 0.05] = np.nan
    x[:, 22:] = 0
    x[0, 22] = x[1, 23] = 1.5
    found = cluster_sets(sv.tl.modules(named(x), copy=True), KEY)
    assert sorted(found, key=min) == sorted(BLOCKS, key=min)


@pytest.mark.parametrize(
    ("genes", "n_modules"), [(slice(12, None), 1), (slice(18, None), 0), (slice(3), 0)]
)
def test_one_module_or_none_is_a_normal_result(genes, n_modules):
    adata = named(block_values(n_noise=20), age=np.arange(240))[:, genes].copy()
    sv.tl.modules(adata)
    sv.tl.score_modules(adata)
    assert len(sv.get.hubs(adata)) == adata.obsm[f"{KEY}_scores"].shape[1] == n_modules
    assert len(sv.tl.module_traits(adata, "age")) == n_modules
    assert len(sv.tl.module_preservation(adata, adata)) == n_modules
    sv.pl.svhc_heatmap(adata, KEY, mark="hubs", values="expression", assigned_only=True, show=False)
    sv.pl.svhc_dendrogram(adata, KEY, collapse=True, show=False)
    sv.pl.module_traits(adata, show=False)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"min_size": 1}, "`min_size`"),
        ({"metric": "cosine"}, "`metric` must be one of 'pearson', 'spearman'"),
        ({"adjust_depth": 1.5}, "`adjust_depth` must be True, False or a column"),
        ({"adjust_depth": "kind"}, "`adjust_depth` must name a numeric column"),
        ({"holdout": None}, "`holdout` must be a share"),
        ({"resample_by": "kind"}, "Too few donors.*need at least 7"),
    ],
)
def test_bad_options(blocks, options, message):
    with pytest.raises(ValueError, match=message):
        sv.tl.modules(blocks, **options)


def test_another_seed_or_order_of_cells_gives_the_same_modules(planted):
    shuffled = planted[np.random.default_rng(0).permutation(planted.n_obs)].copy()
    assert same_sets(found_in(shuffled, rng=1), cluster_sets(planted, KEY, flat=True))


@pytest.mark.parametrize("holdout", [0.05, 0.3, 0.9])
def test_any_share_can_be_held_out(holdout):
    assert same_sets(found_in(named(block_values(1200)), holdout=holdout), BLOCKS)


def test_threads_do_not_change_the_modules():
    adata, _ = simulations.beneath_identity(0, 600)
    one, many = (sv.tl.modules(adata, n_jobs=n, copy=True).uns[KEY] for n in (1, 3))
    assert one["clades"].equals(many["clades"])


def test_support_and_the_pvalue_agree(planted):
    clades = planted.uns[KEY]["clades"]
    assert clades["support"].notna().equals(clades["validated"])
    assert clades["support"].dropna().between(0.25, 1).all()
    assert (clades["pvalue"] <= clades["pvalue_adj"])[clades["validated"]].all()


@pytest.mark.parametrize(
    "design",
    [
        {"depth_sd": 0.3},
        {"depth_sd": 1.0},
        {"depth_sd": 1.0, "totals": True, "n_cells": 6000},
        {"donor_sd": 0.3},
    ],
    ids=str,
)
def test_mixed_nulls_give_the_programs_and_nothing_else(design):
    adata, truth = simulations.counts(0, **design)
    found = found_in(adata, resample_by="donor" if "donor_sd" in design else None)
    assert len(found) == 4
    assert recovery(truth, found) >= 0.95


@pytest.mark.parametrize("seed", range(2))
def test_a_program_beneath_identity_is_found_and_marked(seed):
    adata, (*types, activity) = simulations.beneath_identity(seed)
    assert same_sets(found_in(adata), [*types, activity])
    clades = sv.get.clades(adata, KEY)
    assert clades["members"][clades["hidden"]].map(set).tolist() == [activity]
    kme = adata.varm[f"{KEY}_kme"].loc["g0"]
    assert set(kme.index[kme > 0.2]) == set(adata.var.loc[["g0", "g1"], KEY])


def test_a_hidden_program_takes_no_hubs():
    adata, (first, *_, activity) = simulations.beneath_identity(0, strength=0.4)
    adata.X[:, [0, 10]] += 4 * adata.X[:, [i for i in range(50) if i % 10]].mean(axis=1)[:, None]
    found = found_in(adata)
    assert first | {"g0", "g10"} in found
    assert activity - {"g0", "g10"} in found


@pytest.mark.parametrize(
    ("n_samples", "size", "correlation"), [(24, 200, 0.7), (60, 300, 0.4), (5000, 200, 0.05)]
)
def test_one_program_is_neither_shredded_nor_found_twice(n_samples, size, correlation):
    for seed in range(3):
        adata, truth = simulations.bulk(seed, n_samples, [size], 400, correlation)
        (module,) = found_in(adata)
        assert len(module & truth[0]) > 0.75 * size


@pytest.mark.parametrize(("n_samples", "least"), [(24, 0.25), (40, 0.75), (100, 0.99)])
def test_power_with_few_samples(n_samples, least):
    runs = [simulations.bulk(seed, n_samples) for seed in range(5)]
    runs = [(truth, found_in(adata)) for adata, truth in runs]
    assert np.mean([recovery(*run) for run in runs]) >= least
    assert not any(simulations.is_false(x, truth) for truth, found in runs for x in found)


@pytest.mark.parametrize("n_others", [0, 1, 10])
def test_a_gene_list_that_is_one_program(n_others, tmp_path):
    adata, truth = simulations.bulk(0, 300, [12], 12 + n_others)
    assert found_in(adata) == truth
    adata = saved(adata, tmp_path / "a.h5ad")
    assert list(sv.get.hubs(adata)) == list(adata.varm[f"{KEY}_kme"]) == ["1"]
    assert sv.get.newick(adata, KEY).count(",") == 11 + n_others
    assert sv.pl.svhc_heatmap(adata, KEY, show=False)["heatmap_ax"].collections
    assert sv.pl.svhc_dendrogram(adata, KEY, collapse=True, show=False).collections


def test_a_gene_between_two_modules_is_in_neither_and_shows_both():
    x, rng = block_values(3000), np.random.default_rng(1)
    x[:, 18] = 0.28 * x[:, :12].sum(axis=1) / 6 + rng.normal(0, 0.7, 3000)
    adata = named(x)
    assert same_sets(found_in(adata), BLOCKS)
    assert adata.var.loc["g18", f"{KEY}_reason"] == "between modules"
    expected = [np.corrcoef(x[:, 18], x[:, k : k + 6].sum(axis=1))[0, 1] for k in (0, 6, 12)]
    labels = adata.var.loc[["g0", "g6", "g12"], KEY]
    np.testing.assert_allclose(adata.varm[f"{KEY}_kme"].loc["g18", labels], expected, atol=0.02)


def test_kme_follows_the_genes_and_goes_with_its_result(blocks):
    sv.tl.modules(blocks, mask_var=np.arange(24) > 0)
    kme, var = blocks.varm[f"{KEY}_kme"], blocks.var[1:]
    assert kme.isna().all(axis=1).tolist() == [True] + [False] * 23
    nearest = [kme.loc[gene, label] for gene, label in var[f"{KEY}_nearest"].items()]
    np.testing.assert_allclose(nearest, var[f"{KEY}_correlation"], atol=1e-6)
    sv.tl.svhc(blocks, key_added=KEY)
    assert not blocks.varm


@pytest.mark.parametrize(("n_donors", "n_each", "within"), [(8, 250, 0.7), (60, 2, 0), (40, 30, 0)])
def test_membership_is_judged_across_donors(n_donors, n_each, within):
    for seed in range(3):
        rng, donor = np.random.default_rng(seed), np.arange(n_donors).repeat(n_each)
        x = rng.normal(size=(len(donor), 300)) + rng.normal(0, 0.5, (n_donors, 300))[donor]
        between = rng.normal(0, 0.7 if within else 1.5, n_donors)[donor]
        x[:, :20] += (between + within * rng.normal(size=len(donor)))[:, None]
        adata, truth = named(x, donor=donor), {f"g{i}" for i in range(20)}
        (module,) = found_in(adata, resample_by="donor")
        assert len(module & truth) >= 18
        assert len(module - truth) <= 1
        assert n_each < 250 or (adata.var[f"{KEY}_reason"] == "not across donors").any()


def test_the_screen_for_many_genes_keeps_the_modules(monkeypatch):
    adata, truth = simulations.beneath_identity(0, 800)
    monkeypatch.setattr(settings, "MOST_SEARCHED", 300)
    monkeypatch.setattr("svhc_sc._core.modules.cores._BLOCK_BYTES", 2**21)
    assert same_sets(found_in(adata), truth)
    assert not found_in(named(np.random.default_rng(0).normal(size=(100, 400))))


@pytest.fixture
def small_rounds(monkeypatch):
    monkeypatch.setattr(settings, "MOST_SEARCHED", 100)
    monkeypatch.setattr(settings, "N_MOST_VARIABLE", 50)
    monkeypatch.setattr(settings, "GENES_PER_ROUND", 80)


@pytest.mark.usefixtures("small_rounds")
@pytest.mark.parametrize("n_samples", [80, 200])
@pytest.mark.parametrize("validate", [True, False])
def test_a_large_factor_crowds_out_no_program_and_is_found_once(n_samples, validate):
    sizes = [250, *[12] * 10]
    adata, truth = simulations.bulk(0, n_samples, sizes, n_genes=500, correlation=0.7)
    adata.X = adata.X * np.random.default_rng(0).lognormal(size=500)
    found = found_in(adata, validate=validate)
    assert len(found) == len(truth)
    assert all(recovery([program], found) > 0.8 for program in truth)


@pytest.mark.usefixtures("small_rounds")
def test_a_program_is_found_later_if_a_scrap_of_it_has_failed(monkeypatch):
    confirm = rounds.confirm_in_splits

    def fail_once(*arguments):
        monkeypatch.setattr(rounds, "confirm_in_splits", confirm)
        return [x._replace(pvalue=np.ones_like(x.pvalue)) for x in confirm(*arguments)]

    monkeypatch.setattr(rounds, "confirm_in_splits", fail_once)
    adata, truth = simulations.bulk(0, 100, [150, 20], n_genes=220)
    adata.X[:, np.r_[150:160, 180:220]] *= 10  # half of the small program is in the first round
    assert same_sets(found_in(adata), truth)


@pytest.mark.usefixtures("small_rounds")
def test_a_later_round_looks_beneath_its_own_modules(monkeypatch):
    monkeypatch.setattr(settings, "GENES_PER_ROUND", 200)
    adata, truth = simulations.beneath_identity(0, 800)
    adata.X[:, 350:] = 10 * (adata.X[:, 350:] + adata.X[:, [349]])
    assert same_sets(found_in(adata), [*truth, {f"g{i}" for i in range(349, 400)}])
    assert sv.get.modules(adata)["hidden"].sum() == 1


@pytest.mark.usefixtures("small_rounds")
def test_rounds_give_no_module_among_unrelated_genes_beside_a_program():
    for seed in range(4):
        adata, truth = simulations.bulk(seed, 30, [150], n_genes=500, correlation=0.7)
        assert not any(simulations.is_false(module, truth) for module in found_in(adata))


@pytest.mark.parametrize("n_noise", [0, 1, 2, 3, 200])
def test_genes_that_fail_the_screen_hang_from_the_top_of_a_shallow_tree(monkeypatch, n_noise):
    monkeypatch.setattr(settings, "MOST_SEARCHED", 18)
    adata = named(block_values(n_noise=n_noise))
    assert same_sets(found_in(adata), BLOCKS)
    linkage = adata.uns[KEY]["linkage"]
    assert hierarchy.is_valid_linkage(linkage)
    assert hierarchy.is_monotonic(linkage)
    assert np.count_nonzero(linkage[:, 2] == 1) >= n_noise - 1
    assert max(accumulate({"(": 1, ")": -1}.get(x, 0) for x in sv.get.newick(adata, KEY))) < 20


@pytest.mark.parametrize("kind", ["rare", "doublets", "poor"])
def test_a_rare_type_gets_a_module_and_odd_cells_get_none(kind):
    adata, truth = simulations.with_odd_cells(0, kind)
    found = found_in(adata)
    assert len(found) == len(truth)
    assert recovery(truth[-1:], found) > 0.8


def test_mast_cells_get_a_module():
    adata = anndata.read_h5ad(shared("data/pdac_tumour.h5ad"))
    sc.pp.filter_genes(adata, min_cells=5)
    sc.pp.highly_variable_genes(normalised(adata), n_top_genes=2000)
    sv.tl.modules(adata)
    sv.tl.score_modules(adata)
    is_mast = (adata.obs["cell_type"] == "Mast_cells").astype(float)
    assert adata.obsm[f"{KEY}_scores"].corrwith(is_mast).max() > 0.8
