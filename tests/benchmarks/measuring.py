"""What the workers share. It needs only NumPy, since the peers run in an environment of their own."""

import json
import resource
import statistics
import sys
import time

import numpy as np

V0, GAMMA, DT, CUTOFF, BETA = 0.025, 1e-4, 0.1, 3.6, 7.5
REPEATS = 5
TILINGS = {4096: (1, 1), 32768: (4, 2), 327680: (10, 8), 1048576: (16, 16)}


def configuration(path, n):
    """The one phase-separated snapshot, repeated periodically up to n particles."""
    with np.load(path) as file:
        x, g, box = file["x"].astype(float), file["g"], file["box"]
    shifts = np.array(list(np.ndindex(TILINGS[n]))) * box
    return (x + shifts[:, None]).reshape(-1, 2), np.tile(g, (len(shifts), 1)), box * TILINGS[n]


def throughput(work, amount, repeats=REPEATS):
    """The median of amount/seconds, after one untimed call that compiles."""
    work()
    rates = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        rates.append(amount / (time.perf_counter() - started))
    return statistics.median(rates)


def report(rate, **more):
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    print("\nRESULT", json.dumps({"throughput": rate, "peak_mb": peak, **more}))
