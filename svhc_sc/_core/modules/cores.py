"""The cores of programs: the coherent clades of a tree that follow factors of their own."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..kernels.linkage import average_linkage
from ..trees.tree import from_merges
from .factors import Factors, indicators
from .part import Part
from .settings import LEAST_CORE_CORRELATION

ONE_FACTOR = 0.85
"""Two sets whose factors correlate more than this are one program."""


@dataclass(frozen=True, eq=False)
class Cores:
    """Disjoint sets of elements, the most coherent first."""

    members: list[np.ndarray]  # each in tree order
    rival: np.ndarray  # the most alike of the more coherent cores; the first is its own


@dataclass(frozen=True)
class Demands:
    min_size: int
    n_elements: int  # before any screen: how many there are to choose a core from


@dataclass(frozen=True)
class Evidence:
    """The log likelihood ratio that a core needs.

    It is `of_chance` times Bonferroni's 5% bound over all sets of its size, plus `margin`.
    """

    of_chance: float
    margin: float


def find_cores(part: Part, allowed: np.ndarray, demands: Demands, evidence: Evidence) -> Cores:
    elements = np.flatnonzero(part.partners(allowed) >= demands.min_size - 1)
    if len(elements) < demands.min_size:
        return Cores([], np.empty(0, np.int64))
    clades = _Clades(part, elements, demands, evidence)
    nodes = [
        node
        for node in sorted(clades.innermost(), key=lambda node: -clades.coherence[node])
        if clades.inner[node] > LEAST_CORE_CORRELATION and clades.is_evident(node)
    ]
    sets = [clades.tree.members(node) for node in nodes]
    factors = Factors.of(clades.correlations, indicators(sets, len(elements)))
    alike = factors.correlations(factors)
    kept: list[int] = []
    rivals = []
    for index, node in enumerate(nodes):
        rival = int(alike[index, kept].argmax()) if kept else 0
        if not kept or clades.is_apart(node, nodes[kept[rival]]):
            kept.append(index)
            rivals.append(rival)
    return Cores([elements[sets[index]] for index in kept], np.array(rivals, dtype=np.int64))


class _Clades:
    """The average-linkage tree of some elements, with each node's mean inner correlation."""

    def __init__(
        self, part: Part, elements: np.ndarray, demands: Demands, evidence: Evidence
    ) -> None:
        self.correlations = part.correlations(elements)
        children, between = average_linkage(self.correlations.copy())
        self.tree = tree = from_merges(children, 1 - between)
        self.min_size, self.freedom = demands.min_size, part.freedom
        size = tree.size
        self.inner = tree.sum_below((1 - tree.height) * tree.n_pairs) / (size * (size - 1) / 2)
        levers = np.append(part.lever[elements], np.zeros(len(size)))[tree.children].sum(axis=1)
        self.accidental = np.square(tree.sum_below(levers) / size)
        firm = self.inner - self.accidental
        # Grows with size and with correlation, but falls when unrelated elements dilute a clade.
        self.coherence = (size - 1) * firm * abs(firm)
        n = demands.n_elements
        log_binomial = -np.log1p(n) - special.betaln(n - size + 1, size + 1)
        self.needed = evidence.of_chance * (log_binomial - np.log(0.05)) + evidence.margin

    def is_evident(self, node: int, shared: float = 0.0) -> bool:
        """By the log likelihood ratio of a common correlation beyond `shared`."""
        shared += self.accidental[node]
        own = (self.inner[node] - shared) / max(1 - shared, 1e-9)
        r, others = min(max(own, 0), 1 - 1e-9), self.tree.size[node] - 1
        ratio = -self.freedom / 2 * (np.log1p(others * r) + others * np.log1p(-r))
        return ratio > self.needed[node]

    def is_apart(self, node: int, stronger: int) -> bool:
        """Whether the factor of `stronger` leaves enough of a node's correlation unexplained."""
        block = np.ix_(self.tree.members(node), self.tree.members(stronger))
        between = max(float(self.correlations[block].mean()), 0)
        shared = between**2 / max(self.inner[stronger], 1e-9)
        return shared < ONE_FACTOR**2 * self.inner[node] and self.is_evident(node, shared)

    def innermost(self) -> list[int]:
        """Going up the tree, a clade has one core, its most coherent, until two are apart."""
        tree, coherence = self.tree, self.coherence.tolist()
        best: dict[int, int] = {}
        cores: dict[int, list[int]] = {}
        nodes = np.flatnonzero(tree.size >= self.min_size)
        for node, sides in zip(
            nodes.tolist(), (tree.children[nodes] - tree.n_leaves).tolist(), strict=True
        ):
            large = [side for side in sides if side in best]
            best[node] = max([*(best[side] for side in large), node], key=coherence.__getitem__)
            found = [core for side in large for core in cores.pop(side)]
            if len(found) == len(large) == 2:
                weaker, stronger = sorted(found, key=coherence.__getitem__)
                found = found if self.is_apart(weaker, stronger) else []
            cores[node] = found if len(found) > 1 else [best[node]]
        return cores[tree.n_leaves - 2]
