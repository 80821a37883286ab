"""What the command prints of its result."""

from __future__ import annotations

from collections import defaultdict

import pandas as pd
from anndata import AnnData

from .. import get
from .._adata.columns import first_few
from .._adata.downstream.findings import name_of_change, strongest_first, trait_findings
from .._adata.downstream.populations import ORIGINS, read_boundaries
from .._adata.downstream.ranking import MOST_MODULES, ranked
from .._adata.input.depth import describe_depth
from .._adata.result.colors import natural_key
from .._adata.result.derived import best_terms, own_table, significant
from .._adata.result.present import find_present
from .._adata.result.store import Result, read_result
from .._adata.result.unvalidated import doubts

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
    lines = [*result.reading, count, *doubts(result)]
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
