"""The columns of an expression heatmap: their order, their groups, and the tree above them."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.cluster.hierarchy import leaves_list, linkage

from ..._adata.result.colors import UNASSIGNED
from ..._adata.result.present import PresentElements
from ..._core.trees.tree import Tree
from .._shared.branches import node_colors
from .._shared.clusters import current_cluster_colors, is_short
from .images import pixel_of_each
from .legends import MISSING_LABEL

_NARROWEST_GROUP = 0.025  # as a share of the width; a narrower one has no room for its name
_MOST_WIDENED_GROUPS = 30
_MOST_CLUSTERED = 300  # columns; the best order of more takes seconds, and cannot be seen


class ColumnTree(NamedTuple):
    tree: Tree
    colors: np.ndarray  # of its nodes
    centres: np.ndarray  # the middle column of each leaf, from the left


@dataclass(frozen=True, eq=False)
class Columns:
    """One for each record, or one for each group."""

    order: np.ndarray  # of the records, from left to right; those of a widened group repeat
    image_column: np.ndarray  # of each record
    n_columns: int
    group_starts: list[int] = field(default_factory=list)
    group_names: list[str] = field(default_factory=list)
    tree: ColumnTree | None = None
    widening: np.ndarray | None = None  # the image's column to show in each pixel, if any repeats


class Leaves(NamedTuple):
    """Where the records are in the other axis's result."""

    present: PresentElements
    place: np.ndarray  # of each record; one beyond the last for those that it does not have
    colors: dict[str, str]

    @classmethod
    def of(cls, adata: AnnData, present: PresentElements, records: np.ndarray) -> Leaves:
        place = present.places_of_rows(adata, records)
        place[place < 0] = len(present.leaves)
        return cls(present, place, current_cluster_colors(adata, present))

    @property
    def has_record(self) -> np.ndarray:
        """A mask of the records that are in the tree."""
        return self.place < len(self.present.leaves)

    def groups(self) -> pd.Categorical:
        """Each record's group if the leaves are the user's groups, and else its cluster."""
        present = self.present
        result = present.result
        if result.groupby is not None and not result.has_found_groups:
            labels = present.names
        else:
            labels = np.asarray(present.flat_labels)
        return pd.Categorical(np.array([*labels, None])[self.place], pd.unique(labels))

    def tree_over(self, column_of_record: np.ndarray) -> ColumnTree | None:
        is_in_tree = self.has_record
        centres = pd.Series(column_of_record[is_in_tree]).groupby(self.place[is_in_tree]).mean()
        if len(centres) < 2:
            return None
        tree, nodes = self.present.take(centres.index.to_numpy()).pruned
        colors = node_colors(self.present.result, self.colors)[nodes]
        return ColumnTree(tree, colors, centres.to_numpy())


def rank_by_strongest(scores: np.ndarray) -> np.ndarray:
    """Rank the records by the cluster in which they are highest, and then by how high."""
    return np.argsort(np.lexsort((-scores.max(axis=1), scores.argmax(axis=1))))


def rank_by_likeness(scores: np.ndarray) -> np.ndarray:
    """Rank few records so that similar ones are neighbours."""
    if not 2 < len(scores) <= _MOST_CLUSTERED:
        return rank_by_strongest(scores)
    return np.argsort(leaves_list(linkage(scores, "average", optimal_ordering=True)))


def record_columns(
    ranks: list[np.ndarray], groups: pd.Categorical | None, leaves: Leaves | None, *, widen: bool
) -> Columns:
    """A column for each record: by the tree or by group, and then by each of the `ranks`."""
    if leaves is not None:
        groups = leaves.groups()
        ranks = [leaves.place, *ranks]
    elif groups is not None:
        ranks = [_numbered(groups)[0], *ranks]
    order = np.lexsort(ranks[::-1])

    starts = np.empty(0, np.int64)
    names: list[str] = []
    if groups is not None:
        group_of_record, all_names = _numbered(groups)
        starts = np.flatnonzero(np.diff(group_of_record[order], prepend=-1))
        names = all_names[group_of_record[order][starts]].tolist()
    if leaves is not None:
        names = [name if name != UNASSIGNED else "" for name in names]
        names = names if all(map(is_short, names)) else []

    widths = _widths(starts, len(order)) if widen else np.ones(len(order), np.int64)
    left_edges = np.cumsum(widths) - widths
    n_columns = int(widths.sum())
    pixel = pixel_of_each(n_columns)
    first_pixels, image_column = np.unique(pixel[left_edges], return_inverse=True)
    widening = np.searchsorted(first_pixels, np.arange(pixel[-1] + 1), side="right") - 1
    place_of_record = np.argsort(order)
    middles = left_edges + (widths - 1) / 2
    return Columns(
        order=np.repeat(order, widths),
        image_column=image_column[place_of_record],
        n_columns=n_columns,
        group_starts=left_edges[starts].tolist(),
        group_names=names,
        tree=None if leaves is None else leaves.tree_over(middles[place_of_record]),
        widening=widening if n_columns > len(order) else None,
    )


def _widths(group_starts: np.ndarray, n_records: int) -> np.ndarray:
    """The columns that each record takes. Among many cells, those of a rare group take several."""
    if n_records <= _MOST_CLUSTERED or not 1 < len(group_starts) <= _MOST_WIDENED_GROUPS:
        return np.ones(n_records, np.int64)
    sizes = np.diff(group_starts, append=n_records)
    # Widening some groups makes the others narrower, so try each number of widened groups.
    n_widened = np.arange(len(sizes))
    cells_in_others = np.cumsum(np.sort(sizes)[::-1])[::-1]
    n_columns = np.max(cells_in_others / (1 - _NARROWEST_GROUP * n_widened))
    widths = np.maximum(sizes, int(_NARROWEST_GROUP * n_columns))
    edges = (np.arange(size + 1) * width // size for size, width in zip(sizes, widths, strict=True))
    return np.concatenate([np.diff(each) for each in edges])


def group_columns(groups: pd.Categorical, leaves: Leaves | None) -> Columns:
    """A column for each group."""
    if leaves is not None:  # the groups of the tree go first, in its order
        names = groups.categories.astype(str)
        in_tree = names.get_indexer(leaves.present.names)
        order = pd.unique(np.append(in_tree[in_tree >= 0], np.arange(len(names))))
        groups = groups.reorder_categories(groups.categories[order])
    group_of_record, names = _numbered(groups)
    return Columns(
        order=np.arange(len(groups)),
        image_column=group_of_record,
        n_columns=len(names),
        group_names=names.tolist(),
        tree=None if leaves is None else leaves.tree_over(group_of_record),
    )


def _numbered(groups: pd.Categorical) -> tuple[np.ndarray, np.ndarray]:
    """Each record's group, and the groups' names. Records without a group form the last one."""
    names = np.array([*map(str, groups.categories), MISSING_LABEL], dtype=object)
    codes = groups.codes.astype(np.int64)
    codes[codes < 0] = len(names) - 1
    used_codes, group_of_record = np.unique(codes, return_inverse=True)
    return group_of_record, names[used_codes]
