"""A user's files as replicas of equal length, whose frames are checked as they are handed on."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from eprflow.config.data import Data
from eprflow.errors import EprflowError
from eprflow.physics.geometry import Geometry, wrap
from eprflow.physics.state import State
from eprflow.reading import formats, kinds, orientations, runs
from eprflow.reading.compression import Allowance
from eprflow.reading.frame import Frame, note
from eprflow.reading.spool import Entry, Spool
from eprflow.storage.sources import Limit, matching_files, require_within

LATER_SAMPLES = 3  # frames beyond the first two from which conventions are judged


class Recording:
    def __init__(self, spool: Spool, found: Sequence[runs.Run], settings: Data, physics: Mapping[str, Any]) -> None:
        self.spool, self.settings = spool, settings
        self.replicas = _of_equal_length(found, settings)
        self.first = spool.frame(self.replicas[0][0])
        self.time = np.empty(len(self.replicas[0]))  # filled by reading the first replica

        entries = list(found[0].entries.values())[settings.skip :]
        later = entries[2:][:: -max(len(entries) // LATER_SAMPLES, 1)]
        self.convention = orientations.convention(
            [*map(spool.frame, entries[:2] + later)], settings, physics.get("system")
        )
        self.start = _with_the_same_kinds([spool.frame(run.first) for run in found])
        self.geometry = Geometry(self.first.box, kinds.walls(self.first, physics))
        self.turned = np.zeros(len(self.first.x), bool) | (len(self.time) == 1)  # filled by reading too

    def states(self, replica: int) -> Iterator[State]:
        """Read the first replica first."""
        entries, times = self.replicas[replica], []
        first = self.spool.frame(entries[0])
        for number, entry in enumerate(entries):
            frame = self.spool.frame(entry) if number else first
            _require_same(frame, self.first)
            _require_flat(frame)
            g = orientations.planar(frame, self.convention, first, alone=len(entries) == 1)
            if not number:
                turning = orientations.Turning(g)
            turning.see(g)
            times.append(frame.step * self.settings.dt if frame.time is None else frame.time)
            if number and not times[-1] > times[-2]:
                raise EprflowError(f"{frame.where}: time runs backwards, from {times[-2]:g} to {times[-1]:g}")
            state = State(wrap(frame.x[:, :2], self.geometry.periods), g.astype(np.float32))
            yield state if frame.velocity is None else state.replace(p=np.float32(frame.velocity))
        self.turned |= turning.turned
        if len(entries) > 1:
            turning.require(frame.where)
        self._keep_time(replica, np.array(times, float), first)

    def _keep_time(self, replica: int, time: np.ndarray, first: Frame) -> None:
        if replica:
            if not np.allclose(np.diff(time), np.diff(self.time), rtol=1e-4, atol=0):
                raise EprflowError(f"{first.where}: the frames are spaced otherwise than in {self.first.where}")
            return
        self.time = time
        by_steps = np.diff([entry.step for entry in self.replicas[0]]) * self.settings.dt
        if self.settings.dt != 1 and not np.allclose(np.diff(time), by_steps, rtol=1e-4, atol=0):
            note(f"{first.where}: the file's own times were taken, which disagree with `data.dt`")


@contextlib.contextmanager
def recording(
    settings: Data, physics: Mapping[str, Any], limit: Limit, scratch: Path | None = None
) -> Iterator[Recording]:
    """Parse each file once. Until the block ends its frames are kept under `scratch`, or in the temporary folder."""
    if physics.get("mass") and not settings.velocity:
        settings = settings.model_copy(update={"velocity": ("vx", "vy")})
    files = matching_files(settings.path)
    if not files:
        raise EprflowError(f"no file matches {settings.path}")
    require_within(settings.path, limit)
    allowance, found = Allowance(limit), []
    with contextlib.closing(Spool(scratch)) as spool:
        for file in files:
            found += runs.pieces(file, formats.read(file, settings, allowance, scratch), spool)
        yield Recording(spool, runs.replicas(found, spool, settings.run), settings, physics)


def _of_equal_length(found: Sequence[runs.Run], settings: Data) -> list[list[Entry]]:
    selected = [list(run.entries.values())[settings.skip :: settings.stride] for run in found]
    lengths = [len(entries) for entries in selected]
    if not any(lengths):
        skipped = f" beyond the {settings.skip} skipped" if settings.skip else ""
        raise EprflowError(f"{settings.path}: holds no whole frame{skipped}")
    shortest = found[int(np.argmin(lengths))].where
    spread = f"{settings.path}: its {len(found)} runs have {min(lengths)} to {max(lengths)} frames"
    if 2 * min(lengths) < max(lengths):
        raise EprflowError(f"{spread}, too unequal for replicas. Leave out the one that starts at {shortest}")
    if min(lengths) < max(lengths):
        note(f"{spread}; all were cut to the shortest")
    if len(found) > 1 and found[0].replica is None:
        note(f"{settings.path}: holds {len(found)} different runs, which were taken as replicas")
    return [entries[: min(lengths)] for entries in selected]


def _with_the_same_kinds(starts: Sequence[Frame]) -> Frame:
    """The first of the runs' first frames, which are the ones that hold types and radii."""
    for frame in starts:
        same_size = len(frame.x) == len(starts[0].x)
        if same_size and not all(np.array_equal(getattr(frame, n), getattr(starts[0], n)) for n in ("types", "radii")):
            raise EprflowError(
                f"{frame.where}: the particles' types or radii differ from those in {starts[0].where}, so the runs"
                " cannot be replicas. Analyse each on its own"
            )
    return starts[0]


def _require_same(frame: Frame, first: Frame) -> None:
    if len(frame.x) != len(first.x):
        raise EprflowError(
            f"{frame.where}: the number of particles changes from {len(first.x)} to {len(frame.x)}."
            " If each processor wrote a file, dump `id` too, and name all the files with a glob"
        )
    if (frame.ids[1:] == frame.ids[:-1]).any():
        raise EprflowError(f"{frame.where}: a particle id appears twice")
    if not np.array_equal(frame.ids, first.ids):
        raise EprflowError(f"{frame.where}: the particle ids differ from those of the first frame")
    if frame.bounded != first.bounded:
        axes = " and ".join(frame.bounded or first.bounded)
        raise EprflowError(f"{frame.where}: the box is not periodic in {axes} in only one of this and the first frame")
    if (frame.box is None) != (first.box is None):
        raise EprflowError(f"{frame.where}: only one of this and {first.where} has a box")
    if frame.box is not None and first.box is not None:
        if not (np.isfinite(frame.box).all() and (frame.box > 0).all()):
            raise EprflowError(f"{frame.where}: the box has sides {frame.box.tolist()}, which should be positive")
        if not np.allclose(frame.box, first.box, rtol=1e-6, atol=0):
            raise EprflowError(f"{frame.where}: the box changes from {first.box.tolist()} to {frame.box.tolist()}")


def _require_flat(frame: Frame) -> None:
    x = frame.x
    if not (all(np.isfinite(part).all() for part in (x, frame.orientation, frame.velocity) if part is not None)):
        raise EprflowError(f"{frame.where}: holds NaN or infinite values")
    if x.shape[1] == 3 and np.ptp(x[:, 2]) > 1e-6 * max(np.ptp(x[:, :2]), 1e-30):
        raise EprflowError(f"{frame.where}: the data are 3D (z varies); only 2D systems are supported")
