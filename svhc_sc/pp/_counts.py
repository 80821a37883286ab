"""Taking bulk counts from an AnnData, and refusing what is not counts."""

from __future__ import annotations

from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._adata.columns import listing
from .._adata.input.sources import find_matrix
from .._core.data.matrix import is_in_memory
from .._core.data.normalisation import HIGHEST_LOG, have_one_total
from .._core.runtime import memory
from .._core.runtime.audience import worded

_BYTES_PER_VALUE = 40  # about five dense copies in double precision
_EQUAL_TOTALS = 1e-3  # the relative difference that is put down to rounding
_TRANSPOSED_FACTOR = 2
_MILLION = 1e6
_LEAST_SHARE_LEFT = 0.95  # of a million, in TPM or CPM whose rare genes were filtered out


def dense_counts(adata: AnnData, use: str) -> np.ndarray:
    """Return the matrix that `use` names, as (samples, genes), if it can be counts."""
    if use == "X" and not adata.isbacked and adata.X is None:
        use = _layer_of_sums(adata)
    if adata.isbacked or not is_in_memory(find_matrix(adata, use)):
        msg = (
            "`normalize_bulk` works on data in memory. Load it with `adata = adata.to_memory()`, "
            "or a Dask array with `adata.X = adata.X.compute()`."
        )
        raise ValueError(msg)
    matrix = find_matrix(adata, use)
    for_cells = worded(python="`sc.pp.normalize_total`", command="--normalize")
    memory.require(
        _BYTES_PER_VALUE * adata.n_obs * adata.n_vars,
        f"Normalising {adata.n_obs:,} bulk samples",
        f"If they are cells, use {for_cells}.",
    )
    if sparse.issparse(matrix):
        matrix = matrix.toarray()
    counts = np.asarray(np.ma.filled(matrix.astype(np.float64), np.nan))
    _check_counts(adata, counts)
    _check_samples_in_rows(counts)
    return counts


def _layer_of_sums(adata: AnnData) -> str:
    """`sc.get.aggregate` leaves X empty, and names each layer after its function."""
    if "sum" not in adata.layers:
        msg = (
            f"`normalize_bulk` needs counts in `.X`, which is empty. The layers are: "
            f"{listing(adata.layers)}. For pseudobulk, aggregate the counts with func='sum'."
        )
        raise ValueError(msg)
    return "layers.sum"


def _check_samples_in_rows(counts: np.ndarray) -> None:
    """Genes differ in their totals far more than libraries do, and there are more of them."""
    n_rows, n_columns = counts.shape
    row_spread, column_spread = (np.log1p(counts.sum(axis=axis)).std() for axis in (1, 0))
    if n_rows > _TRANSPOSED_FACTOR * n_columns and row_spread > _TRANSPOSED_FACTOR * column_spread:
        cure = worded(python="Transpose it with `adata = adata.T`", command="Check --transpose")
        msg = (
            f"This table seems to have genes in rows: it has {n_rows:,} samples and {n_columns:,} "
            f"genes, and its samples differ as genes do. {cure}."
        )
        raise ValueError(msg)


def are_counts(matrix: Any) -> bool:
    """Whether a matrix in memory holds whole numbers, none of them negative."""
    values = matrix.data if sparse.issparse(matrix) else np.asarray(matrix)
    if values.dtype.kind not in "biuf" or not np.isfinite(values).all():
        return False
    return bool(values.size and (values >= 0).all() and not (values % 1).any())


def way_to_counts(adata: AnnData) -> str | None:
    """How to take the counts, if a layer or `.raw` has them."""
    for name, layer in adata.layers.items():
        # Newer anndata lists X as the layer None.
        if name is not None and is_in_memory(layer) and are_counts(layer):
            return worded(python=f"`adata.X = adata.layers[{name!r}]`", command=f"--layer {name!r}")
    if adata.raw is not None and is_in_memory(adata.raw.X) and are_counts(adata.raw.X):
        return worded(python="`adata = adata.raw.to_adata()`", command="--use raw")
    return None


def _check_counts(adata: AnnData, counts: np.ndarray) -> None:
    take_log = worded(python="run `sc.pp.log1p` instead", command="pass --log instead")
    skip = worded(python="Skip this step", command="Leave the flag out")
    if not np.isfinite(counts).all():
        fault = "missing or infinite values"
        cure = f"Write 0 for a gene that was not detected. For intensities, {take_log}"
    elif (counts < 0).any():
        fault = "negative values, so it is logged or scaled already"
        cure = skip
    elif not counts.any():
        fault = "no value above zero"
        cure = "Check the file"
    elif are_counts(counts):
        return
    elif counts.max() <= HIGHEST_LOG:
        fault = f"fractions up to only {counts.max():.3g}, so it is logged or normalised already"
        cure = skip
    elif _are_per_million(counts):
        fault = "about the same total in every sample, so it is normalised already, like TPM or CPM"
        cure = f"It needs only a logarithm: {take_log}"
    elif np.median(counts[counts > 0]) < 1:
        fault = "mostly values below 1, as means of cells' counts have"
        cure = "For pseudobulk, take the sum of the counts"
    else:
        return  # estimated counts, as from Salmon or RSEM

    way = way_to_counts(adata)
    if way is not None:
        cure = f"{cure}. To start from the counts, take them with {way}"
    step = worded(python="`normalize_bulk`", command="--normalize-bulk")
    msg = f"{step} is for counts, but this data has {fault}. {cure}."
    raise ValueError(msg)


def _are_per_million(counts: np.ndarray) -> bool:
    if have_one_total(counts):
        return True
    totals = counts.sum(axis=1)
    totals = totals[totals > 0]
    shares = totals / _MILLION
    return bool(shares.min() >= _LEAST_SHARE_LEFT and shares.max() <= 1 + _EQUAL_TOTALS)
