"""Comparing two groups on their own cells: is there a valley between them, and a bridge?"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..data.points import squared_lengths
from . import settings
from .cells import Design, few_axes, find_outliers, principal
from .embedding import N_COMPONENTS
from .simulation import distance_in_spreads, held_out_positions, simulated_pvalue
from .valley import best_cut, simes, valley_pvalues

_MOST_IN_PAIR = 10_000  # beyond this, a pair is thinned while that leaves enough to see a gap
_FEWEST_IF_THINNED = 100
_LINKED_CELLS = 500  # of the smaller side, and three times as many of the larger. Set by time

ArtefactFinder = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From some cells and a mask of one side, to rows of what may have parted them, such as depth."""


@dataclass(frozen=True, eq=False)
class Comparison:
    """The evidence for a gap between two groups. The arrays have a row for each tested cell."""

    pvalue: float
    share: float  # of alpha, at which it is tested
    on_side: np.ndarray  # whether the cell is of the first group
    position: np.ndarray  # along the discriminant, on which the first group is the higher
    outliers: np.ndarray  # the cells that were left out
    get_points: Callable[[], np.ndarray]  # made when asked for, since most pairs merge

    @property
    def pvalue_adj(self) -> float:
        return min(self.pvalue / self.share, 1)

    @cached_property
    def separation(self) -> float:
        """From 1 if no links between neighbours cross the boundary, to 0 if as many as elsewhere.

        Two cells are linked if each is among the other's nearest. The yardstick is a cut through
        the middle of either side, whichever breaks fewer. Unlike a valley, links follow a bend.
        """
        # The sides end at the valley, since a mislabelled cell is no bridge.
        n_below = best_cut(self.position, self.on_side)
        is_above = self.position >= np.sort(self.position)[n_below] if n_below else self.on_side
        n_smaller = int(min(is_above.sum(), (~is_above).sum()))
        if n_smaller < settings.SMALLEST_POPULATION:
            return 0.0
        thinned = np.arange(0, len(is_above), 1 + n_smaller // _LINKED_CELLS)
        outwards = np.where(is_above, self.position, -self.position)
        thinned = thinned[np.argsort(outwards[thinned], kind="stable")]
        sides = [thinned[is_above[thinned] == x][: 3 * _LINKED_CELLS] for x in (True, False)]
        cells = np.concatenate(sides)
        on_side = is_above[cells]
        points = self.get_points()[cells]

        n_links = min(settings.N_LINKS, n_smaller - 1)
        distances = squared_lengths(points).astype(points.dtype) - 2 * points @ points.T
        is_near = distances <= np.partition(distances, n_links, axis=1)[:, [n_links]]
        first, second = np.nonzero(is_near & is_near.T)

        def n_broken(part: np.ndarray, other: np.ndarray) -> int:
            return int(np.count_nonzero(part[first] & other[second]))

        n_within = []
        for side in (on_side, ~on_side):
            is_outer = outwards[cells] > np.median(outwards[cells][side])
            n_within.append(n_broken(side & is_outer, side & ~is_outer))
        return max(1 - n_broken(on_side, ~on_side) / max(min(n_within), 1), 0)

    @property
    def is_bridged(self) -> bool:
        return self.separation <= 1 - settings.LEAST_BRIDGE


@dataclass(frozen=True, eq=False)
class Comparer:
    """What all comparisons of a run share."""

    points: np.ndarray  # (cells, dimensions), of the order of one
    aligned: np.ndarray  # the same without the design, as fitted in all cells
    design: Design
    find_artefacts: ArtefactFinder | None
    alpha: float
    seed: int
    free_share: float = 1.0  # of a cell, after what was taken out of the `points`

    def compare(self, first: np.ndarray, second: np.ndarray, n_groups: int) -> Comparison:
        """Test the cells of two of the present `n_groups` for a valley between them."""
        n_both = len(first) + len(second)
        n_smaller = min(len(first), len(second))
        # Both sides are thinned alike, which leaves the shape of the density as it is.
        step = min(n_both // _MOST_IN_PAIR, n_smaller // _FEWEST_IF_THINNED)
        step = max(step, n_smaller // settings.ENOUGH_ON_A_SIDE, 1)
        cells = np.concatenate([first[::step], second[::step]])
        on_side = np.arange(len(cells)) < len(first[::step])
        design = self.design.take(cells)
        if design.has_small_batches and len(self.points) >= settings.MANY_CELLS:
            return self._without_design.compare(first, second, n_groups)

        # Populations do not overlap, so their shares of alpha sum to one (Meinshausen 2008). The
        # simulation pays for the choice of the sides itself. A valley gets half of its share by the
        # smaller side's cells, and half as one of the groups, so that rare types keep some power.
        if n_both < settings.MANY_CELLS:
            test = partial(self._test_few, cells, on_side, n_both / len(self.points))
        else:
            share = n_smaller / len(self.points) + 1 / (2 * max(n_groups, 2))
            test = partial(self._test_many, cells, on_side, share)
        comparison = test(design)
        if self.find_artefacts is None or comparison.pvalue_adj > self.alpha:
            return comparison

        # What parts the sides itself can make a valley. Its effect shows within each side too.
        suspects = self.find_artefacts(cells, on_side)
        distances = distance_in_spreads(suspects, np.broadcast_to(on_side, suspects.shape))
        suspects = suspects[np.abs(distances) > settings.OVERLAPPING]
        if len(suspects) == 0:
            return comparison
        return test(Design(design.batch, np.hstack([design.covariates, suspects.T])))

    @cached_property
    def _without_design(self) -> Comparer:
        n_cells = len(self.points)
        free_share = 1 - self.design.n_terms / n_cells
        return replace(
            self, points=self.aligned, design=Design.plain(n_cells), free_share=free_share
        )

    def _test_many(
        self, cells: np.ndarray, on_side: np.ndarray, share: float, design: Design
    ) -> Comparison:
        n_free = max(len(cells) - design.n_terms, 1)
        n_axes = min(N_COMPONENTS, n_free // settings.CELLS_PER_AXIS)
        get_points = partial(self._own_axes, cells, on_side, design, n_axes)
        points = get_points()
        position = held_out_positions(points[None], on_side[None, None])[0, 0]

        # Groups seldom end exactly at a gap, and the cells that they misplace tilt the direction.
        is_nearer = position > (position[on_side].mean() + position[~on_side].mean()) / 2
        refitted = held_out_positions(points[None], is_nearer[None, None])[0, 0]
        lines = position, refitted
        free_share = self.free_share * n_free / len(cells)
        by_line = [valley_pvalues(np.sort(x), best_cut(x, on_side), free_share) for x in lines]
        if_even, if_tail = np.column_stack(by_line)
        pvalue = max(simes(if_tail), simes(if_even) * min(share / settings.SHARE_FOR_SHOULDER, 1))
        position = lines[if_tail.argmin()]
        return Comparison(float(pvalue), share, on_side, position, cells[:0], get_points)

    def _test_few(
        self, cells: np.ndarray, on_side: np.ndarray, share: float, design: Design
    ) -> Comparison:
        is_outlier = find_outliers(design.beside(self.points[cells], on_side))
        outliers = cells[is_outlier]
        cells = cells[~is_outlier]
        on_side = on_side[~is_outlier]
        design = design.take(~is_outlier)

        n_axes = few_axes(len(cells) - design.n_terms)
        points = self._own_axes(cells, on_side, design, n_axes).astype(np.float64)
        position = held_out_positions(points[None], on_side[None, None])[0, 0]
        pvalue = 1.0
        if min(on_side.sum(), (~on_side).sum()) >= settings.SMALLEST_POPULATION:
            values = self.points[cells].astype(np.float64)
            residuals = principal(design.residuals(values), n_axes, like=values)
            rng = np.random.default_rng([self.seed, len(cells)])
            pvalue = simulated_pvalue(residuals, on_side, design, self.alpha * share, rng)
        return Comparison(pvalue, share, on_side, position, outliers, lambda: points)

    def _own_axes(
        self, cells: np.ndarray, on_side: np.ndarray, design: Design, n_axes: int
    ) -> np.ndarray:
        values = self.points[cells]
        return principal(design.beside(values, on_side), n_axes, like=values)
