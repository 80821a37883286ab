"""What a tree of samples needs beyond the bootstrap: its groups, and each sample's support.

Resampling genes shows which clades do not depend on the genes that were measured. One population
has such clades too, so a clade counts only where the samples around it are not one population.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from ..data.arrays import indicators
from ..data.checked import CheckedMatrix
from ..data.prepare import Profiles
from ..data.resampling import Design
from ..kernels.linkage import average_linkage
from ..trees import tree as trees
from .clades import Outcome, heights_are_correlations, with_n_clusters
from .options import Options

# The level of the test of all samples. It is strict, as no real population is quite normal. A clade
# gets its samples' share of it, so the level holds for the whole tree (Meinshausen 2008).
_SHARE_OF_ALPHA = 1 / 3

# A clade is judged on a random few of its samples, by a few rotations. That settles most tests. One
# that is a main part of the study gets more rotations if it is near the level, and more samples.
_FEW_SAMPLES = 64
_MORE_SAMPLES = 256
_FEW_ROTATIONS = (32,)
_MORE_ROTATIONS = (32, 96, 256)
_MAIN_SHARE = 1 / 3

_COMPONENTS = (1, 2, 4, 8, 16)  # a split is sought in each of these numbers of leading components
_SAMPLES_PER_COMPONENT = 3  # with fewer, chance alone predicts some split perfectly
_REFITS = 2  # a tree misplaces a few samples, and this is enough to move them
_RIDGE = 1e-3  # of the mean variance: keeps the products invertible if the genes are few
_OUTLIER_FACTOR = 2  # an outlier's noise and its best correlation are this far from the usual
_FEWEST_SAMPLES = 4  # two on each side of a split
_ROUNDING = 1e-9
_NEAR = 5  # a p-value within this factor of the level is not settled yet

_GROUPS_STREAM = 101  # these keep the random numbers apart from the seed's other uses
_SUPPORT_STREAM = 102

_BLOCKS = 64  # the support resamples this many random sets of genes, which vary as single genes do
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
    worth = trees.excess_correlation(tree) if correlations else tree.size
    sheds_strays = trees.shedding_strays(tree, correlations=correlations)
    n_significant = tree.sum_below(outcome.validated)
    is_group = np.zeros_like(outcome.validated)
    pvalue = np.full(len(is_group), np.nan)

    waiting = [root]
    while waiting:
        chain = trees.chain_below(tree, waiting.pop(), sheds_strays)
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
        flat = trees.best_disjoint(tree, is_group, np.maximum(worth, 0))
    else:
        worth = trees.persistence(tree, is_group, correlations=False)
        flat = trees.flat_partition(tree, is_group, worth)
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
    pvalue = _rotation_test(products, rotations, level, rng)
    if pvalue > level and is_main and len(members) > _FEW_SAMPLES:
        products = profiles.products(shuffled[:_MORE_SAMPLES])
        pvalue = _rotation_test(products, _FEW_ROTATIONS, level, rng)
    return pvalue


def _rotation_test(
    products: np.ndarray, rounds: tuple[int, ...], level: float, rng: np.random.Generator
) -> float:
    """Test that samples are one normal population, by the inner `products` of their centred values.

    Mixing them by a random orthogonal matrix keeps the covariance of all genes, and destroys groups
    (Langsrud 2005). It leaves the variances of the principal components, and gives them random
    scores. Rotations are drawn in `rounds` of these sizes, until the p-value is far from `level`.
    """
    if not products.any():  # they are all the same
        return 1.0
    # Outliers are noisy, and unlike any other sample. A noisy group is none.
    private = _private_variances(products)
    lengths = np.sqrt(np.maximum(products.diagonal(), _ROUNDING * products.max()))
    correlations = products / np.outer(lengths, lengths)
    np.fill_diagonal(correlations, -1)
    nearest = correlations.max(axis=1)
    is_noisy = private > _OUTLIER_FACTOR * np.median(private)
    is_kept = ~(is_noisy & (nearest < np.median(nearest) / _OUTLIER_FACTOR))
    products = _centred(products[np.ix_(is_kept, is_kept)])
    if len(products) < _FEWEST_SAMPLES or not products.trace() > 0:
        return 1.0

    scores, singular_values = _components(products[None])
    statistics = _statistics(scores, singular_values)
    for n_rotations in rounds:
        normal = rng.standard_normal((n_rotations, *scores.shape[1:]))
        rotated, _ = np.linalg.qr(normal - normal.mean(axis=1, keepdims=True))
        if scores.shape[2] == len(products) - 1:
            # Evening out the noise of few samples moves the components, so rotations need it too.
            variances = np.linalg.eigvalsh(products)[1:]
            rotated, singular_values = _components(rotated * variances @ rotated.swapaxes(1, 2))
        statistics = np.vstack([statistics, _statistics(rotated, singular_values)])

        # The p-value is the share of rotations that reach the data's most extreme statistic, or the
        # tail of Gumbel's distribution for a maximum if that is larger, as it is where none does.
        largest = _z_scores(statistics).max(axis=1)
        z = _z_scores(largest)[0]
        tail = -special.expm1(-np.exp(-z * np.pi / np.sqrt(6) - np.euler_gamma))
        pvalue = float(max(np.mean(largest[1:] >= largest[0]), tail))
        if not level / _NEAR < pvalue < level * _NEAR:
            break
    return pvalue


def _z_scores(statistics: np.ndarray) -> np.ndarray:
    """Standardise by the rotations, which are all rows but the first."""
    sd = statistics[1:].std(axis=0, ddof=1)
    return (statistics - statistics[1:].mean(axis=0)) / np.where(sd > _ROUNDING, sd, np.inf)


def _private_variances(products: np.ndarray) -> np.ndarray:
    """Return what each sample shares with no other: its squared distance from their span.

    That is 1 / (G⁻¹)ᵢᵢ for the products G, or for each of a stack of them.
    """
    mean_variance = np.diagonal(products, axis1=-2, axis2=-1).mean()
    # Centred samples sum to zero. The large constant takes that direction out of the inverse.
    padding = mean_variance * (_RIDGE * np.eye(products.shape[-1]) + 1 / _RIDGE)
    return 1 / np.diagonal(np.linalg.inv(products + padding), axis1=-2, axis2=-1)


def _centred(products: np.ndarray) -> np.ndarray:
    products = products - products.mean(axis=-1, keepdims=True)
    return products - products.mean(axis=-2, keepdims=True)


def _components(products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the leading components' unit scores and singular values, for a stack of matrices.

    A noisy sample, such as a shallow library, would be a component of its own. So the samples'
    private variances are first made the same.
    """
    n_samples = products.shape[1]
    mean_variance = np.trace(products[0]) / n_samples
    private = _private_variances(products)
    excess = private - np.median(private, axis=1, keepdims=True)
    products = _centred(products - excess[:, None] * np.eye(n_samples))

    # The constant vector is no component, and is sorted last.
    variances, scores = np.linalg.eigh(products - mean_variance)
    n_components = min(_COMPONENTS[-1], n_samples - 1)
    variances = np.maximum(variances[:, ::-1][:, :n_components], 0)
    return scores[:, :, ::-1][:, :, :n_components], np.sqrt(variances)


def _statistics(scores: np.ndarray, singular_values: np.ndarray) -> np.ndarray:
    """Return a row for each data set, from the tree of its components.

    First comes how close neighbours are, which shows many small groups. Then comes how well the
    leading components predict the sharpest split, which shows a few, even beside stronger programs.
    """
    n_sets, n_samples, n_components = scores.shape
    points = scores * singular_values[:, None]
    lengths = np.linalg.norm(points, axis=2, keepdims=True)
    points = (points / np.where(lengths > 0, lengths, 1)).astype(np.float32)

    # For each clade, the sum of its samples' scores, and their number. Only leaves count at first.
    clades = np.empty((n_sets, n_samples - 1, n_components + 1))
    by_id = np.zeros((2 * n_samples - 1, n_components + 1))
    by_id[:n_samples, -1] = 1
    similarity = np.empty((n_sets, n_samples - 1))
    for index, directions in enumerate(points):
        children, similarity[index] = average_linkage(directions @ directions.T)
        by_id[:n_samples, :-1] = scores[index]
        clades[index] = by_id[children[:, 0]] + by_id[children[:, 1]]
        trees.add_descendants(children, clades[index])

    # Components of which only rounding error is left have arbitrary scores.
    n_real = np.count_nonzero(singular_values.min(axis=0) > _RIDGE * singular_values.max())
    n_usable = max(1, min(n_real, n_samples // _SAMPLES_PER_COMPONENT))
    is_leading = np.arange(n_components) < np.unique(np.minimum(_COMPONENTS, n_usable))[:, None]
    explained = _sharpest_splits(scores, clades, is_leading)
    return np.column_stack([similarity.mean(axis=1), -np.log(np.maximum(1 - explained, _ROUNDING))])


def _sharpest_splits(scores: np.ndarray, clades: np.ndarray, is_leading: np.ndarray) -> np.ndarray:
    """Return the R² of a split's sides on each set of leading components: (data sets, sets).

    The scores are orthonormal, so a side's sum of scores is its regression's coefficients.
    """
    n_samples = scores.shape[1]
    sizes = np.arange(n_samples + 1)
    has_two_sides = (sizes >= 2) & (sizes <= n_samples - 2)
    weight = has_two_sides * n_samples / np.maximum(sizes * (n_samples - sizes), 1)

    # Start from the clade that the components predict best.
    clade_sums = clades[..., :-1]
    clade_weight = weight[clades[..., -1:].astype(np.int64)]
    best = (np.square(clade_sums) @ is_leading.T * clade_weight).argmax(axis=1)
    coefficients = np.take_along_axis(clade_sums, best[..., None], axis=1) * is_leading

    # Cut the predictions where they part best, and fit again.
    for _ in range(_REFITS):
        predicted = coefficients @ scores.swapaxes(1, 2)
        ascending = np.sort(predicted, axis=2)
        last = (np.square(ascending.cumsum(axis=2)) * weight[1:]).argmax(axis=2)
        side = predicted <= np.take_along_axis(ascending, last[..., None], axis=2)
        coefficients = side @ scores * is_leading
    return np.square(coefficients).sum(axis=2) * weight[side.sum(axis=2)]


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
