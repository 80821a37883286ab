"""From an AnnData and the user's options to the matrix that the core clusters.

The core clusters *elements* and resamples *records*. With axis="var" the elements are genes and
the records are cells, and with axis="obs" it is the reverse. With `groupby`, the elements are the
mean profiles of groups of cells.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from scanpy import logging as logg

from ..._core.data.adjustment import depth_terms
from ..._core.data.checked import summarise
from ..._core.data.groups import GroupedCells
from ..._core.data.matrix import Matrix
from ..._core.data.passes import load
from ..._core.data.prepare import (
    MIN_ELEMENTS,
    Input,
    check_finite,
    leverage,
    most_variable_records,
    without_effects,
)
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
from ..columns import (
    Axis,
    column,
    groups_of,
    has_column,
    label_codes,
    listing,
    names_of,
    other_axis,
)
from .covariates import (
    batches_and_terms,
    covariate_terms,
    find_depth,
    indicator_terms,
    resolve_covariates,
)
from .sources import by_column, by_row, feature_names, raw_columns, resolve_mask
from .study import Values

_AXES: dict[Any, Axis] = {"var": "var", "obs": "obs", 1: "var", 0: "obs"}

N_VARIABLE_GENES = 2000
"""As in scanpy and Seurat. The other genes add more noise than they tell of the groups."""


@dataclass(frozen=True, eq=False)
class Selection:
    """The data that a run clusters, and where in the AnnData it came from."""

    axis: Axis
    data: Input
    positions: np.ndarray
    """Where the elements are in `.obs` or `.var`; with `groupby`, among its categories."""
    records: np.ndarray | None
    """Where the records are in the other table. None if the matrix's columns are not in `.var`."""
    params: dict[str, Any]
    """The options that made the selection, as plain values."""
    groups: pd.Categorical | None = None
    """With `groupby`, each cell's group, or NaN if it is masked."""
    cells: GroupedCells | None = None
    """With `groupby`, the cells behind the means."""
    n_only_in_raw: int = 0
    """How many genes no mask excludes, but are left out since they have no row of `.var`."""
    all_genes_asked: bool = False
    """Whether the user passed `mask_var`, and did not leave it at its default."""
    fitted_exactly: np.ndarray | None = None
    """If samples were adjusted for columns of `.obs`, the names of those that have nothing left."""


class _Elements(NamedTuple):
    """What is clustered, before anything is adjusted for. The rest is as in `Selection`."""

    matrix: Matrix  # (records, elements)
    names: np.ndarray
    positions: np.ndarray
    groups: pd.Categorical | None = None
    cells: GroupedCells | None = None


def resolve_axis(axis: Any) -> Axis:
    # True would pass for 1, and an array could not be looked up.
    is_name_or_number = isinstance(axis, str | int | np.integer) and not isinstance(axis, bool)
    if not is_name_or_number or axis not in _AXES:
        msg = f"`axis` must be 'var' or 1 (genes), or 'obs' or 0 (samples), not {axis!r}."
        raise ValueError(msg)
    return _AXES[axis]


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
    # Settle what the options mean.
    covariates = resolve_covariates(covariates)
    _check_groupby(groupby, axis)
    is_default_mask = mask_var is ...
    if is_default_mask:
        mask_var = default_mask_var(adata, use)
    record_donor_key, cell_donor_key = _donor_keys(adata, groupby, resample_by)
    of_samples = SampleColumns()
    if axis == "obs":
        of_samples = SampleColumns.among(adata, batch_key, covariates)
    if groupby is not None:
        of_samples.refuse_with_groups()
    record_batch_key = batch_key if of_samples.batch_key is None else None
    record_covariates = [name for name in covariates or () if name not in of_samples.covariates]
    record_options = (record_donor_key, record_batch_key, record_covariates or None)
    zero_center = zero_center and axis == "obs" and groupby is None
    chooses_genes = zero_center and is_default_mask and mask_var is None
    chooses_genes &= adata.n_vars > N_VARIABLE_GENES and not use.startswith("obsm.")
    needs_var = axis == "var" or any(value is not None for value in (mask_var, *record_options))
    needs_var |= chooses_genes
    if needs_var:
        _refuse_embedding(use)

    # Choose the cells and the genes.
    source = values.source
    n_columns = source.shape[1]
    cell_mask = resolve_mask(adata, "obs", mask_obs)
    gene_mask = resolve_mask(adata, "var", mask_var, by_default=is_default_mask)
    if axis == "obs" and groupby is None:
        source = by_column(source, use)
    else:
        mask_obs, cell_mask = values.without_empty(mask_obs, cell_mask)
    if chooses_genes:
        mask_var = gene_mask = _most_variable_genes(adata, source, use, cell_mask, workers)
    elif axis == "var" and is_default_mask and mask_var is None and not np.all(values.well_counted):
        mask_var = gene_mask = values.well_counted[columns_of_genes(adata, use, gene_mask)]
        logg.info(f"    left out {np.sum(~gene_mask):,} genes that are barely counted")
    record_axis = other_axis(axis)
    records = np.flatnonzero(cell_mask if record_axis == "obs" else gene_mask)
    # `.raw` and embeddings have other columns than `.var`. All are used, unless it is needed.
    follows_var = needs_var or not (use == "raw" or use.startswith("obsm."))
    columns = columns_of_genes(adata, use, gene_mask) if follows_var else np.arange(n_columns)
    n_only_in_raw = 0
    if use == "raw" and follows_var and (mask_var is None or chooses_genes):
        n_only_in_raw = adata.raw.n_vars - adata.n_vars
    donor = _optional_codes(adata, record_axis, record_donor_key, "resample_by", records)
    batch = _optional_codes(adata, record_axis, record_batch_key, "batch_key", records)

    # Turn the matrix so that its rows are the records.
    if axis == "var":
        source = by_row(source, use)
        elements = _masked_elements(adata, axis, gene_mask, Matrix.of(source, records, columns))
    elif groupby is None:
        matrix = Matrix.of(source, columns, np.flatnonzero(cell_mask))
        elements = _masked_elements(adata, axis, cell_mask, matrix)
    else:
        elements = _group_means(
            adata, source, use, cell_mask, columns, groupby, cell_donor_key, workers
        )

    params = {
        "axis": axis,
        "use": use,
        "mask_obs": storable_mask(mask_obs, cell_mask),
        "mask_var": storable_mask(mask_var, gene_mask),
        "groupby": groupby,
        "resample_by": resample_by,
        "batch_key": batch_key,
        "covariates": covariates,
    }

    # Attach what is to be adjusted for.
    matrix = elements.matrix
    fitted_exactly = None
    if of_samples:
        matrix, fitted_exactly = of_samples.take_out(
            adata, matrix, elements.names, elements.positions, workers
        )
    if record_covariates and for_modules:
        batch, terms = batches_and_terms(adata, record_axis, record_covariates, records, batch)
        matrix = replace(matrix, covariates=terms)
    elif record_covariates:
        terms = covariate_terms(adata, record_axis, record_covariates, records)
        matrix = replace(matrix, covariates=terms)
    if for_modules:
        matrix, params["adjust_depth"] = _with_depth(adata, matrix, adjust_depth, workers)
    else:
        params["zero_center"] = zero_center
    if batch is not None:
        matrix = replace(matrix, batch=batch)
    is_adjusted = batch is not None or matrix.covariates.size > 0

    return Selection(
        axis=axis,
        data=Input(_with_ascending_rows(matrix), elements.names, is_adjusted, donor, zero_center),
        positions=elements.positions,
        records=records if follows_var else None,
        params=params,
        groups=elements.groups,
        cells=elements.cells,
        n_only_in_raw=n_only_in_raw,
        all_genes_asked=not is_default_mask,
        fitted_exactly=fitted_exactly,
    )


def _check_groupby(groupby: str | None, axis: Axis) -> None:
    if groupby is not None and axis != "obs":
        msg = (
            f"{option('groupby')} clusters groups of {cell_noun()}s, "
            f"so it needs {option_set('axis', 'obs')}."
        )
        raise ValueError(msg)


def _refuse_embedding(use: str) -> None:
    if not use.startswith("obsm."):
        return
    # `svhc-sc modules` gets here too, and has no --axis.
    by_cells = worded(python="axis='obs'", command="`svhc-sc run --axis obs`")
    msg = (
        f"The columns of {option_set('use', use)} are not genes, so it needs {by_cells}, and "
        f"cannot be combined with {option('mask_var')}, nor with a {option('resample_by')}, "
        f"{option('batch_key')} or {option('covariates')} that describes genes."
    )
    raise ValueError(msg)


def default_mask_var(adata: AnnData, use: str) -> str | None:
    if not use.startswith("obsm.") and has_column(adata, "var", "highly_variable"):
        return "highly_variable"
    return None


def _most_variable_genes(
    adata: AnnData, by_gene: Any, use: str, cell_mask: np.ndarray, workers: Workers
) -> np.ndarray:
    """A mask of the genes that vary most among the samples that can be clustered."""
    rows = columns_of_genes(adata, use, np.ones(adata.n_vars, dtype=bool))
    samples = np.flatnonzero(cell_mask)
    if len(samples) < MIN_ELEMENTS:  # the core will say so
        return np.ones(adata.n_vars, dtype=bool)
    matrix = Matrix.of(by_gene, rows, samples)
    summary = summarise(matrix, 1, workers)
    check_finite(summary, names_of(adata, "obs")[samples])
    is_usable = summary.flaws() == ""
    if is_usable.any():
        matrix = matrix.take_elements(np.flatnonzero(is_usable))
    logg.info(f"    using the {N_VARIABLE_GENES:,} most variable of {adata.n_vars:,} genes")
    return np.isin(np.arange(adata.n_vars), most_variable_records(matrix, N_VARIABLE_GENES))


def _donor_keys(
    adata: AnnData, groupby: str | None, resample_by: str | None
) -> tuple[str | None, str | None]:
    """Return `resample_by` as (the records' column, the grouped cells' column), with one None.

    With `groupby` it describes the cells, unless only `.var` has it.
    """
    in_var = has_column(adata, "var", resample_by)
    in_obs = has_column(adata, "obs", resample_by)
    if groupby is None or (in_var and not in_obs):
        return resample_by, None
    return None, resample_by


def columns_of_genes(adata: AnnData, use: str, gene_mask: np.ndarray) -> np.ndarray:
    """Where the chosen rows of `.var` are among the columns of the matrix."""
    genes = np.flatnonzero(gene_mask)
    return raw_columns(adata, genes) if use == "raw" else genes


def _optional_codes(
    adata: AnnData, axis: Axis, name: str | None, option_name: str, rows: np.ndarray
) -> np.ndarray | None:
    if name is None:
        return None
    return label_codes(adata, axis, name, option_name, rows)


def storable_mask(given: Any, resolved: np.ndarray) -> str | np.ndarray | None:
    """A column is stored by its name, and any other mask as booleans."""
    return given if isinstance(given, str | None) else resolved


def _masked_elements(adata: AnnData, axis: Axis, mask: np.ndarray, matrix: Matrix) -> _Elements:
    positions = np.flatnonzero(mask)
    return _Elements(matrix, names_of(adata, axis)[positions], positions)


def _group_means(
    adata: AnnData,
    source: Any,
    use: str,
    cell_mask: np.ndarray,
    columns: np.ndarray,
    groupby: str,
    donor_key: str | None,
    workers: Workers,
) -> _Elements:
    """Average each group's cells, in one pass over the matrix."""
    groups = groups_of(adata, "obs", groupby)
    groups[~cell_mask] = np.nan
    gene_names = feature_names(adata, use, source.shape[1])[columns]
    cells = np.flatnonzero(groups.codes >= 0)
    # The mask may leave a group without cells, so the others are numbered anew.
    positions, group_of_cell = np.unique(groups.codes[cells], return_inverse=True)
    by_cell = Matrix.of(by_row(source, use), cells, columns)

    n_genes = len(columns)
    n_groups = len(positions)
    if n_genes and n_groups:
        donor = _optional_codes(adata, "obs", donor_key, "resample_by", cells)
        summary = summarise(replace(by_cell, batch=group_of_cell), n_groups, workers)
        check_finite(summary, gene_names)
        means = summary.batch_means(np.nan).T
        grouped_cells = GroupedCells(by_cell, group_of_cell, donor, summary)
    else:  # the core will say that there are too few
        means = np.empty((n_genes, n_groups))
        grouped_cells = None

    matrix = Matrix.of(means, np.arange(n_genes), np.arange(n_groups))
    names = np.array(groups.categories.astype(str))[positions].astype(object)
    return _Elements(matrix, names, positions, groups, grouped_cells)


def _with_depth(
    adata: AnnData, matrix: Matrix, adjust_depth: Any, workers: Workers
) -> tuple[Matrix, str | bool]:
    """Add sequencing depth to the covariates, if there is one. Also return its origin."""
    depth, origin = find_depth(adata, adjust_depth, matrix.source, matrix.rows, workers)
    if depth is None:
        return matrix, origin
    terms = depth_terms(depth)
    covariates = np.hstack([matrix.covariates, terms])
    return replace(matrix, covariates=covariates, n_depth_terms=terms.shape[1]), origin


def _with_ascending_rows(matrix: Matrix) -> Matrix:
    """The core reads records in stored order, but `.raw` may hold the genes in another."""
    if np.any(np.diff(matrix.rows) < 0):
        return replace(matrix, source=matrix.source[matrix.rows], rows=np.arange(matrix.n_records))
    return matrix


# --- `batch_key` and `covariates` that describe the samples, when samples are what is clustered ---

_BYTES_PER_VALUE = 40  # five dense copies in double precision
_FULL_LEVERAGE = 1 - 1e-6


@dataclass(frozen=True)
class SampleColumns:
    """Those of `batch_key` and `covariates` that are columns of `.obs`."""

    batch_key: str | None = None
    covariates: tuple[str, ...] = ()

    @classmethod
    def among(cls, adata: AnnData, batch_key: Any, covariates: Any) -> SampleColumns:
        """A name that `.var` has too describes the genes."""
        names = () if covariates is None else covariates
        return cls(
            batch_key if _is_of_samples(adata, batch_key, "batch_key") else None,
            tuple(name for name in names if _is_of_samples(adata, name, "covariates")),
        )

    def __bool__(self) -> bool:
        return self.batch_key is not None or bool(self.covariates)

    def refuse_with_groups(self) -> None:
        if not self:
            return
        named = option("covariates" if self.batch_key is None else "batch_key")
        corrected = worded(
            python="data that is corrected already, as by `sc.pp.combat` or use='obsm.X_harmony'",
            command="data that is corrected already, as by --use obsm.X_harmony",
        )
        msg = (
            f"With {option('groupby')}, {named} cannot adjust for a column of "
            f"{annotations_of('obs')}, such as {self.batch_key or self.covariates[0]!r}. Pass "
            f"batches as {option('resample_by')}, so that a clade must hold across them, or take "
            f"{corrected}."
        )
        raise ValueError(msg)

    def take_out(
        self, adata: AnnData, matrix: Matrix, names: np.ndarray, rows: np.ndarray, workers: Workers
    ) -> tuple[Matrix, np.ndarray | None]:
        """Adjust each gene of `matrix`, whose elements are these `rows` of `.obs`.

        Also returns the names of the samples of which adjusting leaves nothing.
        """
        if matrix.n_records == 0 or matrix.n_elements == 0:  # the core will say so
            return matrix, None
        summary = summarise(matrix, 1, workers)
        check_finite(summary, names)
        # An empty sample stays as it is, and so is left out later.
        usable = np.flatnonzero(summary.flaws() == "")
        if len(usable) < MIN_ELEMENTS:
            return matrix, None

        terms = self._terms(adata, rows[usable])
        memory.require(
            _BYTES_PER_VALUE * matrix.n_elements * (matrix.n_records + terms.shape[1]),
            f"Adjusting {matrix.n_elements:,} {cells_or_samples()} in {matrix.n_records:,} genes",
            f"Use fewer genes with {option('mask_var')}, or an embedding with {option('use')}.",
        )
        values = load(matrix, workers)
        values[usable] = without_effects(values[usable], terms)
        adjusted = Matrix.of(
            np.ascontiguousarray(values.T), np.arange(matrix.n_records), np.arange(len(values))
        )
        return adjusted, names[usable][leverage(terms) > _FULL_LEVERAGE]

    def _terms(self, adata: AnnData, rows: np.ndarray) -> np.ndarray:
        terms = covariate_terms(adata, "obs", list(self.covariates), rows)
        if self.batch_key is None:
            return terms
        batch = label_codes(adata, "obs", self.batch_key, "batch_key", rows)
        return np.hstack(
            [terms, indicator_terms(batch, repr(self.batch_key), "Use fewer batches.")]
        )


def check_adjustment(fitted_exactly: np.ndarray) -> None:
    """Refuse samples that cannot be told from their batch."""
    if len(fitted_exactly):
        msg = (
            f"{option('batch_key')} or {option('covariates')} would leave nothing of "
            f"{listing(fitted_exactly, 5)}, as when a sample is alone in its batch. "
            f"Merge such batches, adjust for less, or leave those out with {option('mask_obs')}."
        )
        raise ValueError(msg)


def _is_of_samples(adata: AnnData, name: Any, option_name: str) -> bool:
    if not isinstance(name, str) or has_column(adata, "var", name):
        return False
    # A name that neither table has was most likely meant for `.obs`, so it is refused as such.
    column(adata, "obs", name, option_name)
    return True
