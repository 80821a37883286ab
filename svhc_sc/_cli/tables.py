"""The tables that the command writes."""

from __future__ import annotations

import csv
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import get
from .._adata.result.present import find_present
from .._adata.result.store import read_result
from .._adata.result.unvalidated import with_validation

# How a formula begins in a spreadsheet: =, +, - or @, also in their full-width forms.
_FORMULA = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r\n]")
_NOT_IN_XLSX = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")  # control characters, which XML forbids
_LONGEST_IN_EXCEL = 32_766  # its limit for a field, less room for an apostrophe


def element_table(adata: AnnData, key: str, gene_symbols: str | None) -> pd.DataFrame:
    """A row for each gene or sample, with its labels and the p-values of its flat cluster."""
    result = read_result(adata, key)
    annotations = getattr(adata, result.axis)
    table = annotations[result.columns].rename_axis("name").reset_index()

    labels = table[result.key_added].astype(object)
    may_fail = result.params.get("n_clusters") is not None
    for name in ("pvalue", "pvalue_adj", *(["validated"] if may_fail else [])):
        values = result.clades[name]
        table[name] = labels.map({label: values.iloc[row] for label, row in result.flat.items()})
    table = with_validation(table, is_validated=result.is_validated)

    if gene_symbols is not None and result.axis == "var":
        table["symbol"] = adata.var[gene_symbols].to_numpy()
    if result.membership is None:
        return table
    return table.iloc[_modules_first(adata, key)]


def _modules_first(adata: AnnData, key: str) -> np.ndarray:
    """An order of the genes: each module's with hubs on top, the other clustered ones, the rest."""
    present = find_present(adata, key)
    module_genes = [
        present.positions[members] for members in present.members_by_centrality.values()
    ]
    clustered_genes = np.sort(present.positions)
    all_genes = np.arange(adata.n_vars)
    # A gene keeps the first of its places.
    return pd.unique(np.concatenate([*module_genes, clustered_genes, all_genes]))


def clade_table(adata: AnnData, key: str, *, for_excel: bool) -> pd.DataFrame:
    """A row for each clade, with its p-values.

    Members are listed for labelled clades only: for all, the file could be gigabytes. A list that
    is too long for Excel goes on in the columns `members_2`, `members_3` and so on.
    """
    table = read_result(adata, key).clades.rename_axis("clade").reset_index()
    longest = _LONGEST_IN_EXCEL if for_excel else np.inf

    columns: dict[str, dict[str, str]] = {"members": {}}  # by heading, then by label
    for label, members in get.clusters(adata, key).items():
        for number, field in enumerate(_join_into_fields(members, longest), start=1):
            heading = "members" if number == 1 else f"members_{number}"
            columns.setdefault(heading, {})[label] = field

    labels = table["label"].astype(object)
    for heading, fields in columns.items():
        table[heading] = labels.map(fields)
    return table


def population_summary(populations: pd.DataFrame) -> pd.DataFrame:
    """The table of `get.populations`, with its lists joined by semicolons."""
    joined = {name: populations[name].map(";".join) for name in ("groups", "markers", "mixed")}
    return populations.assign(**joined).reset_index()


def _join_into_fields(names: list[str], longest: float) -> list[str]:
    """Join the names by semicolons, and start a new field where one would exceed `longest`."""
    fields: list[list[str]] = [[]]
    length = 0  # of the last field, with a semicolon after each name
    for name in names:
        name_length = len(name.encode("utf-16-le", "replace")) // 2  # Excel counts UTF-16 units
        if fields[-1] and length + name_length > longest:
            fields.append([])
            length = 0
        fields[-1].append(name)
        length += name_length + 1
    return [";".join(field) for field in fields]


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write CSV, xlsx or else TSV, by the ending, so that it is safe to open in a spreadsheet."""
    table = table.astype(object).map(_escape_formula).rename(columns=_escape_formula)
    ending = path.suffix.lower()
    if ending == ".xlsx":
        table.map(_replace_control_characters).to_excel(path, index=False, engine="openpyxl")
        return

    separator = "," if ending == ".csv" else "\t"
    # Where the list separator is a semicolon, an unquoted one would start a new field.
    needs_quotes = table.map(_has_semicolon).to_numpy().any()
    quoting = csv.QUOTE_NONNUMERIC if needs_quotes else csv.QUOTE_MINIMAL
    table.to_csv(path, sep=separator, index=False, quoting=quoting)


def _escape_formula(value: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running the text."""
    if isinstance(value, str) and _FORMULA.match(value):
        return f"'{value}"
    return value


def _replace_control_characters(value: Any) -> Any:
    if isinstance(value, str):
        return _NOT_IN_XLSX.sub("\ufffd", value)
    return value


def _has_semicolon(value: Any) -> bool:
    return isinstance(value, str) and ";" in value
