"""Colours for clusters that people with colour-vision deficiency can tell apart."""

from __future__ import annotations

from collections.abc import Iterable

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


def cluster_colors(labels: Iterable[str], first: Iterable[str]) -> dict[str, str]:
    """Give each label a colour.

    Those in `first` take the palette in turn. The others follow from the outside in, and skip the
    colour of their parent.
    """
    colors = {label: _palette_color(turn) for turn, label in enumerate(first)}
    turn = len(colors)
    remaining = set(labels) - set(colors)
    for label in sorted(remaining, key=_outermost_first):
        parent, _, _ = label.rpartition(".")
        if _palette_color(turn) == colors.get(parent):
            turn += 1
        colors[label] = _palette_color(turn)
        turn += 1
    return colors | {UNASSIGNED: GREY}


def natural_key(label: str) -> tuple[int, ...]:
    """A sort key that puts "2.10" after "2.9", and the range "1-4" before "1-2" and "1"."""
    if "." in label:
        return tuple(int(part) for part in label.split("."))
    first, _, last = label.partition("-")
    return int(first), -int(last or first)


def _outermost_first(label: str) -> tuple[int, tuple[int, ...]]:
    return label.count("."), natural_key(label)


def _palette_color(turn: int) -> str:
    return PALETTE[turn % len(PALETTE)]
