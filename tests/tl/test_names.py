"""What modules and genes are called, and which result is meant."""

import anndata
import numpy as np
import pytest
import scanpy as sc
from helpers import all_texts, reloaded, saved, untouched

import svhc_sc as sv

KEY, SCORES = "svhc_modules", "svhc_modules_scores"
SETS = {"a term": ["g0", "g1", "g2", "g3", "g4"]}


def derive(adata):
    sv.tl.score_modules(adata)
    sv.tl.module_traits(adata, "age")
    sv.tl.module_enrichment(adata, SETS)
    sv.tl.module_coexpression(adata, "kind")


@pytest.mark.filterwarnings("ignore:::scanpy")
@pytest.mark.parametrize("how", ["before", "after", "as a category"])
def test_a_name_shows_in_every_table_and_plot(result, tmp_path, how):
    label, hubs = result.var.loc["g0", KEY], sv.get.hubs(result)
    if how == "after":
        derive(result)
    if how == "as a category":
        result.var[KEY] = result.var[KEY].cat.rename_categories({label: "Platelet"})
    else:
        sv.tl.name_modules(result, {label: "Platelet"})
        assert result.var.loc["g0", [KEY, f"{KEY}_name"]].tolist() == [label, "Platelet"]
    if how != "after":
        derive(result)
    sv.tl.module_preservation(result, result)
    result = saved(result, tmp_path / "a.h5ad")
    assert sv.get.hubs(result) == hubs
    stored = [result.uns[f"{KEY}_{x}"]["table"] for x in ("traits", "enrichment", "preservation")]
    getters = (
        sv.get.modules(result),
        sv.get.modules(result, form="long"),
        sv.get.clades(result, KEY),
    )
    for table in (*stored, *getters, result.uns[SCORES]["modules"]):
        assert "Platelet" in set(table["name"])
    for plot in set(sv.pl.__all__) - {"populations"}:
        assert f"{label}: Platelet" in all_texts(getattr(sv.pl, plot)(result, KEY, show=False))
    result.obsm["X_umap"] = result.X[:, :2]
    axes = sc.pl.umap(result, color=list(result.obsm[SCORES]), show=False)
    assert f"{label}: Platelet" in [ax.get_title() for ax in axes]
    np.testing.assert_array_equal(result.obs[f"{label}: Platelet"], result.obs[f"{SCORES}_{label}"])


def test_names_can_be_changed_and_removed_and_go_with_their_result(result):
    sv.tl.score_modules(result)
    before, columns = list(result.obsm[SCORES]), list(result.obs)
    sv.tl.name_modules(result, {1: "G2/M", "2": "B"})
    reloaded(result, "zarr")
    sv.tl.name_modules(result, {"2": "C"})
    assert sv.get.modules(result)["name"].tolist() == ["G2/M", "C", "3"]
    assert set(sv.tl.module_traits(result)["trait"]) == {"kind", "age"}
    sv.tl.name_modules(view := result[:50], {"3": "D"})
    assert [sv.get.modules(x)["name"].iloc[2] for x in (view, result)] == ["D", "3"]
    sv.tl.name_modules(result, {"1": None, "2": None})
    assert (list(result.obsm[SCORES]), list(result.obs)) == (before, columns)
    sv.tl.name_modules(result)
    sv.tl.modules(result, min_size=20)
    assert (list(result.obs), f"{KEY}_name" in result.var) == (["kind", "donor", "age"], False)


def test_names_from_terms_or_hubs(result):
    by_hubs = {label: ", ".join(genes) for label, genes in sv.get.hubs(result, n=2).items()}
    with pytest.raises(KeyError, match="sv.tl.module_enrichment"):
        sv.tl.name_modules(result, "terms")
    sv.tl.module_enrichment(result, SETS)
    for source, terms in (("hubs", {}), ("terms", {result.var.loc["g0", KEY]: "a term"})):
        named = sv.tl.name_modules(result, source, copy=True)
        assert sv.get.modules(named)["name"].to_dict() == by_hubs | terms


def test_no_two_modules_share_a_name(result):
    sv.tl.module_enrichment(result, {"wide": [f"g{k}" for k in range(12)]})
    sv.tl.name_modules(result)
    hubs = sv.get.hubs(result, n=2)
    for gene in ("g0", "g6"):
        label, name = result.var.loc[gene, [KEY, f"{KEY}_name"]]
        assert name == f"wide ({', '.join(hubs[label])})"

    sv.tl.name_modules(result, {"1": "T", "2": "T", "3": None})
    assert sv.get.modules(result)["name"].tolist() == ["T (1)", "T (2)", "3"]
    sv.tl.name_modules(result, {"1": "3", "2": None})
    assert sv.get.modules(result)["name"].tolist() == ["3 (1)", "2", "3"]
    sv.tl.name_modules(result, {"1": None})
    result.var[KEY] = result.var[KEY].astype(object).replace({"1": "B", "2": "B"})
    assert sv.get.modules(result)["name"].tolist() == ["B (1)", "B (2)", "3"]


@pytest.mark.parametrize(
    ("names", "message"), [({"9": "a"}, "'9'.*'1'"), ({"1": 3}, "must be text"), ("a", "`names`")]
)
def test_bad_names(result, names, message):
    with untouched(result), pytest.raises((KeyError, ValueError), match=message):
        sv.tl.name_modules(result, names)


def test_the_table_of_modules(result):
    result.obs["total_counts"] = np.exp(5 + result.X[:, :6].mean(axis=1))
    with untouched(result):
        table = sv.get.modules(result, n_hubs=2)
    clades = sv.get.clades(result, KEY).query("flat").set_index("label").loc[table.index]
    for name in ("size", "pvalue", "pvalue_adj", "support"):
        np.testing.assert_array_equal(table[name], clades[name])
    assert table["hubs"].to_dict() == sv.get.hubs(result, n=2)
    scores = sv.tl.score_modules(result, copy=True).obsm[SCORES]
    expected = scores.corrwith(np.log1p(result.obs["total_counts"]))
    np.testing.assert_allclose(table["depth_correlation"], expected, atol=1e-6)
    assert table["term"].isna().all()
    without_data = sv.get.modules(anndata.AnnData(var=result.var, uns=result.uns))
    assert without_data["depth_correlation"].isna().tolist() == [True] * 3
    long = sv.get.modules(result, form="long")
    assert long.groupby("module")["gene"].agg(list).to_dict() == sv.get.hubs(result)
    np.testing.assert_array_equal(
        long["weight"], result.var.loc[long["gene"], f"{KEY}_correlation"]
    )
    assert list(sv.get.modules(result, form="decoupler")) == ["source", "target", "weight"]


def test_without_modules_all_is_empty(blocks):
    sv.tl.modules(blocks, min_size=20)
    sv.tl.name_modules(blocks)
    assert sv.tl.module_enrichment(blocks, SETS).empty
    assert sv.tl.module_preservation(blocks, blocks).empty
    assert sv.get.modules(blocks).empty
    assert sv.get.modules(blocks, form="long").empty
    assert "no modules" in all_texts(sv.pl.module_preservation(blocks, show=False))
    assert "no term" in all_texts(sv.pl.module_enrichment(blocks, show=False))[0]


def test_gene_symbols_on_every_getter_and_plot(result):
    derive(result)
    result.var["symbol"] = [None, *(f"S{k}" for k in range(1, 24))]
    for getter in set(sv.get.__all__) - {"populations"}:
        found = getattr(sv.get, getter)(result, KEY, gene_symbols="symbol")
        text = found.to_csv() if hasattr(found, "to_csv") else str(found)
        assert ("S1" in text, "g1" in text) == (True, False), getter
    for plot in set(sv.pl.__all__) - {"module_preservation", "populations"}:
        text = " ".join(
            all_texts(getattr(sv.pl, plot)(result, KEY, gene_symbols="symbol", show=False))
        )
        assert not any(f"g{k}" in text for k in range(1, 24)), plot
    axes = sv.pl.svhc_heatmap(result, mark=["S1", "g2", "g0"], gene_symbols="symbol", show=False)
    assert {text.get_text() for text in axes["marks_ax"].texts} == {"S1", "S2", "g0"}
    with pytest.raises(KeyError, match="`gene_symbols`.*'symbol'"):
        sv.get.hubs(result, gene_symbols="nope")


def test_mask_var_takes_names(blocks, log):
    wanted = [f"g{k}" for k in range(14)]
    for names in (wanted[::-1], {*wanted, "absent"}, blocks.var_names[:14]):
        sv.tl.modules(blocks, mask_var=names)
        assert list(blocks.uns[KEY]["names"]) == wanted
    assert "1 of the 15 names in `mask_var` are not in `.var_names`: 'absent'" in log.getvalue()
    with pytest.raises(ValueError, match="differ in case"):
        sv.tl.svhc(blocks, mask_var=[name.upper() for name in wanted])


def test_the_only_result_that_fits_is_used(blocks):
    sv.tl.modules(blocks, key_added="mine")
    assert sv.get.clusters(blocks) == sv.get.clusters(blocks, "mine")
    with pytest.raises(KeyError, match="No result under key='svhc'"):
        sv.get.clusters(blocks, "svhc")
    sv.tl.svhc(blocks, key_added="tree")
    with pytest.raises(KeyError, match="several others: 'mine', 'tree'"):
        sv.pl.svhc_heatmap(blocks)
    derive(blocks)
    assert {"mine_scores", "mine_traits", "mine_enrichment"} <= set(blocks.uns)
    assert sv.get.hubs(blocks) == sv.get.hubs(blocks, "mine")
    assert sv.pl.module_traits(blocks, show=False).images


@pytest.mark.parametrize(("n_left_out", "is_kept"), [(0, True), (1, True), (2, False)])
def test_a_rerun_keeps_the_name_of_a_module_with_nearly_the_same_genes(result, n_left_out, is_kept):
    hubs = sv.get.hubs(result)
    sv.tl.name_modules(result, {"1": "gone", "2": "T cells"})
    result.var[KEY] = result.var[KEY].cat.rename_categories({"3": "B cells"})
    left_out = hubs["1"] + hubs["2"][:n_left_out]
    sv.tl.modules(result, mask_var=~result.var_names.isin(left_out), min_size=3)
    names = result.var[f"{KEY}_name"]
    assert set(names[hubs["3"]]) == {"B cells"}
    assert (names[hubs["2"][-1]] == "T cells") == is_kept
    assert "gone" not in set(sv.get.modules(result)["name"])
