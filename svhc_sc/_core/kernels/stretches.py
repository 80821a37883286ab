"""The stretches of a line of cells that a valley is compared with."""

from __future__ import annotations

import numpy as np

from . import kernel


@kernel
def find_stretches(
    ascending: np.ndarray,
    n_below: np.ndarray,
    reaches: np.ndarray,
    windows: np.ndarray,
    stretches: np.ndarray,
) -> None:
    """Find the valleys around each row's cut, and the windows beyond them on either side.

    A valley takes a share in `reaches` of the smaller side's cells from each side. A window takes
    the range in `windows` of a side's other cells.

    Fills `stretches`, (6, 2 sides, rows, valleys, windows): the start and stop of the valley and of
    the window, from the cut outwards, and the number of spacings in each of the two.
    """
    n_rows, n_cells = ascending.shape
    for side in range(2):
        outwards = 1 if side else -1
        for row in range(n_rows):
            n_above = n_cells - n_below[row]
            n_side = n_above if side else n_below[row]
            innermost = n_below[row] - 1 + side

            # Cells are counted outwards from the side's innermost, which is 0.
            for valley in range(len(reaches)):
                reach = int(reaches[valley] * min(n_below[row], n_above))
                n_beyond = n_side - 1 - reach
                for window in range(len(windows)):
                    first = reach + int(windows[window, 0] * n_beyond)
                    last = reach + int(np.ceil(windows[window, 1] * n_beyond))
                    for end, count in enumerate((-reach - 1, reach, first, last)):
                        position = ascending[row, innermost + outwards * count]
                        stretches[end, side, row, valley, window] = position
                    stretches[4, side, row, valley, window] = 2 * reach + 1
                    stretches[5, side, row, valley, window] = last - first
