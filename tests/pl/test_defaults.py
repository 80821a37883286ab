"""The heatmap with no options: what it shows, in which order, and what it says."""

import numpy as np
import pandas as pd
import pytest
import simulations
from helpers import all_texts, figure_of, named, untouched, visible_texts
from matplotlib.colors import to_hex
from scipy import stats
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

import svhc_sc as sv

KEY = "svhc_modules"


def heatmap(*args, **options):
    return sv.pl.svhc_heatmap(*args, show=False, **options)


def shown(axes):
    """The matrix, by the names of its rows and columns."""
    ax = axes["heatmap_ax"]
    rows, columns = (
        [x.get_text() for x in xs] for xs in (ax.get_yticklabels(), ax.get_xticklabels())
    )
    return pd.DataFrame(np.asarray(ax.images[0].get_array()), rows or None, columns or None)


def texts_in(ax):
    return [text.get_text() for text in ax.texts]


def note(axes):
    return " ".join(" ".join(texts_in(figure_of(axes))).split())


def strips(axes):
    return [name.partition(":")[2] for name in axes if name.startswith("annotation_ax")]


@pytest.fixture(scope="module")
def _time_course():
    """Two strains at three times. One program follows each, in genes of very unlike abundance."""
    rng, sample = np.random.default_rng(0), np.arange(60)
    time, mutant = sample % 3, sample % 2 == 0
    x = rng.normal(size=(60, 50)) + rng.normal(0, 12, 50)
    x[:, :20] += 4 * time[:, None]
    x[:, 20:30] += 4 * mutant[:, None]
    obs = {
        "strain": np.where(mutant, "mutant", "wt"),
        "time": pd.Categorical(np.array(["0 min", "15 min", "120 min"])[time]),
        "both": (2 * time + mutant).astype(str),
        "name": sample.astype(str),
        "same": "a",
    }
    return sv.tl.modules(named(x, **obs), copy=True)


@pytest.fixture
def time_course(_time_course):
    return _time_course.copy()


def test_modules_show_their_genes_by_the_studys_design(time_course):
    with untouched(time_course):
        axes = heatmap(time_course)
    matrix = shown(axes)
    assert sorted(matrix.index) == sorted(f"g{k}" for k in range(30))
    expected = time_course.to_df().apply(stats.zscore).T
    np.testing.assert_allclose(matrix, expected.loc[matrix.index, matrix.columns], atol=1e-5)
    assert note(axes) == "Left out: 20 genes in no module."

    assert strips(axes) == ["time", "strain"]
    assert texts_in(axes["groups_ax"]) == ["0 min", "15 min", "120 min"]
    design = time_course.obs.loc[matrix.columns, "both"]
    assert design.tolist() == list(np.repeat(list("103254"), 10))
    brightness = axes["annotation_ax:time"].images[0].get_array()[0, ::20, :3].sum(axis=1)
    assert (np.diff(brightness) < 0).all()


def test_each_option_changes_only_what_it_names(time_course):
    usual = heatmap(time_course)
    for options in (
        {"values": "expression"},
        dict.fromkeys(["values", "assigned_only", "annotate"]),
    ):
        axes = heatmap(time_course, **options)
        pd.testing.assert_frame_equal(shown(axes), shown(usual))
        assert (strips(axes), note(axes)) == (strips(usual), note(usual))
    assert shown(heatmap(time_course, values="correlation")).shape == (30, 30)
    plain = heatmap(time_course, assigned_only=False, annotate=[])
    assert (shown(plain).shape, strips(plain), note(plain)) == ((50, 60), [], "")
    assert strips(heatmap(time_course, groupby="strain")) == ["strain"]
    assert "g40" in texts_in(heatmap(time_course, mark="g40")["marks_ax"])


def test_large_modules_leave_room_for_small_ones():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 1020)) + np.repeat(rng.normal(0, 3, (60, 2)), [1000, 20], axis=1)
    adata = sv.tl.modules(named(x), n_resamples=100, copy=True)
    axes = heatmap(adata, figsize=(4, 4))
    hubs = [gene for genes in sv.get.hubs(adata, n=980).values() for gene in genes]
    expected = adata.to_df()[hubs].apply(stats.zscore).max()
    np.testing.assert_allclose(np.sort(shown(axes).max(axis=1)), np.sort(expected), atol=1e-5)
    assert note(axes).endswith("only the 980 most central genes are shown. That leaves out 20.")


def test_modules_read_in_the_order_of_their_labels(planted):
    axes = heatmap(planted)
    texts = sorted(axes["clusters_ax"].texts, key=lambda text: text.get_position()[1])
    assert [text.get_text().partition(":")[0] for text in texts] == list(sv.get.hubs(planted))


@pytest.mark.parametrize("step", [5, 9])
def test_each_module_keeps_its_own_tree_in_that_order(planted, step):
    adata = planted[:, ::step]
    axes = heatmap(adata, annotate=[])
    genes = shown(axes).index
    tree = adata.uns[KEY]
    leaves = pd.Index(tree["names"]).get_indexer(genes)
    stored = squareform(hierarchy.cophenet(tree["linkage"]))[leaves[:-1], leaves[1:]]
    labels = adata.var.loc[genes, KEY].to_numpy()
    brackets = axes["dendrogram_ax"].collections[0].get_segments()
    assert len(brackets) == len(genes) - 1
    drawn = [x[1, 0] for x in brackets if x[1, 0] in stored[labels[:-1] == labels[1:]]]
    assert sorted(drawn) == sorted(stored[labels[:-1] == labels[1:]])
    for (height, first), (_, last) in (x[1:3] for x in brackets if x[1, 0] in drawn):
        assert stored[int(first) : int(np.ceil(last))].max() == height


@pytest.mark.parametrize("tool", [lambda x: sv.tl.svhc(x, "obs"), sv.tl.populations])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_results_for_both_axes_give_both_trees(time_course, tool):
    tool(time_course)
    key = next(x for x in ("svhc", "svhc_populations") if x in time_course.uns)
    axes = heatmap(time_course)
    tree = time_course.uns[key]
    in_order = tree["names"][hierarchy.leaves_list(tree["linkage"])].tolist()
    assert list(shown(axes).columns) == in_order
    assert len(axes["column_dendrogram_ax"].collections[0].get_segments()) == 59
    assert "column_dendrogram_ax" not in heatmap(time_course, KEY, groupby="strain")

    turned = heatmap(time_course, key, values="expression")
    pd.testing.assert_frame_equal(shown(turned), shown(axes).T, atol=1e-5)
    assert "column_dendrogram_ax" in turned


def test_a_damaged_result_of_the_other_axis_is_passed_over(time_course):
    sv.tl.populations(time_course)
    del time_course.uns["svhc_populations"]["linkage"]
    assert "column_dendrogram_ax" not in heatmap(time_course, KEY)


@pytest.mark.parametrize("average", [False, True])
def test_a_tree_of_groups_stands_over_its_groups(time_course, average):
    sv.tl.svhc(time_course, "obs", groupby="both", key_added="groups")
    axes = heatmap(time_course, groupby="both", average=average)
    names = list(shown(axes).columns) if average else texts_in(axes["groups_ax"])
    assert names == sv.get.clades(time_course, "groups")["members"].iloc[-1]
    corners = np.vstack(axes["column_dendrogram_ax"].collections[0].get_segments())
    feet = sorted(corners[corners[:, 1] == 0, 0])
    np.testing.assert_allclose(feet, np.arange(6) if average else 10 * np.arange(6) + 4.5)


def test_a_tree_of_samples(time_course):
    del time_course.uns[KEY]
    sv.tl.svhc(time_course, "obs")
    axes = heatmap(time_course)
    assert set(strips(axes)) == {"time", "strain"}
    matrix = shown(heatmap(time_course, values="expression"))
    expected = time_course.to_df().apply(stats.zscore)
    np.testing.assert_allclose(matrix, expected.loc[matrix.index, matrix.columns], atol=1e-5)


def test_a_deep_tree_shows_few_levels_and_no_long_labels():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(24, 3000)) * np.geomspace(0.1, 3, 24)[:, None] + rng.normal(size=3000)
    adata = sv.tl.svhc(named(x), "obs", zero_center=False, n_resamples=200, copy=True)
    assert adata.uns["svhc"]["clades"]["level"].max() > 10
    axes = heatmap(adata)
    assert axes["levels_ax"].get_xlim()[1] < 3
    assert not [text for text in all_texts(axes) if text.count(".") > 3 and " " not in text]


def test_a_cell_without_counts_is_no_lower_for_being_deep():
    adata, _ = simulations.counts(0, 300, depth_sd=1.0, n_genes=250, totals=True)
    sv.tl.modules(adata, n_resamples=100)
    assert adata.uns[KEY]["params"]["adjust_depth"]
    axes = heatmap(adata, annotate=[], figsize=(8, 9))
    matrix = shown(axes)
    expected = adata.to_df()[matrix.index].apply(stats.zscore).T
    np.testing.assert_allclose(np.sort(matrix), np.sort(expected), atol=1e-4)


def test_an_adjustment_is_named(time_course):
    sv.tl.modules(time_course, batch_key="strain")
    assert note(heatmap(time_course)).endswith("Adjusted for 'strain'.")


@pytest.mark.parametrize("n_cells", [1000, 3000])
def test_a_rare_group_is_wide_enough_to_see(n_cells):
    rng, is_rare = np.random.default_rng(0), np.arange(n_cells) < 5
    x = rng.normal(size=(n_cells, 20))
    x[:, :10] += (rng.normal(size=n_cells) + 30 * is_rare)[:, None]
    adata = sv.tl.modules(named(x, kind=np.where(is_rare, "rare", "usual")), copy=True)
    axes = heatmap(adata)
    is_high = shown(axes).mean().to_numpy() > 5
    assert is_high.mean() == pytest.approx(0.025, abs=0.002)
    assert is_high[: is_high.sum()].all()
    strip = axes["annotation_ax:kind"].images[0].get_array()[0]
    assert (strip == strip[0]).all(axis=1).mean() == pytest.approx(is_high.mean(), abs=0.001)
    assert "Rare groups are drawn wider" in note(axes)


@pytest.mark.parametrize("width", [3.5, 7])
def test_it_fits_a_page_with_both_trees(time_course, width):
    sv.tl.populations(time_course)
    axes = heatmap(time_course, figsize=(width, 4.5))
    figure = figure_of(axes)
    for text in visible_texts(axes):
        assert text.get_fontsize() >= 5
        assert all(figure.bbox.padded(1).contains(*x) for x in text.get_window_extent().corners())
    assert axes["heatmap_ax"].get_position().height > 0.4


@pytest.mark.parametrize(
    ("levels", "expected"),
    [
        (["0", "120", "15"], ["0", "15", "120"]),
        (["1h", "2h", "0h"], ["0h", "1h", "2h"]),
        (["day 14", "day 3", "day 0"], ["day 0", "day 3", "day 14"]),
        (["0", "1", "2"], None),
        (["D1", "D2", "D3"], None),
        (["CD4", "CD8", "B"], None),
    ],
)
def test_which_levels_have_an_order(time_course, levels, expected):
    time_course.obs["x"] = pd.Categorical(np.resize(levels, 60))
    axes = heatmap(time_course, annotate="x", groupby="strain", figsize=(3, 3))
    legend = axes["legend_ax:x"].get_legend()
    colors = np.array([patch.get_fc() for patch in legend.get_patches()])
    is_ramp = (np.diff(colors[:, :3], axis=0) < 0).all()
    assert ([text.get_text() for text in legend.texts] if is_ramp else None) == expected


def test_the_users_colours_may_have_rs_names(time_course):
    time_course.uns["time_colors"] = ["gold2", "grey40", "darkorange4"]  # 0, 120 and 15 min
    time_course.uns[f"{KEY}_colors"] = ["gold2", "no colour", "red"]
    axes = heatmap(time_course, annotate=["time"], groupby="strain")
    colors = [to_hex(patch.get_fc()) for patch in axes["legend_ax:time"].get_legend().get_patches()]
    assert colors == ["#eec900", "#8b4c00", "#666666"]


def test_profiles_show_the_mean_and_spread_of_each_group(time_course):
    sv.tl.score_modules(time_course)
    label = time_course.var.loc["g0", KEY]
    score = time_course.obs[f"{KEY}_scores_{label}"]
    axes = sv.pl.module_profiles(time_course, hue="strain", show=False)
    assert list(axes) == list(sv.get.hubs(time_course))
    ax = axes[label]
    times = [text.get_text() for text in ax.get_xticklabels()]
    assert times == ["0 min", "15 min", "120 min"]
    by_time = score[time_course.obs["strain"] == "mutant"].groupby(
        time_course.obs["time"], observed=True
    )
    mean, sd = by_time.mean()[times], by_time.std()[times]
    np.testing.assert_allclose(ax.lines[1].get_ydata(), mean, atol=1e-5)
    band = ax.collections[0].get_paths()[0].vertices
    np.testing.assert_allclose(
        np.unique(band[:, 1]), np.sort([*(mean - sd), *(mean + sd)]), atol=1e-5
    )

    (ax,) = sv.pl.module_profiles(time_course, groupby="strain", modules=label, show=False).values()
    expected = score.groupby(time_course.obs["strain"]).mean()
    np.testing.assert_allclose(
        ax.containers[0].lines[0].get_ydata().astype(float), expected, atol=1e-5
    )
    assert ax.containers[0].lines[0].get_linestyle() == "None"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"key": "time"}, "pass groupby='time'"),
        ({"groupby": "name"}, "'name' has 60 values"),
        ({"hue": "nope"}, "`hue`: no column"),
        ({"modules": ["9"]}, "No module '9'"),
    ],
)
def test_bad_profiles(time_course, options, message):
    with pytest.raises((KeyError, ValueError), match=message):
        sv.pl.module_profiles(time_course, **options)
