"""`tl.svhc`: cluster genes, samples or groups of cells, and test each clade of the tree."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from types import EllipsisType
from typing import Literal

import numpy as np
from anndata import AnnData
from numpy.typing import ArrayLike

from .._adata.columns import listing
from .._adata.input.covariates import resolve_covariates
from .._adata.input.sample_effects import check_adjustment
from .._adata.input.select import Selection, resolve_axis
from .._adata.input.sources import resolve_use
from .._adata.messages import log_warning
from .._core.data.prepare import Prepared
from .._core.runtime import audience
from .._core.runtime.audience import cell_noun, option, option_set, worded
from .._core.runtime.workers import Workers
from .._core.trees.clustering import checked_tree
from .._core.trees.tree import Tree
from .._core.validation.clades import Outcome, prepare_run, validate_clades
from .._core.validation.groups import GroupTest
from .._core.validation.options import Options
from .._docs import with_shared_docs
from .._types import MaskLike, Seed, Use
from ._arguments import resolve_seed, talking_to_user
from ._docs import doc_copy, doc_correction, doc_layer, doc_masks, doc_n_jobs, doc_rng
from ._run import run, warn_about_input
from ._sample_warnings import warn_if_not_groups

# With about 40 records and no holdout, the false rate reaches 7 to 9% (docs/calibration.md).
_FEW_RECORDS = 60


@talking_to_user
@with_shared_docs(
    layer=doc_layer,
    masks=doc_masks,
    correction=doc_correction,
    rng=doc_rng,
    n_jobs=doc_n_jobs,
    copy=doc_copy,
)
def svhc(
    adata: AnnData,
    axis: Literal["var", "obs", 0, 1] = "var",
    *,
    use: Use | None = None,
    layer: str | None = None,
    mask_obs: MaskLike | None = None,
    mask_var: MaskLike | EllipsisType | None = ...,
    groupby: str | None = None,
    metric: str | Callable[[np.ndarray, np.ndarray], float] = "pearson",
    method: Literal["average", "complete", "single", "ward"] = "average",
    linkage: ArrayLike | None = None,
    pvalue: Literal["bootstrap", "count", "gaussian", "au"] = "bootstrap",
    n_resamples: int = 1000,
    alpha: float = 0.05,
    correction: Literal["bh", "by"] | None = "bh",
    holdout: float | None = None,
    resample_by: str | None = None,
    batch_key: str | None = None,
    covariates: str | Sequence[str] | None = None,
    missing: Literal["pairwise", "mean"] = "pairwise",
    rng: Seed = 0,
    n_jobs: int | None = None,
    key_added: str = "svhc",
    copy: bool = False,
) -> AnnData | None:
    """Cluster genes or samples, and test which clades of the tree are real.

    *Elements* are clustered and *records* are resampled. A clade is validated if it joins its
    parent reliably higher than it forms (Bongiorno, Miccichè and Mantegna). To find gene modules
    in single cells, use :func:`~svhc_sc.tl.modules`.

    A validated clade of samples does not depend on which genes were measured. That does not make
    it a group, since one population has such clades if its genes are co-regulated. The run warns
    where it sees that, where clades follow sequencing depth, and where the groups of ``groupby``
    were clustered from the same cells. ``sv.tl.populations`` tests which samples form groups.

    Parameters
    ----------
    adata
        Normalised data: dense, sparse, backed or Dask. NaN is a missing value.
    axis
        ``"var"`` clusters genes and resamples cells. ``"obs"`` does the reverse.
    use
        ``"X"`` (the default), ``"raw"``, ``"layers.<key>"``, ``"obsm.<key>"``, or an anndata
        accessor for one of these.
    {layer}
    {masks}
    groupby
        With ``axis="obs"``, cluster the mean profiles of this column's groups, and resample their
        cells. The result also serves as ``dendrogram=key_added`` in scanpy's plots, for whose sake
        the column becomes categorical, without unused categories.
    metric
        ``"pearson"``, ``"spearman"``, ``"cosine"``, ``"abs_pearson"``, ``"euclidean"``, or a
        function that returns the distance between two vectors.
    method
        The linkage method, as in SciPy.
    linkage
        A SciPy linkage matrix of the selected elements, to test instead of building a tree.
        ``metric`` and ``method`` then say how its heights are measured in each resample.
    pvalue
        ``"count"`` is the share of resamples in which the gap to the parent closes.
        ``"bootstrap"`` is its calibrated form. ``"gaussian"`` is the closed form for normal data.
        ``"au"`` is pvclust's multiscale bootstrap. The others warn where they do not hold.
    n_resamples
        The number of resamples; for ``"au"``, at each of ten scales.
    alpha
        The false discovery rate, or the level of each test if ``correction=None``.
    {correction}
    holdout
        A share of the records to keep out of the tree and test on. Without it, the same records
        choose and test the tree, and raw p-values run small.
    resample_by
        A column of the records' table, such as the donor, whose groups are resampled and held
        out whole. With ``groupby``, a column of ``.obs``.
    batch_key
        A column of the records' table. Each element is centred, and records are resampled,
        within its groups. With ``axis="obs"`` and no ``groupby``, it may instead be a column of
        ``.obs``. The batches' effects are then taken out of each gene, so each batch should hold
        the same mix of samples.
    covariates
        Numeric or categorical columns of the records' table, such as the mitochondrial share.
        Each element is regressed on them, and what is left is clustered. Like ``batch_key``, they
        may describe the samples that are clustered, and then each gene is regressed on them.
    missing
        ``"pairwise"`` compares each pair on the records that both have. ``"mean"`` fills in each
        element's mean, which is as fast as complete data, and streams.
    {rng}
    {n_jobs}
    key_added
        Where to store the result. All that an earlier run wrote there is replaced.
    {copy}

    Returns
    -------
    ``None``, or the copy. Sets, in ``.var`` or ``.obs``:

    ``[key_added]``
        The flat partition: validated clusters that do not overlap. A few outliers do not make one
        cluster of all the rest.
    ``[f"{key_added}_level_1"]``, ``[f"{key_added}_level_2"]``, ...
        The nested partition, from the outside in. ``"unassigned"`` is in no cluster; NaN was
        masked or excluded.

    and ``.uns[key_added]``, the tree and its p-values, and each column's colours.

    See Also
    --------
    svhc_sc.get.clusters : The validated clusters and their members.
    svhc_sc.get.clades : The p-value of every clade.
    svhc_sc.pl.svhc_dendrogram : Draw the tree.

    Examples
    --------
    Which branches of a tree of cell types are real? The monocytes and dendritic cells form one.

    >>> import svhc_sc as sv
    >>> import scanpy as sc
    >>> adata = sv.datasets.blood()
    >>> sc.pp.normalize_total(adata)
    >>> sc.pp.log1p(adata)
    >>> sv.tl.svhc(adata, axis="obs", groupby="cell_type")
    >>> sv.get.clusters(adata)["2"]
    ['CD14+ Monocyte', 'Dendritic']
    """
    given_tree = None
    if linkage is not None:
        given_tree = checked_tree(linkage)
        _warn_about_inversions(given_tree)

    options = Options(
        n_resamples=n_resamples,
        alpha=alpha,
        correction=correction,
        holdout=holdout,
        seed=resolve_seed(rng),
        metric_name=metric,
        method=method,
        pvalue=pvalue,
        tree=given_tree,
        missing=missing,
    )
    select_args = {
        "axis": resolve_axis(axis),
        "use": resolve_use(use, layer),
        "mask_obs": mask_obs,
        "mask_var": mask_var,
        "groupby": groupby,
        "resample_by": resample_by,
        "batch_key": batch_key,
        "covariates": resolve_covariates(covariates),
    }
    tool_params = {
        "metric": _storable_metric(metric),
        "method": method,
        "linkage": None if given_tree is None else given_tree.linkage.copy(),
        "pvalue": pvalue,
        "missing": missing,
    }
    return run(
        adata,
        partial(_analyse, adata, options=options),
        options,
        select_args=select_args,
        tool_params=tool_params,
        advise=_advise,
        n_jobs=n_jobs,
        key=key_added,
        copy=copy,
    )


def _advise(_prepared: Prepared, _outcome: Outcome) -> str:
    modules_tool = worded(python="`sv.tl.modules`", command="`svhc-sc modules`")
    return (
        f"Try more {audience.records()}, only the most informative genes (highly variable ones), a "
        f"higher {option('alpha')}, or {modules_tool} for gene programs that fade out gradually."
    )


def _analyse(
    adata: AnnData, selection: Selection, workers: Workers, *, options: Options
) -> tuple[Prepared, Outcome]:
    """Test the tree of the elements, or with `groupby` that of the groups' means."""
    ranked = options.metric_name == "spearman"
    if selection.adjustment is not None:
        options.check_combination(has_donors=False, has_batches=True)
        check_adjustment(selection.adjustment)

    if selection.cells is None:
        prepared = prepare_run(selection.data, options, workers)
        warn_about_input(selection, prepared, options, ranked=ranked)
        outcome = validate_clades(prepared, options, workers)
        if outcome.validated.any():
            _warn_if_few_records(prepared, options)
    else:
        group_test = GroupTest.start(selection.data, selection.cells, options, workers)
        prepared = group_test.prepared
        warn_about_input(selection, prepared, options, ranked=ranked)
        _warn_about_untestable_groups(selection, group_test)
        outcome = group_test.run(workers)

    warn_if_not_groups(adata, selection, prepared, outcome, options, workers)
    return prepared, outcome


def _storable_metric(metric: str | Callable[..., float]) -> str:
    """A function cannot be saved to a file, so only its name is stored."""
    if not callable(metric):
        return metric
    name = getattr(metric, "__name__", type(metric).__name__)
    return f"callable {name}"


def _warn_about_inversions(tree: Tree) -> None:
    n_inversions = np.count_nonzero(tree.gap < 0)
    if n_inversions:
        log_warning(
            f"{option('linkage')} has {n_inversions:,} inversions: clades that are higher than "
            "their parent. Each parent is raised to its highest child, and that child cannot be "
            "validated."
        )


def _warn_if_few_records(prepared: Prepared, options: Options) -> None:
    """Warn if the same few records both chose the tree and tested it."""
    design = prepared.test.design
    tested_on_same_records = options.holdout is None and options.tree is None
    if tested_on_same_records and not design.grouped and design.n_units < _FEW_RECORDS:
        log_warning(
            f"The same {design.n_units} {audience.records()} chose and tested the tree. With so "
            f"few, the false discovery rate can be nearly twice {option('alpha')}. "
            f"{option_set('holdout', 0.5)} keeps it below."
        )


def _warn_about_untestable_groups(selection: Selection, group_test: GroupTest) -> None:
    if group_test.testable.all():
        return
    groups = selection.data.names[group_test.prepared.kept]
    untestable = groups[~group_test.testable]
    units = "donors" if group_test.sums.by_donor else f"{cell_noun()}s"
    log_warning(
        f"The noise in the means of {listing(untestable, 5)} is unknown, since each has fewer "
        f"than two {units} to test on. Their places in the tree are not tested, and nor are "
        "their siblings."
    )
