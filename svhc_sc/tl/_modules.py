from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial, wraps
from types import EllipsisType
from typing import Any, Literal, TypeVar, cast

from anndata import AnnData
from numpy.typing import ArrayLike

from .._adata.covariates import resolve_covariates
from .._adata.sources import resolve_use
from .._core.modules.search import find_modules
from .._core.runtime.arguments import check_integer
from .._core.validation.options import Options
from ._run import Seed, resolve_seed, run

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
def modules(
    adata: AnnData,
    *,
    min_size: int = 5,
    use: Any = None,
    layer: str | None = None,
    mask_obs: str | ArrayLike | None = None,
    mask_var: str | ArrayLike | EllipsisType | None = ...,
    n_resamples: int = 1000,
    alpha: float = 0.05,
    correction: Literal["bh", "by"] | None = "bh",
    holdout: float = 0.5,
    resample_by: str | None = None,
    batch_key: str | None = None,
    covariates: str | Sequence[str] | None = None,
    rng: Seed = 0,
    n_jobs: int | None = None,
    key_added: str = "svhc_modules",
    copy: bool = False,
) -> AnnData | None:
    """Find gene modules, each with a p-value from cells that did not choose it.

    A tree built on some cells proposes modules, the other cells test them, and all cells then
    decide each gene's membership. The p-value is about the module, not about any one member.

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
        The cells to use: a boolean column of ``.obs``, or a boolean array.
    mask_var
        The genes to use, likewise. By default ``"highly_variable"`` if present; ``None`` for all.
    n_resamples
        The number of resamples.
    alpha
        The false discovery rate among the proposed modules.
    correction
        Benjamini-Hochberg, Benjamini-Yekutieli, or none.
    holdout
        The share of the cells that tests the modules.
    resample_by
        A column of ``.obs``, such as the donor, whose groups are resampled and held out whole.
    batch_key
        A column of ``.obs``. Each gene is centred, and cells are resampled, within its groups.
    covariates
        Numeric or categorical columns of ``.obs``, such as the mitochondrial share. Each gene is
        regressed on them, and modules are sought in what is left.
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
    ``None``, or the copy. Sets ``.uns[key_added]`` as :func:`~svhc_sc.tl.svhc` does, and in
    ``.var``:

    ``[key_added]``
        The distinct programs.
    ``[f"{key_added}_level_1"]``, ...
        The same, with related programs under a shared parent.
    ``[f"{key_added}_nearest"]``, ``[f"{key_added}_correlation"]``
        The module that each gene correlates with most, which for a member is its own, and that
        correlation.
    ``[f"{key_added}_reason"]``
        Why a gene is unassigned: ``"weak correlation"``, ``"peripheral"`` (above chance, but far
        below the hubs), ``"anticorrelated"`` (with some module) or ``"no modules"``.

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
    return run(
        adata,
        partial(find_modules, min_size=min_size),
        Options(n_resamples, alpha, correction, holdout, resolve_seed(rng)),
        where={
            "axis": "var",
            "use": resolve_use(use, layer),
            "mask_obs": mask_obs,
            "mask_var": mask_var,
            "resample_by": resample_by,
            "batch_key": batch_key,
            "covariates": resolve_covariates(covariates),
        },
        own_params={"min_size": int(min_size)},
        advice=(
            "Try more cells (or donors, with `resample_by`), more genes (`mask_var=None`), a "
            "lower `min_size` or a higher `alpha`."
        ),
        n_jobs=n_jobs,
        key=key_added,
        copy=copy,
    )
