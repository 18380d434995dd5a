"""What the studies of `eprflow analyse` share: the command, the peers' environment, and the trap's frames."""

import os
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from eprflow.checks.identities import trajectory_means
from eprflow.config import loading
from eprflow.config.plan import Plan
from eprflow.estimates import Estimate
from eprflow.simulation.run import simulate
from eprflow.storage.stores import open_store
from eprflow.storage.trajectories import system_of

ROOT = Path(__file__).parents[2]
PEERS = ROOT / ".venv-peers"
RESULTS = Path(os.environ.get("EPRFLOW_STUDIES", ROOT / "results/studies"))  # data and runs are kept, and resumed
sys.path.insert(0, str(ROOT / "tests"))


class Outcome(NamedTuple):
    bound: Estimate
    verdict: pd.Series
    seconds: float


def summary_of(name):
    """The rows of a finished run."""
    summary = pd.read_csv(RESULTS / name / "results/summary.csv")
    return {row.quantity: Estimate(row.value, row.stderr) for row in summary.itertuples()}


def analyse(data, name, *options):
    """Run `eprflow analyse`. A repeated run resumes, so the time is that of the first run."""
    out, started = RESULTS / name, time.perf_counter()
    command = [sys.executable, "-m", "eprflow", "analyse", data, "--out", out, *options]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stdout + done.stderr)
    if not (out / "seconds").exists():
        (out / "seconds").write_text(str(time.perf_counter() - started))
    verdict = pd.read_csv(out / "results/verdicts.csv", keep_default_na=False).iloc[0]
    return Outcome(summary_of(name)["epr_bound"], verdict, float((out / "seconds").read_text()))


def peer(*command, **options):
    environment = os.environ | {"LD_LIBRARY_PATH": str(PEERS / "lib")}
    command = [PEERS / "bin" / command[0], *command[1:]]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, env=environment, **options).stdout


def simulated(name, **experiment):
    path = RESULTS / f"{name}.zarr"
    if not path.exists():
        case = Plan(loading.validate({"experiments": {name: experiment}})).featured(name)
        RESULTS.mkdir(parents=True, exist_ok=True)
        simulate(case.physics, case.attributes, case.simulation, path)
    return open_store(path)


def trap_frames(name="trap", replicas=32, frames=1500):
    """A file of nothing but frames 0.1 apart, and their exact EPR."""
    system = dict(kind="aoup", n_particles=64, v0=0.3, gamma=0.1, eps=0.1, k=2.5, trap_stiffness=0.05)
    store = simulated(name, system=system, simulation=dict(replicas=replicas, frames=frames, interval=0.1))
    if not (path := RESULTS / f"{name}.npz").exists():
        np.savez(path, x=store["x"], g=store["g"], time=store["time"])
    return path, float(trajectory_means(system_of(store), store)["epr"].mean())
