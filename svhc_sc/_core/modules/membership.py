"""Which elements belong to each validated module, judged on all records."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..data.adjustment import whitening
from ..data.standardised import correlations_with_rest
from .part import correlation_at

LEAST_MEMBER_CORRELATION = 0.08
"""However many records there are, a member correlates at least this much with its module."""
SHARE_OF_HUBS = 0.3
"""A member's correlation is at least this share of the mean of its module's strongest."""
HIDDEN_SHARE = 0.4
"""The same for a hidden module, whose members may have to leave another."""
_CLEAR_SHARE = 0.6
"""Below this share of the hubs', a member must also be clearly nearer its module than any other."""
_RUNNER_UP = 0.6  # of that correlation
_N_HUBS = 5
CHANCE_MEMBERS = 0.05  # expected among all elements and modules together


@dataclass(frozen=True, eq=False)
class Assignment:
    kme: np.ndarray  # (elements, modules): the correlation with each module's score
    nearest: np.ndarray  # each element's own or best module, or -1 if there is none
    reason: np.ndarray  # why the element is not a member, or None

    @property
    def members(self) -> np.ndarray:
        """A mask (elements, modules)."""
        is_member = np.array([reason is None for reason in self.reason])
        return (self.nearest[:, None] == np.arange(self.kme.shape[1])) & is_member[:, None]

    @classmethod
    def none(cls, n_elements: int, n_modules: int = 0) -> Assignment:
        reason = np.full(n_elements, "no modules", dtype=object)
        return cls(np.zeros((n_elements, n_modules)), np.full(n_elements, -1), reason)

    def without(self, elements: np.ndarray, reason: str) -> Assignment:
        reasons = self.reason.copy()
        reasons[elements] = reason
        return replace(self, reason=reasons)

    def at_least(self, min_size: int) -> Assignment:
        """Without the modules that are left too small."""
        members = self.members
        alive = members.sum(axis=0) >= min_size
        if not alive.any():
            return Assignment.none(*self.kme.shape)
        best = np.where(alive, self.kme, -np.inf).argmax(axis=1)
        moved = replace(self, nearest=np.where(members[:, alive].any(axis=1), self.nearest, best))
        return moved.without(np.nonzero(members[:, ~alive])[0], "peripheral")


def assign(
    weights: np.ndarray,
    covariances: np.ndarray,
    validated: np.ndarray,
    hidden: np.ndarray,
    n_taken_out: int,
    freedom: int,
    min_size: int,
) -> Assignment:
    """`covariances` are R @ `weights`. The first `n_taken_out` modules hid the `hidden` ones."""
    n, rows = len(weights), np.arange(len(weights))
    kme = correlations_with_rest(weights, covariances)
    floor, hubs = chance_correlation(freedom, weights.size), hub_correlation(kme, weights)
    needed = np.maximum(floor, SHARE_OF_HUBS * hubs)
    nearest, joins, alive = nearest_modules(kme, needed, min_size, validated & ~hidden)
    best, others = kme[rows, nearest], np.where(alive, kme, -np.inf)
    others[rows, nearest] = -np.inf
    torn = (best < _CLEAR_SHARE * hubs[nearest]) & (others.max(axis=1) > _RUNNER_UP * best)

    reason = np.full(n, "weak correlation", dtype=object)
    reason[(-kme >= needed)[:, alive].any(axis=1)] = "anticorrelated"
    reason[(kme >= floor)[:, validated].any(axis=1)] = "peripheral"
    reason[joins & torn] = "between modules"
    reason[joins & ~torn] = None
    if (validated & hidden).any():
        beneath = _partial_correlations(weights, covariances, n_taken_out)
        beneath[hubs_of(weights * alive, min_size)] = 0
        needed = np.maximum(floor, HIDDEN_SHARE * hub_correlation(beneath, weights))
        second, moves, _ = nearest_modules(beneath, needed, min_size, validated & hidden)
        nearest[moves], reason[moves] = second[moves], None
    return Assignment(kme, nearest, reason)


def chance_correlation(freedom: int, n_pairs: int) -> float:
    """What chance gives among this many pairs of an element and a module, or the least allowed."""
    freedom = max(1, freedom - 1)
    t = -special.stdtrit(freedom, CHANCE_MEMBERS / n_pairs)
    return max(LEAST_MEMBER_CORRELATION, correlation_at(t, freedom))


def hub_correlation(kme: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each module, the mean correlation of its strongest members."""
    strongest = np.sort(np.where(weights > 0, kme, -np.inf), axis=0)[-_N_HUBS:]
    return strongest.mean(axis=0, where=np.isfinite(strongest))


def hubs_of(weights: np.ndarray, min_size: int) -> np.ndarray:
    """The elements that their module never gives up to a hidden one."""
    strongest = np.argsort(-weights, axis=0, kind="stable")[: max(2 * _N_HUBS, min_size)]
    return strongest[np.take_along_axis(weights, strongest, axis=0) > 0]


def nearest_modules(
    kme: np.ndarray, needed: np.ndarray, min_size: int, alive: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each element's best module, whether it joins that, and the modules that are large enough."""
    alive = np.ones(len(needed), dtype=bool) if alive is None else alive.copy()
    while True:
        nearest = np.where(alive, kme, -np.inf).argmax(axis=1)
        joins = alive[nearest] & (kme[np.arange(len(kme)), nearest] >= needed[nearest])
        sizes = np.bincount(nearest[joins], minlength=len(needed))
        small = np.flatnonzero(alive & (sizes < min_size))
        if not len(small):
            return nearest, joins, alive
        alive[small[sizes[small].argmin()]] = False


def _partial_correlations(weights: np.ndarray, covariances: np.ndarray, n_given: int) -> np.ndarray:
    """As `correlations_with_rest`, with the first `n_given` scores regressed out."""
    given = weights[:, :n_given].T @ covariances[:, :n_given]
    explained = covariances[:, :n_given] @ whitening(given, given.diagonal()).T
    left = np.sqrt(np.maximum(1 - np.square(explained).sum(axis=1, keepdims=True), 1e-6))
    residual = covariances - explained @ (explained.T @ weights)
    return correlations_with_rest(weights * left, residual / left)
