"""Stored scores: an entry of `.uns`, a table in `.obsm`, and their columns in `.obs`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._core.runtime.audience import option
from ..columns import column, has_column, in_memory, storable_name
from .derived import Origin, is_about, write_entry
from .names import caption, names_in
from .slots import is_derived, is_result
from .unvalidated import is_about_validated

# How much of a module must be in the data for it to be scored, as docs/traits.md promises.
_FEWEST_GENES_TO_SCORE = 3
_LEAST_SHARE = 0.2


class Scores(NamedTuple):
    labels: list[str]
    values: np.ndarray  # (cells, modules)
    origin: Origin  # its key is None unless the modules are in the same AnnData
    names: dict[str, str]  # by label
    is_validated: bool
    batch_key: str | None = None  # they were stored centred in these batches, but `values` are not


class Centring(NamedTuple):
    """What `batch_key` took out of the scores. A test between batches needs it back."""

    batch_key: str
    batches: np.ndarray  # as text
    batch_means: np.ndarray  # (batches, modules)


def has_enough_genes(n_found: Any, size: Any) -> np.ndarray:
    """Whether the genes that were found can stand for a module. Takes numbers or arrays."""
    fewest = np.clip(size, 1, _FEWEST_GENES_TO_SCORE)  # a smaller module needs all of its genes
    needed = np.maximum(fewest, _LEAST_SHARE * np.asarray(size))
    return np.asarray(n_found >= needed)


def write_scores(
    adata: AnnData,
    key: str,
    origin: Origin,
    modules: pd.DataFrame,
    values: np.ndarray,
    centring: Centring | None,
    probe: Mapping[str, Any],
) -> None:
    """Store (cells, modules) scores. The table `modules` has a row for each of their columns.

    `probe` has a few of the values that were scored, by which a change of the data shows.
    """
    label_columns = [storable_name(f"{key}_{label}") for label in modules.index]
    shown = shown_columns(adata, key, label_columns, modules)
    # A module without a name is shown by its label's column, and so gets no second one.
    columns = dict(zip(label_columns, values.T, strict=True))
    columns.update(zip(shown, values.T, strict=True))
    content = {"modules": modules, "shown": np.array(shown, dtype=object), **probe}
    if centring is not None:
        content |= centring._asdict()
    _refuse_users_data(adata, key, label_columns)
    write_entry(adata, key, origin, content, columns)
    adata.obsm[key] = pd.DataFrame(values, adata.obs_names, pd.Index(shown, dtype=object))


def has_scores(adata: AnnData, name: str) -> bool:
    return is_derived(adata.uns.get(name)) and name in adata.obsm


def name_of_scores(adata: AnnData, key: str) -> str | None:
    """`key` if scores are stored there, or else the default name for its scores, if they are."""
    return next((name for name in (key, f"{key}_scores") if has_scores(adata, name)), None)


def read_scores(adata: AnnData, name: str) -> Scores:
    entry = adata.uns[name]
    values = _checked_scores(in_memory(adata.obsm[name]), entry, name)
    source = entry["derived_from"]
    if not is_about(adata, name, source):
        source = None
    modules = entry["modules"]
    scores = Scores(
        labels=list(modules.index),
        values=values,
        origin=Origin(source, entry.get("modules_id", "")),
        names=names_in(modules),
        is_validated=is_about_validated(modules),
    )
    return _uncentred(adata, entry, scores)


def _uncentred(adata: AnnData, entry: Mapping[str, Any], scores: Scores) -> Scores:
    """Add the batches' means again, unless the batches have been removed or renamed."""
    batch_key = entry.get("batch_key")
    if not has_column(adata, "obs", batch_key):
        return scores
    codes, labels = pd.factorize(column(adata, "obs", batch_key, "batch_key"))
    rows = pd.Index(entry["batches"]).get_indexer([str(label) for label in labels])
    if (codes < 0).any() or (rows < 0).any():
        return scores
    return scores._replace(
        values=scores.values + entry["batch_means"][rows[codes]], batch_key=batch_key
    )


def _refuse_users_data(adata: AnnData, key: str, columns: Iterable[str]) -> None:
    """Refuse to write over what this package did not write.

    Scores can outlive their entry of `.uns`, as in a concatenation, and are then known by their
    form: single precision, and in `.obsm` a DataFrame.
    """
    entry = adata.uns.get(key)
    if is_derived(entry) or is_result(entry):
        return
    taken = [
        f".obs[{name!r}]"
        for name in columns
        if has_column(adata, "obs", name) and not _holds_scores(column(adata, "obs", name, "key"))
    ]
    if key in adata.obsm and not _holds_scores(adata.obsm[key]):
        taken.append(f".obsm[{key!r}]")
    if entry is not None and not (isinstance(entry, Mapping) and "package_version" in entry):
        taken.append(f".uns[{key!r}]")
    if taken:
        msg = (
            f"Storing the scores as {key!r} would overwrite your `{taken[0]}`. "
            f"Choose another {option('key_added')}."
        )
        raise ValueError(msg)


def _holds_scores(values: Any) -> bool:
    if not isinstance(values, pd.Series | pd.DataFrame):
        return False
    return all(dtype == np.float32 for dtype in pd.DataFrame(values).dtypes)


def shown_columns(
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
        title = storable_name(title)
        shown[label] = f"{key}_{title}" if title in taken else title
    return list(shown.values())


def obsm_columns(entry: Mapping[str, Any]) -> list[str]:
    """The columns that the scores were stored with. Format 1 has no "shown"."""
    return list(entry.get("shown", entry["columns"]))


def _checked_scores(table: Any, entry: Mapping[str, Any], name: str) -> np.ndarray:
    """The scores in `.obsm` as (cells, modules), if they still are what their entry describes."""
    columns = obsm_columns(entry)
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
