"""The steps of the search, each against a literal version or theory."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.cluster.hierarchy import linkage, to_tree

from svhc_sc._core.kernels.linkage import highest_clades
from svhc_sc._core.populations import settings
from svhc_sc._core.populations.cells import Design
from svhc_sc._core.populations.pair import best_cut, held_out_positions, valley_pvalues

SEEDS = st.integers(0, 2**16)


@given(SEEDS, st.integers(8, 40), st.integers(1, 5), st.integers(1, 6))
def test_the_top_of_wards_tree_is_scipys(seed, n_points, n_dimensions, n_merges):
    points = np.random.default_rng(seed).normal(size=(n_points, n_dimensions))
    merges = to_tree(linkage(points, "ward"), rd=True)[1][-n_merges:]
    expected = {frozenset(side.pre_order()) for x in merges for side in (x.left, x.right)}
    found = {frozenset(np.flatnonzero(x)) for x in highest_clades(points[None], n_merges)[0]}
    assert found < expected
    assert len(found) == len(expected) - 1  # the root's other side is the rest


@given(SEEDS)
def test_a_position_is_that_of_a_ridge_regression_without_the_cell(seed):
    rng = np.random.default_rng(seed)
    points = np.linalg.qr(rng.normal(size=(20, 4)))[0] * [5, 3, 2, 1]
    on_side = np.arange(20) < 7
    response = on_side - on_side.mean()
    ridge = np.median(np.square(points).sum(axis=0)) * np.eye(4)
    expected = []
    for cell in range(20):
        x, y = np.delete(points, cell, axis=0), np.delete(response, cell)
        expected.append(points[cell] @ np.linalg.solve(x.T @ x + ridge, x.T @ y))
    found = held_out_positions(points[None], on_side[None, None])[0, 0]
    np.testing.assert_allclose(found, expected, atol=1e-10)


@given(SEEDS, st.integers(1, 4), st.integers(0, 2), st.integers(2, 4))
def test_the_adjustment_is_that_of_one_regression(seed, n_batches, n_covariates, n_groups):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(96, 3))
    batch = rng.permutation(96) % n_batches
    group = rng.permutation(96) % n_groups
    covariates = rng.normal(size=(96, n_covariates))
    terms = np.hstack([np.eye(n_batches)[batch], covariates])
    slopes, *_ = np.linalg.lstsq(np.hstack([terms, np.eye(n_groups)[group]]), values, rcond=1e-10)
    expected = values - terms @ slopes[:-n_groups]
    found = Design(batch, covariates).beside(values, group)
    np.testing.assert_allclose(found, expected - expected.mean(axis=0), atol=1e-7)


@given(SEEDS)
def test_the_cut_misplaces_the_fewest_cells(seed):
    on_side = np.arange(40) < 15
    position = np.random.default_rng(seed).normal(3.0 * on_side)
    misplaced = [np.sum((position >= cut) != on_side) for cut in np.sort(position)]
    assert misplaced[best_cut(position, on_side)] == min(misplaced)


def test_one_valley_and_window_give_the_binomial_test(monkeypatch):
    monkeypatch.setattr(settings, "VALLEY_REACHES", (0.0,))
    monkeypatch.setattr(settings, "SIDE_WINDOWS", ((0.0, 1.0),))
    line = np.append(np.arange(10.0), 15 + np.arange(10.0))
    # All nine spacings of a side fall in its 9 units, and none in the valley's 6.
    assert valley_pvalues(line, 10)[0] == pytest.approx(stats.binom.pmf(9, 9, 9 / 15))


@pytest.mark.parametrize("shape", ["normal", "uniform", "exponential"])
@pytest.mark.parametrize("n_below", [100, 190])
def test_one_peak_seldom_shows_a_valley(shape, n_below):
    lines = np.sort(getattr(np.random.default_rng(0), shape)(size=(300, 200)))
    assert np.mean([valley_pvalues(line, n_below)[0] < 0.05 for line in lines]) <= 0.05
