"""Batches that differ in their *make-up*: the share that each population has of their cells.

A batch that is mostly one population has that population in its mean. After centring, a population
lies in another place in each batch, and fills the gaps. A fit of the design together with rough
groups compares like with like, and undoes that. All this holds for covariates too.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from . import settings
from .design import Design
from .grouping import nearest_centre, ward_centres
from .rows import chunks, least_squares

_NEGLIGIBLE_SQUARES = 1e-5  # relative to the largest; what is smaller is rounding error
_DISTANCE_IN_EVEN_GRADIENT = np.sqrt(3)  # of its two sides, in the sum of their spreads


class GroupFit(NamedTuple):
    """Groups of the first cells, fitted together with the design."""

    groups: np.ndarray
    centres: np.ndarray  # (groups, dimensions), about the mean of those cells
    make_up: np.ndarray  # (all cells, groups): each group's excess share in the cell's batch


def restore_make_up(residuals: np.ndarray, design: Design, n_fitted: int) -> bool:
    """Turn the design's residuals into those of a fit with groups, in place, if that is called for.

    Only the first `n_fitted` rows make the fit, and they are in random order. The residuals may be
    left in another unit. Returns whether their make-up was restored.
    """
    n_terms = design.take(slice(n_fitted)).n_terms
    by_chance = settings.UNEVENNESS_PER_TERM * (n_terms + 1)
    if n_terms == 0 or by_chance >= n_fitted:  # which no unevenness exceeds
        return False
    residuals /= max(residuals.max(), -residuals.min()) or 1  # keeps squares in single precision

    # Fine groups would stay with the batch that they start in, so coarse ones go first.
    fit = _regroup(residuals, design, n_fitted, n_groups=2)
    if _has_gap_within_batches(residuals[:n_fitted], fit):
        for n_groups in settings.FINER_GROUPS:
            if n_groups * settings.CELLS_PER_GROUP <= n_fitted:
                fit = _regroup(residuals, design, n_fitted, n_groups)
        has_large_batches = n_fitted >= settings.CELLS_IN_LARGE_BATCH * (n_terms + 1)
        if has_large_batches or _unevenness(fit) > by_chance:
            return True
    design.remove_from(residuals, n_fitted)
    return False


def _regroup(values: np.ndarray, design: Design, n_fitted: int, n_groups: int) -> GroupFit:
    """Draw groups and adjust the values by their fit, in turns."""
    seeds = values[: min(n_fitted, settings.SEEDS_OF_MAKE_UP)]
    groups = nearest_centre(values[:n_fitted], ward_centres(seeds, n_groups))
    fit = adjust_with_groups(values, design, groups)
    for _ in range(settings.MOST_REGROUPINGS):
        groups = nearest_centre(values[:n_fitted], fit.centres)
        if np.mean(groups != fit.groups) < settings.SETTLED_SHARE:
            break
        fit = adjust_with_groups(values, design, groups)
    return fit


def adjust_with_groups(values: np.ndarray, design: Design, groups: np.ndarray) -> GroupFit:
    """Fit the design and groups of the first cells, and take out only the design, in place."""
    n_fitted = len(groups)
    sizes = np.bincount(groups)
    is_member = np.zeros((len(values), len(sizes)), dtype=bool)
    is_member[np.arange(n_fitted), groups] = True

    # The centres come from what the design leaves of both the groups and the values.
    free = is_member.astype(values.dtype)
    design.remove_from(free, n_fitted)
    design.remove_from(values, n_fitted)
    centres = least_squares(free[:n_fitted], values[:n_fitted], _NEGLIGIBLE_SQUARES)
    centres = centres.astype(values.dtype)
    centres -= np.average(centres, axis=0, weights=sizes)

    make_up = np.subtract(is_member, free, out=free)
    make_up -= sizes / n_fitted
    for rows in chunks(len(values)):
        values[rows] += make_up[rows] @ centres
    return GroupFit(groups, centres, make_up)


def _has_gap_within_batches(values: np.ndarray, fit: GroupFit) -> bool:
    """Whether two groups are farther apart than a gradient's sides, in the batches that hold both.

    Without a gap, the fit would slide a narrow batch to one end of a wide one, and so make a gap.
    """
    if len(fit.centres) < 2:
        return False
    step = fit.centres[1] - fit.centres[0]
    position = (values @ step).astype(np.float64)
    share_of_second = fit.groups.mean() + fit.make_up[: len(values), 1]
    weight = np.abs(fit.groups - share_of_second)  # the other group's share of the cell's batch

    sides = [_moments(position[fit.groups == x], weight[fit.groups == x]) for x in (0, 1)]
    means, spreads, degrees_of_freedom = np.transpose(sides)
    if degrees_of_freedom.min() < 1:
        return False
    standard_error = np.sqrt(np.sum(1 / degrees_of_freedom))  # of a log distance, as for sharpness
    margin = np.exp(settings.LEAST_SHARPNESS_IN_BATCHES * standard_error)
    return bool(means[1] - means[0] > margin * _DISTANCE_IN_EVEN_GRADIENT * spreads.sum())


def _moments(position: np.ndarray, weight: np.ndarray) -> tuple[float, float, float]:
    """The weighted mean and standard deviation, and the degrees of freedom of the latter."""
    if not weight.any():
        return 0, 0, 0
    n_effective = weight.sum() ** 2 / (weight @ weight)
    mean = np.average(position, weights=weight)
    squares = n_effective * np.average(np.square(position - mean), weights=weight)
    return mean, np.sqrt(squares / max(n_effective - 1, 1)), n_effective - 1


def _unevenness(fit: GroupFit) -> float:
    """The sum of squares that the make-up explains, over the variance between the groups.

    If chance has spread the groups over the batches, this is about the design's number of terms.
    """
    make_up = fit.make_up[: len(fit.groups)]
    products = fit.centres @ fit.centres.T
    squares = np.sum((make_up.T @ make_up) * products)
    variance = np.average(products.diagonal(), weights=np.bincount(fit.groups))
    return float(squares / (variance or 1))
