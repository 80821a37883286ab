"""A stored tree as Newick text."""

from __future__ import annotations

import re

import numpy as np
from anndata import AnnData

from .._adata.result.keys import CLUSTERS, result_key
from .._adata.result.present import find_present
from .._core.runtime.arguments import check_choice
from .._core.trees.tree import Tree
from .._docs import with_shared_docs
from ._docs import doc_gene_symbols, doc_result_key

_SUPPORT_COLUMNS = ("pvalue", "pvalue_adj", "au", "bp", "si")
# No underscore, since an unquoted one would be read as a space.
_NEEDS_NO_QUOTES = re.compile(r"[A-Za-z][A-Za-z0-9.-]*")


@with_shared_docs(result_key=doc_result_key, gene_symbols=doc_gene_symbols)
def newick(
    adata: AnnData,
    key: str = CLUSTERS,
    *,
    support: str | None = "pvalue",
    gene_symbols: str | None = None,
) -> str:
    """Get the tree in Newick format.

    Parameters
    ----------
    adata
        Data with a result.
    {result_key}
    support
        What labels the inner nodes. ``"pvalue"`` and ``"pvalue_adj"`` give 1 - p, so that higher
        is stronger, as tree viewers expect. ``"au"``, ``"bp"`` and ``"si"`` are given as they
        are. ``None`` gives no labels. Modules that were kept with ``validate=False`` have no
        support, and are labelled ``not_validated``.
    {gene_symbols}

    Returns
    -------
    One line. Branch lengths are differences in height. Names are quoted wherever a reader could
    take them for something else.

    See Also
    --------
    svhc_sc.pl.svhc_dendrogram : Draw the tree in Python.

    Examples
    --------
    Export a tree of cell types for a tree viewer.

    >>> import svhc_sc as sv
    >>> adata = sv.datasets.blood()
    >>> sv.tl.svhc(adata, axis="obs", groupby="cell_type")
    >>> print(sv.get.newick(adata))  # doctest: +ELLIPSIS
    (('CD14+ Monocyte':0.14...,Dendritic:0.14...)1:0.38...);
    """
    present = find_present(adata, result_key(adata, key), gene_symbols)
    clades = present.result.clades
    available = [name for name in _SUPPORT_COLUMNS if name in clades]
    check_choice("support", support, [*available, None])

    tree, stored_nodes = present.pruned
    if support is None:
        node_labels = [""] * len(stored_nodes)
    elif not present.result.is_validated:
        is_cluster = np.isin(stored_nodes, list(present.result.clusters.values()))
        node_labels = np.where(is_cluster, "not_validated", "").tolist()
    else:
        values = clades[support].to_numpy()[stored_nodes]
        if support.startswith("pvalue"):
            values = 1 - values
        node_labels = _support_labels(values)
    return _to_newick(tree, present.names, node_labels)


def _to_newick(tree: Tree, names: np.ndarray, node_labels: list[str]) -> str:
    """Write the tree leaf by leaf, since it may be too deep to recurse. `names` are in tree order.

    A clade opens a bracket before its first leaf, and closes it after its last.
    """
    n_leaves = tree.n_leaves
    lengths = _branch_lengths(tree)
    first_leaves = tree.spans[:, 0]
    last_leaves = tree.spans[:, 2] - 1

    n_opening = np.bincount(first_leaves, minlength=n_leaves)
    pieces_by_leaf = []
    for n_brackets, name, leaf in zip(n_opening, names, tree.order, strict=True):
        pieces_by_leaf.append(["(" * n_brackets, _quote(name), lengths[leaf]])

    # A node comes before its parent, so inner brackets close first.
    for node, last_leaf in enumerate(last_leaves):
        pieces_by_leaf[last_leaf] += [")", node_labels[node], lengths[n_leaves + node]]

    return ",".join("".join(pieces) for pieces in pieces_by_leaf) + ";"


def _branch_lengths(tree: Tree) -> list[str]:
    """Write ":length" for each leaf and then for each node. The root has none."""
    n_leaves = tree.n_leaves
    # Raised, since a result in format 1 can hold inversions, which would give negative lengths.
    heights = np.concatenate([np.zeros(n_leaves), tree.raised.height])
    lengths = [""] * len(heights)
    for node, children in enumerate(tree.children.tolist()):
        for child in children:
            length = heights[n_leaves + node] - heights[child]
            lengths[child] = f":{length:.10g}"
    return lengths


def _support_labels(support: np.ndarray) -> list[str]:
    """Write each node's support. Untested nodes and the root, which is last, get no label."""
    labels = [""] * len(support)
    for node, value in enumerate(support[:-1]):
        if not np.isnan(value):
            labels[node] = f"{value:.6g}"
    return labels


def _quote(name: str) -> str:
    if _NEEDS_NO_QUOTES.fullmatch(name):
        return name
    one_line = re.sub(r"[\r\n]+", " ", name)  # the format has no way to break a line
    escaped = one_line.replace("'", "''")
    return f"'{escaped}'"
