"""Which modules come first, and which are marked as technical."""

import re

import anndata
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

import svhc_sc as sv

KINDS = {
    "ribosomal": ["Rpl3", "Rpl13a", "Rps4x", "Rplp0", "Rpsa", "Eef2"],
    "mitochondrial": [f"MT-ND{k}" for k in range(1, 7)],
    "haemoglobin": ["HBB", "HBA1", "HBA2", "ALAS2", "SNCA", "CA1"],
    "one gene": ["CTNNA1"] * 5 + ["CDH1"],
    "": ["RPS6KA1", "RPS6KB1", "HBEGF", "HBP1", "MT1A", "MTOR"],
    "follows batch": [f"B{k}" for k in range(6)],
}


def planted(factors, rng):
    """Six genes for each factor."""
    values = np.repeat(factors, 6, axis=1)
    return anndata.AnnData(values + 0.4 * rng.normal(size=values.shape))


def texts(axes):
    return " ".join(x.get_text() for x in next(iter(axes.values())).figure.findobj(Text))


@pytest.fixture(scope="module")
def technical():
    rng = np.random.default_rng(0)
    batch = np.arange(200) % 2
    factors = rng.normal(size=(200, len(KINDS)))
    factors[:, -1] = 3 * batch - 1.5 + 0.3 * factors[:, -1]
    adata = planted(factors, rng)
    adata.var["symbol"] = np.concatenate(list(KINDS.values()))
    adata.obs["batch"] = pd.Categorical(batch)
    adata.obs["donor"] = pd.Categorical(np.arange(200) // 2)
    sv.tl.modules(adata, donor_key=False)
    return adata, adata.var["svhc_modules"].iloc[::6].tolist()


def test_technical_modules_are_told_and_come_last(technical):
    adata, labels = technical
    table = sv.get.modules(adata).loc[labels]
    assert table["technical"].tolist() == list(KINDS)
    assert table.loc[table["rank"] == 1, "technical"].item() == ""
    genes = adata.X[:, -6:]
    score = (genes / genes.std(axis=0)).mean(axis=1)
    expected = np.corrcoef(score, adata.obs["batch"].cat.codes)[0, 1] ** 2
    assert table["batch_share"].iloc[-1] == pytest.approx(expected, abs=0.005)


def test_pairs_of_samples_explain_nothing_by_chance(technical):
    adata = technical[0].copy()
    sv.tl.modules(adata)
    assert (sv.get.modules(adata)["donor_share"] < 0.3).all()


def test_plots_and_the_report_mark_them_and_name_a_gene_once(technical, tmp_path):
    adata, labels = technical
    assert sorted(sv.get.hubs(adata, gene_symbols="symbol")[labels[3]]) == ["CDH1", "CTNNA1"]
    sv.report(adata, tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text()
    heatmap = texts(sv.pl.svhc_heatmap(adata, show=False))
    profiles = texts(sv.pl.module_profiles(adata, groupby="batch", show=False))
    for text in (page, heatmap, profiles):
        assert all(f"({kind})" in text for kind in KINDS if kind)
        assert "CTNNA1" in text
        assert "CTNNA1, CTNNA1" not in text


def test_a_faint_module_of_a_trait_leads_and_the_rest_are_counted(tmp_path):
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(300, 34))
    factors[:, 0] *= 3
    factors[:, -1] *= 0.6
    adata = planted(factors, rng)
    adata.obs["condition"] = pd.Categorical(np.where(factors[:, -1] > 0, "a", "b"))
    sv.tl.modules(adata)
    strong, faint = adata.var["svhc_modules"].iloc[[0, -1]]
    assert sv.get.modules(adata).loc[[strong, faint], "rank"].tolist() == [1, 34]

    sv.tl.module_traits(adata, "condition")
    profiles = sv.pl.module_profiles(adata, show=False)
    assert list(profiles)[:2] == [faint, strong]
    for axes in (profiles, sv.pl.svhc_heatmap(adata, show=False)):
        assert "Left out: 4 of 34 modules" in texts(axes)
    assert "of 34" not in texts(sv.pl.svhc_heatmap(adata, mark="hubs", n_hubs=1, show=False))
    sv.report(adata, tmp_path / "r.html")
    links = re.findall(r'href="#c\d+">.*?</i>([\d.]+)', (tmp_path / "r.html").read_text())
    assert links[:2] == [faint, strong]
    assert len(links) == 34


def test_names_stay_over_a_run_of_rare_groups():
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(16), [700, 700, *[8] * 14])
    adata = planted(rng.normal(size=(len(group), 3)), rng)
    adata.obs["kind"] = pd.Categorical([f"kind of cell {chr(97 + k)}" for k in group])
    sv.tl.modules(adata)
    ax = sv.pl.svhc_heatmap(adata, groupby="kind", show=False)["groups_ax"]
    middles = np.array([line.get_xdata()[0] for line in ax.lines])
    places = np.array([text.get_position()[0] for text in ax.texts])
    assert len(places) == 16
    assert np.abs(places - middles).max() < np.diff(middles).min() / 4
