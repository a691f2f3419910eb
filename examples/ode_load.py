"""Does fuel overheat after cooling degrades, and how much would more cooling help?

The load is the peak of an ODE's solution. Needs diffrax.
"""

import diffrax
import jax
import jax.numpy as jnp

import jaxrisk as risk

jax.config.update("jax_enable_x64", True)
inputs = risk.Joint({"power": risk.Normal(400, 25), "transfer": risk.LogNormal(0, 0.1)})


def overheating(cooling):
    def peak_temperature(x):
        def heating(time, temperature, _):
            return x["power"] * jnp.exp(-0.2 * time) - cooling * x["transfer"] * (temperature - 300)

        times = diffrax.SaveAt(ts=jnp.linspace(0, 10, 21))
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(heating),
            diffrax.Heun(),
            t0=0,
            t1=10,
            dt0=0.25,
            y0=300.0,
            saveat=times,
            max_steps=40,
            throw=False,  # its check is a host callback; an unfinished solve gives inf, a failure
        )
        return solution.ys.max()

    model = risk.Scenario(peak_temperature, risk.Normal(1100, 50), inputs)
    return risk.estimate(model, n=5000, key=jax.random.key(0)).value


chance, slope = jax.jit(jax.value_and_grad(overheating))(0.3)
print(
    f"Failure probability {chance:.3g}; 1% more cooling changes it by {0.3 * slope / chance:.1f}%"
)
