import jax
import numpy as np
import pytest

from jaxrisk.numerics.sorting import sort_columns


@pytest.mark.parametrize("size", [1, 2, 7, 37])
def test_columns_are_sorted_and_cargo_follows_even_with_ties(size):
    keys = np.random.default_rng(size).integers(0, 20, (size, 200))
    ordered, origin = jax.jit(sort_columns)(keys, np.indices(keys.shape)[0])
    np.testing.assert_array_equal(ordered, np.sort(keys, 0))
    np.testing.assert_array_equal(np.take_along_axis(keys, np.asarray(origin), 0), ordered)
    np.testing.assert_array_equal(np.sort(origin, 0), np.indices(keys.shape)[0])
