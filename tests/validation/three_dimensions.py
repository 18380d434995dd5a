"""`eprflow analyse` on 3D swimmers and on bonded beads, with only the frame interval stated. Prints a table."""

import functools

import gsd.hoomd
import numpy as np
from known_tracks import Case, study

# isort: split
import dynamics
import recordings

TRAP_FRAMES, TRAP_LAG = 5000, 0.1
BEADS, FRAMES, LAG = 50, 10_000, 0.02


def trap(v0, seed, path):
    """The paper's 64 swimmers, as frames of x and g."""
    x, g, epr = dynamics.trap_paths(np.random.default_rng(seed), 64, 3, v0, TRAP_LAG, TRAP_FRAMES)
    np.savez(path := path.with_suffix(".npz"), x=x.astype(np.float32), g=g.astype(np.float32))
    return path, TRAP_LAG, epr


def as_gsd(molecules, path, labelled=True, bonded=True):
    """Write the file as HOOMD-blue would, with wrapped positions in a box that is centred on the origin."""
    _, n, dimension = molecules.x.shape
    positions = np.pad(molecules.x % molecules.side - molecules.side / 2, ((0, 0), (0, 0), (0, 3 - dimension)))
    with gsd.hoomd.open(path := path.with_suffix(".gsd"), "w") as file:
        for step, position in enumerate(positions):
            frame = gsd.hoomd.Frame()
            frame.configuration.step = step
            frame.configuration.box = np.pad([molecules.side] * dimension, (0, 6 - dimension))
            frame.particles.N, frame.particles.position = n, position
            if labelled:
                frame.particles.types, frame.particles.typeid = ["A", "B"], molecules.places
            if bonded:
                frame.bonds.N, frame.bonds.types, frame.bonds.group = len(molecules.bonds), ["spring"], molecules.bonds
            file.append(frame)
    return path, molecules.dt, molecules.epr


def dumbbells(dimension, seed, path, hot=2.0, cold=0.5, **options):
    """The box is so crowded that a bead is often closer to a stranger than to its partner."""
    side = {2: 20.0, 3: 11.0}[dimension]
    molecules = recordings.dumbbells(seed, dimension, BEADS // 2, FRAMES, hot, cold, dt=LAG, side=side)
    return as_gsd(molecules, path, **options)


def polymers(seed, path):
    """Chains of ten beads at one temperature, which are pulled along their bonds."""
    molecules = recordings.molecules(seed, [1.0] * 10, 3, BEADS // 10, FRAMES, LAG, side=20.0, pull=1.5)
    return as_gsd(molecules, path, labelled=False)


CASES = {
    "trap": Case(functools.partial(trap, 0.3), 0.9),
    "trap_passive": Case(functools.partial(trap, 0.0), must_be_reversible=True),
    "polymers": Case(polymers, 0.85),
}
for dimension in (2, 3):
    write = functools.partial(dumbbells, dimension)
    CASES |= {
        f"dumbbells_{dimension}d": Case(write, 0.9),
        f"dumbbells_{dimension}d_unlabelled": Case(functools.partial(write, labelled=False), 0.85),
        f"dumbbells_{dimension}d_without_bonds": Case(functools.partial(write, bonded=False)),
        f"dumbbells_{dimension}d_passive": Case(functools.partial(write, hot=1.0, cold=1.0), must_be_reversible=True),
    }

if __name__ == "__main__":
    study(CASES, "three_dimensions", __doc__, seeds=3)
