import jax
import numpy as np
import pytest

from jaxrisk.numerics.random import branch, seed_of, threefry, uniform


@pytest.mark.parametrize(
    ("key", "counter", "expected"),
    [  # the known answers published with Random123
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_gives_the_known_answers(key, counter, expected):
    assert tuple(map(int, threefry(tuple(np.uint32(key)), *np.uint32(counter)))) == expected


def test_a_branch_is_no_key_that_the_user_may_split_off():
    key = jax.random.key(3)
    ours = set(np.ravel(branch(seed_of(key), np.arange(100))).tolist())
    theirs = set(np.ravel(jax.random.key_data(jax.random.split(key, 100))).tolist())
    assert len(ours) == 200
    assert not ours & theirs


def test_extreme_bits_stay_inside_the_unit_interval(float32):
    extremes = jax.numpy.array([0, 2**32 - 1], np.uint32)
    low, high = uniform((extremes, extremes))
    assert 0 < low < 1e-19
    assert high < 1
