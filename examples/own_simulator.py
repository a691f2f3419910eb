"""Is the station blackout's risk under 0.05, when the load comes from a separate program?

The program is run in two ways: from this process, and from a table, as on a cluster.
"""

import csv
import os
import pathlib
import subprocess
import sys
import tempfile

import jax

import jaxrisk as risk

jax.config.update("jax_enable_x64", True)

QUICK = os.environ.get("JAXRISK_QUICK") == "1"
PROGRAM = [sys.executable, "-I", "-S", pathlib.Path(__file__).parent / "programs" / "cladding.py"]
LIMIT, TRUTH = 0.05, 0.0464766288603

in_jax = risk.catalog.station_blackout()
method, n = (risk.MonteCarlo(), 16) if QUICK else (risk.LatinHypercube(), 400)
key = jax.random.key(0)


def blackout(load, capacity=None):
    """The catalog's model, with another source for its load."""
    scenarios = {
        f"scenario {number}": risk.Scenario(load, capacity or own.capacity, own.inputs)
        for number, own in enumerate(in_jax.scenarios, 1)
    }
    return risk.Stratified(scenarios, in_jax.probabilities)


def run_program(inputs):
    deck = " ".join(map(str, inputs))
    return subprocess.run(PROGRAM, input=deck, capture_output=True, text=True, check=True).stdout


def peak_temperature(inputs):
    return float(run_program(inputs).replace("D", "E"))


driven = risk.estimate(blackout(risk.external(peak_temperature, workers=2)), method, n=n, key=key)
print(driven, end="\n\n")

with tempfile.TemporaryDirectory() as folder:
    design, results = pathlib.Path(folder, "design.csv"), pathlib.Path(folder, "results.csv")
    recorded = blackout(risk.Recorded("pct"))
    risk.write_design(design, recorded, method, n=n, key=key)
    with open(design, newline="") as cases, open(results, "w") as output:
        output.write("run,pct\n")
        for case in reversed(list(csv.DictReader(cases))):  # in any order
            output.write(f"{case['run']},{run_program(case[f'x{i}'] for i in range(10))}")
    offline = risk.read_results(recorded, design, results)
    stronger = blackout(risk.Recorded("pct"), risk.Triangular(1900, 2300, 2700))
    improved = risk.read_results(stronger, design, results)

routes = {"external": driven, "tables": offline}
if not QUICK:
    routes["JAX"] = risk.estimate(in_jax, method, n=n, key=key)
for name, result in routes.items():
    print(
        f"{name:9} {result.value:.12f}, upper {result.upper:.12f}, safe: {result.is_below(LIMIT)}"
    )
    assert abs(result.upper - driven.upper) < 1e-9
print(f"With cladding that stands 100 °F more, from the same runs: {improved.value:.5f}\n")

if not QUICK:
    print(f"How often do n runs show that the risk is under {LIMIT}?")
    rivals = {
        "strata alone": (risk.MonteCarlo(conditional=False), [400, 6400, 25_600]),
        "Latin, conditional": (method, [200, 400, 800]),
    }
    for name, (rival, sizes) in rivals.items():
        settings = {"sizes": sizes, "experiments": 1000, "truth": TRUTH, "limit": LIMIT}
        for row in risk.study(in_jax, {name: rival}, key=key, **settings).rows:
            print(f"{name:18} n = {row['n']:6,}: {row['correct_decision']:6.1%}")
