"""`--normalize` and `--n-top-genes`: the steps that a Python user would take with scanpy."""

from __future__ import annotations

import warnings
from argparse import Namespace
from typing import Any

import numpy as np
import scanpy as sc
from anndata import AnnData
from scipy import sparse

from .._adata.input.masks import resolve_mask
from .._adata.input.sources import find_matrix, resolve_use
from .._adata.messages import recording, warn
from .._adata.result import history
from .._core.data.summary import HIGHEST_LOG
from .._core.runtime.arguments import check_integer
from .._core.runtime.audience import cell_noun

_SURELY_LOGGED = 20  # log2 of a million. Estimated counts are fractions too, but larger.
_EQUAL_TOTALS = 1e-3  # the relative difference that is put down to rounding
_FEWEST_TOP_GENES = 3  # the tools refuse fewer
_VALUES_PER_BLOCK = 2**22  # 32 MB as float64


@recording
def preprocess(
    adata: AnnData, arguments: Namespace, options: dict[str, Any]
) -> tuple[AnnData, list[str]]:
    """Return the data to analyse, and the steps taken. The tool's `options` are changed to fit."""
    if not arguments.normalize and arguments.n_top_genes is None:
        return adata, []

    use = resolve_use(options.get("use"), options.get("layer"))
    if adata.isbacked or use.startswith("obsm."):
        msg = "--normalize and --n-top-genes work on genes in memory: not with --backed or obsm."
        raise ValueError(msg)
    if arguments.n_top_genes is not None:
        check_integer("n_top_genes", arguments.n_top_genes, _FEWEST_TOP_GENES)
    matrix = find_matrix(adata, use)  # (cells, genes)
    if arguments.normalize:
        _check_counts(adata, matrix)

    steps = []
    if use == "raw":  # it cannot be changed, and may have genes that `.var` lacks
        adata = adata.raw.to_adata()
        use = "X"
        steps.append(f"Took the {adata.n_vars:,} genes of .raw in place of X.")

    is_kept = np.ones(adata.n_obs, dtype=bool)
    if arguments.normalize:
        counts = matrix
        totals = _cell_totals(counts)
        is_kept = totals > 0
        # scanpy's target is the median of all cells in some versions, which may be 0.
        target = float(np.median(totals[is_kept]))
        matrix = _log_normalised(counts, target)
        use = _store_normalised(adata, use, counts, matrix)
        steps.append(f"Scaled the counts to the median total, {target:,.0f}, and took log1p.")
        if not is_kept.all():
            steps.append(f"Left out {(~is_kept).sum():,} {cell_noun()}s that have no counts.")
            options["mask_obs"] = is_kept & resolve_mask(adata, "obs", options.get("mask_obs"))

    if arguments.n_top_genes is not None:
        if not is_kept.all():
            matrix = matrix[is_kept]
        is_variable, measure = _most_variable(matrix, min(arguments.n_top_genes, adata.n_vars))
        adata.var["highly_variable"] = is_variable  # the tools' default mask
        steps.append(f"Marked the {is_variable.sum():,} genes of highest {measure}.")

    options.pop("layer", None)
    options["use"] = use
    history.extend(adata, steps)
    return adata, steps


def _check_counts(adata: AnnData, matrix: Any) -> None:
    """Refuse to normalise what cannot be counts, and warn if it may not be."""
    values = _stored_values(matrix)
    cure = None
    if not np.isfinite(values).all():
        fault = "missing or infinite values"
        cure = "Write 0 for a gene that was not detected"
    elif (values < 0).any():
        fault = "negative values, so it is logged or scaled already"
    elif not values.any():
        fault = "only zeros"
        cure = "Check the file"
    elif values.max() > HIGHEST_LOG or _are_counts(matrix) or _are_shares(matrix):
        return
    elif values.max() > _SURELY_LOGGED:
        warn(
            f"The data has fractions up to only {values.max():.3g}. If it is logged already, "
            "leave out --normalize."
        )
        return
    else:
        fault = f"fractions up to only {values.max():.3g}, so it is logged already"

    flag = _flag_for_counts(adata)
    if flag is not None:
        cure = f"Take the counts with {flag}"
    advice = "Leave the flag out." if cure is None else f"{cure}, or leave the flag out."
    msg = f"--normalize is for counts, but this data has {fault}. {advice}"
    raise ValueError(msg)


def _flag_for_counts(adata: AnnData) -> str | None:
    """The flag that would select counts, if a layer or `.raw` has them."""
    for name, layer in adata.layers.items():
        if name is not None and _are_counts(layer):  # newer anndata lists X as the layer None
            return f"--layer {name!r}"
    if adata.raw is not None and _are_counts(adata.raw.X):
        return "--use raw"
    return None


def _are_counts(matrix: Any) -> bool:
    values = _stored_values(matrix)
    return bool(values.size and (values >= 0).all() and not (values % 1).any())


def _are_shares(matrix: Any) -> bool:
    """Whether all cells have the same total, as proportions do and logarithms do not."""
    totals = _cell_totals(matrix)
    return bool(np.allclose(totals[totals > 0], totals.max(), rtol=_EQUAL_TOTALS))


def _log_normalised(counts: Any, target: float) -> Any:
    scratch = AnnData(counts.astype(np.float32))  # scanpy's versions name a layer differently
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Some cells have zero counts")  # those are left out
        sc.pp.normalize_total(scratch, target_sum=target)
    sc.pp.log1p(scratch)
    return scratch.X


def _store_normalised(adata: AnnData, use: str, counts: Any, normalised: Any) -> str:
    """Put the matrix into `adata` without losing the counts, and return the `use` that names it."""
    if use == "X":
        adata.layers.setdefault("counts", counts)
        adata.X = normalised
        return use
    layer = use.removeprefix("layers.") + "_normalized"
    adata.layers[layer] = normalised
    return f"layers.{layer}"


def _most_variable(matrix: Any, n_genes: int) -> tuple[np.ndarray, str]:
    """Return a mask of the most variable genes, and the name of the measure that chose them."""
    values = _stored_values(matrix)
    # scanpy's measure undoes a log1p, so it is for such data only.
    looks_like_log1p = ((values >= 0) & (values <= HIGHEST_LOG)).all()
    if looks_like_log1p:
        scratch = AnnData(matrix.astype(np.float32))
        sc.pp.highly_variable_genes(scratch, n_top_genes=n_genes)
        return scratch.var["highly_variable"].to_numpy(), "normalised dispersion"

    by_variance = np.argsort(-_gene_variances(matrix), kind="stable")  # NaN is last
    is_variable = np.zeros(matrix.shape[1], dtype=bool)
    is_variable[by_variance[:n_genes]] = True
    return is_variable, "variance"


def _gene_variances(matrix: Any) -> np.ndarray:
    """The variance of each gene's observed values; NaN if it has fewer than two."""
    n_cells, n_genes = matrix.shape
    by_gene: Any = sparse.csc_array(matrix) if sparse.issparse(matrix) else np.asarray(matrix)
    genes_per_block = max(1, _VALUES_PER_BLOCK // n_cells)
    variances = []
    for start in range(0, n_genes, genes_per_block):
        block = by_gene[:, start : start + genes_per_block]
        if sparse.issparse(block):
            block = block.toarray()
        block = block.astype(np.float64)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # about those NaN
            variances.append(np.nanvar(block, axis=0, ddof=1))
    return np.concatenate(variances)


def _stored_values(matrix: Any) -> np.ndarray:
    return matrix.data if sparse.issparse(matrix) else np.asarray(matrix)


def _cell_totals(matrix: Any) -> np.ndarray:
    return np.asarray(matrix.sum(axis=1, dtype=np.float64)).ravel()
