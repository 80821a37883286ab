"""The command before it has imported anything heavy."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pytest

import svhc_sc as sv
from svhc_sc import _cli
from svhc_sc._cli import arguments
from svhc_sc._core.distances import METRICS
from svhc_sc._core.trees.clustering import LINKAGES
from svhc_sc._core.validation.pvalues import PVALUE_METHODS

ON_IMPORT = """
import runpy, signal, sys

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits SIG_IGN

class Trap:
    def find_spec(self, name, *_):
        if name in ("scanpy", "numba", "numpy"):
            {action}

sys.meta_path.insert(0, Trap())
runpy.run_module("svhc_sc", run_name="__main__")
"""


def command(action, *words):
    code = ON_IMPORT.format(action=action)
    return subprocess.run([sys.executable, "-c", code, *words], capture_output=True, text=True)


@pytest.mark.parametrize(
    ("words", "status", "said"),
    [
        (["--help"], 0, "modules"),
        (["run", "--help"], 0, "abs_pearson"),
        (["--version"], 0, sv.__version__),
        (["run", "x", "--axis", "rows"], 2, "invalid choice: 'rows'"),
    ],
)
def test_help_and_bad_flags_need_no_heavy_import(words, status, said):
    done = command("sys.exit(99)", *words)
    assert (done.returncode, len(done.stderr.splitlines())) == (status, bool(status))
    assert said in done.stdout + done.stderr


def test_ctrl_c_during_the_imports_is_one_line():
    done = command("signal.raise_signal(signal.SIGINT)", "run", "x")
    assert done.returncode == 130
    assert done.stderr == "svhc-sc: error: Interrupted. Nothing was written.\n"


def test_the_flags_offer_every_method():
    offered = arguments.METRIC_CHOICES, arguments.LINKAGE_CHOICES, arguments.PVALUE_CHOICES
    assert offered == (tuple(METRICS), tuple(LINKAGES), tuple(PVALUE_METHODS))


@pytest.mark.skipif(sys.platform != "linux", reason="other systems cache elsewhere")
@pytest.mark.parametrize("case", ["writable home", "read-only", "open to others", "chosen"])
def test_numba_gets_a_private_cache_if_it_has_none(tmp_path, monkeypatch, case):
    (blocked := tmp_path / "file").touch()  # even root cannot make a folder in a file
    usual = tmp_path / f"svhc-sc-{os.getuid()}"
    environment = {"XDG_CACHE_HOME": str(tmp_path if case == "writable home" else blocked)}
    if case == "chosen":
        environment["NUMBA_CACHE_DIR"] = str(tmp_path / "mine")
    if case == "open to others":
        usual.mkdir()
        usual.chmod(0o777)
    monkeypatch.setattr(os, "environ", environment)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(_cli, "find_spec", lambda _: SimpleNamespace(origin=blocked / "a.py"))
    _cli.provide_caches()
    cache = environment.get("NUMBA_CACHE_DIR")
    if case in ("writable home", "chosen"):
        assert cache == (str(tmp_path / "mine") if case == "chosen" else None)
    else:
        assert Path(cache).parent.stat().st_mode & 0o777 == 0o700
        assert (Path(cache).parent == usual) == (case == "read-only")
