"""The content of a heatmap of populations: the tree's leaves against the marker genes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.colors import to_rgba_array

from ..._adata.columns import listing
from ..._adata.downstream.populations import (
    expression_source,
    find_markers,
    find_population_cells,
    marker_names,
)
from ..._adata.input.sources import by_row
from ..._adata.input.study import values_of_run
from ..._adata.messages import user_workers
from ..._adata.result.present import PresentElements
from ..._core.data.matrix import Matrix
from ..._core.data.prepare import Input, check_matrix
from ..._core.data.standardised import Standardised
from .content import Content, row_strips, split_annotations
from .images import expression_image
from .strips import Strip, StripPainter

_MARKERS_PER_POPULATION = 5
_MOST_MARKERS = 90  # in all, so that their names can be read; but each population has one


@dataclass(frozen=True, eq=False)
class Markers:
    """Each population's markers, and their mean in each leaf of the tree."""

    genes: np.ndarray  # their names, population by population
    labels: np.ndarray  # of the population that each marks
    means: pd.DataFrame  # (leaves, genes), indexed by leaf

    @classmethod
    def of(
        cls, adata: AnnData, present: PresentElements, gene_symbols: str | None
    ) -> Markers | None:
        """None if there are none, as with one population, or with an embedding and no genes."""
        found = find_population_cells(adata, present.result.key)
        use = expression_source(adata, present.result)
        n_each = np.clip(_MOST_MARKERS // max(1, len(found.labels)), 1, _MARKERS_PER_POPULATION)
        by_population = find_markers(adata, found, use, int(n_each))
        n_markers = [len(columns) for columns in by_population]
        if not any(n_markers):
            return None

        columns = np.concatenate(by_population)
        gene_names = marker_names(adata, use, gene_symbols)
        means = _leaf_means(adata, present, use, found.cells, columns, gene_names)
        return cls(gene_names[columns], np.repeat(found.labels, n_markers), means)


def marker_content(
    adata: AnnData,
    present: PresentElements,
    markers: Markers,
    annotate: Sequence[str],
    colors: dict[str, str],
    *,
    standardize: bool,
) -> Content:
    """The leaves that are shown, against the markers of their populations."""
    of_cells, of_genes = split_annotations(adata, present, annotate)
    if of_genes:
        msg = f"{listing(of_genes)} describe the genes, which only values='expression' annotates."
        raise ValueError(msg)

    means = markers.means
    if standardize:
        # Among the cells, a rare population's z-scores would dwarf all others. Among all leaves,
        # and not only those shown, a marker stays high when one zooms in on its population.
        means = (means - means.mean()) / means.std(ddof=0)
    is_shown = np.isin(markers.labels, list(present.slices(present.result.flat)))
    if not is_shown.any():  # such as a population that is only ever lower than the others
        is_shown[:] = True
    labels = markers.labels[is_shown]
    _, group_starts = np.unique(labels, return_index=True)

    quantity = "z-score" if standardize else "expression"
    return Content(
        image=means.reindex(present.leaves).to_numpy()[:, is_shown],
        quantity=quantity if present.result.groupby is None else f"{quantity}, by group",
        shows_pairs=False,
        column_names=markers.genes[is_shown],
        n_columns=len(labels),
        row_strips=row_strips(adata, present, of_cells, StripPainter(adata)),
        column_strips=[Strip("markers", to_rgba_array([colors[label] for label in labels]), {})],
        group_starts=sorted(group_starts),
        group_names=labels[np.sort(group_starts)].tolist(),
    )


def _leaf_means(
    adata: AnnData,
    present: PresentElements,
    use: str,
    cells: np.ndarray,
    columns: np.ndarray,
    gene_names: np.ndarray,
) -> pd.DataFrame:
    """Average these `columns` of the matrix `use` over each leaf's `cells`."""
    place_of_cell = present.places_of_rows(adata, cells)
    is_in_leaf = place_of_cell >= 0
    places, row_of_cell = np.unique(place_of_cell[is_in_leaf], return_inverse=True)

    # A gene may mark several populations, but is read once.
    distinct, distinct_of_column = np.unique(columns, return_inverse=True)
    with user_workers(None) as workers:
        source = values_of_run(adata, present.result.entry, use, workers).source
        matrix = Matrix.of(by_row(source, use), cells[is_in_leaf], distinct)
        data = Standardised.of(check_matrix(Input(matrix, gene_names[distinct]), workers), workers)
        means = expression_image(data, row_of_cell, workers, standardize=False)
    return pd.DataFrame(means[distinct_of_column].T, index=present.leaves[places])
