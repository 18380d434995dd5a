"""ASE writes frames with momenta and forces, in a box with mixed boundaries, in tilted cells and without a box."""

import ase.io
import numpy as np
from ase import Atoms
from ase.calculators.lj import LennardJones
from ase.calculators.singlepoint import SinglePointCalculator
from truth import FRAMES, PARTICLES, expect, record_versions, swimmers

x, g = swimmers(width=12, step=0.05, dimension=3)
boxes = {
    "mixed": dict(cell=[12, 13, 14], pbc=[True, False, True]),
    "tilted": dict(cell=[[12, 0, 0], [-2, 13, 0], [1, -1, 14]], pbc=True),
    "general": dict(cell=[[12, 3, 1], [-2, 13, 2], [1, -1, 14]], pbc=True),
    "open": {},
}
for name, box in boxes.items():
    frames = []
    for number in range(FRAMES):
        atoms = Atoms(f"Ar{PARTICLES}", x[number], velocities=0.3 * g[number], info={"time": 0.5 * number}, **box)
        atoms.calc = SinglePointCalculator(atoms, forces=LennardJones(sigma=2.8).get_forces(atoms))
        frames.append(atoms)
    positions = [atoms.get_positions() for atoms in frames]
    truth = dict(x=positions, p=[atoms.get_velocities() for atoms in frames], time=0.5 * np.arange(FRAMES))
    if box:
        truth |= dict(cell=atoms.cell.array, origin=np.zeros(3), periodic=atoms.pbc)
    ase.io.write(f"{name}.xyz", frames)
    forces = [atoms.get_forces() for atoms in frames]
    expect(f"{name}.xyz", options=dict(velocity="auto", force_columns="auto"), force=forces, **truth)
    ase.io.write(f"{name}.nc", frames, format="netcdftrajectory")
    if name == "mixed":  # NetCDF has no place for the walls
        truth |= dict(cell=np.where(atoms.pbc[:, None], atoms.cell.array, np.nan))
        del truth["origin"]
    if name == "general":  # ASE saves the cell's lengths and angles, but does not turn the positions to fit them
        expect(f"{name}.nc", warning="without its orientation")
    else:
        expect(f"{name}.nc", options=dict(dt=0.5, velocity="auto"), **truth)

ase.io.write("plain.xyz", frames, format="xyz")
expect("plain.xyz", options=dict(dt=0.5), x=positions, time=truth["time"])

record_versions("ase", "netCDF4")
