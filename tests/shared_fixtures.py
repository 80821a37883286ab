"""The fixtures and settings that all tests share."""

import io

import matplotlib
import numpy as np
import pytest
import scanpy as sc
from helpers import block_values, named, normalised
from hypothesis import HealthCheck, settings
from matplotlib import pyplot as plt

import svhc_sc as sv
from svhc_sc._adata import messages as progress

matplotlib.use("agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=30,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _timeless(monkeypatch):
    """Nothing that a run prints depends on the machine's speed, or on the kernels' cache."""
    for name in ("_BAR_AFTER_SECONDS", "_LINE_EVERY_SECONDS", "_SLOW_SECONDS"):
        monkeypatch.setattr(progress, name, float("inf"))
    monkeypatch.setattr(progress, "_said_compiling", True)
    monkeypatch.setattr(progress, "_said_one_core", True)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture
def blank_images(monkeypatch):
    """A report's figures are made but not rendered, for tests that do not look at them."""
    monkeypatch.setattr("svhc_sc._report.page._data_url", lambda *_: "data:image/png;base64,")


@pytest.fixture
def log():
    """What scanpy's logger prints, down to its info messages."""
    before, stream = (sc.settings.logfile, sc.settings.verbosity), io.StringIO()
    sc.settings.logfile, sc.settings.verbosity = stream, 2
    yield stream
    sc.settings.logfile, sc.settings.verbosity = before


def _make_blocks():
    cells = np.arange(240)
    return named(
        block_values(),
        kind=np.array(["a", "b", "c", "d"])[cells % 4],
        donor=(cells // 12).astype(str),
        age=cells / 10,
    )


@pytest.fixture
def blocks():
    return _make_blocks()


@pytest.fixture(scope="session")
def _result():
    adata = _make_blocks()
    sv.tl.svhc(adata)
    sv.tl.modules(adata)
    return adata


@pytest.fixture
def result(_result):
    return _result.copy()


@pytest.fixture(scope="session")
def _planted():
    adata = normalised(sv.datasets.planted_modules())
    sv.tl.modules(adata)
    return adata


@pytest.fixture
def planted(_planted):
    return _planted.copy()
