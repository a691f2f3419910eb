"""Some scenarios take longer to simulate. How should 50,000 CPU-minutes be shared among them?"""

import jax
import numpy as np

import jaxrisk as risk

jax.config.update("jax_enable_x64", True)
pilot_key, run_key = jax.random.split(jax.random.key(0))

plant = risk.catalog.station_blackout()
minutes = np.array([1.0, 2.0, 12.0, 30.0])

shares = risk.tune_allocation(plant, n=50_000, key=pilot_key, costs=minutes)
print(shares)

result = risk.estimate(plant, n=int(shares.counts.sum()), key=run_key, allocation=shares)
print(f"\n{result}\n\nSpent {minutes @ [part.n for part in result.parts]:,.0f} minutes")
