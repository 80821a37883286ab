"""The whole report, as one page that needs nothing else."""

from __future__ import annotations

from base64 import b64encode
from collections.abc import Callable
from hashlib import sha256
from importlib.resources import files
from pathlib import Path

from anndata import AnnData

from .._adata.columns import plain_columns
from .._adata.result.present import find_present
from .._read.headings import symbol_column
from .account import steps_section, warnings_section
from .clusters import Clusters
from .figures import figures
from .markup import Html, as_json, joined, tag
from .subject import Subject


def write_page(
    adata: AnnData,
    path: Path,
    key: str,
    gene_symbols: str | None,
    title: str | None,
    reword: Callable[[str], str] = str,
) -> None:
    gene_symbols = gene_symbols or symbol_column(plain_columns(adata, "var"))
    subject = Subject(adata, find_present(adata, key, gene_symbols), gene_symbols, reword)
    title = title or ("Gene modules" if subject.has_modules else "Validated clusters")
    script, style = (_resource(name) for name in ("search.js", "style.css"))
    digest = b64encode(sha256(script.encode()).digest()).decode()
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; "
    policy += f"script-src 'sha256-{digest}'"
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=policy),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        tag("style", style),
    )
    clusters = Clusters(subject)
    body = tag(
        "body",
        tag("h1", title),
        _sections(subject, clusters),
        tag("script", as_json(clusters.index()), type="application/json", id="index"),
        tag("script", script),
    )
    text = f"<!DOCTYPE html>\n{tag('html', head, body, lang='en')}\n"
    path.write_text(text, encoding="utf-8", errors="replace")


def _resource(name: str) -> Html:
    return Html(files(__package__).joinpath(name).read_text(encoding="utf-8"))


def _sections(subject: Subject, clusters: Clusters) -> Html:
    kind, element, central = subject.cluster, subject.element, subject.present.central
    n_inside, n_all = sum(map(len, central.values())), len(subject.present.leaves)
    lead = (
        f"{len(central):,} validated {kind}{'s hold' if len(central) != 1 else ' holds'} "
        f"{n_inside:,} of the {n_all:,} {element}s that were clustered."
    )
    if n_nested := len(subject.present.result.clusters) - len(subject.present.result.flat):
        lead += f" The tree has {n_nested:,} more, nested with these."
    search = tag(
        "div",
        tag("label", f"Find a {element} ", tag("input", id="search", type="search")),
        tag("ul", id="found", aria_live="polite"),
        id="finder",
        hidden="",
    )
    parts = [
        tag("p", lead if central else f"No {kind} was validated.", class_="lead"),
        search,
        steps_section(subject),
        warnings_section(subject),
    ]
    if central:
        parts.append(
            tag("section", tag("h2", f"{kind.capitalize()}s"), clusters.overview(), id="overview")
        )
    parts.append(tag("section", tag("h2", "Figures"), figures(subject), id="figures"))
    if central:
        parts.append(tag("section", tag("h2", f"Each {kind}"), clusters.details(), id="details"))
    return joined(parts, "\n")
