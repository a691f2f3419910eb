"""Reading a million results: the time and the memory, against a bare pass of the csv module."""

import csv
import pathlib
import tempfile
import time
import tracemalloc

import jax
import numpy as np
from timing import measure, verdict

import jaxrisk as risk

jax.config.update("jax_enable_x64", True)

SIZES = 250_000, 1_000_000
inputs = risk.Joint({"power": risk.Normal(1, 0.05), "delay": risk.Uniform(0, 60)})
model = risk.Scenario(risk.Recorded("pct"), risk.Triangular(1800, 2200, 2600), inputs)


def make_tables(folder, n):
    """A design and its shuffled results, and the seconds that the design took."""
    design, results = folder / f"design-{n}.csv", folder / f"results-{n}.csv"
    start = time.perf_counter()
    risk.write_design(design, model, n=n, key=jax.random.key(0))
    seconds = time.perf_counter() - start
    power, delay = np.loadtxt(design, delimiter=",", skiprows=1, usecols=(3, 4), unpack=True)
    order = np.random.default_rng(0).permutation(n)
    rows = zip((order + 1).tolist(), (1700 * power + 3 * delay)[order].tolist(), strict=True)
    results.write_text("run,pct\n" + "".join(f"{run},{pct:.10g}\n" for run, pct in rows))
    return design, results, seconds


def bare_join(design, results):
    """What a script would do for two clean files, with no checks and no estimate."""
    with open(results, newline="") as file:
        rows = csv.reader(file)
        next(rows)
        loads = {int(run): float(pct) for run, pct in rows}
    with open(design, newline="") as file:
        rows = csv.reader(file)
        next(rows)
        return np.array([(int(row[2]), loads[int(row[0])]) for row in rows])


def peak_megabytes(run):
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def report(folder, n):
    design, results, writing = make_tables(folder, n)
    read = measure(lambda: risk.read_results(model, design, results), repeats=1)
    start = time.perf_counter()
    bare_join(design, results)
    bare = time.perf_counter() - start
    peak = peak_megabytes(lambda: risk.read_results(model, design, results))
    print(
        f"{n:9,} rows: read {read.warm:.2f} s (+ {read.compile:.1f} s to compile), "
        f"{read.warm / bare:.2f} times a bare join; peak {peak:.0f} MB; "
        f"write {writing:.1f} s with its compilation",
        flush=True,
    )
    return read.warm, peak, design


with tempfile.TemporaryDirectory() as name:
    small, large = (report(pathlib.Path(name), n) for n in SIZES)
    growth = SIZES[1] / SIZES[0]
    verdict("Seconds for a million rows", large[0], most=10)
    verdict("Time a row, large over small", large[0] / small[0] / growth, most=1.3)
    verdict("Memory a row, large over small", large[1] / small[1] / growth, most=1.3)

    oversized = pathlib.Path(name, "oversized.csv")
    with open(oversized, "wb") as file:
        file.truncate(4 * 2**30 + 1)
    start = time.perf_counter()
    try:
        risk.read_results(model, large[2], oversized)
    except ValueError:
        verdict("Seconds to refuse a file over 4 GiB", time.perf_counter() - start, most=0.1)
