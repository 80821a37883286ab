"""The heights of a fixed tree in every resample, by the fastest route that its options allow."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ...distances.metrics import METRICS, Metric
from ...runtime.workers import Advance
from ..under_test import TreeUnderTest
from .angular import angular_heights
from .block import Block
from .general import general_heights
from .spearman import spearman_heights
from .ward import ward_heights


@dataclass(frozen=True)
class Route:
    """A way to compute the resampled heights."""

    heights: Callable[[TreeUnderTest, Advance], Iterator[Block]]
    streams: bool  # whether it works on data that is not in memory


GENERAL = Route(general_heights, streams=False)
# These pairs of a metric and a linkage need no distance matrix.
_FACTORISED = {
    (METRICS["pearson"], "average"): Route(angular_heights, streams=True),
    (METRICS["cosine"], "average"): Route(angular_heights, streams=True),
    (METRICS["spearman"], "average"): Route(spearman_heights, streams=False),
    (METRICS["euclidean"], "ward"): Route(ward_heights, streams=True),
}


def route(metric: Metric, method: str, *, has_missing: bool) -> Route:
    """Choose the fastest route for a metric and a linkage."""
    if has_missing:  # each pair then has different records, so the sums do not factorise
        return GENERAL
    return _FACTORISED.get((metric, method), GENERAL)


def resampled_heights(tested: TreeUnderTest) -> Iterator[Block]:
    """Yield blocks that together hold `n_resamples` resamples, always in the same order."""
    chosen = route(tested.metric, tested.method, has_missing=tested.checked.summary.has_missing)
    remaining = tested.n_resamples
    with tested.workers.report.stage("resampling") as advance:
        for block in chosen.heights(tested, advance):
            yield block.first(remaining)  # a route may fill its last block with spare resamples
            remaining -= block.heights.shape[1]
