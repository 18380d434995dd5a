"""Telling from a table's header which columns hold which body part of which animal.

DeepLabCut's header has a row each for the animals, the body parts and the coordinates. Other programs join these into
one name, as in `head.x`, `nose_likelihood` or `Nose_2_x`. Such names look like those of any vector, such as `force_x`,
so they count as body parts only on further evidence.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from eprflow.errors import EprflowError
from eprflow.reading.tabular import cells
from eprflow.reading.tabular.cells import Table
from eprflow.reading.tabular.text import is_called, plain_name

LANDMARKS = "single"  # DeepLabCut's individual that holds fixed points, and no animal
WHOLE = "position"  # the only part of a particle that has no body parts
SLEAP_FRAME = "frame_idx"
LIKELIHOOD = "likelihood|p|prob|probability|conf|confidence"
SCORE = "score|ncams|error"  # these say how well a part was seen, but on no fixed scale
JOINED_NAME = re.compile(rf"(.+?)[._ -]([xyz]|{LIKELIHOOD}|{SCORE})(\s*[(\[].*)?", re.IGNORECASE)

# These patterns are for `is_called`.
SIDE = r"left|right|[lr]|front|fore|hind|back|rear|top|bottom|upper|lower|mid|base|tip|start|end"
ORGAN = "head|nose|snout|beak|neck|thorax|abdomen|tail|spine|ears?|eyes?|paws?|legs?|wings?|hips?|shoulders?|fins?"
ANATOMY = rf"({SIDE})?({ORGAN})({SIDE})?\d*"
QUANTITY = r"(pos|position|vel|velocity|acc|accel|acceleration|force|torque|dir|direction|orientation|heading"
QUANTITY += r"|bbox|box|size|sigma|std|err|error|ellipse|drift|shift|offset|disp|displacement|delta|gaze|speed|[vfd]"
QUANTITY += r"|raw|smooth|smoothed|filtered|shifted)"
TRUNK = "(mid)?body|trunk|cent(er|re|roid)"
ONE_EACH = "head|nose|snout|neck|thorax|cent(er|re|roid)"  # an animal has no two of these
POINT = "(body)?parts?|bp|(key)?point|kpt?|pt|marker|node|joint|seg(ment)?|landmark|body|midline|skeleton|led"
CREATURE = "animal|individual|mouse|rat|fish|fly|ant|bee|bird|worm|cell|particle|bead|robot|object|track|id"

# Where the animal's name may stand: "inst0.head", "Nose_2", "Animal_1_nose" and "nose_intruder".
ANIMAL_AND_PART = (
    r"(?P<animal>[^.]+)\.(?P<part>.+)",
    r"(?P<part>.+?)[_ -]?(?P<animal>\d+)",
    r"(?P<animal>[^_ -]+([_ -]\d+)?)[_ -](?P<part>.+)",
    r"(?P<part>.+)[_ -](?P<animal>[^_ -]+)",
)

Coordinates = dict[str, int]  # the numbers of the columns x and y, and of any z and likelihood


class Header(NamedTuple):
    """What the columns of a table of poses hold."""

    parts: dict[tuple[str, str], Coordinates]  # by animal and body part; the animal is "" if the header names none
    others: dict[int, str]  # the names of the remaining columns, by number
    program: str = ""


def has_levels(names: Sequence[str]) -> bool:
    """Return whether these names are the last row of DeepLabCut's header, which may have lost its first column."""
    has_repeats = list(names).count("likelihood") > 1 and set(names) <= {"coords", "x", "y", "z", "likelihood"}
    return (list(names[:1]) == ["coords"] or has_repeats) and {"x", "y"} <= set(names)


def has_joined_names(names: Sequence[str]) -> bool:
    """Return whether the names join body parts and coordinates. A table with a plain x has its positions already."""
    points = _possible_parts(names)
    if not points or "x" in map(plain_name, names):
        return False
    if _is_from_sleap(names):
        return True
    has_centre = any(is_called(label, "(location)?cent(er|re|roid)") for label in points)
    has_position = has_centre or any(is_called(label, "pos|position|location|coord") for label in _points(names))
    n_organs = sum(1 for _, part in _by_animal(points) if is_called(part, ANATOMY))
    if all(map(_is_rated, points.values())):
        return n_organs > 0 or len(points) > 1
    return n_organs > 1 and not has_position


def has_a_row_for_each_part(names: Sequence[str]) -> bool:
    """Return whether these are the names of sleap-io's table of points."""
    return {SLEAP_FRAME, "node", "x", "y"} <= set(names)


def widened(points: Table) -> Table:
    """Return a table of points with a row for each animal in each frame. All its rows are held in memory."""
    keys = [name for name in points.names if is_called(name, "frameidx|track|video(path|idx|name)?")]
    rows = pd.DataFrame({name: pd.concat(points.cells(points.names.index(name))) for name in [*keys, "node"]})
    for axis in "xy":
        rows[axis] = np.concatenate([*points.numbers(points.names.index(axis))])
    rows["instance"] = rows.groupby([*keys, "node"], dropna=False).cumcount()  # it tells untracked animals apart
    instances = rows.groupby([*keys, "instance"], dropna=False, sort=False).ngroup().to_numpy()
    places, nodes = pd.factorize(rows.node, use_na_sentinel=False)
    x = np.full((instances.max() + 1, len(nodes), 2), np.nan)
    x[instances, places] = rows[["x", "y"]]
    coordinates = pd.DataFrame(x.reshape(len(x), -1), columns=[f"{node}.{axis}" for node in nodes for axis in "xy"])
    wide = rows[keys].iloc[np.unique(instances, return_index=True)[1]]
    wide = wide.reset_index(drop=True).join(coordinates)
    return cells.from_blocks(list(wide), [wide], points.where, points.scratch)


def header_of(table: Table) -> Header:
    """Return the meaning of the columns of a table that has levels or joined names."""
    if has_levels(table.names):
        return _from_levels(table)
    points, is_from_sleap = _possible_parts(table.names), _is_from_sleap(table.names)
    has_a_row_for_each_animal = is_from_sleap and "track" in table.names
    keys = {("", label): label for label in points} if has_a_row_for_each_animal else _by_animal(points)
    if not is_from_sleap:  # other vectors, such as `head_velocity_x` or `food_x`, may stand beside the body parts
        rated = {key: label for key, label in keys.items() if _is_rated(points[label])}
        anatomical = {key: label for key, label in keys.items() if is_called(key[1], f"{ANATOMY}|{TRUNK}")}
        keys = max(rated, anatomical, key=len)
    used = {number for columns in points.values() for number in columns.values()}
    _require_distinct([name for name in table.names if JOINED_NAME.fullmatch(name)], table.where)
    others = {number: name for number, name in enumerate(table.names) if number not in used}
    return Header({key: points[label] for key, label in keys.items()}, others, "SLEAP" if is_from_sleap else "")


def _from_levels(table: Table) -> Header:
    rows = [row for row in table.layout.above if row]
    levels, others = {row[0]: row for row in rows}, {0: "frame"}
    if table.names[0] != "coords":  # the rows then have no names, as when pandas saves the table without its index
        levels = dict(zip(("bodyparts", "individuals"), reversed(rows[1:] or rows), strict=False))
        others = {number: "frame" for number, name in enumerate(table.names) if name == "coords"}
    if len(levels.get("bodyparts", ())) < len(table.names):
        raise EprflowError(f"{table.where}: DeepLabCut's row `bodyparts` is missing or too short")
    animals = _carried_on(levels.get("individuals", ["0"] * len(table.names)))
    labels = _carried_on(levels["bodyparts"])
    parts: dict[tuple[str, str], Coordinates] = defaultdict(dict)
    is_from_sleap = "sleap-io" in levels.get("scorer", ())
    roles = ("x", "y", "z") if is_from_sleap else ("x", "y", "z", "likelihood")  # SLEAP's are only scores
    columns = list(zip(animals, labels, table.names, strict=False))
    _require_distinct([f"{part} of {animal}" for animal, part, name in columns if name == "x"], table.where)
    for number, (animal, part, name) in enumerate(columns):
        if not name:  # pandas puts the name of an added column into the top row
            others[number] = "".join(row[number] for row in levels.values() if number < len(row))
        elif name in roles and animal != LANDMARKS:
            parts[animal or "0", part][name] = number
    if not parts:
        raise EprflowError(f"{table.where}: holds only DeepLabCut's unique body parts, which belong to no animal")
    return Header(parts, others, "SLEAP" if is_from_sleap else "DeepLabCut")


def _require_distinct(names: Sequence[str], where: str) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise EprflowError(
            f"{where}: several columns hold {repeated[0]!r}. Name the animals, in a row `individuals` above `bodyparts`"
            " or as in fish1_head_x"
        )


def _is_rated(columns: Coordinates) -> bool:
    """Return whether a point has a column that says how well it was seen. An error may be that of any measurement."""
    return bool(set(columns) - {"x", "y", "z", "error"})


def _carried_on(level: Sequence[str]) -> list[str]:
    """Give each empty cell of a header's row the label on its left, as a spreadsheet's merged cells mean it."""
    labels = list(level)
    for place in range(2, len(labels)):  # the first cell names the row
        labels[place] = labels[place] or labels[place - 1]
    return labels


def _points(names: Sequence[str]) -> dict[str, Coordinates]:
    """Return the columns of each label that has an x and a y."""
    points: dict[str, Coordinates] = defaultdict(dict)
    for number, name in enumerate(names):
        if match := JOINED_NAME.fullmatch(name):
            role = "likelihood" if re.fullmatch(LIKELIHOOD, match[2].lower()) else match[2].lower()
            points[match[1]][role] = number
    return {label: columns for label, columns in points.items() if {"x", "y"} <= set(columns)}


def _possible_parts(names: Sequence[str]) -> dict[str, Coordinates]:
    """Return the points other than quantities. Of the particles A to F, D and F have a likelihood, unlike a force."""
    return {
        label: columns
        for label, columns in _points(names).items()
        if not is_called(label, QUANTITY) or (len(label) == 1 and _is_rated(columns))
    }


def _is_from_sleap(names: Sequence[str]) -> bool:
    return SLEAP_FRAME in names and all(f"{label}.x" in names for label in _possible_parts(names))


def _by_animal(labels: Collection[str]) -> dict[tuple[str, str], str]:
    """Return the labels by animal and body part. Among several animals, a label that belongs to none is a landmark."""
    for form in ANIMAL_AND_PART:
        keys = {(match["animal"], match["part"]): label for label in labels if (match := re.fullmatch(form, label))}
        if animals := _animals(keys, len(labels), is_certain=form == ANIMAL_AND_PART[0]):
            return {key: label for key, label in keys.items() if key[0] in animals}
    if _are_particles(labels):
        return {(label, WHOLE): label for label in labels}
    return {("", label): label for label in labels}


def _are_particles(labels: Collection[str]) -> bool:
    """Return whether the labels number particles, as p1, p2 or larva1_tail, larva2_tail do, unlike spine1, spine2."""
    if len(labels) < 2:
        return False
    if all(is_called(label, rf"({CREATURE})?\d+|({CREATURE})[a-z]") for label in labels):
        return True
    forms = {tuple(re.split(r"\d+", label)) for label in labels}
    return len(forms) == 1 and not is_called(forms.pop()[0], f"{ANATOMY}|{POINT}")


def names_anatomy(labels: Iterable[str]) -> bool:
    """Return whether any label is that of an organ or of a point on a body."""
    return any(re.search(ORGAN, label.lower()) or is_called(label, rf"({POINT}|{TRUNK})\d*") for label in labels)


def _animals(keys: Iterable[tuple[str, str]], n_labels: int, is_certain: bool) -> list[str]:
    """Return the supposed animals if there are several, each with its own head or centre. Otherwise return none."""
    parts_of = defaultdict[str, set[str]](set)
    for animal, part in keys:
        if not is_called(animal, f"{SIDE}|{ANATOMY}|{QUANTITY}") and not re.fullmatch("left|right", part.lower()):
            parts_of[animal].add(part)
    animals = [
        animal
        for animal, parts in parts_of.items()
        if is_certain or is_called(animal, rf"({CREATURE})\d+") or any(is_called(part, ONE_EACH) for part in parts)
    ]
    if len(animals) < 2:
        return []
    shared = set.intersection(*(parts_of[animal] for animal in animals))
    return animals if len(shared) > 1 or len(shared) * len(animals) == n_labels else []
