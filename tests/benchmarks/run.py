"""Run eprflow and its peers one after another, and write results/benchmarks.csv and benchmarks_memory.csv."""

import argparse
import os
import sys
import tempfile
from pathlib import Path

import pandas as pd
from measuring import run_reporting

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
PEERS = ROOT / ".venv-peers"
COLUMNS = ["task", "n_particles", "implementation", "threads", "throughput", "peak_mb"]
RUNS = [
    *(("simulate", n, who, 1) for n in (4096, 32768) for who in ("eprflow", "lammps", "jax-md")),
    *(("age", n, who, 1) for n in (4096, 32768) for who in ("eprflow", "lammps")),
    ("simulate", 4096, "eprflow-3d", 1),
    ("simulate", 32768, "eprflow", 2),
    ("simulate", 32768, "jax-md", 2),
    ("simulate", 327680, "eprflow", 1),
    ("simulate", 1048576, "eprflow", 1),
    *((task, 4096, who, 1) for task in ("train", "evaluate") for who in ("eprflow", "paper-transformer")),
    ("evaluate", 4096, "eprflow-fast", 1),
    *(("evaluate", 32768, who, 1) for who in ("eprflow", "eprflow-fast")),
    *(("evaluate", 1048576, who, 1) for who in ("eprflow", "eprflow-fast")),
    *(("read", 32768, who, 1) for who in ("eprflow", "ovito")),  # eprflow's run writes the file that OVITO reads
]
SHORT = [run for run in RUNS if run[0] == "simulate" and run[2] == "eprflow" and run[1] < 10**6]
SHORT += [run for run in RUNS if run[:2] == ("evaluate", 4096) or run[0] in ("age", "read")]


def measure(folder, task, n, implementation="eprflow", threads=1):
    environment = os.environ | {"OMP_NUM_THREADS": str(threads), "PJRT_NPROC": str(threads), "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, HERE / "worker.py", task, folder, str(n), str(threads), implementation]
    if implementation in ("lammps", "jax-md", "ovito"):
        script = HERE / f"peer_{implementation.replace('-', '_')}.py"
        command = [PEERS / "bin/python", script, Path(folder, "start.npz"), str(n), task]
        environment |= {"LD_LIBRARY_PATH": str(PEERS / "lib"), "QT_QPA_PLATFORM": "offscreen"}

    def pin():  # no background thread may borrow a core
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:threads])

    result = run_reporting(command, env=environment, preexec_fn=pin)
    print(task, n, implementation, threads, result, flush=True)
    return result


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", default=["simulate", "age", "train", "evaluate", "read", "memory"])
    parser.add_argument("--largest", type=int, default=10**9, help="leave out runs with more particles")
    tasks, largest = (options := parser.parse_args()).tasks, options.largest
    (ROOT / "results").mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        measure(folder, "prepare", 0)
        # A shared machine's speed drifts, so the short runs that are compared with each other take turns.
        runs = [run for run in RUNS + SHORT + SHORT if run[0] in tasks and run[1] <= largest]
        if rows := [dict(zip(COLUMNS, run, strict=False)) | measure(folder, *run) for run in runs]:
            table = pd.DataFrame(rows)[COLUMNS].groupby(COLUMNS[:4], as_index=False, sort=False).median()
            table.round(1).to_csv(ROOT / "results/benchmarks.csv", index=False)
        if "memory" in tasks:
            rows = [
                {"stage": stage, "frames": frames} | measure(folder, f"stream-{stage}", frames)
                for stage in ("simulate", "train", "evaluate", "maps")
                for frames in (96, 960)
            ]
            table = pd.DataFrame(rows).drop(columns="throughput")
            table.round(3).to_csv(ROOT / "results/benchmarks_memory.csv", index=False)


main()
