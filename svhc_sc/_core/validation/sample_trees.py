"""What a tree of samples needs beyond the bootstrap: its groups, and each sample's support.

Resampling genes shows which clades do not depend on the genes that were measured. One population
has such clades too, so a clade counts only where the samples around it are not one population.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..data.centring import Profiles
from ..data.checked import CheckedMatrix
from ..data.labels import indicators
from ..data.resampling import Design
from ..trees.partition import (
    best_disjoint,
    chain_below,
    excess_correlation,
    flat_partition,
    persistence,
    shedding_strays,
)
from .clades import Outcome, heights_are_correlations, with_n_clusters
from .one_population import pvalue_of_one_population
from .options import Options

_SHARE_OF_ALPHA = 1 / 3
"""The level of the test of all samples. It is strict, as no real population is quite normal.
A clade gets its samples' share of it, so the level holds for the whole tree (Meinshausen 2008)."""

# A clade is judged on a random few of its samples, by a few rotations. That settles most tests. One
# that is a main part of the study gets more rotations if it is near the level, and more samples.
_FEW_SAMPLES = 64
_MORE_SAMPLES = 256
_FEW_ROTATIONS = (32,)
_MORE_ROTATIONS = (32, 96, 256)
_MAIN_SHARE = 1 / 3

_GROUPS_STREAM = 101  # these keep the random numbers apart from the seed's other uses
_SUPPORT_STREAM = 102

_BLOCKS = 64
"""The support resamples this many random sets of genes, which vary as single genes would."""
_RIVALS = 4  # a sample strays only to one of the few clusters that are nearest in the data
_MOST_SUPPORT_RESAMPLES = 400  # a share is then known to ±0.025
_SAMPLES_AT_ONCE = 512


def groups_of_samples(outcome: Outcome, checked: CheckedMatrix, options: Options) -> Outcome:
    """Finish a tested tree of samples. Unless the genes are centred, all its clades count."""
    profiles = Profiles(checked, by_correlation=options.metric.unitless)
    if checked.record_means is not None:
        outcome = _with_groups_only(outcome, profiles, options)
    outcome = with_n_clusters(outcome, options)
    return replace(outcome, support=_support(outcome, profiles, checked.design, options))


def _with_groups_only(outcome: Outcome, profiles: Profiles, options: Options) -> Outcome:
    """Keep the validated clades that are groups, from the root down, and choose the flat ones.

    A clade and those that remain as outliers leave it are one group, with one label.
    """
    tree = outcome.tree
    correlations = heights_are_correlations(tree, options)
    root = len(tree.linkage) - 1
    worth = excess_correlation(tree) if correlations else tree.size
    sheds_strays = shedding_strays(tree, correlations=correlations)
    n_significant = tree.sum_below(outcome.validated)
    is_group = np.zeros_like(outcome.validated)
    pvalue = np.full(len(is_group), np.nan)

    waiting = [root]
    while waiting:
        chain = chain_below(tree, waiting.pop(), sheds_strays)
        top, bottom = chain[0], chain[-1]
        significant = chain[outcome.validated[chain]]
        if top != root and len(significant):
            is_group[significant[worth[significant].argmax()]] = True
        if tree.size[bottom] == 2 or n_significant[bottom] == outcome.validated[bottom]:
            continue  # nothing inside could be a group
        share = tree.size[top] / tree.n_leaves
        level = options.alpha * _SHARE_OF_ALPHA * share
        pvalue[top] = _test_clade(profiles, tree.members(top), share, level, options.seed)
        if pvalue[top] <= level:
            waiting.extend(tree.children[bottom] - tree.n_leaves)

    if correlations:
        flat = best_disjoint(tree, is_group, np.maximum(worth, 0))
    else:
        flat = flat_partition(tree, is_group, persistence(tree, is_group, correlations=False))
    extra = outcome.extra | {"pvalue_groups": pvalue}
    return replace(outcome, validated=is_group, flat=flat, extra=extra)


def _test_clade(
    profiles: Profiles, members: np.ndarray, share: float, level: float, seed: int
) -> float:
    rng = np.random.default_rng([seed, _GROUPS_STREAM, len(members)])
    shuffled = rng.permutation(members)
    is_main = share >= _MAIN_SHARE
    products = profiles.products(shuffled[:_FEW_SAMPLES])
    rotations = _MORE_ROTATIONS if is_main else _FEW_ROTATIONS
    pvalue = pvalue_of_one_population(products, rotations, level, rng)
    if pvalue > level and is_main and len(members) > _FEW_SAMPLES:
        products = profiles.products(shuffled[:_MORE_SAMPLES])
        pvalue = pvalue_of_one_population(products, _FEW_ROTATIONS, level, rng)
    return pvalue


def _support(outcome: Outcome, profiles: Profiles, design: Design, options: Options) -> np.ndarray:
    """Return the share of resamples in which each sample is nearest its own flat cluster.

    Its distance to a cluster is the mean squared distance to the other members. For samples of unit
    length, that follows their mean correlation. A sample in no cluster gets NaN.
    """
    tree = outcome.tree
    shares = np.full(tree.n_leaves, np.nan)
    clusters = [tree.members(node) for node in np.flatnonzero(outcome.flat).tolist()]
    if not clusters:
        return shares
    sizes = np.array([len(members) for members in clusters])
    samples = np.concatenate(clusters)
    cluster_of = np.repeat(np.arange(len(clusters)), sizes)
    pieces = [slice(i, i + _SAMPLES_AT_ONCE) for i in range(0, len(samples), _SAMPLES_AT_ONCE)]

    rng = np.random.default_rng([options.seed, _SUPPORT_STREAM])
    n_blocks = min(_BLOCKS, design.n_units)
    block_of = (rng.permutation(design.n_units) % n_blocks)[design.unit]
    in_block = indicators(block_of)  # (blocks, genes)
    genes_of_block = np.split(in_block.indices, in_block.indptr[1:-1])
    n_resamples = min(options.n_resamples, _MOST_SUPPORT_RESAMPLES)
    counts = rng.multinomial(n_blocks, np.full(n_blocks, 1 / n_blocks), n_resamples)

    centres = np.zeros((len(clusters), len(block_of)), np.float32)
    mean_squares = np.zeros((len(clusters), n_blocks), np.float32)
    for piece in pieces:
        values = profiles.points(samples[piece])
        averaging = indicators(cluster_of[piece], len(clusters)) / sizes[:, None]
        averaging = averaging.astype(np.float32)
        centres += averaging @ values
        mean_squares += averaging @ np.square(values) @ in_block.T

    for piece in pieces:
        values = profiles.points(samples[piece])
        own = cluster_of[piece]
        distance = mean_squares.sum(axis=1) - 2 * values @ centres.T
        distance[np.arange(len(own)), own] = -np.inf
        nearest = np.argsort(distance, axis=1)[:, : _RIVALS + 1]  # its own cluster comes first
        compared, place = np.unique(nearest, return_inverse=True)

        by_block = np.empty((*nearest.shape, n_blocks), np.float32)
        for block, genes in enumerate(genes_of_block):
            part = values[:, genes]
            to_all = mean_squares[compared, block] - 2 * part @ centres[np.ix_(compared, genes)].T
            to_nearest = np.take_along_axis(to_all, place.reshape(nearest.shape), axis=1)
            by_block[:, :, block] = to_nearest + np.square(part).sum(axis=1, keepdims=True)
        by_block[:, 0] *= (sizes / (sizes - 1))[own, None]  # without its distance of 0 to itself
        margins = (by_block[:, 1:] - by_block[:, :1]).reshape(-1, n_blocks)
        is_nearer = (margins @ counts.T.astype(np.float32) > 0).reshape(len(own), -1, n_resamples)
        shares[samples[piece]] = is_nearer.all(axis=1).mean(axis=1)
    return shares
