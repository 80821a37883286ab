"""From a table of text to an AnnData."""

from __future__ import annotations

from collections.abc import Iterator
from operator import itemgetter
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.columns import listing
from .._adata.messages import warn
from .._core.runtime.audience import option, option_set
from .cells import Dialect, Row, read_cells
from .fields import as_frame, is_text
from .gct import gct_table, is_gct
from .geo import is_series_matrix, series_table
from .headings import is_summary, symbol_column
from .layout import Table, find_table
from .names import counts_rows, describe_mangled, is_counter_row, mangled, named, why_transposed
from .numbers import find_decimal, is_number, to_numbers
from .roles import Choices, Roles, find_roles, foreign_columns
from .scales import lost_thousands


def read_table(path: Path, dialect: Dialect, choices: Choices, notes: list[str]) -> AnnData:
    table = _find(path, dialect, choices)
    roles = find_roles(table, choices)
    places, lines, values, decimal = _read_values(table, roles, choices.decimal)
    names = [f"row_{k + 1}" for k in range(len(lines))]
    names = names if roles.names is None else roles.aside[roles.names]
    headings = [table.headings[k] for k in places]
    is_sure = choices.transpose or _check_direction(table, roles, choices, names, headings)

    rows, columns = (np.flatnonzero(_are_data(x, notes)) for x in (names, headings))
    values = values[rows] if len(rows) < len(names) else values
    values = values[:, columns] if len(columns) < len(places) else values
    places, headings, names = [places[k] for k in columns], _at(headings, columns), _at(names, rows)
    if is_sure and values.size and not choices.transpose:
        may_guess = choices.drop_columns is None and table.n_leading is None
        if foreign := foreign_columns(headings, values, may_guess=may_guess):
            roles.aside |= table.columns(places[k] for k in foreign)
            values, places = np.delete(values, foreign, axis=1), np.delete(places, foreign).tolist()
    if not values.size:
        msg = "No row of genes is left. Check that this is the table of expression values."
        raise ValueError(msg)
    _point_out(names, lines[rows], values, choices)

    aside = (
        (table.headings[k] or ("unnamed" if k else "row"), _at(cells, rows))
        for k, cells in sorted(roles.aside.items())
        if k != roles.names
    )
    down, across = as_frame(aside, len(rows), decimal), pd.DataFrame(index=range(len(places)))
    if table.about_values is not None and table.n_leading is not None:
        across = table.about_values.iloc[np.array(places) - table.n_leading]
    if roles.names:
        notes.append(f"The names are from the column {table.headings[roles.names]!r}.")
    sides = [(across, [table.headings[k] for k in places]), (down, names)]
    (obs, samples), (var, genes) = sides[::-1] if choices.transpose else sides
    for what, frame in (("gene", var), ("sample", obs)):
        if len(frame.columns):
            notes.append(f"Kept as {what} annotations: {listing(frame.columns, 15)}.")
    _check_for_dates(genes, var, notes)
    x = np.ascontiguousarray(values if choices.transpose else values.T)
    return AnnData(x, obs=named(obs, samples, "sample"), var=named(var, genes, "gene"))


def _find(path: Path, dialect: Dialect, choices: Choices) -> Table:
    cells = read_cells(path, dialect)
    if choices.header_line is None and is_gct(cells):
        return gct_table(cells)
    if choices.header_line is None and is_series_matrix(cells):
        return series_table(cells)
    return find_table(cells, choices.header_line)


def _at(cells: list[str], places: np.ndarray) -> list[str]:
    return [cells[place] for place in places]


def _read_values(
    table: Table, roles: Roles, decimal: str | None
) -> tuple[list[int], np.ndarray, np.ndarray, str]:
    """The columns of values, the rows' lines, the values, and their decimal mark."""
    places = [k for k in range(len(table.headings)) if k not in roles.aside]
    if not places:
        msg = (
            f"No column holds values: {listing(table.headings, 15)} are all names or annotations. "
            "Pass a table with a column for each sample."
        )
        raise ValueError(msg)

    def rows() -> Iterator[tuple[Row, list[str]]]:
        pick = itemgetter(*places, 0)  # a tuple, even for one place
        return ((row, list(pick(row.cells)[:-1])) for row in table.rows())

    mark = decimal or find_decimal(((row.line, cells) for row, cells in rows()), table.sep)
    lines, found = [], []
    for row, cells in rows():
        if isinstance(numbers := to_numbers(cells, mark), int):
            late = table.columns([places[numbers]])
            if table.n_leading is not None or not is_text(late[places[numbers]]):
                raise ValueError(_bad_cell(table, row, roles.names, places[numbers]))
            roles.aside |= late  # its text begins below the rows that were judged
            return _read_values(table, roles, decimal)
        lines.append(row.line)
        found.append(numbers)
    values = np.array(found)
    blank = [
        k for k, x in enumerate(places) if not table.headings[x] and np.isnan(values[:, k]).all()
    ]
    values = np.delete(values, blank, axis=1) if blank else values
    return np.delete(places, blank).tolist(), np.array(lines), values, mark


def _bad_cell(table: Table, row: Row, names: int | None, place: int) -> str:
    cell, heading = row.cells[place], table.headings[place]
    if is_number(cell):
        cure = f"Use one decimal mark, or pass {option('decimal')}."
    else:
        cure = (
            "Mend it or write NA. "
            f"If the column is an annotation, name it in {option('drop_columns')}."
        )
    return (
        f"Row {row.cells[names or 0]!r} (line {row.line}), column {place + 1}"
        f"{f' ({heading!r})' * bool(heading)}: {cell[:40]!r} is not a number. {cure}"
    )


def _check_direction(
    table: Table, roles: Roles, choices: Choices, names: list[str], headings: list[str]
) -> bool:
    """Whether the rows seem to be genes."""
    if choices.names_column is not None or table.n_leading is not None:
        return True
    if (why := why_transposed(table.headings[roles.names or 0], names, headings)) is None:
        return True
    msg = (
        f"The table seems to have samples in rows: {why}. Pass {option_set('transpose', True)}. "
        f"If the rows are genes, confirm their column with {option('names_column')}."
    )
    if any(is_text(cells) for k, cells in roles.aside.items() if k != roles.names):
        raise ValueError(msg)
    warn(msg)  # a plain table of numbers has always been read as it is
    return False


def _are_data(names: list[str], notes: list[str]) -> list[bool]:
    if counters := [name for name in names if is_counter_row(name)]:
        notes.append(f"Dropped the summary rows of HTSeq or STAR: {listing(counters)}.")
    return [name not in counters for name in names]


def _point_out(names: list[str], lines: np.ndarray, values: np.ndarray, choices: Choices) -> None:
    for name, line in zip(names, lines, strict=True):
        if is_summary(name):
            warn(f"Line {line} is named {name!r}. If it sums up the others, remove it.")
    if choices.names_column is None and not choices.transpose and counts_rows(names):
        warn("The table has no gene names: its rows are only numbered. Add a column of names.")
    if choices.decimal is None and (example := lost_thousands(values)) is not None:
        warn(
            f"Values such as {example:.3f} stand among whole numbers, and none reaches 1000. If it "
            f"means {1000 * example:.0f}, a thousands separator was taken for a decimal mark "
            "before this file was saved. Use the original file."
        )


def _check_for_dates(genes: list[str], var: pd.DataFrame, notes: list[str]) -> None:
    if found := mangled(genes):
        warn(describe_mangled(found, "gene names"))
    heading = symbol_column(values for _, values in var.items())
    if heading is not None and (found := mangled(var[heading].dropna().astype(str).tolist())):
        notes.append(describe_mangled(found, f"names in {heading!r}"))
