"""The search for modules: screen → propose → confirm → assign members → nest → build the tree."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..data.adjustment import means_and_spreads
from ..data.checked import CheckedMatrix
from ..data.standardised import Standardised
from ..runtime.workers import Workers
from ..validation.clades import Membership, Outcome
from ..validation.options import Options
from .assign import Assignment, assign_members
from .confirm import ModulePvalues, confirm_modules
from .cores import CoreCriteria
from .donors import members_not_across_donors
from .families import find_families, tree_around
from .outliers import outlying_cells, rank_genes
from .propose import propose_modules
from .screen import full_screen_note, screen_all_genes
from .splits import Splits
from .sums import FoldSums


@dataclass(frozen=True, eq=False)
class _TestedModules:
    """All proposed modules, validated or not."""

    weights: np.ndarray  # (genes, modules): of each module's score
    hidden: np.ndarray  # a mask of the modules that were found beneath the others
    n_regressed_out: int  # the first modules whose scores were removed to find those
    pvalues: ModulePvalues
    searched: np.ndarray  # a mask of the genes that passed the screen of all genes
    correlations: np.ndarray | None  # (genes, genes), if all were searched
    n_unconfirmed: int = 0  # if none is validated, the modules of a search without validation

    @classmethod
    def none(cls, searched: np.ndarray) -> _TestedModules:
        return cls(
            weights=np.zeros((len(searched), 0)),
            hidden=np.zeros(0, dtype=bool),
            n_regressed_out=0,
            pvalues=ModulePvalues.none(),
            searched=searched,
            correlations=None,
        )


def find_modules(
    whole: CheckedMatrix,
    options: Options,
    workers: Workers,
    min_size: int,
    *,
    by_donor: bool,
    ranks: bool,
    validate: bool,
) -> tuple[Outcome, dict[int, float]]:
    """Find the modules. Also returns any outlying cells, each with its share of the variance.

    Unless asked to `validate` them, it keeps all that are proposed.
    """
    checked = rank_genes(whole, workers) if ranks else whole
    tested = _propose_and_confirm(checked, options, min_size, workers, validate=validate)
    if validate:
        kept = tested.pvalues.pvalue_adj <= options.alpha
    else:
        kept = np.ones(len(tested.hidden), dtype=bool)

    # Any gene can become a member, whether or not it passed the screen.
    data = Standardised.of(checked, workers)
    if kept.any():
        covariances = data.covariances(tested.weights, workers)
        assignment = assign_members(
            tested.weights,
            covariances,
            eligible=kept,
            hidden=tested.hidden,
            n_regressed_out=tested.n_regressed_out,
            degrees_of_freedom=checked.degrees_of_freedom,
            min_size=min_size,
            lenient=not validate,
        )
        if by_donor and assignment.members.any():
            doubtful = members_not_across_donors(data, tested.weights, assignment, workers)
            assignment = assignment.without_genes(doubtful, "not across donors")
        assignment = assignment.without_small_modules(min_size)
    else:
        covariances = np.zeros_like(tested.weights)
        assignment = Assignment.none(*tested.weights.shape)

    modules = assignment.modules_with_members
    weights = tested.weights[:, modules]
    covariances = covariances[:, modules]
    related = find_families(weights.T @ covariances, checked.design.n_units)
    families = [modules[family] for family in related]

    # These standardise other data sets later, so they are of the values and never of ranks.
    gene_moments = means_and_spreads(whole if ranks else data.checked, workers)
    outcome = _build_outcome(checked, tested, assignment, families, gene_moments, workers)
    if not validate:
        outcome = outcome.as_untested()
    return outcome, outlying_cells(data, weights, covariances, workers)


def _propose_and_confirm(
    checked: CheckedMatrix, options: Options, min_size: int, workers: Workers, *, validate: bool
) -> _TestedModules:
    """The steps that need the sums of all pairs of genes, which are freed on return."""
    assert options.holdout is not None
    n_genes = checked.n_elements
    criteria = CoreCriteria(min_size, n_genes, lenient=not validate)
    splits = Splits.draw(checked.design, options.holdout, options.seed)
    if not validate:
        splits = splits.only_folds()

    screened = screen_all_genes(checked, splits, min_size, workers)
    searched = screened.in_all_cells
    if not searched.any():
        return _TestedModules.none(searched)

    # One set of sums serves all splits, so it covers the genes that pass any of their screens.
    pool = np.flatnonzero(searched | screened.by_split.any(axis=0))
    checked = checked.take_elements(pool)
    sums = FoldSums.of(checked, splits, workers)
    proposals = propose_modules(sums, searched[pool], criteria, workers)

    weights = np.zeros((n_genes, proposals.n_modules))
    weights[pool] = proposals.weights
    if validate and proposals.n_modules:
        pvalues = confirm_modules(
            checked, splits, screened.by_split[:, pool], proposals, criteria, options, workers
        )
    else:
        pvalues = ModulePvalues.untested(proposals.n_modules)

    # With few cells, the strict rule for members can leave nothing of a core. So count anew.
    n_unconfirmed = 0
    is_any_validated = (pvalues.pvalue_adj <= options.alpha).any()
    if validate and proposals.layers[0].n_cores and not is_any_validated:
        lenient = replace(criteria, lenient=True)
        n_unconfirmed = propose_modules(sums, searched[pool], lenient, workers).n_modules

    return _TestedModules(
        weights=weights,
        hidden=proposals.hidden,
        n_regressed_out=proposals.regressed_out.shape[1],
        pvalues=pvalues,
        searched=searched,
        correlations=proposals.layers[0].correlations if searched.all() else None,
        n_unconfirmed=n_unconfirmed,
    )


def _build_outcome(
    checked: CheckedMatrix,
    tested: _TestedModules,
    assignment: Assignment,
    families: list[np.ndarray],
    gene_moments: np.ndarray,
    workers: Workers,
) -> Outcome:
    """Build the tree in which modules and families are clades, and put the results on its nodes."""
    n_genes = checked.n_elements
    n_nodes = n_genes - 1
    members = assignment.members
    modules = assignment.modules_with_members

    # Each clade is listed as its modules: first the single ones, then the families.
    clades = [np.array([module]) for module in modules]
    for family in families:
        holds_all_genes = members[:, family].any(axis=1).all()
        if not holds_all_genes:
            clades.append(family)
    in_clade = np.zeros((len(clades), n_genes), dtype=bool)
    for index, clade in enumerate(clades):
        in_clade[index] = members[:, clade].any(axis=1)

    tree, nodes = tree_around(checked, tested.correlations, tested.searched, in_clade.T, workers)
    module_nodes = nodes[: len(modules)]

    def on_nodes(by_module: np.ndarray, combine: Callable[[np.ndarray], Any]) -> np.ndarray:
        by_node = np.full(n_nodes, np.nan)
        by_node[nodes] = [combine(by_module[clade]) for clade in clades]
        return by_node

    # A family is only as sure as the least sure of its modules.
    return Outcome(
        tree=tree,
        pvalue=on_nodes(tested.pvalues.pvalue, np.max),
        pvalue_adj=on_nodes(tested.pvalues.pvalue_adj, np.max),
        gap_se=np.full(n_nodes, np.nan),
        validated=np.isin(np.arange(n_nodes), nodes),
        flat=np.isin(np.arange(n_nodes), module_nodes),
        extra={
            "support": on_nodes(tested.pvalues.support, np.min),
            "hidden": on_nodes(tested.hidden, np.all) == 1,  # NaN becomes False
        },
        membership=_membership_by_node(assignment, modules, module_nodes, gene_moments),
        limit=full_screen_note(tested.searched),
        n_unconfirmed=tested.n_unconfirmed,
    )


def _membership_by_node(
    assignment: Assignment, modules: np.ndarray, module_nodes: np.ndarray, gene_moments: np.ndarray
) -> Membership:
    """The assignment, with each of `modules` known by its node in the tree."""
    n_genes, n_proposed = assignment.kme.shape
    node_of_module = np.full(n_proposed, -1)
    node_of_module[modules] = module_nodes

    has_nearest = assignment.nearest >= 0
    nearest = assignment.nearest[has_nearest]
    nearest_node = np.full(n_genes, -1)
    nearest_node[has_nearest] = node_of_module[nearest]
    correlation = np.full(n_genes, np.nan)
    correlation[has_nearest] = assignment.kme[has_nearest, nearest]

    kme = {int(node_of_module[module]): assignment.kme[:, module] for module in modules}
    return Membership(nearest_node, correlation, assignment.reason, kme, gene_moments)
