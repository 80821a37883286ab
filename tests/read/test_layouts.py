"""Rows that annotate, tables that are no matrix, and what a sample sheet settles."""

import re

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import assert_holds, expression

import svhc_sc as sv

COUNTS = expression()
N = len(COUNTS)
HEADER = "gene,S1,S2,S3,S4,S5,S6\n"
CLASS = "class,a,a,a,b,b,b\n"
BODY = COUNTS.to_csv(header=False, lineterminator="\n")
SHEET = pd.DataFrame({"label": COUNTS.columns[::-1], "dose": [6, 5, 4, 3, 2, 1]})
CLASSES = {"class": list("aaabbb")}


@pytest.fixture
def read_text(tmp_path):
    def write_and_read(text, **options):
        (tmp_path / "t.csv").write_text(text)
        return sv.read(tmp_path / "t.csv", **options)

    return write_and_read


@pytest.mark.parametrize(
    ("top", "obs"),
    [
        (HEADER + CLASS, CLASSES),
        (CLASS + HEADER, CLASSES),
        (f"Table 1,,,,,,\n{HEADER}\n{CLASS}", CLASSES),
        (HEADER.removeprefix("gene,") + CLASS, CLASSES),
        (HEADER.replace("gene", "#NAME") + "#" + CLASS, CLASSES),
        (HEADER.removeprefix("gene") + CLASS + "gene,,,,,,\n", CLASSES),
        (HEADER + "age,1,2,3,4,5,6\n" + CLASS, {"age": [1, 2, 3, 4, 5, 6]} | CLASSES),
        (
            HEADER + "class,0,0,0,1,1,1\nage,1,2,3,4,5,6\n",
            {"class": [0, 0, 0, 1, 1, 1], "age": [1, 2, 3, 4, 5, 6]},
        ),
        (HEADER + "Label,0,0,0,1,1,1\n", {"Label": [0, 0, 0, 1, 1, 1]}),
        (HEADER + "AID,u,v,w,x,y,z\nEWEIGHT,1,1,1,1,1,1\n", {"AID": list("uvwxyz")}),
    ],
    ids=lambda _: "top",
)
def test_rows_of_annotations_go_to_obs(read_text, top, obs):
    adata = read_text(top + BODY)
    assert_holds(adata, COUNTS)
    assert adata.obs.to_dict("list") == obs


def test_annotation_rows_below_a_named_header_and_in_a_transposed_table(read_text):
    adata = read_text(HEADER + CLASS + BODY, header_line=1, transpose=True)
    assert_holds(adata, COUNTS.T)
    assert adata.var.to_dict("list") == CLASSES


def test_groups_above_the_header_of_a_narrow_table_are_no_title(read_text):
    adata = read_text("group,a,a,b\n" + COUNTS.iloc[:, :3].to_csv(index_label="gene"))
    assert adata.obs["group"].to_dict() == {"S1": "a", "S2": "a", "S3": "b"}


def test_a_total_beside_the_genes_of_a_transposed_table_is_none(read):
    assert_holds(read(COUNTS.T.assign(Total=COUNTS.sum()), transpose=True), COUNTS)


def test_a_row_of_text_among_the_genes_is_refused(read_text):
    with pytest.raises(ValueError, match=r"Row 'class' \(line 62\).*skip_rows=\[62\]"):
        read_text(HEADER + BODY + CLASS)


def test_a_first_gene_with_a_bad_cell_is_no_annotation(read_text):
    with pytest.raises(ValueError, match=r"Row 'Alb' \(line 2\).*na_values=\['<LOD'\]"):
        read_text(HEADER + "Alb,<LOD,<LOD,<LOD,<LOD,<LOD,3\n" + BODY)


@pytest.mark.parametrize("header_line", [None, 3])
def test_a_block_of_annotations_tells_where_the_samples_begin(read_text, header_line):
    leading = {"order": range(100, 100 + 7 * N, 7), "name": COUNTS.index, "MASS": COUNTS["S1"] + 1}
    table = pd.DataFrame(leading | {"HMDB": "x"}).join(COUNTS).to_csv(index=False)
    adata = read_text(f",,,CLIENT,7,8,9,10,11,12\n,,,{CLASS}{table}", header_line=header_line)
    assert_holds(adata, COUNTS)
    assert adata.obs.to_dict("list") == {"CLIENT": [7, 8, 9, 10, 11, 12]} | CLASSES


ONE_SAMPLE = {
    "RSEM": ["length", "effective_length", "expected_count", "TPM", "FPKM", "IsoPct"],
    "kallisto": ["length", "eff_length", "est_counts", "tpm"],
    "Salmon": ["Length", "EffectiveLength", "TPM", "NumReads"],
    "Cufflinks": ["length", "FPKM", "FPKM_conf_lo", "FPKM_conf_hi"],
    "StringTie": ["Start", "End", "Coverage", "FPKM", "TPM"],
    "GDC": ["unstranded", "stranded_first", "stranded_second", "tpm_unstranded"],
    "named": ["liver_count", "liver_TPM"],
}


def merged_as_told(error, paths):
    return eval(re.search(r"anndata\.concat.*\)", error)[0], globals() | {"paths": paths})


@pytest.mark.parametrize("tool", ONE_SAMPLE)
def test_one_samples_file_is_refused_with_the_way_to_merge(tmp_path, tool):
    paths = {sample: tmp_path / f"{sample}.tsv" for sample in ("S1", "S2")}
    for sample, path in paths.items():
        columns = {"class_code": "-"} | dict.fromkeys(ONE_SAMPLE[tool], COUNTS[sample])
        pd.DataFrame(columns).to_csv(path, sep="\t", index_label="gene_id")
    with pytest.raises(ValueError, match="This file is of one sample") as error:
        sv.read(paths["S1"])
    merged = merged_as_told(str(error.value), paths)
    assert isinstance(merged, anndata.AnnData)
    assert merged.obs["sample"].tolist() == list(paths)
    np.testing.assert_array_equal(merged.X.T, COUNTS[list(paths)])


@pytest.mark.parametrize(
    ("top", "n_columns", "options"),
    [
        ("", 1, {}),
        ("N_unmapped\t5\t5\t5\n", 3, {}),
        ("N_unmapped\t5\t5\t5\n", 3, {"header_line": 0}),
    ],
    ids=["HTSeq", "STAR", "STAR without a header"],
)
def test_a_counters_file_is_refused_likewise(tmp_path, top, n_columns, options):
    rows = COUNTS.iloc[:, :n_columns].to_csv(sep="\t", header=False)
    (path := tmp_path / "a.tab").write_text(top + rows)
    with pytest.raises(ValueError, match="This file is of one sample") as error:
        sv.read(path, **options)
    np.testing.assert_array_equal(merged_as_told(str(error.value), {"a": path}).X[0], COUNTS["S1"])


def test_one_column_is_read_with_a_note(read, log):
    assert_holds(read(COUNTS[["S1"]]), COUNTS[["S1"]])
    assert "of one sample: it has one column" in log.getvalue()


@pytest.mark.parametrize(
    "headings",
    [["TPM", "TPM.1", "TPM.2"], ["a_TPM", "b_TPM", "c_TPM"], ["MS_1", "raw_1", "norm_1"]],
    ids=str,
)
def test_samples_may_be_named_with_one_measure(read, headings):
    table = COUNTS.iloc[:, :3].set_axis(headings, axis=1)
    assert_holds(read(table), table)


def measures(*patterns):
    return pd.concat(
        [(COUNTS + k).rename(columns=x.format) for k, x in enumerate(patterns)], axis=1
    )


@pytest.mark.parametrize("options", [{}, {"samples": SHEET}], ids=["alone", "with a sheet"])
def test_of_several_measures_label_free_intensities_are_read(read, options):
    table = measures("LFQ intensity {}", "Peptides {}", "Intensity {}", "Unique peptides {}")
    adata = read(table.assign(Peptides="3;2", Intensity=5, Score=0.5, id=range(N)), **options)
    assert_holds(adata, table.iloc[:, :6].replace(0, np.nan))


@pytest.mark.parametrize(
    ("patterns", "options"),
    [(("{}_TPM", "{}_FPKM"), {}), (("[x] {} area", "[x] {} height"), {"samples": SHEET})],
    ids=["known measures", "by the sheet"],
)
def test_other_measures_are_refused_with_patterns_that_work(read, patterns, options):
    table = measures(*patterns)
    with pytest.raises(ValueError, match="A sample has several columns") as error:
        read(table, **options)
    offered = re.findall(r"sample_columns=\['(.*?)'\]", str(error.value))
    assert_holds(read(table, sample_columns=offered[0], **options), table.iloc[:, :6])
    assert_holds(read(table, sample_columns=offered[1], **options), table.iloc[:, 6:])
    assert_holds(read(table, sample_columns="*", **options), table)


@pytest.mark.parametrize("extra", [{}, {"TPM": 1.5, "group": "a"}], ids=["plain", "tidy"])
@pytest.mark.parametrize("keys", [["gene", "cell"], ["cell", "gene"]], ids=str)
def test_a_long_table_is_refused_with_the_way_to_spread_it(read, keys, extra):
    pairs = COUNTS.rename_axis(index="gene", columns="cell").stack()
    long = pairs.reset_index(name="count")[[*keys, "count"]].assign(**extra)
    with pytest.raises(ValueError, match="This is a long table") as error:
        read(long, index=False)
    assert_holds(read(eval("long." + re.search(r"`(pivot.*?)`", str(error.value))[1])), COUNTS)


def test_exons_of_genes_are_no_long_table(read):
    table = COUNTS.set_axis(np.repeat(COUNTS.index[:20], 3)).assign(exon=["E1", "E2", "E3"] * 20)
    with pytest.warns(UserWarning, match="repeated"):
        assert read(table).shape == (6, N)


@pytest.mark.parametrize("leading", [[], ["site"]], ids=["names first", "names second"])
def test_a_sheet_that_names_the_rows_transposes_the_table(read, log, leading):
    table = COUNTS.T.rename_axis("ID").reset_index().assign(site=list("uvwxyz"))
    adata = read(table[[*leading, "ID", *COUNTS.index]], index=False, samples=SHEET)
    assert_holds(adata, COUNTS)
    assert adata.obs["dose"].tolist() == [1, 2, 3, 4, 5, 6]
    assert "The sheet names the table's rows" in log.getvalue()


def test_a_few_genes_in_a_sheet_transpose_nothing(read):
    with pytest.raises(ValueError, match="No column holds the samples' names"):
        read(COUNTS, samples=pd.DataFrame({"name": list("abc"), "knockout": COUNTS.index[:3]}))


def test_nor_do_they_keep_a_table_from_being_transposed(read):
    sheet = SHEET.assign(knockout=[*COUNTS.index[:3], "none", "none", "none"])
    assert_holds(read(COUNTS.T, samples=sheet), COUNTS)


def test_a_sheet_tells_samples_from_numbers_on_their_scale(read, log):
    table = COUNTS.copy()
    table.insert(3, "RI", COUNTS["S1"].to_numpy()[::-1])
    assert_holds(read(table.assign(PUBCHEM=["11;12", *range(1, N)]), samples=SHEET), COUNTS)
    assert "The sheet does not name 'RI', 'PUBCHEM'" in log.getvalue()


def test_a_sheet_overrules_a_heading(read):
    names = {"S1": "Total", "S2": "Length"}
    table = COUNTS.rename(columns=names)
    assert_holds(read(table, samples=SHEET.replace(names)), table)


def test_a_sample_that_the_sheet_lacks_stays_if_it_is_of_their_series(read, log):
    with pytest.warns(UserWarning, match="1 of 6 samples are not in"):
        assert_holds(read(COUNTS, samples=SHEET[1:]), COUNTS)
    assert_holds(read(COUNTS.assign(pool=COUNTS["S1"]), samples=SHEET), COUNTS)
    assert "The sheet does not name 'pool'" in log.getvalue()


def test_the_longest_name_within_a_heading_counts(read):
    sheet = pd.DataFrame({"id": ["wt", "wt_2", "wt_2_b"], "dose": [1, 2, 3], "tube": [2, 1, 3]})
    table = COUNTS.iloc[:, :3].set_axis(["1 wt-2-b x", "2 wt x", "3 wt 2 x"], axis=1)
    assert read(table, samples=sheet).obs["dose"].tolist() == [3, 1, 2]
