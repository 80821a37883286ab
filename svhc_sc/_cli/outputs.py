"""Writing the results: all of them whole, or none, and never over the input."""

from __future__ import annotations

import csv
import os
import re
import secrets
import shutil
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import anndata
import pandas as pd
from anndata import AnnData
from matplotlib import pyplot as plt

from .. import get, pl
from .._adata.store import read
from .inputs import PART_OF_10X, is_zarr

_FORMULA = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r\n]")
_NOT_IN_XLSX = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")
_DPI = 200


def _write_data(adata: AnnData, _key: str, path: Path) -> None:
    with anndata.settings.override(allow_write_nullable_strings=True), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about future defaults, which the user cannot set here
        if path.suffix.lower() == ".zarr":
            adata.write_zarr(path)
        else:
            adata.write_h5ad(path)


def _write_elements(adata: AnnData, key: str, path: Path) -> None:
    result = read(adata, key)
    table = getattr(adata, result.axis)[result.columns].rename_axis("name").reset_index()
    clades, labels = result.clades, table[key].astype(object)
    for name in ("pvalue", "pvalue_adj"):
        table[name] = labels.map({x: clades[name].iloc[node] for x, node in result.flat.items()})
    _write_table(table, path)


def _write_clades(adata: AnnData, key: str, path: Path) -> None:
    """Members are listed for validated clades only: for all, the file could be gigabytes."""
    result = read(adata, key)
    table = result.clades.rename_axis("clade").reset_index()
    members = {label: ";".join(names) for label, names in get.clusters(adata, key).items()}
    _write_table(table.assign(members=table["label"].astype(object).map(members)), path)


def _write_table(table: pd.DataFrame, path: Path) -> None:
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


def _write_newick(adata: AnnData, key: str, path: Path) -> None:
    support = "au" if "au" in read(adata, key).clades else "pvalue"
    path.write_text(get.newick(adata, key, support=support) + "\n", encoding="utf-8")


def _write_heatmap(adata: AnnData, key: str, path: Path) -> None:
    assigned_only = read(adata, key).membership is not None
    pl.svhc_heatmap(adata, key, assigned_only=assigned_only, show=False)
    _save_figure(path)


def _write_dendrogram(adata: AnnData, key: str, path: Path) -> None:
    pl.svhc_dendrogram(adata, key, show=False)
    _save_figure(path)


def _save_figure(path: Path) -> None:
    plt.savefig(path, dpi=_DPI)
    plt.close()


class _Kind(NamedTuple):
    write: Callable[[AnnData, str, Path], None]
    endings: tuple[str, ...] = ()


_TABLES, _FIGURES = (".csv", ".tsv", ".txt", ".xlsx"), (".png", ".pdf", ".svg")
_KINDS = {
    "table": _Kind(_write_elements, _TABLES),
    "clades": _Kind(_write_clades, _TABLES),
    "newick": _Kind(_write_newick),
    "heatmap": _Kind(_write_heatmap, _FIGURES),
    "dendrogram": _Kind(_write_dendrogram, _FIGURES),
    "output": _Kind(_write_data, (".h5ad", ".zarr")),  # last: a backed AnnData moves to its file
}


def check_outputs(arguments: Namespace, inputs: Iterable[Path | None]) -> dict[str, Path]:
    """The files asked for, by flag. Checked before any work is done."""
    outputs = {flag: path for flag in _KINDS if (path := getattr(arguments, flag)) is not None}
    sources = [path for path in inputs if path is not None and path.exists()]
    for flag, path in outputs.items():
        endings, target = _KINDS[flag].endings, path.resolve()
        if any(_touches(target, source.resolve()) for source in sources):
            fault = "would overwrite the input. Choose another name"
        elif endings and path.suffix.lower() not in endings:
            fault = f"must end in {', '.join(endings)}"
        elif sum(target == other.resolve() for other in outputs.values()) > 1:
            fault = "is named for two outputs"
        elif not (target.parent.is_dir() and os.access(target.parent, os.W_OK)):
            fault = "is in a folder that does not exist, or cannot be written"
        elif target.is_dir() and not (path.suffix.lower() == ".zarr" and is_zarr(target)):
            fault = "is a folder. Name a file"
        elif target.exists() and not (target.is_file() or target.is_dir()):
            fault = "is a device or a pipe. Name a file"
        else:
            continue
        msg = f"--{flag} {path} {fault}."
        raise ValueError(msg)
    return outputs


def _touches(target: Path, source: Path) -> bool:
    if source.is_relative_to(target) or (target.exists() and target.samefile(source)):
        return True
    if is_zarr(source):
        return target.is_relative_to(source)
    folder = source if source.is_dir() else source.parent if ".mtx" in source.name else None
    return target.parent == folder and bool(PART_OF_10X.search(target.name))


def write_outputs(adata: AnnData, key: str, outputs: dict[str, Path]) -> None:
    """Each is written beside its place, and all are moved there once all are complete."""
    with ExitStack() as cleanup:
        moves = []
        for flag, path in outputs.items():
            target = path.resolve()
            # Not mkdtemp: on Windows its owner-only permissions would move along with the files.
            folder = target.with_name(f".svhc-sc-{secrets.token_hex(8)}")
            folder.mkdir()
            cleanup.callback(shutil.rmtree, folder, ignore_errors=True)
            _KINDS[flag].write(adata, key, folder / path.name)
            moves.append((folder / path.name, target))
        for written, target in moves:
            if target.is_dir() or (written.is_dir() and target.exists()):
                target.rename(written.with_name(f"{written.name}.old"))
            written.replace(target)
