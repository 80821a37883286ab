"""One run: checked matrix → tree → p-values → partition."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ..data.filling import filled
from ..data.prepare import Input, Prepared, prepare
from ..distances.metrics import Custom
from ..runtime.workers import Workers
from ..trees.clustering import build_tree, fitted_tree
from ..trees.partition import best_disjoint, persistence
from ..trees.tree import Tree
from . import feasibility
from .options import Options
from .pvalues import adjust
from .pvalues.result import Evidence
from .under_test import TreeUnderTest


@dataclass(frozen=True, eq=False)
class Membership:
    """The arrays have one value per leaf."""

    nearest: np.ndarray  # the node of the best module, or -1
    correlation: np.ndarray
    reason: np.ndarray  # why the leaf is not in that module, or None
    kme: dict[int, np.ndarray]  # by each module's node, the correlation with it
    moments: np.ndarray  # rows (mean, standard deviation)


@dataclass(frozen=True, eq=False)
class Outcome:
    """The arrays have one value per node of the tree."""

    tree: Tree
    pvalue: np.ndarray
    pvalue_adj: np.ndarray
    gap_se: np.ndarray
    validated: np.ndarray
    flat: np.ndarray
    extra: dict[str, np.ndarray] = field(default_factory=dict)
    membership: Membership | None = None
    caveat: str | None = None
    limit: str | None = None
    """What may have been missed. Unlike a caveat, it casts no doubt on what was found."""


def start(data: Input, options: Options, workers: Workers) -> Prepared:
    """Refuse what cannot be done: first on the shape alone, then on what the data holds."""
    options.check_combination(has_donors=data.donor is not None, has_batches=data.centre_batches)
    feasibility.check_feasible(data.matrix, options, workers.n_jobs, has_missing=False)
    prepared = prepare(data, options.holdout, options.seed, workers)
    if options.missing == "mean":
        whole = train = test = filled(prepared.whole, workers)
        if options.holdout is not None:
            train, test = filled(prepared.train, workers), filled(prepared.test, workers)
        return Prepared(whole, train, test, prepared.flaws)
    if prepared.whole.summary.has_missing:
        feasibility.check_feasible(prepared.whole.matrix, options, workers.n_jobs, has_missing=True)
    return prepared


def tree_to_test(prepared: Prepared, options: Options, workers: Workers) -> TreeUnderTest:
    tree = None if options.tree is None else fitted_tree(options.tree, prepared.kept)
    feasibility.announce_slow_path(prepared.test, options, workers)
    metric, method = options.metric, options.method
    tree = tree or build_tree(prepared.train, metric, method, workers)
    held_out = options.holdout is not None
    return TreeUnderTest(
        tree, prepared.test, metric, method, options.n_resamples, options.seed, workers, held_out
    )


def validate_clades(prepared: Prepared, options: Options, workers: Workers) -> Outcome:
    tested = tree_to_test(prepared, options, workers)
    evidence = options.test.run(tested)
    if isinstance(tested.metric, Custom) and tested.metric.is_an_extreme(tested.checked):
        caveat = (
            "`metric` depends only on extreme records, as a maximum does. Resampling cannot show "
            "how that varies, so noise is validated. Use a metric that sums over the records."
        )
        evidence = replace(evidence, caveat=caveat)
    return conclude(tested, evidence, options)


def conclude(tested: TreeUnderTest, evidence: Evidence, options: Options) -> Outcome:
    tree = tested.tree.raised
    # Where the user's tree is inverted, a clade has no gap, whatever `method` measures there.
    inverted = (tree.gap <= 0) & ((tested.tree.gap != 0) | (tree.height > tested.tree.height))
    pvalue = np.where(inverted[:-1], 1.0, evidence.pvalue)
    adjusted = _with_root(adjust(pvalue, options.correction))
    validated = adjusted <= options.alpha
    correlations = tested.metric.unitless and tested.method == "average" and tree.height.max() <= 2
    return Outcome(
        tree=tree,
        pvalue=_with_root(pvalue),
        pvalue_adj=adjusted,
        gap_se=_with_root(evidence.gap_se),
        validated=validated,
        flat=best_disjoint(
            tree, validated, persistence(tree, validated, correlations=correlations)
        ),
        extra={name: _with_root(values) for name, values in evidence.extra.items()},
        caveat=evidence.caveat or _unconfirmed(evidence, validated[:-1], options),
    )


def _unconfirmed(evidence: Evidence, validated: np.ndarray, options: Options) -> str | None:
    if evidence.calibrated is None:
        return None
    doubted = validated & (adjust(evidence.calibrated, options.correction) > options.alpha)
    if not doubted.any():
        return None
    return (
        f"pvalue={options.pvalue!r} can validate clades in noise, and {doubted.sum():,} of its "
        f"{validated.sum():,} validated clades fail the calibrated test. Use pvalue='bootstrap'."
    )


def _with_root(values: np.ndarray) -> np.ndarray:
    return np.append(values, np.nan)
