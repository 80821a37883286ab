from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scanpy import logging as logg

from .._adata.downstream.matching import Matching, match_modules, report_match
from .._adata.messages import recording, user_workers, warn_if_too_few
from .._adata.result.derived import write_derived_table
from .._adata.result.keys import MODULES
from .._core.modules.settings import LEAST_CORE_CORRELATION
from .._core.runtime.arguments import check_integer, check_share
from .._core.stats.preservation import compare_with_random_sets
from .._core.validation.pvalues import adjust
from ._reference import modules_of
from ._run import Seed, check_target, resolve_seed


@recording
def module_preservation(
    adata: AnnData,
    reference: AnnData | Any,
    key: str = MODULES,
    *,
    gene_symbols: str | None = None,
    gene_map: Any = None,
    use: Any = None,
    layer: str | None = None,
    batch_key: str | None = None,
    n_resamples: int = 1000,
    alpha: float = 0.05,
    rng: Seed = 0,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Test whether the modules of ``reference`` hold in ``adata``.

    A module's mean correlation in ``adata`` is compared with that of random sets of as many
    genes, of like mean expression, from all the genes that ``reference`` clustered. For your own
    lists, they come from all genes of ``adata``.

    Parameters
    ----------
    adata
        The second data set, normalised. Keep all its genes: they are matched by name.
    reference
        The data set that holds the modules. Or your own gene lists, as
        :func:`~svhc_sc.tl.module_enrichment` takes them, for which ``key`` defaults to
        ``"gene_sets"``.
    key
        The result whose flat partition is tested.
    gene_symbols
        A column of ``.var`` to match genes by, in whichever of the two data sets has it.
    gene_map
        From the modules' gene names to those of ``adata``, such as orthologues: a dict, a Series,
        a DataFrame of two columns, or a function. Only genes that match one to one are used.
    use
        The matrix of ``adata``: ``"X"`` (the default), ``"raw"`` or ``"layers.<key>"``.
    layer
        Short for ``use="layers.<layer>"``.
    batch_key
        A column of ``adata.obs`` within whose groups each gene is centred.
    n_resamples
        The number of random sets for each module.
    alpha
        The false discovery rate.
    rng
        A seed or a generator.
    n_jobs
        The number of threads. By default ``scanpy.settings.n_jobs``.

    Returns
    -------
    A table with a row for each module, also stored as
    ``adata.uns[f"{key}_preservation"]["table"]``:

    ``n_genes``, ``n_missing``
        The genes used, and those absent or constant. Fewer than three, or a fifth, give NaN.
    ``correlation``, ``effect``, ``zscore``
        The mean correlation, by how much it exceeds the random sets', and that in units of their
        standard deviation.
    ``pvalue``, ``pvalue_adj``
        The share of random sets that do as well, and that adjusted by Benjamini-Hochberg. It is the
        larger of two: for the whole module, and for it without its best connected third.
    ``preserved``
        Whether ``pvalue_adj <= alpha`` and the effect is at least 0.02. Missing if untested.
    """
    check_target(adata, copy=False)
    check_integer("n_resamples", n_resamples, 1)
    check_share("alpha", alpha)
    seed = resolve_seed(rng)
    warn_if_too_few(n_resamples, alpha)
    wanted, key = modules_of(reference, key)
    options = Matching(use, layer, batch_key, gene_symbols, gene_map)
    with user_workers(n_jobs) as workers:
        matched = match_modules(adata, wanted, options, workers, is_own=False, with_background=True)
        report_match(matched)
        sets, found = list(matched.modules.values()), np.full((len(matched.modules), 4), np.nan)
        if matched.checked is not None:
            found = compare_with_random_sets(matched.checked, sets, n_resamples, seed, workers)
    observed, expected, spread, pvalue = found.T
    table = matched.counts().assign(
        correlation=observed,
        effect=observed - expected,
        zscore=(observed - expected) / np.where(spread > 1e-12, spread, np.nan),
        pvalue=pvalue,
        pvalue_adj=adjust(pvalue, "bh"),
    )
    preserved = (table["pvalue_adj"] <= alpha) & (table["effect"] >= LEAST_CORE_CORRELATION)
    table["preserved"] = preserved.astype("boolean").mask(table["pvalue"].isna())
    write_derived_table(adata, key, "preservation", table, None)
    logg.info(
        f"    finished: {table['preserved'].sum()} of {len(table)} modules are preserved; added "
        f"'{key}_preservation' (adata.uns)"
    )
    return table
