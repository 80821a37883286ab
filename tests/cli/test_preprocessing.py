"""--normalize, --normalize-bulk, --log and --n-top-genes."""

import anndata
import numpy as np
import pytest
from helpers import block_values, expression, named, run, write_data
from scipy import sparse

import svhc_sc as sv

COUNTS = np.random.default_rng(0).poisson(1 + 8 * block_values(120)).astype(np.float32)
TOTALS = COUNTS.sum(axis=1, keepdims=True)
LOGS = np.log1p(COUNTS / TOTALS * np.median(TOTALS))


@pytest.fixture
def prepared(tmp_path):
    def run_on(adata, *flags, command="modules"):
        write_data(adata, tmp_path / "a.h5ad")
        status = run(command, tmp_path / "a.h5ad", *flags, "-o", tmp_path / "o.h5ad")
        return None if status else anndata.read_h5ad(tmp_path / "o.h5ad")

    return run_on


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
def test_empty_barcodes_do_not_set_the_target(prepared, capsys, form):
    adata = named(form(np.vstack([COUNTS, np.zeros((300, 24))])), keep=np.arange(420) > 4)
    found = prepared(adata, "--normalize", "--n-top-genes", 20, "--mask-obs", "keep")
    np.testing.assert_allclose(found.to_df()[:120], LOGS, rtol=1e-5)
    assert found.uns["svhc_modules"]["params"]["mask_obs"].nonzero()[0].tolist() == [*range(5, 120)]
    assert "that have no counts" in (said := capsys.readouterr()).out
    assert "zero" not in said.err


def test_logged_data_is_refused_with_the_way_to_its_counts(prepared, capsys):
    adata = named(LOGS)
    for data in (adata, named(LOGS - 2)):
        assert prepared(data, "--normalize") is None
        assert "already. Leave the flag out." in capsys.readouterr().err
    adata.raw = named(np.hstack([COUNTS, 0 * COUNTS[:, :1]]))
    assert prepared(adata, "--normalize") is None
    assert "--use raw" in capsys.readouterr().err
    np.testing.assert_allclose(prepared(adata, "--normalize", "--use", "raw").X[:, :24], LOGS, 1e-5)
    adata.layers["umi"] = COUNTS
    assert prepared(adata, "--normalize") is None
    assert "--layer 'umi'" in capsys.readouterr().err
    found = prepared(adata, "--normalize", "--layer", "umi")
    np.testing.assert_array_equal(found.layers["umi"], COUNTS)
    np.testing.assert_allclose(found.layers["umi_normalized"], LOGS, rtol=1e-5)
    assert found.uns["svhc_modules"]["params"]["use"] == "layers.umi_normalized"


@pytest.mark.parametrize("x", [COUNTS * 2.5, COUNTS / TOTALS], ids=["estimates", "shares"])
def test_fractions_that_are_no_logs_are_normalised(prepared, capsys, x):
    assert prepared(named(x), "--normalize").X.max() < x.max()
    assert "logged" not in capsys.readouterr().err


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize(("shift", "hole"), [(0, 0), (20, np.nan), (0, np.nan)])
def test_top_genes_of_log_ratios_and_with_holes(prepared, form, shift, hole):
    x = np.random.default_rng(0).normal(size=(200, 12)) * np.tile([0.2, 2], 6) + shift
    x[::9, ::3] = hole
    found = prepared(named(form(x)), "--n-top-genes", 6, command="run")
    assert found.var["highly_variable"].tolist() == [False, True] * 6


@pytest.mark.parametrize("command", ["run", "modules", "populations"])
def test_normalize_bulk_is_the_function(prepared, command):
    counts = expression(30, 30).to_numpy().T
    expected = sv.pp.normalize_bulk(named(counts), copy=True)
    with_an_empty_sample = named(np.vstack([counts, 0 * counts[:1]]))
    found = prepared(with_an_empty_sample, "--normalize-bulk", command=command)
    np.testing.assert_array_equal(found.X, expected.X)
    steps = " ".join(found.uns["svhc_history"]["steps"])
    assert steps.count("size factors") == 1
    assert "no counts: 'c30'" in steps


def test_normalize_bulk_takes_a_layer_and_chooses_genes_by_variance(prepared):
    adata = named(LOGS)
    adata.layers["reads"] = 9 * COUNTS
    found = prepared(adata, "--normalize-bulk", "--layer", "reads", "--n-top-genes", 9)
    np.testing.assert_array_equal(found.X, LOGS)
    variances = found.layers["reads_normalized"].var(axis=0)
    assert set(np.flatnonzero(found.var["highly_variable"])) == set(np.argsort(variances)[-9:])


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
def test_log_takes_intensities_with_holes(prepared, capsys, form):
    intensities = 10 ** (1 + block_values(120))
    intensities[::9, ::3] = np.nan
    adata = named(form(intensities))
    found = prepared(adata, "--log", command="run")
    assert "--log" not in capsys.readouterr().err
    np.testing.assert_allclose(found.to_df(), np.log2(intensities + 1), rtol=1e-5)
    assert found.uns["log1p"] == {"base": 2}
    np.testing.assert_array_equal(found.to_df("unlogged"), intensities)


def test_normalising_keeps_counts_that_differ_from_the_layer(prepared):
    adata = named(COUNTS)
    adata.layers["counts"] = COUNTS + 1
    found = prepared(adata, "--normalize", command="run")
    np.testing.assert_array_equal(found.layers["counts"], COUNTS + 1)
    np.testing.assert_array_equal(found.layers["counts_of_X"], COUNTS)


def test_whole_intensities_with_zeros_are_not_taken_for_counts(tmp_path, capsys):
    write_data(named(np.where(COUNTS > 1, 54_321 * COUNTS, 0)), tmp_path / "a.h5ad")
    assert run("run", tmp_path / "a.h5ad", "--log") == 0
    assert "raw counts" not in capsys.readouterr().err


@pytest.mark.parametrize("flags", [[], ["--backed"], ["--n-top-genes", 24]])
def test_counts_need_no_flag(tmp_path, capsys, flags):
    write_data(named(sparse.csr_matrix(np.maximum(COUNTS - 2, 0))), tmp_path / "a.h5ad")
    assert run("run", tmp_path / "a.h5ad", *flags) == 0
    assert "The values are counts, and are scaled to the median total" in capsys.readouterr().out
    assert run("run", tmp_path / "a.h5ad", *flags, "--no-normalize") == 0
    assert "The values are taken as they are" in capsys.readouterr().out


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize("milk", [0, 1])
def test_normalize_says_when_totals_mislead(prepared, capsys, form, milk):
    counts = expression(300, 8).to_numpy().T.copy()
    counts[2, 0] += milk * counts[2].sum()
    prepared(named(form(counts)), "--normalize", command="populations")
    assert ("Totals misjudge the depth of 'c2' by" in capsys.readouterr().err) == bool(milk)


def test_control_genes_are_those_of_the_function(prepared):
    adata = named(expression(30, 30).to_numpy().T)
    genes = list(adata.var_names[:5])
    expected = sv.pp.normalize_bulk(adata, control_genes=genes, copy=True)
    found = prepared(adata, "--normalize-bulk", "--control-genes", *genes)
    np.testing.assert_array_equal(found.X, expected.X)
