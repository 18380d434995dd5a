"""What the workers share. It needs only NumPy, since the peers run in an environment of their own."""

import json
import resource
import statistics
import subprocess
import sys
import time

import numpy as np

V0, GAMMA, DT, CUTOFF, BETA = 0.025, 1e-4, 0.1, 3.6, 7.5
AGEING_DT = 5
PATCH = 1024  # particles in a training example
REPEATS = 5
DUMP, DUMPED_FRAMES = "large.lammpstrj", 120
TILINGS = {4096: (1, 1), 32768: (4, 2), 327680: (10, 8), 1048576: (16, 16)}


def configuration(path, n):
    """The one phase-separated snapshot, repeated periodically up to n particles."""
    with np.load(path) as file:
        x, g, box = file["x"].astype(float), file["g"], file["box"]
    shifts = np.array(list(np.ndindex(TILINGS[n]))) * box
    return (x + shifts[:, None]).reshape(-1, 2), np.tile(g, (len(shifts), 1)), box * TILINGS[n]


def write_dump(folder, n):
    """The snapshot, drifting and turning, with its rows out of order as LAMMPS leaves them."""
    (x, g, box), rng = configuration(folder / "start.npz", n), np.random.default_rng(0)
    bounds = f"ITEM: BOX BOUNDS pp pp pp\n0 {box[0]}\n0 {box[1]}\n-0.5 0.5"
    with (folder / DUMP).open("w") as file:
        for frame in range(DUMPED_FRAMES):
            angle = np.arctan2(g[:, 1], g[:, 0]) + frame
            rows = np.column_stack([1 + np.arange(n), np.ones(n), (x + frame) % box, np.cos(angle), np.sin(angle)])
            file.write(f"ITEM: TIMESTEP\n{frame}\nITEM: NUMBER OF ATOMS\n{n}\n{bounds}\n")
            file.write("ITEM: ATOMS id type x y mux muy\n")
            file.write("%d %d %g %g %g %g\n" * n % tuple(rng.permutation(rows).ravel().tolist()))


def throughput(work, amount, repeats=REPEATS):
    """The median of amount/seconds, after one untimed call that compiles."""
    work()
    rates = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        rates.append(amount / (time.perf_counter() - started))
    return statistics.median(rates)


def run_reporting(command, **options):
    """What a worker gave to `report`."""
    said = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, **options).stdout
    return json.loads(said.split("RESULT")[-1])


def report(rate, **more):
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    print("\nRESULT", json.dumps({"throughput": rate, "peak_mb": peak, **more}))
