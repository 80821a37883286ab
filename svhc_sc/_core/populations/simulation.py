"""The null for few cells: the same search, run on even gradients that are spread like the cells."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import pdtr, pdtrc

from ..kernels.orthogonal import make_orthogonal
from . import settings
from .candidates import candidates_of_few
from .cloud import Cloud
from .sharpness import sharpness_of


@dataclass(frozen=True, eq=False)
class Simulation:
    """How one clade's null is drawn."""

    n_merges: int  # the highest of Ward's tree, whose sides are among a draw's candidates
    share: float  # the clade's share of alpha, and so of the draws
    rng: np.random.Generator

    def pvalues(self, cloud: Cloud, sharpness: np.ndarray, level: float) -> np.ndarray:
        """Each candidate's p-value, from as many draws as it takes to judge the sharpest."""
        most_draws = max(int(self.share * settings.MOST_DRAWS), settings.LEAST_ALLOWED_DRAWS)
        n_first = max(int(settings.FIRST_SHARE * most_draws), settings.FEWEST_DRAWS)
        null = self._sharpest_of_draws(cloud, n_first)
        while len(null) < most_draws and not _is_settled(null, sharpness.max(), level):
            n_more = min(len(null), most_draws - len(null))
            null = np.append(null, self._sharpest_of_draws(cloud, n_more))
        return _tail_probability(null, sharpness)

    def _sharpest_of_draws(self, cloud: Cloud, n_draws: int) -> np.ndarray:
        draws = _even_gradients(cloud, n_draws, self.rng)
        candidates = candidates_of_few(draws, self.n_merges)
        return sharpness_of(draws, candidates, cloud).max(axis=1)


def _is_settled(null: np.ndarray, observed: float, level: float) -> bool:
    """Whether more draws could hardly move the p-value across its level."""
    n_reaching = np.count_nonzero(null >= observed)
    n_at_level = level * len(null)  # the mean of a Poisson count, if the p-value were the level
    if n_reaching > 0 and pdtrc(n_reaching - 1, n_at_level) < settings.SETTLED_CHANCE:
        return True
    if pdtr(n_reaching, n_at_level) < settings.SETTLED_CHANCE:
        return True
    if len(null) < settings.FEWEST_FOR_TAIL:
        return False
    pvalue = _tail_probability(null, np.array([observed])).item()
    return not 1 / settings.SETTLED_FACTOR < pvalue / level < settings.SETTLED_FACTOR


def _even_gradients(cloud: Cloud, n_draws: int, rng: np.random.Generator) -> np.ndarray:
    """Uniform draws, adjusted like the cells, and with exactly their spread on each axis.

    Of all shapes with one peak, the uniform is the nearest to having two.
    """
    n_cells, n_axes = cloud.tested.shape
    uniform = rng.random((n_draws, n_axes, n_cells), np.float32)
    if cloud.is_residual:
        cloud.design.remove_from(uniform.reshape(-1, n_cells).T, n_cells)
    draws = np.empty((n_draws, n_cells, n_axes), np.float32)
    make_orthogonal(uniform, cloud.squares, draws)
    return draws


def _tail_probability(null: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The share of draws that reach each observed value, or beyond the draws, a fitted tail.

    The tail is exponential, like that of the log of a ratio. Its rate is estimated from few draws,
    and the probability is averaged over that uncertainty, which makes it larger.
    """
    descending = np.sort(null)[::-1]
    n_reaching = (descending >= observed[:, None]).sum(axis=1)
    counted = (n_reaching + 1) / (len(null) + 1)
    if len(null) < settings.FEWEST_FOR_TAIL:
        return counted

    n_tail = max(int(settings.TAIL_SHARE * len(null)), settings.FEWEST_IN_TAIL)
    threshold = descending[n_tail]
    if not -np.inf < threshold < descending[0]:  # the draws are too alike for a fit
        return counted
    total_excess = (descending[:n_tail] - threshold).sum()
    excess = np.maximum(observed - threshold, 0)
    fitted = (n_tail + 1) / (len(null) + 1) * (1 + excess / total_excess) ** -n_tail
    return np.where(n_reaching >= settings.FEWEST_IN_TAIL, counted, fitted)
