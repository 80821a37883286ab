"""Against what the authors' svhc 0.42 and pvclust 2.2-0 gave for a simulated table."""

import json

import numpy as np
import pandas as pd
from helpers import DATA, named

import svhc_sc as sv

PEERS = json.loads((DATA / "peers.json").read_text())


def our_clades(**options):
    adata = named(np.array(PEERS["x"]))
    sv.tl.svhc(adata, **options)
    return sv.get.clades(adata)[:-1]  # without the root


def test_the_counted_pvalues_are_the_authors():
    ours = our_clades(pvalue="count", n_resamples=10_000)
    theirs = {frozenset(f"g{i}" for i in members): pvalue for members, pvalue in PEERS["svhc"]}
    expected = ours["members"].map(frozenset).map(theirs)
    assert expected.between(0.05, 0.5).sum() >= 5
    np.testing.assert_allclose(ours["pvalue"], expected, atol=0.025)


def test_the_multiscale_values_are_those_of_pvclust():
    ours = our_clades(pvalue="au", correction=None).reset_index(drop=True)
    theirs = pd.DataFrame(PEERS["pvclust"])[:-1]
    np.testing.assert_allclose(ours["height"], theirs["height"], atol=1e-9)
    assert theirs["au"].between(0.5, 0.95).sum() >= 5
    assert (ours["au"] - theirs["au"]).abs().mean() <= 0.03
    assert (ours["bp"] - theirs["bp"]).abs().mean() <= 0.01
    assert (ours["si"] - theirs["si"]).abs().mean() <= 0.05
