"""At the command line, a message names flags and no Python."""

import re

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import block_values, named, saved
from scipy import sparse

import svhc_sc as sv
from svhc_sc._adata import messages
from svhc_sc._cli.arguments import options_of
from svhc_sc._core.runtime.audience import at_command_line

TOOLS = {"run": sv.tl.svhc, "modules": sv.tl.modules}
PYTHON = re.compile(r"`(?!svhc-sc |[.,]? )|adata|\w=|\bNone\b|\bs[cv]\.")


def complaint(command, call, *args, **options):
    """The first error or warning of a call on bulk data, as that command words it."""
    with at_command_line(options_of(command)) as command_line:
        command_line.has_samples = True
        with pytest.raises((ValueError, KeyError, TypeError, UserWarning)) as caught:
            call(*args, **options)
    message = caught.value.args[0]
    assert not PYTHON.search(message)
    assert not re.search(r"\bcells?\b", message)
    return message


@pytest.mark.parametrize(
    ("command", "options", "expected"),
    [
        ("run", {"use": "X", "layer": "a"}, "--layer k is short for --use layers.k."),
        ("run", {"use": "a"}, "--use must be X, raw, layers.KEY or obsm.KEY, not 'a'."),
        ("run", {"use": "raw"}, "Leave out --use raw"),
        ("run", {"layer": "a"}, "No 'a' in the layers."),
        ("run", {"axis": "obs", "use": "obsm.a"}, "No 'a' in the embeddings."),
        ("run", {"axis": "obs", "use": "obsm.text"}, "Choose another with --use."),
        ("modules", {"use": "obsm.numbers"}, "it needs `svhc-sc run --axis obs`"),
        ("run", {"groupby": "kind"}, "groups of samples, so it needs --axis obs."),
        ("run", {"mask_var": "a"}, "--mask-var: no column 'a' in the gene annotations."),
        ("run", {"mask_obs": "age"}, "The column 'age', which --mask-obs names"),
        ("run", {"batch_key": "holes"}, "leave those rows out with --mask-obs."),
        ("run", {"covariates": "holes"}, "--covariates: column 'holes' of the sample annotations"),
        ("run", {"covariates": "name"}, "write NA for any text in it"),
        ("modules", {"adjust_depth": "kind"}, "--adjust-depth must name a numeric column"),
        ("run", {"n_jobs": 0}, "--n-jobs must be a number of threads, or -1 for all cores"),
        ("run", {"n_resamples": 10}, "--n-resamples 10 is too small"),
        ("run", {"key_added": "a/b"}, "--key-added must be a name"),
        ("run", {"key_added": "kind", "batch_key": "kind"}, "--key-added kind would overwrite"),
    ],
)
def test_a_bad_option_is_named_by_its_flag(blocks, command, options, expected):
    blocks.obs["holes"] = [np.nan, *range(239)]
    blocks.obs["name"] = blocks.obs_names
    blocks.obsm["text"] = pd.DataFrame({"a": "text"}, index=blocks.obs_names)
    blocks.obsm["numbers"] = blocks.X
    assert expected in complaint(command, TOOLS[command], blocks, **options)


def test_missing_annotations_are_sent_to_the_sheet():
    message = complaint("run", sv.tl.svhc, named(block_values()), batch_key="a")
    assert message.endswith("There are none: pass a sheet with --samples.")


def test_a_bad_default_mask_is_sent_to_all_genes(blocks):
    blocks.var["highly_variable"] = 1
    assert complaint("run", sv.tl.svhc, blocks).endswith("Or pass --all-genes.")


def test_genes_that_raw_lacks(blocks):
    blocks.raw = blocks[:, 1:].copy()
    assert "add --n-top-genes" in complaint("run", sv.tl.svhc, blocks, use="raw")


@pytest.mark.parametrize("axis", ["var", "obs"])
def test_what_cannot_be_streamed_is_told_to_be_loaded(tmp_path, axis):
    saved(named(sparse.csc_matrix(block_values())), tmp_path / "a.h5ad")
    backed = anndata.read_h5ad(tmp_path / "a.h5ad", backed="r")
    assert complaint("run", sv.tl.svhc, backed, axis).endswith("eave out --backed.")
    backed.file.close()


def test_faults_after_the_search(result):
    result.obs["name"] = result.obs_names
    assert "for each sample" in complaint("modules", sv.tl.module_traits, result, "name")
    sv.tl.svhc(result, key_added="svhc_modules_scores")
    assert "another --key-added" in complaint("modules", sv.tl.score_modules, result)


def test_idle_cores_that_no_flag_reaches_are_not_mentioned(result, log, monkeypatch):
    monkeypatch.setattr(messages, "_SLOW_SECONDS", 0)
    monkeypatch.setattr(messages, "_said_one_core", False)
    monkeypatch.setattr(messages, "effective_n_jobs", lambda n: 8 if n < 0 else 1)
    with at_command_line(options_of("modules")):
        sv.tl.module_traits(result, "age")
    assert "cores" not in log.getvalue()
    sv.tl.module_traits(result, "age")
    assert "one of 8 cores" in log.getvalue()
