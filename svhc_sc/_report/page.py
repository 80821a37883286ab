"""The whole report, as one page that needs nothing else."""

from __future__ import annotations

from base64 import b64encode
from collections.abc import Sequence
from hashlib import sha256
from importlib.resources import files
from pathlib import Path

from anndata import AnnData

from .._adata.columns import column
from .._adata.downstream.ranking import explained_shares, ranked
from .._adata.input.units import DonorKey
from .._adata.result.present import find_present
from .._adata.result.unvalidated import NOT_VALIDATED_IN_FULL, doubts
from .._read.kind import in_words_of
from .._read.names import symbols_to_show
from .account import steps_section, warnings_section
from .clusters import details_section, find_best_rows, overview_section
from .figures import figures_section
from .markup import Html, as_json, joined, tag
from .populations import (
    boundaries_section,
    origin_marks,
    outliers_section,
    population_details,
    population_headline,
    populations_section,
    read_table,
)
from .privacy import with_levels_numbered
from .search import search_box, search_index
from .sheet import sheet_section
from .subject import Subject


def write_page(
    adata: AnnData,
    path: Path,
    key: str,
    gene_symbols: str | None,
    title: str | None,
    annotate: Sequence[str] | None,
    donor_key: DonorKey = None,
) -> None:
    for name in annotate or ():
        column(adata, "obs", name, "annotate")  # a figure would only say that it was not drawn
    gene_symbols = symbols_to_show(adata, gene_symbols)
    shown, numbered = with_levels_numbered(adata, annotate or ())
    found = find_present(shown, key, gene_symbols)
    shares = None if found.result.membership is None else explained_shares(adata, found)
    present = ranked(adata, found, shares)
    subject = Subject(shown, present, gene_symbols, annotate, numbered, shares)
    if not title:
        title = _default_title(subject)

    script = _read_resource("search.js")
    with in_words_of(shown):
        if subject.result.is_populations:
            sections = _population_sections(subject, origin_marks(adata, key, donor_key))
        else:
            sections = _sections(subject)
        body = tag(
            "body",
            tag("h1", title),
            sections,
            tag("script", as_json(search_index(subject)), type="application/json", id="index"),
            tag("script", script),
        )
    page = tag("html", _head(title, script), body, lang="en")
    try:
        path.write_text(f"<!DOCTYPE html>\n{page}\n", encoding="utf-8", errors="replace")
    except OSError as error:
        error.filename = str(path)  # which a full disk leaves out
        raise


def _default_title(subject: Subject) -> str:
    if subject.result.is_populations:
        return "Populations"
    if not subject.result.is_validated:
        return "Gene modules, not validated"
    if subject.result.unvalidated:
        return "Clusters"
    return "Gene modules" if subject.has_modules else "Validated clusters"


def _head(title: str, script: Html) -> Html:
    # The browser may load nothing from elsewhere, and run no script but this one.
    script_hash = b64encode(sha256(script.encode()).digest()).decode()
    policy = (
        "default-src 'none'; img-src data:; style-src 'unsafe-inline'; "
        f"script-src 'sha256-{script_hash}'"
    )
    return tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=policy),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        tag("style", _read_resource("style.css")),
    )


def _read_resource(name: str) -> Html:
    return Html(files(__package__).joinpath(name).read_text(encoding="utf-8"))


def _sections(subject: Subject) -> Html:
    parts = [
        tag("p", _headline(subject), class_="lead"),
        search_box(subject),
        steps_section(subject),
        warnings_section(subject),
    ]
    figures = figures_section(subject)
    if not subject.anchors:
        return joined([*parts, figures], "\n")

    best_rows = find_best_rows(subject)
    overview = joined([overview_section(subject, best_rows), sheet_section(subject)])
    return joined([*parts, overview, figures, details_section(subject, best_rows)], "\n")


def _population_sections(subject: Subject, marks: dict[str, list[str]]) -> Html:
    table = read_table(subject)
    parts = [
        tag("p", population_headline(subject), class_="lead"),
        search_box(subject),
        steps_section(subject),
        warnings_section(subject),
        populations_section(subject, table, marks),
        figures_section(subject),
        boundaries_section(subject),
        outliers_section(subject),
        population_details(subject, table),
    ]
    return joined(parts, "\n")


def _headline(subject: Subject) -> str:
    clusters = subject.present.members_by_centrality
    noun = subject.cluster_noun
    status = "validated" if subject.result.is_validated else "proposed"
    if not clusters:
        return " ".join([f"No {noun} was {status}.", *doubts(subject.result)])

    n_members = sum(len(members) for members in clusters.values())
    n_elements = len(subject.present.leaves)
    if not subject.result.unvalidated:
        noun = f"{status} {noun}"
    clusters_hold = f"{noun} holds" if len(clusters) == 1 else f"{noun}s hold"
    headline = (
        f"{len(clusters):,} {clusters_hold} {n_members:,} of the {n_elements:,} "
        f"{subject.element_noun}s that were clustered."
    )
    if not subject.result.is_validated:
        headline += f" {NOT_VALIDATED_IN_FULL}"
    return " ".join([headline, *doubts(subject.result)])
