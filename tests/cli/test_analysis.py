"""`svhc-sc modules` from a table to traits and terms."""

import re
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import block_values, named, run, shared, write_data

import svhc_sc as sv


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x, sample = block_values(120, 30), np.arange(120)
    x = x + np.random.default_rng(1).normal(5, 0.2, x.shape)
    table = pd.DataFrame(x.T, [f"id{k}" for k in range(48)], [f"m{k}" for k in sample])
    table.insert(0, "gene_symbol", [f"G{k}" for k in range(48)])
    table[::-1].to_csv("data.csv", index_label="probe")
    traits = {"weight": x[:, :6].mean(axis=1), "batch": sample % 3, "mouse": sample // 4}
    pd.DataFrame(traits, table.columns[1:])[::-1].to_csv("sheet.csv", index_label="name")
    Path("symbols.gmt").write_text("first\t\tG0\tG1\tG2\tG3\tG4\nnoise\t\tG20\tG21\tG22\n")
    Path("ids.gmt").write_text(Path("symbols.gmt").read_text().replace("G", "id"))
    return "modules", "data.csv", "--samples", "sheet.csv", "-o", "o.h5ad"


@pytest.mark.parametrize("sets", ["symbols", "ids"])
def test_the_whole_analysis_equals_the_api(study, capsys, sets):
    flags = "--traits", "weight", "--gene-sets", f"{sets}.gmt", "--table", "t.csv"
    assert run(*study, *flags, "--batch-key", "batch", "--resample-by", "mouse") == 0
    said, found = capsys.readouterr(), anndata.read_h5ad("o.h5ad")
    assert not said.err
    assert re.search(r"\): G[0-5], .*\n +first \(adjusted p .*\n +weight \(r = 1.00", said.out)

    adata = sv.read("data.csv", samples="sheet.csv")
    sv.tl.modules(adata, batch_key="batch", resample_by="mouse")
    sv.tl.score_modules(adata)
    sv.tl.module_traits(adata, "weight", donor_key="mouse")
    sv.tl.module_enrichment(adata, "symbols.gmt", gene_symbols="gene_symbol")
    np.testing.assert_allclose(*(x.obsm["svhc_modules_scores"] for x in (found, adata)))
    for kind in ("traits", "enrichment"):
        np.testing.assert_allclose(
            *(x.uns[f"svhc_modules_{kind}"]["table"]["pvalue"] for x in (found, adata))
        )
    table, members = pd.read_csv("t.csv"), sv.get.modules(adata, form="long")["gene"].tolist()
    assert table["name"][: len(members)].tolist() == members != []
    assert sorted(table["name"]) == sorted(adata.var_names)
    assert table["symbol"].tolist() == table["name"].str.replace("id", "G").tolist()


@pytest.mark.usefixtures("blank_images")
def test_conditions_and_the_network(tmp_path, capsys):
    x, arm = block_values(600), np.array(["drug", "mock", "other"])[np.arange(600) % 3]
    x[::3, :6] = np.random.default_rng(0).permuted(x[::3, :6], axis=0) + 1
    write_data(adata := named(x, arm=arm), tmp_path / "a.h5ad")
    flags = "--traits", "--coexpression", "arm", "--baseline", "mock"
    outputs = "--network", tmp_path / "n.csv", "--report", tmp_path / "r.html"
    assert run("modules", tmp_path / "a.h5ad", *flags, *outputs) == 0
    for text in (capsys.readouterr().out, (tmp_path / "r.html").read_text("utf-8")):
        assert "arm: drug vs mock" in text
        assert "looser in drug than in mock" in text
    expected = sv.get.network(sv.tl.modules(adata, copy=True))
    pd.testing.assert_frame_equal(
        pd.read_csv(tmp_path / "n.csv", dtype={"module": str}), expected, check_dtype=False
    )


def test_traits_alone_means_all(study):
    assert run(*study, "--traits") == 0
    table = anndata.read_h5ad("o.h5ad").uns["svhc_modules_traits"]["table"]
    assert set(table["trait"]) == {"weight", "batch"}


def test_a_fault_in_masked_samples_costs_only_the_scores(blocks, tmp_path, capsys):
    blocks.X[0], blocks.obs["keep"] = np.inf, np.arange(240) > 0
    write_data(blocks, tmp_path / "a.h5ad")
    assert run("modules", tmp_path / "a.h5ad", "--mask-obs", "keep") == 0
    assert "The modules were not scored." in capsys.readouterr().err


@pytest.mark.usefixtures("blank_images")
def test_a_rare_level_leads_by_its_effect(blocks, tmp_path, capsys):
    score = blocks.X[:, :6].mean(axis=1)
    blocks.obs["kind"] = np.where(np.arange(240) % 2, "a", "b")
    blocks.obs.iloc[np.argsort(score)[-15:], blocks.obs.columns.get_loc("kind")] = "rare"
    blocks.obs["age"] = score + np.random.default_rng(0).normal(0, 1.3 * score.std(), 240)
    write_data(blocks, tmp_path / "a.h5ad")
    flags = "--traits", "kind", "age", "--report", tmp_path / "r.html", "-o", tmp_path / "o.h5ad"
    assert run("modules", tmp_path / "a.h5ad", "--no-donors", *flags) == 0
    table = anndata.read_h5ad(tmp_path / "o.h5ad").uns["svhc_modules_traits"]["table"]
    assert table["trait"][table["pvalue"].idxmin()] == "age"
    assert re.search(r"\): g[0-5], .*\n +kind: rare", capsys.readouterr().out)
    assert "<td>kind: rare (r" in (tmp_path / "r.html").read_text("utf-8")


def test_no_modules_is_no_error(study, capsys):
    flags = "--min-size", 30, "--traits", "--gene-sets", "ids.gmt", "--report", "r.html"
    assert run(*study, *flags, "--table", "t.csv") == 0
    assert "Try more samples (or donors, with --resample-by)" in capsys.readouterr().err
    assert "No module was validated." in Path("r.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (["--traits", "wieght"], "--traits: no column 'wieght' in the sample annotations. It has:"),
        (["--gene-sets", "none.gmt"], "--gene-sets: there is no file 'none.gmt'"),
        (["--gene-symbols", "x"], "--gene-symbols: no column 'x' in the gene annotations"),
        (["--donor-key", "nope"], "--donor-key: no column"),
        (["--coexpression", "x"], "--coexpression: no column 'x'"),
        (["--baseline", "x"], "--baseline is a level of --traits"),
        (["--traits", "batch", "--baseline", "x"], "--baseline is 'x', but there is no such level"),
        (["--background", "all"], "--background is for the test of --gene-sets"),
    ],
)
def test_a_slip_is_refused_before_the_search(study, capsys, monkeypatch, flags, said):
    monkeypatch.setattr("svhc_sc.tl._modules.run", lambda *_, **__: pytest.fail("it searched"))
    assert run(*study, *flags) == 1
    assert said in capsys.readouterr().err


def test_wgcnas_own_files(tmp_path, capsys):
    files = shared("data/LiverMale3600.csv.gz"), "--samples", shared("data/ClinicalTraits.csv")
    flags = "--n-top-genes", 600, "--traits", "weight_g", "-o", tmp_path / "o.h5ad"
    assert run("modules", *files, *flags) == 0
    assert "Read 3,600 genes x 124 samples" in capsys.readouterr().out
    adata = anndata.read_h5ad(tmp_path / "o.h5ad")
    weight = pd.read_csv(files[2], index_col="Mice")["weight_g"][adata.obs_names]
    table = adata.uns["svhc_modules_traits"]["table"]
    np.testing.assert_allclose(
        table["effect"], adata.obsm["svhc_modules_scores"].corrwith(weight), atol=1e-5
    )
    assert (table["pvalue_adj"] < 0.001).any()
