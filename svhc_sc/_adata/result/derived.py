"""Scores and tables that follow from a result, written and read.

Each has an entry of `.uns` whose "derived_from" is the key of its source, or None if the modules
came from elsewhere. It is removed when that source is replaced.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._core.runtime.audience import worded
from ..columns import check_anndata, replace_columns
from ..messages import recorded_warnings
from .names import caption, names_in, with_names
from .slots import PACKAGE_VERSION, detach_view, is_derived, is_result, replace_entries
from .unvalidated import is_about_validated

SIGNIFICANT = 0.05  # the largest adjusted p-value of a trait or term that is reported

# How much of a module must be in the data for it to be scored, as docs/traits.md promises.
_FEWEST_GENES_TO_SCORE = 3
_LEAST_SHARE = 0.2


class Scores(NamedTuple):
    labels: list[str]
    values: np.ndarray  # (cells, modules)
    source: str | None  # the key of their result, if it is in the same AnnData
    names: dict[str, str]  # by label
    is_validated: bool


def has_enough_genes(n_found: Any, size: Any) -> np.ndarray:
    """Whether the genes that were found can stand for a module. Takes numbers or arrays."""
    fewest = np.clip(size, 1, _FEWEST_GENES_TO_SCORE)  # a smaller module needs all of its genes
    needed = np.maximum(fewest, _LEAST_SHARE * np.asarray(size))
    return np.asarray(n_found >= needed)


def write_derived_table(
    adata: AnnData, key: str, kind: str, table: pd.DataFrame, source: str | None
) -> None:
    """Store a table of this `kind`, such as "traits", until the entry `source` is replaced."""
    _write_entry(adata, f"{key}_{kind}", source, {"table": table.copy()}, {})


def has_derived_table(adata: AnnData, key: str, kind: str) -> bool:
    entry = adata.uns.get(f"{key}_{kind}")
    return is_derived(entry) and "table" in entry


def read_derived_table(adata: AnnData, key: str, kind: str) -> pd.DataFrame:
    check_anndata(adata)
    if not has_derived_table(adata, key, kind):
        msg = f"No table of {kind} for key={key!r}. Run `sv.tl.module_{kind}` first."
        raise KeyError(msg)
    return adata.uns[f"{key}_{kind}"]["table"]


def is_about_stored_modules(adata: AnnData, key: str, kind: str) -> bool:
    """Whether a stored table is about the result under `key`, and not another data set's."""
    if adata.uns[f"{key}_{kind}"]["derived_from"] != key:
        return False
    if kind == "traits":
        # Traits are tested on the stored scores, which may be those of a reference's modules.
        scores = adata.uns.get(f"{key}_scores", {})
        if scores.get("derived_from", key) != key:
            return False
    return "clades" in adata.uns.get(key, ())


def significant(table: pd.DataFrame) -> pd.DataFrame:
    """The significant rows of a table, the least p-value first."""
    rows = table[table["pvalue_adj"] <= SIGNIFICANT]
    return rows.sort_values("pvalue", kind="stable")


def best_terms(adata: AnnData, key: str) -> pd.DataFrame | None:
    """Each module's best significant term, indexed by label. None if no terms were tested."""
    if not has_derived_table(adata, key, "enrichment"):
        return None
    rows = significant(read_derived_table(adata, key, "enrichment"))
    rows = rows.astype({"module": object, "term": object})
    return rows.drop_duplicates("module").set_index("module")


def strongest_first(traits: pd.DataFrame) -> pd.DataFrame:
    """Sort a table of traits: the significant rows by effect, and then the others by p-value.

    Effect leads because a rare level has a modest p-value, however well a module marks it.
    """
    is_significant = traits["pvalue_adj"] <= SIGNIFICANT
    strength = traits["effect"].abs().where(is_significant, 0)
    order = np.lexsort((traits["pvalue"], -strength))
    return traits.iloc[order]


def write_scores(
    adata: AnnData, key: str, source: str | None, modules: pd.DataFrame, values: np.ndarray
) -> None:
    """Store (cells, modules) scores. The table `modules` has a row for each of their columns."""
    label_columns = [_storable(f"{key}_{label}") for label in modules.index]
    shown = _shown_columns(adata, key, label_columns, modules)
    # A module without a name is shown by its label's column, and so gets no second one.
    columns = dict(zip(label_columns, values.T, strict=True))
    columns.update(zip(shown, values.T, strict=True))
    content = {"modules": modules, "shown": np.array(shown, dtype=object)}
    _write_entry(adata, key, source, content, columns)
    adata.obsm[key] = pd.DataFrame(values, adata.obs_names, pd.Index(shown, dtype=object))


def has_scores(adata: AnnData, name: str) -> bool:
    return is_derived(adata.uns.get(name)) and name in adata.obsm


def read_scores(adata: AnnData, key: str) -> Scores | None:
    """Read the scores under `key`, or else under the default name for its scores, if any."""
    for name in (key, f"{key}_scores"):
        if has_scores(adata, name):
            entry = adata.uns[name]
            values = _checked_scores(adata.obsm[name], entry, name)
            modules = entry["modules"]
            return Scores(
                labels=list(modules.index),
                values=values,
                source=entry["derived_from"],
                names=names_in(modules),
                is_validated=is_about_validated(modules),
            )
    return None


def rename_modules(adata: AnnData, source: str, names: Mapping[str, str]) -> None:
    """Put the modules' new `names` into all that was derived from `source`."""
    detach_view(adata)
    for key, entry in list(adata.uns.items()):
        if not is_derived(entry) or entry["derived_from"] != source:
            continue
        table_name = "table" if "table" in entry else "modules"
        adata.uns[key] = {**entry, table_name: with_names(entry[table_name], names)}
        if has_scores(adata, key):
            _rename_scores(adata, key)
        rename_modules(adata, key, names)  # traits may in turn derive from these scores


def _rename_scores(adata: AnnData, key: str) -> None:
    """Bring the columns of `.obsm` and `.obs` in line with the names in the scores' entry."""
    entry = adata.uns[key]
    table = adata.obsm[key]
    shown_before = _obsm_columns(entry)
    n_modules = len(entry["modules"])
    label_columns = list(entry["columns"][:n_modules])  # the columns by name come after these
    if not isinstance(table, pd.DataFrame) or set(table.columns) != set(shown_before):
        return  # reading them says what is wrong

    shown = _shown_columns(adata, key, label_columns, entry["modules"])
    table = table[shown_before].set_axis(pd.Index(shown, dtype=object), axis=1)
    named_before = [name for name in shown_before if name not in label_columns]
    named = {name: table[name].to_numpy() for name in shown if name not in label_columns}
    replace_columns(adata, "obs", named_before, named)
    entry["shown"] = np.array(shown, dtype=object)
    entry["columns"] = np.array([*label_columns, *named], dtype=object)
    adata.obsm[key] = table


def _shown_columns(
    adata: AnnData, key: str, label_columns: list[str], modules: pd.DataFrame
) -> list[str]:
    """For each module, the column of `.obs` to plot.

    scanpy titles a plot by its column, so a named module gets a second one, such as "3: Platelet".
    """
    taken = set(adata.obs.columns)
    earlier = adata.uns.get(key)
    if is_derived(earlier):  # its columns are about to be replaced
        taken -= set(earlier["columns"])

    names = names_in(modules)
    shown = dict(zip(modules.index, label_columns, strict=True))
    for label in names:
        title = caption(label, names).replace("$", r"\$")  # or matplotlib reads it as a formula
        title = _storable(title)
        shown[label] = f"{key}_{title}" if title in taken else title
    return list(shown.values())


def _storable(column_name: str) -> str:
    """Replace slashes, which files cannot hold in a column's name, by a look-alike."""
    return column_name.replace("/", "\N{DIVISION SLASH}")


def _obsm_columns(entry: Mapping[str, Any]) -> list[str]:
    """The columns that the scores were stored with. Format 1 has no "shown"."""
    return list(entry.get("shown", entry["columns"]))


def _checked_scores(table: Any, entry: Mapping[str, Any], name: str) -> np.ndarray:
    """The scores in `.obsm` as (cells, modules), if they still are what their entry describes."""
    columns = _obsm_columns(entry)
    if not isinstance(table, pd.DataFrame):  # a bare array has only its width to be known by
        table = pd.DataFrame(np.asarray(table))
        if table.shape[1] == len(columns):
            table.columns = columns
    if "modules" in entry and set(table.columns) == set(columns):
        scores = table[columns].to_numpy(np.float64)
        if _cover_all_cells(scores, entry["modules"]):
            return scores
    msg = (
        f"The scores in `.obsm[{name!r}]` no longer fit their modules or cover all cells, as "
        "happens when data sets are concatenated. Run `sv.tl.score_modules` again."
    )
    raise ValueError(msg)


def _cover_all_cells(scores: np.ndarray, modules: pd.DataFrame) -> bool:
    """Whether the only NaN are whole columns, of modules that had too few genes to be scored."""
    sizes = modules["n_genes"] + modules["n_missing"]
    was_scored = has_enough_genes(modules["n_genes"], sizes)
    is_missing = np.isnan(scores)
    is_complete = ~is_missing.any(axis=0)
    is_rightly_empty = is_missing.all(axis=0) & ~was_scored
    return bool((is_complete | is_rightly_empty).all())


def _write_entry(
    adata: AnnData,
    key: str,
    source: str | None,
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
        "derived_from": source,
        "warnings": recorded_warnings(),
        "columns": np.array(list(columns), dtype=object),
    }
    replace_entries(adata, key, "obs", columns, {key: entry})
