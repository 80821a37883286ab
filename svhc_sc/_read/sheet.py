"""Sample sheets: finding the column that holds the samples' names, and adding the others."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain, compress
from pathlib import Path
from typing import NamedTuple
from unicodedata import normalize

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.columns import ABSENT, is_numeric, listing, plain_columns, replace_columns, to_numbers
from .._adata.messages import warn
from .cells import FIELD, GEO_LINE, Row, Source, common_width, is_value, open_every_way
from .names import Column, as_frame, counts_rows, heads_names, words_of
from .table import sample_fields, without_trailing

_FILE_ENDING = re.compile(
    r"([._-]?(aligned|sorted(bycoord)?|markdup|dedup)"
    r"|[._](out|bam|sam|cram|cel|gz|fastq|fq|txt|tsv|tab|counts?|htseq|readspergene))+$"
)
_OF_A_LANE = re.compile(r"fastq|file|lane|run$", re.IGNORECASE)
_NUMBERS_PER_SLIP = 4  # with more numbers than this for each word, a column is meant as numbers
# The ways to compare names, from strict to loose, in the words of the note.
EXACTLY = ""
LOOSELY = ", ignoring case, punctuation, folders and file endings"
WITHIN = ", as parts of their names"


class Match(NamedTuple):
    """A column of a sheet that holds some of the names."""

    sheet: Source
    place: int
    form: str  # the way in which they were compared
    keys: list[str]  # for each name, its key among the rows, or "" for none
    rows: dict[str, list[Row]]  # those of the sheet that match, by key
    n_matched: int  # names
    rank: tuple[float, ...]


def read_sheets(path: Path, encoding: str | None) -> list[Source]:
    """Every way to read the file. The samples' names will tell which is right."""
    sheets = []
    for sheet in open_every_way(path, encoding):
        rows = sheet.rows
        if rows and GEO_LINE.match(rows[0].name):
            fields = ([field, *values] for field, values in sample_fields(rows))
            by_sample = enumerate(zip(*fields, strict=True), start=1)
            rows = [Row(line, FIELD.join(cells)) for line, cells in by_sample]
        if common_width(rows) > 0:
            sheets.append(sheet._replace(rows=rows))
    if not sheets:
        msg = "A sample sheet needs a header, a column of names, and at least one more."
        raise ValueError(msg)
    return sheets


def add_samples(adata: AnnData, sheets: list[Source], file_name: str, notes: list[str]) -> None:
    match, through = _match_samples(adata, sheets)
    width = common_width(match.sheet.rows)
    header = _header(match, width)
    headings = _headings(header, match, width)
    merged = {key: _merged(rows, width) for key, rows in match.rows.items()}
    merged[""] = [""] * width
    codes, keys = pd.factorize(np.array(match.keys, dtype=object))  # many cells may share a row
    columns = [
        (heading, [merged[key][place] or "" for key in keys])
        for place, heading in enumerate(headings)
        if heading
    ]
    frame = as_frame(columns, list(keys), match.sheet.usual_decimal).iloc[codes]

    unmatched = [name for name, key in zip(adata.obs_names, match.keys, strict=True) if not key]
    own_column = f" and their own {through!r}" if through else ""
    notes.append(
        f"Matched {adata.n_obs - len(unmatched):,} of {adata.n_obs:,} samples to {file_name!r} "
        f"through its column {headings[match.place] or match.place + 1!r}{own_column}"
        f"{match.form}. Its columns: {listing(frame.columns, 12)}."
    )
    used = {row.line for key in keys for row in match.rows.get(key, ())}
    others = (row for row in match.sheet.rows if row.line > header.line and row.line not in used)
    unused = [x.cells[match.place] for x in others if x.width > match.place and not x.is_comment]
    if unused:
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


def _match_samples(adata: AnnData, sheets: list[Source]) -> tuple[Match, str | None]:
    """Match their names, or else an annotation such as their donor, which is then named too."""
    names = list(adata.obs_names)
    if match := best_match(sheets, names, (EXACTLY, LOOSELY)):
        return match, None

    found = []
    for values in plain_columns(adata, "obs"):
        if not is_numeric(values) and values.nunique() > 1:
            labels = values.astype(object).where(values.notna(), "").map(str).tolist()
            if match := best_match(sheets, labels, (EXACTLY, LOOSELY), unique=True):
                found.append((match, str(values.name)))
    if found:
        return max(found, key=lambda pair: pair[0].rank)

    if match := best_match(sheets, names, (WITHIN,)):
        return match, None
    rows = max(sheets, key=lambda sheet: common_width(sheet.rows)).rows
    msg = (
        f"No column holds the samples' names, such as {listing(names[:3])}. Its "
        f"last row has {listing(rows[-1].cells, 6)}. Add a column with these names."
    )
    raise ValueError(msg)


def best_match(
    sheets: list[Source], names: Sequence[str], forms: Sequence[str], *, unique: bool = False
) -> Match | None:
    """The column that matches most names. `forms` go from strict to loose.

    With `unique`, a name must not have several rows.
    """
    found: list[Match] = []
    for strictness, form in enumerate(forms):
        found += _matches(sheets, names, form, -strictness, unique=unique)
        if any(match.n_matched == len(names) for match in found):
            break
    if not found:
        return None
    best = max(found, key=lambda match: match.rank)
    for rival in found:
        is_tied = rival.rank == best.rank and rival.sheet is best.sheet
        if is_tied and [*map(rival.rows.get, rival.keys)] != [*map(best.rows.get, best.keys)]:
            msg = (
                f"Columns {best.place + 1} and {rival.place + 1} of the sample sheet both hold "
                "the samples' names, in different orders. Head the right one 'sample'."
            )
            raise ValueError(msg)
    return best


def _matches(
    sheets: list[Source], names: Sequence[str], form: str, strictness: int, *, unique: bool
) -> Iterator[Match]:
    key_of = str.strip if form == EXACTLY else _loosely
    candidates = [_runs_of_words(name) if form == WITHIN else [key_of(name)] for name in names]
    wanted = Counter(chain.from_iterable(candidates))
    if form == LOOSELY and len(wanted) < len(set(names)):
        return  # it would merge two samples
    for sheet in sheets:
        width = common_width(sheet.rows)
        evenness = sum(row.width == width for row in sheet.rows) / len(sheet.rows)
        for place in range(width):
            reaching = [row for row in sheet.rows if row.width > place]
            cells = [row.cells[place] for row in reaching]
            is_named = bool(cells[0]) and heads_names(cells[0])
            rows = defaultdict(list)
            for row in reaching[is_named:]:
                if (key := key_of(row.cells[place])) and key in wanted:
                    rows[key].append(row)
            is_unique = all(len(own) == 1 for own in rows.values())
            # The name of a group is a part of many samples' names too.
            must_be_unique = unique or (form == WITHIN and not is_named)
            if not rows or (must_be_unique and not is_unique):
                continue
            n_matched = len(rows) if form == WITHIN else sum(wanted[key] for key in rows)
            is_numbered = counts_rows(cells[1:]) or counts_rows(cells)
            coverage = n_matched, len(rows), is_unique, strictness
            rank = *coverage, round(evenness, 1), is_named, not is_numbered
            keys = [next(filter(rows.__contains__, own), "") for own in candidates]
            yield Match(sheet, place, form, keys, dict(rows), n_matched, rank)


def _loosely(name: str) -> str:
    """featureCounts names a sample by its path, and R replaces punctuation and prefixes X."""
    file_name = re.split(r"[/\\]", name.strip())[-1]
    bare = _FILE_ENDING.sub("", file_name.casefold())
    return re.sub(r"^x(?=\d)", "", "_".join(words_of(bare)))


def _runs_of_words(name: str) -> list[str]:
    """The longest first. A bare number is in too many names to tell one."""
    words = words_of(name)
    runs = []
    for length in range(len(words), 0, -1):
        runs += ["_".join(words[k : k + length]) for k in range(len(words) - length + 1)]
    return [run for run in runs if not run.isdigit()]


def _header(match: Match, width: int) -> Row:
    """Of the rows above those that match, the one least like data. Some may be titles."""
    rows = match.sheet.rows
    seen = Counter(pair for row in rows if not row.is_comment for pair in enumerate(row.cells))

    def rank(row: Row) -> tuple[float, ...]:
        filled = [(place, cell) for place, cell in enumerate(row.cells) if cell]
        n_like_data = sum(is_value(cell) or seen[place, cell] > 1 for place, cell in filled)
        heads_these = row.width >= width and heads_names(row.cells[match.place])
        return n_like_data / len(filled), -len(filled), -heads_these, row.is_comment, row.line

    first_matched = min(own[0].line for own in match.rows.values())
    above = [x for x in rows if x.line < first_matched and 2 * sum(map(bool, x.cells)) >= width]
    fitting = [x for x in above if len(without_trailing(x.cells)) <= width <= x.width + 1]
    if not fitting:
        msg = "A sample sheet needs a header that names its columns. Add one."
        raise ValueError(msg)
    return min(fitting, key=rank)


def _headings(header: Row, match: Match, width: int) -> list[str]:
    """One for each column. R writes none above its row names, and Excel then pads the header."""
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
        plain = {level: normalize("NFKC", level).casefold().rstrip(".") for level in levels}
        spellings = Counter(plain.values())
        if twins := [level for level in levels if spellings[plain[level]] > 1]:
            yield f"{heading!r} has levels that are spelled nearly alike: {listing(twins, 4)}."
