"""What the command prints of its result."""

from __future__ import annotations

from collections.abc import Iterator

import pandas as pd
from anndata import AnnData

from .. import get
from .._adata.downstream.traits import name_of_test
from .._adata.input.depth import describe_depth
from .._adata.result.derived import (
    best_terms,
    has_derived_table,
    read_derived_table,
    significant,
    strongest_first,
)
from .._adata.result.store import read

_MOST_LISTED, _MOST_NAMES, _MOST_TRAITS = 30, 6, 3


def summary(adata: AnnData, key: str, gene_symbols: str | None) -> Iterator[str]:
    result = read(adata, key)
    yield f"Validated clusters: {len(result.clusters):,}. Flat partition: {len(result.flat):,}."
    if result.membership is None:
        flat = get.clusters(adata, key, flat=True, gene_symbols=gene_symbols)
    else:
        yield f"The genes were {describe_depth(result.params['adjust_depth'])}."
        flat = get.hubs(adata, key, gene_symbols=gene_symbols)
    terms, traits = best_terms(adata, key), _significant_traits(adata, key)
    terms = None if terms is None else terms.reset_index()
    findings = _findings(terms, traits)
    for label, names in list(flat.items())[:_MOST_LISTED]:
        yield f"  {label} ({len(names):,}): {_first(names, _MOST_NAMES)}"
        yield from (f"      {line}" for line in findings.get(label, ()))
    if len(flat) > _MOST_LISTED:
        yield f"  and {len(flat) - _MOST_LISTED:,} more"
    for what, rows in (("follow a trait", traits), ("have an enriched term", terms)):
        if rows is not None:
            labels = _first(rows["module"].unique().tolist(), _MOST_LISTED)
            yield f"Modules that {what}, the strongest first: {labels}"


def _first(names: list[str], most: int) -> str:
    return ", ".join(names[:most]) + ", ..." * (len(names) > most) or "none"


def _significant_traits(adata: AnnData, key: str) -> pd.DataFrame | None:
    if not has_derived_table(adata, key, "traits"):
        return None
    table = read_derived_table(adata, key, "traits").astype({"module": str})
    return strongest_first(significant(table))


def _findings(terms: pd.DataFrame | None, traits: pd.DataFrame | None) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for row in () if terms is None else terms.itertuples():
        found[row.module] = [f"{row.term} (adjusted p = {row.pvalue_adj:.2g})"]
    for row in () if traits is None else traits.groupby("module").head(_MOST_TRAITS).itertuples():
        found.setdefault(row.module, []).append(
            f"{name_of_test(row.trait, row.level)} "
            f"(r = {row.effect:.2f}, adjusted p = {row.pvalue_adj:.2g})"
        )
    return found
