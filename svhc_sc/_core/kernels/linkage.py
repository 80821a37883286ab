"""Average linkage by a chain of nearest neighbours (Müllner 2011).

SciPy's holds the GIL and copies its input. These work in place. `condensed_linkage` gives SciPy's
tree, ties included. `average_linkage` is for the dozens of trees in a search for modules: on a
square matrix in single precision, it is faster still.
"""

from __future__ import annotations

import numpy as np

from . import exact_kernel, kernel

_RUN = 64


@exact_kernel
def condensed_linkage(distances: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Each merge's two ids and its height, in no order of height. Ruins the finite `distances`."""
    ids, sizes, chain = np.arange(n), np.ones(n), np.zeros(n + 1, np.int64)
    alive, origin = (
        np.arange(n),
        ids * (2 * n - ids - 3) // 2 - 1,
    )  # pair (i, j) is at origin[i] + j
    children, heights, length = np.empty((n - 1, 2), np.int64), np.empty(n - 1), 0
    for merge in range(n - 1):
        if length == 0:
            chain[0], length = alive[0], 1
        while True:
            a, b = chain[length - 1], chain[max(length - 2, 0)]
            least = distances[origin[min(a, b)] + max(a, b)] if length > 1 else np.inf
            place = np.searchsorted(alive, a)
            for i in alive[:place]:
                distance = distances[np.uint64(origin[np.uint64(i)] + a)]
                if distance < least:
                    b, least = i, distance
            for j in alive[place + 1 :]:
                distance = distances[np.uint64(origin[a] + j)]
                if distance < least:
                    b, least = j, distance
            if length > 1 and b == chain[length - 2]:
                break
            chain[length] = b
            length += 1
        a, b, length = min(a, b), max(a, b), length - 2
        children[merge, 0], children[merge, 1], heights[merge] = ids[a], ids[b], least
        for place in range(np.searchsorted(alive, a), len(alive) - 1):
            alive[place] = alive[place + 1]
        alive, n_a, n_b = alive[:-1], sizes[a], sizes[b]
        for i in alive:
            if i != b:
                to_a = np.uint64(origin[np.uint64(min(i, a))] + max(i, a))
                to_b = np.uint64(origin[np.uint64(min(i, b))] + max(i, b))
                distances[to_b] = (n_a * distances[to_a] + n_b * distances[to_b]) / (n_a + n_b)
        ids[b], sizes[b] = n + merge, n_a + n_b
    return children, heights


@kernel
def average_linkage(similarity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each merge's two ids and their mean similarity, in no order of height. Ruins `similarity`."""
    n = len(similarity)
    ids, sizes, chain = np.arange(n), np.ones(n), np.zeros(n + 1, np.int64)
    alive, gone = np.arange(n), np.zeros(n, similarity.dtype)
    children, between = np.empty((n - 1, 2), np.int64), np.empty(n - 1)
    for i in range(n):
        similarity[i, i] = -np.inf
    length = 0
    for merge in range(n - 1):
        if length == 0:
            chain[0], length = alive[0], 1
        while True:
            a = chain[length - 1]
            b = _nearest(similarity[a], gone)
            if length > 1 and similarity[a, chain[length - 2]] >= similarity[a, b]:
                break
            chain[length] = b
            length += 1
        b, length = chain[length - 2], length - 2
        children[merge, 0], children[merge, 1], between[merge] = ids[a], ids[b], similarity[a, b]
        kept, other, share = similarity[a], similarity[b], sizes[b] / (sizes[a] + sizes[b])
        for j in range(n):
            kept[j] = (1 - share) * kept[j] + share * other[j]
        ids[a], sizes[a], gone[b] = n + merge, sizes[a] + sizes[b], -np.inf
        alive = alive[alive != b]
        for j in alive:
            similarity[j, a] = kept[j]
    return children, between


@kernel
def _nearest(row: np.ndarray, gone: np.ndarray) -> int:
    """The argmax of `row + gone`. Most runs hold no new maximum, which a vector test shows."""
    nearest, best = 0, row[0] + gone[0]
    for start in range(0, len(row), _RUN):
        values, absent, better = row[start : start + _RUN], gone[start : start + _RUN], False
        for j in range(len(values)):
            better |= values[j] + absent[j] > best
        for j in range(len(values) * better):
            if values[j] + absent[j] > best:
                nearest, best = start + j, values[j] + absent[j]
    return nearest
