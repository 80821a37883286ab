"""Input that would give a quietly worse answer."""

import numpy as np
import pytest
import simulations
from helpers import assert_same_result, block_values, named
from scipy import sparse

import svhc_sc as sv

LOGS = simulations.bulk(0, 60, n_genes=200)[0].X
LEVELS = np.random.default_rng(0).normal(3, 2, 200)
UNLOGGED = {
    "noisy": np.exp(1.5 * LOGS + 3),
    "steady genes at many levels": np.exp(0.1 * LOGS + LEVELS),
    "sparse": sparse.csr_matrix(np.expm1(2 * np.maximum(LOGS - 1, 0))),
}


@pytest.mark.parametrize("kind", UNLOGGED)
def test_data_without_a_log_is_named(kind):
    adata = named(UNLOGGED[kind].copy(), group=np.arange(60) % 4)
    for options in ({}, {"axis": "obs"}, {"axis": "obs", "groupby": "group"}):
        with pytest.warns(UserWarning, match="without a log.*log1p"):
            sv.tl.svhc(adata, n_resamples=64, **options)
    sv.tl.modules(adata, metric="spearman", n_resamples=64)
    adata.X = np.log1p(adata.X)
    sv.tl.modules(adata, n_resamples=64)


def test_large_values_alone_are_no_fault():
    assert len(sv.get.hubs(sv.tl.modules(named(100 * LOGS + 1000), copy=True))) == 3


@pytest.mark.parametrize("tool", [sv.tl.svhc, sv.tl.modules])
def test_genes_that_are_only_in_raw_are_named(tool, log):
    adata = named(block_values())
    adata.raw = adata.copy()
    adata = adata[:, :10].copy()
    expected = tool(adata, key_added="found", copy=True)
    adata.X = block_values(seed=1)[:, :10]  # so that X cannot pass for `.raw`
    with pytest.warns(UserWarning, match="14 genes that are only in `.raw`.*to_adata"):
        tool(adata, use="raw", mask_var=None)
    tool(adata, use="raw", key_added="found")
    assert "only in `.raw`" in log.getvalue()
    assert_same_result(adata, expected, "found")
