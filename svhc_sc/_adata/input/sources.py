"""Finding the matrix that `use` names, in a form that the core can visit."""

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
    if layer is not None:
        if use is not None:
            msg = (
                f"Pass {option('use')} or {option('layer')}, not both: "
                f"{option_set('layer', 'k')} is short for {option_set('use', 'layers.k')}."
            )
            raise ValueError(msg)
        return f"layers.{layer}"
    if use is None:
        return "X"
    if isinstance(use, str) and names_a_slot(use):
        return use
    name = _name_of_accessor(use)
    if name is not None:
        return name
    choices = worded(
        python="'X', 'raw', 'layers.<key>', 'obsm.<key>' or such an accessor",
        command="X, raw, layers.KEY or obsm.KEY",
    )
    msg = f"{option('use')} must be {choices}, not {use!r}."
    raise ValueError(msg)


def names_a_slot(use: str) -> bool:
    return use in ("X", "raw") or use.startswith(("layers.", "obsm."))


def _name_of_accessor(accessor: Any) -> str | None:
    """The `use` that an anndata accessor stands for, or None if it is not one of a matrix."""
    # Classes are told by name, since older versions of anndata have none to import.
    if not type(accessor).__module__.startswith("anndata.acc"):
        return None
    if getattr(accessor, "idx", None) == (slice(None), slice(None)):  # as in A.X[:, :]
        accessor = accessor.acc
    kind = type(accessor).__name__
    if kind == "LayerAcc":
        return "X" if accessor.k is None else f"layers.{accessor.k}"
    if kind == "MultiAcc" and accessor.dim == "obs":
        return f"obsm.{accessor.k}"
    return None


def raw_columns(adata: AnnData, genes: np.ndarray) -> np.ndarray:
    """Find the columns of `.raw` that hold the genes at these positions of `.var`."""
    raw_names = adata.raw.var_names
    if raw_names.equals(adata.var_names):  # then even duplicate names are no obstacle
        return genes
    wanted = adata.var_names[genes]
    unique_columns = np.flatnonzero(~raw_names.duplicated(keep=False))
    matches = raw_names[unique_columns].get_indexer(wanted)
    if (matches < 0).any():
        unmatched = listing(wanted[matches < 0], 5)
        msg = worded(
            python=(
                f"use='raw': {unmatched} of `.var_names` must each be in `.raw.var_names` "
                "exactly once. Run on `adata.raw.to_adata()` instead."
            ),
            command=(
                f"--use raw: the genes {unmatched} must each be in .raw exactly once. Leave out "
                "--use raw, or add --n-top-genes, which chooses among the genes of .raw."
            ),
        )
        raise ValueError(msg)
    return unique_columns[matches]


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
        msg = (
            "A view of a backed AnnData cannot be streamed. Use `mask_obs` and `mask_var` instead."
        )
        raise ValueError(msg)
    slot, _, key = use.partition(".")
    source = _stored_matrix(adata, slot, key)

    # A view of a masked array drops the mask, and shows the values beneath it.
    parent = getattr(adata, "_adata_ref", None) if adata.is_view else None
    if parent is not None:
        whole = find_matrix(parent, use)
        if np.ma.isMaskedArray(whole):
            columns = adata._vidx if slot in ("X", "layers") else slice(None)
            return whole[adata._oidx][:, columns]

    if slot == "obsm" and hasattr(source, "to_memory"):
        source = source.to_memory()
    if isinstance(source, pd.DataFrame):
        source = source.to_numpy()
    if np.dtype(source.dtype).kind not in _REAL_KINDS or len(source.shape) != 2:
        cure = worded(python="Convert it.", command="Choose another with --use.")
        msg = (
            f"{option_set('use', use)} must be a matrix of real numbers, "
            f"but holds {source.dtype}. {cure}"
        )
        raise TypeError(msg)
    return source


def _stored_matrix(adata: AnnData, slot: str, key: str) -> Any:
    if slot == "X":
        source = adata.X
    elif slot == "raw":
        source = getattr(adata.raw, "X", None)
    else:
        matrices = getattr(adata, slot)
        if key not in matrices:
            kind = "layers" if slot == "layers" else "embeddings"
            place = worded(python=f"`.{slot}`", command=f"the {kind}")
            msg = f"No {key!r} in {place}. It has: {listing(matrices)}."
            raise KeyError(msg)
        source = matrices[key]
    if source is None:
        if slot == "raw":
            for_command = "The data has no .raw. Leave out --use raw, or choose a layer"
        else:
            for_command = "The data has no X. Choose a layer"
        problem = worded(
            python=f"`.{slot}` is empty. Choose a layer with `use`.",
            command=f"{for_command} with --layer.",
        )
        msg = f"{problem} There are: {listing(adata.layers)}."
        raise ValueError(msg)
    return source


def by_row(source: Any, use: str) -> Any:
    """Return the matrix in a form that gives its cells chunk by chunk."""
    if is_in_memory(source):
        return as_rows(source)
    if is_dask(source):
        _check_dask_chunks(source)
    elif getattr(source, "format", None) == "csc":
        cure = worded(
            python=(
                "Save it as CSR (`adata.X = adata.X.tocsr()`), or load it with `adata.to_memory()`."
            ),
            command="Leave out --backed.",
        )
        msg = (
            f"{option_set('use', use)} is stored gene by gene (CSC), "
            f"so its {cell_noun()}s cannot be streamed. {cure}"
        )
        raise ValueError(msg)
    return source


def by_column(source: Any, use: str) -> Any:
    """Return the transposed matrix, in memory. Only an embedding is loaded for that."""
    if is_in_memory(source):
        return as_rows(source.T)
    if not use.startswith("obsm."):
        msg = worded(
            python=(
                "axis='obs' compares all cells with each other, so they cannot be streamed from "
                "disk or Dask. Use `groupby`, an embedding such as use='obsm.X_pca', or "
                "`adata.to_memory()`."
            ),
            command=(
                f"--axis obs compares all {cell_noun()}s with each other, so they cannot be "
                "streamed from disk. Use --groupby or an embedding such as --use obsm.X_pca, or "
                "leave out --backed."
            ),
        )
        raise ValueError(msg)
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
    n_entries = counted.compute().item()
    memory.require(
        2 * dense_bytes * n_entries / first_block.size,
        f"A Dask chunk of {n_cells:,} cells",
        "Rechunk it into fewer cells at a time; on disk, store it as CSR.",
    )


def _count_entries(block: Any) -> np.ndarray:
    """A sparse entry is a value and an index, so a dense value counts as half an entry."""
    n_entries = block.nnz if sparse.issparse(block) else block.size / 2
    return np.array([[n_entries]])


# --- `mask_obs` and `mask_var`: a column, a boolean array, or a list of names ---


def resolve_mask(adata: AnnData, axis: Axis, mask: Any, *, by_default: bool = False) -> np.ndarray:
    """Turn a mask of any form into one boolean for each row. None selects all.

    `by_default` says that the user did not choose the mask, which an error then explains.
    """
    index = getattr(adata, f"{axis}_names")
    if mask is None:
        return np.ones(len(index), dtype=bool)

    if isinstance(mask, str):
        values = np.array(column(adata, axis, mask, f"mask_{axis}"))
        if not _is_boolean(values):
            raise ValueError(_not_boolean_message(values, axis, mask, by_default=by_default))
        return values.astype(bool)

    values = _as_array(mask, index)
    if values.ndim == 1 and pd.api.types.infer_dtype(values, skipna=True) == "string":
        return _mask_from_names(adata, axis, pd.Index(values).dropna().unique())
    if values.shape != (len(index),):
        msg = (
            f"`mask_{axis}` has shape {values.shape}, but its length must be {len(index):,}: "
            f"one True or False for each row of `.{axis}`."
        )
        raise ValueError(msg)
    if not _is_boolean(values):
        msg = f"`mask_{axis}` must be boolean, but {_describe_content(values)}."
        raise ValueError(msg)
    return values.astype(bool)


def _as_array(mask: Any, index: pd.Index) -> np.ndarray:
    if isinstance(mask, Set):
        return np.array(list(mask))
    if isinstance(mask, pd.Series) and _has_same_rows(mask, index):
        return np.array(mask.loc[index])  # it may be in another order than the data
    return np.array(mask)


def _has_same_rows(mask: pd.Series, index: pd.Index) -> bool:
    return len(mask) == len(index) and mask.index.is_unique and index.isin(mask.index).all()


def _is_boolean(values: np.ndarray) -> bool:
    """Booleans may also be stored as objects, or as pandas' nullable type."""
    return values.dtype == bool or pd.api.types.infer_dtype(values, skipna=False) == "boolean"


def _mask_from_names(adata: AnnData, axis: Axis, names: pd.Index) -> np.ndarray:
    index = getattr(adata, f"{axis}_names")
    absent = names[~names.isin(index)]
    if len(absent) == 0:
        return index.isin(names)
    complaint = (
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
            explanation = difference or "Pass names, or one True or False for each row."
            msg = f"{complaint} {explanation}"
            if better:
                msg += f" Pass `adata.var[{better!r}].isin(genes)`."
            raise ValueError(msg)
    log_warning(complaint)
    return index.isin(names)


def _describe_content(values: np.ndarray) -> str:
    n_missing = np.count_nonzero(pd.isna(values))
    if n_missing:
        return f"has {n_missing:,} missing values"
    return f"holds {values.dtype}"


def _not_boolean_message(values: np.ndarray, axis: Axis, name: str, *, by_default: bool) -> str:
    """The error for a column that cannot serve as a mask."""
    code = f"adata.{axis}[{name!r}]"
    subject = worded(python=f"`{code}`", command=f"The column {name!r}")
    cure = worded(
        python=f"set `{code} = {code}.isin([1])`.",
        command="write TRUE there, and FALSE for the others.",
    )
    if by_default:
        role = "selects the genes by default"
        cure += worded(
            python=" Or pass mask_var=None for all genes.", command=" Or pass --all-genes."
        )
    else:
        role = option(f"mask_{axis}") + " names"
    return (
        f"{subject}, which {role}, must be boolean, but {_describe_content(values)}. "
        f"If 1 or True marks those to use, {cure}"
    )
