"""From a file's bytes to lines of text: compression and encoding."""

from __future__ import annotations

import codecs
import gzip
import io
from pathlib import Path

from .._adata.messages import warn

_MARKS = (  # UTF-32's begins like UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def unpacked(path: Path) -> bytes:
    content = path.read_bytes()
    return gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content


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
        msg = f"--encoding {encoding} is unknown. Try utf-8, utf-16 or a code page such as cp1252."
        raise ValueError(msg) from None
    except UnicodeDecodeError:
        if encoding is not None:
            msg = f"The file is not valid {encoding}. Name its encoding with --encoding."
            raise ValueError(msg) from None
        text = content.decode("cp1252", errors="replace")
        if "\0" not in text:
            warn(
                "The file is not UTF-8, and was read as cp1252. If names look odd, use --encoding."
            )
    if "\0" in text:
        msg = "This is not a text table, nor h5ad, zarr, 10x or xlsx. Convert it to one of these."
        raise ValueError(msg)
    return text.lstrip("\ufeff").rstrip("\x1a")
