"""One search for modules: half tree → held-out p-values → members → a tree that holds them."""

from __future__ import annotations

import numpy as np

from ..data.checked import CheckedMatrix
from ..data.prepare import Prepared
from ..distances.metrics import PEARSON
from ..runtime.workers import Workers
from ..trees.clustering import GROUP_PENALTY, build_tree
from ..trees.partition import enclosing_clades
from ..trees.tree import Tree, from_merges
from ..validation.clades import Membership, Outcome, tree_to_test
from ..validation.options import Options
from ..validation.pvalues import adjust
from .candidates import Candidates
from .membership import Assignment, assign
from .scores import Standardised

RELATED = 0.25
"""Modules share a parent only if their scores correlate at least this much."""


def find_modules(prepared: Prepared, options: Options, workers: Workers, min_size: int) -> Outcome:
    tested = tree_to_test(prepared, options, workers)
    half, n = tested.tree, tested.tree.n_leaves
    candidates = Candidates.of(half, min_size, prepared.test.design)
    pvalue = np.full(n - 1, np.nan)
    pvalue[candidates.side] = candidates.pvalues(tested)
    adjusted = adjust(pvalue, options.correction)
    validated = adjusted <= options.alpha

    # The innermost validated sides are the distinct programs.
    enclosing = enclosing_clades(half, validated)
    innermost = validated[candidates.side] & ~np.isin(candidates.side, enclosing[validated])
    programs = candidates.side[innermost]
    assignment = Assignment.none(n, 0)
    if len(programs):
        seeds = np.zeros((n, len(programs)), dtype=bool)
        for index, core in enumerate(candidates.core[innermost]):
            seeds[half.members(core), index] = True
        assignment = assign(Standardised.of(prepared.whole, workers), seeds, min_size, workers)

    members = assignment.members
    alive = np.flatnonzero(members.any(axis=0))
    groups = {programs[index]: members[:, index] for index in alive}
    between = assignment.between[np.ix_(alive, alive)]
    for side, family in _families(half, validated, programs[alive], between).items():
        if not (joined := members[:, alive[family]].any(axis=1)).all():
            groups[side] = np.asarray(joined)
    masks = np.array(list(groups.values()), dtype=bool).reshape(-1, n).T
    tree, nodes = _tree_around(prepared.whole, masks, workers)

    def at_nodes(values: np.ndarray) -> np.ndarray:
        moved = np.full(n - 1, np.nan)
        moved[nodes] = values[list(groups)]
        return moved

    node_of_program = np.full(len(programs) + 1, -1)
    node_of_program[alive] = nodes[: len(alive)]
    return Outcome(
        tree=tree,
        pvalue=at_nodes(pvalue),
        pvalue_adj=at_nodes(adjusted),
        gap_se=np.full(n - 1, np.nan),
        validated=np.isin(np.arange(n - 1), nodes),
        flat=np.isin(np.arange(n - 1), node_of_program),
        membership=Membership(
            node_of_program[assignment.nearest], assignment.correlation, assignment.reason
        ),
    )


def _families(
    half: Tree, validated: np.ndarray, programs: np.ndarray, between: np.ndarray
) -> dict[int, np.ndarray]:
    """For each set of related programs, the smallest validated side that holds just these."""
    order = np.argsort(half.spans[programs, 0])
    held = np.searchsorted(half.spans[programs[order], 0], half.spans)
    enclosing, families = enclosing_clades(half, validated), {}
    for node in np.flatnonzero((np.diff(held, axis=1) > 0).all(axis=1)):
        start, middle, stop = held[node]
        side = node if validated[node] else enclosing[node]
        related = between[np.ix_(order[start:middle], order[middle:stop])].mean() >= RELATED
        if related and side >= 0 and (held[side, 0], held[side, 2]) == (start, stop):
            families[int(side)] = order[start:stop]
    return families


def _tree_around(
    checked: CheckedMatrix, groups: np.ndarray, workers: Workers
) -> tuple[Tree, np.ndarray]:
    """The average-linkage tree in which each of `groups` is a clade, and those clades' nodes."""
    forced = build_tree(checked, PEARSON, "average", workers, groups)
    left, right = forced.order[forced.spans[:, :2]].T
    unshared = groups.sum(axis=1).max() - (groups[left] & groups[right]).sum(axis=1)
    tree = from_merges(forced.children, forced.height - GROUP_PENALTY * unshared)
    node_at = {(start, stop): node for node, (start, _, stop) in enumerate(tree.spans.tolist())}
    places = [np.flatnonzero(group[tree.order]) for group in groups.T]
    return tree, np.array([node_at[own[0], own[-1] + 1] for own in places], dtype=np.int64)
