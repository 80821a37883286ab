"""How tightly each module holds together in one group of cells, with a jackknife over its units.

The sum s of k standardised genes z gives their mean correlation, and so no pair is ever formed:

    r = (Σ s² / Σ z² - 1) / (k - 1)
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from ..data.checked import CheckedMatrix
from ..data.labels import indicators
from ..data.matrix import Chunk
from ..data.passes import accumulate
from ..data.scaling import Scaling
from ..data.standardised import Standardised
from ..runtime import memory
from ..runtime.workers import Workers

_BYTES_PER_SUM = 64  # for each unit and gene: two sums, with their copies


@dataclass(frozen=True, eq=False)
class Coherence:
    """The arrays have a value for each module, in their last axis."""

    correlation: np.ndarray  # NaN with fewer than two genes that vary
    left_out: np.ndarray  # (units, modules): the same without each unit
    n_genes: np.ndarray
    level: np.ndarray  # the genes' mean
    precision: np.ndarray  # the mean of 1 / standard deviation
    signal: np.ndarray  # the mean of (mean - lowest value) / standard deviation
    zero_share: np.ndarray


def measure_coherence(
    checked: CheckedMatrix,
    signs: sparse.csr_array,
    unit: np.ndarray,
    lowest: np.ndarray,
    workers: Workers,
) -> Coherence:
    """`signs` are (genes, modules). `lowest` is each gene's value where it is not detected."""
    standardised = Standardised.of(checked, workers)
    fit = standardised.checked.fit
    assert fit is not None
    varies = fit.spread > 0
    signs = sparse.csr_array(sparse.diags_array(varies * 1.0) @ signs)
    members = abs(signs)
    n_genes = members.sum(axis=0)

    sums = _unit_sums(standardised, signs, unit, workers)
    total = sums.sum(axis=0, keepdims=True)
    spread = np.where(varies, fit.spread, np.inf)
    summary = checked.summary
    with np.errstate(divide="ignore", invalid="ignore"):

        def mean_of_genes(values: np.ndarray) -> np.ndarray:
            return values @ members / n_genes

        # A missing value counts as the mean, which shrinks each correlation by the observed share.
        observed_share = mean_of_genes(summary.observed / checked.n_records)
        correlations = _mean_correlations(np.vstack([total, total - sums]), signs) / observed_share
        correlations[:, n_genes < 2] = np.nan
        return Coherence(
            correlation=np.minimum(correlations[0], 1),
            left_out=correlations[1:],
            n_genes=n_genes,
            level=mean_of_genes(summary.mean),
            precision=mean_of_genes(1 / spread),
            signal=mean_of_genes((summary.mean - lowest) / spread),
            zero_share=mean_of_genes(summary.zeros / np.maximum(summary.observed, 1)),
        )


def _mean_correlations(sums: np.ndarray, signs: sparse.csr_array) -> np.ndarray:
    """For each row of sums, as `_unit_sums` lays them out. Each row is centred anew."""
    n_elements = signs.shape[0]
    n_cells, z, z_squares, s_squares = np.split(
        sums, np.cumsum([1, n_elements, n_elements]), axis=1
    )
    of_sum = s_squares - np.square(z @ signs) / n_cells
    of_genes = (z_squares - np.square(z) / n_cells) @ abs(signs)
    return (of_sum / of_genes - 1) / (abs(signs).sum(axis=0) - 1)


def _unit_sums(
    standardised: Standardised, signs: sparse.csr_array, unit: np.ndarray, workers: Workers
) -> np.ndarray:
    """A row for each unit: its number of cells, each Σ z, each Σ z², and each module's Σ s²."""
    n_elements, n_modules = signs.shape
    n_units = int(unit.max()) + 1
    memory.require(
        _BYTES_PER_SUM * n_units * n_elements,
        f"The sums of {n_elements:,} genes in {n_units:,} donors",
        "Use fewer modules.",
    )
    matrix = standardised.checked.matrix.labelled(unit=unit)
    empty = partial(np.zeros, (n_units, 1 + 2 * n_elements + n_modules))
    add = partial(_add_chunk, standardised.scaling, standardised.factor, signs)
    with workers.report.stage("correlating the modules' genes") as advance:
        return accumulate(matrix, empty, add, workers, advance)


def _add_chunk(
    scaling: Scaling,
    factor: np.ndarray,
    signs: sparse.csr_array,
    total: np.ndarray,
    chunk: Chunk,
    workers: Workers,
) -> None:
    def sum_tile(span: slice) -> tuple[np.ndarray, np.ndarray]:
        z = np.nan_to_num(scaling.dense(chunk, span).T * factor, copy=False)
        units, unit_of_cell = np.unique(chunk.labels["unit"][span], return_inverse=True)
        in_unit = indicators(unit_of_cell)
        terms = np.ones((len(z), 1)), z, np.square(z), np.square(z @ signs)
        return units, np.hstack([in_unit @ values for values in terms])

    spans = chunk.spans()
    for start in range(0, len(spans), workers.n_jobs):  # a tile's sums are as large as the total
        for units, sums in workers.map(sum_tile, spans[start : start + workers.n_jobs]):
            total[units] += sums
