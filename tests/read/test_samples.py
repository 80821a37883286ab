"""Sample sheets."""

import numpy as np
import pandas as pd
import pytest
from helpers import expression, run, saved

import svhc_sc as sv

COUNTS = expression(20, 4)
SHEET = pd.DataFrame(
    {
        "treatment": ["none", "drug 1", "none", "drug 1", "none"],
        "id": ["S9", "S3", "S1", "S4", "S2"],
        "weight": [9.5, 3.5, 1.5, np.nan, 2.5],
        "batch": [1, 2, 1, 2, 10],
        "keep": [True, True, True, False, True],
    },
    index=range(1, 6),
)
CSV = SHEET.to_csv(index=False, lineterminator="\n")


@pytest.fixture
def read(tmp_path):
    def write_and_read(sheet, names=COUNTS.columns):
        COUNTS.set_axis(names, axis=1).to_csv(tmp_path / "counts.csv")
        if isinstance(sheet, str):
            (tmp_path / "sheet.txt").write_text(sheet)
            sheet = tmp_path / "sheet.txt"
        return sv.read(tmp_path / "counts.csv", samples=sheet).obs

    return write_and_read


def assert_is_sheet(obs):
    assert list(obs) == list(SHEET)
    assert obs["treatment"].tolist() == ["none", "none", "drug 1", "drug 1"]
    np.testing.assert_array_equal(obs["weight"], [1.5, 2.5, 3.5, np.nan])
    assert obs["batch"].tolist() == ["1", "10", "2", "2"]
    assert obs["keep"].tolist() == [True, True, True, False]


@pytest.mark.parametrize(
    "text",
    [
        CSV,
        SHEET.to_csv(),
        SHEET.to_csv(sep=";", decimal=","),
        SHEET.to_csv(sep="\t", index_label=False, na_rep="NA"),
        SHEET.to_csv(sep=" ", index_label=False, na_rep="NA"),
        f"Samples, 2024\n\n{CSV}",
        f"[Header],,,,\nDate,today,,,\n[Data],,,,\n{CSV}",
        CSV.replace("\n", ",,\r\n"),
        CSV + CSV.splitlines()[2],
        CSV.replace("\n", ",\n").replace("keep,", "keep"),
        f"#Drug given,Sample name,Mass,Run,Kept\n#STRING,STRING,NUMBER,STRING,BOOLEAN\n{CSV}",
        CSV.replace("S4,,", "S4,[Not Available],"),
    ],
    ids=lambda _: "sheet",
)
def test_sheets_as_people_save_them(read, log, text):
    assert_is_sheet(read(text))
    assert "Matched 4 of 4 samples to 'sheet.txt' through its column 'id'" in log.getvalue()
    assert "1 of its rows name no sample here: 'S9'" in log.getvalue()


def test_the_right_sheet_of_a_workbook(read, tmp_path):
    with pd.ExcelWriter(path := tmp_path / "sheet.xlsx") as book:
        SHEET[:2].to_excel(book, sheet_name="pilot", index=False)
        SHEET.to_excel(book, sheet_name="all", index=False, startrow=2, startcol=1)
    assert_is_sheet(read(path))


@pytest.mark.parametrize(
    "form",
    [
        "s{}",
        "/data/bam/S{}.bam",
        "S{}_Aligned.sortedByCoord.out.bam",
        "S{}.CEL.gz",
        r"D:\runs\S{}.d",
        "[7] S{}.raw.PG.Quantity",
        "quants/S{}/quant.sf",
    ],
)
def test_names_as_tools_change_them(read, form):
    assert_is_sheet(read(CSV, [form.format(k) for k in range(1, 5)]))


def test_rs_header_that_a_spreadsheet_has_padded(read):
    obs = read("age,sex,\nS1,10,F\nS2,20,M\nS3,30,F\nS4,40,M\n")
    assert obs.to_dict("list") == {"age": [10, 20, 30, 40], "sex": list("FMFM")}


def test_a_header_may_itself_be_a_comment(read):
    rows = "".join(f"S{k},site{k}\n" for k in (9, 1, 2, 3, 4))
    assert list(read(f"#SampleID,site\n{rows}")) == ["#SampleID", "site"]


def test_names_as_r_changes_them(read):
    obs = read("name,age\n2-b,20\n1-a,10\n4-d,40\n3-c,30\n", ["X1.a", "X2.b", "X3.c", "X4.d"])
    assert obs["age"].tolist() == [10, 20, 30, 40]


def test_numbers_as_names_are_not_matched_to_row_numbers(read):
    assert read(",tube,age\n1,4,40\n2,3,30\n3,1,10\n4,2,20\n", list("1234"))["age"].tolist() == [
        10,
        20,
        30,
        40,
    ]
    with pytest.raises(ValueError, match="both hold the samples' names"):
        read("a,b\n2,4\n1,3\n4,1\n3,2\n", list("1234"))


def test_what_does_not_match_is_reported(read):
    with pytest.warns(UserWarning, match="1 of 4 samples are not in 'sheet.txt'.*'S7'"):
        obs = read(CSV, ["S1", "S2", "S3", "S7"])
    assert obs.loc["S7"].isna().all()
    with pytest.raises(ValueError, match="No column holds the samples' names, such as 'a'"):
        read(CSV, list("abcd"))
    with pytest.raises(ValueError, match="needs a header"):
        read("S1,a\nS2,b\n")


def test_rows_that_disagree_count_as_missing(read):
    with pytest.warns(UserWarning, match="several rows for 'S1', which differ in 'weight'"):
        obs = read(CSV + "none,S1,7.5,1,True\n")
    assert obs.loc["S1"].isna().tolist() == [False, False, True, False, False]


def test_a_row_for_each_lane_is_ordinary(read):
    rows = (f"S{k},S{k}_L{lane}.fq,{k}0\n" for k in range(1, 5) for lane in (1, 2))
    assert read("sample,fastq_1,age\n" + "".join(rows))["age"].tolist() == [10, 20, 30, 40]


def test_a_word_among_numbers_is_pointed_out(tmp_path, log):
    (counts := expression(20, 8)).to_csv(tmp_path / "counts.csv")
    pd.Series([*range(7), "dead"], counts.columns, name="age").to_csv(tmp_path / "s.csv")
    sv.read(tmp_path / "counts.csv", samples=tmp_path / "s.csv")
    assert "'age' holds numbers, but also 'dead'" in log.getvalue()


def test_levels_that_differ_only_in_spelling_are_pointed_out(read, log):
    read("id,kind,gate\nS1,Control,CD4+\nS2,control.,CD4-\nS3,case,CD4+\nS4,case,CD4-\n")
    assert (
        "'kind' has levels that are spelled nearly alike: 'Control', 'control.'" in log.getvalue()
    )
    assert "'gate' has" not in log.getvalue()


def test_a_flag_may_name_a_column_with_its_slash(blocks, tmp_path):
    blocks.to_df().T.to_csv(tmp_path / "t.csv")
    pd.Series(range(blocks.n_obs), blocks.obs_names, name="mg/dl").to_csv(tmp_path / "s.csv")
    flags = "--samples", tmp_path / "s.csv", "--covariates", "mg/dl", "-o", tmp_path / "o.h5ad"
    assert run("run", tmp_path / "t.csv", *flags) == 0
    assert list(sv.read(tmp_path / "o.h5ad").uns["svhc"]["params"]["covariates"]) == ["mg_dl"]


def test_cells_are_matched_through_their_sample(blocks, tmp_path):
    saved(blocks, tmp_path / "a.h5ad")
    (tmp_path / "s.csv").write_text("name,dose\nd,4\nc,3\nb,2\na,1\n")
    adata = sv.read(tmp_path / "a.h5ad", samples=tmp_path / "s.csv", backed=True)
    assert adata.obs["dose"].tolist() == [1, 2, 3, 4] * 60


@pytest.mark.parametrize("table_encoding", ["utf-8", "utf-16", "shift_jis"])
def test_a_sheet_in_another_encoding_is_refused_until_it_is_named(tmp_path, table_encoding):
    table, sheet, groups = tmp_path / "t.csv", tmp_path / "s.csv", ["対照", "対照", "処理", "処理"]
    COUNTS.assign(organ="肝臓").to_csv(table, encoding=table_encoding)
    pd.Series(groups, COUNTS.columns, name="group").to_csv(sheet, encoding="shift_jis")
    with pytest.raises(ValueError, match="s.csv.*`encoding`"):
        sv.read(table, samples=sheet)
    adata = sv.read(table, samples=sheet, encoding="shift_jis")
    assert (adata.obs["group"].tolist(), adata.var["organ"].iloc[0]) == (groups, "肝臓")
