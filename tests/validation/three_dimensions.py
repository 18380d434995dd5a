"""`eprflow analyse` on 3D swimmers and on bonded beads, with only the frame interval stated. Prints a table."""

import functools

import gsd.hoomd
import numpy as np
from known_tracks import Case, study

# isort: split
import dynamics
import recordings

TRAP_FRAMES, TRAP_LAG = 10_000, 0.1
MOLECULES, MOLECULE_FRAMES = 50, 10_000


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
    """About one bead of another dumbbell is as close to a bead as its partner is."""
    side = {2: 28.0, 3: 13.0}[dimension]
    molecules = recordings.dumbbells(seed, dimension, MOLECULES, MOLECULE_FRAMES, hot, cold, side=side)
    return as_gsd(molecules, path, **options)


def polymers(seed, path):
    """Chains of ten beads at one temperature, which are pulled along their bonds."""
    molecules = recordings.molecules(seed, [1.0] * 10, 3, MOLECULES // 5, MOLECULE_FRAMES, side=20.0, pull=1.5)
    return as_gsd(molecules, path, labelled=False)


CASES = {
    "trap": Case(functools.partial(trap, 0.3), 0.9),
    "trap_passive": Case(functools.partial(trap, 0.0), must_be_reversible=True),
    "polymers": Case(polymers, 0.85),
}
for dimension in (2, 3):
    in_this_dimension = functools.partial(functools.partial, dumbbells, dimension)
    CASES |= {
        f"dumbbells_{dimension}d": Case(in_this_dimension(), 0.9),
        f"dumbbells_{dimension}d_unlabelled": Case(in_this_dimension(labelled=False), 0.85),
        f"dumbbells_{dimension}d_without_bonds": Case(in_this_dimension(bonded=False)),
        f"dumbbells_{dimension}d_passive": Case(in_this_dimension(hot=1.0, cold=1.0), must_be_reversible=True),
    }

if __name__ == "__main__":
    study(CASES, "three_dimensions", __doc__, seeds=3)
