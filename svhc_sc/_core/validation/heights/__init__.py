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
    heights: Callable[[TreeUnderTest, Advance], Iterator[Block]]
    streams: bool


GENERAL = Route(general_heights, streams=False)
_FACTORISED = {
    (METRICS["pearson"], "average"): Route(angular_heights, streams=True),
    (METRICS["cosine"], "average"): Route(angular_heights, streams=True),
    (METRICS["spearman"], "average"): Route(spearman_heights, streams=False),
    (METRICS["euclidean"], "ward"): Route(ward_heights, streams=True),
}


def route(metric: Metric, method: str, *, has_missing: bool) -> Route:
    return GENERAL if has_missing else _FACTORISED.get((metric, method), GENERAL)


def resampled_heights(tested: TreeUnderTest) -> Iterator[Block]:
    """Blocks that together hold `n_resamples` resamples, always in the same order."""
    chosen = route(tested.metric, tested.method, has_missing=tested.checked.summary.has_missing)
    remaining = tested.n_resamples
    with tested.workers.report.stage("resampling") as advance:
        for heights, noise, between in chosen.heights(tested, advance):
            between = None if between is None else between[:, :remaining]
            yield Block(heights[:, :remaining], noise[:, :remaining], between)
            remaining -= heights.shape[1]
