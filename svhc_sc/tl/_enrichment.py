from __future__ import annotations

from collections.abc import Mapping, Sequence
from os import PathLike

import numpy as np
import pandas as pd
from anndata import AnnData
from scanpy import logging as logg
from scipy import sparse

from .._adata.columns import as_categorical, categorical, listing
from .._adata.input.genes import better_column, differs_by_case, mismatch
from .._adata.messages import recording, warn
from .._adata.result.derived import write_derived_table
from .._adata.result.keys import MODULES, module_key
from .._adata.result.names import with_names
from .._adata.result.present import PresentElements, find_genes
from .._core.runtime import memory
from .._core.runtime.arguments import check_integer
from .._core.stats.enrichment import overlap_pvalues
from .._core.validation.pvalues import adjust
from .._read.gene_sets import read_gene_sets


@recording
def module_enrichment(
    adata: AnnData,
    gene_sets: str
    | PathLike[str]
    | Sequence[str | PathLike[str]]
    | Mapping[str, Sequence[str]]
    | pd.DataFrame,
    key: str = MODULES,
    *,
    gene_symbols: str | None = None,
    min_size: int = 3,
) -> pd.DataFrame:
    """Test which gene sets each module is enriched for, by Fisher's one-sided test.

    The background is the genes that were clustered, since only those could enter a module.
    Nothing is downloaded.

    Parameters
    ----------
    adata
        Data with modules. Its matrix is not read.
    gene_sets
        One or more GMT files; a dict from each term to its genes; or a DataFrame with a row for
        each gene of each term, in columns ``term`` and ``gene``, decoupler's ``source`` and
        ``target``, or any two alone.
    key
        The result whose flat partition is tested.
    gene_symbols
        A column of ``.var`` with the kind of name that the sets use.
    min_size
        The fewest clustered genes of a term that is tested.

    Returns
    -------
    A table with a row for each ``module`` and ``term``, each module's best first. It is also
    stored as ``.uns[f"{key}_enrichment"]["table"]``:

    ``pvalue``, ``pvalue_adj``
        Adjusted by Benjamini-Hochberg over the whole table.
    ``overlap``, ``module_size``, ``term_size``
        The genes in both, and in each. Only clustered genes count.
    ``fold_enrichment``
        The overlap against what chance gives.
    ``genes``
        Those in both, hubs first, joined by ``;``.

    Examples
    --------
    >>> sv.tl.module_enrichment(adata, "hallmark.gmt")
    >>> sv.pl.module_enrichment(adata)
    """
    check_integer("min_size", min_size, 1)
    key = module_key(adata, key)
    present = find_genes(adata, key, gene_symbols)
    sets = read_gene_sets(gene_sets, "gene_sets")
    names = _clustered_names(present, gene_symbols)
    listed = list(dict.fromkeys(gene for genes in sets.values() for gene in genes))
    if differs_by_case(listed, names):
        warn(
            f"{mismatch(listed, list(names))} They were matched in any case, "
            "which only approximates another species' orthologues."
        )
        sets = {term: [gene.upper() for gene in genes] for term, genes in sets.items()}
        gene_of, background = pd.factorize(np.array([x.upper() for x in names], dtype=object))
    else:
        gene_of, background = pd.factorize(names)
    place = {name: index for index, name in enumerate(background)}
    terms = {term: {place[x] for x in genes if x in place} for term, genes in sets.items()}
    terms = {term: genes for term, genes in terms.items() if len(genes) >= min_size}
    _check_names(adata, listed, names, len(set().union(*terms.values())), min_size)

    modules = {}
    for label, node in present.result.flat.items():
        hubs_first = present.leaves[present.central.get(label, [])]
        leaves = np.append(hubs_first, present.result.tree.members(node))
        modules[label] = {gene_of[leaf]: names[leaf] for leaf in leaves if gene_of[leaf] >= 0}
    table = with_names(_table(modules, terms, len(background)), present.cluster_names)
    write_derived_table(adata, key, "enrichment", table, key)
    logg.info(f"    finished: added '{key}_enrichment', {len(terms):,} terms (adata.uns)")
    return table


def _clustered_names(present: PresentElements, gene_symbols: str | None) -> np.ndarray:
    """For each leaf. One that was removed since still belongs to the background."""
    names = present.result.names.copy()
    names[present.leaves] = present.names
    if gene_symbols is not None and (n_gone := len(names) - len(present.leaves)):
        warn(
            f"{n_gone:,} of the clustered genes were removed since, so their {gene_symbols!r} is "
            "unknown, and they count as in no set. That overstates enrichment: use the whole data."
        )
    return names


def _check_names(
    adata: AnnData, listed: list[str], names: np.ndarray, n_found: int, min_size: int
) -> None:
    """Refuse or warn if the sets hold few of the genes, and another kind of name would do."""
    n_all = len({x.upper() for x in listed} & {str(x).upper() for x in adata.var_names})
    few = not n_found or 20 * n_found < min(len(names), len(listed))
    better = better_column(adata, listed, max(n_all, n_found)) if few else None
    if n_found and better is None:
        return
    cause = (
        mismatch(listed, list(names))
        or f"They have {listing(listed[:3])}, and the data {listing(names[:3])}."
    )
    cure = f"Pass gene_symbols={better!r}." if better else "Check the kind of name, and `min_size`."
    if n_found:
        warn(f"Only {n_found:,} of the clustered genes are in the gene sets. {cause} {cure}")
    else:
        msg = f"No gene set has {min_size} of the clustered genes. {cause} {cure}"
        raise ValueError(msg)


def _table(
    modules: Mapping[str, Mapping[int, str]], terms: Mapping[str, set[int]], n_genes: int
) -> pd.DataFrame:
    """`modules` map their genes, hubs first, to their names."""
    memory.require(200 * len(modules) * len(terms), "This table", "Pass fewer gene sets.")
    genes = [gene for own in terms.values() for gene in own]
    term_size = np.array([len(own) for own in terms.values()])
    places = genes, np.repeat(np.arange(len(terms)), term_size)
    member = sparse.csr_array((np.ones(len(genes), dtype=bool), places), (n_genes, len(terms)))
    overlap = np.zeros((len(modules), len(terms)), np.int64)
    shared = np.full(overlap.shape, "", dtype=object)
    for row, own in enumerate(modules.values()):
        hits, names = member[list(own)].tocsc(), np.array(list(own.values()), dtype=object)
        overlap[row] = np.diff(hits.indptr)
        for k in np.flatnonzero(overlap[row]):
            shared[row, k] = ";".join(names[hits.indices[hits.indptr[k] : hits.indptr[k + 1]]])
    module, term = np.indices(overlap.shape).reshape(2, -1)
    module_size = np.array([len(own) for own in modules.values()], dtype=np.int64)[module]
    pvalue = overlap_pvalues(overlap.ravel(), module_size, term_size[term], n_genes)
    table = pd.DataFrame(
        {
            "module": categorical(module, modules),
            "term": categorical(term, terms),
            "pvalue": pvalue,
            "pvalue_adj": adjust(pvalue, "bh"),
            "overlap": overlap.ravel(),
            "module_size": module_size,
            "term_size": term_size[term],
            "fold_enrichment": overlap.ravel() * n_genes / (module_size * term_size[term]),
            "genes": as_categorical(shared.ravel()),
        }
    )
    return table.iloc[np.lexsort((-overlap.ravel(), pvalue, module))].reset_index(drop=True)
