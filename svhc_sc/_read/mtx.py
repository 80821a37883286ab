"""Matrix Market files with their lists of genes and cells, and Cell Ranger's h5 files."""

from __future__ import annotations

import csv
import re
from io import BytesIO
from pathlib import Path

import anndata
import h5py
import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from scipy import io, sparse

from .._adata.columns import as_categorical, listing
from .._core.runtime.audience import option, option_set
from .cells import FOREIGN_ENDINGS, Request, lines_of, unpacked
from .names import are_genes, are_names, are_samples, as_frame, counts_rows

_MATRIX = re.compile(r"\.mtx(\.txt)?(\.gz)?$", re.IGNORECASE)
_LIST = re.compile(r"(\.(tsv|txt|csv)|\.mtx_(rows|cols))(\.gz)?$", re.IGNORECASE)
_KINDS = {  # the likelier first
    "genes": ("features", "feature", "genes", "gene", "rows", "row"),
    "cells": ("barcodes", "barcode", "cells", "cell", "cols", "col", "columns", "samples"),
}
_PLAIN_WORDS = re.compile(r"matrix|mtx|counts?|umis?|expression|sparse|names?|ids?|tsv|txt|csv|gz")
_GENOME = re.compile(r"(.+?)_+(?=ENS)")
_EXPRESSION = "Gene Expression"
_FEATURE_TYPES = {_EXPRESSION, "Antibody Capture", "CRISPR Guide Capture", "Peaks"}
_SPLICING = {"spliced": "", "unspliced": "-U", "ambiguous": "-A"}  # the endings of alevin-fry


def is_matrix(path: Path) -> bool:
    return bool(_MATRIX.search(path.name))


def find_triplet(path: Path) -> tuple[Path, Path, Path]:
    """The matrix and its lists of genes and cells. `path` is the matrix, or its folder."""
    if path.is_dir():
        found = [x for x in _files(path) if is_matrix(x)]
        found = [x for x in found if re.search(r"matrix\.mtx(\.gz)?$", x.name)] or found
        found = found or [x for y in sorted(path.iterdir()) for x in _files(y) if is_matrix(x)]
        if len(found) != 1:
            names = listing((x.relative_to(path).as_posix() for x in found), 6)
            msg = f"This folder is no zarr store, and its .mtx files are: {names}. Name one file."
            raise ValueError(msg)
        path = found[0]
    return path, _find_list(path, "genes"), _find_list(path, "cells")


def read_mtx(request: Request) -> AnnData:
    """With all features. scanpy's reader takes only Cell Ranger's own names."""
    encoding, notes = request.encoding, request.notes
    matrix, *files = find_triplet(request.path)
    counts, lists = _matrix(matrix), [_rows(file, encoding) for file in files]
    n_genes, n_cells = map(len, lists)
    shapes = [(n_genes - a, n_cells - b) for a, b in ((0, 0), (1, 1), (1, 0), (0, 1))]
    shape = next((x for x in shapes if counts.shape in (x, x[::-1])), None)
    if shape is None or not min(shape):
        msg = (
            f"{matrix.name!r} has {counts.shape[0]:,} genes and {counts.shape[1]:,} cells, but "
            f"{files[0].name!r} and {files[1].name!r} list {n_genes:,} and {n_cells:,}. "
            "They must come from one run."
        )
        raise ValueError(msg)
    for file, rows, n_names in zip(files, lists, shape, strict=True):
        if len(rows) > n_names:
            notes.append(f"The first line of {file.name!r} was taken for a header.")
    x = counts.T if counts.shape == shape else counts
    genes, cells = map(_columns, lists, shape)

    # Names such as "rows" do not say what a list holds: alevin's rows are cells.
    ids, names = genes[0][1], cells[0][1]
    if not (are_genes(ids) or are_samples(names)) and (are_genes(names) or are_samples(ids)):
        files, genes, cells, x = files[::-1], cells, genes, x.T
    notes.append(f"The genes are from {files[0].name!r}, and the cells from {files[1].name!r}.")
    symbols = files[0].with_name(files[0].name.replace(".genes.", ".genes.names."))  # kallisto's
    if symbols != files[0] and symbols.exists():
        genes += _columns(_rows(symbols, encoding), x.shape[1])
    obs = as_frame([column for column in cells[1:] if column[0]], cells[0][1], ".")
    adata = AnnData(sparse.csr_matrix(x, dtype=np.float32), obs=obs, var=_var(genes))

    ids, n = genes[0][1], adata.n_vars // len(_SPLICING)
    if ids == [gene + ending for ending in _SPLICING.values() for gene in ids[:n]]:
        layers = {name: adata.X[:, k * n : (k + 1) * n] for k, name in enumerate(_SPLICING)}
        notes.append(f"Each gene's counts are the sum of the layers {listing(layers)}.")
        return AnnData(sum(layers.values()), obs=obs, var=adata.var[:n].copy(), layers=layers)
    return adata


def _files(folder: Path) -> list[Path]:
    """macOS leaves a hidden `._` twin of each file in archives."""
    inside = sorted(folder.iterdir()) if folder.is_dir() else []
    return [x for x in inside if x.is_file() and not x.name.startswith(".")]


def _words(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?=matrix|features|genes|barcodes)", " ", name)
    return [x for x in re.split(r"[\W_]+", spaced.lower()) if x and not _PLAIN_WORDS.fullmatch(x)]


def _find_list(matrix: Path, kind: str) -> Path:
    """The one whose name is the matrix's, or else a part of it, as for a list that all share."""
    own, siblings, ranks = _words(matrix.name), _files(matrix.parent), {}
    own_but_accession = [word for word in own if not re.fullmatch(r"gs[me]\d+", word)]
    is_alone = sum(map(is_matrix, siblings)) == 1
    for file in (x for x in siblings if _LIST.search(x.name) and ".genes.names." not in x.name):
        words = _words(file.name)
        tags = [k for k, x in enumerate(words) if any(x in usual for usual in _KINDS.values())]
        if not tags or words[tags[-1]] not in _KINDS[kind]:
            continue
        tag, rest = words.pop(tags[-1]), [x for x in words if not re.fullmatch(r"gs[me]\d+", x)]
        of_series = not rest and not any(word.startswith("gsm") for word in words)
        fits = (words == own, set(words) <= set(own), rest == own_but_accession != [], of_series)
        if any(fits) or is_alone:
            is_standard = file.name.lower().removesuffix(".gz").endswith(".tsv")
            ranks[file] = (*fits, len(set(words) & set(own)), is_standard, -_KINDS[kind].index(tag))
    best = [file for file, rank in ranks.items() if rank == max(ranks.values())]
    if len({file.name.removesuffix(".gz") for file in best}) != 1:
        example = re.sub(r"(matrix)?\.mtx.*$", "", matrix.name, flags=re.IGNORECASE)
        example += "_" * example[-1:].isalnum() + f"{_KINDS[kind][0]}.tsv"
        fault = f"could be {listing((x.name for x in best), 4)}" if best else "is not beside it"
        msg = f"The list of {kind} for {matrix.name!r} {fault}. Name it {example!r}."
        raise (ValueError if best else FileNotFoundError)(msg)
    return best[0]


def _matrix(path: Path) -> sparse.coo_array | np.ndarray:
    """SciPy gets a banner of ours: it rejects many, and under "integer" reads 1e+05 as 1."""
    with unpacked(path) as file:
        content = file.read()
    top = re.match(rb"(?:\xef\xbb\xbf)?(?:\s*%.*)*\s*", content)
    start = top.end() if top else 0
    words = content[:start].lstrip().partition(b"\n")[0].lower().split()
    form = b"array" if b"array" in words else b"coordinate"
    field = b"pattern" if b"pattern" in words else b"real"
    symmetry = next((word for word in words if word.endswith(b"symmetric")), b"general")
    if b"complex" in words or content.find(b",", start) >= 0:
        msg = f"{path.name!r} has commas or complex numbers. Write it with plain numbers."
        raise ValueError(msg)
    banner = b"%%%%MatrixMarket matrix %b %b %b\n" % (form, field, symmetry)
    content = b"".join([banner, memoryview(content)[start:], b"\n"])
    try:
        return io.mmread(BytesIO(content), spmatrix=False)
    except (ValueError, OverflowError) as error:
        msg = f"{path.name!r} is cut short, or no Matrix Market file ({error}). Download it again."
        raise ValueError(msg) from None


def _rows(path: Path, encoding: str | None) -> list[list[str]]:
    lines = [line for line in lines_of(path, encoding) if line.strip()]
    last = lines[-1] if lines else ""
    sep = next((x for x in ("\t", ",", '" ') if x in last), "\t")[-1]
    return [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=sep)]


def _columns(rows: list[list[str]], n: int) -> list[tuple[str, list[str]]]:
    """With their headings if there is a header, and without R's row numbers."""
    width = max(map(len, rows))
    header = [""] * width + rows[0] if len(rows) > n else [""] * width
    columns = [[row[k] if k < len(row) else "" for row in rows[-n:]] for k in range(width)]
    found = list(zip(header[-width:], columns, strict=True))
    return found[1:] if width > 1 and counts_rows(columns[0]) else found


def _var(columns: list[tuple[str, list[str]]]) -> pd.DataFrame:
    ids, *others = (cells for _, cells in columns)
    names = ids
    types = next((cells for cells in others if _FEATURE_TYPES.intersection(cells)), None)
    if types is None and len(others) > 1 and not columns[-1][0]:  # Cell Ranger's third column
        types = others[1]
    if others and others[0] is not types and are_names(others[0]):
        names = [name or gene for name, gene in zip(others[0], ids, strict=True)]
    var = pd.DataFrame({"gene_ids": ids}, index=pd.Index(names, dtype=object))
    if types is not None:
        var["feature_types"] = as_categorical(types)
    genomes = [found[1] if (found := _GENOME.match(gene)) else None for gene in ids]
    if len(set(genomes) - {None}) > 1:
        var["genome"] = as_categorical(genomes)
    return var


def groups_of_10x(path: Path) -> list[str]:
    """One for each genome before Cell Ranger 3, and since then "matrix". None in an h5ad file."""
    with h5py.File(path) as file:
        if modalities := list(file.get("mod", ())):
            example = "rna" if "rna" in modalities else modalities[0]
            msg = (
                f"This h5mu file holds {listing(modalities)}. Save one of them in Python, and "
                f"pass that: mudata.read_h5ad({path.name!r}, {example!r}).write_h5ad('out.h5ad')."
            )
            raise ValueError(msg)
        if "obs" in file and "var" in file:
            return []
        groups = [name for name, x in file.items() if isinstance(x, h5py.Group) and "barcodes" in x]
        if not groups:
            msg = "This is no h5ad file, nor a Cell Ranger matrix."
            raise ValueError(FOREIGN_ENDINGS["loom"] if "row_attrs" in file else msg)
    return groups


def read_h5(path: Path, groups: list[str]) -> AnnData:
    """With all features."""
    read = getattr(sc, "io", sc).read_10x_h5  # scanpy 1.13 moved it
    if "matrix" in groups:
        return read(path, gex_only=False)
    parts = {name: read(path, genome=name) for name in groups}
    for name, part in parts.items():
        part.var["genome"] = name
    first, *others = parts.values()
    return anndata.concat(parts.values(), axis="var", join="outer") if others else first


def choose_features(adata: AnnData, genome: str | None, notes: list[str]) -> AnnData:
    """Gene expression if there is any, under unique names."""
    types = np.asarray(adata.var.get("feature_types", [_EXPRESSION] * adata.n_vars), dtype=object)
    keep = types == _EXPRESSION
    others = listing(pd.unique(types[~keep]), 5)
    if not keep.any():
        keep[:] = True
        notes.append(f"No feature has the type {_EXPRESSION!r}, so all were read: {others}.")
    elif not keep.all():
        notes.append(f"Left out the features of type {others}.")
    of_gene = np.asarray(adata.var.get("genome", [""] * adata.n_vars), dtype=object)
    genomes = [x for x in dict.fromkeys(of_gene[keep]) if isinstance(x, str) and x]
    listed = listing(genomes)
    if genome is not None:
        if genome not in genomes:
            msg = f"There is no {option_set('genome', genome)} in this file. It has: {listed}."
            raise ValueError(msg)
        keep = keep & (of_gene == genome)
    elif len(genomes) > 1:
        notes.append(f"Read the genomes {listed} together. Choose one with {option('genome')}.")
    adata = adata if keep.all() else adata[:, keep].copy()
    if genome is not None:
        adata.var_names = [re.sub(rf"^{re.escape(genome)}_+", "", x) for x in adata.var_names]
    adata.var_names_make_unique()
    return adata
