"""Depth, outliers and `regress_out`: what makes modules that are no biology."""

import numpy as np
import pytest
import scanpy as sc
import simulations
from helpers import assert_same_result, block_values, cluster_sets, named
from scipy import sparse, stats

import svhc_sc as sv

KEY = "svhc_modules"


def n_false(adata, truth, **options):
    sv.tl.modules(adata, n_resamples=200, **options)
    return sum(simulations.is_false(x, truth) for x in cluster_sets(adata, KEY, flat=True))


def test_depth_makes_a_module_only_if_it_is_not_adjusted_for(log):
    adata, truth = simulations.counts(0, 1000)
    assert n_false(adata, truth, adjust_depth=False) == 1
    assert "not adjusted for depth" in log.getvalue()
    assert n_false(adata, truth) == 0
    assert "as read from the values" in log.getvalue()


@pytest.mark.parametrize(
    ("case", "used"),
    [
        ("totals", "total_counts"),
        ("evened out", True),
        ("incomplete", True),
        ("own column", "umis"),
        ("scaled", True),
    ],
)
def test_where_depth_comes_from(case, used):
    adata, truth = simulations.counts(1, 800, totals=True)
    totals = adata.obs.pop("total_counts")
    if case == "scaled":
        adata.X = stats.zscore(adata.X.toarray())
    else:
        column = {"evened out": 1e4, "incomplete": totals.mask(np.arange(800) == 3)}.get(
            case, totals
        )
        adata.obs["umis" if case == "own column" else "total_counts"] = column
    assert n_false(adata, truth, adjust_depth=used if case == "own column" else True) == 0
    assert adata.uns[KEY]["params"]["adjust_depth"] == used
    again = sv.tl.modules(adata, copy=True, **adata.uns[KEY]["params"])
    assert_same_result(again, adata, KEY, atol=0)


@pytest.mark.parametrize(
    "x", [block_values(), simulations.bulk(0, 60)[0].X + 9], ids=["few", "bulk"]
)
def test_data_without_a_depth_is_left_alone(x):
    assert sv.tl.modules(named(x), copy=True).uns[KEY]["params"]["adjust_depth"] is False


@pytest.mark.parametrize("seed", range(4))
def test_an_outlier_is_named_and_ranks_resist_it(seed):
    adata, truth = simulations.bulk(seed, 60)
    adata.X[17] += 7 * np.random.default_rng(seed).normal(size=600)
    with pytest.warns(UserWarning, match="^'c17' of the 59 samples holds.*mask_obs.*spearman"):
        sv.tl.modules(adata, mask_obs=np.arange(60) > 0)
    assert n_false(adata, truth, mask_obs=np.arange(60) != 17) == 0
    assert n_false(adata, truth, metric="spearman") == 0
    assert len(sv.get.hubs(adata)) == 3


def test_an_extreme_of_a_real_program_is_no_outlier():
    adata, truth = simulations.bulk(0, 40, [100], 120, 0.8)
    adata.X[0, :100] += 10
    sv.tl.modules(adata)
    assert cluster_sets(adata, KEY) == truth


@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix])
@pytest.mark.parametrize("holes", [0, 0.03])
def test_spearman_is_pearson_on_ranks(form, holes):
    x = np.expm1(block_values().round(1)) * np.where(np.arange(24) == 20, -1, 1)
    x[np.random.default_rng(0).random(x.shape) < holes] = np.nan
    ranks = stats.rankdata(x, axis=0, nan_policy="omit") / 7
    ours, theirs = (named(y, batch=np.arange(240) % 2) for y in (form(x), ranks))
    sv.tl.modules(ours, metric="spearman", batch_key="batch")
    assert_same_result(ours, sv.tl.modules(theirs, batch_key="batch", copy=True), KEY)


@pytest.mark.filterwarnings("ignore:::scanpy")
@pytest.mark.parametrize("keys", [["total_counts", "mito"], "lab"])
def test_genes_that_only_regress_out_made_vary_are_left_out(keys):
    rng = np.random.default_rng(0)
    selected = np.arange(1200) < 600
    x = np.hstack([block_values(1200), rng.poisson(2, (1200, 10)) * ~selected[:, None]])
    obs = {
        "total_counts": x.sum(axis=1),
        "mito": rng.random(1200),
        "lab": rng.choice(list("abc"), 1200),
    }
    adata = named(x.astype(np.float32), **obs)
    adata.obs["lab"] = adata.obs["lab"].astype("category")
    sc.pp.regress_out(adata, keys)
    sc.pp.scale(adata, max_value=10)
    with pytest.warns(UserWarning, match="Left out 10 genes.*regress_out.*covariates"):
        sv.tl.modules(adata, mask_obs=selected, adjust_depth=False)
    assert adata.var[KEY].isna().tolist() == [False] * 24 + [True] * 10
    assert not len(sv.tl.modules(adata, copy=True).uns[KEY]["excluded"])
