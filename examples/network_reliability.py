"""How likely is a network to part two nodes, down to 1e-18, and can the bound be believed?"""

import os

import jax
import numpy as np

import jaxrisk as risk

jax.config.update("jax_enable_x64", True)
QUICK = bool(os.environ.get("JAXRISK_QUICK"))
N = 4_000 if QUICK else 1_000_000
key = jax.random.key(0)

chances = [0.1, 0.01, 1e-3, 1e-6]
known = {risk.catalog.dodecahedron: [2.879601e-3, 2.061891e-6, 2.006018e-9, 2.000006e-18]}
if not QUICK:
    known[risk.catalog.grid] = [2.444341e-2, 2.040312e-4, 2.004003e-6, 2.000004e-12]
for network, values in known.items():
    print(f"{network.__name__:13} {'estimate':>10} {'exact':>10} {'error':>6} {'upper':>10}")
    for failure, exact in zip(chances, values, strict=True):
        result = risk.estimate(network(failure=failure), n=N, key=key)
        print(
            f"{failure:13g} {result.value:10.3e} {exact:10.3e} "
            f"{result.std_error / result.value:6.1%} {result.upper:10.3e} "
            f"{risk.Status(int(result.status)).name}"
        )

print("The same four from the last run's signature:")
print(result.signature.failure_probability(np.array(chances)))

if not QUICK:
    # One order in 2,000 starts with one of the two cuts of three edges, which carry the answer.
    model, keys = risk.catalog.dodecahedron(1e-6), jax.random.split(key, 4000)
    for bound in ("clt", "robust"):
        runs = jax.lax.map(lambda k, b=bound: risk.estimate(model, n=1000, key=k, bound=b), keys)
        covers, warns = (runs.upper >= 2.000006e-18).mean(), (runs.status != risk.Status.OK).mean()
        print(
            f"n = 1,000, bound {bound!r}: covers {covers:.1%}, and the status warns in {warns:.1%}"
        )

    print("A grid whose edges fail with probabilities from 1e-8 to 1e-2:")
    model = risk.catalog.grid(failure=np.random.default_rng(0).permutation(np.logspace(-8, -2, 40)))
    for method in (risk.Permutation(), risk.Evolution()):
        print(f"{type(method).__name__}: {risk.estimate(model, method, n=200_000, key=key)}")
