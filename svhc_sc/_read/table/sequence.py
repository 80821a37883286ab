"""From a table to an AnnData: judge its layout by the first and last rows, then parse it once."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._adata.columns import listing
from ..cells.fields import as_frame
from ..cells.numbers import is_text
from ..cells.rows import open_table, without_rows
from ..names import check_gene_names, is_summary_row, named
from ..options import TableOptions
from ..sheet.matching import Sheet
from .body import Body, describe_bad_cells, read_body
from .checks import check_direction, check_is_matrix, point_out
from .columns import Columns, find_columns
from .gct import gct_table, is_gct
from .geo import is_series_matrix, series_table
from .layout import find_table
from .model import Table
from .scales import foreign_columns
from .sheet_layout import settle_layout


def read_table(
    path: Path, options: TableOptions, sheets: list[Sheet] | None, notes: list[str]
) -> AnnData:
    table = _find_table(path, options, notes)
    in_sheet = None
    if sheets is not None:
        options, in_sheet = settle_layout(table, sheets, options, notes)
    columns = find_columns(table, options, in_sheet, notes)

    body = _read_body(table, columns)
    if columns.names is None:
        names = [f"row_{number}" for number in range(1, len(body.lines) + 1)]
    else:
        names = body.texts[columns.names]
    if body.is_bad.any():
        raise ValueError(describe_bad_cells(table, body, names))
    check_is_matrix(table, body, options)
    is_sure = check_direction(table, body, columns, options, names)

    rows, places = _without_summaries(table, body, names, notes)
    names = [names[row] for row in rows]
    texts = {place: cells for place, cells in body.texts.items() if place != columns.names}
    if is_sure and not columns.are_settled:
        foreign = foreign_columns(body, table.headings, rows, places, options)
        texts |= table.columns(foreign)
        places = [place for place in places if place not in foreign]
    x = _matrix(body, rows, places, transpose=options.transpose)
    point_out(names, body.lines[rows], x if options.transpose else x.T, options)

    if columns.names:
        notes.append(f"The names are from the column {table.label(columns.names)!r}.")
    down = _row_annotations(table, texts, rows, body.decimal), names
    across = _column_annotations(table, places, body.decimal), [table.headings[k] for k in places]
    (obs, samples), (var, genes) = (down, across) if options.transpose else (across, down)
    for what, frame in (("gene", var), ("sample", obs)):
        if len(frame.columns) > 0:
            notes.append(f"Kept as {what} annotations: {listing(frame.columns, 15)}.")
    check_gene_names(genes, var, notes)
    return AnnData(x, obs=named(obs, samples, "sample"), var=named(var, genes, "gene"))


def _find_table(path: Path, options: TableOptions, notes: list[str]) -> Table:
    source = open_table(path, options)
    if options.skip_rows:
        source = without_rows(source, options.skip_rows, notes)
    missing = frozenset(str(word).strip() for word in options.na_values or ())
    if options.header_line is None and is_gct(source):
        return gct_table(source, missing, len(options.skip_rows or ()))
    if options.header_line is None and is_series_matrix(source):
        return series_table(source, missing)
    return find_table(source, options.header_line, missing)


def _read_body(table: Table, columns: Columns) -> Body:
    """Read it again only if a column's text lies wholly between the rows that were judged."""
    body = read_body(table, columns.values)
    if columns.are_settled or not body.is_bad.any():
        return body
    is_wordy = body.is_bad.sum(axis=0) > np.isfinite(body.values).sum(axis=0)
    wordy = table.columns(body.places[is_wordy].tolist())
    texts = [place for place, cells in wordy.items() if is_text(cells, table.missing)]
    values = [place for place in columns.values if place not in texts]
    return read_body(table, values) if texts and values else body


def _without_summaries(
    table: Table, body: Body, names: list[str], notes: list[str]
) -> tuple[np.ndarray, list[int]]:
    """The rows and the columns that hold data."""
    summaries: dict[int, str] = {}
    for labels in (body.texts.get(0, []), names):
        summaries |= {row: label for row, label in enumerate(labels) if is_summary_row(label)}
    dropped = list(summaries.values())
    places = []
    for index, place in enumerate(body.places.tolist()):
        heading = table.headings[place]
        if is_summary_row(heading):
            dropped.append(heading)
        elif heading or not np.isnan(body.values[:, index]).all():  # a spacer has neither
            places.append(place)
    if dropped:
        notes.append(f"Dropped the rows of weights or summaries: {listing(dropped)}.")

    rows = np.delete(np.arange(len(names)), list(summaries))
    if len(rows) == 0 or not places:
        msg = "No row of genes is left. Check that this is the table of expression values."
        raise ValueError(msg)
    return rows, places


def _matrix(body: Body, rows: np.ndarray, places: list[int], *, transpose: bool) -> np.ndarray:
    """Samples by genes, made with one copy."""
    columns = np.searchsorted(body.places, places)
    if transpose:
        return body.values[np.ix_(rows, columns)]
    return np.ascontiguousarray(body.values.T[np.ix_(columns, rows)])


def _row_annotations(
    table: Table, texts: dict[int, list[str]], rows: np.ndarray, decimal: str
) -> pd.DataFrame:
    annotations = []
    for place, cells in sorted(texts.items()):
        heading = table.headings[place]
        if heading or any(cells):
            kept = _picked(cells, rows.tolist(), table.null)
            annotations.append((heading or ("unnamed" if place else "row"), kept))
    return as_frame(annotations, len(rows), decimal)


def _column_annotations(table: Table, places: list[int], decimal: str) -> pd.DataFrame:
    annotations = [
        (label, _picked(cells, places, table.null)) for label, cells in table.annotations
    ]
    return as_frame(annotations, len(places), decimal)


def _picked(cells: Sequence[str], indices: list[int], null: str) -> list[str]:
    """Some cells of an annotation, with the format's own word for a missing one made empty."""
    return ["" if cells[index] == null else cells[index] for index in indices]
