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

from . import exact_kernel, inlined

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
