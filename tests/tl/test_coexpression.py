"""Whether a module holds together more tightly in one condition."""

import numpy as np
import pytest
import scanpy as sc
from experiments import coexpression, repeat
from helpers import all_texts, block_values, named, normalised, reloaded, untouched
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats

import svhc_sc as sv

KEY = "svhc_modules"
FIRST = {"first": [f"g{k}" for k in range(6)]}


def mean_correlation(x):
    return np.corrcoef(x.T)[np.triu_indices(x.shape[1], 1)].mean()


@pytest.fixture(scope="module")
def _three_arms():
    """In the arm "b/c", the genes of the first module part ways."""
    x, arm = block_values(600), np.array(["a", "b/c", "d"])[np.arange(600) % 3]
    x[arm == "b/c", :6] = np.random.default_rng(0).permuted(x[arm == "b/c", :6], axis=0)
    return sv.tl.modules(named(x, arm=arm, donor=np.arange(600) % 10), copy=True)


@pytest.fixture
def arms(_three_arms):
    return _three_arms.copy()


def test_the_table_with_and_without_a_baseline(arms):
    first = arms.var.loc["g0", KEY]
    by_arm = sv.tl.module_coexpression(arms, "arm", baseline="a")
    assert by_arm["group"].tolist() == ["b/c", "d"] * 3
    assert set(by_arm["versus"]) == {"a"}
    changed = by_arm[by_arm["pvalue_adj"] < 0.01]
    assert changed[["module", "group"]].to_numpy().tolist() == [[first, "b/c"]]
    np.testing.assert_allclose(
        by_arm["pvalue_adj"], stats.false_discovery_control(by_arm["pvalue"])
    )

    table = sv.tl.module_coexpression(arms, "arm").set_index("module")
    expected = [mean_correlation(arms.X[start::3, :6]) for start in range(3)]
    assert table.filter(like="correlation_").loc[first].tolist() == pytest.approx(expected)
    assert (table["pvalue_adj"] < 0.01).to_dict() == {x: x == first for x in "123"}
    ax = sv.pl.module_coexpression(reloaded(arms, "h5ad"), show=False)
    assert {"a", "d", "adjusted p"} <= set(all_texts(ax))
    dark = ax.collections[1].get_segments()[0]
    assert abs(dark[1, 0] - dark[0, 0]) == pytest.approx(abs(table["difference"][first]))
    sv.tl.modules(arms)
    assert f"{KEY}_coexpression" not in arms.uns


@given(st.integers(0, 99), st.booleans())
def test_the_test_is_the_jackknife_on_fishers_scale(seed, is_paired):
    rng, donor = np.random.default_rng(seed), np.arange(160) // 10
    second = np.arange(160) % 2 == 1 if is_paired else donor >= 8
    x = rng.normal(size=(160, 6)) + rng.normal(size=(160, 1)) * np.where(second, 1, 0.6)[:, None]
    pseudo_values = []
    for rows in (second, ~second):
        z = x[rows] = stats.zscore(x[rows])

        def fisher(z):
            covariance = np.cov(z.T)
            r = (covariance.sum() / np.trace(covariance) - 1) / 5
            return np.log((1 + 5 * r) / (1 - r))

        units = np.unique(donor[rows])
        left_out = np.array([fisher(z[donor[rows] != unit]) for unit in units])
        pseudo_values.append(len(units) * fisher(z) - (len(units) - 1) * left_out)
    if is_paired:
        expected = stats.ttest_rel(*pseudo_values).pvalue
    else:
        expected = max(stats.ttest_ind(*pseudo_values, equal_var=x).pvalue for x in (True, False))
    adata = named(x, second=second, donor=donor)
    table = sv.tl.module_coexpression(adata, "second", reference=FIRST, donor_key="donor")
    assert table["pvalue"].item() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("n_units", "design", "scale", "shift"),
    [
        (30, "samples", "normal", None),
        (30, "samples", "high", "mean"),
        (500, "samples", "sparse", "mean"),
        (500, "samples", "sparse", "depth"),
        (8, "donors", "normal", "mean"),
        (8, "paired", "sparse", "depth"),
    ],
)
def test_false_rate_and_power(n_units, design, scale, shift):
    found = repeat(coexpression, 10, n_units, design, scale, shift)
    assert found["false"] <= 0.1
    assert found["power"] >= 0.85
    assert not found["warned"]


@pytest.mark.filterwarnings("ignore:zero-centering")
@pytest.mark.parametrize("is_scaled", [False, True])
def test_shallower_cells_are_no_change(is_scaled):
    rng, shallow = np.random.default_rng(0), np.arange(3000) % 2 == 0
    rate = np.full((3000, 100), 0.5)
    rate[:, :6] *= rng.lognormal(0, 1, (3000, 1))
    counts = rng.poisson(rate * np.where(shallow, 0.3, 1)[:, None])
    adata = normalised(named(counts.astype(np.float32), shallow=shallow))
    if is_scaled:
        sc.pp.scale(adata)
    row = sv.tl.module_coexpression(adata, "shallow", reference=FIRST).iloc[0]
    assert row["correlation_False"] > 1.5 * row["correlation_True"]
    assert row["pvalue"] > 0.05


def test_the_runs_batches_and_missing_values():
    rng, cell = np.random.default_rng(0), np.arange(4000)
    x, ill, batch = block_values(4000), cell % 2 == 0, cell // 1000
    expected = mean_correlation(x[:, :6])
    x[:, :6] += (batch * ill)[:, None]
    x[ill[:, None] & (rng.random(x.shape) < 0.2)] = np.nan
    adata = sv.tl.modules(
        named(sparse.csr_matrix(x), ill=ill, batch=batch),
        batch_key="batch",
        mask_obs=~ill,
        copy=True,
    )
    table = sv.tl.module_coexpression(adata, "ill").set_index("module")
    assert set(table["test"]) == {"effect only"}
    assert table["pvalue"].isna().all()
    found = table.filter(like="correlation_").loc[adata.var.loc["g0", KEY]]
    np.testing.assert_allclose(found, expected, atol=0.03)


def test_a_reference_that_is_one_of_the_groups(arms):
    part = sv.tl.modules(arms[arms.obs["arm"] == "a"].copy(), copy=True)
    table = sv.tl.module_coexpression(arms, "arm", reference=part, baseline="d")
    assert table["pvalue"].isna().tolist() == (table["group"] == "a").tolist()
    assert table["difference"].notna().all()


def test_hidden_donors_and_too_few_of_them(result, log):
    result.obs["ill"] = np.arange(240) < 24
    assert sv.tl.module_coexpression(result, "ill")["pvalue"].isna().all()
    assert "'True' could not be tested: a group needs 3 donors" in log.getvalue()
    assert "n/a" in all_texts(sv.pl.module_coexpression(result, show=False))


def test_without_modules(blocks):
    sv.tl.modules(blocks, min_size=20)
    assert sv.tl.module_coexpression(blocks, "kind").empty
    assert "no modules" in all_texts(sv.pl.module_coexpression(blocks, show=False))


@pytest.mark.parametrize(
    ("groupby", "options", "message"),
    [
        ("nope", {}, "`groupby`: no column 'nope'"),
        ("age", {}, "has 240 in the tested samples.*cut a number"),
        ("kind", {"mask_obs": np.arange(240) % 4 == 0}, "has 1 in"),
        ("kind", {"baseline": "z"}, "no such level: 'kind' has 'a'"),
    ],
)
def test_bad_options(result, groupby, options, message):
    with untouched(result), pytest.raises((KeyError, ValueError), match=message):
        sv.tl.module_coexpression(result, groupby, **options)
