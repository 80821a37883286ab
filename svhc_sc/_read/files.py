"""Telling the kinds of input apart, and reading each."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path

import anndata
import h5py
from anndata import AnnData

from .._adata.columns import listing
from .._adata.messages import recording
from .._adata.result import history
from .._core.runtime import audience
from .cells.foreign import LOOM, check_ending
from .mtx import is_matrix, read_mtx
from .options import Request
from .sheet.annotate import add_samples, read_sheets
from .sheet.matching import Sheet
from .table.sequence import read_table
from .tenx import choose_features, matrix_groups, read_h5


def is_zarr(path: Path) -> bool:
    return any((path / name).exists() for name in (".zgroup", "zarr.json"))


@recording
def read_input(request: Request) -> tuple[AnnData, list[str]]:
    """The data, and what to tell of it after its shape. Both go into its history."""
    for path in (request.path, request.samples):
        if path is not None and not path.exists():
            msg = f"There is no file or folder {path}."
            raise FileNotFoundError(msg)
    notes: list[str] = []
    sheets = None
    if request.samples is not None:
        with _naming(request.samples):
            sheets = read_sheets(request.samples)
    with _naming(request.path):
        adata = _read(request, sheets, notes)
    if request.samples is not None and sheets is not None:
        with _naming(request.samples):
            add_samples(adata, sheets, request.samples.name, notes)
    firsts = (
        listing(names[:4]) + ", ..." * (len(names) > 4)
        for names in (adata.var_names, adata.obs_names)
    )
    notes = [*map("{}: {}".format, ("Genes", "Samples"), firsts), *notes]
    history.extend(adata, [describe_shape(adata, repr(request.path.resolve().name)), *notes])
    return adata, notes


def describe_shape(adata: AnnData, source: object) -> str:
    return f"Read {adata.n_vars:,} genes x {adata.n_obs:,} samples from {source}"


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        check_ending(path)
        yield
    except (ValueError, OSError) as error:
        msg = f"{path}: {error}"
        raise (FileNotFoundError if type(error) is FileNotFoundError else ValueError)(msg) from None


def _read(request: Request, sheets: list[Sheet] | None, notes: list[str]) -> AnnData:
    path = request.path
    is_hdf5 = path.is_file() and h5py.is_hdf5(path)
    if not is_hdf5 and path.suffix.lower() in (".h5ad", ".h5"):
        msg = "This is not an HDF5 file: it may be damaged, or have the wrong ending."
        raise ValueError(msg)
    if not (is_hdf5 or path.is_dir() or is_matrix(path)):
        _refuse(request, "backed", "genome")
        return read_table(path, request.table, sheets, notes)
    for name, value in asdict(request.table).items():
        if value is not None and value is not False:
            msg = f"{audience.option(name)} is for tables, and this is none. Leave it out."
            raise ValueError(msg)
    if is_zarr(path):
        _refuse(request, "backed", "genome")
        return anndata.read_zarr(path)
    if is_hdf5 and not (groups := _groups_of_10x(path)):
        _refuse(request, "genome")
        return anndata.read_h5ad(path, backed="r" if request.backed else None)
    _refuse(request, "backed")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Variable names are not unique")
        adata = read_h5(path, groups) if is_hdf5 else read_mtx(path, notes)
        return choose_features(adata, request.genome, notes)


def _refuse(request: Request, *options: str) -> None:
    for name in options:
        if getattr(request, name):
            kind = "streams h5ad files" if name == "backed" else "is for 10x files"
            msg = f"{audience.option(name)} {kind} only. Leave it out."
            raise ValueError(msg)


def _groups_of_10x(path: Path) -> list[str]:
    """Empty for an h5ad file."""
    with h5py.File(path) as file:
        if "obs" in file and "var" in file:
            return []
        if groups := matrix_groups(file):
            return groups
        is_loom = "row_attrs" in file
    raise ValueError(LOOM if is_loom else "This is no h5ad file, nor a Cell Ranger matrix.")
