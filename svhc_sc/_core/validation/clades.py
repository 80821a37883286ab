"""One run: checked matrix → tree → p-values → partition."""

from __future__ import annotations

import time
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ..data.checked import CheckedMatrix
from ..data.matrix import DASK_COPIES, Matrix, cannot_stream, is_dask
from ..data.prepare import Input, Prepared, prepare, with_centred_records, with_missing_filled
from ..runtime import audience, memory
from ..runtime.audience import option, option_set, worded
from ..runtime.workers import Workers
from ..trees.clustering import build_tree, is_matrix_free
from ..trees.tree import Tree, chain_below, cut_into, flat_partition, persistence, shedding_strays
from .heights import STREAMING_ROUTES, TreeUnderTest, general_heights, route
from .options import Options
from .pvalues import Evidence, adjust_pvalues

_HIGHEST_CORRELATION_DISTANCE = 2  # 1 - r, at r = -1
_PROBED_ELEMENTS = 8  # for the user's function: few, since each pair costs two calls
_UNCHANGED_SHARE = 0.9  # of their distances, above which the function ignores the counts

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
    caveat: str | None = None  # why the p-values may not hold
    n_unconfirmed: int = 0  # if no module is validated, how many a search without validation keeps
    proposed: np.ndarray | None = None  # the `clusters`, if those are not just the validated clades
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


def validate_clades(prepared: Prepared, options: Options, workers: Workers) -> Outcome:
    """Build the tree, test each clade, and choose the flat partition."""
    tested = tree_to_test(prepared, options, workers)
    evidence = options.test.run(tested)
    if callable(options.metric_name) and _ignores_counts(tested):
        caveat = (
            "`metric` depends only on extreme values, as a maximum does. Resampling cannot show "
            "how that varies, so noise is validated. Use a metric that sums over them all."
        )
        evidence = replace(evidence, caveat=caveat)
    return conclude(tested.tree, evidence, options)


def tree_to_test(prepared: Prepared, options: Options, workers: Workers) -> TreeUnderTest:
    """Take the user's tree, or build one, and pair it with the records that test it."""
    tree, kept, metric = options.tree, prepared.kept, options.metric
    # The user's may have a leaf for every selected element, or only for the kept ones.
    if tree is not None and tree.n_leaves != kept.sum():
        if tree.n_leaves != len(kept):
            all_genes = worded(python="pass mask_var=None", command="ask for all genes")
            msg = (
                f"{option('linkage')} has {tree.n_leaves:,} leaves, but {len(kept):,} "
                f"{audience.elements()} are selected. Check {option('axis')} and the masks: "
                f"'highly_variable' applies unless you {all_genes}."
            )
            raise ValueError(msg)
        tree, _ = tree.pruned(kept)
    _announce_slow_route(prepared.test, options, workers)
    if tree is None:
        tree = build_tree(prepared.train, metric, options.method, workers)
    method, n_resamples, seed = options.method, options.n_resamples, options.seed
    held_out = options.holdout is not None
    return TreeUnderTest(tree, prepared.test, metric, method, n_resamples, seed, workers, held_out)


def _ignores_counts(tested: TreeUnderTest) -> bool:
    """Whether the metric ignores how often a record is drawn, and so cannot be bootstrapped."""
    probed = tested.checked.take_elements(np.arange(min(tested.tree.n_leaves, _PROBED_ELEMENTS)))
    distances = tested.metric.resampled(probed)
    drawn_once = distances(np.ones(probed.n_records))
    drawn_unevenly = distances(1.0 + np.arange(probed.n_records) % 3)  # 1, 2, 3, 1, ...
    # A distance of 0 stays 0 under any metric, and so tells nothing.
    unchanged = (drawn_once == drawn_unevenly)[drawn_once > 0]
    return bool(unchanged.sum() > _UNCHANGED_SHARE * len(unchanged))


def conclude(given: Tree, evidence: Evidence, options: Options) -> Outcome:
    """Correct the p-values for the number of clades, and choose the flat partition."""
    tree = given.raised
    # Where the user's tree is inverted, a clade has no gap, whatever `method` measures there.
    is_inverted = (tree.gap <= 0) & ((given.gap != 0) | (tree.height > given.height))
    pvalue = np.where(is_inverted, 1.0, _with_root(evidence.pvalue))
    pvalue_adj = adjust_pvalues(pvalue, options.correction)
    validated = pvalue_adj <= options.alpha

    caveat = evidence.caveat
    if caveat is None and evidence.calibrated is not None:
        fails = adjust_pvalues(evidence.calibrated, options.correction) > options.alpha
        if n_failed := np.count_nonzero(fails & validated[:-1]):
            caveat = (
                f"{option_set('pvalue', options.pvalue)} can validate clades in noise, and "
                f"{n_failed:,} of its {validated.sum():,} validated clades fail the calibrated "
                f"test. Use {option_set('pvalue', 'bootstrap')}."
            )
    worth = persistence(tree, validated, correlations=heights_are_correlations(tree, options))
    flat = flat_partition(tree, validated, worth)
    gap_se = _with_root(evidence.gap_se)
    extra = {name: _with_root(values) for name, values in evidence.extra.items()}
    return Outcome(tree, pvalue, pvalue_adj, gap_se, validated, flat, extra, caveat=caveat)


def _with_root(values: np.ndarray) -> np.ndarray:
    """Append NaN for the root, which has no gap to test."""
    return np.append(values, np.nan)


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


def check_feasible(matrix: Matrix, options: Options, n_jobs: int, *, has_missing: bool) -> None:
    """Refuse a run that needs data in memory that is not there, or more memory than is free."""
    metric, method = options.metric, options.method
    n_matrices = _matrices_per_resample(options, has_missing=has_missing)
    # A run streams if every step of it is a sum over chunks of records.
    streams = metric.from_products and not has_missing and not n_matrices
    if options.test.resamples:
        streams &= route(metric, method, has_missing=has_missing) in STREAMING_ROUTES
    if not (matrix.in_memory or streams):
        chosen = {"metric": options.metric_name, "method": method, "pvalue": options.pvalue}
        settings = ", ".join(option_set(name, value) for name, value in chosen.items())
        raise ValueError(cannot_stream("Data with missing values" if has_missing else settings))

    # Building and testing take turns, so the larger need counts.
    n_squares = max(options.test.square_matrices, _SQUARES_PER_LINKAGE * n_jobs * bool(n_matrices))
    entry_bytes = 0 if streams else _ENTRY_BYTES + _ENTRY_BYTES_PER_THREAD * n_jobs
    if options.tree is None and is_matrix_free(matrix, metric, method, has_missing=has_missing):
        entry_bytes = max(entry_bytes, _ENTRY_BYTES_MATRIX_FREE)
    elif options.tree is None:
        to_build = DASK_COPIES / 2 if is_dask(matrix.source) else _SQUARES_PER_LINKAGE
        n_squares = max(n_squares, to_build)
    elements = audience.elements()
    top_genes = worded(python="", command=f"{option('n_top_genes')}, ")
    run = worded(python="", command="`svhc-sc run` with ")
    memory.require(
        8 * n_squares * matrix.n_elements**2 + entry_bytes * matrix.n_stored,
        f"Clustering {matrix.n_elements:,} {elements} on {matrix.n_records:,} {audience.records()}",
        f"Select fewer {elements} with {top_genes}{option('mask_var')} or {option('mask_obs')} "
        f"(highly variable genes, say), or use {run}{option('groupby')}. "
        "The default options need no N x N matrix for complete data in memory.",
    )


def _matrices_per_resample(options: Options, *, has_missing: bool) -> int:
    """Count the distance matrices that each resample needs. The fast routes need none."""
    is_general = route(options.metric, options.method, has_missing=has_missing) is general_heights
    return options.test.trees_per_resample + (options.test.resamples and is_general)


def _announce_slow_route(checked: CheckedMatrix, options: Options, workers: Workers) -> None:
    """Report how long the run will take, if each resample needs a distance matrix."""
    per_resample = _matrices_per_resample(options, has_missing=checked.summary.has_missing)
    n_matrices = per_resample * options.n_resamples
    n_elements = checked.n_elements
    n_products = n_elements**2 * max(checked.n_records, _FEWEST_RECORDS_CHARGED) * n_matrices
    if n_matrices == 0 or (options.metric.from_products and n_products < _QUICK_PRODUCTS):
        return

    # Time the first resample on more and more elements, and scale up by the number of pairs.
    count_block = checked.design.draw(options.seed, range(1)).counter(checked.design.unit)
    counts = np.ascontiguousarray(count_block(0)[:, 0])
    n_timed = 2
    seconds = 0.0
    while n_timed < n_elements and seconds < _PROBE_SECONDS:
        n_timed = min(n_elements, _PROBE_GROWTH * n_timed)
        distances = options.metric.resampled(checked.take_elements(np.arange(n_timed)))
        distances(counts)  # the first call may compile
        began = time.perf_counter()
        distances(counts)
        seconds = time.perf_counter() - began
    seconds *= n_elements * (n_elements - 1) / (n_timed * (n_timed - 1))

    why = f"These options and data need {n_matrices:,} distance matrices"
    why += f" of {n_elements:,} {audience.elements()}"
    if not _matrices_per_resample(options, has_missing=False):
        why += f" ({option_set('missing', 'mean')} needs none)"
    workers.report.expect(seconds * n_matrices / workers.n_jobs, why)
