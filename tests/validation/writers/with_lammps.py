"""LAMMPS runs dipolar spheres in several boxes, and writes each style of dump.

The program `lmp` writes the files, since the Python module leaves XTC files empty. The module takes the same
deterministic steps, and the truth is read from its memory.
"""

import subprocess
import sys
from pathlib import Path

import numpy as np
from lammps import lammps
from truth import FRAMES, PARTICLES, expect, record_versions, swimmers

EVERY, TIMESTEP = 100, 0.002
ALL = "id type x y z mux muy muz vx vy vz fx fy fz tqx tqy tqz"
RECORDED = dict(velocity="auto", force_columns="auto", torque="auto")
QUIET = ["-log", "none", "-screen", "none"]
GENERAL = np.array([[8.0, 4.0, 1.0], [-3.0, 9.0, 2.0], [1.0, -1.0, 10.0]])


def run(dumps, dimension=3, boundary="p p p", region="block -6 6 -6 6 -6 6", is_general=False):
    """Return the truth of a run with these dumps, which map a file to its style, its columns and its modifiers."""
    engine, script = lammps(cmdargs=QUIET), []

    def command(lines):
        script.append(lines)
        engine.commands_string(lines)

    command(f"dimension {dimension}\nboundary {boundary}\natom_style hybrid sphere dipole")
    command("atom_modify map array sort 10 2.0")  # so that the atoms come in a changing order
    if is_general:
        edges = " ".join(f"a{n + 1} {x} {y} {z}" for n, (x, y, z) in enumerate(GENERAL))
        command(f"lattice custom {1 / np.linalg.det(GENERAL)} {edges} basis 0 0 0 triclinic/general")
        command("create_box 1 NULL 0 1 0 1 0 1")
    else:
        command(f"region box {region}\ncreate_box 1 box")
    low, high, xy, yz, xz, periodic, _ = engine.extract_box()
    cell = np.diag(np.subtract(high, low)) + [[0, 0, 0], [xy, 0, 0], [xz, yz, 0]]
    x, g = (np.pad(values[0], [(0, 0), (0, 3 - dimension)]) for values in swimmers(1, 0.02, dimension))
    x[:, 2] += 0.5 if dimension == 2 else 0
    for number, position in enumerate(low + x @ cell):
        command("create_atoms 1 single {} {} {} units box".format(*position))
        command("set atom {} dipole {} {} {}".format(number + 1, *g[number]))
    walls = " ".join(f"{axis}lo EDGE {axis}hi EDGE" for axis, wraps in zip("xyz", periodic, strict=True) if not wraps)
    command(f"""
        set type 1 mass 1
        velocity all create 1.5 1
        pair_style lj/cut/dipole/cut 4
        pair_coeff * * 1 1
        fix move all nve/sphere update dipole
        {f"fix walls all wall/reflect {walls}" if walls else ""}
        {"fix flat all enforce2d" if dimension == 2 else ""}
        timestep {TIMESTEP}
    """)
    for number, (path, (style, columns, modifiers)) in enumerate(dumps.items()):
        Path(path).parent.mkdir(exist_ok=True)
        script.append(f"dump {number} all {style} {EVERY} {path} {columns}")
        if modifiers:
            script.append(f"dump_modify {number} {modifiers}")

    names, frames, time = {"x": "x", "g": "mu", "p": "v", "force": "f", "torque": "torque"}, [], []
    for frame in range(FRAMES):
        command(f"run {EVERY if frame else 0}")
        order = np.argsort(engine.numpy.extract_atom("id")[:PARTICLES])
        frames.append([engine.numpy.extract_atom(name)[order, :3] for name in names.values()])
        time.append(engine.get_thermo("time"))
    engine.close()
    subprocess.run(
        [Path(sys.executable).with_name("lmp"), *QUIET], input="\n".join([*script, ""]), text=True, check=True
    )
    truth = {name: values[..., :dimension] for name, values in zip(names, np.swapaxes(frames, 0, 1), strict=True)}
    if dimension == 2:
        truth["torque"] = np.array(frames)[:, -1, :, 2]
    kept = slice(dimension)
    return truth | dict(time=time, cell=cell[kept, kept], origin=low[kept], periodic=np.array(periodic[kept], bool))


def only(truth, names):
    return {name: truth[name] for name in names.split()}


def write_all_styles(box, **arguments):
    stated = "time yes units yes"
    dumps = {
        f"{box}.atom": ("atom", "", ""),
        f"{box}.custom": ("custom", ALL, ""),
        f"{box}.custom.gz": ("custom/gz", ALL, stated),
        f"{box}.unwrapped": ("custom", "id xu yu zu mux muy muz", stated),
        f"{box}_steps/*.dump": ("custom", ALL, ""),
        f"{box}.xyz": ("xyz", "", ""),
        f"{box}.timed.xyz": ("xyz", "", "time yes"),
        f"{box}_xyz_steps/*.xyz": ("xyz", "", ""),
        f"{box}.extxyz": ("extxyz", "", "element Ar"),
        f"{box}.dcd": ("dcd", "", ""),
        f"{box}.xtc": ("xtc", "", ""),
    }
    truth, dt = run(dumps, **arguments), dict(dt=TIMESTEP)
    expect(f"{box}.atom", options=dt | {"orientation": "none"}, **only(truth, "x time cell origin periodic"))
    expect(f"{box}.custom", options=dt | RECORDED, **truth)
    expect(f"{box}.custom.gz", options=RECORDED, **truth)
    expect(f"{box}.unwrapped", **only(truth, "x g time cell origin periodic"))
    expect(f"{box}_steps/*.dump", options=dt | RECORDED, **truth)
    expect(f"{box}.xyz", options=dt, **only(truth, "x time"))
    expect(f"{box}.timed.xyz", **only(truth, "x time"))
    expect(f"{box}_xyz_steps/*.xyz", options=dt, **only(truth, "x time"))
    recorded = dict(velocity="auto", force_columns="auto")
    expect(f"{box}.extxyz", options=dt | recorded, **only(truth, "x p force time cell periodic"))
    # These two formats have no place for walls.
    walls = {} if truth["periodic"].all() else {"walls": ["y"]}
    expect(f"{box}.dcd", options=walls, **only(truth, "x time cell periodic"))
    expect(f"{box}.xtc", options=walls, tolerance=2e-3, **only(truth, "x time cell periodic"))


write_all_styles("cube")
write_all_styles("channel", dimension=2, boundary="p f p", region="block -6 6 -6 6 -0.5 0.5")
write_all_styles("tilted", region="prism -6 6 -5 5 -4 4 2 -1 1.5")

# LAMMPS runs a general cell turned into its restricted form, and turns it back for the dump.
general = {"general.atom": ("atom", "", "triclinic/general yes")}
truth = run(general | {"general.custom": ("custom", ALL, "triclinic/general yes")}, is_general=True)
expect("general.atom", options=dict(dt=TIMESTEP, orientation="none"), **only(truth, "x time cell origin periodic"))
expect("general.custom", options=dict(dt=TIMESTEP) | RECORDED, **truth)

record_versions("lammps")
