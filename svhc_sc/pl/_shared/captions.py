"""What a plot calls a cluster."""

from __future__ import annotations

from ..._adata.result.names import caption
from ..._adata.result.present import PresentElements

_NAMES_PER_CLUSTER = 2


def describe(present: PresentElements, label: str) -> str:
    """A flat cluster's label with its name, or else with a few central members."""
    if label in present.cluster_names:
        return caption(label, present.cluster_names)
    more = ", …" * (len(present.central[label]) > _NAMES_PER_CLUSTER)
    return f"{label}: {', '.join(map(str, present.leading(label, _NAMES_PER_CLUSTER)))}{more}"
