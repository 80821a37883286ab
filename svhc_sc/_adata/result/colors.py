"""Colours for clusters that people with colour-vision deficiency can tell apart."""

from __future__ import annotations

from collections.abc import Iterable

UNASSIGNED = "unassigned"
GREY = "#d3d3d3"
PALETTE = (
    *("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00"),  # Okabe and Ito
    *("#332288", "#ddcc77", "#882255", "#44aa99", "#999933", "#aa4499", "#117733"),  # Paul Tol
    *("#cc6677", "#88ccee", "#661100", "#ffaabb", "#bbcc33", "#6699cc", "#ee8866"),
)
ANNOTATION_PALETTE = (
    *("#8866ee", "#885500", "#33e6c4", "#224444", "#ff99ff", "#bb0000", "#e6f566", "#000055"),
    *("#777777", "#00cc66", "#770099", "#c4b8ff", "#005500", "#ccffbb", "#555577", "#ffddbb"),
    *("#330033", "#0088ff", "#5544cc", "#002200"),
)
"""As far from those as they can be, so that a legend's colours are not read as clusters."""


def cluster_colors(labels: Iterable[str], first: Iterable[str]) -> dict[str, str]:
    """Those in `first` take the palette in turn. No other label looks like its parent."""
    colors = {label: PALETTE[index % len(PALETTE)] for index, label in enumerate(first)}
    turn = len(colors)
    for label in sorted(set(labels) - set(colors), key=lambda x: (x.count("."), natural(x))):
        turn += PALETTE[turn % len(PALETTE)] == colors.get(label.rpartition(".")[0])
        colors[label] = PALETTE[turn % len(PALETTE)]
        turn += 1
    return colors | {UNASSIGNED: GREY}


def natural(label: str) -> tuple[int, ...]:
    """A sort key that puts "2.10" after "2.9"."""
    return tuple(map(int, label.split(".")))
