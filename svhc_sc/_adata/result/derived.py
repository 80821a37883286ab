"""Tables and scores that follow from modules, written and read, and which key the user means.

Each has an entry of `.uns`. Its "modules_id" tells which modules it is about. Its "derived_from" is
the key with whose entry it is removed, or None if the modules came from elsewhere.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from scanpy import logging as logg

from ..._core.runtime.audience import option, worded
from ..columns import (
    Axis,
    as_categorical,
    check_anndata,
    column,
    has_column,
    in_memory,
    listing,
    replace_columns,
    storable_name,
)
from ..messages import recorded_warnings
from . import slots
from .present import caption, is_about_validated, names_in, with_names, with_term_captions
from .store import read_result

SIGNIFICANT = 0.05  # the largest adjusted p-value of a trait or term that is reported
CORRELATION_PREFIX = "correlation_"  # of each group's column in a table of co-expression
_ROUNDING = 1e-6  # of scores, which are stored in single precision

# When a term describes a module. These are rules of thumb, from the markers of blood cells.
_LEAST_SHARE_OF_MODULE = 0.15
_LEAST_SHARE_OF_TERM = 0.5  # which will do instead, as for a short list of markers
_OVERLAPS_TO_DESCRIBE = (3, 10)  # fewer genes never do, and this many always

# How much of a module must be in the data for it to be scored, as docs/traits.md promises.
_FEWEST_GENES_TO_SCORE = 3
_LEAST_SHARE = 0.2


class Origin(NamedTuple):
    """Where scores or a table come from."""

    key: str | None
    modules_id: str  # "" for scores from before format 3


class Scores(NamedTuple):
    labels: list[str]
    values: np.ndarray  # (cells, modules)
    origin: Origin  # its key is None unless the modules are in the same AnnData
    names: dict[str, str]  # by label
    is_validated: bool
    batch_key: str | None = None  # they were stored centred in these batches, but `values` are not


def write_derived_table(
    adata: AnnData, key: str, kind: str, table: pd.DataFrame, origin: Origin
) -> None:
    """Store a table of this `kind`, such as "traits"."""
    _write_entry(adata, f"{key}_{kind}", origin, {"table": table.copy()}, {})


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
    checksum = float(np.nansum(np.abs(scores)))
    earlier = adata.uns[f"{key}_traits"] if _has_table(adata, key, "traits") else {}
    has_same_modules = earlier.get("modules_id") == origin.modules_id
    warnings = list(recorded_warnings())
    if has_same_modules and np.isclose(earlier.get("checksum", np.nan), checksum, rtol=_ROUNDING):
        kept = earlier["table"][~earlier["table"]["trait"].isin(table["trait"])]
        if len(kept):
            table = pd.concat([kept, table], ignore_index=True)
            by_module = np.argsort(pd.factorize(table["module"])[0], kind="stable")
            table = table.iloc[by_module].reset_index(drop=True)
            for name in table.select_dtypes(exclude=["number", "bool"]):  # one may lack the group
                table[name] = as_categorical(table[name].astype(object).fillna(""))
            warnings = [*earlier["warnings"], *warnings]
            named = [*earlier["named_columns"], *named]
    content = {"table": table.copy(), "checksum": checksum}
    content["named_columns"] = np.array(list(dict.fromkeys(named)), dtype=object)
    content["warnings"] = np.array(list(dict.fromkeys(warnings)), dtype=object)
    _write_entry(adata, f"{key}_traits", origin, content, {})


def _has_table(adata: AnnData, key: str, kind: str) -> bool:
    entry = adata.uns.get(f"{key}_{kind}")
    return slots.is_derived(entry) and "table" in entry


def read_derived_table(adata: AnnData, key: str, kind: str) -> pd.DataFrame:
    check_anndata(adata)
    if not _has_table(adata, key, kind):
        raise KeyError(f"No table of {kind} for key={key!r}. Run `sv.tl.module_{kind}` first.")
    return adata.uns[f"{key}_{kind}"]["table"]


def is_about(adata: AnnData, name: str, key: str | None) -> bool:
    """Whether `.uns[name]` holds scores or a table about the modules that are under `key` now."""
    entry = adata.uns.get(name)
    if key is None or not slots.is_derived(entry) or not slots.is_result(adata.uns.get(key)):
        return False
    if entry.get("modules_id"):
        return entry["modules_id"] == read_result(adata, key).modules_id

    # Before format 3, only the keys tell. Traits were tested on the stored scores, if any.
    source = entry["derived_from"]
    if name == f"{source}_traits":
        for scores_name in (source, f"{source}_scores"):
            if slots.is_derived(adata.uns.get(scores_name)):
                return is_about(adata, scores_name, key)
    return source == key


def own_table(adata: AnnData, key: str, kind: str) -> pd.DataFrame | None:
    """The stored table of this `kind`, if there is one and it is about the modules under `key`."""
    if not _has_table(adata, key, kind) or not is_about(adata, f"{key}_{kind}", key):
        return None
    return adata.uns[f"{key}_{kind}"]["table"].astype({"module": str})


def significant(table: pd.DataFrame) -> pd.DataFrame:
    """The significant rows of a table, the least p-value first."""
    return table[table["pvalue_adj"] <= SIGNIFICANT].sort_values("pvalue", kind="stable")


def correlations_by_group(coexpression: pd.DataFrame) -> pd.DataFrame:
    """The columns of correlations in a table of co-expression, each headed by its group."""
    columns = coexpression.filter(regex=f"^{CORRELATION_PREFIX}")
    return columns.rename(columns=lambda name: name.removeprefix(CORRELATION_PREFIX))


def best_terms(adata: AnnData, key: str) -> pd.DataFrame | None:
    """Each module's best term that describes it, indexed by label. None if no terms were tested."""
    terms = own_table(adata, key, "enrichment")
    if terms is None:
        return None
    terms = with_term_captions(significant(terms)).astype({"module": object, "term": object})
    # A few genes can make a term significant, and yet say nothing of the module as a whole.
    result = read_result(adata, key)
    sizes = {label: len(result.members(row)) for label, row in result.flat.items()}
    of_module = _LEAST_SHARE_OF_MODULE * terms["module"].map(sizes)
    needed = np.minimum(of_module, _LEAST_SHARE_OF_TERM * terms["term_size"])
    terms = terms[terms["overlap"] >= needed.clip(*_OVERLAPS_TO_DESCRIBE)]
    return terms.drop_duplicates("module").set_index("module")


def _write_entry(
    adata: AnnData, key: str, origin: Origin, content: Mapping[str, Any], columns: Mapping[str, Any]
) -> None:
    """Store `content` in `.uns` and `columns` in `.obs`, with what a later run needs to tidy up."""
    if slots.is_result(adata.uns.get(key)):
        # The command makes this key from --key-added and a suffix.
        msg = worded(
            python=f"key_added={key!r} would overwrite the clusters stored there. Choose another.",
            command=f"Storing {key!r} would overwrite the clusters that the input has under that "
            "name. Choose another --key-added.",
        )
        raise ValueError(msg)
    entry = {
        "package_version": slots.PACKAGE_VERSION,
        "derived_from": origin.key,
        "modules_id": origin.modules_id,
        "warnings": recorded_warnings(),
        "columns": np.array(list(columns), dtype=object),
    }
    slots.replace_entries(adata, key, "obs", columns, {key: {**entry, **content}})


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
    centring: Mapping[str, Any],
    probe: Mapping[str, Any],
) -> None:
    """Store (cells, modules) scores. The table `modules` has a row for each of their columns.

    `centring` and `probe` are further entries, from `centring_of` and `probe_of`.
    """
    label_columns = [storable_name(f"{key}_{label}") for label in modules.index]
    shown = _shown_columns(adata, key, label_columns, modules)
    # A module without a name is shown by its label's column, and so gets no second one.
    columns = dict(zip(label_columns, values.T, strict=True))
    columns.update(zip(shown, values.T, strict=True))
    content = {"modules": modules, "shown": np.array(shown, dtype=object), **probe, **centring}
    _refuse_users_data(adata, key, label_columns)
    _write_entry(adata, key, origin, content, columns)
    adata.obsm[key] = pd.DataFrame(values, adata.obs_names, pd.Index(shown, dtype=object))


def has_scores(adata: AnnData, name: str) -> bool:
    return slots.is_derived(adata.uns.get(name)) and name in adata.obsm


def name_of_scores(adata: AnnData, key: str) -> str | None:
    """`key` if scores are stored there, or else the default name for its scores, if they are."""
    return next((name for name in (key, f"{key}_scores") if has_scores(adata, name)), None)


def read_scores(adata: AnnData, name: str) -> Scores:
    """Read stored scores, and refuse those that are no longer what their entry describes."""
    entry = adata.uns[name]
    columns = list(entry.get("shown", entry["columns"]))  # format 1 has no "shown"
    table = in_memory(adata.obsm[name])
    if not isinstance(table, pd.DataFrame):  # a bare array has only its width to be known by
        table = pd.DataFrame(np.asarray(table))
        if table.shape[1] == len(columns):
            table.columns = columns
    fits = "modules" in entry and set(table.columns) == set(columns)
    if fits:  # the only NaN may be whole columns, of modules that had too few genes to be scored
        modules = entry["modules"]
        values = table[columns].to_numpy(np.float64)
        was_scored = has_enough_genes(modules["n_genes"], modules["n_genes"] + modules["n_missing"])
        is_missing = np.isnan(values)
        fits = not is_missing[:, was_scored | ~is_missing.all(axis=0)].any()
    if not fits:
        raise ValueError(
            f"The scores in `.obsm[{name!r}]` no longer fit their modules or cover all cells, as "
            "happens when data sets are concatenated. Run `sv.tl.score_modules` again."
        )

    # Add the batches' means again, unless the batches have been removed or renamed.
    batch_key = None
    if has_column(adata, "obs", entry.get("batch_key")):
        codes, batches = pd.factorize(column(adata, "obs", entry["batch_key"], "batch_key"))
        rows = pd.Index(entry["batches"]).get_indexer([str(batch) for batch in batches])
        if (codes >= 0).all() and (rows >= 0).all():
            values = values + entry["batch_means"][rows[codes]]
            batch_key = entry["batch_key"]
    source = entry["derived_from"]
    origin = Origin(source if is_about(adata, name, source) else None, entry.get("modules_id", ""))
    labels = list(modules.index)
    return Scores(labels, values, origin, names_in(modules), is_about_validated(modules), batch_key)


def _refuse_users_data(adata: AnnData, key: str, columns: Iterable[str]) -> None:
    """Refuse to write over what this package did not write.

    Scores can outlive their entry of `.uns`, as in a concatenation, and are then known by their
    form: single precision, and in `.obsm` a DataFrame.
    """
    entry = adata.uns.get(key)
    if slots.is_derived(entry) or slots.is_result(entry):
        return
    taken = []
    for name in columns:
        if has_column(adata, "obs", name) and column(adata, "obs", name, "key").dtype != np.float32:
            taken.append(f".obs[{name!r}]")
    table = adata.obsm[key] if key in adata.obsm else pd.DataFrame()
    if not isinstance(table, pd.DataFrame) or (table.dtypes != np.float32).any():
        taken.append(f".obsm[{key!r}]")
    if entry is not None and not (isinstance(entry, Mapping) and "package_version" in entry):
        taken.append(f".uns[{key!r}]")
    if taken:
        cure = f"Choose another {option('key_added')}."
        raise ValueError(f"Storing the scores as {key!r} would overwrite your `{taken[0]}`. {cure}")


def _shown_columns(
    adata: AnnData, key: str, label_columns: list[str], modules: pd.DataFrame
) -> list[str]:
    """For each module, the column of `.obs` to plot.

    scanpy titles a plot by its column, so a named module gets a second one, such as "3: Platelet".
    """
    taken = set(adata.obs.columns)
    earlier = adata.uns.get(key)
    if slots.is_derived(earlier):  # its columns are about to be replaced
        taken -= set(earlier["columns"])

    names = names_in(modules)
    shown = dict(zip(modules.index, label_columns, strict=True))
    for label in names:
        title = caption(label, names).replace("$", r"\$")  # or matplotlib reads it as a formula
        title = storable_name(title)
        shown[label] = f"{key}_{title}" if title in taken else title
    return list(shown.values())


def rename_modules(adata: AnnData, key: str, names: Mapping[str, str]) -> None:
    """Put the new `names` into all tables and scores that are about the modules under `key`."""
    slots.detach_view(adata)
    for name in [name for name in adata.uns if is_about(adata, name, key)]:
        entry = adata.uns[name] = dict(adata.uns[name])
        table_name = "table" if "table" in entry else "modules"
        entry[table_name] = with_names(entry[table_name], names)
        scores = in_memory(adata.obsm.get(name))
        before = list(entry.get("shown", entry["columns"]))
        if not isinstance(scores, pd.DataFrame) or set(scores.columns) != set(before):
            continue  # there are none, or reading them says what is wrong
        label_columns = list(entry["columns"][: len(before)])  # those by name come after these
        shown = _shown_columns(adata, name, label_columns, entry["modules"])
        scores = scores[before].set_axis(pd.Index(shown, dtype=object), axis=1)
        named = {title: scores[title].to_numpy() for title in shown if title not in label_columns}
        replace_columns(adata, "obs", set(before) - set(label_columns), named)
        entry["shown"] = np.array(shown, dtype=object)
        entry["columns"] = np.array([*label_columns, *named], dtype=object)
        adata.obsm[name] = scores


CLUSTERS = "svhc"
MODULES = "svhc_modules"
POPULATIONS = "svhc_populations"


def result_key(adata: AnnData, key: str | None, usual: str = CLUSTERS) -> str:
    """Choose among all stored results. Of two with one `key_added`, the later is meant."""
    keys = slots.result_keys(adata)
    latest = [name for name in keys if adata.uns[name].get("key_added") not in keys]
    return _choose_key(usual, latest) if key is None else key


def module_key(
    adata: AnnData, key: str | None, usual: str = MODULES, *, or_scores: bool = False
) -> str:
    """Choose among the results about genes, and with `or_scores` among stored scores too.

    A result of `tl.modules` fits best, then scores, and then a result of `tl.svhc`.
    """
    wanted = usual if key is None else key
    results = slots.result_keys(adata)
    scored = []
    if or_scores:
        scored = [name.removesuffix("_scores") for name in adata.uns if has_scores(adata, name)]
    if wanted in scored:
        return wanted
    if wanted in results:
        return _after_moving(adata, wanted, "var")
    if key is not None:
        return key
    of_genes = [name for name in results if adata.uns[name].get("params", {}).get("axis") == "var"]
    of_modules = [name for name in of_genes if "membership" in adata.uns[name]]
    return _choose_key(usual, of_modules or scored or of_genes)


def population_key(adata: AnnData, key: str | None) -> str:
    """Choose among the results of `tl.populations`."""
    candidates = slots.population_keys(adata)
    wanted = _after_moving(adata, POPULATIONS if key is None else key, "obs")
    return _choose_key(wanted, candidates) if key is None else wanted


def table_key(adata: AnnData, key: str | None, kind: str) -> str:
    """Choose among the keys that have a derived table of this `kind`, such as "traits"."""
    check_anndata(adata)
    wanted = MODULES if key is None else key
    if not _has_table(adata, wanted, kind):
        wanted = _after_moving(adata, wanted, "var")
    stems = dict.fromkeys(str(name).removesuffix(f"_{kind}") for name in adata.uns)
    candidates = [stem for stem in stems if _has_table(adata, stem, kind)]
    return _choose_key(wanted, candidates) if key is None else wanted


def _after_moving(adata: AnnData, key: str, axis: Axis) -> str:
    """The key that a result has now, if one of the other axis has taken its own."""
    found = slots.key_of_run(adata, key, axis)
    return key if found is None or found == key else found


def _choose_key(key: str, candidates: list[str]) -> str:
    """The usual `key`, or if that is no candidate, the only one that is."""
    if key in candidates or not candidates:  # with none, reading says what to run first
        return key
    if len(candidates) > 1:
        others = listing(candidates)
        msg = f"No result under key={key!r}, and several others: {others}. Pass one as `key`."
        raise KeyError(msg)
    logg.info(f"using key={candidates[0]!r}, the only result that fits")
    return candidates[0]
