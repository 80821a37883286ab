"""Writing the results: all of them whole, or none, and never over the input."""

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
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple

import anndata
import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib import pyplot as plt

from .. import get, pl
from .._adata.columns import first_few
from .._adata.downstream.populations import ORIGINS, read_boundaries
from .._adata.downstream.ranking import (
    MOST_MODULES,
    name_of_change,
    ranked,
    strongest_first,
    trait_findings,
)
from .._adata.input.covariates import describe_depth
from .._adata.input.units import DonorKey
from .._adata.result.derived import best_terms, own_table, significant
from .._adata.result.present import caveats, find_present, with_validation
from .._adata.result.slots import natural_key
from .._adata.result.store import Result, read_result
from .._read.files import is_zarr
from .._read.mtx import find_triplet, is_matrix
from .._report import REPORT_ENDINGS
from .._report.page import write_page

_PART_OF_10X = re.compile(r"(matrix\.mtx|(features|genes|barcodes)\.tsv)(\.gz)?$")
_TABLE_ENDINGS = (".csv", ".tsv", ".txt", ".xlsx")
_FIGURE_ENDINGS = (".png", ".pdf", ".svg")
_DPI = 200


class Analysis(NamedTuple):
    """A finished analysis, from which every output is made."""

    adata: AnnData
    key: str
    gene_symbols: str | None  # the column with the names to show
    input_path: Path
    annotate: list[str] | None  # the heatmaps' strips; None has them chosen
    populations: pd.DataFrame | None = None  # the table of `get.populations`
    donor_key: DonorKey = None  # of the populations


class _Format(NamedTuple):
    write: Callable[[Analysis, Path], None]
    endings: tuple[str, ...] = ()  # with none, any is allowed


def check_outputs(arguments: Namespace, other_inputs: Iterable[Path | None]) -> dict[str, Path]:
    """The files asked for, by flag. Those that cannot be written are refused before any work.

    `other_inputs` are the files that are read besides the data and the sample sheet.
    """
    outputs = {}
    for flag in _FORMATS:
        path = getattr(arguments, flag, None)
        if path is not None:
            outputs[flag] = path

    sources = _files_read(arguments, other_inputs)
    targets = [path.resolve() for path in outputs.values()]
    for flag, path in outputs.items():
        fault = _why_not_writable(path, _FORMATS[flag].endings, sources, targets)
        if fault is not None:
            msg = f"--{flag} {path} {fault}."
            raise ValueError(msg)
    return outputs


def write_outputs(analysis: Analysis, outputs: dict[str, Path]) -> None:
    """Write each file beside its place, and move them there once all are complete."""
    with ExitStack() as cleanup:
        moves = []
        for flag, path in outputs.items():
            target = path.resolve()
            # Not mkdtemp: on Windows its owner-only permissions would move along with the files.
            folder = target.with_name(f".svhc-sc-{secrets.token_hex(8)}")
            cleanup.callback(shutil.rmtree, folder, ignore_errors=True)
            draft = folder / path.name
            try:
                folder.mkdir()
                _FORMATS[flag].write(analysis, draft)
            except Exception as error:
                fault = _system_fault(error)
                if fault and path.suffix.lower() == ".h5ad":
                    atexit.register(os._exit, 1)  # HDF5 would crash as it tidies up
                reason = f"{fault}. Make room, or choose another folder." if fault else error
                msg = f"Nothing was written, since --{flag} {path} failed: {reason}"
                raise OSError(msg) from error
            moves.append((draft, target))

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


def _files_read(arguments: Namespace, other_inputs: Iterable[Path | None]) -> list[Path]:
    named = [arguments.input, arguments.samples, *other_inputs]
    sources = [path for path in named if path is not None and path.exists()]
    # An mtx file comes with lists of genes and cells. If they are not found, reading will say so.
    with suppress(ValueError, OSError):
        if arguments.input.is_dir() or is_matrix(arguments.input):
            sources += find_triplet(arguments.input)
    return [source.resolve() for source in sources]


def _why_not_writable(
    path: Path, endings: tuple[str, ...], sources: list[Path], targets: list[Path]
) -> str | None:
    """`sources` are all files that are read and `targets` all that are written, resolved."""
    target = path.resolve()
    ending = path.suffix.lower()
    if any(_would_overwrite(target, source) for source in sources):
        return "would overwrite the input. Choose another name"
    if endings and ending not in endings:
        return f"must end in {', '.join(endings)}"
    if targets.count(target) > 1:
        return "is named for two outputs"
    if not (target.parent.is_dir() and os.access(target.parent, os.W_OK)):
        return "is in a folder that does not exist, or cannot be written"
    if target.is_dir() and not (ending == ".zarr" and is_zarr(target)):
        return "is a folder. Name a file"
    if target.exists() and not (target.is_file() or target.is_dir()):
        return "is a device or a pipe. Name a file"
    return None


def _would_overwrite(target: Path, source: Path) -> bool:
    if source.is_relative_to(target):
        return True
    if target.exists() and target.samefile(source):  # a hard link
        return True
    if is_zarr(source):
        return target.is_relative_to(source)

    # A file under one of Cell Ranger's names would be read as part of the input next time.
    if source.is_dir():
        folder_of_10x = source
    elif ".mtx" in source.name:
        folder_of_10x = source.parent
    else:
        return False
    return target.parent == folder_of_10x and bool(_PART_OF_10X.search(target.name))


def _write_elements(analysis: Analysis, path: Path) -> None:
    write_table(element_table(analysis.adata, analysis.key, analysis.gene_symbols), path)


def _write_clades(analysis: Analysis, path: Path) -> None:
    for_excel = path.suffix.lower() == ".xlsx"
    write_table(clade_table(analysis.adata, analysis.key, for_excel=for_excel), path)


def _write_network(analysis: Analysis, path: Path) -> None:
    write_table(get.network(analysis.adata, analysis.key, gene_symbols=analysis.gene_symbols), path)


def _write_summary(analysis: Analysis, path: Path) -> None:
    assert analysis.populations is not None
    write_table(population_summary(analysis.populations), path)


def _write_newick(analysis: Analysis, path: Path) -> None:
    clades = read_result(analysis.adata, analysis.key).clades
    support = "au" if "au" in clades else "pvalue"
    newick = get.newick(analysis.adata, analysis.key, support=support)
    path.write_text(newick + "\n", encoding="utf-8")


def _write_heatmap(analysis: Analysis, path: Path) -> None:
    strips: dict[str, Any] = {} if analysis.annotate is None else {"annotate": analysis.annotate}
    pl.svhc_heatmap(
        analysis.adata, analysis.key, gene_symbols=analysis.gene_symbols, show=False, **strips
    )
    _save_figure(path)


def _write_dendrogram(analysis: Analysis, path: Path) -> None:
    pl.svhc_dendrogram(analysis.adata, analysis.key, gene_symbols=analysis.gene_symbols, show=False)
    _save_figure(path)


def _write_evidence(analysis: Analysis, path: Path) -> None:
    pl.populations(analysis.adata, analysis.key, show=False)
    _save_figure(path)


def _save_figure(path: Path) -> None:
    plt.savefig(path, dpi=_DPI)
    plt.close()


def _write_report(analysis: Analysis, path: Path) -> None:
    title = analysis.input_path.resolve().name  # a report is passed on, so it names no folder
    write_page(
        analysis.adata,
        path,
        analysis.key,
        analysis.gene_symbols,
        title,
        analysis.annotate,
        analysis.donor_key,
    )


def _write_data(analysis: Analysis, path: Path) -> None:
    with anndata.settings.override(allow_write_nullable_strings=True), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about future defaults, which the user cannot set here
        if path.suffix.lower() == ".zarr":
            analysis.adata.write_zarr(path)
        else:
            analysis.adata.write_h5ad(path)


# By flag, in the order of writing. The data is last, since a backed AnnData moves to its new file.
_FORMATS = {
    "table": _Format(_write_elements, _TABLE_ENDINGS),
    "clades": _Format(_write_clades, _TABLE_ENDINGS),
    "network": _Format(_write_network, _TABLE_ENDINGS),
    "summary": _Format(_write_summary, _TABLE_ENDINGS),
    "newick": _Format(_write_newick),
    "heatmap": _Format(_write_heatmap, _FIGURE_ENDINGS),
    "dendrogram": _Format(_write_dendrogram, _FIGURE_ENDINGS),
    "plot": _Format(_write_evidence, _FIGURE_ENDINGS),
    "report": _Format(_write_report, REPORT_ENDINGS),
    "output": _Format(_write_data, (".h5ad", ".zarr")),
}


# --- The tables that the command writes ---

# How a formula begins in a spreadsheet: =, +, - or @, also in their full-width forms.
_FORMULA = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r\n]")
_NOT_IN_XLSX = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")  # control characters, which XML forbids
_LONGEST_IN_EXCEL = 32_766  # its limit for a field, less room for an apostrophe


def element_table(adata: AnnData, key: str, gene_symbols: str | None) -> pd.DataFrame:
    """A row for each gene or sample, with its labels and the p-values of its flat cluster."""
    result = read_result(adata, key)
    annotations = getattr(adata, result.axis)
    table = annotations[result.columns].rename_axis("name").reset_index()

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
    return table.iloc[_modules_first(adata, key)]


def _modules_first(adata: AnnData, key: str) -> np.ndarray:
    """An order of the genes: each module's with hubs on top, the other clustered ones, the rest."""
    present = find_present(adata, key)
    module_genes = [
        present.positions[members] for members in present.members_by_centrality.values()
    ]
    clustered_genes = np.sort(present.positions)
    all_genes = np.arange(adata.n_vars)
    # A gene keeps the first of its places.
    return pd.unique(np.concatenate([*module_genes, clustered_genes, all_genes]))


def clade_table(adata: AnnData, key: str, *, for_excel: bool) -> pd.DataFrame:
    """A row for each clade, with its p-values.

    Members are listed for labelled clades only: for all, the file could be gigabytes. A list that
    is too long for Excel goes on in the columns `members_2`, `members_3` and so on.
    """
    table = read_result(adata, key).clades.rename_axis("clade").reset_index()
    longest = _LONGEST_IN_EXCEL if for_excel else np.inf

    columns: dict[str, dict[str, str]] = {"members": {}}  # by heading, then by label
    for label, members in get.clusters(adata, key).items():
        for number, field in enumerate(_join_into_fields(members, longest), start=1):
            heading = "members" if number == 1 else f"members_{number}"
            columns.setdefault(heading, {})[label] = field

    labels = table["label"].astype(object)
    for heading, fields in columns.items():
        table[heading] = labels.map(fields)
    return table


def population_summary(populations: pd.DataFrame) -> pd.DataFrame:
    """The table of `get.populations`, with its lists joined by semicolons."""
    joined = {name: populations[name].map(";".join) for name in ("groups", "markers", "mixed")}
    return populations.assign(**joined).reset_index()


def _join_into_fields(names: list[str], longest: float) -> list[str]:
    """Join the names by semicolons, and start a new field where one would exceed `longest`."""
    fields: list[list[str]] = [[]]
    length = 0  # of the last field, with a semicolon after each name
    for name in names:
        name_length = len(name.encode("utf-16-le", "replace")) // 2  # Excel counts UTF-16 units
        if fields[-1] and length + name_length > longest:
            fields.append([])
            length = 0
        fields[-1].append(name)
        length += name_length + 1
    return [";".join(field) for field in fields]


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write CSV, xlsx or else TSV, by the ending, so that it is safe to open in a spreadsheet."""
    table = table.astype(object).map(_escape_formula).rename(columns=_escape_formula)
    ending = path.suffix.lower()
    if ending == ".xlsx":
        table.map(_replace_control_characters).to_excel(path, index=False, engine="openpyxl")
        return

    separator = "," if ending == ".csv" else "\t"
    # Where the list separator is a semicolon, an unquoted one would start a new field.
    needs_quotes = table.map(_has_semicolon).to_numpy().any()
    quoting = csv.QUOTE_NONNUMERIC if needs_quotes else csv.QUOTE_MINIMAL
    table.to_csv(path, sep=separator, index=False, quoting=quoting)


def _escape_formula(value: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running the text."""
    if isinstance(value, str) and _FORMULA.match(value):
        return f"'{value}"
    return value


def _replace_control_characters(value: Any) -> Any:
    if isinstance(value, str):
        return _NOT_IN_XLSX.sub("\ufffd", value)
    return value


def _has_semicolon(value: Any) -> bool:
    return isinstance(value, str) and ";" in value


# --- What the command prints of its result ---

# The printout is for a first look. The files have everything.
_MOST_CLUSTERS = MOST_MODULES
_MOST_MEMBERS = 6  # of each cluster
_MOST_TRAITS = 3  # of each module


def describe_result(adata: AnnData, key: str, gene_symbols: str | None) -> list[str]:
    """Lines that list the flat clusters, each with its first members, best term and traits."""
    result = read_result(adata, key)
    present = ranked(adata, find_present(adata, key, gene_symbols))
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

    # Each is None if it was not tested.
    terms = best_terms(adata, key)
    if terms is not None:
        terms = terms.reset_index()
    traits = _significant_traits(adata, key)

    changes = own_table(adata, key, "coexpression")
    if changes is not None:
        changes = significant(changes)

    findings = _findings_by_module(terms, traits, changes)
    for label, members in list(clusters.items())[:_MOST_CLUSTERS]:
        mark = ", not validated" if label in result.unvalidated else ""
        mark += f", {present.technical[label]}" if label in present.technical else ""
        size = len(present.members_by_centrality[label])
        lines.append(f"  {label} ({size:,}{mark}): {first_few(members, _MOST_MEMBERS)}")
        lines += [f"      {finding}" for finding in findings[label]]
    if len(clusters) > _MOST_CLUSTERS:
        lines.append(f"  and {len(clusters) - _MOST_CLUSTERS:,} more")

    if traits is not None:
        lines.append(f"Modules that follow a trait, the strongest first: {_modules_in(traits)}")
    if changes is not None:
        lines.append(
            f"Modules that are tighter in one group, the surest first: {_modules_in(changes)}"
        )
    if terms is not None:
        lines.append(
            f"Modules that have an enriched term, the strongest first: {_modules_in(terms)}"
        )
    return lines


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
    for label, row in table.head(_MOST_CLUSTERS).iterrows():
        heading = f"  {label} ({row['size']:,})"
        if label in members:
            kind = (
                f"{result.params['groupby']} " if result.groupby else ""
            )  # its groups may be numbers
            heading += f": {kind}{first_few(members[label], _MOST_MEMBERS)}"
        lines.append(heading)
        lines += [f"      {finding}" for finding in _findings_of_population(label, row)]
    if len(table) > _MOST_CLUSTERS:
        lines.append(f"  and {len(table) - _MOST_CLUSTERS:,} more")

    lines += _describe_boundaries(result)
    if result.mixed_groups:
        mixed = first_few(result.mixed_groups, _MOST_CLUSTERS)
        lines.append(f"Mixed groups, which straddle a gap: {mixed}")
    if result.outliers:
        outliers = first_few(result.outliers, _MOST_MEMBERS)
        lines.append(f"Outliers ({len(result.outliers):,}): {outliers}")
    lines.append("No gap was shown within any population, which does not mean that it is uniform.")
    return lines


def _findings_of_population(label: str, row: pd.Series) -> list[str]:
    findings = []
    if row["connected"] != label:
        findings.append(f"connected: {row['connected']}")
    if pd.notna(row["inner_pvalue_adj"]):
        findings.append(f"within it: no gap shown, adjusted p = {row['inner_pvalue_adj']:.2g}")
    if row["markers"]:
        findings.append(f"markers: {first_few(row['markers'], _MOST_MEMBERS)}")
    for kind, plural in ORIGINS.items():
        if row.get(f"n_{plural}"):
            main = f"{row[f'main_{kind}_share']:.0%} from {row[f'main_{kind}']}"
            mark = f" (one {kind})" if row[f"one_{kind}"] else ""
            findings.append(f"{plural}: {row[f'n_{plural}']:,}, with {main}{mark}")
    return findings


def _describe_boundaries(result: Result) -> list[str]:
    holding = [boundary for boundary in read_boundaries(result) if boundary.holds]
    lines = ["Boundaries, between the closest populations at each fork:"] if holding else []
    for boundary in holding[:_MOST_CLUSTERS]:
        pair = sorted(result.clades["label"].iloc[[boundary.near, boundary.far]], key=natural_key)
        lines.append(
            f"  {' and '.join(pair)}: {boundary.verdict}, adjusted p = {boundary.pvalue_adj:.2g}, "
            f"separation {boundary.separation:.2f}"
        )
    if len(holding) > _MOST_CLUSTERS:
        lines.append(f"  and {len(holding) - _MOST_CLUSTERS:,} more")
    return lines


def _significant_traits(adata: AnnData, key: str) -> pd.DataFrame | None:
    table = own_table(adata, key, "traits")
    return None if table is None else strongest_first(significant(table))


def _findings_by_module(
    terms: pd.DataFrame | None, traits: pd.DataFrame | None, changes: pd.DataFrame | None
) -> defaultdict[str, list[str]]:
    findings = defaultdict(list)
    if terms is not None:
        for row in terms.itertuples():
            findings[row.module].append(f"{row.term} (adjusted p = {row.pvalue_adj:.2g})")
    if traits is not None:
        for label, phrases in trait_findings(traits, "r = {:.2f}".format).items():
            findings[label] += phrases[:_MOST_TRAITS]
    if changes is not None:
        for row in changes.groupby("module").head(_MOST_TRAITS).itertuples():
            change = name_of_change(row.group, row.versus, row.difference)
            findings[row.module].append(f"{change} (adjusted p = {row.pvalue_adj:.2g})")
    return findings


def _modules_in(table: pd.DataFrame) -> str:
    return first_few(table["module"].unique().tolist(), _MOST_CLUSTERS)
