"""Average linkage by a chain of nearest neighbours (Müllner 2011).

The chain goes from a cluster to its nearest neighbour, and on to that one's, until two are each
other's nearest. Those two merge, and the rest of the chain stays valid.

SciPy's holds the GIL and copies its input. These work in place. `condensed_linkage` gives SciPy's
tree, ties included. `average_linkage` is for the dozens of trees in a search for modules: on a
square matrix in single precision, it is faster still.

In both, a cluster is known by its row of the matrix, and a merged cluster takes over the row of one
of its sides. `ids` holds each row's id as in SciPy: the leaves first, and then the merges.
"""

from __future__ import annotations

import numpy as np

from . import exact_kernel, inlined, kernel

_STRETCH = 64  # similarities that `_most_similar` tests at once


@exact_kernel
def condensed_linkage(distances: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Cluster `n` leaves by their condensed `distances`, which must be finite and are overwritten.

    Returns each merge's two ids and its height. The merges are not sorted by height.
    """
    ids = np.empty(n, np.int64)
    sizes = np.empty(n)
    alive = np.empty(n, np.int64)  # the rows that hold a cluster, ascending
    origin = np.empty(n, np.int64)  # the pair i < j is at origin[i] + j
    for leaf in range(n):
        ids[leaf] = alive[leaf] = leaf
        sizes[leaf] = 1
        origin[leaf] = leaf * (2 * n - leaf - 3) // 2 - 1
    chain = np.empty(n + 1, np.int64)
    length = 0
    children = np.empty((n - 1, 2), np.int64)
    heights = np.empty(n - 1)

    for merge in range(n - 1):
        if length == 0:
            chain[0] = alive[0]
            length = 1
        while True:
            # The search starts from the previous link, so that one wins a tie and the chain ends.
            tip = chain[length - 1]
            nearest = chain[max(length - 2, 0)]
            least = np.inf
            if length > 1:
                least = distances[origin[min(tip, nearest)] + max(tip, nearest)]
            # The tip's distances run down a column of the triangle, and then along a row.
            position = 0
            while alive[position] < tip:
                earlier = alive[position]
                distance = distances[np.uint64(origin[np.uint64(earlier)] + tip)]
                if distance < least:
                    nearest = earlier
                    least = distance
                position += 1
            for later in alive[position + 1 :]:
                distance = distances[np.uint64(origin[tip] + later)]
                if distance < least:
                    nearest = later
                    least = distance
            if length > 1 and nearest == chain[length - 2]:
                break
            chain[length] = nearest
            length += 1

        length -= 2
        dropped = min(tip, nearest)
        kept = max(tip, nearest)
        children[merge, 0] = ids[dropped]
        children[merge, 1] = ids[kept]
        heights[merge] = least
        for position in range(len(alive) - 1):
            own = alive[position]
            following = alive[position + 1]
            alive[position] = own if own < dropped else following
        alive = alive[:-1]

        # The distance to the merged cluster is the mean of those to its sides, weighted by size.
        n_dropped = sizes[dropped]
        n_kept = sizes[kept]
        for other in alive:
            if other != kept:
                to_dropped = np.uint64(origin[np.uint64(min(other, dropped))] + max(other, dropped))
                to_kept = np.uint64(origin[np.uint64(min(other, kept))] + max(other, kept))
                total = n_dropped * distances[to_dropped] + n_kept * distances[to_kept]
                distances[to_kept] = total / (n_dropped + n_kept)
        ids[kept] = n + merge
        sizes[kept] = n_dropped + n_kept
    return children, heights


@exact_kernel
def average_linkage(similarity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cluster by the symmetric matrix `similarity`, which is overwritten.

    Returns each merge's two ids and their mean similarity. The merges are not sorted by it.

    Writing a merged cluster's column would miss the cache in every row. So a row catches up with
    the merges only when it is read. Both sides of a pair round alike, and so stay equal.
    """
    n = len(similarity)
    ids = np.empty(n, np.int64)
    sizes = np.empty(n)
    chain = np.empty(n + 1, np.int64)
    chain[0] = 0
    length = 0
    children = np.empty((n - 1, 2), np.int64)
    merge_similarity = np.empty(n - 1)
    merged_rows = np.empty((n - 1, 2), np.int64)  # the kept row, and the dropped one
    shares = np.empty((n - 1, 2), similarity.dtype)  # of those two in the merged cluster
    n_seen = np.empty(n, np.int64)  # the merges that each row has caught up with
    for leaf in range(n):
        ids[leaf] = leaf
        n_seen[leaf] = 0
        sizes[leaf] = 1
        similarity[leaf, leaf] = -np.inf

    for merge in range(n - 1):
        if length == 0:
            while sizes[chain[0]] == 0:  # on to the first row that holds a cluster
                chain[0] += 1
            length = 1
        while True:
            tip = chain[length - 1]
            _catch_up(similarity[tip], merged_rows, shares, n_seen[tip], merge)
            n_seen[tip] = merge
            nearest = _most_similar(similarity[tip])
            # The previous link wins a tie, so that the chain ends.
            if length > 1 and similarity[tip, chain[length - 2]] >= similarity[tip, nearest]:
                break
            chain[length] = nearest
            length += 1

        dropped = chain[length - 2]
        length -= 2
        children[merge, 0] = ids[tip]
        children[merge, 1] = ids[dropped]
        merge_similarity[merge] = similarity[tip, dropped]

        kept_row = similarity[tip]
        dropped_row = similarity[dropped]
        _catch_up(dropped_row, merged_rows, shares, n_seen[dropped], merge)
        size = sizes[tip] + sizes[dropped]
        merged_rows[merge, 0] = tip
        merged_rows[merge, 1] = dropped
        shares[merge, 0] = sizes[tip] / size
        shares[merge, 1] = sizes[dropped] / size

        # The tip's row becomes the mean of the two. It inherits -inf in both of their columns.
        kept_share = shares[merge, 0]
        dropped_share = shares[merge, 1]
        for column in range(n):
            kept_row[column] = kept_share * kept_row[column] + dropped_share * dropped_row[column]
        n_seen[tip] = merge + 1
        ids[tip] = n + merge
        sizes[tip] = size
        sizes[dropped] = 0
    return children, merge_similarity


@inlined
def _catch_up(
    row: np.ndarray, merged_rows: np.ndarray, shares: np.ndarray, start: int, stop: int
) -> None:
    """Do those merges in the row's columns. A dropped one gets -inf, and is never nearest."""
    for merge in range(np.uint64(start), np.uint64(stop)):
        kept = np.uint64(merged_rows[merge, 0])
        dropped = np.uint64(merged_rows[merge, 1])
        row[kept] = shares[merge, 0] * row[kept] + shares[merge, 1] * row[dropped]
        row[dropped] = -np.inf


@inlined
def _most_similar(row: np.ndarray) -> int:
    """The argmax of `row`."""
    nearest = 0
    best = row[0]
    for start in range(0, len(row), _STRETCH):
        values = row[start : start + _STRETCH]
        # Most stretches hold no new maximum. This test of that vectorises, and an argmax does not.
        has_better = False
        for offset in range(len(values)):
            has_better |= values[offset] > best
        if has_better:
            for offset in range(len(values)):
                if values[offset] > best:
                    nearest = start + offset
                    best = values[offset]
    return nearest


# --- Ward's tree, for many small sets of points at once ---
#
# SciPy's `linkage` gives the same trees, but checking its input takes longer than building them.
#
# A tree is the array of its merges' *children*, (merges, 2). As in SciPy, the points have the first
# ids, and each merge has the next. A merge comes after its children, but they are not sorted.

_CLOSED = np.iinfo(np.int32).max  # with these bits set, a cost is larger than any other


def ward_tree(points: np.ndarray) -> np.ndarray:
    """The tree of one set of (points, dimensions), in any unit."""
    if len(points) == 1:
        return np.empty((0, 2), np.int64)
    # About the mean, one far point would cost the others their precision.
    centred = points - np.sort(points, axis=0)[len(points) // 2]
    children, _ = _ward_trees(centred[None] / (np.abs(centred).max() or 1))
    return children[0]


def highest_clades(points: np.ndarray, n_merges: int) -> np.ndarray:
    """Masks of the sides of the highest merges, from the root down: (sets, sides, points).

    `points` are (sets, points, dimensions), and should be about centred, since their distances come
    from products. The root has one side, since the other is the rest.
    """
    children, heights = _ward_trees(points)
    highest = heights.argsort(kind="stable")[:, ::-1][:, :n_merges]  # a tied parent goes first
    ids = children[np.arange(len(points))[:, None], highest].reshape(len(points), -1)
    n_sets, n_points, _ = points.shape
    clades = np.zeros((n_sets, ids.shape[1] - 1, 2 * n_points - 1), dtype=bool)
    np.put_along_axis(clades, ids[:, 1:, None], True, axis=2)
    _mark_descendants(children, clades)
    return clades[:, :, :n_points]


def _ward_trees(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each set's tree, and values that are in the order of its merges' heights."""
    n_sets, n_points, _ = points.shape
    points = points.astype(np.float32, order="C", copy=False)
    products = points @ points.transpose(0, 2, 1)
    children = np.empty((n_sets, n_points - 1, 2), np.int64)
    heights = np.empty((n_sets, n_points - 1), np.float32)
    _merge_all(products, products.view(np.int32), children, heights)
    return children, heights


@kernel
def _merge_all(
    products: np.ndarray, product_bits: np.ndarray, children: np.ndarray, heights: np.ndarray
) -> None:
    """Merge reciprocal nearest neighbours, found by a chain, until each set is one cluster.

    Overwrites `products`, (sets, points, points), with the costs of merging. `product_bits` is the
    same memory as integers. A cluster has the row of its first point.

    Fills `children`, and `heights` with the costs of their merges.
    """
    n_sets, n_points, _ = products.shape
    squares = np.empty(n_points, np.float32)
    size = np.empty(n_points, np.float32)
    height = np.empty(n_points, np.float32)
    cluster_id = np.empty(n_points, np.int64)
    closed = np.empty(n_points, np.int32)  # clusters that are merged away, or are in the chain
    chain = np.empty(n_points, np.int64)

    for index in range(n_sets):
        costs = products[index]
        for point in range(n_points):
            squares[point] = costs[point, point]
        for point in range(n_points):
            row = costs[point]
            own_square = squares[point]
            for other in range(len(row)):  # the squared distance is the cost of two points
                row[other] = abs(own_square + squares[other] - (row[other] + row[other]))
            size[point] = 1
            height[point] = 0
            cluster_id[point] = point
            closed[point] = 0
        n_chained = 0

        for merge in range(n_points - 1):
            if n_chained == 0:
                chain[0] = 0  # the first point's cluster always keeps its row
                closed[0] = _CLOSED
                n_chained = 1
            while True:
                tip_bits = product_bits[index, chain[n_chained - 1]]
                nearest, least = _nearest_open(tip_bits, closed)
                if n_chained > 1 and tip_bits[chain[n_chained - 2]] <= least:
                    break
                chain[n_chained] = nearest
                closed[nearest] = _CLOSED
                n_chained += 1
            n_chained -= 2
            left = min(chain[n_chained], chain[n_chained + 1])
            right = max(chain[n_chained], chain[n_chained + 1])

            children[index, merge, 0] = cluster_id[left]
            children[index, merge, 1] = cluster_id[right]
            # Rounding must not put a merge below its parts.
            height[left] = max(costs[left, right], height[left], height[right])
            heights[index, merge] = height[left]

            _join_costs(costs, size, left, right)
            size[left] += size[right]
            cluster_id[left] = n_points + merge
            closed[left] = 0


@inlined
def _nearest_open(cost_bits: np.ndarray, closed: np.ndarray) -> tuple[int, np.int32]:
    """The first cluster with the least cost, and that cost's bits.

    Positive floats are in the same order as their bits, and only integers' minimum vectorises.
    """
    least = np.int32(_CLOSED)
    for other in range(len(closed)):
        least = min(least, np.int32(cost_bits[other] | closed[other]))
    nearest = 0
    while (cost_bits[nearest] | closed[nearest]) != least:
        nearest += 1
    return nearest, least


@inlined
def _join_costs(costs: np.ndarray, size: np.ndarray, left: int, right: int) -> None:
    """Give `left` the costs of both clusters together, by Lance and Williams's formula."""
    to_left = costs[left]
    to_right = costs[right]
    between = to_left[right]
    left_size = size[left]
    right_size = size[right]
    for other in range(len(size)):
        weighted = (left_size + size[other]) * to_left[other]
        weighted += (right_size + size[other]) * to_right[other]
        weighted -= size[other] * between
        to_left[other] = abs(weighted) / (left_size + right_size + size[other])
    for other in range(len(size)):
        costs[other, np.uint64(left)] = to_left[other]


@kernel
def _mark_descendants(children: np.ndarray, clades: np.ndarray) -> None:
    """Set in `clades`, (sets, clades, ids), every id below one that is set."""
    n_sets, n_merges, _ = children.shape
    for index in range(n_sets):
        for clade in range(clades.shape[1]):
            inside = clades[index, clade]
            for merge in range(n_merges - 1, -1, -1):
                for side in range(2):
                    inside[np.uint64(children[index, merge, side])] |= inside[n_merges + 1 + merge]
