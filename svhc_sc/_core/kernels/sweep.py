"""The two passes of the factorised bootstrap, for a block of resamples.

Elements are in leaf order. `counts` is (records, LANES). The first N rows of `table` hold each
element's multiplier, and the rest are a stack of partial sums.

The second pass climbs the tree with one running sum. A *step* is a pair (row, target). If the
target is a node, that row of `table` meets the running sum there, and joins it. A target of N or
more is a row of the stack: the running sum is put aside in it, and starts anew from the step's row.
"""

from __future__ import annotations

from typing import Protocol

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
            value = values[entry]
            weighted = load(counts, records[entry]) * value
            total, squares = total + weighted, squares + weighted * value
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
            value = values[element, record]
            weighted = load(counts, record) * value
            total, squares = total + weighted, squares + weighted * value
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
    """For each record, the steps through the nodes that have a non-zero on both sides.

    Those nodes are the lowest common ancestors of neighbouring non-zeros. `ancestors[k, i]` is
    the ancestor of leaves i and i + 2**k. Returns (step_ptr, steps, factors), where a factor
    multiplies its step's row: the value for a leaf, 1 for a partial sum.
    """
    n_leaves, most = ancestors.shape[1] + 1, len(values) * 3 // 2 + 1
    step_ptr = np.zeros(len(record_ptr), np.int64)
    steps, factors = np.empty((most, 2), np.uint32), np.empty(most, values.dtype)
    sides = np.empty(
        n_leaves + 1, np.int64
    )  # a waiting node's left side: an entry, or -1 for a sum
    waiting = np.full(n_leaves + 1, n_leaves, np.int64)
    log2 = np.zeros(n_leaves + 1, np.uint8)
    for span in range(2, n_leaves + 1):
        log2[span] = log2[span // 2] + 1
    one, step = np.uint64(1), np.uint64(0)
    for record in range(len(record_ptr) - 1):
        depth, slot, stop = np.uint64(0), n_leaves, record_ptr[record + 1]
        for entry in range(record_ptr[record], stop):
            node, right = n_leaves, entry
            if entry + 1 < stop:
                leaf, following = leaves[np.uint64(entry)], leaves[np.uint64(entry + 1)]
                level = log2[np.uint64(following - leaf)]
                last = np.uint64(following - (1 << level))
                node = max(ancestors[level, leaf], ancestors[level, last])
            while waiting[depth] < node:
                left = sides[depth]
                starts, merges = min(left, right) >= 0, max(left, right) < 0
                # Written in any case, and kept if it starts a sum: a branch would be mispredicted.
                first, joining = np.uint64(max(left, 0)), np.uint64(max(left, right, 0))
                steps[step, 0], steps[step, 1], factors[step] = leaves[first], slot, values[first]
                step += np.uint64(starts)
                slot += np.int64(starts) - np.int64(merges)
                row, factor = leaves[joining], values[joining]
                steps[step, 0], steps[step, 1] = slot if merges else row, waiting[depth]
                factors[step] = np.float32(1) if merges else factor
                step, depth, right = step + one, depth - one, -1
            depth += one
            sides[depth], waiting[depth] = right, node
        step_ptr[record + 1] = step
    return step_ptr, steps[:step], factors[:step]


@kernel
def sparse_cross(
    step_ptr: np.ndarray,
    steps: np.ndarray,
    factors: np.ndarray,
    counts: np.ndarray,
    table: np.ndarray,
    cross: np.ndarray,
) -> None:
    """Add Σ w S_left S_right to `cross`, (N - 1, LANES). Overwrites the stack in `table`."""
    running, n_nodes = zeros(counts), np.uint32(len(cross))
    for record in range(len(step_ptr) - 1):
        weight = load(counts, record)
        for step in range(np.uint64(step_ptr[record]), np.uint64(step_ptr[record + 1])):
            joining, target = load(table, steps[step, 0]) * factors[step], steps[step, 1]
            if target < n_nodes:
                store(cross, target, load(cross, target) + running * weight * joining)
                running = running + joining
            else:
                store(table, target, running)
                running = joining


@kernel
def in_runs(values: np.ndarray, runs: np.ndarray) -> None:
    """Copy (N, records) to (runs, N, DENSE_RUN). Rows a page apart would evict each other."""
    for element in range(len(values)):
        for run in range(len(runs)):
            own = values[element, run * DENSE_RUN : (run + 1) * DENSE_RUN]
            for offset in range(len(own)):
                runs[run, element, offset] = own[offset]


@kernel
def dense_cross(
    runs: np.ndarray,
    steps: np.ndarray,
    counts: np.ndarray,
    table: np.ndarray,
    stack: np.ndarray,
    cross: np.ndarray,
) -> None:
    """As `sparse_cross`, with the same steps for all records. `stack` has DENSE_RUN rows a slot."""
    n_leaves = runs.shape[1]
    for run in range(len(runs)):
        start, top = run * DENSE_RUN, 0
        length = min(DENSE_RUN, len(counts) - start)
        for step in range(len(steps)):
            row, target = steps[step, 0], steps[step, 1]
            scale, total = load(table, row), zeros(counts)
            if target >= n_leaves:
                top = (target - n_leaves) * DENSE_RUN
                for offset in range(length):
                    store(stack, top + offset, scale * runs[run, row, offset])
            elif row < n_leaves:
                for offset in range(length):
                    running, value = load(stack, top + offset), runs[run, row, offset]
                    total = total + running * (load(counts, start + offset) * value)
                    store(stack, top + offset, running + scale * value)
                store(cross, target, load(cross, target) + total * scale)
            else:
                top -= DENSE_RUN
                for offset in range(length):
                    left, right = load(stack, top + offset), load(stack, top + DENSE_RUN + offset)
                    total = total + left * load(counts, start + offset) * right
                    store(stack, top + offset, left + right)
                store(cross, target, load(cross, target) + total)


@kernel
def subtract_cross(steps: np.ndarray, u: np.ndarray, v: np.ndarray, cross: np.ndarray) -> None:
    """Subtract U_left V_right + V_left U_right from `cross`. Overwrites both tables' stacks."""
    u_sum, v_sum = zeros(u), zeros(v)
    for step in range(len(steps)):
        row, target = steps[step, 0], steps[step, 1]
        u_row, v_row = load(u, row), load(v, row)
        if target < len(cross):
            store(cross, target, load(cross, target) - u_sum * v_row - v_sum * u_row)
            u_sum, v_sum = u_sum + u_row, v_sum + v_row
        else:
            store(u, target, u_sum)
            store(v, target, v_sum)
            u_sum, v_sum = u_row, v_row


@kernel
def add_into(total: np.ndarray, part: np.ndarray) -> None:
    """Move `part` into `total`, leaving zeros."""
    for row in range(len(part)):
        store(total, row, load(total, row) + load(part, row))
        store(part, row, 0.0)
