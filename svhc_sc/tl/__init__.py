"""Tools. Each writes its result into the AnnData."""

from ._coexpression import module_coexpression
from ._enrichment import module_enrichment
from ._modules import modules
from ._names import name_modules
from ._populations import populations
from ._preservation import module_preservation
from ._score_modules import score_modules
from ._svhc import svhc
from ._traits import module_traits

__all__ = [
    "module_coexpression",
    "module_enrichment",
    "module_preservation",
    "module_traits",
    "modules",
    "name_modules",
    "populations",
    "score_modules",
    "svhc",
]
