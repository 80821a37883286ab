"""Reading a sample sheet, and adding its columns to the samples that it names."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import compress
from pathlib import Path
from unicodedata import normalize

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._adata.columns import is_numeric, listing, plain_columns, replace_columns
from ..._adata.messages import warn
from ..cells.fields import ABSENT, Column, as_frame
from ..cells.numbers import FIELD, to_numbers
from ..cells.rows import Row, Source, common_width, open_every_way, without_trailing
from ..headings import heads_names
from ..table.geo import is_series_matrix, sample_fields
from .matching import EXACTLY, LOOSELY, WITHIN, Match, Sheet, best_match

_OF_A_LANE = re.compile(r"fastq|file|lane|run$", re.IGNORECASE)
_NUMBERS_PER_SLIP = 4  # with more numbers than this for each word, a column is meant as numbers


def read_sheets(path: Path) -> list[Sheet]:
    """Every way to read the file. The samples' names will tell which is right."""
    sheets = []
    for source in open_every_way(path):
        with suppress(ValueError):  # this is not the way to split it
            rows = _rows(source)
            if common_width(rows) > 0:
                sheets.append(Sheet(rows, source.usual_decimal))
    if not sheets:
        msg = "A sample sheet needs a header, a column of names, and at least one more."
        raise ValueError(msg)
    return sheets


def add_samples(adata: AnnData, sheets: list[Sheet], file_name: str, notes: list[str]) -> None:
    match, through = _match_samples(adata, sheets)
    width = common_width(match.sheet.rows)
    headings = _headings(match, width)
    merged = {key: _merged(rows, width) for key, rows in match.rows.items()}
    merged[""] = [""] * width
    codes, keys = pd.factorize(np.array(match.keys, dtype=object))  # many cells may share a row
    columns = [
        (heading, [merged[key][place] or "" for key in keys])
        for place, heading in enumerate(headings)
        if heading
    ]
    frame = as_frame(columns, len(keys), match.sheet.decimal).iloc[codes]

    unmatched = [name for name, key in zip(adata.obs_names, match.keys, strict=True) if not key]
    own_column = f" and their own {through!r}" if through else ""
    notes.append(
        f"Matched {adata.n_obs - len(unmatched):,} of {adata.n_obs:,} samples to {file_name!r} "
        f"through its column {headings[match.place] or match.place + 1!r}{own_column}"
        f"{match.form.told}. Its columns: {listing(frame.columns, 12)}."
    )
    if unused := match.unused_names():
        notes.append(f"{len(unused):,} of its rows name no sample here: {listing(unused, 3)}.")
    if replaced := [name for name in frame.columns if name in adata.obs.columns]:
        notes.append(f"It replaced the annotations {listing(replaced, 12)}.")
    notes += _slips(columns)
    if unmatched:
        warn(
            f"{len(unmatched):,} of {adata.n_obs:,} samples are not in {file_name!r}, so their "
            f"annotations are missing: {listing(unmatched, 5)}. Add them, or check their spelling."
        )

    torn = [
        heading
        for place, heading in enumerate(headings)
        if any(cells[place] is None for cells in merged.values()) and not _OF_A_LANE.match(heading)
    ]
    if torn:
        repeated = [rows[0].cells[match.place] for rows in match.rows.values() if len(rows) > 1]
        warn(
            f"{file_name!r} has several rows for {listing(repeated, 5)}, which differ in "
            f"{listing(torn, 5)}. Those values count as missing. Keep one row for each sample."
        )
    replace_columns(adata, "obs", [], {name: frame[name].array for name in frame.columns})


def _rows(source: Source) -> list[Row]:
    if not is_series_matrix(source):
        return list(source.rows())
    by_sample = zip(*([field, *values] for field, values in sample_fields(source)), strict=True)
    return [Row(line, FIELD.join(cells)) for line, cells in enumerate(by_sample, 1)]


def _match_samples(adata: AnnData, sheets: list[Sheet]) -> tuple[Match, str | None]:
    """Match their names, or else an annotation such as their donor, which is then named too."""
    names = list(adata.obs_names)
    if match := best_match(sheets, names, (EXACTLY, LOOSELY)):
        return match, None

    through: dict[Match, str] = {}
    for values in plain_columns(adata, "obs"):
        if not is_numeric(values) and values.nunique() > 1:
            labels = values.astype(object).where(values.notna(), "").map(str).tolist()
            if match := best_match(sheets, labels, (EXACTLY, LOOSELY), unique=True):
                through[match] = str(values.name)
    if through:
        match = max(through, key=lambda match: match.rank)
        return match, through[match]

    if match := best_match(sheets, names, (WITHIN,)):
        return match, None
    rows = max(sheets, key=lambda sheet: common_width(sheet.rows)).rows
    msg = (
        f"No column holds the samples' names, such as {listing(names[:3])}. Its "
        f"last row has {listing(rows[-1].cells, 6)}. Add a column with these names."
    )
    raise ValueError(msg)


def _headings(match: Match, width: int) -> list[str]:
    """One for each column. R writes none above its row names, and Excel then pads the header."""
    header = match.header
    names = without_trailing(header.cells)
    below = [row for row in match.sheet.rows if row.line > header.line and row.width == width]
    n_used = [len(without_trailing(row.cells)) for row in below]
    if header.width < width:
        lacks_first = max(n_used, default=0) > len(names)
    else:
        is_last_filled = 2 * n_used.count(len(names) + 1) > len(n_used)
        lacks_first = is_last_filled and match.place == 0 and not heads_names(names[0])
    headings = ["", *names] if lacks_first else names
    return (headings + [""] * width)[:width]


def _merged(rows: list[Row], width: int) -> list[str | None]:
    """None where they differ. Sheets for sequencing have a row for each lane."""
    for row in rows:
        if any(row.cells[width:]):
            msg = f"Line {row.line} has {row.width} fields, but the others have {width}. Mend it."
            raise ValueError(msg)
    columns = zip(*((row.cells + [""] * width)[:width] for row in rows), strict=True)
    return [own[0] if len(set(own)) == 1 else None for own in columns]


def _slips(columns: Sequence[Column]) -> Iterator[str]:
    for heading, all_cells in columns:
        cells = [cell for cell in all_cells if cell.lower() not in ABSENT]
        numbers, is_word = to_numbers(cells, ".,")
        levels = list(dict.fromkeys(compress(cells, is_word)))
        if levels and np.isfinite(numbers).sum() > _NUMBERS_PER_SLIP * is_word.sum():
            yield (
                f"{heading!r} holds numbers, but also {listing(levels, 3)}, so it "
                "was read as text. To use it as a number, write NA there."
            )
        spellings = Counter(map(_unspelled, levels))
        if twins := [level for level in levels if spellings[_unspelled(level)] > 1]:
            yield f"{heading!r} has levels that are spelled nearly alike: {listing(twins, 4)}."


def _unspelled(level: str) -> str:
    return normalize("NFKC", level).casefold().rstrip(".")
