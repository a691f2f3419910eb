"""Memory and time up to billions of rows, on the problems of Zeeb and Burns. Needs Linux."""

import json
import os
import resource
import subprocess
import sys
import time

from timing import COMPILATIONS, measure, verdict


def job(problem, method, n, cores):
    """One measurement, in a process of its own, so that the peak memory is this job's alone."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    import jax

    import jaxrisk as risk

    jax.config.update("jax_enable_x64", True)
    model = risk.catalog.zeeb_burns(problem, (0.5, 0.2)[problem - 1])
    method = risk.LatinHypercube(replicates=2) if method == "Latin" else risk.MonteCarlo()

    def run():
        return risk.estimate(model, method, n=n, key=jax.random.key(0))

    if n <= 10**8:
        seconds, _, result = measure(run)
    else:  # too long to repeat
        start, result = time.perf_counter(), run()
        seconds = time.perf_counter() - start - sum(COMPILATIONS)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return (
        seconds / n * 1e9,
        memory,
        sum(COMPILATIONS),
        float(result.value),
        float(result.std_error),
    )


def measured(problem, method, n, cores=None):
    command = [sys.executable, __file__, json.dumps([problem, method, n, cores])]
    output = subprocess.run(command, capture_output=True, check=True).stdout
    cost, memory, compiling, value, error = json.loads(output.splitlines()[0])
    print(
        f"problem {problem}, {method}, n = {n:.0e}, cores: {cores or 'all'}: {cost:.1f} ns a row, "
        f"{memory:.0f} MB, compile {compiling:.1f} s, {value:.6f} ± {error:.1g}"
    )
    return cost, memory


def main():
    for problem in 1, 2:
        plain, latin = (measured(problem, method, 10**7) for method in ("plain", "Latin"))
        verdict("Latin against plain", latin[0] / plain[0], most=1.5)
    large = measured(2, "Latin", 10**9)
    verdict("Peak memory at 1e9 against 1e7", large[1] / latin[1], most=1.2)
    verdict("Time a row at 1e9 against 1e7", large[0] / latin[0], most=1.2)
    measured(2, "Latin", 2 * 10**9)  # each of the two hypercubes has a billion rows
    one, two = (measured(2, "Latin", 5 * 10**7, cores)[0] for cores in (1, 2))
    verdict("Two cores against one", one / two, least=1.7)


if __name__ == "__main__":
    print(json.dumps(job(*json.loads(sys.argv[1])))) if len(sys.argv) > 1 else main()
