"""The input of `tl.populations`: choosing an embedding, and reading or computing it.

docs/populations.md has the rule by which one is chosen.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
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
from ..columns import groups_of, has_column, in_memory, label_codes, listing
from ..messages import warn
from . import sources
from .covariates import covariate_terms, depth_column
from .select import default_mask_var, storable_mask
from .sources import feature_names, find_matrix, resolve_mask
from .study import Values

_FEWEST_DEGREES_OF_FREEDOM = 2  # with one, the cells lie on a line whatever they are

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
    unplaced: np.ndarray  # the positions of cells that are left out, since values are missing
    n_genes: int | None  # that the embedding was made from; None if it is the user's
    params: dict[str, Any]  # the options that made the selection, as plain values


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
    mask_obs, cell_mask = values.without_empty(mask_obs, resolve_mask(adata, "obs", mask_obs))
    groups = None if groupby is None else groups_of(adata, "obs", groupby)
    if groups is not None and not (names := groups.categories.astype(str)).is_unique:
        raise ValueError(
            f"{option('groupby')}: {groupby!r} has {listing(names[names.duplicated()])} both as "
            "text and as a number. Write all its labels as text."
        )
    cells = np.flatnonzero(cell_mask if groups is None else cell_mask & (groups.codes >= 0))
    _check_enough_cells(len(cells), groupby)

    is_default_mask = mask_var is ...
    if is_default_mask:
        mask_var = default_mask_var(adata, use)
    n_genes = None
    if not use.startswith("obsm."):
        columns = np.arange(values.source.shape[1])  # `.raw` may have more than `.var` has rows
        if mask_var is not None:
            gene_mask = resolve_mask(adata, "var", mask_var, by_default=is_default_mask)
            columns = sources.columns_of_genes(adata, use, np.flatnonzero(gene_mask))
            mask_var = storable_mask(mask_var, gene_mask)
        n_genes = len(columns)
        embedding = _components(adata, Matrix.of(values.source, cells, columns), use, seed, workers)
    elif mask_var is None:
        embedding = _stored_embedding(adata, use, cells)
    else:
        raise ValueError(
            f"The columns of {option_set('use', use)} are not genes, so it cannot be combined with "
            f"{option('mask_var')}. Leave out one of them."
        )

    is_placed = _placed_cells(adata, use, embedding, cells)
    unplaced = cells[~is_placed]
    if len(unplaced):
        cells = cells[is_placed]
        _check_enough_cells(len(cells), groupby)
        embedding = embedding[is_placed]
    given = None
    if groups is not None:
        codes = groups.codes[cells].astype(np.int64)
        given = GivenGroups(groups.categories, *np.unique(codes, return_inverse=True))

    batch = None if batch_key is None else label_codes(adata, "obs", batch_key, "batch_key", cells)
    terms = None if covariates is None else covariate_terms(adata, "obs", covariates, cells)
    n_terms = 1 if batch is None else int(batch.max()) + 1
    n_terms += 0 if terms is None else terms.shape[1]
    if len(cells) - n_terms < _FEWEST_DEGREES_OF_FREEDOM:
        raise ValueError(
            f"{option('batch_key')} and {option('covariates')} have {n_terms:,} terms, which leave "
            f"too little of {len(cells):,} {cells_or_samples()} to test. Adjust for fewer."
        )

    params: dict[str, Any] = {"axis": "obs", "use": use}
    params["mask_obs"] = storable_mask(mask_obs, cell_mask)
    params.update(mask_var=mask_var, groupby=groupby, batch_key=batch_key, covariates=covariates)
    return EmbeddedCells(cells, embedding, batch, terms, given, unplaced, n_genes, params)


def _check_enough_cells(n_cells: int, groupby: str | None) -> None:
    if n_cells < FEWEST_TO_DIVIDE:
        labelled = "" if groupby is None else f", and that they have a label in {groupby!r}"
        raise ValueError(
            f"Too few {cells_or_samples()} to show a gap: found {n_cells}, need at least "
            f"{FEWEST_TO_DIVIDE}. Check {option('mask_obs')}{labelled}."
        )


def _stored_embedding(adata: AnnData, use: str, cells: np.ndarray) -> np.ndarray:
    """The rows of `cells` as a dense array of floats. It is no copy if it need not be."""
    source = find_matrix(adata, use)
    if source.shape[1] == 0:
        msg = f"{option_set('use', use)} has no columns. Choose another with {option('use')}."
        raise ValueError(msg)
    is_whole = len(cells) == adata.n_obs
    is_ready = isinstance(source, np.ndarray) and source.dtype in (np.float32, np.float64)
    if not (is_whole and is_ready):
        n_bytes = sources.BYTES_PER_LOADED_VALUE * adata.n_obs * source.shape[1]
        cure = "Use an embedding with fewer dimensions."
        memory.require(n_bytes, f"Loading {option_set('use', use)}", cure)
    rows = as_rows(source if is_in_memory(source) else in_memory(source[:]))
    embedding = _dense(rows if is_whole else rows[cells])
    return embedding if embedding.dtype == np.float32 else embedding.astype(np.float64, copy=False)


def _components(
    adata: AnnData, matrix: Matrix, use: str, seed: int, workers: Workers
) -> np.ndarray:
    """Check the selected data, and compute the principal components of the genes that vary."""
    if not matrix.in_memory:
        cure = worded(
            python="Run `sc.pp.pca` first, pass an embedding as `use`, or load the data with "
            "`adata.to_memory()`.",
            command="Pass an embedding as --use, or leave out --backed.",
        )
        raise ValueError(
            "Data on disk or in Dask is tested through an embedding, and not through its genes. "
            f"{cure} Its embeddings are: {listing(adata.obsm)}."
        )
    matrix = replace(matrix, source=as_rows(matrix.source))
    if matrix.n_elements:
        summary = summarise(matrix, 1, workers)
        check_finite(summary, feature_names(adata, use, matrix.source.shape[1])[matrix.columns])
        varying = np.flatnonzero(summary.high > summary.low)
        if len(varying):
            return principal_components(matrix.take_elements(varying), summary.mean[varying], seed)
    raise ValueError(
        f"None of the {matrix.n_elements:,} selected genes varies among the {cell_noun()}s. "
        f"Check {option('mask_var')} and {option('mask_obs')}."
    )


def _placed_cells(adata: AnnData, use: str, embedding: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """A mask of the rows without NaN, with a warning of the others. Infinities are refused."""
    is_placed = np.empty(len(cells), dtype=bool)
    for block in chunks(len(cells)):
        is_placed[block] = np.isfinite(embedding[block]).all(axis=1)
    names = adata.obs_names[cells[~is_placed]]
    is_infinite = np.isinf(embedding[~is_placed]).any(axis=1)
    if is_infinite.any():
        raise ValueError(
            f"Found infinite values in {option_set('use', use)}, for "
            f"{listing(names[is_infinite], 5)}. Compute the embedding again, or "
            f"leave those {cell_noun()}s out with {option('mask_obs')}."
        )
    if len(names):
        lack = "no observed value"
        if use.startswith("obsm."):
            lack = f"missing values in {option_set('use', use)}"
        warn(
            f"Left out {len(names):,} {cells_or_samples()} that have {lack}: {listing(names, 5)}. "
            "They have no population, and are listed in the result's 'excluded'."
        )
    return is_placed


def choose_embedding(
    adata: AnnData, *, use: Any, layer: str | None, mask_obs: Any, mask_var: Any, normalize: bool
) -> tuple[str, str]:
    """Return the matrix to read, as "X" or "obsm.<key>" or the like, and a phrase that says why.

    With `normalize`, a PCA of values that the run would normalise is stale.
    """
    if isinstance(use, str) and not sources.names_a_slot(use):
        if use in adata.layers:
            kind, cure = "a layer", option_set("layer", use)
            if use in adata.obsm:
                kind = "both an embedding and a layer"
                cure = f"{option_set('use', f'obsm.{use}')} or {cure}"
            raise ValueError(f"{option_set('use', use)} is {kind}. Pass {cure}.")
        use = f"obsm.{use}"
    if use is not None or layer is not None or mask_var is not ...:
        return refuse_layout(sources.resolve_use(use, layer)), "as asked"

    candidates = [key for key in adata.obsm if not _LAYOUT.search(key.lower())]
    candidates = [key for key in candidates if not _NOT_TO_CHOOSE.search(key.lower())]
    # The `use_rep` of the usual graph, or else the one that all graphs under other keys share.
    reps = {}
    for name, entry in adata.uns.items():
        is_graph = isinstance(entry, Mapping) and "connectivities_key" in entry
        if is_graph and "use_rep" in entry.get("params", ()):
            reps[name] = str(entry["params"]["use_rep"])
    shared = set(reps.values())
    recorded = reps.get("neighbors", shared.pop() if len(shared) == 1 else None)
    if recorded in candidates and not _why_stale(adata, str(recorded), mask_obs, normalize):
        return f"obsm.{recorded}", "on which the neighbours were found"

    integrated = [key for key in candidates if _INTEGRATED.search(key.lower())]
    if len(integrated) > 1:
        cure = f"Choose one, as in {option_set('use', integrated[0])}."
        raise ValueError(f"There are several integrated embeddings: {listing(integrated)}. {cure}")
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
        raise ValueError(
            f"{key!r} {fault}, and components are computed anew only from an X in memory. "
            f"{cure}, load the data, or pass {option_set('use', key)} to test it all the same."
        )
    return "X", f"since {key!r} {fault}"


def pca_key(adata: AnnData) -> str | None:
    return next((key for key in _PCA_KEYS if key in adata.obsm), None)


def refuse_layout(use: str) -> str:
    """Return `use`, unless it names a layout that was made for the eye."""
    if use.startswith("obsm.") and _LAYOUT.search(use.lower()):
        raise ValueError(
            f"{option_set('use', use)} is a layout for plots. UMAP, t-SNE and the like make gaps "
            f"and clumps of their own, so no test on them holds. Leave out {option('use')}, or "
            "pass the embedding that the layout was made from."
        )
    return use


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
    scores_sd = np.array([score.std(ddof=ddof, dtype=np.float64) for score in scores.T])
    if not (n_components and (scores_sd > 0).all()):
        return None

    # Is it of these cells?
    variance = _dense(entry.get("variance", ()))[:n_components]
    is_recorded = len(variance) == n_components
    has_variance = is_recorded and np.allclose(
        scores_sd**2, variance, rtol=_ROUNDING, atol=_ROUNDING**2 * variance[0]
    )
    scores_sd = np.maximum(scores_sd, _ROUNDING * scores_sd.max())  # the last may be rounding error
    offset = np.abs(scores.mean(axis=0, dtype=np.float64) / scores_sd).max()

    # Is it of these values?
    layer = params.get("layer")
    unexplained, is_raw = _projection_error(adata, layer, varm_key, scores, scores_sd)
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
    adata: AnnData, layer: str | None, varm_key: str, scores: np.ndarray, scores_sd: np.ndarray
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
    stored = (stored - stored.mean(axis=0)) / scores_sd

    # The values as the PCA may have seen them. Scaling genes is no correction.
    scalings = [values]
    mean, sd = values.mean(axis=0), values.std(axis=0)
    if has_column(adata, "var", "mean") and has_column(adata, "var", "std"):  # from `sc.pp.scale`
        mean, sd = (_dense(adata.var[name])[genes] for name in ("mean", "std"))
        scalings.append(values * np.nan_to_num(sd))
    z_scores = np.nan_to_num((values - mean) / np.where(sd > 0, sd, 1))
    errors = []
    for scaled in [*scalings, z_scores, z_scores.clip(-_USUAL_CLIP, _USUAL_CLIP)]:
        projected = scaled @ loadings[genes] / scores_sd
        projected -= projected.mean(axis=0)
        projected *= np.sign((projected * stored).sum(axis=0))  # users flip axes for their plots
        errors.append(np.linalg.norm(stored - projected, 2) ** 2 / len(stored))
    return min(errors), judge_scale(sample_rows(source)) is not None


def _dense(values: Any) -> np.ndarray:
    values = values.compute() if is_dask(values) else values
    return values.toarray() if sparse.issparse(values) else np.asarray(values)


def artefact_finder(adata: AnnData, source: Any, cells: np.ndarray) -> ArtefactFinder | None:
    """For single cells, a function from some of `cells` and a side to what may have parted them.

    `source` holds their expression. It is read only if it is in memory and has its zeros.
    """
    depth, _ = depth_column(adata, cells)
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
