"""Each cell's score for each module."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._core.data.matrix import Matrix
from ..._core.data.passes import load
from ..._core.data.prepare import Input, check_matrix
from ..._core.data.standardised import Standardised
from ..._core.runtime.workers import Workers
from ..columns import column, names_of
from ..input.sources import adata_or_raw, by_row, find_matrix
from ..input.study import values_of_run
from ..messages import log_warning
from ..result.derived import Origin, Scores, is_about, name_of_scores, read_scores
from ..result.store import read_result
from .matching import Matched, Matching, Modules, match_modules, report_match

# Enough values to show a correction of any module or batch, and few enough to store: 50 kB.
_PROBED_CELLS = 64
_PROBED_GENES = 200
_ROUNDING = 1e-4  # of a gene's range

_MOST_CONTROL_GENES = 1000  # bounds the cost
_FEWEST_CONTROL_GENES = 100  # fewer may be a chosen list, and say nothing of genes in general
_N_CONTROLS = 5  # ranges of abundance; with more, one module could fill a range


def mean_scores(
    matched: Matched, n_cells: int, workers: Workers, given: np.ndarray | None = None
) -> np.ndarray:
    """Average each module's standardised genes by their weights, to give (cells, modules) scores.

    Genes are standardised by their mean and sd in this data, or else by those `given` as a
    (2, wanted genes) array. A module with too few genes scores NaN.
    """
    checked = matched.checked
    if checked is None:
        return np.full((n_cells, len(matched.modules)), np.nan, np.float32)

    weights = _weights(matched, checked.n_elements)
    if given is None:
        standardised = Standardised.of(checked, workers)
    else:
        mean, sd = given[:, matched.gene_of_element]
        standardised = Standardised.like_reference(checked, mean, sd)
    scores = standardised.scores(weights, workers)
    scores[:, ~weights.any(axis=0)] = np.nan
    return scores


def centring_of(adata: AnnData, matched: Matched, batch_key: str | None) -> dict[str, Any]:
    """Each batch's mean scores, had they not been centred. A test between batches needs them back.

    The genes must have their fit.
    """
    checked = matched.checked
    if batch_key is None or checked is None or checked.fit is None:
        return {}
    sd = np.where(checked.fit.sd > 0, checked.fit.sd, np.inf)
    gene_means = (checked.fit.offsets - checked.summary.mean) / sd
    _, batches = pd.factorize(column(adata, "obs", batch_key, "batch_key"))
    names = np.array([str(batch) for batch in batches], dtype=object)
    means = gene_means @ _weights(matched, checked.n_elements)
    return {"batch_key": batch_key, "batches": names, "batch_means": means}


def _weights(matched: Matched, n_genes: int) -> np.ndarray:
    """Scores are the standardised data times these. The sizes of a module's weights sum to 1."""
    weights = np.zeros((n_genes, len(matched.modules)))
    for index, genes in enumerate(matched.modules.values()):
        weights[genes.elements, index] = genes.weights / np.abs(genes.weights).sum()
    return weights


def control_scores(adata: AnnData, run: str | None, workers: Workers) -> np.ndarray:
    """(cells, controls): the scores of ordinary genes, in ranges from rare to abundant."""
    none = np.empty((adata.n_obs, 0))
    entry: Any = {"params": {"normalize": True}} if run is None else read_result(adata, run).entry
    use = entry["params"].get("use", "X")
    try:
        source = by_row(values_of_run(adata, entry, use, workers).source, use)
    except (KeyError, ValueError):  # stored scores outlive their matrix
        return none
    genes = _some_of(source.shape[1], _MOST_CONTROL_GENES)
    names = names_of(adata_or_raw(adata, use), "var")[genes]
    checked = check_matrix(Input(Matrix.of(source, np.arange(adata.n_obs), genes), names), workers)
    checked = checked.take_elements(np.flatnonzero(checked.summary.flaws() == ""))
    if checked.n_elements < _FEWEST_CONTROL_GENES:
        return none

    # Scaling hides a gene's mean, but not how far that lies above its lowest value.
    by_abundance = np.argsort(checked.summary.mean - checked.summary.low, kind="stable")
    weights = np.zeros((checked.n_elements, _N_CONTROLS))
    for control, members in enumerate(np.array_split(by_abundance, _N_CONTROLS)):
        weights[members, control] = 1 / len(members)
    return Standardised.of(checked, workers).scores(weights, workers)


def probe_of(adata: AnnData, matched: Matched, use: str, workers: Workers) -> dict[str, Any]:
    """A few of the scored values, to store. A file is not read once more for them."""
    if matched.checked is None or not matched.checked.matrix.in_memory:
        return {}
    cells = _some_of(adata.n_obs, _PROBED_CELLS)
    columns = matched.checked.matrix.columns
    genes = np.sort(columns[_some_of(len(columns), _PROBED_GENES)])
    values = load(Matrix.of(by_row(find_matrix(adata, use), use), cells, genes), workers)
    probe = {
        "use": use,
        "cells": names_of(adata, "obs")[cells],
        "genes": names_of(adata_or_raw(adata, use), "var")[genes],
        "values": values.astype(np.float32),  # (genes, cells)
    }
    return {"probe": probe}


def _has_changed(adata: AnnData, probe: Mapping[str, Any], workers: Workers) -> bool:
    """Whether some gene now orders the probed cells otherwise. Scaling or subsetting does not."""
    use = probe["use"]
    try:
        source = by_row(find_matrix(adata, use), use)
    except (KeyError, ValueError):  # stored scores outlive their matrix
        return False
    cells, cells_then = _found_again(adata.obs_names, probe["cells"])
    genes, genes_then = _found_again(adata_or_raw(adata, use).var_names, probe["genes"])
    matrix = Matrix.of(source, cells, genes)
    if len(cells) < 2 or len(genes) == 0 or not matrix.in_memory:
        return False
    order = np.argsort(probe["values"][np.ix_(genes_then, cells_then)], axis=1, kind="stable")
    values = np.take_along_axis(load(matrix, workers), order, axis=1)
    tolerance = _ROUNDING * np.ptp(np.nan_to_num(values), axis=1, keepdims=True)
    return bool((np.diff(values, axis=1) < -tolerance).any())


def _found_again(names: pd.Index, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places of the `wanted` names that occur once: in `names`, and in `wanted`."""
    then = pd.Index(wanted)
    places = np.flatnonzero(names.isin(then[~then.duplicated(keep=False)]))
    places = places[~names[places].duplicated(keep=False)]
    return places, then.get_indexer_for(names[places])


def _some_of(n_all: int, n_wanted: int) -> np.ndarray:
    """Random positions, ascending. Even steps could fall in with a design that alternates."""
    return np.sort(np.random.default_rng(0).permutation(n_all)[:n_wanted])


def find_scores(adata: AnnData, key: str, workers: Workers, *, own: bool = False) -> Scores:
    """Read the scores that are stored under `key`, or else score its modules.

    With `own`, those of other modules will not do, and missing genes go unmentioned.
    """
    name = name_of_scores(adata, key)
    if name is None or (own and not is_about(adata, name, key)):
        return _score_anew(adata, key, None, workers, quiet=own)
    stored = read_scores(adata, name)
    probe = adata.uns[name].get("probe")
    if probe is not None and _has_changed(adata, probe, workers):
        cause = f"The data has changed since the scores in {name!r} were made"
        if stored.origin.key is None:
            raise ValueError(f"{cause}. Run `sv.tl.score_modules` again.")
        log_warning(f"{cause}, so new ones were used. `sv.tl.score_modules` stores those.")
        fresh = _score_anew(adata, stored.origin.key, probe["use"], workers, quiet=True)
        return fresh._replace(batch_key=stored.batch_key)
    if stored.origin.key is None:
        return stored
    # The user may have renamed the modules' categories since they were scored.
    return stored._replace(names=Modules.of_result(adata, stored.origin.key).names)


def _score_anew(adata: AnnData, key: str, use: Any, workers: Workers, *, quiet: bool) -> Scores:
    """Score the modules under `key` as `tl.score_modules` does, and store nothing."""
    wanted = Modules.of_result(adata, key)
    matched = match_modules(adata, wanted, Matching(use), workers, in_same_data=True)
    if not quiet:
        report_match(matched)
    values = mean_scores(matched, adata.n_obs, workers).astype(np.float64)
    origin = Origin(key, wanted.identity)
    return Scores(list(wanted.members), values, origin, wanted.names, wanted.is_validated)
