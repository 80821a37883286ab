"""The report's table of clusters, and its section for each."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._adata.downstream.findings import name_of_change, strongest_first, trait_findings
from .._adata.downstream.ranking import MOST_MODULES
from .._adata.downstream.traits import name_of_test
from .._adata.result.derived import SIGNIFICANT, best_terms, significant
from .._adata.result.names import with_term_captions
from .._core.runtime.audience import cells_or_samples
from .markup import Html, format_correlation, format_pvalue, html_table, joined, section, tag
from .subject import Subject

_MEMBERS_IN_OVERVIEW = 5
_MEMBERS_IN_HEADING = 3

# These keep the page small enough for a mail. Rows are those of terms, or those of traits.
_MOST_ROWS_PER_CLUSTER = 10
_MOST_ROWS_IN_ALL = 4000
_MOST_GENES_PER_TERM = 12
_LONGEST_NAME = 150  # characters, of a term or a trait

Record = dict[str, Any]  # a row of the table of terms or traits


class BestRows(NamedTuple):
    """Each cluster's best terms and traits, by label; None for what was not tested.

    A list has up to one row more than are shown, which tells that there are others.
    """

    terms: dict[str, list[Record]] | None
    traits: dict[str, list[Record]] | None
    n_shown: int


def find_best_rows(subject: Subject) -> BestRows:
    n_clusters = max(1, len(subject.anchors))
    fair_share = max(1, _MOST_ROWS_IN_ALL // n_clusters)
    n_shown = min(_MOST_ROWS_PER_CLUSTER, fair_share)

    term_rows = None
    terms = subject.derived_table("enrichment")
    if terms is not None:
        term_rows = _first_rows_by_module(with_term_captions(significant(terms)), n_shown + 1)

    best_traits = None
    traits = subject.derived_table("traits")
    if traits is not None:
        best_traits = _first_rows_by_module(strongest_first(traits), n_shown + 1)
    return BestRows(term_rows, best_traits, n_shown)


def _first_rows_by_module(table: pd.DataFrame, n_rows: int) -> dict[str, list[Record]]:
    rows: dict[str, list[Record]] = {}
    for row in table.groupby("module").head(n_rows).to_dict("records"):
        rows.setdefault(row["module"], []).append(row)
    return rows


def overview_section(subject: Subject, best: BestRows) -> Html:
    """A table with a row for each flat cluster."""
    columns = _describing_columns(subject) | _testing_columns(subject)

    legend = ""
    if subject.has_modules:
        if subject.result.is_validated:
            legend += "Support is the share of random splits of the data that confirm a module. "
        else:
            legend += "No module was tested. "
        legend += "Hubs are the genes that correlate most with a module. "
        legend += "Modules that follow a tested trait come first, and then the strongest. "
        if columns.keys() & {"Batch", "Donor", "Depth"}:
            legend += "Batch, donor or depth is the share of a module's score that it explains. "
        if subject.present.technical:
            legend += "A note in brackets says why a module may be technical. "
    if subject.result.support is not None:
        legend += (
            "A sample's support is the share of resamples of the genes in which it is nearest its "
            "own cluster. "
        )
    if best.terms is not None or best.traits is not None:
        legend += f"Terms and traits are named here if their adjusted p is at most {SIGNIFICANT}. "
        legend += "Of many levels, those are named in which the module is highest."

    rows = list(zip(*columns.values(), strict=True))
    tables = [html_table(list(columns), rows[:MOST_MODULES])]
    if others := rows[MOST_MODULES:]:  # folded, or they would bury the figures
        summary = tag("summary", f"Show the other {len(others):,}")
        tables.append(tag("details", summary, html_table(list(columns), others)))
    heading = f"{subject.cluster_noun.capitalize()}s"
    return section(heading, *tables, tag("p", legend, class_="note"), id="overview")


def _describing_columns(subject: Subject) -> dict[str, list[Any]]:
    """The overview's first columns, by heading: what each cluster is."""
    present = subject.present
    labels = list(subject.anchors)
    links = [
        tag("a", coloured_caption(subject, label), href=f"#{anchor}")
        for label, anchor in subject.anchors.items()
    ]
    members = "Hubs" if subject.has_modules else "Closest members"
    columns: dict[str, list[Any]] = {
        subject.cluster_noun.capitalize(): links,
        f"{subject.element_noun.capitalize()}s": [
            len(present.members_by_centrality[label]) for label in labels
        ],
        members: [", ".join(present.leading(label, _MEMBERS_IN_OVERVIEW)) for label in labels],
    }
    for heading, phrases in _findings(subject).items():
        columns[heading] = [_shortened(phrases.get(label, "")) for label in labels]
    return columns


def _testing_columns(subject: Subject) -> dict[str, list[Any]]:
    """Its last columns: how far each can be trusted."""
    labels = list(subject.anchors)
    clades = subject.result.clades.iloc[[subject.result.flat[label] for label in labels]]
    columns: dict[str, list[Any]] = {}
    if subject.result.is_validated:
        columns["Adjusted p"] = [format_pvalue(pvalue) for pvalue in clades["pvalue_adj"]]
        if "support" in clades:
            columns["Support"] = [f"{support:.0%}" for support in clades["support"]]
    if not clades["validated"].all():
        columns["Validated"] = ["yes" if passed else "no" for passed in clades["validated"]]
    if (support := subject.result.support) is not None:
        leaves = subject.present.leaves
        members = subject.present.members_by_centrality.values()
        columns["Mean support"] = [f"{support[leaves[places]].mean():.0%}" for places in members]
    if subject.shares is not None:
        for source in ("batch", "donor", "depth"):
            shares = subject.shares[f"{source}_share"][labels]
            if shares.notna().any():
                columns[source.capitalize()] = ["" if np.isnan(x) else f"{x:.0%}" for x in shares]
    return columns


def _findings(subject: Subject) -> dict[str, dict[str, str]]:
    """By heading, what each test that was made says of each module."""
    findings = {}
    terms = best_terms(subject.adata, subject.key)
    if terms is not None:
        findings["Best term"] = terms["term"].to_dict()
    traits = subject.derived_table("traits")
    if traits is not None:
        phrases = trait_findings(traits, lambda r: f"r\u00a0=\u00a0{format_correlation(r)}")
        findings["Strongest trait"] = {label: each[0] for label, each in phrases.items()}
    changes = subject.derived_table("coexpression")
    if changes is not None:
        findings["Co-expression"] = {
            row.module: name_of_change(row.group, row.versus, row.difference)
            for row in significant(changes).drop_duplicates("module").itertuples()
        }
    return findings


def details_section(subject: Subject, best: BestRows) -> Html:
    """For each flat cluster, a part that unfolds to its members, terms and traits."""
    parts = [_cluster_details(subject, label, best) for label in subject.anchors]
    return section(f"Each {subject.cluster_noun}", *parts, id="details")


def _cluster_details(subject: Subject, label: str, best: BestRows) -> Html:
    present = subject.present
    members = present.names[present.members_by_centrality[label]]
    leading = ", ".join(present.leading(label, _MEMBERS_IN_HEADING))
    size_and_leading = f" ({len(members):,} {subject.element_noun}s): {leading}"
    members_heading = f"{subject.element_noun.capitalize()}s"
    if subject.has_modules:
        members_heading += ", hubs first"
    spans = [tag("span", name) for name in members]  # so that the search can highlight one

    parts = [
        tag("summary", tag("b", coloured_caption(subject, label)), size_and_leading),
        tag("h3", members_heading),
        tag("p", joined(spans, " "), class_="members"),
    ]
    if best.terms is not None:
        rows = [_term_fields(row) for row in best.terms.get(label, [])]
        headings = ["Term", "Overlap", "Adjusted p", "Genes"]
        parts.append(_titled_table("Terms", headings, rows, best.n_shown))
    if best.traits is not None:
        rows = [_trait_fields(row) for row in best.traits.get(label, [])]
        headings = ["Trait", "Compared with", "r", "Adjusted p", "Units"]
        parts.append(_titled_table("Traits", headings, rows, best.n_shown))
    return tag("details", *parts, id=subject.anchors[label])


def _titled_table(title: str, headings: list[str], rows: list[list[str]], n_shown: int) -> Html:
    if len(rows) > n_shown:
        title += f", the best {n_shown}"
    body = html_table(headings, rows[:n_shown]) if rows else tag("p", "None is significant.")
    return joined([tag("h3", title), body])


def coloured_caption(subject: Subject, label: str) -> Html:
    swatch = tag("i", style=f"background:{subject.colors[label]}")
    return joined([swatch, subject.present.marked(label, subject.caption(label))])


def _term_fields(row: Record) -> list[str]:
    genes = str(row["genes"]).split(";")
    shown_genes = ", ".join(genes[:_MOST_GENES_PER_TERM])
    if len(genes) > _MOST_GENES_PER_TERM:
        shown_genes += ", …"
    overlap = f"{row['overlap']}\u00a0of\u00a0{row['term_size']}"
    return [_term_name(row), overlap, format_pvalue(row["pvalue_adj"]), shown_genes]


def _trait_fields(row: Record) -> list[str]:
    was_tested = not np.isnan(row["pvalue"])
    effect = format_correlation(row["effect"]) if was_tested else ""
    # The stored table names a test by its units, and calls the rows of any data "cells".
    units = cells_or_samples() if row["test"] == "cells" else row["test"]
    versus = _shortened(row.get("versus", ""))  # tables from before format 3 do not say
    pvalue = format_pvalue(row["pvalue_adj"])
    return [_trait_name(row), versus, effect, pvalue, f"{row['n']:,} {units}"]


def _term_name(row: Record) -> str:
    return _shortened(str(row["term"]))


def _trait_name(row: Record) -> str:
    return _shortened(name_of_test(row["trait"], row["level"], row.get("group", "")))


def _shortened(name: str) -> str:
    if len(name) > _LONGEST_NAME:
        return name[:_LONGEST_NAME] + "…"
    return name
