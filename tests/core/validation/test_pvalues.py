"""What the p-values do on data whose truth is known."""

import literal
import numpy as np
import pytest
from helpers import BLOCKS, block_values, cluster_sets, named
from scipy import sparse, stats
from scipy.cluster import hierarchy
from scipy.spatial import distance

import svhc_sc as sv
from svhc_sc._core.validation.pvalues import SCALES, fit_curves


def noise(seed, shape=(200, 60)):
    return named(np.random.default_rng(seed).normal(size=shape))


@pytest.mark.parametrize(("level", "least"), [(0, 0.99), (0.4, 0.85)])
def test_the_papers_benchmark(level, least):
    scores = []
    for seed in range(41):
        adata = sv.datasets.nested_factor_model(noise=level, rng=seed)
        sv.tl.svhc(adata)
        found = [*sv.get.clusters(adata).values(), adata.var_names]
        scores.append(sv.metrics.onmi(found, adata.uns["true_clusters"]))
    assert np.median(scores) >= least


def test_noise_is_rarely_validated():
    runs = (sv.tl.svhc(noise(seed, (500, 100)), copy=True) for seed in range(60))
    assert np.mean([bool(sv.get.clusters(run)) for run in runs]) <= 0.1


def test_held_out_pvalues_are_calibrated():
    runs = [sv.tl.svhc(noise(seed), holdout=0.5, copy=True) for seed in range(20)]
    pvalues = np.concatenate([run.uns["svhc"]["clades"]["pvalue"][:-1] for run in runs])
    assert 0.025 < np.mean(pvalues < 0.05) < 0.08


@pytest.mark.parametrize("correction", ["bh", "by", None])
def test_correction_runs_over_the_clades_below_the_root(blocks, correction):
    sv.tl.svhc(blocks, correction=correction, alpha=0.1)
    clades = blocks.uns["svhc"]["clades"]
    pvalues = clades["pvalue"][:-1]
    expected = stats.false_discovery_control(pvalues, method=correction) if correction else pvalues
    np.testing.assert_allclose(clades["pvalue_adj"][:-1], expected)
    np.testing.assert_array_equal(clades["validated"], [*(expected <= 0.1), False])
    assert clades.iloc[-1][["pvalue", "pvalue_adj", "gap"]].isna().all()


@pytest.mark.parametrize(
    "options", [{}, {"method": "complete"}, {"pvalue": "au"}, {"batch_key": "b"}]
)
@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix])
def test_threads_do_not_change_the_result(form, options):
    adata = named(form(block_values(2500)), b=np.arange(2500) % 3)
    one, many = (
        sv.tl.svhc(adata, n_jobs=n, n_resamples=70, copy=True, **options).uns["svhc"]
        for n in (1, 3)
    )
    assert one["clades"].equals(many["clades"])


def test_gaussian_equals_steigers_sums():
    x = sv.datasets.nested_factor_model(9, 60).X
    adata = sv.tl.svhc(named(x), pvalue="gaussian", copy=True)
    expected = literal.gaussian_pvalues(x, adata.uns["svhc"]["linkage"])
    np.testing.assert_allclose(adata.uns["svhc"]["clades"]["pvalue"][:-1], expected, atol=1e-9)


def test_gaussian_agrees_with_the_bootstrap_on_normal_data():
    adata = noise(0, (1000, 200))
    sv.tl.svhc(adata, pvalue="gaussian", key_added="closed")
    sv.tl.svhc(adata, n_resamples=4000)
    pvalues = (adata.uns[key]["clades"]["pvalue"] for key in ("closed", "svhc"))
    np.testing.assert_allclose(*pvalues, atol=0.04)


def test_multiscale_fit_recovers_distance_and_curvature():
    v, c = -0.8, 0.3
    shares = stats.norm.sf(v * np.sqrt(SCALES) + c / np.sqrt(SCALES))
    fit = fit_curves(np.array([shares, np.ones(10), np.zeros(10)]), SCALES, 1000)
    np.testing.assert_allclose(fit["au"], [stats.norm.sf(v - c), 1, 0])
    np.testing.assert_allclose(fit["bp"], [stats.norm.sf(v + c), 1, 0])
    np.testing.assert_allclose(fit["si"], [1 - stats.norm.sf(c - v) / stats.norm.sf(c), 1, 0])
    draws = np.random.default_rng(0).binomial(1000, shares, (2000, 10)) / 1000
    assert fit["au_se"][0] == pytest.approx(fit_curves(draws, SCALES, 1000)["au"].std(), rel=0.1)


def test_bp_is_how_often_a_clade_recurs():
    x, rng = block_values(60)[:, [0, 1, 2, 6, 7, 18, 19, 20]], np.random.default_rng(0)
    trees = [literal.clades(literal.tree(x[rng.integers(60, size=60)])) for _ in range(400)]
    for form in (np.array, sparse.csr_matrix):
        result = sv.tl.svhc(named(form(x)), pvalue="au", n_resamples=300, copy=True).uns["svhc"]
        clades, table = literal.clades(result["linkage"]), result["clades"][:-1]
        shares = [np.mean([clade in tree for tree in trees]) for clade in clades[:-1]]
        np.testing.assert_allclose(table["bp"], shares, atol=0.08)
        np.testing.assert_allclose(table["pvalue"], 1 - table["au"])


@pytest.mark.filterwarnings("ignore:pvalue=.count. can validate")
@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix])
def test_a_callable_metric_equals_its_named_twin(form):
    x = block_values()[:, 3:10]
    x[5, 2] = np.nan
    blocks = named(form(x))
    sv.tl.svhc(blocks, metric=distance.correlation, n_resamples=64, pvalue="count", key_added="own")
    sv.tl.svhc(blocks, n_resamples=64, pvalue="count")
    for name in ("height", "pvalue", "gap_se"):
        own, builtin = (blocks.uns[key]["clades"][name] for key in ("own", "svhc"))
        np.testing.assert_allclose(own, builtin, atol=1e-5)


def test_the_users_tree_is_tested_as_it_is(blocks):
    sv.tl.svhc(blocks)
    right = blocks.uns["svhc"]["linkage"]
    sv.tl.svhc(blocks, linkage=right, key_added="given")
    assert blocks.uns["given"]["clades"].equals(blocks.uns["svhc"]["clades"])
    wrong = literal.tree(blocks.X[:, np.random.default_rng(0).permutation(24)])
    sv.tl.svhc(blocks, linkage=wrong)
    np.testing.assert_array_equal(blocks.uns["svhc"]["linkage"], wrong)
    assert all(
        any(found <= block for block in BLOCKS) for found in cluster_sets(blocks) if len(found) < 3
    )
    assert not any(block in cluster_sets(blocks) for block in BLOCKS)


def test_the_users_tree_loses_its_excluded_leaves(blocks):
    tree = literal.tree(blocks.X)
    blocks.X[:, 0] = 1
    with pytest.warns(UserWarning, match="Left out 1"):
        sv.tl.svhc(blocks, linkage=tree)
    assert BLOCKS[0] - {"g0"} in cluster_sets(blocks)


def test_donor_shifts_are_not_clusters():
    rng, donor = np.random.default_rng(0), np.arange(1600) // 40
    adata = named(rng.normal(size=(1600, 60)) + rng.normal(size=(40, 60))[donor], donor=donor)
    assert len(sv.get.clusters(sv.tl.svhc(adata, resample_by=False, copy=True))) > 10
    assert not sv.get.clusters(sv.tl.svhc(adata, resample_by="donor", holdout=0.5, copy=True))


@pytest.mark.parametrize("size", [2, 3, 12])
def test_small_batches_validate_blocks_but_not_noise(size):
    batch = np.arange(240) // size
    runs = []
    for seed in range(10):
        adata = named(np.random.default_rng(seed).normal(size=(240, 40)), batch=batch)
        runs.append(
            bool(
                sv.get.clusters(
                    sv.tl.svhc(adata, batch_key="batch", holdout=0.5, n_resamples=320, copy=True)
                )
            )
        )
    assert sum(runs) <= 2
    adata = sv.tl.svhc(named(block_values(), batch=batch), batch_key="batch", copy=True)
    assert all(block in cluster_sets(adata) for block in BLOCKS)


@pytest.mark.parametrize("method", ["centroid", "median"])
def test_an_inverted_clade_is_not_validated(blocks, log, method):
    given = hierarchy.linkage(stats.zscore(blocks.X).T, method)
    assert not hierarchy.is_monotonic(given)
    sv.tl.svhc(blocks, linkage=given)
    clades = blocks.uns["svhc"]["clades"][:-1]
    highest = [
        max(h for h, x in zip(given[:, 2], literal.clades(given), strict=True) if x <= own)
        for own in literal.clades(given)
    ]
    np.testing.assert_array_equal(blocks.uns["svhc"]["linkage"][:, 2], highest)
    assert (clades["gap"][clades["validated"]] > 0).all()
    assert all(block in cluster_sets(blocks) for block in BLOCKS)
    assert "inversions" in log.getvalue()
    blocks.uns["svhc"]["linkage"] = given  # as format 1 holds it
    assert ":-" not in sv.get.newick(blocks)
