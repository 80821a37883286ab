"""The lines of a text file, whatever its compression and encoding."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from ..._adata.messages import warn
from ..._core.runtime.audience import option, option_set
from .foreign import check_content

GEO_LINE = re.compile(r"!(series|sample)_", re.IGNORECASE)
_BYTE_ORDER_MARKS = (  # UTF-32's begins like UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PACKINGS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_MOST_PACKINGS = 2  # GEO gzips files that were gzipped already
_START_BYTES = 4096  # enough to tell a format and an encoding
N_LAST_LINES = 30  # enough to get past footnotes and summary rows

Line = tuple[int, str]  # its number from 1, and its text without the line break


@contextmanager
def unpacked(path: Path) -> Iterator[IO[bytes]]:
    with ExitStack() as opened:
        stream = opened.enter_context(path.open("rb"))
        try:
            for _ in range(_MOST_PACKINGS):
                start = stream.peek(_START_BYTES)
                for mark, unpack in _PACKINGS.items():
                    if re.match(mark, start):
                        stream = opened.enter_context(unpack(stream))
            yield stream
        except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
            msg = f"{path.name!r} cannot be unpacked ({error}). Download or copy it again."
            raise ValueError(msg) from None


def start_of(path: Path) -> bytes:
    with unpacked(path) as stream:
        return stream.read(_START_BYTES)


class TextFile:
    """Yields its lines, as often as asked. Only the last few are held in memory."""

    def __init__(self, path: Path, encoding: str | None = None) -> None:
        start = start_of(path)
        check_content(start)
        self._path = path
        self._encoding = encoding or _marked_encoding(start)
        self._errors = "strict"
        # GEO has carriage returns inside its descriptions.
        is_geo = GEO_LINE.match(start.decode("latin-1")) and b"\n" in start
        self._newline = "\n" if is_geo else None
        self.last_lines = self._settle_encoding()

    def __iter__(self) -> Iterator[Line]:
        encoding = self._encoding or "utf-8"
        with (
            unpacked(self._path) as stream,
            io.TextIOWrapper(stream, encoding, self._errors, self._newline) as text,
        ):
            for number, line in enumerate(text, start=1):
                if "\0" in line:
                    msg = (
                        "This is not a text table, nor h5ad, zarr, 10x or xlsx. "
                        "Convert it to one of these."
                    )
                    raise ValueError(msg)
                yield number, line.strip("\ufeff\r\n\x1a")

    def _settle_encoding(self) -> list[Line]:
        """Go through the file without parsing it, and return its last lines."""
        try:
            return list(deque(self, N_LAST_LINES))
        except LookupError:
            msg = (
                f"{option_set('encoding', self._encoding)} is unknown. "
                "Try utf-8, utf-16 or a code page such as cp1252."
            )
            raise ValueError(msg) from None
        except UnicodeError:
            if self._encoding is not None:
                msg = (
                    f"The file is not valid {self._encoding}. "
                    f"Name the right one with {option('encoding')}."
                )
                raise ValueError(msg) from None
        self._encoding, self._errors = "cp1252", "replace"
        last_lines = self._settle_encoding()
        warn(
            "A file is not UTF-8, and was read as cp1252. If names look odd, save it as UTF-8. "
            f"For the table of values you can also pass {option('encoding')}."
        )
        return last_lines


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    if start.count(0) > len(start) / 4:  # in UTF-16, every other byte of plain text is zero
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return None
