"""The approximately unbiased test: Shimodaira (2004), and Terada and Shimodaira (2017) for SI.

A clade appears in a share BP(r) of the trees built from resamples r times the data's size.
The fit -Φ⁻¹(BP(r)) = v √r + c / √r gives a signed distance v and a curvature c.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import special, stats
from scipy.cluster import hierarchy

from ...distances.pair_blocks import PairBlocks
from ...kernels import kernel
from ..heights.block import each_block, each_resample, part_of
from ..heights.general import rounding_noise
from ..under_test import TreeUnderTest
from .bootstrap import tally_gaps
from .result import Evidence

SCALES = np.arange(5, 15) / 10
_INFORMATIVE = 0.001  # a share nearer than this to 0 or 1 says too little about the curve
_FEWEST_SCALES = 3
_FEWEST_UNITS = 50
_BLOCK_ELEMENTS = 300  # up to which a block of distance matrices is small enough to be faster


def multiscale_test(tested: TreeUnderTest) -> Evidence:
    design = tested.checked.design
    sizes = np.array([design.n_drawn(scale).sum() / design.n_drawn(1).sum() for scale in SCALES])
    fit = fit_curves(_appearances(tested) / tested.n_resamples, sizes, tested.n_resamples)
    caveat = None
    if design.degrees_of_freedom + 1 < _FEWEST_UNITS:
        caveat = (
            f"pvalue='au' validates clades in noise with fewer than {_FEWEST_UNITS} independent "
            f"records or donors, and has {design.degrees_of_freedom + 1} here: half of so few give "
            "trees that its curve does not describe. Use pvalue='bootstrap'."
        )
    return Evidence(1 - fit["au"], tally_gaps(tested).sd, fit, caveat=caveat)


def _appearances(tested: TreeUnderTest) -> np.ndarray:
    """(clades, scales): in how many resampled trees each clade appears."""
    tree = tested.tree
    keys = np.random.default_rng(0).integers(2**64, size=tree.n_leaves, dtype=np.uint64)
    wanted = _hashes(tree.linkage, keys, np.full(len(tree.linkage), -np.inf))[:-1]

    def appears(distances: np.ndarray) -> np.ndarray:
        linkage = hierarchy.linkage(distances, tested.method)
        found = np.sort(_hashes(linkage, keys, rounding_noise(linkage[:, 2], tested.metric)))
        return found[np.searchsorted(found[:-1], wanted)] == wanted

    if tree.n_leaves <= _BLOCK_ELEMENTS and (pairs := PairBlocks.of(tested.checked, tested.metric)):
        resample = partial(
            each_block, tested, lambda counts: np.array([*map(appears, pairs.distances(counts))])
        )
    else:
        distances = tested.metric.resampled(tested.checked)
        resample = partial(each_resample, tested, lambda counts: appears(distances(counts)))

    appearances = np.zeros((len(wanted), len(SCALES)))
    with tested.workers.report.stage("resampling at ten scales") as advance:
        for index, scale in enumerate(SCALES):
            for block in resample(part_of(advance, 1 / len(SCALES)), scale):
                appearances[:, index] += block.sum(axis=0)
    return appearances


@kernel
def _hashes(linkage: np.ndarray, keys: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Each node's sum of its leaves' keys, or 0 if it is within `noise` of its parent's height."""
    n = len(keys)
    hashes = np.concatenate((keys, np.zeros(n - 1, np.uint64)))
    for node in range(n - 1):
        for side in range(2):
            child = int(linkage[node, side])
            hashes[n + node] += hashes[child]
            if child >= n and abs(linkage[node, 2] - linkage[child - n, 2]) <= noise[node]:
                hashes[child] = 0
    return hashes[n:]


def fit_curves(shares: np.ndarray, sizes: np.ndarray, n_resamples: int) -> dict[str, np.ndarray]:
    """Weighted least squares for each row of `shares`, with binomial weights."""
    usable = (shares > _INFORMATIVE) & (shares < 1 - _INFORMATIVE)
    fitted = usable.sum(axis=1) >= _FEWEST_SCALES
    fitted &= np.where(usable, sizes, 0).max(axis=1) > np.where(usable, sizes, np.inf).min(axis=1)
    share = np.where(usable, shares, 0.5)[fitted]
    z = -special.ndtri(share)
    weights = usable[fitted] * n_resamples * stats.norm.pdf(z) ** 2 / (share * (1 - share))
    basis = np.column_stack([np.sqrt(sizes), 1 / np.sqrt(sizes)])
    covariance = np.linalg.inv(np.einsum("ns,si,sj->nij", weights, basis, basis))
    v, c = np.einsum("nij,nj->in", covariance, (weights * z) @ basis)
    contrast = np.array([1.0, -1.0])
    curves = {
        "au": special.ndtr(c - v),
        "bp": special.ndtr(-v - c),
        "si": -np.expm1(np.minimum(special.log_ndtr(v - c) - special.log_ndtr(-c), 0)),
        "au_se": stats.norm.pdf(v - c) * np.sqrt(contrast @ covariance @ contrast),
    }
    # With no curve to fit, the clade is in nearly every resample or in nearly none.
    certain = (shares.mean(axis=1) > 0.5).astype(np.float64)
    result = {name: certain * (name != "au_se") for name in curves}
    for name, values in curves.items():
        result[name][fitted] = values
    return result
