"""A covariate with many levels, in `tl.modules`."""

import literal
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_result, cluster_sets, named

import svhc_sc as sv

KEY = "svhc_modules"
RESPONSE = {f"g{i}" for i in range(20)}


@pytest.fixture
def pairs():
    """Eighteen people before and after a treatment, to which twenty genes respond."""
    rng = np.random.default_rng(0)
    person = np.repeat(np.arange(18), 2)
    x = rng.normal(size=(36, 80)) + rng.normal(size=(18, 80))[person]
    x[:, :20] += (3 * (np.arange(36) % 2) + rng.normal(size=36))[:, None]
    lane = rng.choice(list("ab"), 36)
    return named(x, person=[f"p{i}" for i in person], lane=lane, rin=rng.normal(size=36))


@pytest.mark.parametrize("n_lost", [0, 3])
def test_the_person_as_a_covariate_is_the_person_as_a_batch(pairs, n_lost):
    pairs = pairs[~np.isin(np.arange(36), 2 * np.arange(n_lost))].copy()
    as_batch = sv.tl.modules(pairs, batch_key="person", copy=True)
    sv.tl.modules(pairs, covariates="person")
    assert_same_result(pairs, as_batch, KEY)
    (module,) = cluster_sets(pairs, KEY)
    assert len(module ^ RESPONSE) <= 2


def test_the_batches_and_other_covariates_are_still_taken_out(pairs):
    expected = sv.tl.modules(pairs, batch_key="person", covariates=["rin", "lane"], copy=True)
    sv.tl.modules(pairs, batch_key="lane", covariates=["person", "rin"])
    assert_same_result(pairs, expected, KEY)

    terms = np.column_stack([pairs.obs["rin"], pairs.obs["lane"] == "a"])
    residuals = literal.residuals(pairs.X, pairs.obs["person"].to_numpy(), terms)
    names = sv.get.clades(pairs, KEY)["members"].iloc[-1]
    correlations = pd.DataFrame(residuals, columns=pairs.var_names)[names].corr()
    image = sv.pl.svhc_heatmap(pairs, KEY, values="correlation", assigned_only=False, show=False)[
        "heatmap_ax"
    ].images[0]
    np.testing.assert_allclose(image.get_array(), correlations, atol=1e-6)

    params = pairs.uns[KEY]["params"]
    assert params["batch_key"] == "lane"
    assert_same_result(pairs, sv.tl.modules(pairs, **params, copy=True), KEY)


@pytest.mark.parametrize("labels", [[f"s{i}" for i in range(36)], np.arange(36) % 22])
def test_names_and_numbers_as_text_are_still_refused(pairs, labels):
    pairs.obs["text"] = np.array(labels).astype(str)
    with pytest.raises(ValueError, match="levels in 36 rows"):
        sv.tl.modules(pairs, covariates="text")
