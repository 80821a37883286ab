"""The steps of the search, each against a literal version or theory."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.cluster.hierarchy import linkage, to_tree
from scipy.spatial.distance import cdist
from svhc_sc._core.kernels.cuts import best_cuts, upper_parts
from svhc_sc._core.kernels.nearest import nearest_neighbours
from svhc_sc._core.kernels.sides import move_to_nearer_side, side_moments
from svhc_sc._core.kernels.simes import simes
from svhc_sc._core.populations.batches import cut_each_batch
from svhc_sc._core.populations.candidates import candidates_of_few
from svhc_sc._core.populations.cloud import Cloud, view_cells
from svhc_sc._core.populations.design import Design
from svhc_sc._core.populations.ladder import surest_ladder
from svhc_sc._core.populations.many import _without_strays
from svhc_sc._core.populations.nearby_gaps import in_empty_gap
from svhc_sc._core.populations.outliers import find_outliers
from svhc_sc._core.populations.rows import group_means, median
from svhc_sc._core.populations.shoulder import shoulder_pvalue

from svhc_sc._core.kernels.ward import clades_of, highest_clades, ward_tree
from svhc_sc._core.populations import chain, closeup, sharpness, simulation, valley
from svhc_sc._core.populations.simulation import Simulation

SEEDS = st.integers(0, 2**16)


def no_design(n_cells):
    return Design(np.zeros(n_cells, int), np.empty((n_cells, 0)))


@given(SEEDS, st.integers(2, 40), st.integers(1, 5), st.integers(1, 8))
def test_the_top_of_wards_tree_is_scipys(seed, n_points, n_dimensions, n_merges):
    points = np.random.default_rng(seed).normal(size=(2, n_points, n_dimensions))
    for one_set, sides in zip(points, highest_clades(points, n_merges), strict=True):
        _, nodes = to_tree(linkage(one_set, "ward"), rd=True)
        highest = nodes[n_points:][-n_merges:]
        expected = {frozenset(x.pre_order()) for node in highest for x in (node.left, node.right)}
        found = {frozenset(np.flatnonzero(side)) for side in [~sides[0], *sides]}
        assert found == expected


@given(SEEDS, st.integers(1, 30), st.sampled_from([1e-30, 1, 1e30]), st.sampled_from([0, 1e9]))
def test_a_whole_tree_is_scipys_in_any_unit_and_beside_a_far_point(seed, n_near, unit, far):
    points = np.random.default_rng(seed).normal(size=(n_near + 2, 3))
    points[0] += far
    _, nodes = to_tree(linkage(points, "ward"), rd=True)
    clades = clades_of(ward_tree(unit * points))
    found = [frozenset(np.flatnonzero(clade)) for clade in clades]
    assert set(found) == {frozenset(node.pre_order()) for node in nodes[:-1]}


@given(SEEDS)
def test_wards_tree_of_tied_points_is_nested(seed):
    points = np.random.default_rng(seed).integers(0, 2, (1, 30, 2))
    sides = highest_clades(points, 10)[0].astype(int)
    shared = sides @ sides.T
    smaller = np.minimum.outer(sides.sum(axis=1), sides.sum(axis=1))
    assert smaller.min() > 0
    assert ((shared == 0) | (shared == smaller)).all()


@given(SEEDS, st.integers(1, 10), st.booleans())
def test_the_nearest_neighbours_are_those_of_sorted_distances(seed, n_neighbours, is_tied):
    points = np.random.default_rng(seed).normal(size=(75, 3)).round(0 if is_tied else 9)
    distances = cdist(points, points)
    np.fill_diagonal(distances, np.inf)
    neighbours, found = nearest_neighbours(points, n_neighbours)
    np.testing.assert_array_equal(neighbours, distances.argsort(kind="stable")[:, :n_neighbours])
    np.testing.assert_allclose(found, np.sort(distances)[:, :n_neighbours])


@given(SEEDS)
def test_the_moments_of_the_sides_are_numpys_and_leave_out_the_outliers(seed):
    rng = np.random.default_rng(seed)
    positions = rng.normal(size=(3, 45)).astype(np.float32)
    on_side = rng.permuted(np.arange(40) < [[2], [20], [37]], axis=1)
    means, spreads = side_moments(positions, on_side)
    for row, (position, is_member) in enumerate(zip(positions, on_side, strict=True)):
        parts = [position[:40][part].astype(float) for part in (~is_member, is_member)]
        np.testing.assert_allclose(means[:, row], [part.mean() for part in parts])
        np.testing.assert_allclose(spreads[:, row], [part.std(ddof=1) for part in parts])


def test_cells_move_to_the_nearer_side_and_a_settled_row_is_not_returned():
    positions = np.float32([[0, 1, 2, 8, 9, 99], [0, 1, 7, 8, 9, 99]])  # the last is an outlier
    on_side = np.tile(np.arange(5) >= 3, (2, 1))
    assert move_to_nearer_side(positions, on_side).tolist() == [1]
    np.testing.assert_array_equal(on_side, positions[:, :5] > 5)


def test_each_draw_has_the_sharpness_that_it_has_alone():
    rng = np.random.default_rng(0)
    draws = rng.standard_normal((4, 30, 3), np.float32) / 10
    design = Design(np.arange(30) % 2, np.empty((30, 0)))
    cloud = Cloud(np.arange(30), 30, draws[0], np.ones(3), design)

    def sharpness_of(points):
        return sharpness.sharpness_of(points, candidates_of_few(points, 4), cloud)

    alone = np.vstack([sharpness_of(draw[None]) for draw in draws])
    np.testing.assert_allclose(sharpness_of(draws), alone, atol=1e-4)


@given(SEEDS)
def test_the_restored_positions_are_those_of_a_joint_fit_of_side_and_design(seed):
    rng = np.random.default_rng(seed)
    design = Design(np.arange(30) % 3, rng.normal(size=(30, 1)))
    on_side = rng.permutation(30) < 11
    values = rng.normal(size=(30, 1)) + 5 * on_side[:, None] + design.batch[:, None]
    terms = np.hstack([np.eye(3)[design.batch], design.covariates])
    slopes = np.linalg.lstsq(np.column_stack([terms, on_side]), values)[0]
    expected = values - terms @ slopes[:-1]

    design.remove_from(values, 30)
    cloud = Cloud(np.arange(30), 30, values, np.ones(1), design)
    sharpness.restore_step(values.T, on_side[None], cloud)
    np.testing.assert_allclose(values, expected - expected.mean(), atol=1e-5)


def test_the_draws_have_the_cells_spread_and_none_of_the_design():
    rng = np.random.default_rng(0)
    design = Design(np.arange(40) % 2, rng.normal(size=(40, 1)))
    cloud = view_cells(rng.normal(size=(40, 6)), np.arange(40), design, np.zeros(40, bool))
    terms = np.hstack([np.eye(2)[design.batch], design.covariates])
    for draw in simulation._even_gradients(cloud, 3, rng):
        np.testing.assert_allclose(draw.T @ draw, np.diag(cloud.squares), atol=1e-5)
        np.testing.assert_allclose(terms.T @ draw, 0, atol=1e-5)


@pytest.mark.parametrize(("share", "level"), [(1, 0.05), (0.1, 0.005)])
def test_stopping_early_keeps_the_level_and_the_power(monkeypatch, share, level):
    rng = np.random.default_rng(0)
    monkeypatch.setattr(Simulation, "_sharpest_of_draws", lambda _, __, n: rng.exponential(size=n))
    null = Simulation(6, share, rng)

    def holds(pvalue):
        return null.pvalues(None, -np.log([pvalue]), level).item() <= level

    # Few p-values above 0.2 hold, so the runs are spent on those below.
    false_rate = 0.2 * np.mean([holds(pvalue) for pvalue in np.linspace(1e-4, 0.2, 1000)])
    assert false_rate <= 1.3 * level
    assert np.mean([holds(level / 20) for _ in range(100)]) >= 0.9


def test_a_position_is_that_of_a_ridge_regression_without_the_cell():
    rng = np.random.default_rng(0)
    cloud = view_cells(rng.normal(size=(40, 6)), np.arange(40), no_design(40), np.zeros(40, bool))
    on_side = rng.random(40) < 0.3
    response = on_side - on_side.mean()
    penalty = np.median(cloud.squares) * np.eye(6)
    expected = []
    for cell in range(40):
        others = np.delete(cloud.tested, cell, axis=0)
        slopes = np.linalg.solve(others.T @ others + penalty, others.T @ np.delete(response, cell))
        expected.append(cloud.tested[cell] @ slopes)
    np.testing.assert_allclose(cloud.positions(on_side[None])[0], expected, atol=1e-5)


@given(SEEDS)
def test_the_design_leaves_the_residuals_of_least_squares(seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(30, 4))
    batch = np.arange(30) % 3
    covariates = rng.normal(size=(30, 2))
    terms = np.hstack([np.eye(3)[batch], covariates])
    expected = values - terms @ np.linalg.lstsq(terms[:25], values[:25])[0]
    Design(batch, covariates).remove_from(values, 25)
    np.testing.assert_allclose(values, expected, atol=1e-9)


@given(SEEDS)
def test_the_cut_misplaces_the_fewest_cells(seed):
    rng = np.random.default_rng(seed)
    on_side = np.arange(60) < 25
    position = (rng.normal(size=60) + 3 * on_side).round(1)  # with ties
    ascending = np.sort(position)
    errors = [np.count_nonzero((position >= cut) != on_side) for cut in ascending]
    n_below = best_cuts(position[None], ascending[None], on_side[None]).item()
    assert errors[n_below] == min(errors)


@given(SEEDS, st.integers(2, 30))
def test_an_axis_is_cut_where_the_least_sum_of_squares_is_left(seed, n_cells):
    lines = np.random.default_rng(seed).exponential(size=(2, 3, n_cells))
    for line, is_upper in zip(lines[1], upper_parts(lines)[1], strict=True):
        splits = [line > cut for cut in np.sort(line)[:-1]]
        squares = [sum(x.sum() * line[x].var() for x in (split, ~split)) for split in splits]
        np.testing.assert_array_equal(is_upper, splits[np.argmin(squares)])


def test_a_gap_within_a_side_is_no_cut():
    side = np.array([0.1, 0.2, 0.3, 0.4, 9.0, 9.1, 9.2])
    position = np.append(np.linspace(0, 1, 50), side)[None]
    on_side = np.arange(57)[None] >= 50
    assert best_cuts(position, np.sort(position), on_side).item() == 0


def test_one_valley_and_window_give_the_binomial_test(monkeypatch):
    monkeypatch.setattr(valley.settings, "VALLEY_REACHES", [0.1])
    monkeypatch.setattr(valley.settings, "SIDE_WINDOWS", [(0.0, 1.0)])
    # Each side has 27 spacings of 1 beyond a valley of 7 spacings of 2.
    spacings = np.repeat([1.0, 2.0, 1.0], [27, 7, 27])
    ascending = np.append(0, spacings.cumsum())[None]
    n_below = np.array([31])
    expected = stats.binom.sf(26, 27 + 7 - 1, 27 / (27 + 14))
    assert valley.valley_pvalues(ascending, n_below).item() == pytest.approx(expected)
    assert valley.separations(ascending, n_below).item() == pytest.approx(0.5)


def test_a_wide_valley_beyond_the_peak_is_compared_with_a_tail(monkeypatch):
    monkeypatch.setattr(valley.settings, "VALLEY_REACHES", [0.0])
    monkeypatch.setattr(valley.settings, "SIDE_WINDOWS", [(0.0, 1.0)])
    # The peak is at 0. Four spacings from 20 to 30 lie beyond one from 1 to 20.
    ascending = np.append(np.linspace(-0.9, 0, 51), np.linspace(0, 1, 46)[1:])
    ascending = np.append(ascending, np.linspace(20, 30, 5))[None]
    n_below = np.array([96])
    in_tail = valley.valley_pvalues(ascending, n_below).item()
    in_shoulder = valley.valley_pvalues(ascending, n_below, tails_thin_out=False).item()
    assert in_tail == pytest.approx((np.log(30 / 20) / np.log(30)) ** 4)
    assert in_shoulder == pytest.approx((10 / 29) ** 4)


@pytest.mark.parametrize("shape", ["uniform", "normal", "exponential", "standard_cauchy"])
@pytest.mark.parametrize("n_below", [100, 180, 195])
def test_one_peak_seldom_shows_a_valley(shape, n_below):
    draws = getattr(np.random.default_rng(0), shape)(size=(2000, 200))
    pvalues = valley.valley_pvalues(np.sort(draws, axis=1), np.full(2000, n_below))
    assert np.mean(pvalues <= 0.05) <= 0.06


@given(st.lists(st.floats(0, 1), min_size=1, max_size=20))
def test_simes_of_each_is_scipys_adjustment(pvalues):
    expected = stats.false_discovery_control(pvalues)
    np.testing.assert_allclose(valley.simes_of_each(np.array(pvalues)), expected, atol=1e-300)


@given(st.lists(st.sampled_from([0.0, 0.01, 0.02, 0.3, 1.0]), min_size=1, max_size=6))
def test_simes_is_the_least_adjusted_pvalue_even_with_ties(pvalues):
    expected = np.min(stats.false_discovery_control(pvalues))
    np.testing.assert_allclose(simes(np.tile(pvalues, (2, 3, 1))), expected)


@given(SEEDS, st.integers(1, 9))
def test_the_median_is_numpys(seed, n_values):
    values = np.random.default_rng(seed).normal(size=(3, n_values))
    np.testing.assert_allclose(median(values), np.median(values, axis=1))


def test_a_group_has_its_mean_and_an_empty_one_the_mean_of_all():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(20_000, 6))[:, :4]  # more than one chunk, and not contiguous
    codes = rng.choice([0, 2], len(values)).astype(np.int8)
    expected = [part.mean(axis=0) for part in (values[codes == 0], values, values[codes == 2])]
    np.testing.assert_allclose(group_means(values, codes, 3), expected)


@pytest.mark.parametrize("share", [0.05, 0.3, 0.5])
def test_the_unit_of_sharpness_is_that_of_truncated_normals(share):
    cut = stats.norm.isf(share)
    upper = stats.truncnorm(cut, np.inf)
    lower = stats.truncnorm(-np.inf, cut)
    expected = (upper.mean() - lower.mean()) / (upper.std() + lower.std())
    assert sharpness._distance_in_normal(np.array(share)) == pytest.approx(expected)


@pytest.mark.parametrize("degrees", [10, 90, 180])
def test_the_sag_is_that_of_an_arc(degrees):
    half = np.radians(degrees / 2)
    angle = np.linspace(-half, half, 4000)
    _, sag = closeup._along_chord(np.column_stack([np.sin(angle), np.cos(angle)]), angle > 0)
    # The mean of the cosine from 0 to x is sin(x) / x, and that of the sine (1 - cos(x)) / x.
    height = np.sin(half / 4) / (half / 4) - np.sin(half) / half
    assert sag == pytest.approx(height / (2 * (1 - np.cos(half)) / half), rel=0.01)


def test_a_circle_shows_a_straight_valley_only_where_a_piece_is_missing():
    rng = np.random.default_rng(0)
    angle = rng.uniform(-np.pi, np.pi, 1000)
    circle = np.column_stack([np.sin(angle), np.cos(angle)]) + rng.normal(0, 0.02, (1000, 2))
    assert not closeup.has_straight_valley(circle, angle > 0)
    is_kept = np.abs(np.sin(angle)) > 0.1
    assert closeup.has_straight_valley(circle[is_kept], angle[is_kept] > 0)


def test_a_ladders_pvalue_is_the_chance_of_such_spacings_on_an_even_line():
    # Nine cells can be a ladder in only one way: three rungs of three.
    spacings = np.array([1, 1, 4, 1, 1, 5, 1, 1.0])
    ladder = surest_ladder(np.append(0, spacings.cumsum()))
    even = np.diff(np.sort(np.random.default_rng(0).random((400_000, 9))))
    within = even[:, spacings == 1].sum(axis=1)
    as_wide = even[:, spacings > 1].min(axis=1) / within >= 4 / 6
    assert ladder.gaps.tolist() == [5, 2]
    assert np.exp(ladder.log_pvalue) == pytest.approx(as_wide.mean(), rel=0.1)


@pytest.mark.parametrize("shape", ["uniform", "exponential", "standard_cauchy"])
@pytest.mark.parametrize("n_cells", [9, 15, 60])
def test_one_peak_is_seldom_a_ladder(shape, n_cells):
    lines = np.sort(getattr(np.random.default_rng(0), shape)(size=(500, n_cells)))
    assert np.mean([surest_ladder(line).log_pvalue <= np.log(0.05) for line in lines]) <= 0.05


def test_a_wound_line_is_a_chain_and_a_round_cloud_is_not():
    rng = np.random.default_rng(0)
    angle = rng.uniform(0, 10, 60)
    assert chain.is_chain(np.column_stack([np.sin(angle), np.cos(angle), angle / 3]))
    assert not chain.is_chain(rng.normal(size=(60, 4)))
    assert not chain.is_chain(np.ones((60, 4)))


@pytest.mark.parametrize(("gap", "touch"), [(1, True), (4.5, True), (7.5, False)])
def test_sides_touch_unless_ten_neighbours_are_nearer_than_the_gap(gap, touch):
    # At even steps of 1, a cell has two more neighbours within each further step.
    line = np.arange(100.0)
    on_side = line >= 50
    line[on_side] += gap - 1
    assert chain.sides_touch(line[:, None], on_side) == touch


def test_an_even_shoulder_seldom_shows_a_valley_at_its_foot():
    rng = np.random.default_rng(0)
    on_side = np.arange(100) >= 92
    pvalues = []
    for _ in range(300):
        position = np.append(rng.uniform(-1, 0, 92), rng.uniform(0, 20, 8))
        cloud = Cloud(np.arange(100), 100, position[:, None], np.ones(1), no_design(100))
        pvalues.append(shoulder_pvalue(cloud, on_side, position))
    assert np.mean(np.array(pvalues) <= 0.05) <= 0.05
    assert shoulder_pvalue(cloud, on_side, position + 40 * on_side) < 0.01


def test_sides_of_the_same_cells_have_no_valley():
    assert not closeup.has_straight_valley(np.ones((40, 3)), np.arange(40) % 2 == 0)


def test_the_fitted_tail_is_calibrated_beyond_the_draws():
    rng = np.random.default_rng(0)
    observed = rng.exponential(size=(2000, 100))
    pvalues = np.array(
        [simulation._tail_probability(rng.exponential(size=40), row) for row in observed]
    )
    assert np.mean(pvalues <= 0.002) == pytest.approx(0.002, rel=0.3)


@pytest.mark.parametrize("n_cells", [8, 60, 2000])
def test_outliers_are_found_alone_and_in_twos_but_not_in_threes(n_cells):
    cells = np.random.default_rng(0).normal(size=(n_cells + 6, 40))
    cells[0, 0] += 60
    cells[1:3, 1] += 60
    cells[3:6, 2] += 60
    assert np.flatnonzero(find_outliers(cells - cells.mean(axis=0))).tolist() == [0, 1, 2]


def test_cells_that_are_noisy_by_degrees_are_no_outliers():
    rng = np.random.default_rng(0)
    cells = rng.normal(size=(150, 50)) * rng.lognormal(0, 0.5, (150, 1))
    assert find_outliers(cells - cells.mean(axis=0)).sum() <= 1


def test_strays_return_to_their_group_unless_they_are_the_side():
    groups = np.repeat([0, 1], [1000, 100])
    is_stray = np.arange(1100) < 5
    np.testing.assert_array_equal(_without_strays(is_stray | (groups == 1), groups), groups == 1)
    np.testing.assert_array_equal(_without_strays(is_stray, groups), is_stray)


@pytest.mark.parametrize(("n_below", "expected"), [(96, 100), (100, 100), (104, 100), (85, 85)])
def test_a_cut_moves_to_a_gap_that_is_wider_than_the_way_there(n_below, expected):
    ascending = np.r_[0:100, 109:209]
    assert in_empty_gap(ascending, n_below) == expected


def test_a_rare_group_within_a_gap_is_not_cut_in_two():
    groups = np.repeat([0, 1, 2], [1000, 30, 1000])
    np.testing.assert_array_equal(_without_strays(np.arange(2030) >= 1010, groups), groups > 0)


@pytest.mark.parametrize("n_on_side", [[10, 40], [10, 40, 25, 20, 0, 50]])
def test_each_batch_is_cut_at_its_own_gap_or_goes_whole(n_on_side):
    rng = np.random.default_rng(0)
    batch = np.arange(len(n_on_side)).repeat(50)
    truth = np.concatenate([np.arange(50) < n for n in n_on_side])
    values = 10 * truth + rng.normal(0, 0.3, len(batch)) + rng.normal(size=len(n_on_side))[batch]
    position = values - (np.bincount(batch, values) / 50)[batch]
    cells = np.arange(len(batch))
    redrawn = cut_each_batch(values[:, None], cells, position, position > 5, batch)
    np.testing.assert_array_equal(redrawn, truth)


@pytest.mark.parametrize(
    ("n_on_side", "shift", "is_on_side"),
    [(30, 1, False), (20, 9, True), (3, 9, False)],
    ids=["near the smaller rest", "near the smaller side", "near a rare side"],
)
def test_beside_one_batch_with_a_gap_a_whole_one_goes_by_place(n_on_side, shift, is_on_side):
    batch = np.arange(2).repeat(50)
    on_side = np.arange(100) < n_on_side
    values = np.random.default_rng(0).normal(0, 0.3, (100, 2))
    values[on_side, 0] += 10
    values[batch == 1] += shift, 15
    position = values[:, 0] - (np.bincount(batch, values[:, 0]) / 50)[batch]
    redrawn = cut_each_batch(values, np.arange(100), position, on_side, batch)
    np.testing.assert_array_equal(redrawn, on_side | (batch == 1) & is_on_side)
