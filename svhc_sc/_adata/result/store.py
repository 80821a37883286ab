"""A stored tree and its clusters, written and read. docs/format.md describes it."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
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
    other_axis,
    replace_columns,
)
from ..input.select import Selection
from ..messages import recorded_warnings
from .slots import (
    PACKAGE_VERSION,
    UNASSIGNED,
    cluster_colors,
    colors_key,
    is_populations,
    natural_key,
    replace_entries,
    result_keys,
)

FORMAT_VERSION = 4
"""Each version only adds to the one before, so older results are read as they are."""

_ALWAYS_STORED = ("params", "names", "positions", "shares_name", "linkage", "columns")
_STORED_WITH_POPULATIONS = ("boundaries", "projections", "outliers")


@dataclass(frozen=True, eq=False)
class Result:
    """A stored result, whatever has happened to the AnnData since."""

    key: str
    entry: Mapping[str, Any]  # `.uns[key]`

    @property
    def key_added(self) -> str:
        """The flat column's name, with which the others start. It stays if the result moves."""
        return self.entry.get("key_added", self.key)

    @property
    def params(self) -> Mapping[str, Any]:
        return self.entry["params"]

    @property
    def axis(self) -> Axis:
        return self.params["axis"]

    @property
    def is_populations(self) -> bool:
        """Whether this is a result of `tl.populations`."""
        return is_populations(self.entry)

    @property
    def is_validated(self) -> bool:
        """False if the clusters are modules that were kept without a test."""
        return bool(self.params.get("validate", True))

    @property
    def reading(self) -> list[str]:
        """The sentence that says how the run read the study. Before format 4 there is none."""
        summary = self.entry.get("study", {}).get("summary")
        return [f"{summary[0].upper()}{summary[1:]}."] if summary else []

    @property
    def has_found_groups(self) -> bool:
        """Whether the leaves are groups that `tl.populations` found, and not the user's."""
        return "found_groups" in self.entry and self.params["groupby"] is None

    @property
    def given_groups(self) -> np.ndarray:
        """Each leaf's name, or for a part of a mixed group the name of that group."""
        return np.asarray(self.entry.get("given_groups", self.names), dtype=object)

    @property
    def mixed_groups(self) -> list[str]:
        """The user's groups whose cells are in several populations."""
        names = pd.Index(self.entry.get("given_groups", ()))
        return names[names.duplicated()].unique().tolist()

    @property
    def groupby(self) -> str | None:
        """The column of `.obs` whose categories are the leaves, if they are groups."""
        return self.entry.get("found_groups", self.params.get("groupby"))

    @property
    def names(self) -> np.ndarray:
        """Each leaf's name."""
        return np.asarray(self.entry["names"], dtype=object)

    @property
    def positions(self) -> np.ndarray:
        """Where each leaf was in the data at the time of the run."""
        return self.entry["positions"]

    @property
    def shares_name(self) -> np.ndarray:
        """Whether another row of the data had each leaf's name at the time of the run."""
        return self.entry["shares_name"]

    def selected(self, axis: Axis) -> np.ndarray | None:
        """The names that a mask array selected, unless those are the elements."""
        return self.entry.get(f"selected_{axis}")

    @property
    def columns(self) -> list[str]:
        """The columns that the run wrote into `.obs` or `.var`."""
        return list(self.entry["columns"])

    @property
    def clades(self) -> pd.DataFrame:
        """A table with a row for each node of the tree. Populations then have one for each leaf."""
        return self.entry["clades"]

    @property
    def boundaries(self) -> pd.DataFrame:
        """The best division of each clade that `tl.populations` tested, from the root down."""
        return self.entry["boundaries"]

    @property
    def projections(self) -> pd.DataFrame:
        """Where the cells lie along the direction of each of the `boundaries`."""
        return self.entry["projections"]

    @property
    def outliers(self) -> list[str]:
        """The names of the cells that `tl.populations` left out of its tests."""
        return [str(name) for name in self.entry.get("outliers", ())]

    @property
    def membership(self) -> pd.DataFrame | None:
        """Each leaf's nearest module and correlation with it. Only `tl.modules` stores this."""
        return self.entry.get("membership")

    @property
    def support(self) -> np.ndarray | None:
        """The share of resamples in which each sample is nearest its own flat cluster."""
        return self.entry.get("support")

    @property
    def moments(self) -> pd.DataFrame | None:
        """Each leaf's mean and sd. Only `tl.modules` stores this, since format 2."""
        return self.entry.get("moments")

    @property
    def cluster_names(self) -> dict[str, str]:
        """The names that `tl.name_modules` gave, by label."""
        table = self.entry.get("cluster_names")
        if table is None:
            return {}
        return dict(zip(table.index, table["name"], strict=True))

    @cached_property
    def tree(self) -> Tree:
        return Tree(np.asarray(self.entry["linkage"], dtype=np.float64))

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
        nodes = np.flatnonzero(self.clades["label"].notna())
        labels = self.clades["label"].to_numpy()[nodes]
        node_by_label = dict(zip(labels, nodes.tolist(), strict=True))
        return {label: node_by_label[label] for label in sorted(node_by_label, key=natural_key)}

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

    @property
    def is_one_population(self) -> bool:
        """Whether groups were sought in a tree of centred samples, and none was shown."""
        return "pvalue_groups" in self.clades and not self.clades["validated"].any()

    @cached_property
    def modules_id(self) -> str:
        """What scores and tables keep, to tell whether they are about the flat partition."""
        names = self.names
        return fingerprint({label: names[self.members(row)] for label, row in self.flat.items()})

    @cached_property
    def partitions(self) -> dict[str, pd.Categorical]:
        """The flat column and the level columns by name, each with a label for each leaf."""
        nodes = np.array(list(self.clusters.values()), dtype=np.int64)
        levels = self.clades["level"].to_numpy()[nodes]
        is_flat = self.clades["flat"].to_numpy()[nodes]
        labels = np.array([*self.clusters, UNASSIGNED], dtype=object)
        unassigned_code = len(nodes)

        def assign(codes: np.ndarray, is_chosen: np.ndarray) -> None:
            for code in np.flatnonzero(is_chosen):
                codes[self.members(nodes[code])] = code

        def as_partition(codes: np.ndarray) -> pd.Categorical:
            used, codes_without_gaps = np.unique(codes, return_inverse=True)
            return categorical(codes_without_gaps, labels[used])

        flat_codes = np.full(self.tree.n_leaves, unassigned_code)
        assign(flat_codes, is_flat)
        partitions = {self.key_added: as_partition(flat_codes)}

        # A leaf keeps its label from the level before, unless it is in a deeper cluster.
        level_codes = np.full(self.tree.n_leaves, unassigned_code)
        n_levels = levels.max(initial=1)
        for level in range(1, n_levels + 1):
            assign(level_codes, levels == level)
            partitions[f"{self.key_added}_level_{level}"] = as_partition(level_codes)
        return partitions

    @cached_property
    def colors(self) -> dict[str, str]:
        """Each label's colour. Flat clusters take theirs in tree order, so neighbours differ."""
        starts = {label: self.spans[node, 0] for label, node in self.flat.items()}
        left_to_right = sorted(starts, key=lambda label: starts[label])
        return cluster_colors(self.clusters, left_to_right)


def read_result(adata: AnnData, key: str) -> Result:
    """Read the result under `key`, and refuse one that is too new or incomplete."""
    keys = result_keys(adata)
    if key not in keys:
        msg = (
            f"No result under key={key!r} in `.uns`. There are: {listing(keys)}. "
            "Run `sv.tl.svhc` or `sv.tl.modules` first, or pass its `key_added` as `key`."
        )
        raise KeyError(msg)
    entry = adata.uns[key]
    version = entry["format_version"]
    if version > FORMAT_VERSION:
        msg = f"`.uns[{key!r}]` has format {version}, which needs a newer svhc_sc. Upgrade it."
        raise ValueError(msg)
    needed = _ALWAYS_STORED + (_STORED_WITH_POPULATIONS if is_populations(entry) else ())
    lost = [name for name in needed if name not in entry]
    if lost:
        msg = (
            f"`.uns[{key!r}]` has lost {listing(lost)}, as happens when different results are "
            "concatenated. Run the analysis again on this data."
        )
        raise ValueError(msg)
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


def read_populations(adata: AnnData, key: str) -> Result:
    """Read a result that must be of `tl.populations`."""
    keys = [name for name in result_keys(adata) if is_populations(adata.uns[name])]
    if key not in keys:
        msg = (
            f"No populations under key={key!r} in `.uns`. There are: {listing(keys)}. "
            "Run `sv.tl.populations` first, or pass its `key_added` as `key`."
        )
        raise KeyError(msg)
    return read_result(adata, key)


def write_result(
    adata: AnnData,
    key: str,
    selection: Selection,
    flaws: np.ndarray,
    outcome: Outcome,
    params: Mapping[str, Any],
    study: Mapping[str, Any],
) -> Result:
    """Store a run's outcome. `flaws` say why each selected element was left out, or are "".

    The entries and columns are made before `adata` is touched, so a failure leaves it as it was.
    """
    entry = _tree_entry(adata, selection, flaws, outcome, params) | {"study": dict(study)}
    result = Result(key, entry)
    colors = partition_colors(adata, result)

    leaf_columns: dict[str, Any] = dict(result.partitions)
    if outcome.membership is not None:
        entry["membership"] = _membership_table(outcome, result)
        entry["moments"] = pd.DataFrame(outcome.membership.moments.T, columns=["mean", "sd"])
        for name, values in entry["membership"].items():
            leaf_columns[f"{key}_{name}"] = values.array
    if outcome.support is not None:
        entry["support"] = leaf_columns[f"{key}_support"] = outcome.support

    leaf_of_row = _leaf_of_each_row(adata, selection, result.positions)
    columns = {}
    for name, values in leaf_columns.items():
        columns[name] = pd.Series(values).reindex(leaf_of_row).array  # -1 gives NaN
    entry["columns"] = np.array(list(columns), dtype=object)

    if selection.groups is not None:
        groupby = params["groupby"]
        categories = selection.groups.categories
        means = pd.DataFrame(selection.data.matrix.source, columns=selection.positions)
        entry.update(dendrogram_entries(groupby, categories, means, outcome.tree, result.positions))
        # The user's column is not listed in "columns", so that no later run removes it.
        groupby_column, groupby_colors = groupby_for_scanpy(adata, groupby)
        columns.update(groupby_column)
        colors.update(groupby_colors)

    replace_entries(adata, key, selection.axis, columns, {key: entry, **colors})
    if outcome.membership is not None:
        adata.varm[f"{key}_kme"] = _kme_table(adata, outcome, result)
    return result


def write_names(adata: AnnData, result: Result, names: Mapping[str, str], by_row: Any) -> None:
    """Store the clusters' names. `by_row` is the flat partition by name, for each row of `.var`."""
    name_column = f"{result.key_added}_name"
    labels = pd.Index(list(names), dtype=object)
    columns = dict.fromkeys([*result.columns, name_column])
    entry = dict(result.entry)  # a view shares the stored one with its parent
    entry["cluster_names"] = pd.DataFrame({"name": as_categorical(names.values())}, index=labels)
    entry["columns"] = np.array(list(columns), dtype=object)
    replace_columns(adata, result.axis, [], {name_column: by_row})
    adata.uns[result.key] = entry
    adata.uns.pop(f"{name_column}_colors", None)  # any that scanpy chose were for the old names


def _tree_entry(
    adata: AnnData,
    selection: Selection,
    flaws: np.ndarray,
    outcome: Outcome,
    params: Mapping[str, Any],
) -> dict[str, Any]:
    """The part of `.uns[key]` that every run stores."""
    is_kept = flaws == ""
    names = selection.data.names
    positions = selection.positions[is_kept]
    is_repeated = pd.Index(_candidate_names(adata, selection)).duplicated(keep=False)
    excluded = {"name": as_categorical(names[~is_kept]), "reason": as_categorical(flaws[~is_kept])}
    entry = {
        "format_version": FORMAT_VERSION,
        "package_version": PACKAGE_VERSION,
        "params": dict(params),
        "names": names[is_kept],
        "positions": positions,
        "shares_name": is_repeated[positions],
        "linkage": outcome.tree.linkage,
        "warnings": recorded_warnings(),
        "clades": _clade_table(outcome),
        "excluded": pd.DataFrame(excluded),
    }

    # A mask array no longer fits once the data is subset, so the names it chose are kept too.
    axes = [other_axis(selection.axis)]
    if selection.groups is not None:  # otherwise those of this axis are in "names"
        axes.append(selection.axis)
    for axis in axes:
        mask = params[f"mask_{axis}"]
        if isinstance(mask, np.ndarray):
            entry[f"selected_{axis}"] = names_of(adata, axis)[mask]
    return entry


def _candidate_names(adata: AnnData, selection: Selection) -> np.ndarray | pd.Index:
    """The names of all rows or groups that the elements were selected from."""
    if selection.groups is None:
        return names_of(adata, selection.axis)
    return selection.groups.categories


def _leaf_of_each_row(adata: AnnData, selection: Selection, positions: np.ndarray) -> np.ndarray:
    """For each row of `.obs` or `.var`, its leaf or that of its group, or -1 if it has none."""
    n_candidates = len(_candidate_names(adata, selection))
    leaves = np.full(n_candidates + 1, -1)  # the last is for cells in no group, whose code is -1
    leaves[positions] = np.arange(len(positions))
    if selection.groups is None:
        return leaves[:-1]
    return leaves[selection.groups.codes]


def partition_colors(adata: AnnData, result: Result) -> dict[str, np.ndarray]:
    """The entries of `.uns` from which scanpy takes each partition's colours."""
    entries = {}
    for name, partition in result.partitions.items():
        colors = [result.colors[label] for label in partition.categories]
        entries[colors_key(adata, result.key_added, result.axis, name)] = np.array(
            colors, dtype=object
        )
    return entries


def _clade_table(outcome: Outcome) -> pd.DataFrame:
    tree = outcome.tree
    nesting = nest(tree, outcome.clusters)
    labels = sorted(nesting.label[outcome.clusters], key=natural_key)
    codes = pd.Index(labels, dtype=object).get_indexer(nesting.label)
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
            "label": categorical(codes, labels),
            "flat": outcome.flat,
            **outcome.extra,
        }
    )


def _membership_table(outcome: Outcome, result: Result) -> pd.DataFrame:
    membership = outcome.membership
    assert membership is not None
    n_nodes = len(outcome.validated)
    code_of_node = np.full(n_nodes + 1, -1)  # the last is for genes whose nearest node is -1
    code_of_node[list(result.flat.values())] = np.arange(len(result.flat))
    return pd.DataFrame(
        {
            "correlation": membership.correlation,
            "nearest": categorical(code_of_node[membership.nearest], result.flat),
            "reason": as_categorical(membership.reason),
        }
    )


def _kme_table(adata: AnnData, outcome: Outcome, result: Result) -> pd.DataFrame:
    """Each gene's correlation with each flat module, or NaN if it was not clustered."""
    assert outcome.membership is not None
    kme = np.full((adata.n_vars, len(result.flat)), np.nan, np.float32)
    for index, node in enumerate(result.flat.values()):
        kme[result.positions, index] = outcome.membership.kme[node]
    labels = pd.Index(list(result.flat), dtype=object)
    return pd.DataFrame(kme, index=adata.var_names, columns=labels)


# --- Telling sets of modules apart. Any two have the labels "1" and "2", and often the same key ---

_DIGITS = 16  # hexadecimal, and far more than one AnnData's results need


def fingerprint(genes_by_label: Mapping[str, Iterable[object]]) -> str:
    """A short text that is the same only if each label has the same genes."""
    content = {label: sorted(map(str, genes)) for label, genes in genes_by_label.items()}
    text = json.dumps(content, sort_keys=True)
    return sha256(text.encode()).hexdigest()[:_DIGITS]


# --- The entries that let scanpy's plots use a tree of groups as their `dendrogram` ---

# SciPy's dendrograms put their leaves at 5, 15, 25 and so on.
_FIRST_LEAF = 5
_LEAF_SPACING = 10


def groupby_for_scanpy(adata: AnnData, name: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return what must change in `.obs` and in `.uns` for scanpy's plots to accept the column.

    Its dot plot fails on unused categories, and it would cut plain numbers into bins.
    """
    values = column(adata, "obs", name, "groupby")
    groups = groups_of(adata, "obs", name)
    if not isinstance(values.dtype, pd.CategoricalDtype):
        logg.info(f"    storing {name!r} as categorical, for scanpy's plots")
        return {name: groups}, {}

    categories = values.cat.categories
    is_used = categories.isin(groups.categories)
    if is_used.all():
        return {}, {}
    logg.warning(
        f"Dropping the unused categories {listing(categories[~is_used])} of {name!r}, "
        "on which scanpy's plots fail."
    )
    # Colours go by position, so those of the dropped categories must go too.
    colors = np.asarray(adata.uns.get(f"{name}_colors", ()))
    if len(colors) != len(categories):
        return {name: groups}, {}
    return {name: groups}, {f"{name}_colors": colors[is_used]}


def dendrogram_entries(
    groupby: str, categories: pd.Index, means: pd.DataFrame, tree: Tree, positions: np.ndarray
) -> dict[str, Any]:
    """Describe the tree as `sc.tl.dendrogram` would.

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
