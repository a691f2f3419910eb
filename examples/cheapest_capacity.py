"""What is the cheapest wall that keeps the risk under 1 in 1,000?

Strength costs money, and so does the quality control that narrows its spread.
"""

import os

import jax
import jax.numpy as jnp
import optax

import jaxrisk as risk

jax.config.update("jax_enable_x64", True)
LIMIT, STEPS = 1e-3, 20 if os.environ.get("JAXRISK_QUICK") == "1" else 300
search_key, check_key = jax.random.split(jax.random.key(0))


def wall(design):
    mean, spread = jnp.exp(design)
    return risk.Scenario(load=risk.Gumbel(10, 1), capacity=risk.Normal(mean, spread))


def price(design):
    mean, spread = jnp.exp(design)
    return mean + 4 / spread


def loss(design):
    # One key for every step makes the estimate a smooth function. It aims 15% inside the limit.
    chance = risk.estimate(wall(design), n=100_000, key=search_key).value
    return price(design) + 50 * jnp.maximum(jnp.log(chance / (0.85 * LIMIT)), 0) ** 2


optimizer = optax.adam(optax.cosine_decay_schedule(0.05, STEPS), b2=0.9)


@jax.jit
def step(design, state):
    updates, state = optimizer.update(jax.grad(loss)(design), state)
    return optax.apply_updates(design, updates), state


design = jnp.log(jnp.array([20.0, 1.0]))
state = optimizer.init(design)
for _ in range(STEPS):
    design, state = step(design, state)

# The search has fitted its own sample, so the decision needs a fresh one.
result = risk.estimate(wall(design), n=100_000, key=check_key)
print("Mean {:.2f} and spread {:.2f}, at a price of {:.2f}".format(*jnp.exp(design), price(design)))
print(f"{result}\nUnder the limit: {result.is_below(LIMIT)}")
