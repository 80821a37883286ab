"""The adjustment for depth takes out what depth does, and spares the biology that goes with it."""

from dataclasses import replace

import literal
import numpy as np
import pytest
import simulations
from helpers import cluster_sets
from scipy import sparse, stats
from scipy.cluster import hierarchy

import svhc_sc as sv
from svhc_sc._core.data.adjustment import N_SIMILAR_GENES, means_and_sds
from svhc_sc._core.data.matrix import Matrix
from svhc_sc._core.data.prepare import Input, check_matrix
from svhc_sc._core.data.standardised import Standardised
from svhc_sc._core.distances import PEARSON
from svhc_sc._core.modules.sums import FoldResiduals, FoldSums, Splits
from svhc_sc._core.runtime.workers import Workers
from svhc_sc._core.trees.clustering import neighbour_tree

KEY = "svhc_modules"
WORKERS = Workers()


def found_in(adata, **options):
    sv.tl.modules(adata, n_resamples=200, **options)
    return cluster_sets(adata, KEY, flat=True)


@pytest.mark.parametrize("log_depth_ratio", [-1.2, 1.2])
@pytest.mark.parametrize("form", ["totals", "detected genes", "scaled"])
def test_the_program_of_a_deep_or_shallow_cell_type_is_kept(log_depth_ratio, form):
    adata, markers = simulations.cell_type_with_its_own_depth(0, log_depth_ratio)
    if form != "totals":
        del adata.obs["total_counts"]
    if form == "scaled":
        adata.X = stats.zscore(adata.X.toarray())
    (module,) = found_in(adata)
    assert len(module & markers) / len(module | markers) > 0.9


@pytest.mark.parametrize("has_column", [False, True])
def test_a_bulk_tissue_that_expresses_more_genes_is_not_deeper(has_column):
    adata, program = simulations.bulk_tissues(0, depth_range=1.2)
    if has_column:
        adata.obs["n_genes"] = np.count_nonzero(adata.X, axis=1)
    assert max(len(module & program) for module in found_in(adata)) == len(program)
    assert adata.uns[KEY]["params"]["adjust_depth"] != "n_genes"
    assert sv.get.modules(adata)["depth_correlation"].abs().max() < 0.5


def test_uneven_bulk_libraries_make_a_module_only_if_they_are_not_adjusted_for():
    adata, program = simulations.bulk_tissues(0, depth_range=30, n_samples=150)
    for adjust_depth in (False, True):
        found = found_in(adata, adjust_depth=adjust_depth)
        assert any(simulations.is_false(x, [program]) for x in found) != adjust_depth
        assert max(len(module & program) for module in found) > 0.95 * len(program)


def test_traits_take_depth_from_a_column_once_the_matrix_is_gone():
    adata, _ = simulations.cell_type_with_its_own_depth(0, 0.0)
    found_in(adata)
    sv.tl.score_modules(adata)
    expected = sv.tl.module_traits(adata, "is_type")
    adata.X = None
    names = ["effect", "depth_correlation", "depth_effect", "depth_pvalue_adj"]
    assert sv.tl.module_traits(adata, "is_type")[names].equals(expected[names])


@pytest.fixture(params=[(np.array, 100), (sparse.csr_array, 200)], ids=["few", "many"])
def adjusted(request):
    """Checked data with batches, a covariate and depth, and its adjusted values by definition."""
    form, n_cells = request.param
    adata, _ = simulations.cell_type_with_its_own_depth(1, 1.0, n_cells, n_genes=260)
    x = adata.X.toarray().astype(np.float64)
    batch = np.arange(n_cells) % 2
    depth = stats.zscore(np.log(adata.obs["total_counts"].to_numpy(np.float64)))
    age = np.random.default_rng(0).normal(size=(n_cells, 1)) + depth[:, None]
    terms = np.column_stack([depth, depth**2])
    matrix = replace(
        Matrix.of(form(x), *map(np.arange, x.shape)),
        batch=batch,
        covariates=np.hstack([age, terms]),
        n_depth_terms=2,
    )
    checked = check_matrix(Input(matrix, matrix.columns, centre_batches=True), WORKERS)

    own_depth = checked.matrix.covariates[:, 1:]
    np.testing.assert_allclose(literal.residuals(own_depth, batch, age), own_depth, atol=1e-9)
    residuals = literal.residuals(x, batch, age)
    correlations = own_depth.T @ stats.zscore(residuals) / n_cells
    order = np.lexsort((x.mean(axis=0), np.count_nonzero(x, axis=0)))

    def median_of_similar(rows):
        half = N_SIMILAR_GENES // 2
        padded = np.pad(rows[:, order], [(0, 0), (half, half)], "symmetric")
        places = np.argsort(order)
        return np.array([np.median(padded[:, at : at + N_SIMILAR_GENES], 1) for at in places]).T

    departure = correlations - median_of_similar(correlations)
    size = np.square(departure).sum(axis=0, keepdims=True)
    kept = departure * np.maximum(0, 1 - median_of_similar(size) / np.maximum(size, 1e-300))
    by_depth = own_depth @ (correlations - kept) * residuals.std(axis=0)
    return checked, x, residuals - by_depth, by_depth


def test_scores_and_moments_are_those_of_the_adjusted_values(adjusted):
    checked, x, expected, _ = adjusted
    weights = np.random.default_rng(0).random((x.shape[1], 3))
    data = Standardised.of(checked, WORKERS)
    np.testing.assert_allclose(
        data.scores(weights, WORKERS), stats.zscore(expected) @ weights, atol=1e-3
    )
    np.testing.assert_allclose(
        data.covariances(weights, WORKERS), np.corrcoef(expected.T) @ weights, atol=1e-4
    )
    moments = [x.mean(axis=0), x.std(axis=0)]
    np.testing.assert_allclose(means_and_sds(checked, WORKERS), moments, atol=1e-6)


def test_a_split_refits_all_but_depth(adjusted):
    checked, x, _, by_depth = adjusted
    splits = Splits.draw(checked.design, 0.5, 0)
    cells = splits.held_out[0, splits.fold]
    matrix = checked.matrix.take_records(np.flatnonzero(cells))
    expected = literal.residuals((x - by_depth)[cells], matrix.batch, matrix.covariates[:, :1])
    residuals = FoldResiduals.of(FoldSums.of(checked, splits, WORKERS), splits.held_out[0])
    varies = np.ptp(x[cells], axis=0) > 0
    np.testing.assert_array_equal(residuals.scale > 0, varies)
    correlations = residuals.correlations(np.flatnonzero(varies))
    np.testing.assert_allclose(correlations, np.corrcoef(expected[:, varies].T), atol=1e-3)


def test_the_tree_without_a_matrix_is_that_of_the_adjusted_values(adjusted):
    checked, x, expected, _ = adjusted
    tree = neighbour_tree(checked, PEARSON, np.empty((x.shape[1], 0)), WORKERS)
    heights = hierarchy.linkage(expected.T, "average", "correlation")[:, 2]
    np.testing.assert_allclose(tree.height, heights, atol=1e-5)
