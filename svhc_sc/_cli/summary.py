"""What the command prints of its result."""

from __future__ import annotations

from collections.abc import Iterator

from anndata import AnnData

from .. import get
from .._adata.depth import describe_depth
from .._adata.derived import SIGNIFICANT, best_terms, has_table, read_table
from .._adata.store import read
from .._adata.traits import name_of_test

_MOST_LISTED, _MOST_NAMES, _MOST_TRAITS = 30, 6, 3


def summary(adata: AnnData, key: str, gene_symbols: str | None) -> Iterator[str]:
    result = read(adata, key)
    yield f"Validated clusters: {len(result.clusters):,}. Flat partition: {len(result.flat):,}."
    if result.membership is None:
        flat = get.clusters(adata, key, flat=True, gene_symbols=gene_symbols)
    else:
        yield f"The genes were {describe_depth(result.params['adjust_depth'])}."
        flat = get.hubs(adata, key, gene_symbols=gene_symbols)
    findings = _findings(adata, key)
    for label, names in list(flat.items())[:_MOST_LISTED]:
        yield f"  {label} ({len(names):,}): {_first(names, _MOST_NAMES)}"
        yield from (f"      {line}" for line in findings.get(label, ()))
    if len(flat) > _MOST_LISTED:
        yield f"  and {len(flat) - _MOST_LISTED:,} more"
    for kind, what in (("traits", "follow a trait"), ("enrichment", "have an enriched term")):
        if has_table(adata, key, kind):
            table = read_table(adata, key, kind)
            rows = table[table["pvalue_adj"] <= SIGNIFICANT].sort_values("pvalue", kind="stable")
            labels = rows["module"].unique().tolist()
            yield f"Modules that {what}, the strongest first: {_first(labels, _MOST_LISTED)}"


def _first(names: list[str], most: int) -> str:
    return ", ".join(names[:most]) + ", ..." * (len(names) > most) or "none"


def _findings(adata: AnnData, key: str) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    if (best := best_terms(adata, key)) is not None:
        for label, row in best.iterrows():
            found[label] = [f"{row['term']} (adjusted p = {row['pvalue_adj']:.2g})"]
    if has_table(adata, key, "traits"):
        table = read_table(adata, key, "traits").astype({"module": str})
        table = table[table["pvalue_adj"] <= SIGNIFICANT].sort_values("pvalue", kind="stable")
        for row in table.groupby("module").head(_MOST_TRAITS).to_dict("records"):
            found.setdefault(row["module"], []).append(
                f"{name_of_test(row['trait'], row['level'])} "
                f"(r = {row['effect']:.2f}, adjusted p = {row['pvalue_adj']:.2g})"
            )
    return found
