"""A few adjusted values of a matrix, for checks whose cost must not grow with the data."""

from __future__ import annotations

import numpy as np

from ..runtime.workers import Workers
from .checked import CheckedMatrix
from .passes import load

_SEED = 0  # a warning about the data should not depend on the run's seed
_ROUNDING = 1e-6  # of an element's range: a smaller spread is no variation


class Excerpt:
    """Some records and some elements, standardised, with what was fitted taken out."""

    def __init__(
        self, checked: CheckedMatrix, most_records: int, most_elements: int, workers: Workers
    ) -> None:
        rng = np.random.default_rng(_SEED)
        elements = np.sort(rng.permutation(checked.n_elements)[:most_elements])
        checked = checked.take_elements(elements)
        if checked.matrix.in_memory:
            records = np.sort(rng.permutation(checked.n_records)[:most_records])
        else:  # scattered records would cost a whole pass
            records = np.arange(min(checked.n_records, most_records))
        matrix = checked.matrix.take_records(records)
        stored = load(matrix.cut_by(np.zeros_like(matrix.batch)), workers).T

        scaling = checked.for_correlation()
        values = (stored - scaling.shift) * scaling.scale
        if scaling.offsets is not None:
            values -= scaling.offsets[matrix.batch] + matrix.covariates @ scaling.slopes
        is_missing = np.isnan(values)
        values[is_missing] = 0
        values -= values.sum(axis=0) / np.maximum(np.sum(~is_missing, axis=0), 1)
        values[is_missing] = 0
        spread = values.std(axis=0)
        varies = spread > _ROUNDING

        self.records = records
        self.values = values[:, varies] / spread[varies]  # (records, elements)
        self.n_fitted = len(np.unique(matrix.batch)) + matrix.covariates.shape[1]
        # Scaling turns zeros into each element's lowest value.
        self.zero_share = np.median(np.mean(stored == checked.summary.low, axis=0))
