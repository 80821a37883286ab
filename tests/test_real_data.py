"""Against the peers' reference outputs and known biology. Skipped where the data is absent."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from helpers import lung, prepared, shared

import svhc_sc as sv

PROGRAMS = {
    "platelet": {"PPBP", "PF4", "GNG11"},
    "NK": {"NKG7", "GZMB", "PRF1", "GNLY"},
    "B cell": {"CD79A", "CD79B", "MS4A1"},
    "MHC class II": {"HLA-DRA", "HLA-DRB1", "HLA-DPA1"},
    "classical monocyte": {"S100A8", "S100A9", "LYZ", "FCN1"},
    "ribosomal": {"RPL13", "RPS12", "RPL3"},
    "interferon": {"ISG15", "IFIT1", "IFIT3"},
    "immediate early": {"FOS", "JUN", "JUNB", "DUSP1"},
}


@pytest.fixture(scope="module")
def _pbmc():
    adata = prepared("pbmc3k")
    sv.tl.modules(adata)
    return adata


@pytest.fixture
def pbmc(_pbmc):
    """With its modules."""
    return _pbmc.copy()


def beside_reference(adata, names, file):
    """Our clades and the reference's, row by row, without the root."""
    reference = pd.read_csv(shared(f"reference/{file}.csv"))
    reference.index = [frozenset(names[list(map(int, x.split()))]) for x in reference["members"]]
    ours = sv.get.clades(adata)[:-1]
    ours.index = ours["members"].map(frozenset)
    assert set(ours.index) == set(reference.index) - {frozenset(names)}
    return ours.reset_index(drop=True), reference.loc[list(ours.index)].reset_index(drop=True)


@pytest.mark.parametrize(
    ("axis", "kind"), [("obs", "tissues"), pytest.param("var", "genes", marks=pytest.mark.slow)]
)
def test_lung_matches_the_authors_package(axis, kind):
    adata = lung()
    # The genes have only 73 records, among which the paper's count is too sure.
    with pytest.warns(match="fail the calibrated test") if axis == "var" else nullcontext():
        sv.tl.svhc(adata, axis, zero_center=False, pvalue="count", n_resamples=2000)
    ours, theirs = beside_reference(adata, getattr(adata, axis).index, f"lung_{kind}_svhc")
    assert (ours["pvalue"] - theirs["pvalue"]).abs().max() <= 0.06


@pytest.mark.slow
def test_lung_matches_pvclust():
    adata = lung()
    sv.tl.svhc(adata, "obs", zero_center=False, pvalue="au", correction=None)
    ours, theirs = beside_reference(adata, adata.obs_names, "lung_tissues_pvclust")
    np.testing.assert_allclose(ours["height"], theirs["height"], atol=1e-9)
    assert (ours["au"] - theirs["au"]).abs().mean() <= 0.03
    assert (ours["bp"] - theirs["bp"]).abs().mean() <= 0.006
    assert (ours["si"] - theirs["si"]).abs().mean() <= 0.05
    assert (ours["au_se"] - theirs["se_au"]).abs().median() <= 0.002


def labels_of(adata, key, programs):
    labels = [adata.var.loc[sorted(PROGRAMS[name]), key].unique().tolist() for name in programs]
    assert all(len(own) == 1 and own != ["unassigned"] for own in labels), labels
    return {own[0] for own in labels}


def test_flat_partition_of_pbmc_shows_cell_types(pbmc):
    sv.tl.svhc(pbmc)
    assert len(labels_of(pbmc, "svhc", ["NK", "B cell", "classical monocyte"])) == 3
    assert max(map(len, sv.get.clusters(pbmc, flat=True).values())) < 100


def test_each_program_of_pbmc_is_a_module_with_any_seed(pbmc):
    assert sv.get.hubs(sv.tl.modules(pbmc, rng=1, n_jobs=2, copy=True)) == sv.get.hubs(pbmc)
    assert len(labels_of(pbmc, "svhc_modules", PROGRAMS)) == len(PROGRAMS)
    assert max(map(len, sv.get.hubs(pbmc).values())) <= 200


@pytest.mark.parametrize("resample_by", [None, "donor"])
def test_interferon_response_follows_the_condition(resample_by):
    kang = prepared("kang_ifnb_2k")
    sv.tl.modules(kang, resample_by=resample_by)
    table = sv.tl.module_traits(kang, "condition", donor_key="donor").set_index("module")
    row = table.loc[kang.var.loc["ISG15", "svhc_modules"]]
    assert (row["test"], row["n"], row["level"]) == ("donors, paired", 8, "stim")
    assert row["effect"] > 0.8
    assert row["pvalue_adj"] < 0.001


def test_cell_types_have_a_tree_and_random_groups_have_none(pbmc):
    sv.tl.svhc(pbmc, "obs", groupby="cell_type")
    assert len(sv.get.clusters(pbmc)) == 7
    one = pbmc[pbmc.obs["cell_type"] == "Naive CD4 T"].copy()
    for seed in range(5):
        one.obs["random"] = np.random.default_rng(seed).geometric(0.4, one.n_obs).clip(max=8)
        assert not sv.get.clusters(sv.tl.svhc(one, "obs", groupby="random", copy=True))


def test_the_default_traits_raise_no_warning(pbmc):
    assert sv.tl.module_traits(pbmc)["pvalue_adj"].min() < 1e-100
