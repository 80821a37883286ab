"""Storing logarithms without losing the values that they came from."""

from __future__ import annotations

from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._core.data.matrix import is_in_memory


def store_logs(adata: AnnData, use: str, logs: Any, original_layer: str, base: int | None) -> str:
    """Store the logs of X or of a layer, and return the `use` that names them.

    X moves to `original_layer`, or to a longer name if that layer holds something else.
    """
    adata.uns["log1p"] = {"base": base}  # scanpy's fold changes read this
    if use != "X":
        layer = use.removeprefix("layers.") + "_normalized"
        adata.layers[layer] = logs
        return f"layers.{layer}"
    if adata.X is None:  # the sums of `sc.get.aggregate` stay in their layer too
        adata.layers.setdefault(original_layer, adata.layers["sum"])
        adata.X = logs
        return use
    while original_layer in adata.layers and not _are_equal(adata.layers[original_layer], adata.X):
        original_layer += "_of_X"
    adata.layers[original_layer] = adata.X
    adata.X = logs
    return use


def _are_equal(first: Any, second: Any) -> bool:
    if not (is_in_memory(first) and is_in_memory(second)):
        return False
    if sparse.issparse(first) or sparse.issparse(second):
        return bool((sparse.csr_array(first) != sparse.csr_array(second)).nnz == 0)
    return np.array_equal(first, second)
