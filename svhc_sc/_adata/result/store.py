"""A stored tree and its clusters, written and read. docs/format.md describes it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._core.trees.partition import nest
from ..._core.trees.tree import Tree
from ..._core.validation.clades import Outcome
from ..columns import (
    Axis,
    as_categorical,
    categorical,
    check_anndata,
    listing,
    names_of,
    other,
    replace_columns,
)
from ..input.select import Selection
from ..messages import recorded
from .colors import UNASSIGNED, cluster_colors, natural
from .scanpy_dendrogram import dendrogram_entries, groupby_for_scanpy
from .slots import PACKAGE_VERSION, is_result, replace

FORMAT_VERSION = 2
"""Each version only adds to the one before, so older results are read as they are."""
_ALWAYS_STORED = ("params", "names", "positions", "shares_name", "linkage", "columns")


@dataclass(frozen=True, eq=False)
class Result:
    """A stored result, whatever has happened to the AnnData since."""

    key: str
    entry: Mapping[str, Any]

    @property
    def params(self) -> Mapping[str, Any]:
        return self.entry["params"]

    @property
    def axis(self) -> Axis:
        return self.params["axis"]

    @property
    def groupby(self) -> str | None:
        return self.params.get("groupby")

    @property
    def names(self) -> np.ndarray:
        return np.asarray(self.entry["names"], dtype=object)

    @property
    def positions(self) -> np.ndarray:
        return self.entry["positions"]

    @property
    def shares_name(self) -> np.ndarray:
        return self.entry["shares_name"]

    def selected(self, axis: Axis) -> np.ndarray | None:
        """The names that a mask array selected, unless those are the elements."""
        return self.entry.get(f"selected_{axis}")

    @property
    def columns(self) -> list[str]:
        """Those that the run wrote into `.obs` or `.var`."""
        return list(self.entry["columns"])

    @property
    def clades(self) -> pd.DataFrame:
        return self.entry["clades"]

    @property
    def membership(self) -> pd.DataFrame | None:
        return self.entry.get("membership")

    @property
    def moments(self) -> pd.DataFrame | None:
        return self.entry.get("moments")

    @property
    def cluster_names(self) -> dict[str, str]:
        table = self.entry.get("cluster_names")
        return {} if table is None else dict(zip(table.index, table["name"], strict=True))

    @cached_property
    def tree(self) -> Tree:
        return Tree(np.asarray(self.entry["linkage"], dtype=np.float64))

    @cached_property
    def clusters(self) -> dict[str, int]:
        """Each validated cluster's node, by label, in natural order."""
        nodes = np.flatnonzero(self.clades["validated"])
        labelled = zip(self.clades["label"].to_numpy()[nodes], nodes.tolist(), strict=True)
        return dict(sorted(labelled, key=lambda item: natural(item[0])))

    @cached_property
    def flat(self) -> dict[str, int]:
        is_flat = self.clades["flat"].to_numpy()
        return {label: node for label, node in self.clusters.items() if is_flat[node]}

    @cached_property
    def partitions(self) -> dict[str, pd.Categorical]:
        """The flat column and the level columns, with a value for each leaf."""
        nodes = np.array(list(self.clusters.values()), dtype=np.int64)
        labels = np.array([*self.clusters, UNASSIGNED], dtype=object)
        levels, flat = (self.clades[name].to_numpy()[nodes] for name in ("level", "flat"))

        def paint(codes: np.ndarray, chosen: np.ndarray) -> pd.Categorical:
            for code in np.flatnonzero(chosen):
                codes[self.tree.members(nodes[code])] = code
            used, dense_codes = np.unique(codes, return_inverse=True)
            return categorical(dense_codes, labels[used])

        codes = np.full(self.tree.n_leaves, len(nodes))
        partitions = {self.key: paint(codes.copy(), flat)}
        for level in range(1, levels.max(initial=1) + 1):  # each paints over the one before
            partitions[f"{self.key}_level_{level}"] = paint(codes, levels == level)
        return partitions

    @cached_property
    def colors(self) -> dict[str, str]:
        by_place = sorted(self.flat, key=lambda label: self.tree.spans[self.flat[label], 0])
        return cluster_colors(self.clusters, by_place)


def read(adata: AnnData, key: str) -> Result:
    check_anndata(adata)
    results = [name for name, entry in adata.uns.items() if is_result(entry)]
    if key not in results:
        msg = (
            f"No result under key={key!r} in `.uns`. There are: {listing(results)}. "
            "Run `sv.tl.svhc` or `sv.tl.modules` first, or pass its `key_added` as `key`."
        )
        raise KeyError(msg)
    if (found := adata.uns[key]["format_version"]) > FORMAT_VERSION:
        msg = f"`.uns[{key!r}]` has format {found}, which needs a newer svhc_sc. Upgrade it."
        raise ValueError(msg)
    if lacking := [name for name in _ALWAYS_STORED if name not in adata.uns[key]]:
        msg = (
            f"`.uns[{key!r}]` has lost {listing(lacking)}, as happens when different results are "
            "concatenated. Run the analysis again on this data."
        )
        raise ValueError(msg)
    return Result(key, adata.uns[key])


def read_genes(adata: AnnData, key: str) -> Result:
    if (result := read(adata, key)).axis != "var":
        msg = f"Modules are sets of genes, but key={key!r} is not about genes."
        raise ValueError(msg)
    return result


def write(
    adata: AnnData,
    key: str,
    selection: Selection,
    flaws: np.ndarray,
    outcome: Outcome,
    params: Mapping[str, Any],
) -> Result:
    """Everything is made first, so that `adata` is changed wholly or not at all."""
    axis, kept = selection.axis, flaws == ""
    names, positions = selection.data.names, selection.positions[kept]
    all_names = names_of(adata, axis) if selection.groups is None else selection.groups.categories
    entry: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "package_version": PACKAGE_VERSION,
        "params": dict(params),
        "names": names[kept],
        "positions": positions,
        "shares_name": pd.Index(all_names).duplicated(keep=False)[positions],
        "linkage": outcome.tree.linkage,
        "warnings": recorded(),
        "clades": _clade_table(outcome),
        "excluded": pd.DataFrame(
            {"name": as_categorical(names[~kept]), "reason": as_categorical(flaws[~kept])}
        ),
    }
    for table in (other(axis),) if selection.groups is None else (other(axis), axis):
        if isinstance(mask := params[f"mask_{table}"], np.ndarray):
            entry[f"selected_{table}"] = names_of(adata, table)[mask]
    result = Result(key, entry)
    by_leaf: dict[str, Any] = dict(result.partitions)
    colors = {
        f"{name}_colors": np.array([result.colors[x] for x in values.categories], dtype=object)
        for name, values in by_leaf.items()
    }
    if outcome.membership is not None:
        entry["membership"] = _membership_table(outcome, result)
        entry["moments"] = pd.DataFrame(outcome.membership.moments.T, columns=["mean", "sd"])
        by_leaf |= {f"{key}_{name}": values.array for name, values in entry["membership"].items()}

    leaf = np.full(len(all_names) + 1, -1)  # the last is for cells in no group
    leaf[positions] = np.arange(len(positions))
    leaf = leaf[:-1] if selection.groups is None else leaf[selection.groups.codes]
    columns = {name: pd.Series(values).reindex(leaf).array for name, values in by_leaf.items()}
    entry["columns"] = np.array(list(columns), dtype=object)
    if selection.groups is not None:
        entry |= dendrogram_entries(selection, outcome.tree, positions)
        tidied, tidied_colors = groupby_for_scanpy(adata, params["groupby"])
        columns, colors = columns | tidied, colors | tidied_colors
    replace(adata, key, axis, columns, {key: entry, **colors})
    if outcome.membership is not None:
        kme = np.full((len(all_names), len(result.flat)), np.nan, np.float32)
        for index, node in enumerate(result.flat.values()):
            kme[positions, index] = outcome.membership.kme[node]
        labels = pd.Index(list(result.flat), dtype=object)
        adata.varm[f"{key}_kme"] = pd.DataFrame(kme, index=adata.var_names, columns=labels)
    return result


def write_names(adata: AnnData, result: Result, names: Mapping[str, str], by_row: Any) -> None:
    """`by_row` is the flat partition by name, for each row of `.var`."""
    column, labels = f"{result.key}_name", pd.Index(list(names), dtype=object)
    entry = dict(result.entry) | {
        "cluster_names": pd.DataFrame({"name": as_categorical(names.values())}, index=labels),
        "columns": np.array(list(dict.fromkeys([*result.columns, column])), dtype=object),
    }
    replace_columns(adata, result.axis, [], {column: by_row})
    adata.uns[result.key] = entry
    adata.uns.pop(f"{column}_colors", None)


def _clade_table(outcome: Outcome) -> pd.DataFrame:
    tree, nesting = outcome.tree, nest(outcome.tree, outcome.validated)
    labels = sorted(nesting.label[outcome.validated], key=natural)
    return pd.DataFrame(
        {
            "size": tree.size,
            "height": tree.height,
            "parent": tree.parent,
            "gap": tree.gap,
            "gap_se": outcome.gap_se,
            "pvalue": outcome.pvalue,
            "pvalue_adj": outcome.pvalue_adj,
            "validated": outcome.validated,
            "level": nesting.level,
            "label": categorical(pd.Index(labels, dtype=object).get_indexer(nesting.label), labels),
            "flat": outcome.flat,
            **outcome.extra,
        }
    )


def _membership_table(outcome: Outcome, result: Result) -> pd.DataFrame:
    assert outcome.membership is not None
    code_of = np.full(len(outcome.validated) + 1, -1)
    code_of[list(result.flat.values())] = np.arange(len(result.flat))
    return pd.DataFrame(
        {
            "correlation": outcome.membership.correlation,
            "nearest": categorical(code_of[outcome.membership.nearest], result.flat),
            "reason": as_categorical(outcome.membership.reason),
        }
    )
