"""Finding modules."""

import numpy as np
import pytest
from helpers import BLOCKS, block_values, cluster_sets, named, normalised
from scipy import sparse

import svhc_sc as sv

KEY = "svhc_modules"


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
        found += bool(sv.get.hubs(sv.tl.modules(adata, rng=seed, copy=True)))
    assert found <= 2


def test_donor_shifts_give_modules_only_without_resample_by():
    donor, found = np.arange(1200) // 30, {None: 0, "donor": 0}
    for seed in range(10):
        rng = np.random.default_rng(seed)
        adata = named(rng.normal(size=(1200, 200)) + rng.normal(size=(40, 200))[donor], donor=donor)
        for unit in found:
            found[unit] += bool(sv.get.hubs(sv.tl.modules(adata, resample_by=unit, copy=True)))
    assert found[None] == 10
    assert found["donor"] <= 2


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


def test_depth_alone_is_no_module():
    rng = np.random.default_rng(0)
    means = np.exp(rng.normal(-1, 1, 500) + rng.normal(0, 0.4, (3000, 1)))
    adata = normalised(named(sparse.csr_matrix(rng.poisson(means).astype(np.float32))))
    assert not sv.get.hubs(sv.tl.modules(adata, copy=True))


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
        ({"holdout": None}, "`holdout` must be a share"),
        ({"resample_by": "kind"}, "Too few donors.*need at least 7"),
    ],
)
def test_bad_options(blocks, options, message):
    with pytest.raises(ValueError, match=message):
        sv.tl.modules(blocks, **options)
