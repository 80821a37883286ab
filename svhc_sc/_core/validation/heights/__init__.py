"""The heights of a fixed tree in every resample, by the fastest route that its options allow."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ...distances.metrics import METRICS, Metric
from ...runtime.workers import Advance
from ..under_test import Trial
from .angular import angular_heights
from .block import Block
from .general import general_heights
from .spearman import spearman_heights
from .ward import ward_heights


@dataclass(frozen=True)
class Route:
    heights: Callable[[Trial, Advance], Iterator[Block]]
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


def resampled_heights(trial: Trial) -> Iterator[Block]:
    """Blocks that together hold `n_resamples` resamples, always in the same order."""
    chosen = route(trial.metric, trial.method, has_missing=trial.sample.survey.has_missing)
    remaining = trial.n_resamples
    with trial.workers.report.stage("resampling") as advance:
        for heights, noise in chosen.heights(trial, advance):
            yield Block(heights[:, :remaining], noise[:, :remaining])
            remaining -= heights.shape[1]
