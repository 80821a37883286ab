"""Hidden donors and depth are told from the data's structure, whatever the columns are called."""

import numpy as np
import pytest
from helpers import named, normalised

import svhc_sc as sv

SETS = {f"set{k}": [f"g{5 * k + place}" for place in range(5)] for k in range(8)}


def scored(scores, **obs):
    noise = np.random.default_rng(0).normal(0, 0.3, (len(scores), 40))
    return sv.tl.score_modules(
        named(scores.repeat(5, axis=1) + noise, **obs), reference=SETS, copy=True
    )


def with_donors(donor, spread, **obs):
    rng = np.random.default_rng(1)
    scores = rng.normal(0, spread, (donor.max() + 1, 8))[donor] + rng.normal(size=(len(donor), 8))
    return scored(scores, **obs)


@pytest.mark.parametrize("name", ["patient", "cell_type"])
@pytest.mark.parametrize(
    ("donor", "spread"),
    [
        (np.arange(600) // 50, 0.0),
        (np.arange(600) % 12, 0.3),
        (np.arange(600) % 12, 3.0),
        (np.arange(80) % 20, 2.0),
        (np.arange(60) % 30, 2.0),
        (np.arange(400) // 100, 0.3),
    ],
    ids=["stored together", "cells", "unlike donors", "four visits", "two visits", "four donors"],
)
def test_cells_taken_for_donors_are_named(name, donor, spread):
    traits = {"state": donor % 2 == 0, "age": np.sqrt(donor + 0.5)}
    for labels in (donor, donor.astype(str)):
        adata = with_donors(donor, spread, **traits, **{name: labels})
        with pytest.warns(UserWarning, match=f"'state', 'age' are constant.*donor_key='{name}'"):
            sv.tl.module_traits(adata, list(traits))


def test_groups_that_do_not_matter_raise_no_warning():
    donor = np.arange(80) % 20
    adata = with_donors(donor, 0.0, patient=donor, ill=donor < 10)
    assert set(sv.tl.module_traits(adata, "ill")["test"]) == {"cells"}


def test_a_factorial_design_has_no_donors():
    group = np.arange(36) // 3
    obs = {"sample": group.astype(str), "strain": group < 6, "time": 15 * (group % 6)}
    assert len(sv.tl.module_traits(with_donors(group, 2.0, **obs), ["strain", "time"])) == 16


@pytest.mark.parametrize("kind", [np.arange(800) % 8, np.arange(800) // 100])
def test_cell_types_are_neither_donors_nor_depth(kind):
    rng, lineage = np.random.default_rng(0), kind // 4
    programs = np.column_stack([np.eye(2)[lineage], np.eye(8)[kind][:, :6]])
    depth = np.exp(7 + lineage + rng.normal(0, 0.2, 800))
    obs = {"sample": kind.astype(str), "condition": lineage == 1, "total_counts": depth}
    adata = scored(4 * programs + rng.normal(size=(800, 8)), **obs)
    assert sv.tl.module_traits(adata, ["condition", "sample"])["depth_effect"].max() > 0.9


def test_scanpys_clusters_are_no_donors():
    cluster = np.arange(600) % 12
    adata = with_donors(cluster, 0.5, leiden=cluster.astype(str), naive=cluster < 6)
    adata.uns["leiden"] = {"params": {"resolution": 1}}
    assert len(sv.tl.module_traits(adata, "naive")) == 8


@pytest.mark.parametrize("name", ["case", "tumor_type", "prostate_cancer", "cluster"])
@pytest.mark.parametrize("options", [{"donor_key": "donor"}, {}])
def test_a_trait_that_is_depth_is_named(name, options):
    rng, donor = np.random.default_rng(0), np.arange(1200) % 12
    counts = rng.poisson(np.outer(np.where(donor < 6, 0.3, 1.0), rng.lognormal(size=300)))
    obs = {"total_counts": counts.sum(axis=1), name: donor < 6, "sex": donor % 2 == 0}
    adata = normalised(
        named(counts.astype(np.float32), **obs, **dict.fromkeys(options.values(), donor))
    )
    sv.tl.score_modules(adata, reference={"set": adata.var_names[:40]})
    with pytest.warns(
        UserWarning, match=rf"depth differs with '{name}' \(3.3-fold\)\. .*downsample"
    ):
        table = sv.tl.module_traits(adata, [name, "sex", "total_counts"], **options)
    assert (table["depth_pvalue_adj"][:2] < 0.001).tolist() == [True, False]
