"""`tl.module_enrichment`: which known gene sets each module overlaps more than by chance."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
from anndata import AnnData
from scanpy import logging as logg
from scipy import sparse

from .._adata.columns import as_categorical, categorical, listing
from .._adata.input.genes import better_column, describe_name_mismatch, symbols
from .._adata.messages import recording, warn
from .._adata.result.derived import Origin, write_derived_table
from .._adata.result.keys import MODULES, module_key
from .._adata.result.names import with_names
from .._adata.result.present import PresentElements, find_genes
from .._adata.result.unvalidated import with_validation
from .._core.runtime import memory
from .._core.runtime.arguments import check_integer
from .._core.runtime.audience import option_set, worded
from .._core.stats.enrichment import overlap_pvalues
from .._core.validation.pvalues import adjust_pvalues
from .._docs import with_shared_docs
from .._read.gene_sets import joined_sets, read_libraries
from .._types import GeneSetsLike
from ._docs import doc_result_key
from ._gene_sets import in_datas_names

# If fewer than one gene in this many is matched, the sets may use another kind of name.
_GENES_PER_MATCH = 20
_BYTES_PER_ROW = 200  # an estimate for the table, with the arrays that it is built from


@recording
@with_shared_docs(result_key=doc_result_key)
def module_enrichment(
    adata: AnnData,
    gene_sets: GeneSetsLike,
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
    {result_key}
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

    See Also
    --------
    svhc_sc.tl.name_modules : Name each module by its best term.
    svhc_sc.pl.module_enrichment : Plot the table.

    Examples
    --------
    Which markers does the module of NKG7 hold? A GMT file's path can take the dict's place.

    >>> import svhc_sc as sv
    >>> import scanpy as sc
    >>> adata = sv.datasets.blood()
    >>> sc.pp.normalize_total(adata)
    >>> sc.pp.log1p(adata)
    >>> sv.tl.modules(adata)
    >>> markers = {"B cell": ["CD79A", "CD79B", "MS4A1"], "NK cell": ["GNLY", "GZMB", "NKG7"]}
    >>> table = sv.tl.module_enrichment(adata, markers)
    >>> module = adata.var.loc["NKG7", "svhc_modules"]
    >>> best = table[table["module"] == module].iloc[0]
    >>> best["term"], best["genes"]
    ('NK cell', 'NKG7;GNLY;GZMB')
    """
    check_integer("min_size", min_size, 1)
    key = module_key(adata, key)
    present = find_genes(adata, key, gene_symbols)
    libraries = read_libraries(gene_sets, "gene_sets")
    leaf_names = _leaf_names(present, gene_symbols)
    names = [*symbols(adata, gene_symbols), *leaf_names]
    genes_by_term = joined_sets(in_datas_names(libraries, adata, names))
    listed_genes = list(dict.fromkeys(gene for genes in genes_by_term.values() for gene in genes))

    # From here on a gene is its position in the background. Leaves of one name are one gene.
    gene_of_leaf, background = pd.factorize(leaf_names)
    terms = _terms_in_background(genes_by_term, background, min_size)
    n_matched = len(set().union(*terms.values()))
    _check_kind_of_name(adata, listed_genes, leaf_names, n_matched, min_size)
    modules = _modules_in_background(present, gene_of_leaf, leaf_names)

    table = _enrichment_table(modules, terms, len(background))
    table = with_names(table, present.cluster_names)
    table = with_validation(table, is_validated=present.result.is_validated)
    write_derived_table(adata, key, "enrichment", table, Origin(key, present.result.modules_id))
    logg.info(f"    finished: added '{key}_enrichment', {len(terms):,} terms (adata.uns)")
    return table


def _leaf_names(present: PresentElements, gene_symbols: str | None) -> np.ndarray:
    """Name each clustered gene. One that was removed since still belongs to the background."""
    names = present.result.names.copy()
    names[present.leaves] = present.names
    n_removed = len(names) - len(present.leaves)
    if gene_symbols is not None and n_removed:
        warn(
            f"{n_removed:,} of the clustered genes were removed since, so their {gene_symbols!r} "
            "is unknown, and they count as in no set. That overstates enrichment: use the whole "
            "data."
        )
    return names


def _terms_in_background(
    genes_by_term: Mapping[str, Mapping[str, float]], background: np.ndarray, min_size: int
) -> dict[str, set[int]]:
    """Find each term's genes in the background, and drop the terms that have too few there."""
    position_of = {name: position for position, name in enumerate(background)}
    terms = {}
    for term, names in genes_by_term.items():
        genes = {position_of[name] for name in names if name in position_of}
        if len(genes) >= min_size:
            terms[term] = genes
    return terms


def _modules_in_background(
    present: PresentElements, gene_of_leaf: np.ndarray, leaf_names: np.ndarray
) -> dict[str, dict[int, str]]:
    """Map each module's genes, hubs first, to the names to show."""
    modules = {}
    for label, node in present.result.flat.items():
        hubs_first = present.leaves[present.members_by_centrality.get(label, [])]
        # Members that were removed from the data have no rank, and so come last.
        leaves = np.append(hubs_first, present.result.tree.members(node))
        leaves = leaves[gene_of_leaf[leaves] >= 0]  # a missing name is no gene
        modules[label] = {gene_of_leaf[leaf]: leaf_names[leaf] for leaf in leaves}
    return modules


def _check_kind_of_name(
    adata: AnnData, listed_genes: list[str], leaf_names: np.ndarray, n_matched: int, min_size: int
) -> None:
    """Refuse if no gene is matched. Warn if few are, and a column of `.var` would match more."""
    n_possible = min(len(leaf_names), len(listed_genes))
    if n_matched and _GENES_PER_MATCH * n_matched >= n_possible:
        return

    # A column of `.var` covers all genes, so it must beat all of `.var_names`, clustered or not.
    listed_upper = {gene.upper() for gene in listed_genes}
    n_in_var_names = len(listed_upper & {str(gene).upper() for gene in adata.var_names})
    better_symbols = better_column(adata, listed_genes, max(n_in_var_names, n_matched))
    if n_matched and better_symbols is None:
        return

    cause = describe_name_mismatch(listed_genes, list(leaf_names))
    if not cause:
        cause = f"They have {listing(listed_genes[:3])}, and the data {listing(leaf_names[:3])}."
    if better_symbols:
        cure = f"Pass {option_set('gene_symbols', better_symbols)}."
    else:
        # The command's --min-size is that of the modules, not of the terms.
        cure = worded(
            python="Check the kind of name, and `min_size`.", command="Check the kind of name."
        )

    if not n_matched:
        msg = f"No gene set has {min_size} of the clustered genes. {cause} {cure}"
        raise ValueError(msg)
    warn(f"Only {n_matched:,} of the clustered genes are in the gene sets. {cause} {cure}")


def _enrichment_table(
    modules: Mapping[str, Mapping[int, str]], terms: Mapping[str, set[int]], n_genes: int
) -> pd.DataFrame:
    """Test every module against every term, in a background of `n_genes`."""
    n_rows = len(modules) * len(terms)
    memory.require(_BYTES_PER_ROW * n_rows, "This table", "Pass fewer gene sets.")
    module_sizes = np.array([len(genes) for genes in modules.values()], dtype=np.int64)
    term_sizes = np.array([len(genes) for genes in terms.values()])
    overlap, shared_genes = _overlaps(modules, terms, n_genes)

    # These have a value for each row: the first module with every term, then the second, ...
    module = np.repeat(np.arange(len(modules)), len(terms))
    term = np.tile(np.arange(len(terms)), len(modules))
    overlap = overlap.ravel()
    module_size = module_sizes[module]
    term_size = term_sizes[term]
    pvalue = overlap_pvalues(overlap, module_size, term_size, n_genes)

    table = pd.DataFrame(
        {
            "module": categorical(module, modules),
            "term": categorical(term, terms),
            "pvalue": pvalue,
            "pvalue_adj": adjust_pvalues(pvalue, "bh"),
            "overlap": overlap,
            "module_size": module_size,
            "term_size": term_size,
            # Chance gives an overlap of module_size * term_size / n_genes.
            "fold_enrichment": overlap * n_genes / (module_size * term_size),
            "genes": as_categorical(shared_genes.ravel()),
        }
    )
    order = np.lexsort((-overlap, pvalue, module))  # by module, then p-value, then largest overlap
    return table.iloc[order].reset_index(drop=True)


def _overlaps(
    modules: Mapping[str, Mapping[int, str]], terms: Mapping[str, set[int]], n_genes: int
) -> tuple[np.ndarray, np.ndarray]:
    """Count the genes that each module shares with each term, and join their names.

    Both results have the shape (modules, terms).
    """
    in_term = _term_matrix(terms, n_genes)
    overlap = np.zeros((len(modules), len(terms)), dtype=np.int64)
    shared_genes = np.full(overlap.shape, "", dtype=object)
    for module, name_of_gene in enumerate(modules.values()):
        names = np.array(list(name_of_gene.values()), dtype=object)
        # Stored by column, each term lists the module's genes that it has, still hubs first.
        hits = in_term[list(name_of_gene)].tocsc()
        overlap[module] = np.diff(hits.indptr)
        for term in np.flatnonzero(overlap[module]):
            shared = hits.indices[hits.indptr[term] : hits.indptr[term + 1]]
            shared_genes[module, term] = ";".join(names[shared])
    return overlap, shared_genes


def _term_matrix(terms: Mapping[str, set[int]], n_genes: int) -> sparse.csr_array:
    """Mark which terms each gene is in, in a matrix of shape (genes, terms)."""
    rows = [gene for genes in terms.values() for gene in genes]
    columns = np.repeat(np.arange(len(terms)), [len(genes) for genes in terms.values()])
    marks = np.ones(len(rows), dtype=bool)
    return sparse.csr_array((marks, (rows, columns)), shape=(n_genes, len(terms)))
