"""The cost of a gradient in every parameter, and what a tuned allocation gains."""

import jax
from timing import measure, verdict

import jaxrisk as risk

jax.config.update("jax_enable_x64", True)
KEY, PLANT = jax.random.key(0), risk.catalog.station_blackout()
PLAIN_VARIANCE = 6.410e-7  # exact, for strata alone at n = 25,600


def gradient_cost():
    def value(plant):
        return risk.estimate(plant, n=1_000_000, key=KEY).value

    parameters = sum(leaf.size for leaf in jax.tree.leaves(PLANT))
    forward, both = jax.jit(value), jax.jit(jax.value_and_grad(value))
    alone, together = measure(lambda: forward(PLANT)), measure(lambda: both(PLANT))
    for name, timing in ("Value", alone), (f"With {parameters} derivatives", together):
        print(f"{name}: {timing.warm * 1e3:.0f} ms, compile {timing.compile:.1f} s")
    verdict("Gradient against value", together.warm / alone.warm, most=4)


def reduction(allocation):
    options = {"sizes": [25_600], "experiments": 10_000, "truth": 0.0464766288603}
    (row,) = risk.study(PLANT, {"": None}, key=KEY, allocation=allocation, **options).rows
    print(f"  coverage {row['coverage']:.3f}, mean {row['mean']:.7f}")
    return PLAIN_VARIANCE / row["variance"]


def tuning_gain():
    print(f"Variance reduction with equal shares: {reduction('equal'):.0f}")
    shares = risk.tune_allocation(PLANT, n=25_600, key=jax.random.key(1))
    verdict(
        f"With weights from a pilot of {shares.pilot:,} more runs", reduction(shares), least=650
    )
    print(f"With a new pilot paid from n in each experiment: {reduction('optimal'):.0f}")


if __name__ == "__main__":
    gradient_cost()
    tuning_gain()
