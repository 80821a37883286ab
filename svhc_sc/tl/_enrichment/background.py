"""The genes that a module and a term are taken to be drawn from. docs/traits.md gives the rule."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._adata.columns import has_column, listing
from ..._adata.input.genes import symbols
from ..._adata.input.masks import resolve_mask
from ..._core.runtime.audience import option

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
