"""Pairwise-complete correlations of a small dense matrix, vectorised over resamples.

At this size a matrix product per resample spends most of its time outside BLAS.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..data.checked import CheckedMatrix
from ..data.scaling import Scaling
from ..kernels import pair_lanes
from ..kernels.correlation import spread_floor
from ..kernels.lanes import LANES, lane_array
from .metrics import Angular, Metric

_MAX_RECORDS = 4096  # so that a block's counts stay in the cache
_MAX_PRODUCTS = 4e9  # N² M: a block then takes seconds, and cannot be interrupted


class _KernelArguments(NamedTuple):
    """What the kernels of `pair_lanes` take first. The shapes are given there."""

    elements: pair_lanes.ElementArrays
    counts: np.ndarray
    element_sums: np.ndarray
    weighted: np.ndarray
    row: np.ndarray


@dataclass(frozen=True, eq=False)
class PairBlocks:
    """Gives the distances of a block of resamples from their counts, (M, LANES)."""

    elements: pair_lanes.ElementArrays
    powers: np.ndarray  # from `_powers`

    @classmethod
    def of(cls, checked: CheckedMatrix, metric: Metric) -> PairBlocks | None:
        """Prepare the data, or return None for a metric or a matrix that this does not suit."""
        n_elements = checked.n_elements
        n_records = checked.n_records
        if not isinstance(metric, Angular) or sparse.issparse(checked.matrix.source):
            return None
        if n_records > _MAX_RECORDS or n_elements * n_elements * n_records > _MAX_PRODUCTS:
            return None

        powers = _powers(checked, metric.scaling(checked))
        observed = powers[0]
        hole_elements, hole_records = np.nonzero(observed == 0)
        elements = pair_lanes.ElementArrays(
            values=powers[1],
            observed=observed,
            indptr=np.searchsorted(hole_elements, np.arange(n_elements + 1)),
            missing=hole_records.astype(np.uint32),
            centre=float(metric.centred),
        )
        return cls(elements, powers)

    def node_sums(self, counts: np.ndarray, next_ancestor: np.ndarray) -> np.ndarray:
        """The sum of the distances between each node's two sides, (LANES, nodes).

        Elements are in leaf order. `next_ancestor[i]` is the lowest common ancestor of i and i + 1.
        """
        sums = lane_array(len(next_ancestor), np.float64)
        pair_lanes.node_sums(*self._kernel_arguments(counts), next_ancestor, sums)
        return sums.T

    def distances(self, counts: np.ndarray) -> np.ndarray:
        """Each resample's condensed distances, (LANES, pairs)."""
        return pair_lanes.all_distances(*self._kernel_arguments(counts))

    def _kernel_arguments(self, counts: np.ndarray) -> _KernelArguments:
        _, n_elements, n_records = self.powers.shape
        sums = self.powers @ counts
        element_sums = lane_array(4 * n_elements, np.float64).reshape(4, n_elements, LANES)
        element_sums[:3] = sums[:3]
        # The last two sums are those before any correction, whether or not there is one.
        element_sums[3] = spread_floor(sums[0], sums[-2], sums[-1], self.elements.centre)
        return _KernelArguments(
            elements=self.elements,
            counts=counts,
            element_sums=element_sums,
            weighted=lane_array(n_records, np.float64),
            row=lane_array(n_elements + pair_lanes.SPARE_ROWS, np.float64),
        )


def _powers(checked: CheckedMatrix, scaling: Scaling) -> np.ndarray:
    """1, y and y², and then v and v² if those differ, as (3 or 5, N, M). All are 0 where missing.

    v is the scaled value, and y is v less its batch's offset and its covariates, as in `Scaling`.
    """
    matrix = checked.matrix
    scaled = matrix.whole().rescaled(scaling.shift, scaling.scale).dense()
    if scaling.offsets is None:
        versions = [scaled]
    else:
        fit = scaling.offsets[matrix.batch] + matrix.covariates @ scaling.slopes
        versions = [scaled - fit.T, scaled]

    missing = np.isnan(versions[0])
    powers = [~missing]
    for values in versions:
        powers.append(np.where(missing, 0.0, values))
        powers.append(np.where(missing, 0.0, values**2))
    return np.array(powers, dtype=np.float64, order="C")
