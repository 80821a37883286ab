"""GCT, GEO's series matrix, and the files of 10x."""

import gzip

import h5py
import numpy as np
import pandas as pd
import pytest
from helpers import assert_holds, expression, saved
from scipy import io, sparse

import svhc_sc as sv

COUNTS = expression(12, 4)
SYMBOLS = [f"Abc{k}" for k in range(12)]
BODY = COUNTS.to_csv(sep="\t", header=False, lineterminator="\n")
SERIES = (
    """!Series_title\t"A 5" disk, and "more""

!Sample_title\t"one"\t"two"\t"three"\t"four"
!Sample_geo_accession\t"S1"\t"S2"\t"S3"\t"S4"
!Sample_characteristics_ch1\t"age: 30"\t"age: 41"\t"tissue: lung"\t"age: 52"
!Sample_characteristics_ch1\t"tissue: liver"\t"tissue: lung"\t""\t"tissue: liver: left"
!Sample_contact_zip/postal_code\t"02139"\t"02139"\t"02139"\t"02139"
!series_matrix_table_begin
"ID_REF"\t"S1"\t"S2"\t"S3"\t"S4"
"""
    + BODY
    + "!series_matrix_table_end\n"
)


def written(path, text):
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(gzip.compress(text.encode()) if path.suffix == ".gz" else text.encode())
    return path


@pytest.mark.parametrize("padding", ["", "\t\t\t"])
def test_gct_1_2(tmp_path, padding):
    rows = COUNTS.assign(Description=7)[["Description", *COUNTS]].to_csv(
        sep="\t", index_label="Name"
    )
    adata = sv.read(written(tmp_path / "a.gct.gz", f"#1.2{padding}\n12\t4{padding}\n{rows}"))
    assert_holds(adata, COUNTS)
    assert list(adata.var) == ["Description"]
    with pytest.raises(ValueError, match="promises 13 rows and 4 samples, but it has 12 and 4"):
        sv.read(written(tmp_path / "a.gct", f"#1.2\n13\t4\n{rows}"))


def test_gct_1_3(tmp_path):
    about = pd.DataFrame({"symbol": SYMBOLS, "score": range(5, 17)}, COUNTS.index)
    header, rows = about.join(COUNTS).to_csv(sep="\t", index_label="id").split("\n", 1)
    samples = "dose\tna\tna\t0.5\t1\t-666\t4\ndrug\tna\tna\tnone\ta\ta\tb\n"
    adata = sv.read(written(tmp_path / "a.txt", f"#1.3\n12\t4\t2\t2\n{header}\n{samples}{rows}"))
    assert_holds(adata, COUNTS)
    assert adata.var.to_dict("list") == about.to_dict("list")
    np.testing.assert_array_equal(adata.obs["dose"], [0.5, 1, np.nan, 4])
    assert adata.obs["drug"].tolist() == ["none", "a", "a", "b"]


def test_gcts_null_is_missing_in_all_annotations(tmp_path):
    rows = "".join(f"p{k}\t{k or -666}\t{'Abc' if k else -666}\t-666\t{k}\n" for k in range(3))
    header = "#1.3\n3\t2\t2\t0\nid\tscore\tkind\ts1\ts2\n"
    adata = sv.read(written(tmp_path / "a.gct", header + rows))
    assert adata.var.isna().sum(axis=1).tolist() == [2, 0, 0]
    assert adata.X[0].tolist() == [-666] * 3


@pytest.mark.parametrize(
    "text",
    [SERIES, SERIES.replace("disk, ", "disk,\r").replace('"one"', '"on\re"')],
    ids=["plain", "carriage returns"],
)
def test_a_series_matrix(tmp_path, text):
    adata = saved(sv.read(written(tmp_path / "GSE1.txt.gz", text)), tmp_path / "a.h5ad")
    assert_holds(adata, COUNTS)
    np.testing.assert_array_equal(adata.obs["age"], [30, 41, np.nan, 52])
    assert adata.obs["tissue"].tolist() == ["liver", "lung", "lung", "liver: left"]
    assert adata.obs.loc["S2", ["title", "contact_zip_postal_code"]].tolist() == ["two", "02139"]
    with pytest.raises(ValueError, match="cut short"):
        sv.read(written(tmp_path / "cut.txt", SERIES[:-40]))


def test_a_series_matrix_without_values_is_a_sample_sheet(tmp_path):
    series = written(tmp_path / "GSE1.txt", SERIES.replace(BODY, ""))
    with pytest.raises(ValueError, match="holds no values.*`samples`"):
        sv.read(series)
    COUNTS.set_axis(["four", "three", "two", "one"], axis=1).to_csv(tmp_path / "counts.csv")
    adata = sv.read(tmp_path / "counts.csv", samples=series)
    assert adata.obs["geo_accession"].tolist() == ["S4", "S3", "S2", "S1"]


def triplet(folder, names, counts=COUNTS, *, kind="Gene Expression", ids=None):
    folder.mkdir(exist_ok=True)
    with (gzip.open if names[0].endswith("gz") else open)(folder / names[0], "wb") as file:
        io.mmwrite(file, sparse.coo_matrix(counts))
    genes = pd.DataFrame(
        {"id": counts.index if ids is None else ids, "name": SYMBOLS, "kind": kind}
    )
    sep = "," if ".csv" in names[1] else "\t"
    written(folder / names[1], genes.to_csv(sep=sep, header=False, index=False))
    written(folder / names[2], "\n".join(counts))
    for name in names:
        (folder / f"._{name}").write_bytes(b"\0\5\26\7")
    return folder / names[0]


@pytest.mark.parametrize(
    "names",
    [
        ("matrix.mtx.gz", "features.tsv.gz", "barcodes.tsv.gz"),
        ("GSM1_a.mtx.gz", "GSM1_a_genes.tsv.gz", "GSM1_a_barcodes.tsv.gz"),
        ("GSM1_matrix_a.mtx", "GSM1_features_a.txt", "GSM1_barcodes_a.txt"),
        ("GSM1_a.counts.mtx.gz", "GSE9_geneNames.csv.gz", "GSM2_a.cells.tsv.gz"),
        ("GSM1_T_cells_matrix.mtx", "GSM1_T_cells_genes.tsv", "GSM1_T_cells_barcodes.tsv"),
        ("E-MTAB-1.mtx", "E-MTAB-1.mtx_rows", "E-MTAB-1.mtx_cols"),
    ],
    ids=lambda names: names[0],
)
def test_triplets_under_any_name(tmp_path, names):
    matrix = triplet(tmp_path, names)
    assert_holds(sv.read(tmp_path), COUNTS.set_axis(SYMBOLS))
    other = ("GSM3_b_matrix.mtx", "GSM3_b_features.tsv", "GSM3_b_barcodes.tsv")
    triplet(tmp_path, other, COUNTS.add_prefix("other_"))
    assert_holds(sv.read(matrix), COUNTS.set_axis(SYMBOLS))
    assert sv.read(tmp_path / other[0]).obs_names[0] == "other_S1"


def test_another_samples_list_is_not_borrowed(tmp_path):
    first = triplet(tmp_path, ("GSM1_matrix.mtx", "GSM1_genes.tsv", "GSM1_barcodes.tsv"))
    triplet(tmp_path, ("GSM2_matrix.mtx", "GSM2_genes.tsv", "GSM2_barcodes.tsv"))
    with pytest.raises(ValueError, match="'GSM1_matrix.mtx', 'GSM2_matrix.mtx'. Name one file"):
        sv.read(tmp_path)
    (tmp_path / "GSM1_barcodes.tsv").unlink()
    with pytest.raises(FileNotFoundError, match="Name it 'GSM1_barcodes.tsv'"):
        sv.read(first)
    written(tmp_path / "GSM1_barcodes.tsv", "a\nb\n")
    with pytest.raises(ValueError, match="12 genes and 4 cells, but .* list 12 and 2"):
        sv.read(first)


def test_a_matrix_of_cells_by_genes_with_rs_lists(tmp_path):
    io.mmwrite(tmp_path / "m.mtx", sparse.coo_matrix(COUNTS.T))
    for name, names in (("genes", COUNTS.index), ("cells", COUNTS.columns)):
        pd.Series(names, range(1, len(names) + 1), name="x").to_csv(tmp_path / f"{name}.csv")
    assert_holds(sv.read(tmp_path), COUNTS)


@pytest.mark.parametrize("n_genes", [4, 12])
@pytest.mark.parametrize("genes_in_rows", [True, False])
def test_lists_of_rows_and_columns_are_told_apart_by_content(tmp_path, n_genes, genes_in_rows):
    counts = COUNTS[:n_genes].set_axis([4 * f"AC{base}T" for base in "ACGT"], axis=1)
    stored = counts if genes_in_rows else counts.T
    io.mmwrite(tmp_path / "quants_mat.mtx", sparse.coo_matrix(stored))
    written(tmp_path / "quants_mat_rows.txt", "\n".join(stored.index))
    written(tmp_path / "quants_mat_cols.txt", "\n".join(stored.columns))
    assert_holds(sv.read(tmp_path), counts)


STANDARD = "matrix.mtx", "features.tsv", "barcodes.tsv"


def test_the_types_of_features(tmp_path, log):
    mixed = triplet(tmp_path, STANDARD, kind=["Gene Expression"] * 9 + ["Antibody Capture"] * 3)
    assert_holds(sv.read(mixed), COUNTS.set_axis(SYMBOLS)[:9])
    assert "Left out the features of type 'Antibody Capture'" in log.getvalue()
    assert_holds(sv.read(triplet(tmp_path, STANDARD, kind="Gene")), COUNTS.set_axis(SYMBOLS))
    assert "so all were read: 'Gene'" in log.getvalue()


@pytest.mark.parametrize("second", [[range(12)], []], ids=["numbers", "none"])
def test_the_types_are_found_without_symbols(tmp_path, second):
    matrix = triplet(tmp_path, STANDARD)
    kinds = ["Gene Expression"] * 9 + ["Antibody Capture"] * 3
    rows = zip(COUNTS.index, *second, kinds, strict=True)
    written(tmp_path / "features.tsv", "".join("\t".join(map(str, row)) + "\n" for row in rows))
    assert_holds(sv.read(matrix), COUNTS[:9])


def write_h5(path, group, counts, **lists):
    x = sparse.csc_matrix(counts)
    with h5py.File(path, "a") as file:
        for name, values in {"data": x.data, "indices": x.indices, "indptr": x.indptr}.items():
            file[f"{group}/{name}"] = values.astype(np.int32)
        file[f"{group}/shape"] = x.shape
        for name, values in ({"barcodes": counts.columns} | lists).items():
            file[f"{group}/{name}"] = np.array(values, dtype="S")
    return path


@pytest.mark.parametrize("kind", ["mtx", "h5", "old h5"])
def test_several_genomes(tmp_path, log, kind):
    genomes, path = ["hg19"] * 7 + ["mm10"] * 5, tmp_path / "a.h5"
    ids = [f"{genome}_{gene}" for genome, gene in zip(genomes, COUNTS.index, strict=True)]
    if kind == "mtx":
        path = triplet(tmp_path, STANDARD, ids=ids)
    elif kind == "h5":
        features = {"id": ids, "name": SYMBOLS, "genome": genomes, "feature_type": ["Peaks"] * 12}
        write_h5(path, "matrix", COUNTS, **{f"features/{k}": x for k, x in features.items()})
    else:
        for genome, own in (("hg19", slice(7)), ("mm10", slice(7, None))):
            write_h5(path, genome, COUNTS[own], genes=ids[own], gene_names=SYMBOLS[own])
    adata = sv.read(path)
    assert_holds(adata, COUNTS.set_axis(SYMBOLS))
    assert adata.var["genome"].tolist() == genomes
    assert "'hg19', 'mm10' together" in log.getvalue()
    assert_holds(sv.read(path, genome="mm10"), COUNTS.set_axis(SYMBOLS)[7:])
    with pytest.raises(ValueError, match="It has: 'hg19', 'mm10'"):
        sv.read(path, genome="rn6")


def test_a_loom_file_under_another_name(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["matrix"], file["row_attrs/Gene"] = np.eye(2), [b"a", b"b"]
    with pytest.raises(ValueError, match="loom file.*read_loom"):
        sv.read(tmp_path / "a.h5")


def test_an_option_for_another_kind_of_file_is_refused(blocks, tmp_path):
    saved(blocks, path := tmp_path / "a.h5ad")
    assert sv.read(path, backed=True).isbacked
    for option in ({"transpose": True}, {"header_line": 0}, {"genome": "a"}, {"drop_columns": []}):
        with pytest.raises(ValueError, match=f"`{next(iter(option))}` is for"):
            sv.read(path, **option)


@pytest.mark.parametrize(
    "banner",
    [f"%%MatrixMarket matrix coordinate {field} general" for field in ("integer", "float")]
    + ["%%", "\ufeff%%MatrixMarket matrix coordinate integer general"],
)
def test_the_numbers_of_an_mtx_file_count_and_not_its_banner(tmp_path, banner):
    matrix = triplet(tmp_path, STANDARD)
    written(matrix, f"{banner}\n%\n12 4 3\n1 1 0.75\n2 1 1e+05\n3 1 2.50e+01")
    assert sv.read(matrix).X[0, :3].toarray().tolist() == [[0.75, 1e5, 25]]
    for body in ("12 4 3\n1 1 1\n", "12 4 1\n1 1 0,5\n", "12 4 1\n99 1 1\n", "words\n", ""):
        with pytest.raises(ValueError, match="'matrix.mtx'"):
            sv.read(written(matrix, f"{banner}\n{body}"))


def test_alevin_frys_three_counts_of_a_gene_are_summed(tmp_path):
    stored = pd.concat(
        [COUNTS, 2 * COUNTS.add_suffix("-U", axis=0), COUNTS.add_suffix("-A", axis=0)]
    )
    io.mmwrite(tmp_path / "quants_mat.mtx", sparse.coo_matrix(stored.T))
    written(tmp_path / "quants_mat_rows.txt", "\n".join(stored.columns))
    written(tmp_path / "quants_mat_cols.txt", "\n".join(stored.index))
    adata = sv.read(tmp_path)
    assert_holds(adata, 4 * COUNTS)
    np.testing.assert_array_equal(adata.to_df("unspliced").T, 2 * COUNTS)


def test_kallistos_symbols_are_in_a_list_of_their_own(tmp_path):
    io.mmwrite(tmp_path / "cells_x_genes.mtx", sparse.coo_matrix(COUNTS.T))
    for name, lines in {"barcodes": COUNTS, "genes": COUNTS.index, "genes.names": SYMBOLS}.items():
        written(tmp_path / f"cells_x_genes.{name}.txt", "\n".join(lines))
    assert_holds(sv.read(tmp_path), COUNTS.set_axis(SYMBOLS))


def test_a_container_names_the_part_to_pass(blocks, tmp_path):
    with h5py.File(tmp_path / "a.h5mu", "w") as file:
        for name in ("obs", "var", "mod/adt", "mod/rna"):
            file.create_group(name)
    with pytest.raises(ValueError, match=r"'adt', 'rna'.*read_h5ad\('a.h5mu', 'rna'\)"):
        sv.read(tmp_path / "a.h5mu")
    written(tmp_path / "s.zarr/zarr.json", "{}")
    saved(blocks, part := tmp_path / "s.zarr/tables/cells.zarr")
    with pytest.raises(ValueError, match="Pass one: .*cells.zarr"):
        sv.read(tmp_path / "s.zarr")
    assert sv.read(part).shape == blocks.shape
