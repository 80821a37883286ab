"""From an AnnData and the user's options to the matrix that the core clusters.

The core clusters *elements* and resamples *records*. With axis="var" the elements are genes and
the records are cells, and with axis="obs" it is the reverse. With `groupby`, the elements are the
mean profiles of groups of cells.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scanpy import logging as logg

from ..._core.data import prepare
from ..._core.data.adjustment import depth_terms
from ..._core.data.checked import summarise
from ..._core.data.groups import GroupedCells
from ..._core.data.matrix import Matrix
from ..._core.data.passes import load
from ..._core.data.prepare import Input
from ..._core.runtime import memory
from ..._core.runtime.audience import (
    annotations_of,
    cell_noun,
    cells_or_samples,
    option,
    option_set,
    worded,
)
from ..._core.runtime.workers import Workers
from ..columns import Axis, column, groups_of, has_column, label_codes, listing, names_of
from .covariates import (
    batches_and_terms,
    covariate_terms,
    find_depth,
    indicator_terms,
    resolve_covariates,
)
from .sources import by_column, by_row, columns_of_genes, feature_names, resolve_mask
from .study import Values

_AXES: dict[Any, Axis] = {"var": "var", "obs": "obs", 1: "var", 0: "obs"}
_N_VARIABLE_GENES = 2000  # as in scanpy and Seurat; the others add more noise than signal
_BYTES_PER_VALUE = 40  # to adjust samples: five dense copies in double precision
_FULL_LEVERAGE = 1 - 1e-6


@dataclass(frozen=True, eq=False)
class Selection:
    """The data that a run clusters, and where in the AnnData it came from."""

    axis: Axis
    data: Input
    positions: np.ndarray  # of the elements in `.obs` or `.var`, or among the groups
    records: np.ndarray | None  # in the other table; None if the columns are not those of `.var`
    params: dict[str, Any]  # the options that made the selection, as plain values
    groups: pd.Categorical | None  # with `groupby`, each cell's group, or NaN if it is masked
    cells: GroupedCells | None  # with `groupby`, the cells behind the means
    n_only_in_raw: int  # genes that no mask excludes, but that have no row of `.var`
    all_genes_asked: bool  # whether the user passed `mask_var`
    fitted_exactly: np.ndarray | None  # the names of samples of which adjusting leaves nothing


def select(
    adata: AnnData,
    values: Values,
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
    for_modules: bool = False,
    adjust_depth: Any = False,
    zero_center: bool = False,
) -> Selection:
    """Select the data that the options of `tl.svhc` or `tl.modules` describe.

    `mask_var=...` takes the highly variable genes, if they are marked. `for_modules` lets a
    covariate with many levels serve as the batches, and heeds `adjust_depth`. `zero_center`
    applies to a tree of samples, whose default genes are then the most variable.
    """
    if groupby is not None and axis != "obs":
        needed = option_set("axis", "obs")
        msg = f"{option('groupby')} clusters groups of {cell_noun()}s, so it needs {needed}."
        raise ValueError(msg)
    covariates = resolve_covariates(covariates)
    params: dict[str, Any] = {"axis": axis, "use": use, "groupby": groupby}
    params |= {"resample_by": resample_by, "batch_key": batch_key, "covariates": covariates}
    is_of_samples = axis == "obs" and groupby is None
    is_embedding = use.startswith("obsm.")
    is_default_mask = mask_var is ...
    if is_default_mask:
        mask_var = default_mask_var(adata, use)
    is_unmasked = is_default_mask and mask_var is None
    zero_center = zero_center and is_of_samples
    chooses_genes = zero_center and is_unmasked and not is_embedding
    chooses_genes &= adata.n_vars > _N_VARIABLE_GENES

    # Set aside the columns that describe the elements. The options keep those of the records.
    sample_batch_key = cell_donor_key = None
    sample_covariates = []
    if axis == "obs":
        if _describes_samples(adata, batch_key, "batch_key", groupby):
            sample_batch_key, batch_key = batch_key, None
        for name in covariates or ():
            if _describes_samples(adata, name, "covariates", groupby):
                sample_covariates.append(name)
        covariates = [name for name in covariates or () if name not in sample_covariates] or None
    in_var = has_column(adata, "var", resample_by)
    if groupby is not None and (has_column(adata, "obs", resample_by) or not in_var):
        cell_donor_key, resample_by = resample_by, None
    needs_var = any(x is not None for x in (mask_var, resample_by, batch_key, covariates))
    needs_var |= axis == "var" or chooses_genes
    if needs_var and is_embedding:
        # `svhc-sc modules` gets here too, and has no --axis.
        by_cells = worded(python="axis='obs'", command="`svhc-sc run --axis obs`")
        raise ValueError(
            f"The columns of {option_set('use', use)} are not genes, so it needs {by_cells}, and "
            f"cannot be combined with {option('mask_var')}, nor with a {option('resample_by')}, "
            f"{option('batch_key')} or {option('covariates')} that describes genes."
        )

    # Choose the cells and the genes.
    n_columns = values.source.shape[1]
    cell_mask = resolve_mask(adata, "obs", mask_obs)
    gene_mask = resolve_mask(adata, "var", mask_var, by_default=is_default_mask)
    source = by_column(values.source, use) if is_of_samples else by_row(values.source, use)
    if not is_of_samples:
        mask_obs, cell_mask = values.without_empty(mask_obs, cell_mask)
    cells = np.flatnonzero(cell_mask)
    genes = np.flatnonzero(gene_mask)
    # `.raw` and embeddings have other columns than `.var`. All are used, unless it is needed.
    follows_var = needs_var or not (use == "raw" or is_embedding)
    columns = columns_of_genes(adata, use, genes) if follows_var else np.arange(n_columns)
    if chooses_genes:
        mask_var = gene_mask = _most_variable(adata, Matrix.of(source, columns, cells), workers)
    elif axis == "var" and is_unmasked and not values.well_counted.all():
        mask_var = gene_mask = values.well_counted[columns]
        logg.info(f"    left out {np.sum(~gene_mask):,} genes that are barely counted")
    if is_unmasked and mask_var is not None:
        genes, columns = genes[gene_mask], columns[gene_mask]
    wants_all_of_raw = use == "raw" and follows_var and (mask_var is None or chooses_genes)
    params["mask_obs"] = storable_mask(mask_obs, cell_mask)
    params["mask_var"] = storable_mask(mask_var, gene_mask)

    # Turn the matrix so that its rows are the records.
    records, positions = (cells, genes) if axis == "var" else (genes, cells)
    record_axis: Axis = "obs" if axis == "var" else "var"
    donor = batch = groups = grouped_cells = cell_donor = fitted_exactly = None
    if resample_by is not None:
        donor = label_codes(adata, record_axis, resample_by, "resample_by", records)
    if batch_key is not None:
        batch = label_codes(adata, record_axis, batch_key, "batch_key", records)
    if groupby is None:
        rows, columns = (columns, cells) if is_of_samples else (cells, columns)
        matrix = Matrix.of(source, rows, columns)
        element_names = names_of(adata, axis)[positions]
    else:
        groups = groups_of(adata, "obs", groupby)
        groups[~cell_mask] = np.nan
        cells = np.flatnonzero(groups.codes >= 0)
        # The mask may leave a group without cells, so the others are numbered anew.
        positions, group_of_cell = np.unique(groups.codes[cells], return_inverse=True)
        element_names = np.array(groups.categories.astype(str))[positions].astype(object)
        means = np.empty((len(columns), len(positions)))
        if means.size:  # or the core will say that there are too few
            by_cell = Matrix.of(source, cells, columns)
            if cell_donor_key is not None:
                cell_donor = label_codes(adata, "obs", cell_donor_key, "resample_by", cells)
            summary = summarise(replace(by_cell, batch=group_of_cell), len(positions), workers)
            prepare.check_finite(summary, feature_names(adata, use, n_columns)[columns])
            means = summary.batch_means(np.nan).T
            grouped_cells = GroupedCells(by_cell, group_of_cell, cell_donor, summary)
        matrix = Matrix.of(means, np.arange(len(columns)), np.arange(len(positions)))

    # Attach what is to be adjusted for.
    if sample_batch_key is not None or sample_covariates:
        matrix, fitted_exactly = _adjust_samples(
            adata, matrix, sample_batch_key, sample_covariates, workers
        )
    terms = matrix.covariates
    if covariates and for_modules:
        batch, terms = batches_and_terms(adata, record_axis, covariates, records, batch)
    elif covariates:
        terms = covariate_terms(adata, record_axis, covariates, records)
    if for_modules:
        depth, origin = find_depth(adata, adjust_depth, matrix.source, matrix.rows, workers)
        params["adjust_depth"] = origin
        if depth is not None:
            of_depth = depth_terms(depth)
            terms = np.hstack([terms, of_depth])
            matrix = replace(matrix, n_depth_terms=of_depth.shape[1])
    else:
        params["zero_center"] = zero_center
    matrix = replace(matrix, covariates=terms, batch=matrix.batch if batch is None else batch)
    # The core reads records in stored order, but `.raw` may hold the genes in another.
    if np.any(np.diff(matrix.rows) < 0):
        in_order = matrix.source[matrix.rows]
        matrix = replace(matrix, source=in_order, rows=np.arange(matrix.n_records))

    is_adjusted = batch is not None or terms.size > 0
    return Selection(
        axis=axis,
        data=Input(matrix, element_names, is_adjusted, donor, zero_center),
        positions=positions,
        records=records if follows_var else None,
        params=params,
        groups=groups,
        cells=grouped_cells,
        n_only_in_raw=adata.raw.n_vars - adata.n_vars if wants_all_of_raw else 0,
        all_genes_asked=not is_default_mask,
        fitted_exactly=fitted_exactly,
    )


def _describes_samples(adata: AnnData, name: Any, argument: str, groupby: str | None) -> bool:
    """Whether to adjust for a column of `.obs`. A name that `.var` has too describes the genes."""
    if not isinstance(name, str) or has_column(adata, "var", name):
        return False
    # A name that neither table has was most likely meant for `.obs`, so it is refused as such.
    column(adata, "obs", name, argument)
    if groupby is not None:
        combat = worded(python="`sc.pp.combat` or ", command="")
        raise ValueError(
            f"With {option('groupby')}, {option(argument)} cannot adjust for a column of "
            f"{annotations_of('obs')}, such as {name!r}. Pass batches as {option('resample_by')}, "
            "so that a clade must hold across them, or take data that is corrected already, as by "
            f"{combat}{option_set('use', 'obsm.X_harmony')}."
        )
    return True


def _usable_samples(adata: AnnData, by_gene: Matrix, workers: Workers) -> np.ndarray:
    """The samples that can be clustered, as elements of a matrix whose records are the genes."""
    summary = summarise(by_gene, 1, workers)
    prepare.check_finite(summary, names_of(adata, "obs")[by_gene.columns])
    return np.flatnonzero(summary.flaws() == "")


def _most_variable(adata: AnnData, by_gene: Matrix, workers: Workers) -> np.ndarray:
    """A mask of the genes that vary most among the samples that can be clustered."""
    if by_gene.n_elements < prepare.MIN_ELEMENTS:  # the core will say so
        return np.ones(adata.n_vars, dtype=bool)
    usable = _usable_samples(adata, by_gene, workers)
    if len(usable):
        by_gene = by_gene.take_elements(usable)
    logg.info(f"    using the {_N_VARIABLE_GENES:,} most variable of {adata.n_vars:,} genes")
    chosen = prepare.most_variable_records(by_gene, _N_VARIABLE_GENES)
    return np.isin(np.arange(adata.n_vars), chosen)


def _adjust_samples(
    adata: AnnData, by_gene: Matrix, batch_key: str | None, covariates: list[str], workers: Workers
) -> tuple[Matrix, np.ndarray | None]:
    """Regress columns of `.obs` out of each gene. Also name the samples that are fitted exactly."""
    n_genes, n_samples = by_gene.n_records, by_gene.n_elements
    if n_genes == 0 or n_samples == 0:  # the core will say so
        return by_gene, None
    usable = _usable_samples(adata, by_gene, workers)  # the others stay, and are left out later
    if len(usable) < prepare.MIN_ELEMENTS:
        return by_gene, None
    rows = by_gene.columns[usable]
    terms = covariate_terms(adata, "obs", covariates, rows)
    if batch_key is not None:
        batch = label_codes(adata, "obs", batch_key, "batch_key", rows)
        terms = np.hstack([terms, indicator_terms(batch, repr(batch_key), "Use fewer batches.")])
    memory.require(
        _BYTES_PER_VALUE * n_samples * (n_genes + terms.shape[1]),
        f"Adjusting {n_samples:,} {cells_or_samples()} in {n_genes:,} genes",
        f"Use fewer genes with {option('mask_var')}, or an embedding with {option('use')}.",
    )
    values = load(by_gene, workers)
    values[usable] = prepare.without_effects(values[usable], terms)
    adjusted = Matrix.of(np.ascontiguousarray(values.T), np.arange(n_genes), np.arange(n_samples))
    return adjusted, names_of(adata, "obs")[rows][prepare.leverage(terms) > _FULL_LEVERAGE]


def default_mask_var(adata: AnnData, use: str) -> str | None:
    is_marked = not use.startswith("obsm.") and has_column(adata, "var", "highly_variable")
    return "highly_variable" if is_marked else None


def storable_mask(given: Any, resolved: np.ndarray) -> str | np.ndarray | None:
    """A column is stored by its name, and any other mask as booleans."""
    return given if isinstance(given, str | None) else resolved


def resolve_axis(axis: Any) -> Axis:
    # True would pass for 1, and an array could not be looked up.
    is_name_or_number = isinstance(axis, str | int | np.integer) and not isinstance(axis, bool)
    if not is_name_or_number or axis not in _AXES:
        msg = f"`axis` must be 'var' or 1 (genes), or 'obs' or 0 (samples), not {axis!r}."
        raise ValueError(msg)
    return _AXES[axis]


def check_adjustment(fitted_exactly: np.ndarray) -> None:
    """Refuse samples that cannot be told from their batch."""
    if len(fitted_exactly):
        raise ValueError(
            f"{option('batch_key')} or {option('covariates')} would leave nothing of "
            f"{listing(fitted_exactly, 5)}, as when a sample is alone in its batch. "
            f"Merge such batches, adjust for less, or leave those out with {option('mask_obs')}."
        )
