"""The steps of `tl.svhc` and `tl.modules`: select, analyse, store, report."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from anndata import AnnData
from scanpy import logging as logg

from .._adata.columns import listing
from .._adata.input.select import Selection, select
from .._adata.input.study import announce_study, describe_units, read_values
from .._adata.messages import level_columns, log_warning, user_workers, warn, warn_if_too_few
from .._adata.result import store
from .._adata.result.present import NOT_VALIDATED_IN_FULL, doubts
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
    analyse: Callable[[Selection, Workers], tuple[Prepared, Outcome]],
    options: Options,
    *,
    normalize: bool,
    select_args: Mapping[str, Any],
    tool_params: Mapping[str, Any],
    advise: Callable[[Prepared, Outcome], str],
    n_jobs: int | None,
    key: str,
    copy: bool,
) -> AnnData | None:
    """Run one tool's analysis on the selected data, and store its result under `key`.

    Parameters
    ----------
    analyse
        The tool's computation. It returns the data as it was tested, and the tested tree.
    select_args
        The arguments of `select`, which say what part of `adata` is clustered.
    tool_params
        The options that only this tool has, as they are to be stored.
    advise
        Says what the user can try if there is no cluster.
    """
    check_target(adata, copy=copy)
    check_key(key, _input_columns(select_args))
    validates = tool_params.get("validate", True)
    doing = "validating" if validates else "proposing"
    start_time = logg.info(f"{doing} clusters of `.{select_args['axis']}`")

    with user_workers(n_jobs) as workers, audience.about_clustering(_clustered(select_args)):
        values = read_values(adata, select_args["use"], workers, normalize=normalize)
        units = ""  # a tree of samples resamples genes
        if _clustered(select_args) != "cells":
            units = describe_units(tool_params["donor_key"], select_args["resample_by"])
        study = announce_study(adata, select_args["use"], values, units)
        selection = select(adata, values, workers, **select_args)
        prepared, outcome = analyse(selection, workers)
        advice = advise(prepared, outcome)

    # These come before the result is written, since the warnings so far are stored with it.
    if outcome.caveat is not None:
        warn(outcome.caveat)
    if not validates and outcome.clusters.any():
        log_warning(NOT_VALIDATED_IN_FULL)

    if copy:
        adata = adata.copy()
    params = {**selection.params, **tool_params, **_test_params(options)}
    params["normalize"] = bool(normalize)
    named = genes_by_name(adata, key) if selection.axis == "var" else {}
    result = store.write_result(adata, key, selection, prepared.flaws, outcome, params, study)
    keep_names(adata, result, named)

    if not result.clusters:
        verdict = "No module was proposed."
        if result.is_validated:
            verdict = f"No cluster was validated at {option_set('alpha', params['alpha'])}."
        logg.warning(f"{verdict} {advice}")
    elif result.unvalidated:
        logg.warning(" ".join(doubts(result)))
    logg.info(_describe_result(result, key), time=start_time)
    return adata if copy else None


def warn_about_input(selection: Selection, prepared: Prepared, options: Options) -> None:
    """Warn of what is left out. A tool calls this before its long computation."""
    if not prepared.kept.all():
        _warn_about_excluded(selection, prepared)
    if selection.n_only_in_raw:
        _warn_about_genes_only_in_raw(selection)
    if options.test.resamples:
        warn_if_too_few(options.n_resamples, options.alpha)


def _clustered(select_args: Mapping[str, Any]) -> audience.Clustered:
    if select_args["axis"] == "var":
        return "genes"
    return "cells" if select_args.get("groupby") is None else "groups"


def _input_columns(select_args: Mapping[str, Any]) -> list[Any]:
    """List the arguments that may name a column, which the result must not overwrite."""
    columns = [value for name, value in select_args.items() if name not in ("axis", "use")]
    columns.extend(select_args["covariates"] or ())
    return columns


def _test_params(options: Options) -> dict[str, Any]:
    """Give the options of the test as plain values, which can be saved to a file."""
    return {
        "n_resamples": int(options.n_resamples),
        "alpha": float(options.alpha),
        "correction": options.correction,
        "holdout": None if options.holdout is None else float(options.holdout),
        "rng": options.seed,
    }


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


def _warn_about_excluded(selection: Selection, prepared: Prepared) -> None:
    is_named = ~prepared.kept
    if selection.axis == "var":  # genes that are not expressed are in all data, and need no cure
        is_named &= prepared.flaws != "all zero"
    if not is_named.any():
        return
    names = selection.data.names[is_named]
    reasons = ", ".join(sorted(set(prepared.flaws[is_named])))
    warn(
        f"Left out {len(names):,} {audience.elements()} that are constant or have too few "
        f"observed values ({reasons}): {listing(names, 5)}. They are listed in the result's "
        "'excluded'."
    )


def _warn_about_genes_only_in_raw(selection: Selection) -> None:
    raw = worded(python="`.raw`", command=".raw")
    cure = worded(python="run on `adata.raw.to_adata()`", command="save .raw as a file of its own")
    message = (
        f"Left out {selection.n_only_in_raw:,} genes that are only in {raw}, since they have "
        f"no row of {annotations_of('var')}. To use them all, {cure}."
    )
    # `.raw` usually has more genes, so this is a surprise only to a user who asked for all.
    if selection.all_genes_asked:
        warn(message)
    else:
        log_warning(message)
