"""The result that a report is about, with all that was derived from it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import pandas as pd
from anndata import AnnData

from .._adata.result.derived import own_table
from .._adata.result.names import caption
from .._adata.result.present import PresentElements
from .._adata.result.store import Result
from ..pl._shared.clusters import current_cluster_colors


@dataclass(frozen=True, eq=False)
class Subject:
    """What every part of the report is made from."""

    adata: AnnData
    present: PresentElements
    gene_symbols: str | None
    annotate: Sequence[str] | None  # the heatmaps' strips; None has them chosen
    numbered: list[str]  # the columns of `.obs` whose text is hidden
    shares: pd.DataFrame | None  # of the modules' scores, that batch, donor and depth explain

    @property
    def result(self) -> Result:
        return self.present.result

    @property
    def key(self) -> str:
        return self.result.key

    @property
    def has_modules(self) -> bool:
        return self.result.membership is not None

    @property
    def cluster_noun(self) -> str:
        if self.result.is_populations:
            return "population"
        return "module" if self.has_modules else "cluster"

    @property
    def element_noun(self) -> str:
        """The word for a leaf of the tree."""
        if self.result.axis == "var":
            return "gene"
        if self.result.groupby is None:
            return "sample"
        return "group"

    @cached_property
    def anchors(self) -> dict[str, str]:
        """The HTML id of each flat cluster's section, by label, in the order of the page."""
        return {
            label: f"c{index}" for index, label in enumerate(self.present.members_by_centrality)
        }

    @cached_property
    def colors(self) -> dict[str, str]:
        """By label, as in the figures."""
        return current_cluster_colors(self.adata, self.present)

    def caption(self, label: str) -> str:
        """A cluster's label, with its name if it was given one."""
        return caption(label, self.present.cluster_names)

    def derived_table(self, kind: str) -> pd.DataFrame | None:
        """The stored table of a kind such as "traits", if there is one about these modules."""
        return own_table(self.adata, self.key, kind)
