"""What the plots of populations show, read back from their artists."""

from itertools import combinations

import anndata
import numpy as np
import pytest
from helpers import DATA, all_texts, figure_of, named, separate_groups, untouched, visible_texts
from matplotlib import pyplot as plt
from matplotlib.colors import to_hex
from scipy import stats

import svhc_sc as sv

KEY = "svhc_populations"


@pytest.fixture(scope="module")
def results():
    """The three kinds of leaves. Of the groups, "c" is a population by itself."""
    cells = separate_groups([400, 200, 160])
    cells.obs.loc[cells.obs["truth"] == "c", "half"] = "c"
    return {
        "groups": sv.tl.populations(cells, "half", copy=True),
        "found": sv.tl.populations(cells, copy=True),
        "samples": sv.tl.populations(separate_groups([8, 7, 6]), copy=True),
    }


@pytest.fixture(params=["groups", "found", "samples"])
def found(results, request):
    return results[request.param].copy()


@pytest.fixture
def grouped(results):
    return results["groups"].copy()


def evidence(adata, **options):
    return sv.pl.populations(adata, show=False, **options)


def panels(axes):
    return {name[-1]: ax for name, ax in axes.items() if name.startswith("boundary_ax")}


def panel_texts(ax):
    return [text.get_text() for text in ax.texts]


def notes(axes):
    return " ".join(figure_of(axes).texts[-1].get_text().split())


def label_of(adata, truth):
    (label,) = set(adata.obs.loc[adata.obs["truth"] == truth, KEY])
    return label


def test_each_boundary_has_a_panel_and_its_letter_in_the_tree(found):
    with untouched(found):
        axes = evidence(found)
    stored = found.uns[KEY]
    sides = stored["clades"].iloc[stored["boundaries"]["side"]]
    expected = zip(sides["validated"], sides["separation"], sides["pvalue_adj"], strict=True)
    drawn = []
    for letter, ax in panels(axes).items():
        badge, verdict, pvalue, separation, *_ = panel_texts(ax)
        (in_tree,) = (x for x in axes["tree_ax"].texts if x.get_text() == letter == badge)
        holds = verdict != "no gap shown"
        assert (in_tree.get_color() == "white") == holds == separation.startswith("separation")
        drawn.append((holds and separation, float(pvalue[4:].replace("−", "-"))))
    assert sum(bool(separation) for separation, _ in drawn) == 2
    assert len(drawn) == len(sides)
    for holds, separation, pvalue in expected:
        rounded = pytest.approx(pvalue, rel=0.34, abs=1e-300)
        assert (holds and f"separation {separation:.2f}", rounded) in drawn
    sizes = {f"{label} ({n})" for label, n in found.obs[KEY].value_counts().items()}
    assert sizes | set(stored["names"]) <= set(all_texts(axes))
    assert "no gap shown, which does not mean" in notes(axes)


def test_a_fork_shows_its_closest_populations_and_whether_a_bridge_joins_them():
    rng = np.random.default_rng(0)
    along = np.concatenate([np.repeat([0, 8, 40], 500), rng.uniform(0, 8, 250)])
    x = rng.normal(size=(len(along), 3)) + np.outer(along, [1, 0, 0])
    adata = named(x, truth=np.array(list("abc"))[np.digitize(along, [4, 20])])
    sv.tl.populations(adata, "truth")
    a, b, c = (f"pop. {label_of(adata, truth)}" for truth in "abc")
    axes = evidence(adata)
    shown = {
        texts[1]: {texts[4], texts[6]}
        for texts in map(panel_texts, panels(axes).values())
        if texts[1] != "no gap shown"
    }
    assert shown == {"empty": {b, c}, "bridged": {a, b}}
    assert [line.get_marker() for line in axes["tree_ax"].lines].count("s") == 1

    table = sv.get.populations(adata).loc[[label_of(adata, truth) for truth in "abc"]]
    assert table["boundary"].tolist() == ["bridged", "bridged", "empty"]
    assert ("pop. " + table["compared_with"]).tolist() == [b, a, b]
    assert table["connected"].tolist() == ["1-2", "1-2", "3"]


@pytest.mark.parametrize("key", ["of_groups", "of_cells", "of_found_groups"])
def test_format_3_has_gaps_and_nothing_connected(key):
    axes = evidence(anndata.read_h5ad(DATA / "format_3_full.h5ad"), key=key)
    verdicts = [panel_texts(ax)[1] for ax in panels(axes).values()]
    assert verdicts == ["gap"] * 2 + ["no gap shown"] * 3
    assert "connected" not in " ".join(all_texts(axes)).lower()


def test_a_rare_side_shows_on_one_scale_with_the_other():
    adata = sv.tl.populations(separate_groups([3000, 15]), "truth", copy=True)
    adata.uns[f"{KEY}_colors"] = ["#ff0000", "#0000ff"]
    (ax,) = panels(evidence(adata)).values()
    first, both = (bars.get_data().values for bars in ax.patches)
    counts = both**2
    sizes = adata.obs[KEY].value_counts(sort=False)
    assert [(first * both).sum(), counts.sum()] == pytest.approx([sizes["1"], 3015])
    assert [to_hex(bars.get_fc()) for bars in ax.patches] == ["#ff0000", "#0000ff"]
    assert np.flatnonzero(first).max() + 1 < np.flatnonzero(~np.isclose(both, first)).min()
    assert min(first.max(), (both - first).max()) > 0.05 * both.max()
    assert panel_texts(ax)[4:] == ["pop. 1", f"n = {sizes['1']:,}", "pop. 2", f"n = {sizes['2']:,}"]


def test_six_samples_are_six_points():
    adata = sv.tl.populations(separate_groups([3, 3]), copy=True)
    ax = panels(evidence(adata))["A"]
    (points,) = ax.collections
    assert len(np.unique(points.get_offsets(), axis=0)) == 6
    left_to_right = points.get_facecolors()[np.argsort(points.get_offsets()[:, 0])]
    assert list(map(to_hex, left_to_right)) == list(np.repeat(adata.uns[f"{KEY}_colors"], 3))


def test_a_name_is_shown_as_typed_and_zooms_in(grouped):
    label = label_of(grouped, "a")
    grouped.obs[KEY] = grouped.obs[KEY].cat.rename_categories({label: r"$\no$"})
    axes = evidence(grouped, cluster=r"$\no$", title=r"$\nix$")
    gap, within = map(panel_texts, panels(axes).values())
    assert (gap[1], within[1]) == ("empty", "no gap shown")
    assert rf"{label}: $\no$" in gap
    assert {"a0", "a1", "b0", "c", r"$\nix$"} & set(all_texts(axes)) == {"a0", "a1", r"$\nix$"}


@pytest.fixture(scope="module")
def thirty():
    return sv.tl.populations(separate_groups([160] * 30), "truth", copy=True)


@pytest.mark.parametrize("figsize", [None, (3.5, 5)])
def test_thirty_populations_can_be_read_and_what_is_left_out_is_said(thirty, figsize):
    axes = evidence(thirty, figsize=figsize)
    figure = figure_of(axes)
    texts = visible_texts(axes)
    boxes = [text.get_window_extent().padded(-1) for text in texts]
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
    assert min(text.get_fontsize() for text in texts) >= 5
    assert figsize in (None, tuple(figure.get_size_inches()))
    for ax in panels(axes).values():
        assert len({bars.get_fc() for bars in ax.patches}) == 2
    assert sum(text.get_text().endswith(" (160)") for text in texts) == 30
    assert f"No panel for {29 - len(panels(axes))} of the 29 boundaries" in notes(axes)


@pytest.mark.parametrize(("groupby", "verdicts"), [("half", ["no gap shown"]), ("truth", [])])
def test_one_population(groupby, verdicts):
    adata = sv.tl.populations(separate_groups([200]), groupby, copy=True)
    axes = evidence(adata)
    assert [panel_texts(ax)[1] for ax in panels(axes).values()] == verdicts
    assert "1 (200)" in all_texts(axes)
    assert "does not mean" in notes(axes)
    assert "1" in all_texts(sv.pl.svhc_dendrogram(adata, show=False))
    assert "Pearson correlation" in all_texts(sv.pl.svhc_heatmap(adata, show=False))
    with pytest.raises(ValueError, match="two populations"):
        sv.pl.svhc_heatmap(adata, values="markers")


def test_other_results_and_unknown_clusters_are_refused(result, grouped):
    with pytest.raises(KeyError, match="sv.tl.populations"):
        sv.pl.populations(result, "svhc")
    with pytest.raises(ValueError, match="sv.tl.populations"):
        sv.pl.svhc_heatmap(result, values="markers")
    with pytest.raises(KeyError, match="'9'.*'1'"):
        sv.pl.populations(grouped, cluster="9")
    assert not plt.get_fignums()


@pytest.mark.parametrize("collapse", [False, True])
def test_the_dendrogram_dots_each_validated_clade_even_a_single_leaf(found, collapse):
    ax = sv.pl.svhc_dendrogram(found, collapse=collapse, show=False)
    clades = found.uns[KEY]["clades"]
    heights = ax.collections[-1].get_offsets()[:, 1]
    np.testing.assert_allclose(sorted(heights), sorted(clades["height"][clades["validated"]]))
    assert "Pearson" not in ax.get_ylabel()
    for shape, color in zip(ax.collections[0].get_fc(), found.uns[f"{KEY}_colors"], strict=True):
        assert to_hex(shape) == color
    assert all(np.ptp(path.vertices[:, 1]) > 0 for path in ax.collections[0].get_paths())


def test_the_heatmap_shows_the_markers_of_what_is_left_of_a_run_on_an_embedding(found):
    adata = found[found.obs["truth"] != "b"][::-1]
    with untouched(found):
        ax = sv.pl.svhc_heatmap(adata, annotate="truth", show=False)["heatmap_ax"]
    genes = [label.get_text() for label in ax.get_xticklabels()]
    leaves = [label.get_text() for label in ax.get_yticklabels()]
    in_order = adata.obs.sort_values(KEY)["truth"].unique()
    assert list(adata.var.loc[genes, "marks"]) == list(np.repeat(in_order, 5))

    column = found.uns[KEY]["params"].get("groupby") or f"{KEY}_group"
    leaf_of_cell = adata.obs.get(column, adata.obs_names).astype(str)
    means = adata.to_df()[genes].groupby(leaf_of_cell).mean().loc[leaves]
    np.testing.assert_allclose(ax.images[0].get_array(), stats.zscore(means), atol=1e-4)
    assert label_of(adata, "c") in all_texts(sv.pl.svhc_dendrogram(adata, show=False))


def test_the_evidence_outlasts_subsetting_and_the_tested_column(grouped):
    label = label_of(grouped, "b")
    adata = grouped[grouped.obs["truth"] != "b"].copy()
    del adata.obs["half"]
    assert f"{label} (200)" in all_texts(evidence(adata, cluster=label))


def test_a_populations_markers_stay_high_when_zoomed_in(grouped):
    ax = sv.pl.svhc_heatmap(grouped, cluster=label_of(grouped, "c"), show=False)["heatmap_ax"]
    assert ax.images[0].get_array().shape == (1, 5)
    assert ax.images[0].get_array().min() > 1


@pytest.mark.parametrize(("kind", "values"), [("groups", "correlation"), ("samples", "expression")])
def test_the_heatmap_still_shows_what_was_tested_on_request(results, kind, values):
    found = results[kind]
    image = sv.pl.svhc_heatmap(found, values=values, show=False)["heatmap_ax"].images[0]
    n_leaves = len(found.uns[KEY]["names"])
    n_columns = n_leaves if values == "correlation" else found.obsm["X_pca"].shape[1]
    assert image.get_array().shape == (n_leaves, n_columns)
