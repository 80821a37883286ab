"""`tl.svhc`: cluster genes, samples or groups of cells, and test each clade of the tree."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from types import EllipsisType
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike

from .._adata.columns import column, groups_of, is_clustering, listing, plain_columns
from .._adata.input.covariates import resolve_covariates
from .._adata.input.embedding import pca_key, refuse_layout
from .._adata.input.select import Selection, check_adjustment, resolve_axis
from .._adata.input.sources import resolve_mask, resolve_use
from .._adata.input.units import DonorKey, donor_codes, resolve_donor_key
from .._adata.messages import log_warning
from .._core.data.matrix import Matrix
from .._core.data.prepare import MIN_TESTED_DONORS, Prepared
from .._core.runtime import audience
from .._core.runtime.audience import cell_noun, cells_or_samples, check_flag, option, worded
from .._core.runtime.workers import Workers
from .._core.trees.clustering import checked_tree
from .._core.validation.clades import Outcome, prepare_run, validate_clades, with_n_clusters
from .._core.validation.groups import GroupTest, have_sharp_borders
from .._core.validation.options import Options
from .._core.validation.sample_trees import groups_of_samples
from .._types import MaskLike, Seed, Use
from ._arguments import resolve_seed, talking_to_user, with_parameter_docs
from ._run import run, warn_about_input

# Resampling five donors validated no clade of genes in docs/calibration.md, and ten a third.
_FEWEST_TO_RESAMPLE_GENES = 8


@talking_to_user
@with_parameter_docs
def svhc(
    adata: AnnData,
    axis: Literal["var", "obs", 0, 1] = "var",
    *,
    use: Use | None = None,
    layer: str | None = None,
    normalize: bool = True,
    mask_obs: MaskLike | None = None,
    mask_var: MaskLike | EllipsisType | None = ...,
    groupby: str | None = None,
    zero_center: bool = True,
    n_clusters: int | None = None,
    metric: str | Callable[[np.ndarray, np.ndarray], float] = "pearson",
    method: Literal["average", "complete", "single", "ward"] = "average",
    linkage: ArrayLike | None = None,
    pvalue: Literal["bootstrap", "count", "gaussian", "au"] = "bootstrap",
    n_resamples: int = 1000,
    alpha: float = 0.05,
    correction: Literal["bh", "by"] | None = "bh",
    holdout: float | None = None,
    donor_key: DonorKey = None,
    resample_by: DonorKey = None,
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

    In a tree of samples, a clade is validated only where the samples around it are shown not to be
    one normal population. Such groups may still touch, as subtypes do, whereas
    :func:`~svhc_sc.tl.populations` asks for a gap between them.

    Parameters
    ----------
    adata
        Counts or normalised data: dense, sparse, backed or Dask. NaN is a missing value.
    axis
        ``"var"`` clusters genes and resamples cells. ``"obs"`` does the reverse.
    use
        ``"X"`` (the default), ``"raw"``, ``"layers.<key>"``, ``"obsm.<key>"``, or an anndata
        accessor for one of these.
    {layer}
    {normalize}
    {masks}
    groupby
        With ``axis="obs"``, cluster the mean profiles of this column's groups, and resample their
        cells. The result also serves as ``dendrogram=key_added`` in scanpy's plots, for whose sake
        the column becomes categorical, without unused categories.
    zero_center
        In a tree of samples, whether to centre each gene and test for one population. If no genes
        are masked or marked as highly variable, the 2,000 most variable are then used. ``False``
        gives the paper's test. Trees of genes and of groups are never centred.
    n_clusters
        Cut the tree into this many flat clusters, validated or not. Outliers stay unassigned, and
        do not use up the number.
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
    donor_key
        For a tree of genes or of groups, the column of ``.obs`` with the donors. They are resampled
        if they are enough, and otherwise genes are centred within them. By default the column is
        found by its name; ``False`` counts cells.
    resample_by
        A column of the records' table, such as the donor, whose groups are resampled and held
        out whole. With ``groupby``, a column of ``.obs``. ``False`` counts cells.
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
        Where to store the result. It replaces an earlier one of the same axis. One of the other
        axis moves to ``f"{key_added}_var"`` or ``f"{key_added}_obs"``.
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
    ``[f"{key_added}_support"]``
        In a tree of samples, the share of resamples in which each is nearest its own flat cluster.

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
    >>> adata = sv.datasets.blood()
    >>> sv.tl.svhc(adata, axis="obs", groupby="cell_type")
    >>> sv.get.clusters(adata)["2"]
    ['CD14+ Monocyte', 'Dendritic']
    """
    tree = None if linkage is None else checked_tree(linkage)
    if tree is not None and (tree.gap < 0).any():
        log_warning(
            f"{option('linkage')} has {np.count_nonzero(tree.gap < 0):,} inversions: clades that "
            "are higher than their parent. Each parent is raised to its highest child, and that "
            "child cannot be validated."
        )
    options = Options(
        n_resamples=n_resamples,
        alpha=alpha,
        correction=correction,
        holdout=holdout,
        seed=resolve_seed(rng),
        metric_name=metric,
        method=method,
        pvalue=pvalue,
        tree=tree,
        missing=missing,
        n_clusters=n_clusters,
    )
    check_flag("zero_center", zero_center)
    select_args: dict[str, Any] = {
        "axis": resolve_axis(axis),
        "use": refuse_layout(resolve_use(use, layer)),
        "mask_obs": mask_obs,
        "mask_var": mask_var,
        "groupby": groupby,
        "resample_by": None if resample_by is False else resample_by,
        "batch_key": batch_key,
        "covariates": resolve_covariates(covariates),
        "zero_center": bool(zero_center),
    }
    if select_args["axis"] == "var" or groupby is not None:
        donor_key = resolve_donor_key(adata, donor_key, resample_by, mask_obs)
        if donor_key and not resample_by:
            select_args |= _role_of_donors(adata, donor_key, select_args, options)
    if callable(metric):  # a function cannot be saved to a file, so only its name is stored
        metric = f"callable {getattr(metric, '__name__', type(metric).__name__)}"
    params = {
        "donor_key": donor_key,
        "metric": metric,
        "method": method,
        "linkage": None if tree is None else tree.linkage.copy(),
        "pvalue": pvalue,
        "missing": missing,
        "n_clusters": None if n_clusters is None else int(n_clusters),
        "normalize": normalize,
    }
    analyse = partial(_analyse, adata, options)
    return run(adata, analyse, options, select_args, params, key_added, n_jobs=n_jobs, copy=copy)


def _role_of_donors(
    adata: AnnData, name: str, select_args: dict[str, Any], options: Options
) -> dict[str, str]:
    """Resample the donors if they are enough, or else centre the genes within them."""
    if name in (select_args["batch_key"], *(select_args["covariates"] or ())):
        return {}
    groupby = select_args["groupby"]
    cells = np.flatnonzero(resolve_mask(adata, "obs", select_args["mask_obs"]))
    donor = donor_codes(adata, name, cells)
    n_donors = donor.max(initial=0) + 1
    share = 1 if options.holdout is None else min(options.holdout, 1 - options.holdout)

    if groupby is None:
        can_resample = options.pvalue == "bootstrap"
        can_resample &= share * n_donors >= _FEWEST_TO_RESAMPLE_GENES
    else:
        by_group = pd.Series(donor).groupby(groups_of(adata, "obs", groupby).codes[cells]).nunique()
        if by_group.median() < 2:  # the groups are the donors, or their samples
            return {}
        can_resample = share * n_donors >= MIN_TESTED_DONORS
    can_centre = groupby is None and select_args["batch_key"] is None
    can_centre &= options.metric_name != "spearman" and len(cells) >= 2 * n_donors
    is_complete = column(adata, "obs", name, "resample_by").iloc[cells].notna().all()

    if is_complete and can_resample:
        return {"resample_by": name}
    if is_complete and can_centre:
        return {"batch_key": name}
    cause = "are too few for these options" if is_complete else "have missing labels"
    log_warning(
        f"The {n_donors:,} donors of {name!r} {cause}, and were left out of the test. It speaks of "
        f"these {cell_noun()}s only. See {option('resample_by')}."
    )
    return {}


def _analyse(
    adata: AnnData, options: Options, selection: Selection, workers: Workers
) -> tuple[Prepared, Outcome, str]:
    """Test the tree of the elements, or with `groupby` that of the groups' means."""
    if selection.fitted_exactly is not None:
        options.check_combination(has_donors=False, has_batches=True)
        check_adjustment(selection.fitted_exactly)

    if selection.cells is None:
        prepared = prepare_run(selection.data, options, workers)
        warn_about_input(selection, prepared, options)
        outcome = validate_clades(prepared, options, workers)
    else:
        group_test = GroupTest.start(selection.data, selection.cells, options, workers)
        prepared = group_test.prepared
        warn_about_input(selection, prepared, options)
        if not group_test.testable.all():
            untestable = selection.data.names[prepared.kept][~group_test.testable]
            units = "donors" if group_test.sums.by_donor else f"{cell_noun()}s"
            log_warning(
                f"The noise in the means of {listing(untestable, 5)} is unknown, since each has "
                f"fewer than two {units} to test on. Their places in the tree are not tested, and "
                "nor are their siblings."
            )
        outcome = group_test.run(workers)
        if outcome.validated.any():
            _warn_if_clustered(adata, selection, options.seed, workers)

    if selection.axis == "obs" and selection.cells is None:
        outcome = groups_of_samples(outcome, prepared.whole, options)
    else:
        outcome = with_n_clusters(outcome, options)
    return prepared, outcome, _advice(prepared)


def _advice(prepared: Prepared) -> str:
    if prepared.whole.record_means is not None:
        return (
            f"These {prepared.whole.n_elements:,} {audience.elements()} cannot be told from one "
            f"population. To divide them all the same, pass {option('n_clusters')}."
        )
    modules_tool = worded(python="`sv.tl.modules`", command="`svhc-sc modules`")
    return (
        f"Try more {audience.records()}, only the most informative genes (highly variable ones), a "
        f"higher {option('alpha')}, or {modules_tool} for gene programs that fade out gradually."
    )


def _warn_if_clustered(adata: AnnData, selection: Selection, seed: int, workers: Workers) -> None:
    """Warn if the groups of `groupby` were clustered from the same cells."""
    groups, cells = selection.groups, selection.cells
    assert groups is not None
    assert cells is not None
    # Clusters are usually made in the principal components, so their borders are sharpest there.
    matrix = cells.matrix
    if not selection.params["use"].startswith("obsm.") and (key := pca_key(adata)):
        components = adata.obsm[key]
        if isinstance(components, np.ndarray) and components.ndim == 2:
            matrix = Matrix.of(components, matrix.rows, np.arange(components.shape[1]))

    clustering = _recorded_clustering(adata, groups)
    if clustering is not None:
        sign = f"are made of the clusters in {clustering!r}"
    elif matrix.in_memory and have_sharp_borders(matrix, cells.group, seed, workers):
        sign = "overlap less than their spreads imply, as clusters do"
    else:  # a file is not read once more for a warning
        return
    tool = worded(python="`sv.tl.populations`", command="`svhc-sc populations`")
    log_warning(
        f"The groups of {selection.params['groupby']!r} {sign}. Groups that were clustered from "
        f"the same {cells_or_samples()} differ by construction, even in noise, so a validated "
        "clade says which are most alike, and not that they are real. "
        f"To test which {cells_or_samples()} form groups, use {tool}."
    )


def _recorded_clustering(adata: AnnData, groups: pd.Categorical) -> str | None:
    """The column of Leiden's or Louvain's clusters of which the groups are a renaming or merger."""
    recorded = {key for key in adata.uns if is_clustering(adata, key)}
    if not recorded:
        return None
    is_grouped = groups.codes >= 0
    for values in plain_columns(adata, "obs"):
        if values.name in recorded:
            clusters, _ = pd.factorize(values[is_grouped])
            if pd.Series(groups.codes[is_grouped]).groupby(clusters).nunique().max() == 1:
                return str(values.name)
    return None
