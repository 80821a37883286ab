"""Which stored result is meant, if the user names none."""

from __future__ import annotations

from collections.abc import Iterable

from anndata import AnnData
from scanpy import logging as logg

from ..columns import check_anndata, listing
from .derived import has_derived_table, has_scores
from .slots import is_result


class Default(str):
    """A key that the user did not pass."""


CLUSTERS, MODULES = Default("svhc"), Default("svhc_modules")


def result_key(adata: AnnData, key: str) -> str:
    return _choose(key, _results(adata))


def module_key(adata: AnnData, key: str, *, or_scores: bool = False) -> str:
    """Of genes. A result of `tl.modules` fits better than one of `tl.svhc`."""
    results = _results(adata)
    genes = [x for x in results if adata.uns[x].get("params", {}).get("axis") == "var"]
    modules = [x for x in genes if "membership" in adata.uns[x]]
    scores = [x.removesuffix("_scores") for x in adata.uns if or_scores and has_scores(adata, x)]
    return str(key) if key in (*results, *scores) else _choose(key, modules or scores or genes)


def table_key(adata: AnnData, key: str, kind: str) -> str:
    check_anndata(adata)
    stems = dict.fromkeys(str(name).removesuffix(f"_{kind}") for name in adata.uns)
    return _choose(key, (stem for stem in stems if has_derived_table(adata, stem, kind)))


def _results(adata: AnnData) -> list[str]:
    check_anndata(adata)
    return [name for name, entry in adata.uns.items() if is_result(entry)]


def _choose(key: str, fitting: Iterable[str]) -> str:
    if not isinstance(key, Default):
        return key
    if not (found := list(fitting)) or key in found:
        return str(key)
    if len(found) > 1:
        msg = (
            f"No result under key={key!r}, and several others: {listing(found)}. Pass one as `key`."
        )
        raise KeyError(msg)
    logg.info(f"using key={found[0]!r}, the only result that fits")
    return found[0]
