"""Ward's tree, for many small sets of points at once.

SciPy's `linkage` gives the same trees, but checking its input takes longer than building them.

A tree is the array of its merges' *children*, (merges, 2). As in SciPy, the points have the first
ids, and each merge has the next. A merge comes after its children, but they are not sorted.
"""

from __future__ import annotations

import numpy as np

from . import inlined, kernel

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
    return _clades(children, ids[:, 1:].copy())


def _ward_trees(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each set's tree, and values that are in the order of its merges' heights."""
    n_sets, n_points, _ = points.shape
    points = points.astype(np.float32, order="C", copy=False)
    products = points @ points.transpose(0, 2, 1)
    children = np.empty((n_sets, n_points - 1, 2), np.int64)
    heights = np.empty((n_sets, n_points - 1), np.float32)
    _merge_all(products, products.view(np.int32), children, heights)
    return children, heights


def _clades(children: np.ndarray, ids: np.ndarray) -> np.ndarray:
    n_sets, n_merges, _ = children.shape
    clades = np.zeros((n_sets, ids.shape[1], n_merges + 1), dtype=bool)
    _mark_clades(children, ids, clades)
    return clades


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
    size = np.empty(n_points, np.float32)
    height = np.empty(n_points, np.float32)
    cluster_id = np.empty(n_points, np.int64)
    closed = np.empty(n_points, np.int32)  # clusters that are merged away, or are in the chain
    chain = np.empty(n_points, np.int64)

    for index in range(n_sets):
        costs = products[index]
        _to_squared_distances(costs, height)
        for point in range(n_points):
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
def _to_squared_distances(products: np.ndarray, own_products: np.ndarray) -> None:
    """Change `products` in place. `own_products` is scratch space."""
    for point in range(len(products)):
        own_products[point] = products[point, point]
    for point in range(len(products)):
        row = products[point]
        own_product = own_products[point]
        for other in range(len(row)):
            row[other] = abs(own_product + own_products[other] - (row[other] + row[other]))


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
def _mark_clades(children: np.ndarray, ids: np.ndarray, clades: np.ndarray) -> None:
    """Set the points of each of `ids`, (sets, clades), in `clades`."""
    n_sets, n_clades, n_points = clades.shape
    # Each clade is a run of a list that is linked in leaf order.
    first = np.empty(2 * n_points - 1, np.int64)
    last = np.empty(2 * n_points - 1, np.int64)
    following = np.empty(n_points, np.int64)

    for index in range(n_sets):
        for point in range(n_points):
            first[point] = last[point] = point
        for merge in range(n_points - 1):
            left = children[index, merge, 0]
            right = children[index, merge, 1]
            first[n_points + merge] = first[left]
            last[n_points + merge] = last[right]
            following[last[left]] = first[right]

        for clade in range(n_clades):
            point = first[ids[index, clade]]
            clades[index, clade, point] = True
            while point != last[ids[index, clade]]:
                point = following[point]
                clades[index, clade, point] = True
