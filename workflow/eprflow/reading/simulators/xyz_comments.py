"""The comment line of an XYZ frame: the pairs of extended XYZ, and the step and the time in any program's words."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from eprflow.errors import EprflowError
from eprflow.reading.stacks import Metadata, note

QUOTED = r'"(?:\\.|[^"\\])*+"'
ARRAY = rf"\{{(?:{QUOTED}|[^{{}}])*+\}}|\[(?:{QUOTED}|\[(?:{QUOTED}|[^\[\]])*+\]|[^\[\]])*+\]"
BARE_VALUE = r"(?:\\.|[^\s=])++(?!\s*=)"  # a word before = is the next key
# A word that starts no pair is consumed whole, so that no key is found within a quoted string.
PAIR = re.compile(rf"({QUOTED}|(?:\\.|[^\s=\",;])++)\s*=\s*({QUOTED}|'[^']*'|{ARRAY}|{BARE_VALUE})|{QUOTED}|[^\s=,;]+")
STRUCTURE = ("properties", "lattice", "origin", "pbc")  # the keys that describe the rows and the box
BOOLEANS = {"t": True, "true": True, "1": True, "f": False, "false": False, "0": False}

DIGITS = r"(?:\d++\.?+\d*+|(?<![\w.])\.\d++)(?:[eEdD][-+]?\d++)?+"
NUMBER = re.compile(rf"(?:(?<!\w)[-+])?(?<!\d){DIGITS}(?!\w*\s*=)")
UNIT = r"[fpnuµμm]?s|sec|tau"
UNIT_AFTER = re.compile(rf"\s*[(\[]?({UNIT})\b(?!\s*[=:])")
NAMES_OF_ROLES = {
    "step": r"time[ _-]?step|[in]?step|steps|iter(?:ation)?|cycle|sweep|ts|(?-i:i)",  # of an integrator
    "frame": r"frame|snapshot|conf(?:ig(?:uration)?)?",
    "time": r"(?<!cpu )(?<!wall )time|(?-i:t)",  # a capital T is a temperature
    "dt": r"dt|delta[ _]?t",
}
LABEL = re.compile(
    r"(?<![\w-])(?P<name>(?:(?:md|mc|sim|simulation|current|total|elapsed)[_-]?)?"
    rf"(?:{'|'.join(f'(?P<{role}>{names})' for role, names in NAMES_OF_ROLES.items())})"
    rf"(?:[ _]?(?:number|num|no|nr|index|id))?(?:[ _/]*[(\[]?(?P<unit>{UNIT})[)\]]?)?)[\s:=#._-]*$",
    re.IGNORECASE,
)
LONGEST_LABEL = 60  # characters before a number
PROGRAMS = {
    r"Atoms\. Timestep:|^Timestep=\d+ (Time=\S+ )?pbc=": Metadata("LAMMPS"),
    r"^\s*i =\s*\d+, time =": Metadata("CP2K", "Å", "fs"),
    r"# CELL[({]": Metadata("i-PI"),
}


class Number(NamedTuple):
    """A number in a comment."""

    value: float
    role: str  # a key of NAMES_OF_ROLES, or empty if the words before the number are not understood
    unit: str


class Comment(NamedTuple):
    text: str
    structure: dict[str, str]  # the values of those keys of STRUCTURE that it has
    numbers: dict[str, Number]  # by the word before each in lower case, or else by its place, counted from 1


def as_float(text: str) -> float:
    """Convert a number whose exponent may start with D, as in Fortran."""
    return float(text.lower().replace("d", "e"))


def items(value: str) -> list[str]:
    """Return the items of an array in any of its spellings, row by row."""
    return re.findall(r"[^\s,\[\]{}\"']+", value)


def booleans(value: str) -> list[bool]:
    words = [word.strip(".").lower() for word in items(value)]
    if not set(words) <= set(BOOLEANS):
        raise ValueError(f"{value[:40]} should hold only T and F")
    return [BOOLEANS[word] for word in words]


def parse(line: str) -> Comment:
    """Split a comment into the pairs that describe the frame's structure, and all other numbers."""
    structure: dict[str, str] = {}

    def simplified(pair: re.Match[str]) -> str:
        if pair[1] is None:
            return pair[0]
        key, value = pair[1].strip('"'), pair[2]
        if key.lower() in STRUCTURE:
            structure[key.lower()] = value
            return ";"
        key = re.sub(r"\\?\s", "_", key)
        if value[0] not in "\"'[{":
            return f"{key}={value}"
        if NUMBER.match(inner := value[1:-1].strip()) and len(NUMBER.findall(inner)) == 1:
            return f"{key}={inner};"
        return " ".join(f"{key}_text={number};" for number in NUMBER.findall(inner))  # its words are no keys

    text, end = PAIR.sub(simplified, line), 0
    numbers: dict[str, Number] = {}
    for place, number in enumerate(NUMBER.finditer(text), 1):
        before, end = text[end : number.start()].rstrip()[-LONGEST_LABEL:], number.end()
        name, role, unit = str(place), "", ""
        if label := LABEL.search(before):
            name, role = label["name"], next(role for role in NAMES_OF_ROLES if label[role])
            unit = label["unit"] or (after[1] if (after := UNIT_AFTER.match(text, end)) else "")
        elif word := re.search(r"\b([^\W\d]\w*)[\s:=#]*$", before):
            name = word[1]
        name = name if name == "T" else name.lower()
        numbers[str(place) if name in numbers else name] = Number(as_float(number[0]), role, unit)
    return Comment(line.strip(), structure, numbers)


class Clock:
    """Knows which numbers in a file's comments are the step and the time, as judged from its first few frames.

    `named_time` is `data.time`. With `is_quiet`, the notes are left to another file of the same glob.
    """

    def __init__(self, first: Sequence[Comment], named_time: str | None, where: str, is_quiet: bool) -> None:
        self._where, self._is_quiet, numbers = where, is_quiet, first[0].numbers
        series = {name: [c.numbers[name].value for c in first if name in c.numbers] for name in numbers}
        constant = [name for name, values in series.items() if len(values) > 1 and len(set(values)) == 1]

        def name_of(role: str) -> str | None:
            names = [name for name in numbers if numbers[name].role == role and name not in constant]
            if role == "step":  # `timestep=0.01` may be the length of a step
                names = [name for name in names if numbers[name].value.is_integer()] or names
            return min(names, key=lambda name: len(name) == 1, default=None)  # a whole word is surer than a letter

        self.step, self.time = name_of("step"), name_of("time")
        self.counts_timesteps = self.step is not None
        self.step = self.step or name_of("frame")
        if named_time:
            self.time = next((name for name in (named_time, named_time.lower()) if name in numbers), None)
            if self.time is None:
                raise EprflowError(
                    f"{where}: `data.time` should name a number in the comment line, which has"
                    f" {', '.join(list(numbers)[:20]) or 'none'}"
                )
        elif NUMBER.fullmatch(first[0].text.lstrip("# ")) and _rises(series["1"]):
            is_whole = all(comment.text.lstrip("# ").isdecimal() for comment in first)
            self.step, self.time = ("1", None) if is_whole else (None, "1")
            self._note(f"the number in the comment line was taken for the {'step' if is_whole else 'time'}")
        if self.time is None and (stuck := [name for name in constant if numbers[name].role == "time"]):
            self._note(f"`{stuck[0]}` in the comment line does not change, so it was not taken for the time")

        self.metadata = self._metadata(first[0])
        is_known = self.time is not None or self.counts_timesteps
        self._rising: dict[str, list[float]] = {} if is_known else {name: [] for name in numbers if name != self.step}

    def _note(self, message: str) -> None:
        if not self._is_quiet:
            note(f"{self._where}: {message}")

    def _metadata(self, comment: Comment) -> Metadata:
        metadata = next((known for mark, known in PROGRAMS.items() if re.search(mark, comment.text)), Metadata())
        if length_unit := re.search(r"\bpositions\{(\w+)\}", comment.text):  # as i-PI states it
            metadata = metadata._replace(length_unit=length_unit[1])
        if self.time is not None:
            return metadata._replace(time_unit=comment.numbers[self.time].unit or metadata.time_unit)
        for name, number in comment.numbers.items():
            is_length_of_step = number.role == "step" and name != self.step and not number.value.is_integer()
            if number.value > 0 and (number.role == "dt" or is_length_of_step):
                if not self.counts_timesteps:
                    self._note(
                        f"`{name}` = {number.value:g} in the comment line was taken for the time between frames."
                        " If it is the integrator's step, add `step=` to each comment"
                    )
                return metadata._replace(frame_interval=number.value, time_unit=number.unit)
        return metadata

    def read(self, comment: Comment, where: str) -> tuple[float | None, float | None]:
        """Return the step and the time of the next frame, each if the file states it."""
        for name, values in list(self._rising.items()):
            if name in comment.numbers and (not values or comment.numbers[name].value > values[-1]):
                values[2:] = [comment.numbers[name].value]  # the first two values, and the latest
            else:
                del self._rising[name]
        for name in filter(None, (self.step, self.time)):
            if name not in comment.numbers:
                raise EprflowError(f"{where}: the comment line lacks {_in_words(name)}, which the first frame has")
        step, time = (None if name is None else comment.numbers[name].value for name in (self.step, self.time))
        return step, time

    def note_what_else_rises(self) -> None:
        """After the last frame, warn of a number that rose all along, as it may be a clock under an unknown name."""
        for name, values in self._rising.items():
            if len(values) > 1:
                note(
                    f"{self._where}: in the comment lines, {_in_words(name)} rises from {values[0]:g} to"
                    f" {values[-1]:g}, but it was not understood. If it is the time, set `data.time` to {name}"
                )
                return


def _rises(values: Sequence[float]) -> bool:
    return all(earlier < later for earlier, later in itertools.pairwise(values))


def _in_words(name: str) -> str:
    return f"the number at place {name}" if name.isdecimal() else f"`{name}`"
