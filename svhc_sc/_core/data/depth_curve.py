"""What sequencing depth does to any gene of a given abundance.

A gene's own regression on depth would also remove any biology that goes with depth, such as a cell
type that holds more RNA. But without biology, a gene's curve against depth depends only on how
abundant it is. So genes share their curves, much as in sctransform (Hafemeister and Satija 2019).
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from .summary import Summary

N_SIMILAR_GENES = 101
"""A gene is compared with this many of about its abundance: enough that one program is seldom most
of them. By trial."""

_FEWEST_TO_SHARE = 200  # among fewer genes, those would be of very different abundance


def slopes_beyond_depth(slopes: np.ndarray, spread: np.ndarray, summary: Summary) -> np.ndarray:
    """The part of each gene's `slopes` on depth's terms that genes of its abundance do not share.

    `slopes` are (terms, genes), on uncorrelated terms with variance 1. `spread` is the standard
    deviation of what they leave.
    """
    beyond = np.zeros_like(slopes)
    genes = np.flatnonzero(spread > 0)
    if len(genes) < _FEWEST_TO_SHARE:
        return beyond

    # As correlations, the slopes do not depend on how a gene was scaled.
    total_spread = np.sqrt(np.square(spread) + np.square(slopes).sum(axis=0))
    genes = genes[_by_abundance(summary.take_elements(genes), total_spread[genes])]
    total_spread = total_spread[genes]
    correlations = slopes[:, genes] / total_spread
    departure = correlations - _median_of_similar(correlations)

    # Every gene departs a little, by chance or through its dispersion. As in James and Stein's
    # estimator, a departure is shrunk by what is usual, so that a small one counts as depth's.
    size = np.square(departure).sum(axis=0, keepdims=True)
    unusual = np.maximum(size - _median_of_similar(size), 0)
    kept_share = unusual / np.where(size > 0, size, 1)
    beyond[:, genes] = kept_share * departure * total_spread
    return beyond


def _by_abundance(summary: Summary, spread: np.ndarray) -> np.ndarray:
    """Order the genes by how often they are detected, and then by their mean."""
    is_scaled = np.median(summary.low) < 0
    if is_scaled:
        # Zeros became the lowest value. The more there are, the nearer to it is the mean.
        return np.argsort((summary.mean - summary.low) / spread, kind="stable")
    return np.lexsort((summary.mean, -summary.zeros / summary.observed))


def _median_of_similar(rows: np.ndarray) -> np.ndarray:
    return np.array([ndimage.median_filter(row, N_SIMILAR_GENES, mode="reflect") for row in rows])
