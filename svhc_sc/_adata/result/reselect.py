"""The data behind a stored result, selected as the run selected it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._core.data.centring import with_centred_records
from ..._core.data.checked import CheckedMatrix
from ..._core.data.prepare import check_matrix
from ..._core.runtime.workers import Workers
from ..columns import Axis, column, has_column, names_of
from ..input.select import select
from ..input.study import values_of_run
from .present import PresentElements, find_present
from .store import Result


def reselect(
    adata: AnnData, present: PresentElements, workers: Workers, *, with_depth: bool = True
) -> tuple[CheckedMatrix, np.ndarray | None]:
    """Select the remaining elements in tree order, adjusted for what the run adjusted for.

    Also returns the records' positions in their table, as in `Selection.records`.
    """
    result = present.result
    params = result.params
    adjust_depth = params.get("adjust_depth", False) if with_depth else False
    if not has_column(adata, "obs", adjust_depth):
        adjust_depth = bool(adjust_depth)  # if its column is gone, depth is looked for anew
    # Populations are adjusted for columns of `.obs`, which do not describe the records.
    adjusted_for = {} if result.is_populations else params
    mask_obs = mask_of_run(adata, result, "obs")
    is_adjusted = any(adjusted_for.get(name) is not None for name in ("batch_key", "covariates"))
    if result.axis == "obs" and result.groupby is None and is_adjusted:
        # Samples that the run left out must not count in the means of their batches.
        mask_obs = np.isin(np.arange(adata.n_obs), present.positions)
    selection = select(
        adata,
        values_of_run(adata, result.entry, params["use"], workers),
        workers,
        axis=result.axis,
        use=params["use"],
        mask_obs=mask_obs,
        mask_var=mask_of_run(adata, result, "var"),
        groupby=result.groupby,
        batch_key=adjusted_for.get("batch_key"),
        covariates=adjusted_for.get("covariates"),  # format 1 has none
        for_modules=True,  # the residuals are the same for any result, and take less memory
        adjust_depth=adjust_depth,
    )
    matrix = selection.data.matrix
    elements = pd.Index(selection.positions).get_indexer(present.positions)
    if matrix.n_records < 2 or (elements < 0).any():
        msg = f"Too little of the data behind key={result.key!r} is left. Subset less."
        raise ValueError(msg)
    is_centred = params.get("zero_center", False)
    if not (matrix.n_depth_terms or is_centred):
        data = replace(selection.data, matrix=matrix.take_elements(elements), names=present.names)
        return check_matrix(data, workers), selection.records

    # Means and the effects of depth come from all the run's elements, however few are wanted.
    of_run = pd.Index(selection.positions).get_indexer(find_present(adata, result.key).positions)
    names = selection.data.names[of_run]
    checked = check_matrix(
        replace(selection.data, matrix=matrix.take_elements(of_run), names=names), workers
    )
    if is_centred:
        checked = with_centred_records(checked)
    return checked.take_elements(pd.Index(of_run).get_indexer(elements)), selection.records


def mask_of_run(adata: AnnData, result: Result, axis: Axis) -> Any:
    """The run's `mask_obs` or `mask_var`, for the data as it is now."""
    if axis == result.axis and result.groupby is None:
        return None  # elements are found by name
    if axis == "obs" and result.is_populations:
        return _labelled_cells(adata, result)
    mask = result.params[f"mask_{axis}"]
    selected_names = result.selected(axis)
    if selected_names is None:  # the mask is None, or the name of a column
        return mask
    names = names_of(adata, axis)
    # The array is better than the names while it still fits, since it tells namesakes apart.
    if len(mask) == len(names) and np.array_equal(names[mask], selected_names):
        return mask
    return pd.Index(names).isin(selected_names)


def _labelled_cells(adata: AnnData, result: Result) -> np.ndarray | None:
    """A mask of the cells that have a population, or None if the run's columns are all gone."""
    for name in result.columns:
        if has_column(adata, "obs", name):
            return column(adata, "obs", name, "key").notna().to_numpy()
    return None
