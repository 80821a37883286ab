"""The data behind a stored result, selected as the run selected it, for plots to draw."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._core.data.checked import CheckedMatrix
from ..._core.data.prepare import check_matrix
from ..._core.runtime.workers import Workers
from ..columns import Axis, has_column, names_of
from ..input.select import select
from .present import PresentElements
from .store import Result


def reselect(
    adata: AnnData, present: PresentElements, workers: Workers
) -> tuple[CheckedMatrix, np.ndarray | None]:
    """The remaining elements in tree order, and the records' positions in their table, if any."""
    result, params = present.result, present.result.params
    depth = params.get("adjust_depth", False)
    selection = select(
        adata,
        workers,
        axis=result.axis,
        use=params["use"],
        mask_obs=mask_of_run(adata, result, "obs"),
        mask_var=mask_of_run(adata, result, "var"),
        groupby=result.groupby,
        batch_key=params["batch_key"],
        covariates=params.get("covariates"),
        adjust_depth=depth if has_column(adata, "obs", depth) else bool(depth),
    )
    data, elements = selection.data, pd.Index(selection.positions).get_indexer(present.positions)
    if data.matrix.n_records < 2 or (elements < 0).any():
        msg = f"Too little of the data behind key={result.key!r} is left to draw. Subset less."
        raise ValueError(msg)
    data = replace(data, matrix=data.matrix.take_elements(elements), names=present.names)
    return check_matrix(data, workers), selection.records


def mask_of_run(adata: AnnData, result: Result, axis: Axis) -> Any:
    """The run's `mask_obs` or `mask_var`, for the data as it is now."""
    if axis == result.axis and result.groupby is None:
        return None  # elements are found by name
    mask, selected = result.params[f"mask_{axis}"], result.selected(axis)
    if selected is None:
        return mask
    names = names_of(adata, axis)
    unmoved = len(mask) == len(names) and np.array_equal(names[mask], selected)
    return mask if unmoved else pd.Index(names).isin(selected)
