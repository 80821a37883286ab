"""Compare sets of clusters."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Mapping

import numpy as np
from scipy import sparse
from scipy.special import entr

from ._core.runtime.arguments import check_integer

__all__ = ["onmi"]

Clusters = Mapping[Hashable, Collection[Hashable]] | Iterable[Collection[Hashable]]


def onmi(a: Clusters, b: Clusters, *, n_elements: int | None = None) -> float:
    """Overlapping normalised mutual information (McDaid, Greene and Hurley 2011).

    This is their NMI_max, the mutual information over the larger entropy.

    Parameters
    ----------
    a
        Clusters that may overlap or nest: the output of :func:`~svhc_sc.get.clusters`, or any
        collection of collections of names.
    b
        The clusters to compare with.
    n_elements
        The number of elements, counting those in no cluster. By default, those that ``a`` or
        ``b`` names. A cluster that holds all elements carries no information.

    Returns
    -------
    A value from 0 (unrelated) to 1 (the same). Two sets with no information at all are the same.
    """
    covers = _as_sets(a), _as_sets(b)
    names = {name: None for cover in covers for cluster in cover for name in cluster}
    n = len(names) if n_elements is None else n_elements
    check_integer("n_elements", n, len(names))
    index = {name: position for position, name in enumerate(names)}
    x, y = (_incidence([c for c in cover if len(c) < n], index) for cover in covers)
    if not (x.shape[0] and y.shape[0]):
        return float(x.shape[0] == y.shape[0])
    entropy_x, left_x = _entropies(x, y, n)
    entropy_y, left_y = _entropies(y, x, n)
    mutual = (entropy_x - left_x + entropy_y - left_y) / 2
    return float(np.clip(mutual / max(entropy_x, entropy_y), 0, 1))


def _as_sets(clusters: Clusters) -> list[frozenset[Hashable]]:
    members = list(clusters.values() if isinstance(clusters, Mapping) else clusters)
    if any(isinstance(cluster, str) or not isinstance(cluster, Iterable) for cluster in members):
        msg = "Each cluster must be a collection of names, as from `sv.get.clusters`, not a label."
        raise TypeError(msg)
    return [cluster for cluster in dict.fromkeys(map(frozenset, members)) if cluster]


def _incidence(cover: list[frozenset[Hashable]], index: dict[Hashable, int]) -> sparse.csr_array:
    columns = np.array([index[name] for cluster in cover for name in cluster], dtype=np.int64)
    indptr = np.cumsum([0, *map(len, cover)])
    return sparse.csr_array((np.ones(len(columns)), columns, indptr), (len(cover), len(index)))


def _entropies(x: sparse.csr_array, y: sparse.csr_array, n: int) -> tuple[float, float]:
    """H(X) and H(X | Y)."""
    size_x, size_y = x.sum(axis=1), y.sum(axis=1)
    own, of_y = (entr(size / n) + entr(1 - size / n) for size in (size_x, size_y))
    left = own.copy()
    for start in range(0, len(own), 256):
        rows = slice(start, start + 256)
        both, size = (x[rows] @ y.T).toarray(), size_x[rows, None]
        agree = entr(both / n) + entr((n - size - size_y + both) / n)
        differ = entr((size - both) / n) + entr((size_y - both) / n)
        # A cluster is not explained by one that resembles its complement.
        given = np.where(agree >= differ, agree + differ - of_y, np.inf)
        left[rows] = np.minimum(own[rows], given.min(axis=1))
    return own.sum(), left.sum()
