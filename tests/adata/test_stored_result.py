"""The stored format, the getters, and what happens to both when the data changes."""

import io

import anndata
import literal
import numpy as np
import pandas as pd
import pytest
from Bio import Phylo
from helpers import BLOCKS, cluster_sets, named, reloaded
from scipy.cluster import hierarchy
from scipy.spatial import distance

import svhc_sc as sv

ODD_NAMES = ["a b", "a_b", "it's", "(x,y):1;", "$\\frac$", "[c]", "é/ß", "=1+1", "007", '"q"']


def test_categories_sort_naturally():
    loadings = np.vstack([np.eye(12).repeat(3, axis=0) * 0.9, np.zeros((4, 12))])
    adata = sv.tl.svhc(sv.datasets.nested_factor_model(loadings=loadings), copy=True)
    *labels, last = adata.var["svhc_level_1"].cat.categories
    assert (labels, last) == ([str(k + 1) for k in range(len(labels))], "unassigned")
    assert len(labels) > 10
    assert adata.uns["svhc_colors"][-1] == "#d3d3d3"


@pytest.mark.parametrize("key", ["svhc", "svhc_modules"])
def test_getters_agree_with_the_linkage_and_the_columns(result, key):
    entry = result.uns[key]
    table = sv.get.clades(result, key)
    assert hierarchy.is_valid_linkage(entry["linkage"])
    assert hierarchy.is_monotonic(entry["linkage"])
    expected = [set(entry["names"][list(clade)]) for clade in literal.clades(entry["linkage"])]
    assert table["members"].map(set).tolist() == expected
    assert table["parent"].tolist() == [*literal.parents(entry["linkage"]), -1]
    assert sv.get.clusters(result, key) == dict(
        table[table["validated"]][["label", "members"]].values
    )
    for label, names in sv.get.clusters(result, key, flat=True).items():
        assert set(result.var_names[result.var[key] == label]) == set(names)
    assert sorted(cluster_sets(result, key, flat=True), key=min) == sorted(BLOCKS, key=min)


@pytest.mark.parametrize(
    "rng",
    [3, None, np.random.default_rng(0), np.random.SeedSequence(1), np.random.RandomState(0)],
)
def test_any_kind_of_seed_is_saved_and_repeats(blocks, rng):
    sv.tl.svhc(blocks, rng=rng)
    loaded = reloaded(blocks, "h5ad")
    sv.tl.svhc(loaded, **loaded.uns["svhc"]["params"])
    assert loaded.uns["svhc"]["clades"].equals(blocks.uns["svhc"]["clades"])


@pytest.mark.parametrize("ending", ["h5ad", "zarr"])
def test_a_saved_result_is_whole_and_repeats(blocks, ending):
    blocks.var_names = [*ODD_NAMES, *blocks.var_names[10:]]
    blocks.X[:, 20] = 0
    sv.tl.svhc(blocks, rng=2**100, mask_obs=np.arange(240) > 9)
    loaded = reloaded(reloaded(blocks, ending), "h5ad")  # what was read can be saved again
    assert sv.get.clusters(loaded) == sv.get.clusters(blocks)
    assert loaded.uns["svhc"]["excluded"].to_numpy().tolist() == [["g20", "all zero"]]
    assert sv.pl.svhc_heatmap(loaded, show=False)["heatmap_ax"].images[0].get_array().shape == (
        23,
        23,
    )
    sv.tl.svhc(loaded, **loaded.uns["svhc"]["params"])
    assert loaded.uns["svhc"]["clades"].equals(blocks.uns["svhc"]["clades"])


@pytest.mark.parametrize(
    ("empty", "first", "second"), [(False, "zarr", "h5ad"), (True, "h5ad", "zarr")]
)
def test_every_tools_output_can_be_saved_and_saved_again(blocks, empty, first, second):
    if empty:
        blocks.X = np.random.default_rng(0).normal(size=blocks.shape)
    sv.tl.svhc(blocks, mask_var=np.arange(24) < 8, metric=distance.cityblock, n_resamples=40)
    sv.tl.svhc(blocks, "obs", groupby="kind", pvalue="au", n_resamples=40, key_added="kinds")
    sv.tl.modules(blocks)
    sv.tl.score_modules(blocks)
    traits = sv.tl.module_traits(blocks, ["age", "kind"])
    sv.tl.module_preservation(blocks, blocks)
    sv.tl.module_enrichment(blocks, {"a term": sorted(BLOCKS[0])})
    loaded = reloaded(reloaded(blocks, first), second)
    assert sv.get.hubs(loaded) == sv.get.hubs(blocks)
    assert len(sv.get.hubs(loaded)) == 3 * (not empty)
    assert sv.get.newick(loaded, "kinds") == sv.get.newick(blocks, "kinds")
    np.testing.assert_array_equal(
        sv.tl.module_traits(loaded, ["age", "kind"])["pvalue"], traits["pvalue"]
    )


def test_a_newer_format_and_an_unknown_key_are_refused(result):
    with pytest.raises(KeyError, match="'nope'.*'svhc', 'svhc_modules'"):
        sv.get.clusters(result, "nope")
    result.uns["svhc"]["format_version"] += 1
    with pytest.raises(ValueError, match="newer svhc_sc"):
        sv.get.clusters(result)


def test_a_second_run_leaves_nothing_of_the_first(blocks):
    blocks.var["x_level_note"] = 1
    blocks.X = blocks.X + blocks.X[::-1, ::-1] / 9 + np.eye(240, 24)
    blocks.X[:, 0] += 1
    fresh = sv.tl.svhc(blocks, key_added="x", copy=True)
    sv.tl.modules(blocks, key_added="x")
    sv.tl.score_modules(blocks, "x", key_added="s")
    sv.tl.module_traits(blocks, "age", key="s")
    sv.tl.svhc(blocks, "obs", groupby="kind", key_added="x")
    sv.tl.svhc(blocks, key_added="x")
    for adata in (fresh, blocks):
        sv.tl.svhc(adata, "obs", groupby="kind", key_added="x")
    assert not blocks.varm
    pd.testing.assert_frame_equal(blocks.var, fresh.var)
    pd.testing.assert_frame_equal(blocks.obs, fresh.obs)
    assert (set(blocks.uns), set(blocks.obsm)) == (set(fresh.uns), set())


@pytest.mark.parametrize("axes", [("var", "obs"), ("obs", "var"), ("var", "obs", "var", "obs")])
def test_trees_of_both_axes_stay(blocks, axes, log):
    blocks.X += np.eye(240, 24)[np.arange(240) % 24]  # so that no sample is constant
    alone = {axis: sv.tl.svhc(blocks, axis, n_resamples=100, copy=True) for axis in set(axes)}
    for axis in axes:
        sv.tl.svhc(blocks, axis, n_resamples=100)
    *_, earlier, latest = axes
    assert f"kept as key='svhc_{earlier}'" in log.getvalue()
    both = reloaded(blocks, "h5ad")
    assert {key for key in both.uns if "colors" not in key} == {"svhc", f"svhc_{earlier}"}
    assert sv.get.newick(both) == sv.get.newick(alone[latest])
    assert sv.get.clusters(both, f"svhc_{earlier}") == sv.get.clusters(alone[earlier])
    for axis, colors in (("obs", "svhc_colors"), ("var", "svhc_var_colors")):
        assert list(getattr(both, axis)["svhc"]) == list(getattr(alone[axis], axis)["svhc"])
        assert list(both.uns[colors]) == list(alone[axis].uns["svhc_colors"])
    drawn = sv.pl.svhc_heatmap(both, show=False)
    assert drawn["heatmap_ax"].images[0].get_array().shape[0] == 24
    assert drawn["dendrogram_ax"].collections
    assert drawn["column_dendrogram_ax"].collections


def test_what_was_derived_follows_a_tree_that_moves(blocks, tmp_path):
    sv.tl.svhc(blocks)
    sv.tl.score_modules(blocks)
    traits = sv.tl.module_traits(blocks, "age")
    sv.tl.module_enrichment(blocks, {"a term": sorted(BLOCKS[0])})
    sv.tl.name_modules(blocks)
    modules = sv.get.modules(blocks)
    blocks.uns["svhc_var"] = "the user's"
    sv.tl.svhc(blocks, "obs", groupby="kind")
    assert blocks.uns["svhc_var"] == "the user's"
    assert list(blocks.obsm) == ["svhc_var_2_scores"]
    for key in ((), ("svhc",), ("svhc_var_2",)):
        pd.testing.assert_frame_equal(sv.get.modules(blocks, *key), modules)
        assert sv.pl.module_traits(blocks, *key, show=False).images
    np.testing.assert_allclose(sv.tl.module_traits(blocks, "age")["pvalue"], traits["pvalue"])
    sv.tl.name_modules(blocks, {blocks.var["svhc"].iloc[0]: "First"})
    assert blocks.var["svhc_name"].iloc[0] == "First"
    sv.report(blocks, tmp_path / "latest.html")
    assert "Clustered 4 groups" in (tmp_path / "latest.html").read_text("utf-8")

    sv.tl.svhc(blocks)
    left = [*blocks.uns, *blocks.obsm, *blocks.obs, *blocks.var]
    assert not [x for x in left if any(word in x for word in ("var_2", "scores", "First"))]
    assert blocks.var["svhc_name"].iloc[0] == "First"


def test_subsets_are_matched_by_name(result):
    keep = ["g20", "g7", "g2", "g6", "g0", "g1"]
    subset = result[::2, keep]
    clusters = sv.get.clusters(result)
    left = {label: [x for x in names if x in keep] for label, names in clusters.items()}
    assert sv.get.clusters(subset) == {label: names for label, names in left.items() if names}
    assert sorted(map(sorted, sv.get.hubs(subset).values())) == [["g0", "g1", "g2"], ["g6", "g7"]]
    assert set(sv.get.clades(subset)["members"].iloc[-1]) == set(keep)
    assert sv.get.newick(result[:, ["g3"]]) == "g3;"
    result.var_names = "new_" + result.var_names
    with pytest.raises(ValueError, match="removed or renamed"):
        sv.get.clusters(result)


def test_duplicate_names_work_until_they_cannot_be_told_apart(blocks):
    blocks.var_names = ["twin" if i in (0, 6) else name for i, name in enumerate(blocks.var_names)]
    sv.tl.svhc(blocks)
    assert blocks.var["svhc"].iloc[0] == blocks.var["svhc"].iloc[1] != blocks.var["svhc"].iloc[6]
    assert sum("twin" in names for names in cluster_sets(blocks, flat=True)) == 2
    assert BLOCKS[2] in cluster_sets(blocks[:, 7:])
    swapped = [6, *range(1, 6), 0, *range(7, 24)]
    for changed in (blocks[:, 1:], blocks[:, swapped]):
        with pytest.raises(ValueError, match="duplicate names.*'twin'"):
            sv.get.clusters(changed)


@pytest.mark.parametrize("keep", [slice(None), slice(None, None, -2)])
def test_biopython_reads_the_newick(blocks, keep):
    blocks.var_names = [*ODD_NAMES, *blocks.var_names[10:]]
    sv.tl.svhc(blocks)
    tree = Phylo.read(io.StringIO(sv.get.newick(blocks[:, keep])), "newick")
    table = sv.get.clades(blocks[:, keep])
    assert [leaf.name for leaf in tree.get_terminals()] == table["members"].iloc[-1]
    lowest = {tuple(row.members): row for row in table[::-1].itertuples()}
    for clade in tree.get_nonterminals()[1:]:
        row = lowest[tuple(leaf.name for leaf in clade.get_terminals())]
        assert clade.confidence == pytest.approx(1 - row.pvalue, abs=1e-6)
        assert clade.distance(clade.get_terminals()[0]) == pytest.approx(row.height)


def test_a_deep_tree_needs_no_recursion():
    n = 3000
    chain = np.array([[0, 1, 1, 2], *([k + 1, n + k - 1, k + 1, k + 2] for k in range(1, n - 1))])
    adata = named(np.random.default_rng(0).normal(size=(12, n)))
    sv.tl.svhc(adata, linkage=chain, n_resamples=40)
    assert sv.get.newick(adata).count("(") == n - 1
    image = sv.pl.svhc_heatmap(adata, show=False)["heatmap_ax"].images[0]
    assert image.get_array().shape == (2000, 2000)
    assert sv.pl.svhc_dendrogram(adata, collapse=False, show=False).collections


@pytest.mark.parametrize(
    ("tool", "options"),
    [
        (sv.tl.modules, {}),
        (sv.tl.modules, {"mask_var": np.arange(24) > 0, "batch_key": "kind", "rng": None}),
        (
            sv.tl.modules,
            {
                "resample_by": "donor",
                "min_size": 4,
                "covariates": ["age", "kind"],
                "correction": None,
            },
        ),
        (sv.tl.svhc, {"axis": "obs", "groupby": "kind", "holdout": 0.5}),
    ],
)
def test_the_stored_params_repeat_any_run(blocks, tool, options):
    tool(blocks, key_added="x", **options)
    stored = blocks.uns["x"]
    blocks.uns = {name: stored[name] for name in ("params", "package_version")}  # less to write
    for ending in ("h5ad", "zarr"):
        loaded = reloaded(blocks, ending)
        assert loaded.uns["package_version"] == sv.__version__
        tool(loaded, key_added="y", **loaded.uns["params"])
        assert loaded.uns["y"]["clades"].equals(stored["clades"])


def test_modules_has_no_other_axis(blocks):
    with pytest.raises(TypeError, match="no `axis`.*tl.svhc"):
        sv.tl.modules(blocks, axis="obs")


@pytest.mark.parametrize("join", ["inner", "outer"])
@pytest.mark.parametrize("second_has", ["fewer modules", "no scores", "the same"])
def test_scores_after_concatenating(result, join, second_has):
    second = named(result.X[:100].copy(), age=np.arange(100))
    second.obs_names = "x" + second.obs_names
    sv.tl.score_modules(result)
    if second_has == "fewer modules":
        sv.tl.modules(second, mask_var=np.arange(24) > 5)
    if second_has != "no scores":
        sv.tl.score_modules(second, reference=result if second_has == "the same" else None)
    both = anndata.concat([result, second], join=join, uns_merge="first")
    if second_has == "fewer modules" or (second_has, join) == ("no scores", "outer"):
        with pytest.raises(ValueError, match="no longer fit.*score_modules"):
            sv.tl.module_traits(both, "age")
        sv.tl.score_modules(both)
    table = sv.tl.module_traits(both, "age", donor_key=False)
    assert table["n"].tolist() == [340] * 3
    assert table["pvalue"].notna().all()


@pytest.mark.parametrize("lost", ["linkage", "columns", "params"])
def test_a_result_that_lost_entries_is_named_and_can_be_run_again(result, lost):
    clusters = sv.get.clusters(result)
    del result.uns["svhc"][lost]
    with pytest.raises(ValueError, match=f"lost '{lost}'.*again"):
        sv.get.clusters(result)
    sv.tl.svhc(result)
    assert sv.get.clusters(result) == clusters
