"""`tl.populations` and its getter, on groups so far apart that any sound test finds them."""

import io

import anndata
import dask.array
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from Bio import Phylo
from helpers import all_texts, named, reloaded, saved, untouched
from scipy import sparse

import svhc_sc as sv
from svhc_sc._core.populations.search import find_populations

KEY = "svhc_populations"
MARKERS = {"a": {"g0", "g1", "g2"}, "b": {"g3", "g4", "g5"}, "c": {"g6", "g7", "g8"}}


def three_kinds(n_cells):
    """Each `kind` has three markers, and is cut at random into two of the `cluster`s."""
    cell = np.arange(n_cells)
    x = np.random.default_rng(0).normal(5, 0.5, (n_cells, 20))
    x[:, :9] += (np.diag([6, 8, 12]).repeat(3, axis=1))[cell % 3]
    return named(
        x,
        kind=pd.Categorical.from_codes(cell % 3, list("abc")),
        cluster=pd.Categorical.from_codes(cell % 6, ["a1", "b1", "c1", "a2", "b2", "c2"]),
        donor=(cell // 6 % 4).astype(str),
    )


@pytest.fixture
def cells():
    return three_kinds(600)


@pytest.fixture
def samples():
    return three_kinds(24)


@pytest.fixture(scope="module", params=["given groups", "found groups", "samples"])
def _found(request):
    adata = three_kinds(24 if request.param == "samples" else 600)
    sv.tl.populations(adata, "cluster" if request.param == "given groups" else None)
    return adata


@pytest.fixture
def found(_found):
    """A result with each kind of leaf."""
    return _found.copy()


@pytest.fixture
def passed(monkeypatch):
    """What the tool last passed to the search."""
    arguments = {}

    def record(embedding, groups, workers, **options):
        arguments.update(options, embedding=embedding, groups=groups)
        return find_populations(embedding, groups, workers, **options)

    monkeypatch.setattr("svhc_sc.tl._populations.find_populations", record)
    return arguments


def label_of_kind(adata):
    """Asserts that the populations are the kinds."""
    pairs = adata.obs[["kind", KEY]].dropna().drop_duplicates()
    assert len(pairs) == pairs["kind"].nunique() == pairs[KEY].nunique() == 3
    return dict(pairs.to_numpy())


def assert_markers(adata, **options):
    table = sv.get.populations(adata, n_markers=3, **options)
    for kind, label in label_of_kind(adata).items():
        assert set(table.loc[label, "markers"]) == MARKERS[kind]


# The stored result


def test_labels_levels_and_colours(found):
    label = label_of_kind(found)
    assert list(found.obs[KEY].cat.categories) == ["1", "2", "3"]
    # The farthest kind splits off first.
    both = "-".join(sorted([label["a"], label["b"]]))
    expected = found.obs["kind"].astype(str).map({"a": both, "b": both, "c": label["c"]})
    assert found.obs[f"{KEY}_level_1"].tolist() == expected.tolist()
    assert found.obs[f"{KEY}_level_2"].tolist() == found.obs[KEY].tolist()
    assert f"{KEY}_level_3" not in found.obs
    assert len({*found.uns[f"{KEY}_colors"], *found.uns[f"{KEY}_level_1_colors"]}) == 4


def test_the_clades_describe_the_tree(found):
    entry = found.uns[KEY]
    n_leaves = len(entry["names"])
    clades = sv.get.clades(found)
    assert clades["members"][n_leaves - 1 :].tolist() == [[name] for name in entry["names"]]
    np.testing.assert_array_equal(clades["height"][: n_leaves - 1], entry["linkage"][:, 2])

    leaf_column = entry["params"]["groupby"] or entry.get("found_groups")
    leaf_of_cell = found.obs[leaf_column] if leaf_column else found.obs_names
    for clade in clades.itertuples():
        is_member = leaf_of_cell.isin(clade.members)
        assert (clade.size, clade.n_cells) == (len(clade.members), is_member.sum())
        if clade.parent >= 0:
            assert set(clade.members) < set(clades["members"][clade.parent])
        if clade.flat:
            np.testing.assert_array_equal(is_member, found.obs[KEY] == clade.label)


def test_boundaries_and_projections(found):
    entry = found.uns[KEY]
    clades = entry["clades"]
    assert entry["boundaries"]["holds"].sum() == 2
    for boundary in entry["boundaries"].itertuples():
        side = clades.loc[boundary.side]
        rows = entry["projections"].query(f"boundary == {boundary.Index}")
        assert side["validated"] == boundary.holds != clades["flat"][boundary.clade]
        assert (side["pvalue_adj"] <= 0.05) == boundary.holds
        if boundary.holds:
            sizes = [rows["on_side"].sum(), (~rows["on_side"]).sum()]
            assert sizes == clades["n_cells"][[boundary.near, boundary.far]].tolist()
            position = rows["position"]
            assert position[rows["on_side"]].min() > position[~rows["on_side"]].max()


def test_it_survives_a_file_and_its_params_repeat_it(found):
    again = reloaded(found, "h5ad")  # zarr, which is slow, is tested on the saved files
    pd.testing.assert_frame_equal(sv.get.populations(again), sv.get.populations(found))
    sv.tl.populations(again, **again.uns[KEY]["params"])
    pd.testing.assert_frame_equal(again.uns[KEY]["clades"], found.uns[KEY]["clades"])


@pytest.mark.parametrize("groupby", [None, "kind", "cluster"])
def test_no_gap_is_one_population(cells, groupby):
    one = cells[cells.obs["kind"] == "a"].copy()
    sv.tl.populations(one, groupby, alpha=0.001)
    one = reloaded(one, "h5ad")
    assert set(one.obs[KEY]) == set(one.obs[f"{KEY}_level_1"]) == {"1"}
    (row,) = sv.get.populations(one).to_dict("records")
    assert (row["size"], row["markers"]) == (200, [])
    assert row["connected"] == "1"
    assert pd.isna(row["boundary"])
    assert np.isnan(row["pvalue"])
    assert np.isnan(row["inner_pvalue"]) == (groupby == "kind")  # one group has no boundary
    assert list(sv.get.clusters(one)) == ["1"]


def test_a_new_run_replaces_all(cells):
    sv.tl.populations(cells)
    assert f"{KEY}_group" in cells.obs
    with untouched(cells), pytest.raises(ValueError, match="would overwrite a column"):
        sv.tl.populations(cells, f"{KEY}_group")
    sv.tl.populations(cells, "cluster", mask_obs=cells.obs["kind"] != "c")
    columns = [KEY, f"{KEY}_level_1", f"{KEY}_connected"]
    assert list(cells.obs.filter(like=KEY)) == columns
    assert set(cells.uns) == {KEY, *(f"{name}_colors" for name in columns)}


def test_views_and_copies_spare_the_original(cells):
    with untouched(cells):
        view = cells[:300]
        sv.tl.populations(view, "cluster")
        copy = sv.tl.populations(cells, "cluster", copy=True)
    assert label_of_kind(view).keys() == label_of_kind(copy).keys()


@pytest.mark.filterwarnings("ignore:::scanpy")
def test_scanpy_draws_the_tree_of_groups(cells):
    sv.tl.populations(cells, "cluster")
    axes = sc.pl.matrixplot(cells, ["g0", "g3"], "cluster", dendrogram=KEY, show=False)
    order = [label.get_text() for label in axes["mainplot_ax"].get_yticklabels()]
    assert order == sv.get.clades(cells).sort_values("size")["members"].iloc[-1]


# What is tested


@pytest.mark.parametrize(
    ("options", "use", "n_dimensions"),
    [
        ({}, "obsm.X_harmony", 10),
        ({"use": "X_pca"}, "obsm.X_pca", 9),
        ({"use": "X_harmony"}, "obsm.X_harmony", 10),
        ({"use": "obsm.X_harmony"}, "obsm.X_harmony", 10),
        ({"use": "X"}, "X", 12),
        ({"layer": "logs"}, "layers.logs", 12),
        ({"mask_var": None}, "X", 20),
        ({"mask_var": [f"g{i}" for i in range(11)], "use": "raw"}, "raw", 11),
    ],
)
def test_it_says_what_it_used(cells, passed, log, options, use, n_dimensions):
    cells.obsm["X_pca"] = cells.X[:, :9]
    cells.obsm["X_harmony"] = cells.X[:, :10]
    cells.layers["logs"] = cells.X
    cells.raw = cells[:, ::-1].copy()
    cells.var["highly_variable"] = np.arange(20) < 12
    sv.tl.populations(cells, "cluster", **options)
    assert cells.uns[KEY]["params"]["use"] == use
    assert f"use={use!r}" in log.getvalue()
    assert passed["embedding"].shape == (600, n_dimensions)
    assert_markers(cells)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_embedding_is_not_copied(cells, passed, dtype):
    cells.obsm["X_pca"] = cells.X.astype(dtype)
    sv.tl.populations(cells, "cluster")
    assert np.shares_memory(passed["embedding"], cells.obsm["X_pca"])
    np.testing.assert_array_equal(cells.obsm["X_pca"], cells.X.astype(dtype))


@pytest.mark.parametrize(
    "form",
    [
        lambda table: table,
        lambda table: sparse.csc_matrix(table),
        lambda table: dask.array.from_array(table.to_numpy(), chunks=100),
        lambda table: table.to_numpy(np.int16),
    ],
    ids=["table", "sparse", "dask", "integers"],
)
def test_an_embedding_of_any_form(cells, passed, form):
    table = (10 * cells.to_df()).round()
    cells.obsm["X_pca"] = form(table)
    sv.tl.populations(cells, "cluster", mask_obs=np.arange(600) >= 30)
    np.testing.assert_array_equal(passed["embedding"], table[30:])


@pytest.mark.parametrize("storage", ["backed", "dask", "lazy"])
def test_data_out_of_memory_works_through_its_embedding(cells, tmp_path, storage):
    cells.obsm["X_scVI"] = cells.X[:, :10]
    cells.X = sparse.csr_matrix(cells.X)
    saved(cells, tmp_path / "a.h5ad")
    if storage == "dask":
        cells.X = dask.array.from_array(cells.X.toarray(), chunks=(250, 20))
    elif storage == "backed":
        cells = anndata.read_h5ad(tmp_path / "a.h5ad", backed="r")
    else:
        cells = anndata.experimental.read_lazy(tmp_path / "a.h5ad")
    with pytest.raises(ValueError, match=r"Run `sc.pp.pca` first.*'X_scVI'"):
        sv.tl.populations(cells, "cluster", use="X")
    sv.tl.populations(cells, "cluster")
    table = sv.get.populations(cells, n_markers=3, donor_key="donor")
    markers = {tuple(row.groups): set(row.markers) for row in table.itertuples()}
    assert markers == {(f"{kind}1", f"{kind}2"): genes for kind, genes in MARKERS.items()}


def test_masked_cells_and_those_without_a_group_have_no_label(cells):
    # Numbers as categories, one of them unused, and one whose cells are all masked.
    cluster = np.where(np.arange(600) < 12, np.nan, np.arange(600) % 6)
    cells.obs["cluster"] = pd.Categorical(cluster, [9.0, 5.0, 4.0, 3.0, 2.0, 1.0, 0.0])
    mask = (cluster != 4) & (np.arange(600) % 50 != 13)
    sv.tl.populations(cells, "cluster", mask_obs=mask)
    np.testing.assert_array_equal(cells.obs[KEY].notna(), mask & ~np.isnan(cluster))
    table = sv.get.populations(cells)
    assert sorted(table["groups"]) == [["1.0"], ["3.0", "0.0"], ["5.0", "2.0"]]
    assert table["size"].to_dict() == cells.obs[KEY].value_counts().to_dict()


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
def test_missing_values_in_the_data(samples, form):
    x = samples.X
    x[:, 9:][np.random.default_rng(0).random((24, 11)) < 0.2] = np.nan
    x[0, 3] = x[:, 19] = np.nan
    samples.X = form(x)
    sv.tl.populations(samples)
    assert samples.obs[KEY].notna().all()
    assert_markers(samples)


@pytest.mark.parametrize("use", ["X", "obsm.X_pca"])
def test_a_cell_without_a_place_is_left_out_and_named(samples, use):
    samples.obsm["X_pca"] = samples.X[:, :10].copy()
    samples.obsm["X_pca"][5, 2] = samples.X[5] = np.nan
    with pytest.warns(UserWarning, match="Left out 1 .*'c5'"):
        sv.tl.populations(samples, use=use)
    assert samples.obs_names[samples.obs[KEY].isna()].tolist() == ["c5"]
    assert samples.uns[KEY]["excluded"]["name"].tolist() == ["c5"]
    assert_markers(samples)


@pytest.mark.parametrize(("n_cells", "is_named"), [(24, True), (600, False)])
def test_outliers_are_stored_and_few_samples_named(log, n_cells, is_named):
    adata = three_kinds(n_cells)
    adata.X[7, 10:] += 30
    sv.tl.populations(adata, mask_obs=np.arange(n_cells) > 0)
    assert "c7" in adata.uns[KEY]["outliers"]
    assert adata.obs[KEY].notna()["c7"]
    assert "outlying" in log.getvalue().lower()
    assert ("'c7'" in log.getvalue()) == ("'c7'" in str(adata.uns[KEY]["warnings"])) == is_named


@pytest.mark.parametrize("option", ["batch_key", "covariates"])
def test_a_batch_makes_no_population(cells, option):
    cells.obs["lane"] = np.arange(600) // 300
    cells.X[300:, 10:] += 8
    sv.tl.populations(cells, **{option: "lane"})
    label_of_kind(cells)
    assert len(cells.uns[KEY]["warnings"]) == 0


@pytest.mark.parametrize(("batch_key", "n_warnings"), [("is_c", 1), ("kind", 1), ("donor", 0)])
def test_groups_that_follow_the_batches_are_pointed_out(cells, batch_key, n_warnings):
    cells.obs["is_c"] = cells.obs["kind"] == "c"
    sv.tl.populations(cells, "cluster", batch_key=batch_key)
    assert sum("batch effect" in text for text in cells.uns[KEY]["warnings"]) == n_warnings


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"groupby": "absent"}, KeyError, "no column 'absent'"),
        ({"groupby": "mixed"}, ValueError, "'1' both as text and as a number"),
        ({"use": "X_absent"}, KeyError, "No 'X_absent' in `.obsm`"),
        ({"use": "logs"}, ValueError, "is a layer"),
        ({"use": "both"}, ValueError, "both an embedding and a layer"),
        ({"use": "obsm.both", "mask_var": ["g0"]}, ValueError, "are not genes"),
        ({"use": "obsm.both"}, ValueError, "infinite values .*'c3'"),
        ({"layer": "both"}, ValueError, "infinite values in 'g2'"),
        ({"layer": "logs"}, ValueError, "None of the 20 selected genes varies"),
        ({"mask_var": np.zeros(20, bool)}, ValueError, "None of the 0 selected genes"),
        ({"mask_obs": np.arange(24) < 5}, ValueError, "found 5, need at least 6"),
        ({"batch_key": "name"}, ValueError, "Adjust for fewer"),
        ({"groupby": "kind", "key_added": "kind"}, ValueError, "would overwrite"),
        ({"alpha": 1}, ValueError, "between 0 and 1"),
        ({"axis": "var"}, TypeError, "has no `axis`"),
    ],
)
def test_bad_input_changes_nothing(samples, options, error, cause):
    samples.obs["name"] = samples.obs_names
    samples.obs["mixed"] = np.array([1, "1"] * 12, dtype=object)
    samples.layers["logs"] = np.ones(samples.shape)
    samples.layers["both"] = samples.obsm["both"] = samples.X.copy()
    samples.layers["both"][3, 2] = samples.obsm["both"][3, 2] = np.inf
    with untouched(samples), pytest.raises(error, match=cause):
        sv.tl.populations(samples, **options)


def test_too_little_memory_is_said_before_the_components(cells, monkeypatch):
    monkeypatch.setattr("svhc_sc._core.runtime.memory.fits", lambda n_bytes: n_bytes < 1e5)
    with untouched(cells), pytest.raises(MemoryError, match="The principal components of 600"):
        sv.tl.populations(cells)


# Reading it


def test_the_table(found):
    table = sv.get.populations(found)
    clades = found.uns[KEY]["clades"].dropna(subset="label").set_index("label")
    assert table["size"].tolist() == [found.n_obs // 3] * 3
    for name in ("pvalue", "pvalue_adj", "separation"):
        assert table[name].tolist() == clades.loc[["1", "2", "3"], name].tolist()
    assert (table["inner_pvalue_adj"] > 0.05).all()
    has_groups = found.uns[KEY]["params"]["groupby"] is not None
    for kind, label in label_of_kind(found).items():
        assert table["groups"][label] == ([f"{kind}1", f"{kind}2"] if has_groups else [])
    assert_markers(found)


def test_markers_rank_by_effect_and_not_by_a_spread_that_is_small_by_chance():
    samples = three_kinds(18)
    samples.obsm["X_pca"] = samples.X[:, :9].copy()
    is_a = samples.obs["kind"] == "a"
    samples.X[:, 10] = np.where(is_a, 5.01, 5)
    samples.X[:, 11] = np.where(is_a, 0, 30)  # it differs most, but downwards
    samples.var["symbol"] = samples.var_names.str.upper()
    sv.tl.populations(samples, "kind")
    table = sv.get.populations(samples, n_markers=20, gene_symbols="symbol")
    markers = table["markers"][label_of_kind(samples)["a"]]
    assert set(markers[:3]) == {"G0", "G1", "G2"}
    assert "G10" in markers
    assert "G11" not in markers


def test_a_gene_of_the_batch_is_no_marker_of_a_population_that_is_mostly_in_it(cells):
    is_a = (cells.obs["kind"] == "a").to_numpy()
    in_first = np.random.default_rng(0).random(cells.n_obs) < np.where(is_a, 0.7, 0.3)
    cells.obs["run"] = pd.Categorical(np.where(in_first, "first", "second"))
    cells.X[in_first, 19] += 3
    cells.X[~in_first, 18] = np.nan
    sv.tl.populations(cells, "kind", batch_key="run")
    label = label_of_kind(cells)["a"]
    assert "g19" not in sv.get.populations(cells, n_markers=4)["markers"][label]
    assert_markers(cells)

    del cells.obs["run"]
    assert sv.get.populations(cells, n_markers=4)["markers"][label][3] == "g19"


def test_markers_come_from_the_data_as_it_is_now(found):
    found.layers["logs"] = found.X
    found.X = None
    assert sv.get.populations(found)["markers"].tolist() == [[]] * 3
    assert_markers(found, layer="logs")
    with pytest.raises(ValueError, match="Markers are genes"):
        sv.get.populations(found, use="obsm.X_pca")


def test_a_population_of_one_donor_is_pointed_out(cells, log):
    sv.tl.populations(cells, "cluster")
    assert not sv.get.populations(cells, donor_key="donor")["one_donor"].any()
    assert "one donor" not in log.getvalue()

    cells.obs.loc[cells.obs["kind"] == "c", "donor"] = "3"
    cells.obs.loc[["c2", "c5"], "donor"] = ["0", None]  # a stray cell, and an unknown one
    table = sv.get.populations(cells)
    label = label_of_kind(cells)["c"]
    assert table.index[table["one_donor"]].tolist() == [label]
    assert table["n_donors"].drop(label).tolist() == [4, 4]
    assert table.loc[label, "n_donors":"main_donor_share"].tolist() == [2, "3", 198 / 199]
    assert f"one donor of 'donor', wholly or nearly: '{label}'" in log.getvalue()


@pytest.mark.parametrize(("name", "batch_key"), [("lane", None), ("site", "site")])
def test_a_population_of_one_batch_is_pointed_out(cells, log, name, batch_key):
    cells.obs[name] = np.where(cells.obs["kind"] == "c", 1, np.arange(600) // 300)
    sv.tl.populations(cells, "cluster", batch_key=batch_key)
    table = sv.get.populations(cells)
    label = label_of_kind(cells)["c"]
    assert table.index[table["one_batch"]].tolist() == [label]
    assert f"one batch of {name!r}, wholly or nearly: '{label}'" in log.getvalue()
    assert "one_batch" not in sv.get.populations(cells[300:])
    assert sv.get.populations(cells, donor_key=False).filter(regex="donor|batch").empty


@pytest.mark.filterwarnings("ignore:::scanpy")
@pytest.mark.parametrize("kinds", ["abc", "ac"])
def test_a_mixed_group_is_shown_in_its_parts(cells, kinds, tmp_path):
    cells.obs["given"] = np.where(np.arange(600) < 90, "Unknown", cells.obs["kind"])
    sv.tl.populations(cells, "given")
    label = label_of_kind(cells)
    adata = reloaded(cells[cells.obs["kind"].isin(list(kinds))][::-1].copy(), "h5ad")

    table = sv.get.populations(adata)
    assert table["groups"].to_dict() == {label[kind]: [kind] for kind in kinds}
    assert table["mixed"].tolist() == [["Unknown"]] * len(kinds)
    parts = {label[kind]: {kind, f"Unknown in {label[kind]}"} for kind in kinds}
    assert {x: set(of) for x, of in sv.get.clusters(adata, flat=True).items()} == parts
    leaves = set().union(*parts.values())
    assert set(sv.get.clades(adata)["members"].sum()) == leaves
    tree = Phylo.read(io.StringIO(sv.get.newick(adata)), "newick")
    assert {leaf.name for leaf in tree.get_terminals()} == leaves

    assert leaves <= set(all_texts(sv.pl.populations(adata, show=False)))
    assert leaves <= set(all_texts(sv.pl.svhc_dendrogram(adata, show=False)))
    for values in ("markers", "correlation", "expression"):
        assert leaves <= set(all_texts(sv.pl.svhc_heatmap(adata, values=values, show=False)))
    axes = sc.pl.matrixplot(cells, ["g0", "g3"], "given", dendrogram=KEY, show=False)
    assert {x.get_text() for x in axes["mainplot_ax"].get_yticklabels()} == {*"abc", "Unknown"}

    sv.report(adata, tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text("utf-8")
    assert "in 4 groups of &#39;given&#39;" in page
    assert page.count("<td>Unknown</td>") == len(kinds)
    assert page.count("<img") == 2


@pytest.mark.parametrize("renamed", [False, True])
def test_after_subsetting_and_renaming(found, renamed):
    label = label_of_kind(found)
    if renamed:
        found.obs[KEY] = found.obs[KEY].cat.rename_categories({label["a"]: "Alpha"})
    part = found[found.obs["kind"] != "b"][::-1]
    table = sv.get.populations(part, n_markers=3)
    assert set(table.index) == set(sv.get.clusters(part, flat=True)) == {label["a"], label["c"]}
    assert set(table["markers"][label["a"]]) == MARKERS["a"]
    assert ("name" in table and table["name"][label["a"]] == "Alpha") == renamed


def test_the_table_outlives_the_tested_clusters(cells):
    sv.tl.populations(cells, "cluster")
    before = sv.get.populations(cells)
    cells.obs["cluster"] = cells.obs["cluster"].to_numpy()[::-1]
    pd.testing.assert_frame_equal(sv.get.populations(cells), before)


def test_duplicate_names(samples):
    samples.obs_names = ["same"] * 24
    sv.tl.populations(samples)
    assert sv.get.clusters(samples, flat=True) == dict.fromkeys("123", ["same"] * 8)
    assert_markers(samples[::-1])


def test_the_other_getters_take_it(found):
    entry = found.uns[KEY]
    members = found.obs[entry["params"]["groupby"]] if entry["params"]["groupby"] else None
    members = found.obs_names.to_series() if members is None else members.astype(str)
    truth = members.groupby(found.obs["kind"], observed=True).agg(set)
    assert sv.metrics.onmi(sv.get.clusters(found, flat=True), truth) == pytest.approx(1)
    assert len(sv.get.clusters(found)) == 4
    tree = Phylo.read(io.StringIO(sv.get.newick(found)), "newick")
    assert sorted(leaf.name for leaf in tree.get_terminals()) == sorted(entry["names"])


@pytest.mark.parametrize(
    "call",
    [
        sv.get.modules,
        sv.get.hubs,
        lambda adata, key: sv.tl.score_modules(adata, key),
        lambda adata, key: sv.tl.module_enrichment(adata, {"set": ["g0", "g1"]}, key),
        lambda adata, key: sv.tl.module_traits(adata, "donor", key=key),
        lambda adata, key: sv.tl.module_preservation(adata, adata, key=key),
        lambda adata, key: sv.tl.name_modules(adata, {"1": "One"}, key=key),
    ],
)
def test_what_needs_genes_refuses_it(samples, call):
    sv.tl.populations(samples, "kind")
    with untouched(samples), pytest.raises(ValueError, match=r"It holds populations|has no hubs"):
        call(samples, KEY)


def test_the_getter_wants_populations(result):
    with pytest.raises(KeyError, match=r"Run `sv.tl.populations` first"):
        sv.get.populations(result)
    sv.tl.populations(result, "kind", key_added="mine")
    assert sv.get.populations(result)["size"].sum() == 240


def test_real_b_cells_are_apart_from_t_cells_although_those_are_drawn_out():
    adata = sv.datasets.blood()
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    sc.pp.pca(adata)
    sv.tl.populations(adata)
    usual = pd.crosstab(adata.obs["cell_type"], adata.obs[KEY]).idxmax(axis=1)
    assert usual["CD19+ B"] != usual["CD8+ Cytotoxic T"]
