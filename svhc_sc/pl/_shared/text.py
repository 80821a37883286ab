"""Measuring text, and making it fit: by a smaller font, by shortening, or by wrapping."""

from __future__ import annotations

import re
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import lru_cache

import numpy as np
from matplotlib import rcParams
from matplotlib.font_manager import FontProperties, findfont
from matplotlib.textpath import text_to_path

POINTS_PER_INCH = 72
SMALLEST_FONT = 5.0  # below it, text counts as unreadable
LINE_SPACING = 1.3  # of the font size
TITLE_SCALE = 1.2  # of the font size

_PAGE_WIDTH = 8  # inches; a figure up to this wide is taken to be for print
_N_MEASURED = 20  # measuring is slow, so only the lines with the most characters are measured
_N_REMEMBERED = 4096  # widths of lines; a layout asks for the same ones many times
_WIDTH_MARGIN = 1.05
_MOST_KEPT = 200  # characters of a shortened text

# A cluster's label, its name or members, and a count or a note: "2.1: CD3D, CD3E, … (40)".
_CLUSTER_CAPTION = re.compile(
    r"([\d.]+: )?(.*?)((?: \((?:[\d,]+|[a-z]|"
    r"(?:follows|ribosomal|mitochondrial|haemoglobin|controls|one gene)[a-z, ]*)\))*)",
    re.DOTALL,
)
_GO_ACCESSION = re.compile(r" \(GO:\d+\)$")


def base_font(width: float = np.inf) -> float:
    """Three quarters of scanpy's font size, or less in a narrow figure of this `width`."""
    fontsize = 0.75 * rcParams["font.size"]
    if width <= _PAGE_WIDTH:
        # 6 points for one column of a page (3.5 inches), and 8 for two.
        for_print = max(6.0, 4 + 4 * width / 7)
        fontsize = min(fontsize, for_print)
    return max(SMALLEST_FONT, fontsize)


def fitting_font(n_labels: int, inches: float, largest: float) -> float | None:
    """The size at which so many lines fit side by side, or None if they could not be read."""
    fontsize = min(largest, 0.9 * POINTS_PER_INCH * inches / n_labels)
    return fontsize if fontsize >= SMALLEST_FONT else None


def line_inches(fontsize: float) -> float:
    """The height of a line of text."""
    return LINE_SPACING * fontsize / POINTS_PER_INCH


def text_inches(texts: Iterable[str], fontsize: float) -> float:
    """The width of the widest text. It is measured without a figure."""
    font = FontProperties(size=fontsize)
    lines = [line for text in texts for line in text.splitlines()]
    font_file = findfont(font)
    longest = sorted(lines, key=len)[-_N_MEASURED:]
    widest = max((_line_points(line, font, font_file) for line in longest), default=0.0)
    return _WIDTH_MARGIN * widest / POINTS_PER_INCH


@lru_cache(maxsize=_N_REMEMBERED)
def _line_points(line: str, font: FontProperties, _font_file: str) -> float:
    """The width of a line. The file is part of the key, since settings can change a family's."""
    width, _, _ = text_to_path.get_text_width_height_descent(line, font, ismath=False)
    return width


def wrapped(text: str, fontsize: float, inches: float) -> str:
    """Break a text between words, into lines of at most this width."""
    lines = [""]
    for word in text.split(" "):
        longer = f"{lines[-1]} {word}".lstrip()
        if lines[-1] and text_inches([longer], fontsize) > inches:
            lines.append(word)
        else:
            lines[-1] = longer
    return "\n".join(lines)


def shortened(texts: Iterable[object], fontsize: float, inches: float) -> list[str]:
    """Cut each text to this width. Those that would then look alike lose their middle instead."""
    originals = [str(text) for text in texts]
    without_end = {text: _shorten(text, fontsize, inches, end_share=0) for text in originals}
    n_alike = Counter(without_end.values())
    labels = []
    for text in originals:
        label = without_end[text]
        if n_alike[label] > 1:
            label = _shorten(text, fontsize, inches, end_share=0.5)
        labels.append(label)
    return labels


def split_note(text: str) -> tuple[str, str]:
    """A caption, and the count or the mark in brackets at its end."""
    match = _CLUSTER_CAPTION.fullmatch(text)
    assert match is not None  # its middle group matches anything
    return text.removesuffix(match[3]), match[3].strip()


def _shorten(text: str, fontsize: float, inches: float, *, end_share: float) -> str:
    """The longest form of a text that fits, or else its shortest."""

    def fits(form: str) -> bool:
        return text_inches([form], fontsize) <= inches

    # Few letters are wider than the font size, so a short text needs no measuring.
    if len(text) * fontsize / POINTS_PER_INCH <= inches or fits(text):
        return text
    forms = [text, *_shorter_forms(text, end_share)]
    first_fitting = bisect_left(forms, True, lo=1, hi=len(forms) - 1, key=fits)
    return forms[first_fitting]


def _shorter_forms(text: str, end_share: float) -> Iterator[str]:
    """Yield ever shorter forms of a text. All keep a cluster's label and the note at the end.

    Of the characters that are kept between those two, `end_share` come from the end.
    """
    match = _CLUSTER_CAPTION.fullmatch(text)
    assert match is not None  # its middle group matches anything
    label, body, note = match.groups(default="")

    body = _GO_ACCESSION.sub("", body).removesuffix(", …")
    yield label + body + note

    lists_members = text.endswith(f", …{note}")
    if lists_members:
        body = body.partition(", ")[0]
        yield label + body + note

    for n_kept in range(min(len(body) - 2, _MOST_KEPT), 2, -1):
        n_from_end = int(end_share * n_kept)
        beginning = body[: n_kept - n_from_end].rstrip()
        end = body[len(body) - n_from_end :]
        yield f"{label}{beginning}…{end}{note}"

    if label:
        yield label.removesuffix(": ") + note
