"""How often each record is drawn."""

import numpy as np
import pytest
from helpers import SEEDS, counts_of
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from svhc_sc._core.data import resampling as draws
from svhc_sc._core.data.resampling import Design
from svhc_sc._core.kernels.random import binomial


@pytest.fixture(params=[2**18, 0], ids=["listed", "halved"], scope="module", autouse=True)
def _either_way_to_share_draws(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(draws, "_MOST_LISTED", request.param)
        yield


@pytest.mark.parametrize(
    ("n", "p"), [(0, 0.5), (9, 0.5), (257, 0.004), (20, 0.5), (700, 0.27), (10**8, 0.499)]
)
def test_binomial_draws_have_their_distribution(n, p):
    states = np.random.default_rng(n).integers(2**64, size=50_000, dtype=np.uint64)
    drawn = np.array([binomial(n, p, state) for state in states])
    jitter = np.random.default_rng(0).random(len(drawn)) * stats.binom.pmf(drawn, n, p)
    assert stats.kstest(stats.binom.cdf(drawn, n, p) - jitter, "uniform").pvalue > 0.001


def test_pages_share_the_draws_as_a_multinomial():
    sizes = np.array([*[256] * 10, 1])
    counts = counts_of(Design.of(np.zeros(sizes.sum(), int), None), 0, 3200)
    pages, shares = np.add.reduceat(counts, np.arange(0, sizes.sum(), 256)), sizes / sizes.sum()
    expected = sizes.sum() * (np.diag(shares) - np.outer(shares, shares))
    sd = np.sqrt(expected.diagonal())
    assert np.abs((pages.mean(axis=1) - sizes) / sd).max() < 4 / np.sqrt(3200)
    assert np.abs((np.cov(pages) - expected) / np.outer(sd, sd)).max() < 0.09


def test_counts_are_multinomial():
    counts = counts_of(Design.of(np.zeros(700, int), None), 0, 640)
    assert (counts.sum(axis=0) == 700).all()
    observed = np.bincount(np.minimum(counts, 5).astype(int).ravel())
    shares = stats.binom.pmf(range(5), 700, 1 / 700)
    assert (
        stats.chisquare(observed, counts.size * np.append(shares, 1 - shares.sum())).pvalue > 0.001
    )
    assert counts[:256].sum(axis=0).var() == pytest.approx(256 * (1 - 256 / 700), rel=0.2)
    between = np.corrcoef(counts.T)[np.triu_indices(640, 1)]
    assert between.std() == pytest.approx(700**-0.5, rel=0.05)


@given(seed=SEEDS, n_batches=st.integers(1, 8))
def test_counts_do_not_depend_on_the_chunk(seed, n_batches):
    rng = np.random.default_rng(seed)
    batch = rng.integers(n_batches, size=5000)
    design = Design.of(batch, None)
    counts, some = counts_of(design, seed, 64), rng.permutation(5000)[: rng.integers(1, 30)]
    np.testing.assert_array_equal(
        design.draw(seed, range(1, 2)).counter(design.unit[some])(0), counts[some, 32:]
    )
    spared = 2 * (n_batches > 1)
    for label in range(n_batches):
        assert (counts[batch == label].sum(axis=0) == (batch == label).sum() - spared).all()


def test_donors_and_tiny_batches_are_drawn_and_held_out_whole():
    group = np.arange(90) % 30
    for design in (Design.of(np.zeros(90, int), group), Design.of(group, None)):
        counts, held = counts_of(design, 0, 32), design.hold_out(0.4, 0)
        np.testing.assert_array_equal(counts[:30], counts[60:])
        np.testing.assert_array_equal(held[:30], held[60:])
        assert (counts[:30].sum(axis=0) == 30).all()
        assert held.sum() == 36
