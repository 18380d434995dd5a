"""Seconds and peak memory of `eprflow analyse`, from the command to the page: analysing.py [CASE ...].

It also times `eprflow inspect`, and writes results/benchmarks_analysing.csv. It fails where a case is over its time, or
where ten times the frames take more than twelve times as long, or more memory.
"""

import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import pandas as pd

ROOT = Path(__file__).parents[2]
EPRFLOW = [sys.executable, "-m", "eprflow"]
LONGER, MOST_SLOWER = 10, 12
FLAT = 1.25  # the most that memory may grow for ten times the frames, while buffers fill
# The data are made by another process, since a child's peak memory starts from that of its parent.
MAKING = "import pathlib, sys; sys.path[:0] = sys.argv[2:]; import recordings; print({})"


class Case(NamedTuple):
    data: Callable[[int], str]  # Python that gives the file's path, for so many times the frames
    dt: float
    seconds: float
    factors: tuple[int, ...] = (1, LONGER)
    inspect_seconds: float = math.inf


def _recording(call):
    return lambda factor: f"recordings.{call.format(factor)}.saved(pathlib.Path(sys.argv[1]))"


CASES = {
    "bead": Case(_recording("gyrator(frames=200_000 * {})"), 0.01, 15, inspect_seconds=3),
    "particles": Case(_recording("rotors(n=200, frames=2000 * {})"), 0.05, 30),
    "discs": Case(_recording("two_temperatures(n=200, frames=2000 * {})"), 0.002, 30),
    "channels": Case(_recording("chain(beads=16, frames=10**6 * {})"), 0.01, 30),
    "tutorial": Case(lambda _: "__import__('own_data').tutorial_dump()", 1e-4, 45, factors=(1,)),
}


def measure(case, factor):
    with tempfile.TemporaryDirectory() as folder:
        making = [
            sys.executable,
            "-c",
            MAKING.format(case.data(factor)),
            folder,
            ROOT / "tests",
            ROOT / "tests/validation",
        ]
        data = subprocess.run(making, check=True, stdout=subprocess.PIPE, text=True).stdout.splitlines()[-1]
        command = [*EPRFLOW, "analyse", data, "--dt", str(case.dt), "--out", f"{folder}/out"]
        started = time.perf_counter()
        _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
        seconds = time.perf_counter() - started
        if status:
            sys.exit(f"eprflow analyse failed on {data}")
        started = time.perf_counter()
        subprocess.run([*EPRFLOW, "inspect", data, "--dt", str(case.dt)], check=True, stdout=subprocess.DEVNULL)
        inspecting = time.perf_counter() - started
    return seconds, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10), inspecting


def misses(table):
    for name, runs in table.groupby("case", sort=False):
        usual, longest = runs.iloc[0], runs.iloc[-1]
        if usual["seconds"] > CASES[name].seconds or longest["seconds"] > MOST_SLOWER * usual["seconds"]:
            yield f"the time of {name}"
        if usual["inspect_seconds"] > CASES[name].inspect_seconds:
            yield f"the time of inspect on {name}"
        if longest["peak_mb"] > FLAT * usual["peak_mb"]:
            yield f"the memory of {name}"


def main(names):
    rows = []
    for name in names:
        for factor in CASES[name].factors:
            seconds, peak, inspecting = measure(CASES[name], factor)
            print(
                f"{name}, {factor} × the frames: {seconds:.1f} s, {peak:.0f} MB; inspect {inspecting:.1f} s", flush=True
            )
            rows.append(
                {"case": name, "factor": factor, "seconds": seconds, "peak_mb": peak, "inspect_seconds": inspecting}
            )
    (ROOT / "results").mkdir(exist_ok=True)
    (table := pd.DataFrame(rows)).round(1).to_csv(ROOT / "results/benchmarks_analysing.csv", index=False)
    missed = ", ".join(misses(table))
    sys.exit(f"Out of bounds: {missed}" if missed else 0)


if __name__ == "__main__":
    main(sys.argv[1:] or list(CASES))
