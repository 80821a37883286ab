"""Writing the results: all of them whole, or none, and never over the input."""

from __future__ import annotations

import atexit
import os
import re
import secrets
import shutil
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple

import anndata
import pandas as pd
from anndata import AnnData
from matplotlib import pyplot as plt

from .. import get, pl
from .._adata.input.units import DonorKey
from .._adata.result.store import read_result
from .._read.files import is_zarr
from .._read.mtx import find_triplet, is_matrix
from .._report import REPORT_ENDINGS
from .._report.page import write_page
from .tables import clade_table, element_table, population_summary, write_table

_PART_OF_10X = re.compile(r"(matrix\.mtx|(features|genes|barcodes)\.tsv)(\.gz)?$")
_TABLE_ENDINGS = (".csv", ".tsv", ".txt", ".xlsx")
_FIGURE_ENDINGS = (".png", ".pdf", ".svg")
_DPI = 200


class Analysis(NamedTuple):
    """A finished analysis, from which every output is made."""

    adata: AnnData
    key: str
    gene_symbols: str | None  # the column with the names to show
    input_path: Path
    annotate: list[str] | None  # the heatmaps' strips; None has them chosen
    populations: pd.DataFrame | None = None  # the table of `get.populations`
    donor_key: DonorKey = None  # of the populations


class _Format(NamedTuple):
    write: Callable[[Analysis, Path], None]
    endings: tuple[str, ...] = ()  # with none, any is allowed


def check_outputs(arguments: Namespace, other_inputs: Iterable[Path | None]) -> dict[str, Path]:
    """The files asked for, by flag. Those that cannot be written are refused before any work.

    `other_inputs` are the files that are read besides the data and the sample sheet.
    """
    outputs = {}
    for flag in _FORMATS:
        path = getattr(arguments, flag, None)
        if path is not None:
            outputs[flag] = path

    sources = _files_read(arguments, other_inputs)
    targets = [path.resolve() for path in outputs.values()]
    for flag, path in outputs.items():
        fault = _why_not_writable(path, _FORMATS[flag].endings, sources, targets)
        if fault is not None:
            msg = f"--{flag} {path} {fault}."
            raise ValueError(msg)
    return outputs


def write_outputs(analysis: Analysis, outputs: dict[str, Path]) -> None:
    """Write each file beside its place, and move them there once all are complete."""
    with ExitStack() as cleanup:
        moves = []
        for flag, path in outputs.items():
            target = path.resolve()
            # Not mkdtemp: on Windows its owner-only permissions would move along with the files.
            folder = target.with_name(f".svhc-sc-{secrets.token_hex(8)}")
            cleanup.callback(shutil.rmtree, folder, ignore_errors=True)
            draft = folder / path.name
            try:
                folder.mkdir()
                _FORMATS[flag].write(analysis, draft)
            except Exception as error:
                fault = _system_fault(error)
                if fault and path.suffix.lower() == ".h5ad":
                    atexit.register(os._exit, 1)  # HDF5 would crash as it tidies up
                reason = f"{fault}. Make room, or choose another folder." if fault else error
                msg = f"Nothing was written, since --{flag} {path} failed: {reason}"
                raise OSError(msg) from error
            moves.append((draft, target))

        for draft, target in moves:
            # Only a file can replace a file in one step, and a zarr store is a folder. The old one
            # goes into the draft's folder, and is removed with it.
            if target.is_dir() or (draft.is_dir() and target.exists()):
                target.rename(draft.with_name(f"{draft.name}.old"))
            draft.replace(target)


def _system_fault(error: BaseException | None) -> str | None:
    """Such as "No space left on device", which a writer may have buried under its own errors."""
    while error is not None:
        if isinstance(error, OSError) and error.errno:
            return os.strerror(error.errno)
        error = error.__context__
    return None


def _files_read(arguments: Namespace, other_inputs: Iterable[Path | None]) -> list[Path]:
    named = [arguments.input, arguments.samples, *other_inputs]
    sources = [path for path in named if path is not None and path.exists()]
    # An mtx file comes with lists of genes and cells. If they are not found, reading will say so.
    with suppress(ValueError, OSError):
        if arguments.input.is_dir() or is_matrix(arguments.input):
            sources += find_triplet(arguments.input)
    return [source.resolve() for source in sources]


def _why_not_writable(
    path: Path, endings: tuple[str, ...], sources: list[Path], targets: list[Path]
) -> str | None:
    """`sources` are all files that are read and `targets` all that are written, resolved."""
    target = path.resolve()
    ending = path.suffix.lower()
    if any(_would_overwrite(target, source) for source in sources):
        return "would overwrite the input. Choose another name"
    if endings and ending not in endings:
        return f"must end in {', '.join(endings)}"
    if targets.count(target) > 1:
        return "is named for two outputs"
    if not (target.parent.is_dir() and os.access(target.parent, os.W_OK)):
        return "is in a folder that does not exist, or cannot be written"
    if target.is_dir() and not (ending == ".zarr" and is_zarr(target)):
        return "is a folder. Name a file"
    if target.exists() and not (target.is_file() or target.is_dir()):
        return "is a device or a pipe. Name a file"
    return None


def _would_overwrite(target: Path, source: Path) -> bool:
    if source.is_relative_to(target):
        return True
    if target.exists() and target.samefile(source):  # a hard link
        return True
    if is_zarr(source):
        return target.is_relative_to(source)

    # A file under one of Cell Ranger's names would be read as part of the input next time.
    if source.is_dir():
        folder_of_10x = source
    elif ".mtx" in source.name:
        folder_of_10x = source.parent
    else:
        return False
    return target.parent == folder_of_10x and bool(_PART_OF_10X.search(target.name))


def _write_elements(analysis: Analysis, path: Path) -> None:
    write_table(element_table(analysis.adata, analysis.key, analysis.gene_symbols), path)


def _write_clades(analysis: Analysis, path: Path) -> None:
    for_excel = path.suffix.lower() == ".xlsx"
    write_table(clade_table(analysis.adata, analysis.key, for_excel=for_excel), path)


def _write_network(analysis: Analysis, path: Path) -> None:
    write_table(get.network(analysis.adata, analysis.key, gene_symbols=analysis.gene_symbols), path)


def _write_summary(analysis: Analysis, path: Path) -> None:
    assert analysis.populations is not None
    write_table(population_summary(analysis.populations), path)


def _write_newick(analysis: Analysis, path: Path) -> None:
    clades = read_result(analysis.adata, analysis.key).clades
    support = "au" if "au" in clades else "pvalue"
    newick = get.newick(analysis.adata, analysis.key, support=support)
    path.write_text(newick + "\n", encoding="utf-8")


def _write_heatmap(analysis: Analysis, path: Path) -> None:
    strips: dict[str, Any] = {} if analysis.annotate is None else {"annotate": analysis.annotate}
    pl.svhc_heatmap(
        analysis.adata, analysis.key, gene_symbols=analysis.gene_symbols, show=False, **strips
    )
    _save_figure(path)


def _write_dendrogram(analysis: Analysis, path: Path) -> None:
    pl.svhc_dendrogram(analysis.adata, analysis.key, gene_symbols=analysis.gene_symbols, show=False)
    _save_figure(path)


def _write_evidence(analysis: Analysis, path: Path) -> None:
    pl.populations(analysis.adata, analysis.key, show=False)
    _save_figure(path)


def _save_figure(path: Path) -> None:
    plt.savefig(path, dpi=_DPI)
    plt.close()


def _write_report(analysis: Analysis, path: Path) -> None:
    title = analysis.input_path.resolve().name  # a report is passed on, so it names no folder
    write_page(
        analysis.adata,
        path,
        analysis.key,
        analysis.gene_symbols,
        title,
        analysis.annotate,
        analysis.donor_key,
    )


def _write_data(analysis: Analysis, path: Path) -> None:
    with anndata.settings.override(allow_write_nullable_strings=True), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about future defaults, which the user cannot set here
        if path.suffix.lower() == ".zarr":
            analysis.adata.write_zarr(path)
        else:
            analysis.adata.write_h5ad(path)


# By flag, in the order of writing. The data is last, since a backed AnnData moves to its new file.
_FORMATS = {
    "table": _Format(_write_elements, _TABLE_ENDINGS),
    "clades": _Format(_write_clades, _TABLE_ENDINGS),
    "network": _Format(_write_network, _TABLE_ENDINGS),
    "summary": _Format(_write_summary, _TABLE_ENDINGS),
    "newick": _Format(_write_newick),
    "heatmap": _Format(_write_heatmap, _FIGURE_ENDINGS),
    "dendrogram": _Format(_write_dendrogram, _FIGURE_ENDINGS),
    "plot": _Format(_write_evidence, _FIGURE_ENDINGS),
    "report": _Format(_write_report, REPORT_ENDINGS),
    "output": _Format(_write_data, (".h5ad", ".zarr")),
}
