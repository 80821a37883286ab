"""Proposing and confirming modules, in several rounds if the genes are too many for one.

In bulk data most genes have strong partners, and those with the most follow one large, often
technical, factor. So the most variable genes go first. Each later round takes genes that no module
explains yet, until none is left.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..data.standardised import Standardised
from ..runtime.workers import Workers
from ..validation.options import Options
from . import settings
from .assign import HiddenLayer, follows_clearly
from .confirm import ModulePvalues, TestedCores, confirm_in_splits, module_pvalues
from .cores import CoreCriteria, Factors
from .markers import CellSample
from .propose import Proposals, propose_modules
from .screen import ScreenedGenes, screen_all_genes
from .splits import Splits
from .sums import FoldSums


@dataclass(frozen=True, eq=False)
class TestedModules:
    """All proposed modules, validated or not."""

    weights: np.ndarray  # (genes, modules): of each module's score
    covariances: np.ndarray  # (genes, modules): R @ weights, for the genes' correlations R
    hidden_layers: list[HiddenLayer]
    pvalues: ModulePvalues
    has_cores: bool  # before they were grown into modules, which not all survive
    compared: np.ndarray  # a mask of the genes that the first round searched
    correlations: np.ndarray | None  # (genes, genes), if those were all

    @property
    def n_modules(self) -> int:
        return self.weights.shape[1]


def propose_and_confirm(
    data: Standardised,
    spread: np.ndarray,
    options: Options,
    min_size: int,
    workers: Workers,
    *,
    validate: bool,
) -> TestedModules:
    """Search all genes for modules. `spread` is each gene's standard deviation, as measured."""
    assert options.holdout is not None
    checked = data.checked
    criteria = CoreCriteria(min_size, checked.n_elements, lenient=not validate)
    splits = Splits.draw(checked.design, options.holdout, options.seed)
    if not validate:
        splits = splits.only_folds()
    rounds = _Rounds(data, splits, options, workers)

    screened = screen_all_genes(checked, splits, min_size, workers)
    if screened.in_all_cells.sum() > settings.MOST_SEARCHED:
        _search_all_in_rounds(rounds, spread, screened, criteria)
    elif screened.in_all_cells.any():
        # One set of sums serves all splits, so it covers the genes that pass any of their screens.
        passed = np.flatnonzero(screened.in_all_cells | screened.by_split.any(axis=0))
        genes = passed[_highest(screened.strength[passed], settings.MOST_SEARCHED)]
        rounds.search(genes, screened.take(genes), criteria)
    return rounds.result()


def _search_all_in_rounds(
    rounds: _Rounds, spread: np.ndarray, screened: ScreenedGenes, criteria: CoreCriteria
) -> None:
    # These are not chosen by their correlations, so their cores are picked from them alone.
    genes = _highest(spread, settings.N_MOST_VARIABLE)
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


class _Rounds:
    """The modules of the rounds so far, numbered in the order in which they were found."""

    def __init__(
        self, data: Standardised, splits: Splits, options: Options, workers: Workers
    ) -> None:
        self.data = data
        self.splits = splits
        self.options = options
        self.workers = workers

        n_genes = data.checked.n_elements
        self.weights = np.zeros((n_genes, 0))
        self.covariances = np.zeros((n_genes, 0))
        self.hidden_layers: list[HiddenLayer] = []
        self.tested: list[TestedCores] = []
        self.pvalues = ModulePvalues.untested(0)
        self.has_cores = False
        self.compared = np.zeros(n_genes, dtype=bool)
        self.correlations: np.ndarray | None = None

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

    def result(self) -> TestedModules:
        return TestedModules(
            weights=self.weights,
            covariances=self.covariances,
            hidden_layers=self.hidden_layers,
            pvalues=self.pvalues,
            has_cores=self.has_cores,
            compared=self.compared,
            correlations=self.correlations,
        )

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
