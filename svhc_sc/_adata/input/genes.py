"""Genes go by several kinds of name: finding the right kind, and saying why none fits."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..columns import column, listing, names_of, plain_columns

_ENSEMBL = re.compile(r"ENS[A-Z]*G\d{6,}")
_VERSION = re.compile(r"\.\d+$")
_FEW = 3  # genes that may match by accident

Mapper = Callable[[str], Collection[str]]


def symbols(adata: Any, gene_symbols: str | None) -> np.ndarray:
    """For each row of `.var`, of an AnnData or its `.raw`. A gene without one keeps its name."""
    names = names_of(adata, "var")
    if gene_symbols is None:
        return names
    values = column(adata, "var", gene_symbols, "gene_symbols").astype(object)
    text = values.map(lambda x: "" if pd.isna(x) else str(x).strip()).to_numpy(object)
    return np.where(text == "", names, text)


def resolve_gene_map(gene_map: Any) -> Mapper:
    """From a name to the names that it may have. One that is not mapped stays as it is."""
    if gene_map is None:
        return lambda name: [name]
    if callable(gene_map):
        return lambda name: [gene_map(name)]
    pairs: Iterable[tuple[Any, Any]]
    if isinstance(gene_map, pd.DataFrame) and gene_map.shape[1] == 2:
        pairs = gene_map.itertuples(index=False)
    elif isinstance(gene_map, Mapping | pd.Series):
        pairs = gene_map.items()
    else:
        msg = "`gene_map` must be a dict, a Series, a DataFrame of two columns, or a function."
        raise TypeError(msg)
    targets: dict[str, set[str]] = {}
    for name, mapped in pairs:
        several = mapped if pd.api.types.is_list_like(mapped) else [mapped]
        targets.setdefault(str(name), set()).update(str(x) for x in several if pd.notna(x))
    return lambda name: targets.get(name, [name])


def one_to_one(wanted: Iterable[str], offered: np.ndarray, mapper: Mapper) -> np.ndarray:
    """Each wanted gene's place among those `offered`; -1 unless the two match only each other."""
    places = pd.Series(np.arange(len(offered))).groupby(offered).indices
    options = [[k for name in mapper(gene) for k in places.get(name, ())] for gene in wanted]
    found = np.array([own[0] if len(own) == 1 else -1 for own in options], dtype=np.int64)
    return np.where(pd.Index(found).duplicated(keep=False), -1, found)


def differs_by_case(wanted: Iterable[str], offered: Iterable[str]) -> bool:
    wanted, offered = set(wanted), set(offered)
    return _far_more(_shared(wanted, offered, str.upper), len(wanted & offered))


def better_column(adata: AnnData, wanted: Iterable[str], n_matched: int) -> str | None:
    """The column of `.var` that holds far more of the `wanted` names, in any case."""
    wanted = set(wanted)
    texts = (x for x in plain_columns(adata, "var") if not pd.api.types.is_numeric_dtype(x))
    shared = {str(x.name): _shared(wanted, x.dropna().unique(), str.upper) for x in texts}
    best = max(shared, key=shared.__getitem__, default=None)
    return best if best is not None and _far_more(shared[best], n_matched) else None


def mismatch(wanted: Collection[str], offered: Collection[str]) -> str | None:
    """How the two kinds of name differ, if that is plain."""
    examples = f"{listing(list(wanted)[:2])} against {listing(list(offered)[:2])}"
    if differs_by_case(wanted, offered):
        spelled = {str(name).upper(): name for name in offered}
        name = next(x for x in wanted if spelled.get(str(x).upper(), x) != x)
        return f"The names differ in case: {name!r} against {spelled[str(name).upper()]!r}."
    unversioned = _shared(wanted, offered, lambda name: _VERSION.sub("", name))
    if _far_more(unversioned, len(set(wanted) & set(offered))):
        return f"The ids differ in their version suffix: {examples}."
    if _are_ids(wanted) != _are_ids(offered):
        return f"One side has Ensembl ids, and the other has not: {examples}."
    return None


def _shared(wanted: Iterable[str], offered: Iterable[str], form: Callable[[str], str]) -> int:
    return len({form(str(x)) for x in wanted} & {form(str(x)) for x in offered})


def _far_more(n_matches: int, n_before: int) -> bool:
    return n_matches >= 2 * n_before + _FEW or n_matches > 0 == n_before


def _are_ids(names: Collection[str]) -> bool:
    return 2 * sum(bool(_ENSEMBL.match(str(name))) for name in names) > len(names)
