"""The text, tables and figures that fill `template.html`, a page that needs nothing else."""

from __future__ import annotations

import io
import secrets
import shutil
from base64 import b64encode
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from hashlib import sha256
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup
from matplotlib import pyplot as plt
from matplotlib.figure import Figure
from scanpy import settings
from scipy.stats import chi2_contingency

from .. import get, pl
from .._adata.columns import column, first_few, listing, names_of
from .._adata.downstream import populations, ranking
from .._adata.downstream.design import default_traits
from .._adata.downstream.ranking import MOST_MODULES, strongest_first
from .._adata.downstream.traits import name_of_test
from .._adata.input.covariates import DEPTH_COLUMNS, describe_depth
from .._adata.input.genes import symbols
from .._adata.input.units import DonorKey
from .._adata.result import derived, slots
from .._adata.result.derived import SIGNIFICANT, significant
from .._adata.result.present import (
    NOT_VALIDATED_IN_FULL,
    caption,
    caveats,
    find_present,
    with_term_captions,
)
from .._core.runtime.audience import cells_or_samples, option
from .._read.kind import in_words_of
from .._read.names import heads_samples, symbols_to_show
from ..pl._clusters import current_cluster_colors, levels_in_order
from ..pl._figures import format_correlation, format_pvalue
from .privacy import with_levels_numbered

_NAMES_IN_OVERVIEW = 5  # members or markers
_MARKERS_IN_DETAILS = 25
_MOST_NAMED = 12  # groups, traits or a term's genes, in one list
_LONGEST_NAME = 150  # characters, of a term or a trait
# These keep the page small enough for a mail. Rows are those of terms, or those of traits.
_MOST_ROWS_PER_CLUSTER = 10
_MOST_ROWS_IN_ALL = 4000

_JINJA = Environment(
    loader=PackageLoader(__package__, "."),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_JINJA.globals.update(MOST_MODULES=MOST_MODULES, SIGNIFICANT=SIGNIFICANT, option=option)
_JINJA.filters.update(listing=listing, first_few=first_few, number="{:,}".format)
_JINJA.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "ensure_ascii": False}


def write_page(
    adata: AnnData,
    path: Path,
    key: str,
    gene_symbols: str | None,
    title: str | None,
    annotate: Sequence[str] | None,
    donor_key: DonorKey = None,
) -> None:
    for name in annotate or ():
        column(adata, "obs", name, "annotate")  # a figure would only say that it was not drawn
    shown, numbered = with_levels_numbered(adata, annotate or ())
    script = files(__package__).joinpath("search.js").read_text("utf-8")
    with in_words_of(shown):
        subject = Subject(adata, shown, key, symbols_to_show(adata, gene_symbols), annotate)
        result = subject.result
        if result.is_populations:
            parts = _population_parts(subject, _origin_marks(adata, key, donor_key))
        else:
            parts = _cluster_parts(subject)
        page = _JINJA.get_template("template.html").render(
            parts,
            subject=subject,
            title=title or parts["title"],
            history=slots.entries(shown, "steps"),
            numbered=numbered,
            options=[(name, _format_option(x)) for name, x in sorted(result.params.items())],
            warnings=_warnings(shown, result.key),
            figures=_figures(subject),
            index=_search_index(subject),
            style=files(__package__).joinpath("style.css").read_text("utf-8"),
            script=script,
            script_hash=b64encode(sha256(script.encode()).digest()).decode(),
        )
    _write_atomically(path, page)


def _write_atomically(path: Path, page: str) -> None:
    """Write beside the file and then replace it, so that a failure leaves what was there."""
    target = path.resolve()
    draft = target.with_name(f".svhc-sc-{secrets.token_hex(8)}")
    try:
        draft.write_text(page, encoding="utf-8", errors="replace")
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:  # it names the draft, or on a full disk no file
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        draft.unlink(missing_ok=True)


class Subject:
    """The result that a report is about, with the tables that were derived from it."""

    def __init__(
        self,
        adata: AnnData,
        shown: AnnData,
        key: str,
        gene_symbols: str | None,
        annotate: Sequence[str] | None,
    ) -> None:
        found = find_present(shown, key, gene_symbols)
        self.result = result = found.result
        self.has_modules = result.membership is not None
        # Of the modules' scores, that batch, donor and depth explain.
        self.shares = ranking.explained_shares(adata, found) if self.has_modules else None
        self.present = present = ranking.ranked(adata, found, self.shares)
        self.adata = adata = shown  # from here on, without what may name people
        self.gene_symbols = gene_symbols
        self.annotate = annotate  # the heatmaps' strips; None has them chosen
        self.key = result.key
        self.colors = current_cluster_colors(adata, present)
        # The HTML id of each flat cluster's section, by label, in the order of the page.
        self.anchors = {x: f"c{index}" for index, x in enumerate(present.members_by_centrality)}
        self.terms = derived.own_table(adata, result.key, "enrichment")
        self.traits = derived.own_table(adata, result.key, "traits")
        self.changes = derived.own_table(adata, result.key, "coexpression")

        self.cluster_noun = "module" if self.has_modules else "cluster"
        if result.is_populations:
            self.cluster_noun = "population"
        self.cells = "samples" if result.groupby is None else cells_or_samples()
        self.element_noun = "sample" if result.groupby is None else "group"
        if result.axis == "var":
            self.element_noun = "gene"

    def caption(self, label: str) -> str:
        return caption(label, self.present.cluster_names)

    def with_swatch(self, label: str) -> Markup:
        text = self.present.marked(label, self.caption(label))
        return Markup('<i style="background:{}"></i>{}').format(self.colors[label], text)

    def links(self, labels: Sequence[str]) -> pd.DataFrame:
        """The overview's first column. Its type is object, since pandas' strings are no Markup."""
        link = Markup('<a href="#{}">{}</a>')
        links = [link.format(self.anchors[label], self.with_swatch(label)) for label in labels]
        return pd.DataFrame({self.cluster_noun.capitalize(): links}, labels, dtype=object)


def _format_option(value: object) -> str:
    if not isinstance(value, np.ndarray | list):
        return str(value)
    values = np.asarray(value)
    if values.dtype == bool:  # a mask
        return f"{values.sum():,} of {len(values):,}"
    return listing(values) if values.ndim == 1 else "given"  # names of columns, or a linkage


def _warnings(adata: AnnData, key: str) -> list[str]:
    """The warnings of reading, of the analysis and of what was derived from it, each once."""
    warnings = slots.entries(adata, "warnings")
    for name in (key, *(x for x in adata.uns if derived.is_about(adata, x, key))):
        warnings += map(str, adata.uns[name].get("warnings", ()))
    if "warnings" not in adata.uns[key]:
        warnings.append("This result is from a version that did not keep its warnings.")
    return list(dict.fromkeys(warnings))


# --- Modules, and the clusters of a tree ---

_MOST_LEVELS = 12  # of the sample sheet, that fit across the page
_SAMPLES_PER_LEVEL = 3  # with fewer, a table of counts says little
_FEW_LEVELS = 3  # are taken for a design however small the study, such as three doses in duplicate
_CORRECTION_NAMES = {"bh": "Benjamini-Hochberg", "by": "Benjamini-Yekutieli"}
_ADJUSTMENT_PHRASES = {  # each is followed by the columns that the option names
    "batch_key": "The data was centred within the batches of",
    "covariates": "The data was adjusted for",
    "resample_by": "Resampled whole groups of",
}


def _cluster_parts(subject: Subject) -> dict[str, Any]:
    result = subject.result
    clusters = subject.present.members_by_centrality
    status = "validated" if result.is_validated else "proposed"
    noun = subject.cluster_noun if result.unvalidated else f"{status} {subject.cluster_noun}"
    title = "Gene modules" if subject.has_modules else f"{noun}s".capitalize()
    parts: dict[str, Any] = {
        "title": title if result.is_validated else f"{title}, not validated",
        "headline": [f"No {subject.cluster_noun} was {status}.", *caveats(result)],
        "steps": [*_clustering_steps(subject), _testing_step(subject), *_derived_steps(subject)],
    }
    if not clusters:
        return parts

    hold = f"{len(clusters):,} {noun}s hold" if len(clusters) > 1 else f"1 {noun} holds"
    share = f"{sum(map(len, clusters.values())):,} of the {len(subject.present.leaves):,}"
    parts["headline"][0] = f"{hold} {share} {subject.element_noun}s that were clustered."
    if not result.is_validated:
        parts["headline"].insert(1, NOT_VALIDATED_IN_FULL)
    n_best = int(np.clip(_MOST_ROWS_IN_ALL // len(clusters), 1, _MOST_ROWS_PER_CLUSTER))
    # One row more than is shown tells that there are others.
    return parts | {
        "overview": _overview(subject),
        "sheet": _sheet_tables(subject) if subject.element_noun == "sample" else [],
        "n_best": n_best,
        "terms": None if subject.terms is None else _term_rows(subject.terms, n_best + 1),
        "traits": None if subject.traits is None else _trait_rows(subject.traits, n_best + 1),
    }


def _clustering_steps(subject: Subject) -> Iterator[str]:
    result = subject.result
    params = result.params
    metric = params.get("metric", "pearson")
    step = f"Clustered {len(result.names):,} {subject.element_noun}s by the metric {metric!r}."
    n_excluded = len(result.entry.get("excluded", ()))
    yield f"{step} {n_excluded:,} more could not be used." if n_excluded else step
    if params.get("zero_center"):
        genes = result.selected("var")
        step = "The genes were centred across the samples."
        yield step if genes is None else f"{step} {len(genes):,} of them were used."
    if params.get("n_clusters") is not None:
        yield f"Asked for {params['n_clusters']:,} flat clusters."
    if "adjust_depth" in params:
        yield f"The genes were {describe_depth(params['adjust_depth'])}."
    for name, phrase in _ADJUSTMENT_PHRASES.items():
        if params.get(name) is not None:
            yield f"{phrase} {listing(np.atleast_1d(params[name]))}."


def _testing_step(subject: Subject) -> str:
    if not subject.result.is_validated:
        return "Kept the proposed modules without testing them."
    params = subject.result.params
    level = f"an uncorrected p-value of {params['alpha']:g}"
    if correction := _CORRECTION_NAMES.get(params.get("correction", "")):
        level = f"a false discovery rate of {params['alpha']:g} ({correction})"
    if subject.has_modules:
        return f"Confirmed each module in random splits of the data, at {level}."
    tested_on = "held-out data" if params.get("holdout") else "the data that chose it"
    step = f"Tested each cluster on {tested_on}, at {level}."
    if "pvalue_groups" in subject.result.clades:
        step += " It is validated only if the samples around it are not one normal population."
    return step


def _derived_steps(subject: Subject) -> Iterator[str]:
    traits = subject.traits
    if traits is not None and "adjusted_for" in traits:
        for adjusted_for, rows in traits.groupby("adjusted_for", observed=True, sort=False):
            names = listing(rows["trait"].unique(), _MOST_NAMED)
            how = f"allowing for {adjusted_for}" if adjusted_for else "with no covariates"
            yield f"Tested the scores against {names}, {how}."
    elif traits is not None:
        names = listing(traits["trait"].unique(), _MOST_NAMED)
        yield f"Tested the scores against {names}. What that was adjusted for was not saved."
    if subject.changes is not None:
        groups = listing(derived.correlations_by_group(subject.changes), _MOST_NAMED)
        yield f"Compared the modules' co-expression in {groups}."
    if subject.terms is not None:
        sizes = sorted(set(subject.terms.get("background_size", ())))  # stored since format 3
        genes = " or ".join(f"{size:,}" for size in sizes) or "the clustered"
        sets = f"{subject.terms['term'].nunique():,} gene sets"
        yield f"Tested {sets} by Fisher's exact test, with {genes} genes as the background."


def _overview(subject: Subject) -> pd.DataFrame:
    """A row for each flat cluster: what it is, and then how far it can be trusted."""
    present = subject.present
    result = subject.result
    labels = list(subject.anchors)
    members = present.members_by_centrality.values()
    table = subject.links(labels)
    table[f"{subject.element_noun.capitalize()}s"] = [len(places) for places in members]
    leading = [", ".join(present.leading(label, _NAMES_IN_OVERVIEW)) for label in labels]
    table["Hubs" if subject.has_modules else "Closest members"] = leading
    for heading, phrases in _findings(subject):
        table[heading] = [_shortened(phrases.get(label, "")) for label in labels]

    percent = "{:.0%}".format
    clades = result.clades.iloc[[result.flat[label] for label in labels]].set_axis(labels)
    if result.is_validated:
        table["Adjusted p"] = clades["pvalue_adj"].map(format_pvalue)
        if "support" in clades:
            table["Support"] = clades["support"].map(percent)
    if not clades["validated"].all():
        table["Validated"] = np.where(clades["validated"], "yes", "no")
    if result.support is not None:
        table["Mean support"] = [percent(result.support[present.leaves[x]].mean()) for x in members]
    if subject.shares is not None:
        for source in ("batch", "donor", "depth"):
            table[source.capitalize()] = subject.shares[f"{source}_share"].dropna().map(percent)
    return table.dropna(axis=1, how="all").fillna("")


def _findings(subject: Subject) -> Iterator[tuple[str, dict[str, str]]]:
    """For each test that was made, a heading and what it says of each module."""
    terms = derived.best_terms(subject.adata, subject.key)
    if terms is not None:
        yield "Best term", terms["term"].to_dict()
    if subject.traits is not None:
        phrases = ranking.trait_findings(
            subject.traits, lambda r: f"r\u00a0=\u00a0{format_correlation(r)}"
        )
        yield "Strongest trait", {label: each[0] for label, each in phrases.items()}
    if subject.changes is not None:
        rows = significant(subject.changes).drop_duplicates("module").itertuples()
        changes = {x.module: ranking.name_of_change(x.group, x.versus, x.difference) for x in rows}
        yield "Co-expression", changes


def _term_rows(terms: pd.DataFrame, n_rows: int) -> dict[str, list[list[str]]]:
    """Each module's best terms, by label."""
    rows = defaultdict(list)
    for row in with_term_captions(significant(terms)).groupby("module").head(n_rows).itertuples():
        genes = str(row.genes).split(";")
        shown = ", ".join(genes[:_MOST_NAMED]) + ", …" * (len(genes) > _MOST_NAMED)
        overlap = f"{row.overlap}\u00a0of\u00a0{row.term_size}"
        pvalue = format_pvalue(row.pvalue_adj)
        rows[row.module].append([_shortened(str(row.term)), overlap, pvalue, shown])
    return rows


def _trait_rows(traits: pd.DataFrame, n_rows: int) -> dict[str, list[list[str]]]:
    """Each module's strongest traits, by label."""
    rows = defaultdict(list)
    for row in strongest_first(traits).groupby("module").head(n_rows).to_dict("records"):
        name = _shortened(name_of_test(row["trait"], row["level"], row.get("group", "")))
        versus = _shortened(row.get("versus", ""))  # tables from before format 3 do not say
        effect = "" if np.isnan(row["pvalue"]) else format_correlation(row["effect"])
        pvalue = format_pvalue(row["pvalue_adj"])
        # The stored table names a test by its units, and calls the rows of any data "cells".
        units = cells_or_samples() if row["test"] == "cells" else row["test"]
        rows[row["module"]].append([name, versus, effect, pvalue, f"{row['n']:,} {units}"])
    return rows


def _shortened(name: str) -> str:
    return name[:_LONGEST_NAME] + "…" if len(name) > _LONGEST_NAME else name


def _sheet_tables(subject: Subject) -> list[tuple[str, list[str], list[list[str]]]]:
    """Each column of a few groups, its levels and their counts by cluster. The closest is first."""
    samples = subject.present.positions
    labels = subject.present.flat_labels
    most_levels = min(_MOST_LEVELS, max(_FEW_LEVELS, len(samples) // _SAMPLES_PER_LEVEL))
    tables = []
    pvalues = {}
    for name in default_traits(subject.adata, samples, skip=DEPTH_COLUMNS):
        values = column(subject.adata, "obs", name, "annotate").iloc[samples]
        if values.nunique() > most_levels or heads_samples(str(name)):
            continue
        levels, _ = levels_in_order(values)
        names = [*map(str, levels.categories), "missing"]  # whose code, -1, is made the last
        counts = pd.crosstab(labels.codes, levels.codes.astype(int) % len(names))
        rows = []
        for code, *sizes in counts.itertuples():
            cluster = subject.with_swatch(labels.categories[code])
            rows.append([cluster, *(f"{size:,}" if size else "·" for size in sizes)])
        tables.append((name, [names[code] for code in counts.columns], rows))
        pvalues[name] = chi2_contingency(counts).pvalue
    return sorted(tables, key=lambda table: pvalues[table[0]])


# --- Populations ---


def _population_parts(subject: Subject, marks: dict[str, list[str]]) -> dict[str, Any]:
    table = get.populations(
        subject.adata,
        subject.key,
        donor_key=False,
        n_markers=_MARKERS_IN_DETAILS,
        gene_symbols=subject.gene_symbols,
    )
    table = table[table.index.isin(subject.anchors)]
    return {
        "title": "Populations",
        "headline": [_population_headline(subject)],
        "steps": _population_steps(subject),
        "overview": _population_overview(subject, table, marks),
        "boundaries": list(_boundary_rows(subject)),
        "populations": table,
        "places": subject.present.slices(subject.result.flat),
    }


def _origin_marks(adata: AnnData, key: str, donor_key: DonorKey) -> dict[str, list[str]]:
    """By label, the marks of a population of one donor or batch. They name a column, and no one.

    `adata` is as the user gave it, since levels such as "patient_7" can tell what a column is.
    """
    found = populations.find_population_cells(adata, key)
    marks = defaultdict(list)
    for kind, name in populations.origin_columns(adata, found, donor_key).items():
        table = populations.origin_table(adata, found, kind, name)
        for label in table.index[table[f"one_{kind}"]]:
            marks[label].append(f"one {kind} of {name!r}")
    return marks


def _population_headline(subject: Subject) -> str:
    result = subject.result
    tested = f"The {result.clades['n_cells'].max():,} {subject.cells}"
    if result.params["groupby"] is not None:
        n_groups = len(set(result.given_groups))
        groups = "one group" if n_groups == 1 else f"{n_groups:,} groups"
        tested += f", in {groups} of {result.params['groupby']!r},"
    if len(result.flat) == 1:
        return f"{tested} are one population: no gap was found among them."
    headline = f"{tested} form {len(result.flat):,} populations."
    connected = set(populations.connected_labels(result).values()) - set(result.flat)
    ranges = first_few(sorted(connected, key=slots.natural_key), _MOST_NAMED)
    return f"{headline} Bridges connect {ranges}." if connected else headline


def _population_steps(subject: Subject) -> Iterator[str]:
    """What was tested, on what, and against what."""
    result = subject.result
    params = result.params
    if params["groupby"] is None:
        yield f"Looked for groups among the {subject.cells}, and tested them for gaps."
    else:
        yield f"Tested the groups of {params['groupby']!r} for gaps, and merged those with none."
    if result.mixed_groups:
        yield (
            f"These groups straddle a gap, so they are mixed, and their {subject.cells} went with "
            f"their own sides: {listing(result.mixed_groups)}."
        )
    slot, _, name = params["use"].partition(".")
    if slot == "obsm":
        yield f"Used the embedding {name!r}."
    else:
        matrix = f"the layer {name!r}" if slot == "layers" else f"the data in {slot!r}"
        yield f"Used the principal components of {matrix}."
    if n_excluded := len(result.entry["excluded"]):
        yield f"Left out {n_excluded:,} {subject.cells} for their missing values."
    if params.get("batch_key") is not None:
        yield f"Adjusted for the batches of {params['batch_key']!r}."
    if params.get("covariates") is not None:
        yield f"Adjusted for {listing(params['covariates'])}."
    yield (
        "The null was one population, which may be skewed or a gradient. The chance of any false "
        f"split in the whole tree is held to {params['alpha']:g}."
    )


def _population_overview(
    subject: Subject, table: pd.DataFrame, marks: dict[str, list[str]]
) -> pd.DataFrame:
    labels = list(table.index)
    shown = subject.links(labels)
    shown["Size"] = table["size"].map("{:,}".format)
    if marks:
        bold = [Markup("<b>{}</b>").format(", ".join(marks[label])) for label in labels]
        shown["Comes from"] = pd.Series(bold, labels, dtype=object)
    is_connected = table["connected"].notna() & (table["connected"] != table.index)
    if is_connected.any():
        shown["Connected"] = table["connected"].where(is_connected, "")
    if table["boundary"].notna().all():
        others = table["compared_with"].map(subject.caption)
        shown["Boundary"] = table["boundary"] + ", with " + others
        shown["Adjusted p"] = table["pvalue_adj"].map(format_pvalue)
        shown["Separation"] = table["separation"].map(format_correlation)
    for heading, name in (("Groups", "groups"), ("Mixed groups", "mixed")):
        if any(table[name]):
            shown[heading] = [first_few(x, _MOST_NAMED) if x else "" for x in table[name]]
    if any(table["markers"]):
        shown["Markers"] = [", ".join(genes[:_NAMES_IN_OVERVIEW]) for genes in table["markers"]]
    return shown


def _boundary_rows(subject: Subject) -> Iterator[list[str]]:
    """All boundaries, of which the figure may show only some."""
    result = subject.result
    labels = result.clades["label"].to_numpy()
    for boundary in populations.read_boundaries(result):
        far = subject.caption(labels[boundary.far])
        if boundary.holds:
            sides = f"{subject.caption(labels[boundary.near])} and {far}"
        else:
            members = result.names[result.members(boundary.near)].tolist()
            noun = subject.element_noun + "s" * (len(members) > 1)
            sides = f"{noun} {first_few(members, _MOST_NAMED)} and the rest of {far}"
        sizes = f"{boundary.n_near:,} and {boundary.n_far:,}"
        separation = format_correlation(boundary.separation) if boundary.holds else ""
        yield [sides, sizes, boundary.verdict, format_pvalue(boundary.pvalue_adj), separation]


# --- The search ---


def _search_index(subject: Subject) -> dict[str, Any]:
    """What `search.js` can say of each element.

    A hit reads "name (other name): standing cluster, r = correlation". Each of the `rows` has
    these as [name, other name, cluster, standing, correlation]. To keep the page small, the cluster
    is an index into `clusters`, or -1, and the standing one into `standings`.
    """
    adata = subject.adata
    present = subject.present
    names = other_names = present.names
    if subject.result.axis == "var":  # genes that were not clustered follow the others
        unclustered = np.setdiff1d(np.arange(adata.n_vars), present.positions)
        order = np.append(present.positions, unclustered).astype(np.int64)
        names = symbols(adata, subject.gene_symbols)[order]
        other_names = names_of(adata, "var")[order]

    clustered = slice(len(present.leaves))
    clusters = np.full(len(names), -1)
    correlations = np.full(len(names), np.nan)
    standings = np.full(len(names), "not clustered", dtype=object)
    standings[clustered] = f"in no {subject.cluster_noun}"
    if subject.result.membership is not None:  # a gene outside all modules has a nearest one
        membership = subject.result.membership.iloc[present.leaves]
        index_of = {label: index for index, label in enumerate(subject.anchors)}
        clusters[clustered] = [index_of.get(label, -1) for label in membership["nearest"]]
        correlations[clustered] = membership["correlation"]
        standings[clustered] += " (" + membership["reason"].to_numpy(object, na_value="") + ")"
        standings[clusters >= 0] += "; nearest to"
    for index, members in enumerate(present.members_by_centrality.values()):
        clusters[members] = index
        standings[members] = "in"

    codes, distinct = pd.factorize(standings)
    rows = []
    fields = zip(names, other_names, clusters.tolist(), codes.tolist(), correlations, strict=True)
    for name, other, cluster, code, correlation in fields:
        other = "" if other == name else str(other)
        rows.append([str(name), other, cluster, code, format_correlation(correlation)])
    noun = subject.cluster_noun
    links = [[f"{noun} {subject.caption(x)}", anchor] for x, anchor in subject.anchors.items()]
    return {"clusters": links, "standings": list(distinct), "rows": rows}


# --- The figures, as images inside the page ---

# These keep the page small enough for a mail. Pixels and bytes are those of one image.
_DPI = 160
_LARGEST_IMAGE_PIXELS = 2_500_000
_MOST_BYTES = 1_200_000
_MOST_TRAITS = 30
_TERMS_PER_MODULE = 2
_MOST_IN_PROFILES = 500  # samples; for more, the heatmap says it better

_SCREEN_PIXELS_PER_INCH = 100  # the size on the page, whatever the image's resolution
_JPEG_OPTIONS = {"quality": 85, "subsampling": 0}  # colour at full resolution
_SHRINK_MARGIN = 0.9  # a file's size follows its number of pixels only roughly


class _Plot(NamedTuple):
    caption: str
    draw: Callable[..., Any]  # a function of `pl`, with all its arguments but `show`
    is_optional: bool = False  # if the data does not suit it, nothing is said
    note: str = ""  # on what is left out


def _figures(subject: Subject) -> list[dict[str, Any]]:
    """Draw the plots, without their being shown in a notebook or saved by scanpy."""
    plots = _population_plots if subject.result.is_populations else _tree_plots
    users_figures = set(plt.get_fignums())
    autosave = settings.autosave
    settings.autosave = False
    try:
        with plt.ioff():
            return list(filter(None, map(_embed, [*plots(subject), *_module_plots(subject)])))
    finally:
        settings.autosave = autosave
        for number in set(plt.get_fignums()) - users_figures:
            plt.close(number)


def _heatmap(subject: Subject) -> Callable[..., Any]:
    heatmap = partial(
        pl.svhc_heatmap, subject.adata, subject.key, gene_symbols=subject.gene_symbols
    )
    return heatmap if subject.annotate is None else partial(heatmap, annotate=subject.annotate)


def _tree_plots(subject: Subject) -> Iterator[_Plot]:
    heatmap = _heatmap(subject)
    result = subject.result
    if result.axis == "var":
        genes = f"the {subject.cluster_noun}s' genes" if subject.anchors else "the genes"
        yield _Plot(f"Expression of {genes}", partial(heatmap, values="expression"))
        correlations = partial(heatmap, values="correlation", annotate=[])
        if not subject.has_modules:
            correlations = partial(correlations, assigned_only=True)
        yield _Plot(f"Correlations of {genes}", correlations)
    else:
        rows = f"the {subject.element_noun}s"
        yield _Plot(f"Correlations of {rows}", partial(heatmap, values="correlation"))
        yield _Plot(f"Each gene's z-score in {rows}", partial(heatmap, values="expression"))
    if not subject.has_modules:
        dendrogram = partial(
            pl.svhc_dendrogram, subject.adata, subject.key, gene_symbols=subject.gene_symbols
        )
        yield _Plot(
            "The tree, with flat clusters in colour and a dot on each validated clade", dendrogram
        )


def _population_plots(subject: Subject) -> Iterator[_Plot]:
    evidence = partial(pl.populations, subject.adata, subject.key)
    yield _Plot("The tree of populations, and the evidence for its boundaries", evidence)
    if len(subject.anchors) > 1:
        heatmap = partial(_heatmap(subject), values="markers")
        yield _Plot(f"The populations' markers in each {subject.element_noun}", heatmap)


def _module_plots(subject: Subject) -> Iterator[_Plot]:
    adata = subject.adata
    if subject.has_modules and subject.anchors and adata.n_obs <= _MOST_IN_PROFILES:
        draw = partial(pl.module_profiles, adata, subject.key, gene_symbols=subject.gene_symbols)
        yield _Plot("The modules' scores in each group", draw, is_optional=True)
    if (traits := subject.traits) is not None:
        # The plot has a column for each combination of these, so number them.
        test_columns = [name for name in ("trait", "level", "group") if name in traits]
        traits = traits.assign(test_number=traits.groupby(test_columns, observed=True).ngroup())
        shown, note = _leading_rows(subject, traits)
        tests = strongest_first(shown)["test_number"].unique()
        if len(tests) > _MOST_TRAITS:
            shown = shown[shown["test_number"].isin(tests[:_MOST_TRAITS])]
            note += f" Only the strongest {_MOST_TRAITS} of {len(tests):,} comparisons are shown."
        yield _Plot("Scores against traits", partial(pl.module_traits, shown), note=note)
    if (changes := subject.changes) is not None:
        # A module that holds together in one group only is what this figure is for.
        shown, note = _leading_rows(subject, changes, significant(changes)["module"].tolist())
        heading = "How tightly the modules hold together in each group"
        yield _Plot(heading, partial(pl.module_coexpression, shown), note=note)
    enriched = set() if subject.terms is None else set(significant(subject.terms)["module"])
    if enriched:
        first = [label for label in subject.anchors if label in enriched]
        shown, note = _leading_rows(subject, subject.terms, first)
        dots = partial(pl.module_enrichment, shown, n_terms=_TERMS_PER_MODULE)
        yield _Plot("Enriched terms", dots, note=note)


def _leading_rows(
    subject: Subject, table: pd.DataFrame, first: Sequence[str] = ()
) -> tuple[pd.DataFrame, str]:
    """The rows of the modules that come `first` or else lead, and a note on the others.

    They are named and marked, since a plot cannot find their hubs in a bare table.
    """
    present = subject.present
    tested = dict.fromkeys(table["module"])
    labels = [x for x in dict.fromkeys([*first, *subject.anchors, *tested]) if x in tested]
    names = {x: present.marked(x, present.name_or_hubs(x)) for x in labels[:MOST_MODULES]}
    rows = table.set_index("module").loc[list(names)].reset_index()
    note = ranking.note_on_left_out(len(names), len(labels))
    return rows.assign(name=rows["module"].map(names)), note


def _embed(plot: _Plot) -> dict[str, Any] | None:
    """The plot as an image, or else a note on why it cannot be drawn."""
    try:
        drawn = plot.draw(show=False)
    except (KeyError, ValueError, MemoryError) as error:
        # A heatmap needs the matrix, which may be gone or too large. The tables are still of use.
        reason = str(error.args[0]) if error.args else ""
        return None if plot.is_optional else {"caption": plot.caption, "note": reason}
    axes = drawn if isinstance(drawn, dict) else {"ax": drawn}
    figure = next(iter(axes.values())).figure
    source = _data_url(figure, "jpeg" if "heatmap_ax" in axes else "png")  # noise makes a PNG large
    width = round(_SCREEN_PIXELS_PER_INCH * figure.get_figwidth())
    return {"caption": plot.caption, "note": plot.note, "source": source, "width": width}


def _data_url(figure: Figure, image_format: str) -> str:
    """The figure as an image, with its resolution lowered until it is small enough."""
    dpi = min(_DPI, (_LARGEST_IMAGE_PIXELS / figure.get_size_inches().prod()) ** 0.5)
    options = dict(_JPEG_OPTIONS) if image_format == "jpeg" else None
    while True:
        buffer = io.BytesIO()
        figure.savefig(buffer, format=image_format, dpi=dpi, facecolor="white", pil_kwargs=options)
        image = buffer.getvalue()
        if len(image) <= _MOST_BYTES:
            return f"data:image/{image_format};base64,{b64encode(image).decode()}"
        dpi *= _SHRINK_MARGIN * (_MOST_BYTES / len(image)) ** 0.5
