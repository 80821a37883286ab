"""The approximately unbiased test: Shimodaira (2004), and Terada and Shimodaira (2017) for SI.

A clade appears in a share BP(r) of the trees built from resamples r times the data's size.
The fit -Φ⁻¹(BP(r)) = v √r + c / √r gives a signed distance v and a curvature c. From those,

    AU = Φ(c - v)        BP = Φ(-v - c)        SI = 1 - Φ(v - c) / Φ(-c)
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy import special, stats
from scipy.cluster import hierarchy

from ...data.resampling import Design
from ...distances.pair_blocks import PairBlocks
from ...kernels import kernel
from ...runtime import audience
from ...runtime.audience import option_set
from ...runtime.workers import Advance
from ..heights.block import each_block, each_resample, part_of
from ..heights.general import rounding_noise
from ..under_test import TreeUnderTest
from .bootstrap import tally_gaps
from .result import Evidence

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
