"""Reading cells as numbers: decimal marks, thousands separators and missing values."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable

import numpy as np

from .._core.runtime.audience import option_set

MISSING = frozenset(
    ("", "na", "n/a", "n.a.", "nan", "-nan", "#n/a", "#na", "<na>", "null", "none", "missing")
) | frozenset((".", "-", "--", "–", "—", "?", "\\n", "#nv"))
_ENOUGH_EVIDENCE = 200


class Exact(str):
    """A spreadsheet's own number, which has a decimal point whatever the text around it has."""


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    mark, groups = re.escape(decimal), rf"[1-9]\d{{0,2}}(?:[{group} '\u00a0\u202f]\d{{3}})+"
    digits = rf"(?:(?:\d+|{groups})(?:{mark}\d*)?|{mark}\d+)(?:e[-+]?\d+)?"
    return re.compile(rf"[-+\u2212]?(?:{digits}|inf|infinity)", re.IGNORECASE | re.ASCII)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_SPACES = {" ": None, "'": None, "\u00a0": None, "\u202f": None, "\u2212": "-"}
_TO_PLAIN = {
    ".": str.maketrans({**_SPACES, ",": None}),
    ",": str.maketrans({**_SPACES, ".": None, ",": "."}),
}
_UNUSUAL = re.compile(r"[^-+0-9.eE\t]")


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def is_value(cell: str) -> bool:
    return cell.lower() in MISSING or is_number(cell)


def marks_for(cell: str) -> list[str]:
    """The decimal marks with which it is a number."""
    return [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]


def implied_decimal(sep: str | None) -> str:
    return "," if sep == ";" else "."


def find_decimal(rows: Iterable[tuple[int, list[str]]], sep: str | None) -> str:
    """The mark that most cells need. `rows` are (line, values)."""
    votes: Counter[str] = Counter()
    doubtful: dict[str, tuple[int, str]] = {}  # the first such as 1.467, by its mark
    among_integers = False
    for line, cells in rows:
        among_integers = among_integers or any(len(x) > 1 and x.isdigit() for x in cells)
        text = "".join(cells)
        for cell in cells if "." in text or "," in text else ():
            if ("." in cell or "," in cell) and not isinstance(cell, Exact):
                if len(fitting := marks_for(cell)) == 1:
                    votes[fitting[0]] += 1
                elif fitting:
                    doubtful.setdefault("," if "," in cell else ".", (line, cell))
        if votes.total() >= _ENOUGH_EVIDENCE:
            break
    if votes:
        return votes.most_common(1)[0][0]
    for mark, (line, cell) in doubtful.items():
        if among_integers or mark != implied_decimal(sep):
            other_mark = "," if mark == "." else "."
            msg = (
                f"Line {line}: {cell!r} may have a decimal mark or a thousands separator. If it "
                f"means {cell.replace(mark, '')}, pass {option_set('decimal', other_mark)}, and "
                f"otherwise {option_set('decimal', mark)}."
            )
            raise ValueError(msg)
    return implied_decimal(sep)


def to_numbers(cells: list[str], decimal: str) -> np.ndarray | int:
    """The numbers, or the index of the first cell that is none."""
    if decimal == "." and not _UNUSUAL.search("\t".join(cells)):
        try:
            return np.array(cells, dtype=np.float64)
        except ValueError:
            pass
    numbers = np.full(len(cells), np.nan)
    for index, cell in enumerate(cells):
        mark = "." if isinstance(cell, Exact) else decimal
        if _NUMBER[mark].fullmatch(cell):
            numbers[index] = float(cell.translate(_TO_PLAIN[mark]))
        elif cell.lower() not in MISSING:
            return index
    return numbers
