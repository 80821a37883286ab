"""Reading users' files: telling their kinds apart, and the steps from each to an AnnData.

For a table, `cells` gives rows and numbers, `table` finds the header, and `columns` the samples.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import compress
from os import PathLike
from pathlib import Path
from typing import Literal

import anndata
import h5py
import numpy as np
from anndata import AnnData
from pandas.api.types import is_list_like

from .._adata.columns import listing
from .._adata.messages import note, recording
from .._adata.result import slots as history
from .._core.runtime.audience import check_choice, option, option_set
from .cells import FOREIGN_ENDINGS, Request, Source, is_text, open_table, read_values
from .columns import find_columns, is_sum, samples_among, settle_direction
from .mtx import choose_features, groups_of_10x, is_matrix, read_h5, read_mtx
from .names import annotated, as_frame, is_maxquant_flag, is_summary, measure_in
from .sheet import add_samples, read_sheets
from .table import Table, describe_bad_cells, find_table, one_sample

_LONGEST_FOOTER = 10  # rows
_ROWS_JUDGED = 1000  # set by time


def read(
    path: str | PathLike[str],
    *,
    samples: str | PathLike[str] | None = None,
    transpose: bool = False,
    names_column: str | int | None = None,
    drop_columns: str | Sequence[str | int] | None = None,
    sep: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    header_line: int | None = None,
    sheet: str | None = None,
    genome: str | None = None,
    backed: bool = False,
    sample_columns: str | int | Sequence[str | int] | None = None,
    skip_rows: str | int | Sequence[str | int] | None = None,
    na_values: str | float | Sequence[str | float] | None = None,
) -> AnnData:
    """Read an expression matrix as its tool wrote it, and say what was read.

    The formats, and what is detected in them, are those of the :doc:`command line </cli>`.
    Options that are left at ``None`` are detected. Nothing is normalised.

    Parameters
    ----------
    path
        A table (text or xlsx), a GCT file, a GEO series matrix, a 10x h5 file, an mtx file or its
        folder, h5ad, or zarr.
    samples
        A sample sheet. It is matched through whichever column holds the samples' names, and
        settles whether they are the table's rows, or which of its columns.
    transpose
        Whether the table has samples in rows. It is not needed where its names leave no doubt.
    names_column
        The table's column of names: a heading, a position from 1, or 0 for none.
    drop_columns
        Further columns that are annotations, by heading or position. With any list, an empty one
        too, no column is taken for an annotation by its numbers alone.
    sep
        The table's separator: a character, ``"tab"`` or ``"space"``.
    decimal
        The table's decimal mark.
    encoding
        The encoding of the table and the sample sheet, such as ``"shift_jis"``. Unicode and
        cp1252 are recognised without it.
    header_line
        The line with the table's headings, from 1; 0 for none.
    sheet
        The sheet of an xlsx file, by name. It is needed only if several have content.
    genome
        One of a 10x file's genomes. By default all are read.
    backed
        Whether to leave an h5ad file's matrix on disk.
    sample_columns
        The table's columns of samples, by heading, by position from 1 (``"5-28"`` is a range), or
        by a pattern such as ``"LFQ intensity *"``. A part of the headings or a regular expression
        serves too. All other columns are annotations.
    skip_rows
        The table's rows to leave out, by line number from 1 or by their first cell.
    na_values
        Further words or numbers that stand for a missing value, such as ``"<LOD"`` or 0.

    Returns
    -------
    Samples by genes, with their annotations in ``.obs`` and ``.var``. What was said is kept in
    ``.uns["svhc_history"]``, for :func:`~svhc_sc.report`.

    See Also
    --------
    svhc_sc.tl.modules : Find gene modules, once the counts are normalised.
    svhc_sc.report : Write the result, and what was read, as one page.

    Examples
    --------
    A table of counts with genes in rows, and a sample sheet in another order:

    >>> import svhc_sc as sv
    >>> with open("counts.csv", "w") as file:
    ...     print("gene,Length,S1,S2,S3", file=file)
    ...     print("Alb,2043,910,1204,877", file=file)
    ...     print("Apoe,1408,455,398,612", file=file)
    >>> with open("sheet.csv", "w") as file:
    ...     print("sample,diet", "S3,fat", "S1,chow", "S2,chow", sep="\\n", file=file)
    >>> adata = sv.read("counts.csv", samples="sheet.csv")
    >>> adata.shape
    (3, 2)
    >>> adata.obs["diet"].to_dict()
    {'S1': 'chow', 'S2': 'chow', 'S3': 'fat'}

    The column of lengths is no sample, so it annotates the genes:

    >>> adata.var["Length"].tolist()
    [2043, 1408]
    """
    request = Request(**locals())  # the arguments
    check_choice("decimal", decimal, (".", ",", None))
    request.path = Path(path).expanduser()
    request.samples = None if samples is None else Path(samples).expanduser()
    for name in ("sample_columns", "drop_columns", "skip_rows", "na_values"):
        given = getattr(request, name)
        if given is not None:
            given = given.pattern if isinstance(given, re.Pattern) else given
            setattr(request, name, list(given) if is_list_like(given) else [given])
    adata, notes = read_input(request)
    note("\n  ".join([describe_shape(adata, request.path.name), *notes]))
    return adata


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
    notes = request.notes
    sheets = []
    if request.samples is not None:
        with _naming(request.samples):
            sheets = read_sheets(request.samples, request.encoding)
    with _naming(request.path):
        adata = _read_file(request, sheets)
    if request.samples is not None:
        with _naming(request.samples):
            add_samples(adata, sheets, request.samples.name, notes)
    for what, names in (("Samples", adata.obs_names), ("Genes", adata.var_names)):
        notes.insert(0, f"{what}: {listing(names[:4])}" + ", ..." * (len(names) > 4))
    history.extend(adata, [describe_shape(adata, repr(request.path.resolve().name)), *notes])
    return adata, notes


def describe_shape(adata: AnnData, source: object) -> str:
    return f"Read {adata.n_vars:,} genes x {adata.n_obs:,} samples from {source}"


def is_zarr(path: Path) -> bool:
    return any((path / name).exists() for name in (".zgroup", "zarr.json"))


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Within this, an error begins with the file's name. A foreign format is one at once."""
    try:
        for endings, cure in FOREIGN_ENDINGS.items():
            if re.search(rf"\.({endings})(\.gz)?$", path.name, re.IGNORECASE):
                raise ValueError(cure)
        yield
    except (ValueError, OSError) as error:
        msg = f"{path}: {error}"
        raise (FileNotFoundError if type(error) is FileNotFoundError else ValueError)(msg) from None


def _read_file(request: Request, sheets: list[Source]) -> AnnData:
    path = request.path
    is_hdf5 = path.is_file() and h5py.is_hdf5(path)
    if not is_hdf5 and path.suffix.lower() in (".h5ad", ".h5"):
        msg = "This is not an HDF5 file: it may be damaged, or have the wrong ending."
        raise ValueError(msg)
    if not (is_hdf5 or path.is_dir() or is_matrix(path)):
        _check_options(request, "tables")
        return _read_table(request, sheets)
    if is_zarr(path):
        _check_options(request, "zarr stores")
        if inner := [x.parent for x in (*path.glob("tables/*/var"), *path.glob("mod/*/var"))]:
            msg = f"This store holds its data in parts. Pass one: {listing(inner)}."
            raise ValueError(msg)
        return anndata.read_zarr(path)
    if is_hdf5 and not (groups := groups_of_10x(path)):
        _check_options(request, "h5ad files")
        return anndata.read_h5ad(path, backed="r" if request.backed else None)
    _check_options(request, "10x files")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Variable names are not unique")
        adata = read_h5(path, groups) if is_hdf5 else read_mtx(request)
        return choose_features(adata, request.genome, request.notes)


def _check_options(request: Request, kind: str) -> None:
    for name, value in vars(request).items():
        own = {"backed": "h5ad files", "genome": "10x files"}.get(name, "tables")
        is_given = value is not None and value is not False
        if is_given and own != kind and name not in ("path", "samples", "encoding", "notes"):
            msg = f"{option(name)} is for {own}, and this is none. Leave it out."
            raise ValueError(msg)


def _read_table(request: Request, sheets: list[Source]) -> AnnData:
    source = open_table(request)
    table = find_table(source.rows, request)
    in_sheet = settle_direction(table, sheets)
    names_place, places = find_columns(table, in_sheet)
    is_open = in_sheet is None and request.sample_columns is None and not table.is_standard
    texts = table.columns(set(range(len(table.headings))) - set(places))
    numbered = (f"row_{k + 1}" for k in range(len(table.rows)))
    names = list(numbered) if names_place is None else texts.pop(names_place)
    values, is_bad, decimal = read_values(table.rows, places, source, request.missing)

    def as_text(mask: np.ndarray) -> dict[int, list[str]]:
        """Columns of `values` that prove to be annotations. Emptied rows have only numbers left."""
        found = table.columns(compress(places, mask))
        for cells, numbers in zip(found.values(), values.T[mask], strict=True):
            for k in np.flatnonzero(~np.isnan(numbers)):
                cells[k] = cells[k] or str(numbers[k]).removesuffix(".0").replace(".", decimal)
        return found

    # A spacer has neither a heading nor values.
    is_kept = np.array([bool(table.headings[k]) for k in places]) | ~np.isnan(values).all(axis=0)
    if is_open and is_bad.any():  # a column's text may lie between the rows that were judged
        is_wordy = is_bad.sum(axis=0) > np.isfinite(values).sum(axis=0)
        for place, cells in as_text(is_wordy).items():
            is_kept[places.index(place)] = not is_text(cells, request.missing)
        is_bad[:, ~is_kept] = False
    if is_bad.any():
        raise ValueError(describe_bad_cells(table, places, is_bad, names))
    texts |= as_text(~is_kept)
    if names_place:
        request.notes.append(f"The names are from the column {table.label(names_place)!r}.")

    rows = _rows_of_data(table, names, texts, values)
    if len(rows) == 0 or not is_kept.any():
        msg = "No row of genes is left. Check that this is the table of expression values."
        raise ValueError(msg)
    judged = rows[:: max(1, len(rows) // _ROWS_JUDGED)]
    samples = list(compress(places, is_kept))
    if is_open:
        samples = samples_among(table, samples, values[np.ix_(judged, is_kept)])
        if len(samples) == 1 and not request.transpose:
            label, has_header = table.label(samples[0]), request.header_line != 0
            request.notes.append(one_sample("one column of values", label, has_header=has_header))
    is_sample = np.isin(places, samples)
    texts |= as_text(is_kept & ~is_sample)
    if request.decimal is None:
        _refuse_lost_thousands(values[np.ix_(judged, is_sample)])

    def picked(cells: Sequence[str], indices: Iterable[int]) -> list[str]:
        return ["" if cells[index] == table.null else cells[index] for index in indices]

    about_rows = [
        (table.headings[place] or ("unnamed" if place else "row"), picked(cells, rows))
        for place, cells in sorted(texts.items())
        if table.headings[place] or any(cells)
    ]
    about_columns = [(label, picked(cells, samples)) for label, cells in table.annotations]
    down = as_frame(about_rows, [names[row] for row in rows], decimal)
    across = as_frame(about_columns, [table.headings[place] for place in samples], decimal)
    if request.transpose:
        values, obs, var = values[np.ix_(rows, is_sample)], down, across
    else:
        values, obs, var = values.T[np.ix_(is_sample, rows)], across, down

    # MaxQuant writes 0 for an intensity that it did not measure.
    measures = "lfq|ibaq|intensity" if any(map(is_maxquant_flag, table.headings)) else "lfq|ibaq"
    found = (re.search(measures, x) and "count" not in x for x in map(measure_in, across.index))
    if all(found) and (is_zero := values == 0).any():
        values[is_zero] = np.nan
        request.notes.append(f"Intensities of 0, {is_zero.mean():.0%} of all, are missing values.")
    return annotated(np.ascontiguousarray(values), obs, var, request.notes)


def _rows_of_data(
    table: Table, names: list[str], texts: dict[int, list[str]], values: np.ndarray
) -> np.ndarray:
    """Without summaries, and without the proteins that MaxQuant flags."""
    labels, notes = texts.get(0, names), table.request.notes
    summaries = set(filter(is_summary, {*names, *labels}))
    is_extra = np.array([not summaries.isdisjoint(x) for x in zip(names, labels, strict=True)])
    is_extra |= is_sum(values) & (not table.is_standard)
    # A footer is set off by an empty line, and lacks an annotation that all other rows have.
    after_gaps = 1 + np.flatnonzero(np.diff([row.line for row in table.rows]) > 1)
    start = after_gaps[0] if len(after_gaps) == 1 else 0
    if len(names) - start <= min(_LONGEST_FOOTER, start // 2):
        is_extra[start:] |= any(all(x[:start]) and not any(x[start:]) for x in texts.values())
    if is_extra.any():
        dropped = (names[row] or labels[row] for row in np.flatnonzero(is_extra))
        notes.append(f"Dropped the rows of weights or summaries: {listing(dropped)}.")
    for place, cells in texts.items():
        if is_maxquant_flag(table.headings[place]) and "+" in cells:
            is_extra |= np.array(cells) == "+"
            notes.append(f"Dropped the {cells.count('+'):,} rows marked {table.headings[place]!r}.")
    return np.flatnonzero(~is_extra)


def _refuse_lost_thousands(values: np.ndarray) -> None:
    """A spreadsheet in another language takes 1467, written as 1.467, for a fraction."""
    numbers = values[np.isfinite(values) & (values != 0)]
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
