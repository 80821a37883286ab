"""Whether a member follows its module across donors, and not only through a few donors' shifts."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import sparse, special

from ..data.matrix import Chunk
from ..data.passes import accumulate
from ..data.scaling import Scaling
from ..data.standardised import Standardised
from ..kernels.correlation import varies
from ..kernels.weighted_sums import member_sums
from ..runtime import memory
from ..runtime.workers import Workers
from .membership import CHANCE_MEMBERS, Assignment, chance_correlation

_CONSISTENT = 0.05


def unconfirmed_members(
    data: Standardised, weights: np.ndarray, assignment: Assignment, workers: Workers
) -> np.ndarray:
    """The members that pass neither test.

    One asks for a correlation within donors, which their shifts cannot make, and for its sign to
    hold among them. The other is the jackknife over donors of the whole correlation, which serves
    donors with one sample, and programs that differ only between donors.
    """
    members, module = np.nonzero(assignment.members)
    used = np.union1d(members, np.flatnonzero(weights.any(axis=1)))
    checked, donor = data.checked.take_elements(used), data.checked.design.unit
    sizes, n_pairs = np.bincount(donor).astype(np.float64)[:, None], weights.size
    memory.require(160 * len(sizes) * len(members), "Each donor's correlations", "Use fewer genes.")
    scaled = sparse.csr_array((weights * data.factor[:, None])[used])
    own = (weights * data.factor[:, None])[members, module]
    job = checked.for_correlation(), scaled, np.searchsorted(used, members), module, own
    with workers.report.stage("comparing donors") as advance:
        empty = partial(np.zeros, (5, len(sizes), len(members)))
        sums = accumulate(
            checked.matrix.cut_by(donor), empty, partial(_add_sums, *job), workers, advance
        )

    within, n = _centred(sums, sizes), len(sizes)
    each = _correlation(within)[sizes[:, 0] > 1]
    consistent = np.zeros(len(members), dtype=bool)
    if len(each) > 1:
        error = each.std(axis=0, ddof=1) / np.sqrt(len(each))
        consistent = each.mean(axis=0) > -special.stdtrit(len(each) - 1, _CONSISTENT) * error
        consistent &= _correlation(within.sum(axis=1)) >= chance_correlation(
            len(donor) - n, n_pairs
        )

    left_out = _centred(sums.sum(axis=1, keepdims=True) - sums, sizes.sum() - sizes)
    z = np.arctanh(np.clip(_correlation(left_out), -0.9999, 0.9999))
    freedom = max(1, checked.design.degrees_of_freedom - 1)
    critical = -special.stdtrit(freedom, CHANCE_MEMBERS / n_pairs)
    across = z.mean(axis=0) > critical * z.std(axis=0) * np.sqrt(n - 1)
    return members[~(consistent | across)]


def _add_sums(
    scaling: Scaling,
    weights: sparse.csr_array,
    members: np.ndarray,
    module: np.ndarray,
    own: np.ndarray,
    total: np.ndarray,
    chunk: Chunk,
    workers: Workers,
) -> None:
    """Add each donor's Σ (x, s, x², s², x s), for a member x and the rest s of its module."""

    in_batches, spans = chunk.in_batches(), chunk.spans()
    assert scaling.offsets is not None
    offsets = np.ascontiguousarray(scaling.offsets[:, members].T)
    slopes, of_scores = np.ascontiguousarray(scaling.slopes[:, members].T), scaling.scorer(weights)

    def of_tile(span: slice) -> np.ndarray:
        tile = scaling.filled(in_batches, span)
        fit = (
            offsets,
            in_batches.batch[span],
            slopes,
            np.ascontiguousarray(chunk.covariates[span].T),
        )
        scores = np.ascontiguousarray(of_scores(in_batches, span, tile).T)
        entries = tile.indptr, tile.records, tile.values.ravel()
        return member_sums(*entries, members, *fit, scores, module, own)

    for span, sums in zip(spans, workers.map(of_tile, spans), strict=True):
        total[:, chunk.batch[span.start]] += sums


def _centred(sums: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Rows Σ x², Σ s² and Σ x s about the means. Rounding counts as 0."""
    x, s = sums[:2]
    centred = sums[2:] - np.stack([x * x, s * s, x * s]) / sizes
    return centred * varies(centred[:2], sums[2:4]).all(axis=0)


def _correlation(centred: np.ndarray) -> np.ndarray:
    return centred[2] / np.sqrt(np.where(centred[0] > 0, centred[0] * centred[1], np.inf))
