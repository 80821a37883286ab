"""What each split finds in its proposing records, and how that fares on the others."""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from ..data.checked import CheckedMatrix
from ..runtime.workers import Workers
from ..validation.options import Options
from ..validation.pvalues import adjust
from .cores import Cores, Demands, Evidence, find_cores
from .factors import Factors, indicators
from .held_out import Hypotheses, held_out_pvalues
from .part import Part
from .proposals import Layer, Proposals
from .splits import Splits
from .votes import Ballot

_EVIDENCE = Evidence(of_chance=0.5, margin=0)  # these cores are only hypotheses
_TESTS_PER_UNIT = 15  # a few donors cannot give p-values small enough to survive hundreds of tests


def collect_ballots(
    checked: CheckedMatrix,
    splits: Splits,
    screened: np.ndarray,
    proposals: Proposals,
    demands: Demands,
    options: Options,
    workers: Workers,
) -> list[Ballot]:
    """`screened` is a mask (splits, elements). A core can only stand for a module of its layer."""
    layers = [layer for layer in proposals.layers if layer.weights.size]
    jobs = [(split, layer) for split in range(len(screened)) for layer in layers]
    with workers.report.stage("searching each split") as advance:

        def search(job: tuple[int, Layer]) -> tuple[Hypotheses, np.ndarray]:
            found = _search(splits, screened, demands, *job)
            advance(1 / len(jobs))
            return found

        tests, alike = zip(*workers.map(search, jobs), strict=True)
    pvalues = held_out_pvalues(checked, splits, tests, proposals.taken_out, options, workers)
    ballots = []
    for start in range(0, len(jobs), len(layers)):
        own = slice(start, start + len(layers))
        pvalue = np.concatenate(pvalues[own])
        ballots.append(Ballot(block_diag(*alike[own]), pvalue, adjust(pvalue, options.correction)))
    return ballots


def _search(
    splits: Splits, screened: np.ndarray, demands: Demands, split: int, layer: Layer
) -> tuple[Hypotheses, np.ndarray]:
    """A split's cores, and how alike each is to each of the layer's modules."""
    held, allowed = splits.held[split], screened[split] & layer.free
    cores = find_cores(Part.of(layer.sums, ~held), allowed, demands, _EVIDENCE)
    most = _TESTS_PER_UNIT * (len(splits.held_blocks(split)) - 1)
    cores = Cores(cores.members[:most], cores.rival[:most])
    factors = Factors.of(layer.correlations, indicators(cores.members, len(allowed)))
    return Hypotheses.of(split, cores, Part.of(layer.sums, held)), layer.factors.correlations(
        factors
    )
