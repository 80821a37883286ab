"""Data and comparisons that several test files use."""

from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
import zarr
from anndata import AnnData
from hypothesis import strategies as st
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.text import Text

import svhc_sc as sv
from svhc_sc._cli import main
from svhc_sc._core.data.resampling import n_blocks

DATA = Path(__file__).parent / "data"
SHARED = Path(__file__).parents[2] / "shared"
SEEDS = st.integers(0, 2**32)
BLOCKS = [{f"g{i}" for i in range(start, start + 6)} for start in (0, 6, 12)]


def shared(name):
    if not (SHARED / name).exists():
        pytest.skip(f"../shared/{name} is absent")
    return SHARED / name


def run(*words):
    """The command's exit status."""
    return main([str(word) for word in words])


def lung():
    return AnnData(pd.read_csv(shared("data/lung.csv"), index_col=0).T)


def normalised(adata):
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    return adata


def prepared(name):
    adata = anndata.read_h5ad(shared(f"data/{name}.h5ad"))
    sc.pp.filter_genes(adata, min_cells=10)
    sc.pp.highly_variable_genes(normalised(adata), n_top_genes=2000, subset=True)
    return adata


def named(x, **obs):
    return AnnData(
        x,
        obs=pd.DataFrame(obs, index=[f"c{i}" for i in range(x.shape[0])]),
        var=pd.DataFrame(index=[f"g{i}" for i in range(x.shape[1])]),
    )


def block_values(n_records=240, n_noise=6, seed=0):
    """Three blocks of six elements, then noise. About two thirds of the values are zero."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n_records, 18 + n_noise))
    x[:, :18] += 1.5 * rng.normal(size=(n_records, 3)).repeat(6, axis=1)
    return np.maximum(x - 0.7, 0)


def expression(n_genes=60, n_samples=6, seed=0):
    """Bulk counts, with genes in rows."""
    rng = np.random.default_rng(seed)
    mean = rng.lognormal(5, 1.5, (n_genes, 1)) * rng.lognormal(0, 0.3, (n_genes, n_samples))
    genes = [f"ENSG{index:011}" for index in range(n_genes)]
    return pd.DataFrame(rng.poisson(mean), genes, [f"S{k + 1}" for k in range(n_samples)])


def assert_holds(adata, table):
    """`table` has genes in rows."""
    assert (list(adata.var_names), list(adata.obs_names)) == (list(table.index), list(table))
    np.testing.assert_allclose(adata.to_df().T, table)


def cluster_sets(adata, key="svhc", **options):
    return [set(names) for names in sv.get.clusters(adata, key, **options).values()]


def assert_same_result(a, b, key="svhc", atol=0.002):
    ours, theirs = a.uns[key], b.uns[key]
    np.testing.assert_array_equal(ours["linkage"][:, [0, 1, 3]], theirs["linkage"][:, [0, 1, 3]])
    np.testing.assert_allclose(ours["linkage"][:, 2], theirs["linkage"][:, 2], atol=1e-5)
    np.testing.assert_allclose(ours["clades"]["pvalue"], theirs["clades"]["pvalue"], atol=atol)


@contextmanager
def untouched(adata):
    before = adata.copy()
    yield
    pd.testing.assert_frame_equal(adata.obs, before.obs)
    pd.testing.assert_frame_equal(adata.var, before.var)
    assert set(adata.uns) == set(before.uns)
    assert set(adata.obsm) == set(before.obsm)
    np.testing.assert_array_equal(*(x.to_df() for x in (adata, before)))


def write_data(adata, path):
    with anndata.settings.override(allow_write_nullable_strings=True):
        getattr(adata, f"write_{path.suffix[1:]}")(path)


def saved(adata, path):
    """After a round trip through h5ad or zarr."""
    write_data(adata, path)
    return getattr(anndata, f"read_{path.suffix[1:]}")(path)


def reloaded(adata, ending):
    """The same, leaving no file. Zarr stays in memory, since its many small files are slow."""
    if ending == "h5ad":
        with TemporaryDirectory() as folder:
            return saved(adata, Path(folder) / "a.h5ad")
    store = zarr.storage.MemoryStore()
    with anndata.settings.override(allow_write_nullable_strings=True):
        adata.write_zarr(store)
    return anndata.read_zarr(store)


def counts_of(design, seed, n_resamples, scale=1.0):
    draws = design.draw(seed, range(n_blocks(n_resamples)), scale)
    counter = draws.counter(design.unit)
    return np.hstack([counter(block) for block in range(len(draws))])[:, :n_resamples]


def separate_groups(sizes):
    """Groups far apart, each high in five genes of its own, and each cut into two like halves."""
    rng = np.random.default_rng(0)
    names = np.array([*"abcdefghijklmnopqrstuvwxyzABCDEF"][: len(sizes)], dtype=object)
    truth = names.repeat(sizes)
    marks = np.append(names.repeat(5), ["none"] * 10)
    x = rng.normal(0, 0.2, (len(truth), len(marks))) + 3 * (truth[:, None] == marks)
    adata = named(x, truth=truth, half=[f"{name}{k % 2}" for k, name in enumerate(truth)])
    adata.var["marks"] = marks
    adata.obsm["X_pca"] = x @ rng.normal(size=(len(marks), 20))
    return adata


def figure_of(drawn):
    return (next(iter(drawn.values())) if isinstance(drawn, dict) else drawn).figure


def visible_texts(drawn):
    """Those that were really drawn, which leaves out ticks beyond an axis.

    The figure is drawn and its texts are typeset. Painting their letters is slow, and left out.
    """
    found = []
    draw_text = Text.draw

    def note_and_draw(text, renderer):
        found.append(text)
        draw_text(text, renderer)

    with (
        mock.patch.object(Text, "draw", note_and_draw),
        mock.patch.object(RendererAgg, "draw_text"),
    ):
        figure_of(drawn).canvas.draw()
    return [text for text in dict.fromkeys(found) if text.get_visible() and text.get_text()]


def all_texts(drawn):
    return [text.get_text() for text in visible_texts(drawn)]
