"""Writing the results: all of them whole, or none, and never over the input."""

from __future__ import annotations

import os
import re
import secrets
import shutil
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

import anndata
from anndata import AnnData
from matplotlib import pyplot as plt

from .. import get, pl
from .._adata.result.store import read
from .._read.files import is_zarr
from .._read.mtx import find_triplet, is_matrix
from .._report import ENDINGS
from .._report.page import write_page
from .tables import clade_table, element_table, write_table

_PART_OF_10X = re.compile(r"(matrix\.mtx|(features|genes|barcodes)\.tsv)(\.gz)?$")
_DPI = 200


class Finished(NamedTuple):
    adata: AnnData
    key: str
    gene_symbols: str | None
    source: str
    reword: Callable[[str], str]


def _write_data(run: Finished, path: Path) -> None:
    with anndata.settings.override(allow_write_nullable_strings=True), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about future defaults, which the user cannot set here
        if path.suffix.lower() == ".zarr":
            run.adata.write_zarr(path)
        else:
            run.adata.write_h5ad(path)


def _write_elements(run: Finished, path: Path) -> None:
    write_table(element_table(run.adata, run.key, run.gene_symbols), path)


def _write_clades(run: Finished, path: Path) -> None:
    write_table(clade_table(run.adata, run.key, for_excel=path.suffix.lower() == ".xlsx"), path)


def _write_newick(run: Finished, path: Path) -> None:
    support = "au" if "au" in read(run.adata, run.key).clades else "pvalue"
    path.write_text(get.newick(run.adata, run.key, support=support) + "\n", encoding="utf-8")


def _write_heatmap(run: Finished, path: Path) -> None:
    assigned_only = read(run.adata, run.key).membership is not None
    pl.svhc_heatmap(
        run.adata, run.key, assigned_only=assigned_only, gene_symbols=run.gene_symbols, show=False
    )
    _save_figure(path)


def _write_dendrogram(run: Finished, path: Path) -> None:
    pl.svhc_dendrogram(run.adata, run.key, gene_symbols=run.gene_symbols, show=False)
    _save_figure(path)


def _write_report(run: Finished, path: Path) -> None:
    write_page(run.adata, path, run.key, run.gene_symbols, run.source, run.reword)


def _save_figure(path: Path) -> None:
    plt.savefig(path, dpi=_DPI)
    plt.close()


class _Kind(NamedTuple):
    write: Callable[[Finished, Path], None]
    endings: tuple[str, ...] = ()


_TABLES, _FIGURES = (".csv", ".tsv", ".txt", ".xlsx"), (".png", ".pdf", ".svg")
_KINDS = {
    "table": _Kind(_write_elements, _TABLES),
    "clades": _Kind(_write_clades, _TABLES),
    "newick": _Kind(_write_newick),
    "heatmap": _Kind(_write_heatmap, _FIGURES),
    "dendrogram": _Kind(_write_dendrogram, _FIGURES),
    "report": _Kind(_write_report, ENDINGS),
    "output": _Kind(_write_data, (".h5ad", ".zarr")),  # last: a backed AnnData moves to its file
}


def check_outputs(arguments: Namespace, inputs: Iterable[Path | None]) -> dict[str, Path]:
    """The files asked for, by flag. Checked before any work is done."""
    outputs = {flag: path for flag in _KINDS if (path := getattr(arguments, flag)) is not None}
    sources = [path for path in inputs if path is not None and path.exists()]
    with suppress(ValueError, OSError):  # reading says what is wrong
        if arguments.input.is_dir() or is_matrix(arguments.input):
            sources += find_triplet(arguments.input)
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
    return target.parent == folder and bool(_PART_OF_10X.search(target.name))


def write_outputs(run: Finished, outputs: dict[str, Path]) -> None:
    """Each is written beside its place, and all are moved there once all are complete."""
    with ExitStack() as cleanup:
        moves = []
        for flag, path in outputs.items():
            target = path.resolve()
            # Not mkdtemp: on Windows its owner-only permissions would move along with the files.
            folder = target.with_name(f".svhc-sc-{secrets.token_hex(8)}")
            folder.mkdir()
            cleanup.callback(shutil.rmtree, folder, ignore_errors=True)
            _KINDS[flag].write(run, folder / path.name)
            moves.append((folder / path.name, target))
        for written, target in moves:
            if target.is_dir() or (written.is_dir() and target.exists()):
                target.rename(written.with_name(f"{written.name}.old"))
            written.replace(target)
