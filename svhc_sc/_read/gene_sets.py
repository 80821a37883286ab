"""Gene sets with their weights, from GMT files, a dict or a table."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from .._adata.columns import is_numeric, listing
from .._core.runtime import audience
from .cells import lines_of

_WITH_WEIGHT = re.compile(r"(.+),(-?\d+(?:\.\d*)?(?:[eE][-+]?\d+)?)")  # Enrichr writes GENE,1.0
_SET_HEADINGS = ("term", "source", "geneset", "gene_set", "gs_name", "module", "pathway", "set")
_GENE_HEADINGS = ("gene", "target", "genesymbol", "gene_symbol", "symbol", "genes")
_WEIGHT_HEADINGS = ("weight", "weights", "mor", "sign", "loading", "coefficient")
_BETWEEN_GENES = re.compile(r"[;,|\s]+")
# A list of genes has hardly any repeats, and a column of the sets' names has little else.
_LEAST_DISTINCT_SHARE = 0.8

WeightedGenes = Iterable[tuple[Any, float]]
GeneSets = dict[str, dict[str, float]]  # each set's genes, with their weights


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


def read_libraries(sets: Any, option: str, encoding: str | None = None) -> list[Library]:
    """A library for each GMT file, or one for a dict or a table."""
    given = sets if isinstance(sets, list | tuple) else [sets]
    if isinstance(sets, Mapping):
        listed = ((name, _weighted(name, genes, option)) for name, genes in sets.items())
        libraries = [Library("", _collected(listed))]
    elif isinstance(sets, pd.DataFrame):
        libraries = [Library("", _collected(_of_table(sets, option)))]
    elif all(isinstance(library, Library) for library in given):  # the command reads them early
        libraries = list(given)
    elif all(isinstance(path, str | os.PathLike) for path in given):
        paths = [Path(path).expanduser() for path in given]
        libraries = [Library(x.name, _collected(_of_gmt(x, option, encoding))) for x in paths]
    else:
        msg = f"`{option}` must be GMT files, a dict or a DataFrame, not a {type(sets).__name__}."
        raise TypeError(msg)
    if not any(library.genes for library in libraries):
        msg = f"{audience.option(option)} holds no genes."
        raise ValueError(msg)
    return libraries


def joined_sets(libraries: Iterable[Library]) -> GeneSets:
    """The sets of all libraries. Those of the same name are joined."""
    listed = chain.from_iterable(library.sets.items() for library in libraries)
    return _collected((name, genes.items()) for name, genes in listed)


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


def _of_gmt(path: Path, option: str, encoding: str | None) -> Iterator[tuple[str, WeightedGenes]]:
    where = f"{audience.option(option)}:"
    if not path.is_file():
        cure = audience.worded(python="a GMT file, or a dict of the sets", command="a GMT file")
        msg = f"{where} there is no file {str(path)!r}. Nothing is downloaded: pass {cure}."
        raise FileNotFoundError(msg)
    try:
        lines = lines_of(path, encoding)
    except ValueError:
        cure = f", or name its encoding with {audience.option('encoding')}"
        cure = cure if option == "gene_sets" else ""  # `reference` has no such option beside it
        msg = f"{where} {str(path)!r} is not text. Save it as UTF-8{cure}."
        raise ValueError(msg) from None
    for number, line in enumerate(lines, start=1):
        cells = [_unquoted(cell.strip()) for cell in line.split("\t")]
        if not any(cells) or cells[0].startswith("#"):
            continue
        if len(cells) < 2 or not cells[0]:
            msg = (
                f"{path}, line {number}, is not GMT: a set's name, a description and its genes, "
                f"separated by tabs. It begins {line[:40]!r}."
            )
            raise ValueError(msg)
        found = ((cell, _WITH_WEIGHT.fullmatch(cell)) for cell in cells[2:])
        yield cells[0], [(x[1], float(x[2])) if x else (cell, 1.0) for cell, x in found]


def _unquoted(cell: str) -> str:
    """Spreadsheets quote a name that has a comma."""
    return cell[1:-1].replace('""', '"') if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell


def _of_table(table: pd.DataFrame, option: str) -> Iterable[tuple[Any, WeightedGenes]]:
    """From a matrix of weights, a column for each set, or a row for each gene of each set."""
    name, gene = _headed(table, _SET_HEADINGS), _headed(table, _GENE_HEADINGS)
    weight = _headed(table, _WEIGHT_HEADINGS)
    upright = table if len(table) >= table.shape[1] else table.T  # genes are on the longer side
    is_matrix = all(map(is_numeric_dtype, table.dtypes)) and not is_numeric_dtype(upright.index)
    if is_matrix and name is None and gene is None:
        return [(x, own.items()) for x, own in upright.astype(float).fillna(0).items()]
    texts = [(x, own.astype(object)) for x, own in table.items() if not is_numeric(own)]
    are_lists = (len(texts) > 1 or table.shape[1] == 1) and None in (name, gene) and weight is None
    if are_lists and all(_is_list(own) for _, own in texts):
        return [(x, [(member, 1.0) for member in own]) for x, own in texts]

    if weight is None or not is_numeric(table[weight]):  # then the only column with both signs
        signed = [x for x, own in table.items() if is_numeric(own) and own.min() < 0 < own.max()]
        weight = signed[0] if len(signed) == 1 and signed[0] not in (name, gene) else None
    unused = [heading for heading in table.columns if heading not in (name, gene, weight)]
    if gene is None and len(unused) == (2 if name is None else 1):
        gene = max(reversed(unused), key=lambda heading: _split(table[heading]).nunique())
        unused.remove(gene)
    if name is None and len(unused) == 1:
        name = unused.pop()
    if gene is None or (name is None and unused):
        msg = (
            f"`{option}` needs a row for each gene of each set, in columns 'term' and 'gene', or "
            f"a column of genes for each set. It has: {listing(table.columns)}. Rename them, or "
            "pass only those."
        )
        raise ValueError(msg)
    genes = _split(table[gene].reset_index(drop=True))
    rows = table.iloc[genes.index]
    weights = np.ones(len(rows)) if weight is None else rows[weight].astype(float).to_numpy()
    names = np.full(len(rows), str(gene)) if name is None else rows[name].to_numpy()
    pairs = pd.Series(list(zip(genes, weights, strict=True)), dtype=object)
    return [(x, members.tolist()) for x, members in pairs.groupby(names, sort=False)]


def _headed(table: pd.DataFrame, headings: tuple[str, ...]) -> Any:
    spelled = {str(heading).lower(): heading for heading in table.columns}
    return next((spelled[heading] for heading in headings if heading in spelled), None)


def _is_list(values: pd.Series) -> bool:
    genes = values.replace("", None).dropna()
    are_single = len(_split(genes)) <= 2 * len(genes)
    return are_single and genes.map(str).nunique() >= _LEAST_DISTINCT_SHARE * len(genes)


def _split(values: pd.Series) -> pd.Series:
    """Give each gene a row, if most rows hold a list or a text such as "CD3D;CD3E"."""
    values = values.astype(object)
    parts = values.map(lambda x: _BETWEEN_GENES.split(x.strip()) if isinstance(x, str) else x)
    has_several = parts.map(lambda x: isinstance(x, list) and len(x) > 1)
    return (parts if has_several.mean() > 0.5 else values).explode()
