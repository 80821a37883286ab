from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from types import EllipsisType
from typing import Any, Literal

import numpy as np
from anndata import AnnData
from numpy.typing import ArrayLike

from .._adata.columns import listing
from .._adata.input.covariates import resolve_covariates
from .._adata.input.select import Selection, resolve_axis
from .._adata.input.sources import resolve_use
from .._adata.messages import log_warning, recording
from .._core.data.prepare import Prepared
from .._core.runtime.workers import Workers
from .._core.trees.clustering import checked_tree
from .._core.validation.clades import Outcome, start, validate_clades
from .._core.validation.groups import GroupTest
from .._core.validation.options import Options
from ._run import Seed, resolve_seed, run, warn_about

_FEW_RECORDS = 60


@recording
def svhc(
    adata: AnnData,
    axis: Literal["var", "obs", 0, 1] = "var",
    *,
    use: Any = None,
    layer: str | None = None,
    mask_obs: str | ArrayLike | None = None,
    mask_var: str | ArrayLike | EllipsisType | None = ...,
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

    Parameters
    ----------
    adata
        Normalised data: dense, sparse, backed or Dask. NaN is a missing value.
    axis
        ``"var"`` clusters genes and resamples cells. ``"obs"`` does the reverse.
    use
        ``"X"`` (the default), ``"raw"``, ``"layers.<key>"``, ``"obsm.<key>"``, or an anndata
        accessor for one of these.
    layer
        Short for ``use="layers.<layer>"``.
    mask_obs
        The cells to use: a boolean column of ``.obs``, a boolean array, or a list of names.
    mask_var
        The genes to use, likewise. By default ``"highly_variable"`` if present; ``None`` for all.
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
    correction
        Benjamini-Hochberg, Benjamini-Yekutieli, or none.
    holdout
        A share of the records to keep out of the tree and test on. Without it, the same records
        choose and test the tree, and raw p-values run small.
    resample_by
        A column of the records' table, such as the donor, whose groups are resampled and held
        out whole. With ``groupby``, a column of ``.obs``.
    batch_key
        A column of the records' table. Each element is centred, and records are resampled,
        within its groups.
    covariates
        Numeric or categorical columns of the records' table, such as the mitochondrial share.
        Each element is regressed on them, and what is left is clustered.
    missing
        ``"pairwise"`` compares each pair on the records that both have. ``"mean"`` fills in each
        element's mean, which is as fast as complete data, and streams.
    rng
        A seed or a generator. The same seed gives the same result for any ``n_jobs``.
    n_jobs
        The number of threads; -1 for all cores. By default ``scanpy.settings.n_jobs``.
    key_added
        Where to store the result. All that an earlier run wrote there is replaced.
    copy
        Whether to write into a copy and return it.

    Returns
    -------
    ``None``, or the copy. Sets, in ``.var`` or ``.obs``:

    ``[key_added]``
        The flat partition: validated clusters that do not overlap.
    ``[f"{key_added}_level_1"]``, ``[f"{key_added}_level_2"]``, ...
        The nested partition, from the outside in. ``"unassigned"`` is in no cluster; NaN was
        masked or excluded.

    and ``.uns[key_added]``, the tree and its p-values, and each column's colours.

    Examples
    --------
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> sv.tl.svhc(adata, axis="var")
    >>> adata.var[["svhc", "svhc_level_1"]]
    """
    tree = None if linkage is None else checked_tree(linkage)
    if tree is not None and (n_inverted := np.count_nonzero(tree.gap < 0)):
        log_warning(
            f"`linkage` has {n_inverted:,} inversions: clades that are higher than their parent. "
            "Each parent is raised to its highest child, and that child cannot be validated."
        )
    seed = resolve_seed(rng)
    options = Options(
        n_resamples, alpha, correction, holdout, seed, metric, method, pvalue, tree, missing
    )
    if callable(metric):
        metric = f"callable {getattr(metric, '__name__', type(metric).__name__)}"

    return run(
        adata,
        partial(_analyse, options),
        options,
        where={
            "axis": resolve_axis(axis),
            "use": resolve_use(use, layer),
            "mask_obs": mask_obs,
            "mask_var": mask_var,
            "groupby": groupby,
            "resample_by": resample_by,
            "batch_key": batch_key,
            "covariates": resolve_covariates(covariates),
        },
        own_params={
            "metric": metric,
            "method": method,
            "linkage": None if tree is None else tree.linkage.copy(),
            "pvalue": pvalue,
            "missing": missing,
        },
        advice=(
            "Try more records, fewer and more informative elements (highly variable genes), a "
            "higher `alpha`, or `sv.tl.modules` for gene programs that fade out gradually."
        ),
        n_jobs=n_jobs,
        key=key_added,
        copy=copy,
    )


def _analyse(options: Options, selection: Selection, workers: Workers) -> tuple[Prepared, Outcome]:
    ranked = options.metric_name == "spearman"
    if selection.cells is None:
        prepared = start(selection.data, options, workers)
        warn_about(selection, prepared, options, ranked=ranked)
        outcome, design = validate_clades(prepared, options, workers), prepared.test.design
        chosen_here = options.holdout is None and options.tree is None and not design.grouped
        if chosen_here and design.n_units < _FEW_RECORDS and outcome.validated.any():
            log_warning(
                f"The same {design.n_units} records chose and tested the tree. With so few, the "
                "false discovery rate can be nearly twice `alpha`. holdout=0.5 keeps it below."
            )
        return prepared, outcome
    test = GroupTest.start(selection.data, selection.cells, options, workers)
    warn_about(selection, test.prepared, options, ranked=ranked)
    if not test.testable.all():
        log_warning(
            f"The noise in the means of "
            f"{listing(selection.data.names[test.prepared.kept][~test.testable], 5)} is unknown, "
            f"since each has fewer than two {'donors' if test.sums.by_donor else 'cells'} to test "
            "on. Their places in the tree are not tested, and nor are their siblings."
        )
    return test.prepared, test.run(workers)
