"""What do Latin sampling and conditioning gain on the station blackout, and do the bounds hold?

Repeats Table 1 of Nakayama (2015) with 10,000 experiments a row, under the paper's bound and the
default one. It takes a minute or two.
"""

import os

import jax

import jaxrisk as risk

jax.config.update("jax_enable_x64", True)
QUICK = os.environ.get("JAXRISK_QUICK") == "1"

METHODS = {
    "strata": risk.MonteCarlo(conditional=False),
    "strata, conditional": risk.MonteCarlo(conditional=True),
    "strata, Latin": risk.LatinHypercube(conditional=False),
    "all three": risk.LatinHypercube(conditional=True),
}
# The paper's figures, in the order of the rows: by method, then by size.
PAPER = {
    "half_width": "9.44e-3 5.08e-3 2.60e-3 1.31e-3 2.58e-3 1.29e-3 6.45e-4 3.22e-4 "
    "7.58e-3 4.39e-3 2.21e-3 1.09e-3 8.56e-4 3.42e-4 1.63e-4 8.08e-5",
    "coverage": ".868 .882 .919 .935 .949 .949 .949 .948 .782 .785 .927 .935 .937 .938 .943 .948",
    "correct_decision": ".336 .387 .701 .995 .727 .999 1 1 .612 .402 .791 .999 1 1 1 1",
    "variance": "4.21e-5 1.00e-5 2.54e-6 6.37e-7 2.42e-6 6.08e-7 1.57e-7 3.84e-8 "
    "2.83e-5 6.68e-6 1.53e-6 3.80e-7 2.38e-7 3.68e-8 8.36e-9 2.06e-9",
    "variance_reduction": "1 1 1 1 17.4 16.5 16.2 16.6 1.49 1.50 1.66 1.68 177 272 303 310",
}

papers_bound, default_bound = (
    risk.study(
        risk.catalog.station_blackout(),
        {"strata": METHODS["strata"]} if QUICK else METHODS,
        sizes=[400] if QUICK else [400, 1600, 6400, 25_600],
        experiments=100 if QUICK else 10_000,
        key=jax.random.key(0),
        truth=0.0464766288603,
        limit=0.05,
        bound=bound,
    ).rows
    for bound in ("clt", "robust")
)

print("Each pair is ours (the paper's). The last two columns are for the default bound.")
print(
    "| Method | n | Half-width | Coverage | Correct | Variance | Reduction | Coverage | Wider by |"
)
print("|---" * 9 + "|")
for number, (row, default) in enumerate(zip(papers_bound, default_bound, strict=True)):
    cells = [row["method"], f"{row['n']:,}"]
    cells += [
        f"{row[name]:.3g} ({float(text.split()[number]):.3g})" for name, text in PAPER.items()
    ]
    cells += [f"{default['coverage']:.3f}", f"{default['half_width'] / row['half_width']:.2f}"]
    print("|", " | ".join(cells), "|")
