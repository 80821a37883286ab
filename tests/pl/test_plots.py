"""What the plots show, read back from their artists."""

import io
from itertools import combinations

import numpy as np
import pytest
import scanpy as sc
from helpers import named, untouched, visible_texts
from matplotlib import pyplot as plt
from matplotlib import rc_context
from scipy import stats
from scipy.cluster import hierarchy

import svhc_sc as sv

KEY = "svhc_modules"


def heatmap(*args, **options):
    axes = sv.pl.svhc_heatmap(*args, show=False, **options)
    assert visible_texts(axes)  # which also draws it
    return axes


def shown(axes):
    return np.ma.filled(axes["heatmap_ax"].images[0].get_array(), np.nan)


def row_names(axes):
    return [label.get_text() for label in axes["heatmap_ax"].get_yticklabels()]


def overlap(texts):
    boxes = [text.get_window_extent().padded(-0.5) for text in texts]
    return any(a.overlaps(b) for a, b in combinations(boxes, 2))


@pytest.mark.parametrize("keep", [slice(None), slice(None, None, -2)])
def test_heatmap_shows_correlations_in_tree_order_with_boxes(result, keep):
    subset = result[10:, keep]
    with untouched(result):
        axes = heatmap(subset)
    names = row_names(axes)
    assert names == sv.get.clades(subset)["members"].iloc[-1]
    np.testing.assert_allclose(shown(axes), subset.to_df()[names].corr(), atol=1e-6)
    boxes = [path.vertices[:, 0] + 0.5 for path in axes["heatmap_ax"].collections[0].get_paths()]
    boxed = [names[int(box.min()) : int(box.max())] for box in boxes]
    assert boxed == list(sv.get.clusters(subset).values())


def test_a_mask_of_records_follows_them_when_reordered(blocks):
    sv.tl.svhc(blocks, mask_obs=np.arange(240) < 100)
    axes = heatmap(blocks[::-1])
    np.testing.assert_allclose(shown(axes), blocks[:100, row_names(axes)].to_df().corr(), atol=1e-6)


def test_large_heatmaps_average_neighbours(result, monkeypatch):
    full = shown(heatmap(result))
    monkeypatch.setattr("svhc_sc.pl._heatmap_content.MOST_PIXELS", 8)
    expected = full.reshape(8, 3, 8, 3).mean(axis=(1, 3))
    np.testing.assert_allclose(shown(heatmap(result)), expected, atol=1e-6)


@pytest.mark.parametrize("standardize", [True, False])
def test_expression_by_group(result, standardize):
    options = {"values": "expression", "groupby": "kind", "standardize": standardize}
    axes = heatmap(result, annotate=["age", "svhc"], **options)
    values = result.to_df()[row_names(axes)]
    values = values.apply(stats.zscore) if standardize else values
    z = result.to_df().apply(stats.zscore)
    clusters = sv.get.clusters(result, flat=True).values()
    means = np.transpose([z[genes].mean(axis=1) for genes in clusters])
    by_likeness = hierarchy.leaves_list(hierarchy.linkage(means, "average", optimal_ordering=True))
    order = np.lexsort((np.argsort(by_likeness), result.obs["kind"].to_numpy(str)))
    np.testing.assert_allclose(shown(axes), values.iloc[order].T, atol=1e-5)
    assert [text.get_text() for text in axes["groups_ax"].texts] == list("abcd")
    assert {"annotation_ax:age", "annotation_ax:svhc"} <= set(axes)
    averaged = heatmap(result, average=True, annotate="age", **options)
    np.testing.assert_allclose(
        shown(averaged), values.groupby(result.obs["kind"]).mean().T, atol=1e-5
    )


def test_missing_values_stay_missing(blocks):
    blocks = blocks[:40].copy()
    blocks.X[3, 5] = np.nan
    sv.tl.svhc(blocks)
    axes = heatmap(blocks, values="expression")
    ((row, column),) = np.argwhere(np.isnan(shown(axes)))
    assert row_names(axes)[row] == "g5"
    assert axes["heatmap_ax"].get_xticklabels()[column].get_text() == "c3"


def test_zoom(result):
    label = result.var.loc["g0", KEY]
    assert row_names(heatmap(result, KEY, cluster=label)) == sv.get.clusters(result, KEY)[label]
    assert len(row_names(heatmap(result, KEY, assigned_only=True))) == 18


@pytest.mark.parametrize("figsize", [None, (8, 5)])
def test_marks_do_not_overlap(planted, figsize):
    axes = heatmap(planted, KEY, mark="hubs", n_hubs=2, figsize=figsize)
    texts, figure = axes["marks_ax"].texts, axes["marks_ax"].figure
    hubs = {gene for genes in sv.get.hubs(planted, n=2).values() for gene in genes}
    assert {text.get_text() for text in texts} == hubs
    assert not overlap(texts)
    assert all(figure.bbox.contains(*text.get_window_extent().max) for text in texts)
    assert figsize in (None, tuple(figure.get_size_inches()))


def test_too_many_marks_warn(planted):
    with pytest.warns(UserWarning, match="of 300 marks fit"):
        heatmap(planted, KEY, mark=planted.var_names[:300])


def test_text_is_drawn_as_typed(blocks):
    blocks.var_names = [r"$\nope$", "_a_b", *blocks.var_names[2:]]
    blocks.obs[r"$\no$"] = np.where(np.arange(240) < 99, r"$\nix$", "_hidden")
    sv.tl.modules(blocks)
    heatmap(blocks, KEY, title=r"$\nope$")
    for options in ({"groupby": r"$\no$"}, {"annotate": r"$\no$"}):
        axes = heatmap(blocks, KEY, mark=[r"$\nope$", "_a_b"], **options)
        assert {text.get_text() for text in visible_texts(axes)} >= {r"$\nix$", "_hidden"}
    sv.pl.module_traits(sv.tl.module_traits(blocks, r"$\no$"), show=False).figure.canvas.draw()
    with rc_context({"svg.fonttype": "none"}):
        svg = io.StringIO()
        sv.pl.svhc_dendrogram(blocks, KEY, show=False).figure.savefig(svg, format="svg")
    assert r"$\nope$" in svg.getvalue()


def test_scanpys_settings_apply(result, monkeypatch):
    with rc_context({"figure.dpi": 50, "image.cmap": "magma", "axes.grid": True}):
        ax = heatmap(result, values="expression", standardize=False)["heatmap_ax"]
    assert (ax.figure.dpi, ax.images[0].cmap.name) == (50, "magma")
    assert not any(line.get_visible() for line in ax.get_ygridlines())
    monkeypatch.setattr(plt, "show", lambda: None)
    assert sv.pl.svhc_heatmap(result) is None
    sc.settings.autoshow = False
    try:
        assert "heatmap_ax" in sv.pl.svhc_heatmap(result)
    finally:
        sc.settings.autoshow = True


def test_nothing_validated_and_one_element_left_still_plot(result):
    noise = sv.tl.svhc(named(np.random.default_rng(0).normal(size=(50, 200))), copy=True)
    for adata, n in ((noise, 200), (result[:, ["g0"]], 1)):
        assert shown(heatmap(adata)).shape == (n, n)
        sv.pl.svhc_dendrogram(adata, show=False).figure.canvas.draw()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"cluster": "99"}, KeyError, "'99'.*'1'"),
        ({"mark": ["nope"]}, KeyError, "'nope'"),
        ({"mark": "hubs"}, ValueError, "sv.tl.modules"),
        ({"annotate": "nope"}, KeyError, "'nope'.*'kind'"),
        ({"annotate": "kind", "values": "correlation"}, ValueError, "values='expression'"),
        ({"average": True}, ValueError, "needs `groupby`"),
        ({"values": "counts"}, ValueError, "`values`"),
    ],
)
def test_bad_options_leave_no_figure(result, options, error, message):
    with pytest.raises(error, match=message):
        sv.pl.svhc_heatmap(result, **options)
    assert not plt.get_fignums()


@pytest.mark.parametrize("orientation", ["top", "bottom", "left", "right"])
def test_dendrogram_in_the_users_axes(result, orientation):
    figure, ax = plt.subplots()
    assert sv.pl.svhc_dendrogram(result, orientation=orientation, ax=ax) is ax
    figure.canvas.draw()
    upright, table = orientation in ("top", "bottom"), sv.get.clades(result)
    labels = ax.get_xticklabels() if upright else ax.get_yticklabels()
    assert [label.get_text() for label in labels] == table["members"].iloc[-1]
    dots = ax.collections[-1].get_offsets()[:, int(upright)]
    np.testing.assert_allclose(dots, table["height"][table["validated"]])
    assert not overlap(ax.texts)
    assert len(ax.texts) >= 3
    for text in ax.texts:
        pvalue = table["pvalue_adj"][table["height"] == text.xy[upright]].item()
        assert float(text.get_text().lstrip("<")) == pytest.approx(pvalue, abs=0.0051)


@pytest.mark.parametrize("plot", ["svhc_dendrogram", "module_traits", "module_coexpression"])
@pytest.mark.parametrize("layout", ["constrained", None])
def test_axes_in_a_subfigure(result, plot, layout):
    sv.tl.module_traits(result, "age")
    sv.tl.module_coexpression(result, "kind")
    figure = plt.figure(figsize=(12, 5), layout=layout)
    ax = figure.subfigures(1, 2)[1].subfigures(2, 1)[0].subplots()
    assert getattr(sv.pl, plot)(result, ax=ax) is ax
    figure.canvas.draw()
    assert ax.has_data()


def test_dendrogram_shows_au_and_bp(blocks):
    sv.tl.svhc(blocks, pvalue="au", n_resamples=64)
    assert "100/100" in {
        text.get_text() for text in sv.pl.svhc_dendrogram(blocks, show=False).texts
    }


def test_a_large_tree_collapses_to_its_clusters(planted):
    labels = [
        x.get_text() for x in sv.pl.svhc_dendrogram(planted, KEY, show=False).get_xticklabels()
    ]
    found = {text.split(":")[0]: int(text.split("(")[1][:-1]) for text in labels}
    assert found == {label: len(genes) for label, genes in sv.get.hubs(planted).items()}


def test_of_very_many_wedges_the_largest_are_labelled():
    rng = np.random.default_rng(0)
    sizes = np.repeat([2, 3], [130, 30])
    x = np.repeat(rng.normal(0, 5, (100, 160)), sizes, axis=1) + rng.normal(size=(100, 350))
    adata = sv.tl.svhc(named(x), n_resamples=100, copy=True)
    ax = sv.pl.svhc_dendrogram(adata, show=False)
    assert len(ax.collections[0].get_paths()) == 160
    assert [label.get_text()[-3:] for label in ax.get_xticklabels()] == ["(3)"] * 30
    assert not overlap(ax.get_xticklabels())


def test_trait_plot(result):
    result.obs["total_counts"] = np.exp(result.X[:, :6].mean(axis=1))
    table = sv.tl.module_traits(result, ["kind", "total_counts"])
    for source in (table, result):
        ax = sv.pl.module_traits(source, show=False)
        np.testing.assert_allclose(ax.images[0].get_array().ravel(), table["effect"])
        assert sum("follows depth" in label.get_text() for label in ax.get_yticklabels()) == 1
        assert ["*" in text.get_text() for text in ax.texts] == list(table["pvalue_adj"] <= 0.05)


@pytest.fixture
def figdir(tmp_path):
    """A folder that does not exist yet, into which scanpy's settings ask for SVG files."""
    chosen = {"figdir": tmp_path / "new", "plot_suffix": "_a", "file_format_figs": "svg"}
    before = {name: getattr(sc.settings, name) for name in (*chosen, "autosave")}
    for name, value in chosen.items():
        setattr(sc.settings, name, value)
    yield chosen["figdir"]
    for name, value in before.items():
        setattr(sc.settings, name, value)


@pytest.mark.parametrize("plot", [sv.pl.svhc_heatmap, sv.pl.svhc_dendrogram, sv.pl.module_traits])
def test_scanpys_autosave_is_obeyed(result, figdir, plot):
    sv.tl.module_traits(result, "age")
    plot(result, show=False)
    sc.settings.autosave = True
    if plot is not sv.pl.svhc_heatmap:
        plot(result, ax=plt.subplot())
    assert not figdir.exists()
    plot(result, title="Our title", show=False)
    assert "Our title" in (figdir / f"{plot.__name__}_a.svg").read_text("utf-8")


@pytest.mark.parametrize("figsize", [(5, np.nan), (np.nan, 5), (0, 5), (5, np.inf), 5])
def test_an_impossible_figsize_is_refused(result, figsize):
    with pytest.raises(ValueError, match="width and a height in inches"):
        sv.pl.svhc_heatmap(result, figsize=figsize)
