"""The modules that a tool works on: those of a stored result, or the user's lists."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from anndata import AnnData

from ..result.identity import fingerprint
from ..result.present import find_present, match_leaves
from ..result.store import Result, read_gene_result


@dataclass(frozen=True, eq=False)
class Modules:
    """The modules to look for: the flat partition of a result, or the user's lists."""

    genes: np.ndarray  # names; of a result, all its leaves, in a module or not
    members: dict[str, np.ndarray]  # by label, as indices into `genes`
    names: dict[str, str]  # by label
    result: Result | None = None
    adata: AnnData | None = None  # the one that holds `result`
    weights: dict[str, np.ndarray] = field(default_factory=dict)  # of the members, unless all 1

    @classmethod
    def of_result(cls, adata: AnnData, key: str) -> Modules:
        result = read_gene_result(adata, key)
        members = {label: result.tree.members(node) for label, node in result.flat.items()}
        # Renamed categories can be read only while the genes can be found in `.var`.
        positions, is_ambiguous = match_leaves(result, adata.var_names)
        if (positions >= 0).any() and not is_ambiguous.any():
            names = find_present(adata, key).cluster_names
        else:
            names = result.cluster_names
        return cls(result.names, members, names, result, adata)

    @classmethod
    def of_lists(cls, sets: Mapping[str, Mapping[str, float]]) -> Modules:
        """`sets` give each gene's weight. A gene is left out if that is unknown."""
        listed = [gene for gene_set in sets.values() for gene in gene_set]
        genes = pd.Index(listed, dtype=object).unique()
        members = {}
        weights = {}
        for label, gene_set in sets.items():
            given = np.array(list(gene_set.values()), dtype=np.float64)
            is_known = np.isfinite(given)
            members[label] = genes.get_indexer(list(gene_set))[is_known]
            if (given[is_known] != 1).any():
                weights[label] = given[is_known]
        return cls(genes.to_numpy(), members, names={}, weights=weights)

    @property
    def is_validated(self) -> bool:
        """False if they were kept without a test. The user's lists are taken as they are."""
        return self.result is None or self.result.is_validated

    @property
    def identity(self) -> str:
        """The same as `Result.modules_id`. Weights make other modules of the same genes."""
        content = {label: list(self.genes[genes]) for label, genes in self.members.items()}
        for label, weights in self.weights.items():
            content[label] = list(zip(content[label], weights.tolist(), strict=True))
        return fingerprint(content)

    @property
    def assigned(self) -> np.ndarray:
        """The genes that are in any module, as indices into `genes`."""
        if not self.members:
            return np.empty(0, np.int64)
        return pd.unique(np.concatenate(list(self.members.values()), dtype=np.int64))
