"""The steps behind `tl.populations`, from an embedding to a tree of populations."""

from __future__ import annotations

import numpy as np

from ..runtime import memory
from ..runtime.audience import cell_noun, option
from ..runtime.workers import Workers
from . import settings
from .cells import (
    Design,
    aligned,
    find_outliers,
    fine_groups,
    in_own_units,
    nearest_centre,
    renumbered,
)
from .merging import Merger
from .pair import ArtefactFinder, Comparer
from .tree import Populations, as_tree, join_populations

FEWEST_TO_DIVIDE = 2 * settings.SMALLEST_POPULATION
_BYTES_PER_CELL = 120  # labels, positions and their sorted copies
_BYTES_PER_VALUE = 12  # the cells as they are, adjusted, and those of one pair


def find_populations(
    embedding: np.ndarray,
    groups: np.ndarray | None,
    workers: Workers,
    *,
    batch: np.ndarray | None = None,
    covariates: np.ndarray | None = None,
    find_artefacts: ArtefactFinder | None = None,
    alpha: float,
    seed: int,
) -> Populations:
    """Find the populations among the rows of `embedding`, starting from any `groups`."""
    _check_size(embedding, groups)
    plain = Design.plain(len(embedding))
    design = Design(
        plain.batch if batch is None else batch,
        plain.covariates if covariates is None else covariates,
    )
    points, unit = in_own_units(embedding)
    adjusted = aligned(points, design)
    comparer = Comparer(points, adjusted, design, find_artefacts, alpha, seed)
    is_outlier = find_outliers(adjusted)

    def merged(start: np.ndarray) -> Merger:
        part_of_cell = np.full(len(points), -1)
        part_of_cell[~is_outlier] = renumbered(start[~is_outlier])
        merger = Merger(comparer, adjusted, part_of_cell)
        merger.search()
        return merger

    with workers.report.stage("looking for gaps") as advance:
        merger = merged(fine_groups(adjusted, ~is_outlier))
        if groups is not None:
            unaided = _population_of_cells(merger, adjusted)
            merger = merged(_cut_if_mixed(groups, unaided))
        joins = join_populations(merger)
        advance(1.0)
    population = _population_of_cells(merger, adjusted, groups)
    return as_tree(merger, joins, population, groups, adjusted, unit, is_outlier)


def _population_of_cells(
    merger: Merger, points: np.ndarray, groups: np.ndarray | None = None
) -> np.ndarray:
    """Number the merged groups. An outlier goes with most of its group, or else to the nearest."""
    population = np.full(len(points), -1)
    population_of_part = np.empty(len(merger.centres), np.int64)
    for index, group in enumerate(merger.groups.values()):
        population[group.cells] = population_of_part[group.parts] = index
    outliers = np.flatnonzero(population < 0)
    nearest = population_of_part[nearest_centre(points[outliers], merger.centres)]
    for cell, fallback in zip(outliers, nearest, strict=True):
        of_group = population[:0] if groups is None else population[groups == groups[cell]]
        of_group = of_group[of_group >= 0]
        population[cell] = np.bincount(of_group).argmax() if len(of_group) else fallback
    return population


def _cut_if_mixed(groups: np.ndarray, unaided: np.ndarray) -> np.ndarray:
    """Cut the groups that straddle a gap into pieces, by the populations found without them.

    A gap within a group does not count if the group has its populations to itself, since the user
    may have joined them on purpose.
    """
    n_populations = unaided.max() + 1
    piece = groups * n_populations + unaided
    counts = np.bincount(piece, minlength=(groups.max() + 1) * n_populations)
    counts = counts.reshape(-1, n_populations)
    shares = counts / counts.sum(axis=1, keepdims=True)
    is_shared = counts <= (1 - settings.MIXED_SHARE) * counts.sum(axis=0)
    straddles = 1 - shares.max(axis=1) >= settings.MIXED_SHARE
    is_mixed = straddles & (shares.sum(axis=1, where=is_shared) >= settings.MIXED_SHARE)
    return np.where(is_mixed[groups], piece, groups * n_populations)


def _check_size(embedding: np.ndarray, groups: np.ndarray | None) -> None:
    n_cells = len(embedding)
    if groups is not None and groups.max() >= settings.MOST_GROUPS:
        msg = (
            f"{option('groupby')} has {groups.max() + 1:,} groups, and at most "
            f"{settings.MOST_GROUPS:,} can be tested. Use coarser clusters, or leave it out."
        )
        raise ValueError(msg)
    memory.require(
        _BYTES_PER_VALUE * embedding.size + _BYTES_PER_CELL * n_cells,
        f"Finding populations among {n_cells:,} {cell_noun()}s",
        f"Select fewer with {option('mask_obs')}, or use an embedding with fewer dimensions.",
    )
