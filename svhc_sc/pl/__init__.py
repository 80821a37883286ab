"""Plots. They read a stored result, and never run the test again."""

from ._dendrogram import svhc_dendrogram
from ._enrichment import module_enrichment
from ._heatmap import svhc_heatmap
from ._preservation import module_preservation
from ._traits import module_traits

__all__ = [
    "module_enrichment",
    "module_preservation",
    "module_traits",
    "svhc_dendrogram",
    "svhc_heatmap",
]
