"""HTML in which all text is escaped, unless it was made here; and numbers as the page shows them.

Names of genes, terms and traits come from the user's files, so none may be taken for markup.
"""

from __future__ import annotations

import json
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

import numpy as np

_WITHOUT_END_TAG = ("img", "input", "meta")


class Html(str):
    """Markup that needs no more escaping."""


def joined(parts: Iterable[object], between: str = "") -> Html:
    return Html(between.join(_escaped(part) for part in parts))


def _escaped(part: object) -> str:
    return part if isinstance(part, Html) else escape(str(part))


def tag(name: str, /, *children: object, **attributes: object) -> Html:
    """An HTML element. The keywords `class_` and `aria_live` give "class" and "aria-live"."""
    start = name
    for keyword, value in attributes.items():
        attribute = keyword.rstrip("_").replace("_", "-")
        start += f' {attribute}="{escape(str(value))}"'
    if name in _WITHOUT_END_TAG:
        return Html(f"<{start}>")
    return Html(f"<{start}>{joined(children)}</{name}>")


def section(heading: str, *children: object, id: str) -> Html:
    return tag("section", tag("h2", heading), *children, id=id)


def html_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> Html:
    head = tag("thead", _table_row("th", headings))
    body = tag("tbody", *(_table_row("td", row) for row in rows))
    return tag("div", tag("table", head, body), class_="table")


def _table_row(field_tag: str, fields: Sequence[object]) -> Html:
    return tag("tr", *(tag(field_tag, field) for field in fields))


def bullets(lines: Iterable[str], **attributes: object) -> Html:
    return tag("ul", *(tag("li", line) for line in lines), **attributes)


def as_json(data: Any) -> Html:
    """JSON for a script element. It has no "<", which could end that element."""
    text = json.dumps(data, separators=(",", ":"), allow_nan=False, ensure_ascii=False)
    return Html(text.replace("<", "\\u003c"))


def format_correlation(correlation: float) -> str:
    if np.isnan(correlation):
        return ""
    rounded = round(correlation, 2) + 0  # adding 0 turns -0.0 into 0.0
    return f"{rounded:.2f}".replace("-", "−")


def format_pvalue(pvalue: float) -> str:
    if np.isnan(pvalue):
        return "not tested"
    if pvalue == 0:  # too small for a float
        return "<\u00a01e−300"
    return f"{pvalue:.2g}".replace("-", "−")
