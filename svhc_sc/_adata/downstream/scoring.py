"""Each cell's score for each module."""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._core.data.standardised import Standardised
from ..._core.runtime.workers import Workers
from ..columns import column
from ..result.derived import Origin, is_about
from ..result.scores import Centring, Scores, name_of_scores, read_scores
from .matching import Matched, Matching, match_modules, report_match
from .modules import Modules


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
    has_genes = weights.any(axis=0)
    scores[:, ~has_genes] = np.nan
    return scores


def centring_of(adata: AnnData, matched: Matched, batch_key: str | None) -> Centring | None:
    """Each batch's mean scores, had they not been centred. The genes must have their fit."""
    checked = matched.checked
    if batch_key is None or checked is None or checked.fit is None:
        return None
    spread = np.where(checked.fit.spread > 0, checked.fit.spread, np.inf)
    gene_means = (checked.fit.offsets - checked.summary.mean) / spread
    _, batches = pd.factorize(column(adata, "obs", batch_key, "batch_key"))
    names = np.array([str(batch) for batch in batches], dtype=object)
    return Centring(batch_key, names, gene_means @ _weights(matched, checked.n_elements))


def _weights(matched: Matched, n_genes: int) -> np.ndarray:
    """Scores are the standardised data times these. The sizes of a module's weights sum to 1."""
    modules = matched.modules
    weights = np.zeros((n_genes, len(modules)))
    for index, genes in enumerate(modules.values()):
        weights[genes.elements, index] = genes.weights / np.abs(genes.weights).sum()
    return weights


def find_scores(adata: AnnData, key: str, workers: Workers) -> Scores:
    """Read the scores that are stored under `key`, of any modules, or else score its modules."""
    name = name_of_scores(adata, key)
    if name is None:
        return own_scores(adata, key, workers)
    stored = read_scores(adata, name)
    if stored.origin.key is None:
        return stored
    # The user may have renamed the modules' categories since they were scored.
    names = Modules.of_result(adata, stored.origin.key).names
    return stored._replace(names=names)


def own_scores(adata: AnnData, key: str, workers: Workers, *, quiet: bool = False) -> Scores:
    """The scores of the modules under `key`: stored, or else as `tl.score_modules` makes them."""
    name = name_of_scores(adata, key)
    if name is not None and is_about(adata, name, key):
        return find_scores(adata, key, workers)

    wanted = Modules.of_result(adata, key)
    matched = match_modules(adata, wanted, Matching(), workers, in_same_data=True)
    if not quiet:
        report_match(matched)
    values = mean_scores(matched, adata.n_obs, workers).astype(np.float64)
    origin = Origin(key, wanted.identity)
    return Scores(list(wanted.members), values, origin, wanted.names, wanted.is_validated)
