from __future__ import annotations

from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.columns import has_column
from .._adata.downstream.scoring import find_scores
from .._adata.downstream.traits import cells_of_run
from .._adata.input.depth import depth_of_cells
from .._adata.messages import user_workers
from .._adata.result.derived import best_terms
from .._adata.result.keys import MODULES, module_key
from .._adata.result.names import with_names
from .._adata.result.present import PresentElements, find_genes
from .._core.runtime.arguments import check_choice, check_integer
from .._core.stats.association import correlation


def modules(
    adata: AnnData,
    key: str = MODULES,
    *,
    form: Literal["summary", "long", "decoupler"] = "summary",
    n_hubs: int = 5,
    gene_symbols: str | None = None,
) -> pd.DataFrame:
    """Get the modules as a table.

    Parameters
    ----------
    adata
        Data with a result of :func:`~svhc_sc.tl.modules`.
    key
        The result's ``key_added``.
    form
        ``"summary"`` has a row for each module. ``"long"`` has one for each gene, hubs first:
        ``module``, ``gene``, and as ``weight`` its correlation with the module. ``"decoupler"``
        calls these ``source``, ``target`` and ``weight``, as decoupler needs. gseapy takes gene
        sets as a dict, which :func:`~svhc_sc.get.hubs` gives.
    n_hubs
        How many hubs the summary lists.
    gene_symbols
        A column of ``.var`` with the names to give.

    Returns
    -------
    The summary is indexed by label, and covers the flat partition:

    ``name``
        From :func:`~svhc_sc.tl.name_modules`, or else the label.
    ``size``, ``pvalue``, ``pvalue_adj``, ``support``, ``hidden``
        As in :func:`~svhc_sc.get.clades`.
    ``hubs``
        A list of the most central genes.
    ``depth_correlation``
        Of the module's score with log sequencing depth. NaN without a depth or a matrix. Unless
        scores are stored, this reads the data.
    ``term``, ``term_pvalue_adj``
        The best term of :func:`~svhc_sc.tl.module_enrichment`, if its adjusted p-value is at most
        0.05.
    """
    check_choice("form", form, ("summary", "long", "decoupler"))
    check_integer("n_hubs", n_hubs, 1)
    present = find_genes(adata, module_key(adata, key), gene_symbols)
    if form == "summary":
        return _summary(adata, present, n_hubs)
    table = _long(present)
    if form == "decoupler":
        table = table.set_axis(["source", "target", "weight"], axis=1)
    return with_names(table, present.cluster_names, table.columns[0])


def _summary(adata: AnnData, present: PresentElements, n_hubs: int) -> pd.DataFrame:
    result, labels = present.result, pd.Index(list(present.central), dtype=object, name="module")
    table = result.clades.iloc[[result.flat[label] for label in labels]].set_axis(labels)
    table = table.reindex(columns=["size", "pvalue", "pvalue_adj", "support", "hidden"])
    table.insert(0, "name", [present.cluster_names.get(label, label) for label in labels])
    table["hubs"] = pd.Series({x: present.leading(x, n_hubs) for x in labels}, dtype=object)
    table["depth_correlation"] = _depth_correlation(adata, present)
    best = best_terms(adata, result.key)
    table["term"] = pd.Series(dtype=object) if best is None else best["term"]
    table["term_pvalue_adj"] = np.nan if best is None else best["pvalue_adj"]
    return table


def _long(present: PresentElements) -> pd.DataFrame:
    central, membership = present.central, present.result.membership
    places = np.concatenate([np.empty(0, np.int64), *central.values()])
    weight = (
        1.0 if membership is None else membership["correlation"].to_numpy()[present.leaves[places]]
    )
    module = np.repeat(np.array(list(central), dtype=object), [*map(len, central.values())])
    table = pd.DataFrame({"module": module, "gene": present.names[places], "weight": weight})
    return table.drop_duplicates(["module", "gene"], ignore_index=True)


def _depth_correlation(adata: AnnData, present: PresentElements) -> pd.Series | float:
    key, params = present.result.key, present.result.params
    name = params.get("adjust_depth")
    try:
        with user_workers(None) as workers:
            name = name if has_column(adata, "obs", name) else None
            depth, source = depth_of_cells(adata, name, params["use"], workers)
            if not source:
                return np.nan
            scores = find_scores(adata, key, workers, quiet=True)
    except (KeyError, ValueError):  # the rest of the table needs no matrix
        return np.nan
    cells = cells_of_run(adata, key, quiet=True)
    return pd.Series(correlation(depth[cells, 0], scores.values[cells]), index=scores.labels)
