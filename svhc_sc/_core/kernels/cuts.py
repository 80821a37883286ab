"""Where to cut a line of cells in two."""

from __future__ import annotations

import numpy as np

from . import kernel


def best_cuts(positions: np.ndarray, ascending: np.ndarray, on_side: np.ndarray) -> np.ndarray:
    """For each row, how many cells lie below the cut that misplaces the fewest.

    It is 0 if that cut misplaces half of the side or of the rest. A gap there would be within one
    of them, and not between them.

    `positions` may have further columns, for cells that were not tested. `ascending` holds those
    of the tested cells, sorted.
    """
    side_ascending = np.empty(on_side.shape, positions.dtype)
    _keep_side(positions, on_side, side_ascending)
    side_ascending.sort(axis=1)
    n_below = np.zeros(len(positions), np.int64)
    _find_cuts(ascending, side_ascending, n_below)
    return n_below


def upper_parts(lines: np.ndarray) -> np.ndarray:
    """A mask of the values above the cut of each line that leaves the least sum of squares."""
    lines = lines.astype(np.float32, order="C")
    ascending = np.sort(lines).reshape(-1, lines.shape[-1])
    last_below = np.empty(len(ascending), np.float32)
    _find_least_squares(ascending, last_below)
    return lines > last_below.reshape(*lines.shape[:-1], 1)


@kernel
def _find_least_squares(ascending: np.ndarray, last_below: np.ndarray) -> None:
    n_rows, n_cells = ascending.shape
    for row in range(n_rows):
        mean = 0.0
        for cell in range(n_cells):
            mean += ascending[row, cell] / n_cells

        # The sum of squares within the parts is least where that between them is most.
        most_between = -1.0
        sum_below = 0.0
        last_below[row] = ascending[row, 0]
        for n_below in range(1, n_cells):
            sum_below += ascending[row, n_below - 1] - mean
            between = sum_below**2 / (n_below * (n_cells - n_below))
            if between > most_between:
                most_between = between
                last_below[row] = ascending[row, n_below - 1]


@kernel
def _keep_side(positions: np.ndarray, on_side: np.ndarray, kept: np.ndarray) -> None:
    """Copy the side's positions to `kept`, with infinity for the rest. `np.where` is far slower."""
    for row in range(len(kept)):
        for cell in range(kept.shape[1]):
            position = positions[row, cell]
            kept[row, cell] = position if on_side[row, cell] else np.float32(np.inf)


@kernel
def _find_cuts(ascending: np.ndarray, side_ascending: np.ndarray, n_below: np.ndarray) -> None:
    """Fill in `n_below`. Each row of `side_ascending` is padded with infinity."""
    n_cells = ascending.shape[1]
    for row in range(len(ascending)):
        side = side_ascending[row]
        n_side = 0
        for cell in range(n_cells):
            n_side += side[cell] < np.inf
        n_rest = n_cells - n_side

        # The best cut is just below one of the side's cells, and never between tied cells.
        fewest_misplaced = n_cells + 1
        below = 0
        for side_below in range(n_side):
            if side_below >= fewest_misplaced:
                break
            if side_below > 0 and side[side_below] == side[side_below - 1]:
                continue
            while ascending[row, below] < side[side_below]:
                below += 1
            rest_above = n_rest - (below - side_below)
            if side_below + rest_above < fewest_misplaced:
                fewest_misplaced = side_below + rest_above
                is_between = 2 * side_below < n_side and 2 * rest_above < n_rest
                n_below[row] = below if is_between else 0
