"""Gene sets with their weights, from GMT files, a dict or a table."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Any

import pandas as pd

from .._core.runtime import audience
from .cells.text import TextFile
from .gene_tables import WeightedGenes, sets_in_table

_WITH_WEIGHT = re.compile(r"(.+),(-?\d+(?:\.\d*)?(?:[eE][-+]?\d+)?)")  # Enrichr writes GENE,1.0

GeneSets = dict[str, dict[str, float]]
"""By each set's name, its genes' weights. They are 1 unless the user gave others."""


@dataclass(frozen=True)
class Library:
    """Sets that came together, and so use one kind of name."""

    name: str  # of the file, or ""
    sets: GeneSets

    @cached_property
    def genes(self) -> list[str]:
        return list(dict.fromkeys(gene for genes in self.sets.values() for gene in genes))


def is_gene_sets(sets: Any) -> bool:
    return isinstance(sets, Mapping | pd.DataFrame | str | os.PathLike | list | tuple)


def read_libraries(sets: Any, option: str) -> list[Library]:
    """A library for each GMT file, or one for a dict or a table."""
    if isinstance(sets, Mapping):
        listed = ((name, _weighted(name, genes, option)) for name, genes in sets.items())
        libraries = [Library("", _collected(listed))]
    elif isinstance(sets, pd.DataFrame):
        libraries = [Library("", _collected(sets_in_table(sets, option)))]
    else:
        paths = _paths(sets, option)
        libraries = [Library(path.name, _collected(_of_gmt(path, option))) for path in paths]
    if not any(library.genes for library in libraries):
        msg = f"{audience.option(option)} holds no genes."
        raise ValueError(msg)
    return libraries


def joined_sets(libraries: Iterable[Library]) -> GeneSets:
    """The sets of all libraries. Those of the same name are joined."""
    return _collected(
        (name, list(genes.items())) for library in libraries for name, genes in library.sets.items()
    )


def _collected(listed: Iterable[tuple[Any, WeightedGenes]]) -> GeneSets:
    """Drop blanks and zero weights. A gene that a set lists twice keeps its first weight."""
    sets: GeneSets = {}
    for name, members in listed:
        weights = sets.setdefault(str(name), {})
        for gene, weight in members:
            if weight != 0 and not pd.isna(gene) and str(gene).strip():
                weights.setdefault(str(gene).strip(), float(weight))
    return sets


def _weighted(name: Any, genes: Any, option: str) -> WeightedGenes:
    """A set is a list of genes, or their weights in a dict or a Series."""
    if not pd.api.types.is_list_like(genes):
        msg = f"`{option}`: the genes of {name!r} must be a list, not {str(genes)[:40]!r}."
        raise TypeError(msg)
    if isinstance(genes, Mapping | pd.Series):
        pairs = list(genes.items())
        if all(isinstance(gene, str) and isinstance(weight, Real) for gene, weight in pairs):
            return pairs
    return [(gene, 1.0) for gene in genes]


def _paths(sets: Any, option: str) -> list[Path]:
    paths = sets if isinstance(sets, list | tuple) else [sets]
    if not all(isinstance(path, str | os.PathLike) for path in paths):
        msg = f"`{option}` must be GMT files, a dict or a DataFrame, not a {type(sets).__name__}."
        raise TypeError(msg)
    return [Path(path).expanduser() for path in paths]


def _of_gmt(path: Path, option: str) -> Iterator[tuple[str, WeightedGenes]]:
    if not path.is_file():
        cure = audience.worded(
            python="pass a GMT file, or a dict from each set's name to its genes",
            command="pass a GMT file",
        )
        msg = (
            f"{audience.option(option)}: there is no file {str(path)!r}. "
            f"Nothing is downloaded: {cure}."
        )
        raise FileNotFoundError(msg)
    try:
        lines = TextFile(path)
    except ValueError:
        msg = (
            f"{audience.option(option)}: {str(path)!r} is not text. "
            "Save it as a GMT file, in UTF-8."
        )
        raise ValueError(msg) from None
    for number, line in lines:
        cells = [_unquoted(cell.strip()) for cell in line.split("\t")]
        if not any(cells) or cells[0].startswith("#"):
            continue
        if len(cells) < 2 or not cells[0]:
            msg = (
                f"{path}, line {number}, is not GMT: a set's name, a description and its genes, "
                f"separated by tabs. It begins {line[:40]!r}."
            )
            raise ValueError(msg)
        yield cells[0], [_gene_and_weight(cell) for cell in cells[2:]]


def _gene_and_weight(cell: str) -> tuple[str, float]:
    found = _WITH_WEIGHT.fullmatch(cell)
    return (found[1], float(found[2])) if found else (cell, 1.0)


def _unquoted(cell: str) -> str:
    """Spreadsheets quote a name that has a comma."""
    return cell[1:-1].replace('""', '"') if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell
