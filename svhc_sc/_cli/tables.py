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
from .._adata.result.store import read

_FORMULA = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r\n]")
_NOT_IN_XLSX = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")
_LONGEST_CELL = 32_766  # Excel's limit, less room for an apostrophe


def element_table(adata: AnnData, key: str, gene_symbols: str | None) -> pd.DataFrame:
    """After `modules`, their genes come first, hubs on top; then the other clustered genes."""
    result = read(adata, key)
    table = getattr(adata, result.axis)[result.columns].rename_axis("name").reset_index()
    clades, labels = result.clades, table[key].astype(object)
    for name in ("pvalue", "pvalue_adj"):
        table[name] = labels.map({x: clades[name].iloc[node] for x, node in result.flat.items()})
    if gene_symbols is not None and result.axis == "var":
        table["symbol"] = adata.var[gene_symbols].to_numpy()
    if result.membership is None:
        return table
    present = find_present(adata, key)
    members = (present.positions[places] for places in present.central.values())
    order = np.concatenate([*members, np.sort(present.positions), np.arange(len(table))])
    return table.iloc[pd.unique(order)]


def clade_table(adata: AnnData, key: str, *, for_excel: bool) -> pd.DataFrame:
    """Members are listed for validated clades only: for all, the file could be gigabytes."""
    table = read(adata, key).clades.rename_axis("clade").reset_index()
    longest = _LONGEST_CELL if for_excel else np.inf
    parts = {label: _joined(names, longest) for label, names in get.clusters(adata, key).items()}
    for k in range(max(map(len, parts.values()), default=1)):
        members = {label: own[k] for label, own in parts.items() if k < len(own)}
        table[f"members_{k + 1}" if k else "members"] = table["label"].astype(object).map(members)
    return table


def _joined(names: list[str], longest: float) -> list[str]:
    parts: list[list[str]] = [[]]
    length = -1
    for name in names:
        size = len(name.encode("utf-16-le", "replace")) // 2 + 1  # as Excel counts
        if length + size > longest and parts[-1]:
            parts, length = [*parts, []], -1
        parts[-1].append(name)
        length += size
    return [";".join(part) for part in parts]


def write_table(table: pd.DataFrame, path: Path) -> None:
    def as_text(value: Any) -> Any:
        """A leading apostrophe keeps a spreadsheet from running the cell."""
        return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value

    table = table.astype(object).map(as_text).rename(columns=as_text)
    if path.suffix.lower() == ".xlsx":
        printable = table.map(lambda x: _NOT_IN_XLSX.sub("\ufffd", x) if isinstance(x, str) else x)
        printable.to_excel(path, index=False, engine="openpyxl")
    else:
        sep = "," if path.suffix.lower() == ".csv" else "\t"
        quoted = table.map(lambda x: isinstance(x, str) and ";" in x).to_numpy().any()
        # Where the list separator is a semicolon, an unquoted one would start a new cell.
        quoting = csv.QUOTE_NONNUMERIC if quoted else csv.QUOTE_MINIMAL
        table.to_csv(path, sep=sep, index=False, quoting=quoting)
