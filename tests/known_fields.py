"""The exact fields of simple systems, in the form that a model's evaluation gives them."""

import numpy as np
import scipy.linalg
import xarray as xr

DIMS = ("sample", "particle", "axis")


def of_series(x, force, velocity, **attributes):
    """Return the fields of a time series. The arguments lie on (frame, channel)."""
    arrays = {"x": x, "thermodynamic_force": force, "v_x": velocity}
    variables = {name: (DIMS, values[:, None]) for name, values in arrays.items()}
    variables["epr_total"] = DIMS[:2], (force * velocity).sum(-1, keepdims=True)
    channels = [f"c{number}" for number in range(x.shape[1])]
    frames = np.arange(len(x))
    coordinates = {"frame": ("sample", frames), "time": ("sample", frames / 2), "replica": ("sample", 0 * frames)}
    described = {"system": "series", "evidence": "increments", "channels": channels}
    return xr.Dataset(variables, coordinates, described | attributes)


def linear_flow(rates, diffusion, count=4000):
    """Return states of the drift −rates x, with their force and v. They have the steady covariance exactly."""
    covariance = scipy.linalg.solve_continuous_lyapunov(rates, 2 * diffusion)
    noise = np.random.default_rng(0).normal(size=(count, len(rates)))
    white = np.sqrt(count) * np.linalg.qr(noise - noise.mean(0))[0]
    x = white @ np.linalg.cholesky(covariance).T
    velocity = x @ (diffusion @ np.linalg.inv(covariance) - rates).T
    return x, velocity @ np.linalg.inv(diffusion), velocity


def rotations(*frequencies, still=1):
    """Return pairs of channels that turn anticlockwise in a unit trap, each with the EPR 2ω², and still channels."""
    turning = [np.array([[1, omega], [-omega, 1]]) for omega in frequencies]
    rates = scipy.linalg.block_diag(*turning, np.eye(still))
    return linear_flow(rates, np.eye(len(rates)))


def of_beads(*frequencies):
    """Return the fields of beads in unit traps at x = 110, 130, … and y = 210, which they circle anticlockwise."""
    x, _, velocity = (each.reshape(len(each), -1, 2) for each in rotations(*frequencies, still=0))
    places = [[10 + 20 * number, 10] for number in range(len(frequencies))]
    variables = {"x": (DIMS, x + places), "v_x": (DIMS, velocity), "epr_total": (DIMS[:2], (velocity**2).sum(-1))}
    view = {"box": [20 * len(frequencies), 20], "walls": ["x", "y"], "open_view": True, "origin": [100, 200]}
    return xr.Dataset(variables, attrs=view | {"evidence": "increments", "radius": 1, "n_particles": len(frequencies)})
