"""The paper, written out slowly and plainly. It shares no code with the package."""

from itertools import combinations, product

import numpy as np
from scipy import stats
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform


def pearson(u, v):
    if len(u) < 3 or u.min() == u.max() or v.min() == v.max():
        return 1.0
    return cosine(u - u.mean(), v - v.mean())


def cosine(u, v):
    if len(u) < 3 or not (u.any() and v.any()):
        return 1.0
    return 1 - u @ v / np.sqrt((u @ u) * (v @ v))


METRICS = {
    "pearson": pearson,
    "cosine": cosine,
    "spearman": lambda u, v: pearson(stats.rankdata(u), stats.rankdata(v)),
    "abs_pearson": lambda u, v: 1 - abs(1 - pearson(u, v)),
    "euclidean": lambda u, v: np.linalg.norm(u - v),
}


def distances(x, metric="pearson"):
    """The square matrix for the columns of x, each pair on the rows that both have."""
    square = np.zeros((x.shape[1],) * 2)
    for i, j in combinations(range(x.shape[1]), 2):
        shared = ~np.isnan(x[:, i] + x[:, j])
        square[i, j] = square[j, i] = METRICS[metric](x[shared, i], x[shared, j])
        if metric == "euclidean":
            square[i, j] = square[j, i] = square[i, j] / np.sqrt(shared.mean())
    return square


def tree(x, metric="pearson", method="average"):
    return hierarchy.linkage(squareform(distances(x, metric)), method)


def sides(linkage):
    """Each node's two lists of leaves."""
    members, found = [[leaf] for leaf in range(len(linkage) + 1)], []
    for left, right in linkage[:, :2].astype(int):
        found.append((members[left], members[right]))
        members.append(members[left] + members[right])
    return found


def clades(linkage):
    return [frozenset(p + q) for p, q in sides(linkage)]


def parents(linkage):
    """Of each node but the root."""
    n = len(linkage) + 1
    return [int(np.argwhere(linkage[:, :2] == n + node)[0, 0]) for node in range(n - 2)]


def height(square, p, q, method="average"):
    block = square[np.ix_(p, q)]
    if method != "ward":
        return {"average": np.mean, "complete": np.max, "single": np.min}[method](block)
    within = np.mean(square[np.ix_(p, p)] ** 2) + np.mean(square[np.ix_(q, q)] ** 2)
    between_centroids = max(0, np.mean(block**2) - within / 2)
    return np.sqrt(2 * len(p) * len(q) / (len(p) + len(q)) * between_centroids)


def residuals(x, batch, covariates=None):
    """Of each column's own regression on the batches and covariates, over the rows it has."""
    terms = np.column_stack(
        [batch[:, None] == np.unique(batch), *([] if covariates is None else [covariates])]
    )
    left = x.copy()
    for column in left.T:
        known = ~np.isnan(column)
        column -= terms @ np.linalg.lstsq(terms[known].astype(float), column[known], rcond=None)[0]
    return left


def resampled_heights(
    x, linkage, counts, metric="pearson", method="average", batch=None, covariates=None
):
    """(nodes, resamples), with a distance matrix for each column of `counts`."""
    centred = x if batch is None else residuals(x, batch, covariates)
    heights = []
    for column in counts.T.astype(int):
        drawn = np.repeat(np.arange(len(x)), column)
        resample = centred[drawn]
        if batch is not None and metric == "pearson":
            resample[:, np.nanmax(x[drawn], axis=0) == np.nanmin(x[drawn], axis=0)] = 0
        square = distances(resample, metric)
        heights.append([height(square, p, q, method) for p, q in sides(linkage)])
    return np.array(heights).T


def gaussian_pvalues(x, linkage):
    """With the four nested sums of Steiger's covariances."""
    r, all_sides = np.corrcoef(x.T), sides(linkage)

    def steiger(i, j, k, m):
        return (
            (r[i, k] - r[i, j] * r[k, j]) * (r[j, m] - r[j, k] * r[k, m])
            + (r[i, m] - r[i, k] * r[k, m]) * (r[j, k] - r[j, i] * r[i, k])
            + (r[i, k] - r[i, m] * r[m, k]) * (r[j, m] - r[j, i] * r[i, m])
            + (r[i, m] - r[i, j] * r[j, m]) * (r[j, k] - r[j, m] * r[m, k])
        ) / (2 * len(x))

    def covariance(a, b):
        return np.mean([steiger(*indices) for indices in product(*a, *b)])

    pvalues = []
    for node, parent in enumerate(parents(linkage)):
        own, above = all_sides[node], all_sides[parent]
        variance = covariance(own, own) + covariance(above, above) - 2 * covariance(own, above)
        gap = height(1 - r, *above) - height(1 - r, *own)
        pvalues.append(stats.norm.cdf(-gap / np.sqrt(variance)))
    return np.array(pvalues)


def onmi(a, b, n):
    """McDaid, Greene and Hurley's equations, term by term."""

    def h(count):
        return -count * np.log2(count / n) if count else 0.0

    def entropy(x):
        return h(len(x)) + h(n - len(x))

    def given(x, y):
        neither, only_y, only_x, both = n - len(x | y), len(y - x), len(x - y), len(x & y)
        if h(neither) + h(both) < h(only_y) + h(only_x):
            return entropy(x)
        return h(neither) + h(only_y) + h(only_x) + h(both) - entropy(y)

    of_a, of_b = sum(map(entropy, a)), sum(map(entropy, b))
    a_given_b = sum(min(given(x, y) for y in b) for x in a)
    b_given_a = sum(min(given(y, x) for x in a) for y in b)
    return (of_a - a_given_b + of_b - b_given_a) / 2 / max(of_a, of_b)


def brown_forsythe(groups):
    """The analysis of variance for unequal variances, with Mehrotra's (1997) degrees of freedom."""
    sizes = np.array([len(group) for group in groups])
    means = np.array([group.mean() for group in groups])
    variances = np.array([group.var(ddof=1) for group in groups])
    shares = sizes / sizes.sum()
    parts = (1 - shares) * variances
    ratio = sizes @ (means - shares @ means) ** 2 / parts.sum()
    first = parts.sum() ** 2 / (((1 - 2 * shares) * variances**2).sum() + (shares @ variances) ** 2)
    second = parts.sum() ** 2 / (parts**2 / (sizes - 1)).sum()
    return stats.f.sf(ratio, first, second)


def repeated_measures(table):
    """The larger p-value with and without Greenhouse and Geisser's correction: (donors, levels)."""
    n, k = table.shape
    within = table - table.mean(axis=1, keepdims=True)
    covariance = np.cov(within.T)
    ratio = n * np.square(within.mean(axis=0)).sum() / np.trace(covariance)
    epsilon = np.trace(covariance) ** 2 / np.square(covariance).sum() / (k - 1)
    return max(stats.f.sf(ratio, e * (k - 1), e * (k - 1) * (n - 1)) for e in (1, epsilon))
