"""One estimate shared by two processes, as it would be by two machines.

Run with no arguments, it starts both on this machine's loopback address and compares their answer
with that of one process.
"""

import math
import socket
import subprocess
import sys

import jax
import numpy as np

import jaxrisk as risk

jax.config.update("jax_enable_x64", True)


def failure_probability(mesh=None):
    model = risk.Scenario(load=risk.Normal(0, 1), capacity=risk.Normal(3, 1))
    return float(risk.estimate(model, n=2_000_000, key=jax.random.key(0), mesh=mesh).value)


def work(address, number):
    jax.distributed.initialize(address, 2, number, coordinator_bind_address=address)
    print(failure_probability(jax.sharding.Mesh(np.array(jax.devices()), "machines")))


def launch():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    commands = [[sys.executable, __file__, address, str(number)] for number in range(2)]
    workers = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for command in commands]
    try:
        shared = [float(worker.communicate(timeout=200)[0].split()[-1]) for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    alone = failure_probability()
    print(f"Two processes: {shared[0]:.15g} and {shared[1]:.15g}. One: {alone:.15g}")
    if not all(math.isclose(value, alone, rel_tol=1e-12) for value in shared):
        raise SystemExit("They differ by more than rounding")


if __name__ == "__main__":
    work(sys.argv[1], int(sys.argv[2])) if len(sys.argv) == 3 else launch()
