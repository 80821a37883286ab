"""A result saved by any release opens whole."""

import io
import json

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from helpers import BLOCKS, DATA, cluster_sets, reloaded

import svhc_sc as sv

KEYS = ["svhc", "kinds", "svhc_modules"]
FILES = sorted(DATA.glob("format_*_full.h5ad"))


@pytest.fixture(scope="module", params=FILES, ids=lambda x: x.stem)
def path(request):
    return request.param


@pytest.fixture(scope="module")
def _saved_file(path):
    return anndata.read_h5ad(path)


@pytest.fixture
def adata(_saved_file):
    return _saved_file.copy()


@pytest.mark.parametrize("saved_again", [False, True])
def test_getters_return_what_they_returned(adata, path, saved_again):
    if saved_again:
        # Zarr is slow, so only the newest file, which has every kind of entry, goes through it.
        adata = reloaded(adata, "zarr" if path == FILES[-1] else "h5ad")
    expected = json.loads(adata.uns["expected"])
    assert sv.get.hubs(adata) == expected.pop("hubs") != {}
    assert set(KEYS) <= set(expected)
    for key in expected:
        assert sv.get.clusters(adata, key) == expected[key]["clusters"] != {}
        assert sv.get.clusters(adata, key, flat=True) == expected[key]["flat"]
        assert sv.get.newick(adata, key) == expected[key]["newick"]
        for table in {"clades", "populations", "modules"} & set(expected[key]):
            then = pd.read_csv(io.StringIO(expected[key][table]))
            now = pd.read_csv(io.StringIO(getattr(sv.get, table)(adata, key).to_csv()))
            pd.testing.assert_frame_equal(now[then.columns], then)


@pytest.mark.parametrize("key", KEYS)
def test_plots_draw_it(adata, key):
    n = len(adata.uns[key]["names"])
    assert sv.pl.svhc_heatmap(adata, key, show=False)["heatmap_ax"].images
    image = sv.pl.svhc_heatmap(adata, key, values="correlation", assigned_only=False, show=False)[
        "heatmap_ax"
    ].images[0]
    assert image.get_array().shape == (n, n)
    axes = sv.pl.svhc_heatmap(
        adata, key, values="expression", assigned_only=False, annotate="kind", show=False
    )
    assert len(axes["heatmap_ax"].images[0].get_array()) == n
    assert len(sv.pl.svhc_dendrogram(adata, key, show=False).get_xticklabels()) == n


@pytest.mark.filterwarnings("ignore:::scanpy")
def test_scanpy_draws_its_tree_of_groups(adata):
    axes = sc.pl.matrixplot(adata, ["g0", "g7"], "kind", dendrogram="kinds", show=False)
    order = [label.get_text() for label in axes["mainplot_ax"].get_yticklabels()]
    assert order == sv.get.clades(adata, "kinds")["members"].iloc[-1]


def test_its_modules_serve_every_tool(adata):
    scores = adata.obsm["svhc_modules_scores"].copy()
    traits = adata.uns["svhc_modules_traits"]["table"].copy()
    preservation = adata.uns["svhc_modules_preservation"]["table"].copy()
    assert sv.pl.module_traits(adata, show=False).images[0].get_array().shape == (3, 7)
    np.testing.assert_allclose(
        sv.tl.module_traits(adata, ["age", "kind"])["effect"], traits["effect"]
    )
    np.testing.assert_allclose(
        sv.tl.module_preservation(adata, adata)["correlation"], preservation["correlation"]
    )
    sv.tl.score_modules(adata)
    np.testing.assert_allclose(adata.obsm["svhc_modules_scores"], scores, atol=1e-6)


def test_a_new_run_replaces_it(adata):
    sv.tl.modules(adata, **adata.uns["svhc_modules"]["params"])
    assert not [name for name in (*adata.obs, *adata.obsm, *adata.uns) if "modules_scores" in name]
    found = cluster_sets(adata, "svhc_modules", flat=True)
    assert all(any(block <= module for module in found) for block in BLOCKS)


def test_format_2_keeps_its_names_terms_and_means():
    adata = anndata.read_h5ad(DATA / "format_2_full.h5ad")
    first = sv.get.modules(adata).loc[adata.var["svhc_modules"].iloc[0]]
    assert (first["name"], first["term"]) == ("First", "first")
    other = adata[:20].copy()
    sv.tl.score_modules(other, reference=adata, standardize="reference", key_added="again")
    np.testing.assert_allclose(other.obsm["again"], other.obsm["svhc_modules_scores"], atol=1e-5)


def test_format_3_has_populations_with_each_kind_of_leaf():
    adata = anndata.read_h5ad(DATA / "format_3_full.h5ad")
    for key, n_leaves in (("of_groups", 6), ("of_cells", 30), ("of_found_groups", 6)):
        assert sv.get.newick(adata, key).count(",") == n_leaves - 1
        markers = sv.get.populations(adata, key)["markers"]
        assert markers.map(len).tolist() == [5, 5, 5]


def test_format_3_has_coexpression_and_modules_that_are_not_validated():
    adata = anndata.read_h5ad(DATA / "format_3_full.h5ad")
    assert sv.pl.module_coexpression(adata, show=False).collections
    then = adata.uns["svhc_modules_coexpression"]["table"].copy()
    now = sv.tl.module_coexpression(adata, "half", baseline="early")
    np.testing.assert_allclose(now["pvalue"], then["pvalue"], rtol=1e-4)

    assert not sv.get.modules(adata, "proposed")["validated"].any()
    assert set(adata.uns["proposed_traits"]["table"]["versus"]) == {"a"}
    assert adata.uns["proposed_scores"]["batch_key"] == "half"


def test_format_1_with_au_opens():
    adata = anndata.read_h5ad(DATA / "format_1.h5ad")
    for key in ("svhc", "svhc_modules"):
        assert sorted(cluster_sets(adata, key, flat=True), key=min) == sorted(BLOCKS, key=min)
        assert sv.pl.svhc_heatmap(adata, key, show=False)["heatmap_ax"].collections
    assert {len(genes) for genes in sv.get.hubs(adata).values()} == {6}
    assert sv.get.newick(adata, "kinds", support="au").count(",") == 3
    assert len(sv.pl.module_traits(adata, show=False).texts) == 15


def test_format_4_has_both_trees_support_connections_and_interactions():
    adata = anndata.read_h5ad(DATA / "format_4_full.h5ad")
    assert sv.get.newick(adata, "both").count(",") == adata.n_vars - 1
    assert sv.get.newick(adata, "both_obs").count(",") == adata.n_obs - 1
    assert adata.obs["both_support"].between(0, 1).all()
    assert sv.get.populations(adata, "of_groups")["boundary"].tolist() == ["empty"] * 3
    assert sv.pl.populations(adata, "of_mixed_groups", show=False)

    then = adata.uns["proposed_traits"]["table"].query("trait == 'age'")
    now = sv.tl.module_traits(adata, "age", key="proposed", groupby="half")
    np.testing.assert_allclose(now["interaction_pvalue"], then["interaction_pvalue"], rtol=1e-4)
