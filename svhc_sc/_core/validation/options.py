"""The options of a run, checked."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from ..distances.metrics import METRICS, Custom, Metric
from ..runtime.arguments import check_choice, check_integer, check_share
from ..trees.linkages import LINKAGES
from ..trees.tree import Tree
from .pvalues import CORRECTIONS, PVALUE_METHODS, PvalueMethod


@dataclass(frozen=True, eq=False)
class Options:
    n_resamples: int
    alpha: float
    correction: str | None
    holdout: float | None
    seed: int
    metric_name: str | Callable[..., float] = "pearson"
    method: str = "average"
    pvalue: str = "bootstrap"
    tree: Tree | None = None
    missing: str = "pairwise"

    def __post_init__(self) -> None:
        if not callable(self.metric_name):
            check_choice("metric", self.metric_name, METRICS, " or a function of two vectors")
        check_choice("method", self.method, LINKAGES)
        check_choice("pvalue", self.pvalue, PVALUE_METHODS)
        check_choice("correction", self.correction, CORRECTIONS)
        check_choice("missing", self.missing, ("pairwise", "mean"))
        check_integer("n_resamples", self.n_resamples, 1)
        check_share("alpha", self.alpha)
        if self.holdout is not None:
            check_share("holdout", self.holdout)

    @property
    def metric(self) -> Metric:
        return Custom(self.metric_name) if callable(self.metric_name) else METRICS[self.metric_name]

    @property
    def test(self) -> PvalueMethod:
        return PVALUE_METHODS[self.pvalue]

    def check_combination(self, *, has_donors: bool, has_batches: bool) -> None:
        """Refuse options that mean nothing together."""
        gaussian = self.pvalue == "gaussian"
        conflicts = {
            f"pvalue='gaussian' is derived for metric='pearson' and method='average', not for "
            f"metric={self.metric_name!r} and method={self.method!r}. Use pvalue='bootstrap'.": (
                gaussian and (self.metric_name, self.method) != ("pearson", "average")
            ),
            "pvalue='gaussian' takes the records to be independent, which `resample_by` says they "
            "are not. Use pvalue='bootstrap'.": gaussian and has_donors,
            "`holdout` keeps records out of building the tree, but `linkage` is built already. "
            "Select the records that it has not seen with a mask instead.": (
                self.tree is not None and self.holdout is not None
            ),
            "metric='spearman' cannot be used with `batch_key` or `covariates`: adjusting would "
            "rank tied values by their batch or covariate. Use metric='pearson'.": (
                self.metric_name == "spearman" and has_batches
            ),
        }
        for message, applies in conflicts.items():
            if applies:
                raise ValueError(message)
