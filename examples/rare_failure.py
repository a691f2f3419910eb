"""Is a tie rod's yearly failure probability below one in a million?

FORM says where the danger lies. Importance sampling gives the number, with a bound.
"""

import os

import jax
import jax.numpy as jnp

import jaxrisk as risk

jax.config.update("jax_enable_x64", True)

QUICK = os.environ.get("JAXRISK_QUICK") == "1"
LIMIT = 1e-6


def stress(x):
    """In MPa, from kN and mm."""
    return 1000 * (x["dead load"] + x["wind load"]) / (jnp.pi * x["diameter"] ** 2 / 4)


rod = risk.Scenario(
    load=stress,
    capacity=risk.LogNormal.from_moments(mean=400, std=28),
    inputs=risk.Joint(
        {
            "dead load": risk.Normal(100, 10),
            "wind load": risk.Gumbel.from_moments(mean=80, std=24),
            "diameter": risk.Normal(42, 0.6),
        }
    ),
)

print(risk.form(rod), end="\n\n")

methods = {"Latin hypercube": risk.LatinHypercube()}
if not QUICK:
    methods["Importance sampling"] = risk.ImportanceSampling()
    methods["Subset simulation"] = risk.SubsetSimulation()
for name, method in methods.items():
    result = risk.estimate(rod, method, n=20_000, key=jax.random.key(0))
    print(
        f"{name}: {result.value:.3g}, upper bound {result.upper:.3g}, {result.status.name}; "
        f"shown to be below {LIMIT:g}: {result.is_below(LIMIT)}"
    )
