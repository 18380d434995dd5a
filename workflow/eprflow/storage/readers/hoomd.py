"""GSD files from HOOMD-blue."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import gsd.hoomd
import numpy as np

from eprflow.errors import EprflowError
from eprflow.storage.readers.frame import Frame, require_size


def read(path: Path, orientation: Sequence[str]) -> Iterator[Frame]:
    with gsd.hoomd.open(path) as trajectory:
        # Files written by hand often leave every step at 0.
        counted = bool(trajectory.file.find_matching_chunk_names("configuration/step"))
        # A frame omits what equals the default or frame 0, so only a chunk that is missing throughout tells.
        turns = any(trajectory.file.chunk_exists(n, "particles/orientation") for n in range(len(trajectory)))
        for number in range(len(trajectory)):
            where = f"{path}, frame {number}"
            if trajectory.file.chunk_exists(number, "particles/N"):
                require_size(int(trajectory.file.read_chunk(number, "particles/N")[0]), where)
            if not turns:
                raise EprflowError(f"{where}: the orientations are missing: no frame has particles/orientation")
            frame = trajectory[number]
            box = np.asarray(frame.configuration.box, np.float64)
            if box[3:].any():
                raise EprflowError(f"{where}: the box is tilted; only rectangular boxes are supported")
            origin = -box[:2] / 2
            ids = frame.log.get("particles/id")
            step = int(frame.configuration.step) if counted else number
            yield Frame(
                where, step, frame.particles.position - [*origin, 0], frame.particles.orientation, box[:2], origin, ids
            )


def first_step(path: Path) -> float:
    with gsd.hoomd.open(path) as trajectory:
        return int(trajectory[0].configuration.step) if len(trajectory) else np.inf
