"""Reading a user's trajectory, in any supported format, into the layout of `trajectory.zarr`."""

import itertools
import math
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from pydantic import ValidationError

from eprflow.config.data import Data
from eprflow.errors import EprflowError
from eprflow.physics.state import State, wrap
from eprflow.storage.atomic import Workspace, fingerprint
from eprflow.storage.readers import arrays, hoomd, lammps
from eprflow.storage.readers.frame import Frame, planar
from eprflow.storage.sources import matching_files, require_within
from eprflow.storage.stores import StoreWriter, open_store
from eprflow.storage.trajectories import DIMS, frame_arrays
from eprflow.version import FORMAT_VERSION, __version__

IN_MEMORY_GB = 4.0
PHYSICS = ("system", "v0", "gamma", "eps", "k", "force", "radius", "mobility", "trap_stiffness")

Snapshot = tuple[Frame, State]


def read_trajectory(
    path: str | Path,
    *,
    orientation: str | Sequence[str] = (),
    skip: int = 0,
    stride: int = 1,
    dt: float = 1.0,
    store: str | Path | None = None,
    max_gb: float = 20.0,
    **physics: Any,
) -> xr.Dataset:
    """Read a LAMMPS text dump, a GSD file, or NPZ or Zarr arrays; `path` may be a glob.

    The result has `x` and `g` on (replica, frame, particle, axis), with particles in order of their `id` and
    `time` = timestep × `dt`. `orientation` names the columns of an angle, a vector or a quaternion, if they are
    not the usual ones. The first `skip` frames are dropped, and then every `stride`-th is kept. `physics`, such
    as `radius=0.5, gamma=3.0`, become attributes, which `evaluate` checks against its model.

    Files are read one frame at a time. With `store`, the frames go to a Zarr store of that name instead of
    into memory, which holds at most 4 GB. Files of more than `max_gb` in all are refused.
    """
    if unknown := set(physics) - set(PHYSICS):
        raise EprflowError(f"unknown argument {unknown.pop()!r}; the physical ones are {', '.join(PHYSICS)}")
    try:
        names = orientation.split() if isinstance(orientation, str) else tuple(orientation)
        settings = Data(path=str(path), orientation=tuple(names), skip=skip, stride=stride, dt=dt)
    except ValidationError as error:
        raise EprflowError("; ".join(f"{e['loc'][0]} = {e['input']!r}: {e['msg']}" for e in error.errors())) from None
    require_within(settings.path, max_gb, "max_gb")
    if store is not None:
        if Path(store).exists():
            raise EprflowError(f"{store} already exists: remove it, or choose another name")
        import_trajectory(settings, physics, store)
        return open_store(store)

    kept, size = [], 0
    for replica in _replicas(settings, physics.get("system")):
        states, steps = [], []
        for frame, state in replica:
            states.append(state)
            steps.append(frame.step)
            if (size := size + 2 * state.x.nbytes) > IN_MEMORY_GB * 1e9:
                raise EprflowError(
                    f"{frame.where}: past the limit of {IN_MEMORY_GB:g} GB in memory; pass store= or stride="
                )
        kept.append(states)
    variables = {name: (DIMS, np.array([[getattr(s, name) for s in states] for states in kept])) for name in "xg"}
    coordinates = {"time": ("frame", np.array(steps) * settings.dt), "id": ("particle", frame.ids)}
    stamp = {"format_version": FORMAT_VERSION, "eprflow_version": __version__}
    return xr.Dataset(variables, coordinates, _attributes(frame, settings, physics) | stamp)


def import_trajectory(settings: Data, attributes: Mapping[str, Any], path: str | Path) -> None:
    """Stream the files of `settings` into a store."""
    writer = StoreWriter(Workspace(path), {})
    stored: dict[str, Any] = {}
    for number, replica in enumerate(_replicas(settings, attributes.get("system"))):
        steps: list[float] = []
        while chunk := list(itertools.islice(replica, stored["x"].chunks[1] if stored else 1)):
            frame, state = chunk[0]
            stored = stored or frame_arrays(writer, 1, 2**20, state)
            for name, array in stored.items():
                if number == 0 or not steps:
                    array.resize((number + 1, array.shape[1] if number else len(steps) + len(chunk), *state.x.shape))
                array[number, len(steps) : len(steps) + len(chunk)] = np.stack([getattr(s, name) for _, s in chunk])
            steps += [frame.step for frame, _ in chunk]
    if "experiment" in attributes and (frame.box is None) != bool(attributes["trap_stiffness"]):
        raise EprflowError(f"{settings.path}: the data need a periodic `box`, or else system.trap_stiffness, not both")
    versions = [(file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in matching_files(settings.path)]
    key = fingerprint(dict(attributes), settings.model_dump(), versions)
    writer.attributes = _attributes(frame, settings, attributes) | {"fingerprint": key}
    writer.put("time", ["frame"], np.array(steps, float) * settings.dt, coordinate=True)
    writer.put("id", ["particle"], frame.ids, coordinate=True)
    writer.finish()


def _attributes(frame: Frame, settings: Data, physics: Mapping[str, Any]) -> dict[str, Any]:
    attributes = {"seed": 0, **physics, "n_particles": len(frame.x), "dt": settings.dt, "resolution": 0.0}
    if frame.box is not None:
        attributes |= {"box": frame.box.tolist(), "origin": frame.origin.tolist()}
        if "radius" in physics:
            attributes["phi"] = float(len(frame.x) * math.pi * physics["radius"] ** 2 / frame.box.prod())
            if attributes["phi"] > 2:
                raise EprflowError(
                    f"{settings.path}: radius = {physics['radius']:g} gives a packing fraction of"
                    f" {attributes['phi']:.2f}; state the radius in the data's units"
                )
    return attributes


def _reader(path: Path) -> Any:
    if path.is_dir():
        return arrays
    with path.open("rb") as file:
        magic = file.read(8)
    return arrays if magic[:2] == b"PK" else hoomd if magic == bytes.fromhex("df65" * 4) else lammps


def _frames(files: Sequence[Path], orientation: Sequence[str]) -> Iterator[Frame]:
    path = files[0]
    try:
        starts = {}
        for path in files:
            starts[path] = _reader(path).first_step(path) if len(files) > 1 else 0
        for path in sorted(files, key=starts.__getitem__):
            yield from _reader(path).read(path, orientation)
    except EprflowError:
        raise
    except (OSError, RuntimeError, ValueError, zipfile.BadZipFile, zlib.error) as error:
        raise EprflowError(f"{path} is not readable as a trajectory: {error}") from error


def _replicas(settings: Data, system: str | None) -> Iterator[Iterator[Snapshot]]:
    files = matching_files(settings.path)
    if not files:
        raise EprflowError(f"no file matches {settings.path}")
    if len(settings.orientation) > 4:
        raise EprflowError("`orientation` should name an angle, the components of a vector, or a quaternion's four")
    if len(files) > 1 and any(_reader(file) is arrays for file in files):
        raise EprflowError(f"{settings.path} matches {len(files)} files; arrays should be one file or store")
    frames = _frames(files, settings.orientation)
    frames = itertools.chain(list(itertools.islice(frames, 1)), frames)  # an unreadable file says so here
    count, length = arrays.extent(files[0]) if _reader(files[0]) is arrays else (1, None)
    for _ in range(max(count, 1)):
        yield _selected(_in_order(itertools.islice(frames, length)), settings, system)


def _in_order(frames: Iterable[Frame]) -> Iterator[Frame]:
    """Each timestep once, after checking that it shows the same particles in the same box as the first."""
    first, seen, latest, repeats = None, set(), -math.inf, []
    for frame in frames:
        ids = np.arange(len(frame.x)) if frame.ids is None else frame.ids
        order = np.argsort(ids, kind="stable")
        frame = frame._replace(x=frame.x[order], orientation=frame.orientation[order], ids=ids[order])
        first = first or frame
        _require_same(frame, first)
        if frame.step in seen:
            repeats.append(frame.where)
        elif not frame.step > latest:
            raise EprflowError(f"{frame.where}: time runs backwards, from timestep {latest} to {frame.step}")
        else:
            seen.add(latest := frame.step)
            yield frame
    if repeats:
        more = f", as were {len(repeats) - 1} more" if repeats[1:] else ""
        warnings.warn(f"{repeats[0]}: a repeated timestep, as after a restart, was taken once{more}", stacklevel=2)


def _require_same(frame: Frame, first: Frame) -> None:
    if len(frame.x) != len(first.x):
        raise EprflowError(f"{frame.where}: the number of particles changes from {len(first.x)} to {len(frame.x)}")
    if not np.diff(frame.ids).all():
        raise EprflowError(f"{frame.where}: a particle id appears twice")
    if not np.array_equal(frame.ids, first.ids):
        raise EprflowError(f"{frame.where}: the particle ids differ from those of the first frame")
    if frame.box is not None and first.box is not None:
        if not (np.isfinite(frame.box).all() and (frame.box > 0).all()):
            raise EprflowError(f"{frame.where}: the box has sides {frame.box.tolist()}, which should be positive")
        if not np.allclose(frame.box, first.box, rtol=1e-6, atol=0):
            raise EprflowError(f"{frame.where}: the box changes from {first.box.tolist()} to {frame.box.tolist()}")


def _selected(frames: Iterable[Frame], settings: Data, system: str | None) -> Iterator[Snapshot]:
    frame = None
    for frame in itertools.islice(frames, settings.skip, None, settings.stride):
        x, g = planar(frame, normalise=system == "abp" or (system is None and frame.direction_only))
        yield frame, State(wrap(x, frame.box), g.astype(np.float32))
    if frame is None:
        raise EprflowError(
            f"{settings.path}: holds no whole frame" + f" beyond the {settings.skip} skipped" * bool(settings.skip)
        )
