"""The tree of groups of cells."""

import literal
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from helpers import named, saved

import svhc_sc as sv


@pytest.fixture(scope="module")
def _types():
    rng = np.random.default_rng(0)
    code = np.arange(300) % 6
    profiles = rng.normal(size=(3, 80)).repeat(2, axis=0) + 0.3 * rng.normal(size=(6, 80))
    adata = named(profiles[code] + rng.normal(size=(300, 80)))
    names = ["T4", "T8", "unused", "B1", "B2", "M1", "M2"]
    adata.obs["type"] = pd.Categorical.from_codes(code + (code > 1), names)
    adata.obs.loc[["c0", "c1"], "type"] = np.nan
    adata.uns["type_colors"] = [f"C{index}" for index in range(7)]
    sv.tl.svhc(adata, "obs", groupby="type", key_added="types")
    return adata


@pytest.fixture
def types(_types):
    return _types.copy()


def test_groups_are_clustered_by_their_means(types):
    means = types.to_df().groupby(types.obs["type"], observed=True).mean()
    np.testing.assert_allclose(
        types.uns["types"]["linkage"], literal.tree(means.T.to_numpy()), atol=1e-9
    )
    flat = sv.get.clusters(types, "types", flat=True)
    assert sorted(map(sorted, flat.values())) == [["B1", "B2"], ["M1", "M2"], ["T4", "T8"]]
    for label, groups in flat.items():
        np.testing.assert_array_equal(types.obs["types"] == label, types.obs["type"].isin(groups))
    assert types.obs["types"][:2].isna().all()
    assert list(types.uns["type_colors"]) == ["C0", "C1", "C3", "C4", "C5", "C6"]
    without_b = types[~types.obs["type"].isin(["B1"])]
    assert ["B2"] in sv.get.clusters(without_b, "types").values()
    axes = sv.pl.svhc_heatmap(without_b, "types", annotate="type", show=False)
    assert axes["heatmap_ax"].images[0].get_array().shape == (5, 5)


@pytest.mark.filterwarnings("ignore:::scanpy")
@pytest.mark.parametrize(
    ("form", "reload"), [("unused", True), ("text", True), ("text", False), ("numbers", True)]
)
def test_scanpy_draws_the_tree_of_groups(types, tmp_path, reload, form):
    if form != "unused":
        labels = types.obs["type"]
        types.obs["type"] = (
            labels.astype(object) if form == "text" else labels.cat.rename_categories(range(6))
        )
        sv.tl.svhc(types, "obs", groupby="type", key_added="types")
    types = saved(types, tmp_path / "a.h5ad") if reload else types
    order = sv.get.clades(types, "types")["members"].iloc[-1]
    for plot in (sc.pl.dotplot, sc.pl.matrixplot):
        axes = plot(types, ["g0", "g1"], "type", dendrogram="types", show=False)
        assert [label.get_text() for label in axes["mainplot_ax"].get_yticklabels()][:6] == order
        assert len(axes["group_extra_ax"].lines) == 5


@pytest.mark.filterwarnings("ignore:::scanpy", "ignore:::seaborn")
@pytest.mark.parametrize(
    ("levels", "reload"),
    [
        ([0, 1, 2, 10, 11, 20], False),
        ([0.5, 1.0, 2.0, 2.5, 10.0, 11.0], True),
        (["c0", "c1", "c2", "c9", "c10", "c11"], True),
    ],
    ids=["integers", "floats", "text"],
)
def test_a_plain_column_keeps_its_values_and_natural_order(types, tmp_path, levels, reload):
    types.obs["k"] = values = levels[::-1] * 50
    sv.tl.svhc(types, "obs", groupby="k")
    types = saved(types, tmp_path / "a.h5ad") if reload else types
    assert (types.obs["k"].tolist(), list(types.obs["k"].cat.categories)) == (values, levels)
    order = sv.get.clades(types)["members"].iloc[-1]
    for plot in (sc.pl.dotplot, sc.pl.matrixplot):
        axes = plot(types, ["g0", "g1"], "k", dendrogram="svhc", show=False)
        assert [label.get_text() for label in axes["mainplot_ax"].get_yticklabels()] == order
    axes = sc.pl.heatmap(types, ["g0", "g1"], "k", dendrogram="svhc", show=False)
    assert [label.get_text() for label in axes["groupby_ax"].get_yticklabels()] == order
