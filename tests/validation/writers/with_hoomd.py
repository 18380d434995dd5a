"""HOOMD-blue runs swimmers, chains and rigid bodies.

The true force and torque are the integrator's `net_force` and `net_torque`, which no file holds.
"""

import hoomd
import numpy as np
from hoomd import md
from truth import FRAMES, PARTICLES, expect, record_versions, swimmers

EVERY, TIMESTEP = 100, 0.002
DT = dict(dt=TIMESTEP)
RECORDED = DT | dict(force_columns="auto", torque="auto")
N_BODIES = 6


def start(dimension, tilt=(0, 0, 0), bonds=(), types=("A",)):
    rng, snapshot = np.random.default_rng(0), hoomd.Snapshot()
    box = hoomd.Box(9, 10, 8 if dimension == 3 else 0, *tilt)
    snapshot.configuration.box = box
    particles, x = snapshot.particles, swimmers(1, 0.01, dimension)[0][0] - 0.5
    particles.N, particles.types = PARTICLES, list(types)
    particles.position[:] = x @ box.to_matrix().T[:dimension]
    particles.velocity[:, :dimension] = rng.normal(size=x.shape)
    quaternions = rng.normal(size=(PARTICLES, 4)) * ([1, 1, 1, 1] if dimension == 3 else [1, 0, 0, 1])
    particles.orientation[:] = quaternions / np.linalg.norm(quaternions, axis=1, keepdims=True)
    particles.moment_inertia[:] = [1, 1, 1] if dimension == 3 else [0, 0, 1]
    if "free" in types:
        particles.typeid[N_BODIES:] = types.index("free")
    if len(bonds):
        snapshot.bonds.N, snapshot.bonds.types = len(bonds), ["spring"]
        snapshot.bonds.group[:] = bonds
    simulation = hoomd.Simulation(hoomd.device.CPU(), seed=1)
    simulation.create_state_from_snapshot(snapshot)
    return simulation


def forces(dimension, exclusions=()):
    """Return a soft repulsion, and a propulsion that also turns the particles."""
    pair = md.pair.Gaussian(md.nlist.Cell(0.3, exclusions=exclusions), default_r_cut=3)
    pair.params.default = dict(epsilon=2, sigma=1)
    active = md.force.Active(hoomd.filter.All())
    active.active_force.default, active.active_torque.default = (2, 0, 0), (0.2 * (dimension - 2), 0, 0.3)
    return [pair, active]


def gsd(path, logged=(), **arguments):
    logger = hoomd.logging.Logger(categories=["particle"]) if logged else None
    for force in logged:
        logger.add(force, quantities=["forces", "torques"])
    return hoomd.write.GSD(EVERY, path, mode="wb", logger=logger, **arguments)


def run(simulation, integrator, writers):
    """Return the truth about the first particles, which are all but the constituents of bodies."""
    simulation.operations.integrator = integrator
    simulation.operations.writers.extend(writers)
    box, frames, time = simulation.state.box, [], []
    names = {"x": "position", "g": "orientation", "p": "velocity", "force": "net_force", "torque": "net_torque"}
    for _ in range(FRAMES):
        simulation.run(EVERY)
        with simulation.state.cpu_local_snapshot as local:
            order = np.array(local.particles.rtag)[:PARTICLES]
            frames.append({name: np.array(getattr(local.particles, array))[order] for name, array in names.items()})
        time.append(simulation.timestep * integrator.dt)
    for writer in writers:
        if isinstance(writer, hoomd.write.GSD):
            writer.flush()
    truth = {name: np.array([frame[name] for frame in frames]) for name in names}
    w, v = truth["g"][..., :1], truth["g"][..., 1:]
    truth["g"] = [1, 0, 0] + 2 * np.cross(v, np.cross(v, [1, 0, 0]) + w * [1, 0, 0])  # the body's x axis
    kept = slice(box.dimensions)
    truth = {name: values[..., 2 if name == "torque" and box.is2D else kept] for name, values in truth.items()}
    cell = box.to_matrix().T[kept, kept]
    return truth | dict(time=time, cell=cell, origin=-cell.sum(0) / 2, periodic=box.periodic[kept])


def without(truth, names):
    return {name: values for name, values in truth.items() if name not in names.split()}


def free_swimmers(name, dimension, tilt=(0, 0, 0)):
    acting = forces(dimension)
    method = md.methods.Brownian(hoomd.filter.All(), kT=0.02)
    writers = [
        gsd(f"{name}.gsd"),
        gsd(f"{name}_momenta.gsd", dynamic=["property", "momentum"]),
        gsd(f"{name}_logged.gsd", acting),
        gsd(f"{name}_frozen.gsd", dynamic=["particles/orientation"]),
        hoomd.write.DCD(EVERY, f"{name}.dcd"),
    ]
    integrator = md.Integrator(TIMESTEP, True, forces=acting, methods=[method])
    truth = run(start(dimension, tilt), integrator, writers)
    expect(f"{name}.gsd", options=DT | dict(velocity="auto"), **without(truth, "force torque") | {"p": None})
    expect(f"{name}.gsd", case=f"{name}.gsd, with a mass", options=DT | dict(mass=1), refusal="dynamic")
    expect(f"{name}_momenta.gsd", options=DT | dict(velocity="auto"), **without(truth, "force torque"))
    expect(f"{name}_logged.gsd", options=RECORDED, **without(truth, "p"))
    expect(f"{name}_frozen.gsd", options=DT, refusal="dynamic")
    expect(f"{name}.dcd", options=DT, **without(truth, "g p force torque origin"))


def chains():
    simulation = start(2, bonds=[(0, 1), (1, 2), (3, 4), (4, 5), (8, 7)])
    springs = md.bond.Harmonic()
    springs.params["spring"] = dict(k=10, r0=2)
    acting = [*forces(2), springs]
    integrator = md.Integrator(TIMESTEP, True, forces=acting, methods=[md.methods.Brownian(hoomd.filter.All(), 0.02)])
    truth = run(simulation, integrator, [gsd("chains.gsd", acting)])
    expect("chains.gsd", options=RECORDED, bonds=simulation.state.get_snapshot().bonds.group, **without(truth, "p"))


def rigid_bodies(name, dimension, method):
    """Run bent bodies among free particles, and log their forces with and without the sums that `Rigid` makes."""
    simulation, rigid = start(dimension, types=("centre", "bead", "free")), md.constrain.Rigid()
    arms = [(0.8, 0.1, 0), (-0.7, 0.4, 0.3 * (dimension - 2))]
    rigid.body["centre"] = dict(constituent_types=["bead"] * 2, positions=arms, orientations=[(0.8, 0, 0, 0.6)] * 2)
    rigid.create_bodies(simulation.state)
    acting = forces(dimension, exclusions=["body"])
    logs = {f"{name}_parts.gsd": acting, f"{name}_totals.gsd": [*acting, rigid]}
    integrator = md.Integrator(TIMESTEP, True, forces=acting, methods=[method], rigid=rigid)
    writers = [gsd(path, logged, dynamic=["property", "momentum"]) for path, logged in logs.items()]
    truth = run(
        simulation, integrator, [*writers, gsd(f"{name}.gsd"), gsd(f"{name}_centres.gsd", filter=method.filter)]
    )
    for path in logs:
        expect(path, options=RECORDED | dict(velocity="auto"), **truth)
    for path in [f"{name}.gsd", f"{name}_centres.gsd"]:
        expect(path, options=DT, **without(truth, "p force torque"))


free_swimmers("discs", 2)
free_swimmers("spheres", 3)
free_swimmers("tilted", 3, tilt=(0.2, -0.1, 0.15))
chains()
moved = ("center", "free")
rigid_bodies("bodies_2d", 2, md.methods.Brownian(hoomd.filter.Rigid(moved), kT=0.02))
rigid_bodies("bodies_3d", 3, md.methods.Brownian(hoomd.filter.Rigid(moved), kT=0.02))
rigid_bodies("bodies_inertial", 3, md.methods.ConstantVolume(hoomd.filter.Rigid(moved)))

record_versions(hoomd=hoomd.version.version)
