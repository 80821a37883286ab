"""Stored gene modules, as a table or as ranked lists of genes."""

from __future__ import annotations

from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.downstream.ranking import explained_shares, ranked
from .._adata.result.derived import best_terms
from .._adata.result.keys import MODULES, module_key
from .._adata.result.names import with_names
from .._adata.result.present import PresentElements, find_genes, find_present
from .._adata.result.unvalidated import with_validation
from .._core.runtime.arguments import check_choice, check_integer
from .._docs import with_shared_docs
from .._read.names import symbols_to_show
from ._docs import doc_gene_symbols, doc_result_key


@with_shared_docs(result_key=doc_result_key, gene_symbols=doc_gene_symbols)
def modules(
    adata: AnnData,
    key: str = MODULES,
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
    if form == "summary":
        table = _summary_table(adata, present, n_hubs, gene_symbols)
    else:
        table = _long_table(present)
        if form == "decoupler":
            table = table.set_axis(["source", "target", "weight"], axis=1)
        label_column = table.columns[0]
        table = with_names(table, present.cluster_names, label_column)
    return with_validation(table, is_validated=present.result.is_validated)


@with_shared_docs(result_key=doc_result_key, gene_symbols=doc_gene_symbols)
def hubs(
    adata: AnnData, key: str = MODULES, *, n: int | None = None, gene_symbols: str | None = None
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


def _summary_table(
    adata: AnnData, present: PresentElements, n_hubs: int, gene_symbols: str | None
) -> pd.DataFrame:
    """Make a row for each module that has any genes left."""
    result = present.result
    labels = pd.Index(list(present.members_by_centrality), dtype=object, name="module")
    nodes = [result.flat[label] for label in labels]
    names = [present.cluster_names.get(label, label) for label in labels]
    hub_genes = {label: present.leading(label, n_hubs) for label in labels}

    table = result.clades.iloc[nodes].set_axis(labels)
    # A result of `tl.svhc` has no `support` or `hidden`, which are then NaN.
    table = table.reindex(columns=["size", "pvalue", "pvalue_adj", "support", "hidden"])
    table.insert(0, "name", names)
    table["hubs"] = pd.Series(hub_genes, dtype=object)
    shares = explained_shares(adata, present)
    by_symbol = find_genes(adata, result.key, symbols_to_show(adata, gene_symbols))
    in_order = ranked(adata, by_symbol, shares)
    table[shares.columns] = shares.reindex(labels)
    table["technical"] = [in_order.technical.get(label, "") for label in labels]
    table["rank"] = pd.Index(list(in_order.members_by_centrality)).get_indexer(labels) + 1
    if result.unvalidated:
        table["validated"] = ~labels.isin(result.unvalidated)

    terms = best_terms(adata, result.key)
    if terms is None:
        table["term"] = pd.Series(dtype=object)
        table["term_pvalue_adj"] = np.nan
    else:
        table["term"] = terms["term"]
        table["term_pvalue_adj"] = terms["pvalue_adj"]
    return table


def _long_table(present: PresentElements) -> pd.DataFrame:
    """Make a row for each gene of each module, hubs first."""
    labels = np.array(list(present.members_by_centrality), dtype=object)
    members = list(present.members_by_centrality.values())
    sizes = [len(genes) for genes in members]
    genes = np.concatenate([np.empty(0, dtype=np.int64), *members])  # there may be no modules

    membership = present.result.membership
    if membership is None:  # a result of `tl.svhc` has no correlations
        weights = np.ones(len(genes))
    else:
        weights = membership["correlation"].to_numpy()[present.leaves[genes]]

    table = pd.DataFrame(
        {"module": np.repeat(labels, sizes), "gene": present.names[genes], "weight": weights}
    )
    # Several genes may have one symbol. The most central of them stays.
    return table.drop_duplicates(["module", "gene"], ignore_index=True)
