"""The one pass over a table's body, which parses its values and keeps its columns of text."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from operator import itemgetter

import numpy as np

from ..._adata.columns import listing
from ..._core.runtime import memory
from ..._core.runtime.audience import option, option_set
from ..cells.numbers import FIELD, find_decimal, is_number, parse, to_numbers
from .model import Table

_CELLS_PER_BLOCK = 2**17  # pandas's cost for a call is then small, and so is a block's memory
_MOST_READ_EXACTLY = 2**16  # cells, which then take a tenth of a second
_MOST_CURED = 20  # a message spells out a cure for at most this many words or lines


@dataclass(frozen=True, eq=False)
class Body:
    places: np.ndarray  # of the columns of values
    values: np.ndarray  # (rows, places)
    is_bad: np.ndarray  # likewise: whether a cell is neither a number nor missing
    texts: dict[int, list[str]]  # the cells of the other columns
    lines: np.ndarray
    decimal: str


def read_body(table: Table, places: list[int]) -> Body:
    """Parse the columns at `places`, which ascend."""
    most_rows = table.source.n_lines
    memory.require(
        2 * 8 * most_rows * len(places),  # the values, and their transpose
        f"Reading {most_rows:,} rows of {len(places):,} values",
        "Split the table, or convert it to a sparse h5ad or mtx file.",
    )
    values = np.empty((most_rows, len(places)))
    is_bad = np.zeros(values.shape, dtype=bool)
    others = sorted(set(range(len(table.headings))) - set(places))
    split = _splitter(places, others, len(table.headings))
    markers = _numeric_markers(table)
    is_small = values.size <= _MOST_READ_EXACTLY

    lines: list[int] = []
    text_rows: list[list[str]] = []
    decimal = table.source.decimal
    rows = table.rows()
    while block := list(islice(rows, max(_CELLS_PER_BLOCK // len(places), 1))):
        block_lines = [row.line for row in block]
        value_texts, block_texts = zip(*(split(row.text) for row in block), strict=True)
        numbered = list(zip(block_lines, value_texts, strict=True))
        decimal = decimal or find_decimal(numbered, table.source.usual_decimal)
        mark = decimal or "."  # until a number has one, either reads the same
        text = FIELD.join([*value_texts, ""])
        numbers, is_word = parse(text, mark, table.missing, exactly=is_small)

        filled = slice(len(lines), len(lines) + len(block))
        values[filled] = numbers.reshape(len(block), -1)
        for marker in markers:
            values[filled][values[filled] == marker] = np.nan
        if is_word.any():  # untouched, the mask takes no memory
            is_bad[filled] = is_word.reshape(len(block), -1)
        lines += block_lines
        text_rows += block_texts

    texts = {place: [row[k].strip() for row in text_rows] for k, place in enumerate(others)}
    decimal = decimal or table.source.usual_decimal
    n_rows = len(lines)
    return Body(np.array(places), values[:n_rows], is_bad[:n_rows], texts, np.array(lines), decimal)


def _numeric_markers(table: Table) -> np.ndarray:
    """The numbers that the user calls missing, such as 0. They may be written as 0.0 too."""
    numbers, _ = to_numbers(table.missing, ".,")
    return numbers[~np.isnan(numbers)]


def _splitter(
    places: list[int], others: list[int], width: int
) -> Callable[[str], tuple[str, list[str]]]:
    """A function from a row's text to that of its values, and its other cells."""
    n_before, n_after = places[0], width - 1 - places[-1]

    def at_both_ends(text: str) -> tuple[str, list[str]]:
        *before, rest = text.split(FIELD, n_before)
        values, *after = rest.rsplit(FIELD, n_after)
        return values, before + after

    def cell_by_cell(text: str) -> tuple[str, list[str]]:
        cells = text.split(FIELD)
        return FIELD.join(pick_values(cells)), [cells[place] for place in others]

    pick_values = itemgetter(*places)
    return at_both_ends if n_before + len(places) + n_after == width else cell_by_cell


def describe_bad_cells(table: Table, body: Body, names: list[str]) -> str:
    """The first bad cell, all columns that have one, and the options that would settle them."""
    rows = np.flatnonzero(body.is_bad.any(axis=1))
    columns = body.places[body.is_bad.any(axis=0)].tolist()
    place = body.places[np.argmax(body.is_bad[rows[0]])]
    words = list(islice(_bad_words(table, body), _MOST_CURED + 1))
    heading = f" ({table.headings[place]!r})" if table.headings[place] else ""
    fault = (
        f"Row {names[rows[0]]!r} (line {body.lines[rows[0]]}), column {place + 1}{heading}: "
        f"{words[0][:40]!r} is not a number."
    )
    n_bad = np.count_nonzero(body.is_bad)
    is_all = len(columns) == len(body.places)
    labels = [table.label(place) for place in columns]
    if n_bad > 1:
        where = "every column of values" if is_all else f"columns {listing(labels, len(labels))}"
        fault += f" There are {n_bad:,} such cells, in {where}."
    if all(map(is_number, words)):
        return f"{fault} Use one decimal mark, or pass {option('decimal')}."

    cures = ["Mend them." if n_bad > 1 else "Mend it."]
    if len(words) <= _MOST_CURED:
        cure = option_set("na_values", [*sorted(table.missing), *words])
        cures.append(f"To count them as missing, pass {cure}.")
    if len(rows) <= _MOST_CURED:
        cures.append(
            f"To leave out rows, add {option_set('skip_rows', body.lines[rows].tolist())}."
        )
    if not is_all:
        cures.append(f"To keep columns as annotations, add {option_set('drop_columns', labels)}.")
    return " ".join([fault, *cures])


def _bad_words(table: Table, body: Body) -> Iterator[str]:
    seen = set()
    for row, is_bad in zip(table.rows(), body.is_bad, strict=True):
        for place in body.places[is_bad]:
            if (word := row.cells[place]) not in seen:
                seen.add(word)
                yield word
