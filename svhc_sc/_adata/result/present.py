"""A stored result, matched by name to an AnnData that may have been subset or reordered."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from anndata import AnnData
from scanpy import logging as logg

from ..._core.trees.tree import Tree
from ..columns import column, groups_of, has_column, listing, names_of
from ..input.genes import symbols
from .colors import UNASSIGNED
from .store import Result, read, read_genes


@dataclass(frozen=True, eq=False)
class PresentElements:
    """The result's elements that are still there, in tree order."""

    result: Result
    leaves: np.ndarray
    positions: np.ndarray  # in `.obs` or `.var`; with `groupby`, among the categories
    names: np.ndarray  # to show
    cluster_names: dict[str, str]
    renamed: dict[str, str]  # the labels that the user replaced in the flat column

    @cached_property
    def spans(self) -> np.ndarray:
        """(start, stop) among the remaining elements, for each node of the stored tree."""
        tree = self.result.tree
        return np.searchsorted(tree.start[self.leaves], tree.spans[:, [0, 2]])

    @cached_property
    def pruned(self) -> tuple[Tree, np.ndarray]:
        """The tree of the remaining elements, and the stored node of each of its nodes."""
        keep = np.zeros(self.result.tree.n_leaves, dtype=bool)
        keep[self.leaves] = True
        return self.result.tree.pruned(keep)

    def slices(self, clusters: Mapping[str, int]) -> dict[str, slice]:
        """Where the members of each cluster that has any left are."""
        spans = {label: self.spans[node].tolist() for label, node in clusters.items()}
        return {label: slice(start, stop) for label, (start, stop) in spans.items() if stop > start}

    def hubs(self) -> dict[str, np.ndarray]:
        if self.result.membership is None:
            msg = f"key={self.result.key!r} has no hubs: only `sv.tl.modules` ranks genes."
            raise ValueError(msg)
        return self.central

    @cached_property
    def central(self) -> dict[str, np.ndarray]:
        """For each flat cluster, its members' places: hubs first, or else those that join first."""
        tree, membership = self.result.tree, self.result.membership
        if membership is None:
            distance = np.empty(2 * tree.n_leaves - 1)
            distance[tree.children] = tree.height[:, None]
        else:
            distance = -membership["correlation"].to_numpy()
        return {
            label: span.start + np.argsort(distance[self.leaves[span]], kind="stable")
            for label, span in self.slices(self.result.flat).items()
        }

    def leading(self, label: str, n: int) -> list[str]:
        return self.names[self.central[label][:n]].tolist()

    def zoom(self, cluster: str) -> PresentElements:
        slices = self.slices(self.result.clusters)
        named = [label for label, name in self.cluster_names.items() if name == cluster]
        cluster = named[0] if len(named) == 1 and cluster not in slices else cluster
        if str(cluster) not in slices:
            msg = (
                f"No cluster {cluster!r} in key={self.result.key!r}. There are: {listing(slices)}."
            )
            raise KeyError(msg)
        return self.take(slices[str(cluster)])

    def assigned(self) -> PresentElements:
        """Those in the flat partition's clusters; all, if there are none."""
        inside = np.zeros(len(self.leaves), dtype=bool)
        for span in self.slices(self.result.flat).values():
            inside[span] = True
        return self.take(inside) if inside.any() else self

    def take(self, places: slice | np.ndarray) -> PresentElements:
        leaves, positions, names = (x[places] for x in (self.leaves, self.positions, self.names))
        return replace(self, leaves=leaves, positions=positions, names=names)


def find_present(adata: AnnData, key: str, gene_symbols: str | None = None) -> PresentElements:
    result = read(adata, key)
    if result.groupby is None:
        found = _find_elements(adata, result)
    else:
        groups = groups_of(adata, "obs", result.groupby)
        found = groups.categories.astype(str).get_indexer(result.names)
    leaves = result.tree.order[found[result.tree.order] >= 0]
    if not len(leaves):
        where = f"`.{result.axis}_names`" if result.groupby is None else repr(result.groupby)
        msg = (
            f"None of the elements of key={key!r} ({listing(result.names, 3)}) is in {where} any "
            "more: they were removed or renamed. Run the analysis again on this data."
        )
        raise ValueError(msg)
    positions, shown = found[leaves], symbols(adata, gene_symbols)
    names = shown[positions] if result.axis == "var" else result.names[leaves]
    renamed = _renamed(adata, result, leaves, positions)
    return PresentElements(result, leaves, positions, names, _names(result, renamed), renamed)


def find_genes(adata: AnnData, key: str, gene_symbols: str | None = None) -> PresentElements:
    return find_present(adata, read_genes(adata, key).key, gene_symbols)


def _names(result: Result, renamed: dict[str, str]) -> dict[str, str]:
    names = renamed | result.cluster_names
    if overruled := [name for label, name in renamed.items() if names[label] != name]:
        logg.warning(
            f"The categories {listing(overruled)} of {result.key!r} are shown by the names that "
            "`sv.tl.name_modules` gave them. Call it again to change those."
        )
    return names


def _renamed(
    adata: AnnData, result: Result, leaves: np.ndarray, rows: np.ndarray
) -> dict[str, str]:
    """Each flat cluster whose members all have another text in place of its label."""
    if not has_column(adata, result.axis, result.key):
        return {}
    if result.groupby is not None:
        codes, first = np.unique(groups_of(adata, "obs", result.groupby).codes, return_index=True)
        rows = first[codes >= 0][rows]
    values = column(adata, result.axis, result.key, "key").iloc[rows].astype(object)
    known = {*result.clusters, UNASSIGNED}
    if not (new := {x for x in values.unique() if isinstance(x, str)} - known):
        return {}
    by_label = values.groupby(np.asarray(result.partitions[result.key])[leaves]).unique()
    by_label = by_label.drop(UNASSIGNED, errors="ignore")
    return {label: own[0] for label, own in by_label.items() if len(own) == 1 and own[0] in new}


def locate(result: Result, index: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """Each leaf's position in `index` or -1, and whether its name fails to identify it."""
    stored, repeated = pd.Index(result.names), index.duplicated(keep=False)
    ambiguous = stored.isin(index[repeated]) | (result.shares_name & stored.isin(index))
    found = np.append(np.flatnonzero(~repeated), -1)[index[~repeated].get_indexer(stored)]
    return np.where(ambiguous, -1, found), ambiguous


def _find_elements(adata: AnnData, result: Result) -> np.ndarray:
    index = pd.Index(names_of(adata, result.axis))
    found, ambiguous = locate(result, index)
    if not ambiguous.any():
        return found
    if _is_unmoved(adata, result, index):
        return result.positions
    msg = (
        f"The elements of key={result.key!r} cannot be matched by name: the data was subset, "
        "reordered or renamed, and has duplicate names "
        f"({listing(pd.unique(result.names[ambiguous]), 5)}). "
        f"Call `adata.{result.axis}_names_make_unique()` and run the analysis again."
    )
    raise ValueError(msg)


def _is_unmoved(adata: AnnData, result: Result, index: pd.Index) -> bool:
    """Whether every name, and every label beside it, is where the run left it."""
    positions = result.positions
    if positions.max() >= len(index) or not np.array_equal(index[positions], result.names):
        return False
    return all(
        np.array_equal(
            pd.factorize(column(adata, result.axis, name, "key").iloc[positions])[0],
            pd.factorize(labels)[0],
        )
        for name, labels in result.partitions.items()
        if has_column(adata, result.axis, name)
    )
