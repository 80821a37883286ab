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
from .._core.data.adjustment import fitted
from .._core.data.checked import CheckedMatrix
from .._core.data.matrix import Matrix
from .._core.data.prepare import Input, check_matrix
from .._core.runtime.workers import Workers

_PROBE_CELLS = 512
_MOST_TERMS, _MOST_LEVELS = 100, 30
_LEFT = 1e-4  # of a gene's range: the rounding of single precision, with room to spare


def only_regressed(
    adata: AnnData, cells: np.ndarray, checked: CheckedMatrix, workers: Workers
) -> np.ndarray:
    """A mask of the elements that columns of `.obs` explain exactly."""
    summary, found = checked.summary, np.zeros(checked.n_elements, dtype=bool)
    suspects = np.flatnonzero((summary.zeros == 0) & (summary.observed == len(cells)))
    if summary.low.min() >= 0:  # residuals have both signs
        return found
    names = _columns(adata, cells) if len(suspects) else []
    for n_cells in sorted({min(_PROBE_CELLS, len(cells)), len(cells)}) if names else ():
        part = Matrix.of(
            checked.matrix.source, checked.matrix.rows[:n_cells], checked.matrix.columns[suspects]
        )
        part = replace(part, covariates=covariate_terms(adata, "obs", names, cells[:n_cells]))
        fit = fitted(check_matrix(Input(part, suspects, centre_batches=True), workers), workers).fit
        assert fit is not None
        suspects = suspects[fit.spread <= _LEFT * (summary.high - summary.low)[suspects]]
        if not len(suspects):
            break
    found[suspects] = bool(names)
    return found


def _columns(adata: AnnData, cells: np.ndarray) -> list[str]:
    """The complete ones, the numeric first, while they are too few to explain just anything."""
    room, names = min(_MOST_TERMS, len(cells) // 4), []
    for values in sorted(plain_columns(adata, "obs"), key=is_numeric, reverse=True):
        own = values.iloc[cells]
        if is_numeric(own):
            n_terms, usable = 1, np.isfinite(own.to_numpy(np.float64, na_value=np.nan)).all()
        else:
            n_terms = own.nunique() - 1
            usable = n_terms < _MOST_LEVELS and not pd.isna(own).any()
        if usable and 0 < n_terms <= room:
            names.append(values.name)
            room -= n_terms
    return names
