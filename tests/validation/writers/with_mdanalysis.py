"""MDAnalysis writes a universe in each molecular format. It counts in ångströms and picoseconds, and converts."""

import MDAnalysis as mda
import numpy as np
from truth import FRAMES, PARTICLES, expect, record_versions, swimmers

INTERVAL, EVERY = 0.5, 250
x, g = swimmers(width=12, step=0.2, dimension=3)
universe = mda.Universe.empty(PARTICLES, trajectory=True, velocities=True, forces=True)
universe.add_TopologyAttr("elements", ["Ar"] * PARTICLES)
state, time = universe.trajectory.ts, INTERVAL * np.arange(FRAMES)
formats = {
    "dcd": dict(dt=INTERVAL, nsavc=EVERY),
    "xtc": {},
    "trr": {},
    "h5md": dict(timeunit="ps", lengthunit="nm", velocityunit="nm/ps", forceunit="kJ/(mol*nm)"),
    "ncdf": dict(velocities=True, forces=True),
}


def write(path, **arguments):
    with mda.Writer(path, PARTICLES, **arguments) as writer:
        for number in range(FRAMES):
            state.frame, state.time, state.data["step"] = number, time[number], EVERY * number
            state.positions, state.velocities, state.forces = x[number], 0.3 * g[number], -g[number]
            writer.write(universe.atoms)


for name, box in {"cuboid": [12, 13, 14, 90, 90, 90], "tilted": [12, 13, 14, 80, 95, 70], "open": None}.items():
    universe.dimensions = box
    truth = dict(x=x, time=time, units=("angstrom", "ps"))
    if box:
        truth |= dict(cell=state.triclinic_dimensions, periodic=[True] * 3)
    for ending, arguments in formats.items():
        write(path := f"{name}.{ending}", **arguments)
        if ending in ("dcd", "xtc"):
            expect(path, tolerance=0.01 if ending == "xtc" else 1e-3, **truth)
        else:
            expect(path, options=dict(velocity="auto"), p=0.3 * g, **truth)

write("open.xyz")
expect("open.xyz", options=dict(dt=INTERVAL), x=x, time=time)

record_versions("MDAnalysis", "h5py", "netCDF4")
