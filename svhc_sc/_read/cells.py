"""From a text or xlsx file to rows of cells, and from many cells to numbers."""

from __future__ import annotations

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, compress, islice
from operator import itemgetter
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple
from unicodedata import normalize

import numpy as np
import pandas as pd
from charset_normalizer import from_bytes

from .._adata.columns import MISSING, MISSING_AS_WRITTEN, NUMBER, listing, to_numbers
from .._core.runtime import memory
from .._core.runtime.audience import option, option_set

FIELD = "\x01"  # stands between the cells of a row: no text holds it, so it needs no quoting
GEO_LINE = re.compile(r"!(series|sample)_", re.IGNORECASE)
# Given more code pages to choose from, the detector garbles short files.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_PACKINGS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY&SY": bz2, rb"\xfd7zXZ\x00": lzma}
_MAGIC_BYTES = 512  # those that tell a file's format
_R = (
    "This is an R file (.rds or .RData). In R, load it with readRDS() or load(). Save a matrix "
    "with write.csv(), a SingleCellExperiment with zellkonverter::writeH5AD(), and a Seurat "
    "object likewise after Seurat::as.SingleCellExperiment()."
)
FOREIGN_ENDINGS = {
    "rds|rda|rdata|robj": _R,
    "loom": 'This is a loom file. Convert it: anndata.io.read_loom(file).write_h5ad("out.h5ad").',
    "h5seurat": 'This is an h5Seurat file. In R, run SeuratDisk::Convert(file, dest = "h5ad").',
}
_FOREIGN_CONTENTS = {
    rb"X\n\0\0\0[\2\3]|RD[XAB][23]\n": _R,
    rb"\xd0\xcf\x11\xe0": "This is an old Excel file (.xls), or encrypted. Save it as .xlsx.",
    rb"\x89HDF": "This is a compressed HDF5 file. Unpack it first.",
    rb"(?s:.{257})ustar[\0 ]": "This is a tar archive. Unpack it, and name a file or folder in it.",
    rb"\^(DATABASE|SERIES|DATASET) = ": "This is a GEO SOFT file. Download the series matrix.",
}
_SEPARATORS = ("\t", ";", ",", "|", " ")
_DECLARATION = re.compile(r'"?sep=(.)"?')  # Excel's way to name the separator
_N_CELLS_JUDGED = 50  # of a row, to tell its separator
N_LAST_ROWS = 30  # enough to get past footnotes and summary rows
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|Err:\d+")
_INTEGER = re.compile(rf"{FIELD} *\d\d+ *{FIELD}")
_MOST_MARKERS = 2  # such as "<LOD" and ">ULOQ", which stand for values
_CELLS_PER_BLOCK = 2**17  # pandas's cost for a call is then small, and so is a block's memory
_MOST_READ_EXACTLY = 2**16  # cells, which then take a tenth of a second
_MARKED_CELLS_JUDGED = 2000  # more would seldom change the vote on the decimal mark


class Request(SimpleNamespace):
    """The arguments of `read`, of which those that are None are detected."""

    @cached_property
    def notes(self) -> list[str]:
        """What to tell the user of the reading."""
        return []

    @cached_property
    def missing(self) -> frozenset[str]:
        return frozenset(str(word).strip() for word in self.na_values or ())


@dataclass
class Row:
    """The cells stay one string until they are asked for, since splitting is what takes time."""

    line: int
    text: str  # with FIELD between the cells

    @cached_property
    def cells(self) -> list[str]:
        return [cell.strip() for cell in self.text.split(FIELD)]

    @property
    def width(self) -> int:
        return self.text.count(FIELD) + 1

    @property
    def name(self) -> str:
        return self.text.partition(FIELD)[0].strip()

    @property
    def is_comment(self) -> bool:
        return self.name.startswith(("#", "!", "//"))

    def rewrite(self, text: str) -> None:
        self.text = text
        vars(self).pop("cells", None)


class Source(NamedTuple):
    """One way to read a file: one of its sheets, or its lines split by one separator."""

    rows: list[Row]  # those that are not empty
    usual_decimal: str  # the mark that the separator implies
    decimal: str | None = None  # if it is known


def open_table(request: Request) -> Source:
    """Open a file that is mostly numbers, which tell its separator."""
    if content := _workbook(request.path):
        sheets = _worksheets(content)
        name = request.sheet or (next(iter(sheets)) if len(sheets) == 1 else "")
        if name not in sheets:
            msg = f"Choose a sheet with {option('sheet')}. These have content: {listing(sheets)}."
            raise ValueError(msg)
        return _of_worksheet(content, sheets[name], request.decimal)

    sep = {"tab": "\t", "\\t": "\t", "space": " "}.get(request.sep, request.sep)
    if sep is not None and len(sep) != 1:
        msg = f"{option('sep')} must be one character, 'tab' or 'space', not {sep!r}."
        raise ValueError(msg)
    lines = lines_of(request.path, request.encoding)
    sep = sep or max(_separators(lines), key=lambda sep: _plausibility(lines, sep))
    return Source(_split(_drained(lines), sep), "," if sep == ";" else ".", request.decimal)


def open_every_way(path: Path, encoding: str | None) -> list[Source]:
    """Open a file that may be all words: each of its sheets, or split by each separator."""
    if content := _workbook(path):
        return [_of_worksheet(content, sheet, ".") for sheet in _worksheets(content).values()]
    lines = lines_of(path, encoding)
    return [Source(_try_split(lines, x), "," if x == ";" else ".") for x in _separators(lines)]


@contextmanager
def unpacked(path: Path) -> Iterator[Any]:
    """Open a file for its bytes, as they are under any compression."""
    with path.open("rb") as file:
        try:
            for mark, packing in 2 * list(_PACKINGS.items()):  # GEO gzips files that are packed
                if re.match(mark, file.peek(_MAGIC_BYTES)):
                    file = packing.open(file)
            for mark, cure in _FOREIGN_CONTENTS.items():
                if re.match(mark, file.peek(_MAGIC_BYTES)):
                    raise ValueError(cure)
            yield file
        except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
            msg = f"{path.name!r} cannot be unpacked ({error}). Download or copy it again."
            raise ValueError(msg) from None


def lines_of(path: Path, encoding: str | None) -> list[str]:
    """`encoding` serves all files of a run, so it gives way where one is plainly Unicode."""
    try:
        codecs.lookup(encoding or "utf-8")
        with unpacked(path) as file:
            raw = [line.decode(errors="replace") for line in file] or [""]
            # Only if it is no UTF-8, since the detector takes some valid UTF-8 for cp1252.
            if any("\ufffd" in line or "\0" in line for line in raw):
                raw.clear()
                file.seek(0)
                raw = _decoded(file.read(), encoding).split("\n")
    except LookupError:
        msg = f"{option_set('encoding', encoding)} is unknown. Try one such as cp1250 or shift_jis."
        raise ValueError(msg) from None
    is_geo = GEO_LINE.match(raw[0]) and len(raw) > 1  # it has carriage returns inside its cells
    lines = []
    for text in _drained(raw):
        text = normalize("NFC", text.removesuffix("\n"))  # macOS writes accents apart from letters
        parts = text.removesuffix("\r").split("\r") if "\r" in text and not is_geo else [text]
        for part in parts:
            lines.append(part.strip("\ufeff\r\x1a"))
    return lines


def _decoded(content: bytes, encoding: str | None) -> str:
    found = from_bytes(content, cp_isolation=_ENCODINGS, preemptive_behaviour=False).best()
    try:
        is_detected = found is not None and (found.bom or not encoding)
        text = str(found) if is_detected else content.decode(encoding or "utf-8")
    except UnicodeError:
        msg = (
            f"This is not text in {encoding or 'Unicode or cp1252'}. Save it as UTF-8, or name its "
            f"encoding with {option('encoding')}, such as cp1251, shift_jis or gbk."
        )
        raise ValueError(msg) from None
    if "\0" in text:
        msg = "This is not a text table, nor h5ad, zarr, 10x or xlsx. Convert it to one of these."
        raise ValueError(msg)
    return text


def _drained(lines: list[str]) -> Iterator[str]:
    """Take the lines out of their list one by one, so that the text is never in memory twice."""
    lines.reverse()
    while lines:
        yield lines.pop()


def common_width(rows: list[Row]) -> int:
    """Of rows with several cells; 0 if there are none."""
    widths = Counter(row.width for row in reversed(rows) if row.width > 1)
    return widths.most_common(1)[0][0] if widths else 0


def _separators(lines: list[str]) -> Sequence[str]:
    if declaration := _DECLARATION.fullmatch(lines[0]):
        return declaration[1]
    return "\t" if GEO_LINE.match(lines[0]) and '\t"' in lines[0] else _SEPARATORS


def _plausibility(lines: list[str], sep: str) -> float:
    """The right separator gives the most values, in rows of one width."""
    rows = _try_split(lines[:N_LAST_ROWS] + lines[N_LAST_ROWS:][-N_LAST_ROWS:], sep)
    width = common_width(rows)
    usual = [row for row in rows if row.width == width]
    if not usual:
        return 0
    starts = (row.text.split(FIELD, _N_CELLS_JUDGED)[1:_N_CELLS_JUDGED] for row in usual)
    are_values = [is_value(cell.strip()) for cells in starts for cell in cells]
    score = np.mean(are_values) * sum(are_values) / len(usual)  # their share, times those in a row
    return len(usual) / len(rows) * (0.01 + float(score))  # a table of words counts a little


def _try_split(lines: list[str], sep: str) -> list[Row]:
    try:
        return _split(lines, sep)
    except ValueError:
        return []


def _split(lines: Iterable[str], sep: str) -> list[Row]:
    """Put FIELD for each separator that is not in quotes. A quoted cell may span lines."""
    rows = []
    remaining = enumerate(lines, start=1)
    for number, line in remaining:
        has_open_quote = '"' in line and line.count('"') % 2 == 1
        # A quote in a comment must not swallow the lines after it. GEO does not escape its own.
        if (has_open_quote and line.startswith("#")) or (sep == "\t" and GEO_LINE.match(line)):
            line = line.replace('"', "")
        if '"' in line:
            # Mostly only the name is quoted, and the numbers after it need not go through `csv`.
            end = line.find(sep, line.rfind('"'))
            if has_open_quote or sep == " " or end < 0:
                end = len(line)
            quoted = line.strip() if sep == " " else line[:end]
            onward = chain([quoted], (f"\n{text}" for _, text in remaining))
            try:
                cells = next(csv.reader(onward, delimiter=sep, skipinitialspace=True))
            except csv.Error as error:
                msg = f"Line {number} cannot be split ({error}). Check quotes and {option('sep')}."
                raise ValueError(msg) from None
            text = FIELD.join(cells) + line[end:].replace(sep, FIELD)
        elif sep == " ":
            text = FIELD.join(filter(None, line.split(" ")))
        else:
            text = line.replace(sep, FIELD)
        if text.lstrip(FIELD + " \t\u00a0") and not (number == 1 and _DECLARATION.fullmatch(line)):
            rows.append(Row(number, text))
    return rows


def _workbook(path: Path) -> bytes | None:
    with unpacked(path) as file:
        return file.read() if file.peek(_MAGIC_BYTES).startswith(b"PK\3\4") else None


def _worksheets(content: bytes, *, data_only: bool = True) -> dict[str, Any]:
    """Those with content, by name."""
    import openpyxl

    try:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only)
    except (KeyError, OSError, zipfile.BadZipFile):
        msg = "This is a zip archive, but no readable xlsx file. Unpack it, or save it as .xlsx."
        raise ValueError(msg) from None
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs write them wrong
    return {sheet.title: sheet for sheet in book.worksheets if any(map(any, sheet.values))}


def _of_worksheet(content: bytes, sheet: Any, decimal: str | None) -> Source:
    _check_formulas(content, sheet)
    values = list(sheet.values)
    # Numbers may have been pasted as text. The first row and column hold names.
    texts = (FIELD.join(x for x in row[1:] if isinstance(x, str)) for row in values[1:])
    mark = decimal or _find_decimal(list(enumerate(texts, start=2)), ".") or "."

    def as_text(value: object) -> str:
        if isinstance(value, float):
            return repr(value).replace(".", mark)
        return "" if value is None else str(value).strip().removesuffix(" 00:00:00")

    width = max(map(len, values))
    padded = ([*map(as_text, row), *[""] * (width - len(row))] for row in values)
    rows = [Row(line, FIELD.join(cells)) for line, cells in enumerate(padded, 1) if any(cells)]
    return Source(rows, mark, mark)


def _check_formulas(content: bytes, sheet: Any) -> None:
    """Only a spreadsheet program computes them. Others store no result, or 0 for all."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = (archive.read(part) for part in archive.namelist() if "worksheets/" in part)
        if not any(re.search(rb"<(\w+:)?f[ >/]", part) for part in parts):
            return
    rows = zip(_worksheets(content, data_only=False)[sheet.title], sheet, strict=True)
    results = [y for x in rows for cell, y in zip(*x, strict=True) if cell.data_type == "f"]
    lacking = [x for x in results if x.value is None and x.data_type == "n"]
    if len(results) > 1 and all(x.value == 0 for x in results):
        lacking = results
    if lacking:
        msg = (
            f"{len(lacking):,} formulas have no stored value, the first in cell "
            f"{lacking[0].coordinate}. Recalculate and save the file in a spreadsheet program."
        )
        raise ValueError(msg)


def is_number(cell: str) -> bool:
    return bool(NUMBER["."].fullmatch(cell) or NUMBER[","].fullmatch(cell))


def is_value(cell: str) -> bool:
    return cell.lower() in MISSING or is_number(cell)


def is_text(cells: Sequence[str], missing: Collection[str] = ()) -> bool:
    """Whether a row or a column holds words. Numbers beside a word or two have bad cells."""
    numbers, is_word = to_numbers(cells, ".,", missing)
    n_numbers = int(np.count_nonzero(~np.isnan(numbers)))
    words = [cell for cell in compress(cells, is_word) if not _SPREADSHEET_ERROR.fullmatch(cell)]
    return len(words) > n_numbers and (n_numbers == 0 or len(set(words)) > _MOST_MARKERS)


def read_values(
    rows: list[Row], places: list[int], source: Source, missing: Collection[str]
) -> tuple[np.ndarray, np.ndarray, str]:
    """The columns at `places`, which ascend; a mask of their words; and the decimal mark.

    The text can be over twice the size of its numbers. So a large table's rows are emptied as they
    are parsed, unless they have such words: take the other columns first.
    """
    memory.require(
        2 * 8 * len(rows) * len(places),  # the values, and their transpose
        f"Reading {len(rows):,} rows of {len(places):,} values",
        "Split the table, or convert it to a sparse h5ad or mtx file.",
    )
    n_after, pick = rows[0].width - 1 - places[-1], itemgetter(*places)

    def values_in(row: Row) -> str:
        if places[-1] - places[0] < len(places):  # side by side, they need not be split
            return row.text.split(FIELD, places[0])[-1].rsplit(FIELD, n_after)[0]
        return FIELD.join(pick(row.text.split(FIELD)))

    blocks, masks, decimal = [], [], source.decimal
    is_small = len(rows) * len(places) <= _MOST_READ_EXACTLY  # pandas may round the 16th digit
    step = max(_CELLS_PER_BLOCK // len(places), 1)
    for block in (rows[start : start + step] for start in range(0, len(rows), step)):
        lines = [(row.line, values_in(row)) for row in block]
        decimal = decimal or _find_decimal(lines, source.usual_decimal)
        mark = decimal or "."  # until a number has one, either reads the same
        text = "".join(own + FIELD for _, own in lines)
        is_word = np.zeros(len(block) * len(places), dtype=bool)
        if is_small or (numbers := _plain_numbers(text, mark, missing)) is None:
            numbers, is_word = to_numbers(text.split(FIELD)[:-1], mark, missing)
        blocks.append(numbers.reshape(len(block), -1))
        masks.append(is_word.reshape(len(block), -1))
        for k in () if is_small else np.flatnonzero(~masks[-1].any(axis=1)):
            block[k].rewrite("")
    values = np.concatenate(blocks, dtype=np.float64)
    blocks.clear()
    for marker in to_numbers(missing, ".,")[0]:  # such as 0, which may be written as 0.0
        values[values == marker] = np.nan
    return values, np.concatenate(masks), decimal or source.usual_decimal


def _plain_numbers(text: str, decimal: str, missing: Collection[str]) -> np.ndarray | None:
    """A fast route for cells that are each followed by FIELD. None unless all are plain."""
    content, field = text.encode(), FIELD.encode()
    are_digits = not content.translate(None, b"0123456789" + field)
    if are_digits and not content.startswith(field) and 2 * field not in content:
        counts = np.fromstring(content, dtype=np.int64, sep=FIELD)  # in a third of pandas's time
        return counts if counts.max() < np.iinfo(np.int64).max else None
    try:
        # As one long column, so that the time does not depend on the table's shape.
        column = pd.read_csv(
            io.BytesIO(content),
            names=["value"],
            sep="\x02",  # which does not occur
            lineterminator=FIELD,
            quoting=csv.QUOTE_NONE,
            skip_blank_lines=False,
            dtype=np.float64,
            decimal=decimal,
            keep_default_na=False,
            na_values=[*MISSING_AS_WRITTEN, *MISSING, *missing],
            low_memory=False,
        )
    except ValueError:
        return None
    return column["value"].to_numpy()


def voted_decimal(cells: Iterable[str]) -> str | None:
    """The mark that most cells need, if any needs one: 1.467 is a number by both."""
    marked = (cell.strip() for cell in cells if "." in cell or "," in cell)
    votes: Counter[str] = Counter()
    for cell in islice(marked, _MARKED_CELLS_JUDGED):
        fitting = [mark for mark, pattern in NUMBER.items() if pattern.fullmatch(cell)]
        if len(fitting) == 1:
            votes[fitting[0]] += 1
    return votes.most_common(1)[0][0] if votes else None


def _find_decimal(rows: list[tuple[int, str]], usual: str) -> str | None:
    """The mark of some rows of values, given as (line, text). None if no number has one."""
    marked = [(line, text) for line, text in rows if "." in text or "," in text]
    if voted := voted_decimal(cell for _, text in marked for cell in text.split(FIELD)):
        return voted
    for line, text in marked:
        for cell in map(str.strip, text.split(FIELD)):
            mark = "," if "," in cell else "."
            if mark not in cell or not is_number(cell):
                continue
            # A lone 0 or 1 stands among fractions too.
            if mark == usual and not any(_INTEGER.search(f"{FIELD}{x}{FIELD}") for _, x in rows):
                return usual
            other = "," if mark == "." else "."
            msg = (
                f"Line {line}: {cell!r} may have a decimal mark or a thousands separator. If it "
                f"means {cell.replace(mark, '')}, pass {option_set('decimal', other)}, and "
                f"otherwise {option_set('decimal', mark)}."
            )
            raise ValueError(msg)
    return None
