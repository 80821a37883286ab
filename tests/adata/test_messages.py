"""What a run tells its user."""

import io
import os
import pkgutil
import re
import subprocess
import sys
from types import SimpleNamespace

import numba
import numpy as np
import pytest
import scanpy as sc
from helpers import block_values, named, untouched
from scipy import sparse

import svhc_sc as sv
from svhc_sc._adata import messages
from svhc_sc._core import kernels


def test_nothing_validated_says_what_to_try(log):
    adata = named(np.random.default_rng(0).normal(size=(100, 10)))
    sv.tl.svhc(adata)
    assert sv.get.clusters(adata) == {}
    assert (adata.var[["svhc", "svhc_level_1"]] == "unassigned").all(axis=None)
    assert "Try more samples" in log.getvalue()
    assert "'svhc', the flat partition (adata.var)" in log.getvalue()
    assert "\n    'svhc_level_1', the nested partition (adata.var)" in log.getvalue()


def test_too_few_resamples_warn(blocks):
    with pytest.warns(UserWarning, match="n_resamples=10 is too small"):
        sv.tl.svhc(blocks, n_resamples=10)


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_slow_path_is_announced_and_can_be_interrupted(blocks, log, n_jobs, monkeypatch):
    monkeypatch.setattr(messages, "_SLOW_SECONDS", 0)
    calls = iter(range(10**9))  # the interrupt comes once, on whichever thread

    def interrupted(u, v):
        if next(calls) == 3000:
            raise KeyboardInterrupt
        return np.abs(u - v).sum()

    with untouched(blocks), pytest.raises(KeyboardInterrupt):
        sv.tl.svhc(blocks, metric=interrupted, n_resamples=10**7, n_jobs=n_jobs)
    assert "expect this to take about" in log.getvalue()


@pytest.mark.parametrize("where", ["terminal", "notebook", "file"])
def test_bars_are_for_screens_and_lines_for_logs(blocks, monkeypatch, log, where):
    stderr = io.StringIO()
    stderr.isatty = lambda: where == "terminal"
    monkeypatch.setattr(sys, "stderr", stderr)
    shell = SimpleNamespace(kernel=None) if where == "notebook" else None
    monkeypatch.setattr("IPython.get_ipython", lambda: shell)
    monkeypatch.setattr(messages, "_BAR_AFTER_SECONDS", 0)
    monkeypatch.setattr(messages, "_LINE_EVERY_SECONDS", 0)
    sv.tl.svhc(blocks)
    said = stderr.getvalue(), log.getvalue()
    assert ("\rresampling" in said[0]) == bool(said[0]) == (where != "file")
    assert ("\nresampling: 100%\n" in said[1]) == (where == "file")
    assert "\r" not in said[1]
    sc.settings.verbosity = 0
    sv.tl.svhc(blocks)
    assert (stderr.getvalue(), log.getvalue()) == said


@pytest.mark.parametrize(("n_jobs", "n_cores", "times"), [(None, 8, 1), (1, 8, 0), (None, 1, 0)])
def test_a_long_run_mentions_idle_cores_once(blocks, log, monkeypatch, n_jobs, n_cores, times):
    monkeypatch.setattr(messages, "_SLOW_SECONDS", 0)
    monkeypatch.setattr(messages, "_said_one_core", False)
    monkeypatch.setattr(messages, "effective_n_jobs", lambda n: n_cores if n < 0 else 1)
    sv.tl.svhc(blocks, n_jobs=n_jobs)
    sv.tl.svhc(blocks)
    assert log.getvalue().count("using one of 8 cores") == log.getvalue().count("cores") == times


def test_compiling_is_announced_once_and_only_the_first_time(tmp_path, monkeypatch, log):
    def times_announced_in_a_new_session():
        def successor(x):
            return x + 1

        def double(x):
            return 2 * x

        monkeypatch.setattr(messages, "_said_compiling", False)
        before = len(log.getvalue())
        assert [kernels.kernel(function)(3) for function in (successor, double)] == [4, 6]
        return len(re.findall("compiling.*only once", log.getvalue()[before:]))

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert times_announced_in_a_new_session() == 1
    assert times_announced_in_a_new_session() == 0


@pytest.mark.slow
def test_a_second_process_finds_the_kernels_compiled(tmp_path):
    # Scoring needs the fewest kernels.
    code = (
        "import svhc_sc as sv; adata = sv.datasets.nested_factor_model(); "
        "sv.tl.score_modules(adata, reference={'a': list(adata.var_names[:5])})"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", code]
    for n_expected in (1, 0):
        done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
        assert len(re.findall("compiling.*only once", done.stderr)) == n_expected


def test_a_disabled_compiler_is_named(blocks, monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    with pytest.raises(RuntimeError, match="^NUMBA_DISABLE_JIT is set.*Unset it"):
        sv.tl.svhc(blocks)


def test_kernels_can_be_imported_with_a_disabled_compiler():
    modules = pkgutil.iter_modules(kernels.__path__, f"{kernels.__name__}.")
    imports = "".join(f"import {module.name}\n" for module in modules)
    command = [sys.executable, "-c", f"{imports}{kernels.__name__}.check_compiler()"]
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.stderr.splitlines()[-1].startswith("RuntimeError: NUMBA_DISABLE_JIT is set")


@pytest.mark.parametrize(("form", "rows"), [(np.array, "samples"), (sparse.csr_matrix, "cells")])
def test_messages_name_the_genes_and_the_cells_or_samples(form, rows):
    x = block_values(60)
    x[3] = x[:, 3] = 1
    with pytest.warns(UserWarning, match="Left out 1 genes"):
        sv.tl.svhc(named(form(x)))
    with pytest.warns(UserWarning, match=f"Left out 1 {rows}"):
        sv.tl.svhc(named(form(x)), "obs")
    with pytest.raises(ValueError, match=f"Too few {rows}: found 2"):
        sv.tl.svhc(named(form(x[:2])))
