"""Orthonormal axes for many small sets at once. NumPy's QR has a high cost for each."""

from __future__ import annotations

import numpy as np

from . import summing_kernel


@summing_kernel
def make_orthonormal(sets: np.ndarray) -> None:
    """Apply Gram and Schmidt's process, in place, to the rows of each of (sets, axes, cells).

    A row that depends on the earlier ones exactly becomes zero.
    """
    n_sets, n_axes, n_cells = sets.shape
    for index in range(n_sets):
        for axis in range(n_axes):
            for earlier in range(axis):
                product = 0.0
                for cell in range(n_cells):
                    product += sets[index, axis, cell] * sets[index, earlier, cell]
                for cell in range(n_cells):
                    sets[index, axis, cell] -= product * sets[index, earlier, cell]
            squares = 0.0
            for cell in range(n_cells):
                squares += sets[index, axis, cell] ** 2
            scale = 1 / np.sqrt(squares) if squares > 0 else 0.0
            for cell in range(n_cells):
                sets[index, axis, cell] *= scale
