"""Reading cells as numbers: decimal marks, thousands separators and missing values."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from itertools import compress, islice

import numpy as np
import pandas as pd

from ..._core.runtime.audience import option_set

FIELD = "\x01"
"""Stands between the cells of a row. No text holds it, so it needs no quoting."""

_MISSING_AS_WRITTEN = (
    *("", "NA", "N/A", "n.a.", "NaN", "-nan", "#N/A", "#NA", "#NV", "<NA>", "NULL", "None"),
    *("missing", ".", "-", "--", "–", "—", "?", "\\N"),
    "Filtered",  # Spectronaut's
)
MISSING = frozenset(word.lower() for word in _MISSING_AS_WRITTEN)
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|Err:\d+")
_MOST_MARKERS = 2  # such as "<LOD" and ">ULOQ", which stand for values
_MARKED_CELLS_JUDGED = 2000  # more would seldom change the vote on the decimal mark


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    mark = re.escape(decimal)
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands} '\u00a0\u202f]\d{{3}})+"
    digits = rf"(?:(?:\d+|{grouped})(?:{mark}\d*)?|{mark}\d+)(?:e[-+]?\d+)?"
    return re.compile(rf"[-+\u2212]?(?:{digits}|inf|infinity)", re.IGNORECASE | re.ASCII)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_SPACES = {" ": None, "'": None, "\u00a0": None, "\u202f": None, "\u2212": "-"}
_TO_PLAIN = {
    ".": str.maketrans({**_SPACES, ",": None}),
    ",": str.maketrans({**_SPACES, ".": None, ",": "."}),
}


def is_number(cell: str) -> bool:
    return bool(_NUMBER["."].fullmatch(cell) or _NUMBER[","].fullmatch(cell))


def is_value(cell: str) -> bool:
    return cell.lower() in MISSING or is_number(cell)


def implied_decimal(sep: str) -> str:
    return "," if sep == ";" else "."


def to_numbers(
    cells: Iterable[str], marks: str, missing: Collection[str] = ()
) -> tuple[np.ndarray, np.ndarray]:
    """The numbers, by the first of the decimal `marks` that fits, and a mask of the words.

    A word is any cell that is neither a number nor missing. Its value is NaN.
    """
    codes, distinct = pd.factorize(np.array(list(cells), dtype=object))
    numbers = np.full(len(distinct), np.nan)
    is_word = np.zeros(len(distinct), dtype=bool)
    for index, cell in enumerate(map(str.strip, distinct)):
        for mark in marks:
            if _NUMBER[mark].fullmatch(cell):
                numbers[index] = float(cell.translate(_TO_PLAIN[mark]))
                break
        else:
            is_word[index] = cell.lower() not in MISSING and cell not in missing
    return numbers[codes], is_word[codes]


def parse(
    text: str, decimal: str, missing: Collection[str], *, exactly: bool
) -> tuple[np.ndarray, np.ndarray]:
    """`to_numbers` for many cells, each followed by FIELD. It is fast if all of them are plain.

    pandas may round a number's 16th digit differently, so it is not used to read `exactly`.
    """
    content = text.encode()
    numbers = _as_counts(content)
    if numbers is None and not exactly:
        numbers = _by_pandas(content, decimal, missing)
    if numbers is None:
        return to_numbers(text.split(FIELD)[:-1], decimal, missing)
    return numbers, np.zeros(len(numbers), dtype=bool)


def _by_pandas(content: bytes, decimal: str, missing: Collection[str]) -> np.ndarray | None:
    """The cells are given as one long column, so the time does not depend on the table's shape."""
    try:
        column = pd.read_csv(
            io.BytesIO(content),
            header=None,
            names=["value"],
            sep="\x02",  # which does not occur
            lineterminator=FIELD,
            quoting=csv.QUOTE_NONE,
            skip_blank_lines=False,
            dtype=np.float64,
            decimal=decimal,
            keep_default_na=False,
            na_values=[*_MISSING_AS_WRITTEN, *MISSING, *missing],
            low_memory=False,
        )
    except ValueError:
        return None
    return column["value"].to_numpy()


def _as_counts(content: bytes) -> np.ndarray | None:
    """The numbers if all cells are plain digits, which NumPy reads in a third of the time."""
    field = FIELD.encode()
    separators = content.translate(None, b"0123456789")
    if separators.strip(field) or content.startswith(field) or 2 * field in content:
        return None
    counts = np.fromstring(content, dtype=np.int64, sep=FIELD)
    return counts if counts.max() < np.iinfo(np.int64).max else None  # larger ones are cut to it


def voted_decimal(cells: Iterable[str]) -> str | None:
    """The mark that most cells need, if any needs one: 1.467 is a number by both."""
    marked = (cell.strip() for cell in cells if "." in cell or "," in cell)
    votes: Counter[str] = Counter()
    for cell in islice(marked, _MARKED_CELLS_JUDGED):
        fitting = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
        if len(fitting) == 1:
            votes[fitting[0]] += 1
    return votes.most_common(1)[0][0] if votes else None


def find_decimal(rows: list[tuple[int, str]], usual: str) -> str | None:
    """The mark of some rows of values, given as (line, text). None if no number has one."""
    marked = [(line, text) for line, text in rows if "." in text or "," in text]
    if voted := voted_decimal(cell for _, text in marked for cell in text.split(FIELD)):
        return voted
    for line, text in marked:
        for cell in map(str.strip, text.split(FIELD)):
            mark = "," if "," in cell else "."
            if mark not in cell or not is_number(cell):
                continue
            if mark == usual and not _has_integers(rows):
                return usual
            other = "," if mark == "." else "."
            msg = (
                f"Line {line}: {cell!r} may have a decimal mark or a thousands separator. If it "
                f"means {cell.replace(mark, '')}, pass {option_set('decimal', other)}, and "
                f"otherwise {option_set('decimal', mark)}."
            )
            raise ValueError(msg)
    return None


def _has_integers(rows: list[tuple[int, str]]) -> bool:
    integer = re.compile(rf"{FIELD} *\d\d+ *{FIELD}")  # a lone 0 or 1 stands among fractions too
    return any(integer.search(f"{FIELD}{text}{FIELD}") for _, text in rows)


def is_text(cells: Sequence[str], missing: Collection[str] = ()) -> bool:
    """Whether a row or a column holds words. Numbers beside a word or two have bad cells."""
    numbers, is_word = to_numbers(cells, ".,", missing)
    n_numbers = int(np.count_nonzero(~np.isnan(numbers)))
    words = [cell for cell in compress(cells, is_word) if not _SPREADSHEET_ERROR.fullmatch(cell)]
    return len(words) > n_numbers and (n_numbers == 0 or len(set(words)) > _MOST_MARKERS)
