"""One run: checked matrix → tree → p-values → partition."""

from __future__ import annotations

import time
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ..data.checked import CheckedMatrix
from ..data.matrix import DASK_COPIES, Matrix, cannot_stream, is_dask
from ..data.prepare import Input, Prepared, prepare, with_centred_records, with_missing_filled
from ..distances import Custom, ProductMetric
from ..runtime import audience, memory
from ..runtime.audience import option_set, worded
from ..runtime.workers import Workers
from ..trees.clustering import build_tree, is_matrix_free, restricted_tree
from ..trees.tree import Tree, chain_below, cut_into, flat_partition, persistence, shedding_strays
from .heights import GENERAL, route
from .options import Options
from .pvalues import adjust_pvalues
from .under_test import Evidence, TreeUnderTest

_HIGHEST_CORRELATION_DISTANCE = 2  # 1 - r, at r = -1


@dataclass(frozen=True, eq=False)
class Membership:
    """How each gene relates to the modules. The arrays have one value per leaf."""

    nearest: np.ndarray  # the node of the best module, or -1
    correlation: np.ndarray  # with that module
    reason: np.ndarray  # why the leaf is not in that module, or None
    kme: dict[int, np.ndarray]  # by each module's node, the correlation with it
    moments: np.ndarray  # rows (mean, standard deviation)


@dataclass(frozen=True, eq=False)
class Outcome:
    """A tested tree. The arrays have one value per node."""

    tree: Tree
    pvalue: np.ndarray
    pvalue_adj: np.ndarray
    gap_se: np.ndarray
    validated: np.ndarray
    flat: np.ndarray  # a mask of the clades in the flat partition
    extra: dict[str, np.ndarray] = field(default_factory=dict)
    membership: Membership | None = None
    caveat: str | None = None
    """Why the p-values may not hold."""
    n_unconfirmed: int = 0
    """If no module is validated, how many a search without validation would keep."""
    proposed: np.ndarray | None = None
    """A mask of the clades that get a label, if those are not just the validated ones."""
    support: np.ndarray | None = None

    @property
    def clusters(self) -> np.ndarray:
        """A mask of the clades that get a label."""
        return self.validated if self.proposed is None else self.proposed

    def as_untested(self) -> Outcome:
        """The same clusters, without the claim that they are validated."""
        return replace(self, validated=np.zeros_like(self.validated), proposed=self.clusters)


def prepare_run(data: Input, options: Options, workers: Workers) -> Prepared:
    """Prepare the data, and refuse what cannot be done: first by its shape, then by its values."""
    options.check_combination(has_donors=data.donor is not None, has_batches=data.centre_batches)
    check_feasible(data.matrix, options, workers.n_jobs, has_missing=False)
    prepared = prepare(data, options.holdout, options.seed, workers)
    if data.zero_center:
        prepared = prepared.changed_by(with_centred_records)
    if options.missing == "mean":
        return prepared.changed_by(partial(with_missing_filled, workers=workers))
    if prepared.whole.summary.has_missing:
        check_feasible(prepared.whole.matrix, options, workers.n_jobs, has_missing=True)
    return prepared


def tree_to_test(prepared: Prepared, options: Options, workers: Workers) -> TreeUnderTest:
    """Take the user's tree, or build one, and pair it with the records that test it."""
    # A user's tree that does not fit is refused before a long run is announced.
    tree = None if options.tree is None else restricted_tree(options.tree, prepared.kept)
    announce_slow_path(prepared.test, options, workers)
    metric = options.metric
    if tree is None:
        tree = build_tree(prepared.train, metric, options.method, workers)
    return TreeUnderTest(
        tree=tree,
        checked=prepared.test,
        metric=metric,
        method=options.method,
        n_resamples=options.n_resamples,
        seed=options.seed,
        workers=workers,
        held_out=options.holdout is not None,
    )


def validate_clades(prepared: Prepared, options: Options, workers: Workers) -> Outcome:
    """Build the tree, test each clade, and choose the flat partition."""
    tested = tree_to_test(prepared, options, workers)
    evidence = options.test.run(tested)
    if isinstance(tested.metric, Custom) and tested.metric.ignores_counts(tested.checked):
        caveat = (
            "`metric` depends only on extreme values, as a maximum does. Resampling cannot show "
            "how that varies, so noise is validated. Use a metric that sums over them all."
        )
        evidence = replace(evidence, caveat=caveat)
    return conclude(tested, evidence, options)


def conclude(tested: TreeUnderTest, evidence: Evidence, options: Options) -> Outcome:
    """Correct the p-values for the number of clades, and choose the flat partition."""
    tree = tested.tree.raised
    # Where the user's tree is inverted, a clade has no gap, whatever `method` measures there.
    pvalue = np.where(_inverted(tested.tree)[:-1], 1.0, evidence.pvalue)
    pvalue_adj = _with_root(adjust_pvalues(pvalue, options.correction))
    validated = pvalue_adj <= options.alpha

    worth = persistence(tree, validated, correlations=heights_are_correlations(tree, options))
    return Outcome(
        tree=tree,
        pvalue=_with_root(pvalue),
        pvalue_adj=pvalue_adj,
        gap_se=_with_root(evidence.gap_se),
        validated=validated,
        flat=flat_partition(tree, validated, worth),
        extra={name: _with_root(values) for name, values in evidence.extra.items()},
        caveat=evidence.caveat or _calibration_caveat(evidence, validated[:-1], options),
    )


def heights_are_correlations(tree: Tree, options: Options) -> bool:
    """Whether heights are 1 - mean correlation. A user's tree may be on any scale."""
    in_range = tree.height.max() <= _HIGHEST_CORRELATION_DISTANCE
    return bool(options.metric.unitless and options.method == "average" and in_range)


def with_n_clusters(outcome: Outcome, options: Options) -> Outcome:
    """Make the flat partition a cut into `n_clusters`, whether they are validated or not."""
    n_clusters = options.n_clusters
    if n_clusters is None:
        return outcome
    tree = outcome.tree
    sheds_strays = shedding_strays(tree, correlations=heights_are_correlations(tree, options))
    nodes = cut_into(tree, n_clusters, sheds_strays)
    if len(nodes) < n_clusters:
        msg = (
            f"{option_set('n_clusters', n_clusters)} is too many: this tree has at most "
            f"{max(len(nodes), 1):,} separate clades of two or more like {audience.elements()}. "
            "Ask for fewer."
        )
        raise ValueError(msg)
    flat = np.zeros_like(outcome.flat)
    for node in nodes:
        # A group that is validated without the strays at its edge keeps that label.
        chain = chain_below(tree, node, sheds_strays)
        validated = chain[outcome.validated[chain] & (2 * tree.size[chain] > tree.size[node])]
        flat[validated[0] if len(validated) else node] = True
    return replace(outcome, flat=flat, proposed=outcome.validated | flat)


def _inverted(tree: Tree) -> np.ndarray:
    """Return a mask of the nodes left without a gap when parents are raised to their children."""
    raised = tree.raised
    had_gap = tree.gap != 0
    was_raised = raised.height > tree.height
    return (raised.gap <= 0) & (had_gap | was_raised)


def _calibration_caveat(evidence: Evidence, validated: np.ndarray, options: Options) -> str | None:
    """Return a warning if clades are validated that the default test would not validate."""
    if evidence.calibrated is None:
        return None
    doubted = validated & (adjust_pvalues(evidence.calibrated, options.correction) > options.alpha)
    if not doubted.any():
        return None
    return (
        f"{option_set('pvalue', options.pvalue)} can validate clades in noise, and "
        f"{doubted.sum():,} of its {validated.sum():,} validated clades fail the calibrated test. "
        f"Use {option_set('pvalue', 'bootstrap')}."
    )


def _with_root(values: np.ndarray) -> np.ndarray:
    """Append NaN for the root, which has no gap to test."""
    return np.append(values, np.nan)


# --- Whether a run can be done here, and how long a slow one will take. Checked before it starts
# ---

# In N by N matrices: condensed distances are half of one, and SciPy's linkage copies them.
_SQUARES_PER_LINKAGE = 1.1
# Estimated bytes for each stored entry, on the routes that hold a copy of all the data.
_ENTRY_BYTES = 32
_ENTRY_BYTES_PER_THREAD = 24
_ENTRY_BYTES_MATRIX_FREE = 40

_QUICK_PRODUCTS = 1e11  # a few seconds of work
_FEWEST_RECORDS_CHARGED = 100  # a pair has a cost however few its records are
_PROBE_SECONDS = 0.02  # long enough to time, and too short to notice
_PROBE_GROWTH = 3


def matrices_per_resample(options: Options, *, has_missing: bool) -> int:
    """Count the distance matrices that each resample needs. The fast routes need none."""
    n_matrices = options.test.trees_per_resample
    heights = route(options.metric, options.method, has_missing=has_missing)
    if options.test.resamples and heights is GENERAL:
        n_matrices += 1
    return n_matrices


def check_feasible(matrix: Matrix, options: Options, n_jobs: int, *, has_missing: bool) -> None:
    """Refuse a run that needs data in memory that is not there, or more memory than is free."""
    if not (matrix.in_memory or _can_stream(options, has_missing=has_missing)):
        if has_missing:
            raise ValueError(cannot_stream("Data with missing values"))
        settings = [
            option_set("metric", options.metric_name),
            option_set("method", options.method),
            option_set("pvalue", options.pvalue),
        ]
        raise ValueError(cannot_stream(", ".join(settings)))

    fewer_elements = f"Select fewer {audience.elements()} with " + worded(
        python="`mask_var` or `mask_obs` (highly variable genes, say), or use `groupby`.",
        command="--n-top-genes, --mask-var or --mask-obs, or use `svhc-sc run` with --groupby.",
    )
    memory.require(
        _bytes_needed(matrix, options, n_jobs, has_missing=has_missing),
        f"Clustering {matrix.n_elements:,} {audience.elements()} "
        f"on {matrix.n_records:,} {audience.records()}",
        f"{fewer_elements} The default options need no N x N matrix for complete data in memory.",
    )


def _can_stream(options: Options, *, has_missing: bool) -> bool:
    """Tell whether every step of the run is a sum over chunks of records."""
    if has_missing or not options.metric.streams:
        return False
    if matrices_per_resample(options, has_missing=False):
        return False
    if not options.test.resamples:
        return True
    return route(options.metric, options.method, has_missing=False).streams


def _bytes_needed(matrix: Matrix, options: Options, n_jobs: int, *, has_missing: bool) -> float:
    """Estimate the peak memory. Building and testing take turns, so the larger need counts."""
    n_squares = options.test.square_matrices
    if matrices_per_resample(options, has_missing=has_missing):
        n_squares = max(n_squares, _SQUARES_PER_LINKAGE * n_jobs)
    entry_bytes = 0
    if not _can_stream(options, has_missing=has_missing):
        entry_bytes = _ENTRY_BYTES + _ENTRY_BYTES_PER_THREAD * n_jobs

    if options.tree is None:
        if is_matrix_free(matrix, options.metric, options.method, has_missing=has_missing):
            entry_bytes = max(entry_bytes, _ENTRY_BYTES_MATRIX_FREE)
        elif is_dask(matrix.source):
            n_squares = max(n_squares, DASK_COPIES / 2)
        else:
            n_squares = max(n_squares, _SQUARES_PER_LINKAGE)
    return 8 * n_squares * matrix.n_elements * matrix.n_elements + entry_bytes * matrix.n_stored


def announce_slow_path(checked: CheckedMatrix, options: Options, workers: Workers) -> None:
    """Report how long the run will take, if each resample needs a distance matrix."""
    per_resample = matrices_per_resample(options, has_missing=checked.summary.has_missing)
    n_matrices = per_resample * options.n_resamples
    if n_matrices == 0:
        return
    n_elements = checked.n_elements
    n_products = n_elements**2 * max(checked.n_records, _FEWEST_RECORDS_CHARGED) * n_matrices
    if isinstance(options.metric, ProductMetric) and n_products < _QUICK_PRODUCTS:
        return

    seconds = _seconds_per_matrix(checked, options) * n_matrices / workers.n_jobs
    why = f"These options and data need {n_matrices:,} distance matrices"
    why += f" of {n_elements:,} {audience.elements()}"
    if not matrices_per_resample(options, has_missing=False):
        why += f" ({option_set('missing', 'mean')} needs none)"
    workers.report.expect(seconds, why)


def _seconds_per_matrix(checked: CheckedMatrix, options: Options) -> float:
    """Time the metric on more and more elements, and scale up by the number of pairs."""
    design = checked.design
    count_block = design.draw(options.seed, range(1)).counter(design.unit)
    counts = np.ascontiguousarray(count_block(0)[:, 0])  # of the first resample

    n_elements = checked.n_elements
    n_timed = 2
    seconds = 0.0
    while n_timed < n_elements and seconds < _PROBE_SECONDS:
        n_timed = min(n_elements, _PROBE_GROWTH * n_timed)
        distances = options.metric.resampled(checked.take_elements(np.arange(n_timed)))
        distances(counts)  # the first call may compile
        began = time.perf_counter()
        distances(counts)
        seconds = time.perf_counter() - began
    return seconds * n_elements * (n_elements - 1) / (n_timed * (n_timed - 1))
