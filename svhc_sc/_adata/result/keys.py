"""Which stored result is meant, if the user names none."""

from __future__ import annotations

from anndata import AnnData
from scanpy import logging as logg

from ..columns import Axis, check_anndata, listing
from .derived import has_derived_table
from .scores import has_scores
from .slots import is_populations, key_of_run, result_keys


class Default(str):
    """A key that the user did not pass, and that may therefore give way to another."""


CLUSTERS = Default("svhc")
MODULES = Default("svhc_modules")
POPULATIONS = Default("svhc_populations")


def result_key(adata: AnnData, key: str) -> str:
    """Choose among all stored results. Of two with one `key_added`, the later is meant."""
    keys = result_keys(adata)
    return _choose_key(key, [name for name in keys if adata.uns[name].get("key_added") not in keys])


def module_key(adata: AnnData, key: str, *, or_scores: bool = False) -> str:
    """Choose among the results about genes, and with `or_scores` among stored scores too.

    A result of `tl.modules` fits best, then scores, and then a result of `tl.svhc`.
    """
    results = result_keys(adata)
    scored = []
    if or_scores:
        scored = [name.removesuffix("_scores") for name in adata.uns if has_scores(adata, name)]
    if key in scored:
        return str(key)
    if key in results:
        return str(_after_moving(adata, key, "var"))
    of_genes = [name for name in results if adata.uns[name].get("params", {}).get("axis") == "var"]
    of_modules = [name for name in of_genes if "membership" in adata.uns[name]]
    return _choose_key(key, of_modules or scored or of_genes)


def population_key(adata: AnnData, key: str) -> str:
    """Choose among the results of `tl.populations`."""
    candidates = [name for name in result_keys(adata) if is_populations(adata.uns[name])]
    return _choose_key(_after_moving(adata, key, "obs"), candidates)


def table_key(adata: AnnData, key: str, kind: str) -> str:
    """Choose among the keys that have a derived table of this `kind`, such as "traits"."""
    check_anndata(adata)
    if not has_derived_table(adata, key, kind):
        key = _after_moving(adata, key, "var")
    stems = dict.fromkeys(str(name).removesuffix(f"_{kind}") for name in adata.uns)
    return _choose_key(key, [stem for stem in stems if has_derived_table(adata, stem, kind)])


def _after_moving(adata: AnnData, key: str, axis: Axis) -> str:
    """The key that a result has now, if one of the other axis has taken its own."""
    found = key_of_run(adata, key, axis)
    return key if found is None or found == key else found


def _choose_key(key: str, candidates: list[str]) -> str:
    """Keep the user's key. A default that is no candidate gives way to the only one that is."""
    if not isinstance(key, Default):
        return key
    if key in candidates or not candidates:  # with none, reading says what to run first
        return str(key)
    if len(candidates) > 1:
        msg = (
            f"No result under key={key!r}, and several others: {listing(candidates)}. "
            "Pass one as `key`."
        )
        raise KeyError(msg)
    logg.info(f"using key={candidates[0]!r}, the only result that fits")
    return candidates[0]
