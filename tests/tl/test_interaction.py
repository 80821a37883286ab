"""Whether a trait's effect differs between the groups of `groupby`."""

import numpy as np
import pytest
from experiments import interaction, repeat
from helpers import named
from scipy import stats

import svhc_sc as sv

GROUP, ARM, UNIT = np.indices((2, 2, 8)).reshape(3, -1)


def table_of(scores, **obs):
    adata = named(np.c_[scores, scores], **obs)
    sv.tl.score_modules(adata, reference={"set": list(adata.var_names)})
    donor_key = "donor" in obs and "donor"
    return sv.tl.module_traits(adata, "arm", groupby="group", donor_key=donor_key)


@pytest.mark.parametrize("arm", [ARM == 1, 2.5 * ARM], ids=["level", "number"])
@pytest.mark.parametrize("design", ["paired", "crossed"])
def test_donors_changes_are_compared_by_the_t_test(design, arm):
    scores = np.random.default_rng(0).normal(size=32) * (1 + GROUP) + ARM * GROUP
    changes = np.diff(scores.reshape(2, 2, 8), axis=1)[:, 0]
    expected = stats.ttest_ind(*changes, equal_var=False)
    if design == "crossed":
        expected = stats.ttest_rel(*changes)
    donor = UNIT + 8 * GROUP * (design == "paired")
    table = table_of(scores, arm=arm, group=GROUP, donor=donor)
    np.testing.assert_allclose(table["interaction_pvalue"], expected.pvalue, rtol=1e-4)


def test_samples_get_welchs_test_and_an_untested_group_is_left_out():
    scores = np.random.default_rng(0).normal(size=32) * (1 + GROUP + ARM) + 3 * ARM * GROUP
    cells = scores.reshape(4, 8)
    variances = cells.var(axis=1, ddof=1) / 8
    t = cells.mean(axis=1) @ [1, -1, -1, 1] / np.sqrt(variances.sum())
    expected = 2 * stats.t.sf(abs(t), 7 * variances.sum() ** 2 / (variances @ variances))
    table = table_of(
        np.r_[scores, 0, 1, 9], arm=np.r_[ARM, 0, 0, 1] == 1, group=np.r_[GROUP, 2, 2, 2]
    )
    for name in ("interaction_pvalue", "interaction_pvalue_adj"):
        np.testing.assert_allclose(table[name], [expected, expected, np.nan], rtol=1e-4)


def test_a_level_without_a_replicate_is_named():
    adata = named(np.random.default_rng(0).normal(size=(7, 2)), arm=list("aaabbbc"))
    sv.tl.score_modules(adata, reference={"set": list(adata.var_names)})
    sv.tl.module_traits(adata, "arm")
    (entry,) = (entry for key, entry in adata.uns.items() if key.endswith("_traits"))
    said = " ".join(entry["warnings"])
    assert "'arm: c'" in said
    assert "centred" not in said


@pytest.mark.parametrize(
    ("design", "options"),
    [
        ("samples", {"trait": "rest"}),
        ("across", {"trait": "number", "covariates": "weight"}),
        ("paired", {"trait": "baseline", "n_groups": 4, "spread": 3}),
    ],
)
def test_false_rate_and_power(design, options):
    found = repeat(interaction, 5, 16, design, **options)
    assert found["false"] < 0.1
    assert found["power"] > 0.7
