"""Draw the pictures that open the pages on the test and on modules, from simulated genes."""

from pathlib import Path

import numpy as np
from anndata import AnnData
from matplotlib import pyplot as plt
from scipy.cluster import hierarchy

import svhc_sc as sv

HERE = Path(__file__).parent
REAL, CHANCE, OTHER = "#0072b2", "#d55e00", "0.6"


def simulate(n_samples, program_sizes, n_unrelated, rng):
    """(samples, genes): each program's genes follow one activity, and the rest follow none."""
    programs = [
        1.2 * rng.normal(size=(n_samples, 1)) + rng.normal(size=(n_samples, size))
        for size in program_sizes
    ]
    return np.hstack([*programs, rng.normal(size=(n_samples, n_unrelated))])


def heights(values, tree):
    """The mean distance between the two sides of each join of a fixed tree."""
    distances = 1 - np.corrcoef(values.T)
    _, nodes = hierarchy.to_tree(tree, rd=True)
    sides = [(node.left.pre_order(), node.right.pre_order()) for node in nodes[len(tree) + 1 :]]
    return np.array([distances[np.ix_(left, right)].mean() for left, right in sides])


def draw_gap(rng):
    n_samples, n_in_program = 100, 5
    values = simulate(n_samples, [n_in_program], 7, rng)
    adata = AnnData(values)
    sv.tl.svhc(adata)
    tree = adata.uns["svhc"]["linkage"]
    _, nodes = hierarchy.to_tree(tree, rd=True)
    genes = [set(node.pre_order()) for node in nodes[adata.n_vars :]]
    program = set(range(n_in_program))
    real_join = genes.index(program)
    chance_join = next(join for join, members in enumerate(genes) if not members & program)
    resamples = rng.integers(n_samples, size=(1000, n_samples))
    resampled = np.array([heights(values[drawn], tree) for drawn in resamples])

    figure, (tree_ax, gap_ax) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
    drawn = hierarchy.dendrogram(tree, ax=tree_ax, no_labels=True, link_color_func=lambda _: OTHER)
    for join, colour, name in (real_join, REAL, "One program"), (chance_join, CHANCE, "Unrelated"):
        parent = np.flatnonzero((tree[:, :2] == join + adata.n_vars).any(axis=1))[0]
        link = [link_heights[1] for link_heights in drawn["dcoord"]].index(tree[join, 2])
        centre = np.mean(drawn["icoord"][link])
        tree_ax.vlines(centre, tree[join, 2], tree[parent, 2], color=colour, linewidth=5, zorder=3)
        gaps = resampled[:, parent] - resampled[:, join]
        label = f"{name}: gap lost in {np.mean(gaps <= 0):.0%}"
        gap_ax.hist(gaps, bins=30, color=colour, label=label)
    tree_ax.set(title="Two branches and their gaps", xlabel="Genes", ylabel="1 - correlation")
    gap_ax.axvline(0, color="black", linewidth=1)
    gap_ax.set(title="The same gaps in 1,000 resamples", xlabel="Gap", ylabel="Resamples")
    gap_ax.margins(y=0.35)
    gap_ax.legend(loc="upper right", frameon=False)
    figure.savefig(HERE / "idea_gap.png", dpi=110)


def draw_split(rng):
    program_sizes = [14, 10]
    finding, testing = np.split(simulate(80, program_sizes, 26, rng), 2)
    order = hierarchy.leaves_list(hierarchy.linkage(finding.T, "average", "correlation"))
    in_program = order < sum(program_sizes)

    figure, axes = plt.subplots(1, 2, figsize=(8, 3.7), layout="constrained")
    titles = "Half of the samples suggest groups", "In the other half, only programs remain"
    for ax, values, title in zip(axes, (finding, testing), titles, strict=True):
        image = ax.imshow(np.corrcoef(values[:, order].T), cmap="RdBu_r", vmin=-0.7, vmax=0.7)
        ax.set(title=title, xticks=np.flatnonzero(in_program), xticklabels=[], yticks=[])
        ax.set_xlabel("Genes (a tick marks those of a true program)")
    figure.colorbar(image, ax=axes, label="Correlation", shrink=0.7)
    figure.savefig(HERE / "idea_split.png", dpi=110)


if __name__ == "__main__":
    draw_gap(np.random.default_rng(0))
    draw_split(np.random.default_rng(0))
