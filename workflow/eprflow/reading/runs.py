"""From the frames of many files to runs: histories of one system, each with one frame to a timestep.

A file is cut into pieces wherever its timestep fails to advance. Pieces with different particles under the same
timesteps are the shares of processors, and are joined. Each piece then restarts a run from a frame that both have,
continues one from another file, or begins a run of its own.
"""

import array
import bisect
import dataclasses
import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from eprflow.errors import EprflowError
from eprflow.physics.geometry import minimum_image
from eprflow.reading.frame import Stack, note
from eprflow.reading.spool import Span, Spool
from eprflow.storage.sources import name_parts

PRINTED = 1e-4  # the relative difference that printing a frame twice may cause


@dataclasses.dataclass(eq=False)
class Run:
    file: Path  # that of its latest frames
    where: str  # its first frame, for messages
    number: int  # how many pieces came before its first in that file
    replica: int | None  # set where it is known to be independent of all others
    spans: list[Span]  # its frames, in order
    joints: set[float] = dataclasses.field(default_factory=set)  # the steps at which later pieces were joined

    @property
    def n_frames(self) -> int:
        return sum(len(span.steps) for span in self.spans)

    @property
    def first_step(self) -> float:
        return self.spans[0].steps[0]

    @property
    def last_step(self) -> float:
        return self.spans[-1].steps[-1]

    def latest_frame(self, step: float) -> Span:
        """Return the last frame up to this step, which must not precede the run."""
        span = self.spans[bisect.bisect_right(self.spans, step, key=lambda span: span.steps[0]) - 1]
        end = span.steps.searchsorted(step, "right")
        return span.part(slice(end - 1, end))

    def has_step(self, step: float) -> bool:
        return self.first_step <= step <= self.last_step and self.latest_frame(step).steps[0] == step

    def go_on_with(self, piece: "Run") -> None:
        """What this run held from the first step of `piece` on is superseded."""
        if self.has_step(piece.first_step):
            note(
                f"{piece.where}: a repeated timestep, as after a restart, was taken once, and what followed it replaced"
            )
        while self.spans and self.last_step >= piece.first_step:
            span = self.spans.pop()
            if kept := span.steps.searchsorted(piece.first_step):
                self.spans.append(span.part(slice(kept)))
        self.spans += piece.spans
        self.file = piece.file
        if piece.n_frames > 1:
            self.joints.add(piece.first_step)


def _require_finite_steps(stack: Stack) -> None:
    if not (finite := np.isfinite(stack.step)).all():
        frame = stack.take_frames(range(finite.argmin(), stack.n_frames))
        raise EprflowError(f"{frame.where}: the time is {frame.step[0]}")


def _piece_starts(stack: Stack, step_before: float) -> list[int]:
    """Return the frames whose timestep fails to advance."""
    steps = np.concatenate([[step_before], stack.step])
    return np.flatnonzero(steps[1:] <= steps[:-1]).tolist()


def pieces(file: Path, stacks: Iterable[Stack], spool: Spool) -> list[Run]:
    """Put a file's frames into the spool, and cut them wherever the replica changes or time does not advance."""
    runs: list[Run] = []
    starts: list[int] = []  # of the pieces, counted in the file's frames
    steps = array.array("d")  # it grows in place, unlike NumPy's arrays
    for stack in stacks:
        _require_finite_steps(stack)
        same_replica = bool(runs) and stack.replica == runs[-1].replica
        for start in _piece_starts(stack, steps[-1] if same_replica else np.inf):
            number = runs[-1].number + 1 if runs and stack.replica == runs[-1].replica else 0
            runs.append(Run(file, stack.take_frames(range(start, start + 1)).where, number, stack.replica, []))
            starts.append(len(steps) + start)
        steps.frombytes(stack.step.astype(float).tobytes())
        end = spool.add(stack).stop
    if not runs:
        return []
    whole = Span(np.frombuffer(steps), (range(end - len(steps), end),))
    for run, (start, stop) in zip(runs, itertools.pairwise([*starts, len(steps)]), strict=True):
        run.spans.append(whole.part(slice(start, stop)))
    return runs


def _distance(a: Path, b: Path) -> int:
    """The words and numbers in which two names differ."""
    return sum(mine != yours for mine, yours in itertools.zip_longest(name_parts(a), name_parts(b)))


def _shares(together: Sequence[Run], spool: Spool) -> list[list[Run]]:
    """Pieces that start at one timestep, in groups that each make up the whole system."""
    listed = {piece: spool.listed_ids(piece.spans[0].shares[0].start) for piece in together}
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


def _joined(pieces: Sequence[Run]) -> Run:
    """Return one piece with the particles of all."""
    spans = [piece.spans[0] for piece in pieces]  # a piece has only one
    steps = min((span.steps for span in spans), key=len)
    for piece, span in zip(pieces, spans, strict=True):
        if not np.array_equal(span.steps[: len(steps)], steps):
            raise EprflowError(f"{piece.file} holds a share of the particles, but not the others' timesteps")
    if any(len(span.steps) > len(steps) for span in spans):
        note(f"{pieces[0].file}: the processors' files differ in length; the {len(steps)} frames in all were taken")
    shares = tuple(numbers[: len(steps)] for span in spans for numbers in span.shares)
    return dataclasses.replace(pieces[0], spans=[Span(steps, shares)])


def _across_processors(found: Iterable[Run], spool: Spool) -> Iterator[Run]:
    starts = defaultdict(list)
    for piece in found:
        starts[piece.number, piece.first_step, piece.replica].append(piece)
    for together in starts.values():
        yield from together if len(together) == 1 else map(_joined, _shares(together, spool))


def _alike(a: Stack, b: Stack) -> bool:
    if a.x.shape != b.x.shape or a.orientation.shape != b.orientation.shape:
        return False
    # A restart moves the particles that had just left the box back into it.
    apart = minimum_image(a.x[..., :2].astype(float) - b.x[..., :2], a.box)
    near = np.abs(apart).max() <= PRINTED * np.abs(a.x).max()
    return bool(near) and np.allclose(a.orientation, b.orientation, rtol=PRINTED, atol=PRINTED)


def _restarts(piece: Run, run: Run, spool: Spool) -> bool:
    """Whether `piece` takes `run` up again from a frame that both have."""

    def agree(step: float) -> bool:
        if not run.has_step(step):
            return False
        return _alike(spool.first_frame(piece.latest_frame(step)), spool.first_frame(run.latest_frame(step)))

    start = piece.first_step
    if not agree(start):
        return False
    # With a file to a frame, nothing tells a copy from a sibling.
    if run.first_step == run.last_step and piece.n_frames == 1:
        return run.file == piece.file
    # Independent runs often share their first frame, as do several that branch from the end of another.
    if start == run.first_step or start in run.joints:
        return agree(piece.latest_frame(run.last_step).steps[0])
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
            f"{runs[1].where}: time runs backwards or stands still after timestep {runs[0].last_step:.15g}, and the"
            f" frames differ: the file holds {len(runs)} runs, as after `reset_timestep`. Set `data.run` to last,"
            " first or a number, or to all if they are replicas"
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
    for piece in sorted(found, key=lambda piece: piece.first_step):
        earlier = [run for run in runs if _restarts(piece, run, spool)]
        earlier = earlier or [run for run in runs if run.last_step < piece.first_step]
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
