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


def test_weights_count_in_a_score():
    adata = named(block_values())
    weights = {"g0": 1.0, "g1": -3.0, "g2": 0.0, "g3": np.nan, "g6": 0.5, "absent": 9.0}
    sv.tl.score_modules(adata, reference={"TF": weights})
    expected = stats.zscore(adata.X[:, [0, 1, 6]]) @ [1, -3, 0.5] / 4.5
    np.testing.assert_allclose(adata.obs["gene_sets_scores_TF"], expected, atol=1e-6)


def test_each_gmt_file_is_matched_on_its_own(result, tmp_path):
    result.var["id"] = IDS
    genes = {"same": ["g0", "g1", "g2"], "upper": ["G6", "G7", "G8"], "ids": IDS[12:15]}
    genes["other"] = ["x", "y", "z"]
    for name, members in genes.items():
        (tmp_path / f"{name}.gmt").write_text("\t".join([name, "", *members]))
    paths = [tmp_path / f"{name}.gmt" for name in genes]
    with pytest.warns(UserWarning, match="'upper.gmt' were matched|No gene of 'other.gmt'") as said:
        sv.tl.score_modules(result, reference=paths)
    assert len(said) == 2
    expected = stats.zscore(result.X).reshape(240, 4, 6)[:, :3, :3].mean(axis=2)
    np.testing.assert_allclose(result.obsm["gene_sets_scores"].iloc[:, :3], expected, atol=1e-6)

    for gene_symbols in (None, "id"):
        with pytest.warns(UserWarning, match="gmt'"):
            table = sv.tl.module_enrichment(result, paths, gene_symbols=gene_symbols)
        assert set(table["term"][table["overlap"] == 3]) == {"same", "upper", "ids"}


@pytest.mark.filterwarnings("ignore:Variable names are not unique")
@pytest.mark.parametrize("by_symbol", [False, True])
def test_a_genes_brightest_probe_stands_for_it(result, by_symbol):
    x = block_values(seed=1)
    expected = scores(named(x), result)
    dim = np.random.default_rng(0).normal(-5, 1, x.shape)
    array = named(np.hstack([dim, x, np.full_like(x, 9)]))
    array.var["symbol"] = list(result.var_names) * 3
    if not by_symbol:
        array.var_names = array.var["symbol"].to_numpy()
    found = scores(array, result, gene_symbols="symbol" if by_symbol else None)
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_a_references_probes_count_once_for_their_gene(result):
    result.var["symbol"] = [f"S{k // 2}" for k in range(24)]
    second = named(block_values(seed=1)[:, ::2])
    second.var_names = [f"S{k}" for k in range(12)]
    sv.tl.score_modules(second, reference=result, gene_symbols="symbol")
    assert second.uns[SCORES]["modules"].to_numpy().tolist() == [[3, 0]] * 3
    score = second.obs[f"{SCORES}_{result.var.loc['g0', KEY]}"]
    np.testing.assert_allclose(score, stats.zscore(second.X[:, :3]).mean(axis=1), atol=1e-6)
