"""Where the modules' genes are among the columns of a matrix, and why they are not."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from ..columns import has_column, listing, names_of
from ..input.genes import (
    better_column,
    describe_name_mismatch,
    differs_by_case,
    match_names,
    resolve_gene_map,
    symbols,
)
from ..input.sources import adata_or_raw, raw_columns
from ..messages import warn
from ..result.present import find_present
from .modules import Modules


class Candidates(NamedTuple):
    """Pairs of a wanted gene and a column of the matrix. On an array, a gene has several."""

    genes: np.ndarray  # indices into `Modules.genes`
    columns: np.ndarray

    def of(self, genes: np.ndarray) -> Candidates:
        is_kept = np.isin(self.genes, genes)
        return Candidates(self.genes[is_kept], self.columns[is_kept])


def find_in_same_data(
    adata: AnnData, wanted: Modules, use: str, gene_symbols: str | None, gene_map: Any
) -> Candidates:
    """Find the genes of a result in the data that holds it, unless they were removed since."""
    assert wanted.result is not None
    if gene_map is not None:
        msg = "`gene_map` translates the names of a `reference`. Pass one, or leave it out."
        raise ValueError(msg)
    present = find_present(adata, wanted.result.key, gene_symbols)
    assigned = wanted.assigned
    if not np.isin(assigned, present.leaves).any():
        examples = listing(wanted.genes[assigned], 3)
        msg = f"The data has none of the modules' genes left ({examples})."
        raise ValueError(msg)
    columns = raw_columns(adata, present.positions) if use == "raw" else present.positions
    return Candidates(present.leaves, columns)


def find_in_other_data(
    adata: AnnData, wanted: Modules, use: str, gene_symbols: str | None, gene_map: Any
) -> Candidates:
    """Find the genes by their names."""
    genes = _wanted_names(wanted, gene_symbols)
    offered = offered_names(
        adata, use, gene_symbols, is_optional=_has_symbols(wanted, gene_symbols)
    )
    mapper = resolve_gene_map(gene_map)
    candidates = Candidates(*match_names(genes, offered, mapper))

    assigned = wanted.assigned
    n_found = len(np.intersect1d(candidates.genes, assigned))
    if 2 * n_found >= len(assigned):
        return candidates
    # With most genes absent, the two sides may use different kinds of name.
    sought = [name for gene in pd.unique(genes[assigned]) for name in mapper(gene)]
    target = adata_or_raw(adata, use)
    advice = _advise_on_names(sought, offered, target, wanted.adata, gene_symbols)
    if n_found == 0:
        advice = advice or "Do both use the same kind of name?"
        msg = f"The data has none of the modules' genes ({listing(genes[assigned], 3)}). {advice}"
        raise ValueError(msg)
    if advice:
        warn(f"Only {n_found:,} of the modules' {len(assigned):,} genes are in the data. {advice}")
    return candidates


def offered_names(
    adata: AnnData, use: str, gene_symbols: str | None, *, is_optional: bool = False
) -> np.ndarray:
    """Name the matrix's columns, by `gene_symbols` unless that `is_optional` and absent."""
    target = adata_or_raw(adata, use)
    if gene_symbols is None or has_column(target, "var", gene_symbols):
        return symbols(target, gene_symbols)
    if is_optional and not has_column(adata, "var", gene_symbols):
        return names_of(target, "var")
    # Either `.raw` lacks the column and borrows it from `.var`, or no side has it and this fails.
    symbol_of = dict(zip(adata.var_names, symbols(adata, gene_symbols), strict=True))
    return np.array([symbol_of.get(name, name) for name in target.var_names], dtype=object)


def _has_symbols(wanted: Modules, gene_symbols: str | None) -> bool:
    return wanted.adata is not None and has_column(wanted.adata, "var", gene_symbols)


def _wanted_names(wanted: Modules, gene_symbols: str | None) -> np.ndarray:
    if not _has_symbols(wanted, gene_symbols):
        return wanted.genes
    assert wanted.result is not None
    return find_present(wanted.adata, wanted.result.key, gene_symbols).names_of_all_leaves()


def _advise_on_names(
    sought: list[str], offered: np.ndarray, target: Any, reference: AnnData | None, passed: Any
) -> str | None:
    """Say why few of the `sought` names are among those `offered`, and what to pass, if known.

    `passed` is the user's `gene_symbols`.
    """
    difference = describe_name_mismatch(sought, list(offered))
    if differs_by_case(sought, list(offered)):
        return (
            f"{difference} For another species, pass its orthologues as `gene_map`. Failing those, "
            "gene_map=str.capitalize turns human symbols into mouse ones, and str.upper back."
        )
    # Either data set may have the other's kind of name in a column.
    better = better_column(target, sought, len(set(sought) & set(offered)))
    if better is None and reference is not None:
        n_shared = len(set(reference.var_names) & set(offered))
        better = better_column(reference, offered, n_shared)
    if better not in (None, passed):
        return f"{difference or 'The kinds of name differ.'} Pass gene_symbols={better!r}."
    if difference:
        return f"{difference} Pass `gene_map`, from the modules' names to the data's."
    return None
