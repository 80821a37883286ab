"""The modules' strongest correlations, as the edges of a network."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.messages import user_workers
from .._adata.result.keys import MODULES, module_key
from .._adata.result.names import with_names
from .._adata.result.present import find_genes
from .._adata.result.reselect import reselect
from .._adata.result.unvalidated import with_validation
from .._core.distances.correlations import correlation_matrix
from .._core.distances.metrics import METRICS
from .._core.runtime.arguments import check_integer
from .._docs import with_shared_docs
from ._docs import doc_gene_symbols, doc_result_key

_GENES_PER_PASS = 2048  # small modules are correlated together, to read the data less often


@with_shared_docs(result_key=doc_result_key, gene_symbols=doc_gene_symbols)
def network(
    adata: AnnData,
    key: str = MODULES,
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
    if module is None:
        spans = present.slices(result.flat)
    else:
        label = present.find_label(module)
        spans = present.slices({label: result.clusters[label]})
    places = {label: np.arange(span.start, span.stop) for label, span in spans.items()}

    metric = METRICS["spearman" if result.params.get("metric") == "spearman" else "pearson"]
    tables = [_edges(np.empty((0, 0)), present.names[:0], "", n_edges)]  # there may be no modules
    with user_workers(None) as workers:
        checked, _ = reselect(adata, present, workers)
        for labels in _in_passes(places):
            genes = np.concatenate([places[label] for label in labels])
            correlations = correlation_matrix(checked.take_elements(genes), workers, metric)
            for label in labels:
                own = np.flatnonzero(np.isin(genes, places[label]))
                names = present.names[places[label]]
                tables.append(_edges(correlations[np.ix_(own, own)], names, label, n_edges))
    table = with_names(pd.concat(tables[1:] or tables, ignore_index=True), present.cluster_names)
    return with_validation(table, is_validated=result.is_validated)


def _in_passes(places: Mapping[str, np.ndarray]) -> Iterator[list[str]]:
    labels: list[str] = []
    n_genes = 0
    for label, genes in places.items():
        if labels and n_genes + len(genes) > _GENES_PER_PASS:
            yield labels
            labels = []
            n_genes = 0
        labels.append(label)
        n_genes += len(genes)
    if labels:
        yield labels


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
    return pd.DataFrame(
        {
            "source": symbols[ends[0, kept]],
            "target": symbols[ends[1, kept]],
            "correlation": values[strongest_first[kept]],
            "module": np.full(len(kept), label, dtype=object),
        }
    )
