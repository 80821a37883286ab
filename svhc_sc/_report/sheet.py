"""The report's tables of a sample tree's clusters against the columns of the sample sheet."""

from __future__ import annotations

import pandas as pd
from scipy.stats import chi2_contingency

from .._adata.columns import column
from .._adata.downstream.trait_columns import default_traits
from .._adata.input.depth import DEPTH_COLUMNS
from .._read.names import heads_samples
from ..pl._shared.annotations import levels_in_order
from .clusters import coloured_caption
from .markup import Html, html_table, section, tag
from .subject import Subject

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
