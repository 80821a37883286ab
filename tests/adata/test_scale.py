"""Counts and unlogged values are normalised for the analysis, and the user's data is kept."""

import anndata
import dask.array
import numpy as np
import pytest
import scanpy as sc
import simulations
from helpers import assert_same_result, named, normalised, reloaded, saved
from scipy import sparse

import svhc_sc as sv


def draw(level, n_rows):
    """Counts of uneven depth, whose first sixty genes are three programs."""
    rng = np.random.default_rng(0)
    log_rate = np.tile(rng.normal(level, 1.2, 240), (n_rows, 1))
    log_rate[:, :60] = level + 1 + rng.normal(0, 0.7, (n_rows, 3)).repeat(20, axis=1)
    depth = rng.lognormal(0, 0.4, (n_rows, 1))
    return rng.poisson(np.exp(log_rate) * depth).astype(np.float32)


CELLS = draw(-1, 300)
BULK = draw(5, 40)
QUICK = {"n_resamples": 64}


def tree(adata, **options):
    sv.tl.svhc(adata, **QUICK, **options)
    return adata


@pytest.mark.parametrize(
    "form",
    [
        np.array,
        sparse.csr_matrix,
        sparse.csc_array,
        lambda x: x.astype(np.int32),
        lambda x: dask.array.from_array(x, chunks=(70, 100)),
        lambda x: dask.array.from_array(x, chunks=(70, -1)).map_blocks(sparse.csr_matrix),
        np.log1p,
        lambda x: sparse.csr_matrix(np.log2(x + 1).round(3)),
        lambda x: x / x.sum(axis=1, keepdims=True) * np.median(x.sum(axis=1)),
    ],
)
def test_cells_are_normalised_as_scanpy_does(form):
    adata = named(form(CELLS))
    before = adata.X
    assert_same_result(tree(adata), tree(normalised(named(CELLS.copy()))), atol=0.02)
    assert adata.X is before
    assert "log1p" not in adata.uns


@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix])
def test_counts_on_disk(tmp_path, form):
    saved(named(form(CELLS)), tmp_path / "a.h5ad")
    adata = anndata.read_h5ad(tmp_path / "a.h5ad", backed="r")
    assert_same_result(tree(adata), tree(named(CELLS)), atol=0.02)
    adata.file.close()


@pytest.mark.parametrize("form", [np.array, np.log1p, sparse.csr_matrix])
def test_bulk_counts_are_normalised_as_normalize_bulk_does(form):
    counts = np.hstack([BULK, BULK[:, :5] % 2])  # the last are barely counted
    by_hand = sv.pp.normalize_bulk(named(counts), copy=True)
    assert_same_result(tree(named(form(counts))), tree(by_hand), atol=0.02)


@pytest.mark.parametrize("kind", ["plain", "holes", "background"])
def test_intensities_are_logged(kind):
    rng = np.random.default_rng(0)
    adata, truth = simulations.bulk(0, 80, n_genes=400)
    x = np.exp(adata.X + rng.normal(7, 2, 400) + rng.normal(0, 0.5, (80, 1)))
    if kind == "holes":
        x[rng.random(x.shape) < 0.05] = np.nan
    if kind == "background":
        x += rng.normal(0, 30, x.shape)
    found = sv.get.hubs(sv.tl.modules(named(x), copy=True)).values()
    assert len(found) == len(truth)
    assert all(max(len(set(genes) & set(x)) for genes in found) > 0.7 * len(x) for x in truth)


@pytest.mark.parametrize(
    "x",
    [
        normalised(named(CELLS.copy())).X,
        sc.pp.scale(normalised(named(CELLS.copy())).X),
        sv.pp.normalize_bulk(named(BULK), copy=True).X,
        sv.datasets.nested_factor_model().X,
        100 * sv.datasets.nested_factor_model().X + 1000,
        np.random.default_rng(0).integers(1, 8, (60, 40)),
        np.random.default_rng(0).binomial(2, 0.2, (60, 40)),
        CELLS[:, :12],
    ],
    ids=["logs", "scaled", "bulk logs", "model", "large", "scores", "genotypes", "few columns"],
)
def test_other_data_is_taken_as_it_is(x):
    assert_same_result(tree(named(x)), tree(named(x), normalize=False), atol=0)


def test_normalize_false_takes_counts_as_they_are():
    adata = tree(named(CELLS), normalize=False)
    lowest = 1 - np.triu(np.corrcoef(CELLS.T), 1).max()
    assert adata.uns["svhc"]["linkage"][0, 2] == pytest.approx(lowest, abs=1e-6)


@pytest.mark.parametrize("tool", [sv.tl.svhc, sv.tl.modules, sv.tl.populations])
def test_the_choice_is_said_in_one_line_and_stored(tool, log):
    adata = named(CELLS)
    tool(adata, key_added="found")
    summary = reloaded(adata, "h5ad").uns["found"]["study"]["summary"]
    assert "are counts" in summary
    assert log.getvalue().count(summary) == 1


def test_depth_alone_makes_no_module_and_no_population():
    rng = np.random.default_rng(0)
    mean = np.outer(np.repeat([1, 3], 20), rng.lognormal(5, 1.5, 600))
    counts = rng.poisson(mean * rng.gamma(20, 0.05, mean.shape))
    for x in (counts, np.log1p(counts)):
        assert not sv.get.hubs(sv.tl.modules(named(x), copy=True))
        assert len(sv.get.populations(sv.tl.populations(named(x), copy=True))) == 1


@pytest.mark.parametrize("since", ["nothing", "fewer genes", "normalised", "new data"])
def test_later_calls_inherit_the_scale(since):
    adata, by_hand = named(CELLS.copy()), normalised(named(CELLS.copy()))
    for each in (adata, by_hand):
        sv.tl.modules(each, **QUICK)
    sv.tl.score_modules(by_hand)
    if since == "fewer genes":
        adata = adata[:, :100].copy()
    if since == "normalised":
        normalised(adata)
    reference = None
    if since == "new data":
        reference, adata = by_hand, named(CELLS)
    sv.tl.score_modules(adata, reference=reference)
    expected = by_hand.obsm["svhc_modules_scores"]
    np.testing.assert_allclose(adata.obsm["svhc_modules_scores"], expected, atol=1e-4)
    if since != "new data":
        drawn = (
            sv.pl.svhc_heatmap(x, show=False)["heatmap_ax"].images[0] for x in (adata, by_hand)
        )
        np.testing.assert_allclose(*(image.get_array() for image in drawn), atol=1e-3)


def test_empty_cells_are_left_out(log):
    adata = tree(named(np.vstack([0 * CELLS[:50], CELLS])))
    assert_same_result(adata, tree(named(CELLS)), atol=0.02)
    assert "Left out 50" in log.getvalue()


def test_markers_come_from_the_logs_and_not_from_scaled_values():
    adata = sv.datasets.blood()
    sv.tl.populations(adata, "cell_type")
    of_counts = sv.get.populations(adata)["markers"].tolist()
    adata.raw = normalised(adata).copy()
    assert sv.get.populations(adata)["markers"].tolist() == of_counts
    adata = adata[:, ::2].copy()
    adata.X = sc.pp.scale(adata.X.toarray())
    assert sv.get.populations(adata)["markers"].tolist() == of_counts


def test_a_small_panel_of_intensities_is_only_logged():
    x = np.exp(sv.datasets.nested_factor_model(30).X + 5)
    assert_same_result(tree(named(x)), tree(named(np.log1p(x))), atol=0.02)
