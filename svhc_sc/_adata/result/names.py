"""The names that the user gave to clusters. Labels stay, and names go beside them."""

from __future__ import annotations

from collections.abc import Mapping

import pandas as pd

from ..columns import as_categorical


def caption(label: str, names: Mapping[str, str]) -> str:
    return f"{label}: {names[label]}" if label in names else label


def with_names(table: pd.DataFrame, names: Mapping[str, str], by: str = "module") -> pd.DataFrame:
    """With a column `name` if any is named. The labels are in the column `by`, or the index."""
    table = table.drop(columns="name", errors="ignore")
    if names:
        labels = table.get(by, table.index)
        named = as_categorical(None if pd.isna(x) else names.get(x, x) for x in labels)
        table.insert(table.columns.get_loc(by) + 1 if by in table else 0, "name", named)
    return table


def names_in(table: pd.DataFrame) -> dict[str, str]:
    """What `with_names` put there."""
    labels = table.get("module", table.index)
    pairs = zip(labels, table.get("name", labels), strict=True)
    return {str(label): str(name) for label, name in pairs if name != label}
