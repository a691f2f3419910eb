"""How often the default bound holds: on smooth responses, and under the stopping rules.

python benchmarks/bound_coverage.py [smooth] [tails] [stopping]
"""

import sys

import jax
import numpy as np
from scipy import stats
from timing import verdict

import jaxrisk as risk

jax.config.update("jax_enable_x64", True)
KEY = jax.random.key(0)


def normal_pair(mean, std):
    model = risk.Scenario(risk.Normal(0, 1), risk.Normal(mean, std))
    return model, stats.norm.sf(mean / np.hypot(1, std))


def smooth_responses():
    methods, sizes = (
        {"plain": risk.MonteCarlo(), "Latin": risk.LatinHypercube()},
        [200, 2000, 20_000],
    )
    print("Load Normal(0, 1), 4,000 experiments. Coverage of the default bound (of the clt bound):")
    print("| Capacity |", " | ".join(f"{name}, {n:,}" for name in methods for n in sizes), "|")
    for capacity in (0, 1), (3, 1), (2, 0.1), (3, 0.5), (6, 1.5), (4, 0.5), (6, 0.3):
        model, truth = normal_pair(*capacity)
        options = {"sizes": sizes, "experiments": 4000, "key": KEY, "truth": truth}
        tables = (risk.study(model, methods, bound=b, **options).rows for b in ("robust", "clt"))
        cells = [f"{a['coverage']:.3f} ({b['coverage']:.3f})" for a, b in zip(*tables, strict=True)]
        print(f"| Normal{capacity} |", " | ".join(cells), "|")


def gumbel_pair():
    load, capacity = stats.gumbel_r(), stats.lognorm(0.35, scale=12)
    model = risk.Scenario(risk.from_scipy(load), risk.from_scipy(capacity))
    return model, capacity.expect(load.sf, epsabs=0)


def weibull_pair():
    load, capacity = stats.lognorm(0.4), stats.weibull_min(3.5, scale=12)
    model = risk.Scenario(risk.from_scipy(load), risk.from_scipy(capacity))
    return model, load.expect(capacity.cdf, epsabs=0)


def mixture(probabilities, *capacities):
    models, truths = zip(*(normal_pair(*capacity) for capacity in capacities), strict=True)
    return risk.Stratified(models, probabilities), np.dot(probabilities, truths)


def long_tails():
    """The bound's constants were calibrated on normal pairs, and not on the other two."""
    cases = {
        "Normal load, Normal(12, 2.5) capacity": normal_pair(12, 2.5),
        "Gumbel load, lognormal capacity": gumbel_pair(),
        "Lognormal load, Weibull capacity": weibull_pair(),
        "Five like strata, Normal(8, 2) capacity": mixture([0.2] * 5, *[(8, 2)] * 5),
        "One such, with a third of the risk": mixture([1 - 7e-4, 7e-4], (8, 2), (0, 1)),
        "One such, with a twentieth of it": mixture([1 - 66e-4, 66e-4], (8, 2), (0, 1)),
    }
    methods, sizes = {"plain": risk.MonteCarlo(), "Latin": risk.LatinHypercube()}, [100, 400, 1600]
    print("20,000 experiments. Coverage of the default bound at 95% (at 99.9%):")
    print("| Case |", " | ".join(f"{name}, {n:,}" for name in methods for n in sizes), "|")
    for name, (model, truth) in cases.items():
        options = {"sizes": sizes, "experiments": 20_000, "key": KEY, "truth": truth}
        tables = (risk.study(model, methods, confidence=c, **options).rows for c in (0.95, 0.999))
        cells = [f"{a['coverage']:.3f} ({b['coverage']:.4f})" for a, b in zip(*tables, strict=True)]
        print(f"| {name} |", " | ".join(cells), "|")


def stopping_rules(runs=1000):
    model, truth = normal_pair(3, 1)
    for method, error in (risk.MonteCarlo(conditional=False), 0.15), (risk.LatinHypercube(), 0.03):

        def results(method=method, **rule):
            for key in jax.random.split(KEY, runs):
                yield risk.estimate_until(model, method, key=key, max_n=64_000, **rule)

        name = type(method).__name__
        for rule in {"rtol": error}, {"atol": error * truth}:
            intervals = [result.interval() for result in results(**rule)]
            covered = np.mean([float(low) <= truth <= float(high) for low, high in intervals])
            verdict(f"{name}, coverage under {next(iter(rule))}", covered, least=0.94)
        safe = np.mean([result.is_below(truth) for result in results(limit=truth)])
        verdict(f"{name}, called safe with the truth at the limit", safe, most=0.05)


if __name__ == "__main__":
    parts = {"smooth": smooth_responses, "tails": long_tails, "stopping": stopping_rules}
    for part in sys.argv[1:] or parts:
        parts[part]()
