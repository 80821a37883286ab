"""From an AnnData and the user's options to the matrix that the core clusters."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._core.data.depth import depth_terms
from ..._core.data.groups import GroupedCells
from ..._core.data.matrix import Matrix
from ..._core.data.prepare import Input, check_finite
from ..._core.data.summary import summarise
from ..._core.runtime.workers import Workers
from ..columns import Axis, groups_of, has_column, label_codes, names_of, other
from .covariates import covariate_terms, resolve_covariates
from .depth import find_depth
from .masks import resolve_mask
from .sources import by_column, by_row, feature_names, find_matrix, raw_columns

_AXES: dict[Any, Axis] = {"var": "var", "obs": "obs", 1: "var", 0: "obs"}


@dataclass(frozen=True, eq=False)
class Selection:
    axis: Axis
    data: Input
    positions: np.ndarray
    """Of the elements, in `.obs` or `.var`; with `groupby`, among that column's categories."""
    records: np.ndarray | None
    """Their positions in the other table, unless they are not its rows."""
    params: dict[str, Any]
    """The options that made the selection, as plain values."""
    groups: pd.Categorical | None = None
    """With `groupby`, each cell's group, or NaN if it is masked."""
    cells: GroupedCells | None = None
    """With `groupby`, the cells behind the means."""
    n_only_in_raw: int = 0
    """With no mask of genes, those that are left out since they have no row of `.var`."""
    all_genes_asked: bool = False


def resolve_axis(axis: Any) -> Axis:
    if isinstance(axis, bool) or not isinstance(axis, str | int | np.integer) or axis not in _AXES:
        msg = f"`axis` must be 'var' or 1 (genes), or 'obs' or 0 (samples), not {axis!r}."
        raise ValueError(msg)
    return _AXES[axis]


def select(
    adata: AnnData,
    workers: Workers,
    *,
    axis: Axis,
    use: str,
    mask_obs: Any = None,
    mask_var: Any = None,
    groupby: str | None = None,
    resample_by: str | None = None,
    batch_key: str | None = None,
    covariates: Any = None,
    adjust_depth: Any = ...,
) -> Selection:
    """`adjust_depth` is an option of `tl.modules` only, and ... stands for its absence."""
    covariates = resolve_covariates(covariates)
    embedding = use.startswith("obsm.")
    if groupby is not None and axis != "obs":
        msg = "`groupby` clusters groups of cells, so it needs axis='obs'."
        raise ValueError(msg)
    if by_default := mask_var is ...:
        variable = not embedding and has_column(adata, "var", "highly_variable")
        mask_var = "highly_variable" if variable else None
    by_donor = groupby is not None and not (
        resample_by is None
        or (has_column(adata, "var", resample_by) and not has_column(adata, "obs", resample_by))
    )
    gene_sets = None if by_donor else resample_by
    by_gene = axis == "var" or any(
        x is not None for x in (mask_var, gene_sets, batch_key, covariates)
    )
    if embedding and by_gene:
        msg = (
            f"The columns of use={use!r} are not genes, so it needs axis='obs', and cannot be "
            "combined with `mask_var`, `resample_by`, `batch_key` or `covariates`."
        )
        raise ValueError(msg)

    source = find_matrix(adata, use)
    masks = {
        "obs": resolve_mask(adata, "obs", mask_obs),
        "var": resolve_mask(adata, "var", mask_var, by_default=by_default),
    }
    chosen = {name: np.flatnonzero(mask) for name, mask in masks.items()}
    in_var = not (embedding or (use == "raw" and not by_gene))
    if not in_var:
        genes = np.arange(source.shape[1])
    else:
        genes = raw_columns(adata, chosen["var"]) if use == "raw" else chosen["var"]
    n_only_in_raw = (source.shape[1] - len(genes)) * (use == "raw" and mask_var is None)
    params = {
        "axis": axis,
        "use": use,
        "mask_obs": mask_obs if isinstance(mask_obs, str | None) else masks["obs"],
        "mask_var": mask_var if isinstance(mask_var, str | None) else masks["var"],
        "groupby": groupby,
        "resample_by": resample_by,
        "batch_key": batch_key,
        "covariates": covariates,
    }

    def labels(name: str | None, option: str) -> np.ndarray | None:
        table = other(axis)
        return None if name is None else label_codes(adata, table, name, option, chosen[table])

    donor, batch = labels(gene_sets, "resample_by"), labels(batch_key, "batch_key")
    groups, cells, positions = None, None, chosen[axis]
    if axis == "var":
        source, records, elements = by_row(source, use), chosen["obs"], genes
    elif groupby is None:
        source, records, elements = by_column(source, use), genes, chosen["obs"]
    else:
        groups = groups_of(adata, "obs", groupby)
        groups[~masks["obs"]] = np.nan
        gene_names = feature_names(adata, use, source.shape[1])[genes]
        grouped = np.flatnonzero(groups.codes >= 0)
        positions, group = np.unique(groups.codes[grouped], return_inverse=True)
        by_cell = Matrix.of(by_row(source, use), grouped, genes)
        source = np.empty((len(genes), len(positions)))
        if source.size:
            of_cells = None
            if by_donor:
                of_cells = label_codes(adata, "obs", resample_by, "resample_by", grouped)
            found = summarise(replace(by_cell, batch=group), len(positions), workers)
            check_finite(found, gene_names)
            source, cells = (
                found.batch_means(np.nan).T,
                GroupedCells(by_cell, group, of_cells, found),
            )
        records, elements = np.arange(len(genes)), np.arange(len(positions))
    names = names_of(adata, axis) if groups is None else np.array(groups.categories.astype(str))
    matrix = Matrix.of(source, records, elements)
    if covariates is not None:
        terms = covariate_terms(adata, other(axis), covariates, chosen[other(axis)])
        matrix = replace(matrix, covariates=terms)
    if adjust_depth is not ...:
        depth, params["adjust_depth"] = find_depth(adata, adjust_depth, source, records, workers)
        if depth is not None:
            matrix = replace(matrix, covariates=np.hstack([matrix.covariates, depth_terms(depth)]))
    if batch is not None:
        matrix = replace(matrix, batch=batch)
    if np.any(np.diff(records) < 0):  # `.raw` may hold the genes in another order
        matrix = replace(matrix, source=source[records], rows=np.arange(len(records)))
    centred = batch is not None or bool(matrix.covariates.size)
    data = Input(matrix, names[positions].astype(object), centred, donor)
    rows = chosen[other(axis)] if in_var else None
    return Selection(
        axis, data, positions, rows, params, groups, cells, n_only_in_raw, not by_default
    )
