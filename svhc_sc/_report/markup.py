"""HTML in which all text is escaped, unless it was made here."""

from __future__ import annotations

import json
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any


class Html(str):
    """Markup that needs no more escaping."""


def joined(parts: Iterable[object], between: str = "") -> Html:
    return Html(between.join(x if isinstance(x, Html) else escape(str(x)) for x in parts))


def tag(name: str, /, *children: object, **attributes: object) -> Html:
    """An attribute's name drops a final underscore, and has hyphens for the others."""
    written = (
        f' {key.rstrip("_").replace("_", "-")}="{escape(str(value))}"'
        for key, value in attributes.items()
    )
    end = "" if name in ("img", "input", "meta") else f"{joined(children)}</{name}>"
    return Html(f"<{name}{''.join(written)}>{end}")


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> Html:
    head = tag("tr", *(tag("th", heading) for heading in headings))
    body = (tag("tr", *(tag("td", cell) for cell in row)) for row in rows)
    return tag("div", tag("table", tag("thead", head), tag("tbody", *body)), class_="table")


def bullets(lines: Iterable[str], **attributes: object) -> Html:
    return tag("ul", *(tag("li", line) for line in lines), **attributes)


def as_json(data: Any) -> Html:
    """For a script element, which a "<" could end."""
    text = json.dumps(data, separators=(",", ":"), allow_nan=False, ensure_ascii=False)
    return Html(text.replace("<", "\\u003c"))
