"""What the name of a column says about it, and which columns a setting names."""

import re
from collections.abc import Sequence

from eprflow.errors import EprflowError
from eprflow.reading.frame import note
from eprflow.reading.series.sheet import Column, Sheet
from eprflow.reading.tables import IDS
from eprflow.reading.text import plain_name as _plain

ALL, NONE, AUTO = "all", "none", "auto"
# These are matched with the whole name, in lower case and without punctuation or units.
TIME = r"(elapsed|rel|relative|sim)?time(stamps?|s|ms|us|ns|ps|secs?|elapsed)?|t(sec)?|positiont|datetime"
TIME += r"|elapsed|sec(ond)?s?"
FRAME = r"(frame|sample)s?(n|no|nr|num|number|id|idx|index)?|imagenumber|slicen?|(time)?step|iter(ation)?"
INDEX = r"|index|idx|row|unnamed0|indexlevel0"
TRIAL = r"(trial|run|replica|replicate|rep|repeat|repetition|reali[sz]ation|session|sweep|episode|experiment|segment"
TRIAL += r"|recording|movie|seed)s?(n|no|nr|num|number|id|idx|index|name|label)?"
PARTICLE = "|".join([*IDS.split(), "tid", "particleindex", "bead", "beadid", "cell", "atom", "atomid"])
PERHAPS_VELOCITY = r"[vp][xyz]?\d*|omega[xyz]?\d*|[vp](theta|phi)\d*|speed\d*|ω\d*"
# These are searched for among the name's words.
ANGLE = r"\b(theta|phi|psi|angles?|phases?|heading|orientation|azimuth|dihedral|yaw|[θφϕψ])\b"
VELOCITY = r"\b(v ?[xyz]|[xyz]?vel(o|ocity|ocities)?[xyz]?|speed ?[xyz]|[xyz] ?speed|momentum|momenta)\b"
VELOCITY += r"|\b([xyzq]|theta|phi)( \d+)? ?dot\b|^d ?\w+( \d+)? dt$"
# These are searched for in the name and the unit. A rate of turning is no angle, and nor is a temperature.
DEGREES = r"(\bdeg(ree)?s?\b|°)(?! ?[cfk]\b| ?celsius| ?fahrenheit| ?/| (per )?s\b)"
RADIANS = r"\brad(ian)?s?\b(?! ?/| (per )?s\b)"
VOLTS = r"[(\[]\s*[mµu]?V\s*[)\]]|^[mµu]?V$"


def is_called(column: Column, pattern: str) -> bool:
    """Return whether the column's whole name, without its unit, matches one of the patterns above."""
    return bool(re.fullmatch(pattern, _plain(column.header)))


def is_doubtful_clock(column: Column) -> bool:
    """Return whether a name that fits a clock may mean something else, as T does for a temperature."""
    return bool(re.fullmatch(r"T([\W_].*)?", column.header)) or is_called(column, "steps?|samples?|seconds?|sec|ts")


def _words(text: str) -> str:
    """Set apart the words and numbers of a name such as headAngle_2."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[^\W\d])(?=\d)|_", " ", text).lower()


def mentions(column: Column, pattern: str) -> bool:
    """Return whether the words of the column's name, without its unit, hold the pattern."""
    bare = re.sub(r"[(\[].*", "", column.header)
    return bool(re.search(pattern, " ".join(re.findall(r"\w+", _words(bare)))))


def has_unit(column: Column, pattern: str) -> bool:
    """Return whether the name or a row of units holds the pattern."""
    return bool(re.search(pattern, _words(f"{column.header} {column.unit}")))


def is_called_velocity(column: Column) -> bool:
    """Return whether the name is a velocity's. The Vx of a photodiode is a voltage."""
    return mentions(column, VELOCITY) and not any(re.search(VOLTS, text) for text in (column.header, column.unit))


def says(setting: Sequence[str], keyword: str) -> bool:
    """Return whether a setting is just this keyword."""
    return [entry.strip().lower() for entry in setting] == [keyword]


def is_stated(setting: Sequence[str]) -> bool:
    """Return whether a setting rules out inference."""
    return any(setting) and not says(setting, AUTO)


def _matches(sheet: Sheet, word: str) -> list[int]:
    """Return the columns that one name, number or range stands for. Numbers come before names."""
    names = sheet.names
    if numbers := re.fullmatch(r"([0-9]+)(?:\s*[-–]\s*([0-9]+))?", word):
        first, last = int(numbers[1]), int(numbers[2] or numbers[1])
        if 1 <= first <= last <= len(names):
            if word in names and names.index(word) != first - 1:
                note(f"{sheet.where}: {word} was taken for a column's number, not for the column of that name")
            return list(range(first - 1, last))
    if word in names:
        return [names.index(word)]
    if re.search(r"[)\]].", word):  # a list, which `_plain` would cut off at its first unit
        return []
    similar = [number for number, name in enumerate(names) if _plain(word) and _plain(name) == _plain(word)]
    of_one_matrix = all(re.fullmatch(r".*\[\d+\]", names[number]) for number in similar) and "[" not in word
    if len(similar) > 1 and not of_one_matrix:
        raise EprflowError(f"{sheet.where}: {word!r} fits several columns; name the one that is meant by its number")
    return similar


def _listed(sheet: Sheet, entry: str) -> list[int]:
    """Return the columns of a list with commas or blanks, or none if any of its names is unknown."""
    if entry in sheet.names:
        return _matches(sheet, entry)
    if "," in entry:
        groups = [_listed(sheet, part.strip()) for part in entry.split(",") if part.strip()]
    else:
        groups = [_matches(sheet, word) for word in entry.split()]
    if all(groups):
        return [column for group in groups for column in group]
    return _matches(sheet, entry)


def named_columns(sheet: Sheet, setting: Sequence[str], key: str) -> list[int]:
    """Return the columns that a setting names one by one, which `all` and `none` do not.

    Parameters
    ----------
    sheet
        The input.
    setting
        Names, numbers counted from 1, ranges such as 1-39, or lists of these.
    key
        The setting's key in `data`, for the message if a name is unknown.
    """
    if not is_stated(setting) or says(setting, ALL) or says(setting, NONE):
        return []
    columns: list[int] = []
    for entry in setting:
        if not (listed := _listed(sheet, entry.strip())):
            raise EprflowError(
                f"{sheet.where}: `data.{key}` names {entry!r}, but the columns are {', '.join(sheet.names)[:400]}."
                f" Give their names, or their numbers from 1 to {len(sheet.columns)}"
            )
        columns += listed
    return list(dict.fromkeys(columns))


def as_setting(sheet: Sheet, columns: Sequence[int]) -> list[str]:
    """Return the entries of a setting that names these columns: their names if they have any, or else ranges."""
    names = sheet.names
    usable = [
        names[column] == sheet.columns[column].header
        and re.search(r"[^\W\d]", names[column])
        and names[column].lower() not in (ALL, NONE, AUTO)
        for column in columns
    ]
    return [names[column] for column in columns] if all(usable) else as_ranges(columns)


def as_ranges(columns: Sequence[int]) -> list[str]:
    """Return the columns' numbers, counted from 1, with neighbours joined as in 1-39."""
    firsts = sorted(column + 1 for column in columns if column - 1 not in columns)
    lasts = sorted(column + 1 for column in columns if column + 1 not in columns)
    return [str(first) if first == last else f"{first}-{last}" for first, last in zip(firsts, lasts, strict=True)]
