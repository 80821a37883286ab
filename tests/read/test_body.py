"""The pass over a table's values, the options that steer it, and the cures that errors name."""

import ast
import csv
import re
import shlex
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import assert_holds, expression, run
from hypothesis import given, settings
from hypothesis import strategies as st

import svhc_sc as sv

COUNTS = expression()
CELLS = st.one_of(
    st.integers(0, 10**21).map(str),
    st.floats(-1e300, 1e300, allow_subnormal=False).map(repr),
    st.text("0123456789.,-+eE _xN", max_size=5),
    st.sampled_from(["", "NA", "nan", "Inf", "-inf", "1d5", "ND", "007", "1,234", "\u22121"]),
)


LARGE = expression(25_000)


@settings(max_examples=15)
@given(st.lists(CELLS, min_size=1, max_size=4), st.sampled_from(".,"))
def test_a_cell_reads_the_same_in_a_small_table_and_a_large_one(tmp_path_factory, cells, decimal):
    path, found = tmp_path_factory.getbasetemp() / "cells.tsv", []
    header = "\t".join(["gene", *(f"S{k}" for k in range(200))])
    odd = "\t".join(["odd", *cells, *["7"] * (200 - len(cells))])
    for n_rows in (5, 400):
        rows = [f"g{k}" + "\t7" * 200 for k in range(n_rows)]
        path.write_text("\n".join([header, *rows, odd]), encoding="utf-8")
        try:
            found.append(sv.read(path, decimal=decimal, sample_columns="*").X[:, -1])
        except ValueError:
            found.append(0)
    np.testing.assert_allclose(*found, rtol=1e-11)


@given(
    st.lists(st.text('ab,"\n;', min_size=1, max_size=4), min_size=4, max_size=4),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_rows_are_split_as_csv_wrote_them(tmp_path_factory, notes, quoting):
    table = COUNTS[:4].assign(note=[f"x{note}x" for note in notes])
    table.to_csv(path := tmp_path_factory.getbasetemp() / "quoted.csv", quoting=quoting)
    adata = sv.read(path, sep=",")
    assert_holds(adata, COUNTS[:4])
    assert adata.var["note"].tolist() == table["note"].tolist()


def test_a_large_table_gives_pandass_numbers(read):
    logs = np.log2(LARGE + 0.5).mask(LARGE % 7 == 0)
    adata = read(logs.iloc[:, :3].assign(note="a, b").join(logs.iloc[:, 3:]), to="t.csv")
    np.testing.assert_allclose(adata.X.T, logs, rtol=1e-14)
    assert adata.X.flags.c_contiguous


def test_the_text_is_held_neither_twice_nor_beside_the_matrix(tmp_path):
    n_rows, n_samples = 20_000, 100
    rows = [",".join(map(repr, x)) for x in np.random.default_rng(0).random((40, 100)).tolist()]
    header = ",".join(["gene", *(f"S{k}" for k in range(n_samples))])
    lines = [header, *(f"g{k},{rows[k % 40]}" for k in range(n_rows))]
    (path := tmp_path / "t.csv").write_text("\n".join(lines))
    tracemalloc.start()
    try:
        sv.read(path)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1.75 * path.stat().st_size  # the text is 2.4 times the matrix


@pytest.mark.parametrize("decimal", ".,")
def test_annotations_among_the_values_of_a_large_table_keep_their_cells(tmp_path, decimal):
    remarks = [""] * 400 + [7] + ["novel", "known", "odd"] * 3 + [""] * (len(LARGE) - 410)
    score = np.random.default_rng(0).random(len(LARGE)).round(3)
    table = LARGE.assign(score=score, remark=remarks)
    table.to_csv(path := tmp_path / "t.tsv", sep="\t", decimal=decimal)
    adata = sv.read(path, decimal=decimal)
    assert_holds(adata, LARGE)
    np.testing.assert_allclose(adata.var["score"], score, rtol=1e-14)
    assert adata.var["remark"].dropna().tolist() == [str(x) for x in table["remark"] if x]


def test_a_mark_far_down_is_judged_too(read):
    table = LARGE.astype(object)
    table.iloc[24_000, 2] = "1.467"
    with pytest.raises(ValueError, match="Line 24002: '1.467' may have a decimal mark"):
        read(table)
    table.iloc[24_000, 2] = "1,5"
    assert read(table).X[2, 24_000] == 1.5


def test_a_table_that_would_not_fit_is_refused(read, monkeypatch):
    monkeypatch.setattr("svhc_sc._core.runtime.memory.fits", lambda _: False)
    with pytest.raises(MemoryError, match="Reading 60 rows of 6 values"):
        read(COUNTS)


def with_bad_cells():
    table = COUNTS.astype(object)
    table.iloc[[3, 50], 1] = "<LOD"
    table.iloc[9, 4] = "it's low"
    table.iloc[9, 1] = "---"
    return table


CURED = {
    "na_values": with_bad_cells().apply(pd.to_numeric, errors="coerce"),
    "skip_rows": COUNTS.drop(COUNTS.index[[3, 9, 50]]),
    "drop_columns": COUNTS.drop(columns=["S2", "S5"]),
}


@pytest.mark.parametrize("option", CURED)
def test_each_cure_for_bad_cells_works(read, option):
    first = r"\(line 5\), column 3 \('S2'\): '<LOD'.* 4 such cells, in columns 'S2', 'S5'"
    with pytest.raises(ValueError, match=first) as error:
        read(with_bad_cells())
    cure = ast.literal_eval(re.search(rf"{option}=(\[.*?\])", str(error.value))[1])
    assert_holds(read(with_bad_cells(), **{option: cure}), CURED[option])


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("option", CURED)
def test_each_cure_works_as_it_is_typed_in_a_shell(tmp_path, capsys, option):
    with_bad_cells().to_csv(path := tmp_path / "t.csv")
    assert run("run", path) == 1
    flag = "--" + option.replace("_", "-")
    cure = re.search(rf"({flag}.*?)\.\s", capsys.readouterr().err)[1]
    assert run("run", path, *shlex.split(cure), "-o", tmp_path / "o.h5ad") == 0
    assert_holds(sv.read(tmp_path / "o.h5ad"), CURED[option])


def test_a_number_may_stand_for_a_missing_value(read):
    table = COUNTS.mask(COUNTS < 30, 0)
    for written in (table, table.astype(float)):
        adata = read(written.assign(Length=0), na_values=0)
        assert_holds(adata, table.mask(table == 0))
        assert (adata.var["Length"] == 0).all()


def test_rows_are_skipped_by_line_or_by_name(read, log):
    assert_holds(read(COUNTS, skip_rows=[2, "3", COUNTS.index[-1]]), COUNTS[2:-1])
    assert f"Skipped the rows {COUNTS.index[0]!r}, " in log.getvalue()
    with pytest.raises(ValueError, match="no row '99', 'nope'"):
        read(COUNTS, skip_rows=["nope", 99])


@pytest.mark.parametrize(
    "wanted",
    ["S[1-3] (a)", "S* (a)", "(a)", r"^S\d \(a", re.compile(r"a\)$"), [2, "3", "S3 (a)"], "2-4"],
    ids=str,
)
def test_sample_columns(read, wanted):
    table = COUNTS.set_axis([f"S{k} ({kind})" for kind in "ab" for k in (1, 2, 3)], axis=1)
    adata = read(table.assign(**{"Sort (a)": "x", "odd": "1;2"}), sample_columns=wanted)
    assert_holds(adata, table.iloc[:, :3])
    assert list(adata.var) == [*table.columns[3:], "Sort (a)", "odd"]


def test_a_pattern_passes_over_annotations_unless_it_fits_nothing_else(read):
    table = COUNTS.assign(Start=5, End=6, mean_a=1, mean_b=2)
    assert_holds(read(table, sample_columns="S*"), COUNTS)
    assert_holds(read(table, sample_columns="mean*"), table[["mean_a", "mean_b"]])


@pytest.mark.filterwarnings("ignore:2 sample names are repeated")
def test_a_repeated_heading_names_all_its_columns(read):
    adata = read(COUNTS.set_axis(list("aaabbb"), axis=1).assign(c=1), sample_columns=["a", "b"])
    np.testing.assert_array_equal(adata.X.T, COUNTS)


def test_a_name_may_begin_like_a_comment_in_a_row_that_ends_in_text(read):
    table = COUNTS.rename(index={COUNTS.index[5]: "#12"})
    assert_holds(read(table.assign(biotype="coding")), table)


def test_sample_columns_overrule_a_heading(read):
    table = COUNTS.rename(columns={"S1": "Length", "S2": "Total"})
    assert_holds(read(table, sample_columns=table.columns), table)


@pytest.mark.parametrize(("heading", "cell"), [("", "H8"), (" ", "I8")])
def test_a_stray_cell_is_named_and_shifts_nothing(read, heading, cell):
    table = COUNTS.reindex(columns=[*COUNTS, "", " "]).astype(object)
    table.loc[table.index[6], heading] = 6
    for to in ("t.xlsx", "t.csv"):
        with pytest.raises(ValueError, match=f"cell {cell} holds '6'"):
            read(table, to=to)
