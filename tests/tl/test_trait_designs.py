"""What a test of traits takes from the run, what it compares, and its overall test."""

import literal
import numpy as np
import pandas as pd
import pytest
from experiments import levels, repeat
from helpers import all_texts, named, reloaded, untouched
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from statsmodels.formula.api import ols

import svhc_sc as sv
from svhc_sc._core.stats.overall import overall_pvalues

KEY = "svhc_modules"
ARMS = np.array(["control", "drugA", "drugB"])


def study(n=240, shift=None, **obs):
    """Three programs of ten genes. The first is moved by `shift`."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, 40))
    x[:, :30] += 1.5 * rng.normal(size=(n, 3)).repeat(10, axis=1)
    if shift is not None:
        x[:, :10] += np.asarray(shift)[:, None]
    return named(x, **obs)


def first_module(adata, table):
    return table[table["module"] == adata.var.loc["g0", KEY]]


def with_score(adata):
    return adata.obs.assign(score=stats.zscore(adata.X[:, :10]).mean(axis=1))


@pytest.mark.usefixtures("blank_images")
@pytest.mark.parametrize("option", ["covariates", "batch_key"])
def test_traits_are_adjusted_as_the_run_was(option, tmp_path):
    rng, male = np.random.default_rng(1), np.arange(240) % 2 == 0
    ill = rng.random(240) < np.where(male, 0.8, 0.2)
    adata = study(shift=4 * male, sex=np.where(male, "m", "f"), ill=ill, age=rng.normal(size=240))
    sv.tl.modules(adata, **{option: "sex"})
    plain = first_module(adata, sv.tl.module_traits(adata, "ill", covariates=[]))
    rows = first_module(adata, sv.tl.module_traits(adata)).set_index("trait")
    assert plain["pvalue"].item() < 1e-6 < 0.05 < rows["pvalue"]["ill"]
    assert rows["adjusted_for"].to_dict() == {"sex": "", "ill": "sex", "age": "sex"}

    for trait, name, errors in (
        ("ill", "ill[T.True]", ["nonrobust", "HC3"]),
        ("age", "age", ["nonrobust"]),
    ):
        model = ols(f"score ~ {trait} + sex", with_score(adata))
        expected = max(model.fit(cov_type=x, use_t=True).pvalues[name] for x in errors)
        assert rows["pvalue"][trait] == pytest.approx(expected, rel=1e-4)
    sv.report(adata, tmp_path / "a.html")
    text = (tmp_path / "a.html").read_text("utf-8")
    assert "allowing for sex." in text
    assert "with no covariates." in text


def test_the_runs_donors_and_their_batches():
    donor = np.arange(240) // 10
    adata = study(
        shift=donor // 6, donor=donor, batch=(donor // 6).astype(str), case=donor % 3 == 0
    )
    adata.obs["age"] = np.sqrt(donor)
    sv.tl.modules(adata, resample_by="donor", batch_key="batch")
    table = sv.tl.module_traits(adata, ["case", "age"])
    given = sv.tl.module_traits(adata, ["case", "age"], donor_key="donor", covariates="batch")
    np.testing.assert_allclose(table["pvalue"], given["pvalue"])
    assert set(table["n"]) == {24}
    assert set(sv.tl.module_traits(adata, "case", donor_key=False)["n"]) == {240}


def test_the_pairs_of_a_run_give_a_paired_test():
    person, treated = np.arange(60) // 2, np.arange(60) % 2 == 1
    adata = study(60, person / 3, person=person.astype(str), treated=treated)
    sv.tl.modules(adata, covariates="person", validate=False)
    row = first_module(adata, sv.tl.module_traits(adata, "treated")).iloc[0]
    genes = sv.get.hubs(adata)[row["module"]]
    score = stats.zscore(adata[:, genes].X).mean(axis=1)
    expected = stats.ttest_rel(score[treated], score[~treated]).pvalue
    assert (row["test"], row["pvalue"]) == ("donors, paired", pytest.approx(expected, rel=1e-4))


def test_a_column_of_the_run_that_is_gone_is_named(log):
    adata = study(age=np.arange(240.0), dose=np.arange(240.0) % 7)
    sv.tl.modules(adata, covariates="age")
    del adata.obs["age"]
    assert set(sv.tl.module_traits(adata, "dose")["adjusted_for"]) == {""}
    assert log.getvalue().count("The run allowed for 'age', but these tests cannot") == 1


def test_the_runs_depth_column(blocks):
    blocks.obs["umis"] = np.exp(7 + blocks.X[:, :6].mean(axis=1))
    sv.tl.modules(blocks, adjust_depth="umis", mask_var=np.arange(24) > 2)
    expected = sv.get.modules(blocks)["depth_correlation"]
    np.testing.assert_allclose(sv.tl.module_traits(blocks, "age")["depth_correlation"], expected)


def test_scores_that_were_centred_in_each_sample(log):
    sample = np.arange(240) // 20
    adata = study(shift=3 * (sample >= 6), sample=sample, ill=sample >= 6)
    sv.tl.modules(adata, batch_key="sample")
    sv.tl.score_modules(adata, batch_key="sample")
    adata = reloaded(adata[::-1].copy(), "h5ad")
    rows = first_module(adata, sv.tl.module_traits(adata, "ill", donor_key="sample"))
    genes = adata[:, sv.get.hubs(adata)[rows["module"].item()]].to_df()
    centred = genes - genes.groupby(adata.obs["sample"]).transform("mean")
    score = (genes / centred.std(ddof=0)).mean(axis=1)
    ill = adata.obs["ill"].to_numpy()
    assert rows["difference"].item() == pytest.approx(score[ill].mean() - score[~ill].mean(), 1e-4)
    assert rows["pvalue"].item() < 1e-5

    sv.tl.module_traits(adata, "ill", donor_key=False)
    assert "'ill' are not adjusted for 'sample'" in log.getvalue()

    del adata.uns[f"{KEY}_scores"]["batch_key"]  # as in format 2
    adata.obs["age"] = adata.obs["sample"] ** 2
    assert sv.tl.module_traits(adata, ["ill", "age"], donor_key="sample")["pvalue"].isna().all()
    assert "centred in each batch" in log.getvalue()


@pytest.mark.parametrize("dtype", [object, "category", "string"])
def test_numbers_as_text_are_numbers(result, log, dtype):
    result.obs["weight"] = np.round(50 + 10 * result.X[:, :6].mean(axis=1) + result.obs["age"], 1)
    result.obs.loc["c0", "weight"] = np.nan
    expected = sv.tl.module_traits(result, "weight", donor_key=False)
    text = [f" {x}".replace(".", ",").replace("nan", "n/a") for x in result.obs["weight"]]
    result.obs["weight"] = pd.Series(text, result.obs_names, dtype)
    table = sv.tl.module_traits(result, donor_key=False)
    np.testing.assert_allclose(table["effect"][table["trait"] == "weight"], expected["effect"])
    assert "'weight' holds numbers as text. It was tested as a number" in log.getvalue()
    assert table["level"][table["trait"] == "donor"].nunique() == 20
    assert "'donor' holds" not in log.getvalue()


def test_numbers_that_may_name_groups_stay_levels(result, log):
    result.obs["years"] = (30 + 2 * (np.arange(240) % 12)).astype(str)
    assert sv.tl.module_traits(result, "years")["level"].nunique() == 12
    assert "tested as 12 levels. If it is a quantity, convert it with `astype" in log.getvalue()


@pytest.fixture(scope="module")
def _arms():
    arm = np.arange(90) % 3
    adata = study(90, 4 * (arm == 1), arm=ARMS[arm], dose=10.0 * arm, sex=np.arange(90) % 2 == 0)
    return sv.tl.modules(adata, copy=True)


@pytest.fixture
def arms(_arms):
    return _arms.copy()


def test_each_level_against_a_baseline(arms):
    obs = with_score(arms)
    rest = first_module(arms, sv.tl.module_traits(arms, ["arm", "sex", "dose"], baseline={}))
    assert rest["versus"].tolist() == ["the rest"] * 3 + ["False", ""]

    rows = first_module(arms, sv.tl.module_traits(arms, ["arm", "sex"], baseline="control"))
    assert rows["level"].tolist() == ["drugA", "drugB", "True"]
    assert rows["versus"].tolist() == ["control", "control", "False"]
    control, *drugs = (obs["score"][obs["arm"] == arm] for arm in ARMS)
    expected = [stats.ttest_ind(drug, control, equal_var=False).pvalue for drug in drugs]
    assert rows["pvalue"][:2].tolist() == pytest.approx(expected, rel=1e-4)
    assert rows["overall_pvalue"].iloc[0] == rest["overall_pvalue"].iloc[0] < 1e-10
    assert rows["overall_pvalue"].iloc[2] == rows["pvalue"].iloc[2]
    note = "Compared with control for arm, False for sex."
    assert note in " ".join(all_texts(sv.pl.module_traits(arms, show=False)))

    for baseline in (0, "0", {"dose": 0.0}):
        by_dose = first_module(arms, sv.tl.module_traits(arms, "dose", baseline=baseline))
        np.testing.assert_allclose(by_dose["pvalue"], rows["pvalue"][:2])


def test_an_overall_test_counts_once_in_the_adjustment(arms):
    table = sv.tl.module_traits(arms, ["arm", "sex"]).drop_duplicates(["module", "trait"])
    expected = stats.false_discovery_control(table["overall_pvalue"])
    np.testing.assert_allclose(table["overall_pvalue_adj"], expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"baseline": "ctrl"}, "'ctrl', but there is no such level: 'arm' has 'control'"),
        ({"baseline": {"sex": False}}, "names 'sex', but the traits are 'arm'"),
        ({"baseline": "control", "mask_obs": np.arange(90) % 3 > 0}, "no such level"),
    ],
)
def test_bad_baselines(arms, options, message):
    with untouched(arms), pytest.raises(ValueError, match=message):
        sv.tl.module_traits(arms, "arm", **options)


@given(st.lists(st.integers(2, 30), min_size=3, max_size=6))
def test_the_overall_test_is_brown_and_forsythes(sizes):
    rng = np.random.default_rng(sizes)
    level = np.arange(len(sizes)).repeat(sizes)
    score = rng.normal(level / 4, 1 + level)
    groups = np.split(score, np.cumsum(sizes)[:-1])
    expected = literal.brown_forsythe(groups)
    if min(sizes) <= 10:
        expected = max(expected, stats.f_oneway(*groups).pvalue)
    found = overall_pvalues(score[:, None], level, None, np.empty((len(level), 0)))
    assert found.item() == pytest.approx(expected)


@given(st.integers(3, 12), st.integers(3, 5))
def test_the_overall_test_of_donors_is_greenhouse_and_geissers(n_donors, n_levels):
    rng = np.random.default_rng([n_donors, n_levels])
    table = rng.normal(np.arange(n_levels), 1, (n_donors, n_levels)).cumsum(axis=1) / 3
    donor, level = np.divmod(np.arange(table.size), n_levels)
    found = overall_pvalues(table.reshape(-1, 1), level, donor, np.empty((table.size, 0)))
    assert found.item() == pytest.approx(literal.repeated_measures(table))


@pytest.mark.parametrize("design", ["samples", "donors", "paired", "partly paired"])
def test_false_rate_and_power_with_several_levels(design):
    for test in ("baseline", "overall"):
        found = repeat(levels, 4, 24, design, test, covariates="weight")
        assert found["false"] <= 0.08
        assert found["power"] >= 0.85
        assert not found["warned"]
