from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial, wraps
from types import EllipsisType
from typing import Any, Literal, TypeVar, cast

from anndata import AnnData
from numpy.typing import ArrayLike
from scanpy import logging as logg

from .._adata.columns import listing
from .._adata.input.covariates import resolve_covariates
from .._adata.input.depth import describe_depth
from .._adata.input.select import Selection
from .._adata.input.sources import resolve_use
from .._adata.messages import recording, warn
from .._core.data.prepare import Prepared
from .._core.modules.feasibility import start_search
from .._core.modules.search import find_modules
from .._core.runtime.arguments import check_choice, check_integer
from .._core.runtime.workers import Workers
from .._core.validation.clades import Outcome
from .._core.validation.options import Options
from ._regressed_out import only_regressed
from ._run import Seed, resolve_seed, run, warn_about

Tool = TypeVar("Tool", bound=Callable[..., Any])


def _taking_stored_params(tool: Tool) -> Tool:
    """A result's `params` also hold the two options of `svhc` that are fixed here."""

    @wraps(tool)
    def call(*args: Any, **options: Any) -> Any:
        for name, fixed in (("axis", "var"), ("groupby", None)):
            if options.pop(name, fixed) != fixed:
                msg = f"`sv.tl.modules` clusters genes, and has no `{name}`. Use `sv.tl.svhc`."
                raise TypeError(msg)
        return tool(*args, **options)

    return cast("Tool", call)


@_taking_stored_params
@recording
def modules(
    adata: AnnData,
    *,
    min_size: int = 5,
    use: Any = None,
    layer: str | None = None,
    mask_obs: str | ArrayLike | None = None,
    mask_var: str | ArrayLike | EllipsisType | None = ...,
    metric: Literal["pearson", "spearman"] = "pearson",
    n_resamples: int = 1000,
    alpha: float = 0.05,
    correction: Literal["bh", "by"] | None = "bh",
    holdout: float = 0.5,
    resample_by: str | None = None,
    batch_key: str | None = None,
    covariates: str | Sequence[str] | None = None,
    adjust_depth: bool | str = True,
    rng: Seed = 0,
    n_jobs: int | None = None,
    key_added: str = "svhc_modules",
    copy: bool = False,
) -> AnnData | None:
    """Find gene modules, each with a p-value from cells that did not choose it.

    All cells propose the modules, and again in what those leave unexplained, which finds programs
    hidden beneath cell identity. Sixteen random splits then vote: in each, some cells look for the
    programs anew and the others test them. The p-value is about the module, not any one member.

    Parameters
    ----------
    adata
        Normalised data: dense, sparse, backed or Dask.
    min_size
        The fewest genes in a module.
    use
        ``"X"`` (the default), ``"raw"``, ``"layers.<key>"``, or an anndata accessor for one.
    layer
        Short for ``use="layers.<layer>"``.
    mask_obs
        The cells to use: a boolean column of ``.obs``, a boolean array, or a list of names.
    mask_var
        The genes to use, likewise. By default ``"highly_variable"`` if present; ``None`` for all.
    metric
        The correlation. ``"spearman"`` resists outlying samples, and needs the data in memory.
    n_resamples
        The number of resamples in each split.
    alpha
        The false discovery rate among the proposed modules.
    correction
        Benjamini-Hochberg, Benjamini-Yekutieli, or none.
    holdout
        The share of the cells that tests the modules in each split, to the nearest twelfth.
    resample_by
        A column of ``.obs``, such as the donor, whose groups are resampled and held out whole.
        Membership is then judged across them too.
    batch_key
        A column of ``.obs``. Each gene is centred within its groups.
    covariates
        Numeric or categorical columns of ``.obs``, such as the mitochondrial share. Each gene is
        regressed on them, and modules are sought in what is left.
    adjust_depth
        Whether to regress each gene on log sequencing depth, if the data has one: the total
        counts or detected genes under scanpy's or Seurat's names, or else the genes that each cell
        detects. Or the column of ``.obs`` that holds it. The result's ``params`` say what was used.
    rng
        A seed or a generator. The same seed gives the same result for any ``n_jobs``.
    n_jobs
        The number of threads; -1 for all cores. By default ``scanpy.settings.n_jobs``.
    key_added
        Where to store the result. An earlier result there is replaced, and its scores removed.
    copy
        Whether to write into a copy and return it.

    Returns
    -------
    ``None``, or the copy. Sets ``.uns[key_added]`` as :func:`~svhc_sc.tl.svhc` does. Its
    ``"clades"`` also have ``support``, the share of splits that confirm a module, and ``hidden``.
    ``.varm[f"{key_added}_kme"]`` holds each clustered gene's correlation with every module. In
    ``.var``:

    ``[key_added]``
        The distinct programs.
    ``[f"{key_added}_level_1"]``, ...
        The same, with related programs under a shared parent.
    ``[f"{key_added}_nearest"]``, ``[f"{key_added}_correlation"]``
        A member's own module, or the one that any other gene correlates with most, and that
        correlation.
    ``[f"{key_added}_reason"]``
        Why a gene is unassigned: ``"weak correlation"``, ``"peripheral"`` (above chance, but far
        below the hubs), ``"between modules"``, ``"not across donors"``, ``"anticorrelated"`` (with
        some module) or ``"no modules"``.

    Examples
    --------
    >>> adata = sc.datasets.pbmc68k_reduced().raw.to_adata()
    >>> sv.tl.modules(adata, mask_var=None)
    >>> sv.get.hubs(adata, n=5)
    """
    check_integer("min_size", min_size, 2)
    if holdout is None:
        msg = (
            "`holdout` must be a share such as 0.5: on the cells that chose it, any clade looks "
            "like a module. To test a tree on all records, use `sv.tl.svhc`."
        )
        raise ValueError(msg)
    check_choice("metric", metric, ("pearson", "spearman"))
    options = Options(n_resamples, alpha, correction, holdout, resolve_seed(rng))
    return run(
        adata,
        partial(_analyse, adata, options, min_size, ranks=metric == "spearman"),
        options,
        where={
            "axis": "var",
            "use": resolve_use(use, layer),
            "mask_obs": mask_obs,
            "mask_var": mask_var,
            "resample_by": resample_by,
            "batch_key": batch_key,
            "covariates": resolve_covariates(covariates),
            "adjust_depth": adjust_depth,
        },
        own_params={"min_size": int(min_size), "metric": metric},
        advice=(
            "Try more cells (or donors, with `resample_by`), more genes (`mask_var=None`), a "
            "lower `min_size` or a higher `alpha`."
        ),
        n_jobs=n_jobs,
        key=key_added,
        copy=copy,
    )


def _analyse(
    adata: AnnData,
    options: Options,
    min_size: int,
    selection: Selection,
    workers: Workers,
    *,
    ranks: bool,
) -> tuple[Prepared, Outcome]:
    cells = selection.records
    assert cells is not None
    prepared = start_search(selection.data, options, workers, ranks=ranks)
    logg.info(f"    {describe_depth(selection.params['adjust_depth'])}")
    warn_about(selection, prepared, options, ranked=ranks)
    if (regressed := only_regressed(adata, cells, prepared.whole, workers)).any():
        warn(
            f"Left out {regressed.sum():,} genes that are exact functions of columns of `.obs` in "
            f"these cells: {listing(selection.data.names[prepared.kept][regressed], 5)}. "
            "`sc.pp.regress_out` does that to genes that the cells never show, and distorts those "
            "that they rarely show. Use the data from before it (use='raw' or a layer), and pass "
            "its columns as `covariates`."
        )
        prepared = prepared.without(regressed, "made to vary by regress_out")
    by_donor = selection.data.donor is not None
    outcome, outliers = find_modules(
        prepared.whole, options, workers, min_size, by_donor=by_donor, ranks=ranks
    )
    if outliers:
        warn(
            f"{listing(adata.obs_names[cells[list(outliers)]])} of the {len(cells):,} samples "
            f"hold{'s' * (len(outliers) == 1)} {sum(outliers.values()):.0%} of the genes' "
            "variance. An outlier can hide real modules and make false ones. "
            "Leave it out with `mask_obs`" + ("." if ranks else ", or pass metric='spearman'.")
        )
    return prepared, outcome
