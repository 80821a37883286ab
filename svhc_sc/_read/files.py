"""Telling the kinds of input apart, and the steps from each to an AnnData."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import compress
from pathlib import Path

import anndata
import h5py
import numpy as np
from anndata import AnnData
from pandas import DataFrame

from .._adata.columns import listing
from .._adata.messages import recording, warn
from .._adata.result import slots as history
from .._core.runtime.audience import option, option_set
from .cells import FOREIGN_ENDINGS, Request, Source, is_text, open_table
from .columns import find_columns, is_sum, samples_among, settle_direction
from .mtx import choose_features, is_matrix, read_h5, read_mtx
from .names import (
    as_frame,
    counts_rows,
    is_summary,
    mangled,
    measure_in,
    named,
    squashed,
    symbols_to_show,
)
from .sheet import add_samples, read_sheets
from .table import Table, describe_bad_cells, find_table, one_sample, read_values, refuse_stars_file

_MAXQUANT_FLAGS = ("reverse", "decoy", "contaminant", "potentialcontaminant")
_LONGEST_FOOTER = 10  # rows
_ROWS_JUDGED = 1000  # set by time


def is_zarr(path: Path) -> bool:
    return any((path / name).exists() for name in (".zgroup", "zarr.json"))


@recording
def read_input(request: Request) -> tuple[AnnData, list[str]]:
    """The data, and what to tell of it after its shape. Both go into its history."""
    for path in (request.path, request.samples):
        if path is not None and not path.exists():
            msg = f"There is no file or folder {path}."
            raise FileNotFoundError(msg)
    if request.transpose and request.sample_columns is not None:
        msg = (
            f"With {option('transpose')} the samples are rows, so {option('sample_columns')} "
            f"cannot choose them. Use {option('skip_rows')} and {option('drop_columns')}."
        )
        raise ValueError(msg)
    notes: list[str] = []
    sheets = []
    if request.samples is not None:
        with _naming(request.samples):
            sheets = read_sheets(request.samples, request.encoding)
    with _naming(request.path):
        adata = _read(request, sheets, notes)
    if request.samples is not None:
        with _naming(request.samples):
            add_samples(adata, sheets, request.samples.name, notes)
    for what, names in (("Samples", adata.obs_names), ("Genes", adata.var_names)):
        notes.insert(0, f"{what}: {listing(names[:4])}" + ", ..." * (len(names) > 4))
    history.extend(adata, [describe_shape(adata, repr(request.path.resolve().name)), *notes])
    return adata, notes


def describe_shape(adata: AnnData, source: object) -> str:
    return f"Read {adata.n_vars:,} genes x {adata.n_obs:,} samples from {source}"


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        for endings, cure in FOREIGN_ENDINGS.items():
            if re.search(rf"\.({endings})(\.gz)?$", path.name, re.IGNORECASE):
                raise ValueError(cure)
        yield
    except (ValueError, OSError) as error:
        msg = f"{path}: {error}"
        raise (FileNotFoundError if type(error) is FileNotFoundError else ValueError)(msg) from None


def _read(request: Request, sheets: list[Source], notes: list[str]) -> AnnData:
    path = request.path
    is_hdf5 = path.is_file() and h5py.is_hdf5(path)
    if not is_hdf5 and path.suffix.lower() in (".h5ad", ".h5"):
        msg = "This is not an HDF5 file: it may be damaged, or have the wrong ending."
        raise ValueError(msg)
    if not (is_hdf5 or path.is_dir() or is_matrix(path)):
        _check_options(request, "tables")
        return _read_table(request, sheets, notes)
    if is_zarr(path):
        _check_options(request, "zarr stores")
        if inner := [x.parent for x in (*path.glob("tables/*/var"), *path.glob("mod/*/var"))]:
            msg = f"This store holds its data in parts. Pass one: {listing(inner)}."
            raise ValueError(msg)
        return anndata.read_zarr(path)
    if is_hdf5 and not (groups := _groups_of_10x(path)):
        _check_options(request, "h5ad files")
        return anndata.read_h5ad(path, backed="r" if request.backed else None)
    _check_options(request, "10x files")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Variable names are not unique")
        adata = read_h5(path, groups) if is_hdf5 else read_mtx(path, request.encoding, notes)
        return choose_features(adata, request.genome, notes)


def _check_options(request: Request, kind: str) -> None:
    for name, value in vars(request).items():
        own = {"backed": "h5ad files", "genome": "10x files"}.get(name, "tables")
        is_given = value is not None and value is not False
        if is_given and own != kind and name not in ("path", "samples", "encoding"):
            msg = f"{option(name)} is for {own}, and this is none. Leave it out."
            raise ValueError(msg)


def _groups_of_10x(path: Path) -> list[str]:
    """One for each genome before Cell Ranger 3, and since then "matrix". None in an h5ad file."""
    with h5py.File(path) as file:
        if modalities := list(file.get("mod", ())):
            example = "rna" if "rna" in modalities else modalities[0]
            msg = (
                f"This h5mu file holds {listing(modalities)}. Save one of them in Python, and "
                f"pass that: mudata.read_h5ad({path.name!r}, {example!r}).write_h5ad('out.h5ad')."
            )
            raise ValueError(msg)
        groups = [name for name, x in file.items() if isinstance(x, h5py.Group) and "barcodes" in x]
        if "obs" in file and "var" in file:
            return []
        if not groups:
            msg = "This is no h5ad file, nor a Cell Ranger matrix."
            raise ValueError(FOREIGN_ENDINGS["loom"] if "row_attrs" in file else msg)
    return groups


def _read_table(request: Request, sheets: list[Source], notes: list[str]) -> AnnData:
    source = open_table(request)
    table = find_table(source.rows, request, notes)
    if request.header_line == 0 and request.sample_columns is None:
        refuse_stars_file(table.rows[0])
    request, in_sheet = settle_direction(table, request, sheets, notes)
    names_place, places = find_columns(table, request, in_sheet)
    is_open = in_sheet is None and request.sample_columns is None and not table.is_standard

    values, is_bad, decimal = read_values(table, places, source)
    # A spacer has neither a heading nor values.
    is_kept = np.array([bool(table.headings[k]) for k in places]) | ~np.isnan(values).all(axis=0)
    if is_open and is_bad.any():  # a column's text may lie between the rows that were judged
        wordy = np.flatnonzero(is_bad.sum(axis=0) > np.isfinite(values).sum(axis=0))
        for k, cells in zip(wordy, table.columns(places[k] for k in wordy).values(), strict=True):
            is_kept[k] = not is_text(cells, table.missing)
        is_bad[:, ~is_kept] = False
    texts = table.columns(set(range(len(table.headings))) - set(compress(places, is_kept)))
    numbered = (f"row_{k + 1}" for k in range(len(values)))
    names = list(numbered) if names_place is None else texts.pop(names_place)
    if is_bad.any():
        raise ValueError(describe_bad_cells(table, places, is_bad, names))
    if names_place:
        notes.append(f"The names are from the column {table.label(names_place)!r}.")

    rows = _rows_of_data(table, names, texts, values, notes)
    if len(rows) == 0 or not is_kept.any():
        msg = "No row of genes is left. Check that this is the table of expression values."
        raise ValueError(msg)
    values, places = values[np.ix_(rows, is_kept)], list(compress(places, is_kept))
    if is_open and (samples := samples_among(table, places, values, request, notes)) != places:
        texts |= table.columns(set(places) - set(samples))
        values, places = values[:, np.isin(places, samples)], samples
    if is_open and len(places) == 1 and not request.transpose:
        label, has_header = table.label(places[0]), request.header_line != 0
        notes.append(one_sample("one column of values", label, has_header=has_header))
    if request.decimal is None:
        _refuse_lost_thousands(values)
    headings = [table.headings[place] for place in places]
    _mark_missing(table, headings, values, notes)

    def picked(cells: Sequence[str], indices: Sequence[int]) -> list[str]:
        return ["" if cells[index] == table.null else cells[index] for index in indices]

    about_rows = [
        (table.headings[place] or ("unnamed" if place else "row"), picked(cells, rows))
        for place, cells in sorted(texts.items())
        if table.headings[place] or any(cells)
    ]
    about_columns = [(label, picked(cells, places)) for label, cells in table.annotations]
    down = as_frame(about_rows, len(rows), decimal), [names[row] for row in rows]
    across = as_frame(about_columns, len(places), decimal), headings
    if request.transpose:
        return _annotated(values, *down, *across, notes)
    return _annotated(np.ascontiguousarray(values.T), *across, *down, notes)


def _annotated(
    x: np.ndarray,
    obs: DataFrame,
    samples: list[str],
    var: DataFrame,
    genes: list[str],
    notes: list[str],
) -> AnnData:
    for what, frame in (("gene", var), ("sample", obs)):
        if len(frame.columns) > 0:
            notes.append(f"Kept as {what} annotations: {listing(frame.columns, 15)}.")
    if counts_rows(genes):
        notes.append("The table has no gene names: its rows are only numbered.")
    for msg in mangled(genes, "gene names"):
        warn(msg)
    adata = AnnData(x, obs=named(obs, samples, "sample"), var=named(var, genes, "gene"))
    if (symbols := symbols_to_show(adata, None)) in var:
        notes += mangled(var[symbols].dropna().astype(str).tolist(), f"names in {symbols!r}")
    return adata


def _rows_of_data(
    table: Table,
    names: list[str],
    texts: dict[int, list[str]],
    values: np.ndarray,
    notes: list[str],
) -> list[int]:
    """Without summaries, and without the proteins that MaxQuant flags."""
    labels = texts.get(0, names)
    summaries = set(filter(is_summary, {*names, *labels}))
    is_extra = np.array([not summaries.isdisjoint(x) for x in zip(names, labels, strict=True)])
    is_extra |= is_sum(values) & (not table.is_standard)
    # A footer is set off by an empty line, and lacks an annotation that all other rows have.
    start, *more = [*(1 + np.flatnonzero(np.diff([x.line for x in table.rows]) > 1))] or [0]
    if not more and len(names) - start <= min(_LONGEST_FOOTER, start // 2):
        is_extra[start:] |= any(all(x[:start]) and not any(x[start:]) for x in texts.values())
    if is_extra.any():
        dropped = (names[row] or labels[row] for row in np.flatnonzero(is_extra))
        notes.append(f"Dropped the rows of weights or summaries: {listing(dropped)}.")
    for place, cells in texts.items():
        if squashed(table.headings[place]) in _MAXQUANT_FLAGS and "+" in cells:
            is_extra |= np.array(cells) == "+"
            notes.append(f"Dropped the {cells.count('+'):,} rows marked {table.headings[place]!r}.")
    return np.flatnonzero(~is_extra).tolist()


def _mark_missing(table: Table, headings: list[str], values: np.ndarray, notes: list[str]) -> None:
    """MaxQuant writes 0 for an intensity that it did not measure."""
    is_maxquant = any(squashed(heading) in _MAXQUANT_FLAGS for heading in table.headings)
    measures = "lfq|ibaq|intensity" if is_maxquant else "lfq|ibaq"
    found = (re.search(measures, x) and "count" not in x for x in map(measure_in, headings))
    if all(found) and (is_zero := values == 0).any():
        values[is_zero] = np.nan
        notes.append(f"Intensities of 0, {is_zero.mean():.0%} of all, are missing values.")


def _refuse_lost_thousands(values: np.ndarray) -> None:
    """A spreadsheet in another language takes 1467, written as 1.467, for a fraction."""
    rows = values[:: max(1, len(values) // _ROWS_JUDGED)]
    numbers = rows[np.isfinite(rows) & (rows != 0)]
    is_whole = numbers == numbers.round()
    whole, broken = numbers[is_whole], numbers[~is_whole]
    if len(broken) < 3 or is_whole.mean() < 0.25 or broken.min() < 1 or numbers.max() >= 1000:
        return
    if np.abs(broken - broken.round(3)).max() < 1e-9 and np.median(whole) > 5 * np.median(broken):
        msg = (
            f"Values such as {broken[0]:.3f} stand among whole numbers, and none reaches 1000. If "
            f"it means {1000 * broken[0]:.0f}, a thousands separator was taken for a decimal mark: "
            f"use the original file. Otherwise pass {option_set('decimal', '.')}."
        )
        raise ValueError(msg)
