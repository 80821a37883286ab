"""The two passes of the factorised bootstrap, for a block of resamples.

Elements are in leaf order. `counts` is (records, LANES). A *step* is a row (node, left, right,
result) that joins two rows of `table`: its first N rows hold each element's multiplier, and the
rest are a stack of partial sums.
"""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np

from . import kernel
from .correlation import varies
from .lanes import LANES, load, store, zeros

DENSE_RUN = 32
"""Records swept together, few enough for their stack to stay in the first-level cache."""


class Order(Protocol):
    """What a sweep needs of a tree."""

    @property
    def steps(self) -> np.ndarray: ...

    @property
    def ancestors(self) -> np.ndarray: ...


@kernel
def sparse_moments(
    indptr: np.ndarray,
    records: np.ndarray,
    values: np.ndarray,
    counts: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
) -> None:
    """Add Σ w x to `first` and Σ w x² to `second`, both (N, LANES)."""
    for element in range(len(indptr) - 1):
        total, squares = zeros(counts), zeros(counts)
        for entry in range(np.uint64(indptr[element]), np.uint64(indptr[element + 1])):
            weight, value = load(counts, records[entry]), values[entry]
            total = total + weight * value
            squares = squares + weight * (value * value)
        store(first, element, load(first, element) + total)
        store(second, element, load(second, element) + squares)


@kernel
def dense_moments(
    values: np.ndarray, counts: np.ndarray, first: np.ndarray, second: np.ndarray
) -> None:
    """As `sparse_moments`, for `values` of shape (N, records)."""
    for element in range(values.shape[0]):
        total, squares = zeros(counts), zeros(counts)
        for record in range(values.shape[1]):
            weight, value = load(counts, record), values[element, record]
            total = total + weight * value
            squares = squares + weight * (value * value)
        store(first, element, load(first, element) + total)
        store(second, element, load(second, element) + squares)


@kernel
def add_batch_moments(
    own: np.ndarray, offset: np.ndarray, total: np.ndarray, sums: np.ndarray
) -> None:
    """Add one batch's (Σ w v, Σ w v²) to sums[2:], and those of v - offset to sums[:2]."""
    weight, own_first, own_second = load(total.reshape(1, LANES), 0), own[0], own[1]
    first, second, raw_first, raw_second = sums[0], sums[1], sums[2], sums[3]
    for i in range(len(offset)):
        linear, squares = load(own_first, i), load(own_second, i)
        centred = linear - weight * offset[i]
        store(first, i, load(first, i) + centred)
        store(second, i, load(second, i) + (squares - (linear + centred) * offset[i]))
        store(raw_first, i, load(raw_first, i) + linear)
        store(raw_second, i, load(raw_second, i) + squares)


@kernel
def standardise(sums: np.ndarray, centre: float, multipliers: np.ndarray) -> float:
    """Set `multipliers` to 1 / √(sum of squares), or to 0 where an element is constant.

    `sums[:2]` are Σ w y and Σ w y², `sums[-2:]` the same before batches were centred, and
    `sums[0, -1]` is Σ w. Returns the least share of a sum of squares that centring left.
    """
    least = np.ones(LANES)
    share = centre / sums[0, -1]
    for i in range(len(multipliers)):
        first, second, raw_first, raw_second = sums[0, i], sums[1, i], sums[-2, i], sums[-1, i]
        for lane in range(LANES):
            spread = second[lane] - share[lane] * first[lane] ** 2
            raw_spread = raw_second[lane] - share[lane] * raw_first[lane] ** 2
            left = min(spread, raw_spread) / raw_second[lane]
            multipliers[i, lane] = 1 / np.sqrt(spread) if varies(left, 1.0) else 0.0
            least[lane] = left if left < least[lane] else least[lane]
    return least.min()


@kernel
def batch_terms(
    table: np.ndarray, offset: np.ndarray, total: np.ndarray, u: np.ndarray, v: np.ndarray
) -> None:
    """Given Σ w x in `v`, set the `u` and `v` with which `subtract_cross` centres a batch."""
    weight = load(total.reshape(1, LANES), 0)
    for i in range(len(offset)):
        store(u, i, load(table, i) * offset[i])
        store(v, i, load(table, i) * (load(v, i) - weight * (offset[i] / 2)))


@kernel
def plan_steps(
    record_ptr: np.ndarray, leaves: np.ndarray, values: np.ndarray, ancestors: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each record, the steps at the nodes that have a non-zero on both sides.

    Those nodes are the lowest common ancestors of neighbouring non-zeros. `ancestors[k, i]` is
    the ancestor of leaves i and i + 2**k. Returns (step_ptr, steps, factors), where the
    factors multiply a step's two rows: the value for a leaf, 1 for a partial sum.
    """
    n_leaves = ancestors.shape[1] + 1
    step_ptr = np.zeros(len(record_ptr), np.int64)
    steps = np.empty((len(values), 4), np.uint32)
    factors = np.empty((len(values), 2), np.float64)
    rows = np.empty(n_leaves, np.uint32)
    row_factors = np.empty(n_leaves, np.float64)
    waiting = np.empty(n_leaves, np.int64)
    log2 = np.zeros(n_leaves + 1, np.uint8)
    for span in range(2, n_leaves + 1):
        log2[span] = log2[span // 2] + 1
    n_steps = 0
    for record in range(len(record_ptr) - 1):
        depth, stop = 0, record_ptr[record + 1]
        for entry in range(record_ptr[record], stop):
            leaf = np.int64(leaves[entry])
            node = n_leaves
            if entry + 1 < stop:
                following = np.int64(leaves[entry + 1])
                level = np.int64(log2[following - leaf])
                node = max(ancestors[level, leaf], ancestors[level, following - (1 << level)])
            row, factor = leaf, values[entry]
            while depth > 0 and waiting[depth - 1] < node:
                depth -= 1
                steps[n_steps, 0], steps[n_steps, 1] = waiting[depth], rows[depth]
                result = n_leaves + 2 * depth + record % 2  # neighbours are swept together
                steps[n_steps, 2], steps[n_steps, 3] = row, result
                factors[n_steps, 0], factors[n_steps, 1] = row_factors[depth], factor
                row, factor = result, 1.0
                n_steps += 1
            rows[depth], row_factors[depth], waiting[depth] = row, factor, node
            depth += 1
        step_ptr[record + 1] = n_steps
    return step_ptr, steps[:n_steps], factors[:n_steps]


@kernel
def sparse_cross(
    step_ptr: np.ndarray,
    steps: np.ndarray,
    factors: np.ndarray,
    counts: np.ndarray,
    table: np.ndarray,
    cross: np.ndarray,
) -> None:
    """Add Σ w S_left S_right to `cross`, (N - 1, LANES). Overwrites the stack in `table`.

    A step usually waits for the one before it, so two records take turns.
    """

    def take(step: np.uint64, weight: Any) -> None:
        node, result = steps[step, 0], steps[step, 3]
        left = load(table, steps[step, 1]) * factors[step, 0]
        right = load(table, steps[step, 2]) * factors[step, 1]
        store(table, result, left + right)
        store(cross, node, load(cross, node) + left * weight * right)

    last = len(step_ptr) - 1
    for record in range(0, last, 2):
        even, odd = np.uint64(step_ptr[record]), np.uint64(step_ptr[record + 1])
        end = np.uint64(step_ptr[min(record + 2, last)])
        even_weight, odd_weight = load(counts, record), load(counts, min(record + 1, last - 1))
        both = min(odd - even, end - odd)
        for turn in range(both):
            take(even + np.uint64(turn), even_weight)
            take(odd + np.uint64(turn), odd_weight)
        for step in range(even + both, odd):
            take(np.uint64(step), even_weight)
        for step in range(odd + both, end):
            take(np.uint64(step), odd_weight)


@kernel
def dense_cross(
    values: np.ndarray,
    steps: np.ndarray,
    counts: np.ndarray,
    table: np.ndarray,
    stack: np.ndarray,
    cross: np.ndarray,
) -> None:
    """As `sparse_cross`, with the same steps for all records. `stack` has DENSE_RUN rows a slot."""
    n_leaves, n_records = values.shape
    for start in range(0, n_records, DENSE_RUN):
        length = min(DENSE_RUN, n_records - start)
        for step in range(len(steps)):
            node, left_row, right_row = steps[step, 0], steps[step, 1], steps[step, 2]
            left_slot = (np.int64(left_row) - n_leaves) * DENSE_RUN
            right_slot = (np.int64(right_row) - n_leaves) * DENSE_RUN
            result_slot = (np.int64(steps[step, 3]) - n_leaves) * DENSE_RUN
            left_scale, right_scale = load(table, left_row), load(table, right_row)
            total = zeros(counts)
            for offset in range(length):
                record = np.uint64(start + offset)
                if left_slot < 0:
                    left = left_scale * values[left_row, record]
                else:
                    left = load(stack, left_slot + offset)
                if right_slot < 0:
                    right = right_scale * values[right_row, record]
                else:
                    right = load(stack, right_slot + offset)
                store(stack, result_slot + offset, left + right)
                total = total + left * load(counts, record) * right
            store(cross, node, load(cross, node) + total)


@kernel
def subtract_cross(steps: np.ndarray, u: np.ndarray, v: np.ndarray, cross: np.ndarray) -> None:
    """Subtract U_left V_right + V_left U_right from `cross`. Overwrites both tables' stacks."""
    for step in range(len(steps)):
        node, left, right, result = steps[step, 0], steps[step, 1], steps[step, 2], steps[step, 3]
        u_left, u_right = load(u, left), load(u, right)
        v_left, v_right = load(v, left), load(v, right)
        store(u, result, u_left + u_right)
        store(v, result, v_left + v_right)
        store(cross, node, load(cross, node) - u_left * v_right - v_left * u_right)


@kernel
def add_into(total: np.ndarray, part: np.ndarray) -> None:
    """Move `part` into `total`, leaving zeros."""
    for row in range(len(part)):
        store(total, row, load(total, row) + load(part, row))
        store(part, row, 0.0)
