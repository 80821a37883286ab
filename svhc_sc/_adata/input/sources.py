"""Finding the matrix that `use` names, in a form that the core can visit."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ..._core.data.matrix import as_rows, is_dask, is_in_memory
from ..._core.runtime import memory
from ..columns import listing


def resolve_use(use: Any, layer: str | None) -> str:
    """One of "X", "raw", "layers.k" and "obsm.k"."""
    if layer is not None:
        if use is not None:
            msg = "Pass `use` or `layer`, not both: layer='k' is short for use='layers.k'."
            raise ValueError(msg)
        return f"layers.{layer}"
    if type(use).__module__.startswith("anndata.acc"):
        whole = getattr(use, "idx", None) == (slice(None), slice(None))
        accessor = use.acc if whole else use
        if type(accessor).__name__ == "LayerAcc":
            return "X" if accessor.k is None else f"layers.{accessor.k}"
        if type(accessor).__name__ == "MultiAcc" and accessor.dim == "obs":
            return f"obsm.{accessor.k}"
    if use is None:
        return "X"
    if isinstance(use, str) and (use in ("X", "raw") or use.startswith(("layers.", "obsm."))):
        return use
    msg = (
        f"`use` must be 'X', 'raw', 'layers.<key>', 'obsm.<key>' or such an accessor, not {use!r}."
    )
    raise ValueError(msg)


def raw_columns(adata: AnnData, genes: np.ndarray) -> np.ndarray:
    """Where the genes at these positions are in `.raw`."""
    raw_names = adata.raw.var_names
    if raw_names.equals(adata.var_names):
        return genes
    wanted, unique = adata.var_names[genes], np.flatnonzero(~raw_names.duplicated(keep=False))
    found = raw_names[unique].get_indexer(wanted)
    if (found < 0).any():
        msg = (
            f"use='raw': {listing(wanted[found < 0], 5)} of `.var_names` must each be in "
            "`.raw.var_names` exactly once. Run on `adata.raw.to_adata()` instead."
        )
        raise ValueError(msg)
    return unique[found]


def feature_names(adata: AnnData, use: str, n_columns: int) -> np.ndarray:
    if use.startswith("obsm."):
        return np.array([f"column {index}" for index in range(n_columns)], dtype=object)
    return np.asarray((adata.raw if use == "raw" else adata).var_names, dtype=object)


def find_matrix(adata: AnnData, use: str) -> Any:
    if adata.isbacked and adata.is_view:
        msg = (
            "A view of a backed AnnData cannot be streamed. Use `mask_obs` and `mask_var` instead."
        )
        raise ValueError(msg)
    slot, _, key = use.partition(".")
    if slot in ("layers", "obsm"):
        mapping = getattr(adata, slot)
        if key not in mapping:
            msg = f"No {key!r} in `.{slot}`. It has: {listing(mapping)}."
            raise KeyError(msg)
        source = mapping[key]
    else:
        source = adata.X if slot == "X" else getattr(adata.raw, "X", None)
    if source is None:
        msg = f"`.{slot}` is empty. Choose a layer with `use`. There are: {listing(adata.layers)}."
        raise ValueError(msg)
    # A view of a masked array drops the mask, and shows the values beneath it.
    parent = getattr(adata, "_adata_ref", None) if adata.is_view else None
    if parent is not None and np.ma.isMaskedArray(whole := find_matrix(parent, use)):
        return whole[adata._oidx][:, adata._vidx if slot in ("X", "layers") else slice(None)]
    if hasattr(source, "to_memory") and slot == "obsm":
        source = source.to_memory()
    if isinstance(source, pd.DataFrame):
        source = source.to_numpy()
    if np.dtype(source.dtype).kind not in "biuf" or len(source.shape) != 2:
        msg = f"use={use!r} must be a matrix of real numbers, but holds {source.dtype}. Convert it."
        raise TypeError(msg)
    return source


def by_row(source: Any, use: str) -> Any:
    """The matrix in a form that gives its cells chunk by chunk."""
    if is_in_memory(source):
        return as_rows(source)
    if is_dask(source):
        if np.isnan(source.shape).any():
            msg = "The Dask array's chunk sizes are unknown. Call its `compute_chunk_sizes()`."
            raise ValueError(msg)
        _check_strip_fits(source)
    elif getattr(source, "format", None) == "csc":
        msg = (
            f"use={use!r} is stored gene by gene (CSC), so its cells cannot be streamed. Save it "
            "as CSR (`adata.X = adata.X.tocsr()`), or load it with `adata.to_memory()`."
        )
        raise ValueError(msg)
    return source


def _check_strip_fits(source: Any) -> None:
    """A task holds all genes of a chunk's cells."""
    n_bytes = 2 * source.dtype.itemsize * max(source.chunks[0]) * source.shape[1]
    if not memory.fits(n_bytes):
        corner = source.blocks[0, 0]
        stored = corner.map_blocks(_count_stored, chunks=(1, 1), meta=np.empty((0, 0))).compute()
        memory.require(
            2 * n_bytes * stored.item() / corner.size,
            f"A Dask chunk of {max(source.chunks[0]):,} cells",
            "Rechunk it into fewer cells at a time; on disk, store it as CSR.",
        )


def _count_stored(block: Any) -> np.ndarray:
    return np.array([[block.nnz if sparse.issparse(block) else block.size / 2]])


def by_column(source: Any, use: str) -> Any:
    """The transpose, in memory."""
    if not is_in_memory(source):
        if not use.startswith("obsm."):
            msg = (
                "axis='obs' compares all cells with each other, so they cannot be streamed from "
                "disk or Dask. Use `groupby`, an embedding such as use='obsm.X_pca', or "
                "`adata.to_memory()`."
            )
            raise ValueError(msg)
        memory.require(16 * np.prod(source.shape), f"Loading use={use!r}", "Use `groupby`.")
        source = source.compute() if is_dask(source) else source[:]
    return as_rows(source.T)
