"""Evaluating a model on a user's snapshots, or on the held-out part of a trajectory store."""

import math
import numbers
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from eprflow.basis.model import BasisModel
from eprflow.config.budget import probed_share
from eprflow.config.stages import Evaluation
from eprflow.errors import EprflowError
from eprflow.evaluation.basis_fields import BasisFields, Fields
from eprflow.evaluation.tables import Table, as_series
from eprflow.models.saved import SavedModel
from eprflow.physics.geometry import is_present
from eprflow.physics.state import State
from eprflow.physics.systems.base import System
from eprflow.progress import Progress, part
from eprflow.storage import trajectories
from eprflow.storage.atomic import require_readable
from eprflow.storage.stores import StoreWriter, per_chunk
from eprflow.storage.trajectories import Region
from eprflow.storage.workspace import Workspace
from eprflow.version import stamp

DIMS = ("sample", "particle", "axis")

# An evaluator takes snapshots, their region of the trajectory, the resolution, and the number of the first snapshot.
Evaluator = Callable[[State, Region | None, float, int], Fields]


def _evaluator(
    model: SavedModel, system: System, trajectory: xr.Dataset | None, divergence: str | None, seed: int, chunk: int
) -> Evaluator:
    if isinstance(model, BasisModel):
        fields = BasisFields(model, system, trajectory)

        def from_basis(state: State, region: Region | None, resolution: float, first: int) -> Fields:
            model.condition(resolution)  # a basis refuses any blur
            return fields(state, region, divergence, seed, first)

        return from_basis
    from eprflow.evaluation.fields import compute_fields  # loads JAX

    network: Any = model
    return lambda state, _, level, first: compute_fields(network, system, state, level, divergence, seed, first, chunk)


def _needed(model: SavedModel, snapshots: xr.Dataset) -> xr.Dataset:
    """Keep the model's variables, and what says which particle is which."""
    names = [variable.name for variable in model.system.variables]
    if missing := [name for name in names if name not in snapshots]:
        raise EprflowError(f"the snapshots lack {' and '.join(missing)}")
    needed = snapshots[[*names, "track"] if "track" in snapshots else names]
    return needed.assign_coords(bonds=snapshots["bonds"].variable) if "bonds" in snapshots.variables else needed


def _require_dimension(model: SavedModel, snapshots: xr.Dataset) -> None:
    fitted = model.system.dimension
    if (axes := snapshots.sizes.get("axis", fitted)) != fitted:
        raise EprflowError(f"the snapshots have {axes} axes, the model {fitted}: fit a model to data with {axes} axes")


def _as_a_trajectory(model: SavedModel, snapshots: xr.Dataset) -> xr.Dataset | None:
    """Return the snapshots under the model's physics, if they are frames in order of time."""
    has_times = "frame" in snapshots.dims and "time" in snapshots.coords
    if not (has_times and (snapshots["time"].diff("frame") > 0).all()):
        return None
    frames = _needed(model, snapshots)
    frames = frames if "replica" in frames.dims else frames.expand_dims("replica")
    attributes = model.attributes_for(snapshots.attrs) | {"n_particles": snapshots.sizes["particle"]}
    return frames.transpose(*trajectories.DIMS, ...).drop_attrs(deep=False).assign_attrs(attributes)


def evaluate(
    model: SavedModel,
    snapshots: xr.Dataset | Table,
    resolution: float | Sequence[float] | None = None,
    divergence: str | None = "exact",
    seed: int = 0,
    *,
    drift: Callable[[Any], Any] | None = None,
) -> xr.Dataset:
    """Compute each particle's current velocity v and entropy production rates (EPR).

    The total EPR is v·D⁻¹v, the system's is ∇·v, and the medium's is b·D⁻¹v, for the diffusion coefficient D and the
    drift b (Boffi and Vanden-Eijnden, arXiv:2309.12991, Eqs. 14 to 16).

    Parameters
    ----------
    model
        A model from `fit` or `load_model`.
    snapshots
        The model's variables, such as `x` and `g`, on (sample, particle, axis) or (replica, frame, particle, axis),
        with a trajectory's attributes. A network that was trained with bonds needs the coordinate `bonds`. A model of
        a time series also takes an array or a DataFrame.
    resolution
        The standard deviation σ_x of a Gaussian blur of the positions, in their unit. A list of values adds the
        dimension `resolution`.
    divergence
        "exact"; "fast", which is unbiased and within a few percent; "probe", which is unbiased, noisy and far cheaper;
        or None, which leaves out the system's EPR.
    seed
        It fixes the blur and the probes.
    drift
        The function b(x) of a custom system. Without it there is no medium EPR.

    Returns
    -------
    The snapshots with the variables of `fields.zarr`. Rates are in k_B per particle and per unit of the data's time.
    """
    if divergence not in ("exact", "fast", "probe", None):
        raise EprflowError(f"divergence = {divergence!r}: should be 'exact', 'fast', 'probe' or None")
    if not isinstance(seed, numbers.Integral) or seed < 0:
        raise EprflowError(f"seed = {seed!r}: should be a whole number, 0 or more")
    snapshots = snapshots if isinstance(snapshots, xr.Dataset) else as_series(model, snapshots)
    require_readable(snapshots.attrs, "the dataset")
    in_order, snapshots = snapshots, in_the_models_view(model, _checked(model, snapshots))
    state = trajectories.state_of(snapshots).map(lambda values: np.asarray(values, np.float32))
    present = state.at(is_present(state.x)) if model.system.observed else state
    if not all(np.isfinite(values).all() for values in present):
        raise EprflowError("the snapshots hold NaN or infinite values")
    system = system_for(model, snapshots, **({"user_drift": drift} if drift else {}))
    if not all(np.allclose(v.onto(present[v.name]), present[v.name], atol=1e-3, rtol=0) for v in system.variables):
        raise EprflowError("the model is for active Brownian particles, but g is not a unit vector: normalise g")

    levels = [float(level) for level in np.atleast_1d(0.0 if resolution is None else resolution)]
    attributes = trajectories.inherited(model.attributes_for(snapshots.attrs), n_particles=system.n_particles)
    attributes |= _provenance(model, levels, divergence, seed) | stamp()
    attributes.pop("replica_names", None)  # they go by number, and a selection of replicas is numbered anew
    result = snapshots.copy().drop_attrs(deep=False).assign_attrs(attributes)
    trajectory = _as_a_trajectory(model, in_the_models_view(model, in_order)) if isinstance(model, BasisModel) else None
    region = None if trajectory is None else trajectories.everything(trajectory)
    evaluator = _evaluator(model, system, trajectory, divergence, seed, Evaluation().chunk)
    per_level = [evaluator(state, region, level, 0) for level in levels]
    several = np.ndim(resolution) > 0
    for name, values in per_level[0].items():
        dims = DIMS[: values.ndim]
        result[name] = (("resolution", *dims), np.stack([f[name] for f in per_level])) if several else (dims, values)
    return result.assign_coords(resolution=levels) if several else result


def system_for(model: SavedModel, snapshots: xr.Dataset, **extra: Any) -> System:
    """Return the system that the snapshots belong to. Raise an error unless the model applies to it."""
    _require_dimension(model, snapshots)
    n, bonds = snapshots.sizes["particle"], trajectories.bonds_of(snapshots)
    if bonds is not None and (bonds.shape[1:] != (2,) or np.any((bonds < 0) | (bonds >= n))):
        raise EprflowError(
            f"the coordinate `bonds` should hold pairs of places from 0 to {n - 1} along the axis `particle`:"
            " renumber the bonds after selecting particles"
        )
    particles = trajectories.particles_of(snapshots)
    return model.physics_of(snapshots.attrs, n, given_particles=particles, given_bonds=bonds, **extra)


def in_the_models_view(model: SavedModel, snapshots: xr.Dataset) -> xr.Dataset:
    """Shift the positions to the origin that the model was fitted with, for a field of view or a time series."""
    _require_dimension(model, snapshots)
    trained = model.card["physics"]
    if not trajectories.has_its_own_origin(trained):
        return snapshots
    shift = np.subtract(snapshots.attrs.get("origin", 0.0), trained["origin"])
    view = {key: trained[key] for key in ("box", "origin", "walls", "open_view") if key in trained}
    return snapshots.assign(x=snapshots["x"] + np.float32(shift)).assign_attrs(view)


def _checked(model: SavedModel, snapshots: xr.Dataset) -> xr.Dataset:
    """Return what the model needs of the snapshots, on (sample, particle, axis)."""
    names = [variable.name for variable in model.system.variables]
    snapshots = _needed(model, snapshots).drop_vars("resolution", errors="ignore")
    leading = [dim for dim in ("replica", "frame") if dim in snapshots.dims]
    if "sample" not in snapshots.dims:
        snapshots = (
            snapshots.stack(sample=leading).reset_index("sample") if leading else snapshots.expand_dims("sample")
        )
    if any(set(snapshots[name].dims) != set(DIMS) for name in names) or 0 in snapshots.sizes.values():
        raise EprflowError(f"the snapshots should be on {DIMS} and not empty, but have sizes {dict(snapshots.sizes)}")
    return snapshots.transpose(*DIMS, ...)


def _provenance(model: SavedModel, levels: Sequence[float], divergence: str | None, seed: int) -> dict[str, Any]:
    return {
        "model": model.card.get("path", ""),
        "resolution": levels[0] if len(levels) == 1 else list(levels),
        "divergence": str(divergence),
        "evaluation_seed": int(seed),
    }


def write_fields(
    model: SavedModel,
    trajectory: xr.Dataset,
    region: Region,
    settings: Evaluation,
    divergence: str,
    path: str | Path,
    **extra: Any,
) -> None:
    """Evaluate a model on a region of a trajectory, and stream the fields into a store.

    The store's samples run replica by replica, each in order of time. `settings` gives the resolutions and the size of
    a patch, `divergence` is as for `evaluate`, and `extra` is code for the system to run.
    """
    n, seed, levels = trajectory.sizes["particle"], trajectory.attrs["seed"], list(settings.resolutions) or [0.0]
    system = system_for(model, trajectory, **extra)
    attributes = trajectories.inherited(trajectory.attrs, **_provenance(model, levels, divergence, seed))
    writer, progress = StoreWriter(Workspace(path), attributes), Progress(f"evaluate {path}", region.size)
    length = per_chunk(4 * n * max(trajectory.sizes["axis"], 2), region.size)
    evaluator = _evaluator(model, system, trajectory, divergence, seed, settings.chunk)

    def store(fields: Fields, first: int, present: np.ndarray, level: int | None = None) -> None:
        lead = () if level is None or len(levels) == 1 else (level,)
        for name, values in fields.items():
            if not np.isfinite(values[present]).all():
                raise EprflowError(f"{name} is NaN for {path}: retrain with a lower training.learning_rate")
            dims, rest = ("resolution",) * len(lead) + DIMS[: values.ndim], values.shape[1:]
            shape, chunks = (len(levels),) * len(lead) + (region.size, *rest), (1,) * len(lead) + (length, *rest)
            dtype = np.int64 if name == "track" else np.float32
            writer.array(name, dims, shape, chunks, dtype)[*lead, first : first + len(values)] = values

    # A piece is whole replicas or a run of one replica's frames, so its samples are consecutive.
    rows, columns = math.ceil(length / len(region.frames)), min(length, len(region.frames))
    first = 0
    for r in range(0, len(region.replicas), rows):
        for f in range(0, len(region.frames), columns):
            piece = Region(region.replicas[r : r + rows], region.frames[f : f + columns])
            state = trajectories.flat(trajectories.read(trajectory, piece))
            present = is_present(state.x)
            store(dict(state.items()) | trajectories.recorded(trajectory, piece, ["track"]), first, present)
            for level, resolution in enumerate(levels):
                store(evaluator(state, piece, resolution, first), first, present, level)
                progress.update(first + piece.size * (level + 1) / len(levels))
            first += piece.size

    if len(levels) > 1:
        writer.put("resolution", ["resolution"], levels)
    _put_coordinates(writer, trajectory, region)
    writer.finish()


def _put_coordinates(writer: StoreWriter, trajectory: xr.Dataset, region: Region) -> None:
    frames = np.tile(region.frames, len(region.replicas))
    writer.put("replica", ["sample"], np.repeat(region.replicas, len(region.frames)), coordinate=True)
    writer.put("frame", ["sample"], frames, coordinate=True)
    writer.put("time", ["sample"], trajectory["time"].values[frames], coordinate=True)
    if "step" in trajectory.coords:
        writer.put("step", ["sample"], trajectory["step"].values[np.ix_(*region)].ravel(), coordinate=True)
    if "id" in trajectory.coords:
        writer.put("id", ["particle"], trajectory["id"].values, coordinate=True)
    trajectories.put_particles(writer, trajectories.particles_of(trajectory))
    trajectories.put_bonds(writer, trajectories.bonds_of(trajectory))


def write_held_out(
    model: SavedModel,
    trajectory: xr.Dataset,
    held_out: Region,
    settings: Evaluation,
    samples: str | Path,
    fields: str | Path,
    pictured: Sequence[float] | None = None,
    **extra: Any,
) -> None:
    """Write many snapshots with a probed divergence to `samples`, and a few with a precise one to `fields`.

    The few are evaluated at the resolutions `pictured`, or by default at all.
    """
    for_pictures = settings if pictured is None else settings.model_copy(update={"resolutions": tuple(pictured)})
    many, few = (trajectories.thinned(held_out, count) for count in (settings.snapshots, settings.exact_snapshots))
    with part(0, probed_share(settings)):
        write_fields(model, trajectory, many, settings, "probe", samples, **extra)
    with part(probed_share(settings), 1):
        write_fields(model, trajectory, few, for_pictures, settings.divergence, fields, **extra)
