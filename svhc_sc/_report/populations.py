"""The report's parts for a result of `tl.populations`: what was tested, and what was found."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import get
from .._adata.columns import first_few, listing
from .._adata.downstream.populations import (
    GAP,
    Boundary,
    connected_labels,
    find_population_cells,
    origin_columns,
    origin_table,
    read_boundaries,
)
from .._adata.input.units import DonorKey
from .._adata.result.colors import natural_key
from .._core.runtime.audience import cells_or_samples
from .clusters import coloured_caption
from .markup import Html, format_pvalue, html_table, joined, section, tag
from .subject import Subject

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
