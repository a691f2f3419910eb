import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxrisk.allocation.shares import apportion
from jaxrisk.results.tally import Tally


@jax.jit
def in_pieces(values, used, segments):
    tiles = Tally.of(values.reshape(6, 4), used.reshape(6, 4)).scatter(segments, 3)
    first, second, third = (jax.tree.map(lambda x, i=i: x[i], tiles) for i in range(3))
    return first.merge(jax.tree.map(jnp.zeros_like, first)).merge(second.merge(third))


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(st.integers(0, 10**6), st.sampled_from([1e-200, 1.0, 1e100]), st.sampled_from([0, -5, 1e4]))
def test_any_way_of_merging_gives_the_moments_of_the_whole(seed, scale, shift):
    rng = np.random.default_rng(seed)
    plain, used = rng.exponential(size=24) + shift, np.r_[True, rng.random(23) < rng.random()]
    tally = in_pieces(np.where(used, plain * scale, np.nan), used, rng.integers(0, 3, 6))
    plain = plain[used]
    deviations = (plain - plain.mean()) / np.abs(plain).max()
    assert tally.size == len(plain)
    assert tally.mean / scale == pytest.approx(plain.mean())
    assert (tally.smallest, tally.largest) == (plain.min() * scale, plain.max() * scale)
    assert tally.second == pytest.approx((deviations**2).sum(), rel=1e-7, abs=1e-28)
    assert tally.third == pytest.approx(
        (deviations**3).sum(), abs=1e-6 * (abs(deviations) ** 3).sum() + 1e-40
    )


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(
    st.lists(st.sampled_from([0, 1e-12, 0.3, 1, 7]), min_size=5, max_size=5),
    st.integers(10, 2**31 - 1),
)
def test_shares_keep_the_total_and_the_floor(weights, total):
    for counts in (
        apportion(weights, total, 2),
        jax.jit(apportion)(np.array(weights, float), total, 2),
    ):
        assert np.sum(counts, dtype=np.int64) == total
        assert counts.min() >= 2
        if sum(weights):
            assert np.abs(counts - total * np.array(weights) / sum(weights)).max() <= 10
