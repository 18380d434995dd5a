"""Trajectories with known rotation, made without eprflow, and the verdict on their assumptions."""

import numpy as np
import xarray as xr
from scipy.spatial.transform import Rotation

from eprflow.checks import assumptions
from eprflow.config.stages import Checks
from eprflow.estimators import choice
from eprflow.storage.trajectories import system_of

SUBSTEPS = 5


def swimmers(seed=0, n=100, frames=100, lag=0.1, rate=1.0, v0=1.0, eps=0.1, torque=None, kind="abp", tumbling=False):
    """Point swimmers that feel no force. `torque(apart, angle)` gets x_i − x_j as complex numbers, and gives θ̇."""
    rng, side, dt = np.random.default_rng(seed), 2.5 * np.sqrt(n), lag / SUBSTEPS
    x, g = side * (rng.random(n) + 1j * rng.random(n)), rng.normal(size=n) + 1j * rng.normal(size=n)
    g, path = g / np.abs(g) if kind == "abp" else g, []
    for step in range(-4 * SUBSTEPS * bool(torque) * 10, frames * SUBSTEPS):
        if step >= 0 and step % SUBSTEPS == 0:
            path.append([x.real % side + 1j * (x.imag % side), g])
        kick, shove = rng.normal(size=(2, n)) + 1j * rng.normal(size=(2, n))
        before = g
        if tumbling:
            g = np.where(rng.random(n) < -np.expm1(-rate * dt), kick / np.abs(kick), g)
        elif kind == "abp":
            g = g * np.exp(1j * np.sqrt(2 * rate * dt) * kick.real)
        else:
            g = np.exp(-rate * dt) * g + np.sqrt(-np.expm1(-2 * rate * dt)) * kick
        if torque:
            apart = x[:, None] - x
            g = g * np.exp(1j * dt * torque(apart - side * np.round(apart / side), np.angle(before)))
        x = x + v0 * dt * (before + g) / 2 + np.sqrt(2 * eps * dt) * shove
    x, g = (np.stack([part.real, part.imag], -1)[None].astype(np.float32) for part in np.swapaxes(path, 0, 1))
    dims = ("replica", "frame", "particle", "axis")
    attributes = {"system": kind, "n_particles": n, "gamma": np.mean(rate), "force": "unknown", "box": [side] * 2}
    return xr.Dataset({"x": (dims, x), "g": (dims, g)}, {"time": ("frame", lag * np.arange(frames))}, attributes)


def aligning(strength, harmonic=1):
    """The torque of the potential −strength Σ cos(harmonic (θ_i − θ_j)) / harmonic between neighbours."""
    return lambda apart, angle: -strength * ((np.abs(apart) < 2) * np.sin(harmonic * (angle[:, None] - angle))).sum(1)


def in_3d(
    seed=0,
    n=100,
    frames=100,
    lag=0.1,
    rate=1.0,
    v0=1.0,
    eps=0.1,
    torque=None,
    kind="abp",
    tumbling=False,
    k=0.0,
    spring=0.0,
    tilt=(0.0, 0.0, 0.0),
    substeps=SUBSTEPS,
):
    """Swimmers in a periodic box in 3D, by Euler's steps, with their forces and torques. The mobility is 1.

    `torque(apart, g)` gets x_i − x_j, and gives the angular velocities. Spheres of radius 1 repel with k (2 − r), and a
    `spring` of zero length joins the particles in pairs. `tilt` is xy, xz and yz in units of the box's side.
    """
    rng, side, dt = np.random.default_rng(seed), 2.5 * n ** (1 / 3), lag / substeps
    edges = side * np.array([[1, 0, 0], [tilt[0], 1, 0], [tilt[1], tilt[2], 1]])
    x, g, inverse = rng.random((n, 3)) @ edges, rng.normal(size=(n, 3)), np.linalg.inv(edges)
    partner, path = np.arange(n) ^ 1, []
    x = x[np.arange(n) & ~1] if spring else x

    def unit(vectors):
        return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)

    g = unit(g) if kind == "abp" else g
    for step in range(-round(3 / dt) if torque or k or spring else 0, frames * substeps):
        force, omega = v0 * g + (spring * (x[partner] - x) if spring else 0), np.zeros((n, 3))
        if torque or k:
            apart = x[:, None] - x
            apart -= np.round(apart @ inverse) @ edges
            r = np.sqrt(np.einsum("ijk,ijk->ij", apart, apart)) + 1e-9
            force = force + np.einsum("ij,ijk->ik", k * np.maximum(2 / r - 1, 0), apart)
            omega += torque(apart, g) if torque else 0
        if step >= 0 and step % substeps == 0:
            inside = x.copy()
            for axis in (2, 1, 0):
                inside -= np.floor(inside[:, [axis]] / side) * edges[axis]
            path.append([inside, g, force, omega * eps / rate])
        kick, shove = rng.normal(size=(2, n, 3))
        x = x + force * dt + np.sqrt(2 * eps * dt) * shove
        if tumbling:
            g = np.where(rng.random((n, 1)) < -np.expm1(-2 * rate * dt), unit(kick), g)
        elif kind == "abp":
            omega = omega + np.sqrt(2 * rate / dt) * kick
        else:
            g = np.exp(-rate * dt) * g + np.sqrt(-np.expm1(-2 * rate * dt)) * kick
        g = Rotation.from_rotvec(omega * dt).apply(g)
    dims, arrays = ("replica", "frame", "particle", "axis"), np.swapaxes(path, 0, 1)[:, None].astype(np.float32)
    variables = {name: (dims, values) for name, values in zip(("x", "g", "force", "torque"), arrays, strict=True)}
    coordinates = {"time": ("frame", lag * np.arange(frames))}
    coordinates |= {"bonds": (("bond", "end"), np.arange(n).reshape(-1, 2))} if spring else {}
    attributes = {"system": kind, "n_particles": n, "dimension": 3, "gamma": rate, "force": "unknown"}
    attributes |= {"box": [side] * 3} | ({"tilt": [side * part for part in tilt]} if any(tilt) else {})
    return xr.Dataset(variables, coordinates, attributes)


def aligning_in_3d(strength, nematic=False):
    """The angular velocities that turn each g towards those of its neighbours."""

    def torque(apart, g):
        weights = ((apart**2).sum(-1) < 4) * (g @ g.T if nematic else 1)
        return strength * np.cross(g, weights @ g)

    return torque


def arrays(trajectory, *recorded):
    """Return what an NPZ file of these frames would hold."""
    names = [name for name in ("x", "g", "time", "bonds", *recorded) if name in trajectory.variables]
    box = {name: trajectory.attrs[name] for name in ("box", "tilt") if name in trajectory.attrs}
    return {name: trajectory[name].values for name in names} | box


def with_field(trajectory, v_g):
    """As `samples.zarr` would hold the field `v_g`, which is on (frame, particle, axis)."""
    frames = np.arange(trajectory.sizes["frame"])
    coordinates = {"frame": ("sample", frames), "replica": ("sample", 0 * frames)}
    return xr.Dataset({"v_g": (("sample", "particle", "axis"), v_g)}, coordinates)


def some_field(trajectory):
    """A field of the size of a learned one, and unrelated to any torque."""
    x, g = trajectory["x"].values[0], trajectory["g"].values[0]
    sideways = g[..., ::-1] * [-1, 1] if g.shape[-1] == 2 else np.cross([0, 0, 2], g)
    return with_field(trajectory, 1.4 * trajectory.attrs["gamma"] * np.sin(x[..., :1]) * sideways)


def judged(trajectory, fields=None, **stated):
    """Return the reasons against the assumptions, each with its finding; and the rows that they come from."""
    system = system_of(trajectory.assign_attrs(stated))
    rows = choice.assumptions(system, trajectory, some_field(trajectory) if fields is None else fields)
    return {check.reason: text for check in assumptions.CHECKS if (text := check.finding(rows, Checks()))}, rows
