"""Finding a result's genes in the data that is to be scored: its own, or a second data set."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scanpy import logging as logg

from .._core.data.checked import CheckedMatrix
from .._core.data.matrix import Matrix
from .._core.data.prepare import Input, check_matrix
from .._core.runtime.workers import Workers
from .messages import warn_about_scale
from .present import find_present, locate
from .sources import by_row, feature_names, find_matrix, raw_columns, resolve_use
from .store import Result, read
from .tables import check_anndata, label_codes, listing


@dataclass(frozen=True, eq=False)
class Matched:
    result: Result
    checked: (
        CheckedMatrix | None
    )  # of the genes that were found and vary; None if there is no module
    modules: dict[str, np.ndarray]  # each flat module's elements of `checked`

    def counts(self) -> pd.DataFrame:
        """Each module's genes that are used, and those that are absent or constant."""
        used = np.array([len(genes) for genes in self.modules.values()], dtype=np.int64)
        sizes = self.result.tree.size[list(self.result.flat.values())]
        index = pd.Index(list(self.modules), dtype=object, name="module")
        return pd.DataFrame({"n_genes": used, "n_missing": sizes - used}, index=index)


def match_modules(
    adata: AnnData,
    reference: AnnData | None,
    key: str,
    workers: Workers,
    *,
    use: Any = None,
    layer: str | None = None,
    batch_key: str | None = None,
    with_unassigned: bool = False,
) -> Matched:
    if reference is not None:
        check_anndata(reference, "reference")
    result = read(adata if reference is None else reference, key)
    as_in_run = reference is None and use is None and layer is None
    use = result.params["use"] if as_in_run else resolve_use(use, layer)
    if result.axis != "var" or use.startswith("obsm."):
        msg = f"Modules are sets of genes, but key={key!r} with use={use!r} is not about genes."
        raise ValueError(msg)
    source, cells = by_row(find_matrix(adata, use), use), np.arange(adata.n_obs)
    batch = np.zeros_like(cells)
    if batch_key is not None:
        batch = label_codes(adata, "obs", batch_key, "batch_key", cells)
    if not result.flat:
        return Matched(result, None, {})

    members = {label: result.tree.members(node) for label, node in result.flat.items()}
    assigned = np.concatenate(list(members.values()))
    if reference is None:
        present, columns = find_present(adata, key), np.full(len(result.names), -1)
        columns[present.leaves] = (
            raw_columns(adata, present.positions) if use == "raw" else present.positions
        )
    else:
        columns = _by_name(result, feature_names(adata, use, source.shape[1]), assigned)
    if not len(cells) or (columns[assigned] < 0).all():
        msg = (
            f"The data has no cells, or none of the modules' genes "
            f"({listing(result.names[assigned], 3)}). Do both data sets use the same kind of name?"
        )
        raise ValueError(msg)

    leaves = np.arange(len(columns)) if with_unassigned else assigned
    leaves = leaves[columns[leaves] >= 0]
    matrix = replace(Matrix.of(source, cells, columns[leaves]), batch=batch)
    checked = check_matrix(Input(matrix, result.names[leaves], batch_key is not None), workers)
    warn_about_scale(checked.summary)
    usable = np.flatnonzero(checked.summary.flaws() == "")
    modules = {
        label: np.flatnonzero(np.isin(leaves[usable], own)) for label, own in members.items()
    }
    matched = Matched(result, checked.take_elements(usable) if len(usable) else None, modules)
    if (missing := matched.counts()["n_missing"]).any():
        logg.warning(
            f"{missing.sum():,} of the modules' {len(assigned):,} genes are missing or constant "
            f"in this data: {', '.join(f'{n} in {x}' for x, n in missing[missing > 0].items())}."
        )
    return matched


def _by_name(result: Result, names: np.ndarray, needed: np.ndarray) -> np.ndarray:
    """Each leaf's column, or -1."""
    found, ambiguous = locate(result, pd.Index(names))
    if ambiguous[needed].any():
        msg = (
            f"Genes cannot be matched by duplicate names: "
            f"{listing(pd.unique(result.names[needed][ambiguous[needed]]), 5)}. Call "
            "`var_names_make_unique()` on both data sets before finding the modules."
        )
        raise ValueError(msg)
    return found
