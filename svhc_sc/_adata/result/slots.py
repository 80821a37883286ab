"""Which entries of an AnnData are this package's, and how they are replaced."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from importlib.metadata import version
from typing import Any

from anndata import AnnData

from ..columns import Axis, other, replace_columns

PACKAGE_VERSION = version("svhc_sc")


def check_key(key: Any, inputs: Iterable[Any] = ()) -> None:
    if not isinstance(key, str) or not key or "/" in key:
        msg = f"`key_added` must be a name without '/', which files cannot hold, not {key!r}."
        raise ValueError(msg)
    if any(isinstance(name, str) and is_label_column(name, key) for name in inputs):
        msg = f"key_added={key!r} would overwrite a column that this run reads. Choose another."
        raise ValueError(msg)


def own_columns(adata: AnnData) -> list[str]:
    """The labels and scores that any tool of this package wrote."""
    entries = (x for x in adata.uns.values() if is_derived(x) or is_result(x))
    return [name for entry in entries for name in entry.get("columns", ())]


def replace(
    adata: AnnData, key: str, axis: Axis, columns: Mapping[str, Any], uns: Mapping[str, Any]
) -> None:
    """Remove all that earlier runs wrote under `key`, or derived from it, and write anew."""
    stale: dict[Axis, list[str]] = {"obs": [], "var": []}
    stale[axis] += [name for name in getattr(adata, axis).columns if is_label_column(name, key)]
    owners = [key] if is_result(adata.uns.get(key)) or is_derived(adata.uns.get(key)) else []
    sources = {name: x["derived_from"] for name, x in adata.uns.items() if is_derived(x)}
    while more := [x for x in sources if sources[x] in (key, *owners) and x not in owners]:
        owners += more
    for name in owners:
        entry = adata.uns[name]
        stale[entry["params"]["axis"] if is_result(entry) else "obs"] += list(entry["columns"])
    scores = [name for name in owners if name in adata.obsm and is_derived(adata.uns[name])]
    stale_uns = [*owners, *(f"{name}_colors" for names in stale.values() for name in names)]
    own(adata)
    replace_columns(adata, axis, stale[axis], columns)
    replace_columns(adata, other(axis), stale[other(axis)], {})
    for name in scores:
        del adata.obsm[name]
    if key in owners and "membership" in adata.uns[key]:
        adata.varm.pop(f"{key}_kme", None)
    for name in stale_uns:
        adata.uns.pop(name, None)
    adata.uns.update(uns)


def own(adata: AnnData) -> None:
    """Make a view an AnnData of its own, so that writing spares its parent."""
    if adata.is_view:
        adata.obs = adata.obs.copy()


def is_result(entry: Any) -> bool:
    return isinstance(entry, Mapping) and "format_version" in entry and "clades" in entry


def is_derived(entry: Any) -> bool:
    return isinstance(entry, Mapping) and "derived_from" in entry and "columns" in entry


def is_label_column(name: Any, key: str) -> bool:
    return re.fullmatch(rf"{re.escape(key)}(_level_\d+)?", str(name)) is not None
