"""The subcommands and their flags.

A subcommand has a row in `SUBCOMMANDS`, and one in `command.TOOLS`. A flag of the analysis has the
name of the tool's argument, and is passed on only if it is given, so the defaults are the tool's.
"""

from __future__ import annotations

from argparse import SUPPRESS, ArgumentParser
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import NoReturn

SUBCOMMANDS = {
    "run": "Cluster genes or samples, and test each clade.",
    "modules": "Find gene modules, each with a p-value.",
    "populations": "Find which groups of cells or samples have a gap between them.",
}
# Written out, since their registries import numba. A test keeps the two alike.
METRIC_CHOICES = ("pearson", "spearman", "cosine", "abs_pearson", "euclidean")
LINKAGE_CHOICES = ("average", "complete", "single", "ward")
PVALUE_CHOICES = ("bootstrap", "count", "gaussian", "au")


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """Print one line, where argparse would print the whole usage."""
        self.exit(2, f"svhc-sc: error: {message} (see `{self.prog} --help`)\n")


def parser() -> ArgumentParser:
    top = _Parser(prog="svhc-sc", description="Find which branches of a dendrogram are real.")
    top.add_argument("--version", action="version", version=version("svhc_sc"))
    subparsers = top.add_subparsers(dest="command", required=True)
    for name, purpose in SUBCOMMANDS.items():
        # Without abbreviations, a new flag cannot break a script.
        own = subparsers.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        _add_file_flags(own)
        _add_analysis_flags(own, name)
    return top


def options_of(subcommand: str) -> list[str]:
    """The names that a subcommand's flags have in Python."""
    subparser = _Parser()
    _add_file_flags(subparser)
    _add_analysis_flags(subparser, subcommand)
    return [action.dest for action in subparser._actions if action.option_strings]


def _add_file_flags(subparser: ArgumentParser) -> None:
    formats = "text, xlsx, GCT, GEO series matrix, 10x (h5, mtx or its folder), h5ad, zarr"
    subparser.add_argument("input", type=Path, help=formats)
    reading = subparser.add_argument_group("reading")
    add = reading.add_argument
    add("--samples", type=Path, metavar="FILE", help="a sample sheet, matched by name")
    add("--transpose", action="store_true", help="the table has samples in rows, not genes")
    add("--names-column", metavar="COLUMN", help="the names' heading or position; 0 for none")
    add_list = partial(add, nargs="+", action="extend")
    add_list("--drop-columns", nargs="*", metavar="COLUMN", help="further columns of annotations")
    add_list("--sample-columns", metavar="COLUMN", help="the samples, or a pattern: 'LFQ*'")
    add_list("--skip-rows", metavar="ROW", help="rows to leave out, by line number or first cell")
    add_list("--na-values", metavar="WORD", help="further words or numbers for a missing value")
    add("--sep", help="the table's separator: a character, 'tab' or 'space' (default: detected)")
    add("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ',' (default: detected)")
    add("--encoding", help="that of text files not in Unicode or cp1252, such as gbk")
    add("--header-line", type=int, metavar="N", help="the line with the column names; 0 for none")
    add("--sheet", help="the sheet of an xlsx file, by name")
    add("--genome", help="one of a 10x file's genomes (default: all)")
    add("--gene-symbols", metavar="COLUMN", help="the gene names to show (default: detected)")
    add("--backed", action="store_true", help="stream an h5ad file instead of loading it")
    add("--n-top-genes", type=int, metavar="N", help="use only the N most variable genes")
    controls = "with --normalize-bulk: scale by these genes alone, such as 'ERCC-*'"
    add("--control-genes", nargs="+", metavar="GENE", help=controls)
    add = reading.add_mutually_exclusive_group().add_argument
    add("--no-normalize", action="store_true", help="take even counts as they are")
    add("--normalize", action="store_true", help="cells' counts: scale to the median total, log1p")
    add("--normalize-bulk", action="store_true", help="bulk counts: filter, size factors, log2")
    add("--log", action="store_true", help="TPM or intensities: take log2(value + 1)")

    add = subparser.add_argument_group("writing").add_argument
    add_file = partial(add, type=Path, metavar="FILE")
    add_file("-o", "--output", help="the data with the result (.h5ad or .zarr)")
    add_file("--report", help="the whole result as one page that works offline (.html)")
    add_file("--table", help="each gene's or sample's cluster (.csv, .tsv or .xlsx)")
    add_file("--clades", help="each clade's p-value (.csv, .tsv or .xlsx)")
    add_file("--newick", help="the tree")
    add_file("--heatmap", help="the heatmap (.png, .pdf or .svg)")
    add_file("--dendrogram", help="the dendrogram (.png, .pdf or .svg)")
    strips = "the heatmaps' strips (default: chosen; alone: none)"
    add("--annotate", nargs="*", metavar="COLUMN", help=strips)
    add("--traceback", action="store_true", help="on an error, show where it arose")


def _add_analysis_flags(subparser: ArgumentParser, command: str) -> None:
    analysis = subparser.add_argument_group("analysis", argument_default=SUPPRESS)
    add = analysis.add_argument
    use = "X (default), raw, layers.KEY or obsm.KEY"
    if command == "run":
        add("--axis", choices=["var", "obs"], help="cluster genes (var, default) or samples (obs)")
        add("--groupby", metavar="COLUMN", help="with --axis obs, cluster these groups' means")
        add("--n-clusters", type=int, metavar="N", help="cut into N clusters, validated or not")
        uncentred = "with --axis obs, the paper's test: genes not centred, any clade may count"
        add("--no-zero-center", dest="zero_center", action="store_false", help=uncentred)
        add("--metric", choices=METRIC_CHOICES, help="default: pearson")
        add("--method", choices=LINKAGE_CHOICES, help="the linkage (default: average)")
        add("--linkage", type=Path, metavar="FILE", help="test this SciPy tree (.npy, or text)")
        add("--pvalue", choices=PVALUE_CHOICES, help="default: bootstrap; au is pvclust's")
        add("--missing", choices=["pairwise", "mean"], help="default: pairwise; mean is faster")
    elif command == "modules":
        add("--min-size", type=int, metavar="N", help="the fewest genes in a module (default: 5)")
        untested = "keep the proposed modules untested, for few samples"
        add("--no-validate", dest="validate", action="store_false", help=untested)
        metrics = "default: pearson; spearman resists outliers"
        add("--metric", choices=["pearson", "spearman"], help=metrics)
        either = analysis.add_mutually_exclusive_group().add_argument
        either("--adjust-depth", metavar="COLUMN", help="each cell's depth (default: detected)")
        either("--no-adjust-depth", dest="adjust_depth", action="store_false", help="ignore depth")
    if command == "populations":
        add("--groupby", metavar="COLUMN", help="the clusters to test (default: find the groups)")
        add("--alpha", type=float, help="the chance of any false split (default: 0.05)")
        use = "an embedding, X, raw or layers.KEY (default: chosen)"
    else:
        add("--n-resamples", type=int, metavar="N", help="default: 1000")
        add("--alpha", type=float, help="the false discovery rate (default: 0.05)")
        add("--correction", choices=["bh", "by", "none"], help="default: bh")
        holdout = f"the data kept to test (default: {'none' if command == 'run' else 0.5})"
        add("--holdout", type=float, metavar="SHARE", help=holdout)
        either = analysis.add_mutually_exclusive_group().add_argument
        either("--donor-key", metavar="COLUMN", default=None, help="the donors (default: detected)")
        either("--resample-by", metavar="COLUMN", help="resample these whole, such as donors")
        either("--no-donors", dest="resample_by", action="store_false", help="count cells instead")

    add("--use", help=use)
    add("--layer", metavar="KEY", help="short for --use layers.KEY")
    add("--mask-obs", metavar="COLUMN", help="a boolean column: the samples to use")
    either = analysis.add_mutually_exclusive_group().add_argument
    either("--mask-var", metavar="COLUMN", help="likewise for genes (default: highly_variable)")
    either("--all-genes", dest="mask_var", action="store_const", const=None, help="mask no genes")
    add("--batch-key", metavar="COLUMN", help="take out the effects of these batches")
    add("--covariates", nargs="+", metavar="COLUMN", help="regress these columns out")
    add("--rng", type=int, metavar="SEED", help="default: 0")
    add("--n-jobs", type=int, metavar="N", help="threads (default: all cores)")
    add("--key-added", metavar="KEY", help="where in the output to store the result")

    if command == "modules":
        add = subparser.add_argument_group("from modules to biology").add_argument
        add("--traits", nargs="*", metavar="COLUMN", help="test the scores on these; alone: all")
        add("--coexpression", metavar="COLUMN", help="compare modules' tightness in these groups")
        add("--baseline", metavar="LEVEL", help="the control (default: detected, or the rest)")
        add("--gene-sets", nargs="+", type=Path, metavar="GMT", help="test for enriched terms")
        add("--background", metavar="GENES", help="theirs: clustered, annotated, all, or a column")
        add("--network", type=Path, metavar="FILE", help="each module's 100 strongest edges")
    elif command == "populations":
        add = subparser.add_argument_group("describing the populations").add_argument
        add("--donor-key", metavar="COLUMN", help="count the donors of each population")
        add("--no-donors", dest="donor_key", action="store_false", default=None, help="count none")
        add("--n-markers", type=int, default=5, metavar="N", help="markers for each (default: 5)")
        add("--summary", type=Path, metavar="FILE", help="a row for each (.csv, .tsv or .xlsx)")
        add("--plot", type=Path, metavar="FILE", help="each gap's evidence (.png, .pdf or .svg)")
