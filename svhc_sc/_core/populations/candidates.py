"""The ways to divide a clade that are worth a test, and what their tests return."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..kernels.cuts import upper_parts
from ..kernels.ward import clades_of, highest_clades, ward_tree
from . import settings
from .cloud import Cloud
from .grouping import nearest_centre, ward_centres
from .rows import group_means


@dataclass(frozen=True, eq=False)
class Candidates:
    """The clades of a tree, and after them a cut across each of the leading axes.

    Each is tested against all the rest. Pairs of groups will not do: two pieces of one cloud look
    apart once the pieces between them are left out.

    The cuts are for populations that lie side by side along a gradient, such as two treatments of
    one differentiation. The tree follows the gradient, and none of its clades ends at their gap.
    """

    sides: np.ndarray  # masks, (..., candidates, cells or groups)
    n_clades: int


@dataclass(frozen=True, eq=False)
class Trial:
    """The tests of a clade's candidates. The first three arrays have a value for each."""

    pvalue: np.ndarray
    pvalue_searched: np.ndarray
    """The same, corrected for the search among the candidates."""
    separation: np.ndarray
    best: int
    position: np.ndarray
    """Where each cell lies along the direction of the best candidate, whose side is the higher."""
    on_side: np.ndarray
    """Whether each cell is on that side of the boundary."""


def candidates_of_groups(cloud: Cloud, groups: np.ndarray) -> tuple[Candidates, np.ndarray]:
    """The candidates among groups, and the tree whose ids are their clades.

    It is Ward's tree of the groups' means. Their sizes do not count, so a rare one can stand alone.
    """
    means = group_means(cloud.coordinates, groups, groups.max() + 1)
    tree = ward_tree(means)
    return _with_cuts(clades_of(tree), means), tree


def candidates_of_few(points: np.ndarray, n_merges: int) -> Candidates:
    """The candidates among few cells or draws like them, (draws, cells, axes).

    Their clades are the sides of the highest merges of Ward's tree.
    """
    return _with_cuts(highest_clades(points, n_merges), points)


def _with_cuts(clades: np.ndarray, points: np.ndarray) -> Candidates:
    along_axes = points[..., : settings.N_CUT_AXES].swapaxes(-1, -2)
    sides = np.concatenate([clades, upper_parts(along_axes)], axis=-2)
    return Candidates(sides, n_clades=clades.shape[-2])


def propose_groups(cloud: Cloud) -> np.ndarray:
    """Cut many cells into groups, by Ward's tree of a sample. Each joins the nearest centre."""
    seeds = cloud.coordinates[_seed_cells(cloud)]
    return nearest_centre(cloud.coordinates, ward_centres(seeds, settings.N_PROPOSED_GROUPS))


def _seed_cells(cloud: Cloud) -> np.ndarray | slice:
    if cloud.n_tested <= settings.FEWEST_RANDOM_SEEDS:
        return slice(cloud.n_tested)
    n_random = int(settings.RANDOM_SEED_SHARE * cloud.n_tested)
    n_random = min(max(n_random, settings.FEWEST_RANDOM_SEEDS), settings.MOST_RANDOM_SEEDS)
    is_seed = np.zeros(len(cloud.cells), dtype=bool)
    is_seed[:n_random] = True  # the cells are in random order
    is_seed[_unusual_cells(cloud)] = True
    return is_seed


def _unusual_cells(cloud: Cloud) -> np.ndarray:
    """The cells of highest leverage, and ever fewer of the next."""
    n_seeds = settings.UNUSUAL_SEEDS  # a cloud that needs seeds has more cells than this
    n_unusual = max(n_seeds, int(settings.UNUSUAL_SHARE * cloud.n_tested))
    unusual = np.argpartition(cloud.leverage, -n_unusual)[-n_unusual:]
    if n_unusual == n_seeds:
        return unusual
    descending = unusual[np.argsort(-cloud.leverage[unusual])]
    n_skipped = np.geomspace(1, n_unusual - n_seeds + 1, n_seeds).astype(np.int64) - 1
    return descending[np.arange(n_seeds) + n_skipped]
