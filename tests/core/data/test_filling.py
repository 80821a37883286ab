"""missing="mean"."""

import anndata
import dask.array as da
import literal
import numpy as np
import pytest
from helpers import assert_same_result, block_values, named, untouched
from scipy import sparse

import svhc_sc as sv
from svhc_sc._adata import messages as progress
from svhc_sc._core.validation import clades as feasibility

BATCH, AGE = np.arange(240) % 3, np.random.default_rng(1).normal(size=240)


@pytest.fixture
def holed():
    x = block_values() + np.outer(BATCH, np.arange(24) % 2)
    x[np.random.default_rng(0).random(x.shape) < 0.05] = np.nan
    return x


@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix, lambda x: da.from_array(x, (70, 9))])
@pytest.mark.parametrize(
    "options", [{}, {"batch_key": "b"}, {"batch_key": "b", "covariates": "age"}]
)
def test_it_equals_filling_in_the_fit(holed, form, options):
    terms = [BATCH[:, None] == np.arange(3)] if options else [np.ones((240, 1))]
    terms = np.column_stack([*terms, *[AGE] * ("covariates" in options)]).astype(float)
    full = holed.copy()
    for column in full.T:
        known = ~np.isnan(column)
        column[~known] = terms[~known] @ np.linalg.lstsq(terms[known], column[known], rcond=None)[0]
    ours, theirs = (named(x, b=BATCH, age=AGE) for x in (form(holed), full))
    keep = np.arange(24) != 3
    sv.tl.svhc(ours, missing="mean", mask_var=keep, **options)
    assert_same_result(ours, sv.tl.svhc(theirs, mask_var=keep, copy=True, **options))


def test_it_streams_and_leaves_the_data_alone(holed, tmp_path):
    adata = named(holed)
    with untouched(adata):
        expected = sv.tl.svhc(adata, missing="mean", holdout=0.5, copy=True)
    adata.write_h5ad(tmp_path / "a.h5ad")
    backed = anndata.read_h5ad(tmp_path / "a.h5ad", backed="r")
    with pytest.raises(ValueError, match="missing='mean'"):
        sv.tl.svhc(backed)
    sv.tl.svhc(backed, **expected.uns["svhc"]["params"])
    assert_same_result(backed, expected)


def test_it_serves_any_metric(holed):
    adata = sv.tl.svhc(named(holed), metric="spearman", missing="mean", n_resamples=40, copy=True)
    full = np.where(np.isnan(holed), np.nanmean(holed, axis=0), holed)
    np.testing.assert_allclose(adata.uns["svhc"]["linkage"], literal.tree(full, "spearman"))


@pytest.mark.parametrize("method", ["average", "complete"])
def test_a_slow_run_names_it_if_it_would_help(holed, log, monkeypatch, method):
    monkeypatch.setattr(progress, "_SLOW_SECONDS", 0)
    monkeypatch.setattr(feasibility, "_QUICK_PRODUCTS", 0)
    sv.tl.svhc(named(holed), method=method, n_resamples=40)
    assert "expect this to take" in log.getvalue()
    assert ("missing='mean'" in log.getvalue()) == (method == "average")
