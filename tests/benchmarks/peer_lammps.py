"""LAMMPS has no Ornstein-Uhlenbeck swimmer, so here each particle keeps its speed v0|g| and turns at the rate γ.

peer_lammps.py SNAPSHOT N TASK reports particle-steps a second. For the task `age`, it reports N times the simulated
time in a second, at the longest stable step.
"""

import itertools
import sys
import tempfile
from pathlib import Path

import numpy as np
from lammps import lammps
from measuring import BETA, CUTOFF, DT, GAMMA, V0, configuration, report, throughput

TRIED_STEPS = np.arange(0.3, 1, 0.05)
TRIAL_TIME = 500  # for which a step must be stable

x, g, box = configuration(sys.argv[1], n := int(sys.argv[2]))
r = np.linspace(0.5, CUTOFF, 4096)
force = np.log1p(np.exp(BETA * (2 - r))) / BETA
energy = np.cumsum(force[::-1])[::-1] * (r[1] - r[0])
engine = lammps(cmdargs=["-log", "none", "-screen", "none"])
engine.commands_string(f"""
    units lj
    dimension 2
    atom_style hybrid sphere dipole
    atom_modify map array
    region box block 0 {box[0]} 0 {box[1]} -0.5 0.5
    create_box 1 box
""")
engine.create_atoms(n, list(range(1, n + 1)), [1] * n, np.pad(x, ((0, 0), (0, 1))).ravel().tolist())
engine.command("set type 1 diameter 2 mass 1")
swimmers = g[engine.numpy.extract_atom("id")[:n] - 1]
engine.numpy.extract_atom("mu")[:n] = np.column_stack([swimmers, np.zeros(n), np.linalg.norm(swimmers, axis=1)])
with tempfile.TemporaryDirectory() as folder:
    table = np.column_stack([np.arange(1, len(r) + 1), r, energy, force])
    np.savetxt(Path(folder, "soft"), table, "%d %.10g %.10g %.10g", header=f"SOFT\nN {len(r)}\n", comments="")
    engine.commands_string(f"""
        pair_style table linear 2048
        pair_coeff 1 1 "{folder}/soft" SOFT {CUTOFF}
        fix move all brownian/sphere 1e-12 1 rng uniform gamma_t 1 gamma_r {1 / GAMMA} rotation_temp 1
        fix swim all propel/self dipole {V0}
        fix flat all enforce2d
        timestep {DT}
    """)


def speed(skin, every, steps, repeats):
    engine.commands_string(f"neighbor {skin} bin\nneigh_modify every {every} delay 0 check yes\nrun 0 post no")
    return throughput(lambda: engine.command(f"run {steps} pre no post no"), n * steps, repeats)


def positions():
    return engine.numpy.extract_atom("x")[:n, :2][np.argsort(engine.numpy.extract_atom("id")[:n])]


def rattles(dt):
    """Whether a particle gets twice as fast as the fastest swimmer. Soft contacts rattle, and never diverge."""
    engine.commands_string(f"timestep {dt}\nrun {round(TRIAL_TIME / dt)} post no")
    before = positions()
    engine.command("run 1 post no")
    moves = (positions() - before + box / 2) % box - box / 2
    return np.linalg.norm(moves, axis=1).max() > 2 * V0 * np.linalg.norm(g, axis=1).max() * dt


dt, unit = DT, 1
if sys.argv[3] == "age":
    stable = list(itertools.takewhile(lambda tried: not rattles(tried), TRIED_STEPS))
    dt = unit = next(tried for tried in reversed(stable) if not rattles(tried))  # it must also calm the rattling
best = max(itertools.product([0.3, 0.5, 0.8, 1.2], [1, 10]), key=lambda tried: speed(*tried, max(10**6 // n, 100), 1))
tuned = f"step {dt:g}, skin {best[0]}, checked every {best[1]} steps"
report(unit * speed(*best, 10**7 // n, 5), tuned=tuned)
