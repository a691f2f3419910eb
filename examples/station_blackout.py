"""Is the chance of core damage in a station blackout below 5%?"""

import jax

import jaxrisk as risk

jax.config.update("jax_enable_x64", True)

result = risk.estimate(risk.catalog.station_blackout(), n=25_600, key=jax.random.key(0))
print(result)
print("\nBelow 0.05 with 95% confidence:", result.is_below(0.05))
