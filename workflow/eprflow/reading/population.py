"""Which particles a recording has: their slots if they come and go, their rigid bodies, and their bonds."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from eprflow.config.data import Data
from eprflow.errors import EprflowError
from eprflow.reading import bonds, kinds
from eprflow.reading.files import read_files
from eprflow.reading.runs import ParsedFrames, Run
from eprflow.reading.stacks import ABSENT, PROPERTIES, Stack
from eprflow.storage.sources import Limit

LATER_SAMPLES = 3  # the frames beyond the first two from which bodies and conventions are judged


class Population:
    """The particles that all runs share. `limit` bounds the size of a file of bonds."""

    def __init__(self, frames: ParsedFrames, runs: Sequence[Run], settings: Data, limit: Limit) -> None:
        self._frames, self._runs, self._settings = frames, runs, settings
        starts = [frames.frame(run.numbers[0]) for run in runs]
        self.track_names = starts[0].names or []
        self.n_slots = _count_slots(starts)

        numbers = runs[0].numbers[settings.skip :]
        later = numbers[2:][:: -max(len(numbers) // LATER_SAMPLES, 1)]
        samples = [self.in_slots(frames.frame(number)) for number in (*numbers[:2], *later)]
        self.first_as_read = samples[0]
        start = _with_the_same_properties(starts, settings)
        self._bodies = kinds.rigid_bodies(start, samples, settings)

        self.start = self.reduced(start)  # it holds the types and radii
        self.samples = [*map(self.reduced, samples)]
        self.bonds = self._bonds(limit)

    def in_slots(self, stack: Stack) -> Stack:
        return stack.with_slots(self.n_slots) if self.n_slots else stack

    def reduced(self, stack: Stack) -> Stack:
        """Return the stack with one particle for each rigid body."""
        return self._bodies.reduced(stack) if self._bodies else stack

    def require_in(self, stack: Stack) -> None:
        """Refuse frames whose particles or bonds are not those of the first frame."""
        first = self.first_as_read
        if stack.n_particles != first.n_particles:
            raise EprflowError(
                f"{stack.where}: the number of particles changes from {first.n_particles} to {stack.n_particles}."
                " If each processor wrote a file, dump `id` too, and name all the files with a glob"
            )
        if (stack.ids[1:] == stack.ids[:-1]).any():
            raise EprflowError(f"{stack.where}: a particle id appears twice")
        if not np.array_equal(stack.ids, first.ids):
            raise EprflowError(f"{stack.where}: the particle ids differ from those of the first frame")
        bonds.require_fixed(stack, first)

    def _bonds(self, limit: Limit) -> np.ndarray | None:
        """Return the bonds of `data.bonds`, or else those of the frames, as places along the axis `particle`."""
        pairs, ids, where = self.first_as_read.bonds, self.first_as_read.ids, self.first_as_read.where
        body_of = self._bodies.group_of if self._bodies else None
        if not self._settings.names_bonds:
            return None if pairs is None else bonds.as_places(pairs, ids, body_of, where)
        where, ids = str(self._settings.bonds), self._id_in_each_slot() if self.n_slots else ids
        read = functools.partial(bonds.read, ids=ids[ids != ABSENT], names=self.track_names)
        pairs = np.concatenate([np.empty((0, 2), int), *read_files(where, limit, None, "bonds", read)])
        if (places := bonds.as_places(pairs, ids, body_of, where)) is None:
            cause = "all bonds lie within rigid bodies" if pairs.size else "holds no bonds"
            raise EprflowError(f"{where}: {cause}. {bonds.IGNORE}")
        return places

    def _id_in_each_slot(self) -> np.ndarray:
        """Return the one track that holds each slot. A bond joins two slots, so they must never change hands."""
        ids, is_shared = np.full(self.n_slots, ABSENT), False
        for stack in itertools.chain.from_iterable(self._frames.stacks(run.numbers) for run in self._runs):
            tracks = self.in_slots(stack).tracks
            ids = np.where(ids == ABSENT, tracks.max(0), ids)
            is_shared = is_shared or bool(((tracks != ids) & (tracks != ABSENT)).any())
        if is_shared or len(np.unique(ids[ids != ABSENT])) < np.count_nonzero(ids != ABSENT):
            raise EprflowError(
                f"{self._settings.path}: the recordings differ in their tracks, or a track changes its type, so one"
                f" list of bonds cannot serve all frames. Analyse each file separately. {bonds.IGNORE}"
            )
        return ids


def _count_slots(starts: Sequence[Stack]) -> int:
    """Return the number of slots if particles come and go, or if tables differ in their ids. Otherwise return 0."""
    ids_differ = any(frame.from_table and not np.array_equal(frame.ids, starts[0].ids) for frame in starts)
    if not ids_differ and all(frame.tracks is None for frame in starts):
        return 0
    return max(frame.n_particles for frame in starts)


def _with_the_same_properties(starts: Sequence[Stack], settings: Data) -> Stack:
    """Return the largest of the runs' first frames, once sure that they describe the same particles."""
    has_bodies = settings.rigid or any(frame.has_centres for frame in starts)
    names = PROPERTIES if has_bodies else ("types", "radii")
    for frame in starts:
        differ = not all(np.array_equal(getattr(frame, name), getattr(starts[0], name)) for name in names)
        if differ and frame.n_particles == starts[0].n_particles:
            raise EprflowError(
                f"{frame.where}: the particles' bodies, types or radii differ from those in {starts[0].where}, so"
                " the runs cannot be replicas. Analyse each run separately"
            )
    return starts[0] if has_bodies else max(starts, key=lambda frame: frame.n_particles)
