"""Kernels on weighted sums of a tile's elements."""

from __future__ import annotations

import numpy as np

from . import kernel, summing_kernel


@kernel
def weighted_sums(
    record_ptr: np.ndarray,
    elements: np.ndarray,
    values: np.ndarray,
    weight_ptr: np.ndarray,
    score_of: np.ndarray,
    weights: np.ndarray,
    n_scores: int,
) -> np.ndarray:
    """(records, scores): a tile, record by record, times a CSR matrix (elements, scores)."""
    scores = np.zeros((len(record_ptr) - 1, n_scores))
    for record, own in enumerate(scores):
        for entry in range(np.uint64(record_ptr[record]), np.uint64(record_ptr[record + 1])):
            element, value = elements[entry], values[entry]
            for k in range(np.uint64(weight_ptr[element]), np.uint64(weight_ptr[element + 1])):
                own[np.uint32(score_of[k])] += value * weights[k]
    return scores


@kernel
def add_half_products(
    scores: np.ndarray,
    start: int,
    fit: np.ndarray,
    offsets: np.ndarray,
    batch: np.ndarray,
    rival: np.ndarray,
    block: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add a², b², a b, a c, a d, b c and b d to `sums`, (blocks, 7, cores).

    A core's halves a and b are columns of `scores`, from `start`, less `fit` and `offsets[batch]`:
    first every core's a, then every b. Its rival's are c and d.
    """
    n, halves = len(rival), np.empty(2 * len(rival))
    for record in range(len(scores)):
        raw, own, offset = scores[record, start:], sums[block[record]], offsets[batch[record]]
        for k in range(2 * n):
            halves[k] = raw[k] - fit[record, k] - offset[k]
        for k in range(n):
            a, b = halves[k], halves[np.uint64(n + k)]
            c, d = halves[np.uint64(rival[k])], halves[np.uint64(n + rival[k])]
            for row, product in enumerate((a * a, b * b, a * b, a * c, a * d, b * c, b * d)):
                own[row, k] += product


@summing_kernel
def member_sums(
    indptr: np.ndarray,
    records: np.ndarray,
    values: np.ndarray,
    members: np.ndarray,
    offsets: np.ndarray,
    batch: np.ndarray,
    slopes: np.ndarray,
    covariates: np.ndarray,
    scores: np.ndarray,
    module: np.ndarray,
    own: np.ndarray,
) -> np.ndarray:
    """Rows Σ (x, s, x², s², x s), with s = scores[module] - own x, for each of `members`.

    x is its values less offsets[batch] and slopes @ covariates, which have a row for each member.
    """
    sums, x = np.empty((5, len(members))), np.empty(len(batch))
    for k, element in enumerate(members):
        for record in range(len(x)):
            x[record] = -offsets[k, np.uint64(batch[record])]
        for term, covariate in enumerate(covariates):
            slope = slopes[k, term]
            for record in range(len(x)):
                x[record] -= slope * covariate[record]
        for entry in range(np.uint64(indptr[element]), np.uint64(indptr[element + 1])):
            x[records[entry]] += values[entry]
        score, share = scores[module[k]], own[k]
        sum_x = sum_s = xx = ss = xs = 0.0
        for record in range(len(x)):
            value, rest = x[record], score[record] - share * x[record]
            sum_x, sum_s = sum_x + value, sum_s + rest
            xx, ss, xs = xx + value * value, ss + rest * rest, xs + value * rest
        sums[0, k], sums[1, k], sums[2, k], sums[3, k], sums[4, k] = sum_x, sum_s, xx, ss, xs
    return sums
