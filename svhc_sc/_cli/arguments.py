"""The command's flags. Those of the analysis are passed on only if given, under the API's names."""

from __future__ import annotations

import argparse
from importlib.metadata import version
from pathlib import Path
from typing import NoReturn

# Written out, since their registries import numba. A test keeps the two alike.
METRICS = ("pearson", "spearman", "cosine", "abs_pearson", "euclidean")
LINKAGES = ("average", "complete", "single", "ward")
PVALUE_METHODS = ("bootstrap", "count", "gaussian", "au")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"svhc-sc: error: {message} (see `{self.prog} --help`)\n")


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="svhc-sc", description="Find which branches of a dendrogram are real.")
    top.add_argument("--version", action="version", version=version("svhc_sc"))
    commands = top.add_subparsers(dest="command", required=True)
    for name, purpose in (
        ("run", "Cluster genes or samples, and test each clade."),
        ("modules", "Find gene modules, each with a held-out p-value."),
    ):
        # Without abbreviations, a new flag cannot break a script.
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        _add_flags(command, name)
    return top


def options_of(name: str) -> list[str]:
    """The names that a command's flags have in Python."""
    _add_flags(command := _Parser(), name)
    return [action.dest for action in command._actions if action.option_strings]


def _add_flags(command: argparse.ArgumentParser, name: str) -> None:
    _add_input(command)
    _add_output(command)
    _add_analysis(command, name)
    if name == "modules":
        _add_biology(command)


def _add_input(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "input",
        type=Path,
        help="text, xlsx, GCT, GEO series matrix, 10x (h5, mtx or its folder), h5ad, zarr",
    )
    add = command.add_argument_group("reading").add_argument
    add("--samples", type=Path, metavar="FILE", help="a sample sheet, matched by name")
    add("--transpose", action="store_true", help="the table has samples in rows, not genes")
    add("--names-column", metavar="COLUMN", help="the names' heading or position; 0 for none")
    add("--drop-columns", nargs="*", metavar="COLUMN", help="further columns that are annotations")
    add("--sep", help="the table's separator: a character, 'tab' or 'space' (default: detected)")
    add("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ',' (default: detected)")
    add("--encoding", help="the table's encoding, such as cp1250 (default: detected)")
    add("--header-line", type=int, metavar="N", help="the line with the column names; 0 for none")
    add("--sheet", help="the sheet of an xlsx file, by name")
    add("--genome", help="one of a 10x file's genomes (default: all)")
    add("--gene-symbols", metavar="COLUMN", help="the gene names to show (default: detected)")
    add("--backed", action="store_true", help="stream an h5ad file instead of loading it")
    add("--normalize", action="store_true", help="scale counts to the median total, then log1p")
    add("--n-top-genes", type=int, metavar="N", help="use only the N most variable genes")


def _add_output(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("writing").add_argument
    for flags, what in (
        (("-o", "--output"), "the data with the result (.h5ad or .zarr)"),
        (("--report",), "the whole result as one page that works offline (.html)"),
        (("--table",), "each element's clusters (.csv, .tsv or .xlsx)"),
        (("--clades",), "each clade's p-value (.csv, .tsv or .xlsx)"),
        (("--newick",), "the tree"),
        (("--heatmap",), "the heatmap (.png, .pdf or .svg)"),
        (("--dendrogram",), "the dendrogram (.png, .pdf or .svg)"),
    ):
        add(*flags, type=Path, metavar="FILE", help=what)
    add("--traceback", action="store_true", help="on an error, show where it arose")


def _add_analysis(command: argparse.ArgumentParser, name: str) -> None:
    group = command.add_argument_group("analysis", argument_default=argparse.SUPPRESS)
    add = group.add_argument
    if name == "run":
        add("--axis", choices=["var", "obs"], help="cluster genes (var, default) or samples (obs)")
        add("--groupby", metavar="COLUMN", help="with --axis obs, cluster these groups' means")
        add("--metric", choices=list(METRICS), help="default: pearson")
        add("--method", choices=list(LINKAGES), help="the linkage (default: average)")
        add("--linkage", type=Path, metavar="FILE", help="test this SciPy tree (.npy, or text)")
        add("--pvalue", choices=list(PVALUE_METHODS), help="default: bootstrap; au is pvclust's")
        add("--missing", choices=["pairwise", "mean"], help="default: pairwise; mean is faster")
    else:
        add("--min-size", type=int, metavar="N", help="the fewest genes in a module (default: 5)")
        add("--metric", choices=METRICS[:2], help="default: pearson; spearman resists outliers")
        depth = group.add_mutually_exclusive_group().add_argument
        depth("--adjust-depth", metavar="COLUMN", help="each cell's depth (default: detected)")
        depth("--no-adjust-depth", dest="adjust_depth", action="store_false", help="ignore depth")
    add("--use", help="X (default), raw, layers.KEY or obsm.KEY")
    add("--layer", metavar="KEY", help="short for --use layers.KEY")
    add("--mask-obs", metavar="COLUMN", help="a boolean column: the samples to use")
    masks = group.add_mutually_exclusive_group().add_argument
    masks("--mask-var", metavar="COLUMN", help="likewise for genes (default: highly_variable)")
    masks("--all-genes", dest="mask_var", action="store_const", const=None, help="mask no genes")
    add("--n-resamples", type=int, metavar="N", help="default: 1000")
    add("--alpha", type=float, help="the false discovery rate (default: 0.05)")
    add("--correction", choices=["bh", "by", "none"], help="default: bh")
    held = "none" if name == "run" else "0.5"
    add("--holdout", type=float, metavar="SHARE", help=f"records kept to test (default: {held})")
    add("--resample-by", metavar="COLUMN", help="resample these groups, such as donors, whole")
    add("--batch-key", metavar="COLUMN", help="centre within these batches")
    add("--covariates", nargs="+", metavar="COLUMN", help="regress these columns out")
    add("--rng", type=int, metavar="SEED", help="default: 0")
    add("--n-jobs", type=int, metavar="N", help="threads (default: all cores)")
    add("--key-added", metavar="KEY", help="where in the output to store the result")


def _add_biology(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("from modules to biology").add_argument
    add("--traits", nargs="*", metavar="COLUMN", help="test the scores against these; alone: all")
    add("--donor-key", metavar="COLUMN", help="the units of that test (default: --resample-by)")
    add("--gene-sets", nargs="+", type=Path, metavar="GMT", help="test for enriched terms")
