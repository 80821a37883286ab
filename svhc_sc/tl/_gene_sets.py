"""The user's gene sets, in the data's kind of name. Each file is matched on its own."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

from .._adata.columns import listing
from .._adata.input.genes import (
    better_column,
    count_in_any_case,
    describe_name_mismatch,
    differs_by_case,
    symbols,
)
from .._adata.messages import warn
from .._read.gene_sets import Library


def in_datas_names(libraries: list[Library], adata: Any, names: Collection[str]) -> list[Library]:
    """Respell each library's genes as in `names`. Those begin with one for each row of `.var`."""
    if len(libraries) == 1:
        return [_in_same_case(libraries[0], names)]
    libraries = [_in_same_case(_translated(library, adata, names), names) for library in libraries]

    offered = set(names)
    unmatched = [library for library in libraries if offered.isdisjoint(library.genes)]
    if len(unmatched) < len(libraries):  # with none matched, the caller refuses
        for library in unmatched:
            cause = describe_name_mismatch(library.genes, list(names))
            cause = cause or f"It has {listing(library.genes, 3)}."
            warn(f"No gene of {library.name!r} is in the data. {cause} Translate it, or omit it.")
    return libraries


def _translated(library: Library, adata: Any, names: Collection[str]) -> Library:
    """One option cannot name a column for each file, so the one that fits it is looked for."""
    n_matched = count_in_any_case(library.genes, names)
    n_in_var_names = count_in_any_case(library.genes, adata.var_names)
    fitting = better_column(adata, library.genes, max(n_matched, n_in_var_names))
    if fitting is None and n_in_var_names <= n_matched:
        return library
    its_names = symbols(adata, fitting)
    return _renamed(_in_same_case(library, its_names), dict(zip(its_names, names, strict=False)))


def _in_same_case(library: Library, names: Collection[str]) -> Library:
    if not differs_by_case(library.genes, names):
        return library
    difference = describe_name_mismatch(library.genes, list(names))
    which = f"The genes of {library.name!r}" if library.name else "They"
    warn(
        f"{difference} {which} were matched in any case, "
        "which only approximates another species' orthologues."
    )
    return _renamed(library, {name: name for name in names})


def _renamed(library: Library, new_names: Mapping[str, str]) -> Library:
    in_any_case = {name.upper(): new_name for name, new_name in new_names.items()}
    sets = {
        name: {in_any_case.get(gene.upper(), gene): weight for gene, weight in genes.items()}
        for name, genes in library.sets.items()
    }
    return Library(library.name, sets)
