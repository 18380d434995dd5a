"""GSD files from HOOMD-blue."""

import itertools
import math
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gsd.fl
import gsd.hoomd
import numpy as np
from gsd.hoomd import HOOMDTrajectory

from eprflow.config.data import AUTO, NONE, Data
from eprflow.errors import EprflowError
from eprflow.reading.files import InputFile
from eprflow.reading.stacks import Metadata, NoOrientation, Stack, box_edges, note, require_size, single_frame

MAGIC = bytes.fromhex("df65" * 4)
DEFAULT_SIDE = 1.0  # of the box in a file that states none
LOG_ALWAYS = "Log it in every frame"

# In the file layer of GSD, a header points to an index, whose entries point to the chunks.
HEADER = np.dtype([("magic", "<u8"), ("index_at", "<u8"), ("index_length", "<u8")])
ENTRY = np.dtype(
    [("frame", "<u8"), ("rows", "<u8"), ("at", "<u8"), ("columns", "<u4"), ("id", "<u2"), ("type", "u1"), ("", "u1")]
)
BYTES_OF_TYPE = np.array([0, 1, 2, 4, 8, 1, 2, 4, 8, 4, 8, 1], np.uint64)


def recognises(file: InputFile, settings: Data) -> bool:
    return file.start.startswith(MAGIC)


class _WithoutLog:
    """A GSD file that lists no chunks. gsd fails on a log whose keys come and go, so the log is read apart."""

    def __init__(self, file: gsd.fl.GSDFile) -> None:
        self._file = file

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)

    def find_matching_chunk_names(self, start: str) -> list[str]:
        return []


def read(file: InputFile, settings: Data) -> Iterator[Stack]:
    """Yield the frames of a GSD file, one at a time."""
    with gsd.hoomd.open(_without_cut_frames(file)) as trajectory:
        raw, chunks = trajectory.file, trajectory.file.find_matching_chunk_names("")
        if not len(trajectory):
            return
        for number in range(len(trajectory)):
            if raw.chunk_exists(number, "particles/N"):
                require_size(int(raw.read_chunk(number, "particles/N")[0]), f"{file.name}, frame {number}")
        if settings.orientation != NONE:
            _require_orientations(trajectory, file.name)
        if lack := _lack(raw, "particles/position"):
            raise EprflowError(f"{file.name}: {lack}. In HOOMD, add 'property' to the GSD writer's `dynamic`")
        has_velocity = _has_velocity(raw, chunks, settings, file.name)
        has_steps = "configuration/step" in chunks  # files written by hand often leave every step at 0
        logged, last_step = _logged(trajectory, chunks, settings, file.name), math.inf
        time_key = _time_key(raw, chunks, settings, file.name)
        keys = [*itertools.chain(*logged.values(), filter(None, [time_key])), "particles/id"]
        frames = HOOMDTrajectory(_WithoutLog(raw))
        has_box = (
            "configuration/box" in chunks or np.abs(frames[0].particles.position).max(initial=0) <= DEFAULT_SIDE / 2
        )
        for number in range(len(trajectory)):
            where, frame = f"{file.name}, frame {number}", frames[number]
            frame.log = {key: values for key in keys if (values := _chunk(raw, number, f"log/{key}")) is not None}
            step = int(frame.configuration.step) if has_steps else number
            yield single_frame(
                where,
                step=step,
                time=float(frame.log[time_key].flat[0]) if time_key else None,
                counts_timesteps=has_steps,
                metadata=Metadata("HOOMD-blue"),
                orientation=None if settings.orientation == NONE else frame.particles.orientation,
                direction_only=True,
                velocity=frame.particles.velocity if has_velocity else None,
                ids=frame.log.get("particles/id"),
                bonds=None if settings.bonds else _bonds(frame, where),
                **(_positions_and_box(frame) if has_box else {"x": frame.particles.position}),
                **{what: _logged_sum(frame, keys) for what, keys in logged.items() if keys},
                **(_properties(frame.particles) if step <= last_step else {}),
            )
            last_step = step


def _chunk(raw: gsd.fl.GSDFile, number: int, name: str) -> np.ndarray | None:
    """Return a frame's chunk. In GSD, a chunk that is left out stands for that of frame 0."""
    return next((raw.read_chunk(frame, name) for frame in (number, 0) if raw.chunk_exists(frame, name)), None)


def _lack(raw: gsd.fl.GSDFile, name: str) -> str:
    """Describe the frames that lack a chunk which other frames update, if frame 0 cannot stand in for it.

    Frame 0 can do so if its rows are all alike, as when no force acts. A chunk that no frame updates is left to
    `frozen.py`.
    """
    lacking = [number for number in range(raw.nframes) if not raw.chunk_exists(number, name)]
    if (first := _chunk(raw, 0, name)) is None:
        lacking = lacking if name.startswith("log/") else []  # any other chunk has a default
    elif len(lacking) == raw.nframes - 1 or (first == first[:1]).all():
        lacking = []
    else:  # a restart may repeat frame 0 itself
        start = _chunk(raw, 0, "configuration/step")
        lacking = [n for n in lacking if not np.array_equal(_chunk(raw, n, "configuration/step"), start)]  # type: ignore[arg-type]
    return f"{len(lacking):,} of the {raw.nframes:,} frames lack {name}, such as frame {lacking[0]}" if lacking else ""


def _is_whole(raw: gsd.fl.GSDFile, names: list[str], wanted: tuple[str, ...], where: str, advice: str) -> bool:
    """Return whether every frame has these chunks. If not, refuse those that the user named."""
    if not (lack := next(filter(None, (_lack(raw, name) for name in names)), "")):
        return True
    if wanted != AUTO:
        raise EprflowError(f"{where}: {lack}. {advice}")
    note(f"{where}: {lack}, so it was not read. {advice}")
    return False


def _has_velocity(raw: gsd.fl.GSDFile, chunks: list[str], settings: Data, where: str) -> bool:
    advice = "add 'momentum' to the writer's `dynamic`"
    if settings.velocity in ((), NONE):
        return False
    if "particles/velocity" in chunks:
        return _is_whole(raw, ["particles/velocity"], settings.velocity, where, f"In HOOMD, {advice}")
    if settings.velocity != AUTO:
        raise EprflowError(f"{where}: the velocities are missing; in HOOMD, {advice}")
    return False


def _time_key(raw: gsd.fl.GSDFile, chunks: list[str], settings: Data, where: str) -> str | None:
    """Return the log's key for the time. HOOMD logs none itself, but many scripts do."""
    logged = [chunk.removeprefix("log/") for chunk in chunks if chunk.startswith("log/")]
    keys = [key for key in logged if (settings.time or "time") in (key, key.lower().rpartition("/")[2])]
    if settings.time and not keys:
        raise EprflowError(
            f"{where}: `data.time` should name a key of the log, which has {', '.join(logged) or 'none'}"
        )
    if not keys or raw.nframes > 1 and not raw.chunk_exists(1, f"log/{keys[0]}"):
        return None
    if not _is_whole(raw, [f"log/{keys[0]}"], AUTO, where, LOG_ALWAYS):
        return None
    if not settings.time:
        note(f"{where}: the log's `{keys[0]}` was taken for the time")
    return keys[0]


def _without_cut_frames(file: InputFile) -> Path:
    """Return the file's path. If the file ends within a frame, which gsd refuses, return a copy without that frame."""
    path = file.seekable
    size, header = path.stat().st_size, np.fromfile(path, HEADER, 1)
    if not len(header) or int(header["index_at"][0]) + int(header["index_length"][0]) * ENTRY.itemsize > size:
        raise EprflowError(f"{file.name}: the file is cut off before the end of its index, so no frame can be found")
    index_at = int(header["index_at"][0])
    index = np.fromfile(path, ENTRY, int(header["index_length"][0]), offset=index_at)
    ends = index["at"] + index["rows"] * index["columns"] * BYTES_OF_TYPE.take(index["type"], mode="clip")
    cut = index["frame"][ends > size]
    if not cut.size:
        return path
    note(f"{file.name}, frame {cut.min()}: the file is cut off, and the frames from here on were dropped")
    index[index["frame"] >= cut.min()] = 0
    with Path(shutil.copyfile(path, file.folder / "whole.gsd")).open("rb+") as copy:
        copy.seek(index_at)
        copy.write(index.tobytes())
    return file.folder / "whole.gsd"


def _require_orientations(trajectory: HOOMDTrajectory, name: str) -> None:
    """Search all frames for orientations, since a frame omits whatever equals the default or frame 0."""
    stored = [n for n in range(len(trajectory)) if trajectory.file.chunk_exists(n, "particles/orientation")]
    if len(trajectory) and not stored:
        raise NoOrientation(f"{name}, frame 0: the orientations are missing: no frame has particles/orientation")
    if len(trajectory) > 1 and stored == [0]:
        raise NoOrientation(
            f"{name}: the orientations are frozen: they are stored in frame 0 alone. Write them in every frame; in"
            " HOOMD, add 'property' to the GSD writer's `dynamic`, and let the particles rotate"
        )
    if lack := _lack(trajectory.file, "particles/orientation"):
        raise NoOrientation(f"{name}: {lack}. In HOOMD, add 'property' to the GSD writer's `dynamic`")


def _log_keys(chunks: list[str], wanted: tuple[str, ...], what: str, name: str) -> list[str]:
    """Return the keys of the log whose sum is each particle's force or torque. HOOMD logs one for each `Force`."""
    keys = [chunk.removeprefix("log/") for chunk in chunks if chunk.startswith("log/particles/")]
    if wanted == AUTO:
        net = [key for key in keys if key.endswith((f"/net_{what}", f"/net_{what}s"))]
        return net[:1] or [key for key in keys if key.endswith((f"/{what}", f"/{what}s"))]
    if wanted != NONE and not set(wanted) <= set(keys):
        raise EprflowError(f"{name}: `data.{what}` should name keys of the log, which has {', '.join(keys) or 'none'}")
    return [] if wanted == NONE else list(wanted)


def _are_totals(keys: list[str]) -> bool:
    """Return whether these keys credit a body's central particle with what acts on its constituents."""
    return any("/Rigid/" in key or "/net_" in key for key in keys)


def _is_constituent(body: np.ndarray) -> np.ndarray:
    """Return which particles follow the central one in a rigid body. `body` holds tags, which need not be places."""
    is_constituent = body >= 0  # a free particle has the body -1, and one of a floppy body has less
    is_constituent[np.unique(body, return_index=True)[1]] = False
    return is_constituent


def _logged(trajectory: HOOMDTrajectory, chunks: list[str], settings: Data, name: str) -> dict[str, list[str]]:
    """Return the log's keys for the force and the torque. A body's torque includes the moments of its forces."""
    has_body = len(trajectory) and trajectory.file.chunk_exists(0, "particles/body")
    has_constituents = has_body and _is_constituent(trajectory.file.read_chunk(0, "particles/body")).any()
    needs_moments = has_constituents and settings.torque not in ((), NONE)
    force = _log_keys(chunks, settings.force or (AUTO if needs_moments else NONE), "force", name)
    torque = _log_keys(chunks, settings.torque, "torque", name)
    if needs_moments and _are_totals(force) != _are_totals(torque):
        note(
            f"{name}: the log has the rigid bodies' totals of only one of force and torque, so neither was read."
            " Log both `forces` and `torques` of `Rigid`"
        )
        return {}
    return {
        what: keys
        for what, keys in {"force": force, "torque": torque}.items()
        if _is_whole(trajectory.file, [f"log/{key}" for key in keys], getattr(settings, what) or AUTO, name, LOG_ALWAYS)
    }


def _logged_sum(frame: gsd.hoomd.Frame, keys: list[str]) -> np.ndarray:
    """Add up the logged forces or torques, on (particle, component)."""
    parts = [frame.log[key].reshape(frame.particles.N, -1)[:, :3] for key in keys]
    width = min(part.shape[1] for part in parts)
    total = np.asarray(sum(part[:, -1:] if width == 1 else part[:, :width] for part in parts))
    if _are_totals(keys):
        total[_is_constituent(frame.particles.body)] = 0  # or else their share would count twice
    return total


def _positions_and_box(frame: gsd.hoomd.Frame) -> dict[str, Any]:
    """Convert HOOMD's box, which is centred on 0 and states each tilt as a share of a side."""
    lx, ly, lz, xy, xz, yz = np.asarray(frame.configuration.box, np.float64)
    is_2d = frame.configuration.dimensions == 2
    lz = 0.0 if is_2d else lz  # in 2D, HOOMD ignores the third edge
    edges = box_edges([lx, ly, lz], [xy * ly, xz * lz, yz * lz])
    origin = -edges.sum(0) / 2
    return {"x": frame.particles.position - origin, "box": edges, "origin": origin, "dimension": 2 if is_2d else None}


def _bonds(frame: gsd.hoomd.Frame, where: str) -> np.ndarray | None:
    if not frame.bonds.N:
        return None
    places = frame.bonds.group.astype(np.int64)
    if places.max() >= frame.particles.N:
        raise EprflowError(
            f"{where}: a bond names the particle {places.max()}, but the frame has only {frame.particles.N}."
            " To ignore the bonds, set `data.bonds` to none"
        )
    return frame.log["particles/id"][places] if "particles/id" in frame.log else places


def _properties(particles: gsd.hoomd.ParticleData) -> dict[str, Any]:
    types = np.array(particles.types, str).take(particles.typeid, mode="clip")
    properties = {"types": types, "radii": particles.diameter / 2}
    return properties | ({"bodies": particles.body, "has_centres": True} if (particles.body >= 0).any() else {})
