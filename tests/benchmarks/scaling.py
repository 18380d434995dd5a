"""Time and peak memory at ten times the particles and ten times the frames: scaling.py [READER or ESTIMATOR ...].

It writes results/benchmarks_scaling.csv, and fails where a stage needs 4 GB, or more memory for more frames.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
from measuring import run_reporting
from scaling_data import ESTIMATORS, WRITERS

HERE = Path(__file__).parent
PARTICLES = 100_000
FRAMES = {"reader": 4, "estimator": 12}
MOST_MB = 4000
FLAT = 1.5  # the most that memory may grow for ten times the frames, while buffers fill


def measure(kind, name, particles, frames):
    with tempfile.TemporaryDirectory() as folder:
        arguments = [folder, name, str(particles), str(frames)]
        subprocess.run([sys.executable, HERE / "scaling_data.py", *arguments], check=True)
        for stage in ["import"] if kind == "reader" else ["survey", "import", "train", "evaluate", "summarise"]:
            report = run_reporting([sys.executable, HERE / "scaling_stages.py", stage, folder])
            row = {"data": name, "stage": stage, "particles": particles, "frames": frames}
            print(*row.values(), f"{report['seconds']:.0f} s", f"{report['peak_mb']:.0f} MB", flush=True)
            yield row | {"seconds": report["seconds"], "peak_mb": report["peak_mb"]}


def out_of_bounds(table):
    for (name, stage), rows in table.groupby(["data", "stage"], sort=False):
        base, _, longer = rows["peak_mb"]
        if rows["peak_mb"].max() >= MOST_MB or longer > FLAT * base:
            yield f"{stage} of {name}"


def main(names):
    rows = []
    for name in names:
        frames = FRAMES[kind := "reader" if name in WRITERS else "estimator"]
        for size in ((PARTICLES, frames), (10 * PARTICLES, frames), (PARTICLES, 10 * frames)):
            rows += measure(kind, name, *size)
    (results := HERE.parents[1] / "results").mkdir(exist_ok=True)
    (table := pd.DataFrame(rows)).round(1).to_csv(results / "benchmarks_scaling.csv", index=False)
    missed = ", ".join(out_of_bounds(table))
    sys.exit(f"Too much memory: {missed}" if missed else 0)


main(sys.argv[1:] or [*WRITERS, *ESTIMATORS])
