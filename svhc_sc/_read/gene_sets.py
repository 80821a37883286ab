"""Gene sets, from GMT files, a dict or a long table."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from .._adata.columns import listing
from .._core.runtime import audience
from .text import to_lines, unpacked

_SET_COLUMNS = ("term", "source", "geneset", "gene_set", "gs_name", "module", "pathway", "set")
_GENE_COLUMNS = ("gene", "target", "genesymbol", "gene_symbol", "symbol", "genes")
_WEIGHT = re.compile(r",-?\d+(\.\d*)?$")  # Enrichr writes GENE,1.0


def is_gene_sets(sets: Any) -> bool:
    return isinstance(sets, Mapping | pd.DataFrame | str | os.PathLike)


def read_gene_sets(sets: Any, option: str) -> dict[str, list[str]]:
    """Each set's genes, each once. Sets of the same name are joined."""
    found: dict[str, dict[str, None]] = {}
    for name, genes in _listed(sets, option):
        if not pd.api.types.is_list_like(genes):
            msg = f"`{option}`: the genes of {name!r} must be a list, not {str(genes)[:40]!r}."
            raise TypeError(msg)
        names = (str(gene).strip() for gene in genes if not pd.isna(gene))
        found.setdefault(str(name), {}).update(dict.fromkeys(filter(None, names)))
    if not any(found.values()):
        msg = f"{audience.option(option)} holds no genes."
        raise ValueError(msg)
    return {name: list(genes) for name, genes in found.items()}


def _listed(sets: Any, option: str) -> Iterable[tuple[Any, Any]]:
    if isinstance(sets, Mapping):
        return sets.items()
    if isinstance(sets, pd.DataFrame):
        return _of_table(sets, option)
    paths = sets if isinstance(sets, list | tuple) else [sets]
    if not all(isinstance(path, str | os.PathLike) for path in paths):
        msg = f"`{option}` must be a GMT file, a dict or a DataFrame, not a {type(sets).__name__}."
        raise TypeError(msg)
    return [each for path in paths for each in _of_gmt(Path(path).expanduser(), option)]


def _of_table(table: pd.DataFrame, option: str) -> Iterable[tuple[Any, Any]]:
    spelled = {str(name).lower(): name for name in table.columns}
    name, gene = (
        next((spelled[x] for x in usual if x in spelled), None)
        for usual in (_SET_COLUMNS, _GENE_COLUMNS)
    )
    if table.shape[1] == 2:
        first, second = table.columns
        name, gene = (second, first) if gene == first or name == second else (first, second)
    if name is None or gene is None:
        msg = (
            f"`{option}` needs a row for each gene of each set, in columns 'term' and 'gene'. "
            f"It has: {listing(table.columns)}. Rename them, or pass only those two."
        )
        raise ValueError(msg)
    rows = table[[name, gene]].explode(gene)
    return rows.groupby(name, sort=False, observed=True)[gene]


def _of_gmt(path: Path, option: str) -> Iterator[tuple[str, list[str]]]:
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
    content = unpacked(path)
    try:
        lines = to_lines(content)
    except ValueError:
        msg = (
            f"{audience.option(option)}: {str(path)!r} is not text. "
            "Save it as a GMT file, in UTF-8."
        )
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
        yield cells[0], [_WEIGHT.sub("", cell) for cell in cells[2:]]


def _unquoted(cell: str) -> str:
    """Spreadsheets quote a name that has a comma."""
    return cell[1:-1].replace('""', '"') if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell
