"""How fast do estimates converge, and does Latin sampling cost more than plain sampling?

Repeats the comparison of Zeeb and Burns, who found it 12 times as slow.
"""

import os
import time

import jax
import numpy as np

import jaxrisk as risk

jax.config.update("jax_enable_x64", True)
QUICK = os.environ.get("JAXRISK_QUICK") == "1"
KEY, N = jax.random.key(0), 10**5 if QUICK else 10**7

EXACT = {
    1: {0.2: 0.98441, 0.5: 0.44892, 1.0: 7.6488e-3, 1.5: 2.6010e-4},
    2: {0.05: 0.98247, 0.2: 0.44738, 0.4: 3.5488e-2, 0.6: 1.2157e-3},
}
METHODS = {"plain": risk.MonteCarlo(), "Latin": risk.LatinHypercube()}

print(f"| Problem | Threshold | Exact | Plain, n = {N:,} | Latin | Latin's time over plain's |")
print("|---" * 6 + "|")
for problem in [2] if QUICK else EXACT:
    for threshold, exact in EXACT[problem].items():
        model, cells, seconds = risk.catalog.zeeb_burns(problem, threshold), [], []
        for method in METHODS.values():
            risk.estimate(model, method, n=N, key=KEY)  # so that compiling is not timed
            start = time.perf_counter()
            result = risk.estimate(model, method, n=N, key=KEY)
            seconds.append(time.perf_counter() - start)
            cells.append(f"{result.value:.5g} ± {result.std_error:.1g}")
        print("|", problem, "|", threshold, "|", exact, "|", " | ".join(cells), end=" | ")
        print(f"{seconds[1] / seconds[0]:.2f} |")

print("\nConvergence for problem 2 at 0.4. The report's envelope is 1.96 √(θ(1 − θ)/n).")
result = risk.estimate_until(
    risk.catalog.zeeb_burns(2, 0.4),
    risk.MonteCarlo(),
    key=KEY,
    max_n=N,
    rtol=0.1 if QUICK else 0.005,
)
exact, history = EXACT[2][0.4], result.history
print(f"{'n':>10} {'error':>10} {'our envelope':>13} {'the report':>11}")
for n, value, lower, upper in list(zip(*history.values(), strict=True))[::4]:
    envelope = 1.96 * np.sqrt(exact * (1 - exact) / n)
    print(f"{n:>10,} {value - exact:>10.1e} {(upper - lower) / 2:>13.2e} {envelope:>11.2e}")
print(result)
