"""A clean table, however it was saved."""

import bz2
import gzip
import lzma
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import expression

import svhc_sc as sv
from svhc_sc._cli import main

TABLE = pd.DataFrame(
    [[1.5, -2.25, np.nan, 4, 0], [0.125, 1234.5, 3, 1e-5, 1], [7, 8, 9, 10.5, 2]],
    index=["Gène", "NA", "007"],
    columns=["s 1", "µ2", "s3", "s4", "s5"],
)


CSV = TABLE.to_csv(index_label="gene")


GERMAN = TABLE.to_csv(sep=";", decimal=",")


def read(path, **options):
    return sv.read(path, **options).to_df().T


def assert_is_table(found):
    assert (list(found.index), list(found.columns)) == (list(TABLE.index), list(TABLE.columns))
    np.testing.assert_array_equal(found, TABLE)


@pytest.mark.parametrize(
    "content",
    [
        CSV.encode(),
        GERMAN.encode(),
        GERMAN.replace("1234,5", "1.234,5").encode(),
        TABLE.to_csv(decimal=",").encode(),
        TABLE.to_csv(sep="\t", decimal=",").encode("utf-16"),
        TABLE.to_csv(sep=";").encode("utf-16-be"),
        CSV.encode("utf-8-sig"),
        *(module.compress(CSV.encode()) for module in (gzip, bz2, lzma)),
        gzip.compress(gzip.compress(CSV.encode())),
        CSV.replace("\n", "\r").encode(),
        CSV.replace("\n", ",\r\n").encode(),
        CSV.replace("\n", "\n\n,,,,,\n").encode(),
        CSV.replace(",", " , ").replace("-2", "−2").encode(),
        TABLE.to_csv(sep="\t", index_label=False).encode(),
        TABLE.to_csv(sep=" ", index_label=False, quoting=2, na_rep="NA").encode(),
        f"Expression, log2, 2024\n\n{CSV}".encode(),
        f"Table 1,,,,,\nversion,2,,,,\n{CSV}".encode(),
        f'# a 5" disk, b, c, d, e, f\n{CSV}# end\n'.encode(),
        f"#{CSV}".encode(),
        f"# seed = 0\n# {TABLE.to_csv(sep=' ', index_label='gene', na_rep='NA')}".encode(),
        TABLE.to_csv(quoting=1).encode(),
        CSV.replace("\n", ",,\n").replace("s5,,", "s5").encode(),
        CSV.replace("s5\n", "s5\n,-,-,-,-,-\n").encode(),
        f"sep=;\n{GERMAN}".encode(),
        *(
            TABLE.to_csv(na_rep=na).encode()
            for na in ("NA", "NaN", "#N/A", "null", "n/a", "-", "Filtered")
        ),
    ],
    ids=lambda _: "table",
)
def test_tables_as_people_save_them(tmp_path, content):
    (tmp_path / "t.txt").write_bytes(content)
    assert_is_table(read(tmp_path / "t.txt"))


def test_code_pages(tmp_path):
    (path := tmp_path / "t.csv").write_bytes(GERMAN.encode("cp1252"))
    assert_is_table(read(path))
    path.write_bytes(GERMAN.encode("cp850"))
    assert_is_table(read(path, encoding="cp850"))


def test_a_row_of_totals_is_dropped(tmp_path):
    (path := tmp_path / "t.csv").write_text(CSV + "Total,1,2,3,4,5\n", encoding="utf-8")
    assert_is_table(read(path))


def test_xlsx(tmp_path):
    TABLE.T.to_excel(path := tmp_path / "t.xlsx", startrow=2, startcol=1)
    book = openpyxl.load_workbook(path)
    book.active["A1"] = "Supplementary table"
    book.create_sheet("notes")
    book.save(path)
    assert_is_table(read(path, transpose=True))
    book["notes"]["A1"] = "hello"
    book.save(path)
    with pytest.raises(ValueError, match="`sheet`.*'Sheet1', 'notes'"):
        read(path)
    assert_is_table(read(path, transpose=True, sheet="Sheet1"))


@pytest.mark.parametrize(
    ("text", "option", "columns", "first"),
    [
        ("g\ta\tb\nx\t1,234\t5\n", {"decimal": ","}, ["a", "b"], 1.234),
        ("g;a;b\nx;1.234;5\n", {"decimal": ","}, ["a", "b"], 1234),
        ("hour,0,6\nx,1,5\n", {"header_line": 1}, ["0", "6"], 1),
        ("x,1,5\ny,2,3\n", {"header_line": 0}, ["column_1", "column_2"], 1),
        ("g\ta\tb\nx\t1.467\t635\n", {"decimal": ","}, ["a", "b"], 1467),
        ("g,a,b\nx,1.467,635\n", {"decimal": "."}, ["a", "b"], 1.467),
        ("g;a;b\nx;1,467;635\n", {"decimal": "."}, ["a", "b"], 1467),
    ],
)
def test_an_ambiguous_table_names_the_option_that_settles_it(
    tmp_path, text, option, columns, first
):
    (path := tmp_path / "t.csv").write_text(text)
    with pytest.raises(ValueError, match=f"{next(iter(option))}="):
        read(path)
    assert (list(read(path, **option)), read(path, **option).iloc[0, 0]) == (columns, first)


@pytest.mark.parametrize("header", [",0,6,12", "gene,0,6,12", "0,6,12"])
def test_numbers_as_column_names(tmp_path, header):
    (path := tmp_path / "t.csv").write_text(f"{header}\nx,1,2,3\ny,4,5,6\n")
    assert read(path).to_dict("list") == {"0": [1, 4], "6": [2, 5], "12": [3, 6]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CSV.replace("3.0", "high"), "Row 'NA' (line 3), column 4 ('s3'): 'high' is not a number"),
        (CSV.replace("3.0", "1_0"), "'1_0' is not a number"),
        (GERMAN.replace("10,5", "10.5"), "--decimal"),
        (CSV + "x,1,2\n", "Line 5 ('x') has 3 fields"),
        (CSV.replace("8.0", "inf"), "infinite values in '007'"),
        (CSV.replace("3.0", "#DIV/0!").replace("9.0", "#REF!"), "'#DIV/0!' is not a number"),
        (
            CSV.replace("3.0", "<LOD").replace("\u00e8ne,1.5,-2.25,", "ene,1,2,<LOD"),
            "'<LOD' is not",
        ),
        ("", "no table"),
        ("\0\1\2\3" * 9 + "\0\0", "not a text table"),
    ],
    ids=lambda _: "table",
)
def test_a_bad_table_is_one_line_of_error(tmp_path, capsys, content, message):
    (tmp_path / "t.csv").write_text(content, encoding="utf-8")
    assert main(["run", str(tmp_path / "t.csv"), "-o", str(tmp_path / "o.h5ad")]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert [path.name for path in tmp_path.iterdir()] == ["t.csv"]


def test_formulas_need_a_stored_value(tmp_path):
    TABLE.to_excel(path := tmp_path / "t.xlsx")
    book = openpyxl.load_workbook(path)
    book.active["C3"] = "=1234+0.5"
    book.save(path)
    with pytest.raises(ValueError, match="1 formulas have no stored value, the first in cell C3"):
        read(path)
    with zipfile.ZipFile(path) as source, zipfile.ZipFile(tmp_path / "c.xlsx", "w") as computed:
        for name in source.namelist():
            computed.writestr(name, re.sub(rb"<v ?/>|<v></v>", b"<v>1234.5</v>", source.read(name)))
    assert_is_table(read(tmp_path / "c.xlsx"))


def test_thousands_that_a_spreadsheet_took_for_fractions(tmp_path):
    counts = expression()
    counts.where(counts < 1000, counts / 1000).to_excel(path := tmp_path / "t.xlsx")
    with pytest.raises(ValueError, match="thousands separator was taken for a decimal mark"):
        read(path)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.rds", b"", "readRDS"),
        ("a.RData.gz", b"", "readRDS"),
        ("a.txt", gzip.compress(b"X\n\0\0\0\3\0\4"), "readRDS"),
        ("a.loom", b"", "read_loom"),
        ("a.h5Seurat", b"", "SeuratDisk"),
        ("GSE1_RAW.tar", b"\0" * 257 + b"ustar\0", "Unpack it"),
        ("a.csv.gz", gzip.compress(CSV.encode())[:-20], "Download or copy it again"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_what_cannot_be_read_is_named_with_its_cure(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read(tmp_path / name)
