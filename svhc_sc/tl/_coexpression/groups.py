"""Measuring the modules in each group of cells, adjusted as their run was."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from anndata import AnnData
from scipy import sparse

from ..._adata.downstream.design import StudyDesign, is_pairing
from ..._adata.downstream.matching import Matched
from ..._adata.input.covariates import covariate_terms, indicator_terms
from ..._core.data.adjustment import decorrelated
from ..._core.data.checked import CheckedMatrix
from ..._core.data.depth import depth_terms
from ..._core.data.prepare import Input, check_matrix
from ..._core.runtime.workers import Workers
from ..._core.stats.coexpression import Group
from ..._core.stats.coherence import measure_coherence

_MOST_BLOCKS = 128  # many cells are left out in random blocks, which give as good a variance
_FEWEST_FREE_CELLS = 3  # after the means and slopes; with fewer, none can be left out
_BOTTOM_OF_RANGE = 0.2  # a mean below this share of a gene's range shows scaled sparse counts


class Cells(NamedTuple):
    """The cells to test, with what is to be allowed for. The arrays have a row for each."""

    positions: np.ndarray
    donor: np.ndarray | None
    groupings: dict[str, np.ndarray]  # the run's batches and other labels, as codes
    numbers: np.ndarray  # (cells, terms)
    log_depth: np.ndarray

    @classmethod
    def of(
        cls,
        adata: AnnData,
        positions: np.ndarray,
        groupby: str,
        design: StudyDesign,
        log_depth: np.ndarray,
    ) -> Cells:
        donor = design.donors(adata, groupby, positions)
        numbers, groupings = design.columns_of_run(adata, groupby, positions)
        if donor is None:
            donor = next((codes for codes in groupings.values() if is_pairing(codes)), None)
        terms = covariate_terms(adata, "obs", numbers, positions)
        return cls(positions, donor, groupings, terms, log_depth[positions])


def measure_group(
    matched: Matched, cells: Cells, rows: np.ndarray, workers: Workers
) -> Group | None:
    """Measure the modules in some `rows` of `cells`. None if those are too few."""
    assert matched.checked is not None
    batch, covariates = _adjustment(cells, rows)
    if len(rows) - (batch.max() + 1) - covariates.shape[1] < _FEWEST_FREE_CELLS:
        return None
    matrix = matched.checked.matrix.take_records(cells.positions[rows])
    matrix = replace(matrix, batch=batch, covariates=covariates)
    names = matched.wanted.genes[matched.gene_of_element]
    checked = check_matrix(Input(matrix, names, centre_batches=True), workers)

    donors = None
    if cells.donor is None:
        unit = np.random.default_rng(0).permutation(len(rows)) % _MOST_BLOCKS
    else:
        donors, unit = np.unique(cells.donor[rows], return_inverse=True)
    signs = _signs(matched, checked.n_elements)
    coherence = measure_coherence(checked, signs, unit, matched.checked.summary.low, workers)
    return Group(coherence, donors, cells.log_depth[rows].mean())


def modules_with_floor(matched: Matched, checked: CheckedMatrix) -> np.ndarray:
    """Mark the modules whose genes are mostly at their lowest value, even if that is not zero."""
    summary = checked.summary
    is_low = summary.mean - summary.low < _BOTTOM_OF_RANGE * (summary.high - summary.low)
    members = abs(_signs(matched, checked.n_elements))
    return is_low @ members > members.sum(axis=0) / 2


def _adjustment(cells: Cells, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The batches and covariates of one group. Pairs would leave nothing to correlate in it."""
    groupings = {
        name: np.unique(codes[rows], return_inverse=True)[1]
        for name, codes in cells.groupings.items()
    }
    names = [name for name, codes in groupings.items() if not is_pairing(codes)]
    names.sort(key=lambda name: groupings[name].max())
    batch = groupings[names.pop()] if names else np.zeros(len(rows), np.int64)

    log_depth = cells.log_depth[rows]
    terms = [cells.numbers[rows], depth_terms(log_depth - log_depth.mean())]
    terms += [
        indicator_terms(groupings[name], repr(name), "Test a part of the data.") for name in names
    ]
    return batch, decorrelated(np.hstack(terms), batch)


def _signs(matched: Matched, n_genes: int) -> sparse.csr_array:
    """(genes, modules): 1 for a member, or -1 if its weight is negative."""
    modules = list(matched.modules.values())
    genes = np.concatenate([module.elements for module in modules])
    signs = np.sign(np.concatenate([module.weights for module in modules]))
    module_of_gene = np.repeat(np.arange(len(modules)), [len(each.elements) for each in modules])
    return sparse.csr_array((signs, (genes, module_of_gene)), shape=(n_genes, len(modules)))
