"""Files of any size for scaling.py: scaling_data.py FOLDER NAME PARTICLES FRAMES.

Their particles pass through each other, which takes no simulation.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd

DENSITY, LAG = 0.15, 0.05
V0, EPS, RATE = 1.0, 0.1, 0.5  # of the swimmers
FRICTION, TEMPERATURE = 2.0, 0.5  # of the gas
ESTIMATORS = {  # what a user would state
    "force_law": {"system.force": "harmonic", "system.k": 0, "system.v0": V0, "system.eps": EPS},
    "recorded": {},
    "velocities": {},
    "increments": {},
    "free_rotation": {},
}


def _start(particles):
    rng, side = np.random.default_rng(0), np.sqrt(particles / DENSITY)
    return rng, side, side * rng.random((particles, 2))


def swimmers(particles, frames):
    rng, side, x = _start(particles)
    theta = rng.uniform(-np.pi, np.pi, particles)
    for _ in range(frames):
        drift = V0 * np.stack([np.cos(theta), np.sin(theta)], -1)
        yield side, {"x": x % side, "theta": np.arctan2(*drift.T[::-1]), "force": drift}
        x = x + drift * LAG + rng.normal(0, np.sqrt(2 * EPS * LAG), x.shape)
        theta = theta + rng.normal(0, np.sqrt(2 * RATE * LAG), particles)


def gas(particles, frames):
    rng, side, x = _start(particles)
    p, kept = rng.normal(0, np.sqrt(TEMPERATURE), x.shape), np.exp(-FRICTION * LAG)
    for _ in range(frames):
        yield side, {"x": x % side, "p": p}
        before, p = p, kept * p + rng.normal(0, np.sqrt(TEMPERATURE * (1 - kept**2)), x.shape)
        x = x + LAG * (before + p) / 2


def _arrays(frames):
    sides, values = zip(*frames, strict=True)
    arrays = {name: np.stack([frame[name] for frame in values], dtype=np.float32) for name in values[0]}
    return arrays | {"box": np.full(2, sides[0]), "time": LAG * np.arange(len(values))}


def _rows(form, *columns):
    return form * len(columns[0]) % tuple(np.column_stack(columns).ravel().tolist())


def _table(frames):
    """Track by track, as TrackMate writes them, which is the order that takes the most sorting."""
    arrays = _arrays(frames)
    particle, frame = np.indices(arrays["theta"].T.shape).reshape(2, -1)
    x, y = arrays["x"].T.reshape(2, -1)
    return pd.DataFrame({"frame": frame, "particle": particle, "x": x, "y": y, "theta": arrays["theta"].T.ravel()})


def lammps(path, frames):
    with path.open("w") as file:
        for step, (side, values) in enumerate(frames):
            file.write(f"ITEM: TIMESTEP\n{step}\nITEM: NUMBER OF ATOMS\n{len(values['x'])}\n")
            file.write(f"ITEM: BOX BOUNDS pp pp pp\n0 {side}\n0 {side}\n-0.5 0.5\nITEM: ATOMS id x y mux muy\n")
            file.write(_rows("%d %g %g %g %g\n", 1 + np.arange(len(values["x"])), values["x"], values["force"]))


def xyz(path, frames):
    with path.open("w") as file:
        for side, values in frames:
            file.write(f'{len(values["x"])}\nLattice="{side} 0 0 0 {side} 0 0 0 1"')
            file.write(" Properties=species:S:1:pos:R:3:theta:R:1\n")
            file.write(_rows("A %g %g 0 %g\n", values["x"], values["theta"]))


def gsd(path, frames):
    from gsd import hoomd

    with hoomd.open(path, "w") as file:
        for step, (side, values) in enumerate(frames):
            frame, half = hoomd.Frame(), values["theta"] / 2
            frame.configuration.step, frame.configuration.box = step, [side, side, 0, 0, 0, 0]
            frame.particles.N, frame.particles.position = len(half), np.c_[values["x"] - side / 2, 0 * half]
            frame.particles.orientation = np.c_[np.cos(half), 0 * half, 0 * half, np.sin(half)]
            file.append(frame)


def npz(path, frames):
    np.savez(path, **_arrays(frames))


def zarr(path, frames):
    from zarr import open_group

    group = open_group(path, mode="w")
    for name, values in _arrays(frames).items():
        group.create_array(name, data=values, chunks=(1, *values.shape[1:]))


def npy(path, frames):
    np.save(path, _arrays(frames)["x"])


def csv(path, frames):
    from pyarrow import Table, csv

    csv.write_csv(Table.from_pandas(_table(frames)), path)


def parquet(path, frames):
    _table(frames).to_parquet(path)


WRITERS = {writer.__name__: writer for writer in (lammps, gsd, xyz, npz, zarr, npy, csv, parquet)}


def main(folder, name, particles, frames):
    writer = WRITERS.get(name, npz)
    writer(folder / f"data.{writer.__name__}", (gas if name == "velocities" else swimmers)(particles, frames))
    if name in ESTIMATORS:
        (folder / "stated.json").write_text(json.dumps(ESTIMATORS[name] | {"system.evidence": name}))


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2], *map(int, sys.argv[3:]))
