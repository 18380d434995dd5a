"""`eprflow analyse` on data whose EPR is known. It prints the table of docs/accuracy.md; arguments choose rows."""

import functools
import sys

import numpy as np
from commands import RESULTS, ROOT, analyse, peer, trap_frames
from tracks import brownian

from eprflow import open_store, read_trajectory
from eprflow.estimates import DETECTED, with_error

SEEDS = (1, 2, 3)
TIME_STEPS = {"dipoles": "5e-5", "torques": "5e-5", "gas": "2e-4", "mixture": "2e-4", "walled": "2e-4"}
LARGEST_AT_EQUILIBRIUM = 0.2


def lammps(name, script, **variables):
    path = RESULTS / f"{name}.lammpstrj"
    if not path.exists():
        (scratch := RESULTS / "lammps" / name).mkdir(parents=True, exist_ok=True)
        options = [word for key, value in variables.items() for word in ("-var", key, str(value))]
        peer("lmp", "-in", script, "-log", "none", "-var", "out", path.name, *options, cwd=scratch)
        (scratch / path.name).rename(path)
    return path


def discs(kind, seed=1, frames=200):
    path = lammps(f"{kind}{seed}", ROOT / "tests/validation/discs.lammps", kind=kind, seed=seed, frames=frames)
    return path, analyse(path, f"{kind}{seed}", "--dt", TIME_STEPS[kind])


def active_work(path, name, v0, eps=0.1):
    """Over ε, on the frames that were not skipped."""
    frames = read_trajectory(path, force_columns="auto")
    work = (frames["g"] * frames["force"]).sum("axis").mean("particle").values[0]
    kept = open_store(RESULTS / name / "results/data/imported/trajectory.zarr").sizes["frame"]
    return v0 / eps * work[-kept:].mean()


def trap(name, least, *options):
    path, exact = trap_frames()
    return analyse(path, name, *options), exact, (least, 1.05)


def tutorial_dump():
    return lammps("abp", ROOT / "examples/abp.lammps")


def tutorial():
    path = tutorial_dump()
    return analyse(path, "tutorial", "--dt", "1e-4"), active_work(path, "tutorial", 24), (0.95, 1.1)


def walled():
    path, outcome = discs("walled")
    return outcome, active_work(path, "walled1", 8), (0.85, 1.1)


def mixture():
    return discs("mixture")[1], None, None


def passive(kind, seed):
    return discs(kind, seed, 100)[1], 0, None


def tracks(seed):
    RESULTS.mkdir(parents=True, exist_ok=True)
    brownian(seed, blur=0.15, missed=0.1).to_csv(RESULTS / f"tracks{seed}.csv", index=False)
    return analyse(RESULTS / f"tracks{seed}.csv", f"tracks{seed}", "--dt", "0.1"), 0, None


TRAPS = {
    "trap": (0.83,),
    "trap_refined": (0.88, "--refine"),
    "trap_refined_with_eps": (0.92, "--refine", "--set", "system.eps=0.1"),
}
STUDIES = {name: functools.partial(trap, name, *settings) for name, settings in TRAPS.items()}
STUDIES |= {study.__name__: study for study in (tutorial, walled, mixture)}
STUDIES["torques"] = functools.partial(passive, "torques", 1)
STUDIES |= {f"{kind}{seed}": functools.partial(passive, kind, seed) for kind in ("dipoles", "gas") for seed in SEEDS}
STUDIES |= {f"tracks{seed}": functools.partial(tracks, seed) for seed in SEEDS}


def is_right(bound, exact, shares):
    if exact == 0:
        return abs(bound.value) <= DETECTED * bound.stderr and bound.value < LARGEST_AT_EQUILIBRIUM
    return shares[0] <= bound.value / exact <= shares[1] if shares else np.isfinite(bound.value)


def main(names):
    print("| data | estimator | exact | `epr_bound` | verdict | seconds |\n|---|---|---|---|---|---|")
    missed = []
    for name in names:
        (bound, verdict, seconds), exact, shares = STUDIES[name]()
        said = verdict["verdict"] + (f": {verdict['reasons']}" if verdict["reasons"] else "")
        cells = [name, verdict["evidence"], "" if exact is None else f"{exact:.4g}", with_error(bound), said]
        print(f"| {' | '.join(cells)} | {seconds:.0f} |", flush=True)
        missed += [] if is_right(bound, exact, shares) and verdict["verdict"] != "fail" else [name]
    sys.exit(f"Out of bounds: {', '.join(missed)}" if missed else 0)


if __name__ == "__main__":
    main(sys.argv[1:] or list(STUDIES))
