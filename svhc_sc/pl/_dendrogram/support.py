"""The p-values on a dendrogram's nodes."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.transforms import Bbox

from .._shared.branches import BRANCH
from .._shared.style import SMALLEST_FONT, settle, text_inches

_MOST_LABELS = 500


def write_support(
    ax: Axes,
    clades: pd.DataFrame,
    points: np.ndarray,
    column: str,
    orientation: str,
    name_size: float | None,
) -> None:
    """Each label goes beside its node's stem, if no more important one is there already.

    If the leaves' names can be read, at `name_size`, each wedge has room for its label.
    """
    size = max(SMALLEST_FONT, 0.85 * (name_size or 0))
    validated, wedge = clades["validated"].to_numpy(), clades["wedge"].to_numpy()
    settle(ax)
    anchors = ax.transData.transform(points) * 72 / ax.figure.dpi
    dy, edge = -1 if orientation == "bottom" else 1, ax.bbox.x1 * 72 / ax.figure.dpi
    wanted = clades[column].notna().to_numpy() & (validated | bool(name_size))
    taken: list[Bbox] = []
    order = np.lexsort((-clades["size"].to_numpy(), ~validated, ~wedge))
    for index in order[wanted[order]][:_MOST_LABELS]:
        text, (x, y) = _text(clades.iloc[index], column), anchors[index]
        along_stem = wedge[index] and orientation in ("top", "bottom")
        width, height = (72 * text_inches([text], size) + 3, size + 2)[:: -1 if along_stem else 1]
        dx = -1 if orientation == "left" or (x + width > edge and not wedge[index]) else 1
        box = Bbox([[x, y], [x + dx * width, y + dy * height]])
        if (wedge[index] and name_size) or not box.count_overlaps(taken):
            taken.append(box)
            ax.annotate(
                text,
                tuple(points[index]),
                xytext=(2 * dx, 1.5 * dy),
                textcoords="offset points",
                ha="left" if dx > 0 else "right",
                va="bottom" if dy > 0 else "top",
                rotation=90 * along_stem,
                size=size,
                color="black" if validated[index] else BRANCH,
                bbox={"fc": "white", "ec": "none", "alpha": 0.75, "pad": 0.3},
                in_layout=False,
            )


def _text(clade: pd.Series, column: str) -> str:
    if column == "au":
        return f"{100 * clade['au']:.0f}/{100 * clade['bp']:.0f}"
    pvalue = clade[column]
    return "<.001" if pvalue < 0.001 else f"{pvalue:.{3 if pvalue < 0.1 else 2}f}".lstrip("0")
