"""Columns and rows of a table that are no data, and names that are wrong."""

import numpy as np
import pandas as pd
import pytest
from helpers import SEEDS, assert_holds, expression, saved
from hypothesis import given
from hypothesis import strategies as st

import svhc_sc as sv

COUNTS = expression()
LOGS = np.log2(COUNTS + 1).round(4)
_RNG, N = np.random.default_rng(1), len(COUNTS)
SYMBOLS = [f"Abc{k}" for k in range(N)]
START, SHARE = _RNG.integers(10**6, 10**8, N), _RNG.uniform(size=N).round(5)
FEATURECOUNTS = {
    "Chr": "chr1;chr1",
    "Start": [f"{x};{x + 500}" for x in START],
    "End": [f"{x + 200};{x + 900}" for x in START],
    "Strand": "-;-",
    "Length": _RNG.integers(100, 900, N),
}
LEADING = {
    "featureCounts": FEATURECOUNTS,
    "one exon": {"Chr": 1, "Start": START, "End": START + 9, "Strand": "-", "Length": 10},
    "length alone": {"Length": FEATURECOUNTS["Length"]},
    "Salmon": {"gene_name": SYMBOLS},
    "described": {"note": [f'kinase, "type {k}"; putative' for k in range(N)]},
    "WGCNA": {
        "LocusLinkID": _RNG.permutation(N) + 100,
        "cytogeneticLoc": 0,
        "CHROMOSOME": _RNG.integers(1, 20, N),
        "StartPosition": START,
    },
    "BioMart": {"Chromosome/scaffold name": [1] * (N - 1) + ["X"], "Gene % GC content": SHARE},
    "row numbers twice": {"X": np.arange(1, N + 1)},
}
TRAILING = {
    "DESeq2": ["baseMean", "log2FoldChange", "lfcSE", "stat", "pvalue", "padj"],
    "edgeR": ["logFC", "logCPM", "F", "PValue", "FDR"],
    "limma": ["logFC", "AveExpr", "t", "P.Value", "adj.P.Val", "B"],
    "contrast": ["log2FoldChange_a_vs_b", "stat_a_vs_b", "padj_a_vs_b"],
    "sums": ["Total", "mean_control", "treated_avg"],
}


def after(annotations, table):
    return pd.DataFrame(annotations, index=table.index).join(table)


@pytest.mark.parametrize(
    ("table", "to"),
    [
        pytest.param(COUNTS, "t.tsv", id="counts in tsv"),
        pytest.param(COUNTS, "t.xlsx", id="counts in xlsx"),
        pytest.param(LOGS, "t.csv", id="logs in csv"),
        pytest.param(LOGS, "t.xlsx", id="logs in xlsx"),
        pytest.param(COUNTS.iloc[:, :2], "t.csv", id="two in csv"),
    ],
)
@pytest.mark.parametrize("kind", LEADING)
def test_leading_annotations_go_to_var(read, log, kind, table, to):
    adata = read(after(LEADING[kind], table), to=to)
    assert_holds(adata, table)
    assert list(adata.var) == [name.replace("/", "_") for name in LEADING[kind]]
    assert all(repr(name) in log.getvalue() for name in (*adata.var, "S1", table.index[0]))


@pytest.mark.parametrize("kind", TRAILING)
def test_appended_statistics_go_to_var(read, kind):
    adata = read(COUNTS.assign(**dict.fromkeys(TRAILING[kind], SHARE)))
    assert_holds(adata, COUNTS)
    assert list(adata.var) == TRAILING[kind]
    np.testing.assert_array_equal(adata.var.iloc[:, -1], SHARE)


@pytest.mark.parametrize(
    "headings",
    [
        list("ABCDEF"),
        ["start", "mid", "end", "T", "B", "NK"],
        [f"logFC_drug{k}" for k in range(6)],
        [f"{tissue}_mean" for tissue in "uvwxyz"],
        ["CD4", "CD8", "CD14", "CD19", "COVID", "Tx"],
        ["一", "二", "三", "四", "五", "六"],
    ],
)
def test_samples_may_be_named_like_annotations(read, headings):
    table = LOGS.set_axis(headings, axis=1)
    assert_holds(read(table), table)


@given(
    SEEDS,
    st.integers(10, 300),
    st.integers(2, 12),
    st.sampled_from(["counts", "log", "ratio", "umi"]),
)
def test_ordinary_tables_lose_nothing_and_raise_no_warning(
    tmp_path_factory, seed, n_genes, n, kind
):
    rng, table = np.random.default_rng(seed), expression(n_genes, n, seed)
    table = (
        (table * rng.uniform(0.4, 2.5, n)).astype(int).set_axis(list("abcdefghijkl")[:n], axis=1)
    )
    if kind == "umi":
        table[:] = rng.poisson(table / 100 + 0.7)
    elif kind != "counts":
        table = np.log2(table + 1.5)
        table = table if kind == "log" else table.sub(table.mean(axis=1), axis=0)
    table.to_csv(path := tmp_path_factory.getbasetemp() / "ordinary.csv")
    assert_holds(sv.read(path), table)


@pytest.mark.parametrize("n_after", [0, 100])
def test_text_that_begins_far_down(read, n_after):
    table = expression(700 + n_after)
    adata = read(table.assign(remark=[""] * 400 + ["novel"] * 300 + [""] * n_after))
    assert_holds(adata, table)
    assert adata.var["remark"].count() == 300


def test_a_bad_cell_beside_annotations_is_reported(read):
    table = after(FEATURECOUNTS, COUNTS).astype(object)
    table.iloc[2, 6] = "12x"
    with pytest.raises(ValueError, match=r"'ENSG0+2' \(line 4\), column 8 \('S2'\): '12x'"):
        read(table)


@pytest.mark.parametrize("index_label", ["", False])
@pytest.mark.parametrize("numbers", [np.arange(1, N + 1), START % 9973])
def test_rs_row_numbers_give_way_to_the_names(read, numbers, index_label):
    table = COUNTS.rename_axis("gene").reset_index().set_axis(numbers)
    adata = read(table, index_label=index_label)
    assert_holds(adata, COUNTS)
    assert adata.var["row"].tolist() == numbers.tolist()


@pytest.mark.parametrize("form", ["{}", "amino acid {}"])
def test_row_numbers_give_way_to_ids_and_to_names_of_several_words(read, form):
    table = COUNTS.set_axis([form.format(k) for k in START])
    assert_holds(read(table.rename_axis("name").reset_index(), index_label=""), table)


def test_a_last_column_without_a_heading_shifts_no_other(read):
    table = COUNTS.assign(gene=COUNTS.index, **{"": range(1, N + 1)})
    assert_holds(read(table, index=False), COUNTS)


@pytest.mark.parametrize("header", ["S1,S2,S3,S4,S5,S6,", "S1,S2,S3,S4,S5,S6"])
@pytest.mark.parametrize("table", [COUNTS, LOGS, COUNTS.sort_values("S1")], ids=["", "logs", "up"])
@pytest.mark.parametrize("names_last", [True, False])
def test_names_without_a_heading_shift_no_sample(tmp_path, table, header, names_last):
    rows = table.assign(name=table.index) if names_last else table
    (path := tmp_path / "t.csv").write_text(
        f"{header}\n{rows.to_csv(header=False, index=not names_last)}"
    )
    assert_holds(sv.read(path), table)


def test_names_in_another_column(read):
    assert_holds(read(COUNTS.assign(name=COUNTS.index), index=False), COUNTS)
    bed = after({"#chr": "chr1", "start": START, "end": START + 1, "id": COUNTS.index}, COUNTS)
    assert_holds(read(bed, index=False), COUNTS)
    for column in ("symbol", 2, "2"):
        adata = read(after({"symbol": SYMBOLS}, COUNTS), names_column=column)
        assert_holds(adata, COUNTS.set_axis(SYMBOLS))
        assert adata.var["gene"].tolist() == list(COUNTS.index)
    with pytest.raises(ValueError, match="no column 'nope'.*'gene', 'S1'"):
        read(COUNTS, names_column="nope")


@pytest.mark.parametrize("table", [COUNTS, LOGS, COUNTS.set_axis(list("uvwxyz"), axis=1)])
def test_a_table_without_names(read, log, table):
    with pytest.raises(ValueError, match="no column of names.*names_column=0"):
        read(table, index=False)
    numbered = table.set_axis([f"row_{k + 1}" for k in range(N)])
    assert_holds(read(table, index=False, names_column=0), numbered)
    read(table.reset_index(drop=True), index_label="")
    assert "no gene names" in log.getvalue()


@pytest.mark.parametrize("heading", ["", "EntrezID", "gene", "NCBI"])
def test_numeric_ids_are_names(read, heading):
    table = COUNTS.set_axis((START // 100).astype(str))
    assert_holds(read(table, index_label=heading), table)


@pytest.mark.parametrize(
    "names",
    [
        ["__no_feature", "__ambiguous", "__too_low_aQual", "__alignment_not_unique"],
        ["N_unmapped", "N_multimapping", "N_noFeature", "N_ambiguous"],
        ["_ambiguous", "_empty", "_lowaqual", "_notaligned"],
    ],
)
def test_summary_rows_are_dropped_with_a_note(read, log, names):
    summary = pd.DataFrame(10**6, names, COUNTS.columns)
    assert_holds(read(pd.concat([COUNTS, summary])), COUNTS)
    assert_holds(read(pd.concat([summary, COUNTS]).T, transpose=True), COUNTS)
    assert_holds(read(pd.concat([summary, COUNTS.assign(gene_name=SYMBOLS)])), COUNTS)
    assert log.getvalue().count(f"Dropped the rows of weights or summaries: {names[0]!r}") == 2


def test_samples_in_rows(read, log):
    assert_holds(read(COUNTS.T), COUNTS)
    assert "The samples are in rows" in log.getvalue()
    assert_holds(read(COUNTS.T, names_column=1), COUNTS.T)
    table = after({"condition": list("ababab"), "age": range(30, 36), "batch": 7}, COUNTS.T)
    for adata in (read(table), read(table, transpose=True)):
        assert_holds(adata, COUNTS)
        assert adata.obs.iloc[1].tolist() == ["b", 31, "7"]


def test_one_sign_of_samples_in_rows_is_refused(read):
    table = LOGS.set_axis([f"KW_{k}_V1" for k in range(N)]).set_axis(list("uvwxyz"), axis=1)
    with pytest.raises(ValueError, match="rows are headed 'Patient ID'.*transpose=True"):
        read(table, index_label="Patient ID")


def test_shares_tell_which_way_round_a_table_is(read):
    counts = expression(40, 30).set_axis([f"taxon {k}" for k in range(40)]).add_prefix("x")
    shares = counts / counts.sum()
    with pytest.raises(ValueError, match="each of its rows holds shares"):
        read(shares.T, index_label="ID")
    assert_holds(read(shares, index_label="ID"), shares)


def test_a_signed_trait_beside_concentrations(read):
    table = expression(30, 40)
    assert_holds(read(after({"change": _RNG.normal(size=40)}, table.T), transpose=True), table)


def test_a_heading_with_a_slash_takes_no_others_name(read):
    var = read(after({"a/b": "slash", "a_b": "plain"}, COUNTS)).var
    assert var.iloc[0].to_dict() == {"a_b_1": "slash", "a_b": "plain"}


@pytest.mark.parametrize(
    ("annotations", "shown"),
    [
        ({"NAME": [f"{1000 + k}_at" for k in range(N)]}, None),
        ({"Protein.Names": [f"{x}_HUMAN" for x in SYMBOLS], "Genes": SYMBOLS}, "Genes"),
        ({"PG.Genes": SYMBOLS}, "PG.Genes"),
    ],
)
def test_which_names_are_shown(read, tmp_path, annotations, shown):
    table = np.log2(expression(N, 40) + 1.5)
    table[:20] += np.random.default_rng(0).normal(size=40)
    adata = read(after(annotations, table))
    sv.tl.modules(adata, validate=False)
    names = annotations.get(shown, COUNTS.index)
    sv.report(adata, page := tmp_path / "a.html")
    assert names[0] in page.read_text("utf-8")


@pytest.mark.parametrize(
    ("given_names", "names", "message"),
    [
        (["", ""], ["unnamed_1", "unnamed_2"], "2 genes have an empty name"),
        (["LYZ", "LYZ"], ["LYZ", "LYZ-1"], "1 gene names are repeated: 'LYZ'"),
        *(
            ([x, "LYZ"], [x, "LYZ"], f"1 gene names look like dates or numbers: '{x[:4]}")
            for x in ("1-Mar", "Sep-02", "02. Sep", "2021-03-01", "3/1/2021", "44256", "2.31E+13")
        ),
    ],
)
def test_bad_names_are_pointed_out(read, given_names, names, message):
    with pytest.warns(UserWarning, match=message):
        adata = read(COUNTS.set_axis([*given_names, *SYMBOLS[2:]]))
    assert_holds(adata, COUNTS.set_axis([*names, *SYMBOLS[2:]]))


@pytest.mark.parametrize("ending", ["h5ad", "zarr"])
def test_any_annotation_can_be_saved(read, tmp_path, ending):
    odd = {"a/b": "x", "_index": "y", "": "z", "symbol": ["0", *SYMBOLS[1:]], "name": np.nan}
    adata = read(after(odd | {"kept": [True, None] * (N // 2)}, COUNTS))
    again = saved(adata, tmp_path / f"a.{ending}")
    assert list(again.var) == ["a_b", "index", "unnamed", "symbol", "name", "kept"]
    assert again.var.count().tolist() == [N, N, N, N - 1, 0, N // 2]
