"""Finding the column of a sample sheet that holds some names, and the sheet's header."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import NamedTuple

from ..cells.numbers import is_value
from ..cells.rows import Row, common_width, without_trailing
from ..headings import heads_names
from ..names import counts_rows

_FILE_ENDING = re.compile(
    r"([._-]?(aligned|sorted(bycoord)?|markdup|dedup)"
    r"|[._](out|bam|sam|cram|cel|gz|fastq|fq|txt|tsv|tab|counts?|htseq|readspergene))+$"
)
_PUNCTUATION = re.compile(r"[\W_]+")


class Sheet(NamedTuple):
    """One way to read the file: one of its sheets, or its lines split by one separator."""

    rows: list[Row]  # the header among them
    decimal: str


class Form(NamedTuple):
    """A way to compare names."""

    key_of: Callable[[str], str]  # a cell of the sheet
    keys_for: Callable[[str], Sequence[str]]  # a sample's name, the likeliest first
    told: str


def _loosely(name: str) -> str:
    """featureCounts names a sample by its path, and R replaces punctuation and prefixes X."""
    file_name = re.split(r"[/\\]", name.strip())[-1]
    bare = _FILE_ENDING.sub("", file_name.casefold())
    return re.sub(r"^x(?=\d)", "", _PUNCTUATION.sub("_", bare)).strip("_")


def _runs_of_words(name: str) -> list[str]:
    """The longest first. A bare number is in too many names to tell one."""
    words = _PUNCTUATION.sub(" ", name.casefold()).split()
    runs = (
        "_".join(words[start : start + length])
        for length in range(len(words), 0, -1)
        for start in range(len(words) - length + 1)
    )
    return [run for run in runs if not run.isdigit()]


EXACTLY = Form(str.strip, lambda name: (name.strip(),), "")
LOOSELY = Form(
    _loosely,
    lambda name: (_loosely(name),),
    ", ignoring case, punctuation, folders and file endings",
)
WITHIN = Form(_loosely, _runs_of_words, ", as parts of their names")


@dataclass(frozen=True, eq=False)
class Match:
    sheet: Sheet
    place: int
    form: Form
    candidates: list[Sequence[str]]  # the keys that each name could have
    rows: dict[str, list[Row]]  # those of the sheet that match, by key
    n_matched: int  # names
    rank: tuple[float, ...]

    @cached_property
    def keys(self) -> list[str]:
        """For each name, its key among the rows, or "" for none."""
        return [next((key for key in own if key in self.rows), "") for own in self.candidates]

    @cached_property
    def header(self) -> Row:
        """Of the rows above, the one least like data: it may be among titles and samples."""
        width = common_width(self.sheet.rows)
        uncommented = [row for row in self.sheet.rows if not row.is_comment]
        seen = Counter(pair for row in uncommented for pair in enumerate(row.cells))

        def rank(row: Row) -> tuple[float, ...]:
            filled = [(place, cell) for place, cell in enumerate(row.cells) if cell]
            n_like_data = sum(is_value(cell) or seen[place, cell] > 1 for place, cell in filled)
            heads_these = row.width >= width and heads_names(row.cells[self.place])
            return n_like_data / len(filled), -len(filled), -heads_these, row.is_comment, row.line

        first_matched = min(rows[0].line for rows in self.rows.values())
        above = [
            row
            for row in self.sheet.rows
            if row.line < first_matched
            and width - 1 <= row.width
            and 2 * sum(map(bool, row.cells)) >= width
            and len(without_trailing(row.cells)) <= width
        ]
        if not above:
            msg = "A sample sheet needs a header that names its columns. Add one."
            raise ValueError(msg)
        return min(above, key=rank)

    def unused_names(self) -> list[str]:
        used = {row.line for key in set(self.keys) - {""} for row in self.rows[key]}
        return [
            row.cells[self.place]
            for row in self.sheet.rows
            if row.line > self.header.line
            and row.line not in used
            and row.width > self.place
            and not row.is_comment
        ]


def best_match(
    sheets: list[Sheet], names: Sequence[str], forms: Sequence[Form], *, unique: bool = False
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
        if is_tied and _rows_of_names(rival) != _rows_of_names(best):
            msg = (
                f"Columns {best.place + 1} and {rival.place + 1} of the sample sheet both hold "
                "the samples' names, in different orders. Head the right one 'sample'."
            )
            raise ValueError(msg)
    return best


def _rows_of_names(match: Match) -> list[list[Row] | None]:
    return [match.rows.get(key) for key in match.keys]


def _matches(
    sheets: list[Sheet], names: Sequence[str], form: Form, strictness: int, *, unique: bool
) -> Iterator[Match]:
    candidates = [form.keys_for(name) for name in names]
    wanted = Counter(chain.from_iterable(candidates))
    if form is LOOSELY and len(wanted) < len(set(names)):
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
                if (key := form.key_of(row.cells[place])) and key in wanted:
                    rows[key].append(row)
            is_unique = all(len(own) == 1 for own in rows.values())
            # The name of a group is a part of many samples' names too.
            must_be_unique = unique or (form is WITHIN and not is_named)
            if not rows or (must_be_unique and not is_unique):
                continue
            n_matched = len(rows) if form is WITHIN else sum(wanted[key] for key in rows)
            is_numbered = counts_rows(cells[1:]) or counts_rows(cells)
            coverage = n_matched, len(rows), is_unique, strictness
            rank = *coverage, round(evenness, 1), is_named, not is_numbered
            yield Match(sheet, place, form, candidates, dict(rows), n_matched, rank)
