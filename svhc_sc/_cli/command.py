"""What each subcommand does: check, read, analyse, write."""

from __future__ import annotations

import inspect
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any, TextIO

import matplotlib
import numpy as np
import pandas as pd
from anndata import AnnData
from scanpy import settings

from .. import get, tl
from .._adata.columns import column, listing
from .._adata.downstream.design import StudyDesign, default_traits, find_level, refuse_baseline
from .._adata.input.genes import better_column, count_in_any_case, symbols
from .._adata.messages import recording, warn
from .._adata.result import slots as history
from .._adata.result.store import read_result
from .._core.runtime.audience import CommandLine, cell_noun, check_integer
from .._read import describe_shape, read, read_input
from .._read.cells import Request, lines_of
from .._read.gene_sets import read_libraries
from .._read.kind import is_single_cell
from .._read.names import stored_heading, symbols_to_show
from .outputs import Analysis, check_outputs, describe_populations, describe_result, write_outputs
from .preprocessing import preprocess

TOOLS: dict[str, Any] = {"run": tl.svhc, "modules": tl.modules, "populations": tl.populations}


def execute(arguments: Namespace, command_line: CommandLine, log: TextIO) -> None:
    matplotlib.use("agg")  # figures only go to files, and there may be no display
    previous_log, settings.logfile = settings.logfile, log
    try:
        _analyse(arguments, command_line)
    finally:
        settings.logfile = previous_log


def _analyse(arguments: Namespace, command_line: CommandLine) -> None:
    """All that can be checked is checked first, since the analysis may be long."""
    outputs = check_outputs(arguments)
    if "linkage" in arguments:
        arguments.linkage = _read_linkage(arguments.linkage, arguments.encoding)
    if getattr(arguments, "gene_sets", None):
        arguments.gene_sets = read_libraries(arguments.gene_sets, "gene_sets", arguments.encoding)
    if "n_markers" in arguments:
        check_integer("n_markers", arguments.n_markers, 0)

    adata, notes = read_input(Request(path=arguments.input, **_flags_for(read, arguments)))
    print(describe_shape(adata, arguments.input), *notes, sep="\n  ", flush=True)
    command_line.has_samples = arguments.normalize_bulk or not is_single_cell(adata)
    _accept_own_headings(adata, arguments)
    options = _tool_options(arguments)
    adata, steps = preprocess(adata, arguments, options)
    for step in steps:
        print(f"  {step}", flush=True)
    _check_names(adata, arguments)
    gene_symbols = symbols_to_show(adata, arguments.gene_symbols)
    symbols(adata, gene_symbols)  # refuses a wrong column
    if arguments.command == "modules":
        _check_trait_flags(adata, arguments)

    TOOLS[arguments.command](adata, **options)

    analysis = Analysis(adata, options["key_added"], gene_symbols, arguments)
    if arguments.command == "modules" and read_result(adata, analysis.key).flat:
        _test_traits(analysis, options["n_jobs"])
        if arguments.gene_sets:
            _test_gene_sets(analysis)
    if arguments.command == "populations":
        analysis.populations = _tabulate_populations(analysis)
        lines = describe_populations(adata, analysis.key, analysis.populations)
    else:
        lines = describe_result(adata, analysis.key, gene_symbols)
    write_outputs(analysis, outputs)
    print(*lines, *(f"Wrote {path}" for path in outputs.values()), sep="\n")


def _read_linkage(path: Path, encoding: str | None) -> np.ndarray:
    """Read a SciPy linkage from .npy, or from text with commas or spaces between its columns."""
    try:
        if path.suffix == ".npy":
            return np.load(path, allow_pickle=False)
        return np.loadtxt([line.replace(",", " ") for line in lines_of(path, encoding)], ndmin=2)
    except ValueError as error:
        msg = f"--linkage {path} is not four columns of numbers without a header: {error}"
        raise ValueError(msg) from None


def _flags_for(function: Callable[..., Any], arguments: Namespace) -> dict[str, Any]:
    parameters = inspect.signature(function).parameters
    return {name: value for name, value in vars(arguments).items() if name in parameters}


def _tool_options(arguments: Namespace) -> dict[str, Any]:
    tool = TOOLS[arguments.command]
    # The tool's own default for `n_jobs` is scanpy's setting, which has no flag.
    options = {"key_added": inspect.signature(tool).parameters["key_added"].default, "n_jobs": -1}
    options |= _flags_for(tool, arguments)
    # What a flag has normalised, the tool must not normalise again.
    flags = (arguments.no_normalize, arguments.normalize, arguments.normalize_bulk, arguments.log)
    options["normalize"] = not any(flags)
    if options.get("correction") == "none":
        options["correction"] = None
    return options


def _accept_own_headings(adata: AnnData, arguments: Namespace) -> None:
    """Let flags name a column as its file does, though "mg/dl" is stored as "mg_dl"."""
    stored = {*adata.obs.columns, *adata.var.columns}

    def as_stored(value: Any) -> Any:
        if isinstance(value, list):
            return [as_stored(item) for item in value]
        is_renamed = isinstance(value, str) and "/" in value and stored_heading(value) in stored
        return stored_heading(value) if is_renamed else value

    vars(arguments).update({name: as_stored(value) for name, value in vars(arguments).items()})


def _check_names(adata: AnnData, arguments: Namespace) -> None:
    # Tables get unique names as they are read, but h5ad and zarr files are taken as they are.
    for noun, names in ((cell_noun(), adata.obs_names), ("gene", adata.var_names)):
        if not names.is_unique:
            repeated = names[names.duplicated()].unique()
            warn(
                f"{len(repeated):,} {noun} names are repeated: {listing(repeated, 5)}. To tell "
                "them apart in the results, make them unique in the file."
            )
    for name in arguments.annotate or ():
        column(adata, "obs", name, "annotate")
    if isinstance(arguments.donor_key, str):
        column(adata, "obs", arguments.donor_key, "donor_key")


def _check_trait_flags(adata: AnnData, arguments: Namespace) -> None:
    tested = [] if arguments.traits is None else _trait_columns(adata, arguments)
    if arguments.coexpression is not None:
        tested.append(column(adata, "obs", arguments.coexpression, "coexpression"))
    if arguments.donor_key is None and {"resample_by", "mask_obs"}.isdisjoint(vars(arguments)):
        design = StudyDesign.of(adata, None, None, None)
        for values in tested if arguments.traits != [] else []:
            design.check_replicated(adata, values, np.arange(adata.n_obs))
    if arguments.baseline is not None and _baseline_of(tested, arguments) is None:
        if arguments.traits is not None or arguments.coexpression is not None:
            raise refuse_baseline(arguments.baseline, tested)
        msg = "--baseline is a level of --traits or --coexpression. Pass one of those."
        raise ValueError(msg)
    if arguments.background is not None and not arguments.gene_sets:
        msg = "--background is for the test of --gene-sets. Pass those too."
        raise ValueError(msg)


def _trait_columns(adata: AnnData, arguments: Namespace) -> list[pd.Series]:
    names = arguments.traits or default_traits(adata, np.arange(adata.n_obs), [arguments.donor_key])
    return [column(adata, "obs", name, "traits") for name in names]


def _baseline_of(columns: list[pd.Series], arguments: Namespace) -> str | None:
    """--baseline if one of the columns has that level. It may be meant for the other test alone."""
    level = arguments.baseline
    is_found = level is not None and any(find_level(x, level) is not None for x in columns)
    return level if is_found else None


def _test_traits(analysis: Analysis, n_jobs: int) -> None:
    """Score the modules, and test them against --traits and --coexpression."""
    adata, arguments = analysis.adata, analysis.arguments
    try:
        tl.score_modules(adata, analysis.key, n_jobs=n_jobs)
    except ValueError as error:
        # Scoring reads the masked cells too, so it can fail where the search did not. That should
        # not cost the modules, unless the scores were asked for.
        if arguments.traits is not None:
            raise
        warn(f"The modules were not scored. {error}")
    shared = {"key": analysis.key, "donor_key": arguments.donor_key}
    if arguments.traits is not None:  # the flag alone means all
        baseline = _baseline_of(_trait_columns(adata, arguments), arguments)
        tl.module_traits(adata, arguments.traits or None, baseline=baseline, **shared)
    if (groupby := arguments.coexpression) is not None:
        baseline = _baseline_of([column(adata, "obs", groupby, "coexpression")], arguments)
        tl.module_coexpression(adata, groupby, baseline=baseline, n_jobs=n_jobs, **shared)


def _test_gene_sets(analysis: Analysis) -> None:
    """Match them through --gene-symbols, or else through the names that fit them best."""
    adata, arguments, names = analysis.adata, analysis.arguments, analysis.gene_symbols
    sets, background = arguments.gene_sets, arguments.background
    if arguments.gene_symbols is None:
        genes = {gene for library in sets for gene in library.genes}
        n_matches = {x: count_in_any_case(genes, symbols(adata, x)) for x in (names, None)}
        best = max(n_matches, key=n_matches.__getitem__)  # on a tie, the shown names
        names = better_column(adata, genes, n_matches[best]) or best
    tl.module_enrichment(adata, sets, analysis.key, gene_symbols=names, background=background)


@recording
def _tabulate_populations(analysis: Analysis) -> pd.DataFrame:
    adata, key, arguments = analysis.adata, analysis.key, analysis.arguments
    options = {"donor_key": arguments.donor_key, "n_markers": arguments.n_markers}
    table = get.populations(adata, key, gene_symbols=analysis.gene_symbols, **options)
    history.extend(adata, [])  # so that the report has the warning about donors too
    return table
