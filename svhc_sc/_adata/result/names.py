"""The names that the user gave to clusters. Labels stay, and names go beside them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping

import pandas as pd

from ..columns import as_categorical


def caption(label: str, names: Mapping[str, str]) -> str:
    """A cluster's label with its name if it has one, as in "3: Platelet"."""
    return f"{label}: {names[label]}" if label in names else label


def with_term_captions(table: pd.DataFrame) -> pd.DataFrame:
    """Where the terms are another run's modules, show their names beside their labels."""
    if "term_name" not in table:
        return table
    pairs = zip(table["term"], table["term_name"], strict=True)
    return table.assign(term=[f"{label}: {name}" for label, name in pairs])


def told_apart(names: Mapping[str, str], labels: Collection[str]) -> dict[str, str]:
    """Add its label to each name that another of the clusters with these `labels` goes by."""
    names = dict(names)
    while True:
        n_bearers = Counter(names.get(label, label) for label in labels)
        shared = {label: name for label, name in names.items() if n_bearers[name] > 1}
        if not shared:
            return names
        names |= {label: f"{name} ({label})" for label, name in shared.items()}


def with_names(table: pd.DataFrame, names: Mapping[str, str], by: str = "module") -> pd.DataFrame:
    """Copy a table, with a column `name` after the labels if any cluster is named.

    The labels are in the column `by`, or else in the index. They stand in for missing names.
    """
    table = table.drop(columns="name", errors="ignore")
    if not names:
        return table
    if by in table:
        labels = table[by]
        position = table.columns.get_loc(by) + 1
    else:
        labels = table.index
        position = 0
    row_names = [None if pd.isna(label) else names.get(label, label) for label in labels]
    table.insert(position, "name", as_categorical(row_names))
    return table


def names_in(table: pd.DataFrame) -> dict[str, str]:
    """Read back the names that `with_names` put into a table, by label."""
    labels = table.get("module", table.index)
    names = table.get("name", labels)
    pairs = zip(labels, names, strict=True)
    return {str(label): str(name) for label, name in pairs if name != label}
