"""What a heatmap shows where the user did not say: which result, which values, and which rows."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from anndata import AnnData

from ..._adata.downstream.ranking import MOST_MODULES, note_on_left_out
from ..._adata.result.keys import MODULES, POPULATIONS, Default, result_key
from ..._adata.result.present import PresentElements, find_present
from ..._adata.result.slots import result_keys
from ..._adata.result.store import Result, read_result
from .label_order import in_label_order

_MOST_IN_WHOLE_TREE = 600  # genes; among more, those in no cluster would hide the clusters
_MOST_MODULE_GENES = 1000  # among more, large modules would leave small ones no room
_FEWEST_OF_A_MODULE = 10


class _UnsetFlag(int):
    def __repr__(self) -> str:
        return "False"


class _UnsetNames(tuple[str, ...]):
    __slots__ = ()


# These equal the defaults in the signature, but can be told from the same values given by a user.
UNSET_VALUES: Any = Default("correlation")
FITTED_EXPRESSION: Any = Default("expression")  # for the report: all else is chosen as if unset
FITTED_CORRELATION: Any = Default("correlation")
UNSET_FLAG: Any = _UnsetFlag(False)
UNSET_NAMES: Any = _UnsetNames()


class Rows(NamedTuple):
    present: PresentElements
    notes: list[str]


def choose_key(adata: AnnData, key: str, *, may_show_both: bool) -> str:
    """With results for both axes and no key, that of the genes has the rows."""
    if isinstance(key, Default) and may_show_both:
        of_genes = _results_of(adata, "var")
        if of_genes and _results_of(adata, "obs"):
            return str(key) if key in of_genes else of_genes[0]
    return result_key(adata, key)


def result_of_columns(
    adata: AnnData, rows: PresentElements, groupby: str | None, gene_symbols: str | None
) -> PresentElements | None:
    """The result whose tree goes above the matrix. With `groupby`, only one of those groups."""
    for key in _results_of(adata, "obs" if rows.result.axis == "var" else "var"):
        try:
            present = find_present(adata, key, gene_symbols)
        except (KeyError, ValueError):  # its names or its groups are gone
            continue
        if groupby in (None, present.result.groupby) and len(present.leaves) > 1:
            return present
    return None


def choose_rows(
    present: PresentElements, assigned_only: Any, *, fits_result: bool, marked: np.ndarray
) -> Rows:
    """Leave out what would hide the clusters, if the heatmap `fits_result`. `marked` rows stay."""
    result = present.result
    has_modules = result.membership is not None
    if assigned_only is not UNSET_FLAG or not fits_result:
        return Rows(in_label_order(present.assigned() if assigned_only else present), [])
    is_crowded = result.axis == "var" and len(present.leaves) > _MOST_IN_WHOLE_TREE
    members = list(present.members_by_centrality.values())
    if not members or not (has_modules or is_crowded):
        return Rows(present, [])

    is_assigned = np.isin(np.arange(len(present.leaves)), np.concatenate(members))
    notes = []
    if has_modules and len(members) > MOST_MODULES:
        n_modules = len(members)
        with_marks = [places for places in members[MOST_MODULES:] if np.isin(places, marked).any()]
        members = members[:MOST_MODULES] + with_marks
        if note := note_on_left_out(len(members), n_modules):
            notes.append(note)

    n_each = _genes_of_each(np.array([len(places) for places in members]), has_modules=has_modules)
    shown = np.union1d(np.concatenate([places[:n_each] for places in members]), marked)
    is_left_out = ~np.isin(np.arange(len(present.leaves)), shown)
    if n_unassigned := np.count_nonzero(is_left_out & ~is_assigned):
        genes = "1 gene" if n_unassigned == 1 else f"{n_unassigned:,} genes"
        notes.append(f"Left out: {genes} in no {'module' if has_modules else 'cluster'}.")
    if n_members := np.count_nonzero(is_left_out[np.concatenate(members)]):
        notes.append(f"Of large modules, only the {n_each} most central genes are shown.")
        notes.append(f"That leaves out {n_members:,}.")
    return Rows(in_label_order(present.take(shown)), notes)


def _genes_of_each(sizes: np.ndarray, *, has_modules: bool) -> int:
    """The most genes to show of one cluster."""
    if not has_modules:
        return int(sizes.max())
    limits = np.arange(_FEWEST_OF_A_MODULE, max(sizes.max(), _FEWEST_OF_A_MODULE) + 1)
    totals = np.minimum(sizes, limits[:, None]).sum(axis=1)
    return int(limits[totals <= _MOST_MODULE_GENES].max(initial=_FEWEST_OF_A_MODULE))


def _results_of(adata: AnnData, axis: str) -> list[str]:
    """The keys of an axis's results, the best to draw first."""
    results = []
    for key in result_keys(adata):
        with suppress(ValueError):  # a damaged result must not keep another from being drawn
            results.append(read_result(adata, key))
    results = [result for result in results if result.axis == axis]
    return [result.key for result in sorted(results, key=_preference)]


def _preference(result: Result) -> tuple[int, bool]:
    """Modules and populations say more than a plain tree, but a single population says less."""
    if result.is_populations:
        kind = 0 if len(result.flat) > 1 else 2
    else:
        kind = 0 if result.membership is not None else 1
    return kind, result.key not in (MODULES, POPULATIONS)
