"""The whole search: quick versions of the manual's tables, and what holds of any result."""

import numpy as np
import pytest
from experiments import repeat
from hypothesis import example, given, settings
from hypothesis import strategies as st
from population_experiments import (
    SPREADS,
    in_a_row,
    judged,
    one_population,
    populations,
    power,
    programs,
    run,
    side_by_side,
    two_populations,
)
from scipy.cluster.hierarchy import is_monotonic, is_valid_linkage
from sklearn.metrics import adjusted_rand_score
from svhc_sc._core.populations.bridge import Links
from svhc_sc._core.populations.cloud import view_cells
from svhc_sc._core.populations.design import Design

from svhc_sc._core.populations import settings as tuned
from svhc_sc._core.populations.search import find_populations
from svhc_sc._core.runtime.workers import Workers, start_workers


def search(embedding, groups=None, n_jobs=1):
    with start_workers(n_jobs) as workers:
        return find_populations(embedding, groups, workers, alpha=0.05, seed=0)


@pytest.mark.parametrize("shape", ["heavy", "skewed", "gradient"])
@pytest.mark.parametrize(("n_cells", "clustered"), [(40, False), (300, True)])
def test_a_population_stays_whole_beside_a_gap(shape, n_cells, clustered):
    found = repeat(populations, 8, n_cells, True, shape, clustered)
    assert found["false"] <= 1 / 8
    assert found["power"] >= 7 / 8
    assert found["warned"] == 0


def test_a_curved_path_is_one_population_although_it_shows_valleys(monkeypatch):
    path = one_population(np.random.default_rng(1), 1000, "path")
    assert not search(path).boundaries[0].holds
    monkeypatch.setattr(Links, "is_bridged", lambda *_, **__: False)
    assert search(path).boundaries[0].holds


@pytest.mark.parametrize("n_cells", [100, 200])
def test_a_sparse_path_is_seldom_split_at_its_bends(monkeypatch, n_cells):
    paths = [one_population(np.random.default_rng(seed), n_cells, "path") for seed in range(8)]
    assert sum(search(path).boundaries[0].holds for path in paths) <= 1
    monkeypatch.setattr(Links, "is_bridged", lambda *_, **__: False)
    assert sum(search(path).boundaries[0].holds for path in paths) >= 4


@pytest.mark.parametrize("n_cells", [100, 200])
def test_a_gap_beside_a_sparse_path_is_found(n_cells):
    assert all(populations(seed, n_cells, mixed=True, shape="path")[1] for seed in range(3))


@pytest.mark.parametrize("shape", ["path", "branches"])
def test_a_path_of_some_hundred_cells_stays_whole(shape):
    assert repeat(populations, 10, 700, False, shape)["false"] == 0


def test_a_path_too_short_for_links_is_mostly_kept_whole(monkeypatch):
    assert repeat(populations, 20, 24, False, "path")["false"] <= 0.25
    monkeypatch.setattr(tuned, "WIDEST_BEND_IN_CHAIN", 0)
    assert repeat(populations, 20, 24, False, "path")["false"] >= 0.5


def test_outliers_between_a_body_and_its_farthest_cells_make_no_gap(monkeypatch):
    embedding = one_population(np.random.default_rng(0), 100)
    embedding[:5, 0] = 10, 22, 35, 37, 40
    found = search(embedding)
    assert np.flatnonzero(found.is_outlier).tolist() == [0, 1]
    assert not found.boundaries[0].holds
    monkeypatch.setattr(tuned, "LARGEST_SHOULDER", 0)
    assert search(embedding).boundaries[0].holds


def test_outliers_off_the_line_do_not_hide_a_diffuse_rare_population():
    embedding = one_population(np.random.default_rng(0), 100)
    embedding[:7, 0] = 10, 22, 35, 36, 37, 39, 40
    embedding[:2, 1] = 20, -20
    assert search(embedding).boundaries[0].holds


def test_links_that_leave_a_diffuse_side_one_way_are_no_bridge():
    rng = np.random.default_rng(0)
    embedding = np.vstack([rng.normal(size=(230, 40)), 2.5 * rng.normal(size=(70, 40))])
    embedding[230:, 0] += 12
    on_side = np.arange(300) >= 230
    design = Design(np.zeros(300, int), np.empty((300, 0)))
    links = Links(view_cells(embedding, np.arange(300), design, np.zeros(300, bool)))
    sides = links._large_sides(on_side)
    assert sides[0].n_leaving > sides[0].n_cut
    assert not links._are_linked(sides, is_bent=True)


@pytest.mark.parametrize("seed", [8, 15])
def test_a_gap_is_taken_before_a_bend_that_it_would_hide(seed):
    assert populations(seed, 250, mixed=True, shape="path") == (False, True)


def test_a_sparse_path_too_noisy_to_show_its_bends_is_seldom_split():
    rng = np.random.default_rng(0)
    paths = [programs(rng.random(140), 1, 30) + rng.normal(0, 0.6, (140, 30)) for _ in range(15)]
    assert sum(search(path).boundaries[0].holds for path in paths) <= 1


def test_two_populations_that_touch_are_not_taken_for_a_path(monkeypatch):
    assert repeat(power, 5, 500, 500, 4)["power"] == 1
    monkeypatch.setattr(tuned, "MOST_SAG", 0)
    assert repeat(power, 5, 500, 500, 4)["power"] < 1


@pytest.mark.parametrize("seed", range(4))
def test_a_side_of_several_populations_is_not_taken_for_a_bend(seed):
    truth = np.arange(4).repeat(100)
    embedding = one_population(np.random.default_rng(seed), 400, "skewed")
    embedding[:, 1:4] += 6 * SPREADS[1:4] * np.eye(4)[truth, 1:]
    assert adjusted_rand_score(truth, run(embedding, seed).obs["svhc_populations"]) > 0.85


@pytest.mark.parametrize(("n_cells", "clustered"), [(120, False), (120, True), (400, True)])
def test_populations_side_by_side_along_a_gradient_are_parted(monkeypatch, n_cells, clustered):
    found = repeat(side_by_side, 4, n_cells, 9, clustered)
    assert (found["false"], found["power"]) == (0, 1)
    monkeypatch.setattr(tuned, "N_CUT_AXES", 0)
    assert repeat(side_by_side, 4, n_cells, 9, clustered)["power"] <= 1 / 4


def test_links_all_along_two_populations_are_no_bridge():
    assert repeat(side_by_side, 8, 80, 9, n_gradients=3)["power"] >= 6 / 8


@pytest.mark.parametrize("n_cells", [100, 300])
def test_the_halves_of_a_cycle_are_linked_at_both_ends_and_stay_together(n_cells):
    assert repeat(populations, 8, n_cells, False, "cycle")["false"] <= 1 / 8


@pytest.mark.parametrize(("n_groups", "n_each"), [(3, 4), (4, 3), (6, 6), (12, 20)])
@pytest.mark.parametrize("option", [None, "groups", "batch_key"])
def test_tight_groups_in_a_row_are_parted(n_groups, n_each, option):
    cells = np.arange(n_groups * n_each)
    columns = {"groups": cells // n_each, "batch_key": cells % n_each < 2}
    chosen = {option: columns[option]} if option else {}
    assert np.median([in_a_row(seed, n_groups, n_each, 40, **chosen) for seed in range(3)]) == 1


@pytest.mark.parametrize("n_batches", [2, 4])
def test_batches_do_not_divide_the_middle_one_of_three_populations(n_batches):
    batch = np.arange(600) % n_batches
    assert min(in_a_row(seed, 3, 200, 10, batch_key=batch) for seed in range(4)) > 0.99


@pytest.mark.parametrize("seed", [1, 24, 83])  # whose best candidates end short of a gap
def test_a_cut_leaves_no_tail_of_a_population_behind(seed):
    assert in_a_row(seed, 5, 200, 10) == 1


def test_a_row_does_not_part_groups_that_span_its_gaps():
    assert in_a_row(0, 3, 6, 40, groups=np.arange(18) % 3) == 0


def test_an_outlier_in_a_row_stays_with_its_group():
    truth = np.arange(3).repeat(8)
    embedding = one_population(np.random.default_rng(0), 24)
    embedding[:, 0] += 40 * truth
    embedding[0, :2] = 80, 100
    adata = run(embedding, groups=truth)
    assert adata.uns["svhc_populations"]["outliers"].tolist() == ["0"]
    assert adjusted_rand_score(truth, adata.obs["svhc_populations"]) == 1


def test_a_gradient_in_a_row_of_tight_groups_stays_whole():
    truth = np.repeat([0, 1, 2], [8, 8, 30])
    n_whole = 0
    for seed in range(10):
        rng = np.random.default_rng(seed)
        embedding = one_population(rng, len(truth))
        embedding[:, 0] += 60 * truth + (truth == 2) * rng.uniform(0, 60, len(truth))
        labels = run(embedding, seed).obs["svhc_populations"]
        n_whole += labels[truth == 2].nunique() == 1
    assert n_whole >= 9


def test_a_wide_gap_holds_whatever_links_cross_it():
    points = one_population(np.random.default_rng(0), 100, "path")
    design = Design(np.zeros(100, int), np.empty((100, 0)))
    cloud = view_cells(points, np.arange(100), design, np.zeros(100, bool))
    position = cloud.tested[:, 0] / cloud.tested[:, 0].std()
    on_side = position > 0
    assert Links(cloud).is_bridged(on_side, position, may_be_shallow=False)
    assert not Links(cloud).is_bridged(on_side, position + 10 * on_side, may_be_shallow=False)


def test_a_path_is_first_split_where_a_piece_is_missing():
    path = one_population(np.random.default_rng(1), 1000, "path")
    is_early = path[:, :15].sum(axis=1) > path[:, 15:].sum(axis=1)
    is_kept = path[:, 13:17].mean(axis=1) < 0.4
    first_split = run(path[is_kept]).obs["svhc_populations_level_1"]
    assert adjusted_rand_score(is_early[is_kept], first_split) > 0.95


@pytest.mark.parametrize(("sizes", "distance"), [((3, 3), 40), ((2985, 15), 9)])
def test_the_fewest_and_the_rarest_are_found(sizes, distance):
    assert repeat(power, 3, *sizes, distance) == {"false": 0, "silent": 0, "power": 1, "warned": 0}


def test_two_rare_populations_that_lie_together_are_parted():
    rng = np.random.default_rng(0)
    embedding = one_population(rng, 2000)
    truth = np.repeat([0, 1, 2], [1970, 15, 15])
    embedding[truth > 0, 0] += 30
    embedding[truth == 2, 1] += 8
    assert run(embedding, groups=truth).obs["svhc_populations"].nunique() == 3


@pytest.mark.parametrize("n_cells", [60, 600])
@pytest.mark.parametrize("adjusted", ["batches", "covariate"])
def test_adjusting_neither_makes_nor_hides_a_gap(n_cells, adjusted):
    found = repeat(populations, 4, n_cells, True, adjusted=adjusted)
    assert (found["false"], found["power"]) == (0, 1)


@pytest.mark.parametrize("adjusted", ["batches", "pairs"])
def test_batches_that_hold_the_populations_unevenly_do_not_smear_a_small_study(adjusted):
    found = repeat(populations, 10, 24, True, adjusted=adjusted)
    assert found["false"] <= 0.1
    assert found["power"] >= 0.8


def test_populations_that_centring_interleaves_by_batch_are_found():
    # Centred, the batches have their populations at -0.75 and 0.25, and at -0.25 and 0.75.
    truth = np.repeat([0, 1, 0, 1], [4, 12, 12, 4])
    batch = np.arange(2).repeat(16)
    for seed in range(5):
        embedding = one_population(np.random.default_rng(seed), 32)
        embedding[:, 1] += 20 * truth - 9 * batch
        assert judged(run(embedding, seed, batch_key=batch), truth) == (False, True)


@pytest.mark.parametrize("n_cells", [12, 600])
def test_an_outlier_neither_makes_nor_hides_a_gap(n_cells):
    embedding, truth = two_populations(np.random.default_rng(0), n_cells // 2, n_cells // 2, 20)
    embedding[0, 5] = 1e4
    adata = run(embedding)
    assert judged(adata, truth) == (False, True)
    assert "0" in adata.uns["svhc_populations"]["outliers"]


def test_thinning_many_cells_keeps_the_gap_for_any_number_of_threads(monkeypatch):
    monkeypatch.setattr(tuned, "ENOUGH_ON_A_SIDE", 100)
    embedding, truth = two_populations(np.random.default_rng(0), 1200, 800, 8)
    assert judged(run(embedding), truth) == (False, True)
    np.testing.assert_array_equal(search(embedding, n_jobs=2).pvalue, search(embedding).pvalue)


@pytest.mark.parametrize("n_cells", [20, 300])
@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_the_unit_does_not_matter(n_cells, unit):
    embedding, truth = two_populations(np.random.default_rng(0), n_cells // 2, n_cells // 2, 15)
    assert judged(run((unit * embedding).astype(np.float32)), truth) == (False, True)


@settings(max_examples=25)
@example(107, 20, 2, 2, 0)  # the groups' means look like a matrix of distances
@given(
    st.integers(0, 2**16),
    st.sampled_from([6, 7, 20, 160, 520]),
    st.integers(1, 4),
    st.sampled_from([None, 1, 2, 5]),
    st.sampled_from([0, 0.05, 1]),
)
def test_any_result_is_a_tree_whose_boundaries_agree_with_alpha(
    seed, n_cells, n_dimensions, n_groups, noise
):
    rng = np.random.default_rng(seed)
    embedding = rng.integers(0, 2, (n_cells, n_dimensions)) * rng.integers(0, 2, n_dimensions)
    embedding = embedding + noise * rng.standard_cauchy(embedding.shape)
    groups = None
    if n_groups is not None:
        groups = np.argsort(np.argsort(embedding[:, 0])) * n_groups // n_cells
    before = embedding.copy()

    found = search(embedding, groups)

    np.testing.assert_array_equal(embedding, before)
    assert len(np.unique(found.leaf_of_cell)) == found.tree.n_leaves
    if found.tree.n_leaves > 1:
        assert is_valid_linkage(found.tree.linkage)
        assert is_monotonic(found.tree.linkage)
    np.testing.assert_array_equal(found.validated[:-1], found.pvalue_adj[:-1] <= 0.05)
    assert not np.isnan([found.pvalue[boundary.side] for boundary in found.boundaries]).any()
    assert found.validated[-1] == (not found.validated[:-1].any())
    assert not (found.pvalue_adj < found.pvalue * (1 - 1e-9)).any()


@settings(max_examples=25)
@given(
    st.integers(0, 2**16),
    st.sampled_from([8, 20, 160]),
    st.sampled_from([0, 0.05, 1]),
    st.sampled_from([np.float32, np.float64]),
)
def test_any_design_gives_pvalues_that_agree_with_alpha(seed, n_cells, noise, dtype):
    rng = np.random.default_rng(seed)
    corners = rng.random((n_cells, 3)) < rng.random(3)
    embedding = (corners + noise * rng.standard_cauchy(corners.shape)).astype(dtype)
    batch = np.unique(corners[:, 0] * rng.integers(0, 3, n_cells), return_inverse=True)[1]
    covariates = corners[:, 1 : rng.integers(1, 3)].astype(float)

    found = find_populations(
        embedding, None, Workers(), batch=batch, covariates=covariates, alpha=0.05, seed=0
    )

    assert all(0 <= found.pvalue[boundary.side] <= 1 for boundary in found.boundaries)
    np.testing.assert_array_equal(found.validated[:-1], found.pvalue_adj[:-1] <= 0.05)


def test_too_few_cells_and_too_many_groups_are_refused():
    with pytest.raises(ValueError, match="at least 6"):
        search(np.eye(5))
    with pytest.raises(ValueError, match="1,001 groups"):
        search(np.zeros((1001, 2)), np.arange(1001))
