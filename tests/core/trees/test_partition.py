"""From validated clades to labels."""

import literal
import numpy as np
import pytest
from helpers import named
from hypothesis import given
from hypothesis import strategies as st
from scipy.cluster import hierarchy

import svhc_sc as sv
from svhc_sc._core.trees.tree import Tree, best_disjoint, nest


def test_labels_show_the_nesting():
    adata = sv.datasets.nested_factor_model(n_records=3000)
    sv.tl.svhc(adata)
    expected = {0: "1.1.1", 5: "1.1", 25: "1.3", 35: "1.2", 99: adata.var["svhc_level_1"].iloc[99]}
    assert adata.var["svhc_level_3"].iloc[list(expected)].tolist() == list(expected.values())
    assert set(adata.var["svhc_level_1"][:50]) == {"1"}
    for column in ("svhc", "svhc_level_1", "svhc_level_2", "svhc_level_3"):
        assert len(adata.uns[f"{column}_colors"]) == len(adata.var[column].cat.categories)


@given(seed=st.integers(0, 2**32), n=st.integers(3, 11))
def test_partitions_of_any_tree(seed, n):
    rng = np.random.default_rng(seed)
    linkage = hierarchy.linkage(rng.normal(size=(n, 2)), "average")
    validated = np.append(rng.random(n - 2) < 0.6, False)
    worth = rng.normal(1, 1, n - 1)
    tree = Tree(linkage)
    clades = literal.clades(linkage)
    nodes = np.flatnonzero(validated)
    np.testing.assert_array_equal(tree.order, hierarchy.leaves_list(linkage))
    label = nest(tree, validated).label
    for a in nodes:
        for b in nodes:
            assert label[b].startswith(f"{label[a]}.") == (clades[b] < clades[a])

    def disjoint(chosen):
        return len(set().union(*(clades[k] for k in chosen))) == sum(tree.size[chosen])

    subsets = (nodes[(mask >> np.arange(len(nodes))) % 2 == 1] for mask in range(2 ** len(nodes)))
    flat = best_disjoint(tree, validated, worth)
    assert disjoint(np.flatnonzero(flat))
    assert worth[flat].sum() == pytest.approx(max(worth[x].sum() for x in subsets if disjoint(x)))


def samples(sizes, n_outliers, effect=1.0, outlier_sd=4.0):
    """Groups of samples that share a profile of genes, followed by samples with far more noise."""
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(len(sizes)), sizes)
    x = rng.normal(0, 3, 1000) + rng.normal(size=(len(group) + n_outliers, 1000))
    x[: len(group)] += rng.normal(0, effect, (len(sizes), 1000))[group]
    x[len(group) :] += rng.normal(0, outlier_sd, (n_outliers, 1000))
    return x


def flat_sizes(x, **options):
    adata = sv.tl.svhc(named(x), "obs", n_resamples=200, copy=True, **options)
    return sorted(map(len, sv.get.clusters(adata, flat=True).values()))


@pytest.mark.parametrize("options", [{}, {"metric": "euclidean", "method": "ward"}])
@pytest.mark.parametrize(
    ("sizes", "n_outliers"), [([6, 8], 1), ([3, 3], 2), ([4, 4, 5, 5], 3), ([20, 25], 8)]
)
@pytest.mark.parametrize("zero_center", [True, False])
def test_outliers_do_not_hide_groups(sizes, n_outliers, options, zero_center):
    x = samples(sizes, n_outliers, effect=0.5)
    assert flat_sizes(x, zero_center=zero_center, **options) == sizes


def test_one_group_beside_outliers_stays_whole():
    x = samples([20], 2)
    x[1] = 0.7 * x[1] + 0.3 * x[0]  # a validated pair inside it
    assert flat_sizes(x, zero_center=False) == [20]


def test_a_small_group_does_not_break_up_a_large_one():
    x = samples([30, 4], 0, effect=2)
    x[:15] += np.random.default_rng(1).normal(0, 0.5, 1000)  # slight, but validated
    assert flat_sizes(x) == flat_sizes(x, zero_center=False) == [4, 30]
