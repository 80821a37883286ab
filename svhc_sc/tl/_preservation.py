"""`tl.module_preservation`: whether modules hold in a second data set."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import pandas as pd
from anndata import AnnData
from scanpy import logging as logg

from .._adata.downstream.matching import Matching, match_modules, report_match, values_in_run
from .._adata.messages import user_workers, warn_if_too_few
from .._adata.result.derived import Origin, write_derived_table
from .._core.distances import correlations_within
from .._core.modules.settings import LEAST_CORE_CORRELATION
from .._core.runtime.audience import check_integer, check_share
from .._core.stats.preservation import (
    MIN_GENES,
    SignedSet,
    compare_with_random_sets,
    mean_correlation,
)
from .._core.validation.pvalues import adjust_pvalues
from .._types import GeneMapLike, GeneSetsLike, Seed, Use
from ._arguments import (
    check_target,
    resolve_reference,
    resolve_seed,
    talking_to_user,
    with_parameter_docs,
)

_ROUNDING_ERROR = 1e-12  # random sets that vary less are all alike, and give no z-score


@talking_to_user
@with_parameter_docs
def module_preservation(
    adata: AnnData,
    reference: AnnData | GeneSetsLike,
    key: str | None = None,
    *,
    gene_symbols: str | None = None,
    gene_map: GeneMapLike | None = None,
    use: Use | None = None,
    layer: str | None = None,
    normalize: bool | None = None,
    batch_key: str | None = None,
    n_resamples: int = 1000,
    alpha: float = 0.05,
    rng: Seed = 0,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Test whether the modules of ``reference`` hold in ``adata``.

    A module's mean correlation in ``adata`` is compared with that of random sets of as many
    genes, of like mean expression. They are drawn from the genes that ``reference`` clustered but
    left in no module. If those are few, and for your own lists, they come from all of ``adata``.

    Parameters
    ----------
    adata
        The second data set, normalised. Keep all its genes: they are matched by name.
    reference
        The data set that holds the modules. Or your own gene lists, as
        :func:`~svhc_sc.tl.module_enrichment` takes them, for which ``key`` defaults to
        ``"gene_sets"``.
    {result_key}
    {gene_matching}
    use
        The matrix of ``adata``: ``"X"`` (the default), ``"raw"`` or ``"layers.<key>"``.
    {layer}
    {normalize_as_run}
    {batch_key}
    n_resamples
        The number of random sets for each module.
    alpha
        The false discovery rate.
    {rng}
    {n_jobs}

    Returns
    -------
    A table with a row for each module, also stored as
    ``adata.uns[f"{key}_preservation"]["table"]``:

    ``n_genes``, ``n_missing``
        The genes used, and those absent or constant. A module with fewer than three genes left,
        or under a fifth of them, gets NaN.
    ``reference_correlation``
        The mean correlation of the same genes in ``reference``. NaN without its matrix.
    ``correlation``, ``effect``, ``zscore``
        The mean correlation, by how much it exceeds the random sets', and that in units of their
        standard deviation.
    ``pvalue``, ``pvalue_adj``
        The share of random sets that do as well, and that adjusted by Benjamini-Hochberg. It is the
        larger of two: for the whole module, and for it without its best connected third.
    ``preserved``
        Whether ``pvalue_adj <= alpha`` and the effect is at least 0.02. Missing if untested.

    See Also
    --------
    svhc_sc.pl.module_preservation : Plot the table.
    svhc_sc.tl.score_modules : Score the second data set for the same modules.

    Examples
    --------
    Does the module of NKG7, found in single cells, hold in bulk samples?

    >>> import svhc_sc as sv
    >>> import scanpy as sc
    >>> cells = sv.datasets.blood("cells")
    >>> bulk = sv.datasets.blood("bulk")
    >>> for adata in (cells, bulk):
    ...     sc.pp.normalize_total(adata)
    ...     sc.pp.log1p(adata)
    >>> sv.tl.modules(cells)
    >>> table = sv.tl.module_preservation(bulk, cells, n_resamples=200)
    >>> module = cells.var.loc["NKG7", "svhc_modules"]
    >>> bool(table.loc[module, "preserved"])
    True
    """
    check_target(adata, copy=False)
    check_integer("n_resamples", n_resamples, 1)
    check_share("alpha", alpha)
    seed = resolve_seed(rng)
    warn_if_too_few(n_resamples, alpha)
    matching = Matching(use, layer, batch_key, gene_symbols, gene_map, normalize)
    modules, key = resolve_reference(adata, reference, key, matching)

    with user_workers(n_jobs) as workers:
        matched = match_modules(
            adata, modules, matching, workers, in_same_data=False, with_background=True
        )
        report_match(matched)
        statistics = np.full((len(modules.members), 4), np.nan)
        if matched.checked is not None:  # or else no gene is usable
            sets = [SignedSet(x.elements, np.sign(x.weights)) for x in matched.modules.values()]
            statistics = compare_with_random_sets(
                matched.checked, sets, matched.background, n_resamples, seed, workers
            )

        # The same genes' mean correlation where the modules were found.
        in_reference = np.full(len(modules.members), np.nan)
        found = modules.assigned[matched.element_of[modules.assigned] >= 0]
        with suppress(KeyError, ValueError):  # the reference's genes or matrix may be gone
            checked, genes = values_in_run(modules, found, workers)
            members = [np.flatnonzero(np.isin(genes, x)) for x in modules.members.values()]
            tested = [index for index, own in enumerate(members) if len(own) >= MIN_GENES]
            within = correlations_within(checked, [members[index] for index in tested], workers)
            in_reference[tested] = [mean_correlation(correlations) for correlations in within]

    correlation, random_mean, random_sd, pvalue = statistics.T
    table = matched.counts()
    table["reference_correlation"] = in_reference
    table["correlation"] = correlation
    table["effect"] = correlation - random_mean
    table["zscore"] = table["effect"] / np.where(random_sd > _ROUNDING_ERROR, random_sd, np.nan)
    table["pvalue"] = pvalue
    table["pvalue_adj"] = adjust_pvalues(pvalue, "bh")
    # With many cells a trivial effect is significant, so it must also have a least size.
    preserved = (table["pvalue_adj"] <= alpha) & (table["effect"] >= LEAST_CORE_CORRELATION)
    table["preserved"] = preserved.astype("boolean").mask(table["pvalue"].isna())

    write_derived_table(adata, key, "preservation", table, Origin(None, modules.identity))
    logg.info(
        f"    finished: {table['preserved'].sum()} of {len(table)} modules are preserved; added "
        f"'{key}_preservation' (adata.uns)"
    )
    return table
