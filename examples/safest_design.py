"""Which way of spending a fixed amount of service capacity makes an overflow least likely?"""

import os

import jax

import jaxrisk as risk

jax.config.update("jax_enable_x64", True)
QUICK = bool(os.environ.get("JAXRISK_QUICK"))

rates = {"fast first": (2.0, 1.8), "even": (1.9, 1.9), "fast second": (1.8, 2.0)}
capacity, method = (8, risk.MonteCarlo()) if QUICK else (20, risk.Splitting())
designs = {name: risk.catalog.tandem_queue(1.0, *pair, capacity) for name, pair in rates.items()}

selection = risk.select_best(
    designs,
    method,
    budget=2_000_000 if QUICK else 30_000_000,  # steps, for all designs together
    key=jax.random.key(0),
    strategy="ocba" if QUICK else "joint",
)
print(selection)
