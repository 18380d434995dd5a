"""Tracks whose ids are text. Stores hold numbers, so one list of names serves all the files of a recording."""

from collections.abc import Sequence

import numpy as np

from eprflow.reading.frame import ABSENT, Frame, note


class Names:
    def __init__(self, starts: Sequence[Frame]) -> None:
        """`starts` are the files' first frames."""
        numbers: dict[str, int] = {}
        self.by_file: dict[int | None, np.ndarray] = {}
        if all(frame.names for frame in starts):
            for frame in starts:
                own = [numbers.setdefault(name, len(numbers)) for name in frame.names]
                self.by_file[frame.replica] = np.array([*own, ABSENT])  # the last is found under ABSENT
        elif any(frame.names for frame in starts):
            note("only some files have whole numbers as ids, so the others' tracks were numbered as they appear")
        self.listed = list(numbers)

    def renumbered(self, frame: Frame) -> Frame:
        if (numbers := self.by_file.get(frame.replica)) is None:
            return frame
        if frame.tracks is None:
            return frame._replace(ids=numbers[frame.ids])
        return frame._replace(tracks=numbers[frame.tracks])
