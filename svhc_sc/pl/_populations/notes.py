"""What a figure of populations says beneath its panels."""

from __future__ import annotations

from ..._adata.downstream.populations import BRIDGED, EMPTY, GAP, NO_GAP, Boundary
from ..._core.runtime.audience import cells_or_samples, worded
from .evidence import Evidence, is_drawn_as_points

_LEGEND = {
    EMPTY: "Disc: an empty boundary.",
    BRIDGED: "Square: a bridged boundary. A line joins the populations that are so connected.",
    GAP: "Disc: a gap.",
    NO_GAP: "Ring: no gap shown, which does not mean that the sides are the same.",
}


def note_sentences(evidence: Evidence, n_panels: int) -> list[str]:
    """How to read the first `n_panels` boundaries, and what is left out."""
    boundaries = evidence.boundaries
    if not boundaries:
        return ["No boundary could be tested, which does not mean that there is none."]

    verdicts = {boundary.verdict for boundary in boundaries}
    sentences = [sentence for verdict, sentence in _LEGEND.items() if verdict in verdicts]
    sentences.append(
        f"Panels show the {cells_or_samples()} that were compared, along the boundary's direction, "
        "with its adjusted p."
    )
    if verdicts != {NO_GAP}:
        sentences.append("Separation is 1 if no neighbours are linked across it.")
    shown = boundaries[:n_panels]
    if not all(is_drawn_as_points(boundary) for boundary in shown):
        sentences.append("Counts are on a square-root scale.")
    if any(is_drawn_as_points(boundary) and not boundary.holds for boundary in shown):
        sentences.append("A few points can look apart by chance.")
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
