"""The steps of `tl.svhc` and `tl.modules`: select, analyse, store, report."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from anndata import AnnData
from scanpy import logging as logg

from .._adata.columns import listing
from .._adata.input.select import Selection, select
from .._adata.input.study import announce_study, describe_units, read_values
from .._adata.messages import level_columns, log_warning, user_workers, warn, warn_if_too_few
from .._adata.result import store
from .._adata.result.present import NOT_VALIDATED_IN_FULL, caveats
from .._adata.result.slots import check_key
from .._core.data.prepare import Prepared
from .._core.runtime import audience
from .._core.runtime.audience import annotations_of, option_set, worded
from .._core.runtime.workers import Workers
from .._core.validation.clades import Outcome
from .._core.validation.options import Options
from ._arguments import check_target
from ._names import genes_by_name, keep_names


def run(
    adata: AnnData,
    analyse: Callable[[Selection, Workers], tuple[Prepared, Outcome, str]],
    options: Options,
    select_args: dict[str, Any],
    tool_params: dict[str, Any],
    key: str,
    *,
    n_jobs: int | None,
    copy: bool,
) -> AnnData | None:
    """Select data by `select_args`, analyse it, and store the result under `key`.

    `analyse` returns the data as it was tested, the tested tree, and what the user can try if there
    is no cluster. `tool_params` are the tool's other options, as they are to be stored.
    """
    check_target(adata, copy=copy)
    # Any of these may name a column, which the result must not overwrite.
    inputs = [value for name, value in select_args.items() if name not in ("axis", "use")]
    check_key(key, [*inputs, *(select_args["covariates"] or ())])
    axis, use = select_args["axis"], select_args["use"]
    validates = tool_params.get("validate", True)
    start_time = logg.info(f"{'validating' if validates else 'proposing'} clusters of `.{axis}`")

    clustered: audience.Clustered = "genes"
    if axis == "obs":
        clustered = "cells" if select_args["groupby"] is None else "groups"
    with user_workers(n_jobs) as workers, audience.about_clustering(clustered):
        values = read_values(adata, use, workers, normalize=tool_params["normalize"])
        units = ""  # a tree of samples resamples genes
        if clustered != "cells":
            units = describe_units(tool_params["donor_key"], select_args["resample_by"])
        study = announce_study(adata, use, values, units)
        selection = select(adata, values, workers, **select_args)
        prepared, outcome, advice = analyse(selection, workers)

    # These come before the result is written, since the warnings so far are stored with it.
    if outcome.caveat is not None:
        warn(outcome.caveat)
    if not validates and outcome.clusters.any():
        log_warning(NOT_VALIDATED_IN_FULL)

    if copy:
        adata = adata.copy()
    params = selection.params | tool_params
    params |= {  # as plain values, which can be saved to a file
        "n_resamples": int(options.n_resamples),
        "alpha": float(options.alpha),
        "correction": options.correction,
        "holdout": None if options.holdout is None else float(options.holdout),
        "rng": options.seed,
        "normalize": bool(tool_params["normalize"]),
    }
    named = genes_by_name(adata, key) if axis == "var" else {}
    result = store.write_result(adata, key, selection, prepared.flaws, outcome, params, study)
    keep_names(adata, result, named)

    if not result.clusters:
        verdict = "No module was proposed."
        if result.is_validated:
            verdict = f"No cluster was validated at {option_set('alpha', params['alpha'])}."
        logg.warning(f"{verdict} {advice}")
    elif result.unvalidated:
        logg.warning(" ".join(caveats(result)))
    logg.info(_describe_result(result, key), time=start_time)
    return adata if copy else None


def warn_about_input(selection: Selection, prepared: Prepared, options: Options) -> None:
    """Warn of what is left out. A tool calls this before its long computation."""
    is_named = ~prepared.kept
    if selection.axis == "var":  # genes that are not expressed are in all data, and need no cure
        is_named &= prepared.flaws != "all zero"
    if is_named.any():
        names = selection.data.names[is_named]
        reasons = ", ".join(sorted(set(prepared.flaws[is_named])))
        warn(
            f"Left out {len(names):,} {audience.elements()} that are constant or have too few "
            f"observed values ({reasons}): {listing(names, 5)}. They are listed in the result's "
            "'excluded'."
        )
    if selection.n_only_in_raw:
        raw = worded(python="`.raw`", command=".raw")
        cure = worded(
            python="run on `adata.raw.to_adata()`", command="save .raw as a file of its own"
        )
        # `.raw` usually has more genes, so this is a surprise only to a user who asked for all.
        say = warn if selection.all_genes_asked else log_warning
        say(
            f"Left out {selection.n_only_in_raw:,} genes that are only in {raw}, since they have "
            f"no row of {annotations_of('var')}. To use them all, {cure}."
        )
    if options.test.resamples:
        warn_if_too_few(options.n_resamples, options.alpha)


def _describe_result(result: store.Result, key: str) -> str:
    n_levels = len(result.partitions) - 1  # the other partition is the flat one
    noun = "clusters" if result.membership is None else "modules"
    clusters = f"validated {noun}" if result.is_validated else f"{noun} that are not validated"
    if result.unvalidated:
        clusters = f"clusters ({len(result.unvalidated)} not validated)"
    support = ""
    if result.support is not None:
        support = f"    '{key}_support', how surely each is in its cluster (adata.{result.axis})\n"
    tree = "the tree and its p-values" if result.is_validated else "the tree"
    return (
        f"    finished: {len(result.flat)} {clusters}; added\n"
        f"    {key!r}, the flat partition (adata.{result.axis})\n"
        f"    {level_columns(key, n_levels)}, the nested partition (adata.{result.axis})\n"
        f"{support}    {key!r}, {tree} (adata.uns)"
    )
