"""Compare sets of clusters."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Mapping

import numpy as np
from scipy import sparse
from scipy.special import entr

from ._core.runtime.audience import check_integer

__all__ = ["onmi"]

Clusters = Mapping[Hashable, Collection[Hashable]] | Iterable[Collection[Hashable]]

_CLUSTERS_PER_BLOCK = 256  # compared at a time, so that no table of all pairs is held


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

    Examples
    --------
    >>> import svhc_sc as sv
    >>> found = [["CD3D", "CD3E"], ["CD79A", "MS4A1"]]
    >>> sv.metrics.onmi(found, {"B": ["MS4A1", "CD79A"], "T": ["CD3D", "CD3E"]})
    1.0

    How well are simulated, nested clusters recovered?

    >>> adata = sv.datasets.nested_factor_model()
    >>> sv.tl.svhc(adata)
    >>> sv.metrics.onmi(sv.get.clusters(adata), adata.uns["true_clusters"]) > 0.9
    True
    """
    clusters_a = _distinct_clusters(a)
    clusters_b = _distinct_clusters(b)
    names = dict.fromkeys(name for cluster in clusters_a + clusters_b for name in cluster)
    if n_elements is None:
        n_elements = len(names)
    check_integer("n_elements", n_elements, len(names))

    clusters_a = [cluster for cluster in clusters_a if len(cluster) < n_elements]
    clusters_b = [cluster for cluster in clusters_b if len(cluster) < n_elements]
    if not clusters_a or not clusters_b:
        return 0.0 if clusters_a or clusters_b else 1.0

    # Mark each cluster's members with 1, in a matrix of shape (clusters, named elements).
    column_of = {name: column for column, name in enumerate(names)}
    columns = [column_of[name] for cluster in clusters_a + clusters_b for name in cluster]
    row_starts = np.cumsum([0, *map(len, clusters_a + clusters_b)])
    members = sparse.csr_array((np.ones(len(columns)), columns, row_starts))
    members_a, members_b = members[: len(clusters_a)], members[len(clusters_a) :]
    entropy_a, entropy_a_given_b = _entropies(members_a, members_b, n_elements)
    entropy_b, entropy_b_given_a = _entropies(members_b, members_a, n_elements)

    # I(A : B) = (H(A) - H(A | B) + H(B) - H(B | A)) / 2, and NMI_max = I(A : B) / max(H(A), H(B))
    mutual_information = (entropy_a - entropy_a_given_b + entropy_b - entropy_b_given_a) / 2
    return float(np.clip(mutual_information / max(entropy_a, entropy_b), 0, 1))


def _distinct_clusters(clusters: Clusters) -> list[frozenset[Hashable]]:
    """Turn the clusters into sets, without empty or repeated ones."""
    clusters = list(clusters.values() if isinstance(clusters, Mapping) else clusters)
    if any(isinstance(cluster, str) or not isinstance(cluster, Iterable) for cluster in clusters):
        msg = "Each cluster must be a collection of names, as from `sv.get.clusters`, not a label."
        raise TypeError(msg)
    distinct = dict.fromkeys(frozenset(cluster) for cluster in clusters)
    return [cluster for cluster in distinct if cluster]


def _entropies(
    members_a: sparse.csr_array, members_b: sparse.csr_array, n_elements: int
) -> tuple[float, float]:
    """Compute H(A) and H(A | B), each a sum over the clusters of A.

    A cluster is a yes-or-no variable of the elements. Its entropy given B is the least that any
    one cluster of B leaves: H(A_i | B) = min_j H(A_i, B_j) - H(B_j).
    """
    sizes_a = members_a.sum(axis=1)
    sizes_b = members_b.sum(axis=1)
    entropy_a = entr(sizes_a / n_elements) + entr(1 - sizes_a / n_elements)
    entropy_b = entr(sizes_b / n_elements) + entr(1 - sizes_b / n_elements)

    entropy_a_given_b = np.empty_like(entropy_a)
    for start in range(0, len(sizes_a), _CLUSTERS_PER_BLOCK):
        block = slice(start, start + _CLUSTERS_PER_BLOCK)
        block_sizes = sizes_a[block, None]
        in_both = (members_a[block] @ members_b.T).toarray()  # (block, clusters of B)

        # The joint entropy has four terms. Two are of the elements on which the clusters agree:
        # those in both, and in neither. Two are of those that are in only one.
        agreeing = entr(in_both / n_elements)
        agreeing += entr((n_elements - block_sizes - sizes_b + in_both) / n_elements)
        differing = entr((block_sizes - in_both) / n_elements)
        differing += entr((sizes_b - in_both) / n_elements)

        # A cluster is not explained by one that resembles its complement.
        conditional = np.where(agreeing >= differing, agreeing + differing - entropy_b, np.inf)
        entropy_a_given_b[block] = np.minimum(entropy_a[block], conditional.min(axis=1))
    return entropy_a.sum(), entropy_a_given_b.sum()
