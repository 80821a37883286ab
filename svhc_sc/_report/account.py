"""The report's account of what was read and done, and of the warnings."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._adata.columns import listing
from .._adata.input.depth import describe_depth
from .._adata.result import history
from .._adata.result.derived import correlations_by_group, is_about
from .._core.runtime.audience import option
from .markup import Html, bullets, html_table, section, tag
from .populations import population_steps
from .subject import Subject

_CORRECTION_NAMES = {"bh": "Benjamini-Hochberg", "by": "Benjamini-Yekutieli"}
_ADJUSTMENT_PHRASES = {  # each is followed by the columns that the option names
    "batch_key": "The data was centred within the batches of",
    "covariates": "The data was adjusted for",
    "resample_by": "Resampled whole groups of",
}
_MOST_TRAITS_NAMED = 12


def warnings_section(subject: Subject) -> Html:
    """The warnings of reading, of the analysis and of what was derived from it, each once."""
    uns = subject.adata.uns
    result_entry = uns[subject.key]
    derived_entries = [uns[name] for name in uns if is_about(subject.adata, name, subject.key)]
    warnings = history.entries(subject.adata, "warnings")
    for entry in (result_entry, *derived_entries):
        warnings += [str(warning) for warning in entry.get("warnings", ())]

    lines = list(dict.fromkeys(warnings))
    if "warnings" not in result_entry:
        lines.append("This result is from a version that did not keep its warnings.")
    body = bullets(lines, class_="warnings") if lines else tag("p", "There were none.")
    return section("Warnings", body, id="warnings")


def steps_section(subject: Subject) -> Html:
    """The steps from the file to the last test, and the analysis's options."""
    result = subject.result
    steps = history.entries(subject.adata, "steps") + result.reading
    if result.is_populations:
        steps += population_steps(subject)
    else:
        steps += [*_clustering_steps(subject), _testing_step(subject), *_derived_steps(subject)]
    if subject.numbered:
        steps.append(
            f"The values of {listing(subject.numbered, _MOST_TRAITS_NAMED)} might identify people, "
            f"so they appear only as #1, #2 and so on. To show a column's text, name it in "
            f"{option('annotate')}."
        )
    options = [[name, _format_option(value)] for name, value in sorted(result.params.items())]
    version = result.entry.get("package_version", "0.1.0")  # the one release that did not store it
    details = tag(
        "details",
        tag("summary", f"All options, in svhc_sc {version}"),
        html_table(["Option", "Value"], options),
    )
    return section("What was read and done", bullets(steps), details, id="steps")


def _clustering_steps(subject: Subject) -> list[str]:
    result = subject.result
    params = result.params
    metric = params.get("metric", "pearson")
    clustered = f"Clustered {len(result.names):,} {subject.element_noun}s by the metric {metric!r}."
    n_excluded = len(result.entry.get("excluded", ()))
    if n_excluded:
        clustered += f" {n_excluded:,} more could not be used."

    steps = [clustered]
    if params.get("zero_center"):
        steps.append("The genes were centred across the samples.")
        if (genes := result.selected("var")) is not None:
            steps[-1] += f" {len(genes):,} of them were used."
    if params.get("n_clusters") is not None:
        steps.append(f"Asked for {params['n_clusters']:,} flat clusters.")
    if "adjust_depth" in params:
        steps.append(f"The genes were {describe_depth(params['adjust_depth'])}.")
    for name, phrase in _ADJUSTMENT_PHRASES.items():
        if params.get(name) is not None:
            steps.append(f"{phrase} {listing(np.atleast_1d(params[name]))}.")
    return steps


def _testing_step(subject: Subject) -> str:
    if not subject.result.is_validated:
        return "Kept the proposed modules without testing them."
    params = subject.result.params
    if subject.has_modules:
        return f"Confirmed each module in random splits of the data, at {_describe_alpha(params)}."
    tested_on = "held-out data" if params.get("holdout") else "the data that chose it"
    step = f"Tested each {subject.cluster_noun} on {tested_on}, at {_describe_alpha(params)}."
    if "pvalue_groups" in subject.result.clades:
        step += " It is validated only if the samples around it are not one normal population."
    return step


def _describe_alpha(params: Mapping[str, Any]) -> str:
    alpha = params["alpha"]
    correction = params.get("correction")
    if correction in _CORRECTION_NAMES:
        return f"a false discovery rate of {alpha:g} ({_CORRECTION_NAMES[correction]})"
    return f"an uncorrected p-value of {alpha:g}"


def _derived_steps(subject: Subject) -> list[str]:
    steps: list[str] = []
    traits = subject.derived_table("traits")
    if traits is not None:
        steps += _trait_steps(traits)
    changes = subject.derived_table("coexpression")
    if changes is not None:
        groups = list(correlations_by_group(changes))
        steps.append(
            f"Compared the modules' co-expression in {listing(groups, _MOST_TRAITS_NAMED)}."
        )
    terms = subject.derived_table("enrichment")
    if terms is not None:
        steps.append(_enrichment_step(terms))
    return steps


def _enrichment_step(terms: pd.DataFrame) -> str:
    background = "the clustered genes"  # before format 3, there was no other
    if "background_size" in terms and len(terms):
        sizes = " or ".join(f"{size:,}" for size in sorted(terms["background_size"].unique()))
        background = f"{sizes} genes"
    return (
        f"Tested {terms['term'].nunique():,} gene sets by Fisher's exact test, with {background} "
        "as the background."
    )


def _trait_steps(traits: pd.DataFrame) -> Iterator[str]:
    """A sentence for each way in which traits were adjusted."""
    if "adjusted_for" not in traits:
        names = listing(traits["trait"].unique(), _MOST_TRAITS_NAMED)
        yield f"Tested the scores against {names}. What that was adjusted for was not saved."
        return
    for adjusted_for, rows in traits.groupby("adjusted_for", observed=True, sort=False):
        names = listing(rows["trait"].unique(), _MOST_TRAITS_NAMED)
        how = f"allowing for {adjusted_for}" if adjusted_for else "with no covariates"
        yield f"Tested the scores against {names}, {how}."


def _format_option(value: object) -> str:
    if not isinstance(value, np.ndarray | list):
        return str(value)
    values = np.asarray(value)
    if values.dtype == bool:  # a mask
        return f"{values.sum():,} of {len(values):,}"
    if values.ndim == 1:  # names of columns
        return listing(values)
    return "given"  # a linkage
