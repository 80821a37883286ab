"""A stored tree and its clusters, written and read. docs/format.md describes it."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from hashlib import sha256
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scanpy import logging as logg

from ..._core.trees.tree import Tree, nest
from ..._core.validation.clades import Outcome
from ..columns import (
    Axis,
    as_categorical,
    categorical,
    column,
    groups_of,
    listing,
    names_of,
    replace_columns,
)
from ..input.select import Selection
from ..messages import recorded_warnings
from . import slots
from .slots import UNASSIGNED

FORMAT_VERSION = 4
"""Each version only adds to the one before, so older results are read as they are."""

_ALWAYS_STORED = ("params", "names", "positions", "shares_name", "linkage", "columns")
_STORED_WITH_POPULATIONS = ("boundaries", "projections", "outliers")
_DIGITS = 16  # of a fingerprint: hexadecimal, and far more than one AnnData's results need
# SciPy's dendrograms put their leaves at 5, 15, 25 and so on.
_FIRST_LEAF = 5
_LEAF_SPACING = 10


class Result:
    """The result in `.uns[key]`, whatever has happened to the AnnData since."""

    def __init__(self, key: str, entry: Mapping[str, Any]) -> None:
        self.key = key
        self.entry = entry
        self.key_added: str = entry.get("key_added", key)  # names the columns, even if `key` moves
        self.params: Mapping[str, Any] = entry["params"]
        self.axis: Axis = self.params["axis"]
        self.is_populations = slots.is_populations(entry)
        self.is_validated = bool(self.params.get("validate", True))  # False for untested modules
        self.tree = Tree(np.asarray(entry["linkage"], dtype=np.float64))
        self.clades: pd.DataFrame = entry["clades"]  # a row per node; populations add one per leaf
        self.names = np.asarray(entry["names"], dtype=object)  # of the leaves
        self.positions: np.ndarray = entry["positions"]  # of the leaves, at the time of the run
        self.columns: list[str] = list(entry["columns"])  # written into `.obs` or `.var`
        # The column of `.obs` whose categories are the leaves, if they are groups.
        self.groupby: str | None = entry.get("found_groups", self.params.get("groupby"))
        # The share of resamples in which each sample is nearest its own flat cluster.
        self.support: np.ndarray | None = entry.get("support")
        named = entry.get("cluster_names")  # by `tl.name_modules`
        self.cluster_names: dict[str, str] = {} if named is None else named["name"].to_dict()
        summary = entry.get("study", {}).get("summary")  # since format 4: how the study was read
        self.reading = [f"{summary[0].upper()}{summary[1:]}."] if summary else []

        # Of `tl.modules`: each leaf's nearest module and, since format 2, its mean and sd.
        self.membership: pd.DataFrame | None = entry.get("membership")
        self.moments: pd.DataFrame | None = entry.get("moments")

        # Of `tl.populations`: the best division of each tested clade, from the root down, and
        # where the cells lie along its direction.
        self.boundaries: pd.DataFrame = entry.get("boundaries")
        self.projections: pd.DataFrame = entry.get("projections")
        self.outliers = [str(name) for name in entry.get("outliers", ())]  # left out of the tests
        self.has_found_groups = "found_groups" in entry and self.params["groupby"] is None
        # Each leaf's name, or for a part of a mixed group the name of that group.
        self.given_groups = np.asarray(entry.get("given_groups", self.names), dtype=object)

    @property
    def mixed_groups(self) -> list[str]:
        """The user's groups whose cells are in several populations."""
        names = pd.Index(self.entry.get("given_groups", ()))
        return names[names.duplicated()].unique().tolist()

    def selected(self, axis: Axis) -> np.ndarray | None:
        """The names that a mask array selected, unless those are the elements."""
        return self.entry.get(f"selected_{axis}")

    @cached_property
    def spans(self) -> np.ndarray:
        """For each row of `clades`, the (start, stop) of its members in leaf order."""
        spans = self.tree.spans[:, [0, 2]]
        if not self.is_populations:
            return spans
        places = self.tree.start[: self.tree.n_leaves]
        return np.vstack([spans, np.column_stack([places, places + 1])])

    def members(self, row: int) -> np.ndarray:
        """The leaves of a row of `clades`, in leaf order."""
        start, stop = self.spans[row]
        return self.tree.order[start:stop]

    @cached_property
    def clusters(self) -> dict[str, int]:
        """Each cluster's row of `clades`, by label, in natural order."""
        labels = self.clades["label"].reset_index(drop=True).dropna()
        rows = {label: row for row, label in labels.items()}
        return {label: rows[label] for label in sorted(rows, key=slots.natural_key)}

    @cached_property
    def flat(self) -> dict[str, int]:
        """Those of `clusters` that make up the flat partition."""
        is_flat = self.clades["flat"].to_numpy()
        return {label: node for label, node in self.clusters.items() if is_flat[node]}

    @cached_property
    def unvalidated(self) -> list[str]:
        """The flat clusters that were tested and failed, but were kept to make up `n_clusters`."""
        validated = self.clades["validated"].to_numpy()
        failed = [label for label, node in self.flat.items() if not validated[node]]
        return failed if self.is_validated else []

    @cached_property
    def modules_id(self) -> str:
        """What scores and tables keep, to tell whether they are about the flat partition."""
        return fingerprint({x: self.names[self.members(row)] for x, row in self.flat.items()})

    @cached_property
    def partitions(self) -> dict[str, pd.Categorical]:
        """The flat column and the level columns by name, each with a label for each leaf."""
        rows = list(self.clusters.values())
        labels = np.array([*self.clusters, UNASSIGNED], dtype=object)
        levels = self.clades["level"].to_numpy()[rows]
        chosen = {self.key_added: self.clades["flat"].to_numpy()[rows]}
        for level in range(1, levels.max(initial=1) + 1):
            chosen[f"{self.key_added}_level_{level}"] = levels == level

        flat_codes, level_codes = np.full((2, self.tree.n_leaves), len(rows))
        partitions = {}
        for name, is_chosen in chosen.items():
            # A leaf keeps its label from the level before, unless it is in a deeper cluster.
            codes = flat_codes if name == self.key_added else level_codes
            for code in np.flatnonzero(is_chosen):
                codes[self.members(rows[code])] = code
            used, codes_without_gaps = np.unique(codes, return_inverse=True)
            partitions[name] = categorical(codes_without_gaps, labels[used])
        return partitions

    @cached_property
    def colors(self) -> dict[str, str]:
        """Each label's colour. Flat clusters take theirs in tree order, so neighbours differ."""
        left_to_right = sorted(self.flat, key=lambda label: self.spans[self.flat[label], 0])
        return slots.cluster_colors(self.clusters, left_to_right)


def read_result(adata: AnnData, key: str) -> Result:
    """Read the result under `key`, and refuse one that is too new or incomplete."""
    keys = slots.result_keys(adata)
    if key not in keys:
        raise KeyError(
            f"No result under key={key!r} in `.uns`. There are: {listing(keys)}. "
            "Run `sv.tl.svhc` or `sv.tl.modules` first, or pass its `key_added` as `key`."
        )
    entry = adata.uns[key]
    version = entry["format_version"]
    if version > FORMAT_VERSION:
        msg = f"`.uns[{key!r}]` has format {version}, which needs a newer svhc_sc. Upgrade it."
        raise ValueError(msg)
    needed = _ALWAYS_STORED + (_STORED_WITH_POPULATIONS if slots.is_populations(entry) else ())
    lost = [name for name in needed if name not in entry]
    if lost:
        raise ValueError(
            f"`.uns[{key!r}]` has lost {listing(lost)}, as happens when different results are "
            "concatenated. Run the analysis again on this data."
        )
    return Result(key, entry)


def read_gene_result(adata: AnnData, key: str) -> Result:
    """Read a result that must be about genes."""
    result = read_result(adata, key)
    if result.axis != "var":
        msg = f"Modules are sets of genes, but key={key!r} is not about genes."
        if result.is_populations:
            msg += " It holds populations: `sv.get.populations` has their markers."
        raise ValueError(msg)
    return result


def write_result(
    adata: AnnData,
    key: str,
    selection: Selection,
    flaws: np.ndarray,
    outcome: Outcome,
    params: Mapping[str, Any],
    study: Mapping[str, Any],
) -> Result:
    """Store a run's outcome. `flaws` say why each selected element was left out, or are ""."""
    tree, groups = outcome.tree, selection.groups
    nesting = nest(tree, outcome.clusters)
    clades = {
        "size": tree.size,
        "height": tree.height,
        "parent": tree.parent,
        "gap": tree.gap,
        "gap_se": outcome.gap_se,
        "pvalue": outcome.pvalue,
        "pvalue_adj": outcome.pvalue_adj,
        "validated": outcome.validated,
        "level": nesting.level,
        "label": in_natural_order(nesting.label, nesting.label[outcome.clusters]),
        "flat": outcome.flat,
        **outcome.extra,
    }
    is_kept = flaws == ""
    names = selection.data.names
    positions = selection.positions[is_kept]
    candidates = pd.Index(names_of(adata, selection.axis)) if groups is None else groups.categories
    entry = new_entry(params, study, tree, pd.DataFrame(clades), names[~is_kept], flaws[~is_kept])
    entry |= leaf_entries(names[is_kept], positions, candidates)
    result = Result(key, entry)

    by_leaf: dict[str, Any] = {}
    if (membership := outcome.membership) is not None:
        nearest = pd.Index(list(result.flat.values())).get_indexer(membership.nearest)
        table = {
            "correlation": membership.correlation,
            "nearest": categorical(nearest, result.flat),
            "reason": as_categorical(membership.reason),
        }
        entry["membership"] = pd.DataFrame(table)
        entry["moments"] = pd.DataFrame(membership.moments.T, columns=["mean", "sd"])
        by_leaf = {f"{key}_{name}": values for name, values in table.items()}
        kme = np.full((adata.n_vars, len(result.flat)), np.nan, np.float32)
        for index, node in enumerate(result.flat.values()):
            kme[positions, index] = membership.kme[node]
    if outcome.support is not None:
        entry["support"] = by_leaf[f"{key}_support"] = outcome.support
    if groups is not None:
        means = pd.DataFrame(selection.data.matrix.source, columns=selection.positions)
        entry |= dendrogram_entries(params["groupby"], candidates, means, tree, positions)

    rows = np.arange(len(candidates)) if groups is None else groups.codes
    result = store_entry(adata, result, by_leaf, pd.Index(positions).get_indexer(rows), {})
    if membership is not None:
        labels = pd.Index(list(result.flat), dtype=object)
        adata.varm[f"{key}_kme"] = pd.DataFrame(kme, adata.var_names, labels)
    return result


def new_entry(
    params: Mapping[str, Any],
    study: Mapping[str, Any],
    tree: Tree,
    clades: pd.DataFrame,
    excluded: Iterable[str],
    reasons: Iterable[str],
) -> dict[str, Any]:
    """The part of `.uns[key]` that every run stores, but for its leaves."""
    left_out = {"name": as_categorical(excluded), "reason": as_categorical(reasons)}
    return {
        "format_version": FORMAT_VERSION,
        "package_version": slots.PACKAGE_VERSION,
        "params": dict(params),
        "study": dict(study),
        "linkage": tree.linkage,
        "warnings": recorded_warnings(),
        "clades": clades,
        "excluded": pd.DataFrame(left_out),
        "columns": (),  # until `store_entry` has made them
    }


def leaf_entries(names: Any, positions: np.ndarray, candidates: pd.Index) -> dict[str, np.ndarray]:
    """Describe the leaves, which are at these `positions` among all rows or groups."""
    return {
        "names": np.asarray(names, dtype=object),
        "positions": positions,
        "shares_name": candidates.duplicated(keep=False)[positions],
    }


def in_natural_order(labels: Any, used: Iterable[str]) -> pd.Categorical:
    """Make clusters' labels categorical. Those that are not `used` are missing."""
    categories = pd.Index(sorted(set(used), key=slots.natural_key), dtype=object)
    return categorical(categories.get_indexer(labels), categories)


def store_entry(
    adata: AnnData,
    result: Result,
    by_leaf: Mapping[str, Any],
    leaf_of_row: np.ndarray,
    colors: Mapping[str, Sequence[str]],
) -> Result:
    """Write a result, its partitions, and further columns `by_leaf`, of which some have `colors`.

    All is made before `adata` is touched, so a failure leaves it as it was.
    """
    key, axis = result.key, result.axis
    columns = {}
    for name, values in {**result.partitions, **by_leaf}.items():
        columns[name] = pd.Series(values).reindex(leaf_of_row).array  # -1 gives NaN
    entry = {**result.entry, "columns": np.array(list(columns), dtype=object)}
    # A mask array no longer fits once the data is subset, so the names it chose are kept too,
    # unless they are the leaves, or the cells that have a population.
    for masked in ("obs", "var"):
        mask = result.params[f"mask_{masked}"]
        is_implied = masked == axis and (result.groupby is None or result.is_populations)
        if isinstance(mask, np.ndarray) and not is_implied:
            entry[f"selected_{masked}"] = names_of(adata, masked)[mask]
    uns: dict[str, Any] = {key: entry}
    for name, partition in result.partitions.items():
        of_labels = [result.colors[label] for label in partition.categories]
        uns[slots.colors_key(adata, key, axis, name)] = np.array(of_labels, dtype=object)
    for name, of_categories in colors.items():
        uns[f"{name}_colors"] = np.array(of_categories, dtype=object)

    # scanpy's dot plot fails on unused categories, and would cut plain numbers into bins.
    # The user's column is not listed in "columns", so that no later run removes it.
    for name in entry.get("groupby", ()):
        values = column(adata, "obs", name, "groupby")
        groups = groups_of(adata, "obs", name)
        if not isinstance(values.dtype, pd.CategoricalDtype):
            logg.info(f"    storing {name!r} as categorical, for scanpy's plots")
            columns[name] = groups
        elif not (is_used := values.cat.categories.isin(groups.categories)).all():
            logg.warning(
                f"Dropping the unused categories {listing(values.cat.categories[~is_used])} of "
                f"{name!r}, on which scanpy's plots fail."
            )
            columns[name] = groups
            # Colours go by position, so those of the dropped categories must go too.
            if len(adata.uns.get(f"{name}_colors", ())) == len(is_used):
                uns[f"{name}_colors"] = np.asarray(adata.uns[f"{name}_colors"])[is_used]
    slots.replace_entries(adata, key, axis, columns, uns)
    return Result(key, entry)


def dendrogram_entries(
    groupby: str, categories: pd.Index, means: pd.DataFrame, tree: Tree, positions: np.ndarray
) -> dict[str, Any]:
    """Describe a tree of groups as `sc.tl.dendrogram` would, so that scanpy's plots can use it.

    `positions` are the leaves' categories. `means` has a column for each group, by its position.
    """
    # scanpy wants every group, so those that are not in the tree follow it, unconnected.
    order = pd.unique(np.concatenate([positions[tree.order], np.arange(len(categories))]))
    means = means.reindex(columns=range(len(categories)))  # (genes, groups), NaN if masked
    places, heights = tree.links
    return {
        "groupby": [groupby],
        "categories_ordered": categories[order].tolist(),
        "categories_idx_ordered": order.tolist(),
        "correlation_matrix": means.corr().to_numpy(),
        "dendrogram_info": {
            "icoord": _LEAF_SPACING * places + _FIRST_LEAF,
            "dcoord": heights,
            "ivl": categories[order].astype(str).tolist(),
            "leaves": order.tolist(),
        },
    }


def write_names(adata: AnnData, result: Result, names: Mapping[str, str], by_row: Any) -> None:
    """Store the clusters' names. `by_row` is the flat partition by name, for each row of `.var`."""
    name_column = f"{result.key_added}_name"
    labels = pd.Index(list(names), dtype=object)
    entry = dict(result.entry)  # a view shares the stored one with its parent
    entry["cluster_names"] = pd.DataFrame({"name": as_categorical(names.values())}, index=labels)
    entry["columns"] = pd.unique(np.array([*result.columns, name_column], dtype=object))
    replace_columns(adata, result.axis, [], {name_column: by_row})
    adata.uns[result.key] = entry
    adata.uns.pop(f"{name_column}_colors", None)  # any that scanpy chose were for the old names


def fingerprint(genes_by_label: Mapping[str, Iterable[object]]) -> str:
    """Tell sets of modules apart: any two have the labels "1" and "2", and often the same key."""
    content = {label: sorted(map(str, genes)) for label, genes in genes_by_label.items()}
    text = json.dumps(content, sort_keys=True)
    return sha256(text.encode()).hexdigest()[:_DIGITS]
