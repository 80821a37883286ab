"""With no option, the tools find the donors in `.obs` and count those."""

import numpy as np
import pytest
from helpers import assert_same_result, cluster_sets, named, reloaded, untouched
from scipy import stats
from simulations import bulk, visits

import svhc_sc as sv

KEY = "svhc_modules"
PROGRAM = {f"g{i}" for i in range(20)}
SETS = {f"set{k}": [f"g{5 * k + place}" for place in range(5)] for k in range(8)}
DONOR = np.arange(600) // 50


def with_shifts(sample, spread=0.5, **obs):
    """One program, and every gene has a shift of its own in each sample."""
    adata, _ = bulk(0, len(sample), sizes=(20,), n_genes=200)
    shifts = np.random.default_rng(1).normal(0, spread, (sample.max() + 1, 200))
    return named(adata.X + shifts[sample], **obs)


def scored(sample=DONOR, **obs):
    return sv.tl.score_modules(with_shifts(sample, **obs), reference=SETS, copy=True)


def modules_of(adata, **options):
    sv.tl.modules(adata, n_resamples=100, **options)
    return cluster_sets(adata, KEY, flat=True)


@pytest.mark.parametrize("name", ["donor", "PatientID", "orig.ident", "mouse_no", "cage"])
def test_a_trait_is_tested_on_the_donors_means(name):
    adata = scored(**{name: DONOR.astype(str)}, ill=DONOR < 6, donor_sex=DONOR % 2)
    means = adata.obsm["gene_sets_scores"].astype(float).groupby(DONOR).mean().to_numpy()
    expected = [stats.ttest_ind(means[:6], means[6:], equal_var=x).pvalue for x in (True, False)]
    np.testing.assert_allclose(sv.tl.module_traits(adata, "ill")["pvalue"], np.max(expected, 0))
    assert set(sv.tl.module_traits(adata, "ill", donor_key=False)["n"]) == {600}


@pytest.mark.parametrize("name", ["cell_type", "condition", "leiden", "sample_type"])
def test_conditions_and_cell_types_are_no_donors(name):
    adata = scored(**{name: DONOR.astype(str)}, ill=DONOR < 6)
    assert set(sv.tl.module_traits(adata, "ill")["test"]) == {"cells"}


def test_columns_that_nest_or_agree_are_one_answer():
    person = [f"patient_{k}" for k in DONOR // 2]
    adata = scored(sample=DONOR, who=person, donor=DONOR // 2, treated=DONOR % 2 == 1)
    table = sv.tl.module_traits(adata, "treated")
    assert set(zip(table["test"], table["n"], strict=True)) == {("donors, paired", 6)}


def test_crossed_columns_are_refused_only_if_the_answer_depends_on_them():
    adata = scored(donor=DONOR, subject=np.arange(600) % 10, ill=DONOR < 6)
    with untouched(adata), pytest.raises(ValueError, match=r"'subject', 'donor'.*donor_key"):
        sv.tl.module_traits(adata, "ill")
    adata.obs["age"] = np.random.default_rng(2).normal(size=600)
    assert len(sv.tl.module_traits(adata, "age")) == 8


@pytest.mark.parametrize("tool", [sv.tl.module_traits, sv.tl.module_coexpression])
def test_one_donor_against_one_is_refused(tool):
    adata = with_shifts(DONOR // 6, donor=DONOR // 6, ill=DONOR < 6)
    modules_of(adata)
    with untouched(adata), pytest.raises(ValueError, match=r"single donor in 'donor'.*=False"):
        tool(adata, "ill")
    assert tool(adata, "ill", donor_key=False)["pvalue"].notna().all()


@pytest.mark.parametrize("n_donors", [2, 4, 12])
def test_donors_shifts_make_no_module(n_donors):
    donor = np.arange(600) % n_donors
    adata = with_shifts(donor, donor=donor)
    assert modules_of(adata) == [PROGRAM]
    params = reloaded(adata, "h5ad").uns[KEY]["params"]
    assert params["donor_key"] == "donor"
    assert_same_result(adata, sv.tl.modules(adata, **params, copy=True), KEY)


def test_counting_cells_is_inherited():
    adata = with_shifts(DONOR // 3, donor=DONOR // 3, ill=DONOR < 6)
    assert len(modules_of(adata, resample_by=False)) > 1
    assert set(sv.tl.module_traits(adata, "ill")["test"]) == {"cells"}


def test_a_response_stays_but_the_shifts_of_paired_samples_go():
    adata = with_shifts(DONOR, donor=DONOR // 2, condition=DONOR % 2)
    adata.X[:, 20:40] += 4 * (DONOR % 2)[:, None]
    assert sorted(map(sorted, modules_of(adata))) == [
        sorted(PROGRAM),
        sorted(f"g{i}" for i in range(20, 40)),
    ]


def test_repeated_visits_make_no_module():
    assert modules_of(visits(0)) == [{f"g{i}" for i in range(15)}]


@pytest.mark.parametrize(("n_donors", "option"), [(12, "resample_by"), (3, "batch_key")])
def test_a_tree_of_genes_resamples_donors_or_centres_in_them(n_donors, option):
    donor = np.arange(600) % n_donors
    adata = with_shifts(donor, donor=donor)[:, :40].copy()
    expected = sv.tl.svhc(adata, **{option: "donor"}, copy=True)
    sv.tl.svhc(adata)
    assert_same_result(adata, expected, "svhc")
    assert_same_result(adata, sv.tl.svhc(adata, **adata.uns["svhc"]["params"], copy=True), "svhc")
