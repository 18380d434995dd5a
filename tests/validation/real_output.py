"""Read what trackers and simulators really write, and compare it with each program's own state.

Each script in writers/ runs one program, and saves the truth beside its files. Name programs to run only those, as
in `real_output.py trackpy hoomd`. The study fails if any file is misread, or refused without need.
"""

import json
import os
import shutil
import subprocess
import sys
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
from commands import PEERS, RESULTS, ROOT

import eprflow
from eprflow.errors import EprflowError
from eprflow.physics.geometry import AXES, Geometry

WRITERS = Path(__file__).parent / "writers"
HOOMD = ROOT / ".venv-hoomd"
VECTORS = ("g", "p", "force", "torque")
SAME_TIME = 1e-5  # relative
SIZES = {"angstrom": 1, "å": 1, "nm": 10, "nanometer": 10, "ps": 1, "picosecond": 1, "fs": 1e-3, "akma": 0.04888821}


class Misread(Exception):
    """What was read differs from the truth."""


def write(program, folder):
    """Run a program's script in an empty folder. Return False if the program is not installed."""
    environment = HOOMD if program == "hoomd" else PEERS
    if program == "hoomd" and not (HOOMD / "bin/python").exists():
        return False
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    command = [environment / "bin/python", WRITERS / f"with_{program}.py"]
    variables = os.environ | {"LD_LIBRARY_PATH": str(environment / "lib")}
    done = subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{program} could not write its files:\n{done.stdout}{done.stderr}")
    return True


def require_close(what, read, true, tolerance):
    if np.shape(read) != np.shape(true):
        raise Misread(f"{what} has the shape {np.shape(read)}, not {np.shape(true)}")
    if (np.isnan(read) != np.isnan(true)).any():
        raise Misread(f"{what} has {np.isnan(read).sum()} missing values, and the truth has {np.isnan(true).sum()}")
    if (error := np.nanmax(np.abs(read - true))) > tolerance:
        raise Misread(f"{what} is off by up to {error:.3g}")


def by_particle(data, name):
    """Return an array on (frame, particle, ...). Where particles hold slots, it has a column for each track."""
    if name not in data:
        raise Misread(f"{name} was not read")
    values = data[name].values[0].astype(float)
    if "track" not in data:
        return values
    is_seen = np.isfinite(data["x"].values[0, ..., 0])
    ids, columns = np.unique(data["track"].values[0][is_seen], return_inverse=True)
    tracks = np.full((len(values), len(ids), *values.shape[2:]), np.nan)
    tracks[np.nonzero(is_seen)[0], columns] = values[is_seen]
    return tracks


def in_units_of(data, truth, units):
    """Convert the truth into the units that the dataset says it has."""
    stated = [str(data.attrs.get(name)).lower() for name in ("length_unit", "time_unit")]
    if not set(stated) <= set(SIZES):
        raise Misread(f"the units are said to be {' and '.join(stated)}")
    length, time = (SIZES[true] / SIZES[unit] for true, unit in zip(units, stated, strict=True))
    factors = {"x": length, "cell": length, "origin": length, "time": time, "p": length / time}
    return truth | {name: truth[name] * factor for name, factor in factors.items() if name in truth}


def rotation_of(cell):
    """Return the rotation that lays a cell's first edge along x, and its second in the xy plane."""
    if not np.triu(np.nan_to_num(cell), 1).any():
        return np.eye(len(cell))
    return np.linalg.solve(cell, np.linalg.cholesky(cell @ cell.T))


def compare_space(data, truth, tolerance):
    """Compare the box and the positions, and return the rotation from the program's axes to the dataset's."""
    x, geometry = by_particle(data, "x"), Geometry.from_attributes(data.attrs)
    require_close("x", x, truth["x"], np.inf)
    rotation, size = np.eye(x.shape[-1]), x.shape[-1]
    periodic = np.array([geometry.box is not None and axis not in geometry.walls for axis in AXES[:size]])
    if periodic.tolist() != list(truth.get("periodic", [False] * size)):
        raise Misread(f"the periodic axes are taken to be {periodic.tolist()}")
    edges = np.eye(size) if geometry.box is None else geometry.edges
    if "cell" in truth:
        rotation = rotation_of(truth["cell"])
        cell = truth["cell"] @ rotation
        require_close("the box", np.where(np.isnan(cell), np.nan, edges), cell, tolerance)
    if geometry.box is not None and (((x < -tolerance) | (x > edges.diagonal() + tolerance)) & ~periodic).any():
        raise Misread("particles lie outside their walls")
    origin = truth["origin"] @ rotation if "origin" in truth else np.array(data.attrs.get("origin", 0))
    true = truth["x"] @ rotation - origin
    images = np.round((x - true) @ np.linalg.inv(edges)) * periodic
    require_close("x", x - images @ edges, true, tolerance)
    return rotation


def bonds_in(arrays):
    return sorted(np.sort(arrays["bonds"]).tolist()) if "bonds" in arrays else []


def compare(data, truth, about):
    if data.sizes["replica"] != 1:
        raise Misread(f"one run was read as {data.sizes['replica']} replicas")
    if about["units"]:
        truth = in_units_of(data, truth, about["units"])
    rotation = compare_space(data, truth, about["tolerance"])
    time, true_time = (values - values[0] for values in (data["time"].values, truth["time"]))
    require_close("time", time, true_time, SAME_TIME * true_time[-1])
    for name in (name for name in VECTORS if name in truth):
        true = truth[name] @ rotation if truth[name].ndim == 3 else truth[name]
        require_close(name, by_particle(data, name), true, about["tolerance"])
    if bonds_in(data) != bonds_in(truth):
        raise Misread(f"the bonds are {bonds_in(data)}, not {bonds_in(truth)}")
    if invented := [name for name in about["absent"] if name in data]:
        raise Misread(f"{invented[0]} was read, although the file does not record it")


def judge(path):
    """Read the file that this truth describes. Return the outcome, and what was compared or what went wrong."""
    truth = dict(np.load(path))
    about = json.loads(truth.pop("about").item())
    try:
        with warnings.catch_warnings(record=True) as notes:
            warnings.simplefilter("always")
            data = eprflow.read_trajectory(path.parent / about["path"], **about["options"])
        if about["refusal"]:
            raise Misread("the file should have been refused")
        if not about["warning"]:
            compare(data, truth, about)
        elif not any(about["warning"] in str(note.message) for note in notes):
            raise Misread(f"no warning says {about['warning']!r}")
        for note in notes:
            if note.category is not UserWarning or not Path(note.filename).is_relative_to(eprflow.__path__[0]):
                raise Misread(f"a library warns: {note.message}")
    except Misread as fault:
        return "WRONG", str(fault)
    except EprflowError as error:
        message = str(error).replace(f"{path.parent}/", "")
        return ("right" if about["refusal"] and about["refusal"] in message else "REFUSED"), message
    except Exception as error:
        return "CRASHED", repr(error)
    return "right", (" ".join(truth) or "only the warning was checked") + (f"; notes: {len(notes)}" if notes else "")


def main(programs):
    counts, left_out = Counter(), []
    for program in programs or sorted(script.stem.removeprefix("with_") for script in WRITERS.glob("with_*.py")):
        folder = RESULTS / "real_output" / program
        if not write(program, folder):
            left_out.append(program)
            continue
        print(f"\n{program}: {(folder / 'versions.txt').read_text()}")
        for path in sorted(folder.glob("*.truth.npz")):
            outcome, details = judge(path)
            counts[outcome] += 1
            print(f"  {path.name.removesuffix('.truth.npz'):32} {outcome:8} {details}", flush=True)
    print(f"\nOf {counts.total()} cases: " + ", ".join(f"{count} {name}" for name, count in counts.most_common()))
    if left_out:
        print("HOOMD was not run. `make validate-formats` installs it only if it finds micromamba, mamba or conda.")
    if set(counts) - {"right"}:
        sys.exit(f"Some files were not read rightly. They are in {RESULTS / 'real_output'}.")


if __name__ == "__main__":
    main(sys.argv[1:])
