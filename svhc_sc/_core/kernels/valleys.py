"""The valleys around a cut in a line of cells, each compared with windows on either side."""

from __future__ import annotations

import numpy as np

from . import kernel


@kernel
def compare_stretches(
    ascending: np.ndarray,
    n_below: np.ndarray,
    fewest_on_a_side: int,
    reaches: np.ndarray,
    windows: np.ndarray,
    densest_in_tail: float,
    comparisons: np.ndarray,
) -> None:
    """Compare the valleys around each row's cut with the windows beyond them.

    A valley takes a share in `reaches` of the smaller side's cells from each side. A window takes
    the range in `windows` of a side's other cells. A cut that leaves too few on a side is skipped.

    Fills `comparisons`, (4, rows, valleys, 2 sides, windows), with the spacings in the valley and
    in the window, the valley's density as a share of the window's, and the window's share of the
    width of both. If a valley is beyond the peak and is thinner than `densest_in_tail`, those
    widths are of the log of the distance from the peak.
    """
    n_rows, n_cells = ascending.shape
    for row in range(n_rows):
        line = ascending[row]
        peak = np.float64(line[n_cells // 2])
        n_above = n_cells - n_below[row]
        if min(n_below[row], n_above) < fewest_on_a_side:
            continue
        for valley in range(len(reaches)):
            reach = int(reaches[valley] * min(n_below[row], n_above))
            for side in range(2):
                # Cells are counted outwards from the side's innermost, which is 0.
                innermost = n_below[row] - 1 + side
                outwards = 1 if side else -1
                n_beyond = (n_above if side else n_below[row]) - 1 - reach
                valley_start = line[innermost - outwards * (reach + 1)] - peak
                valley_stop = line[innermost + outwards * reach] - peak
                valley_spacings = 2 * reach + 1

                for window in range(len(windows)):
                    first = reach + int(windows[window, 0] * n_beyond)
                    last = reach + int(np.ceil(windows[window, 1] * n_beyond))
                    window_start = line[innermost + outwards * first] - peak
                    window_stop = line[innermost + outwards * last] - peak
                    window_spacings = last - first

                    valley_width = abs(valley_stop - valley_start)
                    window_width = abs(window_stop - window_start)
                    density = valley_spacings * window_width / (window_spacings * valley_width)
                    if density < densest_in_tail and valley_start * window_stop > 0:
                        valley_width = abs(np.log(valley_stop / valley_start))
                        window_width = abs(np.log(window_stop / window_start))
                    window_share = window_width / (window_width + valley_width)

                    comparisons[0, row, valley, side, window] = valley_spacings
                    comparisons[1, row, valley, side, window] = window_spacings
                    comparisons[2, row, valley, side, window] = density
                    comparisons[3, row, valley, side, window] = window_share
