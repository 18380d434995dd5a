"""Learn the EPR of systems for which it is known. Prints the table in docs/accuracy.md.

Name studies on the command line to run only those. Each closed form is learned twice: with the settings here, and as
`<name>_default` with only the physics and the amount of data stated.
"""

import runpy
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

from eprflow import runtime

TOLERANCE = 0.03
AT_EQUILIBRIUM = 0.01  # of the active twin's EPR
SMALL = {
    "simulation": {"dt": 0.01, "replicas": 2048, "held_out": 512, "burn_in": 30, "frames": 300, "interval": 0.5},
    "model": {"kind": "mlp", "width": 32, "layers": 2},
    "training": {"steps": 2000, "batch": 512, "learning_rate": 5e-3},
    "evaluation": {"snapshots": 150_000},
}
MANY_PARTICLES = {
    "simulation": {"dt": 0.01, "replicas": 32, "held_out": 8, "burn_in": 60, "frames": 250, "interval": 1},
    "model": {"layers": 2},
    "training": {"steps": 1000, "batch": 8, "learning_rate": 4e-3},
    "evaluation": {"snapshots": 2000},
}


class Study(NamedTuple):
    title: str
    system: dict
    exact: float | None  # per particle, from the closed form
    settings: dict = SMALL


def chiral(v0=1.0, rate=0.5, omega=1.0, k=0.5, eps=0.2):
    system = dict(kind="abp", v0=v0, rotational_diffusion=rate, chirality=omega, trap_stiffness=k, eps=eps, k=0)
    swimming = v0**2 / eps * (rate * (rate + k) + omega**2) / ((rate + k) ** 2 + omega**2)
    return Study("a chiral ABP in a trap", system, swimming + omega**2 / rate)


def chiral_cloud():
    """Sixteen swimmers that pass through each other, so that each has the EPR of a single one."""
    single = chiral(v0=0.7, rate=0.4, omega=0.9, k=0.3, eps=0.15)
    settings = {"simulation": {"replicas": 32, "held_out": 8, "frames": 500}}
    return Study("sixteen chiral ABPs in a trap", single.system | {"n_particles": 16}, single.exact, settings)


def by_default(study):
    """Leave out everything but the physics and the amount of data."""
    amount = {key: study.settings["simulation"][key] for key in ("replicas", "held_out", "frames")}
    return study._replace(title=f"{study.title}, by default", settings={"simulation": amount})


def inertial(force=1.0, friction=2.0, mass=1.5, gamma=0.6, k=1.0, temperature=0.3):
    system = dict(kind="aoup", v0=force / friction, mobility=1 / friction, eps=temperature / friction, k=0)
    system |= dict(mass=mass, gamma=gamma, trap_stiffness=k)
    return Study(
        "an inertial AOUP in a trap", system, 2 * force**2 / (temperature * (friction + mass * gamma + k / gamma))
    )


def towing(v0=0.7, gamma=0.5, k=0.5, eps=0.2):
    species = {"swimmer": {"v0": v0}, "bead": {"v0": 0}}
    system = dict(kind="aoup", n_particles=2, length=30, force="spring", k=k, gamma=gamma, eps=eps, species=species)
    return Study("a free AOUP that tows a bead", system, v0**2 / eps * (gamma + k) / (gamma + 2 * k))


def chasing(a=0.8, b=-0.3, trap=0.75):
    """Each bead is held by the trap and by its spring, so k is the mean of the two stiffnesses."""
    species = {"one": {"feels": {"two": a}}, "two": {"feels": {"one": b}}}
    system = dict(
        kind="aoup", n_particles=2, trap_stiffness=trap, force="spring", k=1, gamma=1, eps=0.2, species=species
    )
    return Study("two beads with non-reciprocal springs", system, (a - b) ** 2 / (2 * (trap + (a + b) / 2)))


def sphere(v0=1.0, rate=0.5, k=0.5, eps=0.2):
    system = dict(kind="abp", dimension=3, v0=v0, rotational_diffusion=rate, trap_stiffness=k, eps=eps, k=0)
    return Study("an ABP in a 3D trap", system, v0**2 / eps * 2 * rate / (2 * rate + k))


def dumbbells(hot=0.8, cold=0.2, k=1.0):
    """The EPR of a free dumbbell is k (hot − cold)² / (2 hot cold) for each axis, and so for each bead in the plane."""
    system = dict(kind="aoup", n_particles=16, length=30, k=0, gamma=1, eps=cold)
    system["species"] = {"cold": {}, "hot": {"eps": hot}}
    system["chains"] = {"length": 2, "stiffness": k, "rest_length": 0}
    title = "dumbbells of a hot and a cold bead that pass through each other"
    return Study(title, system, k * (hot - cold) ** 2 / (2 * hot * cold), MANY_PARTICLES)


def linear():
    file = Path(__file__).with_name("non_reciprocal.py")
    k, a, b = map(runpy.run_path(str(file)).get, "KAB")
    system = dict(kind="custom", drift=str(file), n_particles=2, diffusion=0.2)
    return Study("the drift [[−k, a], [b, −k]]", system, (a - b) ** 2 / (2 * k) / 2)


def walled(v0):
    species = {"small": {"v0": v0, "radius": 0.8, "mobility": 1.25}, "large": {"v0": 0, "radius": 1.2, "gamma": 0.1}}
    system = dict(kind="abp", n_particles=32, phi=0.4, walls=["y"], gamma=0.2, eps=0.1, k=3, species=species)
    system["alignment"] = {"kind": "polar", "rate": 0.6, "range": 4, "potential": True}
    title = "its twin, in which one species swims" if v0 else "a passive, aligning mixture between walls"
    return Study(title, system, None if v0 else 0.0, MANY_PARTICLES)


STUDIES = {
    "passive": walled(0),
    "twin": walled(0.5),
    "chiral": chiral(),
    "inertial": inertial(),
    "towing": towing(),
    "chasing": chasing(),
    "linear": linear(),
    "sphere": sphere(),
    "dumbbells": dumbbells(),
}
STUDIES |= {
    f"{name}_default": by_default(study) for name, study in (STUDIES | {"cloud": chiral_cloud()}).items() if study.exact
}


def learn(name):
    """Return the summary's rows, from the same stages that the workflow runs."""
    from eprflow import load_model, open_store
    from eprflow.checks.summary import measure
    from eprflow.config import loading
    from eprflow.config.plan import Plan
    from eprflow.evaluation.datasets import write_fields
    from eprflow.learning.train import train
    from eprflow.physics.systems import system_from
    from eprflow.physics.systems.custom import load_drift
    from eprflow.simulation.run import simulate
    from eprflow.storage.trajectories import split, thinned

    study = STUDIES[name]
    plan = Plan(loading.validate({"experiments": {name: {"system": study.system, **study.settings}}}))
    case, fit = plan.featured(name), plan.fits[name]
    files = case.system.files
    code = {"user_drift": load_drift(files[0], (case.system.n_particles, 1))} if files else {}
    system = system_from(case.attributes, **code)
    with tempfile.TemporaryDirectory() as folder:
        frames, model, samples = (Path(folder, part) for part in ("trajectory.zarr", "model", "samples.zarr"))
        simulate(system, case.attributes, case.simulation, frames)
        trajectory = open_store(frames)
        train([trajectory], case.split, fit.model, fit.training, fit.seed, model, **code)
        held_out = thinned(split(trajectory, case.split)[1], case.evaluation.snapshots)
        write_fields(load_model(model), trajectory, held_out, case.evaluation, "probe", samples, **code)
        return measure(system, trajectory, open_store(samples))[0.0]


def main(names):
    from eprflow.estimates import with_error

    print("| system | closed form | `epr_exact` | `epr_learned` | explained share |\n|---|---|---|---|---|")
    learned, missed = {}, []
    with ProcessPoolExecutor(2, get_context("spawn"), runtime.configure, (1,)) as pool:
        for name, rows in zip(names, pool.map(learn, names), strict=True):
            title, _, exact, _ = STUDIES[name]
            learned[name] = rows["epr_learned"].value
            cells = ["" if exact is None else f"{exact:.4g}"]
            cells += [with_error(rows[key]) if key in rows else "" for key in ("epr_exact", "epr_learned")]
            cells += [with_error(rows["explained_share"]) if "explained_share" in rows else ""]
            print(f"| {title} | {' | '.join(cells)} |", flush=True)
            missed += [title] if exact and not abs(learned[name] / exact - 1) <= TOLERANCE else []
    if {"passive", "twin"} <= set(learned) and not learned["passive"] <= AT_EQUILIBRIUM * learned["twin"]:
        missed.append(STUDIES["passive"].title)
    sys.exit(f"Out of bounds: {'; '.join(missed)}" if missed else 0)


if __name__ == "__main__":
    main(sys.argv[1:] or list(STUDIES))
