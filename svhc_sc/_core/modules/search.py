"""The search for modules: screen → propose → confirm → assign members → nest → build the tree."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..data.adjustment import means_and_spreads
from ..data.checked import CheckedMatrix
from ..data.standardised import Standardised
from ..runtime.workers import Workers
from ..validation.clades import Membership, Outcome
from ..validation.options import Options
from .assign import Assignment, assign_members, is_hidden
from .donors import members_not_across_donors
from .families import find_families, tree_around
from .outliers import outlying_cells, rank_genes
from .rounds import TestedModules, propose_and_confirm


def find_modules(
    whole: CheckedMatrix,
    options: Options,
    workers: Workers,
    min_size: int,
    *,
    donor: np.ndarray | None,
    ranks: bool,
    validate: bool,
) -> tuple[Outcome, dict[int, float]]:
    """Find the modules. Also returns any outlying cells, each with its share of the variance.

    Unless asked to `validate` them, it keeps all that are proposed. With each cell's `donor`,
    members must hold within donors or across them.
    """
    checked = rank_genes(whole, workers) if ranks else whole
    data = Standardised.of(checked, workers)
    # These standardise other data sets later, so they are of the values and never of ranks.
    gene_moments = means_and_spreads(whole if ranks else data.checked, workers)

    search = partial(propose_and_confirm, data, gene_moments[1], options, min_size, workers)
    tested = search(validate=validate)
    if validate:
        kept = tested.pvalues.pvalue_adj <= options.alpha
    else:
        kept = np.ones(tested.n_modules, dtype=bool)

    if kept.any():
        assignment = assign_members(
            tested.weights,
            tested.covariances,
            depth_loadings=data.depth_loadings,
            eligible=kept,
            hidden_layers=tested.hidden_layers,
            degrees_of_freedom=checked.degrees_of_freedom,
            min_size=min_size,
            lenient=not validate,
        )
        if donor is not None and assignment.members.any():
            doubtful = members_not_across_donors(data, tested.weights, assignment, donor, workers)
            assignment = assignment.without_genes(doubtful, "not across donors")
        assignment = assignment.without_small_modules(min_size)
    else:
        assignment = Assignment.none(*tested.weights.shape)

    modules = assignment.modules_with_members
    weights = tested.weights[:, modules]
    covariances = tested.covariances[:, modules]
    related = find_families(weights.T @ covariances, checked.design.n_units)
    families = [modules[family] for family in related]

    outcome = _build_outcome(checked, tested, assignment, families, gene_moments, workers)
    if not validate:
        outcome = outcome.as_untested()
    elif tested.has_cores and not kept.any():
        # With few cells, the strict rule for members can leave nothing of a core. So count anew.
        outcome = replace(outcome, n_unconfirmed=search(validate=False).n_modules)
    return outcome, outlying_cells(data, weights, covariances, workers)


def _build_outcome(
    checked: CheckedMatrix,
    tested: TestedModules,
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

    tree, nodes = tree_around(checked, tested.correlations, tested.compared, in_clade.T, workers)
    module_nodes = nodes[: len(modules)]
    hidden = is_hidden(tested.hidden_layers, tested.n_modules)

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
            "hidden": on_nodes(hidden, np.all) == 1,  # NaN becomes False
        },
        membership=_membership_by_node(assignment, modules, module_nodes, gene_moments),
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
