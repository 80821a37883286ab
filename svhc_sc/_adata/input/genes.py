"""Genes go by several kinds of name: finding the right kind, and saying why none fits."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..columns import column, listing, names_of, plain_columns

_ENSEMBL_ID = re.compile(r"ENS[A-Z]*G\d{6,}")
_VERSION_SUFFIX = re.compile(r"\.\d+$")
_CHANCE_MATCHES = 3  # genes that may match by accident

GeneMapper = Callable[[str], Collection[str]]  # from a name to those that other data may have


def symbols(adata: Any, gene_symbols: str | None) -> np.ndarray:
    """Each gene's symbol, in an AnnData or its `.raw`. A gene without one keeps its name."""
    names = names_of(adata, "var")
    if gene_symbols is None:
        return names
    values = column(adata, "var", gene_symbols, "gene_symbols").astype(object)
    texts = values.map(lambda value: "" if pd.isna(value) else str(value).strip()).to_numpy(object)
    return np.where(texts == "", names, texts)


def resolve_gene_map(gene_map: Any) -> GeneMapper:
    """Turn the option `gene_map` into a function. A name that it does not map stays as it is."""
    if gene_map is None:
        return lambda name: [name]
    if callable(gene_map):
        return lambda name: [gene_map(name)]
    if isinstance(gene_map, pd.DataFrame) and gene_map.shape[1] == 2:
        pairs = gene_map.itertuples(index=False)
    elif isinstance(gene_map, Mapping | pd.Series):
        pairs = gene_map.items()
    else:
        msg = "`gene_map` must be a dict, a Series, a DataFrame of two columns, or a function."
        raise TypeError(msg)

    # A gene may have several orthologues, in a list or in several rows.
    targets: dict[str, set[str]] = {}
    for name, mapped in pairs:
        candidates = mapped if pd.api.types.is_list_like(mapped) else [mapped]
        known = {str(candidate) for candidate in candidates if pd.notna(candidate)}
        targets.setdefault(str(name), set()).update(known)
    return lambda name: targets.get(name, [name])


def match_names(
    wanted: np.ndarray, offered: np.ndarray, mapper: GeneMapper
) -> tuple[np.ndarray, np.ndarray]:
    """Pair positions in `wanted` with positions in `offered`, where names match only each other.

    Either side may repeat a name, as an array does for a gene's probes. All of those are paired.
    """
    positions_by_name = pd.Series(np.arange(len(offered))).groupby(offered).indices
    match_of = {}
    for gene in wanted:
        found = [name for name in mapper(gene) if name in positions_by_name]
        if len(found) == 1:
            match_of[gene] = found[0]
    n_claims = Counter(match_of.values())
    pairs = [
        (index, position)
        for index, gene in enumerate(wanted)
        if gene in match_of and n_claims[match_of[gene]] == 1
        for position in positions_by_name[match_of[gene]]
    ]
    in_wanted, in_offered = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
    return in_wanted, in_offered


def differs_by_case(wanted: Iterable[str], offered: Iterable[str]) -> bool:
    """Whether far more names match if case is ignored, as between human and mouse symbols."""
    wanted, offered = set(wanted), set(offered)
    return _is_far_more(count_in_any_case(wanted, offered), len(wanted & offered))


def count_in_any_case(wanted: Iterable[str], offered: Iterable[str]) -> int:
    """The number of distinct names that both have, whatever their case."""
    return len({str(name).upper() for name in wanted} & {str(name).upper() for name in offered})


def better_column(adata: AnnData, wanted: Iterable[str], n_matched: int) -> str | None:
    """The column of `.var` that holds far more than `n_matched` of these names, in any case."""
    wanted = set(wanted)
    n_shared = {}
    for values in plain_columns(adata, "var"):
        if not pd.api.types.is_numeric_dtype(values):
            n_shared[str(values.name)] = count_in_any_case(wanted, values.dropna().unique())
    best = max(n_shared, key=lambda name: n_shared[name], default=None)
    return best if best is not None and _is_far_more(n_shared[best], n_matched) else None


def describe_name_mismatch(wanted: Collection[str], offered: Collection[str]) -> str | None:
    """Say in a sentence how the two kinds of name differ, if that is plain."""
    if differs_by_case(wanted, offered):
        spellings = {str(name).upper(): name for name in offered}
        example = next(name for name in wanted if spellings.get(str(name).upper(), name) != name)
        return f"The names differ in case: {example!r} against {spellings[str(example).upper()]!r}."
    examples = f"{listing(list(wanted)[:2])} against {listing(list(offered)[:2])}"
    unversioned = {_VERSION_SUFFIX.sub("", str(name)) for name in wanted}
    unversioned &= {_VERSION_SUFFIX.sub("", str(name)) for name in offered}
    if _is_far_more(len(unversioned), len(set(wanted) & set(offered))):
        return f"The ids differ in their version suffix: {examples}."
    n_wanted_ids = sum(1 for name in wanted if _ENSEMBL_ID.match(str(name)))
    n_offered_ids = sum(1 for name in offered if _ENSEMBL_ID.match(str(name)))
    if (2 * n_wanted_ids > len(wanted)) != (2 * n_offered_ids > len(offered)):
        return f"One side has Ensembl ids, and the other has not: {examples}."
    return None


def advise_on_names(
    sought: list[str], offered: np.ndarray, data: Any, reference: Any, gene_symbols: str | None
) -> str | None:
    """Say why few of a `reference`'s names are among those of `data`, and what to pass."""
    difference = describe_name_mismatch(sought, list(offered))
    if differs_by_case(sought, offered):
        return (
            f"{difference} For another species, pass its orthologues as `gene_map`. Failing those, "
            "gene_map=str.capitalize turns human symbols into mouse ones, and str.upper back."
        )
    # Either data set may have the other's kind of name in a column.
    better = better_column(data, sought, len(set(sought) & set(offered)))
    if better is None and reference is not None:
        better = better_column(reference, offered, len(set(reference.var_names) & set(offered)))
    if better not in (None, gene_symbols):
        return f"{difference or 'The kinds of name differ.'} Pass gene_symbols={better!r}."
    return difference and f"{difference} Pass `gene_map`, from the modules' names to the data's."


def _is_far_more(n_matches: int, n_before: int) -> bool:
    """Whether another way of matching does so much better that it must be the right one."""
    return n_matches >= (2 * n_before + _CHANCE_MATCHES if n_before else 1)
