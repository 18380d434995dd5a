"""From the frames of many files to runs: histories of one system, each with one frame to a timestep.

A file is cut into pieces wherever its timestep fails to advance. Pieces with different particles under the same
timesteps are the shares of processors, and are joined. Each piece then restarts a run from a frame that both have,
continues one from another file, or begins a run of its own.
"""

import dataclasses
import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from eprflow.errors import EprflowError
from eprflow.physics.geometry import minimum_image
from eprflow.reading.frame import Frame, note
from eprflow.reading.spool import Entry, Spool
from eprflow.storage.sources import name_parts

PRINTED = 1e-4  # the relative difference that printing a frame twice may cause


@dataclasses.dataclass(eq=False)
class Run:
    file: Path  # that of its latest frames
    where: str  # its first frame, for messages
    number: int  # how many pieces came before its first in that file
    replica: int | None  # set where it is known to be independent of all others
    entries: dict[float, Entry] = dataclasses.field(default_factory=dict)  # by step, in order
    joints: set[float] = dataclasses.field(default_factory=set)  # the steps at which later pieces were joined

    @property
    def first(self) -> Entry:
        return next(iter(self.entries.values()))

    @property
    def last_step(self) -> float:
        return next(reversed(self.entries))

    def go_on_with(self, piece: "Run") -> None:
        """What this run held from the first step of `piece` on is superseded."""
        if piece.first.step in self.entries:
            note(
                f"{piece.where}: a repeated timestep, as after a restart, was taken once, and what followed it replaced"
            )
        while self.entries and self.last_step >= piece.first.step:
            self.entries.popitem()
        self.entries |= piece.entries
        self.file = piece.file
        if len(piece.entries) > 1:
            self.joints.add(piece.first.step)


def pieces(file: Path, frames: Iterable[Frame], spool: Spool) -> list[Run]:
    found: list[Run] = []
    for frame in frames:
        if not np.isfinite(frame.step):
            raise EprflowError(f"{frame.where}: the time is {frame.step}")
        same_replica = bool(found) and frame.replica == found[-1].replica
        if not (same_replica and frame.step > found[-1].last_step):
            found.append(Run(file, frame.where, found[-1].number + 1 if same_replica else 0, frame.replica))
        found[-1].entries[frame.step] = spool.add(frame)
    return found


def _distance(a: Path, b: Path) -> int:
    """The words and numbers in which two names differ."""
    return sum(mine != yours for mine, yours in itertools.zip_longest(name_parts(a), name_parts(b)))


def _shares(together: Sequence[Run], spool: Spool) -> list[list[Run]]:
    """Pieces that start at one timestep, in groups that each make up the whole system."""
    listed = {piece: spool.get(piece.first.parts[0]).ids for piece in together}
    ids = {piece: np.empty(0) if own is None else own for piece, own in listed.items()}

    def are_shares(groups: Sequence[Sequence[Run]]) -> bool:
        wholes = [np.sort(np.concatenate([ids[piece] for piece in group])) for group in groups]
        return wholes[0].size > 0 and all(np.diff(whole).all() and np.array_equal(whole, wholes[0]) for whole in wholes)

    if are_shares([together]):
        return [list(together)]
    # Among several runs, the files of one have the same name but for the processor's number.
    names = {piece: name_parts(piece.file) for piece in together}
    for place in reversed(range(max(map(len, names.values())))):
        groups = defaultdict(list)
        for piece, name in names.items():
            groups[(*name[:place], *name[place + 1 :])].append(piece)
        if len(groups) < len(together) and are_shares(list(groups.values())):
            return list(groups.values())
    return [[piece] for piece in together]


def _joined(shares: Sequence[Run]) -> Run:
    steps = min((list(share.entries) for share in shares), key=len)
    for share in shares:
        if list(share.entries)[: len(steps)] != steps:
            raise EprflowError(f"{share.file} holds a share of the particles, but not the others' timesteps")
    if any(len(share.entries) > len(steps) for share in shares):
        note(f"{shares[0].file}: the processors' files differ in length; the {len(steps)} frames in all were taken")
    parts = {step: tuple(part for share in shares for part in share.entries[step].parts) for step in steps}
    return dataclasses.replace(shares[0], entries={step: Entry(step, own) for step, own in parts.items()})


def _across_processors(found: Iterable[Run], spool: Spool) -> Iterator[Run]:
    starts = defaultdict(list)
    for piece in found:
        starts[piece.number, piece.first.step, piece.replica].append(piece)
    for together in starts.values():
        yield from together if len(together) == 1 else map(_joined, _shares(together, spool))


def _alike(a: Frame, b: Frame) -> bool:
    if a.x.shape != b.x.shape or a.orientation.shape != b.orientation.shape:
        return False
    # A restart moves the particles that had just left the box back into it.
    apart = minimum_image(a.x[:, :2].astype(float) - b.x[:, :2], a.box)
    near = np.abs(apart).max() <= PRINTED * np.abs(a.x).max()
    return bool(near) and np.allclose(a.orientation, b.orientation, rtol=PRINTED, atol=PRINTED)


def _restarts(piece: Run, run: Run, spool: Spool) -> bool:
    """Whether `piece` takes `run` up again from a frame that both have."""

    def agree(step: float) -> bool:
        return step in run.entries and _alike(spool.frame(piece.entries[step]), spool.frame(run.entries[step]))

    start = piece.first.step
    if not agree(start):
        return False
    if len(run.entries) == len(piece.entries) == 1:  # with a file to a frame, nothing tells a copy from a sibling
        return run.file == piece.file
    # Independent runs often share their first frame, as do several that branch from the end of another.
    if start == run.first.step or start in run.joints:
        return agree(max(step for step in piece.entries if step <= run.last_step))
    return True


def _within_file(own: Sequence[Run], spool: Spool, choice: str | None) -> list[Run]:
    """Of the runs that follow one another in one file, those that `data.run` asks for."""
    runs = [own[0]]
    for piece in own[1:]:
        if _restarts(piece, runs[-1], spool):
            runs[-1].go_on_with(piece)
        else:
            runs.append(piece)
    if choice is None and len(runs) > 1:
        raise EprflowError(
            f"{runs[1].where}: time runs backwards or stands still after timestep {runs[0].last_step}, and the frames"
            f" differ: the file holds {len(runs)} runs, as after `reset_timestep`. Set `data.run` to last, first or"
            " a number, or to all if they are replicas"
        )
    if choice is None or choice == "all":
        return [dataclasses.replace(run, replica=run.number) for run in runs] if len(runs) > 1 else runs
    number = {"first": 1, "last": len(runs)}.get(choice) or int(choice)
    if number > len(runs):
        raise EprflowError(f"{own[0].file}: `data.run` is {number}, but the file holds only {len(runs)}")
    return [runs[number - 1]]


def _nearest(piece: Run, candidates: Sequence[Run]) -> Run:
    distances = [_distance(run.file, piece.file) for run in candidates]
    least = min(distances)
    best = [run for run, distance in zip(candidates, distances, strict=True) if distance == least]
    if len(best) > 1:
        names = " or ".join(str(run.file) for run in best[:3])
        raise EprflowError(f"{piece.file} could continue {names}: put each run's files in a folder of its own")
    return best[0]


def _across_files(found: Sequence[Run], spool: Spool) -> list[Run]:
    runs: list[Run] = []
    for piece in sorted(found, key=lambda piece: piece.first.step):
        earlier = [run for run in runs if _restarts(piece, run, spool)]
        earlier = earlier or [run for run in runs if run.last_step < piece.first.step]
        if earlier:
            _nearest(piece, earlier).go_on_with(piece)
        else:
            runs.append(piece)
    return runs


def replicas(found: Sequence[Run], spool: Spool, choice: str | None) -> list[Run]:
    """The independent runs among the pieces of all files, in the order of the files."""
    order = {file: number for number, file in enumerate(dict.fromkeys(piece.file for piece in found))}
    by_file = defaultdict(list)
    for piece in sorted(_across_processors(found, spool), key=lambda piece: piece.number):
        by_file[piece.file, piece.replica].append(piece)
    chosen = [run for own in by_file.values() for run in _within_file(own, spool, choice)]
    runs = [run for run in chosen if run.replica is not None]
    runs += _across_files([run for run in chosen if run.replica is None], spool)
    return sorted(runs, key=lambda run: order[run.file])
