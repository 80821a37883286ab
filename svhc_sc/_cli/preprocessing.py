"""The flags that prepare the data: what a Python user would do before calling a tool."""

from __future__ import annotations

import warnings
from argparse import Namespace
from typing import Any

import numpy as np
import scanpy as sc
from anndata import AnnData
from scipy import sparse

from .._adata.columns import listing
from .._adata.input.sources import by_row, find_matrix, resolve_mask, resolve_use
from .._adata.input.study import read_values
from .._adata.messages import log_warning, recording, warn
from .._adata.result import slots as history
from .._core.data import normalisation
from .._core.data.normalisation import HIGHEST_LOG, Scale, have_one_total, normalised
from .._core.runtime.audience import cell_noun, check_integer, option
from .._core.runtime.interrupts import interruptible
from .._core.runtime.workers import Workers
from ..pp import are_counts, normalize_counts, store_logs, way_to_counts

_SURELY_LOGGED = 20  # log2 of a million. Estimated counts are fractions too, but larger.
_LEAST_INTENSITY = 100  # counts that reach down to zero have smaller values on the way
_MISLEADING_TOTAL = 1.5  # an error this large would pass for differential expression
_FEWEST_TOP_GENES = 3  # the tools refuse fewer
_VALUES_PER_BLOCK = 2**22  # 32 MB as float64


@recording
@interruptible()
def preprocess(
    adata: AnnData, arguments: Namespace, options: dict[str, Any]
) -> tuple[AnnData, list[str]]:
    """Return the data to analyse, and the steps taken. The tool's `options` are changed to fit."""
    if arguments.control_genes and not arguments.normalize_bulk:
        msg = "--control-genes gives the size factors of --normalize-bulk. Pass that too."
        raise ValueError(msg)
    flags = [name for name in ("normalize", "normalize_bulk", "log") if getattr(arguments, name)]
    if arguments.n_top_genes is not None:
        check_integer("n_top_genes", arguments.n_top_genes, _FEWEST_TOP_GENES)
        flags.append("n_top_genes")
    if not flags:
        return adata, []

    use = resolve_use(options.get("use"), options.get("layer"))
    if adata.isbacked or use.startswith("obsm."):
        cure = "Leave out --backed" if adata.isbacked else "Choose X or a layer with --use"
        msg = f"{option(flags[0])} has to work on genes in memory. {cure}."
        raise ValueError(msg)
    matrix = find_matrix(adata, use)  # (cells, genes)
    given, steps = adata, []  # as given, it may have a layer with the counts
    if use == "raw":  # it cannot be changed, and may have genes that `.var` lacks
        adata = adata.raw.to_adata()
        use = "X"
        steps.append(f"Took the {adata.n_vars:,} genes of .raw in place of X.")

    is_log2 = arguments.normalize_bulk or arguments.log
    if arguments.normalize:
        _check_counts(given, matrix)
        totals = _cell_totals(matrix)
        _warn_if_totals_mislead(adata.obs_names, matrix, totals)
        is_kept = totals > 0
        target = float(np.median(totals[is_kept]))
        matrix = normalised(by_row(matrix, use), Scale("counts", is_bulk=False), Workers()).source
        if sparse.issparse(matrix):
            matrix = sparse.csr_matrix(matrix)
        use = store_logs(adata, use, matrix, "counts", base=None)
        steps.append(f"Scaled the counts to the median total, {target:,.0f}, and took log1p.")
        if not is_kept.all():
            steps.append(f"Left out {(~is_kept).sum():,} {cell_noun()}s that have no counts.")
            options["mask_obs"] = is_kept & resolve_mask(adata, "obs", options.get("mask_obs"))
            matrix = matrix[is_kept] if arguments.n_top_genes else matrix
    elif arguments.normalize_bulk:
        has_counts = _cell_totals(abs(matrix)) != 0  # a missing value is refused next
        if has_counts.any() and not has_counts.all():
            empty = listing(adata.obs_names[~has_counts], 5)
            steps.append(f"Removed the samples that have no counts: {empty}.")
            adata = adata[has_counts].copy()
        use, bulk_steps = normalize_counts(adata, use, control_genes=arguments.control_genes)
        matrix = find_matrix(adata, use)
        steps.extend(bulk_steps)
    elif arguments.log:
        _check_unlogged(matrix)
        matrix = matrix.astype(np.float32)
        stored = _stored_values(matrix)
        stored[...] = np.log1p(stored) / np.log(2)
        use = store_logs(adata, use, matrix, "unlogged", base=2)
        steps.append("Took log2(value + 1).")
    else:  # only --n-top-genes, which must choose among the values that the tool will see
        values = read_values(adata, use, Workers(), normalize=options["normalize"])
        matrix = values.source
        is_log2 = values.logs is not None and values.logs.is_log2

    if arguments.n_top_genes is not None:
        n_genes = min(arguments.n_top_genes, adata.n_vars)
        is_variable, measure = _most_variable(matrix, n_genes, is_log2=is_log2)
        adata.var["highly_variable"] = is_variable  # the tools' default mask
        steps.append(f"Marked the {is_variable.sum():,} genes of highest {measure}.")

    options.pop("layer", None)
    options["use"] = use
    history.extend(adata, steps)
    return adata, steps


def _check_counts(adata: AnnData, matrix: Any) -> None:
    """Refuse to normalise what cannot be counts, and warn if it may not be."""
    values = _stored_values(matrix)
    top, cure = values.max(initial=0), None
    if not np.isfinite(values).all():
        fault = "missing or infinite values"
        cure = "Write 0 for a gene that was not detected, pass --log for TPM or intensities"
    elif (values < 0).any():
        fault = "negative values, so it is logged or scaled already"
    elif not values.any():
        fault = "only zeros"
        cure = "Check the file"
    elif top > HIGHEST_LOG or are_counts(matrix) or have_one_total(matrix):
        return
    elif top > _SURELY_LOGGED:
        warn(f"The fractions reach only {top:.3g}. If they are logarithms, leave out --normalize.")
        return
    else:
        fault = f"fractions up to only {top:.3g}, so it is logged already"

    if (flag := way_to_counts(adata)) is not None:
        cure = f"Take the counts with {flag}"
    advice = "Leave the flag out." if cure is None else f"{cure}, or leave the flag out."
    msg = f"--normalize is for counts, but this data has {fault}. {advice}"
    raise ValueError(msg)


def _warn_if_totals_mislead(names: Any, counts: Any, totals: np.ndarray) -> None:
    counts = sparse.csr_array(counts) if sparse.issparse(counts) else counts
    has_counts = totals > 0
    counts = counts if has_counts.all() else counts[has_counts]
    errors = normalisation.error_of_totals(counts, totals[has_counts])
    if errors is None:
        return
    folds = np.maximum(errors, 1 / errors)
    misled = names[has_counts][folds > _MISLEADING_TOTAL]
    if len(misled):
        log_warning(
            f"Totals misjudge the depth of {listing(misled, 5)} by up to {folds.max():.1f}-fold, "
            "as when a few genes fill a library. Most genes then seem to change together. For "
            "bulk samples, pass --normalize-bulk in place of --normalize."
        )


def _check_unlogged(matrix: Any) -> None:
    """Refuse values that --log cannot or need not take, and warn of counts."""
    values = _stored_values(matrix)
    observed = values[~np.isnan(values)]
    highest = observed.max(initial=0)
    if np.isinf(observed).any():
        fault = "infinite values. Leave those fields empty"
    elif highest <= HIGHEST_LOG:
        fault = f"values up to only {highest:.3g}, as logarithms have. Leave the flag out"
    elif (observed < 0).any():
        fault = "negative values. If a background was subtracted, write 0 for them"
    else:
        has_zeros = sparse.issparse(matrix) or not observed.all()
        has_low_values = observed.min(where=observed > 0, initial=highest) < _LEAST_INTENSITY
        if has_zeros and has_low_values and are_counts(matrix):
            warn(
                "The data looks like raw counts, and --log does not correct for sequencing depth. "
                "Pass --normalize for scRNA-seq, or --normalize-bulk for bulk samples."
            )
        return
    msg = f"--log is for TPM or intensities, but this data has {fault}."
    raise ValueError(msg)


def _most_variable(matrix: Any, n_genes: int, *, is_log2: bool) -> tuple[np.ndarray, str]:
    """Return a mask of the most variable genes, and the name of the measure that chose them."""
    values = _stored_values(matrix)
    # scanpy's measure undoes a log1p, so it is for such data only.
    looks_like_log1p = ((values >= 0) & (values <= HIGHEST_LOG)).all()
    if looks_like_log1p and not is_log2:
        logs = sparse.csr_matrix(matrix) if sparse.issparse(matrix) else matrix  # for scanpy
        scratch = AnnData(logs.astype(np.float32))
        sc.pp.highly_variable_genes(scratch, n_top_genes=n_genes, flavor="seurat")
        return scratch.var["highly_variable"].to_numpy(), "normalised dispersion"

    by_gene: Any = sparse.csc_array(matrix) if sparse.issparse(matrix) else np.asarray(matrix)
    variances = np.empty(matrix.shape[1])
    per_block = max(1, _VALUES_PER_BLOCK // matrix.shape[0])
    for start in range(0, len(variances), per_block):
        genes = slice(start, start + per_block)
        block = by_gene[:, genes].toarray() if sparse.issparse(by_gene) else by_gene[:, genes]
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            variances[genes] = np.nanvar(block.astype(np.float64), axis=0, ddof=1)
    by_variance = np.argsort(-variances, kind="stable")  # NaN, for under two values, is last
    return np.isin(np.arange(len(variances)), by_variance[:n_genes]), "variance"


def _stored_values(matrix: Any) -> np.ndarray:
    return matrix.data if sparse.issparse(matrix) else np.asarray(matrix)


def _cell_totals(matrix: Any) -> np.ndarray:
    return np.asarray(matrix.sum(axis=1, dtype=np.float64)).ravel()
