"""A sample sheet, matched to the samples through whichever column holds their names."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple
from unicodedata import normalize

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.columns import is_numeric, listing, plain_columns, replace_columns
from .._adata.messages import warn
from .cells import Cells, Row, common_width, possible_cells
from .fields import as_frame, words_in
from .geo import is_series_matrix, sample_columns
from .headings import heads_names
from .layout import without_trailing
from .names import counts_rows
from .numbers import implied_decimal, is_number, is_value

_FILE_ENDING = re.compile(
    r"([._-]?(aligned|sorted(bycoord)?|markdup|dedup)|[._](out|bam|sam|cram|cel|gz|fastq|fq|txt|tsv|tab"
    r"|counts?|htseq|readspergene))+$"
)
_OF_A_LANE = re.compile(r"fastq|file|lane|run$", re.IGNORECASE)


class _Sheet(NamedTuple):
    rows: list[Row]  # the header among them
    decimal: str


class _Match(NamedTuple):
    rank: tuple[float, ...]
    sheet: _Sheet
    place: int
    through: str | None  # a column of `.obs`, or None for the names
    keys: list[str]  # one for each sample
    form: Callable[[str], str]

    def rows_by_key(self) -> dict[str, list[Row]]:
        found: dict[str, list[Row]] = {key: [] for key in self.keys if key}
        for row in self.sheet.rows:
            if self.place < len(row.cells) and (key := self.form(row.cells[self.place])) in found:
                found[key].append(row)
        return {key: rows for key, rows in found.items() if rows}


def add_samples(adata: AnnData, path: Path, notes: list[str]) -> None:
    sheets = [sheet for cells in possible_cells(path) for sheet in _as_sheet(cells)]
    if not sheets:
        msg = "A sample sheet needs a header, a column of names, and at least one more."
        raise ValueError(msg)
    match = _best_match(adata, sheets)
    by_key = match.rows_by_key()
    header, width = _header(match.sheet, min(rows[0].line for rows in by_key.values()))
    used = {key: _merged(rows, width) for key, rows in by_key.items()}
    codes, keys = pd.factorize(np.array(match.keys, dtype=object))  # many cells may share a row
    columns = [
        (heading, [used[key][place] or "" if key in used else "" for key in keys])
        for place, heading in enumerate(header.cells)
        if heading
    ]
    frame = as_frame(columns, len(keys), match.sheet.decimal).iloc[codes]

    unmatched = [x for x, key in zip(adata.obs_names, match.keys, strict=True) if key not in used]
    notes.append(
        f"Matched {adata.n_obs - len(unmatched):,} of {adata.n_obs:,} samples to {path.name!r} "
        f"through its column {header.cells[match.place] or match.place + 1!r}"
        + f" and their own {match.through!r}" * (match.through is not None)
        + ", ignoring case, punctuation, folders and file endings" * (match.form is _loosely)
        + f". Its columns: {listing(frame.columns, 12)}."
    )
    lines = {row.line for rows in by_key.values() for row in rows}
    below = (x for x in match.sheet.rows if x.line > header.line and len(x.cells) > match.place)
    if unused := [row.cells[match.place] for row in below if row.line not in lines]:
        notes.append(f"{len(unused):,} of its rows name no sample here: {listing(unused, 3)}.")
    if replaced := [name for name in frame.columns if name in adata.obs.columns]:
        notes.append(f"It replaced the annotations {listing(replaced, 12)}.")
    notes += _slips(columns)
    if unmatched:
        warn(
            f"{len(unmatched):,} of {adata.n_obs:,} samples are not in {path.name!r}, so their "
            f"annotations are missing: {listing(unmatched, 5)}. Add them, or check their spelling."
        )
    differing = (x for k, x in enumerate(header.cells) if any(y[k] is None for y in used.values()))
    if torn := [heading for heading in differing if not _OF_A_LANE.match(heading)]:
        repeated = [rows[0].cells[match.place] for rows in by_key.values() if len(rows) > 1]
        warn(
            f"{path.name!r} has several rows for {listing(repeated, 5)}, which differ in "
            f"{listing(torn, 5)}. Those values count as missing. Keep one row for each sample."
        )
    replace_columns(adata, "obs", [], {name: frame[name].array for name in frame.columns})


def _as_sheet(cells: Cells) -> Iterator[_Sheet]:
    """Nothing, if this is not the way to split the file."""
    with suppress(ValueError):
        if is_series_matrix(cells):
            lines = zip(*([x, *values] for x, values in sample_columns(cells)), strict=True)
            rows = [Row(line, list(own)) for line, own in enumerate(lines, 1)]
        else:
            rows = list(cells.rows())
        if common_width(rows):
            yield _Sheet(rows, implied_decimal(cells.sep))


def _loosely(name: str) -> str:
    """featureCounts names a sample by its path, and R replaces punctuation and prefixes X."""
    bare = _FILE_ENDING.sub("", re.split(r"[/\\]", name.strip())[-1].casefold())
    return re.sub(r"^x(?=\d)", "", re.sub(r"[\W_]+", "_", bare)).strip("_")


def _best_match(adata: AnnData, sheets: list[_Sheet]) -> _Match:
    found = list(_matches(sheets, None, list(adata.obs_names)))
    for values in () if found else plain_columns(adata, "obs"):
        if not is_numeric(values) and values.nunique() > 1:
            names = values.astype(object).where(values.notna(), "").map(str).tolist()
            found += _matches(sheets, str(values.name), names)
    if not found:
        rows = max(sheets, key=lambda sheet: common_width(sheet.rows)).rows
        msg = (
            f"No column holds the samples' names, such as {listing(adata.obs_names[:3])}. Its "
            f"last row has {listing(rows[-1].cells, 6)}. Add a column with these names."
        )
        raise ValueError(msg)
    best = max(found, key=lambda match: match.rank)
    tied = (x for x in found if x is not best and x.rank == best.rank and x.sheet is best.sheet)
    if rival := next((x for x in tied if _lines(x) != _lines(best)), None):
        msg = (
            f"Columns {best.place + 1} and {rival.place + 1} both hold the samples' names, in "
            "different orders. Head the right one 'sample'."
        )
        raise ValueError(msg)
    return best


def _lines(match: _Match) -> list[list[Row] | None]:
    return list(map(match.rows_by_key().get, match.keys))


def _matches(sheets: list[_Sheet], through: str | None, names: list[str]) -> Iterator[_Match]:
    for form in (str.strip, _loosely):
        keys = [form(name) for name in names]
        if len(wanted := Counter(keys)) < len(set(names)):
            continue  # it would merge two samples
        for sheet in sheets:
            width = common_width(sheet.rows)
            evenness = sum(len(row.cells) == width for row in sheet.rows) / len(sheet.rows)
            for place in range(width):
                cells = [row.cells[place] for row in sheet.rows if len(row.cells) > place]
                hits = Counter(key for cell in cells if (key := form(cell)) and key in wanted)
                is_unique = hits.total() == len(hits)
                if hits and (is_unique or through is None):
                    is_named = bool(cells[0]) and heads_names(cells[0])
                    is_numbered = counts_rows(cells[1:]) or counts_rows(cells)
                    n_matched = sum(wanted[key] for key in hits)
                    rank = n_matched, len(hits), is_unique, form is not _loosely, round(evenness, 1)
                    yield _Match((*rank, is_named, -is_numbered), sheet, place, through, keys, form)


def _header(sheet: _Sheet, first_matched: int) -> tuple[Row, int]:
    """Of the rows above, the one least like data: titles and unmatched samples may be there too."""
    width = common_width(sheet.rows)
    seen = Counter((k, cell) for row in sheet.rows for k, cell in enumerate(row.cells))

    def rank(row: Row) -> tuple[float, int, int]:
        filled = [(k, cell) for k, cell in enumerate(row.cells) if cell]
        like_data = sum(is_value(cell) or seen[k, cell] > 1 for k, cell in filled)
        return like_data / len(filled), -len(filled), row.line

    above = [
        row
        for row in sheet.rows
        if row.line < first_matched
        and width - 1 <= len(row.cells)
        and 2 * sum(map(bool, row.cells)) >= width
        and len(without_trailing(row.cells)) <= width
    ]
    if not above:
        msg = "A sample sheet needs a header that names its columns. Add one."
        raise ValueError(msg)
    line, cells = min(above, key=rank)
    return Row(line, ["", *cells] if len(cells) < width else cells[:width]), width  # R's is short


def _merged(rows: list[Row], width: int) -> list[str | None]:
    """None where they differ. Sheets for sequencing have a row for each lane."""
    for row in rows:
        if any(row.cells[width:]):
            msg = f"Line {row.line} has {len(row.cells)} fields, but the others have {width}."
            raise ValueError(msg + " Mend it.")
    columns = zip(*((row.cells + [""] * width)[:width] for row in rows), strict=True)
    return [own[0] if len(set(own)) == 1 else None for own in columns]


def _slips(columns: list[tuple[str, list[str]]]) -> Iterator[str]:
    for heading, cells in columns:
        if (words := words_in(cells)) and sum(map(is_number, cells)) > 4 * len(words):
            yield (
                f"{heading!r} holds numbers, but also {listing(dict.fromkeys(words), 3)}, so it "
                "was read as text. To use it as a number, write NA there."
            )
        spellings = Counter(map(_unspelled, levels := dict.fromkeys(words)))
        if twins := [level for level in levels if spellings[_unspelled(level)] > 1]:
            yield f"{heading!r} has levels that are spelled nearly alike: {listing(twins, 4)}."


def _unspelled(level: str) -> str:
    return normalize("NFKC", level).casefold().rstrip(".")
