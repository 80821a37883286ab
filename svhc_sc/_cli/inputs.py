"""The files that the flags name, and what the command needs to know of the data in them."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
from anndata import AnnData

from .._adata.columns import listing
from .._adata.input.genes import symbols
from .._adata.messages import warn
from .._core.runtime.audience import cell_noun
from .._read.cells import Request
from .._read.names import stored_heading, symbols_to_show


def request_of(arguments: Namespace) -> Request:
    """What to read and how, as `sv.read` would put it."""
    given = vars(arguments) | {"path": arguments.input}
    return Request(**{field.name: given[field.name] for field in fields(Request)})


def accept_own_headings(adata: AnnData, arguments: Namespace, options: dict[str, Any]) -> None:
    """Let flags name a column as its file does, though "mg/dl" is stored as "mg_dl"."""
    stored = {*adata.obs.columns, *adata.var.columns}

    def as_stored(value: Any) -> Any:
        if isinstance(value, list):
            return [as_stored(item) for item in value]
        is_renamed = isinstance(value, str) and "/" in value and stored_heading(value) in stored
        return stored_heading(value) if is_renamed else value

    for values in (vars(arguments), options):
        values.update({name: as_stored(value) for name, value in values.items()})


def read_linkage(path: Path) -> np.ndarray:
    """Read a SciPy linkage from .npy, or from text with commas or spaces between its columns."""
    try:
        if path.suffix == ".npy":
            return np.load(path, allow_pickle=False)
        text = path.read_text(encoding="utf-8-sig")  # Excel begins with a byte order mark
        return np.loadtxt(text.replace(",", " ").splitlines(), ndmin=2)
    except ValueError as error:
        msg = f"--linkage {path} is not four columns of numbers without a header: {error}"
        raise ValueError(msg) from None


def choose_gene_symbols(adata: AnnData, arguments: Namespace) -> str | None:
    """The column with the gene names to show: --gene-symbols, or one headed like symbols."""
    gene_symbols = symbols_to_show(adata, arguments.gene_symbols)
    symbols(adata, gene_symbols)  # refuses a wrong column now, before the analysis
    return gene_symbols


def warn_if_names_repeat(adata: AnnData) -> None:
    """Tables get unique names as they are read, but h5ad and zarr files are taken as they are."""
    for noun, names in ((cell_noun(), adata.obs_names), ("gene", adata.var_names)):
        if not names.is_unique:
            repeated = names[names.duplicated()].unique()
            warn(
                f"{len(repeated):,} {noun} names are repeated: {listing(repeated, 5)}. To tell "
                "them apart in the results, make them unique in the file."
            )
