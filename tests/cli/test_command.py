"""The command line, and the files that it writes."""

import inspect
import os

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_result, named, normalised, run, shared, write_data
from scipy import io, sparse
from scipy.cluster import hierarchy

import svhc_sc as sv
from svhc_sc._cli import main


@pytest.mark.parametrize(
    ("kind", "figures"),
    [
        ("a.h5ad", {"heatmap": "h.pdf"}),
        ("a.zarr", {}),
        ("a.csv", {"dendrogram": "d.png"}),
        ("backed.h5ad", {"report": "r.html"}),
    ],
)
def test_run_equals_the_api(blocks, tmp_path, capsys, kind, figures):
    blocks = blocks[:, :12].copy()  # the figures take their time by the gene
    source = tmp_path / kind
    blocks.to_df().T.to_csv(source) if kind == "a.csv" else write_data(blocks, source)
    files = {"table": "t.tsv", "clades": "c.xlsx", "newick": "t.nwk", "output": "o.h5ad"} | figures
    flags = [word for flag, name in files.items() for word in (f"--{flag}", tmp_path / name)]
    flags += ["--backed"] * ("backed" in kind)
    assert run("run", source, "--rng", 5, "--correction", "none", *flags) == 0
    assert "Read 12 genes x 240 samples" in capsys.readouterr().out
    sv.tl.svhc(blocks, rng=5, correction=None, donor_key=False if kind == "a.csv" else None)
    assert_same_result(anndata.read_h5ad(tmp_path / "o.h5ad"), blocks, atol=0)
    table = pd.read_csv(tmp_path / "t.tsv", sep="\t", dtype=str)
    assert table["svhc"].tolist() == blocks.var["svhc"].tolist()
    assert (tmp_path / "t.nwk").read_text().strip() == sv.get.newick(blocks)
    assert {path.name for path in tmp_path.iterdir()} == {kind, *files.values()}


@pytest.mark.parametrize(("genes", "ending"), [("genes", ""), ("features", ".gz")])
def test_modules_from_10x_counts(tmp_path, genes, ending):
    counts = sv.datasets.planted_modules(500, 500)
    counts = counts[:, np.asarray(counts.X.sum(axis=0)).ravel() > 0].copy()
    io.mmwrite(tmp_path / "matrix.mtx", sparse.coo_matrix(counts.X.T))
    names = pd.DataFrame({"id": "E" + counts.var_names, "name": counts.var_names})
    names = names.assign(kind="Gene Expression") if ending else names
    for name, table in ((genes, names), ("barcodes", counts.obs_names.to_frame())):
        table.to_csv(tmp_path / f"{name}.tsv{ending}", sep="\t", header=False, index=False)
    assert run("modules", tmp_path, "--normalize", "-o", tmp_path / "o.h5ad") == 0
    found = anndata.read_h5ad(tmp_path / "o.h5ad")
    assert (found.layers["counts"] != counts.X).nnz == 0
    assert sv.get.hubs(found) == sv.get.hubs(sv.tl.modules(normalised(counts), copy=True)) != {}


def test_an_earlier_zarr_output_is_replaced(blocks, tmp_path):
    write_data(blocks, tmp_path / "a.h5ad")
    write_data(named(np.eye(2), stale=[1, 2]), tmp_path / "o.zarr")
    assert run("run", tmp_path / "a.h5ad", "-o", tmp_path / "o.zarr") == 0
    found = anndata.read_zarr(tmp_path / "o.zarr")
    assert not (tmp_path / "o.zarr" / "obs" / "stale").exists()
    assert_same_result(found, sv.tl.svhc(blocks, copy=True))


def test_10x_h5(capsys):
    assert run("modules", shared("data/10x_chr21.h5"), "--normalize", "--n-top-genes", 100) == 0
    assert "Read 507 genes x 1,107 samples" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("command", "tool"),
    [
        ("run", sv.tl.svhc),
        ("modules", sv.tl.modules),
        ("populations", sv.tl.populations),
        ("run", sv.read),
    ],
)
def test_every_option_has_a_flag(command, tool, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    text = capsys.readouterr().out
    for name in set(inspect.signature(tool).parameters) - {"adata", "copy", "path"}:
        flag = name.replace("_", "-")
        assert f"--{flag} " in text or f"--no-{flag} " in text


def test_the_input_is_never_overwrite_data(blocks, tmp_path, capsys):
    write_data(blocks, source := tmp_path / "a.h5ad")
    write_data(blocks, store := tmp_path / "a.zarr")
    (tmp_path / "soft.h5ad").symlink_to(source)
    (tmp_path / "hard.h5ad").hardlink_to(source)
    before = source.read_bytes()
    cases = [(source, tmp_path / name) for name in ("a.h5ad", "soft.h5ad", "hard.h5ad")]
    for given, target in [*cases, (store, store), (store, store / "X" / "o.h5ad")]:
        assert run("run", given, "-o", target) == 1
        assert "would overwrite the input" in capsys.readouterr().err
    assert source.read_bytes() == before


def test_a_failed_write_leaves_nothing(blocks, tmp_path, monkeypatch):
    def fail(_adata, path):
        path.write_text("half")
        raise OSError("disk full")

    write_data(blocks, tmp_path / "a.h5ad")
    (tmp_path / "t.csv").write_text("old")
    monkeypatch.setattr(anndata.AnnData, "write_h5ad", fail)
    assert (
        run("run", tmp_path / "a.h5ad", "--table", tmp_path / "t.csv", "-o", tmp_path / "o.h5ad")
        == 1
    )
    assert {path.name for path in tmp_path.iterdir()} == {"a.h5ad", "t.csv"}
    assert (tmp_path / "t.csv").read_text() == "old"


@pytest.mark.parametrize("ending", ["csv", "xlsx"])
def test_names_do_not_become_formulas(blocks, tmp_path, ending):
    names = ["=1+1", "+A1", "-A1", "@SUM(A1)", " =A1"]
    blocks.var_names = [*names, *blocks.var_names[5:]]
    write_data(blocks, tmp_path / "a.h5ad")
    files = [tmp_path / f"{name}.{ending}" for name in "tc"]
    assert run("run", tmp_path / "a.h5ad", "--table", files[0], "--clades", files[1]) == 0
    table, clades = map(pd.read_csv if ending == "csv" else pd.read_excel, files)
    assert table["name"][:5].tolist() == [f"'{name}" for name in names]
    assert not clades["members"].dropna().str.match(r"\s*[=+@-]").any()


@pytest.mark.skipif(os.name == "nt", reason="modes are POSIX's")
def test_outputs_are_made_with_the_folders_usual_permissions(blocks, tmp_path, monkeypatch):
    def write(_adata, path):
        path.write_text(str(path.parent.stat().st_mode))

    write_data(blocks, tmp_path / "a.h5ad")
    (tmp_path / "usual").mkdir()
    monkeypatch.setattr(anndata.AnnData, "write_h5ad", write)
    assert run("run", tmp_path / "a.h5ad", "-o", tmp_path / "o.h5ad") == 0
    assert int((tmp_path / "o.h5ad").read_text()) == (tmp_path / "usual").stat().st_mode


@pytest.mark.parametrize(
    ("flags", "depth", "said"),
    [
        ([], "n_counts", "depth, from 'n_counts'"),
        (["--adjust-depth", "age"], "age", "depth, from 'age'"),
        (["--no-adjust-depth"], False, "not adjusted"),
    ],
)
def test_modules_says_what_it_adjusted_for(blocks, tmp_path, capsys, flags, depth, said):
    blocks.obs["n_counts"] = 100 + np.arange(240) % 7
    write_data(blocks, tmp_path / "a.h5ad")
    flags = [*flags, "--covariates", "kind", "age", "--metric", "spearman"]
    assert run("modules", tmp_path / "a.h5ad", *flags, "-o", tmp_path / "o.h5ad") == 0
    params = anndata.read_h5ad(tmp_path / "o.h5ad").uns["svhc_modules"]["params"]
    assert (params["adjust_depth"], list(params["covariates"])) == (depth, ["kind", "age"])
    assert said in capsys.readouterr().out


def test_no_file_that_is_read_is_overwrite_data(tmp_path, capsys):
    io.mmwrite(tmp_path / "a.mtx", sparse.eye(3))
    for name in ("a_genes.txt", "a_cells.txt", "sheet.csv"):
        (tmp_path / name).write_text("x\ny\nz\n")
    for name in ("a_genes.txt", "sheet.csv"):
        flags = "--samples", tmp_path / "sheet.csv", "--table", tmp_path / name
        assert run("run", tmp_path / "a.mtx", *flags) == 1
        assert "would overwrite the input" in capsys.readouterr().err


def test_long_lists_of_members_go_on_in_further_cells(blocks, tmp_path):
    blocks.var_names = [name.ljust(8000, "x") for name in blocks.var_names]
    write_data(blocks, tmp_path / "a.h5ad")
    assert run("run", tmp_path / "a.h5ad", "--clades", tmp_path / "c.xlsx") == 0
    table = pd.read_excel(tmp_path / "c.xlsx", dtype=str).dropna(subset="label").set_index("label")
    members = {
        x: ";".join(row.dropna()).split(";") for x, row in table.filter(like="members").iterrows()
    }
    assert members == sv.get.clusters(sv.tl.svhc(blocks, copy=True))
    assert "members_2" in table


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_linkage_as_text_is_decoded_as_tables_are(blocks, tmp_path, encoding):
    tree = hierarchy.linkage(blocks.X.T, "average", "correlation")
    pd.DataFrame(tree).to_csv(tmp_path / "tree.csv", header=False, index=False, encoding=encoding)
    write_data(blocks, tmp_path / "a.h5ad")
    flags = "--linkage", tmp_path / "tree.csv", "-o", tmp_path / "o.h5ad"
    assert run("run", tmp_path / "a.h5ad", *flags) == 0
    expected = sv.tl.svhc(blocks, linkage=tree, copy=True)
    assert_same_result(anndata.read_h5ad(tmp_path / "o.h5ad"), expected)
