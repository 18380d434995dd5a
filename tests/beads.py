"""Beads as a camera sees them, with a known diffusion coefficient, made without eprflow."""

import numpy as np
import pandas as pd
import xarray as xr
from tracks import relaxing, vectors

D, LAG, SUBSTEPS = 0.5, 0.1, 10


def filmed(seed=0, n=20, frames=200, noise=0.0, exposure=0.0, drift=0.0, trap=0.0, v0=0.0, rate=1.0, omega=0.0):
    """Return positions on (frame, particle, axis) and angles. `exposure` is a share of the frame interval."""
    rng, substeps = np.random.default_rng(seed), SUBSTEPS if exposure else 1
    shape, dt = (frames * substeps, n), LAG / substeps
    theta = rng.uniform(0, 2 * np.pi, n) + rng.normal(omega * dt, np.sqrt(2 * rate * dt), shape).cumsum(0)
    if trap:
        x = vectors(relaxing(rng, shape, trap, D, dt))
    else:
        swimming = vectors(v0 * dt * np.exp(1j * theta))
        x = rng.normal([drift * dt, 0], np.sqrt(2 * D * dt), (*shape, 2)).cumsum(0) + swimming.cumsum(0) - swimming / 2
    x = x.reshape(frames, substeps, n, 2)[:, : max(round(exposure * substeps), 1)].mean(1)
    return x + rng.normal(0, noise, x.shape) + 1000 * rng.random((n, 2)), theta[::substeps]


def as_store(x, g=None, **attributes):
    dims, (frames, n, dimension) = ("replica", "frame", "particle", "axis"), x.shape
    variables = {"x": (dims, x[None])} | ({} if g is None else {"g": (dims, g[None])})
    physics = {"system": "tracer" if g is None else "abp", "evidence": "increments", "force": "unknown", "eps": 1.0}
    physics |= {"gamma": 1.0, "n_particles": n, "dimension": dimension, "box": [1e4] * dimension}
    return xr.Dataset(variables, {"time": ("frame", LAG * np.arange(frames))}, physics | attributes)


def as_table(x):
    frame, particle = np.indices(x.shape[:2]).reshape(2, -1)
    return pd.DataFrame({"frame": frame, "particle": particle, "x": x[..., 0].ravel(), "y": x[..., 1].ravel()})
