"""How often the default bound holds: on smooth responses, and under the stopping rules."""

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
    smooth_responses()
    stopping_rules()
