from __future__ import annotations

from typing import Any, Literal

from anndata import AnnData
from scanpy import logging as logg

from .._adata.downstream.matching import Matching, match_modules, report_match
from .._adata.downstream.scoring import mean_scores, reference_moments
from .._adata.messages import recording, user_workers
from .._adata.result.derived import write_scores
from .._adata.result.keys import MODULES
from .._adata.result.slots import check_key
from .._core.runtime.arguments import check_choice
from ._reference import modules_of
from ._run import check_target


@recording
def score_modules(
    adata: AnnData,
    key: str = MODULES,
    *,
    reference: AnnData | Any | None = None,
    standardize: Literal["data", "reference"] = "data",
    gene_symbols: str | None = None,
    gene_map: Any = None,
    use: Any = None,
    layer: str | None = None,
    batch_key: str | None = None,
    n_jobs: int | None = None,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Score each cell for each module: the mean of the module's standardised genes.

    A missing value counts as the gene's mean. Genes that are absent or constant are left out and
    reported. A module with fewer than three genes left, or under a fifth of them, scores NaN.

    Parameters
    ----------
    adata
        Normalised data: dense, sparse, backed or Dask.
    key
        The result whose flat partition is scored.
    reference
        Another data set that holds that result. Or your own gene lists, as
        :func:`~svhc_sc.tl.module_enrichment` takes them, for which ``key`` defaults to
        ``"gene_sets"``. Genes are matched by name.
    standardize
        ``"data"`` takes each gene's mean and spread in ``adata``, so 0 is its average cell.
        ``"reference"`` takes those saved with the modules, so scores compare between data sets
        that were normalised alike.
    gene_symbols
        A column of ``.var`` to match genes by, in whichever of the two data sets has it.
    gene_map
        From the modules' gene names to those of ``adata``, such as orthologues: a dict, a Series,
        a DataFrame of two columns, or a function. Only genes that match one to one are used.
    use
        ``"X"``, ``"raw"`` or ``"layers.<key>"``. By default the matrix in which the modules were
        found, or ``"X"`` with a ``reference``.
    layer
        Short for ``use="layers.<layer>"``.
    batch_key
        A column of ``.obs`` within whose groups each gene is centred.
    n_jobs
        The number of threads. By default ``scanpy.settings.n_jobs``.
    key_added
        Where to store the scores. By default ``f"{key}_scores"``.
    copy
        Whether to write into a copy and return it.

    Returns
    -------
    ``None``, or the copy. Sets:

    ``.obs[f"{key_added}_{label}"]``
        One column for each module.
    ``.obsm[key_added]``
        The same, as one DataFrame. A named module's column is its label and name, here and once
        more in ``.obs``, so that scanpy's plots show it.
    ``.uns[key_added]["modules"]``
        For each module, ``n_genes`` used and ``n_missing``.

    Examples
    --------
    >>> sv.tl.score_modules(adata)
    >>> sc.pl.umap(adata, color=list(adata.obsm["svhc_modules_scores"]))
    """
    check_target(adata, copy=copy)
    check_choice("standardize", standardize, ("data", "reference"))
    if (by_reference := standardize == "reference") and batch_key is not None:
        msg = "`batch_key` centres on this data's means, which standardize='reference' replaces."
        raise ValueError(msg)
    wanted, key = modules_of(adata if reference is None else reference, key)
    key_added = f"{key}_scores" if key_added is None else key_added
    check_key(key_added)
    start = logg.info("scoring modules")
    options = Matching(use, layer, batch_key, gene_symbols, gene_map)
    with user_workers(n_jobs) as workers:
        moments = reference_moments(wanted, workers) if by_reference else None
        matched = match_modules(
            adata, wanted, options, workers, is_own=reference is None, with_constant=by_reference
        )
        report_match(matched)
        values = mean_scores(matched, adata.n_obs, workers, moments)
    adata = adata.copy() if copy else adata
    write_scores(adata, key_added, key if reference is None else None, matched.counts(), values)
    logg.info(
        f"    finished: added {values.shape[1]} scores, '{key_added}_<module>' (adata.obs) and "
        f"{key_added!r} (adata.obsm)",
        time=start,
    )
    return adata if copy else None
