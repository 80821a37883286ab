"""Orthogonal axes for many small sets at once. NumPy's QR has a high cost for each."""

from __future__ import annotations

import numpy as np

from . import summing_kernel


@summing_kernel
def make_orthogonal(sets: np.ndarray, squares: np.ndarray, points: np.ndarray) -> None:
    """Centre the rows of each of `sets`, (sets, axes, cells), and apply Gram and Schmidt's process.

    Fills `points`, (sets, cells, axes), with those axes at the given sums of `squares`. An axis
    that depends on the earlier ones exactly becomes zero. `sets` is used up.
    """
    n_sets, n_axes, n_cells = sets.shape
    for index in range(n_sets):
        for axis in range(n_axes):
            total = np.float32(0)
            for cell in range(n_cells):
                total += sets[index, axis, cell]
            for cell in range(n_cells):
                sets[index, axis, cell] -= total / np.float32(n_cells)

            for earlier in range(axis):
                product = np.float32(0)
                for cell in range(n_cells):
                    product += sets[index, axis, cell] * sets[index, earlier, cell]
                for cell in range(n_cells):
                    sets[index, axis, cell] -= product * sets[index, earlier, cell]

            own_squares = np.float32(0)
            for cell in range(n_cells):
                own_squares += sets[index, axis, cell] ** 2
            scale = np.float32(1 / np.sqrt(own_squares) if own_squares > 0 else 0)
            spread = np.float32(np.sqrt(squares[axis]))
            for cell in range(n_cells):
                sets[index, axis, cell] *= scale
                points[index, cell, axis] = spread * sets[index, axis, cell]
