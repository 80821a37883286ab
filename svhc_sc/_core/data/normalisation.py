"""What scale some values are on, and how they become normalised logarithms.

All matrices here are (cells or samples, genes). Each row is divided by its size factor and logged,
so a file or a Dask array is normalised chunk by chunk.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
from scipy import sparse

from ..runtime import memory
from ..runtime.workers import Workers
from .arrays import squared_distances
from .matrix import Chunk, Matrix, as_rows, is_dask, is_in_memory
from .passes import map_records

# For negative binomial counts, 1 / (4 * dispersion) evens out the variance of the logarithms.
# Replicates that differ by 20 to 25% have a dispersion of 0.05.
PSEUDOCOUNT = 5
MIN_COUNTS = 10  # as in edgeR's filterByExpr
MIN_SAMPLES = 2  # the smallest group that has a replicate

# If a smaller share of the genes is counted in every sample, they do not stand for the rest.
_LEAST_COMPLETE_SHARE = 0.1
_LEAST_EXPECTED_COUNT = 5  # a gene is then missed by chance in under 1% of samples
_FEWEST_RATIOS = 10  # the median of fewer is noisier than the total
_FEWEST_GENES_TO_JUDGE_TOTALS = 200  # among fewer, the median may be one program's doing

HIGHEST_LOG = 50  # data with a larger value is not taken for logarithms

# The scale is judged on a few runs of rows, since scattered ones would cost a pass over a file.
_RUNS = 4
_ROWS_PER_RUN = 24
_MOST_VALUES = 20_000

_FEWEST_GENES = 20  # a table with fewer columns is not taken for expression
_FEWEST_TO_COMPARE = 100  # the median ratio of fewer intensities may be one program's doing
_HIGHEST_CODE = 2  # whole numbers up to this may be genotypes or flags
_HIGHEST_LEAST_COUNT = 100  # whole numbers that are all larger are intensities
_LEAST_SKEW = 1.1  # of counts: their mean over their median. Scores and ranks stay below
_LEAST_UNLOGGED_SKEW = 1.4  # logarithms stay below
_MOST_NEGATIVE = 1 / 3  # of intensities less a background. Centred data has half or more
_NOISE_SDS = 3  # standard deviations of that background, added before the log to damp it
_LOG_ROUNDING = 1e-3  # logarithms may have been saved with three decimals
_HIGHEST_TELLING_COUNT = 100  # beyond it, that rounding would make any number whole
_FEWEST_TELLING_COUNTS = 4
_EQUAL_TOTALS = 1e-3  # the relative difference that is put down to rounding
_HIGHEST_TOTAL_OF_SHARES = 101  # percent, and rounding
_TARGET_OF_SHARES = 1e4  # as is usual for cells; their own total is lost

# The chance that a gene which one sample detects is detected in another. It is over 0.9 in bulk
# studies, and about 0.6 in deeply sequenced cells.
_LEAST_SHARED_IN_BULK = 0.8
_MOST_BULK_SAMPLES = 5000  # they are loaded whole. More are scaled by their totals, as cells are
_BYTES_PER_BULK_VALUE = 40  # about five dense copies in double precision


@dataclass(frozen=True)
class Scale:
    """Values that are not normalised logarithms yet."""

    kind: Literal["counts", "logged counts", "unlogged values"]
    is_bulk: bool
    log_base: float | None = None  # of logged counts
    pseudocount: float = PSEUDOCOUNT  # for bulk samples

    def unlogged(self, values: np.ndarray) -> np.ndarray:
        """Return a copy in single precision, without negative values."""
        values = np.maximum(values, 0, dtype=np.float32)
        if self.log_base is not None:
            return np.rint(np.expm1(values * np.float32(np.log(self.log_base))))
        return values


def sample_rows(source: Any) -> np.ndarray:
    """Return a few rows of a matrix in any storage, as a dense array."""
    n_rows = source.shape[0]
    if n_rows <= _RUNS * _ROWS_PER_RUN:
        return _dense(source[:]).copy()
    starts = np.linspace(0, n_rows - _ROWS_PER_RUN, _RUNS).astype(int).tolist()
    return np.vstack([_dense(source[start : start + _ROWS_PER_RUN]) for start in starts])


def _dense(block: Any) -> np.ndarray:
    block = as_rows(block.compute() if is_dask(block) else block)
    return block.toarray() if sparse.issparse(block) else block


def judge_scale(sample: np.ndarray) -> Scale | None:
    """Tell the scale from `sample_rows`. None is for data that is fit to use, or no expression."""
    n_genes = sample.shape[1]
    values = sample[sample != 0]
    values = values[:: 1 + len(values) // _MOST_VALUES].astype(np.float64)
    has_missing = np.isnan(values).any()
    values = values[~np.isnan(values)]
    positive = values[values > 0]
    if n_genes < _FEWEST_GENES or not len(positive) or np.isinf(values).any():
        return None
    negative = values[values < 0]
    skew = positive.mean() / np.median(positive)
    is_whole = not (values % 1).any()
    in_bulk = is_bulk(np.count_nonzero(sample, axis=0) / np.count_nonzero(sample.any(axis=1)))

    if not len(negative) and not has_missing:
        if is_whole and positive.min() < _HIGHEST_LEAST_COUNT:
            are_counts = positive.max() > _HIGHEST_CODE and skew > _LEAST_SKEW
            return Scale("counts", in_bulk) if are_counts else None
        base = None if is_whole else _base_of_logged_counts(positive)
        if base is not None:
            return Scale("logged counts", in_bulk, base)

    if n_genes < _FEWEST_TO_COMPARE:
        # A few measures in unlike units are skewed as a whole, so each must be skewed itself.
        by_gene = np.ma.masked_where(~(sample > 0), sample)
        skew = np.ma.median(by_gene.mean(axis=0) / np.ma.median(by_gene, axis=0))
    is_large = np.nanmax(sample) > HIGHEST_LOG
    # Logarithms of arrays have one total too, if their quantiles were made alike.
    are_shares = have_one_total(sample) and not len(negative)
    is_unlogged = skew > _LEAST_UNLOGGED_SKEW and (is_large or are_shares)
    if not (is_unlogged or (are_shares and not in_bulk)):
        return None
    if len(negative):
        noise = np.sqrt(np.square(negative).mean())
        are_few = len(negative) <= _MOST_NEGATIVE * len(values)
        if not are_few or noise >= np.median(positive) or n_genes < _FEWEST_TO_COMPARE:
            return None
        return Scale("unlogged values", is_bulk=True, pseudocount=_NOISE_SDS * noise)
    # Shares of one total have no natural unit.
    pseudocount = 1 if is_large else float(np.median(positive))
    return Scale("unlogged values", has_missing or in_bulk, pseudocount=pseudocount)


def _base_of_logged_counts(positive: np.ndarray) -> float | None:
    """The base in which the values are log(count + 1), if there is one."""
    for base in (np.e, 2.0, 10.0):
        logs = positive * np.log(base)
        counts = np.expm1(logs[logs < np.log(_HIGHEST_TELLING_COUNT)])
        whole = np.rint(counts)
        is_whole = np.abs(counts - whole) < _LOG_ROUNDING * np.log(base) * (whole + 1)
        if is_whole.all() and len(np.unique(whole)) >= _FEWEST_TELLING_COUNTS:
            return base
    return None


def is_bulk(detected: np.ndarray) -> bool:
    """Whether rows detect much the same genes, as libraries do. `detected` is each gene's share."""
    return bool(np.square(detected).sum() > _LEAST_SHARED_IN_BULK * detected.sum())


def have_one_total(values: np.ndarray) -> bool:
    """Whether all rows that are not empty have the same total, as shares, TPM and CPM do."""
    totals = np.asarray(values.sum(axis=1, dtype=np.float64)).ravel()
    totals = totals[totals > 0]
    return len(totals) > 1 and bool(np.allclose(totals, totals.max(), rtol=_EQUAL_TOTALS))


@dataclass(frozen=True, eq=False)
class Normalised:
    """Normalised logarithms, in the storage of the values that they came from."""

    source: Any
    size_factors: np.ndarray  # 0 for an empty cell
    well_counted: np.ndarray | None  # a mask of the genes, for bulk counts
    method: str  # in words
    is_log2: bool = False


def normalised(
    source: Any, scale: Scale, workers: Workers, size_factors: np.ndarray | None = None
) -> Normalised:
    """Scale bulk samples by median ratios and cells by their totals, and take logarithms."""
    if scale.is_bulk and source.shape[0] <= _MOST_BULK_SAMPLES:
        return _normalised_bulk(source, scale, size_factors)
    if size_factors is None:
        matrix = Matrix.of(source, np.arange(source.shape[0]), np.arange(source.shape[1]))
        totals = map_records(matrix, partial(_totals, scale), workers, "summing the counts")
        target = np.median(totals[totals > 0])
        are_shares = scale.kind == "unlogged values" and target <= _HIGHEST_TOTAL_OF_SHARES
        size_factors = totals / (_TARGET_OF_SHARES if are_shares else target)
    divisors = np.where(size_factors > 0, size_factors, 1).astype(np.float32)[:, None]

    if is_in_memory(source):
        memory.require(
            2 * np.float32().itemsize * source.size,  # a sparse matrix's size is its entries
            "Normalising the data",
            "Open it in backed mode, which normalises a chunk at a time.",
        )
        logs = _log_normalised(scale, source, divisors)
    elif is_dask(source):
        import dask.array  # optional

        by_chunk = dask.array.from_array(divisors, chunks=(source.chunks[0], 1))
        meta = dask.array.utils.meta_from_array(source, dtype=np.float32)
        logs = source.map_blocks(partial(_log_normalised, scale), by_chunk, meta=meta)
    else:
        logs = _NormalisedFile(source, scale, divisors)
    return Normalised(logs, size_factors, None, "scaled to the median total and logged")


def _normalised_bulk(source: Any, scale: Scale, size_factors: np.ndarray | None) -> Normalised:
    memory.require(
        _BYTES_PER_BULK_VALUE * source.shape[0] * source.shape[1],
        f"Normalising {source.shape[0]:,} bulk samples",
        "Use fewer genes or samples.",
    )
    values = scale.unlogged(_dense(source[:]))
    counts = np.nan_to_num(values.astype(np.float64), posinf=0)
    is_filled = counts.any(axis=1)
    counts = counts[is_filled]

    well_counted = None
    if scale.kind != "unlogged values":
        well_counted = well_counted_genes(counts)
        if well_counted.sum() < _FEWEST_GENES or not counts[:, well_counted].any(axis=1).all():
            well_counted = None
    is_scaled = scale.kind != "unlogged values" or values.shape[1] >= _FEWEST_TO_COMPARE
    if size_factors is None:
        size_factors = np.where(is_filled, 1.0, 0.0)
        if is_scaled:
            usable = counts if well_counted is None else counts[:, well_counted]
            size_factors[is_filled], _ = estimate_size_factors(usable)
    logs = shifted_log(values, np.where(size_factors > 0, size_factors, 1), scale.pseudocount)
    method = f"logged as log2(value + {scale.pseudocount:.3g})"
    if is_scaled:
        method = f"scaled by median ratios and {method}"
    return Normalised(logs, size_factors, well_counted, method, is_log2=True)


def _totals(scale: Scale, chunk: Chunk, span: slice) -> np.ndarray:
    first, last = chunk.rows[span][[0, -1]]
    counts = _unlogged(scale, chunk.source[first : last + 1])
    np.nan_to_num(counts.data if sparse.issparse(counts) else counts, copy=False, posinf=0)
    return counts.sum(axis=1, dtype=np.float64)


def _log_normalised(scale: Scale, block: Any, divisors: np.ndarray) -> Any:
    logs = values = _unlogged(scale, as_rows(block))
    if sparse.issparse(logs):
        values = logs.data
        divisors = np.repeat(divisors, np.diff(logs.indptr))
    values /= divisors
    np.log1p(values, out=values)
    return logs


def _unlogged(scale: Scale, block: Any) -> Any:
    """Apply `scale.unlogged` to an array or a CSR matrix, whose indices are not copied."""
    if not sparse.issparse(block):
        return scale.unlogged(block)
    return sparse.csr_array((scale.unlogged(block.data), block.indices, block.indptr), block.shape)


@dataclass(frozen=True, eq=False)
class _NormalisedFile:
    """A data set on disk, whose rows are normalised as they are read."""

    source: Any
    scale: Scale
    divisors: np.ndarray

    def __getitem__(self, rows: slice) -> Any:
        return _log_normalised(self.scale, self.source[rows], self.divisors[rows])

    def __getattr__(self, name: str) -> Any:
        return getattr(self.source, name)  # its shape and its storage


def well_counted_genes(
    counts: np.ndarray, min_counts: int = MIN_COUNTS, min_samples: int = MIN_SAMPLES
) -> np.ndarray:
    """Mask the genes that reach `min_counts`, at the median depth, in `min_samples` samples."""
    totals = counts.sum(axis=1, keepdims=True)
    needed = min_counts * totals / np.median(totals)
    n_samples = (counts >= needed).sum(axis=0)
    # In very shallow libraries a stray read would be enough.
    has_enough_reads = counts.sum(axis=0) >= max(min_counts, 1)
    return (n_samples >= min_samples) & has_enough_reads


def estimate_size_factors(counts: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return the size factors, and whether they rest on the genes that every sample counts."""
    is_complete = (counts > 0).all(axis=0)
    if is_complete.mean() >= _LEAST_COMPLETE_SHARE:
        return _median_of_ratios(counts[:, is_complete]), True
    # Correct each total by the sample's median ratio to the pooled samples, in the genes that it is
    # deep enough to count. Rarer ones are seen only by luck, and would make it seem deeper.
    totals = counts.sum(axis=1)
    gene_shares = counts.sum(axis=0) / totals.sum()
    factors = totals.copy()
    for sample, observed in enumerate(counts):
        expected = totals[sample] * gene_shares
        is_usable = (observed > 0) & (expected >= _LEAST_EXPECTED_COUNT)
        if is_usable.sum() >= _FEWEST_RATIOS:
            factors[sample] *= np.median(observed[is_usable] / expected[is_usable])
    return factors / np.exp(np.log(factors).mean()), False


def shifted_log(counts: np.ndarray, factors: np.ndarray, pseudocount: float) -> np.ndarray:
    return np.log2(counts / factors[:, None] + pseudocount).astype(np.float32)


def error_of_totals(counts: Any, totals: np.ndarray) -> np.ndarray | None:
    """By what factor each total overstates its sample's depth, compared with the typical sample.

    `counts` may be sparse. Returns None if few genes are counted in every sample, as in cells.
    """
    n_samples_of_gene = np.asarray((counts > 0).sum(axis=0)).ravel()
    complete = np.flatnonzero(n_samples_of_gene == len(totals))
    n_detected = np.count_nonzero(n_samples_of_gene)
    if len(complete) < max(_FEWEST_GENES_TO_JUDGE_TOTALS, _LEAST_COMPLETE_SHARE * n_detected):
        return None
    errors = totals / _median_of_ratios(_dense(counts[:, complete]).astype(np.float64))
    return errors / np.median(errors)


def _median_of_ratios(positive_counts: np.ndarray) -> np.ndarray:
    """Each sample's median ratio to the genes' geometric means (Anders and Huber 2010)."""
    logs = np.log(positive_counts)
    log_ratios = logs - logs.mean(axis=0)
    return np.exp(np.median(log_ratios, axis=1))


# --- Which bulk libraries look poor, judged without knowing the design ---

SHALLOW_FACTOR = 10  # depths in one study commonly differ severalfold, but not by this much
DISTANT_FACTOR = 2  # four times the variance that is usual between similar samples

# Poor libraries resemble each other, so in a large study one neighbour is not enough.
_SAMPLES_PER_NEIGHBOUR = 10
_FEWEST_SAMPLES = 4  # fewer do not show what is usual
_FEWEST_GENES_LIBRARIES = 100  # among fewer, a distance may be one program's doing
_WELL_MEASURED_COUNT = 50  # counting noise is then 14%, below that of most replicates


def shallow_libraries(size_factors: np.ndarray) -> np.ndarray:
    return size_factors * SHALLOW_FACTOR < np.median(size_factors)


def distant_libraries(logs: np.ndarray) -> np.ndarray:
    """Mask the samples that are far even from those most like them. `logs` is (samples, genes)."""
    n_samples = len(logs)
    is_well_measured = np.median(logs, axis=0) >= np.log2(_WELL_MEASURED_COUNT + PSEUDOCOUNT)
    if n_samples < _FEWEST_SAMPLES or is_well_measured.sum() < _FEWEST_GENES_LIBRARIES:
        return np.zeros(n_samples, dtype=bool)

    logs = logs[:, is_well_measured]
    centred = logs - logs.mean(axis=0, dtype=np.float64)
    distances = np.sort(np.sqrt(squared_distances(centred, centred)))  # its own comes first
    n_neighbours = max(1, n_samples // _SAMPLES_PER_NEIGHBOUR)
    reach = distances[:, n_neighbours]
    usual_reach = np.median(reach)
    # A small group whose members agree with each other is biology.
    has_replicate = distances[:, 1] <= usual_reach
    return (reach > DISTANT_FACTOR * usual_reach) & ~has_replicate
