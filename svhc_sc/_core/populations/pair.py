"""Comparing two groups on their own cells: is there a valley between them, and a bridge?"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.special import betainc, ndtri

from ..data.arrays import squared_lengths
from ..kernels.linkage import highest_clades
from . import settings
from .cells import N_COMPONENTS, Design, few_axes, find_outliers, principal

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
        distances = distance_in_sds(suspects, np.broadcast_to(on_side, suspects.shape))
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


# --- The test for many cells: do they thin out at one place along a line? ---
#
# One population has one peak. So between any two stretches of the line it is at least as dense as
# the thinner of them, whatever its shape. A gap is a *valley* that is thinner than both its sides.


def best_cut(position: np.ndarray, on_side: np.ndarray) -> int:
    """Return how many cells lie below the cut that misplaces the fewest. The side is the higher.

    It is 0 if that cut misplaces half of either part. A gap there is within it, and not between.
    """
    order = np.argsort(position)
    side_below = np.cumsum(on_side[order])[:-1]
    n_side = np.count_nonzero(on_side)
    n_rest = len(position) - n_side
    rest_above = n_rest - (np.arange(1, len(position)) - side_below)
    is_tied = np.diff(position[order]) == 0
    cut = np.where(is_tied, np.inf, side_below + rest_above).argmin()
    is_between = 2 * side_below[cut] < n_side and 2 * rest_above[cut] < n_rest
    return int(cut) + 1 if is_between and not is_tied[cut] else 0


def valley_pvalues(ascending: np.ndarray, n_below: int, free_share: float = 1.0) -> np.ndarray:
    """Test sorted positions for a valley after the first `n_below`. A cell counts as `free_share`.

    If the density is even, a window's share of the width of window and valley together has a beta
    distribution, set by their numbers of spacings. Any single peak makes that share larger on one
    side at least. So the side with the larger p-value counts.

    Returns that p-value, and one for a tail that thins with the distance from the peak. A rare
    population is often diffuse, and its wide gap is far less likely in such a tail.
    """
    n_cells = len(ascending)
    n_smaller = min(n_below, n_cells - n_below)
    if n_smaller < settings.SMALLEST_POPULATION:
        return np.ones(2)
    line = ascending.astype(np.float64) - ascending[n_cells // 2]  # from the peak

    # The arrays are (valleys, 2 sides, windows). Cells are counted outwards from the innermost.
    reach = (np.array(settings.VALLEY_REACHES) * n_smaller).astype(np.int64)[:, None, None]
    innermost = np.array([[n_below - 1], [n_below]])
    outwards = np.array([[-1], [1]])
    n_beyond = np.array([[n_below], [n_cells - n_below]]) - 1 - reach
    first_share, last_share = np.array(settings.SIDE_WINDOWS).T
    first = reach + (first_share * n_beyond).astype(np.int64)
    last = reach + np.ceil(last_share * n_beyond).astype(np.int64)
    valley = line[innermost - outwards * (reach + 1)], line[innermost + outwards * reach]
    window = line[innermost + outwards * first], line[innermost + outwards * last]
    valley_spacings = 2 * reach + 1
    window_spacings = last - first

    with np.errstate(divide="ignore", invalid="ignore"):  # tied cells give widths of zero
        ratio = np.abs((valley[1] - valley[0]) / (window[1] - window[0]))
        density = valley_spacings / (window_spacings * ratio)  # as a share of the window's
        in_tail = (density < settings.DENSEST_IN_TAIL) & (valley[0] * window[1] > 0)
        log_ratio = np.abs(np.log(valley[1] / valley[0]) / np.log(window[1] / window[0]))
        window_share = 1 / (1 + np.stack([ratio, np.where(in_tail, log_ratio, ratio)]))
    pvalues = betainc(free_share * window_spacings, free_share * valley_spacings, window_share)
    pvalues = np.where(density < settings.DENSEST_VALLEY, np.nan_to_num(pvalues, nan=1), 1)
    return simes(simes(pvalues).max(axis=2))


def simes(pvalues: np.ndarray) -> np.ndarray:
    """Combine the p-values along the last axis. It suits tests that are positively dependent."""
    n_tests = pvalues.shape[-1]
    return (np.sort(pvalues) * n_tests / np.arange(1, n_tests + 1)).min(axis=-1)


# --- The test for few cells: would an even gradient, searched for its best split, divide as
# sharply? ---
#
# Of all shapes with one peak, the even one is the nearest to having two.

_TINY = 1e-9  # positions are of the order of one, and each side may be a single point
_LEAST_RATIO = 1e-3  # held-out sides may overlap or even swap, and the ratio is to be logged
_DRAWS = 40, 160, 600  # a further round is drawn only while the p-value is near its level
_NEAR = 8  # a p-value within this factor of its level is not settled yet
_IN_TAIL = 10  # the fewest draws to which the tail is fitted; of many, it takes one in this many


def held_out_positions(points: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Place each cell along a discriminant of its side that was fitted without it.

    `points` are (sets, cells, principal axes), and `sides` are masks, (sets, splits, cells). The
    discriminant is a ridge regression, for which leaving one out has a closed form. The ridge keeps
    the faint axes, which are mostly noise, from counting as much as the strong ones.
    """
    squares = np.square(points).sum(axis=1, keepdims=True)
    weights = 1 / np.maximum(squares + np.median(squares, axis=2, keepdims=True), _TINY**2)
    leverage = (np.square(points) @ weights.swapaxes(1, 2)).swapaxes(1, 2)
    response = (sides - sides.mean(axis=2, keepdims=True)).astype(points.dtype)
    fitted = (response @ points * weights) @ points.swapaxes(1, 2)
    return (fitted - leverage * response) / (1 - leverage)


def simulated_pvalue(
    points: np.ndarray, on_side: np.ndarray, design: Design, level: float, rng: np.random.Generator
) -> float:
    """Test a split of `points`, which are the design's residuals on their principal axes."""
    observed = sharpness(points[None], on_side[None, None], design).item()
    if observed <= 0:  # no sharper than the parts of a normal cloud
        return 1.0
    null = np.empty(0)
    for n_draws in _DRAWS:
        draws = _even_gradients(points, design, n_draws, rng)
        by_split = sharpness(draws, candidate_splits(draws), design)
        by_split[:, -min(settings.CUT_AXES, points.shape[1]) :] -= settings.HANDICAP_OF_CUT
        null = np.append(null, by_split.max(axis=1))
        pvalue = _tail_probability(null, observed)
        if not level / _NEAR < pvalue < level * _NEAR:
            break
    return pvalue


def candidate_splits(points: np.ndarray) -> np.ndarray:
    """Masks of the ways to divide each set of centred points: (sets, splits, cells).

    They are the top clades of Ward's tree, and the best cut across each leading axis. Those are for
    populations that lie side by side along a gradient, which the tree follows.
    """
    n_cells = points.shape[1]
    lines = points[:, :, : settings.CUT_AXES].swapaxes(1, 2)
    ascending = np.sort(lines)
    n_below = np.arange(1, n_cells)
    between = np.square(ascending.cumsum(axis=2)[..., :-1]) / (n_below * (n_cells - n_below))
    cuts = lines > np.take_along_axis(ascending, between.argmax(axis=2)[..., None], axis=2)
    return np.concatenate([highest_clades(points, settings.TOP_MERGES), cuts], axis=1)


def _even_gradients(
    points: np.ndarray, design: Design, n_draws: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw uniform cells, adjusted like the real ones, and with their variance on each axis."""
    n_cells, n_axes = points.shape
    uniform = design.residuals(rng.random((n_cells, n_draws * n_axes)))
    scores, _ = np.linalg.qr(uniform.reshape(n_cells, n_draws, n_axes).swapaxes(0, 1))
    return scores * np.linalg.norm(points, axis=0)


def sharpness(points: np.ndarray, sides: np.ndarray, design: Design) -> np.ndarray:
    """How much farther apart the held-out sides are than the two parts of a normal distribution.

    The distance between the sides is measured in the sum of their standard deviations. Both count,
    since a tail is wide and a population is not. The log of the ratio to a normal is then divided
    by its rough standard error, or else a few cells close by chance would always be sharpest.
    """
    n_cells = sides.shape[2]
    position = held_out_positions(points, sides).reshape(-1, n_cells)
    on_side = sides.reshape(-1, n_cells)
    efficiency = np.ones(len(on_side))
    if design.n_terms:
        # The positions that a joint fit of side and design gives. A side that the design nearly
        # explains has a step that is mostly guessed, and counts for less.
        side = on_side - on_side.mean(axis=1, keepdims=True)
        free = design.residuals(side.T).T
        free_squares = np.maximum(np.square(free).sum(axis=1), _TINY)
        position += (side - free) * ((free * position).sum(axis=1) / free_squares)[:, None]
        efficiency = free_squares / np.maximum(np.square(side).sum(axis=1), _TINY)

    n_side = on_side.sum(axis=1)
    is_large = np.minimum(n_side, n_cells - n_side) >= settings.SMALLEST_POPULATION
    n_side = np.where(is_large, n_side, n_cells // 2)
    ratio = efficiency * distance_in_sds(position, on_side) / _distance_in_normal(n_side / n_cells)
    standard_error = np.sqrt(1 / (n_side - 1) + 1 / (n_cells - n_side - 1))
    z = np.log(np.maximum(ratio, _LEAST_RATIO)) / standard_error
    return np.where(is_large, z, -np.inf).reshape(sides.shape[:2])


def distance_in_sds(position: np.ndarray, on_side: np.ndarray) -> np.ndarray:
    """For each row, how far the side's mean is above the rest's, in the sum of their sds."""
    means = []
    sds = []
    for part in (on_side, ~on_side):
        size = part.sum(axis=-1)
        mean = (position * part).sum(axis=-1) / np.maximum(size, 1)
        squares = (np.square(position - mean[..., None]) * part).sum(axis=-1)
        means.append(mean)
        sds.append(np.sqrt(squares / np.maximum(size - 1, 1)))
    return (means[0] - means[1]) / np.maximum(sds[0] + sds[1], _TINY)


def _distance_in_normal(share: np.ndarray) -> np.ndarray:
    """The distance over the sds, if a standard normal is cut with `share` of it above."""
    cut = -ndtri(share)
    density = np.exp(-(cut**2) / 2) / np.sqrt(2 * np.pi)
    upper_mean = density / share
    lower_mean = -density / (1 - share)
    upper_sd = np.sqrt(1 + cut * upper_mean - upper_mean**2)
    lower_sd = np.sqrt(1 + cut * lower_mean - lower_mean**2)
    return (upper_mean - lower_mean) / (upper_sd + lower_sd)


def _tail_probability(null: np.ndarray, observed: float) -> float:
    """The share of draws that reach the observed value, or beyond the draws, a fitted tail.

    The tail is exponential, like that of the log of a ratio. Its rate is estimated from few draws,
    and the probability is averaged over that uncertainty, which makes it larger.
    """
    descending = np.sort(null)[::-1]
    n_reaching = np.count_nonzero(descending >= observed)
    n_tail = max(len(null) // _IN_TAIL, _IN_TAIL)
    threshold = descending[n_tail]
    if n_reaching >= _IN_TAIL or not -np.inf < threshold < descending[0]:
        return (n_reaching + 1) / (len(null) + 1)
    total_excess = (descending[:n_tail] - threshold).sum()
    beyond = (1 + (observed - threshold) / total_excess) ** -n_tail
    return float((n_tail + 1) / (len(null) + 1) * beyond)
