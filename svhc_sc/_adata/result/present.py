"""A stored result, matched by name to an AnnData that may have been subset or reordered.

An element has three numbers here. Its *leaf* is its number in the stored tree, its *position* is
its row in the AnnData as that is now, and its *place* is its rank in tree order among the elements
that remain.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scanpy import logging as logg

from ..._core.data.checked import CheckedMatrix
from ..._core.data.prepare import check_matrix, with_centred_records
from ..._core.runtime.workers import Workers
from ..._core.trees.tree import Tree
from ..columns import (
    Axis,
    as_categorical,
    column,
    first_few,
    groups_of,
    has_column,
    listing,
    names_of,
)
from ..input.genes import symbols
from ..input.select import select
from ..input.sources import find_unique
from ..input.study import values_of_run
from .slots import UNASSIGNED
from .store import Result, read_gene_result, read_result

_HUBS_IN_NAME = 2


_MOST_NAMED = 20  # clusters; the tables have them all
NOT_VALIDATED = "Modules not validated"
NOT_VALIDATED_IN_FULL = (
    "The modules are not validated: they were proposed, but not tested, and have no p-values. "
    "Take them as leads, to be confirmed in other data."
)


@dataclass(frozen=True, eq=False)
class MatchedResult:
    """The result's elements that are still there. The arrays are in tree order."""

    result: Result
    leaves: np.ndarray
    positions: np.ndarray  # in `.obs` or `.var`; with `groupby`, among the categories
    names: np.ndarray  # to show, which may be gene symbols
    cluster_names: dict[str, str]  # by label
    renamed: dict[str, str]  # the labels that the user replaced in the flat column
    # Only `ranked` sets these.
    order: tuple[str, ...] = ()  # the modules' labels, those that matter most first
    technical: dict[str, str] = field(default_factory=dict)  # by label, why it may be so

    @cached_property
    def spans(self) -> np.ndarray:
        """For each row of the stored clades, the (start, stop) of its members' places."""
        stored_places = self.result.tree.start[self.leaves]
        return np.searchsorted(stored_places, self.result.spans)

    @cached_property
    def pruned(self) -> tuple[Tree, np.ndarray]:
        """The tree of the remaining elements, and the stored node of each of its nodes."""
        return self.result.tree.pruned(np.isin(np.arange(self.result.tree.n_leaves), self.leaves))

    @property
    def flat_labels(self) -> pd.Categorical:
        """Each element's stored label in the flat partition."""
        return self.result.partitions[self.result.key_added][self.leaves]

    def places_of_rows(self, adata: AnnData, rows: np.ndarray) -> np.ndarray:
        """The place of each row of the data, or with `groupby` of its group; -1 for none."""
        groupby = self.result.groupby
        positions = rows if groupby is None else groups_of(adata, "obs", groupby).codes[rows]
        return pd.Index(self.positions).get_indexer(positions)

    def names_of_all_leaves(self) -> np.ndarray:
        """In the result's own order. A leaf that was removed keeps its stored name."""
        names = self.result.names.copy()
        names[self.leaves] = self.names
        return names

    def slices(self, clusters: Mapping[str, int]) -> dict[str, slice]:
        """The places of each cluster that has members left. `clusters` are rows by label."""
        slices = {label: slice(*self.spans[row].tolist()) for label, row in clusters.items()}
        return {label: span for label, span in slices.items() if span.stop > span.start}

    @cached_property
    def members_by_centrality(self) -> dict[str, np.ndarray]:
        """For each flat cluster, its members' places, the most central first.

        Those are a module's hubs, and in any other cluster the members that join lowest.
        """
        tree = self.result.tree
        membership = self.result.membership
        if membership is None:
            distance = np.empty(2 * tree.n_leaves - 1)  # for leaves and then nodes
            distance[tree.children] = tree.height[:, None]
        else:
            distance = -membership["correlation"].to_numpy()
        places = {}
        flat = self.result.flat
        for label, span in self.slices({x: flat[x] for x in self.order or flat}).items():
            places[label] = span.start + np.argsort(distance[self.leaves[span]], kind="stable")
        return places

    def hubs(self) -> dict[str, np.ndarray]:
        """As `members_by_centrality`, for a result of `tl.modules`, with each name only once."""
        if self.result.membership is None:
            msg = f"key={self.result.key!r} has no hubs: only `sv.tl.modules` ranks genes."
            raise ValueError(msg)
        return {label: self._distinct(label) for label in self.members_by_centrality}

    def leading(self, label: str, n: int) -> list[str]:
        """The names of a flat cluster's `n` most central members."""
        return self.names[self._distinct(label)[:n]].tolist()

    def _distinct(self, label: str) -> np.ndarray:
        """Of the probes of one gene, the most central stands for all."""
        places = self.members_by_centrality[label]
        return places[~pd.Index(self.names[places]).duplicated()]

    def marked(self, label: str, text: str) -> str:
        """A module's caption, followed by why it may be technical."""
        return f"{text} ({self.technical[label]})" if label in self.technical else text

    def name_or_hubs(self, label: str) -> str:
        """A flat cluster's name. Without one its hubs, or its label if none of them is left."""
        return self.cluster_names.get(label) or self.name_by_hubs(label)

    def name_by_hubs(self, label: str) -> str:
        if label not in self.members_by_centrality:
            return label
        return ", ".join(self.leading(label, _HUBS_IN_NAME))

    def zoom(self, cluster: str) -> MatchedResult:
        """Keep only one cluster, given by its label or name."""
        return self.take(self.slices(self.result.clusters)[self.find_label(cluster)])

    def find_label(self, cluster: str) -> str:
        """The label of a remaining cluster, given by that or by a name that no other has."""
        slices = self.slices(self.result.clusters)
        so_named = [label for label, name in self.cluster_names.items() if name == cluster]
        if len(so_named) == 1 and cluster not in slices:
            cluster = so_named[0]
        if str(cluster) not in slices:
            key = self.result.key
            raise KeyError(f"No cluster {cluster!r} in key={key!r}. There are: {listing(slices)}.")
        return str(cluster)

    def assigned(self) -> MatchedResult:
        """Keep only the members of flat clusters, or all elements if there are none."""
        is_assigned = np.asarray(self.flat_labels) != UNASSIGNED
        return self.take(is_assigned) if is_assigned.any() else self

    def take(self, places: slice | np.ndarray) -> MatchedResult:
        leaves, positions = self.leaves[places], self.positions[places]
        return replace(self, leaves=leaves, positions=positions, names=self.names[places])


def find_present(adata: AnnData, key: str, gene_symbols: str | None = None) -> MatchedResult:
    """Read the result under `key`, and find its elements in the data as it is now."""
    result = read_result(adata, key)
    if result.groupby is None:
        position_of_leaf = _find_rows(adata, result)
    else:
        groups = groups_of(adata, "obs", result.groupby)
        position_of_leaf = groups.categories.astype(str).get_indexer(result.names)
    leaves = result.tree.order[position_of_leaf[result.tree.order] >= 0]
    if len(leaves) == 0:
        searched = f"`.{result.axis}_names`" if result.groupby is None else repr(result.groupby)
        raise ValueError(
            f"None of the names of key={key!r} ({listing(result.names, 3)}) is in {searched} "
            "any more: they were removed or renamed. Run the analysis again on this data."
        )

    positions = position_of_leaf[leaves]
    gene_names = symbols(adata, gene_symbols)  # a wrong column is refused for either axis
    names = gene_names[positions] if result.axis == "var" else result.names[leaves]

    # Names from `tl.name_modules` go before categories that the user renamed.
    renamed = _renamed_labels(adata, result, leaves, positions)
    cluster_names = renamed | result.cluster_names
    if overruled := [name for label, name in renamed.items() if cluster_names[label] != name]:
        logg.warning(
            f"The categories {listing(overruled)} of {result.key!r} are shown by the names that "
            "`sv.tl.name_modules` gave them. Call it again to change those."
        )
    if result.axis == "var":  # groups of cells are often merged on purpose, by giving them one name
        cluster_names = told_apart(cluster_names, result.clusters)
    return MatchedResult(result, leaves, positions, names, cluster_names, renamed)


def find_genes(adata: AnnData, key: str, gene_symbols: str | None = None) -> MatchedResult:
    """The same as `find_present`, for a result that must be about genes."""
    return find_present(adata, read_gene_result(adata, key).key, gene_symbols)


def match_leaves(result: Result, index: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """Each leaf's position in `index` by its name or -1, and a mask of the ambiguous names."""
    names = pd.Index(result.names)
    positions = find_unique(index, names)
    # If a name was shared at the time of the run, the one that is left may be the namesake.
    return positions, names.isin(index) & (result.entry["shares_name"] | (positions < 0))


def _find_rows(adata: AnnData, result: Result) -> np.ndarray:
    """Each leaf's position, or -1. Duplicate names work only if nothing has moved."""
    index = pd.Index(names_of(adata, result.axis))
    positions, is_ambiguous = match_leaves(result, index)
    if not is_ambiguous.any():
        return positions
    positions = result.positions
    is_unmoved = positions.max() < len(index) and np.array_equal(index[positions], result.names)
    # Two namesakes that swapped rows show only in their labels, which may have been renamed.
    for name, stored in result.partitions.items():
        if is_unmoved and has_column(adata, result.axis, name):
            labels = column(adata, result.axis, name, "key").iloc[positions]
            is_unmoved = np.array_equal(pd.factorize(labels)[0], pd.factorize(stored)[0])
    if is_unmoved:
        return positions
    duplicates = pd.unique(result.names[is_ambiguous])
    raise ValueError(
        f"The result of key={result.key!r} cannot be matched by name: the data was subset, "
        f"reordered or renamed, and has duplicate names ({listing(duplicates, 5)}). "
        f"Call `adata.{result.axis}_names_make_unique()` and run the analysis again."
    )


def _renamed_labels(
    adata: AnnData, result: Result, leaves: np.ndarray, positions: np.ndarray
) -> dict[str, str]:
    """Find the flat clusters whose members all have one new text in place of their label."""
    if not has_column(adata, result.axis, result.key_added):
        return {}
    labels = column(adata, result.axis, result.key_added, "key")
    if result.groupby is not None:  # each group's first cell with a label stands for it
        labels = labels.groupby(groups_of(adata, "obs", result.groupby), observed=False).first()
    values = labels.iloc[positions].astype(object)
    texts = {value for value in values.unique() if isinstance(value, str)}
    new_texts = texts - {*result.clusters, UNASSIGNED}
    if not new_texts:
        return {}

    stored_labels = np.asarray(result.partitions[result.key_added])[leaves]
    renamed = {}
    for label, distinct in values.groupby(stored_labels).unique().items():
        if label != UNASSIGNED and len(distinct) == 1 and distinct[0] in new_texts:
            renamed[label] = distinct[0]
    return renamed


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
    labels = table.get(by, table.index)
    position = table.columns.get_loc(by) + 1 if by in table else 0
    row_names = [None if pd.isna(label) else names.get(label, label) for label in labels]
    table.insert(position, "name", as_categorical(row_names))
    return table


def names_in(table: pd.DataFrame) -> dict[str, str]:
    """Read back the names that `with_names` put into a table, by label."""
    labels = table.get("module", table.index)
    pairs = zip(labels, table.get("name", labels), strict=True)
    return {str(label): str(name) for label, name in pairs if name != label}


def caveats(result: Result) -> list[str]:
    """What a reader must know before taking a tested tree's branches or clusters for groups."""
    sentences = []
    if "pvalue_groups" in result.clades and not result.clades["validated"].any():
        sentences.append("The samples cannot be told from one population.")
    if result.unvalidated:
        sentences.append(f"Clusters not validated: {first_few(result.unvalidated, _MOST_NAMED)}.")
    return sentences


def with_validation(table: pd.DataFrame, *, is_validated: bool) -> pd.DataFrame:
    """Give a table about modules the column `validated`, all False, unless they are validated."""
    return table if is_validated else table.assign(validated=False)


def is_about_validated(table: pd.DataFrame) -> bool:
    """Read back what `with_validation` put into a table."""
    return "validated" not in table or bool(table["validated"].all())


def reselect(
    adata: AnnData, present: MatchedResult, workers: Workers, *, with_depth: bool = True
) -> tuple[CheckedMatrix, np.ndarray | None]:
    """Select the remaining elements in tree order, adjusted for what the run adjusted for.

    Also returns the records' positions in their table, as in `Selection.records`.
    """
    result = present.result
    params = result.params
    adjust_depth = params.get("adjust_depth", False) if with_depth else False
    if not has_column(adata, "obs", adjust_depth):
        adjust_depth = bool(adjust_depth)  # if its column is gone, depth is looked for anew
    # Populations are adjusted for columns of `.obs`, which do not describe the records.
    adjusted_for = {} if result.is_populations else params
    mask_obs = mask_of_run(adata, result, "obs")
    is_adjusted = any(adjusted_for.get(name) is not None for name in ("batch_key", "covariates"))
    if result.axis == "obs" and result.groupby is None and is_adjusted:
        # Samples that the run left out must not count in the means of their batches.
        mask_obs = np.isin(np.arange(adata.n_obs), present.positions)
    selection = select(
        adata,
        values_of_run(adata, result.entry, params["use"], workers),
        workers,
        axis=result.axis,
        use=params["use"],
        mask_obs=mask_obs,
        mask_var=mask_of_run(adata, result, "var"),
        groupby=result.groupby,
        batch_key=adjusted_for.get("batch_key"),
        covariates=adjusted_for.get("covariates"),  # format 1 has none
        for_modules=True,  # the residuals are the same for any result, and take less memory
        adjust_depth=adjust_depth,
    )
    data, matrix = selection.data, selection.data.matrix
    elements = pd.Index(selection.positions).get_indexer(present.positions)
    if matrix.n_records < 2 or (elements < 0).any():
        raise ValueError(f"Too little of the data behind key={result.key!r} is left. Subset less.")
    is_centred = params.get("zero_center", False)
    if not (matrix.n_depth_terms or is_centred):
        data = replace(data, matrix=matrix.take_elements(elements), names=present.names)
        return check_matrix(data, workers), selection.records

    # Means and the effects of depth come from all the run's elements, however few are wanted.
    of_run = pd.Index(selection.positions).get_indexer(find_present(adata, result.key).positions)
    data = replace(data, matrix=matrix.take_elements(of_run), names=data.names[of_run])
    checked = check_matrix(data, workers)
    if is_centred:
        checked = with_centred_records(checked)
    return checked.take_elements(pd.Index(of_run).get_indexer(elements)), selection.records


def mask_of_run(adata: AnnData, result: Result, axis: Axis) -> Any:
    """The run's `mask_obs` or `mask_var`, for the data as it is now."""
    if axis == result.axis and result.groupby is None:
        return None  # elements are found by name
    if axis == "obs" and result.is_populations:  # the cells that have a label, if a column is left
        left = [name for name in result.columns if has_column(adata, "obs", name)]
        return column(adata, "obs", left[0], "key").notna().to_numpy() if left else None
    mask = result.params[f"mask_{axis}"]
    selected_names = result.selected(axis)
    if selected_names is None:  # the mask is None, or the name of a column
        return mask
    names = names_of(adata, axis)
    # The array is better than the names while it still fits, since it tells namesakes apart.
    if len(mask) == len(names) and np.array_equal(names[mask], selected_names):
        return mask
    return pd.Index(names).isin(selected_names)
