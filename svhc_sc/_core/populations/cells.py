"""The cells before any test: what is taken out of them, their outliers, and their fine groups.

`tl.modules` uses the same fine groups to look for the programs of rare cells.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from ..data.adjustment import decorrelated
from ..data.arrays import indicators, nearest_neighbours, squared_lengths
from ..data.matrix import Matrix, SparseTile, Tile, elements_of_entries
from ..kernels.linkage import highest_clades
from ..runtime import memory
from ..runtime.audience import cell_noun, option
from . import settings

_ROWS_PER_CHUNK = 8192  # a chunk in double precision stays within a few megabytes
_COLLINEAR = 1e-10  # the variance of a combination of covariates, relative to the largest
_ROUNDING = 1e-5  # a deviation this far below the values' size is rounding error
_MOST_DIMENSIONS = 100  # of many cells; a pair's time grows with the cube of this
_FEWEST_IN_BATCH = 4  # on average
_KURTOSIS_OF_TWO = 1.4  # two equal heaps have 1, and three have 1.5
_SEEDS_TO_ALIGN = 500  # a population that they miss moves no batch's mean
_REGROUPINGS = 3  # few cells move after these
_SUSPECTS = 80  # only the cells farthest from the centre can be outliers. Set by time
_ROBUST_DEVIATIONS = 3 * 1.4826  # three standard deviations, in median absolute deviations


def chunks(n_rows: int) -> list[slice]:
    return [slice(start, start + _ROWS_PER_CHUNK) for start in range(0, n_rows, _ROWS_PER_CHUNK)]


def group_means(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Each group's mean row, or zeros for a group that has none."""
    sizes = np.bincount(group)
    sums = np.zeros((len(sizes), values.shape[1]))
    for rows in chunks(len(values)):
        sums += indicators(group[rows], len(sizes)) @ values[rows]
    return sums / np.maximum(sizes, 1)[:, None]


def principal(centred: np.ndarray, n_axes: int, *, like: np.ndarray) -> np.ndarray:
    """The cells on their leading principal axes, or on one axis of zeros if they are all alike.

    They were made from the values `like`, whose rounding error has gaps, and is left out.
    """
    n_cells, n_dimensions = centred.shape
    products = centred @ centred.T if n_cells < n_dimensions else centred.T @ centred
    squares, axes = (x[..., ::-1] for x in np.linalg.eigh(products.astype(np.float64)))
    rounding = n_cells * (_ROUNDING * float(max(like.max(), -like.min()))) ** 2
    n_real = np.count_nonzero(squares > max(rounding, _ROUNDING**1.2 * squares[0]))
    if n_real == 0:
        return np.zeros((n_cells, 1))
    kept = slice(max(min(n_axes, n_real), 1))
    if n_cells < n_dimensions:
        return axes[:, kept] * np.sqrt(squares[kept])
    return centred @ axes[:, kept].astype(centred.dtype)


def few_axes(n_cells: int) -> int:
    """In more dimensions than this, any few cells can be set apart from the rest."""
    return min(settings.FEW_MOST_AXES, n_cells // settings.FEW_CELLS_PER_AXIS)


def in_own_units(embedding: np.ndarray) -> tuple[np.ndarray, float]:
    """Return a centred copy in single precision whose usual value is one, and that unit."""
    sample = embedding[:: 1 + len(embedding) // settings.MOST_SEEDS].astype(np.float64)
    centre = np.median(sample, axis=0)
    sample -= centre
    sizes = np.abs(sample).max(axis=1)
    unit = float(np.median(sizes) or sizes.max() or 1)
    axes = None
    if embedding.shape[1] > _MOST_DIMENSIONS and len(embedding) > FEW_CELLS:
        axes = np.linalg.eigh(np.cov(sample.T / unit))[1][:, -_MOST_DIMENSIONS:]
    points = np.empty(
        (len(embedding), embedding.shape[1] if axes is None else axes.shape[1]), np.float32
    )
    for rows in chunks(len(points)):
        values = (embedding[rows] - centre) / unit
        points[rows] = values if axes is None else values @ axes
    return points, unit


def renumbered(codes: np.ndarray) -> np.ndarray:
    """Number the codes that occur from 0, in their order."""
    return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]


@dataclass(frozen=True, eq=False)
class Design:
    """What is taken out of the cells: each batch's mean, and the covariates' effects."""

    batch: np.ndarray  # codes from 0, all zero if there are no batches
    covariates: np.ndarray  # (cells, terms)

    @classmethod
    def plain(cls, n_cells: int) -> Design:
        return cls(np.zeros(n_cells, np.int64), np.empty((n_cells, 0)))

    def take(self, cells: np.ndarray) -> Design:
        return Design(renumbered(self.batch[cells]), self.covariates[cells])

    @property
    def n_terms(self) -> int:
        """The degrees of freedom that the adjustment takes, beside that of the mean."""
        return int(self.batch.max() + np.count_nonzero(np.ptp(self.covariates, axis=0)))

    @property
    def has_small_batches(self) -> bool:
        n_batches = int(self.batch.max()) + 1
        return n_batches > 1 and len(self.batch) < settings.SMALL_BATCH * n_batches

    def centred(self, values: np.ndarray) -> np.ndarray:
        if not self.batch.any():
            return values - values.mean(axis=0, dtype=np.float64).astype(values.dtype)
        centred = group_means(values, self.batch).astype(values.dtype)[self.batch]
        return np.subtract(values, centred, out=centred)

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """Take the least-squares fit out of `values`, (cells, dimensions)."""
        values = self.centred(values)
        if self.covariates.shape[1]:
            terms = self.centred(self.covariates.astype(np.float64))
            terms /= np.where(terms.any(axis=0), np.abs(self.covariates).max(axis=0), np.inf)
            products = sum(terms[rows].T @ values[rows] for rows in chunks(len(values)))
            slopes = np.linalg.pinv(terms.T @ terms, _COLLINEAR, hermitian=True) @ products
            for rows in chunks(len(values)):
                values[rows] -= terms[rows] @ slopes
        return values

    def beside(self, values: np.ndarray, group: np.ndarray) -> np.ndarray:
        """Take the design's effects out of `values`, as fitted together with some groups.

        A batch that is mostly of one group has much of the step between the groups in its mean, so
        plain centring would smear the gap. A step between groups that share almost no batch is
        taken for the batches'. So is any among tiny batches, which could be moved to fit anything.
        """
        residuals = self.residuals(values)
        if self.n_terms == 0 or len(values) < _FEWEST_IN_BATCH * (self.batch.max() + 1):
            return residuals
        in_group = np.eye(group.max() + 1)[group.astype(np.int64)]
        contrasts = decorrelated(in_group, np.zeros(len(group), np.int64)) / np.sqrt(len(group))
        within = self.centred(contrasts)
        share_within, turn = np.linalg.eigh(within.T @ within)
        contrasts = contrasts @ turn[:, share_within > settings.LEAST_WITHIN_BATCHES]

        free = self.residuals(contrasts)  # what the design does not explain of them
        padding = _COLLINEAR * np.eye(free.shape[1])
        steps = np.linalg.solve(free.T @ free + padding, free.T.astype(values.dtype) @ residuals)
        residuals += (contrasts - free).astype(values.dtype) @ steps.astype(values.dtype)
        return residuals


def aligned(points: np.ndarray, design: Design) -> np.ndarray:
    """Take the design out of all cells, as fitted with rough groups that are made ever finer."""
    if design.n_terms == 0:
        return points
    if design.has_small_batches and len(points) >= settings.MANY_CELLS:
        return _without_random_effects(points, design)
    adjusted = points  # centring would move a batch that lacks a type on to the wrong types
    seeds = np.flatnonzero(~find_outliers(adjusted))[:: 1 + len(points) // _SEEDS_TO_ALIGN]
    for n_groups in settings.ROUGH_GROUPS:
        if n_groups > 2 and n_groups * settings.CELLS_PER_AXIS > len(points):
            break
        centres = group_means(adjusted[seeds], _ward_groups(adjusted[seeds], n_groups))
        for _ in range(_REGROUPINGS):
            group = renumbered(nearest_centre(adjusted, centres))
            adjusted = design.beside(points, group)
            centres = group_means(adjusted, group)
    return adjusted


def _without_random_effects(points: np.ndarray, design: Design) -> np.ndarray:
    """Take out only the share of the batches' means that their cells' variance does not explain.

    A small batch's mean is mostly that of the types which it happens to hold. On an axis where the
    mean squares between and within batches have the ratio F, a share 1 / F of it is kept. But
    if centring leaves two heaps, every batch holds both types, and that would only blur them.
    """
    residuals = design.residuals(points)
    squares = np.square(principal(residuals, 1, like=points))
    if np.mean(squares**2) <= _KURTOSIS_OF_TWO * np.mean(squares) ** 2:
        return residuals
    sizes = np.bincount(design.batch)
    means = group_means(Design(0 * design.batch, design.covariates).residuals(points), design.batch)
    between = means.T * sizes @ means / (len(sizes) - 1)
    within = (residuals.T @ residuals).astype(np.float64) / max(len(points) - design.n_terms, 1)
    within += _ROUNDING * (within.trace() + _ROUNDING) * np.eye(len(within))
    ratios, axes = linalg.eigh(between, within)
    kept = means @ axes / np.maximum(ratios, 1) @ np.linalg.inv(axes)
    return residuals + kept.astype(points.dtype)[design.batch]


def find_outliers(points: np.ndarray) -> np.ndarray:
    """A mask of the cells that lie far from all others, alone or in twos. `points` are centred.

    A cell's *isolation* is the distance within which it has enough neighbours for the smallest
    population. An outlier's is large by three measures.
    """
    squared_radii = squared_lengths(points)
    farthest = np.argsort(squared_radii)[-_SUSPECTS:]
    # Their neighbours are far out too, and some evenly spaced cells stand for all the rest.
    examined = np.union1d(farthest, np.arange(0, len(points), 1 + len(points) // _SUSPECTS))
    values = points[examined].astype(np.float64)
    neighbours, distances = nearest_neighbours(values, settings.SMALLEST_POPULATION)
    isolation = distances[:, settings.SMALLEST_POPULATION - 2]
    is_outlier = np.zeros(len(points), dtype=bool)
    if not np.median(isolation) > 0:  # among duplicates no distance is typical
        return is_outlier

    # Against the radius, since leaving out the cells of a thin stretch would make a gap.
    is_far = np.isin(examined, farthest) & (np.square(isolation) > np.median(squared_radii))
    # Against its neighbours', since one population may be more diffuse than another.
    is_far &= isolation > settings.OUTLIER_RATIO * np.median(isolation[neighbours], axis=1)
    # Against all cells', since shallow cells are noisier than deep ones by degrees.
    deviation = np.log(np.maximum(isolation / np.median(isolation), np.finfo(np.float64).tiny))
    is_outlier[examined] = is_far & (deviation > _ROBUST_DEVIATIONS * np.median(np.abs(deviation)))
    return is_outlier


def fine_groups(points: np.ndarray, is_usable: np.ndarray) -> np.ndarray:
    """Cut centred cells into groups too small to span a gap, by Ward's tree of the usable ones."""
    usable = np.flatnonzero(is_usable)
    n_groups = max(2 * np.sqrt(len(usable)), min(len(usable), settings.MANY_CELLS) / 2.5)
    n_groups = int(min(n_groups, len(usable) / 2, settings.MOST_GROUPS))
    seeds = usable if len(usable) <= settings.MOST_SEEDS else _drawn_seeds(points, usable)
    values = points[seeds]
    if len(seeds) < settings.MANY_CELLS:  # on the axes that their tests will see
        values = principal(values - values.mean(axis=0), few_axes(len(seeds)), like=values)
    group_of_seed = _ward_groups(values, n_groups)
    group = nearest_centre(points, group_means(points[seeds], group_of_seed))
    if seeds is usable:
        group[seeds] = group_of_seed
    return renumbered(group)


def _ward_groups(points: np.ndarray, n_groups: int) -> np.ndarray:
    # A point's group is the last clade that holds it, which is the smallest.
    clades = highest_clades(points[None], max(n_groups - 1, 1))[0]
    return renumbered(np.vstack([clades[::-1], np.ones(len(points), dtype=bool)]).argmax(axis=0))


def _drawn_seeds(points: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """A fixed draw of the cells, and the most unusual, which may be of rare types."""
    drawn = np.random.default_rng(0).choice(usable, settings.MOST_SEEDS, replace=False)
    precision = np.linalg.pinv(np.atleast_2d(np.cov(points[drawn].T))).astype(points.dtype)
    by_chunk = [
        (points[rows] @ precision * points[rows]).sum(axis=1) for rows in chunks(len(points))
    ]
    by_leverage = usable[np.argsort(np.concatenate(by_chunk)[usable])]
    return np.union1d(drawn, by_leverage[-4 * _SUSPECTS :])


def nearest_centre(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    centres = centres.astype(points.dtype)
    half_squares = np.square(centres).sum(axis=1) / 2
    nearest = np.empty(len(points), np.int64)
    for rows in chunks(len(points)):
        closeness = points[rows] @ centres.T
        closeness -= half_squares
        nearest[rows] = closeness.argmax(axis=1)
    return nearest


# --- Principal components of the cells, for data that comes without an embedding ---
#
# Genes are centred and not scaled. A missing value counts as its gene's mean, and the cell is then
# moved out from the centre by as much as that drew it in. It would otherwise lie in every gap.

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
