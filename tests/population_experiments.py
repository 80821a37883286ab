"""Experiments on `tl.populations` whose truth is known, as in `experiments.py`."""

import numpy as np
import pandas as pd
from anndata import AnnData
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

import svhc_sc as sv

N_DIMENSIONS = 30
SPREADS = 1 / np.sqrt(np.arange(1, N_DIMENSIONS + 1))
"""The standard deviation on each axis, which falls off as that of principal components does."""


def programs(time, last_peak, n_programs):
    """Programs that come and go in turn, as in a differentiation."""
    return np.exp(-np.square((time[:, None] - np.linspace(0, last_peak, n_programs)) / 0.15))


def one_population(rng, n_cells, shape="normal"):
    """An embedding with no gap."""
    size = (n_cells, N_DIMENSIONS)
    if shape == "heavy":
        return rng.standard_t(4, size) / np.sqrt(2) * SPREADS
    if shape == "skewed":
        return (rng.lognormal(0, 0.7, size) - 1.28) * SPREADS
    if shape == "gradient":
        return rng.uniform(-np.sqrt(3), np.sqrt(3), size) * SPREADS
    if shape == "path":
        return programs(rng.random(n_cells), 1, N_DIMENSIONS) + rng.normal(0, 1 / 3, size)
    if shape == "cycle":  # the same programs, with the last followed by the first
        time = rng.random(n_cells)
        turns = sum(
            programs(time + turn, 1 - 1 / N_DIMENSIONS, N_DIMENSIONS) for turn in (-1, 0, 1)
        )
        return turns + rng.normal(0, 1 / 3, size)
    if shape == "branches":  # three paths of half that length leave one point
        changes = programs(rng.random(n_cells) / 2, 1 / 2, 10) - programs(np.zeros(1), 1 / 2, 10)
        is_own_branch = np.eye(3)[rng.integers(3, size=n_cells)].repeat(10, axis=1)
        return np.tile(changes, 3) * is_own_branch + rng.normal(0, 1 / 3, size)
    cells = rng.normal(size=size) * SPREADS
    if shape == "shoulder":  # one cell in twenty is anywhere up to 40 standard deviations out
        cells[::20, 0] += rng.uniform(0, 40, len(cells[::20]))
    return cells


def two_populations(rng, n_first, n_second, distance, shape="normal"):
    """An embedding and its truth. The second population is normal, `distance` away on axis 2."""
    second = one_population(rng, n_second)
    second[:, 1] += distance * SPREADS[1]
    embedding = np.vstack([one_population(rng, n_first, shape), second])
    return embedding, np.repeat([0, 1], [n_first, n_second])


def run(embedding, seed=0, groups=None, **columns):
    """Run on an embedding. `columns` are `batch_key` or `covariates`, as values."""
    obs = pd.DataFrame(columns, index=np.arange(len(embedding)).astype(str))
    if groups is not None:
        obs["groupby"] = pd.Categorical(groups)
    adata = AnnData(obs=obs, obsm={"X_pca": embedding})
    sv.tl.populations(adata, rng=seed, **{name: name for name in obs})
    return adata


def judged(adata, truth, column="svhc_populations"):
    """Whether a true population was divided, and whether the last one was found."""
    counts = pd.crosstab(adata.obs[column].to_numpy(), truth).to_numpy()
    main_truth = counts.argmax(axis=1)
    is_false = len(set(main_truth)) < len(main_truth)
    overlap = 2 * counts[:, -1] / (counts.sum(axis=1) + counts[:, -1].sum())
    return is_false, counts.shape[1] > 1 and overlap.max() >= 0.8


def populations(seed, n_cells, mixed, shape="normal", clustered=False, adjusted=None):
    """One population, or if `mixed` a third of the cells are another, 10 standard deviations away.

    If `clustered`, k-means clusters of the same cells are tested. `adjusted` adds the effect of
    "batches" that hold the populations in different shares, of "pairs" or of a "covariate".
    With "narrow", the first population also has a quarter of its spread in one of the batches.
    """
    rng = np.random.default_rng(seed)
    n_second = n_cells // 3 if mixed else 0
    embedding, truth = two_populations(rng, n_cells - n_second, n_second, 10, shape)

    columns = {}
    if adjusted == "covariate":
        columns["covariates"] = rng.exponential(size=n_cells)
        embedding += np.outer(columns["covariates"], rng.normal(size=N_DIMENSIONS))
    elif adjusted is not None:
        in_pairs = np.arange(n_cells) % (n_cells // 2)
        uneven = (rng.random(n_cells) < np.where(truth, 0.7, 0.4)).astype(int)
        batch = in_pairs if adjusted == "pairs" else uneven
        if adjusted == "narrow":
            embedding[(batch == 0) & (truth == 0)] /= 4
        embedding += rng.normal(size=(batch.max() + 1, N_DIMENSIONS))[batch]
        columns["batch_key"] = batch

    groups = None
    if clustered:
        n_clusters = min(n_cells // 3, 10)
        groups = KMeans(n_clusters, n_init=1, random_state=seed).fit_predict(embedding)
    # A curved path has valleys where it bends, so its pieces need only be connected.
    suffix = "_connected" * (shape in ("path", "cycle", "branches"))
    return judged(run(embedding, seed, groups, **columns), truth, f"svhc_populations{suffix}")


def power(seed, n_first, n_second, distance):
    embedding, truth = two_populations(np.random.default_rng(seed), n_first, n_second, distance)
    return judged(run(embedding, seed), truth)


def side_by_side(seed, n_cells, distance, clustered=False, n_gradients=1):
    """Two populations along the same gradients, each of which is far longer than the gap.

    If `clustered`, each population comes cut into pieces by k-means.
    """
    rng = np.random.default_rng(seed)
    embedding, truth = two_populations(rng, n_cells // 2, n_cells // 2, distance)
    embedding[:, [0, 2, 3][:n_gradients]] += rng.uniform(-12, 12, (n_cells, n_gradients))

    groups = None
    if clustered:
        pieces = KMeans(min(n_cells // 12, 6), n_init=1, random_state=seed)
        groups = 2 * np.hstack([pieces.fit_predict(embedding[truth == x]) for x in (0, 1)]) + truth
    return judged(run(embedding, seed, groups), truth)


def in_uneven_batches(seed, n_cells, distance):
    """Two equal populations in two batches, each of which is four fifths one population."""
    rng = np.random.default_rng(seed)
    embedding, truth = two_populations(rng, n_cells // 2, n_cells // 2, distance)
    batch = truth ^ (np.arange(n_cells) % 5 == 0)
    embedding += rng.normal(size=(2, N_DIMENSIONS))[batch]
    return judged(run(embedding, seed, batch_key=batch), truth)


def row_of_groups(seed, n_groups, n_each, distance):
    """An embedding and its truth: equal groups on axis 1, each `distance` beyond the last."""
    truth = np.arange(n_groups).repeat(n_each)
    embedding = one_population(np.random.default_rng(seed), len(truth))
    embedding[:, 0] += distance * truth
    return embedding, truth


def in_a_row(seed, n_groups, n_each, distance, **columns):
    """The match with a row of groups."""
    embedding, truth = row_of_groups(seed, n_groups, n_each, distance)
    return adjusted_rand_score(truth, run(embedding, seed, **columns).obs["svhc_populations"])


def three_in_a_row(seed, n_each, distance):
    """Whether one of three groups was divided, and whether all were found."""
    embedding, truth = row_of_groups(seed, 3, n_each, distance)
    adata = run(embedding, seed)
    is_false, is_last_found = judged(adata, truth)
    _, is_first_found = judged(adata, -truth)
    return is_false, is_first_found and is_last_found
