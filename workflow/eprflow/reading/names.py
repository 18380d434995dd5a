"""Tracks whose ids are text. Stores hold numbers, so one list of names serves all the files of a recording."""

from collections.abc import Sequence

import numpy as np

from eprflow.reading.frame import ABSENT, Stack, note


class Names:
    def __init__(self, starts: Sequence[Stack]) -> None:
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

    def renumbered(self, stack: Stack) -> Stack:
        if (numbers := self.by_file.get(stack.replica)) is None:
            return stack
        if stack.tracks is None:
            return stack._replace(ids=numbers[stack.ids])
        return stack._replace(tracks=numbers[stack.tracks])
