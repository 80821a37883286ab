"""Random counts from streams that are addressed by a key, so that no draw waits for another."""

from __future__ import annotations

import math

import numpy as np

from . import kernel
from .lanes import LANES

PAGE_UNITS = 256
_STEP = np.uint64(0x9E3779B97F4A7C15)


@kernel
def _mix(state: np.uint64) -> np.uint64:
    """The output function of SplitMix64 (Steele, Lea and Flood 2014)."""
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@kernel
def _uniform(state: np.uint64) -> float:
    """Strictly between 0 and 1."""
    return ((_mix(state) >> np.uint64(12)) + 0.5) * 2.0**-52


@kernel
def binomial(n: int, p: float, state: np.uint64) -> int:
    """For p up to a half, by Hörmann's transformed rejection (1993), or by waiting times."""
    if n * p < 10:
        successes, trials = -1, 0.0
        while trials <= n:
            state += _STEP
            trials += np.floor(np.log(_uniform(state)) / np.log1p(-p)) + 1
            successes += 1
        return successes
    sd = np.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * sd
    a, mode = -0.0873 + 0.0248 * b + 0.01 * p, np.floor((n + 1) * p)
    while True:
        u, v = _uniform(state + _STEP) - 0.5, _uniform(state + _STEP + _STEP)
        state += _STEP + _STEP
        margin = 0.5 - abs(u)
        k = np.floor((2 * a / margin + b) * u + n * p + 0.5)
        if margin >= 0.07 and v <= 0.92 - 4.2 / b:
            return int(k)
        if 0 <= k <= n:
            ratio = math.lgamma(mode + 1) + math.lgamma(n - mode + 1) - math.lgamma(k + 1)
            ratio += (k - mode) * np.log(p / (1 - p)) - math.lgamma(n - k + 1)
            if np.log(v * (2.83 + 5.1 / b) * sd / (a / margin**2 + b)) <= ratio:
                return int(k)


@kernel
def page_totals(
    key: np.uint64,
    n_drawn: np.ndarray,
    sizes: np.ndarray,
    first_pages: np.ndarray,
    pages: np.ndarray,
) -> np.ndarray:
    """How many of its stratum's draws fall in each of the ascending `pages`, (pages, LANES).

    A stratum is halved again and again, and only the halves that hold these pages are followed.
    """
    totals = np.empty((len(pages), LANES), np.int64)
    stops, counts, depth, start = np.zeros(64, np.int64), np.empty((64, LANES), np.int64), 0, 0
    for index, page in enumerate(pages):
        stratum = np.searchsorted(first_pages, page, side="right") - 1
        while depth >= 0 and stops[depth] <= page:
            start, depth = stops[depth], depth - 1
        if depth < 0:
            start, depth = first_pages[stratum], 0
            stops[0], counts[0] = first_pages[stratum + 1], n_drawn[stratum]
        while stops[depth] - start > 1:
            middle = (start + stops[depth] + 1) // 2
            end = min(stops[depth], first_pages[stratum] + sizes[stratum] / PAGE_UNITS)
            stops[depth + 1], share = middle, (end - middle) / (end - start)
            for lane in range(LANES):
                state = _mix(_mix(key) + np.uint64(middle * LANES + lane) * _STEP)
                later = binomial(counts[depth, lane], share, state)
                counts[depth + 1, lane], counts[depth, lane] = counts[depth, lane] - later, later
            start, depth = (middle, depth) if page >= middle else (start, depth + 1)
        totals[index] = counts[depth]
    return totals


@kernel
def count(
    key: np.uint64,
    totals: np.ndarray,
    pages: np.ndarray,
    offsets: np.ndarray,
    slots: np.ndarray,
    result: np.ndarray,
) -> None:
    """Draw all units of `pages`, and copy the counts at `slots` to `result`."""
    half, table = np.uint64(32), np.zeros((offsets[-1], LANES), np.uint8)
    for index, page in enumerate(pages):
        first, size = np.uint64(offsets[index]), np.uint64(offsets[index + 1] - offsets[index])
        for lane in range(LANES):
            state = _mix(key + np.uint64(page * LANES + lane) * _STEP)
            for _ in range(totals[index, lane]):
                state += _STEP
                table[first + (((_mix(state) >> half) * size) >> half), lane] += 1
    for record, slot in enumerate(slots):
        own, drawn = result[record], table[slot]
        for lane in range(len(own)):  # a fixed length would be unrolled, and not vectorised
            own[lane] = drawn[lane]
