"""The top of Ward's tree, for many small sets of points at once.

SciPy's `linkage` gives the same trees, but checking its input takes longer than building them.
"""

from __future__ import annotations

import numpy as np

from . import inlined, kernel

_CLOSED = np.iinfo(np.int32).max  # with these bits set, a cost is larger than any other


def ward_clades(points: np.ndarray, n_merges: int) -> np.ndarray:
    """Masks of the sides of the highest merges, from the root down: (sets, sides, points).

    `points` are (sets, points, dimensions), and should be about centred, since their distances come
    from products. The root has one side, since the other is the rest.
    """
    n_sets, n_points, _ = points.shape
    n_merges = min(n_merges, n_points - 1)
    points = points.astype(np.float32, order="C")
    products = points @ points.transpose(0, 2, 1)

    merges = np.empty((n_sets, n_points - 1, 3), np.int64)
    heights = np.empty((n_sets, n_points - 1), np.float32)
    following = np.empty((n_sets, n_points), np.int64)
    _merge_all(products, products.view(np.int32), merges, heights, following)

    sides = np.zeros((n_sets, 2 * n_merges, n_points), dtype=bool)
    _mark_highest(merges, heights, following, sides)
    return sides[:, 1:]


@kernel
def _merge_all(
    products: np.ndarray,
    product_bits: np.ndarray,
    merges: np.ndarray,
    heights: np.ndarray,
    following: np.ndarray,
) -> None:
    """Merge reciprocal nearest neighbours, found by a chain, until each set is one cluster.

    Overwrites `products`, (sets, points, points), with the costs of merging. `product_bits` is the
    same memory as integers. A cluster has the row of its first point.

    Fills `merges` with the left side's first point and both sides' sizes, `heights` with their
    costs, and `following` with the point after each in leaf order.
    """
    n_sets, n_points, _ = products.shape
    size = np.empty(n_points, np.float32)
    height = np.empty(n_points, np.float32)
    last = np.empty(n_points, np.int64)
    closed = np.empty(n_points, np.int32)  # clusters that are merged away, or are in the chain
    chain = np.empty(n_points, np.int64)

    for index in range(n_sets):
        costs = products[index]
        _to_squared_distances(costs, height)
        for point in range(n_points):
            size[point] = 1
            height[point] = 0
            last[point] = point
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

            merges[index, merge, 0] = left
            merges[index, merge, 1] = size[left]
            merges[index, merge, 2] = size[right]
            # Rounding must not put a merge below its parts.
            height[left] = max(costs[left, right], height[left], height[right])
            heights[index, merge] = height[left]

            _join_costs(costs, size, left, right)
            size[left] += size[right]
            closed[left] = 0
            following[index, last[left]] = right
            last[left] = last[right]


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
def _mark_highest(
    merges: np.ndarray, heights: np.ndarray, following: np.ndarray, sides: np.ndarray
) -> None:
    """Set the points of the highest merges in `sides`, left and then right. Uses up `heights`."""
    n_sets, n_merges = heights.shape
    for index in range(n_sets):
        for rank in range(sides.shape[1] // 2):
            highest = 0
            for merge in range(n_merges):  # of equal merges, the later may be the parent
                if heights[index, merge] >= heights[index, highest]:
                    highest = merge
            heights[index, highest] = -1

            point = merges[index, highest, 0]
            for side in range(2):
                for _ in range(merges[index, highest, 1 + side]):
                    sides[index, 2 * rank + side, point] = True
                    point = following[index, point]
