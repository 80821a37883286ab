"""pp.normalize_bulk."""

import math
import statistics

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from helpers import named, reloaded, saved, shared, untouched
from scipy import sparse

import svhc_sc as sv


def libraries(n_samples=12, n_genes=400, level=5):
    """Counts, and the depths that they were drawn at."""
    rng = np.random.default_rng(0)
    depths = rng.lognormal(0, 0.4, n_samples)
    means = rng.lognormal(level, 1.5, n_genes) * rng.lognormal(0, 0.15, (n_samples, n_genes))
    return rng.poisson(means * depths[:, None]), depths


def literal_size_factors(counts):
    genes = [gene for gene in counts.T.tolist() if min(gene) > 0]
    log_ratios = [[math.log(x / statistics.geometric_mean(gene)) for x in gene] for gene in genes]
    return [math.exp(statistics.median(sample)) for sample in zip(*log_ratios, strict=True)]


def poor(adata):
    sv.pp.normalize_bulk(adata)
    return list(adata.uns["svhc_bulk"]["poor_libraries"])


COUNTS, DEPTHS = libraries()


@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix, sparse.csc_array, lambda x: x * 0.9])
@pytest.mark.parametrize("is_view", [False, True])
def test_values_are_those_of_the_definition(form, is_view):
    whole = named(form(COUNTS))
    before = whole.to_df()
    adata = whole[:10] if is_view else whole.copy()
    with untouched(whole):
        assert sv.pp.normalize_bulk(adata) is None
    counts = before.loc[adata.obs_names, adata.var_names].to_numpy()
    factors = np.array(literal_size_factors(counts))
    assert 350 < adata.n_vars < 400
    np.testing.assert_array_equal(adata.to_df("counts"), counts)
    np.testing.assert_allclose(adata.obs["size_factors"], factors)
    np.testing.assert_allclose(adata.X, np.log2(counts / factors[:, None] + 5), rtol=1e-6)


def test_a_copy_is_saved_with_its_history():
    adata = named(COUNTS)
    with untouched(adata):
        result = reloaded(sv.pp.normalize_bulk(adata, copy=True), "h5ad")
    assert "size factors" in result.uns["svhc_history"]["steps"][-1]
    assert len(result.uns["svhc_history"]["warnings"]) == 0


def test_a_gene_of_a_small_group_stays():
    counts = libraries(60)[0]
    counts[:, :3] = [0, 0, 1]
    counts[:2, 0] = 60
    counts[0, 1] = 5000
    kept = sv.pp.normalize_bulk(named(counts), copy=True).var_names
    assert [gene in kept for gene in ("g0", "g1", "g2")] == [True, False, False]


@pytest.mark.parametrize("fault", ["none", "holes", "shallow"])
def test_size_factors_follow_depth_and_not_a_few_abundant_genes(fault):
    rng = np.random.default_rng(1)
    counts, depths = libraries(40, 2000, level=4)
    counts[:10, :5] += counts[:10].sum(axis=1, keepdims=True) // 5
    if fault == "holes":
        counts[rng.random(counts.shape) < 0.2] = 0
    if fault == "shallow":
        counts[-5:] = rng.binomial(counts[-5:], 0.005)
        depths[-5:] *= 0.005
    errors = sv.pp.normalize_bulk(named(counts), copy=True).obs["size_factors"] / depths
    assert errors.max() / errors.min() < 1.3


def test_other_counts_in_the_layer_are_not_overwritten():
    adata = named(COUNTS)
    adata.layers["counts"] = COUNTS + 1
    sv.pp.normalize_bulk(adata)
    np.testing.assert_array_equal(adata.layers["counts"], adata.layers["counts_of_X"] + 1)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (np.log2(COUNTS + 1), "logged or normalised already. Skip"),
        (COUNTS - 1, "negative"),
        (1e6 * COUNTS / COUNTS.sum(axis=1, keepdims=True), "like TPM.*log1p"),
        ((1e6 * COUNTS / COUNTS.sum(axis=1, keepdims=True))[:, 2:], "like TPM"),
        (np.where(COUNTS == 3, np.nan, COUNTS), "missing"),
        (np.ma.masked_equal(COUNTS, 3), "missing"),
        (0 * COUNTS, "no value above zero"),
        (COUNTS * (np.arange(12) != 4)[:, None], "no counts.*'c4'"),
        (COUNTS % 2, "No gene has 10 counts"),
    ],
)
def test_what_is_not_bulk_counts_is_refused(values, cause):
    adata = named(values)
    with untouched(adata), pytest.raises(ValueError, match=cause):
        sv.pp.normalize_bulk(adata)
    assert "counts" not in adata.layers


def test_a_second_call_is_refused_with_a_cure_that_works():
    adata = sv.pp.normalize_bulk(named(COUNTS), copy=True)
    first = adata.X
    with pytest.raises(ValueError, match=r"adata.X = adata.layers\['counts'\]"):
        sv.pp.normalize_bulk(adata)
    adata.X = adata.layers["counts"]
    sv.pp.normalize_bulk(adata)
    np.testing.assert_array_equal(adata.X, first)
    assert "counts_of_X" not in adata.layers


@pytest.mark.parametrize("copy", [False, True])
def test_backed_data_is_sent_to_memory(tmp_path, copy):
    saved(named(COUNTS), tmp_path / "a.h5ad")
    adata = anndata.read_h5ad(tmp_path / "a.h5ad", backed="r")
    with pytest.raises(ValueError, match="to_memory"):
        sv.pp.normalize_bulk(adata, copy=copy)
    adata.file.close()


def test_poor_libraries_are_named_but_a_small_group_is_not():
    rng = np.random.default_rng(1)
    counts = libraries(60)[0]
    counts[:3] = counts[:3] * rng.lognormal(0, 1, 400)
    counts[7] = counts[7] * rng.lognormal(0, 0.6, 400)
    counts[9] = rng.binomial(counts[9], 0.02)
    adata = named(counts)
    assert poor(adata) == ["c7", "c9"]
    (warning,) = adata.uns["svhc_history"]["warnings"]
    assert "median: 'c9'" in warning
    assert "usual here: 'c7'" in warning


def test_detected_genes_are_not_taken_for_depth():
    counts = libraries(30, 240)[0]
    counts[:15, :120] = 0
    adata = named(counts, n_genes=(counts > 0).sum(axis=1))
    sv.pp.normalize_bulk(adata)
    adata.X -= adata.X.mean(axis=0)  # zeros are then looked for as ties
    sv.tl.modules(adata, n_resamples=100)
    assert adata.uns["svhc_modules"]["params"]["adjust_depth"] is False


@pytest.mark.parametrize("name", ["airway", "mammary", "fission"])
def test_ordinary_studies_have_no_poor_library(name):
    assert poor(anndata.read_h5ad(shared(f"data/{name}.h5ad"))) == []


def test_the_named_yeast_cultures_are_ones_that_their_authors_rejected():
    adata = anndata.read_h5ad(shared("data/yeast_snf2.h5ad"))
    names = poor(adata)
    assert len(names) >= 5
    assert adata.obs.loc[names, "bad_replicate"].all()


def test_scanpy_reports_the_true_fold_change():
    counts = COUNTS.copy()
    counts[6:, :20] *= 4
    adata = named(counts, arm=pd.Categorical(np.repeat(["control", "drug"], 6)))
    sv.pp.normalize_bulk(adata)
    sc.tl.rank_genes_groups(adata, "arm", reference="control", method="t-test")
    changes = sc.get.rank_genes_groups_df(adata, "drug").set_index("names")["logfoldchanges"]
    assert changes.reindex([f"g{i}" for i in range(20)]).median() == pytest.approx(2, abs=0.2)


def test_pseudobulk_sums_are_taken_and_means_are_refused():
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.append(90, rng.lognormal(-2, 1.5, 300)), (600, 301))
    cells = named(counts, donor=pd.Categorical(np.arange(600) // 100))
    sums, means = (sc.get.aggregate(cells, "donor", func) for func in ("sum", "mean"))
    expected = sv.pp.normalize_bulk(named(sums.layers["sum"]), copy=True)
    np.testing.assert_array_equal(sv.pp.normalize_bulk(sums, copy=True).X, expected.X)
    with pytest.raises(ValueError, match="func='sum'"):
        sv.pp.normalize_bulk(means)
    with pytest.raises(ValueError, match="means.*take the sum"):
        sv.pp.normalize_bulk(named(means.layers["mean"]))


def test_genes_in_rows_are_refused():
    adata = named(COUNTS.T)
    with untouched(adata), pytest.raises(ValueError, match=r"genes in rows.*adata\.T"):
        sv.pp.normalize_bulk(adata)


IS_SPIKE = np.arange(400) < 20


def spiked():
    """All genes but the spike-ins triple in half of the samples."""
    adata = named(COUNTS * np.where(np.outer(np.arange(12) >= 6, ~IS_SPIKE), 3, 1))
    adata.var_names = [f"ERCC-{k}" if k < 20 else f"G{k}" for k in range(400)]
    adata.var["spike"] = IS_SPIKE
    return adata


@pytest.mark.parametrize("genes", ["ERCC-*", "spike", IS_SPIKE, spiked().var_names[:20]])
def test_control_genes_give_the_size_factors(genes):
    adata = sv.pp.normalize_bulk(spiked(), control_genes=genes, min_counts=0, copy=True)
    np.testing.assert_allclose(adata.obs["size_factors"], literal_size_factors(COUNTS[:, :20]))


@pytest.mark.parametrize("genes", ["ercc", [], IS_SPIKE[:5], IS_SPIKE & False, "ERCC-0"])
def test_useless_control_genes_are_refused(genes):
    adata = spiked()
    adata.X[3, 0] = 0
    with untouched(adata), pytest.raises(ValueError, match=r"control.genes"):
        sv.pp.normalize_bulk(adata, control_genes=genes)


def test_the_users_size_factors_stay():
    adata = sv.pp.normalize_bulk(named(COUNTS, size_factors=DEPTHS), copy=True)
    np.testing.assert_array_equal(adata.obs["size_factors"], DEPTHS)
    plain = sv.pp.normalize_bulk(named(COUNTS), copy=True)
    np.testing.assert_array_equal(adata.obs["svhc_size_factors"], plain.obs["size_factors"])
