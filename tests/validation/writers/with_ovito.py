"""OVITO exports a pipeline whose particles are out of order, in a box that has walls and starts below zero."""

from pathlib import Path

import numpy as np
from ovito.io import export_file
from ovito.pipeline import Pipeline, PipelineSourceInterface, PythonSource
from truth import FRAMES, PARTICLES, expect, record_versions, swimmers

EVERY, TIMESTEP = 100, 0.005
x, g = swimmers(width=12, step=0.05, dimension=3)


class Swimmers(PipelineSourceInterface):
    def compute_trajectory_length(self, **_):
        return FRAMES

    def create(self, data, *, frame, **_):
        order = np.random.default_rng(frame).permutation(PARTICLES)
        particles = data.create_particles(count=PARTICLES)
        particles.create_property("Particle Identifier", data=order + 1)
        particles.create_property("Particle Type", data=np.ones(PARTICLES, int)).add_type_id(1, particles, name="Ar")
        particles.create_property("Position", data=x[frame, order] - 6)
        particles.create_property("Dipole Orientation", data=g[frame, order])
        particles.create_property("Velocity", data=0.3 * g[frame, order])
        data.create_cell([[12, 0, 2, -6], [0, 13, 0, -6], [0, 0, 14, -6]], pbc=(True, False, True))
        data.attributes["Timestep"] = EVERY * frame


pipeline = Pipeline(source=PythonSource(delegate=Swimmers()))
frames = [pipeline.compute(frame) for frame in range(FRAMES)]
cell = frames[0].cell
truth = dict(cell=cell[:, :3].T, origin=cell[:, 3], periodic=cell.pbc)
truth["time"] = [TIMESTEP * data.attributes["Timestep"] for data in frames]
vectors = {"x": "Position", "g": "Dipole Orientation", "p": "Velocity"}
for name, vector in vectors.items():
    truth[name] = [data.particles[vector][np.argsort(data.particles.identifiers)] for data in frames]

columns = ["Particle Identifier", "Particle Type", *(f"{name}.{axis}" for name in vectors.values() for axis in "XYZ")]
options = dict(dt=TIMESTEP, velocity="auto")
Path("steps").mkdir()
exports = {"export.dump": "lammps/dump", "export.dump.gz": "lammps/dump", "export.xyz": "xyz", "steps/*.xyz": "xyz"}
for path, kind in exports.items():
    export_file(pipeline, path, kind, columns=columns, multiple_frames=True)
    dt = EVERY * TIMESTEP if kind == "xyz" else TIMESTEP  # OVITO writes no timestep into an XYZ file
    expect(path, options=options | {"dt": dt}, **truth)
export_file(pipeline, "export.nc", "netcdf/amber", columns=columns, multiple_frames=True)
edges = np.where(np.array(cell.pbc)[:, None], truth["cell"], np.nan)  # NetCDF has no place for a wall's edge
expect("export.nc", options=options, x=truth["x"], p=truth["p"], time=truth["time"], cell=edges, periodic=cell.pbc)

record_versions("ovito")
