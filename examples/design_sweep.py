"""Which of 1,000 beam sections are safe, and which of those is lightest? One call answers."""

import jax
import jax.numpy as jnp

import jaxrisk as risk

jax.config.update("jax_enable_x64", True)
inputs = risk.Joint({"force": risk.Gumbel(20e3, 2e3), "span": risk.Normal(3000, 20)})


def assess(width, depth):
    def stress(x):
        return 1.5 * x["force"] * x["span"] / (width * depth**2)

    beam = risk.Scenario(stress, risk.LogNormal.from_moments(300, 45), inputs)
    return risk.estimate(beam, n=20_000, key=jax.random.key(0))


grid = jnp.meshgrid(jnp.linspace(30, 60, 25), jnp.linspace(80, 160, 40))
widths, depths = (axis.ravel() for axis in grid)
results = jax.jit(jax.vmap(assess))(widths, depths)

safe = results.is_below(1e-3)
best = jnp.argmin(jnp.where(safe, widths * depths, jnp.inf))
print(f"{safe.sum()} of {len(safe)} sections are shown to fail less than once in 1,000")
print(f"The lightest is {widths[best]:.0f} × {depths[best]:.0f} mm: {results.value[best]:.2e}")
