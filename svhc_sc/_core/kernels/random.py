"""Random counts from streams that are addressed by a key, so that no draw waits for another.

A *unit* is what is drawn: a record, or a whole donor. Units are drawn within their *stratum*, whose
units are divided into *pages*. `page_totals` shares a stratum's draws among its pages, and
`draw_counts` shares a page's draws among its units.

The generator is SplitMix64 (Steele, Lea and Flood 2014). Its state only ever grows by a fixed step,
and a random number is a hash of the state. So a stream can be entered at any point.
"""

from __future__ import annotations

import math

import numpy as np

from . import inlined, kernel
from .lanes import LANES

PAGE_UNITS = 256
"""The units in a full page. A change gives a seed other resamples."""

_STEP = np.uint64(0x9E3779B97F4A7C15)  # SplitMix64's increment
_MIN_MEAN_FOR_REJECTION = 10  # the least n p for which Hörmann's method holds
_MAX_HALVINGS = 64  # enough for any number of pages that an int64 holds


@inlined
def _mix(state: np.uint64) -> np.uint64:
    """The output function of SplitMix64, which hashes a state to 64 random bits."""
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@inlined
def _uniform(state: np.uint64) -> float:
    """A uniform number strictly between 0 and 1, so that its logarithm is finite."""
    top_52_bits = _mix(state) >> np.uint64(12)
    return (top_52_bits + 0.5) * 2.0**-52


@kernel
def binomial(n: int, p: float, state: np.uint64) -> int:
    """Draw the number of successes in `n` trials, each with a probability `p` of at most a half."""
    if n * p < _MIN_MEAN_FOR_REJECTION:
        # Add up geometric waiting times. The last success falls beyond trial n, and is not counted.
        successes = -1
        trials = 0.0
        while trials <= n:
            state += _STEP
            trials += np.floor(np.log(_uniform(state)) / np.log1p(-p)) + 1
            successes += 1
        return successes

    # Transformed rejection (Hörmann 1993). The numbers are that method's constants.
    sd = np.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * sd
    a = -0.0873 + 0.0248 * b + 0.01 * p
    mode = np.floor((n + 1) * p)
    while True:
        u = _uniform(state + _STEP) - 0.5
        v = _uniform(state + _STEP + _STEP)
        state += _STEP + _STEP
        margin = 0.5 - abs(u)
        k = np.floor((2 * a / margin + b) * u + n * p + 0.5)
        # In this region a proposal k is always accepted, which saves the logarithms.
        if margin >= 0.07 and v <= 0.92 - 4.2 / b:
            return int(k)
        if 0 <= k <= n:
            # log(P(k) / P(mode))
            log_ratio = math.lgamma(mode + 1) + math.lgamma(n - mode + 1) - math.lgamma(k + 1)
            log_ratio += (k - mode) * np.log(p / (1 - p)) - math.lgamma(n - k + 1)
            if np.log(v * (2.83 + 5.1 / b) * sd / (a / margin**2 + b)) <= log_ratio:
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
    Each halving has a stream of its own, so a page's total is the same whichever pages are wanted.

    `n_drawn`, `sizes` and `first_pages` give each stratum's draws, units and first page.
    `first_pages` ends with the number of all pages.
    """
    totals = np.empty((len(pages), LANES), np.int64)
    # A stack of adjoining ranges of pages, with the draws in each. The top one is
    # start:stops[depth], and each one beneath it goes on from there.
    stops = np.zeros(_MAX_HALVINGS, np.int64)
    draws = np.empty((_MAX_HALVINGS, LANES), np.int64)
    depth = 0
    start = 0

    for index, page in enumerate(pages):
        stratum = np.searchsorted(first_pages, page, side="right") - 1
        # Drop the ranges that end before this page. If none is left, a new stratum begins.
        while depth >= 0 and stops[depth] <= page:
            start = stops[depth]
            depth -= 1
        if depth < 0:
            start = first_pages[stratum]
            depth = 0
            stops[0] = first_pages[stratum + 1]
            draws[0] = n_drawn[stratum]

        while stops[depth] - start > 1:
            # Rounding up keeps the later half's share at most a half, as `binomial` needs.
            middle = (start + stops[depth] + 1) // 2
            # A stratum's last page may not be full, so this end is a fraction.
            end = min(stops[depth], first_pages[stratum] + sizes[stratum] / PAGE_UNITS)
            later_share = (end - middle) / (end - start)
            stops[depth + 1] = middle
            for lane in range(LANES):
                state = _mix(_mix(key) + np.uint64(middle * LANES + lane) * _STEP)
                in_later_half = binomial(draws[depth, lane], later_share, state)
                draws[depth + 1, lane] = draws[depth, lane] - in_later_half
                draws[depth, lane] = in_later_half
            if page >= middle:
                start = middle
            else:
                depth += 1
        totals[index] = draws[depth]
    return totals


@kernel
def draw_counts(
    key: np.uint64,
    totals: np.ndarray,
    pages: np.ndarray,
    offsets: np.ndarray,
    slots: np.ndarray,
    table: np.ndarray,
    result: np.ndarray,
) -> None:
    """Share each page's `totals` among its units, and set `result`, (records, LANES).

    The units of all `pages` are the rows of the zeroed `table`, in which a page begins at its entry
    in `offsets`. `slots` is the row of each record's unit.
    """
    half_word = np.uint64(32)
    for index, page in enumerate(pages):
        first_unit = np.uint64(offsets[index])
        n_units = np.uint64(offsets[index + 1] - offsets[index])
        for lane in range(LANES):
            state = _mix(key + np.uint64(page * LANES + lane) * _STEP)
            for _ in range(totals[index, lane]):
                state += _STEP
                # Scale 32 random bits to the range 0:n_units, with no division.
                unit = ((_mix(state) >> half_word) * n_units) >> half_word
                table[first_unit + unit, lane] += 1

    for record, slot in enumerate(slots):
        record_counts = result[record]
        unit_counts = table[slot]
        # A loop of the fixed length LANES would be unrolled, and not vectorised.
        for lane in range(len(record_counts)):
            record_counts[lane] = unit_counts[lane]
