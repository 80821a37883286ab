"""From the splits' tests to one p-value for each module.

If each split errs with a chance of at most q, then a share γ of them or more err with a chance of
at most q / γ, however they depend on each other (Markov's inequality; Meinshausen, Meier and
Bühlmann 2009). So the γ quantile of the splits' p-values, divided by γ, is a p-value.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

QUORUM = 0.25
ALIKE = 0.8
"""The correlation of their factors from which a split's core stands for a module."""


@dataclass(frozen=True, eq=False)
class Ballot:
    """One split's cores."""

    alike: np.ndarray  # (modules, cores): the correlations of their factors
    pvalue: np.ndarray
    pvalue_adj: np.ndarray


@dataclass(frozen=True, eq=False)
class Verdict:
    """The arrays have a value for each module."""

    pvalue: np.ndarray
    pvalue_adj: np.ndarray
    support: np.ndarray


def count_votes(ballots: list[Ballot], n_modules: int, alpha: float) -> Verdict:
    """Modules choose in their order. A core that supports a validated one supports no other."""
    pvalues = np.ones((2, n_modules, len(ballots)))
    free = [np.ones(len(ballot.pvalue), dtype=bool) for ballot in ballots]
    for module in range(n_modules):
        chosen = {}
        for split, ballot in enumerate(ballots):
            cores = np.flatnonzero(free[split] & (ballot.alike[module] >= ALIKE))
            if len(cores):
                passes = ballot.pvalue_adj[cores] <= QUORUM * alpha
                chosen[split] = core = cores[np.lexsort((ballot.alike[module, cores], passes))[-1]]
                pvalues[:, module, split] = ballot.pvalue[core], ballot.pvalue_adj[core]
        if _combined(pvalues[1, module]) <= alpha:
            for split, core in chosen.items():
                free[split][core] = False
    raw, adjusted = _combined(pvalues)
    return Verdict(raw, adjusted, (pvalues[1] <= QUORUM * alpha).mean(axis=1))


def _combined(pvalues: np.ndarray) -> np.ndarray:
    rank = int(np.ceil(QUORUM * pvalues.shape[-1]))
    return np.minimum(np.sort(pvalues, axis=-1)[..., rank - 1] / QUORUM, 1)
