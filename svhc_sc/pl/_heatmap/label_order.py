"""Modules in the order of their labels, which no flipping of their tree's branches need give.

Only the joins between modules have to go, and no test is about those. The modules of one parent,
and all that have none, hang from one bar.
"""

from __future__ import annotations

from dataclasses import fields
from functools import cached_property
from typing import Any

import numpy as np

from ..._adata.result.present import PresentElements
from ..._core.trees.tree import Tree, from_children


def in_label_order(present: PresentElements) -> PresentElements:
    """Reorder a result of `tl.modules`, if only the genes of its modules are shown."""
    spans = present.slices(present.result.flat).values()
    places = [np.arange(span.start, span.stop) for span in spans]
    if present.result.membership is None or sum(map(len, places)) < len(present.leaves):
        return present
    return _InLabelOrder(**_fields(present.take(np.concatenate(places))))


def _fields(present: PresentElements) -> dict[str, Any]:
    return {field.name: getattr(present, field.name) for field in fields(present)}


class _InLabelOrder(PresentElements):
    """Here a place is a row of the heatmap, and no longer a rank in tree order."""

    @cached_property
    def spans(self) -> np.ndarray:
        """Only those of clusters are set."""
        result = self.result
        place_of_leaf = np.full(result.tree.n_leaves, -1)
        place_of_leaf[self.leaves] = np.arange(len(self.leaves))
        spans = np.zeros((len(result.clades), 2), np.int64)
        for row in result.clusters.values():
            places = place_of_leaf[result.members(row)]
            places = places[places >= 0]
            if len(places):
                spans[row] = places.min(), places.max() + 1
        return spans

    @cached_property
    def pruned(self) -> tuple[Tree, np.ndarray]:
        result = self.result
        tree, stored_nodes = PresentElements(**_fields(self)).pruned
        n_leaves = tree.n_leaves
        leaf_of_place = np.argsort(np.argsort(self.leaves))  # as `Tree.pruned` numbers them
        spans = self.slices(result.flat)
        module_of_id = np.empty(2 * n_leaves - 1, np.int64)
        for module, span in enumerate(spans.values()):
            module_of_id[leaf_of_place[span]] = module

        merges = _Merges(n_leaves)
        new_id = np.arange(2 * n_leaves - 1)
        top = [int(leaf_of_place[span.start]) for span in spans.values()]
        for node, (left, right) in enumerate(tree.children.tolist()):
            module = module_of_id[left] if module_of_id[left] == module_of_id[right] else -1
            module_of_id[n_leaves + node] = module
            if module >= 0:
                top[module] = merges.join([new_id[left], new_id[right]], stored_nodes[node])
                new_id[n_leaves + node] = top[module]

        families: dict[str, list[int]] = {}
        for label, module_top in zip(spans, top, strict=True):
            families.setdefault(label.partition(".")[0], []).append(module_top)
        tops = [merges.join(ids, result.clusters[label]) for label, ids in families.items()]
        merges.join(tops, len(result.clades) - 1)
        nodes = np.array(merges.stored_nodes, dtype=np.int64)
        return from_children(np.reshape(merges.children, (-1, 2)), result.tree.height[nodes]), nodes


class _Merges:
    """A tree under construction, each of whose nodes stands for a stored one."""

    def __init__(self, n_leaves: int) -> None:
        self.n_leaves = n_leaves
        self.children: list[tuple[int, int]] = []
        self.stored_nodes: list[int] = []

    def join(self, ids: list[int], stored_node: int) -> int:
        """Join the ids from left to right at one height, and return the id of them all."""
        joined = ids[0]
        for right in ids[1:]:
            self.children.append((joined, right))
            self.stored_nodes.append(stored_node)
            joined = self.n_leaves + len(self.children) - 1
        return joined
