"""Record what a release stores, for test_release.py. Run it with that release's own Python and checkout:

    <checkout>/.venv/bin/python tests/release/record.py <checkout> tests/release/version1.yaml

It writes an archive of the same name beside the overlay: a working directory, with `interrupted/` for the checkpoints
of some of its jobs and `expected/` for the values that the release read from it all.
"""

import contextlib
import hashlib
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np

import eprflow

STORES = {
    "version1": {
        "ring/v0_0.25": ["maps", "plane", "flow", "statistics"],
        "trap/v0_0.3": ["maps", "profiles", "attention"],
        "mips/N24_phi0.5": ["maps", "profiles", "movie"],
        "beads/N2": ["fields"],
        "abp/imported": ["fields"],
    },
    "version2": {
        "ring/v0_0.25": ["fields"],
        "trap/v0_0.3": ["maps", "statistics"],
        "mips/N24_phi0.5": ["maps"],
        "mixture/N8_phi0.15": ["maps", "profiles"],
        "inertial/N8_phi0.3": ["fields"],
        "flock/N8_phi0.1": ["fields"],
        "abp/imported": ["fields", "explained"],
    },
}
CHECKPOINTS_BEFORE_THE_KILL = 5


def contents(path):
    """All that a store holds, with each array as a digest of its values."""
    store = eprflow.open_store(path)
    arrays = {
        name: [list(array.dims), list(array.shape), hashlib.sha256(array.values.tobytes()).hexdigest()]
        for name, array in store.variables.items()
    }
    return {"attributes": store.attrs, "arrays": arrays}


def fields_of(folder):
    """What a model gives for the last snapshot of its case."""
    model = eprflow.load_model(folder)
    experiment, case = folder.name.split("_")[0], model.card["trained_on"][0]["case"]
    trajectory = eprflow.open_store(folder.parents[1] / experiment / case / "trajectory.zarr")
    fields = eprflow.evaluate(model, trajectory.isel(replica=[-1], frame=[-1]), model.card["resolution"] or None)
    return {name: array.values for name, array in fields.data_vars.items()}


def write_dump(path, n=16, side=6.0):
    rng = np.random.default_rng(0)
    x, angle = side * rng.random((n, 2)), rng.uniform(-np.pi, np.pi, n)
    with open(path, "w") as file:
        for step in range(0, 80, 10):
            angle += np.sqrt(2 * 0.3 * 0.1) * rng.standard_normal(n)
            g = np.stack([np.cos(angle), np.sin(angle)], -1)
            x = (x + 0.1 * g) % side
            file.write(f"ITEM: TIMESTEP\n{step}\nITEM: NUMBER OF ATOMS\n{n}\nITEM: BOX BOUNDS pp pp pp\n")
            file.write(f"0 {side}\n0 {side}\n-0.5 0.5\nITEM: ATOMS id x y mux muy\n")
            np.savetxt(file, np.column_stack([1 + np.arange(n), x, g]), "%.6g")


@contextlib.contextmanager
def killed_at_a_checkpoint():
    from eprflow.simulation.run import Workspace  # its home has moved between releases

    save, steps = Workspace.save, []

    def save_and_stop(self, step, **arrays):
        save(self, step, **arrays)
        steps.append(step)
        if len(steps) == CHECKPOINTS_BEFORE_THE_KILL:
            raise KeyboardInterrupt

    with mock.patch.object(Workspace, "save", save_and_stop), contextlib.suppress(KeyboardInterrupt):
        yield


def interrupt_jobs(checkout):
    """Checkpoints of both steppers, and of training on simulated and on imported data."""
    from eprflow.config import loading
    from eprflow.config.plan import Plan
    from eprflow.learning.train import train
    from eprflow.physics.systems import system_from
    from eprflow.simulation.run import simulate

    plan = Plan(loading.load(["config.yaml", "small.yaml"], {}, checkout / "workflow/presets"))
    for case in (plan.featured("ring"), plan.featured("trap")):
        output = Path("interrupted", case.path("trajectory"))
        with killed_at_a_checkpoint():
            simulate(system_from(case.attributes), case.attributes, case.simulation, output, 1, 0)
    for fit in (plan.fits["ring"], plan.fits["abp"]):
        stores = [eprflow.open_store(case.path("trajectory")) for case in fit.cases]
        with killed_at_a_checkpoint():
            train(stores, fit.cases[0].split, fit.model, fit.training, fit.seed, Path("interrupted", fit.path), 0)


def anonymous(entry):
    return entry.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)


def main(checkout, overlay):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copy(checkout / "config.yaml", ".")
        shutil.copy(checkout / "examples/bead_chain.py", ".")
        shutil.copy(overlay, "small.yaml")
        write_dump("swimmers.dump")
        targets = [f"results/{case}/{name}.zarr" for case, names in STORES[overlay.stem].items() for name in names]
        command = [sys.executable, "-m", "snakemake", *targets, "results/force.zarr", "-s", checkout / "Snakefile"]
        subprocess.run([*command, "--cores", "2", "--configfile", "small.yaml"], check=True)
        for unwanted in (".snakemake", "results/logs", "results/timings"):
            shutil.rmtree(unwanted)
        interrupt_jobs(checkout)

        os.mkdir("expected")
        stores = {str(path): contents(path) for path in sorted(Path("results").rglob("*.zarr"))}
        Path("expected/stores.json").write_text(json.dumps(stores))
        for model in Path("results/models").iterdir():
            np.savez(f"expected/{model.name}.npz", **fields_of(model))
        with tarfile.open(overlay.with_suffix(".tar.xz"), "w:xz") as archive:
            for name in sorted(os.listdir()):
                archive.add(name, filter=anonymous)


if __name__ == "__main__":
    main(*(Path(argument).resolve() for argument in sys.argv[1:]))
