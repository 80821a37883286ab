"""Missing values replaced by their fitted means, so that every fast route serves the data."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..runtime.workers import Workers
from .checked import CheckedMatrix
from .matrix import Fill
from .summary import summarise


def filled(checked: CheckedMatrix, workers: Workers) -> CheckedMatrix:
    """Each is its element's mean in its batch, given the covariates. The data is not changed."""
    matrix, summary, fit = checked.matrix, checked.summary, checked.fit
    if not summary.has_missing:
        return checked
    offsets = summary.batch_means(summary.mean) if fit is None else fit.offsets
    slopes = (
        np.zeros((matrix.covariates.shape[1], matrix.n_elements)) if fit is None else fit.slopes
    )
    element_of = np.zeros(matrix.source.shape[1], np.int64)
    element_of[matrix.columns] = np.arange(matrix.n_elements)
    matrix = replace(matrix, fill=Fill(element_of, offsets, slopes))
    return replace(checked, matrix=matrix, summary=summarise(matrix, len(offsets), workers))
