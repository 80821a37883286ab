"""One search for modules: propose → test in each split → vote → assign members → build a tree."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..data.adjustment import moments
from ..data.checked import CheckedMatrix
from ..data.standardised import Standardised
from ..runtime.workers import Workers
from ..validation.clades import Membership, Outcome
from ..validation.options import Options
from .ballots import collect_ballots
from .cores import Demands
from .donors import unconfirmed_members
from .families import families, tree_around
from .fold_sums import FoldSums
from .membership import Assignment, assign
from .proposals import propose
from .robust import outlying_records, ranked
from .screen import if_full, screen
from .splits import Splits
from .votes import Verdict, count_votes


@dataclass(frozen=True, eq=False)
class _Elected:
    """All proposed modules, validated or not."""

    weights: np.ndarray  # (elements, modules)
    hidden: np.ndarray
    n_taken_out: int
    verdict: Verdict
    searched: np.ndarray  # a mask of the elements that passed the screen
    correlations: np.ndarray | None = None  # of all elements, if they are at hand


def find_modules(
    whole: CheckedMatrix,
    options: Options,
    workers: Workers,
    min_size: int,
    *,
    by_donor: bool,
    ranks: bool,
) -> tuple[Outcome, dict[int, float]]:
    """The modules, and any outlying records with their share of the variance."""
    checked = ranked(whole, workers) if ranks else whole
    elected = _elect(checked, options, Demands(min_size, checked.n_elements), workers)
    weights, validated = elected.weights, elected.verdict.pvalue_adj <= options.alpha
    data = Standardised.of(checked, workers)
    assignment, covariances = Assignment.none(*weights.shape), np.zeros_like(weights)
    if validated.any():
        covariances = data.covariances(weights, workers)
        found = weights, covariances, validated, elected.hidden, elected.n_taken_out
        assignment = assign(*found, checked.degrees_of_freedom, min_size)
        if by_donor and assignment.members.any():
            unconfirmed = unconfirmed_members(data, weights, assignment, workers)
            assignment = assignment.without(unconfirmed, "not across donors")
        assignment = assignment.at_least(min_size)
    alive = np.flatnonzero(assignment.members.any(axis=0))
    weights, covariances = weights[:, alive], covariances[:, alive]
    related = [alive[x] for x in families(weights.T @ covariances, checked.design.n_units)]
    levels = moments(whole if ranks else data.checked, workers)
    outcome = _outcome(checked, elected, assignment, related, levels, workers)
    outcome = replace(outcome, limit=if_full(elected.searched))
    return outcome, outlying_records(data, weights, covariances, workers)


def _elect(
    checked: CheckedMatrix, options: Options, demands: Demands, workers: Workers
) -> _Elected:
    assert options.holdout is not None
    n, splits = checked.n_elements, Splits.draw(checked.design, options.holdout, options.seed)
    screened = screen(checked, splits, demands.min_size, workers)
    pool, verdict = np.flatnonzero(screened.any(axis=0)), Verdict(*np.empty((3, 0)))
    if not (searched := screened[0]).any():
        return _Elected(np.zeros((n, 0)), np.zeros(0, dtype=bool), 0, verdict, searched)
    checked, screened = checked.take_elements(pool), screened[:, pool]
    proposals = propose(FoldSums.of(checked, splits, workers), screened[0], demands, workers)
    weights = np.zeros((n, len(proposals.hidden)))
    weights[pool] = proposals.weights
    if weights.size:
        ballots = collect_ballots(
            checked, splits, screened[1:], proposals, demands, options, workers
        )
        verdict = count_votes(ballots, weights.shape[1], options.alpha)
    correlations = proposals.layers[0].correlations if searched.all() else None
    n_taken_out = proposals.taken_out.shape[1]
    return _Elected(weights, proposals.hidden, n_taken_out, verdict, searched, correlations)


def _outcome(
    checked: CheckedMatrix,
    elected: _Elected,
    assignment: Assignment,
    related: list[np.ndarray],
    levels: np.ndarray,
    workers: Workers,
) -> Outcome:
    """A parent is as sure as the least sure of its modules."""
    n, members, verdict = checked.n_elements, assignment.members, elected.verdict
    alive = np.flatnonzero(members.any(axis=0))
    sets = [*alive[:, None], *(x for x in related if not members[:, x].any(axis=1).all())]
    groups = np.array([members[:, x].any(axis=1) for x in sets], dtype=bool).reshape(-1, n).T
    tree, nodes = tree_around(checked, elected.correlations, elected.searched, groups, workers)

    def at_nodes(values: np.ndarray, combine: Callable[[np.ndarray], Any]) -> np.ndarray:
        moved = np.full(n - 1, np.nan)
        moved[nodes] = [combine(values[modules]) for modules in sets]
        return moved

    node_of = np.full(members.shape[1] + 1, -1)
    node_of[alive] = nodes[: len(alive)]
    own = np.column_stack([assignment.kme, np.full(n, np.nan)])[np.arange(n), assignment.nearest]
    kme = {int(node_of[module]): assignment.kme[:, module] for module in alive}
    return Outcome(
        tree=tree,
        pvalue=at_nodes(verdict.pvalue, np.max),
        pvalue_adj=at_nodes(verdict.pvalue_adj, np.max),
        gap_se=np.full(n - 1, np.nan),
        validated=np.isin(np.arange(n - 1), nodes),
        flat=np.isin(np.arange(n - 1), node_of),
        extra={
            "support": at_nodes(verdict.support, np.min),
            "hidden": at_nodes(elected.hidden, np.all) == 1,
        },
        membership=Membership(node_of[assignment.nearest], own, assignment.reason, kme, levels),
    )
