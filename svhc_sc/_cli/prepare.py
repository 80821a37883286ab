"""`--normalize` and `--n-top-genes`."""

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

_SURELY_LOGGED = 20  # log2 of a million. Estimated counts are fractions too, but larger.


@recording
def prepare(
    adata: AnnData, arguments: Namespace, options: dict[str, Any]
) -> tuple[AnnData, list[str]]:
    """The data to analyse, and what was done. The tool's `options` are changed to fit."""
    if not arguments.normalize and arguments.n_top_genes is None:
        return adata, []
    use, steps = resolve_use(options.get("use"), options.get("layer")), []
    if adata.isbacked or use.startswith("obsm."):
        msg = "--normalize and --n-top-genes work on genes in memory: not with --backed or obsm."
        raise ValueError(msg)
    if arguments.n_top_genes is not None:
        check_integer("n_top_genes", arguments.n_top_genes, 3)
    matrix = find_matrix(adata, use)
    if arguments.normalize:
        _check_counts(adata, matrix)
    if use == "raw":
        adata, use = adata.raw.to_adata(), "X"
        steps.append(f"Took the {adata.n_vars:,} genes of .raw in place of X.")
    used = np.ones(adata.n_obs, dtype=bool)
    if arguments.normalize:
        totals = _totals(matrix)
        used, target = totals > 0, float(np.median(totals[totals > 0]))
        counts, matrix = matrix, _normalised(matrix, target)
        steps.append(f"Scaled the counts to the median total, {target:,.0f}, and took log1p.")
        if use == "X":
            adata.layers.setdefault("counts", counts)
            adata.X = matrix
        else:
            use += "_normalized"
            adata.layers[use.partition(".")[2]] = matrix
        if not used.all():
            steps.append(f"Left out {(~used).sum():,} cells that have no counts.")
            options["mask_obs"] = used & resolve_mask(adata, "obs", options.get("mask_obs"))
    if arguments.n_top_genes is not None:
        n_genes = min(arguments.n_top_genes, adata.n_vars)
        chosen, measure = _most_variable(matrix if used.all() else matrix[used], n_genes)
        adata.var["highly_variable"] = chosen
        steps.append(f"Marked the {chosen.sum():,} genes of highest {measure}.")
    options.pop("layer", None)
    options["use"] = use
    history.extend(adata, steps)
    return adata, steps


def _stored(matrix: Any) -> np.ndarray:
    return matrix.data if sparse.issparse(matrix) else np.asarray(matrix)


def _totals(matrix: Any) -> np.ndarray:
    return np.asarray(matrix.sum(axis=1, dtype=np.float64)).ravel()


def _are_counts(matrix: Any) -> bool:
    values = _stored(matrix)
    return bool(values.size and (values >= 0).all() and not (values % 1).any())


def _check_counts(adata: AnnData, matrix: Any) -> None:
    values = _stored(matrix)
    if not np.isfinite(values).all():
        fault, cure = "missing or infinite values", "Write 0 for a gene that was not detected, or"
    elif (values < 0).any():
        fault, cure = "negative values, so it is logged or scaled already", ""
    elif not values.any():
        fault, cure = "only zeros", "Check the file, or"
    elif values.max() > HIGHEST_LOG or _are_counts(matrix) or _are_shares(matrix):
        return
    elif values.max() > _SURELY_LOGGED:
        warn(
            f"The data has fractions up to only {values.max():.3g}. If it is logged already, "
            "leave out --normalize."
        )
        return
    else:
        fault, cure = f"fractions up to only {values.max():.3g}, so it is logged already", ""
    sources = {f"--layer {name!r}": x for name, x in adata.layers.items() if name is not None}
    sources |= {} if adata.raw is None else {"--use raw": adata.raw.X}
    if flag := next((flag for flag, x in sources.items() if _are_counts(x)), None):
        cure = f"Take the counts with {flag}, or"
    msg = f"--normalize is for counts, but this data has {fault}. "
    raise ValueError(msg + (f"{cure} leave the flag out." if cure else "Leave the flag out."))


def _are_shares(matrix: Any) -> bool:
    totals = _totals(matrix)
    return bool(np.allclose(totals[totals > 0], totals.max(), rtol=1e-3))


def _normalised(counts: Any, target: float) -> Any:
    """scanpy's own target is the median of all cells in some versions, which may be 0."""
    work = AnnData(counts.astype(np.float32))  # its versions name a layer differently
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Some cells have zero counts")
        sc.pp.normalize_total(work, target_sum=target)
    sc.pp.log1p(work)
    return work.X


def _most_variable(matrix: Any, n_genes: int) -> tuple[np.ndarray, str]:
    """scanpy's measure undoes a log1p, so it is for such data only."""
    values = _stored(matrix)
    if ((values >= 0) & (values <= HIGHEST_LOG)).all():
        work = AnnData(matrix.astype(np.float32))
        sc.pp.highly_variable_genes(work, n_top_genes=n_genes)
        return work.var["highly_variable"].to_numpy(), "normalised dispersion"
    chosen = np.zeros(matrix.shape[1], dtype=bool)
    chosen[np.argsort(-_variances(matrix), kind="stable")[:n_genes]] = True
    return chosen, "variance"


def _variances(matrix: Any) -> np.ndarray:
    """Of each gene's observed values; NaN for fewer than two."""
    columns: Any = sparse.csc_array(matrix) if sparse.issparse(matrix) else np.asarray(matrix)
    step, found = max(1, 2**22 // matrix.shape[0]), []
    for start in range(0, matrix.shape[1], step):
        block = columns[:, start : start + step]
        block = (block.toarray() if sparse.issparse(block) else block).astype(np.float64)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            found.append(np.nanvar(block, axis=0, ddof=1))
    return np.concatenate(found)
