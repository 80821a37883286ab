"""Quick versions of the manual's calibration table."""

import numpy as np
import pytest
from experiments import repeat, tree
from helpers import block_values, named
from scipy.spatial import distance

import svhc_sc as sv

WARD = {"metric": "euclidean", "method": "ward"}
QUICK = {"n_resamples": 96}


@pytest.mark.parametrize(
    ("n_records", "options"),
    [
        *((100, {"method": name}) for name in ("complete", "single", "ward")),
        (100, {"method": "complete", "holdout": 0.5}),
        (12, {"method": "ward"}),
        (12, WARD),
        *((8, {"metric": name}) for name in ("cosine", "euclidean", "abs_pearson")),
        (30, {"holdout": 0.5, "n_elements": 200}),
        (10, {"holdout": 0.5, "pvalue": "gaussian"}),
    ],
    ids=str,
)
def test_noise_is_rarely_validated_and_clusters_are(n_records, options):
    noise = repeat(tree, 20, n_records, False, **options, **QUICK)
    assert noise["false"] <= 0.1
    assert not noise["warned"]
    mixed = repeat(tree, 4, 200, True, **options, **QUICK)
    assert mixed["false"] <= 0.15
    assert mixed["power"] >= 0.9


def test_the_papers_count_warns_whenever_it_is_fooled():
    found = repeat(tree, 6, 300, False, pvalue="count", method="complete", **QUICK)
    assert (found["false"], found["silent"]) == (1, 0)


@pytest.mark.parametrize("options", [{}, {"resample_by": "donor"}, {"holdout": 0.5}])
def test_au_warns_of_few_records_or_donors(options):
    x = block_values(80 if options else 8, 0)[:, :7] + np.random.default_rng(0).random(7)
    adata = named(x + 0.1 * np.sin(np.arange(x.size)).reshape(x.shape), donor=np.arange(len(x)) % 8)
    with pytest.warns(UserWarning, match="'au'.*fewer than 50.*bootstrap"):
        sv.tl.svhc(adata, pvalue="au", n_resamples=40, **options)


@pytest.mark.parametrize(
    "draw", [lambda r: r.standard_t(3, (300, 30)), lambda r: r.poisson(0.5, (30, 30)) / 7]
)
def test_the_closed_form_warns_of_data_that_is_not_normal(draw):
    with pytest.warns(UserWarning, match="'gaussian' is for normal data.*bootstrap"):
        sv.tl.svhc(named(draw(np.random.default_rng(0))), pvalue="gaussian")


def test_a_metric_that_is_a_maximum_warns():
    adata = named(np.random.default_rng(0).normal(size=(50, 6)))
    with pytest.warns(UserWarning, match="extreme values.*sums over"):
        sv.tl.svhc(adata, metric=distance.chebyshev, n_resamples=40)
    sv.tl.svhc(adata, metric=distance.cityblock, n_resamples=40)


def test_the_false_rate_holds_at_forty_records():
    found = repeat(tree, 150, 40, True, n_resamples=480)
    assert found["false"] <= 0.06
    assert found["power"] >= 0.5
