"""The small datasets that single figures and movies show."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from eprflow.config.stages import Evaluation, Flow, Movie, Simulation
from eprflow.evaluation.datasets import system_for, write_fields
from eprflow.evaluation.fields import compute_fields
from eprflow.models import patches
from eprflow.models.model import Model
from eprflow.models.programs import compiled
from eprflow.models.saved import SavedModel
from eprflow.physics.geometry import wrap
from eprflow.physics.state import State
from eprflow.simulation.run import continued
from eprflow.storage.trajectories import DIMS, Region, everything, inherited, state_of, system_of

PLANE = (240, 160)  # points along x and g


def _spread_over(fields: xr.Dataset, count: int) -> State:
    return state_of(fields.isel(sample=np.linspace(0, fields.sizes["sample"] - 1, count).astype(int)))


def phase_plane(model: Model, solution: xr.Dataset) -> xr.Dataset:
    """Return the ring's learned fields on a regular grid, beside the exact ones."""
    system = model.physics_of(solution.attrs, 1)
    steps = {axis: slice(None, None, max(solution.sizes[axis] // n, 1)) for axis, n in zip("xg", PLANE, strict=True)}
    plane = solution.isel(steps).rename(v_x="exact_v_x", v_g="exact_v_g", density="exact_density")
    x, g = np.meshgrid(plane["x"].values, plane["g"].values, indexing="ij")
    fields = compute_fields(model, system, State(*(np.float32(a).reshape(-1, 1, 1) for a in (x, g))))
    on_the_grid = {name: (("x", "g"), values.reshape(x.shape)) for name, values in fields.items()}
    return plane.assign(on_the_grid).assign_attrs(model=model.card["path"])


def paths(model: Model, samples: xr.Dataset, settings: Flow) -> xr.Dataset:
    """Follow the dynamics, its time reversal and the probability flow from the same held-out snapshots."""
    from eprflow.evaluation import dynamics  # loads Diffrax

    system = system_for(model, samples)
    start = _spread_over(samples, settings.paths)
    field = dynamics.velocity_field(model, system, start)
    times, seed = settings.interval * np.arange(settings.frames), samples.attrs["seed"]
    stride = max(round(settings.interval / (5 * samples.attrs["dt"])), 1)  # Heun's method affords longer steps
    clock = (settings.interval / stride, stride, settings.frames)
    kinds = {
        "forward": dynamics.process(system, system.drift, start, *clock, seed),
        "reverse": dynamics.process(system, dynamics.reverse_drift(system, field), start, *clock, seed + 1),
        "flow": dynamics.probability_flow(field, start, times),
    }
    dims = ("path", "frame", "particle", "axis")
    variables = {f"{kind}_x": (dims, wrap(path.x, system.periods)) for kind, path in kinds.items()}
    variables |= {f"{kind}_g": (dims, path.g) for kind, path in kinds.items()}
    return xr.Dataset(variables, {"time": ("frame", times)}, inherited(samples.attrs))


def attention(model: Model, fields: xr.Dataset) -> xr.Dataset:
    """Return the first snapshot's attention rollout on (particle, source). Of separate networks, g's is taken."""
    system, state = system_for(model, fields), _spread_over(fields, 1)
    network: Any = model.velocity.networks[-1]
    rollout = compiled(type(network).attention)(network, patches.whole(network, system, state, system.v0, 0.0))
    variables = {"x": (("particle", "axis"), state.x[0]), "attention": (("particle", "source"), np.asarray(rollout[0]))}
    return xr.Dataset(variables, attrs=inherited(fields.attrs, model=model.card["path"]))


def movie_frames(
    model: SavedModel,
    trajectory: xr.Dataset,
    held_out: Region,
    simulation: Simulation | None,
    settings: Movie,
    resolution: float,
    path: str | Path,
) -> None:
    """Write the fields along the last held-out replica. A simulated one is continued, with closer frames."""
    region = Region(held_out.replicas[-1:], held_out.frames[-settings.frames :])
    if simulation:
        system, last = system_of(trajectory), state_of(trajectory.isel(replica=[-1], frame=-1))
        film = continued(system, simulation, last, trajectory.attrs["seed"], settings.frames, settings.interval)
        time = float(trajectory["time"][-1]) + settings.interval * np.arange(settings.frames)
        coordinates = {name: values for name, values in trajectory.coords.items() if name != "time"}
        variables = {name: (DIMS, part) for name, part in film.items()}
        trajectory = xr.Dataset(variables, coordinates | {"time": ("frame", time)}, trajectory.attrs)
        region = everything(trajectory)
    write_fields(model, trajectory, region, Evaluation(resolutions=(resolution,) if resolution else ()), "fast", path)
