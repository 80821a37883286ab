"""The false rate and the power of every p-value, on simulated data. About 40 minutes.

`python calibration.py [PART ...]` prints the manual's tables. `PARTS` lists the parts.
"""

import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from common import CORES, HERE, sc
from scipy.spatial import distance

sys.path.insert(0, str(HERE.parent / "tests"))
import experiments  # the tests run small versions of these
import population_experiments

sc.settings.n_jobs = 1
DONORS, BY_DONOR = {"resample_by": "donor"}, {"donor_key": "donor"}
HELD, WARD = {"holdout": 0.5}, {"metric": "euclidean", "method": "ward"}
ADJUSTED = {"covariates": ["weight", "mito"]}
SIZES = 10, 40, 200
PARTS = (
    "trees",
    "groups",
    "traits",
    "levels",
    "interaction",
    "terms",
    "preservation",
    "coexpression",
    "populations",
    "power",
)

TREES = [
    # The options, the runs, and if not SIZES the numbers of records.
    ({}, 400),
    ({"n_elements": 400}, 100),
    ({"counts": True}, 100, (40, 200, 1000)),
    ({"holes": 0.05}, 100),
    *(({"metric": x}, 100) for x in ("cosine", "spearman", "abs_pearson", "euclidean")),
    *(
        ({"metric": x, "n_elements": 20, "n_resamples": 200}, 30)
        for x in (distance.cityblock, distance.chebyshev)
    ),
    *(({"method": x}, 100) for x in ("complete", "single", "ward")),
    (WARD, 100),
    ({"pvalue": "count"}, 100),
    ({"pvalue": "count", "method": "complete"}, 50),
    ({"pvalue": "gaussian"}, 200),
    ({"pvalue": "gaussian", "counts": True}, 100, (40, 200, 1000)),
    ({"pvalue": "au"}, 40, (10, 50, 200)),
    (HELD, 200),
    (HELD | {"n_elements": 400}, 100),
    (HELD | {"method": "complete"}, 50),
    (HELD | {"pvalue": "gaussian"}, 200),
    (DONORS, 100, (5, 10, 40)),
    (DONORS | HELD, 100, (8, 16, 40)),
    (DONORS | WARD, 100, (5, 10, 40)),
    ({"batch_key": "batch"}, 100),
    ({"covariates": "age"}, 100),
]
GROUPS = [
    ({}, 100),
    *((x, 50) for x in ({"scaled": True}, {"holes": 0.05}, WARD, {"metric": "spearman"}, HELD)),
    *(({"pvalue": x}, 50) for x in ("count", "gaussian")),
    ({"pvalue": "au", "n_resamples": 200}, 30),
    *((DONORS | {"n_donors": n}, 50) for n in (5, 20)),
]
TRAITS = [
    *(
        (design, BY_DONOR | extra)
        for design in ("cases", "paired", "partly paired", "number", "two visits", "dose")
        for extra in ({}, ADJUSTED)
    ),
    ("cases", BY_DONOR | {"n_cases": 2}),
    ("cases", BY_DONOR | {"n_cases": 2, "spread": 3}),
    ("cases", BY_DONOR | {"n_cases": 3, "spread": 3}),
    *((design, {"n_cells": 1} | x) for design in ("cases", "number") for x in ({}, ADJUSTED)),
    ("cases", {}),
    ("cases", {"donor_key": False}),
]
LEVELS = [
    *((design, {}) for design in ("samples", "donors", "paired", "partly paired")),
    *((design, {"covariates": "weight"}) for design in ("samples", "donors", "paired")),
    *((design, {"spread": 3}) for design in ("samples", "paired")),
    ("donors", {"uneven_depth": True}),
]
INTERACTION = [
    *((design, {}) for design in ("samples", "donors", "paired", "across", "crossed")),
    ("partly crossed", {}),
    *((design, {"spread": 3}) for design in ("samples", "crossed")),
    *(
        (design, options)
        for options in ({"covariates": "weight"}, {"trait": "number"}, {"n_groups": 5, "spread": 3})
        for design in ("samples", "crossed")
    ),
    ("paired", {"trait": "baseline"}),
    ("samples", {"trait": "rest"}),
]
COEXPRESSION = [
    ("samples", {}),
    ("samples", {"shift": "mean"}),
    *(
        ("samples", {"scale": scale, "shift": shift})
        for scale in ("sparse", "high")
        for shift in (None, "mean", "depth")
    ),
    *(
        (design, options)
        for design in ("donors", "paired")
        for options in ({}, {"scale": "sparse", "shift": "depth"})
    ),
]
SHAPES = "normal", "heavy", "skewed", "gradient", "path", "cycle", "branches", "shoulder"
POPULATIONS = [
    *({"shape": shape} for shape in SHAPES),
    *({"shape": shape, "clustered": True} for shape in ("normal", "gradient")),
    *({"adjusted": name} for name in ("batches", "narrow", "pairs", "covariate")),
]
PAIR_SIZES = [
    (3, 3),
    (6, 6),
    (12, 12),
    (20, 20),
    (35, 5),
    (100, 100),
    (1000, 1000),
    (2900, 100),
    (2985, 15),
]
POWER = [
    *((population_experiments.power, *sizes) for sizes in PAIR_SIZES),
    *((population_experiments.side_by_side, n_cells) for n_cells in (40, 200, 2000)),
    *((population_experiments.in_uneven_batches, n_cells) for n_cells in (40, 200, 2000)),
    *((population_experiments.three_in_a_row, n_each) for n_each in (3, 12, 100)),
]
DISTANCES = 4, 5, 6, 8, 12


def cell(experiment, n_runs, variants, options):
    """False rates, then power. If any run warned, the rate without a warning is in brackets."""
    found = [experiments.repeat(experiment, n_runs, *variant, **options) for variant in variants]
    rates = (
        f"{100 * x['false']:.0f}" + f" ({100 * x['silent']:.0f})" * bool(x["warned"]) for x in found
    )
    return f"{' / '.join(rates)} → {100 * np.nan_to_num(found[-1]['power']):.0f}"


def rows(part):
    """(name, runs, experiment, options, the arguments of each column's variants)."""
    if part == "trees":
        for options, n_runs, *sizes in TREES:
            columns = [[(n, False), (n, True)] for n in (sizes or [SIZES])[0]]
            yield options, n_runs, experiments.tree, options, columns
    elif part == "groups":
        for options, n_runs in GROUPS:
            columns = [[(n, False), (n, True)] for n in (40, 200, 1000)]
            yield options, n_runs, experiments.groups, options, columns
    elif part == "traits":
        for design, options in TRAITS:
            columns = [[(n, design)] for n in (8, 16, 60)]
            yield {"design": design} | options, 40, experiments.traits, options, columns
    elif part == "levels":
        for design, options in LEVELS:
            columns = [
                [(n, design, test) for test in ("baseline", "overall")] for n in (12, 24, 64)
            ]
            yield {"design": design} | options, 40, experiments.levels, options, columns
    elif part == "interaction":
        for design, options in INTERACTION:
            columns = [[(n, design)] for n in (3, 6, 20)]
            yield {"design": design} | options, 20, experiments.interaction, options, columns
    elif part == "terms":
        for bias in ("even", "annotated", "studied"):
            for options in ({}, {"background": "clustered"}):
                columns = [[(n, bias)] for n in (5, 50, 500)]
                yield {"bias": bias} | options, 20, experiments.enrichment, options, columns
    elif part == "coexpression":
        for design, options in COEXPRESSION:
            columns = [[(n, design)] for n in ((6, 20, 500) if design == "samples" else (3, 6, 20))]
            yield {"design": design} | options, 100, experiments.coexpression, options, columns
    elif part == "populations":
        for options in POPULATIONS:
            columns = [[(n, False), (n, True)] for n in (12, 50, 250, 1000)]
            yield options, 40, population_experiments.populations, options, columns
    else:
        for n_kept in (0, 3, 5):
            columns = [[(n, n_kept, r)] for n, r in ((12, 0.5), (100, 0.1), (2000, 0.03))]
            yield {"kept": n_kept}, 40, experiments.preservation, {}, columns


def line(row):
    name, n_runs, experiment, options, columns = row
    cells = (cell(experiment, n_runs, variants, options) for variants in columns)
    sizes = ", ".join(str(variants[0][0]) for variants in columns)
    named = ", ".join(f"{key}={getattr(x, '__name__', x)}" for key, x in name.items())
    return f"| {named} | {n_runs} | {sizes} | {' | '.join(cells)} |"


def power_line(row):
    """How often normal populations are told apart, by the distance between them."""
    experiment, *sizes = row
    found = (experiments.repeat(experiment, 10, *sizes, distance) for distance in DISTANCES)
    shares = (f"{100 * x['power']:.0f}" for x in found)
    return f"| {experiment.__name__} | {sizes} | {' | '.join(shares)} |"


if __name__ == "__main__":
    with ProcessPoolExecutor(CORES) as pool:
        for part in sys.argv[1:] or PARTS:
            lines = pool.map(power_line, POWER) if part == "power" else pool.map(line, rows(part))
            for text in lines:
                print(text, flush=True)
