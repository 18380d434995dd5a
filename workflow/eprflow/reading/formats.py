"""The formats of particles, and reading all of a user's files into pieces of runs."""

import contextlib
import itertools
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

from eprflow.config.data import Data
from eprflow.reading import arrays, runs, unknown
from eprflow.reading.files import DiskList, InputFile, read_files
from eprflow.reading.mending import mended
from eprflow.reading.simulators import hoomd, lammps, molecular, xyz
from eprflow.reading.stacks import Stack, note
from eprflow.reading.tabular import table_files, vectors
from eprflow.reading.tabular.cells import NoRows, Table
from eprflow.reading.tracks import joining, slots, tables
from eprflow.reading.tracks.detections import Detections
from eprflow.storage.sources import Limit, matching_files

# A reader of frames is a module with `recognises(file, settings)` and `read(file, settings)`, which yields stacks.
READERS = (molecular, lammps, hoomd, arrays, xyz)


def _content(file: InputFile, settings: Data) -> Iterator[Stack] | Table:
    """Return a file's frames or its table. Text tables come last, since the search for a header consumes the top."""
    if table_files.recognises(file):
        return table_files.table(file, settings)
    for reader in READERS:
        if reader.recognises(file, settings):
            return reader.read(file, settings)
    if vectors.recognises(file, settings):
        return vectors.table(file, settings)
    if (table := tables.from_text(file, settings)) is None:
        raise unknown.refusal(file)
    return table


def _mended(stacks: Iterable[Stack], settings: Data, scratch: Path | None) -> Iterator[Stack]:
    """Mend each recording that a tracker may have made: one without a box, from a table or from arrays with gaps."""
    for _, recording in itertools.groupby(stacks, lambda stack: stack.replica):
        first = next(recording)
        is_tracked = first.box is None and (first.from_table or first.gaps)
        whole = itertools.chain([first], recording)  # noqa: B031 (this takes the rest)
        yield from mended(whole, settings, scratch) if settings.mend and is_tracked else whole


@contextlib.contextmanager
def _each_note_once(paths: list[Path]) -> Iterator[None]:
    """Hold the warnings back, and give those that differ only in their file as one."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            yield
    finally:
        names, alike = {str(path) for path in paths}, defaultdict(list)
        for warning in caught:
            where, _, finding = str(warning.message).partition(": ")
            alike[warning.category, finding if where in names else str(warning.message)].append(str(warning.message))
        for (category, _), messages in alike.items():
            others = len(set(messages)) - 1
            warnings.warn(
                messages[0] + (f" (likewise in {others:,} more files)" if others else ""), category, stacklevel=1
            )


def read(settings: Data, limit: Limit, scratch: Path | None, frames: runs.ParsedFrames) -> list[runs.Run]:
    """Read the files of `data.path` into `frames`, and return the pieces of runs that they hold.

    Frames are taken as they come. The rows of tables wait on disk, until all tables show which belong together.
    """
    paths, parts, disk = matching_files(settings.path), list[joining.Part](), DiskList[Detections](scratch)

    def pieces_of(file: InputFile) -> list[runs.Run]:
        try:
            if not isinstance(content := _content(file, settings), Table):
                return runs.pieces(file.path, _mended(content, settings, scratch), frames)
            parts.extend(joining.parts_of(file.path, tables.tracks_in(content, settings, len(paths) > 1), disk))
        except NoRows as error:
            if len(paths) == 1:
                raise
            note(f"{error}, so the file was left out")
        return []

    with contextlib.closing(disk), _each_note_once(paths):
        pieces = list(read_files(settings.path, limit, scratch, "a trajectory", pieces_of))
        if parts:
            files, recordings = zip(*joining.recordings(parts, settings, disk), strict=True)
            for path, stacks in zip(files, slots.stacks(recordings, settings, limit, disk), strict=True):
                pieces += runs.pieces(path, _mended(stacks, settings, scratch), frames)
    return pieces
