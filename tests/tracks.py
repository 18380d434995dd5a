"""Tracks with known answers, made without eprflow, and reading them back."""

import warnings

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from eprflow import read_trajectory


def relaxing(rng, shape, rate, diffusion, lag):
    """Stationary Ornstein-Uhlenbeck paths along the first axis. A complex `rate` makes them swirl."""
    kept, spread = np.exp(-rate * lag), np.sqrt(diffusion / np.real(rate))
    kicks = spread * (rng.normal(size=shape) + 1j * rng.normal(size=shape))
    kicks[1:] *= np.sqrt(1 - abs(kept) ** 2)
    return lfilter([1], [1, -kept], kicks, axis=0)


def vectors(values):
    return np.stack([values.real, values.imag], -1)


def brownian(seed=0, n=150, frames=300, eps=0.5, lag=0.1, blur=0.0, missed=0.0, drift=0.0, side=60.0):
    """As trackpy would give them: seen through a window, with a new id after three frames out of sight."""
    rng = np.random.default_rng(seed)
    steps = rng.normal(0, np.sqrt(2 * eps * lag), (frames, n, 2)) + [drift * lag, 0]
    x = (side * rng.random((n, 2)) + steps.cumsum(0)) % side + rng.normal(0, blur, steps.shape)
    seen = (np.abs(x - side / 2) < 0.42 * side).all(-1) & (rng.random((frames, n)) >= missed)
    particle, frame = np.nonzero(seen.T)
    new = (np.diff(particle, prepend=-1) != 0) | (np.diff(frame, prepend=0) > 3)
    table = {"y": x[frame, particle, 1], "x": x[frame, particle, 0], "frame": frame, "particle": np.cumsum(new) - 1}
    return pd.DataFrame(table).sort_values(["frame", "particle"], ignore_index=True)


def walkers(seed=0, n=4, frames=20):
    """Free particles that are far apart and never lost."""
    rng = np.random.default_rng(seed)
    x = (400 * rng.random((n, 2)) + rng.normal(size=(frames, n, 2)).cumsum(0)).round(4)
    frame, particle = np.indices((frames, n)).reshape(2, -1)
    return pd.DataFrame({"frame": frame, "particle": particle, "x": x[..., 0].ravel(), "y": x[..., 1].ravel()})


def trapped_swimmers(
    seed=0, n=60, frames=400, v0=2.0, eps=0.25, mobility=2.0, stiffness=0.5, rate=1.0, dt=0.01, stride=10
):
    """Euler's steps of point swimmers in a trap, as arrays with their forces. The EPR is v0² D_r / ε (D_r + μk)."""
    rng = np.random.default_rng(seed)
    shape, burn_in = ((frames + 50) * stride, n), 50 * stride
    theta = rng.uniform(0, 2 * np.pi, n) + rng.normal(0, np.sqrt(2 * rate * dt), shape).cumsum(0)
    swimming = v0 * np.exp(1j * theta)
    kicks = swimming * dt + np.sqrt(2 * eps * dt) * (rng.normal(size=shape) + 1j * rng.normal(size=shape))
    x = lfilter([0, 1], [1, mobility * stiffness * dt - 1], kicks, axis=0)
    kept = slice(burn_in, None, stride)
    force = swimming / mobility - stiffness * x
    return {
        "x": vectors(x[kept]),
        "theta": theta[kept] % (2 * np.pi),
        "force": vectors(force[kept]),
        "time": dt * stride * np.arange(frames),
    }


def langevin_gas(seed=0, n=60, frames=300, friction=2.0, temperature=0.5, lag=0.05, side=40.0):
    """Free particles of mass 1, at equilibrium."""
    rng = np.random.default_rng(seed)
    p = relaxing(rng, (5 * frames, n), friction, friction * temperature, lag / 5)
    x = side * rng.random((n, 2)) + vectors((p.cumsum(0) - p / 2) * lag / 5)
    return {"x": x[::5] % side, "p": vectors(p[::5]), "box": [side, side], "time": lag * np.arange(frames)}


def saved(data, folder):
    """The path of a table's or of arrays' file."""
    if isinstance(data, pd.DataFrame):
        data.to_csv(folder / "data.csv", index=False)
        return folder / "data.csv"
    np.savez(folder / "data.npz", **data)
    return folder / "data.npz"


def read_noting(path, **options):
    """The trajectory, and all its warnings as one text. None of them may come from a library."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        trajectory = read_trajectory(path, **options)
    assert {warning.category for warning in caught} <= {UserWarning}
    return trajectory, "\n".join(str(warning.message) for warning in caught)


def read_table(table, folder, **options):
    """Save a DataFrame or a text, and return what `read_noting` makes of it."""
    (folder / "table.csv").write_text(table if isinstance(table, str) else table.to_csv(index=False))
    return read_noting(folder / "table.csv", **options)
