"""The report's parts for a result of `tl.populations`: what was tested, and what was found."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from .. import get
from .._adata.columns import first_few, listing
from .._core.runtime.audience import cells_or_samples
from .clusters import coloured_caption
from .markup import Html, format_pvalue, html_table, joined, section, tag
from .subject import Subject

_MARKERS_IN_OVERVIEW = 5
_MARKERS_IN_DETAILS = 25
_MOST_GROUPS_IN_ROW = 12
_MOST_OUTLIERS_NAMED = 200

_CONNECTED = (
    "What is in one population is connected: no gap was shown in it. Connected does not mean the "
    "same. The two ends of a gradient are connected, and so are groups too small to show a gap."
)


def population_headline(subject: Subject) -> str:
    result = subject.result
    n_cells = result.clades["n_cells"].max()
    tested = f"The {n_cells:,} {_cell_noun(subject)}"
    if result.params["groupby"] is not None:
        groups = "one group" if len(result.names) == 1 else f"{len(result.names):,} groups"
        tested += f", in {groups} of {result.groupby!r},"
    if len(result.flat) == 1:
        return f"{tested} are one population: no gap was found among them."
    return f"{tested} form {len(result.flat):,} populations, with gaps between them."


def population_steps(subject: Subject) -> list[str]:
    """What was tested, on what, and against what."""
    result = subject.result
    params = result.params
    cells = _cell_noun(subject)
    if params["groupby"] is None:
        steps = [f"Looked for groups among the {cells}, and tested them for gaps."]
    else:
        steps = [f"Tested the groups of {result.groupby!r} for gaps, and merged those with none."]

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
        n_markers=_MARKERS_IN_DETAILS,
        gene_symbols=subject.gene_symbols,
    )
    return table[table.index.isin(subject.anchors)]


def populations_section(subject: Subject, table: pd.DataFrame) -> Html:
    """A table with a row for each population."""
    links = [
        tag("a", coloured_caption(subject, label), href=f"#{subject.anchors[label]}")
        for label in table.index
    ]
    columns: dict[str, list[Any]] = {
        "Population": links,
        "Size": [f"{size:,}" for size in table["size"]],
    }
    legend = _CONNECTED
    if table["pvalue_adj"].notna().any():
        columns["Adjusted p"] = [format_pvalue(pvalue) for pvalue in table["pvalue_adj"]]
        columns["Separation"] = [_format_separation(value) for value in table["separation"]]
        legend += " The p-value and the separation are those of the gap that sets it apart."
    if subject.result.params["groupby"] is not None:
        columns["Groups"] = [first_few(groups, _MOST_GROUPS_IN_ROW) for groups in table["groups"]]
    if any(table["markers"]):
        columns["Markers"] = [", ".join(genes[:_MARKERS_IN_OVERVIEW]) for genes in table["markers"]]
        legend += " Markers are higher there than elsewhere. They describe it, and are no test."

    body = html_table(list(columns), zip(*columns.values(), strict=True))
    return section("Populations", body, tag("p", legend, class_="note"), id="overview")


def boundaries_section(subject: Subject) -> Html:
    """A table of all boundaries, of which the figure may show only some."""
    result = subject.result
    if result.boundaries.empty:
        return section("Boundaries", tag("p", "None could be tested."), id="boundaries")
    gaps_first = result.boundaries.sort_values("holds", ascending=False, kind="stable")
    rows = []
    for clade, side, holds in gaps_first[["clade", "side", "holds"]].itertuples(index=False):
        statistics = result.clades.iloc[side]
        n_others = result.clades["n_cells"].iloc[clade] - statistics["n_cells"]
        rows.append(
            [
                _describe_gap(subject, clade, side)
                if holds
                else _describe_part(subject, clade, side),
                f"{statistics['n_cells']:,} and {n_others:,}",
                "gap" if holds else "connected",
                format_pvalue(statistics["pvalue_adj"]),
                _format_separation(statistics["separation"]),
            ]
        )
    body = html_table(["Between", "Sizes", "Outcome", "Adjusted p", "Separation"], rows)
    legend = (
        "Each gap is listed, and each population's best boundary, which failed. Separation runs "
        "from 0, for no dip in density between the sides, to 1, for empty space."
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


def _describe_gap(subject: Subject, clade: int, side: int) -> str:
    clades = subject.result.clades
    (other,) = set(np.flatnonzero(clades["parent"] == clade)) - {side}
    return " and ".join(subject.caption(clades["label"].iloc[row]) for row in (side, other))


def _describe_part(subject: Subject, clade: int, side: int) -> str:
    result = subject.result
    members = first_few(result.names[result.members(side)].tolist(), _MOST_GROUPS_IN_ROW)
    population = subject.caption(result.clades["label"].iloc[clade])
    noun = subject.element_noun + ("" if len(result.members(side)) == 1 else "s")
    return f"{noun} {members} and the rest of {population}"


def _cell_noun(subject: Subject) -> str:
    return "samples" if subject.result.groupby is None else cells_or_samples()


def _format_separation(separation: float) -> str:
    return "" if np.isnan(separation) else f"{separation:.2f}"
