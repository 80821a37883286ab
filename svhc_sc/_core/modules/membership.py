"""Which elements belong to each validated module, judged on all records."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..runtime.workers import Workers
from .scores import Standardised, correlations_with_rest

LEAST_CORRELATION = 0.08
"""However many records there are, a member correlates at least this much with its module."""
SHARE_OF_HUBS = 0.2
"""A member's correlation is at least this share of the mean of its module's strongest."""
_N_HUBS = 5
_ROUNDS = 3
_CHANCE_MEMBERS = 0.05  # expected among all elements and modules together


@dataclass(frozen=True, eq=False)
class Assignment:
    """Modules are numbered as the seeds were."""

    nearest: np.ndarray  # each element's best module, or -1 if there is none
    correlation: np.ndarray  # with that module
    reason: np.ndarray  # why the element is not a member, or None
    between: np.ndarray  # the correlations of the modules' scores

    @property
    def members(self) -> np.ndarray:
        """A mask (elements, modules)."""
        is_member = np.array([reason is None for reason in self.reason])
        return (self.nearest[:, None] == np.arange(len(self.between))) & is_member[:, None]

    @classmethod
    def none(cls, n_elements: int, n_modules: int) -> Assignment:
        reason = np.full(n_elements, "no modules", dtype=object)
        nearest, correlation = np.full(n_elements, -1), np.full(n_elements, np.nan)
        return cls(nearest, correlation, reason, np.eye(n_modules))


def assign(data: Standardised, seeds: np.ndarray, min_size: int, workers: Workers) -> Assignment:
    """Grow the modules from `seeds`, a mask (elements, modules). One that stays small is dropped.

    A module's score weighs its members by their squared correlation, so that it stays with its
    hubs as weak members come and go.
    """
    n, n_modules = seeds.shape
    freedom = max(1, data.checked.degrees_of_freedom - 1)
    t = -special.stdtrit(freedom, _CHANCE_MEMBERS / (n * n_modules))
    floor = max(LEAST_CORRELATION, t / np.sqrt(t * t + freedom))
    weights, alive = seeds.astype(np.float64), np.ones(n_modules, dtype=bool)
    for _ in range(_ROUNDS):
        covariances = data.covariances(weights, workers)
        correlations = correlations_with_rest(weights, covariances)
        between = _correlations_of_scores(weights, covariances)
        strongest = np.sort(np.where(weights > 0, correlations, 0), axis=0)[
            -min(_N_HUBS, min_size) :
        ]
        needed = np.maximum(floor, SHARE_OF_HUBS * strongest.mean(axis=0))
        while True:
            if not alive.any():
                return Assignment.none(n, n_modules)
            nearest = np.where(alive, correlations, -np.inf).argmax(axis=1)
            best = correlations[np.arange(n), nearest]
            joins = best >= needed[nearest]
            sizes = np.bincount(nearest[joins], minlength=n_modules)
            # A module of all elements would be the root, which nothing sets apart.
            unfit = np.flatnonzero(alive & ((sizes < min_size) | (sizes == n)))
            if not len(unfit):
                break
            alive[unfit[sizes[unfit].argmin()]] = False
        weights = np.zeros_like(weights)
        weights[joins, nearest[joins]] = np.square(best[joins])

    reason = np.full(n, "weak correlation", dtype=object)
    reason[(-correlations >= needed)[:, alive].any(axis=1)] = "anticorrelated"
    reason[best >= floor] = "peripheral"
    reason[joins] = None
    return Assignment(nearest, best, reason, between)


def _correlations_of_scores(weights: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    between = weights.T @ covariances
    spread = np.sqrt(np.where(between.diagonal() > 0, between.diagonal(), np.inf))
    return between / np.outer(spread, spread)
