"""Genes that a run cannot use."""

import pytest
from helpers import assert_same_result, block_values, named

import svhc_sc as sv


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
