"""Which cells a trait is tested in, what it is adjusted for, and when that cannot be enough."""

import numpy as np
import pandas as pd
import pytest
from experiments import repeat, traits
from helpers import named, saved, untouched
from scipy import stats
from statsmodels.formula.api import ols

import svhc_sc as sv
from svhc_sc._core.stats.association import compare_groups

BY_DONOR = {"donor_key": "donor"}


@pytest.fixture
def rarer_in_cases():
    """A program that is up in cases, within a cell type that is rarer in them."""
    rng, donor = np.random.default_rng(0), np.arange(1200) // 100
    own = rng.random(1200) < np.where(donor >= 6, 0.25, 0.6)
    x = rng.normal(size=(1200, 40))
    x[:, :20] += (own * (4 + rng.normal(size=1200) + (donor >= 6)))[:, None]
    return named(x, donor=donor, case=donor >= 6, own=own, kind=np.where(own, "T", "B"))


@pytest.fixture
def scored(result):
    rng, donor = np.random.default_rng(0), np.arange(240) // 12
    result.obs = result.obs.assign(
        case=donor < 8,
        sex=np.array(["f", "m"])[rng.integers(2, size=20)][donor],
        weight=rng.normal(size=20)[donor],
        treated=np.arange(240) % 2 == 1,
    )
    sv.tl.score_modules(result)
    result.obs["score"] = result.obsm["svhc_modules_scores"].iloc[:, 0].astype(float)
    return result


@pytest.mark.parametrize("as_array", [False, True])
def test_the_runs_cells_are_the_default(rarer_in_cases, as_array):
    adata = rarer_in_cases
    sv.tl.modules(adata, mask_obs=adata.obs["own"].to_numpy() if as_array else "own")
    adata = adata[::-1].copy()
    in_run, in_all = (
        sv.tl.module_traits(adata, "case", **BY_DONOR, **x) for x in ({}, {"mask_obs": None})
    )
    assert in_run["effect"][0] > 0.8 > -0.8 > in_all["effect"][0]
    assert sv.tl.module_traits(adata, "kind")["effect"][0] > 0.8  # constant in the run's cells
    assert len(sv.tl.module_traits(adata[~adata.obs["own"]].copy(), "case", **BY_DONOR)) == 1


def test_groupby_equals_a_mask_for_each_group(rarer_in_cases, tmp_path):
    adata = rarer_in_cases
    adata.obs.loc[:"c50", "kind"] = "rare"
    sv.tl.modules(adata)
    masked = sv.tl.module_traits(adata, "case", mask_obs=adata.obs["kind"] == "T", **BY_DONOR)
    table = sv.tl.module_traits(adata, "case", groupby="kind", **BY_DONOR).set_index("group")
    assert table["pvalue"]["T"] == masked["pvalue"][0] < 0.001 < table["pvalue"]["B"]
    assert table["test"]["rare"] == "none"
    ax = sv.pl.module_traits(saved(adata, tmp_path / "a.h5ad"), show=False)
    assert [x.get_text() for x in ax.get_xticklabels()] == [
        f"case: True in {x}" for x in table.index
    ]


def test_covariates_equal_the_textbook_models(scored):
    obs, options = scored.obs, {"covariates": ["sex", "weight"]}
    donors = obs.groupby("donor").agg(
        {"score": "mean", "age": "mean", "weight": "first", "sex": "first", "case": "first"}
    )
    for trait, data, more in (
        ("age", obs, {"donor_key": False}),
        ("age", donors, BY_DONOR),
        ("case", donors, BY_DONOR),
    ):
        row = sv.tl.module_traits(scored, trait, **options, **more).iloc[0]
        model = ols(f"score ~ I(1.0 * {trait}) + sex + weight", data)
        fits = [model.fit(), *[model.fit(cov_type="HC3", use_t=True)] * (trait == "case")]
        name = f"I(1.0 * {trait})"
        assert row["pvalue"] == pytest.approx(max(fit.pvalues[name] for fit in fits))
        assert row["difference"] == pytest.approx(fits[0].params[name])
        t = fits[0].tvalues[name]
        assert row["effect"] == pytest.approx(t / np.sqrt(t * t + fits[0].df_resid))


def test_a_donors_covariates_cancel_in_a_paired_test(scored):
    plain, adjusted = (
        sv.tl.module_traits(scored, "treated", covariates=x, **BY_DONOR) for x in (None, "sex")
    )
    np.testing.assert_allclose(plain["pvalue"], adjusted["pvalue"])


@pytest.mark.parametrize("trait", ["case", "weight", "treated"])
def test_a_trait_that_its_covariate_explains_has_no_pvalue(scored, log, trait):
    scored.obs["twin"] = 2.0 * scored.obs[trait]
    table = sv.tl.module_traits(scored, trait, covariates="twin", **BY_DONOR)
    assert table["pvalue"].isna().all()
    assert "unexplained" in log.getvalue()


def test_a_covariate_level_of_one_donor_only_costs_that_donor(scored):
    scored.obs["site"] = scored.obs["donor"] == "3"
    table = sv.tl.module_traits(scored, "weight", covariates="site", **BY_DONOR)
    means = scored.obs[~scored.obs["site"]].groupby("donor")[["score", "weight"]].mean()
    assert table["pvalue"][0] == pytest.approx(stats.pearsonr(*means.T.to_numpy()).pvalue)


@pytest.mark.parametrize("options", [{}, {"covariates": ["weight", "mito"]}])
@pytest.mark.parametrize("design", ["cases", "paired", "partly paired", "two visits", "dose"])
def test_false_rate_and_power(design, options):
    found = repeat(traits, 8, 16, design, **BY_DONOR, **options)
    assert found["false"] <= 0.08
    assert found["power"] >= 0.85
    assert not found["warned"]


def test_two_donors_against_ten():
    rng, donor = np.random.default_rng(0), np.arange(12)
    pvalues = compare_groups(rng.normal(size=(12, 20_000)), donor < 2, donor).pvalue
    assert np.mean(pvalues < 0.005) <= 0.005
    assert repeat(traits, 3, 12, "cases", n_cases=2, **BY_DONOR)["warned"] == 1


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"groupby": "nope"}, KeyError, "`groupby`.*'nope'"),
        ({"covariates": "holes"}, ValueError, "'holes'.*missing.*mask_obs"),
        ({"mask_obs": np.zeros(240, bool)}, ValueError, "No samples"),
    ],
)
def test_bad_options(result, options, error, message):
    result.obs["holes"] = pd.Series([np.nan, *range(239)], result.obs_names)
    with untouched(result), pytest.raises(error, match=message):
        sv.tl.module_traits(result, "age", **options)
