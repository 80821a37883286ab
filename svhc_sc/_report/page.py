"""The whole report, as one page that needs nothing else."""

from __future__ import annotations

import io
import json
from base64 import b64encode
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from hashlib import sha256
from html import escape
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib import pyplot as plt
from matplotlib.figure import Figure
from scanpy import settings
from scipy.stats import chi2_contingency

from .. import get, pl
from .._adata.columns import column, first_few, listing, names_of
from .._adata.downstream.design import default_traits
from .._adata.downstream.populations import (
    GAP,
    Boundary,
    connected_labels,
    find_population_cells,
    origin_columns,
    origin_table,
    read_boundaries,
)
from .._adata.downstream.ranking import (
    MOST_MODULES,
    explained_shares,
    name_of_change,
    note_on_left_out,
    ranked,
    strongest_first,
    trait_findings,
)
from .._adata.downstream.traits import name_of_test
from .._adata.input.covariates import DEPTH_COLUMNS, describe_depth
from .._adata.input.genes import symbols
from .._adata.input.units import DonorKey
from .._adata.result import slots as history
from .._adata.result.derived import (
    SIGNIFICANT,
    best_terms,
    correlations_by_group,
    is_about,
    own_table,
    significant,
)
from .._adata.result.present import (
    NOT_VALIDATED_IN_FULL,
    PresentElements,
    caption,
    doubts,
    find_present,
    with_term_captions,
)
from .._adata.result.slots import natural_key
from .._adata.result.store import Result
from .._core.runtime.audience import cells_or_samples, option
from .._read.kind import in_words_of
from .._read.names import heads_samples, symbols_to_show
from ..pl._clusters import current_cluster_colors, levels_in_order
from ..pl._heatmap_content import FITTED_CORRELATION, FITTED_EXPRESSION
from .privacy import with_levels_numbered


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


# --- The result that a report is about, with all that was derived from it ---


@dataclass(frozen=True, eq=False)
class Subject:
    """What every part of the report is made from."""

    adata: AnnData
    present: PresentElements
    gene_symbols: str | None
    annotate: Sequence[str] | None  # the heatmaps' strips; None has them chosen
    numbered: list[str]  # the columns of `.obs` whose text is hidden
    shares: pd.DataFrame | None  # of the modules' scores, that batch, donor and depth explain

    @property
    def result(self) -> Result:
        return self.present.result

    @property
    def key(self) -> str:
        return self.result.key

    @property
    def has_modules(self) -> bool:
        return self.result.membership is not None

    @property
    def cluster_noun(self) -> str:
        if self.result.is_populations:
            return "population"
        return "module" if self.has_modules else "cluster"

    @property
    def element_noun(self) -> str:
        """The word for a leaf of the tree."""
        if self.result.axis == "var":
            return "gene"
        if self.result.groupby is None:
            return "sample"
        return "group"

    @cached_property
    def anchors(self) -> dict[str, str]:
        """The HTML id of each flat cluster's section, by label, in the order of the page."""
        return {
            label: f"c{index}" for index, label in enumerate(self.present.members_by_centrality)
        }

    @cached_property
    def colors(self) -> dict[str, str]:
        """By label, as in the figures."""
        return current_cluster_colors(self.adata, self.present)

    def caption(self, label: str) -> str:
        """A cluster's label, with its name if it was given one."""
        return caption(label, self.present.cluster_names)

    def derived_table(self, kind: str) -> pd.DataFrame | None:
        """The stored table of a kind such as "traits", if there is one about these modules."""
        return own_table(self.adata, self.key, kind)


# --- HTML in which all text is escaped, unless it was made here; and numbers as the page shows them
# ---
#
# Names of genes, terms and traits come from the user's files, so none may be taken for markup.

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


# --- The report's table of clusters, and its section for each ---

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


# --- The report's parts for a result of `tl.populations`: what was tested, and what was found ---

_MARKERS_IN_OVERVIEW = 5
_MARKERS_IN_DETAILS = 25
_MOST_GROUPS_IN_ROW = 12
_MOST_OUTLIERS_NAMED = 200

_NO_GAP = (
    "No gap was shown within a population, which does not mean that it is uniform: it may be a "
    "gradient, or hold groups too small to show a gap."
)


def population_headline(subject: Subject) -> str:
    result = subject.result
    n_cells = result.clades["n_cells"].max()
    tested = f"The {n_cells:,} {_cell_noun(subject)}"
    if result.params["groupby"] is not None:
        n_groups = len(set(result.given_groups))
        groups = "one group" if n_groups == 1 else f"{n_groups:,} groups"
        tested += f", in {groups} of {result.params['groupby']!r},"
    if len(result.flat) == 1:
        return f"{tested} are one population: no gap was found among them."
    headline = f"{tested} form {len(result.flat):,} populations."
    connected = [label for label in connected_labels(result).values() if label not in result.flat]
    if connected:
        ranges = sorted(set(connected), key=natural_key)
        headline += f" Bridges connect {first_few(ranges, _MOST_GROUPS_IN_ROW)}."
    return headline


def population_steps(subject: Subject) -> list[str]:
    """What was tested, on what, and against what."""
    result = subject.result
    params = result.params
    cells = _cell_noun(subject)
    if params["groupby"] is None:
        steps = [f"Looked for groups among the {cells}, and tested them for gaps."]
    else:
        steps = [
            f"Tested the groups of {params['groupby']!r} for gaps, and merged those with none."
        ]
    if result.mixed_groups:
        steps.append(
            f"These groups straddle a gap, so they are mixed, and their {cells} went with their "
            f"own sides: {listing(result.mixed_groups)}."
        )

    slot, _, name = params["use"].partition(".")
    if slot == "obsm":
        steps.append(f"Used the embedding {name!r}.")
    else:
        matrix = f"the layer {name!r}" if slot == "layers" else f"the data in {slot!r}"
        steps.append(f"Used the principal components of {matrix}.")
    n_excluded = len(result.entry["excluded"])
    if n_excluded:
        steps.append(f"Left out {n_excluded:,} {cells} for their missing values.")
    if params.get("batch_key") is not None:
        steps.append(f"Adjusted for the batches of {params['batch_key']!r}.")
    if params.get("covariates") is not None:
        steps.append(f"Adjusted for {listing(params['covariates'])}.")
    steps.append(
        "The null was one population, which may be skewed or a gradient. The chance of any false "
        f"split in the whole tree is held to {params['alpha']:g}."
    )
    return steps


def read_table(subject: Subject) -> pd.DataFrame:
    """The table of the populations that the report has a section for."""
    table = get.populations(
        subject.adata,
        subject.key,
        donor_key=False,
        n_markers=_MARKERS_IN_DETAILS,
        gene_symbols=subject.gene_symbols,
    )
    return table[table.index.isin(subject.anchors)]


def origin_marks(adata: AnnData, key: str, donor_key: DonorKey) -> dict[str, list[str]]:
    """By label, the marks of a population of one donor or batch. They name a column, and no one.

    `adata` is as the user gave it, since levels such as "patient_7" can tell what a column is.
    """
    found = find_population_cells(adata, key)
    marks: dict[str, list[str]] = {label: [] for label in found.labels}
    for kind, name in origin_columns(adata, found, donor_key).items():
        table = origin_table(adata, found, kind, name)
        for label in table.index[table[f"one_{kind}"]]:
            marks[label].append(f"one {kind} of {name!r}")
    return marks


def populations_section(subject: Subject, table: pd.DataFrame, marks: dict[str, list[str]]) -> Html:
    """A table with a row for each population."""
    links = [
        tag("a", coloured_caption(subject, label), href=f"#{subject.anchors[label]}")
        for label in table.index
    ]
    columns: dict[str, list[Any]] = {
        "Population": links,
        "Size": [f"{size:,}" for size in table["size"]],
    }
    legend = _NO_GAP
    if any(marks.values()):
        columns["Comes from"] = [tag("b", ", ".join(marks[label])) for label in table.index]
        legend += " One that comes from one donor or batch, wholly or nearly, may show only that."
    is_connected = table["connected"].notna() & (table["connected"] != table.index)
    if is_connected.any():
        columns["Connected"] = table["connected"].where(is_connected, "").tolist()
        legend += " Connected populations are joined by bridges."
    if table["boundary"].notna().all():
        others = table["compared_with"].map(subject.caption)
        columns["Boundary"] = (table["boundary"] + ", with " + others).tolist()
        columns["Adjusted p"] = [format_pvalue(pvalue) for pvalue in table["pvalue_adj"]]
        columns["Separation"] = [_format_separation(value) for value in table["separation"]]
        legend += " The boundary is the one that sets it apart in the tree."
    for heading, name in (("Groups", "groups"), ("Mixed groups", "mixed")):
        if any(table[name]):
            columns[heading] = [first_few(x, _MOST_GROUPS_IN_ROW) if x else "" for x in table[name]]
    if any(table["markers"]):
        columns["Markers"] = [", ".join(genes[:_MARKERS_IN_OVERVIEW]) for genes in table["markers"]]
        legend += " Markers are higher there than elsewhere. They describe it, and are no test."

    body = html_table(list(columns), zip(*columns.values(), strict=True))
    return section("Populations", body, tag("p", legend, class_="note"), id="overview")


def boundaries_section(subject: Subject) -> Html:
    """A table of all boundaries, of which the figure may show only some."""
    boundaries = read_boundaries(subject.result)
    if not boundaries:
        return section("Boundaries", tag("p", "None could be tested."), id="boundaries")
    rows = [
        [
            _describe_sides(subject, boundary),
            f"{boundary.n_near:,} and {boundary.n_far:,}",
            boundary.verdict,
            format_pvalue(boundary.pvalue_adj),
            _format_separation(boundary.separation) if boundary.holds else "",
        ]
        for boundary in boundaries
    ]
    body = html_table(["Between", "Sizes", "Outcome", "Adjusted p", "Separation"], rows)
    legend = "Each fork of the tree is listed, and then the best boundary within each population."
    if boundaries[0].verdict == GAP:
        legend += " Separation is 1 if no neighbouring cells are linked across it."
    elif boundaries[0].holds:
        legend += (
            " At a fork, the two populations that come closest were compared. Separation is 1 if "
            "no links between neighbours cross the boundary, and 0 if as many do as cross the "
            "middle of a side. At 0.9 or less it is bridged."
        )
    return section("Boundaries", body, tag("p", legend, class_="note"), id="boundaries")


def outliers_section(subject: Subject) -> Html:
    outliers = subject.result.outliers
    if not outliers:
        return section("Outliers", tag("p", "There were none."), id="outliers")
    treatment = (
        f"{len(outliers):,} of the {_cell_noun(subject)} lay far from the others. Each was left "
        "out of the tests, and put in the nearest population."
    )
    names = first_few(outliers, _MOST_OUTLIERS_NAMED)
    return section("Outliers", tag("p", treatment), tag("p", names, class_="note"), id="outliers")


def population_details(subject: Subject, table: pd.DataFrame) -> Html:
    """For each population, a part that unfolds to its members and markers."""
    present = subject.present
    places = present.slices(subject.result.flat)
    parts = []
    for label, size, markers in table[["size", "markers"]].itertuples():
        summary = f" ({size:,} {_cell_noun(subject)})"
        body = _titled_names(f"{subject.element_noun.capitalize()}s", present.names[places[label]])
        if markers:
            summary += f": {', '.join(markers[:_MARKERS_IN_OVERVIEW])}"
            body += _titled_names("Markers, the clearest first", markers)
        heading = tag("summary", tag("b", coloured_caption(subject, label)), summary)
        parts.append(tag("details", heading, *body, id=subject.anchors[label]))
    return section("Each population", *parts, id="details")


def _titled_names(title: str, names: Iterable[str]) -> list[Html]:
    spans = [tag("span", name) for name in names]  # so that the search can highlight one
    return [tag("h3", title), tag("p", joined(spans, " "), class_="members")]


def _describe_sides(subject: Subject, boundary: Boundary) -> str:
    result = subject.result
    labels = result.clades["label"]
    if boundary.holds:
        return " and ".join(map(subject.caption, labels.iloc[[boundary.near, boundary.far]]))
    members = result.names[result.members(boundary.near)].tolist()
    noun = subject.element_noun + ("" if len(members) == 1 else "s")
    population = subject.caption(labels.iloc[boundary.clade])
    return f"{noun} {first_few(members, _MOST_GROUPS_IN_ROW)} and the rest of {population}"


def _cell_noun(subject: Subject) -> str:
    return "samples" if subject.result.groupby is None else cells_or_samples()


def _format_separation(separation: float) -> str:
    return "" if np.isnan(separation) else f"{separation:.2f}"


# --- The report's tables of a sample tree's clusters against the columns of the sample sheet ---

_MOST_TABLES = 8  # more would bury the figures
_MOST_LEVELS = 12  # that fit across the page
_SAMPLES_PER_LEVEL = 3  # with fewer, a table of counts says little
_FEW_LEVELS = 3  # are taken for a design however small the study, such as three doses in duplicate


def sheet_section(subject: Subject) -> Html:
    """A table of counts for each column that divides the samples into a few groups."""
    if subject.element_noun != "sample":
        return Html("")
    rows = subject.present.positions
    most_levels = min(_MOST_LEVELS, max(_FEW_LEVELS, len(rows) // _SAMPLES_PER_LEVEL))
    tables = {}
    for name in default_traits(subject.adata, rows, skip=DEPTH_COLUMNS):
        values = column(subject.adata, "obs", name, "annotate").iloc[rows]
        if values.nunique() <= most_levels and not heads_samples(str(name)):
            tables[name] = _counts(subject.present.flat_labels, values)
    if not tables:
        return Html("")

    closest_first = sorted(tables, key=lambda name: chi2_contingency(tables[name]).pvalue)
    parts = []
    for name in closest_first[:_MOST_TABLES]:
        body = [
            [coloured_caption(subject, label), *(f"{n:,}" if n else "·" for n in counts)]
            for label, *counts in tables[name].itertuples()
        ]
        parts += [tag("h3", name), html_table(["Cluster", *tables[name].columns], body)]
    legend = "Numbers of samples. The columns that follow the clusters most closely come first."
    if len(tables) > _MOST_TABLES:
        legend += f" {len(tables) - _MOST_TABLES:,} more are not shown."
    note = tag("p", legend, class_="note")
    return section("Clusters against the sample sheet", *parts, note, id="sheet")


def _counts(labels: pd.Categorical, values: pd.Series) -> pd.DataFrame:
    """(clusters, levels), without empty rows or columns."""
    levels, _ = levels_in_order(values)
    counts = pd.crosstab(labels.codes, levels.codes.astype(int) % (len(levels.categories) + 1))
    names = [*map(str, levels.categories), "missing"]  # whose code, -1, was made the last
    counts.columns = [names[code] for code in counts.columns]
    return counts.set_axis(labels.categories[counts.index])


# --- The report's account of what was read and done, and of the warnings ---

_CORRECTION_NAMES = {"bh": "Benjamini-Hochberg", "by": "Benjamini-Yekutieli"}
_ADJUSTMENT_PHRASES = {  # each is followed by the columns that the option names
    "batch_key": "The data was centred within the batches of",
    "covariates": "The data was adjusted for",
    "resample_by": "Resampled whole groups of",
}
_MOST_TRAITS_NAMED = 12


def warnings_section(subject: Subject) -> Html:
    """The warnings of reading, of the analysis and of what was derived from it, each once."""
    uns = subject.adata.uns
    result_entry = uns[subject.key]
    derived_entries = [uns[name] for name in uns if is_about(subject.adata, name, subject.key)]
    warnings = history.entries(subject.adata, "warnings")
    for entry in (result_entry, *derived_entries):
        warnings += [str(warning) for warning in entry.get("warnings", ())]

    lines = list(dict.fromkeys(warnings))
    if "warnings" not in result_entry:
        lines.append("This result is from a version that did not keep its warnings.")
    body = bullets(lines, class_="warnings") if lines else tag("p", "There were none.")
    return section("Warnings", body, id="warnings")


def steps_section(subject: Subject) -> Html:
    """The steps from the file to the last test, and the analysis's options."""
    result = subject.result
    steps = history.entries(subject.adata, "steps") + result.reading
    if result.is_populations:
        steps += population_steps(subject)
    else:
        steps += [*_clustering_steps(subject), _testing_step(subject), *_derived_steps(subject)]
    if subject.numbered:
        steps.append(
            f"The values of {listing(subject.numbered, _MOST_TRAITS_NAMED)} might identify people, "
            f"so they appear only as #1, #2 and so on. To show a column's text, name it in "
            f"{option('annotate')}."
        )
    options = [[name, _format_option(value)] for name, value in sorted(result.params.items())]
    version = result.entry.get("package_version", "0.1.0")  # the one release that did not store it
    details = tag(
        "details",
        tag("summary", f"All options, in svhc_sc {version}"),
        html_table(["Option", "Value"], options),
    )
    return section("What was read and done", bullets(steps), details, id="steps")


def _clustering_steps(subject: Subject) -> list[str]:
    result = subject.result
    params = result.params
    metric = params.get("metric", "pearson")
    clustered = f"Clustered {len(result.names):,} {subject.element_noun}s by the metric {metric!r}."
    n_excluded = len(result.entry.get("excluded", ()))
    if n_excluded:
        clustered += f" {n_excluded:,} more could not be used."

    steps = [clustered]
    if params.get("zero_center"):
        steps.append("The genes were centred across the samples.")
        if (genes := result.selected("var")) is not None:
            steps[-1] += f" {len(genes):,} of them were used."
    if params.get("n_clusters") is not None:
        steps.append(f"Asked for {params['n_clusters']:,} flat clusters.")
    if "adjust_depth" in params:
        steps.append(f"The genes were {describe_depth(params['adjust_depth'])}.")
    for name, phrase in _ADJUSTMENT_PHRASES.items():
        if params.get(name) is not None:
            steps.append(f"{phrase} {listing(np.atleast_1d(params[name]))}.")
    return steps


def _testing_step(subject: Subject) -> str:
    if not subject.result.is_validated:
        return "Kept the proposed modules without testing them."
    params = subject.result.params
    if subject.has_modules:
        return f"Confirmed each module in random splits of the data, at {_describe_alpha(params)}."
    tested_on = "held-out data" if params.get("holdout") else "the data that chose it"
    step = f"Tested each {subject.cluster_noun} on {tested_on}, at {_describe_alpha(params)}."
    if "pvalue_groups" in subject.result.clades:
        step += " It is validated only if the samples around it are not one normal population."
    return step


def _describe_alpha(params: Mapping[str, Any]) -> str:
    alpha = params["alpha"]
    correction = params.get("correction")
    if correction in _CORRECTION_NAMES:
        return f"a false discovery rate of {alpha:g} ({_CORRECTION_NAMES[correction]})"
    return f"an uncorrected p-value of {alpha:g}"


def _derived_steps(subject: Subject) -> list[str]:
    steps: list[str] = []
    traits = subject.derived_table("traits")
    if traits is not None:
        steps += _trait_steps(traits)
    changes = subject.derived_table("coexpression")
    if changes is not None:
        groups = list(correlations_by_group(changes))
        steps.append(
            f"Compared the modules' co-expression in {listing(groups, _MOST_TRAITS_NAMED)}."
        )
    terms = subject.derived_table("enrichment")
    if terms is not None:
        steps.append(_enrichment_step(terms))
    return steps


def _enrichment_step(terms: pd.DataFrame) -> str:
    background = "the clustered genes"  # before format 3, there was no other
    if "background_size" in terms and len(terms):
        sizes = " or ".join(f"{size:,}" for size in sorted(terms["background_size"].unique()))
        background = f"{sizes} genes"
    return (
        f"Tested {terms['term'].nunique():,} gene sets by Fisher's exact test, with {background} "
        "as the background."
    )


def _trait_steps(traits: pd.DataFrame) -> Iterator[str]:
    """A sentence for each way in which traits were adjusted."""
    if "adjusted_for" not in traits:
        names = listing(traits["trait"].unique(), _MOST_TRAITS_NAMED)
        yield f"Tested the scores against {names}. What that was adjusted for was not saved."
        return
    for adjusted_for, rows in traits.groupby("adjusted_for", observed=True, sort=False):
        names = listing(rows["trait"].unique(), _MOST_TRAITS_NAMED)
        how = f"allowing for {adjusted_for}" if adjusted_for else "with no covariates"
        yield f"Tested the scores against {names}, {how}."


def _format_option(value: object) -> str:
    if not isinstance(value, np.ndarray | list):
        return str(value)
    values = np.asarray(value)
    if values.dtype == bool:  # a mask
        return f"{values.sum():,} of {len(values):,}"
    if values.ndim == 1:  # names of columns
        return listing(values)
    return "given"  # a linkage


# --- The search for a gene: its box, and the index that `search.js` looks through ---

_NO_CLUSTER = -1


def search_box(subject: Subject) -> Html:
    field = tag("input", id="search", type="search")
    return tag(
        "div",
        tag("label", f"Find a {subject.element_noun} ", field),
        tag("ul", id="found", aria_live="polite"),
        id="finder",
        hidden="",  # the script shows it, since it is of no use where scripts are blocked
    )


def search_index(subject: Subject) -> dict[str, Any]:
    """What the search can say of each element, as plain values for JSON.

    A hit reads "name (other name): standing cluster, r = correlation". Each of the `rows` has
    these as [name, other name, cluster, standing, correlation]. To keep the page small, the cluster
    is an index into `clusters`, or -1, and the standing one into `standings`.
    """
    shown_names, index_names = _names_clustered_first(subject)
    clusters, standings, correlations = _locate_clustered(subject)

    n_unclustered = len(shown_names) - len(clusters)
    clusters = np.append(clusters, np.full(n_unclustered, _NO_CLUSTER))
    standings = np.append(standings, np.full(n_unclustered, "not clustered", dtype=object))
    correlations = np.append(correlations, np.full(n_unclustered, np.nan))
    standing_codes, distinct_standings = pd.factorize(standings)

    rows = []
    for shown_name, index_name, cluster, standing, correlation in zip(
        shown_names, index_names, clusters, standing_codes, correlations, strict=True
    ):
        other_name = "" if index_name == shown_name else str(index_name)
        shown_correlation = format_correlation(correlation)
        rows.append([str(shown_name), other_name, int(cluster), int(standing), shown_correlation])
    links = [
        [f"{subject.cluster_noun} {subject.caption(label)}", anchor]
        for label, anchor in subject.anchors.items()
    ]
    return {"clusters": links, "standings": list(distinct_standings), "rows": rows}


def _names_clustered_first(subject: Subject) -> tuple[np.ndarray, np.ndarray]:
    """The names that are shown, and those in the data's index.

    The clustered elements are in tree order. Genes that were not clustered follow, so that the
    search can say why they are in no module.
    """
    adata = subject.adata
    present = subject.present
    if subject.result.axis != "var":
        return present.names, present.names
    unclustered = np.setdiff1d(np.arange(adata.n_vars), present.positions)
    order = np.append(present.positions, unclustered).astype(np.int64)
    return symbols(adata, subject.gene_symbols)[order], names_of(adata, "var")[order]


def _locate_clustered(subject: Subject) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each element in tree order: a cluster, how it stands to that, and their correlation.

    The cluster is the one that it is in. For a gene outside all modules it is the nearest.
    """
    present = subject.present
    n_elements = len(present.leaves)
    clusters = np.full(n_elements, _NO_CLUSTER)
    standings = np.full(n_elements, f"in no {subject.cluster_noun}", dtype=object)
    correlations = np.full(n_elements, np.nan)

    if subject.result.membership is not None:
        membership = subject.result.membership.iloc[present.leaves]
        index_of = {label: index for index, label in enumerate(subject.anchors)}
        clusters = np.array([index_of.get(label, _NO_CLUSTER) for label in membership["nearest"]])
        reasons = membership["reason"].to_numpy(object, na_value="")
        standings = standings + " (" + reasons + ")"
        standings[clusters != _NO_CLUSTER] += "; nearest to"
        correlations = membership["correlation"].to_numpy(np.float64)

    for index, members in enumerate(present.members_by_centrality.values()):
        clusters[members] = index
        standings[members] = "in"
    return clusters, standings, correlations


# --- The report's figures, as images inside the page ---

# These keep the page small enough for a mail. Pixels and bytes are those of one image.
_DPI = 160
_LARGEST_IMAGE_PIXELS = 2_500_000
_MOST_BYTES = 1_200_000
_MOST_TRAITS = 30
_TERMS_PER_MODULE = 2
_MOST_IN_PROFILES = 500  # samples; for more, the heatmap says it better

_SCREEN_PIXELS_PER_INCH = 100  # the size on the page, whatever the image's resolution
_JPEG_OPTIONS = {"quality": 85, "subsampling": 0}  # colour at full resolution
_SHRINK_MARGIN = 0.9  # a file's size follows its number of pixels only roughly


class _Plot(NamedTuple):
    caption: str
    draw: Callable[..., Any]  # a function of `pl`, with all its arguments but `show`
    is_optional: bool = False  # if the data does not suit it, nothing is said
    note: str = ""  # on what is left out


def figures_section(subject: Subject) -> Html:
    if subject.result.is_populations:
        plots = list(_population_plots(subject))
    else:
        parts = _tree_plots, _profile_plots, _trait_plots, _coexpression_plots, _term_plots
        plots = [plot for part in parts for plot in part(subject)]
    with _off_screen():
        figures = [_embed(plot) for plot in plots]
    return section("Figures", *figures, id="figures")


def _trait_plots(subject: Subject) -> Iterator[_Plot]:
    traits = subject.derived_table("traits")
    if traits is None:
        return
    # The plot has a column for each combination of these, so number them.
    test_columns = [name for name in ("trait", "level", "group") if name in traits]
    traits = traits.assign(test_number=traits.groupby(test_columns, observed=True).ngroup())
    shown, note = _leading_rows(subject, traits)
    tests = strongest_first(shown)["test_number"].unique()
    if len(tests) > _MOST_TRAITS:
        shown = shown[shown["test_number"].isin(tests[:_MOST_TRAITS])]
        note += f" Only the strongest {_MOST_TRAITS} of {len(tests):,} comparisons are shown."
    yield _Plot("Scores against traits", partial(pl.module_traits, shown), note=note)


def _coexpression_plots(subject: Subject) -> Iterator[_Plot]:
    changes = subject.derived_table("coexpression")
    if changes is None:
        return
    # A module that holds together in one group only is what this figure is for.
    shown, note = _leading_rows(subject, changes, first=significant(changes)["module"].tolist())
    caption = "How tightly the modules hold together in each group"
    yield _Plot(caption, partial(pl.module_coexpression, shown), note=note)


def _term_plots(subject: Subject) -> Iterator[_Plot]:
    terms = subject.derived_table("enrichment")
    if terms is None:
        return
    enriched = significant(terms)["module"].unique()
    if len(enriched) == 0:
        return
    shown, note = _leading_rows(subject, terms, first=[x for x in subject.anchors if x in enriched])
    draw = partial(pl.module_enrichment, shown, n_terms=_TERMS_PER_MODULE)
    yield _Plot("Enriched terms", draw, note=note)


def _profile_plots(subject: Subject) -> Iterator[_Plot]:
    """For a study of a few samples in groups."""
    adata = subject.adata
    if subject.has_modules and subject.anchors and adata.n_obs <= _MOST_IN_PROFILES:
        draw = partial(pl.module_profiles, adata, subject.key, gene_symbols=subject.gene_symbols)
        yield _Plot("The modules' scores in each group", draw, is_optional=True)


def _heatmap(subject: Subject) -> Callable[..., Any]:
    heatmap = partial(
        pl.svhc_heatmap, subject.adata, subject.key, gene_symbols=subject.gene_symbols
    )
    return heatmap if subject.annotate is None else partial(heatmap, annotate=subject.annotate)


def _tree_plots(subject: Subject) -> Iterator[_Plot]:
    heatmap = _heatmap(subject)
    result = subject.result
    if result.axis == "var":
        genes = f"the {subject.cluster_noun}s' genes" if subject.anchors else "the genes"
        yield _Plot(f"Expression of {genes}", partial(heatmap, values=FITTED_EXPRESSION))
        correlations = partial(heatmap, values=FITTED_CORRELATION, annotate=None)
        if not subject.has_modules:
            correlations = partial(correlations, assigned_only=True)
        yield _Plot(f"Correlations of {genes}", correlations)
    else:
        rows = f"the {subject.element_noun}s"
        yield _Plot(f"Correlations of {rows}", partial(heatmap, values="correlation"))
        yield _Plot(f"Each gene's z-score in {rows}", partial(heatmap, values="expression"))
    if not subject.has_modules:
        dendrogram = partial(
            pl.svhc_dendrogram, subject.adata, subject.key, gene_symbols=subject.gene_symbols
        )
        yield _Plot(
            "The tree, with flat clusters in colour and a dot on each validated clade", dendrogram
        )


def _population_plots(subject: Subject) -> Iterator[_Plot]:
    evidence = partial(pl.populations, subject.adata, subject.key)
    yield _Plot("The tree of populations, and the evidence for its boundaries", evidence)
    if len(subject.anchors) > 1:
        heatmap = partial(_heatmap(subject), values="markers")
        yield _Plot(f"The populations' markers in each {subject.element_noun}", heatmap)


def _leading_rows(
    subject: Subject, table: pd.DataFrame, first: Sequence[str] = ()
) -> tuple[pd.DataFrame, str]:
    """The rows of the modules that come `first` or else lead, and a note on the others.

    They are named and marked, since a plot cannot find their hubs in a bare table.
    """
    present = subject.present
    tested = dict.fromkeys(table["module"])
    labels = [x for x in dict.fromkeys([*first, *subject.anchors, *tested]) if x in tested]
    names = {x: present.marked(x, present.name_or_hubs(x)) for x in labels[:MOST_MODULES]}
    rows = table.set_index("module").loc[list(names)].reset_index()
    return rows.assign(name=rows["module"].map(names)), note_on_left_out(len(names), len(labels))


def _embed(plot: _Plot) -> Html:
    """Draw the plot as an HTML figure, or say why it cannot be drawn."""
    try:
        axes = plot.draw(show=False)
    except (KeyError, ValueError, MemoryError) as error:
        if plot.is_optional:
            return Html("")
        # A heatmap needs the matrix, which may be gone or too large. The tables are still of use.
        reason = str(error.args[0]) if error.args else ""
        return tag("p", f"{plot.caption}: not drawn. {reason}", class_="note")

    axes_by_name = axes if isinstance(axes, dict) else {"ax": axes}
    figure = next(iter(axes_by_name.values())).figure
    # A heatmap's noise does not pack as PNG.
    source = _data_url(figure, "jpeg" if "heatmap_ax" in axes_by_name else "png")
    width = round(_SCREEN_PIXELS_PER_INCH * figure.get_figwidth())
    image = tag("img", src=source, alt=plot.caption, width=width)
    return tag("figure", image, tag("figcaption", f"{plot.caption}. {plot.note.strip()}".strip()))


def _data_url(figure: Figure, image_format: str) -> str:
    """The figure as an image, with its resolution lowered until it is small enough."""
    square_inches = figure.get_size_inches().prod()
    dpi = min(_DPI, (_LARGEST_IMAGE_PIXELS / square_inches) ** 0.5)
    options = dict(_JPEG_OPTIONS) if image_format == "jpeg" else None
    while True:
        buffer = io.BytesIO()
        figure.savefig(buffer, format=image_format, dpi=dpi, facecolor="white", pil_kwargs=options)
        image = buffer.getvalue()
        if len(image) <= _MOST_BYTES:
            return f"data:image/{image_format};base64,{b64encode(image).decode()}"
        dpi *= _SHRINK_MARGIN * (_MOST_BYTES / len(image)) ** 0.5


@contextmanager
def _off_screen() -> Iterator[None]:
    """Keep new figures from being shown in a notebook or saved by scanpy, and then close them."""
    previous_autosave = settings.autosave
    settings.autosave = False
    users_figures = set(plt.get_fignums())
    try:
        with plt.ioff():
            yield
    finally:
        settings.autosave = previous_autosave
        for number in set(plt.get_fignums()) - users_figures:
            plt.close(number)
