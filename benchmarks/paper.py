"""The experiments of Bongiorno, Miccichè and Mantegna, drawn into benchmarks/output."""

import argparse
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
from common import OUTPUT, read_lung, seconds, show
from matplotlib import pyplot as plt
from scipy import stats

import svhc_sc as sv

matplotlib.use("agg")
COLORS = {"SVHC": "#0072b2", "AU single": "#e69f00", "AU FDR": "#009e73"}


@dataclass(frozen=True)
class Effort:
    realisations: int
    au_realisations: int | None  # None: as many
    n_resamples: int
    many_resamples: int
    lung_resamples: int
    noise: tuple
    n_elements: tuple
    n_records: tuple

    def au_runs(self, n_elements):
        if self.au_realisations is None:
            return self.realisations
        return max(2, round(self.au_realisations * min(1, 100 / n_elements)))


QUICK = Effort(5, 2, 200, 10_000, 100, (0, 0.3, 0.6), (56, 100, 178), (36, 200, 632))
FULL = Effort(
    *(100, None, 1000, 100_000, 10_000),
    noise=tuple(np.arange(9) / 10),
    n_elements=(56, 100, 178, 316, 562),
    n_records=(20, 36, 63, 112, 200, 356, 632, 1125, 2000),
)


def clades_of(adata, **options):
    return sv.get.clades(sv.tl.svhc(adata, copy=True, **options))[:-1]


def draw_gap(ax, adata, n_resamples):
    """One clade's resampled gap, against the closed form. The package does not keep these."""
    table = sv.get.clades(sv.tl.svhc(adata, pvalue="gaussian", copy=True))
    clade = table[table["size"] == 2].iloc[0]
    sibling = [x for x in table["members"][clade["parent"]] if x not in clade["members"]]
    x, rng = adata[:, clade["members"] + sibling].X, np.random.default_rng(0)
    matrices = (np.corrcoef(x[rng.integers(len(x), size=len(x))].T) for _ in range(n_resamples))
    _, edges, _ = ax.hist(
        [r[0, 1] - r[:2, 2:].mean() for r in matrices], 50, density=True, color="0.7"
    )
    ax.plot(edges, stats.norm.pdf(edges, clade["gap"], clade["gap_se"]), color="#d55e00")
    ax.set(xlabel="gap W", ylabel="density")


def analytic(effort):
    uncorrelated = partial(sv.datasets.nested_factor_model, 100, 1000, loadings=0)
    figure, axes = plt.subplots(1, 4, figsize=(13, 3.2), layout="constrained")
    cases = [(None, n, axes[1]) for n in (100, effort.many_resamples)]
    cases += [(df, 10_000, axes[3]) for df in (2, 3, 5, 10)]
    rows = []
    for df, n, ax in cases:
        adata = uncorrelated(df=df)
        closed = clades_of(adata, pvalue="gaussian")["pvalue"]
        counted = clades_of(adata, pvalue="count", n_resamples=n)["pvalue"]
        ax.scatter(closed, counted, s=9, label=f"df = {df}" if df else f"{n:,} resamples")
        error = counted - closed
        rows.append(
            {
                "df": df,
                "resamples": n,
                "bias": error.mean(),
                "mean |difference|": error.abs().mean(),
            }
        )
    for (left, right), df, title in zip(
        axes.reshape(2, 2), (None, 3), ("Gaussian", "Student's t"), strict=True
    ):
        draw_gap(left, uncorrelated(df=df), 10_000)
        left.set_title(f"{title}, df = {df}" if df else title)
        right.axline((0, 0), slope=1, color="black", linewidth=0.5)
        right.set(xlabel="analytic p-value", ylabel="bootstrap p-value", title=title)
        right.legend()
    figure.savefig(OUTPUT / "paper_analytic.png", dpi=90)
    show(rows)


def au_clusters(adata):
    table = sv.get.clades(adata)
    return {
        "AU single": table["members"][table["pvalue"] <= 0.05].tolist(),
        "AU FDR": table["members"][table["validated"]].tolist(),
    }


def recover(effort, **model):
    """A row for each realisation and method. The whole set counts as found, as in the paper."""
    for seed in range(effort.realisations):
        adata = sv.datasets.nested_factor_model(**model, rng=seed)
        run = partial(sv.tl.svhc, adata, n_resamples=effort.n_resamples, rng=seed)
        elapsed = seconds(partial(run, pvalue="count"))
        found = [("SVHC", list(sv.get.clusters(adata).values()), elapsed)]
        if seed < effort.au_runs(adata.n_vars):
            elapsed = seconds(partial(run, pvalue="au"))
            found += [
                (method, clusters, elapsed) for method, clusters in au_clusters(adata).items()
            ]
        for method, clusters, elapsed in found:
            onmi = sv.metrics.onmi([*clusters, adata.var_names], adata.uns["true_clusters"])
            yield {
                "method": method,
                "ONMI": onmi,
                "clusters": len(clusters) + 1,
                "seconds": elapsed,
            }


def sweeps(effort):
    points = {
        "λ": [(x, {"noise": x}) for x in effort.noise],
        "N": [(x, {"n_elements": x, "n_records": 5 * x}) for x in effort.n_elements],
        "M": [(x, {"n_records": x}) for x in effort.n_records],
    }
    figure, axes = plt.subplots(3, 3, figsize=(11, 8), layout="constrained")
    for (name, models), row in zip(points.items(), axes, strict=True):
        table = pd.DataFrame(
            {name: x, **run} for x, model in models for run in recover(effort, **model)
        )
        table.to_csv(OUTPUT / f"paper_{name.replace('λ', 'noise')}.csv", index=False)
        for ax, measure in zip(row, ("ONMI", "clusters", "seconds"), strict=True):
            for method, runs in table.groupby("method", sort=False):
                low, median, high = (
                    runs.groupby(name)[measure].quantile(q) for q in (0.25, 0.5, 0.75)
                )
                ax.plot(median, marker="o", markersize=3, color=COLORS[method], label=method)
                ax.fill_between(median.index, low, high, color=COLORS[method], alpha=0.2, lw=0)
            ax.set(xlabel=name, ylabel=measure, xscale="linear" if name == "λ" else "log")
            if name != "λ":
                ax.set_xticks(median.index, map(str, median.index), minor=False)
                ax.minorticks_off()
        row[1].axhline(12, color="black", linewidth=0.5)
        row[2].set_yscale("log")
        medians = table.groupby([name, "method"], sort=False).median().unstack().round(3)
        print(medians.to_string(), flush=True)
    axes[0, 0].legend()
    figure.savefig(OUTPUT / "paper_sweeps.png", dpi=90)


def lung(effort, path):
    adata, rows = read_lung(path), []
    au_resamples = min(effort.lung_resamples, 1000 if effort.au_realisations else 10_000)
    figure, axes = plt.subplots(2, 3, figsize=(11, 7.5), layout="constrained")
    for kind, axis, row in zip(("tissues", "genes"), ("obs", "var"), axes, strict=True):
        run = partial(sv.tl.svhc, adata, axis, zero_center=False)
        times = {
            "SVHC, s": seconds(partial(run, pvalue="count", n_resamples=effort.lung_resamples))
        }
        found = {"SVHC": list(sv.get.clusters(adata).values())}
        times["AU, s"] = seconds(partial(run, pvalue="au", n_resamples=au_resamples))
        found |= au_clusters(adata)
        order = pd.Index(sv.get.clades(adata)["members"].iloc[-1])
        correlation = (adata if axis == "var" else adata.T).to_df()[order].corr()
        for ax, (method, clusters) in zip(row, found.items(), strict=True):
            ax.imshow(correlation, cmap="RdBu_r", vmin=-1, vmax=1)
            for members in clusters:
                corner, n = order.get_loc(members[0]) - 0.5, len(members)
                ax.add_patch(plt.Rectangle((corner, corner), n, n, fill=False, linewidth=0.6))
            ax.set(title=f"{kind}, {method}: {len(clusters)} clusters", xticks=[], yticks=[])
        onmi = {
            f"{a} / {b}": sv.metrics.onmi(found[a], found[b], n_elements=len(order))
            for a, b in combinations(found, 2)
        }
        rows.append({"elements": kind, **onmi, **times})
    figure.savefig(OUTPUT / "paper_lung.png", dpi=80)
    show(rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mode", choices=["quick", "full"], help="a minute or two, or many hours")
    parser.add_argument("--lung", type=Path, help="pvclust's lung data as CSV, genes in rows")
    parser.add_argument(
        "--au-realisations",
        type=int,
        help="run AU this often (less above 100 elements), with 1,000 resamples on the lung data",
    )
    arguments = parser.parse_args()
    if arguments.lung and not arguments.lung.is_file():
        parser.error(f"there is no file {arguments.lung}")
    chosen = QUICK if arguments.mode == "quick" else FULL
    chosen = replace(chosen, au_realisations=arguments.au_realisations or chosen.au_realisations)
    OUTPUT.mkdir(exist_ok=True)
    for pvalue in ("count", "au"):  # compiles
        sv.tl.svhc(sv.datasets.nested_factor_model(), pvalue=pvalue, n_resamples=64)
    analytic(chosen)
    sweeps(chosen)
    if arguments.lung:
        lung(chosen, arguments.lung)
    print(f"The figures are in {OUTPUT}")
