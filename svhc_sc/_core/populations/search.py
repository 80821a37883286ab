"""The search from the top down: divide a clade where it has a gap, and go on in both parts."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..runtime import memory
from ..runtime.audience import cell_noun, cells_or_samples, option
from ..runtime.workers import Workers
from . import settings
from .assembly import Division, Step, assemble
from .batches import cut_each_batch
from .candidates import Candidates, Trial, candidates_of_few, candidates_of_groups, propose_groups
from .cloud import FEWEST_TO_DIVIDE, Cloud, view_cells
from .design import Design
from .few import try_few
from .ladder import try_ladder
from .many import try_many
from .result import Populations
from .rows import renumbered
from .simulation import Simulation

_BYTES_PER_CELL = 120  # beside a copy of the embedding: labels, positions and their sorted copies
_BYTES_PER_AXIS = 4  # of a cell's coordinates


def find_populations(
    embedding: np.ndarray,
    groups: np.ndarray | None,
    workers: Workers,
    *,
    batch: np.ndarray | None = None,
    covariates: np.ndarray | None = None,
    alpha: float,
    seed: int,
) -> Populations:
    """Find the populations among the rows of `embedding`, keeping any `groups` whole.

    The root is tested at `alpha`, and a clade that is divided shares its level out to its parts.
    The clades that are truly one population do not overlap, so their levels sum to at most `alpha`,
    which bounds the chance to divide any of them (as in Meinshausen 2008).
    """
    _check_size(embedding, groups)
    n_cells = len(embedding)
    if batch is None:
        batch = np.zeros(n_cells, np.int8)
    if covariates is None:
        covariates = np.empty((n_cells, 0))
    design = Design(batch, covariates)
    is_outlier = np.zeros(n_cells, dtype=bool)
    rng = np.random.default_rng(seed)
    search = _Search(embedding, groups, design, is_outlier, alpha, rng, workers)

    # The cells stay in this random order, so that the first of any clade are a random sample.
    steps = [Step(rng.permutation(n_cells), share=1.0)]
    with workers.report.stage("looking for gaps") as advance:
        for step in steps:  # which grow as clades are divided
            step.division = search.best_division(step)
            if step.holds:
                steps.extend(step.divide(*search.shares_of_parts(step)))
            else:
                advance(len(step.cells) / n_cells)
    return assemble(steps, embedding, groups, design, is_outlier)


@dataclass(frozen=True, eq=False)
class _Search:
    """What all steps share. They add to `is_outlier`."""

    embedding: np.ndarray
    groups: np.ndarray | None
    design: Design
    is_outlier: np.ndarray
    alpha: float
    rng: np.random.Generator
    workers: Workers

    def best_division(self, step: Step) -> Division | None:
        """Test one clade. There is no division if it is one group, or too small to test."""
        if not self._can_divide(step.cells):
            return None
        cloud = view_cells(self.embedding, step.cells, self.design, self.is_outlier)
        if cloud is None:
            return None

        groups = None if self.groups is None else renumbered(self.groups[cloud.cells])[1]

        ladder_share = settings.LADDER_SHARE * step.share
        division = self._at_best_candidate(cloud, groups, step.share - ladder_share)
        if division is not None and division.holds:
            return division
        return self._in_ladder(cloud, groups, ladder_share) or division

    def shares_of_parts(self, step: Step) -> np.ndarray:
        """Share a divided clade's level out to its side and its rest.

        A part that cannot be divided needs none. The others' go by the root of their sizes: in
        proportion to them, two rare populations that were set apart together would stay together.
        """
        assert step.division is not None
        parts = (step.division.side, step.division.rest)
        weights = np.sqrt([len(cells) * self._can_divide(cells) for cells in parts])
        return step.share * weights / (weights.sum() or 1)

    def _can_divide(self, cells: np.ndarray) -> bool:
        if len(cells) < FEWEST_TO_DIVIDE:
            return False
        return self.groups is None or bool(np.ptp(self.groups[cells]) > 0)

    def _at_best_candidate(
        self, cloud: Cloud, groups: np.ndarray | None, share: float
    ) -> Division | None:
        if groups is None:
            group_tree = None
            trial = self._try_cells(cloud, share)
        else:
            candidates, group_tree = candidates_of_groups(cloud, groups)
            trial = self._try_groups(cloud, groups, candidates, share)
        if trial is None:
            return None

        holds = self._holds(trial, share)
        on_side = trial.on_side
        if holds and np.ptp(cloud.design.batch) > 0:
            batch = self.design.batch[cloud.cells]
            on_side = cut_each_batch(
                self.embedding,
                cloud.cells,
                trial.position,
                on_side,
                batch,
                are_aligned=cloud.is_restored,
            )
        if groups is not None:
            side = candidates.sides[trial.best]
            if holds:
                side = _groups_by_majority(groups, on_side, side)
            on_side = side[groups]
        return self._division(cloud, replace(trial, on_side=on_side), share, group_tree)

    def _in_ladder(self, cloud: Cloud, groups: np.ndarray | None, share: float) -> Division | None:
        trial = try_ladder(cloud, groups, self.alpha * share)
        return None if trial is None else self._division(cloud, trial, share, group_tree=None)

    def _holds(self, trial: Trial, share: float) -> bool:
        return bool(min(trial.pvalue_searched[trial.best] / share, 1) <= self.alpha)

    def _division(
        self, cloud: Cloud, trial: Trial, share: float, group_tree: np.ndarray | None
    ) -> Division:
        pvalue_adj = np.minimum(trial.pvalue_searched / share, 1)
        tested_position = trial.position[: cloud.n_tested]
        tested_position = tested_position / (tested_position.std() or 1)
        is_tested_side = trial.on_side[: cloud.n_tested]
        return Division(
            statistics=np.column_stack([trial.pvalue, pvalue_adj, trial.separation]),
            best=trial.best,
            holds=self._holds(trial, share),
            side=cloud.cells[trial.on_side],
            rest=cloud.cells[~trial.on_side],
            side_positions=_quantiles(tested_position[is_tested_side]),
            rest_positions=_quantiles(tested_position[~is_tested_side]),
            group_tree=group_tree,
        )

    def _try_cells(self, cloud: Cloud, share: float) -> Trial | None:
        level = self.alpha * share
        if not cloud.has_many:
            candidates = candidates_of_few(cloud.tested[None], settings.FEW_TOP_MERGES)
            simulation = Simulation(settings.FEW_TOP_MERGES, share, self.rng)
            return try_few(cloud, candidates, level, simulation, keep_sides=False)
        groups = propose_groups(cloud)
        if groups.max() == 0:
            return None
        candidates, _ = candidates_of_groups(cloud, groups)
        return try_many(cloud, groups, candidates, level, self.workers, keep_sides=False)

    def _try_groups(
        self, cloud: Cloud, groups: np.ndarray, candidates: Candidates, share: float
    ) -> Trial | None:
        level = self.alpha * share
        if cloud.has_many:
            return try_many(cloud, groups, candidates, level, self.workers, keep_sides=True)
        # The groups may come from these cells, so the null must search at least as widely.
        n_merges = max(int(groups.max()), settings.FEW_TOP_MERGES)
        of_cells = replace(candidates, sides=candidates.sides[None, :, groups[: cloud.n_tested]])
        simulation = Simulation(n_merges, share, self.rng)
        return try_few(cloud, of_cells, level, simulation, keep_sides=True)


def _groups_by_majority(groups: np.ndarray, on_side: np.ndarray, tested: np.ndarray) -> np.ndarray:
    """A mask of the groups that lie mostly on one side of a gap.

    The tree of groups may have misplaced one, so these can differ from the `tested` clade.
    """
    is_mostly_on_side = np.bincount(groups, on_side) > np.bincount(groups) / 2
    if is_mostly_on_side.all() or not is_mostly_on_side.any():
        return tested
    return is_mostly_on_side


def _quantiles(positions: np.ndarray) -> np.ndarray:
    ascending = np.sort(positions).astype(np.float32)
    if len(ascending) <= settings.MOST_POSITIONS:
        return ascending
    ranks = np.linspace(0, len(ascending) - 1, settings.MOST_POSITIONS)
    return ascending[ranks.round().astype(np.int64)]


def _check_size(embedding: np.ndarray, groups: np.ndarray | None) -> None:
    n_cells = len(embedding)
    if n_cells < FEWEST_TO_DIVIDE:
        msg = (
            f"Two populations need at least {FEWEST_TO_DIVIDE} {cells_or_samples()}, but there "
            f"are {n_cells}. Add more, or select more with {option('mask_obs')}."
        )
        raise ValueError(msg)
    if groups is not None and groups.max() >= settings.MOST_GROUPS:
        msg = (
            f"{option('groupby')} has {groups.max() + 1:,} groups, and at most "
            f"{settings.MOST_GROUPS:,} can be tested. Use coarser clusters, or leave it out."
        )
        raise ValueError(msg)
    n_axes = min(embedding.shape[1], settings.MANY_MOST_AXES)
    memory.require(
        embedding.nbytes + (_BYTES_PER_CELL + _BYTES_PER_AXIS * n_axes) * n_cells,
        f"Finding populations among {n_cells:,} {cell_noun()}s",
        f"Select fewer with {option('mask_obs')}, or use an embedding with fewer dimensions.",
    )
