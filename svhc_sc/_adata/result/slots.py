"""Which entries of an AnnData are this package's and how they are replaced; colours; history."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from importlib.metadata import version
from itertools import chain, count, cycle
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scanpy import logging as logg

from ..._core.runtime.audience import option, option_set
from ..columns import Axis, check_anndata, column, other_axis, replace_columns
from ..messages import recorded_warnings

PACKAGE_VERSION = version("svhc_sc")
_DERIVED_KINDS = ("scores", "traits", "enrichment", "preservation", "coexpression")
UNASSIGNED = "unassigned"
_LABEL = re.compile(rf"\d+([.-]\d+)*|{UNASSIGNED}")
_HISTORY = "svhc_history"  # what was read and prepared, kept with the data for its report

# Colours that people with colour-vision deficiency can tell apart.
GREY = "#d3d3d3"

# fmt: off
PALETTE = (
    # Okabe and Ito
    "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00",
    # Paul Tol
    "#332288", "#ddcc77", "#882255", "#44aa99", "#999933", "#aa4499", "#117733",
    "#cc6677", "#88ccee", "#661100", "#ffaabb", "#bbcc33", "#6699cc", "#ee8866",
)

# As far from `PALETTE` as they can be, so that a legend's colours are not read as clusters.
ANNOTATION_PALETTE = (
    "#8866ee", "#885500", "#33e6c4", "#224444", "#ff99ff", "#bb0000", "#e6f566", "#000055",
    "#777777", "#00cc66", "#770099", "#c4b8ff", "#005500", "#ccffbb", "#555577", "#ffddbb",
    "#330033", "#0088ff", "#5544cc", "#002200",
)
# fmt: on
_FEWEST_TO_SHARE = 6  # colours; with fewer, nested clusters could not be told from their neighbours


def cluster_colors(labels: Iterable[str], first: Iterable[str]) -> dict[str, str]:
    """Give each label a colour.

    Those in `first` take the palette in turn. The others share what is left of it, so that none is
    taken for one of those. They go from the outside in, and skip the colour of their parent.
    """
    colors = dict(zip(first, cycle(PALETTE)))
    left = PALETTE[len(colors) :]
    turns = cycle(left if len(left) >= _FEWEST_TO_SHARE else left + PALETTE[: len(colors)])
    for label in sorted(set(labels) - set(colors), key=lambda x: (x.count("."), natural_key(x))):
        parent, _, _ = label.rpartition(".")
        colors[label] = next(color for color in turns if color != colors.get(parent))
    return colors | {UNASSIGNED: GREY}


def natural_key(label: str) -> tuple[int, ...]:
    """A sort key that puts "2.10" after "2.9", and the range "1-4" before "1-2" and "1"."""
    if "." in label:
        return tuple(int(part) for part in label.split("."))
    first, _, last = label.partition("-")
    return int(first), -int(last or first)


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


def population_keys(adata: AnnData) -> list[str]:
    return [key for key in result_keys(adata) if is_populations(adata.uns[key])]


def key_of_run(adata: AnnData, key_added: str, axis: Axis) -> str | None:
    """Where the result is that was made with this `key_added` on this axis. It may have moved."""
    for key in result_keys(adata):
        entry = adata.uns[key]
        if entry.get("key_added", key) == key_added and _axis_of(entry) == axis:
            return key
    return None


def colors_key(adata: AnnData, key_added: str, axis: Axis, name: str) -> str:
    """The entry of `.uns` with the colours of a result's column.

    scanpy has one for a name in both tables. It plots `.obs`, so the genes give way.
    """
    is_shared = axis == "var" and key_of_run(adata, key_added, "obs") is not None
    return f"{name}_var_colors" if is_shared else f"{name}_colors"


def written_columns(adata: AnnData) -> list[str]:
    """The columns of labels and scores that any tool of this package wrote."""
    own = [entry for entry in adata.uns.values() if is_derived(entry) or is_result(entry)]
    return [name for entry in own for name in entry.get("columns", ())]


def check_key(key: Any, inputs: Iterable[Any] = ()) -> None:
    """Refuse a `key_added` that cannot be saved, or that would replace one of the run's `inputs`.

    Those are values of options, of which only the strings are names of columns.
    """
    if not isinstance(key, str) or not key or "/" in key:
        rule = "must be a name without '/', which files cannot hold"
        raise ValueError(f"{option('key_added')} {rule}, not {key!r}.")
    if any(isinstance(name, str) and _is_label_column(name, key) for name in inputs):
        chosen = option_set("key_added", key)
        raise ValueError(f"{chosen} would overwrite a column that this run reads. Choose another.")


def replace_entries(
    adata: AnnData, key: str, axis: Axis, columns: Mapping[str, Any], uns: Mapping[str, Any]
) -> None:
    """Remove all that earlier runs wrote under `key` or derived from it, and write anew.

    A tree replaces only that of its own axis. One of the other axis moves aside.
    """
    is_tree = is_result(uns[key])
    moves_aside = is_tree and _axis_of(adata.uns.get(key)) == other_axis(axis)
    stale_keys = [] if moves_aside else _keys_depending_on(adata, key)
    if is_tree and (moved := key_of_run(adata, key, axis)) not in (None, key):
        stale_keys += _keys_depending_on(adata, str(moved))

    stale_columns: dict[Axis, list[str]] = {"obs": [], "var": []}
    stale_colors = []
    # Columns of labels can outlive their entry, so they are also found by name and content.
    for name in getattr(adata, axis).columns if is_tree else ():
        if _is_label_column(name, key) and (name in columns or _holds_labels(adata, axis, name)):
            stale_columns[axis].append(name)
            stale_colors.append(colors_key(adata, key, axis, name))

    detach_view(adata)
    for name in stale_keys:
        entry = adata.uns[name]
        key_added = entry.get("key_added", name)
        # Scores are in `.obs`. A result may have lost its axis in a concatenation.
        table = (_axis_of(entry) or axis) if is_result(entry) else "obs"
        written = list(entry.get("columns", ()))
        stale_columns[table] += written
        stale_colors += [colors_key(adata, key_added, table, each) for each in written]
        if is_derived(entry):
            adata.obsm.pop(name, None)
        elif "membership" in entry:  # only `tl.modules` writes this
            adata.varm.pop(f"{key_added}_kme", None)
    replace_columns(adata, axis, stale_columns[axis], columns)
    replace_columns(adata, other_axis(axis), stale_columns[other_axis(axis)], {})
    for name in stale_keys + stale_colors:
        adata.uns.pop(name, None)
    if moves_aside:
        _move_aside(adata, key, other_axis(axis))
    adata.uns.update(uns)


def _holds_labels(adata: AnnData, axis: Axis, name: str) -> bool:
    labels = column(adata, axis, name, "key").dropna().unique()
    return all(isinstance(label, str) and _LABEL.fullmatch(label) for label in labels)


def _move_aside(adata: AnnData, key: str, axis: Axis) -> None:
    """Give a result, and the entries named after it, a key that is free. Its columns stay."""
    derived = _keys_depending_on(adata, key)[1:]
    suffixes = ["", *(f"_{kind}" for kind in _DERIVED_KINDS if f"{key}_{kind}" in derived)]
    taken = {*adata.uns, *adata.obsm}
    candidates = chain([f"{key}_{axis}"], (f"{key}_{axis}_{number}" for number in count(2)))
    new_key = next(x for x in candidates if taken.isdisjoint(x + suffix for suffix in suffixes))
    new_names = {key + suffix: new_key + suffix for suffix in suffixes}

    adata.uns[key] = {"key_added": key, **adata.uns[key]}
    for name in derived:
        source = adata.uns[name]["derived_from"]
        adata.uns[name] = {**adata.uns[name], "derived_from": new_names.get(source, source)}
        if name in new_names and name in adata.obsm:
            adata.obsm[new_names[name]] = adata.obsm.pop(name)
    if axis == "var":  # as `colors_key` says
        for name in adata.uns[key].get("columns", ()):
            new_names[f"{name}_colors"] = f"{name}_var_colors"
    for name, new_name in new_names.items():
        if name in adata.uns:
            adata.uns[new_name] = adata.uns.pop(name)
    logg.info(f"    the tree of `.{axis}` is kept as key={new_key!r}; its columns keep their names")


def _axis_of(entry: Any) -> Axis | None:
    return entry.get("params", {}).get("axis") if is_result(entry) else None


def detach_view(adata: AnnData) -> None:
    """Turn a view into an independent AnnData, so that writing to it spares its parent."""
    if adata.is_view:
        adata.obs = adata.obs.copy()  # anndata copies a view when one of its tables is set


def _keys_depending_on(adata: AnnData, key: str) -> list[str]:
    """The package's entry under `key`, if there is one, and all that derive from that key."""
    keys = [key]
    for source in keys:  # the list grows, since traits derive from scores and those from modules
        for name, entry in adata.uns.items():
            if is_derived(entry) and entry["derived_from"] == source and name not in keys:
                keys.append(name)
    entry = adata.uns.get(key)
    return keys if is_result(entry) or is_derived(entry) else keys[1:]


def _is_label_column(name: Any, key: str) -> bool:
    """Whether this is the name of the flat partition under `key`, or of one of its levels."""
    return re.fullmatch(rf"{re.escape(key)}(_level_\d+)?", str(name)) is not None


def extend(adata: AnnData, steps: Iterable[str]) -> None:
    """Add these steps to the history, and those warnings of the current call that are new."""
    all_steps = np.array([*entries(adata, "steps"), *steps], dtype=object)
    warnings = np.array([*entries(adata, "warnings"), *recorded_warnings()], dtype=object)
    adata.uns[_HISTORY] = {"steps": all_steps, "warnings": pd.unique(warnings)}


def entries(adata: AnnData, kind: str) -> list[str]:
    """Read the history's "steps" or "warnings". Data without a history has none."""
    history = adata.uns.get(_HISTORY)
    return [str(line) for line in history.get(kind, ())] if isinstance(history, Mapping) else []
