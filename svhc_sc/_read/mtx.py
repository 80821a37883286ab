"""A Matrix Market file with its lists of genes and cells, under any names."""

from __future__ import annotations

import csv
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import io, sparse

from .._adata.columns import as_categorical, listing
from .cells.fields import as_frame
from .cells.text import TextFile, unpacked
from .names import are_genes, are_names, are_samples, counts_rows

_MATRIX = re.compile(r"\.mtx(\.txt)?(\.gz)?$", re.IGNORECASE)
_LIST = re.compile(r"(\.(tsv|txt|csv)|\.mtx_(rows|cols))(\.gz)?$", re.IGNORECASE)
_KINDS = {  # the likelier first
    "genes": ("features", "feature", "genes", "gene", "rows", "row"),
    "cells": ("barcodes", "barcode", "cells", "cell", "cols", "col", "columns", "samples"),
}
_PLAIN_WORDS = re.compile(r"matrix|mtx|counts?|umis?|expression|sparse|names?|ids?|tsv|txt|csv|gz")
_GENOME = re.compile(r"(.+?)_+(?=ENS)")
_FEATURE_TYPES = {"Gene Expression", "Antibody Capture", "CRISPR Guide Capture", "Peaks"}


class Triplet(NamedTuple):
    matrix: Path
    genes: Path
    cells: Path


def is_matrix(path: Path) -> bool:
    return bool(_MATRIX.search(path.name))


def find_triplet(path: Path) -> Triplet:
    """`path` is the matrix, or its folder."""
    if path.is_dir():
        found = [x for x in _files(path) if is_matrix(x)]
        found = [x for x in found if re.search(r"matrix\.mtx(\.gz)?$", x.name)] or found
        found = found or [x for y in sorted(path.iterdir()) for x in _files(y) if is_matrix(x)]
        if len(found) != 1:
            names = listing((x.relative_to(path).as_posix() for x in found), 6)
            msg = f"This folder is no zarr store, and its .mtx files are: {names}. Name one file."
            raise ValueError(msg)
        path = found[0]
    return Triplet(path, _find_list(path, "genes"), _find_list(path, "cells"))


def read_mtx(path: Path, notes: list[str]) -> AnnData:
    """With all features. scanpy's reader takes only Cell Ranger's own names."""
    files = find_triplet(path)
    genes, cells, counts = _rows(files.genes), _rows(files.cells), _matrix(files.matrix)
    shapes = [(len(genes) - a, len(cells) - b) for a, b in ((0, 0), (1, 1), (1, 0), (0, 1))]
    shape = next((x for x in shapes if counts.shape in (x, x[::-1])), None)
    if shape is None or not min(shape):
        msg = (
            f"{files.matrix.name!r} has {counts.shape[0]:,} genes and {counts.shape[1]:,} cells, "
            f"but {files.genes.name!r} and {files.cells.name!r} list {len(genes):,} and "
            f"{len(cells):,}. They must come from one run."
        )
        raise ValueError(msg)
    for file, rows, n_names in zip(files[1:], (genes, cells), shape, strict=True):
        if len(rows) > n_names:
            notes.append(f"The first line of {file.name!r} was taken for a header.")
    x = counts.T if counts.shape == shape else counts

    # Names such as "rows" do not say what a list holds: alevin's rows are cells.
    n_genes, n_cells = shape
    if _are_swapped(_columns(genes, n_genes)[0][1], _columns(cells, n_cells)[0][1]):
        files = Triplet(files.matrix, genes=files.cells, cells=files.genes)
        genes, cells, n_genes, n_cells, x = cells, genes, n_cells, n_genes, x.T
    notes.append(
        f"The genes are from {files.genes.name!r}, and the cells from {files.cells.name!r}."
    )
    x = sparse.csr_matrix(x, dtype=np.float32)
    return AnnData(x, obs=_obs(cells, n_cells), var=_var(genes, n_genes))


def _are_swapped(genes: list[str], cells: list[str]) -> bool:
    if are_genes(genes) or are_samples(cells):
        return False
    return are_genes(cells) or are_samples(genes)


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
    for file in (x for x in siblings if _LIST.search(x.name)):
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
    try:
        with unpacked(path) as stream:
            return io.mmread(stream, spmatrix=False)
    except ValueError as error:
        msg = f"{path.name!r} is cut short, or no Matrix Market file ({error}). Download it again."
        raise ValueError(msg) from None


def _rows(path: Path) -> list[list[str]]:
    lines = [line for _, line in TextFile(path) if line.strip()]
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


def _obs(rows: list[list[str]], n: int) -> pd.DataFrame:
    (_, names), *others = _columns(rows, n)
    obs = as_frame([column for column in others if column[0]], n, ".")
    return obs.set_axis(pd.Index(names, dtype=object))


def _var(rows: list[list[str]], n: int) -> pd.DataFrame:
    ids, *others = (cells for _, cells in _columns(rows, n))
    names = ids
    types = next((cells for cells in others if _FEATURE_TYPES.intersection(cells)), None)
    if types is None and len(others) > 1 and len(rows) == n:  # Cell Ranger's third column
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
