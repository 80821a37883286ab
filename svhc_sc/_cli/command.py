"""One run of the command: read, prepare, analyse, write."""

from __future__ import annotations

import inspect
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from anndata import AnnData
from scanpy import settings

from .. import tl
from .._adata.columns import plain_columns
from .._adata.input.depth import DEPTH_COLUMNS
from .._adata.input.genes import symbols
from .._adata.result.store import read
from .._read.files import describe_shape, read_input
from .._read.gene_sets import read_gene_sets
from .._read.headings import symbol_column
from .._read.names import are_barcodes
from .biology import check_traits, interpret
from .inputs import read_linkage, request_of
from .outputs import Finished, check_outputs, write_outputs
from .prepare import prepare
from .summary import summary
from .wording import Log, Voice

_FIRST_NAMES = 100


def execute(arguments: Namespace, voice: Voice) -> None:
    matplotlib.use("agg")
    with _logging_to(Log(voice)):
        _execute(arguments, voice)


def _execute(arguments: Namespace, voice: Voice) -> None:
    finds_modules = arguments.command == "modules"
    tool: Callable[..., Any] = tl.modules if finds_modules else tl.svhc
    parameters = inspect.signature(tool).parameters
    options = {name: value for name, value in vars(arguments).items() if name in parameters}
    key = options.get("key_added", parameters["key_added"].default)
    options.setdefault("n_jobs", -1)
    if options.get("correction") == "none":
        options["correction"] = None
    gmt_files = getattr(arguments, "gene_sets", None) or []
    sources = [arguments.input, arguments.samples, options.get("linkage"), *gmt_files]
    outputs = check_outputs(arguments, sources)
    if "linkage" in options:
        options["linkage"] = read_linkage(options["linkage"])
    gene_sets = read_gene_sets(gmt_files, "gene_sets") if gmt_files else None

    adata, notes = read_input(request_of(arguments))
    print(describe_shape(adata, arguments.input))
    _tell(notes, voice)
    voice.has_samples = not _has_cells(adata)
    adata, steps = prepare(adata, arguments, options)
    _tell(steps, voice)
    gene_symbols = arguments.gene_symbols or symbol_column(plain_columns(adata, "var"))
    symbols(adata, gene_symbols)  # a wrong column is refused before the work
    if finds_modules:
        check_traits(adata, arguments)
    tool(adata, **options)
    if finds_modules and read(adata, key).flat:
        interpret(adata, key, arguments, options, gene_sets, gene_symbols)
    source = arguments.input.resolve().name
    write_outputs(Finished(adata, key, gene_symbols, source, voice.reword), outputs)
    print(*summary(adata, key, gene_symbols), *(f"Wrote {x}" for x in outputs.values()), sep="\n")


def _tell(lines: list[str], voice: Voice) -> None:
    for line in lines:
        print(f"  {voice.reword(line)}", flush=True)


def _has_cells(adata: AnnData) -> bool:
    return (
        hasattr(getattr(adata, "X", None), "format")  # sparse, in memory or on disk
        or are_barcodes(adata.obs_names[:_FIRST_NAMES])
        or any(name in adata.obs.columns for name in DEPTH_COLUMNS)
    )


@contextmanager
def _logging_to(stream: Log) -> Iterator[None]:
    before, settings.logfile = settings.logfile, stream
    try:
        yield
    finally:
        settings.logfile = before
