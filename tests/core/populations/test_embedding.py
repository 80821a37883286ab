"""The principal components of data without an embedding, against NumPy's SVD."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import pdist

from svhc_sc._core.data.matrix import Matrix, as_rows
from svhc_sc._core.populations.cells import principal_components

FORMS = [np.asarray, sparse.csr_array]


def components(x, form=np.asarray, seed=0):
    matrix = Matrix.of(as_rows(form(x)), np.arange(len(x)), np.arange(x.shape[1]))
    return principal_components(matrix, np.nanmean(x, axis=0), seed)


def values(n_cells, n_genes):
    rng = np.random.default_rng(0)
    return np.maximum(rng.normal(size=(n_cells, n_genes)) * np.linspace(1, 4, n_genes), 0)


@pytest.mark.parametrize("form", FORMS)
def test_few_samples_keep_every_distance(form):
    x = values(12, 1500)
    scores = components(x, form)
    assert scores.shape == (12, 11)
    np.testing.assert_allclose(pdist(scores), pdist(x))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("n_genes", [1, 20, 51, 90])
def test_many_cells_get_the_first_fifty(form, n_genes):
    x = values(600, n_genes)
    before = x.copy()
    left, singular, _ = np.linalg.svd(x - x.mean(axis=0), full_matrices=False)
    scores = components(x, form)
    np.testing.assert_allclose(np.abs(scores), np.abs(left * singular)[:, :50], atol=1e-4)
    np.testing.assert_array_equal(components(x, form), scores)
    np.testing.assert_allclose(components(x, form, seed=1), scores, atol=1e-4)
    np.testing.assert_array_equal(x, before)


@pytest.mark.parametrize("n_cells", [30, 600])
def test_no_component_is_rounding_error(n_cells):
    x = values(n_cells, 3) @ values(3, 80) + 1000
    assert components(x).shape == (n_cells, 3)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("n_cells", [20, 600])
def test_missing_values_do_not_draw_a_cell_into_the_gap(form, n_cells):
    rng = np.random.default_rng(0)
    side = np.where(np.arange(n_cells) % 2, 1, -1)
    x = rng.normal(5, 0.3, (n_cells, 200)) + side[:, None]
    x[0, :120] = np.nan
    x[1] = np.nan
    first = components(x, form)[:, 0]
    assert first[0] == pytest.approx(first[2::2].mean(), rel=0.1)
    assert np.flatnonzero(np.isnan(first)).tolist() == [1]


@pytest.mark.parametrize("shape", [(100, 40_000), (2000, 2000)])
def test_sparse_data_is_never_dense_as_a_whole(shape):
    x = sparse.random_array(shape, density=0.002, format="csr", rng=0)
    matrix = Matrix.of(x, np.arange(shape[0]), np.arange(shape[1]))
    means = x.mean(axis=0)
    components(values(6, 3), sparse.csr_array)  # so that loading a kernel is not counted
    tracemalloc.start()
    principal_components(matrix, means, 0)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 8 * np.prod(shape) / 3
