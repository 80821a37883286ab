"""Each step of the search, against its plain definition."""

from dataclasses import replace

import literal
import numpy as np
import pytest
from helpers import SEEDS, block_values
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from svhc_sc._core.data.matrix import Matrix
from svhc_sc._core.data.prepare import Input, check_matrix
from svhc_sc._core.data.resampling import Design
from svhc_sc._core.kernels.linkage import average_linkage
from svhc_sc._core.modules import cores as screen
from svhc_sc._core.modules import settings
from svhc_sc._core.modules.confirm import Hypotheses, SplitPvalues, combine_splits, held_out_pvalues
from svhc_sc._core.modules.cores import Cores, Factors, equal_weights
from svhc_sc._core.modules.sums import FoldResiduals, FoldSums, Splits
from svhc_sc._core.runtime.workers import Workers
from svhc_sc._core.trees.tree import from_merges
from svhc_sc._core.validation.options import Options

WORKERS = Workers()


def checked_and_split(x, batch=None, covariates=None, donor=None):
    matrix = Matrix.of(x, *map(np.arange, x.shape))
    if batch is not None:
        matrix = replace(matrix, batch=batch, covariates=covariates)
    checked = check_matrix(Input(matrix, matrix.columns, batch is not None, donor), WORKERS)
    return checked, Splits.draw(checked.design, 0.5, 0)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
@given(
    seed=SEEDS,
    n_batches=st.integers(1, 4),
    n_terms=st.integers(0, 2),
    shift=st.sampled_from([0, 1e3]),
    n_cells=st.sampled_from([settings.MOST_CELLS_KEPT, 150]),
)
def test_correlations_in_some_folds_are_those_of_their_residuals(
    form, seed, n_batches, n_terms, shift, n_cells
):
    rng = np.random.default_rng(seed)
    x = block_values(n_cells, seed=seed)
    batch = np.arange(n_cells) % n_batches
    terms = rng.normal(size=(n_cells, n_terms))
    x[:, 1] += shift * batch + terms.sum(axis=1)
    checked, splits = checked_and_split(form(x), batch, terms)
    sums = FoldSums.of(checked, splits, WORKERS)
    cells = splits.held_out[0, splits.fold]
    weights = equal_weights([np.arange(6, 10), np.arange(12, 15)], 24).toarray().T
    scores = x * checked.for_correlation().scale @ weights
    for these, given_terms in (
        (sums, terms),
        (sums.with_scores(weights, WORKERS), np.hstack([terms, scores])),
    ):
        residuals = FoldResiduals.of(these, splits.held_out[0])
        expected = np.corrcoef(literal.residuals(x[cells], batch[cells], given_terms[cells]).T)
        np.testing.assert_allclose(
            residuals.correlations(np.arange(1, 24, 2)), expected[1::2, 1::2], atol=1e-4
        )
        assert residuals.degrees_of_freedom == cells.sum() - n_batches - given_terms.shape[1]
        loadings = residuals.outlier_loadings
        left = np.sqrt(1 - loadings**2)
        beyond = (expected - np.outer(loadings, loadings)) / np.outer(left, left)
        beyond -= 3 / np.sqrt(9 + residuals.degrees_of_freedom)
        np.fill_diagonal(beyond, -1)
        counts = screen.count_partners(residuals, np.ones(24, bool))
        assert ((beyond > 1e-3).sum(axis=1) <= counts).all()
        assert (counts <= (beyond > -1e-3).sum(axis=1)).all()
        loadings = residuals.outlier_loadings_for(2)
        beyond = (
            expected - np.outer(loadings, loadings) - 4 / np.sqrt(16 + residuals.degrees_of_freedom)
        )
        excess = np.maximum(beyond, 0).sum(axis=1) - np.maximum(beyond.diagonal(), 0)
        np.testing.assert_allclose(screen.strong_partners(residuals, 4, 24)[1], excess, atol=1e-3)


@given(seed=SEEDS, n=st.integers(2, 150))
def test_average_linkage_is_scipys(seed, n):
    r = np.corrcoef(np.random.default_rng(seed).normal(size=(n, 12)))
    children, between = average_linkage(r.copy())
    expected = hierarchy.linkage(squareform(1 - r, checks=False), "average")
    np.testing.assert_allclose(from_merges(children, 1 - between).linkage, expected, atol=1e-12)


@given(seed=SEEDS, n=st.integers(2, 60))
def test_average_linkage_merges_at_the_mean_similarity_among_ties(seed, n):
    r = squareform(np.random.default_rng(seed).integers(3, size=n * (n - 1) // 2) / 3)
    children, between = average_linkage(r.astype(np.float32))
    members = [[leaf] for leaf in range(n)]
    for (left, right), similarity in zip(children, between, strict=True):
        assert np.isclose(similarity, r[np.ix_(members[left], members[right])].mean(), atol=1e-6)
        members.append(members[left] + members[right])
    assert sorted(members[-1]) == list(range(n))


def test_factors_correlate_as_they_were_made_to():
    loadings = np.zeros((12, 2))
    loadings[:4, 0], loadings[4:, 1] = 0.3, 0.8
    r = loadings @ [[1, 0.6], [0.6, 1]] @ loadings.T
    np.fill_diagonal(r, 1)
    factors = Factors.of(r, equal_weights([np.arange(4), np.arange(4, 9), np.arange(7, 12)], 12))
    np.testing.assert_allclose(
        factors.correlations(factors), [[1, 0.6, 0.6], [0.6, 1, 1], [0.6, 1, 1]]
    )


@given(seed=SEEDS, n_donors=st.integers(7, 500), holdout=st.floats(0.3, 0.7))
def test_a_split_holds_out_whole_donors(seed, n_donors, holdout):
    donor = np.arange(2 * n_donors) % n_donors
    splits = Splits.draw(Design.of(np.zeros_like(donor), donor), holdout, seed)
    held = splits.held_out[:, splits.fold]
    np.testing.assert_array_equal(held[:, :n_donors], held[:, n_donors:])
    np.testing.assert_allclose(
        splits.held_out.mean(axis=1), holdout, atol=0.5 / splits.n_folds + 1e-9
    )
    assert set(splits.block[held[0]]) == set(splits.held_out_blocks(0))


@pytest.mark.parametrize("most_cells_kept", [0, 1000])
def test_a_splits_screen_does_not_see_its_held_out_records(monkeypatch, most_cells_kept):
    monkeypatch.setattr(settings, "MOST_CELLS_KEPT", most_cells_kept)
    monkeypatch.setattr(settings, "MOST_SEARCHED", 25)
    monkeypatch.setattr(screen, "_BLOCK_BYTES", 5000)
    x = block_values(n_noise=12)
    checked, splits = checked_and_split(x)
    before = screen.screen_all_genes(checked, splits, 5, WORKERS)
    held = splits.held_out[0, splits.fold]
    x[held, 18:24] = 3 * x[held, :1]
    after = screen.screen_all_genes(checked_and_split(x)[0], splits, 5, WORKERS)
    assert before.by_split[0].tolist() == after.by_split[0].tolist() == [True] * 18 + [False] * 12
    assert after.in_all_cells[18:24].all()


def pvalues_of_sets(x, rival, **design):
    """Of each five columns in turn, in the first split."""
    checked, splits = checked_and_split(x, **design)
    cores = Cores(list(np.arange(x.shape[1]).reshape(-1, 5)), rival)
    test = Hypotheses.of(
        0, cores, FoldResiduals.of(FoldSums.of(checked, splits, WORKERS), splits.held_out[0])
    )
    options = Options(300, 0.05, "bh", 0.5, 0)
    return held_out_pvalues(checked, splits, [test], np.empty((x.shape[1], 0)), options, WORKERS)[0]


@pytest.mark.parametrize("design", ["24", "1000", "skewed", "covariates", "pairs", "8 donors"])
def test_held_out_pvalues_hold_at_the_edge_of_the_null(design):
    """Every set has the largest correlation that the null allows."""
    pvalues = []
    for seed in range(4):
        rng, n = np.random.default_rng(seed), {"24": 24, "covariates": 60}.get(design, 1000)
        x = rng.normal(size=(n, 1000)) + rng.normal(0, (0.02 / 0.98) ** 0.5, (n, 200)).repeat(5, 1)
        options = {}
        if design == "skewed":
            x *= x > 1.5
        elif design == "8 donors":
            options["donor"] = np.arange(n) % 8
            x += rng.normal(size=(8, 1000))[options["donor"]]
        elif design in ("covariates", "pairs"):
            terms = rng.normal(size=(n, 8))
            options = {
                "batch": np.arange(n) // (2 if design == "pairs" else 20),
                "covariates": terms,
            }
            x += terms @ rng.normal(size=(8, 1000))
        pvalues += list(pvalues_of_sets(x, np.arange(200), **options))
    assert np.mean(np.array(pvalues) <= 0.05) <= 0.07
    assert np.mean(np.array(pvalues) <= 0.005) <= 0.0125


@pytest.mark.parametrize(("alike", "least", "most"), [(1, 0, 0.08), (0.7, 0.95, 1)])
def test_a_set_is_validated_only_if_it_differs_from_its_rival(alike, least, most):
    rng = np.random.default_rng(0)
    factors = rng.multivariate_normal([0, 0], [[1, alike], [alike, 1]], (400, 150)).reshape(400, -1)
    x = rng.normal(size=(400, 1500)) + factors.repeat(5, axis=1)
    pvalues = pvalues_of_sets(x, np.arange(300) // 2 * 2)
    assert (pvalues[::2] < 1e-6).all()
    assert least <= np.mean(pvalues[1::2] <= 0.05) <= most


@pytest.mark.parametrize("dependence", [0, 0.7, 1])
def test_the_combined_pvalue_holds_however_the_splits_depend_on_each_other(dependence):
    rng = np.random.default_rng(0)
    z = dependence * rng.normal(size=(1000, 1)) + np.sqrt(1 - dependence**2) * rng.normal(
        size=(1000, 16)
    )
    runs = [
        [SplitPvalues(np.ones((1, 1)), p, p) for p in run[:, None]] for run in stats.norm.cdf(z)
    ]
    combined = np.array([combine_splits(by_split, 1, 0.05).pvalue_adj[0] for by_split in runs])
    np.testing.assert_allclose(combined, np.minimum(4 * np.sort(stats.norm.cdf(z))[:, 3], 1))
    assert np.mean(combined <= 0.05) <= 0.05


def test_a_core_supports_one_module_only():
    pvalue = np.array([1e-4])
    by_split = [SplitPvalues(np.array([[0.1], [0.9], [0.95]]), pvalue, pvalue)] * 6
    without_cores = SplitPvalues(np.empty((3, 0)), pvalue[:0], pvalue[:0])
    combined = combine_splits([*by_split, without_cores] * 2, 3, 0.05)
    np.testing.assert_allclose(combined.pvalue_adj, [1, 4e-4, 1])
    np.testing.assert_allclose(combined.support, [0, 6 / 7, 0])
