"""The search for a gene: its box, and the index that `search.js` looks through."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._adata.columns import names_of
from .._adata.input.genes import symbols
from .markup import Html, format_correlation, tag
from .subject import Subject

_NO_CLUSTER = -1


def search_box(subject: Subject) -> Html:
    field = tag("input", id="search", type="search")
    return tag(
        "div",
        tag("label", f"Find a {subject.element_noun} ", field),
        tag("ul", id="found", aria_live="polite"),
        id="finder",
        hidden="",  # the script shows it, since it is of no use where scripts are blocked
    )


def search_index(subject: Subject) -> dict[str, Any]:
    """What the search can say of each element, as plain values for JSON.

    A hit reads "name (other name): standing cluster, r = correlation". Each of the `rows` has
    these as [name, other name, cluster, standing, correlation]. To keep the page small, the cluster
    is an index into `clusters`, or -1, and the standing one into `standings`.
    """
    shown_names, index_names = _names_clustered_first(subject)
    clusters, standings, correlations = _locate_clustered(subject)

    n_unclustered = len(shown_names) - len(clusters)
    clusters = np.append(clusters, np.full(n_unclustered, _NO_CLUSTER))
    standings = np.append(standings, np.full(n_unclustered, "not clustered", dtype=object))
    correlations = np.append(correlations, np.full(n_unclustered, np.nan))
    standing_codes, distinct_standings = pd.factorize(standings)

    rows = []
    for shown_name, index_name, cluster, standing, correlation in zip(
        shown_names, index_names, clusters, standing_codes, correlations, strict=True
    ):
        other_name = "" if index_name == shown_name else str(index_name)
        shown_correlation = format_correlation(correlation)
        rows.append([str(shown_name), other_name, int(cluster), int(standing), shown_correlation])
    links = [
        [f"{subject.cluster_noun} {subject.caption(label)}", anchor]
        for label, anchor in subject.anchors.items()
    ]
    return {"clusters": links, "standings": list(distinct_standings), "rows": rows}


def _names_clustered_first(subject: Subject) -> tuple[np.ndarray, np.ndarray]:
    """The names that are shown, and those in the data's index.

    The clustered elements are in tree order. Genes that were not clustered follow, so that the
    search can say why they are in no module.
    """
    adata = subject.adata
    present = subject.present
    if subject.result.axis != "var":
        return present.names, present.names
    unclustered = np.setdiff1d(np.arange(adata.n_vars), present.positions)
    order = np.append(present.positions, unclustered).astype(np.int64)
    return symbols(adata, subject.gene_symbols)[order], names_of(adata, "var")[order]


def _locate_clustered(subject: Subject) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each element in tree order: a cluster, how it stands to that, and their correlation.

    The cluster is the one that it is in. For a gene outside all modules it is the nearest.
    """
    present = subject.present
    n_elements = len(present.leaves)
    clusters = np.full(n_elements, _NO_CLUSTER)
    standings = np.full(n_elements, f"in no {subject.cluster_noun}", dtype=object)
    correlations = np.full(n_elements, np.nan)

    if subject.result.membership is not None:
        membership = subject.result.membership.iloc[present.leaves]
        index_of = {label: index for index, label in enumerate(subject.anchors)}
        clusters = np.array([index_of.get(label, _NO_CLUSTER) for label in membership["nearest"]])
        reasons = membership["reason"].to_numpy(object, na_value="")
        standings = standings + " (" + reasons + ")"
        standings[clusters != _NO_CLUSTER] += "; nearest to"
        correlations = membership["correlation"].to_numpy(np.float64)

    for index, members in enumerate(present.members_by_centrality.values()):
        clusters[members] = index
        standings[members] = "in"
    return clusters, standings, correlations
