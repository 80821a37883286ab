"""Testing every module against every term."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from ..._adata.columns import as_categorical, categorical
from ..._core.runtime import memory
from ..._core.stats.enrichment import overlap_pvalues, sizes_by_annotation
from ..._core.validation.pvalues import adjust_pvalues
from .background import Terms

_BYTES_PER_ROW = 450  # measured: for the table, with the arrays that it is built from
_BYTES_PER_LISTED_GENE = 40  # and for each gene of each term, which may be listed in it


def enrichment_table(modules: Mapping[str, list[str]], libraries: Sequence[Terms]) -> pd.DataFrame:
    """A row for each module and term, each module's best first. Genes are listed hubs first."""
    term_names = [term for terms in libraries for term in terms.genes]
    n_rows = len(modules) * len(term_names)
    n_listed = sum(len(genes) for terms in libraries for genes in terms.genes.values())
    memory.require(
        _BYTES_PER_ROW * n_rows + _BYTES_PER_LISTED_GENE * n_listed,
        f"Testing {len(modules):,} modules against {len(term_names):,} gene sets",
        "Pass fewer gene sets.",
    )
    tested = [_test(modules, terms) for terms in libraries if terms.genes]
    columns = {name: np.hstack([each[name] for each in tested]).ravel() for name in tested[0]}

    # The rows are the first module with every term, then the second, ...
    module, term = np.divmod(np.arange(n_rows), len(term_names))
    table = pd.DataFrame(columns)
    table["genes"] = as_categorical(columns["genes"])
    table.insert(0, "module", categorical(module, modules))
    table.insert(1, "term", categorical(term, term_names))
    table.insert(3, "pvalue_adj", adjust_pvalues(columns["pvalue"], "bh"))
    order = np.lexsort((-columns["overlap"], columns["pvalue"], module))
    return table.iloc[order].reset_index(drop=True)


def rows_to_store(table: pd.DataFrame) -> pd.DataFrame:
    """The pairs that share a gene, and enough others to name all modules and terms."""
    is_first = ~table["module"].duplicated() | ~table["term"].duplicated()
    return table[(table["overlap"] > 0) | is_first].reset_index(drop=True)


def _test(modules: Mapping[str, list[str]], terms: Terms) -> dict[str, np.ndarray]:
    """The table's columns, each as (modules, terms)."""
    background = terms.background
    members = [background.get_indexer(genes) for genes in modules.values()]
    members = [genes[genes >= 0] for genes in members]
    overlap, shared_genes = _overlaps(members, terms)

    n_genes = len(background)
    module_sizes = np.array([len(genes) for genes in members], dtype=np.int64)
    term_sizes = np.array([len(genes) for genes in terms.genes.values()])
    module_size, term_size = np.broadcast_arrays(module_sizes[:, None], term_sizes)
    n_drawn = module_size
    if terms.allows_for_annotation:
        n_drawn = sizes_by_annotation(overlap, module_sizes, term_sizes, n_genes)

    pvalue = overlap_pvalues(overlap.ravel(), n_drawn.ravel(), term_size.ravel(), n_genes)
    expected = n_drawn * term_size / n_genes
    return {
        "pvalue": pvalue.reshape(overlap.shape),
        "overlap": overlap,
        "module_size": module_size,
        "term_size": term_size,
        "fold_enrichment": overlap / np.where(expected > 0, expected, 1),
        "genes": shared_genes,
        "expected": expected,
        "background_size": np.full(overlap.shape, n_genes),
    }


def _overlaps(members: list[np.ndarray], terms: Terms) -> tuple[np.ndarray, np.ndarray]:
    """Count the genes that each module shares with each term, and join their names."""
    in_term = _term_matrix(terms)
    overlap = np.zeros((len(members), len(terms.genes)), dtype=np.int64)
    shared_genes = np.full(overlap.shape, "", dtype=object)
    for module, genes in enumerate(members):
        names = terms.background[genes].to_numpy()
        # Stored by column, each term lists the module's genes that it has, still hubs first.
        hits = in_term[genes].tocsc()
        overlap[module] = np.diff(hits.indptr)
        for term in np.flatnonzero(overlap[module]):
            shared = hits.indices[hits.indptr[term] : hits.indptr[term + 1]]
            shared_genes[module, term] = ";".join(names[shared])
    return overlap, shared_genes


def _term_matrix(terms: Terms) -> sparse.csr_array:
    """Mark which terms each gene is in, in a matrix of shape (genes, terms)."""
    sets = list(terms.genes.values())
    rows = terms.background.get_indexer([gene for genes in sets for gene in genes])
    columns = np.repeat(np.arange(len(sets)), [len(genes) for genes in sets])
    marks = np.ones(len(rows), dtype=bool)
    return sparse.csr_array((marks, (rows, columns)), shape=(len(terms.background), len(sets)))
