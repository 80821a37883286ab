"""Which entries of an AnnData are this package's, and how they are replaced."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from importlib.metadata import version
from typing import Any

import pandas as pd
from anndata import AnnData

from ..._core.runtime.audience import option, option_set
from ..columns import Axis, check_anndata, column, other_axis, replace_columns
from .colors import UNASSIGNED

PACKAGE_VERSION = version("svhc_sc")
_LABEL = re.compile(rf"\d+([.-]\d+)*|{UNASSIGNED}")


def is_result(entry: Any) -> bool:
    """Whether an entry of `.uns` is a tree with its clusters."""
    return isinstance(entry, Mapping) and "format_version" in entry and "clades" in entry


def is_populations(entry: Any) -> bool:
    """Whether an entry of `.uns` is a result of `tl.populations`."""
    return is_result(entry) and "separation" in entry["clades"]


def is_derived(entry: Any) -> bool:
    """Whether an entry of `.uns` holds scores or a table that follow from modules."""
    return isinstance(entry, Mapping) and "derived_from" in entry and "columns" in entry


def result_keys(adata: AnnData) -> list[str]:
    check_anndata(adata)
    return [key for key, entry in adata.uns.items() if is_result(entry)]


def written_columns(adata: AnnData) -> list[str]:
    """The columns of labels and scores that any tool of this package wrote."""
    columns: list[str] = []
    for entry in adata.uns.values():
        if is_derived(entry) or is_result(entry):
            columns.extend(entry.get("columns", ()))
    return columns


def check_key(key: Any, inputs: Iterable[Any] = ()) -> None:
    """Refuse a `key_added` that cannot be saved, or that would replace one of the run's `inputs`.

    Those are values of options, of which only the strings are names of columns.
    """
    if not isinstance(key, str) or not key or "/" in key:
        msg = (
            f"{option('key_added')} must be a name without '/', which files cannot hold, "
            f"not {key!r}."
        )
        raise ValueError(msg)
    if any(isinstance(name, str) and _is_label_column(name, key) for name in inputs):
        msg = (
            f"{option_set('key_added', key)} would overwrite a column that this run reads. "
            "Choose another."
        )
        raise ValueError(msg)


def replace_entries(
    adata: AnnData, key: str, axis: Axis, columns: Mapping[str, Any], uns: Mapping[str, Any]
) -> None:
    """Remove all that earlier runs wrote under `key` or derived from it, and write anew."""
    stale_keys = _keys_depending_on(adata, key)
    stale_columns = _stale_columns(adata, axis, stale_keys)
    if is_result(uns[key]):
        stale_columns[axis] += _earlier_labels(adata, key, axis, columns)
    stale_colors = [f"{name}_colors" for name in stale_columns["obs"] + stale_columns["var"]]
    stale_scores = [
        name for name in stale_keys if name in adata.obsm and is_derived(adata.uns[name])
    ]

    detach_view(adata)
    replace_columns(adata, axis, stale_columns[axis], columns)
    replace_columns(adata, other_axis(axis), stale_columns[other_axis(axis)], {})
    for name in stale_scores:
        del adata.obsm[name]
    if key in stale_keys and "membership" in adata.uns[key]:  # only `tl.modules` writes this
        adata.varm.pop(f"{key}_kme", None)
    for name in stale_keys + stale_colors:
        adata.uns.pop(name, None)
    adata.uns.update(uns)


def detach_view(adata: AnnData) -> None:
    """Turn a view into an independent AnnData, so that writing to it spares its parent."""
    if adata.is_view:
        adata.obs = adata.obs.copy()  # anndata copies a view when one of its tables is set


def _keys_depending_on(adata: AnnData, key: str) -> list[str]:
    """The package's entry under `key`, if there is one, and all that derive from that key."""
    entry = adata.uns.get(key)
    keys = [key] if is_result(entry) or is_derived(entry) else []
    derived = {name: entry for name, entry in adata.uns.items() if is_derived(entry)}
    # Follow chains, such as traits that were tested on scores of these modules.
    sources = [key]
    while sources:
        source = sources.pop()
        for name, entry in derived.items():
            if entry["derived_from"] == source and name not in keys:
                keys.append(name)
                sources.append(name)
    return keys


def _stale_columns(adata: AnnData, axis: Axis, stale_keys: list[str]) -> dict[Axis, list[str]]:
    """By table, the columns that go with the stale entries."""
    stale: dict[Axis, list[str]] = {"obs": [], "var": []}
    for name in stale_keys:
        entry = adata.uns[name]
        entry_axis: Axis = "obs"  # where scores are
        if is_result(entry):
            # A result may have lost entries in a concatenation, and a new run is the cure for that.
            entry_axis = entry.get("params", {}).get("axis", axis)
        stale[entry_axis] += list(entry.get("columns", ()))
    return stale


def _earlier_labels(adata: AnnData, key: str, axis: Axis, written: Iterable[str]) -> list[str]:
    """Find columns of labels by their names and content, since they can outlive their entry."""
    names = [name for name in getattr(adata, axis).columns if _is_label_column(name, key)]
    return [
        name for name in names if name in written or _holds_labels(column(adata, axis, name, "key"))
    ]


def _holds_labels(values: pd.Series) -> bool:
    labels = values.dropna().unique()
    return all(isinstance(label, str) and _LABEL.fullmatch(label) for label in labels)


def _is_label_column(name: Any, key: str) -> bool:
    """Whether this is the name of the flat partition under `key`, or of one of its levels."""
    return re.fullmatch(rf"{re.escape(key)}(_level_\d+)?", str(name)) is not None
