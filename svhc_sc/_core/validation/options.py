"""The options of a run, checked."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from ..distances import METRICS, Metric
from ..runtime.audience import check_choice, check_integer, check_share, option, option_set, records
from ..trees.clustering import LINKAGES
from ..trees.tree import Tree
from .pvalues import CORRECTIONS, PVALUE_METHODS, PvalueMethod


@dataclass(frozen=True, eq=False)
class Options:
    """How to build and test the tree. Making one checks each option by itself."""

    n_resamples: int
    alpha: float
    correction: str | None
    holdout: float | None
    seed: int
    metric_name: str | Callable[..., float] = "pearson"
    method: str = "average"  # the linkage method
    pvalue: str = "bootstrap"
    tree: Tree | None = None  # the user's `linkage`
    missing: str = "pairwise"
    n_clusters: int | None = None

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
        if self.n_clusters is not None:
            check_integer("n_clusters", self.n_clusters, 2)

    @property
    def metric(self) -> Metric:
        if callable(self.metric_name):
            return Metric("custom", unitless=False, from_products=False, function=self.metric_name)
        return METRICS[self.metric_name]

    @property
    def test(self) -> PvalueMethod:
        return PVALUE_METHODS[self.pvalue]

    def check_combination(self, *, has_donors: bool, has_batches: bool) -> None:
        """Refuse options that mean nothing together."""
        gaussian = option_set("pvalue", "gaussian")
        bootstrap = option_set("pvalue", "bootstrap")
        pearson = option_set("metric", "pearson")
        metric = option_set("metric", self.metric_name)
        if self.pvalue == "gaussian" and (self.metric_name, self.method) != ("pearson", "average"):
            msg = (
                f"{gaussian} is derived for {pearson} and {option_set('method', 'average')}, not "
                f"for {metric} and {option_set('method', self.method)}. Use {bootstrap}."
            )
        elif self.pvalue == "gaussian" and has_donors:
            msg = (
                f"{gaussian} takes the {records()} to be independent, which "
                f"{option('resample_by')} says they are not. Use {bootstrap}."
            )
        elif self.tree is not None and self.holdout is not None:
            msg = (
                f"{option('holdout')} keeps a part of the data out of building the tree, but "
                f"{option('linkage')} is built already. "
                "Select the part that it has not seen with a mask instead."
            )
        elif self.metric_name == "spearman" and has_batches:
            msg = (
                f"{metric} cannot be used with {option('batch_key')} or {option('covariates')}: "
                f"adjusting would rank tied values by their batch or covariate. Use {pearson}."
            )
        else:
            return
        raise ValueError(msg)
