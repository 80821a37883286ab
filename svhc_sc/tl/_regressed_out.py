"""Genes that vary in the chosen cells only because `sc.pp.regress_out` subtracted a fit.

A gene that these cells never show is then an exact function of some columns of `.obs`, and all
such genes correlate.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.columns import is_numeric, plain_columns
from .._adata.input.covariates import covariate_terms
from .._core.data.adjustment import with_fit
from .._core.data.checked import CheckedMatrix
from .._core.data.matrix import Matrix
from .._core.data.prepare import Input, check_matrix
from .._core.runtime.workers import Workers

_PROBE_CELLS = 512  # a first fit on so few clears most genes without a pass over all cells

# Limits on the regression: with too many terms it would explain any gene exactly.
_MOST_TERMS = 100
_MOST_COVARIATE_LEVELS = 30  # of one categorical column
_CELLS_PER_TERM = 4

# Residuals below this share of a gene's range are the rounding of single precision, with room
# to spare.
_RESIDUAL_TOLERANCE = 1e-4


def find_regressed_out(
    adata: AnnData, cells: np.ndarray, checked: CheckedMatrix, workers: Workers
) -> np.ndarray:
    """Mark the genes of `checked` that columns of `.obs` explain exactly."""
    summary = checked.summary
    is_regressed_out = np.zeros(checked.n_elements, dtype=bool)
    if summary.low.min() >= 0:  # residuals would have both signs
        return is_regressed_out

    # Subtracting a fit leaves neither zeros nor missing values.
    suspects = np.flatnonzero((summary.zeros == 0) & (summary.observed == len(cells)))
    if not len(suspects):
        return is_regressed_out
    covariates = _possible_covariates(adata, cells)
    if not covariates:
        return is_regressed_out

    tolerance = _RESIDUAL_TOLERANCE * (summary.high - summary.low)
    sample_sizes = [len(cells)]
    if len(cells) > _PROBE_CELLS:
        sample_sizes = [_PROBE_CELLS, len(cells)]
    for n_cells in sample_sizes:
        rows = checked.matrix.rows[:n_cells]
        columns = checked.matrix.columns[suspects]
        matrix = replace(
            Matrix.of(checked.matrix.source, rows, columns),
            covariates=covariate_terms(adata, "obs", covariates, cells[:n_cells]),
        )
        residual_spread = _residual_spread(matrix, suspects, workers)
        suspects = suspects[residual_spread <= tolerance[suspects]]
        if not len(suspects):
            break

    is_regressed_out[suspects] = True
    return is_regressed_out


def _residual_spread(matrix: Matrix, genes: np.ndarray, workers: Workers) -> np.ndarray:
    """Regress each gene on the matrix's covariates, and measure the spread of what is left."""
    checked = check_matrix(Input(matrix, genes, centre_batches=True), workers)
    fit = with_fit(checked, workers).fit
    assert fit is not None
    return fit.spread


def _possible_covariates(adata: AnnData, cells: np.ndarray) -> list[str]:
    """Choose columns of `.obs` that may have been regressed out, numeric ones first."""
    n_terms_left = min(_MOST_TERMS, len(cells) // _CELLS_PER_TERM)
    names = []
    for column in sorted(plain_columns(adata, "obs"), key=is_numeric, reverse=True):
        n_terms = _count_terms(column.iloc[cells])
        if 0 < n_terms <= n_terms_left:
            names.append(column.name)
            n_terms_left -= n_terms
    return names


def _count_terms(values: pd.Series) -> int:
    """Count the terms that a column adds to a regression, or give 0 if it cannot be used."""
    if is_numeric(values):
        is_complete = np.isfinite(values.to_numpy(np.float64, na_value=np.nan)).all()
        return 1 if is_complete else 0
    n_levels = values.nunique()
    if n_levels > _MOST_COVARIATE_LEVELS or pd.isna(values).any():
        return 0
    return n_levels - 1
