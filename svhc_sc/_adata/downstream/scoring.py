"""Each cell's score for each module."""

from __future__ import annotations

import numpy as np
from anndata import AnnData

from ..._core.data.adjustment import moments
from ..._core.data.standardised import Standardised
from ..._core.runtime.workers import Workers
from ..result.derived import Scores, read_scores
from ..result.present import find_present
from ..result.reselect import reselect
from .matching import Matched, Matching, Modules, match_modules, report_match


def mean_scores(
    matched: Matched, n_cells: int, workers: Workers, given: np.ndarray | None = None
) -> np.ndarray:
    """`given` are the rows (mean, sd) to standardise by, for each wanted gene."""
    checked, modules = matched.checked, matched.modules
    if checked is None:
        return np.full((n_cells, len(modules)), np.nan, np.float32)
    weights = np.zeros((checked.n_elements, len(modules)))
    for index, genes in enumerate(modules.values()):
        weights[genes, index] = 1 / max(1, len(genes))
    if given is None:
        data = Standardised.of(checked, workers)
    else:
        data = Standardised.by(checked, *given[:, matched.genes])
    scores = data.scores(weights, workers)
    scores[:, ~weights.any(axis=0)] = np.nan
    return scores


def find_scores(adata: AnnData, key: str, workers: Workers, *, quiet: bool = False) -> Scores:
    """The stored ones, or else those that `tl.score_modules` would store."""
    if (stored := read_scores(adata, key)) is not None:
        if stored.source is None:
            return stored
        return stored._replace(names=Modules.of_result(adata, stored.source).names)
    wanted = Modules.of_result(adata, key)
    matched = match_modules(adata, wanted, Matching(), workers, is_own=True)
    if not quiet:
        report_match(matched)
    values = mean_scores(matched, adata.n_obs, workers).astype(np.float64)
    return Scores(list(wanted.members), values, key, wanted.names)


def reference_moments(wanted: Modules, workers: Workers) -> np.ndarray:
    """Rows (mean, sd) of each gene, in the cells that the modules were found in."""
    result, holder = wanted.result, wanted.holder
    if result is None or holder is None:
        msg = "standardize='reference' needs an AnnData as `reference`: gene lists have no means."
        raise ValueError(msg)
    if result.moments is not None:
        return result.moments[["mean", "sd"]].to_numpy(np.float64).T
    try:
        present = find_present(holder, result.key)
        checked, _ = reselect(holder, present, workers)
    except (KeyError, ValueError):
        present = None
    if present is None or not np.isin(wanted.assigned, present.leaves).all():
        msg = (
            f"key={result.key!r} was saved without its genes' means, and its data is not all "
            "there. Pass the whole data set as `reference`, or run `sv.tl.modules` on it again."
        )
        raise ValueError(msg)
    found = np.full((2, len(wanted.genes)), np.nan)
    found[:, present.leaves] = moments(checked, workers)
    return found
