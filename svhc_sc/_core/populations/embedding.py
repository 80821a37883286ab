"""Principal components of the cells, for data that comes without an embedding.

Genes are centred and not scaled. A missing value counts as its gene's mean, and the cell is then
moved out from the centre by as much as that drew it in. It would otherwise lie in every gap.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from ..data.matrix import Matrix
from ..data.tiles import SparseTile, Tile, elements_of_entries
from ..runtime import memory
from ..runtime.audience import cell_noun, option

FEW_CELLS = 500
"""Up to this many get all their components, which keep every distance between them."""

N_COMPONENTS = 50  # of more cells, as is scanpy's default

_GENES_PER_BLOCK = 1024  # made dense at a time
_BYTES_PER_VALUE = 24  # two copies of a dense value, or a sparse one with its index and a copy
_BYTES_PER_SCORE = 24  # three copies in double precision
_LEAST_VARIANCE = 1e-10  # a component with a smaller share of the first's is rounding error
_TOLERANCE = 1e-6  # of the eigenvalues, relative; far below their sampling error


def principal_components(matrix: Matrix, means: np.ndarray, seed: int) -> np.ndarray:
    """Return the (cells, components) scores of a matrix in memory, whose genes have these `means`.

    Some gene must vary. A cell with no observed value gets NaN.
    """
    memory.require(
        _BYTES_PER_VALUE * matrix.n_stored + _BYTES_PER_SCORE * N_COMPONENTS * matrix.n_records,
        f"The principal components of {matrix.n_records:,} {cell_noun()}s in "
        f"{matrix.n_elements:,} genes",
        f"Use fewer genes with {option('mask_var')}, or pass an embedding as {option('use')}.",
    )
    tile = matrix.whole()  # a copy, (genes, cells)
    observed_share = _observed_share(tile)
    if matrix.n_records <= FEW_CELLS:
        scores = _all_components(tile, means, observed_share)
    else:
        scores = _leading_components(tile, means, observed_share, seed)

    # A component's sign is arbitrary, so its farthest cell is put on the positive side.
    farthest = scores[np.abs(scores).argmax(axis=0), np.arange(scores.shape[1])]
    scores *= np.sign(farthest)
    scores[observed_share == 0] = np.nan
    return scores


def _observed_share(tile: Tile) -> np.ndarray:
    """The share of the genes that each cell has a value for."""
    is_missing = np.isnan(tile.values)
    if isinstance(tile, SparseTile):
        n_missing = np.bincount(tile.records[is_missing], minlength=tile.n_records)
    else:
        n_missing = is_missing.sum(axis=0)
    return 1 - n_missing / tile.n_elements


def _stretch(observed_share: np.ndarray) -> np.ndarray:
    """The factor that gives each cell the place it would have with no value missing."""
    return 1 / np.where(observed_share > 0, observed_share, 1)


def _all_components(tile: Tile, means: np.ndarray, observed_share: np.ndarray) -> np.ndarray:
    """Take the components from the products of all pairs of cells."""
    values = tile.array()
    products = np.zeros((tile.n_records, tile.n_records))
    for start in range(0, tile.n_elements, _GENES_PER_BLOCK):
        genes = slice(start, start + _GENES_PER_BLOCK)
        block = values[genes]
        if isinstance(block, sparse.csr_array):
            block = block.toarray()
        centred = np.nan_to_num(block - means[genes, None])
        products += centred.T @ centred

    # Two cells lack the genes that either is missing. A cell with itself lacks them only once.
    stretch = _stretch(observed_share)
    products *= np.outer(stretch, stretch)
    products[np.diag_indices_from(products)] /= stretch

    variances, axes = np.linalg.eigh(products)
    kept = _largest_first(variances)[: tile.n_records - 1]
    return axes[:, kept] * np.sqrt(variances[kept])


def _leading_components(
    tile: Tile, means: np.ndarray, observed_share: np.ndarray, seed: int
) -> np.ndarray:
    """Take the first components from the genes' covariance, without forming a large one."""
    centred = _centred(tile, means)
    covariance = centred @ centred.T
    if tile.n_elements <= N_COMPONENTS:
        variances, axes = np.linalg.eigh(covariance @ np.eye(tile.n_elements))
    else:
        start = np.random.default_rng(seed).normal(size=tile.n_elements)
        variances, axes = eigsh(covariance, N_COMPONENTS, v0=start, tol=_TOLERANCE)
    scores = centred.T @ axes[:, _largest_first(variances)]
    return np.ascontiguousarray(scores * _stretch(observed_share)[:, None])


def _centred(tile: Tile, means: np.ndarray) -> LinearOperator:
    """The (genes, cells) values less their means, with 0 for missing ones. The tile is used up."""
    if isinstance(tile, SparseTile):
        # Subtracting the means would fill the matrix, so they are taken from each product instead.
        missing = np.flatnonzero(np.isnan(tile.values))
        tile.values[missing] = means[elements_of_entries(tile, missing)]
        offsets = means
    else:
        np.subtract(tile.values, means[:, None], out=tile.values)
        np.nan_to_num(tile.values, copy=False)
        offsets = np.zeros_like(means)
    values = tile.array()

    def sum_cells(weights: np.ndarray) -> np.ndarray:
        return values @ weights - np.multiply.outer(offsets, weights.sum(axis=0))

    def sum_genes(weights: np.ndarray) -> np.ndarray:
        return values.T @ weights - offsets @ weights

    return LinearOperator(
        values.shape,
        matvec=sum_cells,
        matmat=sum_cells,
        rmatvec=sum_genes,
        rmatmat=sum_genes,
        dtype=np.float64,
    )


def _largest_first(variances: np.ndarray) -> np.ndarray:
    """The components that are more than rounding error, in order."""
    order = np.argsort(-variances, kind="stable")
    return order[variances[order] > _LEAST_VARIANCE * variances.max()]
