import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrisk as risk
from jaxrisk.catalog.queues import tandem_queue

WALK = {
    "initial": 0,
    "step": lambda x, u: x + u[0] - 0.6,
    "importance": lambda x: x,
    "target": 3,
    "stopped": lambda x: x < -1,
}


def test_an_integer_start_is_widened_to_the_type_that_the_step_gives():
    process = risk.Process(**WALK)
    state = process._first(np.zeros(2, np.uint32))
    for _ in range(2):
        state = process._next(state, jnp.array([0.85]))
    assert state == pytest.approx(0.5)


def test_queues_that_differ_in_numbers_share_a_structure():
    first = tandem_queue(1, 2, 3, 10)
    second = tandem_queue(1.5, 4, 2, 60)
    assert jax.tree.structure(first) == jax.tree.structure(second)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"step": lambda x, u: x + u}, ValueError, r"turned shape \(\) into shape \(1,\)"),
        ({"step": lambda x, u: (x, x)}, ValueError, "must keep the structure"),
        ({"step": 3}, TypeError, "step must be a function"),
        ({"importance": lambda x: jnp.stack([x, x])}, ValueError, "one real number"),
        ({"stopped": lambda x: x}, ValueError, "one boolean"),
        ({"target": np.nan}, ValueError, "target must be finite"),
        ({"target": [1, 2]}, ValueError, "target must be one number"),
        ({"draws": 0}, ValueError, "draws must be at least 1"),
        ({"max_steps": 2**31}, ValueError, "max_steps must be at most"),
        ({"initial": "empty"}, TypeError, "only numbers and arrays"),
        ({"initial": ()}, ValueError, "at least one number"),
        ({"initial": lambda key: key}, TypeError, "must not hold a random key"),
    ],
)
def test_bad_input_is_named(changes, error, message):
    with pytest.raises(error, match=message):
        risk.Process(**WALK | changes)


def test_a_queue_needs_positive_rates():
    with pytest.raises(ValueError, match="second must be positive"):
        tandem_queue(1, 2, 0, 10)
