"""Figures do not mislead, can be read, and fit a page."""

import io

import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from helpers import all_texts, figure_of, named, normalised, visible_texts
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import rcParams
from matplotlib.colors import to_hex

import svhc_sc as sv
from svhc_sc._adata.result.slots import ANNOTATION_PALETTE, PALETTE
from svhc_sc.pl._figures import shortened, text_inches

KEY = "svhc_modules"


def heatmap(*args, **options):
    return sv.pl.svhc_heatmap(*args, show=False, **options)


@pytest.fixture(scope="module")
def study():
    adata = sv.datasets.planted_modules(600, 500)
    sc.pp.filter_genes(adata, min_cells=1)
    normalised(adata)
    sv.tl.modules(adata)
    adata.obs["kind"] = [f"a rather long cell type {k % 7}" for k in range(600)]
    sv.tl.module_enrichment(adata, adata.uns["true_clusters"])
    sv.tl.name_modules(adata, {next(iter(sv.get.hubs(adata))): "A name that goes on and on and on"})
    sv.tl.module_traits(adata, "kind")
    sv.tl.module_coexpression(adata, "kind")
    sv.tl.module_preservation(adata, adata, n_resamples=100)
    return adata


@pytest.mark.parametrize("width", [3.5, 7])
@pytest.mark.parametrize(
    ("plot", "options"),
    [
        *((name, {}) for name in sv.pl.__all__ if name not in ("svhc_heatmap", "populations")),
        ("svhc_heatmap", {"assigned_only": True, "title": "A title"}),
        ("svhc_heatmap", {"mark": "hubs", "n_hubs": 1, "values": "expression", "groupby": "kind"}),
    ],
)
def test_it_fits_a_page(study, plot, options, width):
    drawn = getattr(sv.pl, plot)(study, figsize=(width, 4), show=False, **options)
    texts, figure = visible_texts(drawn), figure_of(drawn)
    assert tuple(figure.get_size_inches()) == (width, 4)
    assert min(text.get_fontsize() for text in texts) >= 5
    for text in texts:
        assert all(figure.bbox.padded(1).contains(*x) for x in text.get_window_extent().corners())
    if plot != "module_profiles":  # which has many panels
        main = drawn["heatmap_ax"] if plot == "svhc_heatmap" else figure.axes[0]
        assert main.get_position().width > (0.5 if plot.startswith("svhc") else 0.4)
    if width == 3.5:  # embedding a font is slow, and the same at any width
        figure.savefig(pdf := io.BytesIO(), format="pdf", dpi=30)
        assert (b"/FontFile2" in pdf.getvalue(), b"/Type3" in pdf.getvalue()) == (True, False)
        assert rcParams["pdf.fonttype"] == 3


@given(text=st.text("abW.1:,( )…", max_size=80), inches=st.floats(0.8, 3))
def test_shortened_text_fits_and_keeps_its_label(text, inches):
    (found,) = shortened([f"2.1: {text}x"], 6, inches)
    assert found.startswith("2.1")
    assert text_inches([found], 6) <= inches


def test_shortened_names_stay_apart():
    assert len(set(shortened([f"the same long beginning {k}" for k in range(9)], 6, 0.6))) == 9


def test_annotations_share_no_colour_with_modules_or_each_other(result):
    assert not set(PALETTE) & set(ANNOTATION_PALETTE)
    result.obs["arm"] = ["x", "y", None] * 80
    result.X[0, 0] = np.nan
    axes = heatmap(result, values="expression", annotate=["kind", "arm"])
    matrix, kind, arm = (axes[f"legend_ax{x}"].get_legend() for x in ("", ":kind", ":arm"))
    colors = [to_hex(x.get_fc()) for x in (*kind.get_patches(), *arm.get_patches())]
    assert colors == [*ANNOTATION_PALETTE[:6], "#ffffff"]
    assert matrix.texts[-1].get_text() == arm.texts[-1].get_text() == "missing"


def test_a_legend_of_very_many_levels_counts_the_rest_and_fits(result):
    result.obs["many"] = [None, *(f"level {k}" for k in range(1, 240))]
    axes = heatmap(result, annotate="many", figsize=(3.5, 4))
    *named, rest, last = (x.get_text() for x in axes["legend_ax:many"].get_legend().texts)
    assert (rest, last) == (f"and {239 - len(named)} more", "missing")
    inside = figure_of(axes).bbox.contains
    assert all(inside(*text.get_window_extent().max) for text in visible_texts(axes))


def test_a_groups_mean_keeps_to_its_own_column(study):
    ax = heatmap(study, values="expression", groupby="kind", average=True)["heatmap_ax"]
    ax.figure.canvas.draw()
    image = ax.images[0].make_image(ax.figure.canvas.get_renderer())[0][2:-2, 2:-2]
    assert np.diff(image.astype(int), axis=1).any(axis=(0, 2)).sum() == 6


def test_only_nodes_within_flat_clusters_have_a_colour(result):
    n_within = sum(len(genes) - 1 for genes in sv.get.clusters(result, KEY, flat=True).values())
    for ax in (
        heatmap(result, KEY)["dendrogram_ax"],
        sv.pl.svhc_dendrogram(result, KEY, show=False),
    ):
        (lines,) = (x for x in ax.collections if hasattr(x, "get_segments"))
        assert (np.ptp(lines.get_colors()[:, :3], axis=1) > 0).sum() == n_within
    assert ax.get_ylabel() == "1 − Pearson correlation\non nodes: adjusted p-value"


@pytest.mark.parametrize("options", [{}, {"mark": "hubs"}, {"cluster": "2"}])
def test_modules_are_always_labelled(result, options):
    texts = {text.get_text() for text in heatmap(result, KEY, **options)["clusters_ax"].texts}
    assert texts == ({"2"} if "cluster" in options else {"1", "2", "3"})


def test_strips_do_not_repeat_and_can_be_hidden(result):
    axes = heatmap(result, KEY, figsize=(4, 4))
    assert [label.get_text() for label in axes["levels_ax"].get_xticklabels()] == ["flat"]
    bare = heatmap(result, KEY, figsize=(4, 4), dendrogram=False, strips=False, annotate=[])
    assert not {"levels_ax", "dendrogram_ax"} & set(bare)
    assert bare["heatmap_ax"].get_position().x0 < 0.03


def test_an_all_positive_matrix_uses_its_own_range():
    rng = np.random.default_rng(0)
    adata = sv.tl.svhc(named(rng.normal(size=(99, 12)) + rng.normal(0, 4, (99, 1))), copy=True)
    pairs = np.corrcoef(adata.X.T)[np.triu_indices(12, 1)]
    limits = heatmap(adata)["heatmap_ax"].images[0].get_clim()
    assert limits == pytest.approx((pairs.min(), pairs.max()))


@pytest.mark.parametrize("figsize", [None, (3.5, 3)])
def test_wedges_are_as_wide_as_they_are_large_and_each_has_its_pvalue(study, figsize):
    ax = sv.pl.svhc_dendrogram(study, figsize=figsize, show=False)
    sizes = [int(x.get_text().rpartition("(")[2][:-1]) for x in ax.get_xticklabels()]
    wedges = [path.vertices for path in ax.collections[0].get_paths()]
    per_gene = np.array([np.ptp(corners[:, 0]) for corners in wedges]) / sizes
    np.testing.assert_allclose(per_gene, per_gene[0])
    assert {tuple(corners[0]) for corners in wedges} <= {text.xy for text in ax.texts}


def test_the_trait_plot_prints_what_it_colours(result):
    obs = result.obs
    obs["treated"], obs["lonely"] = np.arange(240) % 2 == 1, obs["donor"] == "0"
    table = sv.tl.module_traits(result, ["treated", "age", "lonely"], donor_key="donor")
    ax = sv.pl.module_traits(table, show=False)
    paired, numeric, untested = (x.get_text().replace("−", "-").rstrip("*") for x in ax.texts[:3])
    assert float(paired) == pytest.approx(table["effect"][0], abs=0.005)
    assert float(numeric) == pytest.approx(table["effect"][1], abs=0.005)
    assert (untested, ax.images[0].get_array().mask[0].tolist()) == ("n/a", [False, False, True])
    note = " ".join(" ".join(all_texts(ax)).split())
    assert "(a) Means compared by paired t-test of 20 donors." in note
    assert "(b) Correlation, by t-test of 20 donors." in note


def test_the_dot_plot_has_the_significant_terms(study):
    table = study.uns[f"{KEY}_enrichment"]["table"].query("pvalue_adj <= 0.05")
    dots = sv.pl.module_enrichment(study, show=False).collections[0]
    np.testing.assert_allclose(dots.get_array(), -np.log10(table["pvalue_adj"].clip(1e-300)))
    np.testing.assert_allclose(
        dots.get_sizes() / dots.get_sizes().max(), table["overlap"] / table["overlap"].max()
    )


def test_the_preservation_plot_tells_untested_from_not_preserved(study):
    table = study.uns[f"{KEY}_preservation"]["table"].iloc[:3].copy()
    table["preserved"], table.loc[table.index[2], "correlation"] = [True, False, None], np.nan
    ax = sv.pl.module_preservation(table.astype({"preserved": "boolean"}), show=False)
    drawn = {x.get_label(): x.get_offsets().tolist() for x in ax.collections[1:3]}
    first, second, _ = table["correlation"]
    assert drawn == {"preserved": [[first, 0]], "not preserved": [[second, 1]]}
    assert [(text.get_text(), text.get_position()[1]) for text in ax.texts] == [("not tested", 2)]


def test_a_large_grid_of_traits_has_only_its_stars():
    module, trait = np.divmod(np.arange(2100), 50)
    pvalues = np.where(module == trait + 1, 0.01, 0.5)
    columns = {"module": module, "trait": trait.astype(str), "level": "", "effect": 0.3}
    table = pd.DataFrame(columns).assign(pvalue_adj=pvalues, follows_depth=False)
    ax = sv.pl.module_traits(table, show=False)
    assert not ax.texts
    assert ax.collections[0].get_offsets().tolist() == [[k, k + 1] for k in range(41)]


@pytest.mark.parametrize("figsize", [None, (3.5, 2)])
def test_short_labels_of_profiles_are_whole(result, figsize):
    doses = ["5ng/ml", "50ng/ml", "500ng/ml"]
    result.obs["dose"] = np.resize(doses, result.n_obs)
    result.obs["drug"] = np.resize(["untreated", "rapamycin"], result.n_obs)
    options = {"groupby": "dose", "hue": "drug", "figsize": figsize, "show": False}
    axes = sv.pl.module_profiles(result, modules=next(iter(sv.get.hubs(result))), **options)
    assert {*doses, "untreated", "rapamycin"} <= {x.get_text() for x in visible_texts(axes)}
