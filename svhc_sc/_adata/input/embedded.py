"""From an AnnData and the options of `tl.populations` to an embedding of the selected cells."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ..._core.data.matrix import Matrix, as_rows, is_dask, is_in_memory
from ..._core.data.prepare import check_finite
from ..._core.data.summary import summarise
from ..._core.populations.cells import chunks
from ..._core.populations.embedding import principal_components
from ..._core.populations.search import FEWEST_TO_DIVIDE
from ..._core.runtime import memory
from ..._core.runtime.audience import cell_noun, cells_or_samples, option, option_set, worded
from ..._core.runtime.workers import Workers
from ..columns import groups_of, label_codes, listing
from ..messages import warn
from .covariates import covariate_terms
from .masks import resolve_mask
from .select import columns_of_genes, default_mask_var, storable_mask
from .sources import (
    BYTES_PER_LOADED_VALUE,
    by_row,
    feature_names,
    find_matrix,
)
from .study import Values

_FEWEST_DEGREES_OF_FREEDOM = 2  # with one, the cells lie on a line whatever they are


class GivenGroups(NamedTuple):
    """The groups of `groupby`. A mask may leave some without cells, so they are numbered anew."""

    categories: pd.Index  # those in use, even by masked cells only
    positions: np.ndarray  # where each group is among them
    of_cell: np.ndarray


@dataclass(frozen=True, eq=False)
class EmbeddedCells:
    """The cells that a run tests. The arrays have a row for each."""

    positions: np.ndarray  # in `.obs`
    embedding: np.ndarray  # it may be the user's own array
    batch: np.ndarray | None
    covariates: np.ndarray | None
    groups: GivenGroups | None
    unplaced: np.ndarray
    """The positions of selected cells that are left out, since values are missing."""
    n_genes: int | None
    """How many genes the embedding was made from. None if it is the user's."""
    params: dict[str, Any]
    """The options that made the selection, as plain values."""


def embed(
    adata: AnnData,
    values: Values,
    workers: Workers,
    *,
    use: str,
    mask_obs: Any,
    mask_var: Any,
    groupby: str | None,
    batch_key: str | None,
    covariates: list[str] | None,
    seed: int,
) -> EmbeddedCells:
    """Select the cells, and read or compute their embedding.

    `mask_var=...` takes the highly variable genes, if they are marked and genes are read.
    """
    cell_mask = resolve_mask(adata, "obs", mask_obs)
    mask_obs, cell_mask = values.without_empty(mask_obs, cell_mask)
    groups = None if groupby is None else _read_groups(adata, groupby)
    cells = np.flatnonzero(cell_mask if groups is None else cell_mask & (groups.codes >= 0))
    _check_enough_cells(len(cells), groupby)

    n_genes = None
    if use.startswith("obsm."):
        _refuse_gene_mask(use, mask_var)
        mask_var = None
        embedding = _stored_embedding(adata, use, cells)
    else:
        source = _matrix_in_memory(adata, values.source, use)
        columns, mask_var = _choose_genes(adata, use, mask_var, source.shape[1])
        n_genes = len(columns)
        gene_names = feature_names(adata, use, source.shape[1])[columns]
        embedding = _components(Matrix.of(source, cells, columns), gene_names, seed, workers)

    is_placed = _placed_cells(adata, use, embedding, cells)
    unplaced = cells[~is_placed]
    if len(unplaced):
        _warn_about_unplaced(adata, use, unplaced)
        cells = cells[is_placed]
        _check_enough_cells(len(cells), groupby)
        embedding = embedding[is_placed]

    given = None
    if groups is not None:
        codes = groups.codes[cells].astype(np.int64)
        given = GivenGroups(groups.categories, *np.unique(codes, return_inverse=True))

    batch = None if batch_key is None else label_codes(adata, "obs", batch_key, "batch_key", cells)
    terms = None if covariates is None else covariate_terms(adata, "obs", covariates, cells)
    _check_degrees_of_freedom(len(cells), batch, terms)

    params = {
        "axis": "obs",
        "use": use,
        "mask_obs": storable_mask(mask_obs, cell_mask),
        "mask_var": mask_var,
        "groupby": groupby,
        "batch_key": batch_key,
        "covariates": covariates,
    }
    return EmbeddedCells(
        positions=cells,
        embedding=embedding,
        batch=batch,
        covariates=terms,
        groups=given,
        unplaced=unplaced,
        n_genes=n_genes,
        params=params,
    )


def _read_groups(adata: AnnData, groupby: str) -> pd.Categorical:
    groups = groups_of(adata, "obs", groupby)
    names = groups.categories.astype(str)  # as they are stored
    if not names.is_unique:
        msg = (
            f"{option('groupby')}: {groupby!r} has {listing(names[names.duplicated()])} both as "
            "text and as a number. Write all its labels as text."
        )
        raise ValueError(msg)
    return groups


def _stored_embedding(adata: AnnData, use: str, cells: np.ndarray) -> np.ndarray:
    """The rows of `cells` as a dense array of floats. It is no copy if it need not be."""
    source = find_matrix(adata, use)
    if source.shape[1] == 0:
        msg = f"{option_set('use', use)} has no columns. Choose another with {option('use')}."
        raise ValueError(msg)
    is_whole = len(cells) == adata.n_obs
    is_ready = isinstance(source, np.ndarray) and source.dtype in (np.float32, np.float64)
    if not (is_whole and is_ready):
        memory.require(
            BYTES_PER_LOADED_VALUE * adata.n_obs * source.shape[1],
            f"Loading {option_set('use', use)}",
            "Use an embedding with fewer dimensions.",
        )

    if not is_in_memory(source):
        source = source.compute() if is_dask(source) else source[:]
    embedding = as_rows(source)
    if not is_whole:
        embedding = embedding[cells]
    if sparse.issparse(embedding):
        embedding = embedding.toarray()
    return embedding if embedding.dtype == np.float32 else embedding.astype(np.float64, copy=False)


def _matrix_in_memory(adata: AnnData, source: Any, use: str) -> Any:
    if is_in_memory(source):
        return by_row(source, use)
    cure = worded(
        python="Run `sc.pp.pca` first, pass an embedding as `use`, or load the data with "
        "`adata.to_memory()`.",
        command="Pass an embedding as --use, or leave out --backed.",
    )
    msg = (
        "Data on disk or in Dask is tested through an embedding, and not through its genes. "
        f"{cure} Its embeddings are: {listing(adata.obsm)}."
    )
    raise ValueError(msg)


def _choose_genes(
    adata: AnnData, use: str, mask_var: Any, n_columns: int
) -> tuple[np.ndarray, str | np.ndarray | None]:
    """Return the matrix's columns that `mask_var` selects, and the mask as it is to be stored."""
    is_default = mask_var is ...
    if is_default:
        mask_var = default_mask_var(adata, use)
    if mask_var is None:  # `.raw` may have more columns than `.var` has rows
        return np.arange(n_columns), None
    gene_mask = resolve_mask(adata, "var", mask_var, by_default=is_default)
    return columns_of_genes(adata, use, gene_mask), storable_mask(mask_var, gene_mask)


def _components(matrix: Matrix, gene_names: np.ndarray, seed: int, workers: Workers) -> np.ndarray:
    """Check the selected data, and compute the principal components of the genes that vary."""
    varying = np.empty(0, np.int64)
    if matrix.n_elements:
        summary = summarise(matrix, 1, workers)
        check_finite(summary, gene_names)
        varying = np.flatnonzero(summary.high > summary.low)
    if len(varying) == 0:
        msg = (
            f"None of the {matrix.n_elements:,} selected genes varies among the {cell_noun()}s. "
            f"Check {option('mask_var')} and {option('mask_obs')}."
        )
        raise ValueError(msg)
    return principal_components(matrix.take_elements(varying), summary.mean[varying], seed)


def _placed_cells(adata: AnnData, use: str, embedding: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """A mask of the rows without NaN. Infinite values are refused."""
    is_placed = np.empty(len(cells), dtype=bool)
    for block in chunks(len(cells)):
        is_placed[block] = np.isfinite(embedding[block]).all(axis=1)
    suspects = np.flatnonzero(~is_placed)
    infinite = suspects[np.isinf(embedding[suspects]).any(axis=1)]
    if len(infinite):
        msg = (
            f"Found infinite values in {option_set('use', use)}, for "
            f"{listing(adata.obs_names[cells[infinite]], 5)}. Compute the embedding again, or "
            f"leave those {cell_noun()}s out with {option('mask_obs')}."
        )
        raise ValueError(msg)
    return is_placed


def _warn_about_unplaced(adata: AnnData, use: str, unplaced: np.ndarray) -> None:
    if use.startswith("obsm."):
        reason = f"have missing values in {option_set('use', use)}"
    else:
        reason = "have no observed value"
    warn(
        f"Left out {len(unplaced):,} {cells_or_samples()} that {reason}: "
        f"{listing(adata.obs_names[unplaced], 5)}. They have no population, and are listed in the "
        "result's 'excluded'."
    )


def _refuse_gene_mask(use: str, mask_var: Any) -> None:
    if mask_var is not None and mask_var is not ...:
        msg = (
            f"The columns of {option_set('use', use)} are not genes, so it cannot be combined with "
            f"{option('mask_var')}. Leave out one of them."
        )
        raise ValueError(msg)


def _check_enough_cells(n_cells: int, groupby: str | None) -> None:
    if n_cells >= FEWEST_TO_DIVIDE:
        return
    cure = f"Check {option('mask_obs')}"
    if groupby is not None:
        cure += f", and that they have a label in {groupby!r}"
    msg = (
        f"Too few {cells_or_samples()} to show a gap: found {n_cells}, need at least "
        f"{FEWEST_TO_DIVIDE}. {cure}."
    )
    raise ValueError(msg)


def _check_degrees_of_freedom(
    n_cells: int, batch: np.ndarray | None, covariates: np.ndarray | None
) -> None:
    n_means = 1 if batch is None else int(batch.max()) + 1
    n_slopes = 0 if covariates is None else covariates.shape[1]
    if n_cells - n_means - n_slopes < _FEWEST_DEGREES_OF_FREEDOM:
        msg = (
            f"{option('batch_key')} and {option('covariates')} have {n_means + n_slopes:,} terms, "
            f"which leave too little of {n_cells:,} {cells_or_samples()} to test. Adjust for fewer."
        )
        raise ValueError(msg)
