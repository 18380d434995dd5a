"""The layout of a trajectory store, and its division into training and held-out snapshots."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import xarray as xr

from eprflow.errors import EprflowError
from eprflow.physics.species import Particles
from eprflow.physics.state import USUAL_VARIABLES, State
from eprflow.physics.systems import system_from
from eprflow.physics.systems.base import System
from eprflow.storage.stores import StoreWriter, per_chunk

DIMS = ("replica", "frame", "particle", "axis")
RECORDED = ("force", "torque")
UNEVEN = 1.4  # the factor by which the time between two frames may differ from the usual


class Split(Protocol):
    """What is held out: a number of `replicas`, or else a `share` of the replicas or of the only one's frames."""

    @property
    def replicas(self) -> int: ...
    @property
    def share(self) -> float: ...
    @property
    def gap(self) -> float: ...
    @property
    def is_cross_fitted(self) -> bool: ...


class Region(NamedTuple):
    """Some frames of some replicas."""

    replicas: range
    frames: range

    @property
    def size(self) -> int:
        return len(self.replicas) * len(self.frames)

    def later(self, frames: int) -> "Region":
        return Region(self.replicas, range(self.frames.start + frames, self.frames.stop + frames, self.frames.step))


def frame_arrays(writer: StoreWriter, replicas: int, frames: int, first: State, together: int = 1) -> dict[str, Any]:
    """Create each variable's array, for snapshots shaped like `first`. A chunk holds `together` replicas."""
    length = per_chunk(together * first.x.size * 4, frames)
    return {
        name: writer.array(name, DIMS, (replicas, frames, *part.shape), (together, length, *part.shape), np.float32)
        for name, part in first.items()
    }


def state_of(dataset: xr.Dataset) -> State:
    """Return the values of the system's variables. The attribute `variables` names them, unless they are the usual."""
    names = dataset.attrs.get("variables", USUAL_VARIABLES)
    return State(**{name: dataset[name].values for name in names if name in dataset})


def particles_of(dataset: xr.Dataset) -> Particles | None:
    """Return each particle's species and radius, or None if all particles are alike."""
    if not set(Particles._fields) <= set(dataset.coords):
        return None
    return Particles(dataset["species"].values.astype(np.int32), dataset["radius"].values.astype(np.float32))


def put_particles(writer: StoreWriter, particles: Particles | None) -> None:
    for name, values in particles._asdict().items() if particles else ():
        writer.put(name, ["particle"], values, coordinate=True)


def bonds_of(dataset: xr.Dataset) -> np.ndarray | None:
    """Return the places of the two particles of each bond, on (bond, end), if the dataset has bonds."""
    return dataset["bonds"].values.astype(np.int32) if "bonds" in dataset.variables else None


def put_bonds(writer: StoreWriter, bonds: np.ndarray | None) -> None:
    if bonds is not None:
        writer.put("bonds", ["bond", "end"], bonds.astype(np.int32), coordinate=True)


def system_of(dataset: xr.Dataset, **extra: Any) -> System:
    """Return the system of a trajectory or of its fields. Stores hold no code, so a custom drift comes in `extra`."""
    return system_from(dataset.attrs, given_particles=particles_of(dataset), given_bonds=bonds_of(dataset), **extra)


def has_its_own_origin(attributes: Mapping[str, Any]) -> bool:
    """Say whether `origin` was chosen to suit these frames, so that other frames of the same system have another."""
    return bool(attributes.get("open_view")) or "channels" in attributes


def within(trajectory: xr.Dataset, region: Region) -> xr.Dataset:
    replicas, frames = (slice(r.start, r.stop, r.step) for r in region)
    return trajectory.isel(replica=replicas, frame=frames)


def read(trajectory: xr.Dataset, region: Region) -> State:
    return state_of(within(trajectory, region))


def recorded(trajectory: xr.Dataset, region: Region, names: Sequence[str] = RECORDED) -> dict[str, np.ndarray]:
    """Return those of the arrays `names` that the trajectory holds, on (sample, particle, ...)."""
    part = within(trajectory, region)
    return {name: part[name].values.reshape(region.size, *part[name].shape[2:]) for name in names if name in part}


def usual_lag(trajectory: xr.Dataset) -> float:
    """Return the lower median of the times between frames."""
    lags = np.diff(trajectory["time"].values)
    return float(np.quantile(lags, 0.5, method="lower")) if lags.size else math.nan


def is_usual(lag: np.ndarray, trajectory: xr.Dataset) -> np.ndarray:
    """Say which lags are close to the usual one. A step across a missing frame is not, and must be left out."""
    return np.abs(np.log(lag / usual_lag(trajectory))) < math.log(UNEVEN)


def everything(trajectory: xr.Dataset) -> Region:
    return Region(range(trajectory.sizes["replica"]), range(trajectory.sizes["frame"]))


def split(trajectory: xr.Dataset, settings: Split) -> tuple[Region, Region]:
    """Return the training and the held-out snapshots.

    Whole replicas are held out if there are several. Otherwise the last frames are, behind a gap of unused ones.
    """
    replicas, frames = everything(trajectory)
    if len(replicas) > 1 or settings.replicas:
        held = settings.replicas or math.ceil(settings.share * len(replicas))
        return Region(replicas[:-held], frames), Region(replicas[-held:], frames)
    late, gap = math.ceil(settings.share * len(frames)), math.ceil(settings.gap * len(frames))
    if late + gap >= len(frames):
        raise EprflowError(
            f"{len(frames)} frames leave none to train on after holding out {late} behind a gap of {gap}:"
            " give more frames, or lower data.held_out, data.gap, data.skip or data.stride"
        )
    return Region(replicas, frames[: -late - gap]), Region(replicas, frames[-late:])


def shown(trajectory: xr.Dataset, settings: Split) -> Region:
    """Return the snapshots for pictures and maps. Those are the held-out ones, or all if the model is cross-fitted."""
    return everything(trajectory) if settings.is_cross_fitted else split(trajectory, settings)[1]


def for_validation(region: Region, share: float) -> tuple[Region, Region]:
    """Divide the training snapshots into those for the optimiser and the `share` that decides when to stop."""
    replicas, frames = region
    if share * len(replicas) >= 0.5 and len(replicas) > 1:
        held = min(math.ceil(share * len(replicas)), len(replicas) - 1)
        return Region(replicas[:-held], frames), Region(replicas[-held:], frames)
    late = max(math.ceil(share * len(frames)), 2)
    gap = late // 5
    if late + gap + 2 > len(frames):
        raise EprflowError(
            f"{len(frames)} training frames are too few to keep {late} of them for choosing when to stop:"
            " give more frames, or set training.validation to 0"
        )
    return Region(replicas, frames[: -late - gap]), Region(replicas, frames[-late:])


def instructive(stores: Sequence[xr.Dataset]) -> Sequence[xr.Dataset]:
    """Return the cases to train on. A case with v0 = 0 adds nothing to active ones, since v is proportional to v0."""
    return [store for store in stores if store.attrs["v0"] > 0] or stores


def describe(trajectory: xr.Dataset, region: Region) -> dict[str, Any]:
    """Describe the snapshots that a model was trained on, for its model.json."""
    names = {name: trajectory.attrs.get(name) for name in ("case", "fingerprint")}
    return names | {"replicas": len(region.replicas), "frames": len(region.frames)}


def thinned(region: Region, limit: int) -> Region:
    """Return at most `limit` snapshots, from as many replicas as possible, evenly spaced up to the last frame."""
    replicas = region.replicas[:limit]
    count = min(limit // len(replicas), len(region.frames))
    step = len(region.frames) // count
    return Region(replicas, region.frames[len(region.frames) - 1 - (count - 1) * step :: step])


def chosen(trajectory: xr.Dataset, replica: int | None, first: int, stride: int, count: int | None) -> Region:
    """Return at most `count` frames of one replica, or of all if it is None. Negative numbers count from the end."""
    replicas, frames = everything(trajectory)
    for name, number, size in (("replica", replica or 0, len(replicas)), ("first", first, len(frames))):
        if not -size <= number < size:
            raise EprflowError(f"export.{name} = {number}: should be from {-size} to {size - 1} for this trajectory")
    return Region(replicas if replica is None else replicas[replica:][:1], frames[first::stride][:count])


def blocks(trajectory: xr.Dataset, region: Region) -> list[Region]:
    """Cut `region` along the store's chunks, so that each piece takes one read."""
    chunks = trajectory["x"].encoding.get("chunks", trajectory["x"].shape)

    def cut(indices: range, size: int) -> Iterator[range]:
        while indices:
            count = len(range(indices.start, (indices.start // size + 1) * size, indices.step))
            yield indices[:count]
            indices = indices[count:]

    return [Region(r, f) for r in cut(region.replicas, chunks[0]) for f in cut(region.frames, chunks[1])]


def flat(state: State) -> State:
    """Join the axes (replica, frame) into one axis of samples."""
    return state.map(lambda part: part.reshape(part.shape[0] * part.shape[1], *part.shape[2:]))


def inherited(attributes: Mapping[str, Any], **added: Any) -> dict[str, Any]:
    """Return the attributes that a store passes on to a store made from it, with some `added`."""
    return {key: value for key, value in attributes.items() if key not in ("fingerprint", "complete")} | added
