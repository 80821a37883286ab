"""`svhc-sc populations`, from a table or a file of cells to its outputs."""

import re
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import named, run, write_data

import svhc_sc as sv

KEY = "svhc_populations"


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_from_counts_and_a_sample_sheet(capsys):
    is_treated = np.arange(12) % 2 == 1
    mean = np.full((40, 12), 200.0)
    mean[:5, is_treated] = 2000
    names = [f"S{k}" for k in range(12)]
    counts = pd.DataFrame(np.random.default_rng(0).poisson(mean), columns=names)
    counts.rename(index="gene{}".format).to_csv("counts.csv")
    donor = np.where(is_treated, "ann", ["bo", "", "cy", ""] * 3)
    pd.DataFrame({"donor": donor}, names).to_csv("sheet.csv", index_label="name")

    reading = "counts.csv", "--normalize", "--samples", "sheet.csv"
    writing = "--summary", "s.csv", "--table", "t.csv", "--clades", "c.csv", "--newick", "t.nwk"
    assert run("populations", *reading, *writing, "-o", "o.h5ad") == 0

    said = capsys.readouterr()
    assert "Populations: 2, tested in the principal components of X." in said.out
    assert "  1 and 2: empty, adjusted p = " in said.out
    assert "donors: 1, with 100% from ann (one donor)" in said.out
    assert "connected" not in said.out
    assert "come from one donor" in said.err
    treated = pd.read_csv("s.csv").query("one_donor").squeeze()
    assert set(treated["markers"].split(";")) == {f"gene{k}" for k in range(5)}
    np.testing.assert_array_equal(pd.read_csv("t.csv")[KEY] == treated["population"], is_treated)
    members = pd.read_csv("c.csv").set_index("label")["members"][treated["population"]]
    assert set(members.split(";")) == set(names[1::2])
    found = anndata.read_h5ad("o.h5ad")
    assert Path("t.nwk").read_text() == sv.get.newick(found) + "\n"
    assert "one donor" in str(found.uns["svhc_history"]["warnings"])


@pytest.mark.parametrize("groupby", [None, "cluster"])
def test_a_backed_file_equals_the_api(capsys, groupby):
    cell = np.arange(600)
    x = np.random.default_rng(0).normal(size=(600, 8)) + 10 * np.eye(8)[cell % 2]
    adata = named(x, cluster=(cell % 4).astype(str), lane=(cell // 300).astype(str))
    adata.obsm["X_harmony"] = x[:, :5]
    write_data(adata, Path("cells.h5ad"))
    flags = ["--backed", "--use", "X_harmony", "--batch-key", "lane", "--alpha", "0.01"]
    flags += ["--groupby", groupby] if groupby else []
    assert run("populations", "cells.h5ad", *flags, "--n-markers", "1", "-o", "o.h5ad") == 0

    said = capsys.readouterr()
    assert not said.err
    assert "Populations: 2, tested in the embedding X_harmony." in said.out
    assert "markers: g0\n" in said.out
    assert bool(re.search(r"\(300\): \w+ (0, 2|2, 0)\n", said.out)) == bool(groupby)
    sv.tl.populations(adata, groupby, use="X_harmony", batch_key="lane", alpha=0.01)
    found = anndata.read_h5ad("o.h5ad")
    # As text, since pandas 3 reads the labels back with another dtype.
    assert found.uns[KEY]["clades"].to_csv() == adata.uns[KEY]["clades"].to_csv()


def test_the_figures_and_the_report():
    x = np.random.default_rng(0).normal(size=(12, 8)) + 20 * np.eye(8)[np.arange(12) % 2]
    write_data(named(x), Path("samples.h5ad"))
    figures = "--plot", "p.svg", "--heatmap", "h.svg", "--dendrogram", "d.svg"
    assert run("populations", "samples.h5ad", *figures, "--report", "r.html") == 0
    drawings = {Path(name).read_text("utf-8") for name in figures[1::2]}
    assert len(drawings) == 3
    assert all("<svg" in drawing for drawing in drawings)
    assert "<td>empty</td>" in Path("r.html").read_text("utf-8")


def test_a_mixed_group_and_the_named_donors_reach_every_output(capsys):
    cell = np.arange(600)
    x = np.random.default_rng(0).normal(size=(600, 8)) + 15 * np.eye(8)[cell % 2]
    given = np.where(cell < 80, "Unknown", np.array(["a", "b"])[cell % 2])
    write_data(named(x, given=given, who=np.array(["Doe", "Roe"])[cell % 2]), Path("c.h5ad"))
    flags = "--groupby", "given", "--donor-key", "who", "--summary", "s.csv", "--report", "r.html"
    files = "--table", "t.csv", "--clades", "c.csv", "--newick", "t.nwk", "-o", "o.h5ad"
    assert run("populations", "c.h5ad", *flags, *files) == 0
    assert "Mixed groups, which straddle a gap: Unknown\n" in capsys.readouterr().out
    assert pd.read_csv("s.csv")["mixed"].tolist() == ["Unknown"] * 2
    assert Path("r.html").read_text("utf-8").count("<b>one donor of &#39;who&#39;</b>") == 2
