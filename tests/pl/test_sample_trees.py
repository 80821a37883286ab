"""What the figures, the report and the command show of a tree of samples."""

import re
from html import unescape

import numpy as np
import pandas as pd
import pytest
from helpers import all_texts, named, run, write_data
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_hex

import svhc_sc as sv

GREY = "#888888"
COLORS = ["#ff0000", "#00ff00", "#0000ff"]


def study(effect):
    """Three tissues of twelve samples, in genes of very unlike abundance."""
    rng, sample = np.random.default_rng(0), np.arange(36)
    x = rng.normal(size=(36, 400)) + rng.normal(0, 4, 400)
    x += effect * rng.normal(size=(3, 400))[sample // 12]
    return named(
        x,
        sex=np.array(["f", "m", None])[sample % 3],
        tissue=np.array(["<b>liver", "lung", "skin"])[sample // 12],
        patient_id=np.char.add("who", (sample % 4).astype(str)),
        code=np.char.add("pair", (sample // 2).astype(str)),
    )


@pytest.fixture
def tissues():
    return sv.tl.svhc(study(1), "obs", copy=True)


def report_of(adata, folder):
    sv.report(adata, folder / "report.html")
    return (folder / "report.html").read_text("utf-8")


def rows_in(page, section):
    body = page.partition(f'<section id="{section}">')[2].partition("</section>")[0]
    rows = [re.findall(r"<t[hd]>(.*?)</t[hd]>", row) for row in body.split("<tr>")[1:]]
    return [[unescape(re.sub("<.*?>", "", field)) for field in row] for row in rows]


def figure_texts(adata):
    plots = sv.pl.svhc_heatmap, sv.pl.svhc_dendrogram
    return [" ".join(" ".join(all_texts(plot(adata, show=False))).split()) for plot in plots]


def test_a_flat_cluster_has_one_colour_everywhere(tissues, tmp_path):
    tissues.uns["svhc_colors"] = COLORS
    color_of_sample = tissues.obs["svhc"].cat.rename_categories(COLORS)
    in_order = color_of_sample[sv.get.clades(tissues)["members"].iloc[-1]].to_numpy()
    heatmap = sv.pl.svhc_heatmap(tissues, show=False)
    dendrogram = sv.pl.svhc_dendrogram(tissues, show=False)
    for ax, along in ((heatmap["dendrogram_ax"], 1), (dendrogram, 0)):
        (lines,) = (x for x in ax.collections if isinstance(x, LineCollection))
        for bracket, color in zip(lines.get_segments(), lines.get_colors(), strict=True):
            beneath = set(in_order[bracket[:, along].round().astype(int)])
            assert beneath == {to_hex(color)} or (len(beneath) > 1 and to_hex(color) == GREY)
    assert [to_hex(x) for x in heatmap["levels_ax"].images[0].get_array()[:, -1]] == list(in_order)
    bars = next(x for x in dendrogram.collections if isinstance(x, PolyCollection))
    assert [to_hex(x) for x in bars.get_facecolor()] == list(pd.unique(in_order))
    assert set(re.findall(r"background:(#\w{6})", report_of(tissues, tmp_path))) == set(COLORS)


def test_the_heatmap_shows_correlations_of_centred_genes(tissues):
    ax = sv.pl.svhc_heatmap(tissues, show=False)["heatmap_ax"]
    centred = tissues.to_df() - tissues.to_df().mean()
    expected = np.corrcoef(centred.loc[[x.get_text() for x in ax.get_yticklabels()]])
    np.testing.assert_allclose(ax.images[0].get_array(), expected, atol=1e-4)
    assert sum(ax.images[0].get_clim()) == 0


def test_the_report_counts_the_clusters_against_the_sheet(tissues, tmp_path):
    page = report_of(tissues, tmp_path)
    assert "genes were centred" in page
    assert "<b>liver" not in page
    rows = rows_in(page, "sheet")
    assert [row[1:] for row in rows[::4]] == [["<b>liver", "lung", "skin"], ["f", "m", "missing"]]
    counts = pd.crosstab(tissues.obs["svhc"], tissues.obs["tissue"]).astype(str).replace("0", "·")
    assert rows[1:4] == counts.reset_index().to_numpy().tolist()
    headings, *clusters = rows_in(page, "overview")
    assert headings[-2:] == ["Adjusted p", "Mean support"]
    assert [(row[1], row[-1]) for row in clusters] == [("12", "100%")] * 3


def test_one_population_is_said_and_has_no_pvalues_on_its_tree(tmp_path):
    adata = sv.tl.svhc(study(0), "obs", copy=True)
    for text in (*figure_texts(adata), report_of(adata, tmp_path)):
        assert "The samples cannot be told from one population" in text
    assert not sv.pl.svhc_dendrogram(adata, show=False).texts
    assert sv.pl.svhc_dendrogram(adata, support="pvalue", show=False).texts


def test_clusters_that_are_not_validated_are_named(tmp_path, log, capsys):
    adata = sv.tl.svhc(study(1), "obs", n_clusters=4, copy=True)
    flat = sv.get.clades(adata).query("flat").set_index("label")["validated"]
    failed = sorted(flat.index[~flat])
    assert 0 < len(failed) < len(sv.get.clusters(adata, flat=True)) == 4
    page = report_of(adata, tmp_path)
    assert [row[0] for row in rows_in(page, "overview") if "no" in row] == failed

    path, table = tmp_path / "study.h5ad", tmp_path / "samples.csv"
    write_data(study(1), path)
    logged = log.getvalue()
    assert run("run", path, "--axis", "obs", "--n-clusters", 4, "--table", table) == 0
    for text in (*figure_texts(adata), page, logged, capsys.readouterr().out):
        assert f"Clusters not validated: {', '.join(failed)}." in text
    samples = pd.read_csv(table, dtype={"svhc": str})
    assert sorted(set(samples.query("validated == False")["svhc"])) == failed
