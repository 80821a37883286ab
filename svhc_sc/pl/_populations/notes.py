"""What a figure of populations says beneath its panels."""

from __future__ import annotations

from ..._core.runtime.audience import cells_or_samples, worded
from .evidence import Boundary, Evidence


def note_sentences(evidence: Evidence, n_panels: int) -> list[str]:
    """How to read the first `n_panels` boundaries, and what is left out."""
    boundaries = evidence.boundaries
    if not boundaries:
        return ["No boundary could be tested, which does not mean that there is none."]

    sentences = [
        f"Panels show the {cells_or_samples()} along a boundary's direction, with its adjusted p "
        "and its separation, from 0 (no dip) to 1 (empty gap)."
    ]
    shown = boundaries[:n_panels]
    if not all(boundary.is_drawn_as_points for boundary in shown):
        sentences.append("Counts are on a square-root scale.")
    if any(boundary.is_drawn_as_points and not boundary.holds for boundary in shown):
        sentences.append("A few points can look apart by chance.")
    if not all(boundary.holds for boundary in boundaries):
        sentences.append("Connected does not mean the same, only that no gap was shown.")
    n_outliers = len(evidence.result.outliers)
    if n_outliers:
        outliers = "1 outlier was" if n_outliers == 1 else f"{n_outliers:,} outliers were"
        sentences.append(f"{outliers} left out of the tests.")
    if n_panels < len(boundaries):
        cure = worded(python=f": {_how_to_see(evidence, boundaries[n_panels])}", command="")
        n_hidden = len(boundaries) - n_panels
        sentences.append(f"No panel for {n_hidden} of the {len(boundaries)} boundaries{cure}.")
    return sentences


def _how_to_see(evidence: Evidence, hidden: Boundary) -> str:
    if hidden.clade == evidence.root:
        return "pass a larger figsize"
    return f"zoom in, as with cluster={evidence.label_of_clade[hidden.clade]!r}"
