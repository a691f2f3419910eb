"""Reading a million results: the time and the memory, against a bare pass of the csv module."""

import csv
import functools
import pathlib
import tempfile
import time
import tracemalloc

import jax
import numpy as np
from timing import measure, verdict

import jaxrisk as risk

jax.config.update("jax_enable_x64", True)

TIMED = 100_000, 1_000_000
TRACED = 100_000, 300_000  # tracing every allocation is several times slower
inputs = risk.Joint({"power": risk.Normal(1, 0.05), "delay": risk.Uniform(0, 60)})
model = risk.Scenario(risk.Recorded("pct"), risk.Triangular(1800, 2200, 2600), inputs)


def make_tables(folder, n):
    """A design and its shuffled results, with their size."""
    design, results = folder / f"design-{n}.csv", folder / f"results-{n}.csv"
    start = time.perf_counter()
    risk.write_design(design, model, n=n, key=jax.random.key(0))
    print(f"{n:9,} rows: the design took {time.perf_counter() - start:.1f} s, with its compilation")
    power, delay = np.loadtxt(design, delimiter=",", skiprows=1, usecols=(3, 4), unpack=True)
    order = np.random.default_rng(0).permutation(n)
    rows = zip((order + 1).tolist(), (1700 * power + 3 * delay)[order].tolist(), strict=True)
    results.write_text("run,pct\n" + "".join(f"{run},{pct:.10g}\n" for run, pct in rows))
    return design, results, n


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


def seconds_to_read(design, results, n):
    read = measure(lambda: risk.read_results(model, design, results), repeats=1)
    start = time.perf_counter()
    bare_join(design, results)
    ratio = read.warm / (time.perf_counter() - start)
    print(f"{n:9,} rows: {read.warm:.2f} s, {ratio:.2f} times a bare join", end="")
    print(f"; {read.compile:.1f} s to compile")
    return read.warm


def megabytes_to_read(design, results, n):
    risk.read_results(model, design, results)  # compiles
    tracemalloc.start()
    risk.read_results(model, design, results)
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    print(f"{n:9,} rows: {peak:.0f} MB at the peak, in Python and NumPy")
    return peak


with tempfile.TemporaryDirectory() as name:
    tables = functools.cache(functools.partial(make_tables, pathlib.Path(name)))
    small, large = (seconds_to_read(*tables(n)) for n in TIMED)
    verdict("Seconds for a million rows", large, most=10)
    verdict("Time a row, large over small", large / small * TIMED[0] / TIMED[1], most=1.3)
    small, large = (megabytes_to_read(*tables(n)) for n in TRACED)
    verdict("Memory a row, large over small", large / small * TRACED[0] / TRACED[1], most=1.3)

    oversized = pathlib.Path(name, "oversized.csv")
    with open(oversized, "wb") as file:
        file.truncate(4 * 2**30 + 1)
    start = time.perf_counter()
    try:
        risk.read_results(model, tables(TRACED[0])[0], oversized)
    except ValueError:
        verdict("Seconds to refuse a file over 4 GiB", time.perf_counter() - start, most=0.1)
