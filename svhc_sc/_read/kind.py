"""Whether a data set holds single cells or bulk samples."""

from __future__ import annotations

from contextlib import AbstractContextManager

from anndata import AnnData

from .._adata.input.covariates import DEPTH_COLUMNS
from .._core.runtime.audience import about_data
from .names import are_barcodes

_N_NAMES_JUDGED = 100  # a look at the first names tells whether they are barcodes


def in_words_of(adata: object) -> AbstractContextManager[None]:
    """Have messages speak of this data's cells, or of its samples."""
    return about_data(is_bulk=isinstance(adata, AnnData) and not is_single_cell(adata))


def is_single_cell(adata: AnnData) -> bool:
    """Guess whether the rows are cells rather than samples. Only the wording depends on it."""
    if "svhc_bulk" in adata.uns:
        return False
    matrix = getattr(adata, "X", None)
    return (
        hasattr(matrix, "format")  # sparse, in memory or on disk
        or are_barcodes(adata.obs_names[:_N_NAMES_JUDGED])
        or any(name in adata.obs.columns for name in DEPTH_COLUMNS)
    )
