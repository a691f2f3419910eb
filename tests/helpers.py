"""What several test modules share."""

import contextlib

import jax
import numpy as np
from scipy import stats

import jaxrisk as risk

KEY = jax.random.key(0)
BLACKOUT = 0.0464766288603
SMOOTH = stats.norm.sf(3 / np.sqrt(2))


def smooth(mean=0.0, capacity=3.0, spread=1.0):
    """With the defaults its failure probability is SMOOTH. All of them share a compilation."""
    return risk.Scenario(risk.Normal(mean, 1), risk.Normal(capacity, spread))


def smooth_truth(mean=0.0, capacity=3.0, spread=1.0):
    return stats.norm.sf((capacity - mean) / np.hypot(1, spread))


def assert_near(result, truth, errors=5):
    assert abs(result.value - truth) <= errors * result.std_error, result


COMPILED = []  # the name of each program, in order


def _record(event, _, fun_name=None, **__):
    if event.endswith("backend_compile_duration"):
        COMPILED.append(fun_name)


jax.monitoring.register_event_duration_secs_listener(_record)


@contextlib.contextmanager
def no_compilation():
    before = len(COMPILED)
    yield
    assert len(COMPILED) == before
