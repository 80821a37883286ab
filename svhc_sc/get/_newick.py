"""A tree as Newick text."""

from __future__ import annotations

import re

import numpy as np

from .._core.trees.tree import Tree


def to_newick(tree: Tree, names: np.ndarray, support: np.ndarray | None) -> str:
    """`names` are in leaf order; `support` has a value, or NaN, for each node."""
    n = tree.n_leaves
    heights = np.concatenate([np.zeros(n), tree.raised.height])  # format 1 can hold inversions
    lengths = [""] * (2 * n - 1)
    for node, sides in enumerate(tree.children.tolist()):
        for side in sides:
            lengths[side] = f":{heights[n + node] - heights[side]:.10g}"
    opening = np.bincount(tree.spans[:, 0], minlength=n)
    parts = [
        ["(" * count, _quoted(name), lengths[leaf]]
        for count, name, leaf in zip(opening, names, tree.order, strict=True)
    ]
    for node, stop in enumerate(tree.spans[:, 2]):  # inner nodes come first, so they close first
        labelled = support is not None and node < n - 2 and not np.isnan(support[node])
        label = f"{support[node]:.6g}" if support is not None and labelled else ""
        parts[stop - 1] += [")", label, lengths[n + node]]
    return ",".join(map("".join, parts)) + ";"


def _quoted(name: str) -> str:
    """An unquoted underscore would be read as a space. The format has no way to break a line."""
    if re.fullmatch(r"[A-Za-z][A-Za-z0-9.-]*", name):
        return name
    return "'" + re.sub(r"[\r\n]+", " ", name).replace("'", "''") + "'"
