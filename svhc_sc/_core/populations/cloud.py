"""One clade's cells, in coordinates of their own."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..kernels.sides import centred, hold_out
from . import settings
from .design import Design
from .make_up import restore_make_up
from .outliers import find_outliers
from .rows import chunks, median

FEWEST_TO_DIVIDE = 2 * settings.SMALLEST_POPULATION
_NEGLIGIBLE_SPREAD = 1e-5  # relative to the first axis's; what is smaller is rounding error


@dataclass(frozen=True, eq=False)
class Cloud:
    """Cells on their leading principal axes. The tested cells come first, and then the outliers."""

    cells: np.ndarray
    n_tested: int
    coordinates: np.ndarray  # in single precision, so that each kernel is compiled only once
    squares: np.ndarray  # the tested cells' sum of squares on each axis
    design: Design  # of the tested cells
    is_restored: bool = False  # whether the batches have their make-up back

    @property
    def tested(self) -> np.ndarray:
        return self.coordinates[: self.n_tested]

    @property
    def has_many(self) -> bool:
        return self.n_tested >= settings.MANY_CELLS

    @property
    def free_share(self) -> float:
        """What a cell counts for. Centred within pairs, each has its mirror image, and is half."""
        return max(self.n_tested - self.design.n_terms, 1) / self.n_tested

    @property
    def is_residual(self) -> bool:
        """Whether the design has taken out all that it explains, and so a part of any gap."""
        return self.design.n_terms > 0 and not self.is_restored

    @cached_property
    def weights(self) -> np.ndarray:
        """The weight of each axis in a shrunken linear discriminant.

        Unshrunken, it would be one over the axis's sum of squares. Adding the median of those keeps
        the faint axes, which are mostly noise, from counting as much as the strong ones.
        """
        weights = 1 / (self.squares + median(self.squares))
        return weights.astype(np.float32)

    @cached_property
    def leverage(self) -> np.ndarray:
        """How much each tested cell's own side counts in its position."""
        leverage = np.empty(self.n_tested, np.float32)
        for rows in chunks(self.n_tested):
            leverage[rows] = np.square(self.coordinates[rows]) @ self.weights
        return leverage

    def sample(self, n_cells: int) -> Cloud:
        """The first tested cells, which are a random sample, on the same axes."""
        if n_cells == len(self.cells):
            return self
        coordinates = self.coordinates[:n_cells]
        squares = self.squares * n_cells / self.n_tested
        design = self.design.take(slice(n_cells))
        return Cloud(self.cells[:n_cells], n_cells, coordinates, squares, design, self.is_restored)

    def positions(self, on_side: np.ndarray) -> np.ndarray:
        """Where all cells lie along the discriminant of each row of `on_side`.

        Those are masks of the tested cells. Each is placed by a fit that was made without it.
        """
        response = centred(on_side)
        directions = response @ self.tested * self.weights
        positions = directions @ self.coordinates.T
        hold_out(positions, self.leverage[None], response)
        return positions


def size_of_smaller(on_side: np.ndarray) -> int:
    """The cells on the side or in the rest, whichever are fewer."""
    n_side = int(np.count_nonzero(on_side))
    return min(n_side, len(on_side) - n_side)


def view_cells(
    embedding: np.ndarray, cells: np.ndarray, design: Design, is_outlier: np.ndarray
) -> Cloud | None:
    """Give some cells their own coordinates, or None if they are too few or too alike to divide.

    Outliers among them are added to `is_outlier`, a mask of all cells. The design is fitted anew
    for each clade, because a batch may shift each population differently.
    """
    cells, n_tested = _outliers_last(cells, is_outlier)
    if n_tested < FEWEST_TO_DIVIDE:
        return None
    values, is_restored = _adjusted(embedding, cells, design, n_tested)

    is_new_outlier = find_outliers(values[:n_tested])
    if is_new_outlier.any():
        is_outlier[cells[:n_tested][is_new_outlier]] = True
        del values  # before its successor is made
        cells, n_tested = _outliers_last(cells, is_outlier)
        if n_tested < FEWEST_TO_DIVIDE:
            return None
        values, is_restored = _adjusted(embedding, cells, design, n_tested)

    tested_design = design.take(cells[:n_tested])
    spreads, axes = principal_axes(values[:n_tested])
    rank = int(np.count_nonzero(spreads > _NEGLIGIBLE_SPREAD * spreads[0]))
    n_axes = min(rank, _most_axes(n_tested, tested_design))
    if n_axes == 0:
        return None

    # The unit is of no account, and this one keeps squares within single precision.
    rotation = (axes[:, :n_axes] / spreads[0]).astype(values.dtype)
    coordinates = np.empty((len(cells), n_axes), np.float32)
    for rows in chunks(len(cells)):
        coordinates[rows] = values[rows] @ rotation
    squares = np.square(spreads[:n_axes] / spreads[0])
    return Cloud(cells, n_tested, coordinates, squares, tested_design, is_restored)


def _adjusted(
    embedding: np.ndarray, cells: np.ndarray, design: Design, n_tested: int
) -> tuple[np.ndarray, bool]:
    """The cells' values less the design's effects, and whether their make-up was restored."""
    values = embedding[cells]
    own_design = design.take(cells)
    own_design.remove_from(values, n_tested)
    is_restored = restore_make_up(values, own_design, n_tested)
    return values, is_restored


def _outliers_last(cells: np.ndarray, is_outlier: np.ndarray) -> tuple[np.ndarray, int]:
    """The cells with the outliers moved to the end, and the number of the others."""
    is_last = is_outlier[cells]
    tested = cells[~is_last]
    return np.concatenate([tested, cells[is_last]]), len(tested)


def _most_axes(n_cells: int, design: Design) -> int:
    n_free = n_cells - design.n_terms
    if n_cells >= settings.MANY_CELLS:
        n_axes = min(settings.MANY_MOST_AXES, n_free // settings.MANY_CELLS_PER_AXIS)
    else:
        n_axes = min(settings.FEW_MOST_AXES, n_free // settings.FEW_CELLS_PER_AXIS)
    return max(n_axes, 1)


def principal_axes(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The root of the sum of squares on each axis, descending, and the axes as columns."""
    n_cells, n_dimensions = values.shape
    if n_cells < n_dimensions:
        _, spreads, axes = np.linalg.svd(values.astype(np.float64), full_matrices=False)
        return spreads, axes.T
    scatter = np.zeros((n_dimensions, n_dimensions))
    for rows in chunks(n_cells):
        chunk = values[rows].astype(np.float64)
        scatter += chunk.T @ chunk
    squares, axes = np.linalg.eigh(scatter)
    return np.sqrt(np.maximum(squares[::-1], 0)), axes[:, ::-1]
