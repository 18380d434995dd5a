"""GSD files from HOOMD-blue."""

import math
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gsd.hoomd
import numpy as np

from eprflow.config.data import AUTO, NONE, Data
from eprflow.errors import EprflowError
from eprflow.reading.frame import NoOrientation, Stack, note, require_size, single_frame

MAGIC = bytes.fromhex("df65" * 4)

# The file layer of GSD: a header points to an index, whose entries point to the chunks.
HEADER = np.dtype([("magic", "<u8"), ("index_at", "<u8"), ("index_length", "<u8")])
ENTRY = np.dtype(
    [("frame", "<u8"), ("rows", "<u8"), ("at", "<u8"), ("columns", "<u4"), ("id", "<u2"), ("type", "u1"), ("", "u1")]
)
BYTES_OF_TYPE = np.array([0, 1, 2, 4, 8, 1, 2, 4, 8, 4, 8, 1], np.uint64)


def _without_cut_frames(path: Path, name: str, folder: Path) -> Path:
    """The file; or, if it ends within a frame, a copy whose index stops before that. GSD's library refuses a cut."""
    size = path.stat().st_size
    header = np.fromfile(path, HEADER, 1)
    if not len(header) or int(header["index_at"][0]) + int(header["index_length"][0]) * ENTRY.itemsize > size:
        raise EprflowError(f"{name}: the file is cut off before the end of its index, so no frame can be found")
    index_at = int(header["index_at"][0])
    index = np.fromfile(path, ENTRY, int(header["index_length"][0]), offset=index_at)
    ends = index["at"] + index["rows"] * index["columns"] * BYTES_OF_TYPE.take(index["type"], mode="clip")
    cut = index["frame"][ends > size]
    if not cut.size:
        return path
    note(f"{name}, frame {cut.min()}: the file is cut off, and the frames from here on were dropped")
    index[index["frame"] >= cut.min()] = 0
    copy = Path(shutil.copyfile(path, folder / "whole.gsd"))
    with copy.open("rb+") as file:
        file.seek(index_at)
        file.write(index.tobytes())
    return copy


def _require_orientations(trajectory: Any, name: str) -> None:
    """A frame omits what equals the default or frame 0, so only a chunk that is missing throughout tells."""
    stored = [n for n in range(len(trajectory)) if trajectory.file.chunk_exists(n, "particles/orientation")]
    if len(trajectory) and not stored:
        raise NoOrientation(f"{name}, frame 0: the orientations are missing: no frame has particles/orientation")
    if len(trajectory) > 1 and stored == [0]:
        raise NoOrientation(
            f"{name}: the orientations are frozen: they are stored in frame 0 alone. Write them in every frame; in"
            " HOOMD, add 'property' to the GSD writer's `dynamic`, and let the particles rotate"
        )


def _logged(trajectory: Any, wanted: tuple[str, ...], what: str, name: str) -> list[str]:
    """The keys of the log whose sum is each particle's force or torque. HOOMD logs one for each `Force`."""
    keys = [chunk.removeprefix("log/") for chunk in trajectory.file.find_matching_chunk_names("log/particles/")]
    if wanted == AUTO:
        net = [key for key in keys if key.endswith((f"/net_{what}", f"/net_{what}s"))]
        return net[:1] or [key for key in keys if key.endswith((f"/{what}", f"/{what}s"))]
    if wanted != NONE and not set(wanted) <= set(keys):
        raise EprflowError(f"{name}: `data.{what}` should name keys of the log, which has {', '.join(keys) or 'none'}")
    return [] if wanted == NONE else list(wanted)


def read(path: Path, name: str, settings: Data, folder: Path) -> Iterator[Stack]:
    """`name` is what messages call the file; `folder` takes a copy, if one is needed."""
    with gsd.hoomd.open(_without_cut_frames(path, name, folder)) as trajectory:
        oriented = settings.orientation != NONE
        if oriented:
            _require_orientations(trajectory, name)
        # Files written by hand often leave every step at 0.
        counted = bool(trajectory.file.find_matching_chunk_names("configuration/step"))
        moving = settings.velocity not in ((), NONE) and trajectory.file.find_matching_chunk_names("particles/velocity")
        if settings.velocity not in ((), NONE, AUTO) and not moving:
            raise EprflowError(
                f"{name}: the velocities are missing; in HOOMD, add 'momentum' to the writer's `dynamic`"
            )
        forces, torques = (_logged(trajectory, getattr(settings, what), what, name) for what in ("force", "torque"))
        previous = math.inf
        for number in range(len(trajectory)):
            where = f"{name}, frame {number}"
            if trajectory.file.chunk_exists(number, "particles/N"):
                require_size(int(trajectory.file.read_chunk(number, "particles/N")[0]), where)
            frame = trajectory[number]
            box, particles = np.asarray(frame.configuration.box, np.float64), frame.particles
            if box[3:].any():
                raise EprflowError(f"{where}: the box is tilted; only rectangular boxes are supported")
            origin = -box[:2] / 2
            step = int(frame.configuration.step) if counted else number
            starts_run, previous = step <= previous, step
            yield single_frame(
                where,
                step=step,
                stepped=counted,
                x=particles.position - [*origin, 0],
                orientation=particles.orientation if oriented else particles.position[:, :0],
                box=box[:2],
                origin=origin,
                ids=frame.log.get("particles/id"),
                types=np.array(particles.types, str).take(particles.typeid, mode="clip") if starts_run else None,
                radii=particles.diameter / 2 if starts_run else None,
                velocity=particles.velocity[:, :2] if moving else None,
                force=sum(frame.log[key][:, :2] for key in forces) if forces else None,
                torque=sum(frame.log[key].reshape(particles.N, -1)[:, -1] for key in torques) if torques else None,
            )
