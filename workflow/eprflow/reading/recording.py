"""A user's files as replicas of equal length, whose frames are checked as they are handed on."""

import contextlib
import itertools
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from eprflow.config.data import AUTO, NONE, Data
from eprflow.errors import EprflowError
from eprflow.physics.geometry import Geometry, wrap
from eprflow.reading import datasets, formats, kinds, orientations, runs
from eprflow.reading.compression import Allowance
from eprflow.reading.frame import Frame, NoOrientation, note
from eprflow.reading.names import Names
from eprflow.reading.spool import Entry, Spool
from eprflow.storage.sources import Limit, matching_files, require_within

LATER_SAMPLES = 3  # frames beyond the first two from which conventions are judged
FEWEST_STEPS = 10  # between frames; with fewer, the file may just be counting frames
MARGIN = 1e-3  # of an open view's size, left free on each side

Source = Limit | xr.Dataset  # the files of `data.path`, within this limit; or a trajectory in their place
Arrays = dict[str, np.ndarray]  # one frame of a store's variables


class Recording:
    def __init__(self, spool: Spool, found: Sequence[runs.Run], settings: Data, physics: Mapping[str, Any]) -> None:
        self.spool, self.settings = spool, settings
        self.replicas = _of_equal_length(found, settings)
        starts = [spool.frame(run.first) for run in found]
        self.names = Names(starts)
        self.slots = _slots([*map(self.names.renumbered, starts)])
        self.first = self._frame(self.replicas[0][0])
        self.oriented = _is_oriented(self.first, physics)
        self.time = np.empty(len(self.replicas[0]))  # filled by reading the first replica

        entries = list(found[0].entries.values())[settings.skip :]
        later = entries[2:][:: -max(len(entries) // LATER_SAMPLES, 1)]
        self.convention = orientations.convention(
            [*map(self._frame, entries[:2] + later)], settings, physics.get("system")
        )
        self.start = _with_the_same_kinds(starts)
        self.open_view = self.first.box is None and "evidence" in physics
        if self.open_view and physics.get("walls"):
            raise EprflowError(f"{settings.path}: has no box for `system.walls`; leave them out, as none need be known")
        if self.open_view:
            self.origin, box = self._view()
            self.geometry = Geometry(box, ("x", "y"))
        else:
            self.origin, self.geometry = self.first.origin, Geometry(self.first.box, kinds.walls(self.first, physics))
        # These are filled by reading too.
        self.turned = np.zeros(len(self.first.x), bool) | (len(self.time) == 1 or not self.oriented)
        self.has_gaps = self.has_torques = False

    @property
    def time_step(self) -> float | None:
        """That of the simulation, once the frames have been read, if the file counts its steps."""
        steps = np.diff([entry.step for entry in self.replicas[0]])
        if not (self.first.stepped and steps.size and steps.min() >= FEWEST_STEPS * self.settings.stride):
            return None
        return float(np.median(np.diff(self.time) / steps))

    @property
    def coordinates(self) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        """Those of a store, once the frames have been read."""
        found: dict[str, Any] = {"time": (("frame",), self.time)}
        if not self.slots:
            found["id"] = ("particle",), self.first.ids
        if self.first.tabled:
            found["step"] = ("replica", "frame"), np.array([[own.step for own in run] for run in self.replicas])
        return found

    def _frame(self, entry: Entry) -> Frame:
        frame = self.names.renumbered(self.spool.frame(entry))
        return frame.with_slots(self.slots) if self.slots else frame

    def _view(self) -> tuple[np.ndarray, np.ndarray]:
        """The corner and the sides of a box that holds every position."""
        low, high = np.full(2, np.inf), np.full(2, -np.inf)
        for entry in itertools.chain(*self.replicas):
            x = self.spool.frame(entry).x[:, :2].astype(float)
            low = np.minimum(low, x.min(0, initial=np.inf, where=np.isfinite(x)))
            high = np.maximum(high, x.max(0, initial=-np.inf, where=np.isfinite(x)))
        if not (high > low).all():
            raise EprflowError(f"{self.settings.path}: the positions do not spread in both x and y")
        margin = MARGIN * (high - low)
        return low - margin, high - low + 2 * margin

    def _arrays(self, frame: Frame, g: np.ndarray | None) -> Arrays:
        x = frame.x[:, :2] - self.origin if self.open_view else frame.x[:, :2]
        parts = {"x": wrap(x, self.geometry.periods), "g": g, "p": frame.velocity}
        parts |= {"force": frame.force, "torque": frame.torque}
        arrays = {name: np.array(part, np.float32) for name, part in parts.items() if part is not None}
        absent = _absent(frame)
        for part in arrays.values():
            part[absent] = np.nan
        self.has_gaps |= bool(absent.any())
        self.has_torques |= frame.torque is not None and bool(frame.torque[~absent].any())
        return arrays if frame.tracks is None else arrays | {"track": frame.tracks.astype(np.int64)}

    def frames(self, replica: int) -> Iterator[Arrays]:
        """Read the first replica first."""
        entries, times = self.replicas[replica], []
        first, turning = self._frame(entries[0]), orientations.Turning(len(self.turned))
        for number, entry in enumerate(entries):
            frame = self._frame(entry) if number else first
            _require_same(frame, self.first)
            _require_flat(frame)
            g = None
            if self.oriented:
                g = orientations.planar(frame, self.convention, first, alone=len(entries) == 1)
                g = g * [1, -1] if self.settings.mirrored else g
                turning.see(g)
            times.append(frame.step * self.settings.dt if frame.time is None else frame.time)
            if number and not times[-1] > times[-2]:
                raise EprflowError(f"{frame.where}: time runs backwards, from {times[-2]:g} to {times[-1]:g}")
            yield self._arrays(frame, g)
        self.turned |= turning.turned
        if len(entries) > 1 and self.oriented:
            turning.require(frame.where, self.has_gaps)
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
    settings: Data, physics: Mapping[str, Any], source: Source, scratch: Path | None = None
) -> Iterator[Recording]:
    """Parse each file once. Until the block ends its frames are kept under `scratch`, or in the temporary folder."""
    settings = _as_needed(settings, physics)
    with contextlib.closing(Spool(scratch)) as spool:
        found = [piece for own in _parsed(settings, source, scratch) for piece in runs.pieces(*own, spool)]
        data = Recording(spool, runs.replicas(found, spool, settings.run), settings, physics)
        _require_recorded(data.first, physics)
        yield data


def _parsed(settings: Data, source: Source, scratch: Path | None) -> Iterator[tuple[Path, Iterator[Frame]]]:
    if isinstance(source, xr.Dataset):
        yield Path(settings.path), datasets.frames(source, settings)
        return
    if not (files := matching_files(settings.path)):
        raise EprflowError(f"no file matches {settings.path}")
    require_within(settings.path, source)
    allowance = Allowance(source)
    for file in files:
        yield file, formats.read(file, settings, allowance, scratch)


def _as_needed(settings: Data, physics: Mapping[str, Any]) -> Data:
    """Read what the system needs, under its usual names if the settings have no others."""
    needed = {"velocity": AUTO} if physics.get("mass") else {}
    if physics.get("evidence") == "recorded":
        needed["force"] = AUTO
    if physics.get("evidence") in ("recorded", "velocities") and physics.get("system") == "abp":
        needed["torque"] = AUTO
    needed = {key: names for key, names in needed.items() if not getattr(settings, key)}
    return settings.model_copy(update=needed | ({"orientation": NONE} if physics.get("system") == "tracer" else {}))


def _require_recorded(frame: Frame, physics: Mapping[str, Any]) -> None:
    if physics.get("mass") and frame.velocity is None:
        raise EprflowError(
            f"{frame.where}: the velocities are missing: expected the columns vx vy, `p`, or those in `data.velocity`."
            " In HOOMD, add 'momentum' to the writer's `dynamic`"
        )
    if physics.get("evidence") == "recorded" and frame.force is None:
        raise EprflowError(
            f"{frame.where}: the forces are missing: expected the columns fx fy, `force`, forces in HOOMD's log, or"
            " those in `data.force`"
        )


def _is_oriented(frame: Frame, physics: Mapping[str, Any]) -> bool:
    if not frame.orientation.shape[1] and physics.get("system") not in (None, "tracer"):
        raise NoOrientation(
            f"{frame.where}: the orientations are missing. Name them in `data.orientation`, or take the kind `tracer`"
        )
    return bool(frame.orientation.shape[1])


def _slots(starts: Sequence[Frame]) -> int:
    """How many slots every frame gets, if particles come and go or tables differ in their ids; or else 0."""
    others = any(frame.tabled and not np.array_equal(frame.ids, starts[0].ids) for frame in starts)
    if not others and all(frame.tracks is None for frame in starts):
        return 0
    if len({len(frame.x) for frame in starts}) > 1 and any(frame.types is not None for frame in starts):
        raise EprflowError(f"{starts[0].where}: tracks of several types cannot be joined with those of other files")
    return max(len(frame.x) for frame in starts)


def _absent(frame: Frame) -> np.ndarray:
    if not frame.gaps:
        return np.zeros(len(frame.x), bool)
    return np.isnan(np.column_stack([frame.x[:, :2], frame.orientation])).any(-1)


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
    return max(starts, key=lambda frame: len(frame.x))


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
    if any(
        (getattr(frame, name) is None) != (getattr(first, name) is None) for name in ("velocity", "force", "torque")
    ):
        raise EprflowError(
            f"{frame.where}: does not record the same of velocities, forces and torques as {first.where}"
        )
    if bool(frame.orientation.shape[1]) != bool(first.orientation.shape[1]):
        raise EprflowError(f"{frame.where}: only one of this and {first.where} has orientations")
    if (frame.box is None) != (first.box is None):
        raise EprflowError(f"{frame.where}: only one of this and {first.where} has a box")
    if frame.box is not None and first.box is not None:
        if not (np.isfinite(frame.box).all() and (frame.box > 0).all()):
            raise EprflowError(f"{frame.where}: the box has sides {frame.box.tolist()}, which should be positive")
        if not np.allclose(frame.box, first.box, rtol=1e-6, atol=0):
            raise EprflowError(f"{frame.where}: the box changes from {first.box.tolist()} to {frame.box.tolist()}")


def _require_flat(frame: Frame) -> None:
    frame = frame.rows(np.flatnonzero(~_absent(frame))) if frame.gaps else frame
    x, measured = frame.x, (frame.x, frame.orientation, frame.velocity, frame.force, frame.torque)
    if not (all(np.isfinite(part).all() for part in measured if part is not None)):
        raise EprflowError(f"{frame.where}: holds NaN or infinite values")
    if x.shape[1] == 3 and len(x) and np.ptp(x[:, 2]) > 1e-6 * max(np.ptp(x[:, :2]), 1e-30):
        raise EprflowError(f"{frame.where}: the data are 3D (z varies); only 2D systems are supported")
