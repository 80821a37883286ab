"""Gene sets in a DataFrame: a row for each gene, a column for each set, or a matrix of weights."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._adata.columns import is_numeric, listing

_SET_HEADINGS = ("term", "source", "geneset", "gene_set", "gs_name", "module", "pathway", "set")
_GENE_HEADINGS = ("gene", "target", "genesymbol", "gene_symbol", "symbol", "genes")
_WEIGHT_HEADINGS = ("weight", "weights", "mor", "sign", "loading", "coefficient")
_BETWEEN_GENES = re.compile(r"[;,|\s]+")
# A list of genes has hardly any repeats, and a column of the sets' names has little else.
_LEAST_DISTINCT_SHARE = 0.8

WeightedGenes = list[tuple[Any, float]]


def sets_in_table(table: pd.DataFrame, option: str) -> Iterator[tuple[Any, WeightedGenes]]:
    """Yield each set's name, and its genes with their weights."""
    name = _column_headed(table, _SET_HEADINGS)
    gene = _column_headed(table, _GENE_HEADINGS)
    if name is None and gene is None and _is_matrix(table):
        return _of_matrix(table)
    if (name is None or gene is None) and _has_list_in_each_column(table):
        return _of_columns(table)

    weight = _weight_column(table, besides=[name, gene])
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
    return _of_rows(table.reset_index(drop=True), name, gene, weight)


def _column_headed(table: pd.DataFrame, headings: tuple[str, ...]) -> Any:
    spelled = {str(heading).lower(): heading for heading in table.columns}
    return next((spelled[heading] for heading in headings if heading in spelled), None)


def _weight_column(table: pd.DataFrame, besides: list[Any]) -> Any:
    """The column that is headed like weights, or else the only one with numbers of both signs."""
    headed = _column_headed(table, _WEIGHT_HEADINGS)
    if headed is not None and is_numeric(table[headed]):
        return headed
    signed = [
        heading
        for heading, values in table.items()
        if heading not in besides and is_numeric(values) and values.min() < 0 < values.max()
    ]
    return signed[0] if len(signed) == 1 else None


def _is_matrix(table: pd.DataFrame) -> bool:
    has_named_rows = not pd.api.types.is_numeric_dtype(table.index)
    has_named_columns = not pd.api.types.is_numeric_dtype(table.columns)
    has_gene_names = has_named_rows if len(table) >= table.shape[1] else has_named_columns
    return has_gene_names and all(map(pd.api.types.is_numeric_dtype, table.dtypes))


def _of_matrix(table: pd.DataFrame) -> Iterator[tuple[Any, WeightedGenes]]:
    """The genes are on the longer side. Zero or a blank says that a gene is not in a set."""
    if len(table) < table.shape[1]:
        table = table.T
    for name, weights in table.astype(float).fillna(0).items():
        yield name, list(weights.items())


def _has_list_in_each_column(table: pd.DataFrame) -> bool:
    if _column_headed(table, _WEIGHT_HEADINGS) is not None:
        return False
    lists = [values.replace("", None).dropna() for _, values in _text_columns(table)]
    for genes in lists:
        holds_several_in_a_row = len(_split(genes)) > 2 * len(genes)
        if holds_several_in_a_row or genes.map(str).nunique() < _LEAST_DISTINCT_SHARE * len(genes):
            return False
    return len(lists) > 1 or table.shape[1] == 1


def _text_columns(table: pd.DataFrame) -> Iterator[tuple[Any, pd.Series]]:
    """Numbers beside the lists are ranks or scores."""
    for name, values in table.items():
        if not is_numeric(values):
            yield name, values.astype(object)


def _of_columns(table: pd.DataFrame) -> Iterator[tuple[Any, WeightedGenes]]:
    for name, genes in _text_columns(table):
        yield name, [(gene, 1.0) for gene in genes]


def _of_rows(
    table: pd.DataFrame, name: Any, gene: Any, weight: Any
) -> Iterator[tuple[Any, WeightedGenes]]:
    """Without a column of names, all rows are one set that is named like its column of genes."""
    genes = _split(table[gene])
    rows = table.loc[genes.index]
    weights = np.ones(len(rows)) if weight is None else rows[weight].astype(float).to_numpy()
    names = np.full(len(rows), str(gene)) if name is None else rows[name].to_numpy()
    pairs = pd.Series(list(zip(genes, weights, strict=True)), dtype=object)
    for set_name, members in pairs.groupby(names, sort=False):
        yield set_name, members.tolist()


def _split(values: pd.Series) -> pd.Series:
    """Give each gene a row, if most rows hold a list or a text such as "CD3D;CD3E"."""
    values = values.astype(object)
    parts = values.map(lambda x: _BETWEEN_GENES.split(x.strip()) if isinstance(x, str) else x)
    has_several = parts.map(lambda x: isinstance(x, list) and len(x) > 1)
    return (parts if has_several.mean() > 0.5 else values).explode()
