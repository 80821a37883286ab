"""Numbers in text: reading them, and ordering labels such as "30min" and "2h" by their size."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from natsort import natsort_key, natsorted

# The words for a missing value. The first are missing anywhere; among text, the others are levels.
_ABSENT = (
    *("", "NA", "N/A", "NaN", "#N/A", "<NA>"),
    *("[Not Available]", "[Not Applicable]", "[Not Evaluated]", "[Unknown]", "[Pending]"),  # TCGA's
)
MISSING_AS_WRITTEN = (
    *_ABSENT,
    *("n.a.", "-nan", "#NA", "#NV", "NULL", "None", "ND", "missing", "unknown", "Filtered"),
    *(".", "-", "--", "–", "—", "?", "\\N"),
)
ABSENT, MISSING = (frozenset(map(str.lower, words)) for words in (_ABSENT, MISSING_AS_WRITTEN))

_SPACES = " '\u00a0\u202f"  # between thousands
NUMBER = {  # by its decimal mark
    mark: re.compile(
        rf"[-+\u2212]?(?:(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}{_SPACES}]\d{{3}})+)(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:e[-+]?\d+)?|inf|infinity)",
        re.IGNORECASE | re.ASCII,
    )
    for mark, other in ((".", ","), (",", "."))
}
_TO_PLAIN = {
    ".": str.maketrans("\u2212", "-", _SPACES + ","),
    ",": str.maketrans("\u2212,", "-.", _SPACES + "."),
}

# A hyphen after a letter is no minus.
_IN_LABEL = re.compile(r"(\D*?)((?:(?<![^\s_(])-)?\d+(?:[.,]\d+)?(?:e-\d+)?)(.*)", re.DOTALL)
_THOUSANDS = re.compile(r"^([1-9]\d*),(?=\d{3}$)")
_HOUR = 3600
_DAY = 24 * _HOUR
_SECONDS = {
    "s|sec|second": 1,
    "min|minute": 60,
    "h|hr|hour": _HOUR,
    "d|day": _DAY,
    "w|wk|week": 7 * _DAY,
    "mo|month": 30.4 * _DAY,
    "y|yr|year": 365.25 * _DAY,
}
_AFTER_TIME = r"s?(?:p[a-z])?(?![a-z])"  # a plural, and "post infection" or the like
_PREFIXES = {"f": 1e-15, "p": 1e-12, "n": 1e-9, "u": 1e-6, "m": 1e-3, "c": 1e-2, "": 1.0, "k": 1e3}
_DOSE = re.compile(r"([fpnumck]?)(mol|m|gy|g|l|i?u)(?:[/_]([umk]?)(l|g))?(?![a-z])")


class Quantity(NamedTuple):
    before: str
    size: float  # in the base unit, if the unit is known
    unit: str  # that base unit, or ""
    after: str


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
            if NUMBER[mark].fullmatch(cell):
                numbers[index] = float(cell.translate(_TO_PLAIN[mark]))
                break
        else:
            is_word[index] = cell.lower() not in MISSING and cell not in missing
    return numbers[codes], is_word[codes]


def quantities(labels: Iterable[str]) -> dict[str, Quantity]:
    """Read the labels that hold a number. Units count if all have one, or are zero."""
    parts = {x: match.groups() for x in labels if (match := _IN_LABEL.fullmatch(x))}
    plain = {
        label: Quantity(before, float(_THOUSANDS.sub(r"\1", number).replace(",", ".")), "", after)
        for label, (before, number, after) in parts.items()
    }
    # Beside hours, "m" is minutes. Beside days it is months.
    is_brief = any(0 < _in_seconds(x.after.lower().strip(" _-"))[0] < _DAY for x in plain.values())
    read = {label: _with_unit(x, "min" if is_brief else "mo") for label, x in plain.items()}
    units = {x.unit for x in read.values() if x.size}
    if len(units) != 1 or "" in units:
        return plain
    unit = units.pop()
    return {label: x._replace(unit=unit) for label, x in read.items()}


def in_order(labels: Iterable[str]) -> list[str]:
    """Sort times and doses by their size, and other text as anndata does: c2 before c10."""
    labels = natsorted(labels)
    read = quantities(labels)
    if not (any(x.unit for x in read.values()) or is_series(read.values())):
        return labels
    # Labels without a number keep their places.
    by_size = iter(sorted(read, key=lambda x: (natsort_key(read[x].before), read[x].size)))
    return [next(by_size) if label in read else label for label in labels]


def is_series(read: Collection[Quantity]) -> bool:
    """Whether the labels differ only in their size. Subclusters 1.1 and 1.10 do not."""
    sizes = {x.size for x in read}
    return len({(x.before, x.after) for x in read}) == 1 and len(sizes) == len(read)


def _with_unit(plain: Quantity, meaning_of_m: str) -> Quantity:
    text = plain.after.replace("\N{MICRO SIGN}", "u").replace("\N{GREEK SMALL LETTER MU}", "u")
    text = re.sub(r"^m(?=(pi)?(?![a-zA-Z]))", meaning_of_m, text.strip(" _-")).lower()
    seconds, after = _in_seconds(text)
    if seconds:
        return Quantity(plain.before, plain.size * seconds, "s", after)
    if dose := _DOSE.match(text):
        size = plain.size * _PREFIXES[dose[1]] / _PREFIXES[dose[3] or ""]
        return Quantity(plain.before, size, f"{dose[2]}/{dose[4]}", text[dose.end() :])
    seconds, after = _in_seconds(plain.before.lower().strip(" _-"))  # as in "day 3"
    if seconds and not after and len(plain.before) > 1:  # one letter may be a well's row
        return Quantity("", plain.size * seconds, "s", plain.after)
    return plain


def _in_seconds(text: str) -> tuple[float, str]:
    """The unit of time that `text` starts with, or 0, and the rest of it."""
    for names, seconds in _SECONDS.items():
        if match := re.match(f"(?:{names}){_AFTER_TIME}", text):
            return seconds, text[match.end() :]
    return 0, text
