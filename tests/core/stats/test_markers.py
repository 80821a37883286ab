"""The scores of markers, against their definition."""

import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from svhc_sc._core.data.matrix import Matrix
from svhc_sc._core.runtime.workers import Workers
from svhc_sc._core.stats.markers import marker_scores


@given(st.integers(0, 2**16), st.integers(1, 4))
def test_a_score_is_the_difference_within_batches_over_the_spread(seed, n_batches):
    rng = np.random.default_rng(seed)
    group = np.arange(30) % 3
    batch = rng.permutation(30) % n_batches
    x = rng.normal(size=(30, 5)) + rng.normal(0, 3, (n_batches, 5))[batch]
    centred = x - pd.DataFrame(x).groupby(batch).transform("mean").to_numpy()

    members = [group == label for label in range(3)]
    difference = np.array([centred[own].mean(0) - centred[~own].mean(0) for own in members])
    spread = np.sqrt([(x[own].var(0, ddof=1) + x[~own].var(0, ddof=1)) / 2 for own in members])
    scores = marker_scores(Matrix.of(x, np.arange(30), np.arange(5)), group, batch, Workers())
    np.testing.assert_allclose(scores, difference / (spread + np.median(spread)), atol=1e-5)
