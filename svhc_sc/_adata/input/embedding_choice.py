"""Which matrix `tl.populations` reads. docs/populations.md has the rule."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

from ..._core.data.matrix import is_dask, is_in_memory
from ..._core.data.normalisation import judge_scale, sample_rows
from ..._core.runtime.audience import cells_or_samples, option, option_set, worded
from ..columns import has_column, listing
from .masks import resolve_mask
from .sources import find_matrix, names_a_slot, resolve_use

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
