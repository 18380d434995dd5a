"""Finding the values in tracked data that are not data, and dropping or mending them.

Every rule treats a recording and its time reverse alike. A rule that looked only one way would itself make
equilibrium look irreversible. Each rule first asks whether the recording as a whole has the flaw, so that the rare
coincidences of a clean recording are left alone.
"""

import contextlib
from collections.abc import Iterable, Iterator
from pathlib import Path

from eprflow.config.data import Data
from eprflow.reading.mending import headings, jumps, lines, marks, rests
from eprflow.reading.mending.stored import StoredRecording
from eprflow.reading.stacks import Stack


def mended(stacks: Iterable[Stack], settings: Data, scratch: Path | None) -> Iterator[Stack]:
    """Yield the stacks of one recording without lost points, filled rows, impossible jumps and swapped heads.

    A dropped detection becomes a gap. Each kind of mend gets one note that counts it, and a recording of which too
    little can be trusted is refused. The result does not depend on how the frames are cut into stacks.

    Parameters
    ----------
    stacks
        The consecutive frames of one recording without a box. Whatever fills a slot in two consecutive frames must be
        one particle.
    settings
        They tell the unit of angles, and whether the user named the orientations.
    scratch
        The folder in which the frames wait between the passes over them.
    """
    with contextlib.closing(StoredRecording(stacks, scratch)) as recording:
        if recording.n_frames > 1:
            marks.drop_marks(recording)
            lines.drop_interpolated(recording)
            rests.drop_held(recording)
            jumps.drop_jumps(recording)
            headings.mend_headings(recording, settings)
        yield from recording.mended_stacks()
