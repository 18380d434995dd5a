"""Putting the frames of many files in order, as runs: histories of one system, with one frame for each timestep.

A file is cut into pieces wherever its timestep fails to advance. Pieces with different particles under the same
timesteps were written by different processors, and are joined. Each piece then restarts a run from a frame that both
have, continues a run from another file, or begins a new run.
"""

import array
import bisect
import dataclasses
import functools
import itertools
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from eprflow.errors import EprflowError
from eprflow.reading.files import DiskList
from eprflow.reading.stacks import (
    PER_FRAME,
    PER_FRAME_AND_PARTICLE,
    PER_PARTICLE,
    Stack,
    frames_in_a_stack,
    note,
    require_size,
)
from eprflow.storage.sources import name_parts

PRINTED = 1e-4  # the relative difference that printing a frame twice may cause
MOST_GATHERED = 128  # single frames that are put into one stack


class ParsedFrames:
    """The frames of all files, numbered as they are added. They wait on disk until their order is known."""

    def __init__(self, folder: Path | None) -> None:
        self._stacks: DiskList[Stack] = DiskList(folder)
        self._load = functools.lru_cache(maxsize=1)(self._stacks.__getitem__)
        self._bounds = [0]  # the numbers at which the stacks start and end
        self._heights: set[float] = set()  # the least and greatest z of each stack, until two differ
        self.close = self._stacks.close

    def __len__(self) -> int:
        return self._bounds[-1]

    @property
    def z_varies(self) -> bool:
        """Whether any two positions differ in z. If none do, a 2D import saves a pass over the frames."""
        return len(self._heights) > 1

    def append(self, stack: Stack) -> None:
        self._stacks.append(stack)
        self._bounds.append(len(self) + stack.n_frames)
        z = stack.x[..., 2:]
        if not self.z_varies and (z := z[np.isfinite(z)]).size:
            self._heights |= {float(z.min()), float(z.max())}

    def as_written(self, numbers: np.ndarray) -> Stack:
        """Return as many of the first of these frames as lie in one stack, with the particles in the file's order."""
        index = bisect.bisect_right(self._bounds, numbers[0]) - 1
        first, end = self._bounds[index : index + 2]
        rows = numbers[: end - first] - first
        elsewhere = np.flatnonzero((rows < 0) | (rows >= end - first))
        return self._load(index).take_frames(rows[: elsewhere[0]] if elsewhere.size else rows)

    def frame(self, number: int) -> Stack:
        """Return one frame, with the particles in order of their ids."""
        return _by_id(self.as_written(np.array([number])))

    def stacks(self, numbers: np.ndarray) -> Iterator[Stack]:
        """Yield these frames in stacks, with the particles in order of their ids."""
        for _, alike in itertools.groupby(self._sorted_stacks(numbers), _form):
            for first in alike:
                most = min(frames_in_a_stack(first.n_particles), MOST_GATHERED) if first.n_frames == 1 else 1
                frames = [first, *itertools.islice(alike, most - 1)]  # noqa: B031 (each call takes the next ones)
                yield first if len(frames) == 1 else _stacked(frames)

    def _sorted_stacks(self, numbers: np.ndarray) -> Iterator[Stack]:
        while len(numbers):
            stack = self.as_written(numbers)
            yield _by_id(stack)
            numbers = numbers[stack.n_frames :]


def _by_id(stack: Stack) -> Stack:
    """Sort the particles. Consecutive ids, which are the usual ones, need no comparisons."""
    ids = stack.ids
    require_size(stack.n_particles, stack.where)
    if ids is None:
        return stack._replace(ids=np.arange(stack.n_particles))
    order = np.full(len(ids), -1)
    if ids.dtype.kind == "i" and int(ids.max()) - int(ids.min()) == len(ids) - 1:
        order[ids - ids.min()] = np.arange(len(ids))
    return stack.take_particles(order if order.min() >= 0 else np.argsort(ids, kind="stable"))


def _form(stack: Stack) -> tuple[object, ...]:
    """Return what single frames must have in common to share a stack."""
    shapes = [(name, values.shape, values.dtype) for name, values in stack.arrays(*PER_FRAME).items()]
    constant = [values.tobytes() for values in stack.arrays("ids", "origin", "bonds").values()]
    return shapes, constant, stack.replica, stack.bounded, stack.gaps


def _stacked(frames: Sequence[Stack]) -> Stack:
    names = frames[0].arrays(*PER_FRAME)
    parts: dict[str, Any] = {name: np.concatenate([getattr(frame, name) for frame in frames]) for name in names}
    parts["label"] = np.array([frame.where for frame in frames], object)
    return frames[0]._replace(**parts)


@dataclasses.dataclass(eq=False)
class Run:
    """Frames of one system in order of their timesteps. Until it has been joined with others, it is called a piece."""

    file: Path  # that of the latest frames
    where: str  # the first frame, for messages
    place: int  # the number of pieces that precede the first one in its file
    replica: int | None  # set if the run is known to be independent of all others
    numbers: np.ndarray  # of the frames among the `ParsedFrames`
    steps: np.ndarray
    joints: set[float] = dataclasses.field(default_factory=set)  # the steps at which later pieces were joined

    def latest(self, step: float) -> int:
        """Return the place of the last frame up to this step, or -1 if the run starts later."""
        return int(self.steps.searchsorted(step, "right")) - 1

    def has_step(self, step: float) -> bool:
        return self.steps[self.latest(step)] == step

    def go_on_with(self, piece: "Run") -> None:
        """Append a piece, which replaces the frames from its first step on."""
        if self.has_step(piece.steps[0]):
            note(
                f"{piece.where}: the timestep is repeated, as after a restart. The frames from here on replace the"
                " earlier frames of the same timesteps"
            )
        kept = self.steps.searchsorted(piece.steps[0])
        self.numbers = np.append(self.numbers[:kept], piece.numbers)
        self.steps = np.append(self.steps[:kept], piece.steps)
        self.file = piece.file
        if len(piece.steps) > 1:
            self.joints.add(piece.steps[0])


def pieces(file: Path, stacks: Iterable[Stack], frames: ParsedFrames) -> list[Run]:
    """Append a file's stacks to `frames`, and cut them wherever the replica changes or time does not advance."""
    beginnings: list[tuple[int, str, int, int | None]] = []  # each piece's first frame, `where`, place and replica
    offset, place, replica = len(frames), 0, None
    steps = array.array("d")  # it grows in place, unlike NumPy's arrays
    for stack in stacks:
        if not (finite := np.isfinite(stack.step)).all():
            frame = stack.take_frames([int(finite.argmin())])
            raise EprflowError(f"{frame.where}: the time is {frame.step[0]}")
        if not steps or stack.replica != replica:
            place, replica = 0, stack.replica
        previous = np.append(steps[-1] if place else np.inf, stack.step[:-1])
        for start in np.flatnonzero(stack.step <= previous).tolist():
            beginnings.append((len(steps) + start, stack.take_frames([start]).where, place, replica))
            place += 1
        steps.frombytes(stack.step.astype(float).tobytes())
        frames.append(stack)
    ends = [*(beginning[0] for beginning in beginnings), len(steps)][1:]
    numbers = np.arange(offset, len(frames), dtype=np.int32)
    return [
        Run(file, where, place, replica, numbers[start:end], np.frombuffer(steps)[start:end])
        for (start, where, place, replica), end in zip(beginnings, ends, strict=True)
    ]


def names(runs: Sequence[Run]) -> list[str]:
    """Return each run's file, without the folders that all share, and its movie's label if it has one."""
    folder = os.path.commonpath([run.file.parent for run in runs])
    return [run.where.split(", frame ")[0].removeprefix(folder + os.sep) for run in runs]


def replicas(all_pieces: Sequence[Run], frames: ParsedFrames, choice: str | None) -> list[Run]:
    """Return the independent runs among the pieces, in the order of their files. `choice` is `data.run`."""
    simultaneous, by_file = defaultdict(list), defaultdict(list)
    for piece in all_pieces:
        simultaneous[piece.place, piece.steps[0], piece.replica].append(piece)
    wholes = [_joined(shares, frames) for group in simultaneous.values() for shares in _share_groups(group, frames)]
    for piece in sorted(wholes, key=lambda piece: piece.place):
        by_file[piece.file, piece.replica].append(piece)
    chosen = [run for group in by_file.values() for run in _within_file(group, frames, choice)]
    runs = [run for run in chosen if run.replica is not None]
    runs += _across_files([run for run in chosen if run.replica is None], frames)
    order = {file: number for number, file in enumerate(dict.fromkeys(piece.file for piece in all_pieces))}
    return sorted(runs, key=lambda run: order[run.file])


def _share_groups(simultaneous: list[Run], frames: ParsedFrames) -> list[list[Run]]:
    """Group pieces that start at one timestep, so that the processors' shares in each group make up the system."""
    if len(simultaneous) == 1:
        return [simultaneous]
    listed = {piece: frames.as_written(piece.numbers[:1]).ids for piece in simultaneous}
    ids = {piece: np.empty(0) if values is None else values for piece, values in listed.items()}

    def are_shares(groups: Sequence[Sequence[Run]]) -> bool:
        wholes = [np.sort(np.concatenate([ids[piece] for piece in group])) for group in groups]
        return wholes[0].size > 0 and all(np.diff(whole).all() and np.array_equal(whole, wholes[0]) for whole in wholes)

    if are_shares([simultaneous]):
        return [simultaneous]
    # Among several runs, the files of one run have the same name but for the processor's number.
    names = {piece: name_parts(piece.file) for piece in simultaneous}
    for place in reversed(range(max(map(len, names.values())))):
        groups = defaultdict(list)
        for piece, name in names.items():
            groups[(*name[:place], *name[place + 1 :])].append(piece)
        if len(groups) < len(simultaneous) and are_shares(list(groups.values())):
            return list(groups.values())
    return [[piece] for piece in simultaneous]


def _joined(shares: Sequence[Run], frames: ParsedFrames) -> Run:
    """Return one piece with the particles of all shares. The joined frames are appended to `frames`."""
    if len(shares) == 1:
        return shares[0]
    steps = min((share.steps for share in shares), key=len)
    for share in shares:
        if not np.array_equal(share.steps[: len(steps)], steps):
            raise EprflowError(f"{share.file} holds a share of the particles, but not the other files' timesteps")
    if any(len(share.steps) > len(steps) for share in shares):
        note(f"{shares[0].file}: the processors' files differ in length; only their {len(steps)} common frames count")
    first = len(frames)
    while (done := len(frames) - first) < len(steps):
        parts = [frames.as_written(share.numbers[done : len(steps)]) for share in shares]
        length = min(frames_in_a_stack(sum(part.n_particles for part in parts)), *(part.n_frames for part in parts))
        frames.append(_side_by_side([part.take_frames(range(length)) for part in parts]))
    return dataclasses.replace(shares[0], numbers=np.arange(first, len(frames)), steps=steps)


def _side_by_side(parts: Sequence[Stack]) -> Stack:
    filled = [part for part in parts if part.n_particles] or parts[:1]
    first = filled[0]
    for part in filled:
        if not (np.array_equal(part.box, first.box) and np.array_equal(part.origin, first.origin)):
            raise EprflowError(f"{part.where} has other particles than {first.where}, and another box too")
    fields: dict[str, Any] = {}
    for axis, names in ((0, PER_PARTICLE), (1, PER_FRAME_AND_PARTICLE)):
        for name in names:
            shares = [getattr(part, name) for part in filled]
            fields[name] = None if any(share is None for share in shares) else np.concatenate(shares, axis)
    if bonds := [part.bonds for part in filled if part.bonds is not None]:
        fields["bonds"] = np.concatenate(bonds)
    return first._replace(**fields)


def _are_equal(a: Stack, b: Stack) -> bool:
    """Return whether two frames are the same, up to the digits that were printed."""
    if a.x.shape != b.x.shape or a.orientation_width != b.orientation_width:
        return False
    apart = a.nearest_images(a.x.astype(float) - b.x)  # a restart moves particles that had left the box back into it
    if not np.abs(apart).max() <= PRINTED * np.abs(a.x).max():
        return False
    return a.orientation is None or np.allclose(a.orientation, b.orientation, rtol=PRINTED, atol=PRINTED)


def _restarts(piece: Run, run: Run, frames: ParsedFrames) -> bool:
    """Return whether `piece` takes `run` up again from a frame that both have."""

    def agree(step: float) -> bool:
        return run.has_step(step) and _are_equal(*(frames.frame(r.numbers[r.latest(step)]) for r in (piece, run)))

    start = piece.steps[0]
    if not agree(start):
        return False
    # With one frame in each file, nothing tells a copy from an independent run with the same start.
    if len(run.steps) == len(piece.steps) == 1:
        return run.file == piece.file
    # Independent runs often share their first frame, as do several runs that branch from the end of another.
    if start == run.steps[0] or start in run.joints:
        return agree(piece.steps[piece.latest(run.steps[-1])])
    return True


def _within_file(file_pieces: Sequence[Run], frames: ParsedFrames, choice: str | None) -> list[Run]:
    """Join the restarts within one file, and return the runs that `data.run` chooses."""
    runs = [file_pieces[0]]
    for piece in file_pieces[1:]:
        if _restarts(piece, runs[-1], frames):
            runs[-1].go_on_with(piece)
        else:
            runs.append(piece)
    if choice is None and len(runs) > 1:
        raise EprflowError(
            f"{runs[1].where}: time runs backwards or stands still after timestep {runs[0].steps[-1]:.15g}, and the"
            f" frames differ: the file holds {len(runs)} runs, as after `reset_timestep`. Set `data.run` to last,"
            " first or a number, or to all if the runs are replicas"
        )
    if choice is None or choice == "all":
        return [dataclasses.replace(run, replica=run.place) for run in runs] if len(runs) > 1 else runs
    number = {"first": 1, "last": len(runs)}.get(choice) or int(choice)
    if number > len(runs):
        raise EprflowError(f"{file_pieces[0].file}: `data.run` is {number}, but the file holds only {len(runs)}")
    return [runs[number - 1]]


def _across_files(file_pieces: Sequence[Run], frames: ParsedFrames) -> list[Run]:
    """Join each piece to a run that it restarts or follows. Of several, take that with the most similar file name."""
    runs: list[Run] = []
    for piece in sorted(file_pieces, key=lambda piece: piece.steps[0]):
        earlier = [run for run in runs if _restarts(piece, run, frames)]
        earlier = earlier or [run for run in runs if run.steps[-1] < piece.steps[0]]
        if not earlier:
            runs.append(piece)
            continue
        pairs = [itertools.zip_longest(name_parts(piece.file), name_parts(run.file)) for run in earlier]
        distances = [sum(1 for a, b in parts if a != b) for parts in pairs]
        closest = [run for run, distance in zip(earlier, distances, strict=True) if distance == min(distances)]
        if len(closest) > 1:
            names = " or ".join(str(run.file) for run in closest[:3])
            raise EprflowError(f"{piece.file} could continue {names}: put each run's files in a separate folder")
        closest[0].go_on_with(piece)
    return runs
