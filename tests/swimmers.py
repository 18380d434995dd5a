"""Trajectories with known rotation, made without eprflow, and the verdict on their premises."""

import numpy as np
import xarray as xr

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


def with_field(trajectory, v_g):
    """As `samples.zarr` would hold the field `v_g`, which is on (frame, particle, axis)."""
    frames = np.arange(trajectory.sizes["frame"])
    coordinates = {"frame": ("sample", frames), "replica": ("sample", 0 * frames)}
    return xr.Dataset({"v_g": (("sample", "particle", "axis"), v_g)}, coordinates)


def some_field(trajectory):
    """A field of the size of a learned one, and unrelated to any torque."""
    x, g = trajectory["x"].values[0], trajectory["g"].values[0]
    return with_field(trajectory, trajectory.attrs["gamma"] * np.sin(x[..., :1]) * g[..., ::-1] * [-1.4, 1.4])


def judged(trajectory, fields=None, **stated):
    """The reasons against the premises, each with its evidence; and the rows that they come from."""
    system = system_of(trajectory.assign_attrs(stated))
    rows = choice.assumptions(system, trajectory, some_field(trajectory) if fields is None else fields)
    return {check.reason: text for check in assumptions.CHECKS if (text := check.evidence(rows, Checks()))}, rows
