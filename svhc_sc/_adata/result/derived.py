"""What follows from modules, written and read: tables, and the entries of scores.

Each has an entry of `.uns`. Its "modules_id" tells which modules it is about. Its "derived_from" is
the key with whose entry it is removed, or None if the modules came from elsewhere.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._core.runtime.audience import worded
from ..columns import as_categorical, check_anndata
from ..messages import recorded_warnings
from .names import with_term_captions
from .slots import PACKAGE_VERSION, is_derived, is_result, replace_entries
from .store import Result, read_result

SIGNIFICANT = 0.05  # the largest adjusted p-value of a trait or term that is reported

# When a term describes a module. These are rules of thumb, from the markers of blood cells.
_LEAST_SHARE_OF_MODULE = 0.15
_LEAST_SHARE_OF_TERM = 0.5  # which will do instead, as for a short list of markers
_OVERLAPS_TO_DESCRIBE = (3, 10)  # fewer genes never do, and this many always

_ROUNDING = 1e-6  # of scores, which are stored in single precision

CORRELATION_PREFIX = "correlation_"  # of each group's column in a table of co-expression


class Origin(NamedTuple):
    """Where scores or a table come from."""

    key: str | None
    modules_id: str  # "" for scores from before format 3


def write_derived_table(
    adata: AnnData, key: str, kind: str, table: pd.DataFrame, origin: Origin
) -> None:
    """Store a table of this `kind`, such as "traits"."""
    write_entry(adata, f"{key}_{kind}", origin, {"table": table.copy()}, {})


def add_to_traits_table(
    adata: AnnData,
    key: str,
    table: pd.DataFrame,
    origin: Origin,
    scores: np.ndarray,
    named: list[str],
) -> None:
    """Store tests of traits, and keep those of other traits that were made on the same scores.

    The report may show the levels of the columns that the user `named`.
    """
    name = f"{key}_traits"
    checksum = float(np.nansum(np.abs(scores)))
    earlier = adata.uns[name] if has_derived_table(adata, key, "traits") else {}
    has_same_modules = earlier.get("modules_id") == origin.modules_id
    earlier_warnings = []
    if has_same_modules and np.isclose(earlier.get("checksum", np.nan), checksum, rtol=_ROUNDING):
        kept = earlier["table"][~earlier["table"]["trait"].isin(table["trait"])]
        if len(kept):
            table = _joined(kept, table)
            earlier_warnings = list(earlier["warnings"])
            named = [*earlier["named_columns"], *named]
    named_columns = np.array(list(dict.fromkeys(named)), dtype=object)
    content = {"table": table.copy(), "checksum": checksum, "named_columns": named_columns}
    write_entry(adata, name, origin, content, {})
    warnings = dict.fromkeys([*earlier_warnings, *adata.uns[name]["warnings"]])
    adata.uns[name]["warnings"] = np.array(list(warnings), dtype=object)


def _joined(earlier: pd.DataFrame, later: pd.DataFrame) -> pd.DataFrame:
    """Both tables' rows, module by module. A label that one lacks, such as the group, is ""."""
    table = pd.concat([earlier, later], ignore_index=True)
    table = table.iloc[np.argsort(pd.factorize(table["module"])[0], kind="stable")]
    for name in table.select_dtypes(exclude=["number", "bool"]):
        table[name] = as_categorical(table[name].astype(object).fillna(""))
    return table.reset_index(drop=True)


def has_derived_table(adata: AnnData, key: str, kind: str) -> bool:
    entry = adata.uns.get(f"{key}_{kind}")
    return is_derived(entry) and "table" in entry


def read_derived_table(adata: AnnData, key: str, kind: str) -> pd.DataFrame:
    check_anndata(adata)
    if not has_derived_table(adata, key, kind):
        msg = f"No table of {kind} for key={key!r}. Run `sv.tl.module_{kind}` first."
        raise KeyError(msg)
    return adata.uns[f"{key}_{kind}"]["table"]


def is_about(adata: AnnData, name: str, key: str | None) -> bool:
    """Whether `.uns[name]` holds scores or a table about the modules that are under `key` now."""
    entry = adata.uns.get(name)
    if key is None or not is_derived(entry) or not is_result(adata.uns.get(key)):
        return False
    if entry.get("modules_id"):
        return entry["modules_id"] == read_result(adata, key).modules_id

    # Before format 3, only the keys tell. Traits were tested on the stored scores, if any.
    source = entry["derived_from"]
    if name == f"{source}_traits":
        for scores_name in (source, f"{source}_scores"):
            if is_derived(adata.uns.get(scores_name)):
                return is_about(adata, scores_name, key)
    return source == key


def own_table(adata: AnnData, key: str, kind: str) -> pd.DataFrame | None:
    """The stored table of this `kind`, if there is one and it is about the modules under `key`."""
    if not has_derived_table(adata, key, kind) or not is_about(adata, f"{key}_{kind}", key):
        return None
    return read_derived_table(adata, key, kind).astype({"module": str})


def significant(table: pd.DataFrame) -> pd.DataFrame:
    """The significant rows of a table, the least p-value first."""
    rows = table[table["pvalue_adj"] <= SIGNIFICANT]
    return rows.sort_values("pvalue", kind="stable")


def correlations_by_group(coexpression: pd.DataFrame) -> pd.DataFrame:
    """The columns of correlations in a table of co-expression, each headed by its group."""
    columns = coexpression.filter(regex=f"^{CORRELATION_PREFIX}")
    return columns.rename(columns=lambda name: name.removeprefix(CORRELATION_PREFIX))


def best_terms(adata: AnnData, key: str) -> pd.DataFrame | None:
    """Each module's best term that describes it, indexed by label. None if no terms were tested."""
    terms = own_table(adata, key, "enrichment")
    if terms is None:
        return None
    rows = with_term_captions(significant(terms))
    rows = rows[_covers_enough(rows, read_result(adata, key))].astype(
        {"module": object, "term": object}
    )
    return rows.drop_duplicates("module").set_index("module")


def _covers_enough(terms: pd.DataFrame, result: Result) -> pd.Series:
    """A few genes can make a term significant, and yet say nothing of the module as a whole."""
    sizes = {label: len(result.members(row)) for label, row in result.flat.items()}
    of_module = _LEAST_SHARE_OF_MODULE * terms["module"].map(sizes)
    of_term = _LEAST_SHARE_OF_TERM * terms["term_size"]
    return terms["overlap"] >= np.minimum(of_module, of_term).clip(*_OVERLAPS_TO_DESCRIBE)


def write_entry(
    adata: AnnData,
    key: str,
    origin: Origin,
    content: Mapping[str, Any],
    columns: Mapping[str, Any],
) -> None:
    """Store `content` in `.uns` and `columns` in `.obs`, with what a later run needs to tidy up."""
    if is_result(adata.uns.get(key)):
        # The command makes this key from --key-added and a suffix.
        msg = worded(
            python=f"key_added={key!r} would overwrite the clusters stored there. Choose another.",
            command=(
                f"Storing {key!r} would overwrite the clusters that the input has under that "
                "name. Choose another --key-added."
            ),
        )
        raise ValueError(msg)
    entry = {
        **content,
        "package_version": PACKAGE_VERSION,
        "derived_from": origin.key,
        "modules_id": origin.modules_id,
        "warnings": recorded_warnings(),
        "columns": np.array(list(columns), dtype=object),
    }
    replace_entries(adata, key, "obs", columns, {key: entry})
