"""Examples 1 to 3 of Ross (2006): how much variance does a random permutation remove?"""

import os

import jax
import jax.numpy as jnp

import jaxrisk as risk
from jaxrisk.systems import CommonEnvironment, Consecutive, Independent, KOutOfN, PathSets, System

jax.config.update("jax_enable_x64", True)
QUICK = bool(os.environ.get("JAXRISK_QUICK"))
N = 4_000 if QUICK else 500_000
key = jax.random.key(0)


def show(label, model, paper, reference=None):
    result = risk.estimate(model, risk.Permutation(False, reference), n=N, key=key)
    variance = result.n * result.std_error**2
    print(f"{label:>14} {1 - result.value:12.6f} {paper[0]:9g} {variance:10.3e} {paper[1]:9g}")


header = f"{'':14} {'reliability':>12} {'paper':>9} {'variance':>10} {'paper':>9}"
print(f"Example 1: the bridge\n{header}")
bridge = PathSets([{0, 3}, {1, 4}, {0, 2, 4}, {1, 2, 3}])
if not QUICK:
    shared = CommonEnvironment(risk.Uniform(0, 1), lambda works: 1 - works)
    show("p uniform", System(bridge, shared), (0.5, 0.011))
paper = {0.5: (0.5, 0.039), 0.7: (0.8016, 0.0213), 0.9: (0.9785, 9e-4), 0.95: (0.9948, 8e-5)}
for works, figures in paper.items():
    show(f"p = {works}", System(bridge, Independent(1 - works)), figures)

print(f"\nExample 2: m of 100 unequal components must work\n{header}")
unequal = Independent([0.6 - 0.002 * i for i in range(1, 101)])
paper = {
    30: (0.999987, 5.15e-10),
    35: (0.999227, 9.2e-7),
    40: (0.98396, 0.00017),
    45: (0.8701, 0.00412),
    50: (0.5476, 0.014),
    55: (0.1889, 0.0067),
    60: (0.0291, 0.00045),
}
for m in [50] if QUICK else paper:
    show(f"m = {m}", System(KOutOfN(m, 100), unequal), paper[m], reference=0.5)

print("\nExample 3: 3 consecutive of 20 fail, exactly with probability 0.016214")
line = Consecutive(3, 20)
model = System(line, Independent(0.1))


@jax.jit
def tilted(key):
    """Importance sampling with every component failing half of the time, 1,000 runs."""
    works = jax.random.bernoulli(key, 0.5, (1000, 20))
    values = ~jax.vmap(line)(works) * jnp.where(works, 0.9 / 0.5, 0.1 / 0.5).prod(1)
    return values.mean(), values.std(ddof=1) / 1000**0.5


def by(method):
    def run(key):
        result = risk.estimate(model, method, n=1000, key=key, bound="clt")
        return result.value, result.std_error

    return run


ways = {"importance sampling": tilted}
if not QUICK:
    ways |= {"crude": by(risk.MonteCarlo()), "permutation": by(risk.Permutation(False))}
keys = jax.random.split(key, 50 if QUICK else 5_000)
print(f"{'':20} {'variance':>9} {'as a typical run sees it':>25} {'plain 95% bound covers':>23}")
for name, run in ways.items():
    values, errors = jax.lax.map(run, keys)
    seen, covers = 1000 * jnp.median(errors) ** 2, (values + 1.645 * errors >= 0.01621385475).mean()
    print(f"{name:20} {1000 * values.var():9.4g} {seen:25.4g} {covers:23.1%}")
