"""The report's account of what was read and done, and of the warnings."""

from __future__ import annotations

import numpy as np

from .._adata.columns import listing
from .._adata.input.depth import describe_depth
from .._adata.result import history
from .._adata.result.slots import is_derived
from .markup import Html, bullets, joined, table, tag
from .subject import Subject

_CORRECTIONS = {"bh": "Benjamini-Hochberg", "by": "Benjamini-Yekutieli"}


def warnings_section(subject: Subject) -> Html:
    entries = {subject.key: subject.adata.uns[subject.key]}
    entries |= {
        name: entry
        for name, entry in subject.adata.uns.items()
        if is_derived(entry) and entry["derived_from"] == subject.key
    }
    said = history.entries(subject.adata, "warnings")
    said += [str(line) for entry in entries.values() for line in entry.get("warnings", ())]
    lines = [subject.reword(line) for line in dict.fromkeys(said)]
    if "warnings" not in entries[subject.key]:
        lines.append("This result is from a version that did not keep its warnings.")
    body = bullets(lines, class_="warnings") if lines else tag("p", "There were none.")
    return tag("section", tag("h2", "Warnings"), body, id="warnings")


def steps_section(subject: Subject) -> Html:
    result = subject.present.result
    steps = [subject.reword(step) for step in history.entries(subject.adata, "steps")]
    options = ([name, _shown(value)] for name, value in sorted(result.params.items()))
    version = result.entry.get("package_version", "0.1.0")
    details = tag(
        "details",
        tag("summary", f"All options, in svhc_sc {version}"),
        table(["Option", "Value"], options),
    )
    body = joined([bullets([*steps, *_analysis(subject)]), details])
    return tag("section", tag("h2", "What was read and done"), body, id="steps")


def _analysis(subject: Subject) -> list[str]:
    result = subject.present.result
    params, excluded = result.params, result.entry.get("excluded", ())
    metric = params.get("metric", "pearson")
    lines = [
        f"Clustered {len(result.names):,} {subject.element}s by the metric {metric!r}."
        + f" {len(excluded):,} more could not be used." * bool(len(excluded))
    ]
    if "adjust_depth" in params:
        lines.append(f"The genes were {describe_depth(params['adjust_depth'])}.")
    for option, done in (
        ("batch_key", "Centred within the batches of"),
        ("covariates", "Adjusted for"),
        ("resample_by", "Resampled whole groups of"),
    ):
        if params.get(option) is not None:
            lines.append(f"{done} {listing(np.atleast_1d(params[option]))}.")
    correction = _CORRECTIONS.get(params.get("correction") or "")
    control = f"an uncorrected p-value of {params['alpha']:g}"
    if correction:
        control = f"a false discovery rate of {params['alpha']:g} ({correction})"
    lines.append(
        f"Tested each {subject.cluster} "
        + ("on held-out data" if params.get("holdout") else "on the data that chose it")
        + f", at {control}."
    )
    if (traits := subject.derived("traits")) is not None:
        lines.append(f"Tested the scores against {listing(traits['trait'].unique(), 12)}.")
    if (terms := subject.derived("enrichment")) is not None:
        lines.append(
            f"Tested {terms['term'].nunique():,} gene sets by Fisher's exact test, with the "
            "clustered genes as the background."
        )
    return lines


def _shown(value: object) -> str:
    if not isinstance(value, np.ndarray | list):
        return str(value)
    values = np.asarray(value)
    if values.dtype == bool:
        return f"{values.sum():,} of {len(values):,}"
    return listing(values) if values.ndim == 1 else "given"
