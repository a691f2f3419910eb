"""How likely is a reservoir to overtop during a storm? Splitting on a process of one's own."""

import os

import jax
import jax.numpy as jnp

import jaxrisk as risk

jax.config.update("jax_enable_x64", True)
QUICK = bool(os.environ.get("JAXRISK_QUICK"))

RELEASE = 1.25  # metres of level that the gates let out in an hour
INFLOW, SPREAD = 1.0, 0.4  # the mean and standard deviation of what comes in


def hour(state, u):
    inflow = jnp.maximum(INFLOW + SPREAD * jax.scipy.special.ndtri(u[0]), 0)
    return {"level": jnp.maximum(state["level"] + inflow - RELEASE, 0), "hour": state["hour"] + 1}


storm = risk.Process(
    initial={"level": 1.0, "hour": 0},
    step=hour,
    importance=lambda state: state["level"],
    target=6.0,
    # The storm is over after two days, or once the flood storage is empty.
    stopped=lambda state: (state["hour"] >= 48) | (state["level"] <= 0),
)

key = jax.random.key(0)
if QUICK:
    result = risk.estimate(storm, risk.Splitting(range(2, 6)), n=10**5, key=key, allocation="equal")
else:
    print(risk.estimate(storm, risk.MonteCarlo(), n=300_000, key=key), end="\n\n")
    result = risk.estimate(storm, n=300_000, key=key)
print(result)
print("Under one in a million a storm:", result.is_below(1e-6))
