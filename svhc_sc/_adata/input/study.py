"""One reading of a study, for all tools: its values' scale, its donors and its embedding.

A run says in one line what it chose, and stores that with its result. Later calls inherit it.
The scale is settled here, the donors in `units.py` and the embedding in `embedding.py`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scanpy import logging as logg

from ..._core.data.normalisation import Normalised, judge_scale, normalised, sample_rows
from ..._core.runtime.audience import cell_noun, check_flag
from ..._core.runtime.workers import Workers
from ..messages import log_warning
from .sources import by_row, find_matrix


@dataclass(frozen=True, eq=False)
class Values:
    """The matrix that `use` names, as the analysis sees it."""

    source: Any  # (cells, genes)
    scale: str = "as given"
    logs: Normalised | None = None  # if it had to be normalised

    def without_empty(self, mask_obs: Any, cell_mask: np.ndarray) -> tuple[Any, np.ndarray]:
        """Take the cells that have no counts out of the option `mask_obs`, and out of its mask."""
        if self.logs is None or self.logs.size_factors[cell_mask].all():
            return mask_obs, cell_mask
        is_kept = cell_mask & (self.logs.size_factors > 0)
        n_empty = cell_mask.sum() - is_kept.sum()
        log_warning(f"Left out {n_empty:,} {cell_noun()}s that have no counts.")
        return is_kept, is_kept

    @property
    def well_counted(self) -> np.ndarray:
        """A mask of the genes that are not known to be barely counted."""
        if self.logs is None or self.logs.well_counted is None:
            return np.ones(self.source.shape[1], dtype=bool)
        return self.logs.well_counted

    @property
    def phrase(self) -> str:
        if self.logs is None:
            return "the values are taken as they are"
        return f"the values are {self.scale}, and are {self.logs.method} for the analysis"


def read_values(
    adata: AnnData,
    use: str,
    workers: Workers,
    *,
    normalize: bool,
    earlier: Mapping[str, Any] | None = None,
) -> Values:
    """Find the matrix, and normalise it if it needs that. The user's data is not changed.

    The scale is judged anew in each call, since the user may have normalised the data since. If
    they have not, the `earlier` study's size factors hold, even for a subset of the genes.
    """
    check_flag("normalize", normalize)
    source = find_matrix(adata, use)
    is_by_gene = getattr(source, "format", None) == "csc" and adata.isbacked  # refused later
    if not normalize or use.startswith("obsm.") or is_by_gene or np.isnan(source.shape).any():
        return Values(source)
    scale = judge_scale(sample_rows(source))
    if scale is None:
        return Values(source)

    size_factors = None
    if earlier and (earlier["scale"], earlier.get("cells")) == (scale.kind, _cells_id(adata, use)):
        size_factors = earlier["size_factors"]
    logs = normalised(by_row(source, use), scale, workers, size_factors)
    return Values(logs.source, scale.kind, logs)


def values_of_run(adata: AnnData, entry: Mapping[str, Any], use: str, workers: Workers) -> Values:
    """Read a matrix as the run that stored `entry` would have. Format 3 took values as they are."""
    normalize = bool(entry["params"].get("normalize", False))
    return read_values(adata, use, workers, normalize=normalize, earlier=entry.get("study"))


def describe_units(donor_key: str | bool | None, resample_by: str | None) -> str:
    if resample_by or donor_key:
        return f"the independent units are the groups of {resample_by or donor_key!r}"
    return f"each {cell_noun()} counts as independent"


def announce_study(adata: AnnData, use: str, values: Values, *phrases: str) -> dict[str, Any]:
    """Say in one line how the study was read, and return what the result keeps of that."""
    of_values = [] if use.startswith("obsm.") else [values.phrase]
    summary = "; ".join([*of_values, *filter(None, phrases)])
    if summary:
        logg.info(f"    {summary}")
    study: dict[str, Any] = {"summary": summary, "scale": values.scale}
    if values.logs is not None:
        study |= {"size_factors": values.logs.size_factors, "cells": _cells_id(adata, use)}
    return study


def _cells_id(adata: AnnData, use: str) -> str:
    """Tell whether stored size factors are of this matrix, and of these cells in this order."""
    hashes = pd.util.hash_array(np.asarray(adata.obs_names, dtype=object), categorize=False)
    return f"{use} {hashes @ np.arange(1, adata.n_obs + 1, dtype=np.uint64):x}"
