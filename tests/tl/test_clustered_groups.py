"""The warning that the validated clades of a tree of samples may not be groups."""

import anndata
import numpy as np
import pytest
from helpers import named, normalised, run, shared
from scipy.cluster import hierarchy, vq

import svhc_sc as sv


def said(adata, **options):
    """The stored warnings that name the cure, of a run that validates something."""
    sv.tl.svhc(adata, "obs", n_resamples=200, **options)
    assert sv.get.clusters(adata)
    return [text for text in adata.uns["svhc"]["warnings"] if "`sv.tl.populations`" in text]


def cohort(n, n_programs=8):
    rng = np.random.default_rng(0)
    programs = rng.normal(size=(n, n_programs)) @ rng.normal(size=(n_programs, 1000))
    return named(programs + rng.normal(0, 2, (n, 1000)))


def libraries(log_rate, reads):
    rng = np.random.default_rng(0)
    mean = np.exp(log_rate) / np.exp(log_rate).sum(axis=-1, keepdims=True) * reads[:, None]
    adata = named(rng.poisson(mean * rng.gamma(20, 0.05, mean.shape)).astype(np.float32))
    adata.layers["counts"] = adata.X.copy()
    return normalised(adata)


@pytest.mark.parametrize(
    ("n", "options"),
    [(8, {}), (40, {}), (20, {"metric": "euclidean", "method": "ward"}), (20, {"holdout": 0.5})],
)
def test_one_cohort_with_coregulated_genes(n, options, log):
    (warning,) = said(cohort(n), **options)
    assert "co-regulated" in warning
    assert log.getvalue().count("populations") == 1


def test_replicate_cultures():
    adata = anndata.read_h5ad(shared("data/yeast_snf2.h5ad"))
    cultures = adata[(adata.obs["strain"] == "WT") & ~adata.obs["bad_replicate"]].copy()
    (warning,) = said(normalised(cultures))
    assert "co-regulated" in warning


@pytest.mark.parametrize("uneven", ["nothing", "noise", "scale", "holes"])
@pytest.mark.parametrize("n", [12, 48])
def test_crossed_groups_with_independent_genes(n, uneven):
    rng = np.random.default_rng(0)
    factor = rng.lognormal(0, 0.3, (n, 1))
    x = rng.standard_t(5, (n, 600)) * (factor if uneven == "noise" else 1)
    for n_levels in (2, 3):
        x += rng.normal(size=(n_levels, 600))[np.arange(n) % n_levels]
    if uneven == "scale":
        x *= factor
    if uneven == "holes":
        x[rng.random(x.shape) < 0.03] = np.nan
    assert not said(named(x))


def test_the_papers_model():
    assert not said(sv.datasets.nested_factor_model().T)


def test_nothing_is_said_if_nothing_is_validated():
    adata = cohort(20)
    sv.tl.svhc(adata, "obs", pvalue="gaussian", alpha=1e-200)
    assert not sv.get.clusters(adata)
    assert not len(adata.uns["svhc"]["warnings"])


@pytest.mark.parametrize("source", ["column", "layer", "values"])
def test_clades_that_follow_depth(source):
    reads = np.geomspace(1e6, 5e6, 10)
    adata = libraries(np.random.default_rng(1).normal(0, 2.5, 4000), reads)
    if source != "values":
        adata.X += 1  # no zeros are left to tell
    if source != "layer":
        del adata.layers["counts"]
    if source == "column":
        adata.obs["total_counts"] = reads
    (warning,) = said(adata)
    assert "follow sequencing depth" in warning


def test_groups_of_uneven_depth():
    rng = np.random.default_rng(1)
    log_rate = rng.normal(size=1000) + rng.normal(0, 0.3, (2, 1000))[np.arange(12) % 2]
    assert not said(libraries(log_rate, np.geomspace(1e7, 4e7, 12)))


@pytest.mark.parametrize("how", ["centres", "tree"])
def test_clusters_of_one_cloud(how):
    x = np.random.default_rng(0).normal(size=(600, 6)) * [3, 2, 1, 1, 1, 1]
    if how == "centres":
        _, labels = vq.kmeans2(x, x[:8], minit="matrix")
    else:
        labels = hierarchy.fcluster(hierarchy.linkage(x, "ward"), 8, "maxclust")
    (warning,) = said(named(x, group=labels), groupby="group", metric="euclidean")
    assert "differ by construction" in warning


@pytest.mark.parametrize("effect", [0.3, 1])
def test_known_groups_and_recorded_clusters(effect):
    rng = np.random.default_rng(0)
    group = np.arange(300) % 6
    x = rng.normal(size=(300, 100)) + rng.normal(0, effect, (3, 100))[group % 3]
    adata = named(x, group=group, other=np.arange(300) // 50, finer=np.arange(300) % 12)
    adata.uns["other"] = {"params": {"resolution": 1}}
    assert not said(adata, groupby="group")
    adata.uns["finer"] = {"params": {"resolution": 2}}
    (warning,) = said(adata, groupby="group")
    assert "made of the clusters in 'finer'" in warning


def test_the_command_names_its_own_cure(tmp_path, capsys):
    cohort(12).to_df().T.to_csv(tmp_path / "x.csv")
    assert run("run", tmp_path / "x.csv", "--axis", "obs") == 0
    assert (
        capsys.readouterr().err.count("which samples form groups, use `svhc-sc populations`") == 1
    )
