"""Pairwise-complete correlations of a small dense matrix, vectorised over resamples.

At this size a matrix product per resample spends most of its time outside BLAS.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..data.checked import CheckedMatrix
from ..kernels import pair_lanes
from ..kernels.correlation import spread_floor
from ..kernels.lanes import LANES, lane_array
from .metrics import Angular, Metric

_MOST_RECORDS = 4096  # whose counts stay in cache
_MOST_PRODUCTS = 4e9  # N² M: a block then takes seconds, and cannot be interrupted


@dataclass(frozen=True, eq=False)
class PairBlocks:
    elements: pair_lanes.Elements
    terms: np.ndarray  # (3 or 5, N, M): 1, y and y², and v and v² if batches make them differ

    @classmethod
    def of(cls, checked: CheckedMatrix, metric: Metric) -> PairBlocks | None:
        """None for a metric or a matrix that this does not suit."""
        n, n_records = checked.n_elements, checked.n_records
        small = n_records <= _MOST_RECORDS and n * n * n_records <= _MOST_PRODUCTS
        if not (isinstance(metric, Angular) and small) or sparse.issparse(checked.matrix.source):
            return None
        scaling = metric.scaling(checked)
        forms = [checked.matrix.whole().rescaled(scaling.shift, scaling.scale).dense()]
        if scaling.offsets is not None:
            fit = scaling.offsets[checked.matrix.batch] + checked.matrix.covariates @ scaling.slopes
            forms.insert(0, forms[0] - fit.T)
        missing = np.isnan(forms[0])
        powers = (np.where(missing, 0.0, form**power) for form in forms for power in (1, 2))
        terms = np.array([~missing, *powers], dtype=np.float64, order="C")
        rows, records = np.nonzero(missing)
        indptr = np.searchsorted(rows, np.arange(n + 1))
        elements = terms[1], terms[0], indptr, records.astype(np.uint32), float(metric.centred)
        return cls(pair_lanes.Elements(*elements), terms)

    def node_sums(self, counts: np.ndarray, next_ancestor: np.ndarray) -> np.ndarray:
        """(LANES, nodes): the distances that each node separates. See `pair_lanes.node_sums`."""
        sums = lane_array(len(next_ancestor), np.float64)
        pair_lanes.node_sums(*self._arguments(counts), next_ancestor, sums)
        return sums.T

    def distances(self, counts: np.ndarray) -> np.ndarray:
        """(LANES, pairs), condensed."""
        return pair_lanes.all_distances(*self._arguments(counts))

    def _arguments(
        self, counts: np.ndarray
    ) -> tuple[pair_lanes.Elements, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        _, n, n_records = self.terms.shape
        sums, own = self.terms @ counts, lane_array(4 * n, np.float64).reshape(4, n, LANES)
        own[:3], own[3] = sums[:3], spread_floor(sums[0], sums[-2], sums[-1], self.elements.centre)
        scratch = lane_array(n_records, np.float64), lane_array(n + 3, np.float64)
        return self.elements, counts, own, *scratch
