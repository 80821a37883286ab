"""Read a stored result. After subsetting, these return what remains, matched by name."""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.result.keys import CLUSTERS, MODULES, module_key, result_key
from .._adata.result.names import with_names
from .._adata.result.present import find_present
from .._core.runtime import memory
from .._core.runtime.arguments import check_choice, check_integer
from ._modules import modules
from ._newick import to_newick

__all__ = ["clades", "clusters", "hubs", "modules", "newick"]


def clusters(
    adata: AnnData, key: str = CLUSTERS, *, flat: bool = False, gene_symbols: str | None = None
) -> dict[str, list[str]]:
    """Get every validated cluster.

    Parameters
    ----------
    adata
        Data with a result of :func:`~svhc_sc.tl.svhc` or :func:`~svhc_sc.tl.modules`.
    key
        The result's ``key_added``.
    flat
        Whether to return only the clusters of the flat partition.
    gene_symbols
        A column of ``.var`` with the names to give.

    Returns
    -------
    Each label, in natural order, with its members' names in tree order.
    """
    present = find_present(adata, result_key(adata, key), gene_symbols)
    chosen = present.slices(present.result.flat if flat else present.result.clusters)
    return {label: present.names[span].tolist() for label, span in chosen.items()}


def clades(adata: AnnData, key: str = CLUSTERS, *, gene_symbols: str | None = None) -> pd.DataFrame:
    """Get the table of all clades, validated or not.

    Parameters
    ----------
    adata
        Data with a result.
    key
        The result's ``key_added``.
    gene_symbols
        A column of ``.var`` with the names to give.

    Returns
    -------
    A copy of ``.uns[key]["clades"]`` with a column ``members``, their names in tree order.
    The index is the row of the linkage matrix. After subsetting, clades with no member left are
    dropped; the other columns still describe the clade that was tested.
    """
    present = find_present(adata, result_key(adata, key), gene_symbols)
    memory.require(
        8 * np.diff(present.spans).sum(),
        "Listing the members of every clade",
        f"Use `sv.get.clusters`, or `.uns[{present.result.key!r}]['clades']`, which has none.",
    )
    table, names = present.result.clades.reset_index(drop=True), present.names.tolist()
    table["members"] = pd.Series([names[start:stop] for start, stop in present.spans], dtype=object)
    return with_names(
        table[present.spans[:, 1] > present.spans[:, 0]], present.cluster_names, "label"
    )


def hubs(
    adata: AnnData, key: str = MODULES, *, n: int | None = None, gene_symbols: str | None = None
) -> dict[str, list[str]]:
    """Rank each module's genes by their correlation with it.

    Parameters
    ----------
    adata
        Data with a result of :func:`~svhc_sc.tl.modules`.
    key
        The result's ``key_added``.
    n
        How many genes to return for each module. By default all.
    gene_symbols
        A column of ``.var`` with the names to give.

    Returns
    -------
    Each module of the flat partition with its genes, the most central first. It can be passed
    to :func:`scanpy.pl.dotplot`. The correlations are in ``.var[f"{key}_correlation"]``.
    """
    if n is not None:
        check_integer("n", n, 1)
    present = find_present(adata, module_key(adata, key), gene_symbols)
    return {label: present.names[places[:n]].tolist() for label, places in present.hubs().items()}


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
    key
        The result's ``key_added``.
    support
        What labels the inner nodes. ``"pvalue"`` and ``"pvalue_adj"`` give 1 - p, so that higher
        is stronger, as tree viewers expect. ``"au"``, ``"bp"`` and ``"si"`` are given as they
        are. ``None`` gives no labels.
    gene_symbols
        A column of ``.var`` with the names to give.

    Returns
    -------
    One line. Branch lengths are differences in height. Names are quoted wherever a reader could
    take them for something else.
    """
    present = find_present(adata, result_key(adata, key), gene_symbols)
    table = present.result.clades
    known = [name for name in ("pvalue", "pvalue_adj", "au", "bp", "si") if name in table]
    check_choice("support", support, [*known, None])
    tree, nodes = present.pruned
    values = None
    if support is not None:
        values = table[support].to_numpy()[nodes]
        values = 1 - values if support.startswith("pvalue") else values
    return to_newick(tree, present.names, values)
