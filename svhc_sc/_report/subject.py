"""The result that a report is about, with all that was derived from it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import pandas as pd
from anndata import AnnData

from .._adata.result.derived import has_derived_table, is_about_own_modules, read_derived_table
from .._adata.result.names import caption
from .._adata.result.present import PresentElements


@dataclass(frozen=True, eq=False)
class Subject:
    adata: AnnData
    present: PresentElements
    gene_symbols: str | None
    reword: Callable[[str], str]
    """Puts a message into the reader's terms: Python's, or the command line's."""

    @property
    def key(self) -> str:
        return self.present.result.key

    @property
    def has_modules(self) -> bool:
        return self.present.result.membership is not None

    @property
    def cluster(self) -> str:
        return "module" if self.has_modules else "cluster"

    @property
    def element(self) -> str:
        result = self.present.result
        return "gene" if result.axis == "var" else "sample" if result.groupby is None else "group"

    @cached_property
    def anchors(self) -> dict[str, str]:
        return {label: f"c{index}" for index, label in enumerate(self.present.central)}

    def caption(self, label: str) -> str:
        return caption(label, self.present.cluster_names)

    def derived(self, kind: str) -> pd.DataFrame | None:
        """The stored table, unless it is about another data set's modules."""
        where = self.adata, self.key, kind
        if not (has_derived_table(*where) and is_about_own_modules(*where)):
            return None
        return read_derived_table(*where).astype({"module": str})
