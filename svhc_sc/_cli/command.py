"""What each subcommand does: check, read, analyse, write.

Each has a driver in `DRIVERS`. A driver first checks all that it can, since the analysis may be
long.
"""

from __future__ import annotations

import inspect
from argparse import Namespace
from collections.abc import Callable, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any, cast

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
from .._read.cells import Request
from .._read.files import describe_shape, read_input
from .._read.gene_sets import Library, read_libraries
from .._read.kind import is_single_cell
from .._read.names import stored_heading, symbols_to_show
from .console import Console, ScanpyLog
from .outputs import Analysis, check_outputs, describe_populations, describe_result, write_outputs
from .preprocessing import preprocess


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


# --- The files that the flags name, and what the command needs to know of the data in them ---


def request_of(arguments: Namespace) -> Request:
    """What to read and how, as `sv.read` would put it."""
    given = vars(arguments) | {"path": arguments.input}
    return Request(**{field.name: given[field.name] for field in fields(Request)})


def accept_own_headings(adata: AnnData, arguments: Namespace, options: dict[str, Any]) -> None:
    """Let flags name a column as its file does, though "mg/dl" is stored as "mg_dl"."""
    stored = {*adata.obs.columns, *adata.var.columns}

    def as_stored(value: Any) -> Any:
        if isinstance(value, list):
            return [as_stored(item) for item in value]
        is_renamed = isinstance(value, str) and "/" in value and stored_heading(value) in stored
        return stored_heading(value) if is_renamed else value

    for values in (vars(arguments), options):
        values.update({name: as_stored(value) for name, value in values.items()})


def read_linkage(path: Path) -> np.ndarray:
    """Read a SciPy linkage from .npy, or from text with commas or spaces between its columns."""
    try:
        if path.suffix == ".npy":
            return np.load(path, allow_pickle=False)
        text = path.read_text(encoding="utf-8-sig")  # Excel begins with a byte order mark
        return np.loadtxt(text.replace(",", " ").splitlines(), ndmin=2)
    except ValueError as error:
        msg = f"--linkage {path} is not four columns of numbers without a header: {error}"
        raise ValueError(msg) from None


def choose_gene_symbols(adata: AnnData, arguments: Namespace) -> str | None:
    """The column with the gene names to show: --gene-symbols, or one headed like symbols."""
    gene_symbols = symbols_to_show(adata, arguments.gene_symbols)
    symbols(adata, gene_symbols)  # refuses a wrong column now, before the analysis
    return gene_symbols


def warn_if_names_repeat(adata: AnnData) -> None:
    """Tables get unique names as they are read, but h5ad and zarr files are taken as they are."""
    for noun, names in ((cell_noun(), adata.obs_names), ("gene", adata.var_names)):
        if not names.is_unique:
            repeated = names[names.duplicated()].unique()
            warn(
                f"{len(repeated):,} {noun} names are repeated: {listing(repeated, 5)}. To tell "
                "them apart in the results, make them unique in the file."
            )


# --- What `svhc-sc modules` does once it has the modules: scores, tests and terms ---


def check_trait_flags(adata: AnnData, arguments: Namespace) -> None:
    """Refuse a wrong flag of the later tests before the search, which may be long."""
    tested = [] if arguments.traits is None else _trait_columns(adata, arguments)
    if arguments.coexpression is not None:
        tested.append(column(adata, "obs", arguments.coexpression, "coexpression"))
    has_tests = arguments.traits is not None or arguments.coexpression is not None

    if arguments.donor_key is not None:
        column(adata, "obs", arguments.donor_key, "donor_key")
    elif not hasattr(arguments, "resample_by") and not hasattr(arguments, "mask_obs"):
        design = StudyDesign.of(adata, None, None, None)
        for values in tested if arguments.traits != [] else []:
            design.check_replicated(adata, values, np.arange(adata.n_obs))
    if arguments.baseline is not None:
        if not has_tests:
            msg = "--baseline is a level of --traits or --coexpression. Pass one of those."
            raise ValueError(msg)
        if _baseline_of(tested, arguments) is None:
            raise refuse_baseline(arguments.baseline, tested)
    if arguments.background is not None and not arguments.gene_sets:
        msg = "--background is for the test of --gene-sets. Pass those too."
        raise ValueError(msg)


def _trait_columns(adata: AnnData, arguments: Namespace) -> list[pd.Series]:
    names = arguments.traits or default_traits(adata, np.arange(adata.n_obs), [arguments.donor_key])
    return [column(adata, "obs", name, "traits") for name in names]


def _baseline_of(columns: list[pd.Series], arguments: Namespace) -> str | None:
    """--baseline if one of the columns has that level. It may be meant for the other test alone."""
    if arguments.baseline is None:
        return None
    has_level = any(find_level(values, arguments.baseline) is not None for values in columns)
    return arguments.baseline if has_level else None


def score_and_test_traits(
    analysis: Analysis, arguments: Namespace, options: Mapping[str, Any]
) -> None:
    """Score the modules, and test them against --traits. `options` are those of the search."""
    wants_traits = arguments.traits is not None
    try:
        tl.score_modules(analysis.adata, analysis.key, n_jobs=options["n_jobs"])
    except ValueError as error:
        # Scoring reads the masked cells too, so it can fail where the search did not. That should
        # not cost the modules, unless the scores were asked for.
        if wants_traits:
            raise
        warn(f"The modules were not scored. {error}")
    if not wants_traits:
        return

    tl.module_traits(
        analysis.adata,
        arguments.traits or None,  # the flag alone means all
        key=analysis.key,
        donor_key=arguments.donor_key,
        baseline=_baseline_of(_trait_columns(analysis.adata, arguments), arguments),
    )


def compare_coexpression(
    analysis: Analysis, arguments: Namespace, options: Mapping[str, Any]
) -> None:
    groups = column(analysis.adata, "obs", arguments.coexpression, "coexpression")
    tl.module_coexpression(
        analysis.adata,
        arguments.coexpression,
        key=analysis.key,
        baseline=_baseline_of([groups], arguments),
        donor_key=arguments.donor_key,
        n_jobs=options["n_jobs"],
    )


def find_enriched_terms(analysis: Analysis, arguments: Namespace, libraries: list[Library]) -> None:
    """Test --gene-sets, through --gene-symbols or else the names that fit them best."""
    gene_symbols = analysis.gene_symbols
    if arguments.gene_symbols is None:
        gene_symbols = _column_that_fits(analysis.adata, libraries, gene_symbols)
    tl.module_enrichment(
        analysis.adata,
        cast("Any", libraries),
        analysis.key,
        gene_symbols=gene_symbols,
        background=arguments.background,
    )


def _column_that_fits(
    adata: AnnData, libraries: list[Library], shown_column: str | None
) -> str | None:
    """The column of `.var` with the kind of name that the sets use; None for `.var_names`."""
    set_genes = {gene for library in libraries for gene in library.genes}
    n_matches = {
        name: count_in_any_case(set_genes, symbols(adata, name)) for name in (shown_column, None)
    }
    best = max(n_matches, key=n_matches.__getitem__)  # on a tie, the shown one
    return better_column(adata, set_genes, n_matches[best]) or best
