"""A stored result, matched by name to an AnnData that may have been subset or reordered."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.trees.tree import Tree
from .store import Result, read
from .tables import column, groups_of, has_column, listing, names_of


@dataclass(frozen=True, eq=False)
class PresentElements:
    """The result's elements that are still there, in tree order."""

    result: Result
    leaves: np.ndarray
    positions: np.ndarray  # in `.obs` or `.var`; with `groupby`, among the categories

    @cached_property
    def names(self) -> np.ndarray:
        return self.result.names[self.leaves]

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
        """For each flat module, its members' places from the most to the least correlated."""
        if self.result.membership is None:
            msg = f"key={self.result.key!r} has no hubs: only `sv.tl.modules` ranks genes."
            raise ValueError(msg)
        correlation = self.result.membership["correlation"].to_numpy()[self.leaves]
        return {
            label: span.start + np.argsort(-correlation[span], kind="stable")
            for label, span in self.slices(self.result.flat).items()
        }

    def zoom(self, cluster: str) -> PresentElements:
        slices = self.slices(self.result.clusters)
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
        return PresentElements(self.result, self.leaves[places], self.positions[places])


def find_present(adata: AnnData, key: str) -> PresentElements:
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
    return PresentElements(result, leaves, found[leaves])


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
