"""The two passes of the factorised bootstrap, for a block of resamples.

With S the sum of a clade's standardised elements, the correlations between two sibling clades add
up to Σ w S_left S_right. The first pass finds each element's moments, and from them the multiplier
that standardises it. The second finds that sum of products, `cross`, for every node.

Elements are in leaf order. `counts` is (records, LANES). The first N rows of `table` hold each
element's multiplier, and the rest are a stack of partial sums.

The second pass climbs the tree with one running sum. A *step* is a pair (row, target). If the
target is a node, that row of `table` meets the running sum there, and joins it. A target of N or
more is a row of the stack: the running sum is put aside in it, and starts anew from the step's row.

The tree ((0, 1), (2, 3)), with nodes 0, 1 and 2, takes these steps:

    (0, 4)  start from leaf 0; nothing of use is put aside in row 4
    (1, 0)  leaf 1 joins at node 0
    (2, 5)  put that sum aside in row 5, and start from leaf 2
    (3, 1)  leaf 3 joins at node 1
    (5, 2)  the sum in row 5 joins at node 2
"""

from __future__ import annotations

import numpy as np

from . import inlined, kernel, summing_kernel
from .correlation import MIN_SHARED, varies
from .lanes import LANES, if_above, load, store, zeros
from .layout import Entries
from .pairs import GRID, pair_row

DENSE_RUN = 32
"""Records swept together, few enough for their stack to stay in the first-level cache."""

_A_SUM = -1  # in `plan_steps`, a side of a node that is a partial sum and not a single entry


@kernel
def sparse_moments(
    tile: Entries, counts: np.ndarray, sums: np.ndarray, squares: np.ndarray
) -> None:
    """Add each element's Σ w x to `sums`, and its Σ w x² to `squares`. Both are (N, LANES)."""
    indptr, records, values = tile
    for element in range(len(indptr) - 1):
        tile_sum = zeros(counts)
        tile_squares = zeros(counts)
        for entry in range(np.uint64(indptr[element]), np.uint64(indptr[element + 1])):
            value = values[entry]
            weighted = load(counts, records[entry]) * value
            tile_sum = tile_sum + weighted
            tile_squares = tile_squares + weighted * value
        store(sums, element, load(sums, element) + tile_sum)
        store(squares, element, load(squares, element) + tile_squares)


@kernel
def dense_moments(
    values: np.ndarray, counts: np.ndarray, sums: np.ndarray, squares: np.ndarray
) -> None:
    """Do as `sparse_moments` does, for `values` of shape (N, records)."""
    for element in range(values.shape[0]):
        tile_sum = zeros(counts)
        tile_squares = zeros(counts)
        for record in range(values.shape[1]):
            value = values[element, record]
            weighted = load(counts, record) * value
            tile_sum = tile_sum + weighted
            tile_squares = tile_squares + weighted * value
        store(sums, element, load(sums, element) + tile_sum)
        store(squares, element, load(squares, element) + tile_squares)


@kernel
def add_batch_moments(
    batch_moments: np.ndarray, offset: np.ndarray, batch_weight: np.ndarray, moments: np.ndarray
) -> None:
    """Add one batch's moments to `moments`, both with and without its `offset` subtracted.

    `batch_moments`, (2, N, LANES), holds Σ w v and Σ w v², and is added to `moments[2:4]`.
    `batch_weight`, (LANES,), is Σ w. With y = v - offset, these are added to `moments[:2]`:

        Σ w y  = Σ w v - offset Σ w
        Σ w y² = Σ w v² - offset (Σ w v + Σ w y)
    """
    weight = load(batch_weight.reshape(1, LANES), 0)
    batch_sums = batch_moments[0]
    batch_squares = batch_moments[1]
    sums = moments[0]
    squares = moments[1]
    raw_sums = moments[2]
    raw_squares = moments[3]
    for element in range(len(offset)):
        sum_v = load(batch_sums, element)
        squares_v = load(batch_squares, element)
        sum_y = sum_v - weight * offset[element]
        store(sums, element, load(sums, element) + sum_y)
        squares_so_far = load(squares, element)
        squares_y = squares_v - (sum_v + sum_y) * offset[element]
        store(squares, element, squares_so_far + squares_y)
        store(raw_sums, element, load(raw_sums, element) + sum_v)
        store(raw_squares, element, load(raw_squares, element) + squares_v)


@kernel
def set_multipliers(
    moments: np.ndarray, centring: np.ndarray, multipliers: np.ndarray, least_left: np.ndarray
) -> None:
    """Set `multipliers`, (N, LANES), to 1 / √(centred sum of squares), or to 0 for a constant.

    `moments[:2]` are Σ w y and Σ w y², and `moments[-2:]` are the same before batches were
    centred. Without batches, those are the same two rows. `centring` is 1 / Σ w, or 0 for cosines.

    Lowers `least_left`, (LANES,), to the least share of a sum of squares that centring left. The
    less is left, the more precision was lost.
    """
    for element in range(len(multipliers)):
        sums = moments[0, element]
        squares = moments[1, element]
        raw_sums = moments[-2, element]
        raw_squares = moments[-1, element]
        for lane in range(LANES):
            centred = squares[lane] - centring[lane] * sums[lane] ** 2
            raw_centred = raw_squares[lane] - centring[lane] * raw_sums[lane] ** 2
            share_left = min(centred, raw_centred) / raw_squares[lane]
            multipliers[element, lane] = 1 / np.sqrt(centred) if varies(share_left, 1.0) else 0.0
            # An element of all zeros gives NaN, which this comparison passes over.
            least_left[lane] = share_left if share_left < least_left[lane] else least_left[lane]


@kernel
def plan_steps(
    record_ptr: np.ndarray, leaves: np.ndarray, values: np.ndarray, ancestors: np.ndarray
) -> Entries:
    """For each record, list the steps through the nodes that have a non-zero on both sides.

    Those nodes are the lowest common ancestors of neighbouring non-zeros. They do not depend on the
    counts, so one plan serves every resample. The entries are listed as by `layout.by_record`, and
    `ancestors[k, i]` is the lowest common ancestor of the leaves i and i + 2**k.

    Returns (step_ptr, steps, factors). A record's steps are a range of `step_ptr`. A factor
    multiplies its step's row: it is the value for a leaf, and 1 for a partial sum.
    """
    n_leaves = ancestors.shape[1] + 1
    # k non-zeros meet at k - 1 nodes, and start at most k / 2 sums.
    max_steps = len(values) * 3 // 2 + 1
    step_ptr = np.zeros(len(record_ptr), np.int64)
    steps = np.empty((max_steps, 2), np.uint32)
    factors = np.empty(max_steps, values.dtype)

    # A stack of the nodes that wait for their right side, each with its left side: an entry, or
    # _A_SUM. A parent has a higher index than its children, and n_leaves stands above the root.
    left_sides = np.empty(n_leaves + 1, np.int64)
    waiting = np.empty(n_leaves + 1, np.int64)
    waiting[0] = n_leaves

    floor_log2 = np.zeros(n_leaves + 1, np.int64)
    for span in range(2, n_leaves + 1):
        floor_log2[span] = floor_log2[span // 2] + 1

    one = np.uint64(1)  # a plain 1 would make the counters signed
    step = np.uint64(0)
    for record in range(len(record_ptr) - 1):
        depth = np.uint64(0)
        free_row = n_leaves  # of the stack in `table`
        stop = record_ptr[record + 1]
        for entry in range(record_ptr[record], stop):
            # Find where this non-zero meets the next. Two ranges of 2**level leaves cover the way.
            next_node = n_leaves
            right = entry
            if entry + 1 < stop:
                leaf = leaves[np.uint64(entry)]
                next_leaf = leaves[np.uint64(entry + 1)]
                level = floor_log2[np.uint64(next_leaf - leaf)]
                second_range = np.uint64(next_leaf - (1 << level))
                next_node = max(ancestors[level, leaf], ancestors[level, second_range])

            # The waiting nodes below that one now have their right side. The three cases (two
            # entries, an entry and a sum, two sums) have no branches, which would be mispredicted.
            while waiting[depth] < next_node:
                left = left_sides[depth]
                two_entries = min(left, right) >= 0
                two_sums = max(left, right) < 0
                starting_entry = np.uint64(max(left, 0))
                joining_entry = np.uint64(max(max(left, right), 0))

                # Two entries start a new sum from the left one. Otherwise this is overwritten.
                steps[step, 0] = leaves[starting_entry]
                steps[step, 1] = free_row
                factors[step] = values[starting_entry]
                step += np.uint64(two_entries)
                free_row += np.int64(two_entries) - np.int64(two_sums)

                # What joins the running sum is an entry, or else the sum last put aside.
                joining_leaf = leaves[joining_entry]
                joining_value = values[joining_entry]
                steps[step, 0] = free_row if two_sums else joining_leaf
                steps[step, 1] = waiting[depth]
                factors[step] = np.float32(1) if two_sums else joining_value
                step += one
                depth -= one
                right = _A_SUM

            depth += one
            left_sides[depth] = right
            waiting[depth] = next_node
        step_ptr[record + 1] = step
    return step_ptr, steps[:step], factors[:step]


@kernel
def sparse_cross(plan: Entries, counts: np.ndarray, table: np.ndarray, cross: np.ndarray) -> None:
    """Add Σ w S_left S_right to `cross`, (N - 1, LANES), by the plan from `plan_steps`.

    Overwrites the stack in `table`.
    """
    step_ptr, steps, factors = plan
    running = zeros(counts)
    n_nodes = np.uint32(len(cross))
    for record in range(len(step_ptr) - 1):
        weight = load(counts, record)
        for step in range(np.uint64(step_ptr[record]), np.uint64(step_ptr[record + 1])):
            joining = load(table, steps[step, 0]) * factors[step]
            target = steps[step, 1]
            if target < n_nodes:
                store(cross, target, load(cross, target) + running * weight * joining)
                running = running + joining
            else:
                store(table, target, running)
                running = joining


@kernel
def dense_cross(
    runs: np.ndarray,
    steps: np.ndarray,
    counts: np.ndarray,
    table: np.ndarray,
    stack: np.ndarray,
    cross: np.ndarray,
) -> None:
    """Do as `sparse_cross` does, for dense values cut into `runs`, (runs, N, DENSE_RUN).

    As rows a memory page apart, one run's values would evict each other from the cache.

    All records take the same steps, so each step is taken for a whole run of them. A partial sum is
    therefore DENSE_RUN rows of the scratch space `stack`, and the running sums are those at `top`.
    """
    n_leaves = runs.shape[1]
    for run in range(len(runs)):
        start = run * DENSE_RUN
        top = 0
        length = min(DENSE_RUN, len(counts) - start)
        for step in range(len(steps)):
            row = steps[step, 0]
            target = steps[step, 1]
            multiplier = load(table, row)
            product = zeros(counts)
            if target >= n_leaves:  # a leaf starts new sums
                top = (target - n_leaves) * DENSE_RUN
                for offset in range(length):
                    store(stack, top + offset, multiplier * runs[run, row, offset])
            elif row < n_leaves:  # a leaf joins the running sums
                for offset in range(length):
                    running = load(stack, top + offset)
                    value = runs[run, row, offset]
                    product = product + running * (load(counts, start + offset) * value)
                    store(stack, top + offset, running + multiplier * value)
                store(cross, target, load(cross, target) + product * multiplier)
            else:  # the running sums join those beneath them
                top -= DENSE_RUN
                for offset in range(length):
                    left = load(stack, top + offset)
                    right = load(stack, top + DENSE_RUN + offset)
                    product = product + left * load(counts, start + offset) * right
                    store(stack, top + offset, left + right)
                store(cross, target, load(cross, target) + product)


@kernel
def batch_terms(
    table: np.ndarray, offset: np.ndarray, batch_weight: np.ndarray, u: np.ndarray, v: np.ndarray
) -> None:
    """Set the `u` and `v` with which `subtract_cross` takes a batch's `offset` out of its products.

    On entry, `v` holds the batch's Σ w x. `batch_weight`, (LANES,), is its Σ w. For an element with
    the multiplier m,

        u = m offset
        v = m (Σ w x - offset Σ w / 2)
    """
    weight = load(batch_weight.reshape(1, LANES), 0)
    for i in range(len(offset)):
        store(u, i, load(table, i) * offset[i])
        store(v, i, load(table, i) * (load(v, i) - weight * (offset[i] / 2)))


@kernel
def subtract_cross(steps: np.ndarray, u: np.ndarray, v: np.ndarray, cross: np.ndarray) -> None:
    """Subtract U_left V_right + V_left U_right from `cross`. U and V sum `u` and `v` by clade.

    Means, batches and covariates all leave the products in this form, so sparse data is never
    centred. `u` and `v` are laid out like `table`, and their stacks are overwritten.
    """
    running_u = zeros(u)
    running_v = zeros(v)
    for step in range(len(steps)):
        row = steps[step, 0]
        target = steps[step, 1]
        joining_u = load(u, row)
        joining_v = load(v, row)
        if target < len(cross):
            corrected = load(cross, target) - running_u * joining_v - running_v * joining_u
            store(cross, target, corrected)
            running_u = running_u + joining_u
            running_v = running_v + joining_v
        else:
            store(u, target, running_u)
            store(v, target, running_v)
            running_u = joining_u
            running_v = joining_v


# --- Kernels for Spearman's correlation, which ranks each resample anew ---
#
# Entries are listed as in `layout`, but each element's in order of value, so the data is sorted
# only once. A record drawn w times is w tied values, and ties get their mid-rank.


@inlined
def _set_ranks(
    records: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    total_weight: float,
    ranks: np.ndarray,
) -> None:
    """Set `ranks` to the mid-ranks of one element's entries. No value may be NaN.

    Ranks are shifted so that the zeros that are not stored have rank 0. A shift changes no
    correlation, and this one keeps a sparse tile sparse.
    """
    # A mid-rank is the mean of the weight below a value and that up to it. Each takes one walk,
    # with no branch, since the ends of the ties would be mispredicted.
    passed = below = n_negative = 0.0
    previous = np.nan
    for entry in range(len(values)):
        below = if_above(values[entry] - previous, 0.0, passed, below)
        ranks[entry] = below
        previous = values[entry]
        passed += weights[records[entry]]
        n_negative = if_above(0.0, previous, passed, n_negative)

    # Half of the unstored zeros lie between their mid-rank and any other value.
    half_unstored = (total_weight - passed) / 2
    up_to = passed
    for n_later in range(len(values)):
        last = np.uint64(len(values) - 1 - n_later)
        up_to = if_above(previous - values[last], 0.0, passed, up_to)
        previous = values[last]
        passed -= weights[records[last]]
        shift = if_above(previous, 0.0, half_unstored, -half_unstored) - n_negative
        ranks[last] = (ranks[last] + up_to) / 2 + shift


@kernel
def weighted_ranks(
    indptr: np.ndarray, records: np.ndarray, values: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Each entry's rank within its element, as `_set_ranks` gives it."""
    ranks = np.empty(len(values))
    total_weight = weights.sum()
    for element in range(len(indptr) - 1):
        own = slice(indptr[element], indptr[element + 1])
        _set_ranks(records[own], values[own], weights, total_weight, ranks[own])
    return ranks


@kernel
def _set_centred_ranks(
    values: np.ndarray, ascending: np.ndarray, weights: np.ndarray, ranks: np.ndarray
) -> None:
    """Set `ranks` to one element's mid-ranks, centred on zero. A NaN must have weight 0."""
    n_below = -weights.sum() / 2
    start = 0
    while start < len(values):
        # A NaN does not equal itself, so the first of the ties is taken without a test.
        value = values[ascending[start]]
        end = start + 1
        n_tied = weights[ascending[start]]
        while end < len(values) and values[ascending[end]] == value:
            n_tied += weights[ascending[end]]
            end += 1
        for position in range(start, end):
            ranks[ascending[position]] = n_below + n_tied / 2
        n_below += n_tied
        start = end


@summing_kernel
def pairwise_spearman(values: np.ndarray, ascending: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Condensed 1 - correlation, ranking each pair on the records that both have.

    `values` is (N, M), and `ascending` lists each element's records by value, NaN last.
    """
    n_elements, n_records = values.shape
    distances = np.ones(n_elements * (n_elements - 1) // 2)  # an unknown correlation is 0
    shared_weights = np.empty(n_records)
    ranks_i = np.empty(n_records)
    ranks_j = np.empty(n_records)
    for i in range(n_elements - 1):
        row = pair_row(distances, n_elements, i)
        for j in range(i + 1, n_elements):
            for record in range(n_records):
                missing = np.isnan(values[i, record]) | np.isnan(values[j, record])
                shared_weights[record] = 0.0 if missing else weights[record]
            _set_centred_ranks(values[i], ascending[i], shared_weights, ranks_i)
            _set_centred_ranks(values[j], ascending[j], shared_weights, ranks_j)

            n_shared = squares_i = squares_j = product = 0.0
            for record in range(n_records):
                n_shared += shared_weights[record]
                squares_i += shared_weights[record] * ranks_i[record] * ranks_i[record]
                squares_j += shared_weights[record] * ranks_j[record] * ranks_j[record]
                product += shared_weights[record] * ranks_i[record] * ranks_j[record]
            if n_shared >= MIN_SHARED and squares_i * squares_j > 0:
                r = product / np.sqrt(squares_i * squares_j)
                row[j - i - 1] = np.rint((1 - r) * GRID) / GRID
    return distances


@summing_kernel
def correlation_sums(
    indptr: np.ndarray,
    records: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    steps: np.ndarray,
) -> np.ndarray:
    """For one resample, each node's sum of rank correlations between its two sides.

    That is Σ w S_left S_right, where S is the sum of a side's standardised ranks. `steps` climb
    the tree as described in `sweep`. Ranks are used at once, since those of all elements would
    outgrow the cache. Means are taken out of the products, so a leaf costs only its entries.
    """
    n_leaves = len(indptr) - 1
    total_weight = weights.sum()
    # Each row is the S of a clade that has yet to meet its sibling, and `totals` has its Σ w S.
    stack = np.empty((steps[:, 1].max() - n_leaves + 1, len(weights)))
    totals = np.empty(len(stack))
    ranks = np.empty(len(weights))
    top = -1
    cross = np.empty(n_leaves - 1)
    for step in range(len(steps)):
        row = steps[step, 0]
        target = steps[step, 1]
        if target >= n_leaves:  # a new sum starts
            top += 1
            stack[top] = 0
            totals[top] = 0
        product = total = squares = 0.0
        if row < n_leaves:  # a leaf joins the top sum
            own = slice(indptr[row], indptr[row + 1])
            own_records = records[own]
            _set_ranks(own_records, values[own], weights, total_weight, ranks)
            running = stack[top]
            for entry, record in enumerate(own_records):
                weighted = weights[record] * ranks[entry]
                total += weighted
                squares += weighted * ranks[entry]
                product += weighted * running[record]
            centred = squares - total * total / total_weight
            scale = 1 / np.sqrt(centred) if varies(centred, squares) else 0.0
            for entry, record in enumerate(own_records):
                running[record] += scale * ranks[entry]
            product *= scale
            total *= scale
        else:  # the top sum joins the one beneath it
            right = stack[top]
            total = totals[top]
            top -= 1
            left = stack[top]
            for record in range(len(weights)):
                product += weights[record] * left[record] * right[record]
                left[record] += right[record]
        if target < n_leaves:
            cross[target] = product - totals[top] * total / total_weight
        totals[top] += total
    return cross
