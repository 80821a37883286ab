"""Average linkage by a chain of nearest neighbours (Müllner 2011).

SciPy's holds the GIL and needs a condensed copy in double precision. A search for modules builds
dozens of trees, so this one works in place on the square matrix, on every thread.
"""

from __future__ import annotations

import numpy as np

from . import kernel

_RUN = 64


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
