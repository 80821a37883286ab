"""From an AnnData and the options of `tl.populations` to an embedding of the selected cells."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ..._core.data.adjustment import log_depth
from ..._core.data.checked import summarise
from ..._core.data.matrix import Matrix, as_rows, is_dask, is_in_memory
from ..._core.data.normalisation import is_bulk, judge_scale, sample_rows
from ..._core.data.prepare import check_finite
from ..._core.populations.cells import chunks, principal_components
from ..._core.populations.pair import ArtefactFinder
from ..._core.populations.search import FEWEST_TO_DIVIDE
from ..._core.runtime import memory
from ..._core.runtime.audience import cell_noun, cells_or_samples, option, option_set, worded
from ..._core.runtime.workers import Workers
from ..columns import groups_of, has_column, label_codes, listing
from ..messages import warn
from .covariates import covariate_terms, depth_column
from .select import columns_of_genes, default_mask_var, storable_mask
from .sources import (
    BYTES_PER_LOADED_VALUE,
    by_row,
    feature_names,
    find_matrix,
    names_a_slot,
    resolve_mask,
    resolve_use,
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


# --- Which matrix `tl.populations` reads. docs/populations.md has the rule ---

# These are matched to keys of `.obsm`, in lower case.
_LAYOUT = re.compile(
    r"umap|t[-_]?sne|draw_graph|force_?(atlas|directed)|phate|(pac|tri|dens)map|largevis"
    r"|(?<![a-z])(mde|fle|fa2)(?![a-z])"
)
_INTEGRATED = re.compile(
    r"harmony|scanorama|(sc|scan|total|multi|peak|sys|mr)vi|scpoli|scgen|scglue|mnn|liger|inmf"
    r"|combat|integrated|corrected|(?<![a-z])(cca|rpca)(?![a-z])"
)
_NOT_TO_CHOOSE = re.compile(
    r"^_|spatial|normali[sz]ed|denoised|expression"  # scvi-tools keeps such things there too
    r"|(?<![a-z])(un|non?|pre|before)[-_.]?(integ|correct|harmony)"
)
_PCA_KEYS = ("pca", "X_pca")  # scanpy 2's, and scanpy 1's

# Cells are often stored batch by batch, so the sample is spread out, in runs that read quickly.
_N_RUNS = 8
_ROWS_PER_RUN = 64
_ROUNDING = 1e-3  # relative; what single precision and scanpy's solvers leave
# A share of the variance in some direction. Clipping scaled genes leaves less unexplained, and
# taking out a batch effect that is wide enough for a gap leaves over half.
_MOST_UNEXPLAINED = 0.3
_OFF_CENTRE = 0.5  # standard deviations; integration moves the mean of all cells far less
_USUAL_CLIP = 10  # of scaled genes, in scanpy's tutorials and in Seurat


def choose_embedding(
    adata: AnnData,
    *,
    use: Any,
    layer: str | None,
    mask_obs: Any,
    mask_var: Any,
    normalize: bool,
) -> tuple[str, str]:
    """Return the matrix to read, as "X" or "obsm.<key>" or the like, and a phrase that says why.

    With `normalize`, a PCA of values that the run would normalise is stale.
    """
    if use is not None or layer is not None or mask_var is not ...:
        return _as_asked(adata, use, layer), "as asked"

    candidates = [key for key in adata.obsm if _may_be_chosen(key)]
    recorded = _embedding_of_neighbours(adata)
    if recorded in candidates and not _why_stale(adata, str(recorded), mask_obs, normalize):
        return f"obsm.{recorded}", "on which the neighbours were found"

    integrated = [key for key in candidates if _INTEGRATED.search(key.lower())]
    if len(integrated) > 1:
        msg = (
            f"There are several integrated embeddings: {listing(integrated)}. Choose one, as in "
            f"{option_set('use', integrated[0])}."
        )
        raise ValueError(msg)
    if integrated:
        return f"obsm.{integrated[0]}", "the integrated embedding"

    key = pca_key(adata)
    if key is None:
        return "X", "since there is no PCA or integrated embedding"
    fault = _why_stale(adata, key, mask_obs, normalize)
    if fault is None:
        return f"obsm.{key}", "the stored components"
    if adata.X is None or not is_in_memory(adata.X):
        cure = worded(python=f"Run `sc.pp.pca` on these {cells_or_samples()}", command="Renew it")
        msg = (
            f"{key!r} {fault}, and components are computed anew only from an X in memory. "
            f"{cure}, load the data, or pass {option_set('use', key)} to test it all the same."
        )
        raise ValueError(msg)
    return "X", f"since {key!r} {fault}"


def pca_key(adata: AnnData) -> str | None:
    return next((key for key in _PCA_KEYS if key in adata.obsm), None)


def refuse_layout(use: str) -> str:
    """Return `use`, unless it names a layout that was made for the eye."""
    if use.startswith("obsm.") and _LAYOUT.search(use.lower()):
        msg = (
            f"{option_set('use', use)} is a layout for plots. UMAP, t-SNE and the like make gaps "
            f"and clumps of their own, so no test on them holds. Leave out {option('use')}, or "
            "pass the embedding that the layout was made from."
        )
        raise ValueError(msg)
    return use


def _as_asked(adata: AnnData, use: Any, layer: str | None) -> str:
    if isinstance(use, str) and not names_a_slot(use):
        if use in adata.obsm and use in adata.layers:
            msg = (
                f"{option_set('use', use)} is both an embedding and a layer. Pass "
                f"{option_set('use', f'obsm.{use}')} or {option_set('layer', use)}."
            )
            raise ValueError(msg)
        if use in adata.layers:
            msg = f"{option_set('use', use)} is a layer. Pass {option_set('layer', use)}."
            raise ValueError(msg)
        use = f"obsm.{use}"
    return refuse_layout(resolve_use(use, layer))


def _may_be_chosen(key: str) -> bool:
    return not (_LAYOUT.search(key.lower()) or _NOT_TO_CHOOSE.search(key.lower()))


def _embedding_of_neighbours(adata: AnnData) -> str | None:
    """The `use_rep` of the usual graph, or else the one that all graphs under other keys share."""
    recorded = {
        key: str(entry["params"]["use_rep"])
        for key, entry in adata.uns.items()
        if isinstance(entry, Mapping) and "connectivities_key" in entry
        if "use_rep" in entry.get("params", ())
    }
    distinct = set(recorded.values())
    return recorded.get("neighbors", distinct.pop() if len(distinct) == 1 else None)


def _why_stale(adata: AnnData, key: str, mask_obs: Any, normalize: bool) -> str | None:
    """What is wrong with a PCA of scanpy's. None if it is fresh, or if it is the user's own."""
    uns_key, varm_key = ("pca", "PCs") if key == "X_pca" else (key, key)
    entry = adata.uns.get(uns_key)
    entry = entry if isinstance(entry, Mapping) and "variance" in entry else {}
    if not entry and varm_key not in adata.varm:
        return None
    params = entry.get("params", {})
    scores = _dense(find_matrix(adata, f"obsm.{key}"))
    n_components = scores.shape[1]
    ddof = int(params.get("zero_center", True))  # as scikit-learn's two solvers have it
    spread = np.array([score.std(ddof=ddof, dtype=np.float64) for score in scores.T])
    if not (n_components and (spread > 0).all()):
        return None

    # Is it of these cells?
    variance = _dense(entry.get("variance", ()))[:n_components]
    is_recorded = len(variance) == n_components
    has_variance = is_recorded and np.allclose(
        spread**2, variance, rtol=_ROUNDING, atol=_ROUNDING**2 * variance[0]
    )
    spread = np.maximum(spread, _ROUNDING * spread.max())  # the last may be rounding error
    offset = np.abs(scores.mean(axis=0, dtype=np.float64) / spread).max()

    # Is it of these values?
    layer = params.get("layer")
    unexplained, is_raw = _projection_error(adata, layer, varm_key, scores, spread)
    is_projection = unexplained < _ROUNDING
    # Counts have not been corrected, and cannot show what was computed from their logs.
    has_changed = unexplained > _MOST_UNEXPLAINED and not is_raw

    is_cut_out = is_recorded and offset > _OFF_CENTRE and not has_changed and bool(ddof)
    if not (has_variance or is_projection or is_cut_out):
        return None
    if is_projection and is_raw and normalize:
        return "is a PCA of values that were not normalised"
    if not (has_variance or offset < _ROUNDING) or not resolve_mask(adata, "obs", mask_obs).all():
        return f"is a PCA of more {cells_or_samples()} than these"
    return "is a PCA from before the data changed" if has_changed else None


def _projection_error(
    adata: AnnData, layer: str | None, varm_key: str, scores: np.ndarray, spread: np.ndarray
) -> tuple[float, bool]:
    """Project some cells on the loadings. Also say whether the values need normalising.

    The error is the share of the scores' variance that this misses, in the worst direction. It is
    NaN if the loadings or the data are not to be had.
    """
    source = adata.X if layer is None else adata.layers.get(layer)
    is_by_gene_on_disk = getattr(source, "format", None) == "csc" and not is_in_memory(source)
    if source is None or is_by_gene_on_disk or varm_key not in adata.varm:
        return np.nan, False
    loadings = np.nan_to_num(_dense(adata.varm[varm_key])[:, : scores.shape[1]])
    genes = np.flatnonzero(loadings.any(axis=1))
    if loadings.shape[1] < scores.shape[1] or not len(genes):
        return np.inf, False

    edges = np.linspace(0, adata.n_obs, _N_RUNS + 1).astype(int).tolist()
    runs = [slice(a, min(a + _ROWS_PER_RUN, b)) for a, b in pairwise(edges) if b > a]
    values = np.nan_to_num(np.vstack([_dense(source[run][:, genes]) for run in runs]))
    stored = np.vstack([scores[run] for run in runs])
    stored = (stored - stored.mean(axis=0)) / spread

    errors = []
    for scaled in _scalings(adata, values, genes):
        projected = scaled @ loadings[genes] / spread
        projected -= projected.mean(axis=0)
        projected *= np.sign((projected * stored).sum(axis=0))  # users flip axes for their plots
        errors.append(np.linalg.norm(stored - projected, 2) ** 2 / len(stored))
    return min(errors), judge_scale(sample_rows(source)) is not None


def _scalings(adata: AnnData, values: np.ndarray, genes: np.ndarray) -> Iterator[np.ndarray]:
    """The values as the PCA may have seen them. Scaling genes is no correction."""
    yield values
    mean, sd = values.mean(axis=0), values.std(axis=0)
    if has_column(adata, "var", "mean") and has_column(adata, "var", "std"):  # from `sc.pp.scale`
        mean, sd = (_dense(adata.var[name])[genes] for name in ("mean", "std"))
        yield values * np.nan_to_num(sd)
    z_scores = np.nan_to_num((values - mean) / np.where(sd > 0, sd, 1))
    yield z_scores
    yield z_scores.clip(-_USUAL_CLIP, _USUAL_CLIP)


def _dense(values: Any) -> np.ndarray:
    if is_dask(values):
        values = values.compute()
    return values.toarray() if sparse.issparse(values) else np.asarray(values)


# --- What can part cells of one type: their depth, and the step from no count of a gene to one ---


def artefact_finder(adata: AnnData, source: Any, cells: np.ndarray) -> ArtefactFinder | None:
    """For single cells, a function from some of `cells` and a side to what may have parted them.

    `source` holds their expression. It is read only if it is in memory and has its zeros.
    """
    depth = depth_column(adata, cells)
    has_zeros = is_unlogged = False
    if is_in_memory(source) and source.shape[1]:
        sample = np.nan_to_num(sample_rows(source))
        has_zeros = not (sample < 0).any() and sample.any()
        if has_zeros and is_bulk(np.count_nonzero(sample, axis=0) / len(sample)):
            return None
        is_unlogged = judge_scale(sample) is not None
    if not has_zeros:
        return None if depth is None else lambda tested, _: log_depth(depth[tested])[None]
    if getattr(source, "format", "csr") != "csr":
        source = as_rows(source)

    def find(tested: np.ndarray, on_side: np.ndarray) -> np.ndarray:
        values = sparse.csr_array(source[cells[tested]], dtype=np.float64)
        values.data = np.nan_to_num(np.log1p(values.data) if is_unlogged else values.data)
        suspects = [log_depth((values > 0).sum(axis=1) if depth is None else depth[tested])]
        contrast = np.where(on_side, 1 / on_side.sum(), -1 / (~on_side).sum())
        squares = np.square(contrast @ values)
        if squares.max() > squares.sum() / 2:  # one gene is most of the difference
            suspects.append(values[:, [squares.argmax()]].toarray().ravel())
        return np.array(suspects)

    return find
