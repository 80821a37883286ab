"""Kernels on scores, which are weighted sums of a tile's elements."""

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
    """Multiply a tile by a sparse matrix of weights, which gives (records, scores).

    The first three arguments are the tile as `layout.by_record` lists it. The next three are the
    weights, as a CSR matrix of shape (elements, scores).
    """
    scores = np.zeros((len(record_ptr) - 1, n_scores))
    for record, record_scores in enumerate(scores):
        for entry in range(np.uint64(record_ptr[record]), np.uint64(record_ptr[record + 1])):
            element = elements[entry]
            value = values[entry]
            for slot in range(np.uint64(weight_ptr[element]), np.uint64(weight_ptr[element + 1])):
                record_scores[np.uint32(score_of[slot])] += value * weights[slot]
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
    """Add the products of each core's two halves, with each other and with its rival's, to `sums`.

    With a and b the residual scores of a core's halves, and c and d those of its rival's, the
    products are a², b², a b, a c, a d, b c and b d. `sums` is (blocks, 7, cores), and `block` gives
    each record's block.

    The halves are the columns of `scores` from `start` on: first every core's a, then every b.
    Their residuals are what is left without `fit` and `offsets[batch]`.
    """
    n_cores = len(rival)
    residuals = np.empty(2 * n_cores)
    for record in range(len(scores)):
        half_scores = scores[record, start:]
        sums_of_block = sums[block[record]]
        offset = offsets[batch[record]]
        for half in range(2 * n_cores):
            residuals[half] = half_scores[half] - fit[record, half] - offset[half]
        for core in range(n_cores):
            a = residuals[core]
            b = residuals[np.uint64(n_cores + core)]
            c = residuals[np.uint64(rival[core])]
            d = residuals[np.uint64(n_cores + rival[core])]
            products = (a * a, b * b, a * b, a * c, a * d, b * c, b * d)
            for row, product in enumerate(products):
                sums_of_block[row, core] += product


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
    member_weights: np.ndarray,
) -> np.ndarray:
    """The sums from which each member's correlation with the rest of its module follows.

    Returns Σ x, Σ s, Σ x², Σ s² and Σ x s, (5, members). x is a member's residual, and s is its
    module's score without it:

        x = values - offsets[batch] - slopes @ covariates
        s = scores[module] - member_weights * x

    `offsets` is (members, batches), `slopes` is (members, covariates), `covariates` is
    (covariates, records) and `scores` is (modules, records).
    """
    sums = np.empty((5, len(members)))
    residuals = np.empty(len(batch))
    for member, element in enumerate(members):
        # Start from the residual of a zero, since only the other values are stored.
        for record in range(len(residuals)):
            residuals[record] = -offsets[member, np.uint64(batch[record])]
        for term, covariate in enumerate(covariates):
            slope = slopes[member, term]
            for record in range(len(residuals)):
                residuals[record] -= slope * covariate[record]
        for entry in range(np.uint64(indptr[element]), np.uint64(indptr[element + 1])):
            residuals[records[entry]] += values[entry]

        score = scores[module[member]]
        weight = member_weights[member]
        member_sum = rest_sum = member_squares = rest_squares = product = 0.0
        for record in range(len(residuals)):
            residual = residuals[record]
            rest = score[record] - weight * residuals[record]
            member_sum += residual
            rest_sum += rest
            member_squares += residual * residual
            rest_squares += rest * rest
            product += residual * rest
        sums[0, member] = member_sum
        sums[1, member] = rest_sum
        sums[2, member] = member_squares
        sums[3, member] = rest_squares
        sums[4, member] = product
    return sums
