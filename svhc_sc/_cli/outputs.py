"""The files that the command writes, whole or not at all and never over the input; its printout."""

from __future__ import annotations

import atexit
import csv
import os
import re
import secrets
import shutil
import warnings
from argparse import Namespace
from collections import defaultdict
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import anndata
import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib import pyplot as plt

from .. import get, pl
from .._adata.columns import first_few
from .._adata.downstream import ranking
from .._adata.downstream.populations import ORIGINS, read_boundaries
from .._adata.downstream.ranking import MOST_MODULES
from .._adata.input.covariates import describe_depth
from .._adata.result.derived import best_terms, own_table, significant
from .._adata.result.present import caveats, find_present, with_validation
from .._adata.result.slots import natural_key
from .._adata.result.store import read_result
from .._read import is_zarr
from .._read.mtx import find_triplet, is_matrix
from .._report import REPORT_ENDINGS
from .._report.page import write_page
from ..pl._figures import format_pvalue

_FIGURES = ("heatmap", "dendrogram", "plot")
# By flag, in the order of writing. The data is last, since a backed AnnData moves to its new file.
_ENDINGS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("table", "clades", "network", "summary"), (".csv", ".tsv", ".txt", ".xlsx")),
    "newick": (),  # any
    **dict.fromkeys(_FIGURES, (".png", ".pdf", ".svg")),
    "report": REPORT_ENDINGS,
    "output": (".h5ad", ".zarr"),
}
_DPI = 200
_PART_OF_10X = re.compile(r"(matrix\.mtx|(features|genes|barcodes)\.tsv)(\.gz)?$")
# How a formula begins in a spreadsheet: =, +, - or @, also in their full-width forms.
_FORMULA = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r\n]")
_NOT_IN_XLSX = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")  # control characters, which XML forbids
_LONGEST_IN_EXCEL = 32_766  # its limit for a field, less room for an apostrophe
# The printout is for a first look. The files have everything.
_MOST_MEMBERS = 6  # of each cluster
_MOST_TRAITS = 3  # of each module


@dataclass
class Analysis:
    """A finished analysis, from which every output is made."""

    adata: AnnData
    key: str
    gene_symbols: str | None  # the column with the names to show
    arguments: Namespace
    populations: Any = None  # the table of `get.populations`


def check_outputs(arguments: Namespace) -> dict[str, Path]:
    """The files asked for, by flag. Those that cannot be written are refused."""
    given = vars(arguments)
    named = [arguments.input, arguments.samples, given.get("linkage")]
    named += given.get("gene_sets") or []
    # An mtx file comes with lists of genes and cells. If they are not found, reading will say so.
    with suppress(ValueError, OSError):
        if arguments.input.is_dir() or is_matrix(arguments.input):
            named += find_triplet(arguments.input)
    sources = [path.resolve() for path in named if path is not None and path.exists()]

    outputs = {flag: given[flag] for flag in _ENDINGS if given.get(flag) is not None}
    targets = [path.resolve() for path in outputs.values()]
    for flag, path in outputs.items():
        target, ending = path.resolve(), path.suffix.lower()
        if any(_would_overwrite(target, source) for source in sources):
            fault = "would overwrite the input. Choose another name"
        elif _ENDINGS[flag] and ending not in _ENDINGS[flag]:
            fault = f"must end in {', '.join(_ENDINGS[flag])}"
        elif targets.count(target) > 1:
            fault = "is named for two outputs"
        elif not (target.parent.is_dir() and os.access(target.parent, os.W_OK)):
            fault = "is in a folder that does not exist, or cannot be written"
        elif target.is_dir() and not (ending == ".zarr" and is_zarr(target)):
            fault = "is a folder. Name a file"
        elif target.exists() and not (target.is_file() or target.is_dir()):
            fault = "is a device or a pipe. Name a file"
        else:
            continue
        msg = f"--{flag} {path} {fault}."
        raise ValueError(msg)
    return outputs


def _would_overwrite(target: Path, source: Path) -> bool:
    if source.is_relative_to(target) or (target.exists() and target.samefile(source)):  # or a link
        return True
    if is_zarr(source):
        return target.is_relative_to(source)
    # A file under one of Cell Ranger's names would be read as part of the input next time.
    is_beside_matrix = ".mtx" in source.name and target.parent == source.parent
    return (target.parent == source or is_beside_matrix) and bool(_PART_OF_10X.search(target.name))


def write_outputs(analysis: Analysis, outputs: dict[str, Path]) -> None:
    """Write each file beside its place, and move them there once all are complete."""
    with ExitStack() as cleanup:
        moves = []
        for flag, path in outputs.items():
            target = path.resolve()
            # Not mkdtemp: on Windows its owner-only permissions would move along with the files.
            folder = target.with_name(f".svhc-sc-{secrets.token_hex(8)}")
            cleanup.callback(shutil.rmtree, folder, ignore_errors=True)
            try:
                folder.mkdir()
                _write(analysis, flag, folder / path.name)
            except Exception as error:
                fault = _system_fault(error)
                if fault and path.suffix.lower() == ".h5ad":
                    atexit.register(os._exit, 1)  # HDF5 would crash as it tidies up
                reason = f"{fault}. Make room, or choose another folder." if fault else error
                msg = f"Nothing was written, since --{flag} {path} failed: {reason}"
                raise OSError(msg) from error
            moves.append((folder / path.name, target))

        for draft, target in moves:
            # Only a file can replace a file in one step, and a zarr store is a folder. The old one
            # goes into the draft's folder, and is removed with it.
            if target.is_dir() or (draft.is_dir() and target.exists()):
                target.rename(draft.with_name(f"{draft.name}.old"))
            draft.replace(target)


def _system_fault(error: BaseException | None) -> str | None:
    """Such as "No space left on device", which a writer may have buried under its own errors."""
    while error is not None:
        if isinstance(error, OSError) and error.errno:
            return os.strerror(error.errno)
        error = error.__context__
    return None


def _write(analysis: Analysis, flag: str, path: Path) -> None:
    adata, key, symbols = analysis.adata, analysis.key, analysis.gene_symbols
    arguments, ending = analysis.arguments, path.suffix.lower()
    if flag == "table":
        _write_table(_element_table(adata, key, symbols), path)
    elif flag == "clades":
        longest = _LONGEST_IN_EXCEL if ending == ".xlsx" else np.inf
        _write_table(_clade_table(adata, key, longest), path)
    elif flag == "network":
        _write_table(get.network(adata, key, gene_symbols=symbols), path)
    elif flag == "summary":
        table = analysis.populations
        joined = {name: table[name].map(";".join) for name in ("groups", "markers", "mixed")}
        _write_table(table.assign(**joined).reset_index(), path)
    elif flag == "newick":
        support = "au" if "au" in read_result(adata, key).clades else "pvalue"
        path.write_text(get.newick(adata, key, support=support) + "\n", encoding="utf-8")
    elif flag == "heatmap":
        strips = {} if arguments.annotate is None else {"annotate": arguments.annotate}
        pl.svhc_heatmap(adata, key, gene_symbols=symbols, show=False, **strips)
    elif flag == "dendrogram":
        pl.svhc_dendrogram(adata, key, gene_symbols=symbols, show=False)
    elif flag == "plot":
        pl.populations(adata, key, show=False)
    elif flag == "report":
        title = arguments.input.resolve().name  # a report is passed on, so it names no folder
        donor_key = None if analysis.populations is None else arguments.donor_key
        write_page(adata, path, key, symbols, title, arguments.annotate, donor_key)
    else:
        write = adata.write_zarr if ending == ".zarr" else adata.write_h5ad
        quietly = warnings.catch_warnings(action="ignore")  # of future defaults that no flag sets
        with quietly, anndata.settings.override(allow_write_nullable_strings=True):
            write(path)
    if flag in _FIGURES:
        plt.savefig(path, dpi=_DPI)
        plt.close()


def _element_table(adata: AnnData, key: str, gene_symbols: str | None) -> pd.DataFrame:
    """A row for each gene or sample, with its labels and the p-values of its flat cluster."""
    result = read_result(adata, key)
    table = getattr(adata, result.axis)[result.columns].rename_axis("name").reset_index()
    labels = table[result.key_added].astype(object)
    may_fail = result.params.get("n_clusters") is not None
    for name in ("pvalue", "pvalue_adj", *(["validated"] if may_fail else [])):
        values = result.clades[name]
        table[name] = labels.map({label: values.iloc[row] for label, row in result.flat.items()})
    table = with_validation(table, is_validated=result.is_validated)
    if gene_symbols is not None and result.axis == "var":
        table["symbol"] = adata.var[gene_symbols].to_numpy()
    if result.membership is None:
        return table

    # Each module's genes with hubs on top, then the other clustered ones, then the rest.
    present = find_present(adata, key)
    in_modules = [present.positions[members] for members in present.members_by_centrality.values()]
    order = np.concatenate([*in_modules, np.sort(present.positions), np.arange(adata.n_vars)])
    return table.iloc[pd.unique(order)]


def _clade_table(adata: AnnData, key: str, longest: float) -> pd.DataFrame:
    """A row for each clade, with its p-values.

    Members are listed for labelled clades only: for all, the file could be gigabytes. A list of
    over `longest` characters goes on in the columns `members_2`, `members_3` and so on.
    """
    columns: dict[int, dict[str, list[str]]] = {1: {}}  # the names, by column and label
    for label, members in get.clusters(adata, key).items():
        number, length = 1, 0  # of the current field, with a semicolon after each name
        for name in members:
            n_units = len(name.encode("utf-16-le", "replace")) // 2  # Excel counts UTF-16 units
            if length and length + n_units > longest:
                number, length = number + 1, 0
            columns.setdefault(number, {}).setdefault(label, []).append(name)
            length += n_units + 1

    table = read_result(adata, key).clades.rename_axis("clade").reset_index()
    for number, lists in columns.items():
        fields = {label: ";".join(names) for label, names in lists.items()}
        heading = "members" if number == 1 else f"members_{number}"
        table[heading] = table["label"].astype(object).map(fields)
    return table


def _write_table(table: pd.DataFrame, path: Path) -> None:
    """Write CSV, xlsx or else TSV, by the ending, so that it is safe to open in a spreadsheet."""
    ending = path.suffix.lower()

    def escaped(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        text = f"'{value}" if _FORMULA.match(value) else value  # or a spreadsheet would run it
        return _NOT_IN_XLSX.sub("\ufffd", text) if ending == ".xlsx" else text

    table = table.astype(object).map(escaped).rename(columns=escaped)
    if ending == ".xlsx":
        table.to_excel(path, index=False, engine="openpyxl")
        return
    # Where the list separator is a semicolon, an unquoted one would start a new field.
    needs_quotes = any(isinstance(x, str) and ";" in x for x in table.to_numpy().flat)
    quoting = csv.QUOTE_NONNUMERIC if needs_quotes else csv.QUOTE_MINIMAL
    table.to_csv(path, sep="," if ending == ".csv" else "\t", index=False, quoting=quoting)


def describe_result(adata: AnnData, key: str, gene_symbols: str | None) -> list[str]:
    """Lines that list the flat clusters, each with its first members, best term and traits."""
    result = read_result(adata, key)
    present = ranking.ranked(adata, find_present(adata, key, gene_symbols))
    noun = "clusters" if result.membership is None else "modules"
    kind = f"Validated {noun}" if result.is_validated else f"Proposed {noun}, not validated"
    count = f"{kind}: {len(result.flat) - len(result.unvalidated):,}."
    if n_nested := len(result.clusters) - len(result.flat):
        count += f" Clusters above or within them in the tree: {n_nested:,}."
    lines = [*result.reading, count, *caveats(result)]
    if result.membership is None:
        clusters = get.clusters(adata, key, flat=True, gene_symbols=gene_symbols)
    else:
        lines.append(f"The genes were {describe_depth(result.params['adjust_depth'])}.")
        clusters = {label: present.names[hubs].tolist() for label, hubs in present.hubs().items()}

    findings = defaultdict(list)
    if (terms := best_terms(adata, key)) is not None:
        terms = terms.reset_index()
        for row in terms.itertuples():
            findings[row.module].append(f"{row.term} ({_adjusted_p(row.pvalue_adj)})")
    if (traits := own_table(adata, key, "traits")) is not None:
        traits = ranking.strongest_first(significant(traits))
        for label, phrases in ranking.trait_findings(traits, "r = {:.2f}".format).items():
            findings[label] += phrases[:_MOST_TRAITS]
    if (changes := own_table(adata, key, "coexpression")) is not None:
        changes = significant(changes)
        for row in changes.groupby("module").head(_MOST_TRAITS).itertuples():
            change = ranking.name_of_change(row.group, row.versus, row.difference)
            findings[row.module].append(f"{change} ({_adjusted_p(row.pvalue_adj)})")

    for label, members in list(clusters.items())[:MOST_MODULES]:
        mark = ", not validated" if label in result.unvalidated else ""
        mark += f", {present.technical[label]}" if label in present.technical else ""
        size = len(present.members_by_centrality[label])
        lines.append(f"  {label} ({size:,}{mark}): {first_few(members, _MOST_MEMBERS)}")
        lines += [f"      {finding}" for finding in findings[label]]
    lines += _and_more(len(clusters))
    for table, what in (
        (traits, "follow a trait, the strongest first"),
        (changes, "are tighter in one group, the surest first"),
        (terms, "have an enriched term, the strongest first"),
    ):
        if table is not None:
            modules = first_few(table["module"].unique().tolist(), MOST_MODULES)
            lines.append(f"Modules that {what}: {modules}")
    return lines


def _adjusted_p(pvalue: float) -> str:
    return format_pvalue(pvalue, "adjusted p").replace("−", "-")  # so that it pastes as a number


def describe_populations(adata: AnnData, key: str, table: pd.DataFrame) -> list[str]:
    """Lines that list the populations in `table`, with their first members and markers."""
    result = read_result(adata, key)
    use = result.params["use"]
    source = f"the principal components of {use}"
    if use.startswith("obsm."):
        source = f"the embedding {use.removeprefix('obsm.')}"
    lines = [*result.reading, f"Populations: {len(table):,}, tested in {source}."]

    # The names of many cells would say nothing.
    members = {} if result.has_found_groups else get.clusters(adata, key, flat=True)
    groupby = f"{result.params['groupby']} " if result.groupby else ""  # its groups may be numbers
    for label, row in table.head(MOST_MODULES).iterrows():
        names = f": {groupby}{first_few(members[label], _MOST_MEMBERS)}" if label in members else ""
        lines.append(f"  {label} ({row['size']:,}){names}")
        if row["connected"] != label:
            lines.append(f"      connected: {row['connected']}")
        if pd.notna(pvalue := row["inner_pvalue_adj"]):
            lines.append(f"      within it: no gap shown, {_adjusted_p(pvalue)}")
        if row["markers"]:
            lines.append(f"      markers: {first_few(row['markers'], _MOST_MEMBERS)}")
        for kind, plural in ORIGINS.items():
            if row.get(f"n_{plural}"):
                main = f"{row[f'main_{kind}_share']:.0%} from {row[f'main_{kind}']}"
                mark = f" (one {kind})" if row[f"one_{kind}"] else ""
                lines.append(f"      {plural}: {row[f'n_{plural}']:,}, with {main}{mark}")
    lines += _and_more(len(table))

    holding = [boundary for boundary in read_boundaries(result) if boundary.holds]
    if holding:
        lines.append("Boundaries, between the closest populations at each fork:")
    for boundary in holding[:MOST_MODULES]:
        pair = sorted(result.clades["label"].iloc[[boundary.near, boundary.far]], key=natural_key)
        lines.append(
            f"  {' and '.join(pair)}: {boundary.verdict}, {_adjusted_p(boundary.pvalue_adj)}, "
            f"separation {boundary.separation:.2f}"
        )
    lines += _and_more(len(holding))
    if mixed := result.mixed_groups:
        lines.append(f"Mixed groups, which straddle a gap: {first_few(mixed, MOST_MODULES)}")
    if outliers := result.outliers:
        lines.append(f"Outliers ({len(outliers):,}): {first_few(outliers, _MOST_MEMBERS)}")
    lines.append("No gap was shown within any population, which does not mean that it is uniform.")
    return lines


def _and_more(n: int) -> list[str]:
    return [f"  and {n - MOST_MODULES:,} more"] if n > MOST_MODULES else []
