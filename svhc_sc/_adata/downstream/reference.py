"""The modules' genes in the data that they were found in."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._core.data.adjustment import means_and_spreads
from ..._core.data.checked import CheckedMatrix
from ..._core.data.matrix import Matrix
from ..._core.data.prepare import MIN_RECORDS, Input, check_matrix
from ..._core.runtime.workers import Workers
from ..columns import label_codes
from ..input.sources import by_row
from ..input.study import values_of_run
from ..result.present import find_present
from ..result.reselect import reselect
from .design import cells_of_run
from .gene_names import find_in_same_data
from .modules import Modules


def values_in_run(
    modules: Modules, genes: np.ndarray, workers: Workers
) -> tuple[CheckedMatrix, np.ndarray]:
    """Those of `genes` that remain, in the cells of their run. Also returns which they are.

    The values are centred in the run's batches, but not adjusted otherwise.
    """
    adata = modules.adata
    if modules.result is None or adata is None:
        msg = "Gene lists come with no data."
        raise ValueError(msg)
    params = modules.result.params
    use = params["use"]
    source = by_row(values_of_run(adata, modules.result.entry, use, workers).source, use)
    left = find_in_same_data(adata, modules, use, None, None).of(genes)
    cells = cells_of_run(adata, modules.result.key, quiet=True)
    if len(cells) < MIN_RECORDS or len(left.genes) == 0:
        msg = "Too little of the run's data is left."
        raise ValueError(msg)

    matrix = Matrix.of(source, cells, left.columns)
    batch_key = params.get("batch_key")
    if batch_key is not None:
        matrix = replace(matrix, batch=label_codes(adata, "obs", batch_key, "batch_key", cells))
    checked = check_matrix(Input(matrix, modules.genes[left.genes], batch_key is not None), workers)
    usable = np.flatnonzero(checked.summary.flaws() == "")
    return checked.take_elements(usable), left.genes[usable]


def reference_moments(wanted: Modules, workers: Workers) -> np.ndarray:
    """Each gene's mean and sd in the cells that the modules were found in, as (2, genes)."""
    result = wanted.result
    reference = wanted.adata
    if result is None or reference is None:
        msg = "standardize='reference' needs an AnnData as `reference`: gene lists have no means."
        raise ValueError(msg)
    if result.moments is not None:
        return result.moments[["mean", "sd"]].to_numpy(np.float64).T

    # A result of `tl.svhc`, or one in format 1, did not store them.
    try:
        present = find_present(reference, result.key)
        checked, _ = reselect(reference, present, workers)
    except (KeyError, ValueError):
        present = None
    if present is None or not np.isin(wanted.assigned, present.leaves).all():
        msg = (
            f"key={result.key!r} was saved without its genes' means, and its data is not all "
            "there. Pass the whole data set as `reference`, or run `sv.tl.modules` on it again."
        )
        raise ValueError(msg)
    gene_moments = np.full((2, len(wanted.genes)), np.nan)
    gene_moments[:, present.leaves] = means_and_spreads(checked, workers)
    return gene_moments
