"""Signs that the validated clades of a tree of samples are not groups of samples.

Resampling genes treats them as independent. If they are, given the groups, then two samples of one
group differ by noise, which has nothing in common with the difference between any two clades.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special, stats

from ..data.adjustment import decorrelated
from ..data.checked import CheckedMatrix
from ..data.labels import indicators
from ..data.passes import load
from ..runtime.workers import Workers
from ..trees.partition import enclosing_clades
from ..trees.tree import Tree
from .clades import Outcome
from .options import Options

# A few of each are enough, so the cost does not grow with the samples.
_MOST_CLADES = 24
_MOST_PAIRS = 24
_MOST_PER_SIDE = 8

_FALSE_ALARMS = 0.002  # the level of the check for co-regulation, over all clades
_FALSE_ALARMS_BY_DEPTH = 0.01  # higher, since few samples say little about depth
_LEAST_INFLATION = 4.0  # of a variance, so that standard errors are at least twice too small
# In inflated standard errors. The pieces of an even gradient are nearer than this to each other.
_SAFE_GAP = 6.0
_LEAST_DEPTH_RATIO = 1.3  # a smaller difference leaves little mark on normalised data
_LEAST_DEPTH_SEPARATION = 1.5  # standard deviations between the depths inside and outside a clade
_LEAST_DEPTH_CORRELATION = 0.6  # with the number of clades around a sample
_FEWEST_LEVELS = 3  # of nesting, for a trend


def variance_inflation(
    checked: CheckedMatrix, outcome: Outcome, options: Options, workers: Workers
) -> float | None:
    """How many times more replicates differ along the clades than independent genes allow.

    It is that of the weakest validated clade that this puts in doubt, or None if there is none.
    """
    tree = outcome.tree
    with np.errstate(divide="ignore", invalid="ignore"):
        gap_z = np.nan_to_num(tree.gap / outcome.gap_se)
    validated = np.flatnonzero(outcome.validated)
    clades = _evenly(validated[np.argsort(gap_z[validated])], _MOST_CLADES)
    pairs = _evenly(_pairs_of_replicates(tree, outcome.validated), _MOST_PAIRS)
    sides = [
        (_some_leaves(tree, tree.n_leaves + clade), _some_leaves(tree, tree.sibling[clade]))
        for clade in clades
    ]

    leaves = np.unique(np.concatenate([pairs.ravel(), *map(np.concatenate, sides)]))
    pair_rows = np.searchsorted(leaves, pairs)
    views, is_observed = _views(checked.take_elements(leaves), options, workers)
    first, second = pair_rows.T
    both_observed = is_observed[first] & is_observed[second]
    differences = [(view[first] - view[second]) * both_observed for view in views]
    in_unit = indicators(checked.design.unit) if checked.design.grouped else None
    level = _FALSE_ALARMS / len(clades)

    for clade, (inside, outside) in zip(clades, sides, strict=True):
        weights, is_usable = _contrasts(inside, outside, pairs)
        rows = np.searchsorted(leaves, np.concatenate([inside, outside]))
        inflation = np.inf
        for view, difference in zip(views, differences, strict=True):
            products = (weights @ view[rows]) * difference[is_usable]
            inflation = min(inflation, _proven_inflation(products, in_unit, level))
            if inflation < _LEAST_INFLATION:
                break
        if inflation >= _LEAST_INFLATION and gap_z[clade] < _SAFE_GAP * np.sqrt(inflation):
            return inflation
    return None


def depth_ratio(outcome: Outcome, log_depth: np.ndarray) -> float | None:
    """How many times deeper some samples are than others, if the clades follow that. Or None."""
    difference = max(_between_clades(outcome, log_depth), _along_nesting(outcome, log_depth))
    ratio = float(np.exp(difference))
    return ratio if ratio > _LEAST_DEPTH_RATIO else None


def _along_nesting(outcome: Outcome, log_depth: np.ndarray) -> float:
    """The rise in depth from the outermost samples to the innermost, if it is steady, or else 0.

    The deepest samples are the most alike, and each shallower one adds a clade around them.
    """
    n_clades_around = np.zeros(outcome.tree.n_leaves)
    for clade in np.flatnonzero(outcome.validated).tolist():
        n_clades_around[outcome.tree.members(clade)] += 1
    if len(np.unique(n_clades_around)) < _FEWEST_LEVELS or np.ptp(log_depth) == 0:
        return 0.0
    trend = stats.linregress(n_clades_around, log_depth, alternative="greater")
    if trend.pvalue > _FALSE_ALARMS_BY_DEPTH or trend.rvalue < _LEAST_DEPTH_CORRELATION:
        return 0.0
    return float(trend.slope * np.ptp(n_clades_around))


def _between_clades(outcome: Outcome, log_depth: np.ndarray) -> float:
    """The largest clear difference between a validated clade and the rest of one around it."""
    tree = outcome.tree
    centred = log_depth - log_depth.mean()
    by_leaf = np.column_stack([np.ones_like(centred), centred, np.square(centred)])
    running = np.vstack([np.zeros(3), np.cumsum(by_leaf[tree.order], axis=0)])
    sums = running[tree.spans[:, 2]] - running[tree.spans[:, 0]]
    enclosing = enclosing_clades(tree, outcome.validated)

    clades = np.flatnonzero(outcome.validated)
    level = _FALSE_ALARMS_BY_DEPTH / len(clades)
    around = clades
    largest = 0.0
    while len(clades):
        around = enclosing[around]  # -1 is the root
        differences = _clear_differences(sums[clades], sums[around] - sums[clades], level)
        largest = max(largest, differences.max(initial=0))
        clades = clades[around >= 0]
        around = around[around >= 0]
    return largest


def _clear_differences(inside: np.ndarray, outside: np.ndarray, level: float) -> np.ndarray:
    """The differences in means that are large and pass a t-test. Rows are (n, Σ x, Σ x²)."""
    n_inside, sum_inside, squares_inside = inside.T
    n_outside, sum_outside, squares_outside = outside.T
    difference = np.abs(sum_inside / n_inside - sum_outside / n_outside)
    explained = np.square(sum_inside) / n_inside + np.square(sum_outside) / n_outside
    degrees_of_freedom = n_inside + n_outside - 2
    sd = np.sqrt(np.maximum(squares_inside + squares_outside - explained, 0) / degrees_of_freedom)
    least_t = stats.t.isf(level / 2, degrees_of_freedom)
    is_significant = difference > least_t * sd * np.sqrt(1 / n_inside + 1 / n_outside)
    is_large = difference > _LEAST_DEPTH_SEPARATION * sd
    return difference[is_significant & is_large & (n_outside > 1)]  # one is an outlier, no trend


def _pairs_of_replicates(tree: Tree, validated: np.ndarray) -> np.ndarray:
    """Pair the two halves of each largest clade that has no validated one inside it."""
    is_undivided = tree.sum_below(validated) == validated
    pairs = []
    for node in np.flatnonzero(is_undivided & ~is_undivided[tree.parent]).tolist():
        members = tree.members(node)
        half = len(members) // 2
        pairs.append(np.column_stack([members[:half], members[-half:]]))
    return np.vstack(pairs)


def _evenly(values: np.ndarray, most: int) -> np.ndarray:
    return values[np.linspace(0, len(values) - 1, min(len(values), most)).astype(np.int64)]


def _some_leaves(tree: Tree, clade_id: int) -> np.ndarray:
    if clade_id < tree.n_leaves:
        return np.array([clade_id])
    return _evenly(tree.members(clade_id - tree.n_leaves), _MOST_PER_SIDE)


def _views(
    checked: CheckedMatrix, options: Options, workers: Workers
) -> tuple[list[np.ndarray], np.ndarray]:
    """The samples, (samples, genes), as they are and, for a correlation, at equal lengths.

    Samples of uneven scale seem to have genes that vary together in the first view, and samples of
    uneven noise in the second. Co-regulation shows in both. Also returns the observed values' mask.
    """
    matrix = checked.matrix
    values = load(matrix, workers)
    if options.metric_name == "spearman":
        values = stats.rankdata(values, axis=1, nan_policy="omit")
    is_missing = np.isnan(values)
    values = _filled_by_gene(values, is_missing)

    if checked.centre_batches or options.metric_name in ("pearson", "abs_pearson", "spearman"):
        in_batch = indicators(matrix.batch)
        batch_means = in_batch @ values.T / np.maximum(in_batch.sum(axis=1), 1)[:, None]
        values = values - batch_means[matrix.batch].T
        covariates = decorrelated(matrix.covariates, matrix.batch)
        values -= values @ covariates @ covariates.T / matrix.n_records
    values /= np.abs(values).max() or 1  # so that fourth powers stay in range
    lengths = np.linalg.norm(values, axis=1, keepdims=True)
    if not options.metric.unitless:
        return [values], ~is_missing
    return [values, values / np.where(lengths > 0, lengths, 1)], ~is_missing


def _filled_by_gene(values: np.ndarray, is_missing: np.ndarray) -> np.ndarray:
    n_observed = np.maximum(np.count_nonzero(~is_missing, axis=0), 1)
    return np.where(is_missing, np.nansum(values, axis=0) / n_observed, values)


def _contrasts(
    inside: np.ndarray, outside: np.ndarray, pairs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each usable pair, weights that give the difference of the two sides' means without it.

    A direction that held the pair's own noise would correlate with their difference. Also returns
    a mask of the usable pairs, which are those that leave something of each side.
    """
    other_inside = (inside != pairs[:, :1]) & (inside != pairs[:, 1:])
    other_outside = (outside != pairs[:, :1]) & (outside != pairs[:, 1:])
    is_usable = other_inside.any(axis=1) & other_outside.any(axis=1)
    other_inside = other_inside[is_usable]
    other_outside = other_outside[is_usable]
    inside_weights = other_inside / other_inside.sum(axis=1, keepdims=True)
    outside_weights = other_outside / other_outside.sum(axis=1, keepdims=True)
    return np.hstack([inside_weights, -outside_weights]), is_usable


def _proven_inflation(products: np.ndarray, in_unit: Any, level: float) -> float:
    """The mean squared z-score of the rows' sums, or 1 if chance explains it.

    `products` are (pairs, genes). `in_unit` marks the sets of genes that are resampled whole.
    """
    if in_unit is not None:
        products = (in_unit @ products.T).T
    variances = np.einsum("ij,ij->i", products, products)
    varies = variances > 0
    squares = np.square(products.sum(axis=1)[varies]) / variances[varies]
    if len(squares) == 0 or special.chdtrc(len(squares), squares.sum()) > level:
        return 1.0
    return float(squares.mean())
