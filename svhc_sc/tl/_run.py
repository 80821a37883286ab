"""The steps that `svhc` and `modules` share: select, compute, store, report."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
from anndata import AnnData
from scanpy import logging as logg

from .._adata.columns import check_anndata, listing
from .._adata.input.select import Selection, select
from .._adata.messages import log_warning, user_workers, warn, warn_about_scale, warn_if_too_few
from .._adata.result import store
from .._adata.result.slots import check_key
from .._core.data.prepare import Prepared
from .._core.runtime.workers import Workers
from .._core.validation.clades import Outcome
from .._core.validation.options import Options

Seed = int | np.random.Generator | np.random.RandomState | np.random.SeedSequence | None


def resolve_seed(rng: Any) -> int:
    """An integer that can be saved, and that repeats the run."""
    if isinstance(rng, Integral) and 0 <= int(rng) < 2**63:
        return int(rng)
    if isinstance(rng, np.random.RandomState):
        return int(rng.randint(2**63, dtype=np.int64))
    try:
        return int(np.random.default_rng(rng).integers(2**63))
    except (TypeError, ValueError):
        msg = f"`rng` must be a non-negative integer, a numpy Generator or None, not {rng!r}."
        raise ValueError(msg) from None


def check_target(adata: Any, *, copy: bool) -> None:
    check_anndata(adata)
    if copy and adata.isbacked:
        msg = "copy=True would load a backed AnnData. Leave it out: the file is not changed."
        raise ValueError(msg)


def run(
    adata: AnnData,
    analyse: Callable[[Selection, Workers], tuple[Prepared, Outcome]],
    options: Options,
    *,
    where: Mapping[str, Any],
    own_params: Mapping[str, Any],
    advice: str,
    n_jobs: int | None,
    key: str,
    copy: bool,
) -> AnnData | None:
    """`where` are the arguments of `select`; `advice` is for when nothing is validated."""
    check_target(adata, copy=copy)
    read = [value for name, value in where.items() if name not in ("axis", "use")]
    check_key(key, [*read, *(where["covariates"] or ())])
    began = logg.info(f"validating clusters of `.{where['axis']}`")
    with user_workers(n_jobs) as workers:
        selection = select(adata, workers, **where)
        prepared, outcome = analyse(selection, workers)
    if outcome.caveat is not None:
        warn(outcome.caveat)
    if outcome.limit is not None:
        log_warning(outcome.limit)
    params = {
        **selection.params,
        **own_params,
        "n_resamples": int(options.n_resamples),
        "alpha": float(options.alpha),
        "correction": options.correction,
        "holdout": None if options.holdout is None else float(options.holdout),
        "rng": options.seed,
    }
    adata = adata.copy() if copy else adata
    result = store.write(adata, key, selection, prepared.flaws, outcome, params)
    if not result.clusters:
        logg.warning(f"No cluster was validated at alpha={options.alpha}. {advice}")
    logg.info(
        f"    finished: {len(result.clusters)} validated clusters, {len(result.flat)} of them in "
        f"the flat partition; added\n"
        f"    {key!r}, the flat partition (adata.{result.axis})\n"
        f"    '{key}_level_1' to '{key}_level_{len(result.partitions) - 1}', the nested partition "
        f"(adata.{result.axis})\n"
        f"    {key!r}, the tree and its p-values (adata.uns)",
        time=began,
    )
    return adata if copy else None


def warn_about(selection: Selection, prepared: Prepared, options: Options, *, ranked: bool) -> None:
    if not prepared.kept.all():
        names = selection.data.names[~prepared.kept]
        reasons = ", ".join(sorted(set(prepared.flaws) - {""}))
        warn(
            f"Left out {len(names):,} elements that are constant or have too few observed values "
            f"({reasons}): {listing(names, 5)}. They are listed in the result's 'excluded'."
        )
    if selection.n_only_in_raw:
        (warn if selection.all_genes_asked else log_warning)(
            f"Left out {selection.n_only_in_raw:,} genes that are only in `.raw`, since they have "
            "no row of `.var`. To use them all, run on `adata.raw.to_adata()`."
        )
    warn_about_scale((selection.cells or prepared.whole).summary, ranked=ranked)
    if options.test.resamples:
        warn_if_too_few(options.n_resamples, options.alpha)
