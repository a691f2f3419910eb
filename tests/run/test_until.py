import jax
import numpy as np
import pytest
from scipy import stats

import jaxrisk as risk
from tests.helpers import KEY, SMOOTH, smooth

PLAIN = risk.MonteCarlo(conditional=False)


def until(model=None, method=None, key=KEY, max_n=10**6, **options):
    return risk.estimate_until(model or smooth(), method, key=key, max_n=max_n, **options)


@pytest.mark.parametrize("rule", [{"atol": 0.002}, {"rtol": 0.12}])
def test_it_stops_at_the_first_look_that_meets_the_tolerance(rule):
    result = until(method=PLAIN, **rule)
    history = result.history
    widths = np.maximum(history["upper"] - history["value"], history["value"] - history["lower"])
    allowed = rule.get("atol", 0) + rule.get("rtol", 0) * history["value"]
    assert (widths <= allowed).tolist() == [False] * (len(widths) - 1) + [True]
    assert (result.status, result.n, result.parts[0].n) == (
        risk.Status.OK,
        history["n"][-1],
        result.n,
    )
    failures = round(float(result.value) * result.n)
    assert result.upper == pytest.approx(
        stats.beta.isf(0.05, failures + 1, result.n - failures), 1e-3
    )


def test_it_never_stops_on_too_few_failures():
    assert until(method=PLAIN, atol=0.5).value * until(method=PLAIN, atol=0.5).n >= 100
    result = until(smooth(-20), PLAIN, max_n=5000, atol=0.5, limit=0.5)
    assert (result.status, result.n) == (risk.Status.CAP_REACHED, 5000)
    assert "max_n=5000" in str(result) and "NO_FAILURES" in str(result)


def test_it_decides_either_way():
    assert until(limit=0.0175).is_below(0.0175)
    assert until(limit=0.0165).lower > 0.0165


def test_repeated_looks_at_the_limit_seldom_say_safe():
    """Looking 16 times with plain 95% bounds would say safe about one time in five."""
    keys = jax.random.split(KEY, 100)
    results = [until(smooth(3), PLAIN, key, max_n=16_000, limit=0.5) for key in keys]
    assert sum(result.is_below(0.5) for result in results) <= 5


def test_the_interval_covers_where_it_stops():
    intervals = [until(key=key, rtol=0.04).interval() for key in jax.random.split(KEY, 150)]
    assert np.mean([low <= SMOOTH <= high for low, high in intervals]) >= 0.94


def test_runs_needed():
    assert risk.runs_needed(0.5, atol=0.01) == 9604
    assert risk.runs_needed(1e-3, rtol=5) == 100_000
    trial = risk.estimate(smooth(3), PLAIN, n=1000, key=KEY)
    assert risk.runs_needed(trial, atol=0.01) == pytest.approx(9604, rel=0.02)
    with pytest.raises(ValueError, match="NO_FAILURES"):
        risk.runs_needed(risk.estimate(smooth(-20), PLAIN, n=1000, key=KEY), rtol=0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "no stopping criterion"),
        ({"rtol": 0}, "rtol must be positive"),
        ({"atol": -1}, "atol must be positive"),
        ({"limit": np.nan}, "limit must be finite"),
        ({"rtol": 0.1, "max_n": 5}, "least that works is n=10"),
        ({"rtol": 0.1, "checkpoint": "no/such/folder/run.json"}, "cannot be written"),
        ({"rtol": 0.1, "checkpoint": "."}, "not a regular file"),
    ],
)
def test_bad_arguments_fail_before_any_work(arguments, message, monkeypatch):
    monkeypatch.setattr("jaxrisk.run.until.execute", None)
    with pytest.raises(ValueError, match=message):
        until(**arguments)


def test_it_cannot_be_traced():
    with pytest.raises(TypeError, match="use estimate"):
        jax.jit(lambda: until(rtol=0.1))()
