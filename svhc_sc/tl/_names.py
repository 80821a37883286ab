from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from scanpy import logging as logg

from .._adata.columns import listing
from .._adata.result import derived, store
from .._adata.result.colors import UNASSIGNED
from .._adata.result.keys import MODULES, module_key
from .._adata.result.present import PresentElements, find_genes
from .._core.runtime.arguments import check_choice
from ._run import check_target

_HUBS_IN_NAME = 2


def name_modules(
    adata: AnnData,
    names: Mapping[str, str | None] | Literal["terms", "hubs"] | None = None,
    key: str = MODULES,
    *,
    gene_symbols: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Give modules names, which every plot and table then shows beside their labels.

    Parameters
    ----------
    adata
        Data with modules.
    names
        A dict from label to name. Other modules keep theirs, and ``None`` removes one. ``"hubs"``
        names all by their two most central genes. ``"terms"`` names them by their best
        significant term from :func:`~svhc_sc.tl.module_enrichment`, or by their hubs if they have
        none. The default is ``"terms"`` if those were tested, and otherwise ``"hubs"``.
    key
        The result's ``key_added``.
    gene_symbols
        A column of ``.var`` with the hubs' names.
    copy
        Whether to write into a copy and return it.

    Returns
    -------
    ``None``, or the copy. Sets ``.var[f"{key}_name"]``, the flat partition by name. Stored tables
    get a column ``name``, and stored scores columns such as ``"3: Platelet"``.

    Examples
    --------
    >>> sv.tl.name_modules(adata, {"3": "Platelet"})
    >>> sv.tl.score_modules(adata)
    >>> sc.pl.umap(adata, color="3: Platelet")
    """
    check_target(adata, copy=copy)
    key = module_key(adata, key)
    present = find_genes(adata, key, gene_symbols)
    if isinstance(names, Mapping | pd.Series):
        new = _given(names, present)
    else:
        check_choice("names", names, ("terms", "hubs", None), " or a dict from label to name")
        new = _derived(adata, names, present)
    merged = present.cluster_names | new
    final = {x: name for x in present.result.clusters if (name := merged.get(x)) and name != x}

    flat = present.result.partitions[key]
    by_row = np.full(adata.n_vars, None, dtype=object)
    by_row[present.positions] = [final.get(label, label) for label in flat[present.leaves]]
    categories = pd.Index([final.get(label, label) for label in flat.categories], dtype=object)
    adata = adata.copy() if copy else adata
    store.write_names(adata, present.result, final, pd.Categorical(by_row, categories.unique()))
    derived.rename(adata, key, final)
    logg.info(f"    finished: {len(final)} modules have names; added '{key}_name' (adata.var)")
    return adata if copy else None


def _given(names: Mapping[Any, Any] | pd.Series, present: PresentElements) -> dict[str, str | None]:
    given, labels = {str(label): name for label, name in names.items()}, present.result.clusters
    if unknown := [label for label in given if label not in labels]:
        msg = f"No module is labelled {listing(unknown)}. There are: {listing(labels)}."
        raise KeyError(msg)
    for label, name in given.items():
        if name is not None and not (
            isinstance(name, str) and name.strip() not in ("", UNASSIGNED)
        ):
            msg = f"A name must be text other than {UNASSIGNED!r}, but {label!r} has {name!r}."
            raise ValueError(msg)
    return given


def _derived(adata: AnnData, source: str | None, present: PresentElements) -> dict[str, str | None]:
    key = present.result.key
    if source == "terms":
        derived.read_derived_table(adata, key, "enrichment")
    best = None if source == "hubs" else derived.best_terms(adata, key)
    by_hubs = {label: ", ".join(present.leading(label, _HUBS_IN_NAME)) for label in present.central}
    return {**by_hubs, **({} if best is None else best["term"].to_dict())}
