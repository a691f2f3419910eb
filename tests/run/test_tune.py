import numpy as np
import pytest

import jaxrisk as risk
from tests.helpers import KEY, smooth


def test_the_pilot_measures_what_latin_sampling_leaves():
    """Plain variances would give the first scenario 0.26."""
    plant = risk.catalog.station_blackout()
    method = risk.LatinHypercube(replicates=200)
    shares = risk.tune_allocation(plant, method, n=10**6, key=KEY, pilot=200_000)
    np.testing.assert_allclose(shares.weights, [0.7024, 0.0021, 0.2760, 0.0195], rtol=0.2)
    assert shares.variance == pytest.approx(6.410e-7 / 716 * 25_600 / 10**6, rel=0.25)
    assert (shares.pilot, shares.counts.sum()) == (200_000, 10**6)


def test_costs_set_the_budget_and_a_silent_stratum_is_not_starved():
    model = risk.Stratified({"a": smooth(3), "b": smooth(3), "c": smooth(-40)}, [0.25, 0.25, 0.5])
    costs = {"c": 1, "b": 9, "a": 1}
    shares = risk.tune_allocation(
        model, risk.MonteCarlo(), n=10**5, key=KEY, costs=costs, pilot=3000
    )
    assert 0.999e5 < shares.counts @ np.array([1, 9, 1]) <= 10**5
    assert shares.counts[0] / shares.counts[1] == pytest.approx(3, rel=0.1)
    assert shares.counts[2] > 1000


def test_a_run_with_the_shares_makes_exactly_the_counts():
    model = risk.Stratified([smooth(), smooth(1), smooth(3)], [0.9, 0.09, 0.01])
    shares = risk.tune_allocation(model, n=30_000, key=KEY, costs=[1, 7, 30])
    plan = risk.LatinHypercube()._plan(model, int(shares.counts.sum()), shares)
    assert (10 * plan.rows == shares.counts).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"costs": [1, -1]}, r"costs\[1\]"), ({"costs": [1]}, "2 strata"), ({"pilot": 5}, "n=20")],
)
def test_bad_arguments_are_named(arguments, message):
    model = risk.Stratified([smooth(), smooth(1)], [0.5, 0.5])
    with pytest.raises(ValueError, match=message):
        risk.tune_allocation(model, n=1000, key=KEY, **arguments)
