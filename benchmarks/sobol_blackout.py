"""How far Sobol points with conditioning cut the station blackout's variance."""

import jax
from timing import verdict

import jaxrisk as risk

jax.config.update("jax_enable_x64", True)

N = 20_480
STRATIFIED = 6.410e-7 * 25_600 / N  # the exact variance of plain stratified sampling
EXACT = 0.0464766288603

plant, method = risk.catalog.station_blackout(), risk.Sobol()
tuned = risk.tune_allocation(plant, method, n=N, key=jax.random.key(1))
for name, allocation in {"equal": "equal", "tuned": tuned, "optimal": "optimal"}.items():
    options = {"key": jax.random.key(0), "truth": EXACT, "allocation": allocation}
    (row,) = risk.study(plant, {name: method}, sizes=[N], experiments=400, **options).rows
    label = f"{name} weights, coverage {row['coverage']:.1%}; variance reduction"
    verdict(label, STRATIFIED / row["variance"], least=2000)
