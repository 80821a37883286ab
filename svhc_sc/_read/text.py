"""From a file's bytes to lines of text: compression and encoding."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable
from pathlib import Path

from .._adata.messages import warn
from .._core.runtime.audience import option, option_set

_MARKS = (  # UTF-32's begins like UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PACKINGS: dict[bytes, Callable[[bytes], bytes]] = {
    rb"\x1f\x8b": gzip.decompress,
    rb"BZh\d1AY&SY": bz2.decompress,
    rb"\xfd7zXZ\x00": lzma.decompress,
}
_MOST_PACKINGS = 2  # GEO gzips files that were gzipped already


def unpacked(path: Path) -> bytes:
    content = path.read_bytes()
    for _ in range(_MOST_PACKINGS):
        unpack = next((x for mark, x in _PACKINGS.items() if re.match(mark, content)), None)
        try:
            content = content if unpack is None else unpack(content)
        except (EOFError, OSError, ValueError, lzma.LZMAError, zlib.error) as error:
            msg = f"{path.name!r} cannot be unpacked ({error}). Download or copy it again."
            raise ValueError(msg) from None
    return content


def to_lines(content: bytes, encoding: str | None = None) -> list[str]:
    return list(io.StringIO(_decode(content, encoding), newline=None))


def _decode(content: bytes, encoding: str | None) -> str:
    encoding = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    start = content[:4096]
    if encoding is None and start.count(0) > len(start) / 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        msg = (
            f"{option_set('encoding', encoding)} is unknown. "
            "Try utf-8, utf-16 or a code page such as cp1252."
        )
        raise ValueError(msg) from None
    except UnicodeDecodeError:
        if encoding is not None:
            msg = f"The file is not valid {encoding}. Name the right one with {option('encoding')}."
            raise ValueError(msg) from None
        text = content.decode("cp1252", errors="replace")
        if "\0" not in text:
            warn(
                "A file is not UTF-8, and was read as cp1252. If names look odd, save it as UTF-8. "
                f"For the table of values you can also pass {option('encoding')}."
            )
    if "\0" in text:
        msg = "This is not a text table, nor h5ad, zarr, 10x or xlsx. Convert it to one of these."
        raise ValueError(msg)
    return text.lstrip("\ufeff").rstrip("\x1a")
