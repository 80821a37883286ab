"""`tl.module_enrichment`: which known gene sets each module overlaps more than by chance."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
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
from .._adata.result.derived import MODULES, Default, Origin, module_key, write_derived_table
from .._adata.result.present import PresentElements, find_genes, with_names, with_validation
from .._core.runtime import memory
from .._core.runtime.audience import check_integer, option, option_set, worded
from .._core.stats.enrichment import overlap_pvalues, sizes_by_annotation
from .._core.validation.pvalues import adjust_pvalues
from .._docs import with_shared_docs
from .._read.gene_sets import GeneSets, Library, joined_sets, read_libraries
from .._types import GeneSetsLike, MaskLike
from ._arguments import doc_result_key, in_datas_names, talking_to_user

# If fewer than one gene in this many is matched, the sets may use another kind of name.
_GENES_PER_MATCH = 20


@talking_to_user
@with_shared_docs(result_key=doc_result_key)
def module_enrichment(
    adata: AnnData,
    gene_sets: GeneSetsLike | AnnData,
    key: str = MODULES,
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
    other = _other_run(gene_sets, other_key, key, gene_symbols)
    in_other = other is not None and has_column(gene_sets, "var", gene_symbols)
    if in_other and not has_column(adata, "var", gene_symbols):
        gene_symbols = None
    present = find_genes(adata, key, gene_symbols)
    leaf_names = _leaf_names(present, gene_symbols)
    clustered = leaf_names[~pd.isna(leaf_names)].tolist()
    genes = candidate_genes(adata, background, clustered, gene_symbols)

    if other is None:
        libraries = read_libraries(gene_sets, "gene_sets", encoding)
        libraries = in_datas_names(libraries, adata, [*symbols(adata, gene_symbols), *genes])
        tested = _terms_by_library(libraries, genes, background, min_size)
        listed = list(dict.fromkeys(gene for library in libraries for gene in library.genes))
    else:
        sets, listed = _modules_as_sets(other, adata, [*symbols(adata, gene_symbols), *genes])
        in_both = set(genes).intersection(listed)
        tested = [terms_in(sets, [gene for gene in genes if gene in in_both], min_size)]
    _check_kind_of_name(adata, listed, clustered, tested, min_size)

    table = enrichment_table(_named_members(present, leaf_names), tested)
    if other is not None:
        names = {label: other.name_or_hubs(label) for label in other.result.flat}
        table.insert(2, "term_name", as_categorical(names[label] for label in table["term"]))
    table = with_names(table, present.cluster_names)
    table = with_validation(table, is_validated=present.result.is_validated)
    origin = Origin(key, present.result.modules_id)
    write_derived_table(adata, key, "enrichment", rows_to_store(table), origin)
    n_terms = len(table["term"].cat.categories)
    logg.info(f"    finished: added '{key}_enrichment', {n_terms:,} terms (adata.uns)")
    return table


def _other_run(
    gene_sets: Any, other_key: str | None, key: str, gene_symbols: str | None
) -> PresentElements | None:
    """The result that stands in place of gene sets, if one does."""
    if not isinstance(gene_sets, AnnData):
        if other_key is not None:
            msg = "`other_key` names a result in `gene_sets`, which must then be an AnnData."
            raise ValueError(msg)
        return None
    other_key = module_key(gene_sets, Default(key) if other_key is None else other_key)
    has_symbols = has_column(gene_sets, "var", gene_symbols)
    other = find_genes(gene_sets, other_key, gene_symbols if has_symbols else None)
    if not other.result.flat:
        msg = f"The other run, under key={other_key!r}, has no modules to compare with."
        raise ValueError(msg)
    return other


def _modules_as_sets(
    other: PresentElements, adata: AnnData, names: list[str]
) -> tuple[GeneSets, list[str]]:
    """Another run's modules and all its clustered genes, spelled as in `names`."""
    leaf_names = other.names_of_all_leaves()
    sets = {"": list(leaf_names), **_named_members(other, leaf_names)}  # no module is labelled ""
    library = Library("", {label: dict.fromkeys(genes, 1.0) for label, genes in sets.items()})
    modules = dict(in_datas_names([library], adata, names)[0].sets)
    return modules, list(modules.pop(""))


def _leaf_names(present: PresentElements, gene_symbols: str | None) -> np.ndarray:
    """Name each clustered gene. One that was removed since still belongs to the background."""
    names = present.names_of_all_leaves()
    n_removed = len(names) - len(present.leaves)
    if gene_symbols is not None and n_removed:
        warn(
            f"{n_removed:,} of the clustered genes were removed since, so their {gene_symbols!r} "
            "is unknown, and they count as in no set. That overstates enrichment: use the whole "
            "data."
        )
    return names


def _terms_by_library(
    libraries: list[Library], genes: list[str], background: Any, min_size: int
) -> list[Terms]:
    """Give each library its background. A term that several have is tested with the first."""
    untested = joined_sets(libraries)
    tested = []
    for library in libraries:
        sets = {term: untested.pop(term) for term in library.sets if term in untested}
        listed = set(library.genes).union(*sets.values())
        terms = terms_in(sets, genes, min_size)
        if background is None:
            terms = by_default(terms, listed)
        elif is_rule(background, "annotated"):
            terms = among_annotated(terms, listed)
        tested.append(terms)
    return tested


def _named_members(present: PresentElements, leaf_names: np.ndarray) -> dict[str, list[str]]:
    """Each module's genes, hubs first. Leaves of one name are one gene."""
    modules = {}
    for label, node in present.result.flat.items():
        hubs_first = present.leaves[present.members_by_centrality.get(label, [])]
        # Members that were removed from the data have no rank, and so come last.
        leaves = np.append(hubs_first, present.result.tree.members(node))
        modules[label] = list(dict.fromkeys(leaf_names[leaves]))
    return modules


def _check_kind_of_name(
    adata: AnnData,
    listed_genes: list[str],
    leaf_names: list[str],
    tested: list[Terms],
    min_size: int,
) -> None:
    """Refuse if no gene is matched. Warn if few are, and a column of `.var` would match more."""
    n_matched = len({gene for terms in tested for genes in terms.genes.values() for gene in genes})
    n_possible = min(len(leaf_names), len(listed_genes))
    if n_matched and _GENES_PER_MATCH * n_matched >= n_possible:
        return

    # A column of `.var` covers all genes, so it must beat all of `.var_names`, clustered or not.
    n_in_var_names = count_in_any_case(listed_genes, adata.var_names)
    better_symbols = better_column(adata, listed_genes, max(n_in_var_names, n_matched))
    if n_matched and better_symbols is None:
        return

    cause = describe_name_mismatch(listed_genes, leaf_names)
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


# --- The genes that a module and a term are taken to be drawn from. docs/traits.md gives the rule
# ---

_RULES = ("annotated", "clustered", "all")
# Only a broad library tells which genes are annotated at all. A few lists of markers would shrink
# the background to the very genes that are asked about.
_FEWEST_ANNOTATED = 100
_LEAST_ANNOTATED_IN_TERMS = 3  # times the size of the median term


class Terms(NamedTuple):
    """Terms that are tested against one background."""

    genes: dict[str, list[str]]  # by term, and only those in the background
    background: pd.Index
    allows_for_annotation: bool = False  # that some genes are in more terms than others


def terms_in(
    sets: Mapping[str, Collection[str]], background: Collection[str], min_size: int
) -> Terms:
    """Find each term's genes in the background, and drop the terms that have too few there."""
    counted = set(background)
    genes = {term: [gene for gene in sets[term] if gene in counted] for term in sets}
    genes = {term: genes[term] for term in genes if len(genes[term]) >= min_size}
    return Terms(genes, pd.Index(list(dict.fromkeys(background)), dtype=object))


def among_annotated(terms: Terms, listed: Collection[str]) -> Terms:
    """Keep in the background only the genes that the library lists anywhere."""
    return terms._replace(background=terms.background[terms.background.isin(listed)])


def by_default(terms: Terms, listed: Collection[str]) -> Terms:
    """Allow for how well genes are annotated, if the library is broad enough to show it."""
    if not terms.genes:
        return terms
    annotated = among_annotated(terms, listed)
    typical_size = np.median([len(genes) for genes in terms.genes.values()])
    if len(annotated.background) < max(_FEWEST_ANNOTATED, _LEAST_ANNOTATED_IN_TERMS * typical_size):
        return terms
    return annotated._replace(allows_for_annotation=True)


def is_rule(background: Any, rule: str) -> bool:
    return isinstance(background, str) and background == rule


def candidate_genes(
    adata: AnnData, background: Any, clustered: list[str], gene_symbols: str | None
) -> list[str]:
    """The names that the option `background` selects, before any library narrows them."""
    if background is None or is_rule(background, "annotated") or is_rule(background, "clustered"):
        return clustered
    names = symbols(adata, gene_symbols)
    if is_rule(background, "all"):
        return [*clustered, *names]

    if isinstance(background, str) and not has_column(adata, "var", background):
        msg = (
            f"{option('background')} must be {listing(_RULES)}, a boolean column of the genes, or "
            f"a list of their names, not {background!r}."
        )
        raise ValueError(msg)
    if isinstance(background, str) or pd.api.types.infer_dtype(list(background)) != "string":
        genes = list(names[_mask(adata, background)])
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


def _mask(adata: AnnData, background: Any) -> np.ndarray:
    try:
        return resolve_mask(adata, "var", background)
    except ValueError as error:
        raise ValueError(str(error).replace(option("mask_var"), option("background"))) from None


# --- Testing every module against every term ---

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
