"""`tl.score_modules`: each cell's activity of each module."""

from __future__ import annotations

from typing import Literal

from anndata import AnnData
from scanpy import logging as logg

from .._adata.downstream.matching import (
    Matching,
    match_modules,
    matrix_to_use,
    reference_moments,
    report_match,
)
from .._adata.downstream.scoring import centring_of, mean_scores, probe_of
from .._adata.messages import user_workers, warn
from .._adata.result.derived import Origin, is_about, write_scores
from .._adata.result.slots import check_key, is_result
from .._adata.result.store import read_result
from .._core.runtime.audience import check_choice
from .._types import GeneMapLike, GeneSetsLike, Use
from ._arguments import check_target, resolve_reference, talking_to_user, with_parameter_docs


@talking_to_user
@with_parameter_docs
def score_modules(
    adata: AnnData,
    key: str | None = None,
    *,
    reference: AnnData | GeneSetsLike | None = None,
    standardize: Literal["data", "reference"] = "data",
    gene_symbols: str | None = None,
    gene_map: GeneMapLike | None = None,
    use: Use | None = None,
    layer: str | None = None,
    normalize: bool | None = None,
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
        Counts or normalised data: dense, sparse, backed or Dask.
    {result_key}
    reference
        Another data set that holds that result. Or your own gene lists, as
        :func:`~svhc_sc.tl.module_enrichment` takes them, for which ``key`` defaults to
        ``"gene_sets"``. Their weights count, so a repressed target lowers the score. Genes are
        matched by name.
    standardize
        ``"data"`` takes each gene's mean and standard deviation in ``adata``, so 0 is its average
        cell. ``"reference"`` takes those saved with the modules, so scores compare between data
        sets that were normalised alike.
    {gene_matching}
    use
        ``"X"``, ``"raw"`` or ``"layers.<key>"``. By default the matrix in which the modules were
        found, or ``"X"`` with a ``reference``.
    {layer}
    {normalize_as_run}
    {batch_key}
    {n_jobs}
    key_added
        Where to store the scores. By default ``f"{key}_scores"``. If that holds the scores of
        the data's own modules, those of a ``reference`` go to ``"reference_scores"``.
    {copy}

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

    See Also
    --------
    svhc_sc.tl.module_traits : Test the scores against cell types, conditions and other traits.

    Examples
    --------
    In which cell type is the module of NKG7 most active?

    >>> import svhc_sc as sv
    >>> adata = sv.datasets.blood()
    >>> sv.tl.modules(adata)
    >>> sv.tl.score_modules(adata)
    >>> module = adata.var.loc["NKG7", "svhc_modules"]
    >>> by_type = adata.obs.groupby("cell_type", observed=True)
    >>> by_type[f"svhc_modules_scores_{module}"].mean().idxmax()
    'CD56+ NK'

    Score a list of your own.

    >>> sv.tl.score_modules(adata, reference={"B": ["CD79A", "CD79B", "MS4A1"]})
    >>> list(adata.obsm["gene_sets_scores"])
    ['gene_sets_scores_B']
    """
    check_target(adata, copy=copy)
    check_choice("standardize", standardize, ("data", "reference"))
    as_reference = standardize == "reference"
    if as_reference and batch_key is not None:
        msg = "`batch_key` centres on this data's means, which standardize='reference' replaces."
        raise ValueError(msg)

    found_here = reference is None
    matching = Matching(use, layer, batch_key, gene_symbols, gene_map, normalize)
    modules, key = resolve_reference(adata, adata if found_here else reference, key, matching)
    if key_added is None:
        key_added = _default_key(adata, key, modules.identity)
    check_key(key_added)
    start_time = logg.info("scoring modules")

    with user_workers(n_jobs) as workers:
        moments = reference_moments(modules, workers) if as_reference else None
        # A gene that is constant here can still lie above or below the reference's mean.
        matched = match_modules(
            adata, modules, matching, workers, in_same_data=found_here, with_constant=as_reference
        )
        report_match(matched)
        if batch_key is not None:
            matched = matched.fitted(workers)
        scores = mean_scores(matched, adata.n_obs, workers, moments)  # (cells, modules)
        use = matrix_to_use(modules, matching, in_same_data=found_here)
        probe = probe_of(adata, matched, use, workers)

    if copy:
        adata = adata.copy()
    # Scores of this data's modules are removed when those are replaced. Other scores stay.
    origin = Origin(key if found_here else None, modules.identity)
    centring = centring_of(adata, matched, batch_key)
    write_scores(adata, key_added, origin, matched.counts(), scores, centring, probe)
    logg.info(
        f"    finished: added {scores.shape[1]} scores, '{key_added}_<module>' (adata.obs) and "
        f"{key_added!r} (adata.obsm)",
        time=start_time,
    )
    return adata if copy else None


def _default_key(adata: AnnData, key: str, modules_id: str) -> str:
    """Where the scores go. Warn if they could be taken for those of the data's own modules."""
    usual = f"{key}_scores"
    if not is_result(adata.uns.get(key)) or read_result(adata, key).modules_id == modules_id:
        return usual
    if is_about(adata, usual, key):
        other = "reference_scores"
        warn(
            f"{usual!r} holds the scores of this data's own modules, so those of the reference go "
            f"to {other!r}. Test them with key={other!r}, or choose a name with `key_added`."
        )
        return other
    warn(
        f"This data has modules of its own under key={key!r}, but {usual!r} now holds the scores "
        "of the reference's modules. Keep the two apart with `key_added`."
    )
    return usual
