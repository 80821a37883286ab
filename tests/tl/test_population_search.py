"""What `tl.populations` finds: quick versions of the manual's tables, and what holds of any run."""

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from experiments import repeat
from helpers import named, normalised, prepared
from hypothesis import given, settings
from hypothesis import strategies as st
from population_experiments import (
    N_DIMENSIONS,
    SPREADS,
    in_a_row,
    in_uneven_batches,
    judged,
    one_population,
    populations,
    power,
    run,
    side_by_side,
    two_populations,
)
from scipy.cluster.hierarchy import is_monotonic, is_valid_linkage
from sklearn.metrics import adjusted_rand_score

import svhc_sc as sv

KEY = "svhc_populations"


def atlas(n_types, n_each):
    rng = np.random.default_rng(0)
    truth = np.arange(n_types).repeat(n_each)
    return rng.normal(0, 2, (n_types, 30))[truth] + rng.normal(size=(len(truth), 30)), truth


@pytest.mark.parametrize("shape", ["heavy", "skewed", "gradient"])
@pytest.mark.parametrize(("n_cells", "clustered"), [(40, False), (300, True)])
def test_a_population_stays_whole_beside_a_gap(shape, n_cells, clustered):
    found = repeat(populations, 8, n_cells, True, shape, clustered)
    assert found["false"] <= 1 / 8
    assert found["power"] >= 7 / 8
    assert found["warned"] == 0


@pytest.mark.parametrize("is_given", [False, True])
def test_an_atlas_keeps_all_its_types(is_given):
    embedding, truth = atlas(40, 90)
    adata = run(embedding, groups=truth if is_given else None)
    assert adjusted_rand_score(truth, adata.obs[KEY]) > 0.99
    assert adata.obs[f"{KEY}_connected"].nunique() == 40


@pytest.mark.parametrize("shape", ["path", "cycle", "branches"])
def test_a_trajectory_is_connected_and_a_type_beside_it_is_not(shape):
    embedding, truth = two_populations(np.random.default_rng(0), 700, 200, 12, shape)
    assert adjusted_rand_score(truth, run(embedding).obs[f"{KEY}_connected"]) == 1


def test_mislabelled_cells_make_no_bridge():
    embedding, truth = two_populations(np.random.default_rng(0), 300, 300, 12)
    adata = run(embedding, groups=truth ^ (np.arange(600) % 20 == 0))
    assert sv.get.populations(adata)["boundary"].tolist() == ["empty", "empty"]


def test_populations_that_touch_are_split_and_connected():
    embedding, truth = two_populations(np.random.default_rng(0), 1000, 1000, 4)
    adata = run(embedding)
    assert judged(adata, truth) == (False, True)
    assert set(adata.obs[f"{KEY}_connected"]) == {"1-2"}
    assert 0 < sv.get.populations(adata)["separation"].iloc[0] <= 0.9


def test_a_path_is_not_connected_where_a_piece_is_missing():
    path = one_population(np.random.default_rng(1), 1000, "path")
    is_early = path[:, :15].sum(axis=1) > path[:, 15:].sum(axis=1)
    is_kept = path[:, 13:17].mean(axis=1) < 0.4
    assert adjusted_rand_score(is_early[is_kept], run(path[is_kept]).obs[f"{KEY}_connected"]) > 0.95


@pytest.mark.parametrize(("n_cells", "clustered"), [(120, False), (120, True), (400, True)])
def test_populations_side_by_side_along_a_gradient_are_parted(n_cells, clustered):
    found = repeat(side_by_side, 10, n_cells, 9, clustered)
    assert found["false"] <= 0.1  # an even gradient is split at about the rate alpha
    assert found["power"] == 1


@pytest.mark.parametrize(("n_groups", "n_each"), [(3, 4), (4, 3), (6, 6), (12, 20)])
@pytest.mark.parametrize("is_given", [False, True])
def test_tight_groups_in_a_row_are_parted(n_groups, n_each, is_given):
    columns = {"groups": np.arange(n_groups).repeat(n_each)} if is_given else {}
    assert np.median([in_a_row(seed, n_groups, n_each, 40, **columns) for seed in range(3)]) == 1


@pytest.mark.parametrize(("sizes", "distance"), [((3, 3), 40), ((2985, 15), 9)])
def test_the_fewest_and_the_rarest_are_found(sizes, distance):
    assert repeat(power, 3, *sizes, distance) == {"false": 0, "silent": 0, "power": 1, "warned": 0}


def test_two_rare_populations_that_lie_together_are_parted():
    embedding = one_population(np.random.default_rng(0), 2000)
    truth = np.repeat([0, 1, 2], [1970, 15, 15])
    embedding[truth > 0, 0] += 30
    embedding[truth == 2, 1] += 8
    assert run(embedding, groups=truth).obs[KEY].nunique() == 3


def test_real_platelets_are_a_population():
    adata = prepared("pbmc3k")
    sv.tl.populations(adata)
    is_platelet = adata.obs["cell_type"] == "Platelet"
    assert is_platelet.groupby(adata.obs[KEY], observed=True).mean().max() > 0.9


@pytest.mark.parametrize("n_types", [4, 20])
def test_the_cells_of_an_unknown_label_go_with_their_own_types(n_types):
    embedding, truth = atlas(n_types, 120)
    groups = np.where(np.arange(len(truth)) % 10 == 0, "unknown", truth.astype(str))
    adata = run(embedding, groups=groups)
    assert adjusted_rand_score(truth, adata.obs[KEY]) == 1
    assert sv.get.populations(adata)["mixed"].tolist() == [["unknown"]] * n_types


@pytest.mark.parametrize("treated", [(0.6, 0.5, 0.4), (0.3, 0.3, 0.3), (0.9, 0.5, 0.1)])
def test_conditions_that_share_their_types_are_no_populations(treated):
    embedding, truth = atlas(3, 200)
    condition = np.random.default_rng(0).random(600) < np.array(treated)[truth]
    assert adjusted_rand_score(truth, run(embedding, groups=condition).obs[KEY]) == 1


def test_a_group_stays_whole_if_no_other_reaches_across_its_gap():
    embedding, truth = atlas(3, 100)
    assert adjusted_rand_score(truth > 0, run(embedding, groups=truth > 0).obs[KEY]) == 1


@pytest.mark.parametrize("has_column", [False, True])
def test_depth_makes_no_population_and_hides_none(has_column):
    rng = np.random.default_rng(0)
    depth = np.tile([1, 3], 450) * rng.lognormal(0, 0.2, 900)
    truth = np.arange(900) // 600
    rate = rng.lognormal(-1.5, 1.5, 1000) * rng.lognormal(0, 0.7, (2, 1000))
    counts = rng.poisson(depth[:, None] * rate[truth]).astype(np.float32)
    adata = named(counts, **({"total_counts": counts.sum(axis=1)} if has_column else {}))
    sv.tl.populations(normalised(adata))
    assert adjusted_rand_score(truth, adata.obs[KEY]) == 1


def test_the_steps_of_low_counts_make_no_population():
    rng = np.random.default_rng(0)
    rate = rng.lognormal(0, 1.5, 300)
    counts = rng.poisson(20 * rate / rate.sum() * rng.lognormal(0, 0.5, (2000, 1)))
    adata = normalised(anndata.AnnData(counts[counts.sum(axis=1) >= 10].astype(np.float32)))
    sc.pp.pca(adata, 30)
    assert len(sv.get.populations(sv.tl.populations(adata, copy=True))) == 1


@pytest.mark.parametrize("n_cells", [60, 600])
@pytest.mark.parametrize("adjusted", ["batches", "narrow", "covariate"])
def test_adjusting_neither_makes_nor_hides_a_gap(n_cells, adjusted):
    found = repeat(populations, 4, n_cells, True, adjusted=adjusted)
    assert (found["false"], found["power"]) == (0, 1)


@pytest.mark.parametrize(("n_cells", "distance"), [(20, 20), (60, 8), (200, 6), (2000, 6)])
def test_uneven_batches_hide_no_gap(n_cells, distance):
    found = repeat(in_uneven_batches, 30 if n_cells < 100 else 5, n_cells, distance)
    assert found["false"] == 0
    assert found["power"] >= 0.8


@pytest.mark.parametrize("batch_size", [2, 4, 8, 20])
@pytest.mark.parametrize("n_second", [0, 300])
def test_many_small_batches_make_no_population(batch_size, n_second):
    rng = np.random.default_rng(0)
    embedding, truth = two_populations(rng, 600 - n_second, n_second, 14)
    batch = rng.permutation(600) % (600 // batch_size)
    embedding += rng.normal(size=(600, N_DIMENSIONS))[batch]
    assert adjusted_rand_score(truth, run(embedding, batch_key=batch).obs[KEY]) > 0.95


@pytest.mark.parametrize("n_donors", [6, 100])
def test_a_paired_design_shows_its_two_conditions(n_donors):
    rng = np.random.default_rng(0)
    embedding, truth = two_populations(rng, n_donors, n_donors, 12)
    donor = np.tile(np.arange(n_donors), 2)
    embedding += rng.normal(0, 3, (n_donors, N_DIMENSIONS))[donor]
    assert judged(run(embedding, batch_key=donor), truth) == (False, True)


@pytest.mark.parametrize("unit", [1, 1e-30, 1e30])
def test_four_populations_are_found_in_ten_batches_of_any_make_up(unit):
    def match(seed):
        rng = np.random.default_rng(seed)
        truth = np.hstack([rng.choice(4, 100, p=rng.dirichlet(np.ones(4))) for _ in range(10)])
        batch = np.arange(10).repeat(100)
        embedding = one_population(rng, len(truth))
        embedding[:, :2] += np.array([[0, 0], [12, 0], [0, 6], [12, 6]])[truth]
        embedding += rng.normal(size=(10, N_DIMENSIONS))[batch]
        adata = run((unit * embedding).astype(np.float32), batch_key=batch)
        return adjusted_rand_score(truth, adata.obs[KEY])

    # A batch that holds only one row of the grid fits the other row as well.
    assert np.median([match(seed) for seed in range(5)]) > 0.99


def test_a_covariate_that_differs_between_populations_hides_no_gap():
    rng = np.random.default_rng(0)
    embedding, truth = two_populations(rng, 150, 150, 10)
    depth = rng.normal(2 * truth)
    embedding += np.outer(depth, rng.normal(size=N_DIMENSIONS))
    assert judged(run(embedding, covariates=depth), truth) == (False, True)


@pytest.mark.parametrize("n_cells", [12, 600])
def test_an_outlier_neither_makes_nor_hides_a_gap(n_cells):
    embedding, truth = two_populations(np.random.default_rng(0), n_cells // 2, n_cells // 2, 20)
    embedding[0, 5] = 1e4
    adata = run(embedding)
    assert judged(adata, truth) == (False, True)
    assert "0" in adata.uns[KEY]["outliers"]


def test_the_seed_and_the_order_of_the_cells_do_not_matter():
    truth = np.arange(4).repeat(200)
    embedding = one_population(np.random.default_rng(0), 800, "skewed")
    embedding[:, 1:4] += 6 * SPREADS[1:4] * np.eye(4)[truth, 1:]
    first = run(embedding).obs[KEY]
    assert adjusted_rand_score(truth, first) > 0.85
    assert adjusted_rand_score(first, run(embedding[::-1], seed=1).obs[KEY][::-1]) > 0.98


def test_many_cells_are_thinned_and_a_rare_type_among_them_is_found():
    embedding, truth = two_populations(np.random.default_rng(0), 12_000, 25, 14)
    assert judged(run(embedding), truth) == (False, True)


@settings(max_examples=40)
@given(
    st.integers(0, 2**16),
    st.sampled_from([6, 7, 20, 160, 520]),
    st.integers(1, 4),
    st.sampled_from([None, 1, 2, 5]),
    st.sampled_from([0, 0.05, 1]),
    st.sampled_from([None, "batch_key", "covariates"]),
)
def test_any_result_is_a_tree_whose_boundaries_agree_with_alpha(
    seed, n_cells, n_dimensions, n_groups, noise, option
):
    rng = np.random.default_rng(seed)
    corners = rng.integers(0, 2, (n_cells, n_dimensions)) * rng.integers(0, 2, n_dimensions)
    embedding = corners + noise * rng.standard_cauchy(corners.shape)
    groups = None if n_groups is None else pd.Series(embedding[:, 0]).rank(method="first") - 1
    groups = None if n_groups is None else (groups * n_groups // n_cells).to_numpy()
    before = embedding.copy()

    adata = run(embedding, groups=groups, **({option: corners[:, 0]} if option else {}))

    np.testing.assert_array_equal(embedding, before)
    entry = adata.uns[KEY]
    if len(entry["linkage"]):
        assert is_valid_linkage(entry["linkage"])
        assert is_monotonic(entry["linkage"])
    below_root = entry["clades"][entry["clades"]["parent"] >= 0]
    assert below_root["validated"].equals(below_root["pvalue_adj"] <= 0.05)
    assert entry["clades"]["pvalue"].iloc[entry["boundaries"]["side"]].between(0, 1).all()
    assert (adata.obs.groupby(KEY, observed=True)[f"{KEY}_connected"].nunique() == 1).all()
    assert adata.obs[KEY].notna().all()


def test_too_many_groups_are_refused():
    with pytest.raises(ValueError, match="1,001 groups"):
        run(np.zeros((1001, 2)), groups=np.arange(1001))
