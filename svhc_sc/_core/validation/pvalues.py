"""The p-value methods, and the correction for testing many clades."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from ..data.adjustment import with_fit
from ..data.checked import CheckedMatrix
from ..data.matrix import Matrix
from ..data.resampling import Design
from ..distances import PEARSON, PairBlocks
from ..kernels import kernel
from ..runtime import audience
from ..runtime.audience import option_set
from ..trees.tree import Tree
from . import heights
from .heights import DOUBLE_NOISE, Block, TreeUnderTest

CORRECTIONS = ("bh", "by", None)
_NEARLY_ONE = 1 - 1e-6  # keeps Fisher's z finite
_MANY_RECORDS = 100  # from here on the paper's count holds its level as it is

# For the closed form:
_CLADES_AT_ONCE = 128  # in one job, which holds a few arrays of (clades, 4, N)
_SD_NOISE = 1e-7  # a standard deviation is a root, so its rounding error is larger than a gap's
# Data is not taken for normal if more than this share of its elements has an extreme value or many
# zeros. A normal element has such an extreme, on one side or the other, once in a hundred.
_MOST_NOT_NORMAL = 0.15
_EXTREME_TAIL = 0.005
_MANY_ZEROS = 1 / 3
_SIGNS = np.array([[0, 1, 0, 0], [1, 0, 0, 0], [0, 0, 0, -1], [0, 0, -1, 0]]) / 2

# For the approximately unbiased test:
SCALES = np.arange(5, 15) / 10
_INFORMATIVE = 0.001  # a share nearer than this to 0 or 1 says too little about the curve
_FEWEST_SCALES = 3  # one more than the curve has parameters
_FEWEST_UNITS = 50  # with fewer, the test validates noise
_BLOCK_ELEMENTS = 300  # up to which a block of distance matrices is small enough to be faster


@dataclass(frozen=True)
class Evidence:
    """The result of a test. The arrays have one value for each node below the root."""

    pvalue: np.ndarray
    gap_se: np.ndarray  # the standard error of the gap: the parent's height less the clade's
    extra: dict[str, np.ndarray] = field(default_factory=dict)  # for the table of clades
    calibrated: np.ndarray | None = None  # the default test's p-values, to check another's
    caveat: str | None = None  # why the p-values do not hold on this data, and what to use instead


def bootstrap_test(tested: TreeUnderTest) -> Evidence:
    """Test by the count, with the guards that keep it from validating noise."""
    counted = count_test(tested)
    assert counted.calibrated is not None
    return Evidence(counted.calibrated, counted.gap_se)


def count_test(tested: TreeUnderTest) -> Evidence:
    """Test as the paper does: p is the share of resamples in which the gap is not positive.

    Outside the paper's setting, the calibrated test also needs a gap in the mean distances, by
    Student's t. A maximum or minimum depends on how many pairs it is over, and Ward's height on the
    clade's size, so their gaps are positive in noise too. A mean's is not. And with few records,
    the resamples of other metrics, or of held-out records, are too sure of themselves.
    """
    design = tested.checked.design
    parent = tested.tree.parent[:-1]
    as_in_paper = tested.metric is PEARSON and tested.method == "average" and not tested.held_out

    def gaps_of(block: Block) -> tuple[np.ndarray, np.ndarray]:
        gaps = block.heights[parent] - block.heights[:-1]
        noise = block.noise[:-1]
        if as_in_paper:
            return gaps, noise
        # The means' gaps are on a scale where a tight clade varies no less: Fisher's z for a
        # correlation, and otherwise log(a / b) / 2 = arctanh((a - b) / (a + b)).
        outer, inner = block.between[parent], block.between[:-1]
        if tested.metric.unitless:
            mean_gaps = _arctanh(1 - inner) - _arctanh(1 - outer)
        else:
            mean_gaps = _arctanh((outer - inner) / np.where(outer + inner > 0, outer + inner, 1))
        mean_gaps = np.where(np.abs(outer - inner) > noise, mean_gaps, 0)  # a tie is exactly 0
        return np.vstack([gaps, mean_gaps]), np.vstack([noise, np.zeros_like(noise)])

    tallied = tally(map(gaps_of, heights.resampled_heights(tested)))
    of_linkage = slice(len(parent))
    pvalue = _calibrated(tallied, design, tested.n_resamples)[of_linkage]
    if not as_in_paper:
        freedom = max(1, design.degrees_of_freedom - 1)
        of_means = tallied.at_least_student(freedom, freedom / (freedom + 2))[len(parent) :]
        pvalue = np.maximum(pvalue, of_means)
    return Evidence(tallied.share[of_linkage], tallied.sd[of_linkage], calibrated=pvalue)


def _arctanh(values: np.ndarray) -> np.ndarray:
    return np.arctanh(np.clip(values, -_NEARLY_ONE, _NEARLY_ONE))


class Tally(NamedTuple):
    """What the resamples showed of some statistics. The arrays have one value for each."""

    share: np.ndarray  # of the resamples in which the statistic is not positive
    sd: np.ndarray
    z: np.ndarray  # the mean in standard deviations, or 0 where that is unknown

    def at_least_student(self, freedom: ArrayLike, shrinkage: ArrayLike) -> np.ndarray:
        """Return the share of failures, or the tail of Student's t if that is larger.

        `shrinkage` is the share of the true variance that the resamples show.
        """
        return np.maximum(self.share, special.stdtr(freedom, -self.z * np.sqrt(shrinkage)))


def tally(blocks: Iterable[tuple[np.ndarray, ArrayLike]]) -> Tally:
    """Sum up the resamples as they come, so that none is kept.

    Each block has values of shape (tests, resamples), which are overwritten, and a bound on their
    rounding error. A value within that bound is a tie, and counts as a failure.
    """
    n_resamples = 0
    for values, noise in blocks:
        if n_resamples == 0:
            # Measured from the first resample, the squares do not cancel. Divided by a power of
            # two, which is exact, they do not overflow.
            origin = values[:, 0].copy()
            scale = 2.0 ** np.frexp(np.abs(values).max())[1]
            n_positive, sums, squares = np.zeros((3, len(values)))
        n_resamples += values.shape[1]
        n_positive += np.count_nonzero(values > noise, axis=1)
        values -= origin[:, None]
        values /= scale
        sums += values.sum(axis=1)
        squares += np.einsum("ij,ij->i", values, values)

    centred_squares = np.maximum(squares - sums * sums / n_resamples, 0)
    sd = scale * np.sqrt(centred_squares / max(1, n_resamples - 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        z = np.nan_to_num((origin + scale * (sums / n_resamples)) / sd)
    share = (n_resamples - n_positive) / n_resamples
    return Tally(share, sd, z if n_resamples > 1 else np.zeros_like(z))


def _calibrated(tallied: Tally, design: Design, n_resamples: int) -> np.ndarray:
    """Return the share of failures, or the normal tail where no resample failed.

    A p-value of zero would pass any threshold, and so validate clades in noise.
    """
    freedom = design.degrees_of_freedom
    if design.grouped:  # few units give few distinct resamples, and a count that is too sure
        return tallied.at_least_student(freedom, (freedom + design.n_slopes) / design.n_units)
    tail = np.minimum(special.ndtr(-tallied.z), 1 / n_resamples)
    pvalue = np.where(tallied.share > 0, tallied.share, tail)
    if design.n_units >= _MANY_RECORDS:
        return pvalue
    # The resamples' variance is itself an estimate, and a little small. So the percentile is
    # expanded as a t interval is (Hesterberg 2015). A correlation costs one degree of freedom.
    freedom = max(1, freedom - 1)
    z = special.ndtri(pvalue) * np.sqrt(freedom / design.n_units)
    return np.maximum(pvalue, special.stdtr(freedom, z))


def gaussian_test(tested: TreeUnderTest) -> Evidence:
    """The paper's closed form, for normal data, Pearson's correlation and average linkage.

    The gap is W = tr(C R) with C = sym(p qᵀ - h kᵀ), where p, q, h and k average over the clade's
    two sides, the clade and its sibling. To first order it is a quadratic form in the standardised
    data with matrix A = C - diag(d), d = diag(C R), so its variance is 2 tr(A R A R) / M. That
    equals the paper's sum of Steiger's covariances.
    """
    tree, workers = tested.tree, tested.workers
    n_leaves = tree.n_leaves
    # One N by N matrix holds the distances, then the correlations, then their squares.
    correlation = squareform(tested.metric.observed(tested.leaves, workers))
    np.subtract(1, correlation, out=correlation)
    profiles = np.empty((2 * n_leaves - 1, n_leaves))  # each id's mean correlation with every leaf
    # Nothing is clipped, but the default mode would write to a buffer first.
    np.take(correlation, tree.start[:n_leaves], axis=0, out=profiles[:n_leaves], mode="clip")
    for node, (sides, sizes) in enumerate(zip(tree.children, tree.side_sizes, strict=True)):
        profiles[n_leaves + node] = sizes @ profiles[sides] / sizes.sum()
    squared = np.square(correlation, out=correlation)

    with workers.report.stage("summing covariances") as advance:

        def job(start: int) -> np.ndarray:
            nodes = np.arange(start, min(start + _CLADES_AT_ONCE, n_leaves - 2))
            advance(len(nodes) / (n_leaves - 2))
            return _gaps_and_traces(nodes, tree, profiles, squared)

        gap, trace = np.hstack(workers.map(job, range(0, n_leaves - 2, _CLADES_AT_ONCE)))

    freedom = tested.checked.degrees_of_freedom
    sd = np.sqrt(2 * np.maximum(trace, 0) / (freedom + 1))
    z = gap / np.maximum(sd, DOUBLE_NOISE)
    if tested.held_out:
        # sd shrinks as 1 - r², which gives z the tail of t with half the degrees of freedom.
        pvalue = special.stdtr(max(1, (freedom - 1) / 2), -z * np.sqrt(freedom / (freedom + 1)))
    else:
        pvalue = special.ndtr(-z)
    # Among identical elements both are rounding error, and their ratio means nothing.
    pvalue[(gap <= DOUBLE_NOISE) & (sd < _SD_NOISE)] = 1
    return Evidence(pvalue, sd, caveat=_normality_caveat(tested))


def _gaps_and_traces(
    nodes: np.ndarray, tree: Tree, profiles: np.ndarray, squared: np.ndarray
) -> np.ndarray:
    """Return W and tr(A R A R) of `nodes`, as two rows.

    C = U S Uᵀ, with U = (p, q, h, k) and S = `_SIGNS`. So no N by N product is needed for a node:

        tr(A R A R) = tr((S Uᵀ R U)²) - 2 dᵀ diag(R C R) + dᵀ (R ∘ R) d
    """
    ids = np.column_stack([tree.children[nodes], nodes + tree.n_leaves, tree.sibling[nodes]])
    start = tree.start[ids][..., None]
    size = tree.size_by_id[ids][..., None]
    position = np.arange(tree.n_leaves)
    averages = ((position >= start) & (position < start + size)) / size  # Uᵀ, (nodes, 4, N)
    correlations = profiles[ids]  # Uᵀ R
    signed = _SIGNS @ correlations  # S Uᵀ R
    diagonal = (averages * signed).sum(axis=1)  # d, (nodes, N)
    core = signed @ averages.transpose(0, 2, 1)  # S Uᵀ R U, (nodes, 4, 4)

    low_rank_term = np.einsum("nij,nji->n", core, core)
    cross_term = ((correlations * signed).sum(axis=1) * diagonal).sum(axis=1)
    diagonal_term = ((diagonal @ squared) * diagonal).sum(axis=1)
    return np.stack([diagonal.sum(axis=1), low_rank_term - 2 * cross_term + diagonal_term])


def _normality_caveat(tested: TreeUnderTest) -> str | None:
    """Return a warning if too many elements have heavy tails or many zeros."""
    checked = tested.checked
    # The summary's extremes are of the unadjusted values, so the standard deviation must be too.
    unadjusted = Matrix.of(checked.matrix.source, checked.matrix.rows, checked.matrix.columns)
    pooled = checked.summary.pooled()
    one_batch = CheckedMatrix(unadjusted, pooled, checked.design, centre_batches=True)
    fit = with_fit(one_batch, tested.workers).fit
    assert fit is not None
    # The fit counts missing values as the mean, which shrinks its residuals.
    sd = fit.sd * np.sqrt(checked.n_records / np.maximum(pooled.observed, 1))

    farthest = np.maximum(pooled.high - pooled.mean, pooled.mean - pooled.low)
    extreme_z = -special.ndtri(_EXTREME_TAIL / checked.n_records)
    has_heavy_tail = farthest > extreme_z * sd
    has_many_zeros = pooled.zeros > _MANY_ZEROS * pooled.observed
    share = np.mean(has_heavy_tail | has_many_zeros)
    if share <= _MOST_NOT_NORMAL:
        return None
    return (
        f"{option_set('pvalue', 'gaussian')} is for normal data, but {share:.0%} of the "
        f"{audience.elements()} have heavy tails or many zeros, as in single cells. Its p-values "
        f"are then too small. Use {option_set('pvalue', 'bootstrap')}."
    )


def multiscale_test(tested: TreeUnderTest) -> Evidence:
    """Test each clade by how often it recurs in the trees of resamples of ten sizes."""
    design = tested.checked.design
    # Whole units are drawn, so the true sizes differ a little from the scales.
    sizes = np.array([design.n_drawn(scale).sum() for scale in SCALES]) / design.n_drawn(1).sum()
    fit = fit_curves(_count_appearances(tested) / tested.n_resamples, sizes, tested.n_resamples)
    parent = tested.tree.parent[:-1]
    blocks = heights.resampled_heights(tested)
    gap_se = tally((block.heights[parent] - block.heights[:-1], 0) for block in blocks).sd

    n_independent = design.degrees_of_freedom + 1
    caveat = (
        f"{option_set('pvalue', 'au')} validates clades in noise with fewer than {_FEWEST_UNITS} "
        f"independent {audience.records()} or donors, and has {n_independent} here: half of so "
        f"few give trees that its curve does not describe. Use {option_set('pvalue', 'bootstrap')}."
    )
    is_unsafe = n_independent < _FEWEST_UNITS
    return Evidence(1 - fit["au"], gap_se, fit, caveat=caveat if is_unsafe else None)


def _count_appearances(tested: TreeUnderTest) -> np.ndarray:
    """Count the resampled trees in which each clade appears, (clades, scales)."""
    tree, checked, metric = tested.tree, tested.checked, tested.metric
    # With a random key for each leaf, two clades have the same sum only if they have the same
    # leaves, but for a chance of 2⁻⁶⁴.
    keys = np.random.default_rng(0).integers(2**64, size=tree.n_leaves, dtype=np.uint64)
    no_ties = np.full(len(tree.linkage), -np.inf)
    clade_hashes = _hash_clades(tree.linkage, keys, no_ties)[:-1]
    by_block = tree.n_leaves <= _BLOCK_ELEMENTS and PairBlocks.suits(checked, metric)
    distances_of = PairBlocks(checked, metric).distances if by_block else metric.resampled(checked)

    def find_clades(distances: np.ndarray) -> np.ndarray:
        linkage = hierarchy.linkage(distances, tested.method)
        hashes = np.sort(_hash_clades(linkage, keys, heights.rounding_noise(linkage[:, 2], metric)))
        # Searching all but the last keeps the positions in range.
        return hashes[np.searchsorted(hashes[:-1], clade_hashes)] == clade_hashes

    def job(counts: np.ndarray) -> np.ndarray:
        distances = distances_of(counts)
        return np.array(list(map(find_clades, distances))) if by_block else find_clades(distances)

    each = heights.each_block if by_block else heights.each_resample
    appearances = np.zeros((len(clade_hashes), len(SCALES)))
    with tested.workers.report.stage("resampling at ten scales") as advance:
        for index, scale in enumerate(SCALES):
            for appears in each(tested, job, heights.part_of(advance, 1 / len(SCALES)), scale):
                appearances[:, index] += appears.sum(axis=0)
    return appearances


@kernel
def _hash_clades(linkage: np.ndarray, keys: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return each node's sum of its leaves' keys.

    A node within `noise` of its parent's height gets 0, since only a tie made it a clade.
    """
    n_leaves = len(keys)
    hashes = np.concatenate((keys, np.zeros(n_leaves - 1, np.uint64)))
    for node in range(n_leaves - 1):
        for side in range(2):
            child = int(linkage[node, side])
            hashes[n_leaves + node] += hashes[child]
            if child >= n_leaves:
                gap = linkage[node, 2] - linkage[child - n_leaves, 2]
                if abs(gap) <= noise[node]:
                    hashes[child] = 0
    return hashes[n_leaves:]


def fit_curves(shares: np.ndarray, sizes: np.ndarray, n_resamples: int) -> dict[str, np.ndarray]:
    """Return AU and BP (Shimodaira 2004), SI (Terada and Shimodaira 2017), and AU's standard error.

    A clade appears in `shares` BP(r) of the trees built from resamples r times the data's size.
    The fit -Φ⁻¹(BP(r)) = v √r + c / √r gives a signed distance v and a curvature c. From those,

        AU = Φ(c - v)        BP = Φ(-v - c)        SI = 1 - Φ(v - c) / Φ(-c)
    """
    usable = (shares > _INFORMATIVE) & (shares < 1 - _INFORMATIVE)
    # With few units several scales have the same size, and a curve needs two different ones.
    largest = np.where(usable, sizes, 0).max(axis=1)
    smallest = np.where(usable, sizes, np.inf).min(axis=1)
    has_curve = (usable.sum(axis=1) >= _FEWEST_SCALES) & (largest > smallest)

    p = np.where(usable, shares, 0.5)[has_curve]  # any finite z will do where the weight is 0
    z = -special.ndtri(p)
    # A share p of B resamples is binomial, so z has the variance p (1 - p) / (B φ(z)²).
    weights = usable[has_curve] * n_resamples * stats.norm.pdf(z) ** 2 / (p * (1 - p))
    basis = np.column_stack([np.sqrt(sizes), 1 / np.sqrt(sizes)])
    covariance = np.linalg.inv(np.einsum("ns,si,sj->nij", weights, basis, basis))
    v, c = np.einsum("nij,nj->in", covariance, (weights * z) @ basis)

    # With no curve to fit, the clade is in nearly every resample or in nearly none.
    au, bp, si, au_se = np.outer([1.0, 1.0, 1.0, 0.0], shares.mean(axis=1) > 0.5)
    au[has_curve] = special.ndtr(c - v)
    bp[has_curve] = special.ndtr(-v - c)
    log_ratio = special.log_ndtr(v - c) - special.log_ndtr(-c)  # both tails can be tiny
    si[has_curve] = -np.expm1(np.minimum(log_ratio, 0))
    # The delta method: the slope of Φ times the standard error of v - c.
    au_se[has_curve] = stats.norm.pdf(v - c) * np.sqrt([1, -1] @ covariance @ [1, -1])
    return {"au": au, "bp": bp, "si": si, "au_se": au_se}


class PvalueMethod(NamedTuple):
    """A test of all clades, and what it costs."""

    run: Callable[[TreeUnderTest], Evidence]
    resamples: bool = True  # whether it needs the tree's resampled heights
    trees_per_resample: int = 0  # that it builds anew
    square_matrices: float = 0  # of N by N, that it holds


PVALUE_METHODS = {
    "bootstrap": PvalueMethod(bootstrap_test),
    "count": PvalueMethod(count_test),
    "gaussian": PvalueMethod(gaussian_test, resamples=False, square_matrices=3.5),
    "au": PvalueMethod(multiscale_test, trees_per_resample=len(SCALES)),
}


def adjust_pvalues(pvalues: np.ndarray, correction: str | None) -> np.ndarray:
    """Adjust p-values for the false discovery rate. NaN counts as no test, and stays NaN."""
    adjusted = np.array(pvalues, dtype=np.float64)
    tested = ~np.isnan(pvalues)
    if correction is not None and tested.sum() > 1:
        adjusted[tested] = stats.false_discovery_control(adjusted[tested], method=correction)
    return adjusted
