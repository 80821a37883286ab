"""Missing values replaced by their fitted means, so that every fast route serves the data."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..runtime.workers import Workers
from .checked import CheckedMatrix
from .matrix import Fill
from .summary import summarise


def with_missing_filled(checked: CheckedMatrix, workers: Workers) -> CheckedMatrix:
    """Read each missing value as its element's mean in its batch, given the covariates.

    The values are filled in as tiles are read, so the user's data is not changed.
    """
    matrix = checked.matrix
    summary = checked.summary
    if not summary.has_missing:
        return checked

    if checked.fit is None:
        offsets = summary.batch_means(unobserved=summary.mean)
        slopes = np.zeros((matrix.covariates.shape[1], matrix.n_elements))
    else:
        offsets = checked.fit.offsets
        slopes = checked.fit.slopes
    # Going by the source's columns keeps the fill valid when elements are dropped or reordered.
    element_of = np.zeros(matrix.source.shape[1], np.int64)
    element_of[matrix.columns] = np.arange(matrix.n_elements)

    matrix = replace(matrix, fill=Fill(element_of, offsets, slopes))
    n_batches = len(offsets)
    return replace(checked, matrix=matrix, summary=summarise(matrix, n_batches, workers))
