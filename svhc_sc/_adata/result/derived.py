"""Scores and tables that follow from a result, written and read."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from ..columns import check_anndata, replace_columns
from ..messages import recorded
from .names import caption, names_in, with_names
from .slots import PACKAGE_VERSION, is_derived, is_result, own, replace

SIGNIFICANT = 0.05
_FEWEST_GENES, _LEAST_SHARE = 3, 0.2


class Scores(NamedTuple):
    labels: list[str]
    values: np.ndarray  # (cells, modules)
    source: str | None  # the key of their result, if it is in the same AnnData
    names: dict[str, str]


def has_enough_genes(n_found: Any, size: Any) -> np.ndarray:
    """Whether those that were found can stand for a module."""
    needed = np.maximum(np.clip(size, 1, _FEWEST_GENES), _LEAST_SHARE * np.asarray(size))
    return np.asarray(n_found >= needed)


def write_derived_table(
    adata: AnnData, key: str, kind: str, table: pd.DataFrame, source: str | None
) -> None:
    """It stays until the entry under `source` is replaced."""
    _write(adata, f"{key}_{kind}", source, {"table": table.copy()}, {})


def has_derived_table(adata: AnnData, key: str, kind: str) -> bool:
    return is_derived(entry := adata.uns.get(f"{key}_{kind}")) and "table" in entry


def read_derived_table(adata: AnnData, key: str, kind: str) -> pd.DataFrame:
    check_anndata(adata)
    if not has_derived_table(adata, key, kind):
        msg = f"No table of {kind} for key={key!r}. Run `sv.tl.module_{kind}` first."
        raise KeyError(msg)
    return adata.uns[f"{key}_{kind}"]["table"]


def is_about_own_modules(adata: AnnData, key: str, kind: str) -> bool:
    """Whether that table is about the result under `key`, and not another data set's."""
    scores = adata.uns.get(f"{key}_scores", {}) if kind == "traits" else {}
    sources = adata.uns[f"{key}_{kind}"]["derived_from"], scores.get("derived_from", key)
    return sources == (key, key) and "clades" in adata.uns.get(key, ())


def significant(table: pd.DataFrame) -> pd.DataFrame:
    """Those rows, the least p-value first."""
    return table[table["pvalue_adj"] <= SIGNIFICANT].sort_values("pvalue", kind="stable")


def best_terms(adata: AnnData, key: str) -> pd.DataFrame | None:
    """By label, each module's row with the least p-value, if that is significant."""
    if not has_derived_table(adata, key, "enrichment"):
        return None
    rows = significant(read_derived_table(adata, key, "enrichment"))
    return (
        rows.astype({"module": object, "term": object})
        .drop_duplicates("module")
        .set_index("module")
    )


def strongest_first(traits: pd.DataFrame) -> pd.DataFrame:
    """The significant rows by effect, since a rare level has a modest p. Then the others by p."""
    effect = traits["effect"].abs().where(traits["pvalue_adj"] <= SIGNIFICANT, 0)
    return traits.iloc[np.lexsort((traits["pvalue"], -effect))]


def write_scores(
    adata: AnnData, key: str, source: str | None, modules: pd.DataFrame, values: np.ndarray
) -> None:
    """`modules` has a row for each column of `values`."""
    by_label = _storable([f"{key}_{label}" for label in modules.index])
    shown = _shown_columns(adata, key, by_label, modules)
    columns = dict(zip([*by_label, *shown], [*values.T, *values.T], strict=True))
    _write(
        adata, key, source, {"modules": modules, "shown": np.array(shown, dtype=object)}, columns
    )
    adata.obsm[key] = pd.DataFrame(values, adata.obs_names, pd.Index(shown, dtype=object))


def has_scores(adata: AnnData, name: str) -> bool:
    return is_derived(adata.uns.get(name)) and name in adata.obsm


def read_scores(adata: AnnData, key: str) -> Scores | None:
    """Those stored under `key`, or by default for it, if there are any."""
    for name in (key, f"{key}_scores"):
        if has_scores(adata, name):
            entry = adata.uns[name]
            values, modules = _fitting_scores(adata.obsm[name], entry, name), entry["modules"]
            return Scores(list(modules.index), values, entry["derived_from"], names_in(modules))
    return None


def rename(adata: AnnData, source: str, names: Mapping[str, str]) -> None:
    """Put the modules' new `names` into all that was derived from `source`."""
    own(adata)
    for key, entry in list(adata.uns.items()):
        if not (is_derived(entry) and entry["derived_from"] == source):
            continue
        part = "table" if "table" in entry else "modules"
        adata.uns[key] = {**entry, part: with_names(entry[part], names)}
        if has_scores(adata, key):
            _rename_scores(adata, key)
        rename(adata, key, names)


def _rename_scores(adata: AnnData, key: str) -> None:
    entry, table = adata.uns[key], adata.obsm[key]
    before, by_label = _stored_columns(entry), list(entry["columns"][: len(entry["modules"])])
    if not (isinstance(table, pd.DataFrame) and set(table.columns) == set(before)):
        return  # reading them says what is wrong
    shown = _shown_columns(adata, key, by_label, entry["modules"])
    table = table[before].set_axis(pd.Index(shown, dtype=object), axis=1)
    named = {name: table[name].to_numpy() for name in shown if name not in by_label}
    replace_columns(adata, "obs", [name for name in before if name not in by_label], named)
    entry["shown"] = np.array(shown, dtype=object)
    entry["columns"], adata.obsm[key] = np.array([*by_label, *named], dtype=object), table


def _shown_columns(
    adata: AnnData, key: str, by_label: list[str], modules: pd.DataFrame
) -> list[str]:
    """scanpy titles a plot by its column, so a named module gets a second one."""
    names, earlier = names_in(modules), adata.uns.get(key)
    taken = set(adata.obs.columns) - set(earlier["columns"] if is_derived(earlier) else ())
    shown = dict(zip(modules.index, by_label, strict=True))
    captions = _storable([caption(label, names).replace("$", r"\$") for label in names])
    for label, text in zip(names, captions, strict=True):
        shown[label] = f"{key}_{text}" if text in taken else text
    return list(shown.values())


def _storable(columns: list[str]) -> list[str]:
    """Files cannot hold a slash in a column's name."""
    return [name.replace("/", "\N{DIVISION SLASH}") for name in columns]


def _stored_columns(entry: Mapping[str, Any]) -> list[str]:
    return list(entry.get("shown", entry["columns"]))


def _fitting_scores(table: Any, entry: Mapping[str, Any], name: str) -> np.ndarray:
    columns = _stored_columns(entry)
    if not isinstance(table, pd.DataFrame):
        values = np.asarray(table)
        table = pd.DataFrame(values, columns=columns if values.shape[1] == len(columns) else None)
    if "modules" in entry and set(table.columns) == set(columns):
        scores, modules = table[columns].to_numpy(np.float64), entry["modules"]
        scored = has_enough_genes(modules["n_genes"], modules["n_genes"] + modules["n_missing"])
        holes = np.isnan(scores)
        if (~holes.any(axis=0) | (holes.all(axis=0) & ~scored)).all():
            return scores
    msg = (
        f"The scores in `.obsm[{name!r}]` no longer fit their modules or cover all cells, as "
        "happens when data sets are concatenated. Run `sv.tl.score_modules` again."
    )
    raise ValueError(msg)


def _write(
    adata: AnnData,
    key: str,
    source: str | None,
    entry: Mapping[str, Any],
    columns: Mapping[str, Any],
) -> None:
    if is_result(adata.uns.get(key)):
        msg = f"key_added={key!r} would overwrite the clusters stored there. Choose another."
        raise ValueError(msg)
    entry = {
        **entry,
        "package_version": PACKAGE_VERSION,
        "derived_from": source,
        "warnings": recorded(),
        "columns": np.array(list(columns), dtype=object),
    }
    replace(adata, key, "obs", columns, {key: entry})
