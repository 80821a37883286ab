"""Making text fit a width."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Iterator

from .style import text_inches

# A cluster's label, its name or members, and a count or a note.
_CAPTION = re.compile(r"([\d.]+: )?(.*?)( \((?:[\d,]+|[a-z]|follows depth)\))?", re.DOTALL)
_ACCESSION = re.compile(r" \(GO:\d+\)$")


def shortened(texts: Iterable[object], size: float, inches: float) -> list[str]:
    """Each at most so wide. Those that would then look alike lose their middle, not their end."""

    def fitted(text: str, tail: float) -> str:
        if len(text) * size / 72 <= inches:
            return text
        forms, low = list(_shorter(text, tail)), 0
        high = len(forms) - 1
        while low < high:
            middle = (low + high) // 2 * bool(low)  # most fit as they are
            fits = text_inches([forms[middle]], size) <= inches
            low, high = (low, middle) if fits else (middle + 1, high)
        return forms[low]

    whole = [str(text) for text in texts]
    cut = {text: fitted(text, 0) for text in whole}
    alike = Counter(cut.values())
    return [fitted(text, 0.5) if alike[cut[text]] > 1 else cut[text] for text in whole]


def _shorter(text: str, tail: float) -> Iterator[str]:
    """Ever shorter forms. `tail` is the share of what is kept that comes from the end."""
    yield text
    parts = _CAPTION.fullmatch(text)
    assert parts is not None
    label, body, note = (part or "" for part in parts.groups())
    yield label + (body := _ACCESSION.sub("", body).removesuffix(", …")) + note
    if text.endswith(f", …{note}"):
        yield label + (body := body.partition(", ")[0]) + note
    for kept in range(min(len(body) - 2, 200), 2, -1):
        last = int(tail * kept)
        yield f"{label}{body[: kept - last].rstrip()}…{body[len(body) - last :]}{note}"
    if label:
        yield label.removesuffix(": ") + note


def wrapped(text: str, size: float, inches: float) -> str:
    lines = [""]
    for word in text.split(" "):
        longer = f"{lines[-1]} {word}".lstrip()
        if lines[-1] and text_inches([longer], size) > inches:
            lines.append(word)
        else:
            lines[-1] = longer
    return "\n".join(lines)
