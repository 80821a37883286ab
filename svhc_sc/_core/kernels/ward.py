"""The top of Ward's tree, for many small sets of points at once.

SciPy's `linkage` gives the same trees, but checking its input takes longer than building them.
"""

from __future__ import annotations

import numpy as np

from . import summing_kernel


def ward_clades(points: np.ndarray, n_merges: int) -> np.ndarray:
    """Masks of the sides of the highest merges, from the root down: (sets, sides, points).

    `points` are (sets, points, dimensions). The root has one side, since the other is the rest.
    """
    n_sets, n_points, _ = points.shape
    n_merges = min(n_merges, n_points - 1)
    merges = np.empty((n_sets, n_points - 1, 3), np.int64)
    costs = np.empty((n_sets, n_points - 1))
    places = np.empty((n_sets, n_points), np.int64)
    centres = np.array(points.transpose(0, 2, 1), dtype=np.float32, order="C")
    _merge_all(centres, merges, costs, places)

    # A clade's points are neighbours in the order of `places`, and start at its first point.
    highest = np.argsort(costs, axis=1, kind="stable")[:, : -n_merges - 1 : -1]
    first_point, left_size, right_size = np.moveaxis(
        merges[np.arange(n_sets)[:, None], highest], 2, 0
    )
    start = np.take_along_axis(places, first_point, axis=1)
    middle = start + left_size
    stop = middle + right_size
    starts = np.stack([start, middle], axis=2).reshape(n_sets, -1, 1)[:, 1:]
    stops = np.stack([middle, stop], axis=2).reshape(n_sets, -1, 1)[:, 1:]
    return (starts <= places[:, None]) & (places[:, None] < stops)


@summing_kernel
def _merge_all(
    centres: np.ndarray, merges: np.ndarray, costs: np.ndarray, places: np.ndarray
) -> None:
    """Merge reciprocal nearest neighbours, found by a chain, until each set is one cluster.

    Overwrites `centres`, (sets, dimensions, points). Fills `merges` with the left side's first
    point and both sides' sizes, `costs` with the rise in the sum of squares, and `places` with each
    point's place in leaf order.
    """
    n_sets, n_dimensions, n_points = centres.shape
    size = np.empty(n_points, np.float32)
    first = np.empty(n_points, np.int64)
    last = np.empty(n_points, np.int64)
    following = np.empty(n_points, np.int64)
    chain = np.empty(n_points, np.int64)
    cost = np.empty(n_points, np.float32)

    for index in range(n_sets):
        centre = centres[index]
        for point in range(n_points):
            size[point] = 1
            first[point] = point
            last[point] = point
        n_chained = 0

        # The clusters are kept in the first `n_left` columns, so that the loops vectorise.
        for n_left in range(n_points, 1, -1):
            if n_chained == 0:
                chain[0] = 0
                n_chained = 1
            while True:
                tip = chain[n_chained - 1]
                for other in range(n_left):
                    cost[other] = 0
                for dimension in range(n_dimensions):
                    row = centre[dimension]
                    value = row[tip]
                    for other in range(n_left):
                        difference = row[other] - value
                        cost[other] += difference * difference
                tip_size = size[tip]
                for other in range(n_left):
                    cost[other] *= tip_size * size[other] / (tip_size + size[other])
                # With ties or rounding, the chain could otherwise run in a circle.
                for link in range(n_chained):
                    if link != n_chained - 2:
                        cost[chain[link]] = np.inf
                nearest = chain[n_chained - 2] if n_chained > 1 else 1 - min(tip, 1)
                least = cost[nearest]
                for other in range(n_left):
                    if cost[other] < least:
                        least = cost[other]
                        nearest = other
                if n_chained > 1 and nearest == chain[n_chained - 2]:
                    break
                chain[n_chained] = nearest
                n_chained += 1
            n_chained -= 2

            left = min(tip, nearest)
            right = max(tip, nearest)
            merge = n_points - n_left
            merges[index, merge, 0] = first[left]
            merges[index, merge, 1] = size[left]
            merges[index, merge, 2] = size[right]
            costs[index, merge] = cost[nearest]

            # The right cluster joins the left, and the last cluster takes its column.
            moved = n_left - 1
            right_share = size[right] / (size[left] + size[right])
            for dimension in range(n_dimensions):
                row = centre[dimension]
                row[left] += right_share * (row[right] - row[left])
                row[right] = row[moved]
            size[left] += size[right]
            following[last[left]] = first[right]
            last[left] = last[right]
            size[right] = size[moved]
            first[right] = first[moved]
            last[right] = last[moved]
            for link in range(n_chained):
                if chain[link] == moved:
                    chain[link] = right

        point = first[0]
        for place in range(n_points):
            places[index, point] = place
            point = following[point]
