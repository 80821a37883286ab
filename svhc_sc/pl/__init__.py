"""Plots. They read a stored result, and never run the test again.

A simple plot is one file, and a plot with several parts is one folder. What several plots use is in
`_shared`. A plot may import that, `_docs`, `_core`, `_adata` and `_read`, but no other plot.
"""

from ._coexpression import module_coexpression
from ._dendrogram import svhc_dendrogram
from ._enrichment import module_enrichment
from ._heatmap import svhc_heatmap
from ._populations import populations
from ._preservation import module_preservation
from ._profiles import module_profiles
from ._traits import module_traits

__all__ = [
    "module_coexpression",
    "module_enrichment",
    "module_preservation",
    "module_profiles",
    "module_traits",
    "populations",
    "svhc_dendrogram",
    "svhc_heatmap",
]
