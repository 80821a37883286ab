"""Data with known programs beside unrelated genes. Each function returns (data, true sets)."""

from itertools import pairwise

import numpy as np
import scanpy as sc
from helpers import named
from scipy import sparse
from scipy.spatial import KDTree


def _sets(sizes):
    edges = np.cumsum([0, *sizes])
    return [{f"g{i}" for i in range(a, b)} for a, b in pairwise(edges)]


def counts(seed, n_cells=1500, depth_sd=0.6, donor_sd=0.0, n_donors=12, n_genes=600, totals=False):
    """Four programs of 20 genes in normalised counts. The rest share their cell's depth at most."""
    rng, sizes = np.random.default_rng(seed), [20] * 4
    donor = np.arange(n_cells) % n_donors
    log_mean = np.append(rng.normal(-0.5, 0.7, 80), rng.normal(-0.8, 1.6, n_genes - 80))
    log_mean = log_mean + rng.normal(0, depth_sd, (n_cells, 1))
    log_mean += rng.normal(0, donor_sd, (n_donors, n_genes))[donor]
    log_mean[:, :80] += rng.normal(-0.3, 0.8, (n_cells, 4)).repeat(20, axis=1)
    x = rng.poisson(np.exp(log_mean) * rng.gamma(10, 0.1, log_mean.shape)).astype(np.float32)
    adata = named(
        sparse.csr_matrix(x), donor=donor, **({"total_counts": x.sum(1)} if totals else {})
    )
    sc.pp.filter_genes(adata, min_cells=3)
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    return adata, _sets(sizes)


def cell_type_with_its_own_depth(seed, log_depth_ratio, n_cells=600, n_genes=400):
    """A third of the cells have 20 markers, and are sequenced deeper or shallower than the rest."""
    rng = np.random.default_rng(seed)
    is_type = np.arange(n_cells) % 3 == 0
    log_mean = np.append(rng.normal(-1.5, 0.5, 20), rng.normal(-0.3, 1.3, n_genes - 20))
    log_mean = log_mean + rng.normal(log_depth_ratio * is_type, 0.2)[:, None]
    log_mean[is_type, :20] += 2
    x = rng.poisson(np.exp(log_mean) * rng.gamma(10, 0.1, log_mean.shape)).astype(np.float32)
    adata = named(sparse.csr_matrix(x), total_counts=x.sum(axis=1), is_type=is_type)
    sc.pp.filter_genes(adata, min_cells=3)
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    return adata, _sets([20])[0]


def bulk_tissues(seed, depth_range, n_samples=60):
    """Logged counts of two tissues. One expresses 30 more genes, and 30 others more highly."""
    rng = np.random.default_rng(seed)
    log_rate = np.concatenate([np.full(30, -9), rng.normal(4, 1, 30), rng.normal(2, 2, 240)])
    log_rate = np.tile(np.append(log_rate, rng.normal(-3, 1, 300)), (n_samples, 1))
    log_rate[::2, :60] += np.repeat([12, 1], 30)
    rate = np.exp(log_rate) / np.exp(log_rate[1]).sum()
    reads = 10_000 * depth_range ** rng.random((n_samples, 1))
    x = rng.poisson(reads * rate * rng.gamma(20, 0.05, rate.shape)).astype(np.float32)
    adata = named(np.log1p(1e6 * x / reads))
    return adata[:, x.any(axis=0)].copy(), _sets([60])[0]


def bulk(seed, n_samples, sizes=(40, 40, 40), n_genes=600, correlation=0.5):
    """Normal data in which each program's genes correlate alike."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n_samples, n_genes))
    factors = rng.normal(0, np.sqrt(correlation / (1 - correlation)), (n_samples, len(sizes)))
    x[:, : sum(sizes)] += factors.repeat(sizes, axis=1)
    return named(x), _sets(sizes)


def beneath_identity(seed, n_cells=1500, strength=0.6):
    """Four cell types with 50 markers each. Five markers of each type also follow one activity.

    The activity's set comes last.
    """
    rng = np.random.default_rng(seed)
    x, active = rng.normal(size=(n_cells, 400)), np.flatnonzero(np.arange(200) % 10 == 0)
    x[:, :200] += 3 * np.eye(4)[rng.integers(4, size=n_cells)].repeat(50, axis=1)
    x[:, active] += rng.normal(0, strength, (n_cells, 1))
    activity = {f"g{i}" for i in active}
    return named(x), [*(markers - activity for markers in _sets([50] * 4)), activity]


def visits(seed, n_patients=20, n_visits=4, likeness=0.75, n_genes=150):
    """Repeated samples of patients. Only the first 15 genes are a program."""
    rng = np.random.default_rng(seed)
    patient = np.repeat(np.arange(n_patients), n_visits)
    x = rng.normal(0, np.sqrt(1 - likeness), (len(patient), n_genes))
    x += rng.normal(0, np.sqrt(likeness), (n_patients, n_genes))[patient]
    x[:, :15] += rng.normal(0, 1.5, (len(patient), 1))
    return named(x, age=30 + patient, patient=[f"p{i}" for i in patient])


def smoothed(seed, how, n_cells=300, n_genes=150):
    """One program among noise, after "neighbours", "diffusion" or "low rank" smoothing."""
    x = bulk(seed, n_cells, sizes=(15,), n_genes=n_genes)[0].X
    left, singular, right = np.linalg.svd(x, full_matrices=False)
    components = left[:, :20] * singular[:20]
    if how == "low rank":
        return named(components @ right[:20])
    _, neighbours = KDTree(components).query(components, 8)
    for _ in range(4 if how == "diffusion" else 1):
        x = x[neighbours].mean(axis=1)
    return named(x)


def is_false(module, truth):
    """Whether most of its genes are in no program."""
    return 2 * len(module & set().union(*truth)) < len(module)


def cohort(seed, sizes, shape="normal", effect=0.0, n_genes=600):
    """Logged bulk samples in groups, with genes of unequal abundance and twelve programs.

    The programs' activities have that `shape`. Groups differ in each gene by about `effect`.
    """
    rng = np.random.default_rng([seed, 29])
    size = sum(sizes), 12
    activity = {
        "normal": rng.normal(size=size),
        "heavy": rng.standard_t(4, size),
        "skewed": rng.lognormal(0, 0.7, size),
        "gradient": rng.uniform(-1.7, 1.7, size),
    }[shape]
    programs = rng.normal(size=(12, n_genes)) * 0.6 / np.arange(1, 13)[:, None] ** 0.75
    x = (
        rng.normal(8, 2, n_genes)
        + activity @ programs
        + rng.normal(0, 0.7, (len(activity), n_genes))
    )
    group = np.repeat(np.arange(len(sizes)), sizes)
    x += rng.normal(0, 1, (len(sizes), n_genes))[group] * effect
    return named(x.astype(np.float32), group=group)


def with_odd_cells(seed, kind, n_cells=1500, n_genes=600):
    """Three cell types with 30 markers each, and a few cells that are `kind`.

    "rare" ones have eight markers of their own. "doublets" are sums of two cells, and "poor" ones
    have few counts, of genes that differ from cell to cell.
    """
    rng = np.random.default_rng(seed)
    cell_type = rng.integers(3, size=n_cells)
    is_odd = np.arange(n_cells) < {"rare": 18, "doublets": 75, "poor": 15}[kind]
    log_mean = rng.normal(-1.5, 1.2, n_genes) + rng.normal(0, 0.4, (n_cells, 1))
    log_mean[:, :90] += 2 * (cell_type[:, None] == np.arange(90) // 30)
    if kind == "rare":
        log_mean[:, 90:98] = np.where(is_odd[:, None], 0.5, -5)
    if kind == "poor":
        log_mean[is_odd] += rng.normal(-3.5, 2, (is_odd.sum(), n_genes))
    x = rng.poisson(np.exp(log_mean)).astype(np.float32)
    if kind == "doublets":
        x[is_odd] += x[rng.integers(n_cells, size=is_odd.sum())]
    return named(sparse.csr_matrix(x)), _sets([30, 30, 30, 8][: 3 + (kind == "rare")])
