"""The p-value methods, and the correction for testing many clades."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special, stats
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform
from scipy.stats import false_discovery_control

from ..data.adjustment import with_fit
from ..data.checked import CheckedMatrix
from ..data.matrix import Matrix
from ..data.resampling import Design
from ..distances import PEARSON, PairBlocks
from ..kernels import kernel
from ..runtime import audience
from ..runtime.audience import option_set
from ..runtime.workers import Advance
from ..trees.tree import Tree
from .heights import (
    DOUBLE_NOISE,
    Block,
    each_block,
    each_resample,
    part_of,
    resampled_heights,
    rounding_noise,
)
from .under_test import Evidence, TreeUnderTest

# --- The paper's bootstrap: how often a statistic of the resampled heights fails to be positive ---

_NEARLY_ONE = 1 - 1e-6  # keeps Fisher's z finite
_MANY_RECORDS = 100  # from here on the paper's count holds its level as it is


@dataclass(frozen=True)
class Tally:
    """What the resamples showed of some statistics. The arrays have one value for each."""

    n_resamples: int
    share: np.ndarray  # of the resamples in which the statistic is not positive
    mean: np.ndarray
    sd: np.ndarray

    def __getitem__(self, tests: slice) -> Tally:
        return Tally(self.n_resamples, self.share[tests], self.mean[tests], self.sd[tests])

    @property
    def z(self) -> np.ndarray:
        """Each mean in standard deviations, or 0 where that is unknown."""
        if self.n_resamples == 1:
            return np.zeros_like(self.mean)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.nan_to_num(self.mean / self.sd, nan=0.0)

    def pvalue(self, design: Design) -> np.ndarray:
        """Return the share of failures, or the normal tail where no resample failed.

        A p-value of zero would pass any threshold, and so validate clades in noise.
        """
        if design.grouped:  # few units give few distinct resamples, and a count that is too sure
            degrees_of_freedom = design.degrees_of_freedom
            shrinkage = (degrees_of_freedom + design.n_slopes) / design.n_units
            return self.at_least_student(degrees_of_freedom, shrinkage)
        tail = np.minimum(special.ndtr(-self.z), 1 / self.n_resamples)
        pvalue = np.where(self.share > 0, self.share, tail)
        if design.n_units >= _MANY_RECORDS:
            return pvalue
        # The resamples' spread is itself an estimate, and a little small. So the percentile is
        # expanded as a t interval is (Hesterberg 2015). A correlation costs one degree of freedom.
        degrees_of_freedom = max(1, design.degrees_of_freedom - 1)
        z = special.ndtri(pvalue) * np.sqrt(degrees_of_freedom / design.n_units)
        return np.maximum(pvalue, special.stdtr(degrees_of_freedom, z))

    def at_least_student(
        self, degrees_of_freedom: float | np.ndarray, shrinkage: float | np.ndarray
    ) -> np.ndarray:
        """Return the share of failures, or the tail of Student's t if that is larger.

        `shrinkage` is the share of the true variance that the resamples show.
        """
        tail = special.stdtr(degrees_of_freedom, -self.z * np.sqrt(shrinkage))
        return np.maximum(self.share, tail)


def tally(blocks: Iterable[tuple[np.ndarray, np.ndarray]]) -> Tally:
    """Sum up the resamples as they come, so that none is kept.

    Each block has values of shape (tests, resamples), which are overwritten, and a bound on their
    rounding error. A value within that bound is a tie, and counts as a failure.
    """
    n_resamples = 0
    failures = sums = squares = 0.0
    origin = None
    scale = 1.0
    for values, noise in blocks:
        if origin is None:
            # Measured from the first resample, the squares do not cancel. Divided by a power of
            # two, which is exact, they do not overflow.
            origin = values[:, 0].copy()
            _, exponent = np.frexp(np.abs(values).max())
            scale = 2.0**exponent
        n_in_block = values.shape[1]
        n_resamples += n_in_block
        failures += n_in_block - np.count_nonzero(values > noise, axis=1)
        values -= origin[:, None]
        values /= scale
        sums += values.sum(axis=1)
        squares += np.einsum("ij,ij->i", values, values)

    centred_squares = np.maximum(squares - sums * sums / n_resamples, 0)
    sd = np.sqrt(centred_squares / max(1, n_resamples - 1))
    return Tally(
        n_resamples=n_resamples,
        share=np.divide(failures, n_resamples),
        mean=origin + np.multiply(scale, sums / n_resamples),
        sd=scale * sd,
    )


def gaps(block: Block, parent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each clade's gap, its parent's height less its height, and the rounding error."""
    return block.heights[parent] - block.heights[:-1], block.noise[:-1]


def tally_gaps(tested: TreeUnderTest) -> Tally:
    parent = tested.tree.parent[:-1]
    return tally(gaps(block, parent) for block in resampled_heights(tested))


def count_test(tested: TreeUnderTest) -> Evidence:
    """Test as the paper does: p is the share of resamples in which the gap is not positive."""
    linkage_gaps, calibrated = _bootstrap(tested)
    return Evidence(linkage_gaps.share, linkage_gaps.sd, calibrated=calibrated)


def bootstrap_test(tested: TreeUnderTest) -> Evidence:
    """Test by the count, with the guards that keep it from validating noise."""
    linkage_gaps, pvalue = _bootstrap(tested)
    return Evidence(pvalue, linkage_gaps.sd)


def _bootstrap(tested: TreeUnderTest) -> tuple[Tally, np.ndarray]:
    """Return the tally of the linkage's gaps, and the calibrated p-values.

    Outside the paper's setting, the gap must also be there in the mean distances, by Student's t.
    A maximum or minimum depends on how many pairs it is over, and Ward's height on the clade's
    size, so their gaps are positive in noise too. A mean's is not. And with few records, the
    resamples of other metrics, or of held-out records, are too sure of themselves.
    """
    design = tested.checked.design
    as_in_paper = tested.metric is PEARSON and tested.method == "average" and not tested.held_out
    if as_in_paper:
        linkage_gaps = tally_gaps(tested)
        return linkage_gaps, linkage_gaps.pvalue(design)

    linkage_gaps, mean_gaps = _tally_both_gaps(tested)
    degrees_of_freedom = max(1, design.degrees_of_freedom - 1)
    shrinkage = degrees_of_freedom / (degrees_of_freedom + 2)
    pvalue_of_means = mean_gaps.at_least_student(degrees_of_freedom, shrinkage)
    return linkage_gaps, np.maximum(linkage_gaps.pvalue(design), pvalue_of_means)


def _tally_both_gaps(tested: TreeUnderTest) -> tuple[Tally, Tally]:
    """Tally the linkage's gaps and those of the mean distances, on the same resamples."""
    parent = tested.tree.parent[:-1]
    n_clades = len(parent)

    def stack_gaps(block: Block) -> tuple[np.ndarray, np.ndarray]:
        linkage_gaps, noise = gaps(block, parent)
        mean_gaps = _stabilised_gaps(block, parent, unitless=tested.metric.unitless)
        # Ties among the mean distances are exactly 0 already.
        return np.vstack([linkage_gaps, mean_gaps]), np.vstack([noise, np.zeros_like(noise)])

    tallied = tally(map(stack_gaps, resampled_heights(tested)))
    return tallied[:n_clades], tallied[n_clades:]


def _stabilised_gaps(block: Block, parent: np.ndarray, *, unitless: bool) -> np.ndarray:
    """Return the gaps of the mean distances, on a scale where a tight clade varies no less.

    That is Fisher's z for a correlation, and half the log ratio for any other distance.
    """
    mean_distances = block.heights if block.between is None else block.between
    to_sibling = mean_distances[parent]
    within = mean_distances[:-1]
    if unitless:
        stabilised = _arctanh(1 - within) - _arctanh(1 - to_sibling)
    else:
        # arctanh((a - b) / (a + b)) = log(a / b) / 2
        total = to_sibling + within
        stabilised = _arctanh((to_sibling - within) / np.where(total > 0, total, 1))
    is_distinct = np.abs(to_sibling - within) > block.noise[:-1]
    return np.where(is_distinct, stabilised, 0)


def _arctanh(values: np.ndarray) -> np.ndarray:
    return np.arctanh(np.clip(values, -_NEARLY_ONE, _NEARLY_ONE))


# --- The paper's closed form, for Gaussian data, Pearson's correlation and average linkage ---
#
# The gap is W = tr(C R) with C = sym(p qᵀ - h kᵀ), where p, q, h and k average over the clade's
# two sides, the clade and its sibling. To first order it is a quadratic form in the standardised
# data with matrix A = C - diag(d), d = diag(C R), so its variance is 2 tr(A R A R) / M. That
# equals the paper's sum of Steiger's covariances.

_CLADES_AT_ONCE = 128  # in one job, which holds a few arrays of (clades, 4, N)
_SD_NOISE = 1e-7  # a standard deviation is a root, so its rounding error is larger than a gap's

# Data is not taken for normal if more than this share of its elements has an extreme value or many
# zeros. A normal element has such an extreme, on one side or the other, once in a hundred.
_MOST_NOT_NORMAL = 0.15
_EXTREME_TAIL = 0.005
_MANY_ZEROS = 1 / 3

_SIGNS = np.array([[0, 1, 0, 0], [1, 0, 0, 0], [0, 0, 0, -1], [0, 0, -1, 0]]) / 2
"""S in C = U S Uᵀ, with U = (p, q, h, k)."""


def gaussian_test(tested: TreeUnderTest) -> Evidence:
    """Test each gap against its standard deviation in normal data, without resampling."""
    degrees_of_freedom = tested.checked.degrees_of_freedom
    gap, trace = _gaps_and_traces(tested)
    sd = np.sqrt(2 * np.maximum(trace, 0) / (degrees_of_freedom + 1))
    z = gap / np.maximum(sd, DOUBLE_NOISE)
    if tested.held_out:
        # sd shrinks as 1 - r², which gives z the tail of t with half the degrees of freedom.
        halved = max(1, (degrees_of_freedom - 1) / 2)
        t = z * np.sqrt(degrees_of_freedom / (degrees_of_freedom + 1))
        pvalue = special.stdtr(halved, -t)
    else:
        pvalue = special.ndtr(-z)
    # Among identical elements both are rounding error, and their ratio means nothing.
    is_tie = (gap <= DOUBLE_NOISE) & (sd < _SD_NOISE)
    pvalue = np.where(is_tie, 1.0, pvalue)
    return Evidence(pvalue, sd, caveat=_normality_caveat(tested))


def _gaps_and_traces(tested: TreeUnderTest) -> np.ndarray:
    """Return W and tr(A R A R) of every clade, as two rows."""
    tree = tested.tree
    workers = tested.workers
    # One N by N matrix holds the distances, then the correlations, then their squares.
    correlation = squareform(tested.metric.observed(tested.leaves, workers))
    np.subtract(1, correlation, out=correlation)
    profiles = _mean_correlations(correlation, tree)
    squared = np.square(correlation, out=correlation)

    n_clades = tree.n_leaves - 2
    with workers.report.stage("summing covariances") as advance:

        def job(start: int) -> np.ndarray:
            nodes = np.arange(start, min(start + _CLADES_AT_ONCE, n_clades))
            advance(len(nodes) / n_clades)
            return _gaps_and_traces_of(nodes, tree, profiles, squared)

        return np.hstack(workers.map(job, range(0, n_clades, _CLADES_AT_ONCE)))


def _mean_correlations(correlation: np.ndarray, tree: Tree) -> np.ndarray:
    """Return, for each id of the tree, its leaves' mean correlation with every leaf."""
    n_leaves = tree.n_leaves
    profiles = np.empty((2 * n_leaves - 1, n_leaves))
    # Nothing is clipped, but the default mode would write to a buffer first.
    np.take(correlation, tree.start[:n_leaves], axis=0, out=profiles[:n_leaves], mode="clip")
    for node, (sides, sizes) in enumerate(zip(tree.children, tree.side_sizes, strict=True)):
        profiles[n_leaves + node] = sizes @ profiles[sides] / sizes.sum()
    return profiles


def _gaps_and_traces_of(
    nodes: np.ndarray, tree: Tree, profiles: np.ndarray, squared: np.ndarray
) -> np.ndarray:
    """Return W and tr(A R A R) of `nodes`, as two rows.

    C has rank four, so no N by N product is needed for a node:

        tr(A R A R) = tr((S Uᵀ R U)²) - 2 dᵀ diag(R C R) + dᵀ (R ∘ R) d
    """
    n_leaves = tree.n_leaves
    clade_ids = nodes + n_leaves
    sibling_ids = tree.sibling[nodes]
    ids = np.column_stack([tree.children[nodes], clade_ids, sibling_ids])  # of p, q, h and k

    start = tree.start[ids][..., None]
    size = np.concatenate([np.ones(n_leaves), tree.size])[ids][..., None]
    position = np.arange(n_leaves)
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
    # The summary's extremes are of the unadjusted values, so the spread must be too.
    unadjusted = Matrix.of(checked.matrix.source, checked.matrix.rows, checked.matrix.columns)
    pooled = checked.summary.pooled()
    one_batch = CheckedMatrix(unadjusted, pooled, checked.design, centre_batches=True)
    fit = with_fit(one_batch, tested.workers).fit
    assert fit is not None
    # The fit counts missing values as the mean, which shrinks its spread.
    spread = fit.spread * np.sqrt(checked.n_records / np.maximum(pooled.observed, 1))

    farthest = np.maximum(pooled.high - pooled.mean, pooled.mean - pooled.low)
    extreme_z = -special.ndtri(_EXTREME_TAIL / checked.n_records)
    has_heavy_tail = farthest > extreme_z * spread
    has_many_zeros = pooled.zeros > _MANY_ZEROS * pooled.observed
    share = np.mean(has_heavy_tail | has_many_zeros)
    if share <= _MOST_NOT_NORMAL:
        return None
    return (
        f"{option_set('pvalue', 'gaussian')} is for normal data, but {share:.0%} of the "
        f"{audience.elements()} have heavy tails or many zeros, as in single cells. Its p-values "
        f"are then too small. Use {option_set('pvalue', 'bootstrap')}."
    )


# --- The approximately unbiased test: Shimodaira (2004), and Terada and Shimodaira (2017) for SI
# ---
#
# A clade appears in a share BP(r) of the trees built from resamples r times the data's size.
# The fit -Φ⁻¹(BP(r)) = v √r + c / √r gives a signed distance v and a curvature c. From those,
#
#     AU = Φ(c - v)        BP = Φ(-v - c)        SI = 1 - Φ(v - c) / Φ(-c)

SCALES = np.arange(5, 15) / 10
_INFORMATIVE = 0.001  # a share nearer than this to 0 or 1 says too little about the curve
_FEWEST_SCALES = 3  # one more than the curve has parameters
_FEWEST_UNITS = 50  # with fewer, the test validates noise
_BLOCK_ELEMENTS = 300  # up to which a block of distance matrices is small enough to be faster


def multiscale_test(tested: TreeUnderTest) -> Evidence:
    """Test each clade by how often it recurs in the trees of resamples of ten sizes."""
    design = tested.checked.design
    # Whole units are drawn, so the true sizes differ a little from the scales.
    full_size = design.n_drawn(1).sum()
    sizes = np.array([design.n_drawn(scale).sum() / full_size for scale in SCALES])
    shares = _count_appearances(tested) / tested.n_resamples
    fit = fit_curves(shares, sizes, tested.n_resamples)
    return Evidence(
        pvalue=1 - fit["au"],
        gap_se=tally_gaps(tested).sd,
        extra=fit,
        caveat=_few_units_caveat(design),
    )


def _few_units_caveat(design: Design) -> str | None:
    n_independent = design.degrees_of_freedom + 1
    if n_independent >= _FEWEST_UNITS:
        return None
    return (
        f"{option_set('pvalue', 'au')} validates clades in noise with fewer than {_FEWEST_UNITS} "
        f"independent {audience.records()} or donors, and has {n_independent} here: half of so "
        "few give trees that its curve does not describe. "
        f"Use {option_set('pvalue', 'bootstrap')}."
    )


def _count_appearances(tested: TreeUnderTest) -> np.ndarray:
    """Count the resampled trees in which each clade appears, (clades, scales)."""
    tree = tested.tree
    # With a random key for each leaf, two clades have the same sum only if they have the same
    # leaves, but for a chance of 2⁻⁶⁴.
    keys = np.random.default_rng(0).integers(2**64, size=tree.n_leaves, dtype=np.uint64)
    no_ties = np.full(len(tree.linkage), -np.inf)
    clade_hashes = _hash_clades(tree.linkage, keys, no_ties)[:-1]

    def find_clades(distances: np.ndarray) -> np.ndarray:
        linkage = hierarchy.linkage(distances, tested.method)
        noise = rounding_noise(linkage[:, 2], tested.metric)
        hashes = np.sort(_hash_clades(linkage, keys, noise))
        # Searching all but the last keeps the positions in range.
        positions = np.searchsorted(hashes[:-1], clade_hashes)
        return hashes[positions] == clade_hashes

    resample = _over_resampled_distances(tested, find_clades)
    appearances = np.zeros((len(clade_hashes), len(SCALES)))
    with tested.workers.report.stage("resampling at ten scales") as advance:
        for index, scale in enumerate(SCALES):
            for appears in resample(part_of(advance, 1 / len(SCALES)), scale):
                appearances[:, index] += appears.sum(axis=0)
    return appearances


def _over_resampled_distances(
    tested: TreeUnderTest, function: Callable[[np.ndarray], np.ndarray]
) -> Callable[[Advance, float], Iterator[np.ndarray]]:
    """Return a function of (advance, scale) that applies `function` to each resample's distances.

    It yields the results block by block, with a row for each resample.
    """
    pairs = None
    if tested.tree.n_leaves <= _BLOCK_ELEMENTS:
        pairs = PairBlocks.of(tested.checked, tested.metric)
    if pairs is None:
        distances_of = tested.metric.resampled(tested.checked)
        return partial(each_resample, tested, lambda counts: function(distances_of(counts)))

    def of_block(counts: np.ndarray) -> np.ndarray:
        return np.array([function(distances) for distances in pairs.distances(counts)])

    return partial(each_block, tested, of_block)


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
    """Return AU, BP, SI and the standard error of AU, from `shares` of shape (clades, sizes)."""
    usable = (shares > _INFORMATIVE) & (shares < 1 - _INFORMATIVE)
    # With few units several scales have the same size, and a curve needs two different ones.
    largest = np.where(usable, sizes, 0).max(axis=1)
    smallest = np.where(usable, sizes, np.inf).min(axis=1)
    has_curve = (usable.sum(axis=1) >= _FEWEST_SCALES) & (largest > smallest)
    distance, curvature, covariance = _least_squares(
        shares[has_curve], usable[has_curve], sizes, n_resamples
    )

    # With no curve to fit, the clade is in nearly every resample or in nearly none.
    certain = np.where(shares.mean(axis=1) > 0.5, 1.0, 0.0)
    fit = {
        "au": certain.copy(),
        "bp": certain.copy(),
        "si": certain.copy(),
        "au_se": np.zeros_like(certain),
    }
    fit["au"][has_curve] = special.ndtr(curvature - distance)
    fit["bp"][has_curve] = special.ndtr(-distance - curvature)
    # In logarithms, since both tails can be tiny.
    log_ratio = special.log_ndtr(distance - curvature) - special.log_ndtr(-curvature)
    fit["si"][has_curve] = -np.expm1(np.minimum(log_ratio, 0))
    # The delta method: the slope of Φ times the standard error of v - c.
    contrast = np.array([1.0, -1.0])
    difference_se = np.sqrt(contrast @ covariance @ contrast)
    fit["au_se"][has_curve] = stats.norm.pdf(distance - curvature) * difference_se
    return fit


def _least_squares(
    shares: np.ndarray, usable: np.ndarray, sizes: np.ndarray, n_resamples: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit v and c to each row's `usable` shares. Return them and their covariance, (rows, 2, 2)."""
    shares = np.where(usable, shares, 0.5)  # any finite z will do where the weight is 0
    z = -special.ndtri(shares)
    # A share p of B resamples is binomial, so z has the variance p (1 - p) / (B φ(z)²).
    weights = usable * n_resamples * stats.norm.pdf(z) ** 2 / (shares * (1 - shares))
    basis = np.column_stack([np.sqrt(sizes), 1 / np.sqrt(sizes)])
    covariance = np.linalg.inv(np.einsum("ns,si,sj->nij", weights, basis, basis))
    distance, curvature = np.einsum("nij,nj->in", covariance, (weights * z) @ basis)
    return distance, curvature, covariance


# --- The p-value methods, and the correction for testing many clades ---


@dataclass(frozen=True)
class PvalueMethod:
    """A test of all clades, and what `feasibility` needs to know of its cost."""

    run: Callable[[TreeUnderTest], Evidence]
    resamples: bool = True
    """Whether it needs the tree's resampled heights."""
    trees_per_resample: int = 0
    """How many trees it builds anew for each resample."""
    square_matrices: float = 0
    """How many N by N matrices it holds."""


PVALUE_METHODS = {
    "bootstrap": PvalueMethod(bootstrap_test),
    "count": PvalueMethod(count_test),
    "gaussian": PvalueMethod(gaussian_test, resamples=False, square_matrices=3.5),
    "au": PvalueMethod(multiscale_test, trees_per_resample=len(SCALES)),
}
CORRECTIONS = ("bh", "by", None)


def adjust_pvalues(pvalues: np.ndarray, correction: str | None) -> np.ndarray:
    """Adjust p-values for the false discovery rate. NaN counts as no test, and stays NaN."""
    adjusted = np.array(pvalues, dtype=np.float64)
    tested = ~np.isnan(pvalues)
    if correction is not None and tested.sum() > 1:
        adjusted[tested] = false_discovery_control(adjusted[tested], method=correction)
    return adjusted
