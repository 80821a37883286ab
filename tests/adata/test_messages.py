"""What a run tells its user."""

import numpy as np
import pytest
import scanpy as sc
from helpers import named, untouched

import svhc_sc as sv
from svhc_sc._adata import messages


def test_nothing_validated_says_what_to_try(log):
    adata = named(np.random.default_rng(0).normal(size=(100, 10)))
    sv.tl.svhc(adata)
    assert sv.get.clusters(adata) == {}
    assert (adata.var[["svhc", "svhc_level_1"]] == "unassigned").all(axis=None)
    assert "Try more records" in log.getvalue()
    assert "'svhc', the flat partition (adata.var)" in log.getvalue()


def test_too_few_resamples_warn(blocks):
    with pytest.warns(UserWarning, match="n_resamples=10 is too small"):
        sv.tl.svhc(blocks, n_resamples=10)


def test_long_runs_show_progress_unless_silenced(blocks, monkeypatch, capsys, log):
    monkeypatch.setattr(messages, "_BAR_AFTER_SECONDS", 0)
    sv.tl.svhc(blocks)
    assert "resampling" in capsys.readouterr().err
    sc.settings.verbosity = 0
    sv.tl.svhc(blocks)
    assert not capsys.readouterr().err


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_slow_path_is_announced_and_can_be_interrupted(blocks, log, n_jobs):
    calls = iter(range(10**9))  # the interrupt comes once, on whichever thread

    def interrupted(u, v):
        if next(calls) == 3000:
            raise KeyboardInterrupt
        return np.abs(u - v).sum()

    with untouched(blocks), pytest.raises(KeyboardInterrupt):
        sv.tl.svhc(blocks, metric=interrupted, n_resamples=10**7, n_jobs=n_jobs)
    assert "expect this to take about" in log.getvalue()
