"""The sheets of an xlsx file, as text."""

from __future__ import annotations

import io
import re
import zipfile
from pathlib import Path
from typing import Any

from .numbers import FIELD, find_decimal
from .text import start_of, unpacked

_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")


def is_workbook(path: Path) -> bool:
    return start_of(path).startswith(b"PK\x03\x04")


def cell_name(line: int, column: int) -> str:
    """Such as J8. Both count from 1."""
    from openpyxl.utils import get_column_letter

    return f"{get_column_letter(column)}{line}"


class Workbook:
    def __init__(self, path: Path) -> None:
        with unpacked(path) as stream:
            self._content = stream.read()
        self._book = _open(self._content, data_only=True)
        self.used = [x.title for x in self._book.worksheets if any(map(any, x.values))]

    def texts(self, name: str, decimal: str | None) -> tuple[list[list[str]], str]:
        """Rows of one width, from the sheet's first, and the decimal mark that they all use."""
        self._check_formulas(name)
        rows = list(self._book[name].values)
        mark = decimal or _decimal_of_text(rows)
        width = max(map(len, rows))
        padded = ([*row, *[None] * (width - len(row))] for row in rows)
        return [[_as_text(value, mark) for value in row] for row in padded], mark

    def _check_formulas(self, name: str) -> None:
        """Only a spreadsheet program computes them. Others store no result, or 0 for all."""
        with zipfile.ZipFile(io.BytesIO(self._content)) as archive:
            parts = (part for part in archive.namelist() if "worksheets/" in part)
            if not any(_FORMULA.search(archive.read(part)) for part in parts):
                return
        rows = zip(_open(self._content, data_only=False)[name], self._book[name], strict=True)
        results = [y for x in rows for cell, y in zip(*x, strict=True) if cell.data_type == "f"]
        lacking = [x for x in results if x.value is None and x.data_type == "n"]
        if len(results) > 1 and all(x.value == 0 for x in results):
            lacking = results
        if lacking:
            msg = (
                f"{len(lacking):,} formulas have no stored value, the first in cell "
                f"{lacking[0].coordinate}. Open the file in a spreadsheet program, recalculate "
                "and save it, or replace the formulas by their values."
            )
            raise ValueError(msg)


def _open(content: bytes, *, data_only: bool) -> Any:
    import openpyxl

    try:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only)
    except (KeyError, OSError, zipfile.BadZipFile):
        msg = "This is a zip archive, but no readable xlsx file. Unpack it, or save it as .xlsx."
        raise ValueError(msg) from None
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs write them wrong
    return book


def _decimal_of_text(rows: list[tuple[Any, ...]]) -> str:
    """The mark of numbers that were pasted as text. The first row and column hold names."""
    texts = [[value for value in row[1:] if isinstance(value, str)] for row in rows[1:]]
    return find_decimal(list(enumerate(map(FIELD.join, texts), start=2)), ".") or "."


def _as_text(value: object, decimal: str) -> str:
    if isinstance(value, float):
        return repr(value).replace(".", decimal)
    return "" if value is None else str(value).strip().removesuffix(" 00:00:00")
