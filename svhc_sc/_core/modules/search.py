"""The search for modules: screen → propose → confirm → assign members → nest → build the tree."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from ..data.adjustment import means_and_sds
from ..data.checked import CheckedMatrix
from ..data.matrix import cannot_stream
from ..data.prepare import (
    MIN_TESTED_DONORS,
    Input,
    Prepared,
    check_size,
    prepare,
    with_missing_filled,
)
from ..data.standardised import Standardised
from ..distances import PEARSON
from ..runtime import memory
from ..runtime.audience import cell_noun, option, option_set, worded
from ..runtime.workers import Workers
from ..trees.clustering import (
    GROUP_PENALTY,
    MATRIX_BYTES,
    build_tree,
    is_matrix_free,
    tree_of_distances,
)
from ..trees.tree import Tree, from_merges
from ..validation.clades import Membership, Outcome, check_feasible
from ..validation.options import Options
from . import settings
from .artefacts import outlying_cells, rank_genes
from .assign import (
    Assignment,
    HiddenLayer,
    assign_members,
    follows_clearly,
    is_hidden,
    members_not_across_donors,
)
from .confirm import ModulePvalues, TestedCores, confirm_in_splits, module_pvalues
from .cores import CoreCriteria, Factors, ScreenedGenes, screen_all_genes
from .propose import CellSample, Proposals, propose_modules
from .sums import FoldSums, Splits, correlation_at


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
    gene_moments = means_and_sds(whole if ranks else data.checked, workers)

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


# --- The checks before a search for modules, which refuse what cannot be done ---


def start_search(
    data: Input, options: Options, workers: Workers, *, ranks: bool, validate: bool
) -> Prepared:
    """Check that the search can be done, and prepare the data."""
    least_data = f"{settings.FEWEST_TO_PROPOSE} {cell_noun()}s"
    n_cells = data.matrix.n_records
    n_donors = 0 if data.donor is None else len(np.unique(data.donor))
    has_donors = n_donors > 0
    if has_donors:
        least_data += f" of {MIN_TESTED_DONORS} donors"
    if validate:
        cure = f"{keep_unvalidated()} proposes modules without a test, and needs {least_data}."
        check_size(data, options.holdout, cure)
    elif n_cells < settings.FEWEST_TO_PROPOSE or (has_donors and n_donors < MIN_TESTED_DONORS):
        found = f"{n_cells:,} of {n_donors:,}" if has_donors else f"{n_cells:,}"
        msg = (
            f"Proposing modules takes at least {least_data}, but there are {found}. With fewer, "
            "unrelated genes correlate as strongly as those of a program."
        )
        raise ValueError(msg)
    if ranks and not data.matrix.in_memory:
        raise ValueError(cannot_stream(option_set("metric", "spearman")))

    # The stored tree must fit. Only the number of genes matters here, not which pass the screen.
    n_searched = min(data.matrix.n_elements, settings.MOST_SEARCHED)
    searched = data.matrix.take_elements(np.arange(n_searched))
    check_feasible(searched, options, workers.n_jobs, has_missing=False)

    # No cells are held out yet, since each split holds out different ones.
    return prepare(data, None, options.seed, workers)


def keep_unvalidated() -> str:
    """The option that keeps the proposed modules, as its user types it."""
    return worded(python="`validate=False`", command="--no-validate")


# --- Proposing and confirming modules, in several rounds if the genes are too many for one ---
#
# In bulk data most genes have strong partners, and those with the most follow one large, often
# technical, factor. So the most variable genes go first. Each later round takes genes that no
# module explains yet, until none is left.


def propose_and_confirm(
    data: Standardised,
    sd: np.ndarray,
    options: Options,
    min_size: int,
    workers: Workers,
    *,
    validate: bool,
) -> TestedModules:
    """Search all genes for modules. `sd` is each gene's standard deviation, as measured."""
    assert options.holdout is not None
    checked = data.checked
    criteria = CoreCriteria(min_size, checked.n_elements, lenient=not validate)
    splits = Splits.draw(checked.design, options.holdout, options.seed)
    if not validate:
        splits = splits.only_folds()
    rounds = TestedModules(data, splits, options, workers)

    screened = screen_all_genes(checked, splits, min_size, workers)
    if screened.in_all_cells.sum() > settings.MOST_SEARCHED:
        _search_all_in_rounds(rounds, sd, screened, criteria)
    elif screened.in_all_cells.any():
        # One set of sums serves all splits, so it covers the genes that pass any of their screens.
        passed = np.flatnonzero(screened.in_all_cells | screened.by_split.any(axis=0))
        genes = passed[_highest(screened.strength[passed], settings.MOST_SEARCHED)]
        rounds.search(genes, screened.take(genes), criteria)
    return rounds


def _search_all_in_rounds(
    rounds: TestedModules, sd: np.ndarray, screened: ScreenedGenes, criteria: CoreCriteria
) -> None:
    # These are not chosen by their correlations, so their cores are picked from them alone.
    genes = _highest(sd, settings.N_MOST_VARIABLE)
    rounds.search(genes, screened.take(genes), replace(criteria, n_candidate_genes=len(genes)))

    # Those that are left wait again, since the rest of their program may be less variable.
    waiting = np.flatnonzero(~rounds.explained(lenient=criteria.lenient))
    while screened.strength[waiting].any():
        # A program's genes have about as many partners as each other, and so come up together.
        genes = waiting[_highest(screened.strength[waiting], settings.GENES_PER_ROUND)]
        rounds.search(genes, screened.take(genes), criteria)
        is_done = rounds.explained(lenient=criteria.lenient)
        is_done[genes] = True
        waiting = waiting[~is_done[waiting]]


def _highest(values: np.ndarray, n_wanted: int) -> np.ndarray:
    """The positions of the highest values, ascending."""
    return np.sort(np.argsort(-values, kind="stable")[:n_wanted])


class TestedModules:
    """The modules of the rounds so far, validated or not, in the order in which they were found."""

    def __init__(
        self, data: Standardised, splits: Splits, options: Options, workers: Workers
    ) -> None:
        self.data = data
        self.splits = splits
        self.options = options
        self.workers = workers

        n_genes = data.checked.n_elements
        self.weights = np.zeros((n_genes, 0))  # of each module's score
        self.covariances = np.zeros((n_genes, 0))  # R @ weights, for the genes' correlations R
        self.hidden_layers: list[HiddenLayer] = []
        self.tested: list[TestedCores] = []
        self.pvalues = ModulePvalues.untested(0)
        self.has_cores = False  # before they were grown, which not all survive
        self.compared = np.zeros(n_genes, dtype=bool)  # the genes of the first round
        self.correlations: np.ndarray | None = None  # (genes, genes), if those were all

    def search(self, genes: np.ndarray, screened: ScreenedGenes, criteria: CoreCriteria) -> None:
        """Run one round. Its sums of all pairs of `genes` are freed on return."""
        workers = self.workers
        checked = self.data.checked.take_elements(genes)
        weights, covariances = self._standing()
        known = Factors.of_covariances(covariances.T, sparse.csr_array(weights.T))
        sums = FoldSums.of(checked, self.splits, workers)
        sample = CellSample.draw(self.data, genes, self.splits, workers)
        proposals = propose_modules(
            sums, sample, screened.in_all_cells, criteria, known.take_genes(genes), workers
        )

        first_layer = proposals.layers[0]
        self.has_cores |= first_layer.n_cores > 0
        if not self.compared.any():
            self.compared[genes] = screened.in_all_cells
            if self.compared.all():
                self.correlations = first_layer.correlations
        if proposals.n_modules == 0:
            return

        self._add_modules(genes, proposals)
        if self.splits.n_splits:
            self.tested += confirm_in_splits(
                checked, self.splits, screened.by_split, proposals, criteria, self.options, workers
            )
            self.pvalues = module_pvalues(self.tested, self.options)
        else:
            self.pvalues = ModulePvalues.untested(self.weights.shape[1])

    def explained(self, *, lenient: bool) -> np.ndarray:
        """A mask of the genes that could only find one of these modules again."""
        weights, covariances = self._standing()
        if weights.size == 0:
            return np.zeros(len(weights), dtype=bool)
        degrees_of_freedom = self.data.checked.degrees_of_freedom
        return follows_clearly(weights, covariances, degrees_of_freedom, lenient=lenient)

    @property
    def n_modules(self) -> int:
        return self.weights.shape[1]

    def _standing(self) -> tuple[np.ndarray, np.ndarray]:
        """The weights and covariances of the modules that may yet be validated, or are not tested.

        One that has failed may be a scrap of a program, which a later round can find whole.
        """
        has_failed = self.pvalues.pvalue > self.options.alpha
        return self.weights[:, ~has_failed], self.covariances[:, ~has_failed]

    def _add_modules(self, genes: np.ndarray, proposals: Proposals) -> None:
        n_genes, n_known = self.weights.shape
        numbers = n_known + np.arange(proposals.n_modules)
        hidden = numbers[proposals.layers[0].n_modules :]
        if len(hidden):
            beneath = numbers[: proposals.regressed_out.shape[1]]
            self.hidden_layers.append(HiddenLayer(hidden, beneath))

        # Any gene can become a member, whether or not it was searched.
        weights = np.zeros((n_genes, proposals.n_modules))
        weights[genes] = proposals.weights
        covariances = self.data.covariances(weights, self.workers)
        self.weights = np.hstack([self.weights, weights])
        self.covariances = np.hstack([self.covariances, covariances])


# --- Families of related modules, and the stored tree, in which modules and families are clades ---


def find_families(covariances: np.ndarray, n_units: int) -> list[np.ndarray]:
    """The sets of two or more related modules, from the covariances of the modules' scores."""
    if len(covariances) < 2:
        return []
    sd = np.sqrt(covariances.diagonal())
    correlations = covariances / np.outer(sd, sd)
    distances = squareform(np.maximum(1 - correlations, 0), checks=False)

    significant = correlation_at(settings.FAMILY_STANDARD_ERRORS, n_units)
    least_correlation = max(settings.LEAST_FAMILY_CORRELATION, significant)
    linkage = hierarchy.linkage(distances, "average")
    labels = hierarchy.fcluster(linkage, 1 - least_correlation, "distance")

    shared_labels = np.flatnonzero(np.bincount(labels) > 1)
    return [np.flatnonzero(labels == label) for label in shared_labels]


def tree_around(
    checked: CheckedMatrix,
    correlations: np.ndarray | None,
    searched: np.ndarray,
    groups: np.ndarray,
    workers: Workers,
) -> tuple[Tree, np.ndarray]:
    """The average-linkage tree in which each group is a clade, and the nodes of those clades.

    `groups` is a mask (genes, groups). Genes that are in no group and were not `searched` are
    taken to correlate with nothing, and are not compared. `correlations`, if they are at hand,
    save a pass.
    """
    compared = searched | groups.any(axis=1)
    if compared.sum() < 2:
        compared[:2] = True  # a tree needs two leaves
    compared_groups = groups[compared]

    if correlations is None:
        complete = with_missing_filled(checked.take_elements(np.flatnonzero(compared)), workers)
        if not is_matrix_free(complete.matrix, PEARSON, "average", has_missing=False):
            memory.require(
                MATRIX_BYTES * complete.n_elements**2,
                f"The tree of {complete.n_elements:,} correlated genes",
                f"Select fewer genes with {option('mask_var')}.",
            )
        constrained = build_tree(complete, PEARSON, "average", workers, compared_groups)
    else:
        distances = np.subtract(1, squareform(correlations, checks=False), dtype=np.float64)
        constrained = tree_of_distances(distances, "average", compared_groups)

    # Take out of the heights what was added to force the groups. All pairs across a node share the
    # same groups, so one gene from each side tells how many.
    left_gene, right_gene = constrained.order[constrained.spans[:, :2]].T
    n_shared = (compared_groups[left_gene] & compared_groups[right_gene]).sum(axis=1)
    heights = constrained.height - GROUP_PENALTY * (groups.sum(axis=1).max() - n_shared)
    tree = _attach_other_genes(constrained.children, heights, compared)

    # A group's node is known by the stretch of leaves that its genes fill.
    node_of = {(start, stop): node for node, (start, _, stop) in enumerate(tree.spans.tolist())}
    stretches = (np.flatnonzero(in_group[tree.order]) for in_group in groups.T)
    return tree, np.array([node_of[x[0], x[-1] + 1] for x in stretches], dtype=np.int64)


def _attach_other_genes(children: np.ndarray, heights: np.ndarray, compared: np.ndarray) -> Tree:
    """Extend the tree of the `compared` genes to all genes. The others join at height 1."""
    n_genes = len(compared)
    # Ids count the leaves first, so all of them move when leaves are added.
    new_id = np.append(np.flatnonzero(compared), n_genes + np.arange(len(children)))
    merges = new_id[children].tolist()
    compared_root = new_id[-1]

    # The others are joined two by two, so that the tree stays shallow.
    waiting = deque(np.flatnonzero(~compared).tolist())
    while len(waiting) > 1:
        merges.append([waiting.popleft(), waiting.popleft()])
        waiting.append(n_genes + len(merges) - 1)
    if waiting:
        merges.append([waiting.popleft(), compared_root])

    n_added = len(merges) - len(heights)
    return from_merges(np.array(merges), np.append(heights, np.ones(n_added)))
