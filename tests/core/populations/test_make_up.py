"""Batches and covariates that have a part of the gap between populations in them."""

import numpy as np
import pytest
from experiments import repeat
from hypothesis import given
from hypothesis import strategies as st
from population_experiments import (
    N_DIMENSIONS,
    in_uneven_batches,
    judged,
    one_population,
    run,
    two_populations,
)
from sklearn.metrics import adjusted_rand_score
from svhc_sc._core.populations.design import Design
from svhc_sc._core.populations.make_up import adjust_with_groups, restore_make_up


@given(st.integers(0, 2**16), st.integers(1, 4), st.integers(0, 2), st.integers(2, 4))
def test_the_adjustment_is_that_of_one_regression(seed, n_batches, n_covariates, n_groups):
    rng = np.random.default_rng(seed)
    n_cells, n_fitted = 64, 60
    values = rng.normal(size=(n_cells, 3))
    batch = rng.permutation(n_cells) % n_batches
    covariates = rng.normal(size=(n_cells, n_covariates))
    groups = rng.permutation(n_fitted) % n_groups

    terms = np.hstack([np.eye(n_batches)[batch], covariates])
    with_groups = np.hstack([terms[:n_fitted], np.eye(n_groups)[groups]])
    slopes, *_ = np.linalg.lstsq(with_groups, values[:n_fitted], rcond=1e-10)
    expected = values - terms @ slopes[:-n_groups]
    expected -= expected[:n_fitted].mean(axis=0)

    fit = adjust_with_groups(values, Design(batch, covariates), groups)

    np.testing.assert_allclose(values, expected, atol=1e-9)
    means = [expected[:n_fitted][groups == group].mean(axis=0) for group in range(n_groups)]
    np.testing.assert_allclose(fit.centres, means, atol=1e-9)


@pytest.mark.parametrize(("n_cells", "distance"), [(20, 20), (60, 8), (200, 6), (2000, 6)])
def test_uneven_batches_hide_no_gap(n_cells, distance):
    found = repeat(in_uneven_batches, 4, n_cells, distance)
    assert (found["false"], found["power"]) == (0, 1)


@pytest.mark.parametrize("unit", [1, 1e-30, 1e30])
def test_four_populations_are_found_in_ten_batches_of_any_make_up(unit):
    rng = np.random.default_rng(0)
    truth = np.concatenate([rng.choice(4, 100, p=rng.dirichlet(np.ones(4))) for _ in range(10)])
    batch = np.arange(10).repeat(100)
    embedding = one_population(rng, len(truth))
    embedding[:, :2] += np.array([[0, 0], [12, 0], [0, 6], [12, 6]])[truth]
    embedding += rng.normal(size=(10, N_DIMENSIONS))[batch]
    adata = run((unit * embedding).astype(np.float32), batch_key=batch)
    assert adjusted_rand_score(truth, adata.obs["svhc_populations"]) > 0.99


def test_a_covariate_that_differs_between_populations_hides_no_gap():
    rng = np.random.default_rng(0)
    embedding, truth = two_populations(rng, 150, 150, 10)
    depth = rng.normal(2 * truth)
    embedding += np.outer(depth, rng.normal(size=N_DIMENSIONS))
    assert judged(run(embedding, covariates=depth), truth) == (False, True)


@pytest.mark.parametrize(("n_cells", "shape"), [(60, "gradient"), (200, "normal")])
def test_a_narrow_batch_is_not_moved_out_of_a_wide_one(n_cells, shape):
    batch = np.arange(n_cells) % 2
    n_split = 0
    for seed in range(20):
        embedding = one_population(np.random.default_rng(seed), n_cells, shape)
        embedding[batch == 0] /= 4
        n_split += run(embedding, seed, batch_key=batch).obs["svhc_populations"].nunique() > 1
    assert n_split <= 1


def test_batches_of_the_same_make_up_stay_centred():
    rng = np.random.default_rng(0)
    embedding, _ = two_populations(rng, 100, 100, 12)
    order = rng.permutation(200)
    batch = order % 10
    design = Design(batch, np.empty((200, 0)))
    residuals = embedding[order]
    design.remove_from(residuals, 200)

    assert not restore_make_up(residuals, design, 200)
    np.testing.assert_allclose(np.eye(10)[batch].T @ residuals, 0, atol=1e-12)
