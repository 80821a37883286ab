"""The command's errors and warnings name their cause, and a cure that its user can carry out."""

import re
import shlex
import warnings

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import block_values, named, run, write_data
from release import surface
from scipy import sparse
from scipy.cluster import hierarchy
from simulations import smoothed

import svhc_sc as sv
from svhc_sc._core.runtime import audience

# What each subcommand is given, after the files that `_files` writes, and the cause it must name.
ERRORS = [
    # Reading
    ("run absent.csv", "no file or folder absent.csv"),
    ("run bulk.csv --sep ab", "--sep must be one character"),
    ("run bulk.csv --encoding klingon", "--encoding klingon is unknown"),
    ("run latin.csv --encoding utf-8", "name its encoding with --encoding"),
    ("run bulk.csv --header-line 99", "--header-line 99 is empty"),
    ("run bulk.csv --names-column x", "--names-column: there is no column 'x'"),
    ("run bulk.csv --drop-columns x", "--drop-columns: there is no column 'x'"),
    ("run bulk.csv --backed", "--backed is for h5ad files"),
    ("run bulk.csv --genome mm10", "--genome is for 10x files"),
    ("run cells.h5ad --transpose", "--transpose is for tables"),
    ("run mtx --genome mm10", "There is no --genome mm10 in this file"),
    ("run sheets.xlsx", "Choose a sheet with --sheet"),
    ("run one_column.csv", "If the separator is odd, pass --sep"),
    ("run words.csv", "Found no row of numbers"),
    ("run ragged.csv", "has 2 fields, but the table has 4"),
    ("run headless.csv", "Pass --header-line 1, or --header-line 0 for none"),
    ("run one_sample.csv", "Merge column 'counts' of each sample's file"),
    ("run long.csv", "a long table, with a row for each combination of 'gene', 'cell'"),
    ("run measures.csv", "Choose the samples: --sample-columns"),
    ("run bulk.csv --sample-columns x*", "--sample-columns: there is no column 'x*'"),
    ("run bulk.csv --sample-columns c1 --transpose", "With --transpose the samples are rows"),
    ("run bulk.csv --skip-rows x", "--skip-rows: there is no row 'x'"),
    ("run short_header.csv", "name the right line with --header-line"),
    ("run nameless.csv", "pass --names-column 0 to number the rows"),
    ("run thousands.csv", "pass --decimal ',', and otherwise --decimal '.'"),
    ("run two_marks.tsv", "Use one decimal mark, or pass --decimal"),
    ("run typo.csv", "pass --na-values 4o"),
    ("run transposed.csv", "Pass --transpose. If the rows are genes"),
    ("run series_matrix.txt", "pass this file as --samples"),
    ("modules bulk.csv --gene-sets absent.gmt", "--gene-sets: there is no file 'absent.gmt'"),
    ("modules bulk.csv --gene-sets empty.gmt", "--gene-sets holds no genes"),
    ("modules bulk.csv --gene-sets cells.h5ad", "'cells.h5ad' is not text"),
    # Preprocessing and outputs
    ("run bulk.csv --normalize", "--normalize is for counts"),
    ("run cells.h5ad --normalize --backed", "work on genes in memory"),
    ("run bulk.csv --normalize-bulk", "--normalize-bulk is for counts"),
    ("modules cells.h5ad --normalize-bulk --backed", "Leave out --backed"),
    ("populations cells.h5ad --log --use obsm.X_pca", "Choose X or a layer"),
    ("run bulk.csv --log", "as logarithms have"),
    ("run infinite.csv --log", "infinite values"),
    ("run bulk.csv --n-top-genes 2", "--n-top-genes must be an integer of at least 3"),
    ("run bulk.csv --table bulk.csv", "would overwrite the input"),
    ("run bulk.csv --heatmap figure.doc", "must end in .png"),
    # Options
    ("run bulk.csv --alpha 2", "--alpha must be a number between 0 and 1"),
    ("run bulk.csv --n-resamples 0", "--n-resamples must be an integer"),
    ("run bulk.csv --rng -1", "--rng must be a non-negative integer"),
    ("run bulk.csv --n-jobs 0", "--n-jobs must be a number of threads"),
    ("modules bulk.csv --min-size 1", "--min-size must be an integer of at least 2"),
    ("run bulk.csv --key-added a/b", "--key-added must be a name without '/'"),
    ("run cells.h5ad --key-added kind --batch-key kind", "would overwrite a column"),
    ("run cells.h5ad --groupby kind", "needs --axis obs"),
    ("run bulk.csv --pvalue gaussian --method ward", "Use --pvalue bootstrap"),
    ("run cells.h5ad --pvalue gaussian --resample-by donor", "to be independent"),
    ("run cells.h5ad --metric spearman --batch-key kind", "Use --metric pearson"),
    ("run bulk.csv --linkage tree.npy --holdout 0.5", "is built already"),
    ("run bulk.csv --linkage tree.npy", "--linkage has 5 leaves"),
    ("run bulk.csv --linkage no_tree.npy", "--linkage is malformed"),
    ("run bulk.csv --linkage words.csv", "is not four columns of numbers"),
    # The matrix
    ("run cells.h5ad --use X --layer counts", "not both"),
    ("run cells.h5ad --use counts", "--use must be"),
    ("run cells.h5ad --layer absent", "No 'absent' in"),
    ("run cells.h5ad --axis obs --use obsm.absent", "No 'absent' in"),
    ("run cells.h5ad --use obsm.X_pca", "are not genes"),
    ("modules cells.h5ad --use obsm.X_pca", "are not genes"),
    ("run cells.h5ad --use raw", "has no .raw"),
    ("run only_a_layer.h5ad", "has no X"),
    ("run other_raw.h5ad --use raw", "exactly once"),
    ("run by_gene.h5ad --backed", "Leave out --backed"),
    ("run cells.h5ad --backed --axis obs", "cannot be streamed"),
    ("run cells.h5ad --backed --metric spearman", "cannot be streamed"),
    ("modules cells.h5ad --backed --metric spearman", "cannot be streamed"),
    ("run holes.h5ad --backed", "missing values cannot be streamed"),
    ("run infinite.csv", "Found infinite values"),
    # Annotations
    ("run bulk.csv --batch-key lane", "pass a sheet with --samples"),
    ("run cells.h5ad --batch-key lane", "--batch-key: no column 'lane' in the sample annotations"),
    ("run cells.h5ad --gene-symbols x", "--gene-symbols: no column 'x' in the gene annotations"),
    ("run bulk.csv --axis obs --batch-key lane", "pass a sheet with --samples"),
    ("run cells.h5ad --axis obs --batch-key barcode", "leave those out with --mask-obs"),
    ("run cells.h5ad --axis obs --groupby kind --batch-key kind", "Pass batches as --resample-by"),
    ("run cells.h5ad --batch-key gappy_kind", "missing labels"),
    ("run cells.h5ad --covariates gappy_age", "missing or infinite values"),
    ("run cells.h5ad --covariates barcode", "has 120 levels"),
    ("run cells.h5ad --mask-obs age", "must be boolean"),
    ("run numeric_mask.h5ad", "--all-genes"),
    ("modules cells.h5ad --adjust-depth kind", "--adjust-depth must name a numeric column"),
    ("modules low_rank.csv", "with --layer or --use raw"),
    ("modules averaged.csv", "Or pass --no-validate"),
    ("modules cells.h5ad --traits cage", "pass --no-donors"),
    # Too little data
    ("run cells.h5ad --mask-obs nobody", "Too few"),
    ("modules cells.h5ad --mask-obs nobody", "Too few"),
    ("modules cells.h5ad --resample-by kind", "Too few donors (--resample-by)"),
    # After the search
    ("modules cells.h5ad --traits barcode", "has a level for each cell"),
    ("modules bulk.csv --traits", "No trait to test"),
    ("modules bulk.csv --gene-sets foreign.gmt", "No gene set has"),
    # Populations
    ("populations holes.h5ad --backed", "Pass an embedding as --use"),
    ("populations cells.h5ad --use X_absent", "No 'X_absent' in the embeddings"),
    ("populations only_a_layer.h5ad --use logs", "Pass --layer logs"),
    ("populations cells.h5ad --use X_pca --mask-var x", "cannot be combined with --mask-var"),
    ("populations cells.h5ad --mask-obs nobody", "need at least 6. Check --mask-obs"),
    ("populations cells.h5ad --batch-key barcode", "Adjust for fewer"),
    ("populations cells.h5ad --donor-key x", "--donor-key: no column 'x'"),
    ("populations cells.h5ad --n-markers -1", "--n-markers must be an integer"),
    ("populations bulk.csv --plot figure.doc", "must end in .png"),
]

WARNINGS = [
    ("run counts.csv --log", "--log does not correct for sequencing depth"),
    ("run bulk.csv --n-resamples 10", "--n-resamples 10 is too small"),
    ("run bulk.csv --pvalue gaussian", "Use --pvalue bootstrap"),
    ("run noise.csv", "No cluster was validated at --alpha 0.05"),
    ("modules noise.csv", "Try more samples"),
    ("run repeats.h5ad", "gene names are repeated: 'g0'"),
    ("modules repeats.h5ad", "sample names are repeated: 'c0'"),
    ("run larger_raw.h5ad --use raw", "genes that are only in"),
    ("populations cells.h5ad --groupby kind --batch-key kind", "a run without --batch-key"),
]

PYTHON = {
    "a backticked name": r"`(?!svhc-sc )[^`\s][^`]*`",
    "a keyword argument": r"\b[a-z_]+=\S",
    "a call": r"\w\(\)|\b(sv|sc|np|pd|scipy|anndata)\.[a-z]",
    "the AnnData": r"\badata\b|\bAnnData\b|\.(obs|var|uns)(_names)?\b",
    "a Python object": r"\b(None|dict|DataFrame|Generator|accessor)\b",
}


FLAGS = surface.flags()


def _write_tables(folder):
    texts = {
        "one_column.csv": "gene\nA\nB\n",
        "words.csv": "gene,a,b\nA,x,y\nB,u,v\n",
        "ragged.csv": "gene,a,b,c\nA,1,2,3\nB,1\nC,4,5,6\nD,7,8,9\n",
        "headless.csv": "A,1,2,3\nB,4,5,6\nC,7,8,9\n",
        "one_sample.csv": "gene,counts,TPM\nA,1,2\nB,4,5\n",
        "long.csv": "gene,cell,count\nA,x,1\nA,y,2\nB,x,3\nB,y,4\n",
        "measures.csv": "gene,a_count,b_count,a_TPM,b_TPM\nA,1,2,3,4\nB,5,6,7,8\n",
        "short_header.csv": "gene,a,b,c,d,e\nA,1,2,3\nB,4,5,6\nC,7,8,9\n",
        "nameless.csv": "a,b,c\n0.5,1.5,2.5\n3.5,4.5,5.5\n6.5,7.5,8.5\n",
        "thousands.csv": "gene;a;b\nA;1.467;20\nB;30;40\n",
        "two_marks.tsv": "gene\ta\tb\nA\t1.5\t2.5\nB\t3,5\t4.5\n",
        "typo.csv": "gene,a,b\nA,1,2\nB,3,4o\nC,5,6\nD,7,8\n",
        "transposed.csv": "id,ACTB,CD4,RPL3\nA,1,2,3\nB,4,5,6\nC,7,8,9\n",
        "series_matrix.txt": '!Series_title\t"A study"\n!Sample_title\t"a"\t"b"\n',
        "empty.gmt": "",
        "foreign.gmt": "term\t\tA\tB\tC\tD\tE\tF\n",
        "mtx/matrix.mtx": "%%MatrixMarket matrix coordinate integer general\n2 1 1\n1 1 5\n",
        "mtx/genes.tsv": "A\nB\n",
        "mtx/barcodes.tsv": "AAACCTGA\n",
    }
    (folder / "mtx").mkdir()
    for name, text in texts.items():
        (folder / name).write_text(text)

    rng = np.random.default_rng(0)
    bulk = named(block_values(120)).to_df().T
    tables = {
        "bulk.csv": bulk,
        "counts.csv": (bulk * 19).round(),
        "unlogged.csv": 10**bulk,
        "infinite.csv": bulk.replace(0, -np.inf),
        "low_rank.csv": smoothed(0, "low rank", n_cells=60).to_df().T,
        "averaged.csv": smoothed(0, "neighbours").to_df().T,
        "noise.csv": named(rng.normal(size=(120, 12))).to_df().T,
    }
    for name, table in tables.items():
        table.to_csv(folder / name)
    bulk.rename(index={"g0": "gène"}).to_csv(folder / "latin.csv", encoding="cp1252")
    with pd.ExcelWriter(folder / "sheets.xlsx") as book:
        bulk.iloc[:3, :3].to_excel(book, sheet_name="first")
        bulk.iloc[:3, :3].to_excel(book, sheet_name="second")
    np.save(folder / "tree.npy", hierarchy.linkage(bulk[:5]))
    np.save(folder / "no_tree.npy", np.ones((3, 3)))


def _write_h5ad_files(folder):
    values = block_values(120)
    cell = np.arange(120)
    cells = named(
        sparse.csr_matrix(values),
        kind=np.where(cell % 2, "a", "b"),
        donor=(cell // 10).astype(str),
        treated=cell < 60,
        cage=(cell // 10).astype(str),
        age=cell / 10,
        barcode=cell.astype(str),
        nobody=False,
        gappy_kind=pd.Categorical(np.where(cell % 2, "a", None)),
        gappy_age=np.where(cell % 2, cell, np.nan),
    )
    cells.obsm["X_pca"] = values[:, :5]

    only_a_layer = named(values)
    only_a_layer.layers["logs"] = values
    only_a_layer.X = None
    other_raw = named(values)
    other_raw.raw = named(values[:, :10])
    larger_raw = named(values[:, :20])
    larger_raw.raw = named(values)
    numeric_mask = named(values)
    numeric_mask.var["highly_variable"] = 1
    repeats = named(values)
    repeats.obs_names = ["c0", *repeats.obs_names[:-1]]
    repeats.var_names = ["g0", *repeats.var_names[:-1]]

    files = {
        "cells": cells,
        "by_gene": named(sparse.csc_matrix(values)),
        "holes": named(np.where(values > 3, np.nan, values)),
        "only_a_layer": only_a_layer,
        "other_raw": other_raw,
        "larger_raw": larger_raw,
        "numeric_mask": numeric_mask,
        "repeats": repeats,
    }
    for name, adata in files.items():
        write_data(adata, folder / f"{name}.h5ad")


@pytest.fixture(scope="module")
def _files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    _write_tables(folder)
    _write_h5ad_files(folder)
    return folder


@pytest.fixture
def command(_files, monkeypatch, capsys):
    """Runs a command line, checks the terms of all it prints, and gives its status and stderr."""
    monkeypatch.chdir(_files)

    def run_and_check(line):
        words = shlex.split(line)
        status = run(*words)
        printed = capsys.readouterr()
        assert_in_terms_of(words[0], printed.out + printed.err)
        return status, printed.err.splitlines()

    return run_and_check


def assert_in_terms_of(subcommand, text):
    for what, pattern in PYTHON.items():
        found = re.search(pattern, text)
        assert not found, f"{found[0]!r} is {what}, in: {text}"
    for clause in re.split(r"[,.]\s", text):
        # A cure may be to use another subcommand, and then its flags count.
        other = re.search(r"`svhc-sc (\w+)", clause)
        meant = other[1] if other else subcommand
        for flag in re.findall(r"--[a-z][a-z-]*", clause):
            assert f"{meant} {flag}" in FLAGS, f"{meant} has no {flag}, in: {text}"


@pytest.mark.parametrize(("line", "cause"), ERRORS, ids=[line for line, _ in ERRORS])
def test_error(command, line, cause):
    status, lines = command(line)
    assert status == 1
    assert lines[-1].startswith("svhc-sc: error: ")
    assert cause in lines[-1]


@pytest.mark.parametrize(("line", "cause"), WARNINGS, ids=[line for line, _ in WARNINGS])
def test_warning(command, line, cause):
    status, lines = command(line)
    assert status == 0
    assert all(line.startswith("svhc-sc: warning: ") for line in lines)
    assert sum(cause in line for line in lines) == 1, lines


@pytest.mark.parametrize("subcommand", ["run", "modules", "populations"])
def test_too_little_memory(command, monkeypatch, subcommand):
    monkeypatch.setattr("svhc_sc._core.runtime.memory.fits", lambda _: False)
    status, lines = command(f"{subcommand} bulk.csv")
    assert status == 1
    assert "GB of memory" in lines[-1]


def test_the_least_size_of_a_gene_set_is_not_taken_for_that_of_a_module(command):
    _, lines = command("modules bulk.csv --gene-sets foreign.gmt")
    assert "--min-size" not in lines[-1]


@pytest.mark.parametrize(("form", "noun"), [(np.asarray, "samples"), (sparse.csr_matrix, "cells")])
def test_bulk_data_has_samples(tmp_path, capsys, form, noun):
    counts = np.round(9 * block_values(120)) + 1
    counts[:2] = 0
    write_data(named(form(counts)), tmp_path / "a.h5ad")
    assert run("run", tmp_path / "a.h5ad", "--normalize") == 0
    assert f"Left out 2 {noun} that have no counts." in capsys.readouterr().out


def test_the_users_own_text_is_not_reworded(tmp_path, capsys):
    folder = tmp_path / "my cells, alpha=1"
    assert run("run", folder / "`alpha`.csv") == 1
    assert str(folder / "`alpha`.csv") in capsys.readouterr().err


def test_python_has_its_terms_back_after_the_command(command):
    command("run bulk.csv --sep ab")
    with pytest.raises(ValueError, match="`sep` must be one character"):
        sv.read("bulk.csv", sep="ab")
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="not unique"):
        anndata.read_h5ad("repeats.h5ad")


def test_audience_in_python():
    assert audience.option("mask_obs") == "`mask_obs`"
    assert audience.option_set("metric", "spearman") == "metric='spearman'"
    assert audience.option_set("transpose", True) == "transpose=True"
    assert audience.annotations_of("var") == "`.var`"
    assert audience.worded(python="Call it.", command="Pass it.") == "Call it."
    assert audience.cell_noun() == "cell"
    assert audience.cells_or_samples() == "cells or samples"


def test_audience_at_the_command_line():
    with audience.at_command_line(["mask_obs"]):
        assert audience.option("mask_obs") == "--mask-obs"
        assert audience.annotations_of("obs") == "the sample annotations"
        assert audience.annotations_of("var") == "the gene annotations"
        assert audience.worded(python="Call it.", command="Pass it.") == "Pass it."


@pytest.mark.parametrize(
    ("value", "typed"),
    [
        ("spearman", "--some-option spearman"),
        ("layers.counts", "--some-option layers.counts"),
        (",", "--some-option ','"),
        ("T cells", "--some-option 'T cells'"),
        (0.5, "--some-option 0.5"),
        (1, "--some-option 1"),
        (True, "--some-option"),
        (["<LOD", 3, "it's"], r"--some-option '<LOD' 3 'it'\''s'"),
        (["---", "ND"], "--some-option='---' --some-option=ND"),
    ],
)
def test_a_value_is_written_as_it_is_typed_in_a_shell(value, typed):
    with audience.at_command_line(["some_option"]):
        assert audience.option_set("some_option", value) == typed


def test_no_flag_is_made_up():
    with audience.at_command_line(["alpha"]):
        assert audience.option("figsize") == "`figsize`"
        assert audience.option_set("copy", True) == "copy=True"


def test_rows_are_samples_once_that_is_known():
    with audience.at_command_line([]) as command_line:
        assert audience.cell_noun() == "cell"
        assert audience.cells_or_samples() == "cells or samples"
        command_line.has_samples = True
        assert audience.cell_noun() == "sample"
        assert audience.cells_or_samples() == "samples"
    assert audience.cell_noun() == "cell"


def test_an_error_ends_the_command_lines_terms():
    with pytest.raises(KeyError), audience.at_command_line(["alpha"]):
        raise KeyError
    assert audience.option("alpha") == "`alpha`"
