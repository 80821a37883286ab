"""Carrying modules, or the user's lists, to a second data set."""

from itertools import product

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import DATA, block_values, named, saved, untouched
from scipy import sparse, stats

import svhc_sc as sv

KEY, SCORES = "svhc_modules", "svhc_modules_scores"
IDS = [f"ENSG{k:011}" for k in range(24)]


def scores(adata, reference, **options):
    return sv.tl.score_modules(adata, reference=reference, copy=True, **options).obsm[SCORES]


@pytest.mark.parametrize(
    "options", [{}, {"batch_key": "kind", "covariates": "age"}, {"metric": "spearman"}]
)
def test_the_references_means_need_only_its_result(blocks, tmp_path, options):
    blocks.X += np.outer(blocks.obs["age"] / 20 + (blocks.obs["kind"] == "a"), np.arange(24) % 2)
    sv.tl.modules(blocks, mask_obs=np.arange(240) < 200, **options)
    bare = saved(anndata.AnnData(uns=blocks.uns), tmp_path / "a.h5ad")
    x = 2 * block_values(30, seed=1)
    x[:, 0], x[3, 1] = 0, np.nan
    z = pd.DataFrame((x - blocks.X[:200].mean(0)) / blocks.X[:200].std(0), columns=blocks.var_names)
    expected = np.array([z[genes].fillna(0).mean(axis=1) for genes in sv.get.hubs(blocks).values()])
    for form, cells in product([np.array, sparse.csr_matrix], [slice(None), slice(1)]):
        found = scores(named(form(x[cells])), bare, standardize="reference")
        np.testing.assert_allclose(found, expected.T[cells], atol=1e-5)


def test_an_older_result_needs_its_data():
    old = anndata.read_h5ad(DATA / "format_1_full.h5ad")
    found = scores(old[:9].copy(), old, standardize="reference")
    np.testing.assert_allclose(found, old.obsm[SCORES][:9], atol=1e-5)
    with pytest.raises(ValueError, match="saved without its genes' means"):
        scores(old, anndata.AnnData(uns=old.uns), standardize="reference")


def test_another_species(result):
    mouse = named(block_values(seed=1))
    expected = scores(mouse, result)
    mouse.var_names = ["g0", *mouse.var_names[1:].str.upper()]
    with pytest.warns(UserWarning, match="Only 1 of .* differ in case.*gene_map"):
        assert scores(mouse, result).isna().all(axis=None)
    pairs = pd.Series(mouse.var_names, result.var_names)
    for gene_map in (pairs, pairs.to_dict(), pairs.reset_index(), pairs.get):
        np.testing.assert_array_equal(scores(mouse, result, gene_map=gene_map), expected)
    assert sv.tl.module_preservation(mouse, result, gene_map=pairs)["preserved"].tolist() == [1] * 3
    muddled = pairs.to_dict() | {"g1": ["G1", "G23"], "g2": "G3", "g4": ["G4", "absent"]}
    sv.tl.score_modules(mouse, reference=result, gene_map=muddled)
    assert mouse.uns[SCORES]["modules"].loc[result.var.loc["g0", KEY]].tolist() == [3, 3]


def test_ids_and_symbols(result):
    second = named(block_values(seed=1))
    expected = scores(second, result)
    second.var["symbol"], second.var_names = second.var_names, IDS
    with untouched(second), pytest.raises(ValueError, match="Ensembl ids.*gene_symbols='symbol'"):
        sv.tl.score_modules(second, reference=result)
    np.testing.assert_array_equal(scores(second, result, gene_symbols="symbol"), expected)
    second.raw = second
    by_raw = scores(second[:, :3].copy(), result, gene_symbols="symbol", use="raw")
    np.testing.assert_array_equal(by_raw, expected)
    result.var["id"] = IDS
    np.testing.assert_array_equal(scores(second, result, gene_symbols="id"), expected)
    second.var_names = [f"{name}.7" for name in IDS]
    with pytest.raises(ValueError, match="version suffix"):
        scores(second, result, gene_symbols="id")


def test_too_few_genes_give_no_score(planted, log):
    label, genes = max(sv.get.hubs(planted).items(), key=lambda item: len(item[1]))
    second = planted[:300, ~planted.var_names.isin(genes[10:])].copy()
    sv.tl.score_modules(second, reference=planted)
    assert list(second.obsm[SCORES].columns[second.obsm[SCORES].isna().any()]) == [
        f"{SCORES}_{label}"
    ]
    assert f"Too few are left of {label!r}" in log.getvalue()
    second.obs["x"] = np.arange(300)
    assert sv.tl.module_traits(second, "x")["pvalue"].isna().sum() == 1


def test_the_users_own_lists(tmp_path):
    adata = named(block_values(n_noise=150), age=np.arange(240.0))
    lists = {
        "G2/M": [f"g{k}" for k in range(6)],
        "noise": ["g0", "absent", *(f"g{k}" for k in range(30, 38))],
    }
    sv.tl.score_modules(adata, reference=lists)
    expected = stats.zscore(adata.X[:, :6]).mean(axis=1)
    np.testing.assert_allclose(adata.obsm["gene_sets_scores"].iloc[:, 0], expected, atol=1e-6)
    table = sv.tl.module_preservation(adata, lists)
    assert table["preserved"].to_dict() == {"G2/M": True, "noise": False}
    adata = saved(adata, tmp_path / "a.h5ad")
    assert sv.tl.module_traits(adata, "age")["module"].tolist() == list(lists)
    assert len(sv.pl.module_preservation(adata, show=False).get_yticklabels()) == 2
    with pytest.raises(ValueError, match="gene lists have no means"):
        sv.tl.score_modules(adata, reference=lists, standardize="reference")
