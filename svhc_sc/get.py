"""Read a stored result. After subsetting, these return what remains, matched by name."""

from __future__ import annotations

import re
from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from ._adata.downstream.populations import find_population_cells, population_table
from ._adata.downstream.ranking import explained_shares, ranked
from ._adata.input.sources import resolve_use
from ._adata.messages import user_workers
from ._adata.result.derived import (
    best_terms,
    module_key,
    population_key,
    result_key,
)
from ._adata.result.present import find_genes, find_present, reselect, with_names, with_validation
from ._adata.result.store import read_result
from ._core.distances import METRICS, correlation_matrix
from ._core.runtime import memory
from ._core.runtime.audience import check_choice, check_integer
from ._docs import with_shared_docs
from ._read.names import symbols_to_show
from ._types import Use

__all__ = ["clades", "clusters", "hubs", "modules", "network", "newick", "populations"]

_BYTES_PER_MEMBER = 8  # a list holds a pointer to each name
_GENES_PER_PASS = 2048  # small modules are correlated together, to read the data less often

_with_parameter_docs = with_shared_docs(
    result_key="key\n    The result's ``key_added``. By default the tool's, or the only one.",
    gene_symbols="gene_symbols\n    A column of ``.var`` with the names to give.",
)


@_with_parameter_docs
def clusters(
    adata: AnnData, key: str | None = None, *, flat: bool = False, gene_symbols: str | None = None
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
        found = find_population_cells(adata, result.key)
        cells = {label: found.members(row) for label, row in row_by_label.items()}
        return {label: adata.obs_names[rows].tolist() for label, rows in cells.items() if len(rows)}
    present = find_present(adata, result.key, gene_symbols)
    spans = present.slices(row_by_label)
    return {label: present.names[span].tolist() for label, span in spans.items()}


@_with_parameter_docs
def clades(
    adata: AnnData, key: str | None = None, *, gene_symbols: str | None = None
) -> pd.DataFrame:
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


@_with_parameter_docs
def modules(
    adata: AnnData,
    key: str | None = None,
    *,
    form: Literal["summary", "long", "decoupler"] = "summary",
    n_hubs: int = 5,
    gene_symbols: str | None = None,
) -> pd.DataFrame:
    """Get the modules as a table.

    Parameters
    ----------
    adata
        Data with a result of :func:`~svhc_sc.tl.modules`.
    {result_key}
    form
        ``"summary"`` has a row for each module. ``"long"`` has one for each gene, hubs first:
        ``module``, ``gene``, and as ``weight`` its correlation with the module. ``"decoupler"``
        calls these ``source``, ``target`` and ``weight``, as decoupler needs. gseapy takes gene
        sets as a dict, which :func:`~svhc_sc.get.hubs` gives.
    n_hubs
        How many hubs the summary lists.
    {gene_symbols}

    Returns
    -------
    The summary is indexed by label, and covers the flat partition:

    ``name``
        From :func:`~svhc_sc.tl.name_modules`, or else the label.
    ``size``, ``pvalue``, ``pvalue_adj``, ``support``, ``hidden``
        As in :func:`~svhc_sc.get.clades`.
    ``hubs``
        A list of the most central genes.
    ``depth_correlation``
        The correlation of the module's score with log depth. NaN without a depth or a
        matrix. Unless scores are stored, this reads the data.
    ``batch_share``, ``donor_share``, ``depth_share``
        The share of the score's variance that each explains on its own, from 0 to 1. Batches and
        donors are those of the run, or columns of ``.obs`` that are named so. NaN without one.
    ``technical``
        Why the module may be technical, or ``""``. It ``"follows batch"``, donor or depth if that
        share is over half, unless it was found within batches. Or half of its genes or hubs are
        ``"ribosomal"``, ``"mitochondrial"``, ``"haemoglobin"`` or ``"controls"`` (spike-ins and
        control probes), or half of its probes are of ``"one gene"``.
    ``rank``
        Its place in the report, from 1: first the modules that follow a tested trait, then the
        strongest programs, and last the other technical ones.
    ``term``, ``term_pvalue_adj``
        The best term of :func:`~svhc_sc.tl.module_enrichment`, if its adjusted p-value is at most
        0.05 and it holds more than a few of the module's genes.
    ``validated``
        Only after ``validate=False``, and then in every form: all False.

    See Also
    --------
    svhc_sc.get.hubs : Each module's genes, as a dict.

    Examples
    --------
    >>> import svhc_sc as sv
    >>> adata = sv.datasets.blood()
    >>> sv.tl.modules(adata)
    >>> summary = sv.get.modules(adata, n_hubs=3)
    >>> cytotoxic = summary.loc[adata.var.loc["GZMA", "svhc_modules"]]
    >>> cytotoxic["hubs"], float(cytotoxic["support"])
    (['NKG7', 'GNLY', 'GZMB'], 1.0)
    >>> list(sv.get.modules(adata, form="long").columns)
    ['module', 'gene', 'weight']
    """
    check_choice("form", form, ("summary", "long", "decoupler"))
    check_integer("n_hubs", n_hubs, 1)
    present = find_genes(adata, module_key(adata, key), gene_symbols)
    result = present.result
    members = present.members_by_centrality  # of the modules that have any genes left
    labels = pd.Index(list(members), dtype=object, name="module")

    if form != "summary":
        genes = np.concatenate([np.empty(0, np.int64), *members.values()])  # there may be none
        module_of_gene = np.repeat(labels.to_numpy(), [len(own) for own in members.values()])
        table = pd.DataFrame({"module": module_of_gene, "gene": present.names[genes]})
        table["weight"] = 1.0  # a result of `tl.svhc` has no correlations
        if result.membership is not None:
            table["weight"] = result.membership["correlation"].to_numpy()[present.leaves[genes]]
        # Several genes may have one symbol. The most central of them stays.
        table = table.drop_duplicates(["module", "gene"], ignore_index=True)
        if form == "decoupler":
            table = table.set_axis(["source", "target", "weight"], axis=1)
        table = with_names(table, present.cluster_names, table.columns[0])
        return with_validation(table, is_validated=result.is_validated)

    table = result.clades.iloc[[result.flat[label] for label in labels]].set_axis(labels)
    # A result of `tl.svhc` has no `support` or `hidden`, which are then NaN.
    table = table.reindex(columns=["size", "pvalue", "pvalue_adj", "support", "hidden"])
    table.insert(0, "name", [present.cluster_names.get(label, label) for label in labels])
    table["hubs"] = pd.Series({x: present.leading(x, n_hubs) for x in labels}, dtype=object)
    shares = explained_shares(adata, present)
    by_symbol = find_genes(adata, result.key, symbols_to_show(adata, gene_symbols))
    in_order = ranked(adata, by_symbol, shares)
    table[shares.columns] = shares.reindex(labels)
    table["technical"] = [in_order.technical.get(label, "") for label in labels]
    table["rank"] = pd.Index(list(in_order.members_by_centrality)).get_indexer(labels) + 1
    if result.unvalidated:
        table["validated"] = ~labels.isin(result.unvalidated)
    terms = best_terms(adata, result.key)
    table["term"] = pd.Series(dtype=object) if terms is None else terms["term"]
    table["term_pvalue_adj"] = np.nan if terms is None else terms["pvalue_adj"]
    return with_validation(table, is_validated=result.is_validated)


@_with_parameter_docs
def hubs(
    adata: AnnData, key: str | None = None, *, n: int | None = None, gene_symbols: str | None = None
) -> dict[str, list[str]]:
    """Rank each module's genes by their correlation with it.

    Parameters
    ----------
    adata
        Data with a result of :func:`~svhc_sc.tl.modules`.
    {result_key}
    n
        How many genes to return for each module. By default all.
    {gene_symbols}

    Returns
    -------
    Each module of the flat partition with its genes, the most central first, and each name
    once. It can be passed to :func:`scanpy.pl.dotplot`. The correlations are in
    ``.var[f"{key}_correlation"]``.

    See Also
    --------
    svhc_sc.get.modules : The same genes with their correlations, with ``form="long"``.

    Examples
    --------
    The hubs of the module that holds LDHB show that it is that of T cells.

    >>> import svhc_sc as sv
    >>> adata = sv.datasets.blood()
    >>> sv.tl.modules(adata)
    >>> hubs = sv.get.hubs(adata, n=2)
    >>> hubs[adata.var.loc["LDHB", "svhc_modules"]]
    ['CD3D', 'CD3E']
    """
    if n is not None:
        check_integer("n", n, 1)
    present = find_present(adata, module_key(adata, key), gene_symbols)
    return {label: present.names[genes[:n]].tolist() for label, genes in present.hubs().items()}


@_with_parameter_docs
def populations(
    adata: AnnData,
    key: str | None = None,
    *,
    donor_key: str | Literal[False] | None = None,
    n_markers: int = 5,
    use: Use | None = None,
    layer: str | None = None,
    gene_symbols: str | None = None,
) -> pd.DataFrame:
    """Get the populations as a table, with their markers.

    Parameters
    ----------
    adata
        Data with a result of :func:`~svhc_sc.tl.populations`: dense, sparse, backed or Dask.
    {result_key}
    donor_key
        A column of ``.obs``. By default it is found by its name, such as ``"patient"``. The
        batches are the run's ``batch_key``, or are found likewise. ``False`` counts neither.
    n_markers
        How many markers to list. With 0, the data is not read.
    use
        The normalised, logged data to find the markers in: ``"X"``, ``"raw"`` or
        ``"layers.<key>"``. By default what the run used, or ``"X"`` if that was an embedding.
    layer
        Short for ``use="layers.<layer>"``.
    {gene_symbols}

    Returns
    -------
    A row for each population, indexed by label. After subsetting, those with no cell left are
    dropped. The markers and donors are those of the cells that remain, and the rest is as tested.

    ``size``
        The number of cells or samples.
    ``pvalue``, ``pvalue_adj``, ``separation``
        Of the boundary that sets it apart. Separation is 1 if no links between mutual nearest
        neighbours cross it, and 0 if as many do as cross the middle of a side. All are NaN if there
        is only one population.
    ``groups``
        A list of the groups of ``groupby`` that lie wholly in it.
    ``inner_pvalue``, ``inner_pvalue_adj``, ``inner_separation``
        Of the best boundary within it, where no gap was shown. That does not mean that its sides
        are the same. NaN if there was nothing to divide.
    ``markers``
        A list of the genes that are most clearly higher than in all other cells: by the difference
        in their means over their standard deviation. They describe the population and are no test
        of it, since the same data defined it. The run's batches are allowed for while their column
        is there, but not its covariates.
    ``mixed``
        A list of the groups of ``groupby`` that have cells both in it and in other populations.
    ``connected``
        Its label in ``.obs[f"{key}_connected"]``, such as ``"1-3"`` if bridges join it to others.
    ``boundary``, ``compared_with``
        Whether the boundary that sets it apart is ``"empty"``, or ``"bridged"`` with a separation
        of 0.9 or less; and the population across it. A result of version 0.3 has only ``"gap"``,
        and no ``connected``.
    ``n_donors``, ``main_donor``, ``main_donor_share``
        If there are donors: how many have cells in it, who has the most, and what share.
    ``one_donor``
        Whether the other donors have at most a tenth of the share that they have of all cells.
        Such a population may be a donor's own, or a batch effect.
    ``n_batches``, ``main_batch``, ``main_batch_share``, ``one_batch``
        The same for batches, if they have a column other than the donors'.

    See Also
    --------
    svhc_sc.pl.populations : The evidence for each split.
    svhc_sc.get.clades : Every clade that was tested.

    Examples
    --------
    >>> import svhc_sc as sv
    >>> adata = sv.datasets.blood()
    >>> sv.tl.populations(adata, "cell_type")
    >>> table = sv.get.populations(adata)
    >>> b_cells = adata.obs.loc[adata.obs["cell_type"] == "CD19+ B", "svhc_populations"].iloc[0]
    >>> "CD79A" in table.loc[b_cells, "markers"]
    True
    """
    check_integer("n_markers", n_markers, 0)
    source = None if use is None and layer is None else resolve_use(use, layer)
    if source is not None and source.startswith("obsm."):
        msg = f"Markers are genes, which use={source!r} lacks. Pass 'X', 'raw' or a layer."
        raise ValueError(msg)
    key = population_key(adata, key)
    return population_table(
        adata, key, n_markers=n_markers, use=source, gene_symbols=gene_symbols, donor_key=donor_key
    )


@_with_parameter_docs
def network(
    adata: AnnData,
    key: str | None = None,
    *,
    module: str | None = None,
    n_edges: int | None = 100,
    gene_symbols: str | None = None,
) -> pd.DataFrame:
    """Get the most correlated pairs of genes in each module, for Cytoscape or networkx.

    The correlations are those of the run's cells, adjusted as the run was: Pearson's, or Spearman's
    if the run used those. This reads the data.

    Parameters
    ----------
    adata
        Data with modules.
    {result_key}
    module
        The label or name of one module, or of a parent. By default each of the flat partition.
    n_edges
        The most edges for each module; ``None`` for all its pairs.
    {gene_symbols}

    Returns
    -------
    A table with a row for each edge, each module's strongest first: ``source``, ``target``,
    ``correlation`` and ``module``. Save it with ``to_csv(index=False)`` for Cytoscape, or pass it
    to ``networkx.from_pandas_edgelist(edges, edge_attr=True)``.

    See Also
    --------
    svhc_sc.get.modules : The genes of each module, as a table of nodes with ``form="long"``.

    Examples
    --------
    >>> import svhc_sc as sv
    >>> adata = sv.datasets.blood()
    >>> sv.tl.modules(adata)
    >>> edges = sv.get.network(adata, module=adata.var.loc["NKG7", "svhc_modules"], n_edges=20)
    >>> len(edges), "NKG7" in set(edges["source"]) | set(edges["target"])
    (20, True)
    """
    if n_edges is not None:
        check_integer("n_edges", n_edges, 1)
    present = find_genes(adata, module_key(adata, key), gene_symbols)
    result = present.result
    labels = result.flat if module is None else [present.find_label(module)]
    passes: list[dict[str, range]] = []  # each with its modules' genes, by label
    for label, span in present.slices({x: result.clusters[x] for x in labels}).items():
        places = range(span.start, span.stop)
        if not passes or len(places) + sum(map(len, passes[-1].values())) > _GENES_PER_PASS:
            passes.append({})
        passes[-1][label] = places

    metric = METRICS["spearman" if result.params.get("metric") == "spearman" else "pearson"]
    tables = []
    with user_workers(None) as workers:
        checked, _ = reselect(adata, present, workers)
        for members in passes:
            genes = np.concatenate(list(members.values()))
            correlations = correlation_matrix(checked.take_elements(genes), workers, metric)
            for label, places in members.items():
                own = np.flatnonzero(np.isin(genes, places))
                names = present.names[places]
                tables.append(_edges(correlations[np.ix_(own, own)], names, label, n_edges))
    if not tables:  # there are no modules
        tables = [_edges(np.empty((0, 0)), present.names[:0], "", n_edges)]
    table = with_names(pd.concat(tables, ignore_index=True), present.cluster_names)
    return with_validation(table, is_validated=result.is_validated)


def _edges(
    correlations: np.ndarray, names: np.ndarray, label: str, n_edges: int | None
) -> pd.DataFrame:
    """Several probes may have one symbol. They make no loop, and their strongest edge stays."""
    gene, symbols = pd.factorize(names)
    source, target = np.triu_indices(len(names), 1)
    values = correlations[source, target]
    strongest_first = np.argsort(-values, kind="stable")
    ends = np.sort([gene[source], gene[target]], axis=0)[:, strongest_first]
    is_repeat = pd.Index(ends[0] * len(symbols) + ends[1]).duplicated()
    kept = np.flatnonzero((ends[0] != ends[1]) & ~is_repeat)[:n_edges]
    table = pd.DataFrame({"source": symbols[ends[0, kept]], "target": symbols[ends[1, kept]]})
    return table.assign(correlation=values[strongest_first[kept]], module=label)


@_with_parameter_docs
def newick(
    adata: AnnData,
    key: str | None = None,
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
    result = present.result
    available = [x for x in ("pvalue", "pvalue_adj", "au", "bp", "si") if x in result.clades]
    check_choice("support", support, [*available, None])

    tree, stored_nodes = present.pruned
    node_labels = np.full(len(stored_nodes), "", dtype=object)
    if support is not None and not result.is_validated:
        node_labels[np.isin(stored_nodes, list(result.clusters.values()))] = "not_validated"
    elif support is not None:
        values = result.clades[support].to_numpy()[stored_nodes[:-1]]  # the root is last
        if support.startswith("pvalue"):
            values = 1 - values
        node_labels[:-1] = ["" if np.isnan(value) else f"{value:.6g}" for value in values]

    # Raised, since a result in format 1 can hold inversions, which would give negative lengths.
    heights = np.concatenate([np.zeros(tree.n_leaves), tree.raised.height])  # leaves, then nodes
    lengths = [""] * len(heights)  # the root has none
    for node, children in enumerate(tree.children.tolist(), start=tree.n_leaves):
        for child in children:
            lengths[child] = f":{heights[node] - heights[child]:.10g}"

    # The tree may be too deep to recurse, so it is written leaf by leaf. A clade opens a bracket
    # before its first leaf, and closes it after its last. Nodes come before their parents.
    n_opening = np.bincount(tree.spans[:, 0], minlength=tree.n_leaves)
    pieces_by_leaf = []
    for n_brackets, name, leaf in zip(n_opening, present.names, tree.order, strict=True):
        pieces_by_leaf.append(["(" * n_brackets, _quote(name), lengths[leaf]])
    for node, last_leaf in enumerate(tree.spans[:, 2] - 1):
        pieces_by_leaf[last_leaf] += [")", node_labels[node], lengths[tree.n_leaves + node]]
    return ",".join("".join(pieces) for pieces in pieces_by_leaf) + ";"


def _quote(name: str) -> str:
    if re.fullmatch(r"[A-Za-z][A-Za-z0-9.-]*", name):  # an unquoted "_" would be read as a space
        return name
    one_line = re.sub(r"[\r\n]+", " ", name)  # the format has no way to break a line
    escaped = one_line.replace("'", "''")
    return f"'{escaped}'"
