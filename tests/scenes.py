"""Particles in 2D or 3D with known values, and writers that follow each format's manual."""

from typing import NamedTuple

import gsd.hoomd
import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

FRAMES, N = 5, 6
CUBOID, TILTED = np.diag([12.0, 9.0, 7.0]), np.array([[12.0, 0, 0], [-2.5, 9, 0], [1.5, -2, 7]])
CORNER = np.array([-3.0, 2.0, 1.0])


class Scene(NamedTuple):
    """Arrays on (frame, particle, component). The positions are measured from the box's corner."""

    edges: np.ndarray
    x: np.ndarray
    quaternion: np.ndarray  # w first; it turns the body's x axis into g
    g: np.ndarray
    p: np.ndarray
    force: np.ndarray
    torque: np.ndarray

    def turned(self, matrix):
        vectors = {name: getattr(self, name) @ matrix for name in ("edges", "x", "g", "p", "force", "torque")}
        return self._replace(**vectors)


def scene(edges=CUBOID, flat=False, n=N):
    rng, kept = np.random.default_rng(0), np.array([1, 1, 0 if flat else 1])
    rotation = Rotation.from_rotvec(rng.normal(size=(FRAMES * n, 3)) * (1 - kept if flat else 1))
    quaternion, g = rotation.as_quat(scalar_first=True).reshape(FRAMES, n, 4), rotation.apply([1, 0, 0])
    p, force, torque = rng.normal(size=(3, FRAMES, n, 3))
    x = (rng.random((FRAMES, n, 3)) * kept) @ edges
    return Scene(edges, x, quaternion, g.reshape(FRAMES, n, 3), p * kept, force * kept, torque)


def box_lines(edges, general, boundaries):
    if general:
        rows = np.c_[edges, CORNER]
    else:  # the bounds are those of the cuboid around the eight corners
        corners = CORNER + np.indices((2, 2, 2)).reshape(3, -1).T @ edges
        rows = np.c_[corners.min(0), corners.max(0), edges[np.tril_indices(3, -1)]]
    title = f"ITEM: BOX BOUNDS {'abc origin' if general else 'xy xz yz'} {boundaries}"
    return [title, *(" ".join(map(str, row)) for row in rows)]


def lammps(path, data, general=False, scaled=False, boundaries="pp pp pp", **columns):
    lines, n = [], data.x.shape[1]
    names = "xs ys zs" if scaled else "x y z"
    for frame in range(len(data.x)):
        lines += ["ITEM: TIMESTEP", frame, "ITEM: NUMBER OF ATOMS", n, *box_lines(data.edges, general, boundaries)]
        lines += [f"ITEM: ATOMS id {names} mux muy muz vx vy vz fx fy fz tqx tqy tqz {' '.join(columns)}"]
        x = data.x[frame] @ np.linalg.inv(data.edges) if scaled else data.x[frame] + CORNER
        values = np.c_[x, data.g[frame], data.p[frame], data.force[frame], data.torque[frame]]
        for place in np.random.default_rng(frame).permutation(n):
            lines += [" ".join(map(str, [place + 1, *values[place], *(more[place] for more in columns.values())]))]
    path.write_text("".join(f"{line}\n" for line in lines))
    return path


def hoomd(path, data, dimensions=3, bonds=lambda frame: [], log=("pair/LJ",), **particles):
    (lx, _, _), (xy, ly, _), (xz, yz, lz) = data.edges
    with gsd.hoomd.open(path, "w") as file:
        for number, x in enumerate(data.x):
            frame = gsd.hoomd.Frame()
            frame.configuration.step, frame.configuration.dimensions = number, dimensions
            frame.configuration.box = [lx, ly, lz, xy / ly, xz / lz, yz / lz]
            frame.particles.N, frame.particles.position = len(x), x - data.edges[:dimensions].sum(0) / 2
            frame.particles.orientation, frame.particles.velocity = data.quaternion[number], data.p[number]
            vars(frame.particles).update(particles)
            frame.bonds.N, frame.bonds.group = len(bonds(number)), np.reshape(bonds(number), (-1, 2))
            frame.log = {f"particles/md/{key}/forces": data.force[number] for key in log}
            frame.log["particles/md/pair/LJ/torques"] = data.torque[number]
            file.append(frame)
    return path


def xyz(path, data):
    keys = f'Lattice="{" ".join(map(str, data.edges.ravel()))}" Origin="{" ".join(map(str, CORNER))}"'
    with path.open("w") as file:
        for values in np.concatenate([data.x + CORNER, data.g, data.p, data.force, data.torque], -1):
            file.write(f"{len(values)}\n{keys} Properties=pos:R:3:dipole:R:3:velo:R:3:forces:R:3:torques:R:3\n")
            np.savetxt(file, values)
    return path


def npz(path, data):
    box = {"box": data.edges.diagonal(), "tilt": data.edges[np.tril_indices(3, -1)]}
    with path.open("wb") as file:
        np.savez(file, x=data.x, g=data.g, p=data.p, force=data.force, torque=data.torque, **box)
    return path


def table(data):
    values = np.concatenate([data.x, data.g, data.p, data.force, data.torque], -1)
    names = [stem + axis for stem in ("", "g", "v", "f", "tq") for axis in "xyz"]
    frame, particle = np.indices(values.shape[:2]).reshape(2, -1)
    return pd.DataFrame(values.reshape(-1, len(names)), columns=names).assign(frame=frame, particle=particle)


def csv(path, data):
    table(data).to_csv(path, index=False)
    return path


def assert_same_places(x, expected, edges):
    """Assert that the positions differ by whole edges."""
    images = (np.asarray(x) - expected) @ np.linalg.inv(edges)
    np.testing.assert_allclose(images, np.round(images), atol=1e-5)
