"""Experiments whose truth is known. The tests run a few, and benchmarks/calibration.py all.

An experiment is a function of the seed that returns the share of its findings that are false, and
the share of the real effects that it found.
"""

import warnings
from functools import cache

import literal
import numpy as np
from helpers import named
from scipy import sparse

import svhc_sc as sv

WITHIN = ("paired", "partly paired", "dose")


def repeat(experiment, n_runs, *arguments, **options):
    """The mean false share, that of the runs with no warning, the power, and how many warn."""
    results = []
    for seed in range(n_runs):
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as said:
            false, power = experiment(seed, *arguments, **options)
        results.append((false, false * (not said), power, bool(said)))
    return dict(zip(("false", "silent", "power", "warned"), np.mean(results, axis=0), strict=True))


def judged(result, family, *, equidistant=True):
    """`family` is each leaf's planted cluster, or -1. A clade is true if it has a gap in truth.

    Unless the clusters are `equidistant`, a clade of several whole ones has.
    """
    alike = (family[:, None] == family) & (family >= 0)
    sides, parents = literal.sides(result["linkage"]), literal.parents(result["linkage"])
    planted = [frozenset(np.flatnonzero(family == x)) for x in range(family.max() + 1)]
    false, found = [], set()
    for node in np.flatnonzero(result["clades"]["validated"]):
        found.add(own := frozenset(sides[node][0] + sides[node][1]))
        whole = not equidistant and own == frozenset().union(*(x for x in planted if x <= own))
        inner, outer = (alike[np.ix_(*sides[x])].mean() for x in (node, parents[node]))
        false.append(inner <= outer and not whole)
    return np.mean(false or [0]), np.mean([own in found for own in planted] or [0])


def tree(seed, n_records, mixed, n_elements=60, holes=0.0, counts=False, **options):
    """Normal noise. If `mixed`, three tenths of it are three clusters that correlate at 0.7.

    With `resample_by` each record is a donor of ten cells. Batches and covariates shift all genes.
    """
    rng, size = np.random.default_rng(seed), n_elements // 10 * mixed
    family = np.append(np.arange(3).repeat(size), np.full(n_elements - 3 * size, -1))

    def draw(n):
        x = rng.normal(size=(n, n_elements))
        shared = rng.normal(size=(n, 3)).repeat(size, axis=1)
        x[:, : 3 * size] = np.sqrt(0.3) * x[:, : 3 * size] + np.sqrt(0.7) * shared
        return x

    x, donor = draw(n_records), np.arange(n_records)
    if "resample_by" in options:
        x, donor = x.repeat(10, axis=0) + draw(10 * n_records), donor.repeat(10)
    batch, age = np.arange(len(x)) % 2, rng.normal(size=len(x))
    x += ("batch_key" in options) * rng.normal(size=(2, n_elements))[batch]
    x += ("covariates" in options) * np.outer(age, rng.normal(size=n_elements))
    x = np.log1p(rng.poisson(np.exp(x - 1.5))) if counts else x
    x[rng.random(x.shape) < holes] = np.nan
    adata = named(x, donor=donor, batch=batch, age=age)
    sv.tl.svhc(adata, rng=seed, **options)
    return judged(adata.uns["svhc"], family)


def groups(seed, n_cells, mixed, n_donors=0, scaled=False, holes=0.0, **options):
    """Nine groups of log counts, the largest sixteen times the smallest, and unevenly in donors.

    They are all one cell type, or if `mixed` three types of three groups each.
    """
    rng = np.random.default_rng(seed)
    family = np.arange(9) % 3 if mixed else np.full(9, -1)
    shares = 2 ** (np.arange(9) / 2)
    group = np.repeat(np.arange(9), np.maximum(2, n_cells * shares / shares.sum()).astype(int))
    log_mean = rng.normal(-0.5, 1.2, 200) + rng.normal(0, 0.4, (3, 200))[family[group]]
    donor = np.zeros_like(group)
    if n_donors:
        mixture = rng.dirichlet(np.ones(n_donors), 9).cumsum(axis=1)
        donor = (rng.random((len(group), 1)) > mixture[group]).sum(axis=1)
        log_mean += rng.normal(0, 0.3, (n_donors, 200))[donor]
    x = np.log1p(rng.poisson(np.exp(log_mean)))
    x = (x - x.mean(axis=0)) / np.maximum(x.std(axis=0), 1e-9) if scaled else x
    x[rng.random(x.shape) < holes] = np.nan
    adata = named(x if scaled else sparse.csr_matrix(x), group=group, donor=donor)
    sv.tl.svhc(adata, "obs", groupby="group", rng=seed, **options)
    return judged(adata.uns["svhc"], family, equidistant=False)


@cache
def _reference():
    """Fifty modules of five genes."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 50)).repeat(5, axis=1) + 0.3 * rng.normal(size=(400, 250))
    return sv.tl.modules(named(x), n_resamples=100, copy=True)


def traits(seed, n_donors, design, n_cases=None, spread=1.0, n_cells=20, **options):
    """Ten of fifty modules follow the trait, by three times the spread between donors.

    Here "false" is the share of the other forty with p < 0.05, and power the same of the ten. The
    cases vary `spread` times as much as the rest. Covariates go with both the trait and all scores.
    """
    rng, donor = np.random.default_rng(seed), np.arange(n_donors).repeat(n_cells)
    visit, case = np.arange(len(donor)) % 2, donor < (n_cases or n_donors // 2)
    age = rng.normal(size=n_donors)[donor]
    trait = {
        "cases": case,
        "paired": visit == 1,
        "partly paired": (visit == 1) & (donor >= n_donors // 4) | (donor >= 3 * n_donors // 4),
        "number": age / 2,
        "two visits": age / 2 + visit / 50,
        "dose": visit + 0.0,
    }[design]
    sample = 2 * donor + visit
    scores = rng.normal(size=(n_donors, 50))[donor] * np.where(case, spread, 1)[:, None]
    if n_cells > 1:
        scores += rng.normal(0, 0.5, (2 * n_donors, 50))[sample] + rng.normal(size=scores.shape)
    scores[:, :10] += 3 * trait[:, None]
    weight = trait + rng.normal(size=2 * n_donors)[sample if design in WITHIN else 2 * donor]
    mito = trait + rng.normal(size=len(donor))
    scores += ("covariates" in options) * (weight + mito)[:, None]
    adata = named(scores.repeat(5, axis=1), trait=trait, donor=donor, weight=weight, mito=mito)
    sv.tl.score_modules(adata, reference=_reference())
    table = sv.tl.module_traits(adata, "trait", **options).set_index("module")
    found = table["pvalue"][_reference().var["svhc_modules"][::5]].to_numpy() < 0.05
    return found[10:].mean(), found[:10].mean()


def levels(seed, n_donors, design, test, spread=1.0, uneven_depth=False, **options):
    """As `traits`, with a control and three drugs. The first drug moves ten of the fifty modules.

    `test` is "baseline", for that drug against the control, or "overall". With a `spread`, the last
    drug's units vary that many times as much, and are half as many. With `uneven_depth` the values
    are logs of counts, whose depth varies between donors and between cells.
    """
    rng = np.random.default_rng(seed)
    if design in ("samples", "donors"):
        donor = np.arange(n_donors)
        arm = np.array([0, 1, 2, 3, 0, 1, 2, 3 if spread == 1 else 0])[donor % 8]
    else:
        donor, arm = np.divmod(np.arange(4 * n_donors), 4)
        is_kept = (design == "paired") | ((donor + arm) % 3 > 0)
        donor, arm = donor[is_kept], arm[is_kept]
    scores = rng.normal(size=(len(arm), 50)) * np.where(arm == 3, spread, 1)[:, None]
    if "paired" in design:
        scores = scores / 2 + rng.normal(size=(n_donors, 50))[donor]
    scores[:, :10] += 3 * (arm == 1)[:, None]
    weight = arm / 2 + rng.normal(size=len(arm))
    scores += ("covariates" in options) * weight[:, None]

    cells = np.arange(len(arm)).repeat(1 if design == "samples" else 10)
    scores = scores[cells] + (design != "samples") * rng.normal(size=(len(cells), 50))
    obs = {"arm": arm[cells].astype(str), "donor": donor[cells], "weight": weight[cells]}
    x = scores.repeat(5, axis=1)
    if uneven_depth:
        depth = rng.lognormal(rng.normal(0, 0.5, n_donors)[donor[cells]], 0.3)[:, None]
        x = np.log1p(rng.poisson(depth * np.exp(x / 2)) / depth)
    adata = named(x, **obs)
    sv.tl.score_modules(adata, reference=_reference())
    donor_key = None if design == "samples" else "donor"
    table = sv.tl.module_traits(adata, "arm", baseline="0", donor_key=donor_key, **options)
    rows = table[table["level"] == "1"].set_index("module")
    pvalues = rows["pvalue" if test == "baseline" else "overall_pvalue"]
    found = pvalues[_reference().var["svhc_modules"][::5]].to_numpy() < 0.05
    return found[10:].mean(), found[:10].mean()


def interaction(seed, n, design, trait="level", n_groups=2, spread=1.0, **options):
    """A trait moves all fifty modules in every group, and ten by three more in the first.

    Each level has `n` units in each group. A donor has all levels ("paired"), all groups
    ("across"), both ("crossed"), two thirds of both ("partly crossed"), or one of each ("donors").
    With a `spread`, one level of the last group varies that many times as much. Unless it is
    paired, it has half as many units.
    """
    rng = np.random.default_rng(seed)
    n_levels = 3 if trait in ("baseline", "rest") else 2
    group, arm, unit = np.indices((n_groups, n_levels, n)).reshape(3, -1)
    is_wide = (group == n_groups - 1) & (arm == 1)
    is_kept = ~is_wide | (unit < max(3, n // 2)) | (spread == 1) | (design in ("paired", "crossed"))
    if design == "partly crossed":
        is_kept &= (group + arm + unit) % 3 > 0
    if trait == "rest":  # the rest is another mixture in the first group
        is_kept &= (group > 0) | (arm < 2) | (unit < max(2, n // 2))
    group, arm, unit, is_wide = (x[is_kept] for x in (group, arm, unit, is_wide))
    donor = unit + n * arm * (design in ("samples", "donors", "across"))
    donor += n * n_levels * group * (design in ("samples", "donors", "paired"))

    dose = arm + (trait == "number") * rng.normal(0, 0.3, donor.max() + 1)[donor]
    own, response = rng.normal(size=(2, donor.max() + 1, 50))[:, donor]
    scores = rng.normal(size=(len(arm), 50)) * np.where(is_wide, spread, 1)[:, None]
    if design not in ("samples", "donors"):
        scores = scores / 2 + own + response * dose[:, None] / 2
    scores += (2 * dose ** (1 + (n_levels > 2)) + group)[:, None]
    scores[:, :10] += 3 * ((group == 0) * (dose if trait == "number" else arm == 1))[:, None]
    weight = dose * (group == 0) + rng.normal(size=len(arm))
    scores += ("covariates" in options) * weight[:, None]

    cells = np.arange(len(arm)).repeat(1 if design == "samples" else 4)
    scores = scores[cells] + (design != "samples") * rng.normal(0, 0.5, (len(cells), 50))
    obs = {"arm": dose if trait == "number" else arm.astype(str), "group": group.astype(str)}
    obs |= {"donor": donor, "weight": weight}
    adata = named(scores.repeat(5, axis=1), **{name: x[cells] for name, x in obs.items()})
    sv.tl.score_modules(adata, reference=_reference())
    options |= {"donor_key": design != "samples" and "donor", "groupby": "group"}
    table = sv.tl.module_traits(
        adata, "arm", baseline="0" if trait == "baseline" else {}, **options
    )
    rows = table[table["level"].isin(["", "1"]) & (table["group"] == "0")].set_index("module")
    found = rows["interaction_pvalue"][_reference().var["svhc_modules"][::5]].to_numpy() < 0.05
    return found[10:].mean(), found[:10].mean()


@cache
def _modules_of_100():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(100, 1500))
    x[:, :300] += 2 * rng.normal(size=(100, 3)).repeat(100, axis=1)
    return sv.tl.modules(named(x), n_resamples=100, copy=True)


def enrichment(seed, n_terms, bias, **options):
    """Random terms, beside one for each of three modules that has 25 of its 50 genes there.

    The modules' genes are "annotated" more often than the others, or "studied" so that each is in
    three times as many terms, or "even". "False" is the share of random terms with p < 0.05.
    """
    rng, adata = np.random.default_rng(seed), _modules_of_100()
    genes, in_module = adata.var_names.to_numpy(), np.arange(1500) < 300
    weight = {
        "even": np.ones(1500),
        "annotated": 1.0 * (rng.random(1500) < np.where(in_module, 0.8, 0.35)),
        "studied": rng.lognormal(0, 0.7, 1500) * np.where(in_module, 3, 1),
    }[bias]

    def draw(size, among=slice(None)):
        return list(rng.choice(genes[among], size, False, weight[among] / weight[among].sum()))

    sets = {f"random {k}": draw(rng.integers(10, 150)) for k in range(n_terms)}
    real = {
        genes[k]: draw(25, slice(k, k + 100)) + draw(25, slice(300, None)) for k in (0, 100, 200)
    }
    table = sv.tl.module_enrichment(adata, sets | real, **options)
    is_random = table["term"].isin(sets)
    is_own = table["term"].map(adata.var["svhc_modules"]).astype(str) == table["module"].astype(str)
    return (table["pvalue"][is_random] < 0.05).mean(), (table["pvalue_adj"][is_own] < 0.05).mean()


@cache
def _modules_of_15():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 600))
    x[:, :150] += 2 * rng.normal(size=(400, 10)).repeat(15, axis=1)
    return sv.tl.modules(named(x), n_resamples=100, copy=True)


def preservation(seed, n_records, n_kept, correlation):
    """Five of ten modules of 15 genes are whole, at `correlation`. The others keep `n_kept` genes.

    "False" is the share of those others that are called preserved.
    """
    rng = np.random.default_rng(seed)
    x, place = rng.normal(size=(n_records, 600)), np.arange(150)
    loading = np.where(
        place < 75, np.sqrt(correlation / (1 - correlation)), 3 * (place % 15 < n_kept)
    )
    x[:, :150] += rng.normal(size=(n_records, 10)).repeat(15, axis=1) * loading
    table = sv.tl.module_preservation(named(x), _modules_of_15(), n_resamples=200, rng=seed)
    found = table["preserved"][_modules_of_15().var["svhc_modules"][:150:15]].to_numpy(bool)
    return found[5:].mean(), found[:5].mean()


def coexpression(seed, n_units, design, scale="normal", shift=None):
    """Ten programs of 15 genes in two conditions. In the second, two fall apart.

    `design` is "samples", "donors" or "paired", where a donor has 50 cells in a condition and a
    strength of its own. Values are "normal" (r = 0.5, falling to 0.05), or logs of "sparse" or
    "high" counts. `shift` triples the "depth" of the second condition, or the "mean" of its
    programs. "False" is the share of the other eight with p < 0.05.
    """
    rng = np.random.default_rng(seed)
    sample = np.arange(2 * n_units).repeat(1 if design == "samples" else 50)
    second = sample >= n_units
    donor = sample % n_units if design == "paired" else sample
    shared = rng.normal(size=(len(sample), 10))
    if design != "samples":
        shared = shared * rng.lognormal(0, 0.25, (2 * n_units, 10))[donor]
        shared += rng.normal(0, 0.3, (2 * n_units, 10))[donor]
    kept = np.where(np.outer(second, np.arange(150) < 30), 0.1, 1)
    own = rng.normal(size=(len(sample), 150))
    activity = np.sqrt(kept) * shared.repeat(15, axis=1) + np.sqrt(1 - kept) * own
    is_higher = (second & (shift == "mean"))[:, None]

    if scale == "normal":
        adata = named(activity + rng.normal(size=own.shape) + is_higher)
    else:
        level, strength = {"sparse": (-1, 0.8), "high": (3, 0.3)}[scale]
        log_mean = np.pad(strength * activity + np.log(3) * is_higher, ((0, 0), (0, 150)))
        log_mean += rng.normal(level, 0.5, 300)
        depth = rng.lognormal(np.log(3) * (second & (shift == "depth")), 0.3)[:, None]
        counts = rng.poisson(depth * np.exp(log_mean) * rng.gamma(20, 0.05, log_mean.shape))
        adata = named(np.log1p(counts / depth), total_counts=3000 * depth[:, 0])
    adata.obs["second"], adata.obs["donor"] = second, donor
    sets = {f"set{k}": adata.var_names[15 * k : 15 * k + 15] for k in range(10)}
    donor_key = None if design == "samples" else "donor"
    table = sv.tl.module_coexpression(adata, "second", reference=sets, donor_key=donor_key)
    found = table["pvalue"].to_numpy() < 0.05
    return found[2:].mean(), found[:2].mean()
