"""The warning that the groups of `groupby` were clustered from the same cells."""

import numpy as np
import pytest
from helpers import named
from scipy.cluster import hierarchy, vq

import svhc_sc as sv


def said(adata, **options):
    """The stored warnings that name the cure, of a run that validates something."""
    sv.tl.svhc(adata, "obs", n_resamples=200, **options)
    assert sv.get.clusters(adata)
    return [text for text in adata.uns["svhc"]["warnings"] if "`sv.tl.populations`" in text]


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
