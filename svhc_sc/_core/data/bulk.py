"""From bulk counts to logarithms. All matrices here are (samples, genes)."""

from __future__ import annotations

from typing import Any

import numpy as np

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


def size_factors(counts: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return the size factors, and whether they rest on the genes that every sample counts."""
    is_complete = (counts > 0).all(axis=0)
    if is_complete.mean() >= _LEAST_COMPLETE_SHARE:
        return _median_of_ratios(counts[:, is_complete]), True
    return _median_of_counted_ratios(counts), False


def shifted_log(counts: np.ndarray, factors: np.ndarray, pseudocount: float) -> np.ndarray:
    scaled = counts / factors[:, None]
    return np.log2(scaled + pseudocount).astype(np.float32)


def error_of_totals(counts: Any, totals: np.ndarray) -> np.ndarray | None:
    """By what factor each total overstates its sample's depth, compared with the typical sample.

    `counts` may be sparse. Returns None if few genes are counted in every sample, as in cells.
    """
    n_samples_of_gene = np.asarray((counts > 0).sum(axis=0)).ravel()
    complete = np.flatnonzero(n_samples_of_gene == len(totals))
    n_detected = np.count_nonzero(n_samples_of_gene)
    if len(complete) < max(_FEWEST_GENES_TO_JUDGE_TOTALS, _LEAST_COMPLETE_SHARE * n_detected):
        return None
    values = counts[:, complete]
    if hasattr(values, "toarray"):
        values = values.toarray()
    errors = totals / _median_of_ratios(np.asarray(values, np.float64))
    return errors / np.median(errors)


def _median_of_ratios(positive_counts: np.ndarray) -> np.ndarray:
    """Each sample's median ratio to the genes' geometric means (Anders and Huber 2010)."""
    logs = np.log(positive_counts)
    log_ratios = logs - logs.mean(axis=0)
    return np.exp(np.median(log_ratios, axis=1))


def _median_of_counted_ratios(counts: np.ndarray) -> np.ndarray:
    """Correct each total by the sample's median ratio to the pooled samples.

    Only genes that the sample is deep enough to count take part. Rarer ones are seen only when
    they are lucky, which would make a shallow sample seem deeper.
    """
    totals = counts.sum(axis=1)
    gene_shares = counts.sum(axis=0) / totals.sum()
    factors = totals.copy()
    for sample, observed in enumerate(counts):
        expected = totals[sample] * gene_shares
        is_usable = (observed > 0) & (expected >= _LEAST_EXPECTED_COUNT)
        if is_usable.sum() >= _FEWEST_RATIOS:
            factors[sample] *= np.median(observed[is_usable] / expected[is_usable])
    return factors / np.exp(np.log(factors).mean())
