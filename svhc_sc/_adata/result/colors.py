"""Colours for clusters that people with colour-vision deficiency can tell apart."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import cycle

UNASSIGNED = "unassigned"
GREY = "#d3d3d3"

# fmt: off
PALETTE = (
    # Okabe and Ito
    "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00",
    # Paul Tol
    "#332288", "#ddcc77", "#882255", "#44aa99", "#999933", "#aa4499", "#117733",
    "#cc6677", "#88ccee", "#661100", "#ffaabb", "#bbcc33", "#6699cc", "#ee8866",
)

# As far from `PALETTE` as they can be, so that a legend's colours are not read as clusters.
ANNOTATION_PALETTE = (
    "#8866ee", "#885500", "#33e6c4", "#224444", "#ff99ff", "#bb0000", "#e6f566", "#000055",
    "#777777", "#00cc66", "#770099", "#c4b8ff", "#005500", "#ccffbb", "#555577", "#ffddbb",
    "#330033", "#0088ff", "#5544cc", "#002200",
)
# fmt: on
_FEWEST_TO_SHARE = 6  # colours; with fewer, nested clusters could not be told from their neighbours


def cluster_colors(labels: Iterable[str], first: Iterable[str]) -> dict[str, str]:
    """Give each label a colour.

    Those in `first` take the palette in turn. The others share what is left of it, so that none is
    taken for one of those. They go from the outside in, and skip the colour of their parent.
    """
    colors = dict(zip(first, cycle(PALETTE)))
    left = PALETTE[len(colors) :]
    turns = cycle(left if len(left) >= _FEWEST_TO_SHARE else left + PALETTE[: len(colors)])
    for label in sorted(set(labels) - set(colors), key=_outermost_first):
        parent, _, _ = label.rpartition(".")
        colors[label] = next(color for color in turns if color != colors.get(parent))
    return colors | {UNASSIGNED: GREY}


def natural_key(label: str) -> tuple[int, ...]:
    """A sort key that puts "2.10" after "2.9", and the range "1-4" before "1-2" and "1"."""
    if "." in label:
        return tuple(int(part) for part in label.split("."))
    first, _, last = label.partition("-")
    return int(first), -int(last or first)


def _outermost_first(label: str) -> tuple[int, tuple[int, ...]]:
    return label.count("."), natural_key(label)
