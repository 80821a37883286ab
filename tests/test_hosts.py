"""What surrounds a call: a lazy store, the user's style, Ctrl-C and a full disk."""

import io
import signal
import subprocess
import sys
from contextlib import suppress

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from helpers import figure_of, normalised, run, write_data
from matplotlib import pyplot as plt

import svhc_sc as sv
from svhc_sc._core.kernels import layout

STYLE = {
    "image.origin": "lower",
    "text.usetex": True,
    "figure.autolayout": True,
    "axes.grid": True,
    "axes.autolimit_mode": "round_numbers",
    "xtick.top": True,
    "ytick.minor.visible": True,
}
MARKERS = {"B cell": ["CD79A", "CD79B", "MS4A1"], "NK cell": ["GNLY", "GZMB", "NKG7"]}


@pytest.fixture(scope="module")
def study():
    adata = normalised(sv.datasets.blood())
    adata.obs["age"] = np.arange(adata.n_obs) % 50.0
    adata.obs["half"] = pd.Categorical(np.where(np.arange(adata.n_obs) % 2, "a", "b"))
    sc.pp.pca(adata)
    sv.tl.svhc(adata, axis="obs", groupby="cell_type", n_resamples=100)
    sv.tl.populations(adata, "cell_type")
    sv.tl.modules(adata, key_added="mine")
    sv.tl.score_modules(adata, key="mine")
    sv.tl.module_enrichment(adata, MARKERS, key="mine")
    sv.tl.module_traits(adata, "age", key="mine")
    sv.tl.module_coexpression(adata, "half", key="mine")
    sv.tl.module_preservation(adata, adata, key="mine", n_resamples=100)
    return adata


def pixels(adata, plot):
    key = ["mine"] if plot.startswith("module") or plot == "svhc_heatmap" else []
    figure = figure_of(getattr(sv.pl, plot)(adata, *key, show=False))
    figure.savefig(image := io.BytesIO(), format="rgba", dpi=30)
    plt.close(figure)
    return np.frombuffer(image.getvalue(), np.uint8)


@pytest.mark.parametrize("plot", sv.pl.__all__)
def test_a_plot_is_the_same_under_any_style(study, plot):
    usual = pixels(study, plot)
    with plt.style.context(["dark_background", STYLE]):
        np.testing.assert_array_equal(pixels(study, plot), usual)
        assert plt.rcParams["text.color"] == "white"


def test_the_users_axes_keep_their_colours(study):
    with plt.style.context(["dark_background", {"image.origin": "lower"}]):
        ax = sv.pl.module_traits(study, "mine", ax=plt.subplot(), title="Age")
    assert (ax.title.get_color(), ax.images[0].origin) == ("white", "upper")


def lazily(adata, path):
    pytest.importorskip("xarray")
    write_data(adata, path)
    return anndata.experimental.read_lazy(path)


def test_a_lazy_result_is_read_and_replaced(result, tmp_path):
    lazy = lazily(result, tmp_path / "a.h5ad")
    assert sv.get.clusters(lazy[:, 2:]) == sv.get.clusters(result[:, 2:])
    sv.tl.modules(lazy)
    assert sv.get.hubs(lazy) == sv.get.hubs(result)


@pytest.mark.slow
def test_every_call_on_a_lazy_store_with_results(study, tmp_path, blank_images):
    lazy = lazily(study, tmp_path / "a.zarr")
    for plot in sv.pl.__all__:
        np.testing.assert_array_equal(pixels(lazy, plot), pixels(study, plot), plot)
    for key in ("mine", "svhc", "svhc_populations"):
        sv.report(lazy, tmp_path / "a.html", key)
    calls = [
        lambda x: sv.tl.name_modules(x, key="mine"),
        lambda x: sv.get.modules(x, "mine"),
        lambda x: sv.get.network(x, "mine"),
        lambda x: sv.get.clades(x, "mine"),
        sv.get.populations,
        lambda x: sv.tl.module_traits(x, "half", key="mine"),
        lambda x: sv.tl.score_modules(x, key="mine"),
        lambda x: sv.tl.modules(x, key_added="mine"),
        lambda x: sv.get.modules(x, "mine"),
        lambda x: sv.tl.populations(x, "cell_type"),
    ]
    loaded = study.copy()
    for call in calls:
        ours, expected = call(lazy), call(loaded)
        if expected is not None:
            # pandas 3 reads text back with another dtype.
            by_value = {"check_dtype": False, "check_categorical": False}
            pd.testing.assert_frame_equal(ours, expected, atol=1e-4, **by_value)
            for name in expected.select_dtypes("category"):
                assert list(ours[name].cat.categories) == list(expected[name].cat.categories)
                assert ours[name].cat.ordered == expected[name].cat.ordered


@pytest.mark.parametrize("is_swallowed", [False, True])
def test_ctrl_c_in_compiled_code_is_an_interrupt(planted, monkeypatch, is_swallowed):
    gather_rows = layout.gather_rows

    def interrupted(*args):
        with suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        if is_swallowed:
            return gather_rows(*args)
        raise SystemError

    monkeypatch.setattr(layout, "gather_rows", interrupted)
    with pytest.raises(KeyboardInterrupt):
        sv.tl.modules(planted, key_added="new", n_jobs=1)
    assert "new" not in planted.uns
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.skipif(sys.platform != "linux", reason="limits the size of files")
def test_a_full_disk_is_one_line_with_the_files_name(blocks, tmp_path):
    write_data(blocks, tmp_path / "a.h5ad")
    assert run("run", tmp_path / "a.h5ad") == 0  # fills numba's cache
    code = (
        "import resource, sys; from svhc_sc._cli import command, main;"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000)); sys.exit(main())"
    )
    words = ["run", tmp_path / "a.h5ad", "-o", tmp_path / "out.h5ad"]
    done = subprocess.run([sys.executable, "-c", code, *words], capture_output=True, text=True)
    assert (done.returncode, "Traceback" in done.stderr) == (1, False)
    assert "out.h5ad failed: File too large" in done.stderr.splitlines()[-1]
    assert [path.name for path in tmp_path.iterdir()] == ["a.h5ad"]


WITHOUT_EXTRAS = """
import importlib, pkgutil, sys

sys.modules.update(dict.fromkeys(["dask", "distributed", "xarray", "networkx", "IPython"]))
import svhc_sc as sv

for module in pkgutil.walk_packages(sv.__path__, "svhc_sc."):
    if not module.name.endswith("__main__"):
        importlib.import_module(module.name)
adata = sv.datasets.blood()
sv.tl.svhc(adata)
print(len(sv.get.clusters(adata)))
"""


def test_a_plain_install_needs_no_extra():
    done = subprocess.run([sys.executable, "-c", WITHOUT_EXTRAS], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    sv.tl.svhc(adata := sv.datasets.blood())
    assert int(done.stdout) == len(sv.get.clusters(adata))


@pytest.mark.skipif(not hasattr(sc, "Preset"), reason="this scanpy has no presets")
def test_the_top_genes_do_not_follow_scanpys_preset(tmp_path, monkeypatch):
    write_data(adata := normalised(sv.datasets.blood()), tmp_path / "a.h5ad")
    sc.pp.highly_variable_genes(adata, n_top_genes=100, flavor="seurat")
    try:
        monkeypatch.setattr(sc.settings, "preset", sc.Preset.ScanpyV2Preview)
    except ImportError:
        pytest.skip("the preview needs further packages")
    words = ["--no-normalize", "--n-top-genes", 100, "-o", tmp_path / "b.h5ad"]
    assert run("populations", tmp_path / "a.h5ad", *words) == 0
    chosen = anndata.read_h5ad(tmp_path / "b.h5ad").var["highly_variable"]
    assert chosen.tolist() == adata.var["highly_variable"].tolist()
