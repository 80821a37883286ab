"""The matrix that `use` names, in a form that the core can visit, and what the masks select."""

from __future__ import annotations

from collections.abc import Set
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ..._core.data.matrix import as_rows, is_dask, is_in_memory
from ..._core.runtime import memory
from ..._core.runtime.audience import cell_noun, option, option_set, worded
from ..columns import Axis, column, listing, names_of
from ..messages import log_warning
from .genes import better_column, describe_name_mismatch

_REAL_KINDS = "biuf"  # NumPy's codes for boolean, signed, unsigned and floating
BYTES_PER_LOADED_VALUE = 16  # two copies in double precision


def resolve_use(use: Any, layer: str | None) -> str:
    """Turn the options `use` and `layer` into "X", "raw", "layers.<key>" or "obsm.<key>"."""
    if use is None:
        return "X" if layer is None else f"layers.{layer}"
    if layer is not None:
        raise ValueError(
            f"Pass {option('use')} or {option('layer')}, not both: "
            f"{option_set('layer', 'k')} is short for {option_set('use', 'layers.k')}."
        )
    if isinstance(use, str) and names_a_slot(use):
        return use
    # Accessors are told by name, since older versions of anndata have none to import.
    if type(use).__module__.startswith("anndata.acc"):
        is_whole = getattr(use, "idx", None) == (slice(None), slice(None))  # as in A.X[:, :]
        accessor = use.acc if is_whole else use
        if type(accessor).__name__ == "LayerAcc":
            return resolve_use(None, accessor.k)
        if type(accessor).__name__ == "MultiAcc" and accessor.dim == "obs":
            return f"obsm.{accessor.k}"
    choices = worded(
        python="'X', 'raw', 'layers.<key>', 'obsm.<key>' or such an accessor",
        command="X, raw, layers.KEY or obsm.KEY",
    )
    raise ValueError(f"{option('use')} must be {choices}, not {use!r}.")


def names_a_slot(use: str) -> bool:
    return use in ("X", "raw") or use.startswith(("layers.", "obsm."))


def columns_of_genes(adata: AnnData, use: str, genes: np.ndarray) -> np.ndarray:
    """Find the columns of the matrix that hold the genes at these positions of `.var`."""
    if use != "raw" or adata.raw.var_names.equals(adata.var_names):  # even with duplicate names
        return genes
    wanted = adata.var_names[genes]
    columns = find_unique(adata.raw.var_names, wanted)
    if (columns < 0).any():
        unmatched = listing(wanted[columns < 0], 5)
        msg = worded(
            python=f"use='raw': {unmatched} of `.var_names` must each be in `.raw.var_names` "
            "exactly once. Run on `adata.raw.to_adata()` instead.",
            command=f"--use raw: the genes {unmatched} must each be in .raw exactly once. Leave "
            "out --use raw, or add --n-top-genes, which chooses among the genes of .raw.",
        )
        raise ValueError(msg)
    return columns


def find_unique(index: pd.Index, names: Any) -> np.ndarray:
    """Each name's position in `index`, or -1 unless it is there exactly once."""
    unique = np.flatnonzero(~index.duplicated(keep=False))
    return np.append(unique, -1)[index[unique].get_indexer(names)]  # -1 picks the appended -1


def adata_or_raw(adata: AnnData, use: str) -> Any:
    """Whichever of the two has the `.var` that describes the matrix."""
    return adata.raw if use == "raw" and adata.raw is not None else adata


def feature_names(adata: AnnData, use: str, n_columns: int) -> np.ndarray:
    """Name each column of the matrix, for messages."""
    if use.startswith("obsm."):
        return np.array([f"column {index}" for index in range(n_columns)], dtype=object)
    return names_of(adata_or_raw(adata, use), "var")


def find_matrix(adata: AnnData, use: str) -> Any:
    """Return the matrix that `use` names. It may be dense, sparse, on disk or a Dask array."""
    if adata.isbacked and adata.is_view:
        msg = "A view of a backed AnnData cannot be streamed. Use `mask_obs` and `mask_var`."
        raise ValueError(msg)
    slot, _, key = use.partition(".")
    if slot in ("X", "raw"):
        source = adata.X if slot == "X" else getattr(adata.raw, "X", None)
    elif key in getattr(adata, slot):
        source = getattr(adata, slot)[key]
    else:
        kind = "layers" if slot == "layers" else "embeddings"
        place = worded(python=f"`.{slot}`", command=f"the {kind}")
        raise KeyError(f"No {key!r} in {place}. It has: {listing(getattr(adata, slot))}.")
    if source is None:
        cure = ".raw. Leave out --use raw, or choose" if slot == "raw" else "X. Choose"
        problem = worded(
            python=f"`.{slot}` is empty. Choose a layer with `use`.",
            command=f"The data has no {cure} a layer with --layer.",
        )
        raise ValueError(f"{problem} There are: {listing(adata.layers)}.")

    # A view of a masked array drops the mask, and shows the values beneath it.
    parent = getattr(adata, "_adata_ref", None) if adata.is_view else None
    whole: Any = None if parent is None else find_matrix(parent, use)
    if np.ma.isMaskedArray(whole):
        columns = adata._vidx if slot in ("X", "layers") else slice(None)
        return whole[adata._oidx][:, columns]

    if slot == "obsm" and hasattr(source, "to_memory"):
        source = source.to_memory()
    if isinstance(source, pd.DataFrame):
        source = source.to_numpy()
    if np.dtype(source.dtype).kind not in _REAL_KINDS or len(source.shape) != 2:
        cure = worded(python="Convert it.", command="Choose another with --use.")
        problem = f"must be a matrix of real numbers, but holds {source.dtype}"
        raise TypeError(f"{option_set('use', use)} {problem}. {cure}")
    return source


def by_row(source: Any, use: str) -> Any:
    """Return the matrix in a form that gives its cells chunk by chunk."""
    if is_in_memory(source):
        return as_rows(source)
    if is_dask(source):
        _check_dask_chunks(source)
    elif getattr(source, "format", None) == "csc":
        cure = "Save it as CSR (`adata.X = adata.X.tocsr()`), or load it with `adata.to_memory()`."
        raise ValueError(
            f"{option_set('use', use)} is stored gene by gene (CSC), so its {cell_noun()}s cannot "
            f"be streamed. {worded(python=cure, command='Leave out --backed.')}"
        )
    return source


def by_column(source: Any, use: str) -> Any:
    """Return the transposed matrix, in memory. Only an embedding is loaded for that."""
    if is_in_memory(source):
        return as_rows(source.T)
    if not use.startswith("obsm."):
        load = worded(python="call `adata.to_memory()`", command="leave out --backed")
        raise ValueError(
            f"{option_set('axis', 'obs')} compares all {cell_noun()}s with each other, so they "
            f"cannot be streamed from disk or Dask. Use {option('groupby')} or an embedding such "
            f"as {option_set('use', 'obsm.X_pca')}, or {load}."
        )
    n_bytes = BYTES_PER_LOADED_VALUE * np.prod(source.shape)
    memory.require(n_bytes, f"Loading use={use!r}", "Use `groupby`.")
    loaded = source.compute() if is_dask(source) else source[:]
    return as_rows(loaded.T)


def _check_dask_chunks(source: Any) -> None:
    """Refuse chunks that are too large, given that a task holds all genes of a chunk's cells."""
    if np.isnan(source.shape).any():
        msg = "The Dask array's chunk sizes are unknown. Call its `compute_chunk_sizes()`."
        raise ValueError(msg)
    n_cells = max(source.chunks[0])
    dense_bytes = 2 * source.dtype.itemsize * n_cells * source.shape[1]  # with room for a copy
    if memory.fits(dense_bytes):
        return
    # It may still fit if it is sparse. The first block stands for the others.
    first_block = source.blocks[0, 0]
    counted = first_block.map_blocks(_count_entries, chunks=(1, 1), meta=np.empty((0, 0)))
    n_bytes = 2 * dense_bytes * counted.compute().item() / first_block.size
    cure = "Rechunk it into fewer cells at a time; on disk, store it as CSR."
    memory.require(n_bytes, f"A Dask chunk of {n_cells:,} cells", cure)


def _count_entries(block: Any) -> np.ndarray:
    """A sparse entry is a value and an index, so a dense value counts as half an entry."""
    n_entries = block.nnz if sparse.issparse(block) else block.size / 2
    return np.array([[n_entries]])


def resolve_mask(adata: AnnData, axis: Axis, mask: Any, *, by_default: bool = False) -> np.ndarray:
    """Turn a column's name, booleans or names of rows into one boolean for each row. None is all.

    `by_default` says that the user did not choose the mask, which an error then explains.
    """
    index = getattr(adata, f"{axis}_names")
    if mask is None:
        return np.ones(len(index), dtype=bool)
    if isinstance(mask, str):
        values = np.array(column(adata, axis, mask, f"mask_{axis}"))
    else:
        is_series = isinstance(mask, pd.Series) and len(mask) == len(index)
        if is_series and mask.index.is_unique and index.isin(mask.index).all():
            mask = mask.loc[index]  # it may be in another order than the data
        values = np.array(list(mask) if isinstance(mask, Set) else mask)
        if values.ndim == 1 and pd.api.types.infer_dtype(values, skipna=True) == "string":
            return _mask_from_names(adata, axis, pd.Index(values).dropna().unique())
    if values.shape != (len(index),):
        raise ValueError(
            f"`mask_{axis}` has shape {values.shape}, but its length must be {len(index):,}: "
            f"one True or False for each row of `.{axis}`."
        )
    # Booleans may also be stored as objects, or as pandas' nullable type.
    if values.dtype == bool or pd.api.types.infer_dtype(values, skipna=False) == "boolean":
        return values.astype(bool)

    n_missing = np.count_nonzero(pd.isna(values))
    content = f"has {n_missing:,} missing values" if n_missing else f"holds {values.dtype}"
    msg = f"`mask_{axis}` must be boolean, but {content}."
    if isinstance(mask, str):
        code = f"adata.{axis}[{mask!r}]"
        role = "selects the genes by default" if by_default else f"{option(f'mask_{axis}')} names"
        problem = f"which {role}, must be boolean, but {content}. If 1 or True marks those to use"
        msg = worded(
            python=f"`{code}`, {problem}, set `{code} = {code}.isin([1])`.",
            command=f"The column {mask!r}, {problem}, write TRUE there, and FALSE for the others.",
        )
    if by_default:
        msg += f" Or pass {worded(python='mask_var=None for all genes', command='--all-genes')}."
    raise ValueError(msg)


def _mask_from_names(adata: AnnData, axis: Axis, names: pd.Index) -> np.ndarray:
    index = getattr(adata, f"{axis}_names")
    absent = names[~names.isin(index)]
    msg = (
        f"{len(absent):,} of the {len(names):,} names in `mask_{axis}` are not in "
        f"`.{axis}_names`: {listing(absent, 5)}."
    )
    # A list from elsewhere often has names that the data lacks. If most are absent, the list
    # may be of another kind of name.
    if 2 * len(absent) > len(names):
        n_found = len(names) - len(absent)
        difference = describe_name_mismatch(list(names), list(index))
        better = better_column(adata, names, n_found) if axis == "var" else None
        if difference or better or n_found == 0:
            msg += f" {difference or 'Pass names, or one True or False for each row.'}"
            if better:
                msg += f" Pass `adata.var[{better!r}].isin(genes)`."
            raise ValueError(msg)
    if len(absent):
        log_warning(msg)
    return index.isin(names)
