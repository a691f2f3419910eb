"""A plant with three correlated safety criteria: which method decides soonest that it is safe?

Repeats Table 1 of Alban, Darji, Imamura and Nakayama (2016), and adds the coverage of the default
bound. For each bound it draws 1.4 billion samples of 30 inputs, which takes some minutes.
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
# The paper's half-width, coverage, rate of correct decisions, variance and variance reduction.
PAPER = {
    ("strata", 400): (9.19e-3, 0.861, 0.346, 3.94e-5, 1),
    ("strata", 1600): (5.02e-3, 0.884, 0.402, 9.99e-6, 1),
    ("strata", 6400): (2.60e-3, 0.920, 0.698, 2.57e-6, 1),
    ("strata", 25_600): (1.30e-3, 0.935, 0.993, 6.37e-7, 1),
    ("strata, conditional", 400): (2.56e-3, 0.947, 0.730, 2.41e-6, 16.32),
    ("strata, conditional", 1600): (1.30e-3, 0.950, 0.998, 6.16e-7, 16.22),
    ("strata, conditional", 6400): (6.38e-4, 0.945, 1, 1.57e-7, 16.44),
    ("strata, conditional", 25_600): (3.21e-4, 0.947, 1, 3.88e-8, 16.40),
    ("strata, Latin", 400): (7.40e-3, 0.777, 0.616, 2.83e-5, 1.39),
    ("strata, Latin", 1600): (4.43e-3, 0.793, 0.395, 6.75e-6, 1.48),
    ("strata, Latin", 6400): (2.20e-3, 0.921, 0.801, 1.54e-6, 1.67),
    ("strata, Latin", 25_600): (1.08e-3, 0.936, 1, 3.68e-7, 1.73),
    ("all three", 400): (8.59e-4, 0.933, 1, 2.44e-7, 161.39),
    ("all three", 1600): (3.45e-4, 0.942, 1, 3.72e-8, 268.13),
    ("all three", 6400): (1.62e-4, 0.940, 1, 8.60e-9, 299.20),
    ("all three", 25_600): (7.91e-5, 0.942, 1, 2.07e-9, 307.71),
}
STYLES = {
    "half_width": ".2e",
    "coverage": ".3f",
    "correct_decision": ".3f",
    "variance": ".2e",
    "variance_reduction": ".3g",
}


def run(bound):
    return risk.study(
        risk.catalog.station_blackout(criteria=3),
        {"strata": METHODS["strata"]} if QUICK else METHODS,
        sizes=[400] if QUICK else [400, 1600, 6400, 25_600],
        experiments=100 if QUICK else 10_000,
        key=jax.random.key(0),
        truth=0.04647674,
        limit=0.05,
        bound=bound,
    ).rows


def report(rows, default_rows):
    print("Each pair is ours (the paper's). The last column is the default bound's coverage.")
    print("| Method | n | Half-width | Coverage | Correct | Variance | Reduction | Default |")
    print("|---" * 8 + "|")
    for row, default in zip(rows, default_rows, strict=True):
        pairs = zip(STYLES.items(), PAPER[row["method"], row["n"]], strict=True)
        cells = [f"{row[name]:{style}} ({theirs:{style}})" for (name, style), theirs in pairs]
        print(f"| {row['method']} | {row['n']} | {' | '.join(cells)} | {default['coverage']:.3f} |")


if __name__ == "__main__":
    report(run("clt"), run("robust"))
