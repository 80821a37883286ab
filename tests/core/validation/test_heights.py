"""The fast routes against the literal method, on the same resample counts."""

import warnings
from itertools import product
from unittest import mock

import joblib
import literal
import numpy as np
import pytest
from helpers import SEEDS, block_values, counts_of, named
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import sparse

import svhc_sc as sv
from svhc_sc._core.data import matrix
from svhc_sc._core.data.resampling import Design
from svhc_sc._core.validation import heights as routes


def random_values(seed, n_records, n_elements, density):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n_records, n_elements)) + rng.normal(size=(n_records, 1))
    x *= rng.random(x.shape) < density
    x[rng.integers(n_records, size=n_elements), np.arange(n_elements)] = rng.normal(size=n_elements)
    return x


_LITERAL_HEIGHTS = {}


def literal_heights(x, linkage, *arguments):
    """They are slow, and the same for each storage and precision, so they are remembered."""
    arguments = (x, linkage[:, :2], *arguments)
    key = joblib.hash(arguments)
    if key not in _LITERAL_HEIGHTS:
        _LITERAL_HEIGHTS[key] = literal.resampled_heights(*arguments)
    return _LITERAL_HEIGHTS[key]


def compare(
    x, form, *, axis="var", metric="pearson", method="average", batch=None, covariates=None, n=8
):
    """Our heights and the literal ones, for elements in the columns of x."""
    adata = named(form(x)) if axis == "var" else named(form(x.T))
    if batch is not None:
        adata.obs["batch"] = batch
    batch_key = None if batch is None else "batch"
    names = [] if covariates is None else [f"c{k}" for k in range(covariates.shape[1])]
    for k, name in enumerate(names):
        adata.obs[name] = covariates[:, k]
    options = {"metric": metric, "method": method, "batch_key": batch_key, "covariates": names}
    options["n_jobs"] = 1  # the heights are drawn after the call, whose threads have ended
    with (
        mock.patch.object(routes, "resampled_heights", side_effect=InterruptedError) as spy,
        warnings.catch_warnings(action="ignore"),
        pytest.raises(InterruptedError),
    ):
        sv.tl.svhc(adata, axis, n_resamples=n, rng=1, zero_center=False, normalize=False, **options)
    (tested,) = spy.call_args.args
    assert tested.tree.n_leaves == x.shape[1]
    ours = np.hstack([block.heights for block in routes.resampled_heights(tested)])
    counts, linkage = counts_of(tested.checked.design, 1, n), tested.tree.linkage
    observed = literal_heights(x, linkage, np.ones((len(x), 1)), metric, method, batch, covariates)
    np.testing.assert_allclose(tested.tree.height, observed[:, 0], atol=1e-7)
    return ours, literal_heights(x, linkage, counts, metric, method, batch, covariates)


@pytest.mark.parametrize("axis", ["var", "obs"])
@given(
    seed=SEEDS,
    n_records=st.integers(5, 70),
    n_elements=st.integers(3, 24),
    density=st.sampled_from([0.05, 0.3, 1]),
    tile=st.sampled_from([16, 1024]),
)
def test_fast_kernel_equals_the_paper(axis, seed, n_records, n_elements, density, tile):
    x = random_values(seed, n_records, n_elements, density)
    for form, double in product([np.array, sparse.csr_matrix], [False, True]):
        with (
            mock.patch.object(matrix, "TILE_RECORDS", tile),
            mock.patch.object(routes, "_TIGHT", 3 if double else routes._TIGHT),
        ):
            ours, expected = compare(x, form, axis=axis, n=4)
        np.testing.assert_allclose(ours, expected, atol=1e-9 if double else 2e-5)


@pytest.mark.parametrize("missing", [0, 0.1])
@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix])
@pytest.mark.parametrize("method", ["average", "complete", "single", "ward"])
@pytest.mark.parametrize("metric", literal.METRICS)
def test_every_metric_and_linkage(metric, method, form, missing):
    x = random_values(3, 60, 7, 0.25).round(1) * 1.01  # ties, negative values and zeros
    x[np.random.default_rng(0).random(x.shape) < missing] = np.nan
    ours, expected = compare(x, form, metric=metric, method=method, n=3)
    np.testing.assert_allclose(ours, expected, atol=1e-5)
    adata = named(form(x))
    sv.tl.svhc(adata, metric=metric, method=method, n_resamples=40)
    heights = literal.tree(x, metric, method)[:, 2]
    np.testing.assert_allclose(adata.uns["svhc"]["linkage"][:, 2], heights, atol=1e-7)


@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix])
@pytest.mark.parametrize(
    ("metric", "method", "missing"),
    [
        ("pearson", "average", 0),
        ("pearson", "average", 0.05),
        ("pearson", "complete", 0),
        ("cosine", "average", 0),
        ("euclidean", "ward", 0),
        ("euclidean", "single", 0.05),
    ],
)
@pytest.mark.parametrize("n_covariates", [0, 2])
def test_batches_and_covariates_are_taken_out(form, metric, method, missing, n_covariates):
    rng = np.random.default_rng(0)
    batch = rng.integers(3, size=90)
    x = random_values(5, 90, 7, 0.25) * (1 + batch[:, None])
    x[:, 0] += 50 * batch
    covariates = rng.normal(size=(90, n_covariates)) + batch[:, None]
    x[:, 1:3] += 3 * covariates.sum(axis=1, keepdims=True)
    x[rng.random(x.shape) < missing] = np.nan
    if metric == "pearson" and not missing:
        x[:, 5:] = 0
        x[7, 5:] = 1, 2  # absent from a third of the resamples
    ours, expected = compare(
        x, form, metric=metric, method=method, batch=batch, covariates=covariates
    )
    np.testing.assert_allclose(ours, expected, atol=1e-5)


@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix])
def test_missing_values_across_panels(form):
    x = random_values(1, 25, 140, 0.35)
    x[np.random.default_rng(0).random(x.shape) < 0.15] = np.nan
    x[:3] = np.random.default_rng(1).normal(size=(3, 140))
    np.testing.assert_allclose(*compare(x, form, n=1), atol=1e-7)


def test_an_outlier_does_not_hide_the_rest():
    x = random_values(2, 40, 5, 1)
    x[0, 1], x[1, 1] = 1e5, -1e5
    np.testing.assert_allclose(*compare(x, np.array, n=20), atol=1e-6)


@pytest.mark.filterwarnings("ignore:pvalue=.count. can validate")
@given(seed=SEEDS)
def test_count_is_the_share_of_closed_gaps(seed):
    x = random_values(seed, 30, 5, 1)
    adata = named(x)
    sv.tl.svhc(adata, pvalue="count", n_resamples=40, rng=seed)
    linkage, clades = adata.uns["svhc"]["linkage"], adata.uns["svhc"]["clades"][:-1]
    counts = counts_of(Design.of(np.zeros(30, int), None), seed, 40)
    heights = literal.resampled_heights(x, linkage, counts)
    gaps = heights[literal.parents(linkage)] - heights[:-1]
    assume(np.abs(gaps).min() > 1e-5)
    np.testing.assert_array_equal(clades["pvalue"], (gaps <= 0).mean(axis=1))
    np.testing.assert_allclose(clades["gap_se"], gaps.std(axis=1, ddof=1), atol=1e-5)


def test_bootstrap_differs_from_count_only_at_zero():
    adata = named(block_values())
    sv.tl.svhc(adata)
    sv.tl.svhc(adata, pvalue="count", key_added="count")
    resolved, count = (adata.uns[key]["clades"]["pvalue"][:-1] for key in ("svhc", "count"))
    assert 0 < (count == 0).sum() < len(count)
    np.testing.assert_array_equal(resolved[count > 0], count[count > 0])
    assert resolved[count == 0].between(0, 0.001, inclusive="right").all()
