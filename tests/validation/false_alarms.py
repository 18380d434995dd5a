"""How often true assumptions fail, and false ones do not, over seeds. Prints the table in docs/verdicts.md."""

import functools
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from swimmers import aligning, aligning_in_3d, in_3d, judged, swimmers
from systems import TRAP, periodic

from eprflow import open_store
from eprflow.checks import assumptions, convergence, stationarity
from eprflow.config.stages import Checks, Simulation
from eprflow.physics.systems import system_from
from eprflow.simulation.run import simulate

FAILURES = {check.reason for check in assumptions.CHECKS if check.consequence == "fail"}
FREE = {"force": "harmonic", "k": 0, "v0": 1, "eps": 0.1}
BOX = periodic(100, system="abp", v0=1.0, gamma=0.2, eps=0.1, k=10.0)
DUMBBELLS = {"make": in_3d, "n": 40, "v0": 0.5, "spring": 2.0, "tilt": (0.4, -0.3, 0.2)}
SPRINGS = FREE | {"v0": 0.5, "bond_stiffness": 2.0, "rest_length": 0, "radius": 0.2}
RECORDED = {"evidence": "recorded", "eps": 0.1, "time_step": 0.02, "radius": 0.2}
MOST_FALSE_ALARMS, LEAST_FOUND = 0.01, 0.95
FAINT = "the same, aligning at 0.3 D_r a neighbour"  # it shows where so little data stop sufficing, and has no bound


def points(seed, stated=FREE, make=swimmers, **dynamics):
    return bool(FAILURES & set(judged(make(seed, **dynamics), **stated)[0]))


def discs(seed, physics, frames, alarm):
    with tempfile.TemporaryDirectory() as folder:
        settings = Simulation(dt=0.005, replicas=1, frames=frames, interval=1, backend="numba")
        simulate(system_from(physics), physics | {"seed": seed}, settings, Path(folder, "t.zarr"))
        return alarm(open_store(Path(folder, "t.zarr")).load())


def fails(trajectory, **stated):
    return bool(FAILURES & set(judged(trajectory, **stated)[0]))


def drifts(trajectory):
    return bool(convergence.drifting.finding(stationarity.drift(system_from(trajectory.attrs), trajectory), Checks()))


def study(run, **options):
    return functools.partial(run, **options)


TRUE = {
    "6 free ABPs, 3 frames": (1000, study(points, n=6, frames=3)),
    "30 free AOUPs, 16 frames": (1000, study(points, n=30, frames=16, kind="aoup")),
    "100 free ABPs, 100 frames": (300, study(points)),
    "100 free ABPs, 100 frames, D_r τ = 2.5": (300, study(points, lag=2.5, v0=0.1, stated={})),
    "64 discs in the trap, 16 frames": (300, study(discs, physics=TRAP, frames=16, alarm=fails)),
    "64 discs in the trap, 300 frames": (100, study(discs, physics=TRAP, frames=300, alarm=fails)),
    "100 ABP discs at φ = 0.5, 300 frames": (100, study(discs, physics=BOX, frames=300, alarm=fails)),
    "3D: 6 free ABPs, 3 frames": (500, study(points, make=in_3d, n=6, frames=3)),
    "3D: 30 free AOUPs, 16 frames": (300, study(points, make=in_3d, n=30, frames=16, kind="aoup")),
    "3D: 100 free ABPs, 100 frames": (100, study(points, make=in_3d)),
    "3D: 20 dumbbells in a tilted box, 100 frames, force law": (50, study(points, stated=SPRINGS, **DUMBBELLS)),
    "3D: the same, recorded forces": (50, study(points, stated=RECORDED, **DUMBBELLS)),
    "the trap, 16 frames: not yet stationary": (300, study(discs, physics=TRAP, frames=16, alarm=drifts)),
}
FALSE = {
    "100 ABPs, 100 frames: rate stated 20% too high": (50, study(points, stated={"gamma": 1.2})),
    "the same, turning at 0.3 D_r": (50, study(points, torque=lambda *_: 0.3, stated={})),
    "the same, aligning at 0.5 D_r a neighbour": (50, study(points, torque=aligning(0.5), stated={})),
    FAINT: (50, study(points, torque=aligning(0.3), stated={})),
    "the trap, 300 frames: k stated 50% too high": (
        50,
        study(discs, physics=TRAP, frames=300, alarm=study(fails, k=1.5 * TRAP["k"])),
    ),
    "3D: 100 ABPs, 100 frames: D_r stated 20% too high": (20, study(points, make=in_3d, stated={"gamma": 1.2})),
    "3D: the same, D stated 20% too high": (20, study(points, make=in_3d, stated=FREE | {"eps": 0.12})),
    "3D: the same, aligning at 0.5 D_r a neighbour": (
        20,
        study(points, make=in_3d, torque=aligning_in_3d(0.5), stated={}),
    ),
    "3D: the dumbbells, with no springs stated": (20, study(points, stated=FREE | {"v0": 0.5}, **DUMBBELLS)),
}


def alarms(name):
    seeds, run = (TRUE | FALSE)[name]
    return sum(map(run, range(seeds))), seeds


def main():
    names, missed = [*TRUE, *FALSE], []
    print("| data | the assumptions are | alarms |\n|---|---|---|")
    with ProcessPoolExecutor(2) as pool:
        for name, (count, seeds) in zip(names, pool.map(alarms, names), strict=True):
            print(f"| {name} | {'true' if name in TRUE else 'false'} | {count} of {seeds} |", flush=True)
            as_it_should = count <= MOST_FALSE_ALARMS * seeds if name in TRUE else count >= LEAST_FOUND * seeds
            missed += [] if as_it_should or name == FAINT else [name]
    sys.exit(f"Out of bounds: {'; '.join(missed)}" if missed else 0)


if __name__ == "__main__":
    main()
