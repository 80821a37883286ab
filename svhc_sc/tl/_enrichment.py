"""`tl.module_enrichment`: which known gene sets each module overlaps more than by chance."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from scanpy import logging as logg
from scipy import sparse

from .._adata.columns import as_categorical, categorical, has_column, listing
from .._adata.input.genes import better_column, count_in_any_case, describe_name_mismatch, symbols
from .._adata.input.sources import resolve_mask
from .._adata.messages import warn
from .._adata.result.derived import Origin, module_key, write_derived_table
from .._adata.result.present import MatchedResult, find_genes, with_names, with_validation
from .._core.runtime import memory
from .._core.runtime.audience import check_integer, option, option_set, worded
from .._core.stats.enrichment import overlap_pvalues, sizes_by_annotation
from .._core.validation.pvalues import adjust_pvalues
from .._read.gene_sets import Library, joined_sets, read_libraries
from .._types import GeneSetsLike, MaskLike
from ._arguments import respell_genes, talking_to_user, with_parameter_docs

_BACKGROUNDS = ("annotated", "clustered", "all")
# Only a broad library tells which genes are annotated at all. A few lists of markers would shrink
# the background to the very genes that are asked about.
_FEWEST_ANNOTATED = 100
_LEAST_ANNOTATED_IN_TERMS = 3  # times the size of the median term
_GENES_PER_MATCH = 20  # with under one match in this many, the sets may use another kind of name
_BYTES_PER_ROW = 450  # measured: for the table, with the arrays that it is built from
_BYTES_PER_LISTED_GENE = 40  # and for each gene of each term, which may be listed in it


class Terms(NamedTuple):
    """Terms that are tested against one background."""

    genes: dict[str, list[str]]  # by term, and only those in the background
    background: pd.Index
    allows_for_annotation: bool = False  # that some genes are in more terms than others


@talking_to_user
@with_parameter_docs
def module_enrichment(
    adata: AnnData,
    gene_sets: GeneSetsLike | AnnData,
    key: str | None = None,
    *,
    gene_symbols: str | None = None,
    encoding: str | None = None,
    min_size: int = 3,
    background: MaskLike | None = None,
    other_key: str | None = None,
) -> pd.DataFrame:
    """Test which gene sets each module is enriched for, by Fisher's one-sided test.

    Nothing is downloaded.

    Parameters
    ----------
    adata
        Data with modules. Its matrix is not read.
    gene_sets
        One or more GMT files, or a dict from each term to its genes or to their weights. Or a
        DataFrame: with a row for each gene of each term (``term`` and ``gene``, or decoupler's
        ``source`` and ``target``, and perhaps ``weight``), or with a column for each term.
        Or the AnnData of another run, to see which modules match. Its modules are then the terms,
        and only genes that both runs clustered count.
    {result_key}
    gene_symbols
        A column of ``.var`` with the kind of name that the sets use.
    encoding
        That of GMT files which are not in Unicode or cp1252, such as ``"shift_jis"``.
    min_size
        The fewest clustered genes of a term that is tested.
    background
        The genes to draw from. By default those that were clustered, since only they could enter a
        module. With a broad library, such as GO, the default counts only the genes that it
        annotates, and allows for some being in more terms than others. For Fisher's plain test,
        pass ``"clustered"``, ``"annotated"`` (those of them in any term), ``"all"`` (the data's
        genes), a boolean column of ``.var``, a boolean array, or a list of names.
    other_key
        The ``key_added`` of the other run. By default ``key``, or else the only one that fits.

    Returns
    -------
    A table with a row for each ``module`` and ``term``, each module's best first. It is also
    stored as ``.uns[f"{key}_enrichment"]["table"]``, without most pairs that share no gene:

    ``pvalue``, ``pvalue_adj``
        Adjusted by Benjamini-Hochberg over the whole table.
    ``overlap``, ``module_size``, ``term_size``
        The genes in both, and in each. Only those of the background count.
    ``expected``, ``fold_enrichment``, ``background_size``
        The overlap that chance gives, the ratio to that, and the number of genes drawn from.
    ``genes``
        Those in both, hubs first, joined by ``;``.
    ``term_name``
        Only for another run, whose labels are in ``term``: the module's name, or its hubs.

    See Also
    --------
    svhc_sc.tl.name_modules : Name each module by its best term.
    svhc_sc.pl.module_enrichment : Plot the table.

    Examples
    --------
    Which markers does the module of NKG7 hold? A GMT file's path can take the dict's place.

    >>> import svhc_sc as sv
    >>> adata = sv.datasets.blood()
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
    other = None  # the run that stands in place of gene sets
    if isinstance(gene_sets, AnnData):
        other_key = module_key(gene_sets, other_key, usual=key)
        has_symbols = has_column(gene_sets, "var", gene_symbols)
        other = find_genes(gene_sets, other_key, gene_symbols if has_symbols else None)
        if not other.result.flat:
            msg = f"The other run, under key={other_key!r}, has no modules to compare with."
            raise ValueError(msg)
        if has_symbols and not has_column(adata, "var", gene_symbols):
            gene_symbols = None
    elif other_key is not None:
        msg = "`other_key` names a result in `gene_sets`, which must then be an AnnData."
        raise ValueError(msg)

    present = find_genes(adata, key, gene_symbols)
    leaf_names = present.names_of_all_leaves()  # removed genes still belong to the background
    n_removed = len(leaf_names) - len(present.leaves)
    if gene_symbols is not None and n_removed:
        warn(
            f"{n_removed:,} of the clustered genes were removed since, so their {gene_symbols!r} "
            "is unknown, and they count as in no set. That overstates enrichment: use the whole "
            "data."
        )
    clustered = leaf_names[~pd.isna(leaf_names)].tolist()
    genes = _background_genes(adata, background, clustered, gene_symbols)
    spellings = [*symbols(adata, gene_symbols), *genes]

    if other is None:
        libraries = read_libraries(gene_sets, "gene_sets", encoding)
        libraries = respell_genes(libraries, adata, spellings)
        tested = _terms_by_library(libraries, genes, background, min_size)
        listed = list(dict.fromkeys(gene for library in libraries for gene in library.genes))
    else:
        # All its clustered genes are respelled as one more set. No module is labelled "".
        members = {"": list(other.names_of_all_leaves()), **_module_genes(other)}
        library = Library("", {label: dict.fromkeys(own, 1.0) for label, own in members.items()})
        sets = respell_genes([library], adata, spellings)[0].sets
        in_other = sets.pop("")
        tested = [_terms_in(sets, [gene for gene in genes if gene in in_other], min_size)]
        listed = list(in_other)
    _check_kind_of_name(adata, listed, clustered, tested, min_size)

    table = _enrichment_table(_module_genes(present), tested)
    if other is not None:
        names = {label: other.name_or_hubs(label) for label in other.result.flat}
        table.insert(2, "term_name", as_categorical(names[label] for label in table["term"]))
    table = with_names(table, present.cluster_names)
    table = with_validation(table, is_validated=present.result.is_validated)
    # Store the pairs that share a gene, and enough others to name all modules and terms.
    is_first = ~table["module"].duplicated() | ~table["term"].duplicated()
    stored = table[(table["overlap"] > 0) | is_first].reset_index(drop=True)
    write_derived_table(adata, key, "enrichment", stored, Origin(key, present.result.modules_id))
    n_terms = len(table["term"].cat.categories)
    logg.info(f"    finished: added '{key}_enrichment', {n_terms:,} terms (adata.uns)")
    return table


def _module_genes(present: MatchedResult) -> dict[str, list[str]]:
    """Each module's genes, hubs first. Leaves of one name are one gene."""
    leaf_names = present.names_of_all_leaves()
    modules = {}
    for label, node in present.result.flat.items():
        hubs_first = present.leaves[present.members_by_centrality.get(label, [])]
        # Members that were removed from the data have no rank, and so come last.
        leaves = np.append(hubs_first, present.result.tree.members(node))
        modules[label] = list(dict.fromkeys(leaf_names[leaves]))
    return modules


def _background_genes(
    adata: AnnData, background: Any, clustered: list[str], gene_symbols: str | None
) -> list[str]:
    """The names that the option `background` selects, before any library narrows them."""
    if background is None:
        return clustered
    names = symbols(adata, gene_symbols)
    is_word = isinstance(background, str)
    if is_word and background in _BACKGROUNDS:
        return [*clustered, *names] if background == "all" else clustered
    if is_word and not has_column(adata, "var", background):
        msg = (
            f"{option('background')} must be {listing(_BACKGROUNDS)}, a boolean column of the "
            f"genes, or a list of their names, not {background!r}."
        )
        raise ValueError(msg)

    if is_word or pd.api.types.infer_dtype(list(background)) != "string":
        try:
            genes = list(names[resolve_mask(adata, "var", background)])
        except ValueError as error:
            raise ValueError(str(error).replace(option("mask_var"), option("background"))) from None
    else:  # these need not be in the data, and may be in either kind of name
        name_of = dict(zip(adata.var_names, names, strict=True))
        genes = [name_of.get(gene, gene) for gene in background]
    if set(genes).isdisjoint(clustered):
        msg = (
            f"{option('background')} has none of the clustered genes: {listing(genes, 3)} against "
            f"{listing(clustered, 3)}. Pass the same kind of name."
        )
        raise ValueError(msg)
    return genes


def _terms_by_library(
    libraries: list[Library], genes: list[str], background: Any, min_size: int
) -> list[Terms]:
    """Give each library its background. A term that several have is tested with the first."""
    untested = joined_sets(libraries)
    tested = []
    for library in libraries:
        sets = {term: untested.pop(term) for term in library.sets if term in untested}
        terms = _terms_in(sets, genes, min_size)
        listed = set(library.genes).union(*sets.values())
        annotated = terms.background[terms.background.isin(listed)]
        if isinstance(background, str) and background == "annotated":
            terms = Terms(terms.genes, annotated)
        elif background is None and terms.genes:
            typical_size = np.median([len(own) for own in terms.genes.values()])
            if len(annotated) >= max(_FEWEST_ANNOTATED, _LEAST_ANNOTATED_IN_TERMS * typical_size):
                terms = Terms(terms.genes, annotated, allows_for_annotation=True)
        tested.append(terms)
    return tested


def _terms_in(sets: Mapping[str, Collection[str]], background: list[str], min_size: int) -> Terms:
    """Find each term's genes in the background, and drop the terms that have too few there."""
    counted = dict.fromkeys(background)
    genes = {term: [gene for gene in sets[term] if gene in counted] for term in sets}
    genes = {term: genes[term] for term in genes if len(genes[term]) >= min_size}
    return Terms(genes, pd.Index(list(counted), dtype=object))


def _check_kind_of_name(
    adata: AnnData, listed: list[str], clustered: list[str], tested: list[Terms], min_size: int
) -> None:
    """Refuse if no gene is matched. Warn if few are, and a column of `.var` would match more."""
    n_matched = len({gene for terms in tested for genes in terms.genes.values() for gene in genes})
    if n_matched and _GENES_PER_MATCH * n_matched >= min(len(clustered), len(listed)):
        return
    # A column of `.var` covers all genes, so it must beat all of `.var_names`, clustered or not.
    n_in_var_names = count_in_any_case(listed, adata.var_names)
    better = better_column(adata, listed, max(n_in_var_names, n_matched))
    if n_matched and better is None:
        return

    cause = describe_name_mismatch(listed, clustered)
    cause = cause or f"They have {listing(listed[:3])}, and the data {listing(clustered[:3])}."
    # The command's --min-size is that of the modules, not of the terms.
    cure = "Check the kind of name" + worded(python=", and `min_size`.", command=".")
    if better:
        cure = f"Pass {option_set('gene_symbols', better)}."
    if not n_matched:
        msg = f"No gene set has {min_size} of the clustered genes. {cause} {cure}"
        raise ValueError(msg)
    warn(f"Only {n_matched:,} of the clustered genes are in the gene sets. {cause} {cure}")


def _enrichment_table(modules: dict[str, list[str]], libraries: list[Terms]) -> pd.DataFrame:
    """A row for each module and term, each module's best first. Genes are listed hubs first."""
    term_names = [term for terms in libraries for term in terms.genes]
    n_rows = len(modules) * len(term_names)
    n_listed = sum(len(genes) for terms in libraries for genes in terms.genes.values())
    memory.require(
        _BYTES_PER_ROW * n_rows + _BYTES_PER_LISTED_GENE * n_listed,
        f"Testing {len(modules):,} modules against {len(term_names):,} gene sets",
        "Pass fewer gene sets.",
    )
    tested = [_test_overlaps(modules, terms) for terms in libraries if terms.genes]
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


def _test_overlaps(modules: dict[str, list[str]], terms: Terms) -> dict[str, np.ndarray]:
    """The table's columns for one library, each as (modules, terms)."""
    background = terms.background
    n_genes = len(background)
    term_sizes = np.array([len(genes) for genes in terms.genes.values()])
    rows = background.get_indexer([gene for genes in terms.genes.values() for gene in genes])
    columns = np.repeat(np.arange(len(term_sizes)), term_sizes)
    marks = np.ones(len(rows), dtype=bool)
    in_term = sparse.csr_array((marks, (rows, columns)), shape=(n_genes, len(term_sizes)))

    module_sizes = np.zeros(len(modules), dtype=np.int64)
    overlap = np.zeros((len(modules), len(term_sizes)), dtype=np.int64)
    shared_genes = np.full(overlap.shape, "", dtype=object)
    for module, genes in enumerate(modules.values()):
        names = np.array([gene for gene in genes if gene in background], dtype=object)
        module_sizes[module] = len(names)
        # Stored by column, each term lists the module's genes that it has, still hubs first.
        hits = in_term[background.get_indexer(names)].tocsc()
        overlap[module] = np.diff(hits.indptr)
        for term in np.flatnonzero(overlap[module]):
            shared = hits.indices[hits.indptr[term] : hits.indptr[term + 1]]
            shared_genes[module, term] = ";".join(names[shared])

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
