"""Kernels on weighted sums of a tile's elements."""

from __future__ import annotations

import numpy as np

from . import kernel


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
