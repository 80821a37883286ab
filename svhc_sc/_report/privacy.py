"""A report is passed on, so it is made from data in which what may name people is numbered."""

from __future__ import annotations

import copy
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._adata.columns import categorical, is_numeric, plain_columns, replace_columns
from .._adata.downstream.design import read_column
from .._adata.downstream.traits import THE_REST
from .._adata.input.covariates import DEPTH_COLUMNS
from .._adata.result.slots import is_derived, is_result, written_columns
from .._read.names import heads_samples, is_id

# A heading is plain if it has no other words than these, so "treatment_physician" is not.
_PLAIN_HEADING = re.compile(
    r"(condition|treat(ment|ed)?|stim(ulation|ulus|ulated)?|drug|compound|dose|diet|arm|group"
    r"|perturbation|infection|respon(se|der)|outcome|status|state|disease|diagnosis|cancer"
    r"|tumou?r|stage|grade|tissue|organ(ism)?|species|strain|(geno|pheno|sub|sample)?type|cell"
    r"|line(age)?|class|(sub)?(cluster|pop(ulation)?)|leiden|louvain|seurat|annotation|phase"
    r"|sex|gender|time(point)?|minute|hour|day|week|batch|rep(licate)?|assay|chemistry|protocol"
    r"|broad|fine|coarse|major|minor|predicted|level|res|s|\d)+"
)
_SHORT_NUMBER = re.compile(r"-?\d{1,2}(\.0)?")  # tells no more than the numbering would
_MOST_CODES = 50  # whole numbers with more values are taken for counts, and are never written out
_QUOTED = re.compile(r"(?<!\w)'([^']*)'|\"([^\"]*)\"")  # as messages give a level


def with_levels_numbered(adata: AnnData, annotate: Sequence[str]) -> tuple[AnnData, list[str]]:
    """Return an AnnData that shares the matrices, and the columns whose text it lacks."""
    shown = {*annotate, *written_columns(adata), *DEPTH_COLUMNS, *_named_columns(adata)}
    columns = {}
    levels = {}
    for values in plain_columns(adata, "obs"):
        if values.name in shown or _has_plain_heading(values.name):
            continue
        codes, distinct = pd.factorize(values)
        if _may_name_people(read_column(adata, values.name), distinct):
            levels[values.name] = pd.Index([str(level) for level in distinct])
            columns[values.name] = categorical(codes, map(_number, range(len(distinct))))

    numbered = copy.copy(adata)
    replace_columns(numbered, "obs", [], columns)
    numbered.uns = {key: _numbered_entry(entry, levels, shown) for key, entry in adata.uns.items()}
    return numbered, list(columns)


def _named_columns(adata: AnnData) -> list[str]:
    """Those that the user gave to a tool, and whose values the report needs."""
    names = []
    for entry in adata.uns.values():
        if is_derived(entry):
            names += list(entry.get("named_columns", ()))
        elif is_result(entry):
            for option in ("groupby", "covariates", "adjust_depth"):
                names += np.atleast_1d(entry.get("params", {}).get(option)).tolist()
    return names


def _has_plain_heading(name: str) -> bool:
    return bool(_PLAIN_HEADING.fullmatch(re.sub(r"[\W_]", "", name.lower())))


def _may_name_people(values: pd.Series, levels: pd.Index) -> bool:
    if levels.inferred_type == "boolean" or all(_SHORT_NUMBER.fullmatch(str(x)) for x in levels):
        return False
    if not is_numeric(values) or is_id(values.name) or heads_samples(values.name):
        return True
    repeats = len(levels) <= min(_MOST_CODES, values.count() / 2)
    return bool(repeats and (values.dropna() % 1 == 0).all())


def _number(code: int) -> str:
    return f"#{code + 1}"


def _numbered_entry(entry: Any, levels: Mapping[str, pd.Index], shown: set[str]) -> Any:
    """An entry of `.uns`, with numbers for the levels in its messages and its table of traits."""
    if not isinstance(entry, Mapping) or not ("warnings" in entry or is_derived(entry)):
        return entry

    def number_of(quoted: re.Match[str]) -> str:
        text = quoted[1] or quoted[2]
        codes = (each.get_indexer_for([text])[0] for each in levels.values())
        return next((_number(code) for code in codes if code >= 0), quoted[0])

    entry = dict(entry)
    for name in entry.keys() & {"warnings", "steps"}:
        entry[name] = [_QUOTED.sub(number_of, str(line)) for line in entry[name]]
    if is_derived(entry) and "trait" in entry.get("table", ()):
        entry["table"] = _numbered_traits(entry["table"], levels, shown)
    return entry


def _numbered_traits(
    table: pd.DataFrame, levels: Mapping[str, pd.Index], shown: set[str]
) -> pd.DataFrame:
    """The table outlives its columns, so it may have levels that `.obs` no longer has."""
    fields = [name for name in ("level", "versus") if name in table]
    table = table.astype(dict.fromkeys(fields, object))
    for trait in table["trait"].unique():
        if trait in shown or _has_plain_heading(trait):
            continue
        rows = table["trait"] == trait
        texts = table.loc[rows, fields]
        known = dict.fromkeys([*levels.get(trait, ()), *texts.to_numpy().ravel()])
        hidden = [text for text in known if text not in ("", THE_REST, "True", "False")]
        if trait in levels or not all(map(_SHORT_NUMBER.fullmatch, hidden)):
            numbers = {text: _number(code) for code, text in enumerate(hidden)}
            table.loc[rows, fields] = texts.replace(numbers)
    return table
