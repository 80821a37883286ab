"""The clades of a stored tree: the validated ones by label, or all as a table."""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.downstream.populations import find_population_cells
from .._adata.result.keys import CLUSTERS, result_key
from .._adata.result.names import with_names
from .._adata.result.present import find_present
from .._adata.result.store import read_result
from .._core.runtime import memory
from .._docs import with_shared_docs
from ._docs import doc_gene_symbols, doc_result_key

_BYTES_PER_MEMBER = 8  # a list holds a pointer to each name


@with_shared_docs(result_key=doc_result_key, gene_symbols=doc_gene_symbols)
def clusters(
    adata: AnnData, key: str = CLUSTERS, *, flat: bool = False, gene_symbols: str | None = None
) -> dict[str, list[str]]:
    """Get every validated cluster, or after ``validate=False`` every proposed one.

    With ``n_clusters``, the flat clusters are included even if they are not validated. The column
    ``validated`` of :func:`~svhc_sc.get.clades` tells which.

    Parameters
    ----------
    adata
        Data with a result of :func:`~svhc_sc.tl.svhc`, :func:`~svhc_sc.tl.modules` or
        :func:`~svhc_sc.tl.populations`.
    {result_key}
    flat
        Whether to return only the clusters of the flat partition.
    {gene_symbols}

    Returns
    -------
    Each label, in natural order, with its members' names in tree order. The members of a
    population are its groups with ``groupby``, and else its cells.

    See Also
    --------
    svhc_sc.get.clades : All clades, with their p-values.
    svhc_sc.get.hubs : A module's genes, the most central first.

    Examples
    --------
    Clusters nest: ``"1.1"`` lies within ``"1"``.

    >>> import svhc_sc as sv
    >>> adata = sv.datasets.blood()
    >>> sv.tl.svhc(adata, axis="obs", groupby="cell_type")
    >>> clusters = sv.get.clusters(adata)
    >>> clusters["2"]
    ['CD14+ Monocyte', 'Dendritic']
    >>> set(clusters["1.1"]) < set(clusters["1"])
    True
    """
    result = read_result(adata, result_key(adata, key))
    row_by_label = result.flat if flat else result.clusters
    if result.has_found_groups:  # which the user did not ask for, and cannot compare with anything
        return _cells_by_label(adata, result.key, row_by_label)
    present = find_present(adata, result.key, gene_symbols)
    spans = present.slices(row_by_label)
    return {label: present.names[span].tolist() for label, span in spans.items()}


@with_shared_docs(result_key=doc_result_key, gene_symbols=doc_gene_symbols)
def clades(adata: AnnData, key: str = CLUSTERS, *, gene_symbols: str | None = None) -> pd.DataFrame:
    """Get the table of all clades, validated or not.

    Parameters
    ----------
    adata
        Data with a result.
    {result_key}
    {gene_symbols}

    Returns
    -------
    A copy of ``.uns[key]["clades"]`` with a column ``members``, their names in tree order.
    The index is the row of the linkage matrix. After subsetting, clades with no member left are
    dropped; the other columns still describe the clade that was tested. After
    :func:`~svhc_sc.tl.populations`, a row for each leaf follows, since one group can be a
    population. The members are the tree's leaves: cells, your groups, or the groups that it found.

    See Also
    --------
    svhc_sc.get.clusters : Only the validated clades, by label.

    Examples
    --------
    Ten cell types give nine clades. Which has the strongest evidence?

    >>> import svhc_sc as sv
    >>> adata = sv.datasets.blood()
    >>> sv.tl.svhc(adata, axis="obs", groupby="cell_type")
    >>> table = sv.get.clades(adata)
    >>> len(table)
    9
    >>> table.sort_values("pvalue")["members"].iloc[0]
    ['CD14+ Monocyte', 'Dendritic']
    """
    present = find_present(adata, result_key(adata, key), gene_symbols)
    n_members = np.diff(present.spans).ravel()
    # In a tree that grows one leaf at a time, the total is quadratic in the number of leaves.
    memory.require(
        _BYTES_PER_MEMBER * n_members.sum(),
        "Listing the members of every clade",
        f"Use `sv.get.clusters`, or `.uns[{present.result.key!r}]['clades']`, which has none.",
    )

    names = present.names.tolist()
    members = [names[start:stop] for start, stop in present.spans]
    table = present.result.clades.reset_index(drop=True)
    table["members"] = pd.Series(members, dtype=object)
    return with_names(table[n_members > 0], present.cluster_names, "label")


def _cells_by_label(adata: AnnData, key: str, row_by_label: dict[str, int]) -> dict[str, list[str]]:
    """Name the cells of each clade of populations that has any left."""
    found = find_population_cells(adata, key)
    members = {label: found.members(row) for label, row in row_by_label.items()}
    return {label: adata.obs_names[rows].tolist() for label, rows in members.items() if len(rows)}
