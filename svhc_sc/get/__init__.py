"""Read a stored result. After subsetting, these return what remains, matched by name."""

from ._clusters import clades, clusters
from ._modules import hubs, modules
from ._network import network
from ._newick import newick
from ._populations import populations

__all__ = ["clades", "clusters", "hubs", "modules", "network", "newick", "populations"]
