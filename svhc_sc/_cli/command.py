"""What each subcommand does: check, read, analyse, write.

Each has a driver in `DRIVERS`. A driver first checks all that it can, since the analysis may be
long.
"""

from __future__ import annotations

import inspect
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib
import pandas as pd
from anndata import AnnData
from scanpy import settings

from .. import get, tl
from .._adata.columns import column
from .._adata.messages import recording
from .._adata.result import history
from .._adata.result.store import read_result
from .._core.runtime.arguments import check_integer
from .._core.runtime.audience import CommandLine
from .._read.files import describe_shape, read_input
from .._read.gene_sets import read_libraries
from .._read.kind import is_single_cell
from .biology import (
    check_trait_flags,
    compare_coexpression,
    find_enriched_terms,
    score_and_test_traits,
)
from .console import Console, ScanpyLog
from .inputs import (
    accept_own_headings,
    choose_gene_symbols,
    read_linkage,
    request_of,
    warn_if_names_repeat,
)
from .outputs import Analysis, check_outputs, write_outputs
from .preprocessing import preprocess
from .printout import describe_populations, describe_result


def execute(arguments: Namespace, command_line: CommandLine, console: Console) -> None:
    matplotlib.use("agg")  # figures only go to files, and there may be no display
    previous_log = settings.logfile
    settings.logfile = ScanpyLog(console)
    try:
        DRIVERS[arguments.command](arguments, command_line)
    finally:
        settings.logfile = previous_log


def _run(arguments: Namespace, command_line: CommandLine) -> None:
    options = _options_for(tl.svhc, arguments)
    linkage_file = options.get("linkage")
    outputs = check_outputs(arguments, other_inputs=[linkage_file])
    if linkage_file is not None:
        options["linkage"] = read_linkage(linkage_file)
    adata = _load(arguments, options, command_line)
    gene_symbols = choose_gene_symbols(adata, arguments)

    tl.svhc(adata, **options)

    _deliver(
        Analysis(adata, options["key_added"], gene_symbols, arguments.input, arguments.annotate),
        outputs,
    )


def _modules(arguments: Namespace, command_line: CommandLine) -> None:
    options = _options_for(tl.modules, arguments)
    key = options["key_added"]
    outputs = check_outputs(arguments, other_inputs=arguments.gene_sets or [])
    libraries = None
    if arguments.gene_sets:
        libraries = read_libraries(arguments.gene_sets, "gene_sets", arguments.encoding)
    adata = _load(arguments, options, command_line)
    gene_symbols = choose_gene_symbols(adata, arguments)
    check_trait_flags(adata, arguments)

    tl.modules(adata, **options)

    analysis = Analysis(adata, key, gene_symbols, arguments.input, arguments.annotate)
    found_modules = bool(read_result(adata, key).flat)
    if found_modules:
        score_and_test_traits(analysis, arguments, options)
        if arguments.coexpression is not None:
            compare_coexpression(analysis, arguments, options)
        if libraries is not None:
            find_enriched_terms(analysis, arguments, libraries)
    _deliver(analysis, outputs)


def _populations(arguments: Namespace, command_line: CommandLine) -> None:
    options = _options_for(tl.populations, arguments)
    key = options["key_added"]
    outputs = check_outputs(arguments, other_inputs=[])
    check_integer("n_markers", arguments.n_markers, 0)
    adata = _load(arguments, options, command_line)
    gene_symbols = choose_gene_symbols(adata, arguments)
    if isinstance(arguments.donor_key, str):
        column(adata, "obs", arguments.donor_key, "donor_key")  # refuses a wrong one now

    tl.populations(adata, **options)

    analysis = Analysis(adata, key, gene_symbols, arguments.input, arguments.annotate)
    table = _tabulate_populations(analysis, arguments)
    _deliver(analysis._replace(populations=table, donor_key=arguments.donor_key), outputs)


DRIVERS: dict[str, Callable[[Namespace, CommandLine], None]] = {
    "run": _run,
    "modules": _modules,
    "populations": _populations,
}


@recording
def _tabulate_populations(analysis: Analysis, arguments: Namespace) -> pd.DataFrame:
    table = get.populations(
        analysis.adata,
        analysis.key,
        donor_key=arguments.donor_key,
        n_markers=arguments.n_markers,
        gene_symbols=analysis.gene_symbols,
    )
    history.extend(analysis.adata, [])  # so that the report has the warning about donors too
    return table


def _options_for(tool: Callable[..., Any], arguments: Namespace) -> dict[str, Any]:
    """The flags that are arguments of the tool, as it takes them."""
    parameters = inspect.signature(tool).parameters
    options = {name: value for name, value in vars(arguments).items() if name in parameters}
    options.setdefault("key_added", parameters["key_added"].default)
    options.setdefault("n_jobs", -1)  # the tool's default is scanpy's setting, which has no flag
    # A flag that normalises the data itself has the last word too.
    flags = (arguments.no_normalize, arguments.normalize, arguments.normalize_bulk, arguments.log)
    options["normalize"] = not any(flags)
    if options.get("correction") == "none":
        options["correction"] = None
    return options


def _load(arguments: Namespace, options: dict[str, Any], command_line: CommandLine) -> AnnData:
    """Read and preprocess the input, and print what was done. `options` are changed to fit."""
    adata, notes = read_input(request_of(arguments))
    print(describe_shape(adata, arguments.input), flush=True)
    _print_indented(notes)
    command_line.has_samples = arguments.normalize_bulk or not is_single_cell(adata)
    accept_own_headings(adata, arguments, options)

    adata, steps = preprocess(adata, arguments, options)
    _print_indented(steps)
    warn_if_names_repeat(adata)
    for name in arguments.annotate or ():
        column(adata, "obs", name, "annotate")  # refuses a wrong one now
    return adata


def _deliver(analysis: Analysis, outputs: dict[str, Path]) -> None:
    """Write the files, and print the result."""
    write_outputs(analysis, outputs)
    if analysis.populations is None:
        lines = describe_result(analysis.adata, analysis.key, analysis.gene_symbols)
    else:
        lines = describe_populations(analysis.adata, analysis.key, analysis.populations)
    for line in lines:
        print(line)
    for path in outputs.values():
        print(f"Wrote {path}")


def _print_indented(lines: list[str]) -> None:
    for line in lines:
        print(f"  {line}", flush=True)
