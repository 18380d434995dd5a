"""Reducing a table of poses, which has the position of each body part of each animal, to a table of tracks.

An animal's position is the mean of its body parts. It needs all of them, or else it would jump whenever one is lost.
"""

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from eprflow.config.data import NONE, Data
from eprflow.errors import EprflowError
from eprflow.reading.stacks import note
from eprflow.reading.tabular.cells import NUMERIC, Table, stripped
from eprflow.reading.tabular.text import CLOCK, Layout, is_called
from eprflow.reading.trackers import body_parts
from eprflow.reading.tracks.columns import Columns

WELL_SEEN = 0.9  # a body part counts if it is seen this often, relative to the part that is seen most
STILL = 0.02  # a part may be a landmark if its mean step is this short, relative to that of the fastest part
APART = 0.03  # points are no body if the variance of their distance exceeds this share of that of their positions
FEWEST_JUDGED = 20  # rows from which that is judged
LOST_MARKS = (0, -1)  # some programs give a lost body part one of these for every coordinate
REAR, FRONT = "tail|abdomen", "head|snout|nose"
IMAGE_NAME = r"(?P<movie>.*?)(?P<frame>\d+)\.[a-zA-Z]+"
DIRECTION = ("gx", "gy", "gz")
# These patterns are for `is_called`.
ANGLE = "theta|angle|orientation|heading|phi|g[xyz]"
ANIMAL = "(track|animal|individual|particle|instance|fish)(id|no?|number|idx|name)?|id|identity"
ROW_NUMBER = "|fnum|index|unnamed0"  # as Anipose and pandas call the frame

Parts = dict[str, np.ndarray]  # each body part on (animal, row, axis)


def are_poses(names: Sequence[str]) -> bool:
    """Return whether a table with these names holds body parts."""
    forms = (body_parts.has_levels, body_parts.has_joined_names, body_parts.has_a_row_for_each_part)
    return any(has_form(names) for has_form in forms)


def names_columns(names: Sequence[str], settings: Data) -> bool:
    """Return whether `data.positions` names columns such as `head.x`, so that poses are read like any other table."""
    if not (settings.positions and body_parts.has_joined_names(names)):
        return False
    return Columns(names).has([name for entry in settings.positions for name in entry.split(",")])


def centres(table: Table, settings: Data) -> Table:
    """Return a table of tracks, with the columns x, y and any z, and with the heading in any gx, gy and gz.

    `data.positions` and `data.orientation` name body parts here, and have no further effect on the result. The columns
    that belong to no body part are passed on.
    """
    if body_parts.has_a_row_for_each_part(table.names):
        table = body_parts.widened(table)
    poses = _Poses(table, settings)
    if poses.move_independently():
        poses.take_parts_for_animals()
    elif len(poses.animals) > 1 and not (table.metadata.program or poses.header.program):
        note(f"{table.where}: the names of the columns were taken to tell the animals {', '.join(poses.animals)} apart")
    body, ends = poses.chosen_parts()
    labels = poses.labels(has_heading=bool(ends))
    n_axes, tally = len(poses.axes), Counter[str]()

    def blocks() -> Iterator[pd.DataFrame]:
        for lines, (parts, is_present) in zip(table.lines(), poses.blocks(), strict=True):
            vectors = [np.mean([parts[name] for name in body], axis=0)]
            if ends:
                axis = parts[ends[1]] - parts[ends[0]]
                length = np.linalg.norm(axis, axis=-1, keepdims=True)
                vectors.append(axis / np.where(length > 0, length, np.nan))
            is_gap = is_present & np.isnan(vectors[0]).any(-1)
            tally.update(detections=int(is_present.sum()), gaps=int(is_gap.sum()))
            columns = [*np.concatenate(vectors, -1).reshape(is_present.size, -1).T]
            columns += [next(cells) for _, cells in labels]
            yield pd.DataFrame(dict(enumerate(columns)), index=np.tile(lines, len(poses.animals)))

    names = [*poses.axes, *(DIRECTION[:n_axes] if ends else ()), *(name for name, _ in labels)]
    result = Table(names, table.where, blocks(), table.scratch)
    units = {name: table.units(number) for number, name in poses.header.others.items()}
    result.layout = Layout("", names, 0, table.layout.above, [[units.get(name, "") for name in names]])
    result.metadata = table.metadata._replace(program=table.metadata.program or poses.header.program)

    heading = f", heading from {ends[0]} to {ends[1]}" if ends else ""
    gaps = f". {tally['gaps']:,} of {tally['detections']:,} detections lack one of these parts, and are gaps"
    if list(body) != [body_parts.WHOLE] or tally["gaps"]:
        note(f"{table.where}: each position is the mean of {', '.join(body)}{heading}{gaps if tally['gaps'] else ''}")
    return result


class _Poses:
    """The body parts of all animals in a table."""

    def __init__(self, table: Table, settings: Data) -> None:
        self.table, self.settings, self.header = table, settings, body_parts.header_of(table)
        self.animals = list(dict.fromkeys(animal for animal, _ in self.header.parts))
        self.axes = "xyz" if any("z" in columns for columns in self.header.parts.values()) else "xy"
        self.n_marked = 0  # the body parts that had a mark for a lost point, in the last pass over the table
        for (_, part), columns in self.header.parts.items():
            if not set(self.axes) <= set(columns):
                expected = ", ".join(self.axes)
                raise EprflowError(f"{table.where}: the body part {part!r} should have the columns {expected}")

    def blocks(self) -> Iterator[tuple[Parts, np.ndarray]]:
        """Yield the body parts, with NaN where they are lost or unlikely, and whether each animal has any part."""
        table, self.n_marked = self.table, 0
        positions = {key: table.stacked([own[axis] for axis in self.axes]) for key, own in self.header.parts.items()}
        rated = {key: columns for key, columns in self.header.parts.items() if "likelihood" in columns}
        likelihoods = {key: table.numbers(columns["likelihood"]) for key, columns in rated.items()}
        for n_rows in table.lengths:
            parts = {part: np.full((len(self.animals), n_rows, len(self.axes)), np.nan) for _, part in positions}
            is_present = np.zeros((len(self.animals), n_rows), bool)
            for (animal, part), stream in positions.items():
                x, place = next(stream), self.animals.index(animal)
                is_seen = np.isfinite(x).all(-1)
                is_present[place] |= is_seen
                if (animal, part) in likelihoods:
                    is_seen &= next(likelihoods[animal, part]) >= self.settings.likelihood
                if self.settings.mend:
                    is_marked = is_seen & np.isin(x[:, 0], LOST_MARKS) & (x == x[:, :1]).all(-1)
                    self.n_marked += int(is_marked.sum())
                    is_seen &= ~is_marked
                parts[part][place, is_seen] = x[is_seen]
            yield parts, is_present

    def move_independently(self) -> bool:
        """Return whether the supposed parts of a lone animal, by their names and their first rows, are no body."""
        has_ids = any(is_called(name, ANIMAL) for name in self.header.others.values())
        is_chosen = self.settings.positions or self.settings.orientation not in ((), NONE)
        labels = [part for _, part in self.header.parts]
        if len(self.animals) > 1 or has_ids or is_chosen or body_parts.names_anatomy(labels):
            return False
        points = [pd.DataFrame(x[0]) for x in next(self.blocks())[0].values()]
        points = [x for x in points if x[0].count() >= FEWEST_JUDGED]
        shares = []
        for one, other in itertools.pairwise(points):
            least, most = sorted(x.var().sum() for x in (one, other))
            if least > STILL**2 * most:  # neither is a landmark
                shares.append(pd.Series(np.linalg.norm(one - other, axis=1)).var() / (least + most))
        return bool(pd.Series(shares, dtype=float).median() > APART)

    def take_parts_for_animals(self) -> None:
        self.animals = [part for _, part in self.header.parts]
        parts = {(part, body_parts.WHOLE): columns for (_, part), columns in self.header.parts.items()}
        self.header = self.header._replace(parts=parts)
        note(
            f"{self.table.where}: {', '.join(self.animals)} do not keep their distances, so each was taken for a"
            " particle. If they are parts of one body, name them in `data.positions`"
        )

    def chosen_parts(self) -> tuple[Sequence[str], Sequence[str]]:
        """Return the parts whose mean is the position, and the two parts, if any, that give the heading."""
        where, settings = self.table.where, self.settings
        counts, paths = Counter[str](), defaultdict[str, float](float)
        for parts, _ in self.blocks():
            for name, x in parts.items():
                counts[name] += int(np.isfinite(x[..., 0]).sum())
                paths[name] += np.nansum(np.linalg.norm(np.diff(x, axis=1), axis=-1))
        if self.n_marked:
            note(f"{where}: {self.n_marked:,} body parts lie at exactly 0,0 or -1,-1, and were taken for lost")
        if not any(counts.values()):
            is_rated = any("likelihood" in columns for columns in self.header.parts.values())
            cause = f" with a likelihood of at least `data.likelihood` = {settings.likelihood:g}" if is_rated else ""
            raise EprflowError(f"{where}: no body part is ever seen{cause}")

        usual = [name for name, count in counts.items() if count >= WELL_SEEN * max(counts.values())]
        rear, front = ([name for name in usual if re.search(end, name.lower())][:1] for end in (REAR, FRONT))
        ends = () if settings.orientation == NONE else settings.orientation or (rear + front if rear and front else ())
        if len(ends) not in (0, 2):
            raise EprflowError(f"{where}: `data.orientation` should name two body parts, the rear one first")
        for key, names in (("positions", settings.positions), ("orientation", ends)):
            if not set(names) <= set(counts):
                raise EprflowError(f"{where}: `data.{key}` should name body parts, of {', '.join(counts)}")
        still = [name for name in usual if paths[name] < STILL * max(paths.values())]
        if still and not settings.positions:
            note(
                f"{where}: these parts hardly move, and shorten every step of the mean: {', '.join(still)}. If they"
                " mark the arena, name the animal's parts in `data.positions`"
            )
        return settings.positions or usual, ends

    def labels(self, has_heading: bool) -> list[tuple[str, Iterator[Any]]]:
        """Return the name and the blocks of each further column of the result, whose rows run through the animals."""
        table, others = self.table, self.header.others
        labels = [("track", self._ids())] if any(self.animals) else []
        has_ids = False
        for number, name in others.items():
            is_id = is_called(name, ANIMAL)
            if is_id and all(stripped(cells).isna().all() for cells in table.cells(number)):
                continue  # SLEAP leaves the column empty if it has not tracked, which a single animal does not need
            has_ids = has_ids or is_id
            if name == "frame" and self._names_images(number):
                for label in ("frame", "movie"):
                    labels.append((label, self._for_each_animal(self._in_image_names(number, label))))
            elif not (has_heading and is_called(name, ANGLE)):
                labels.append((name, self._for_each_animal(table.cells(number))))
        if self.settings.time or any(is_called(name, CLOCK) for name in others.values()):
            return labels
        if counters := [number for number, name in others.items() if is_called(name, ROW_NUMBER)]:
            frames = table.cells(counters[-1])
        else:
            bounds = itertools.pairwise(itertools.accumulate(table.lengths, initial=0))
            frames = (pd.Series(range(first, end)) for first, end in bounds)
        if has_ids:  # the rows may then run through the animals, and their numbers are no frames
            return labels
        if not counters:
            note(f"{table.where}: has no column of frames, so each row was taken for one frame")
        return [*labels, ("frame", self._for_each_animal(frames))]

    def _names_images(self, column: int) -> bool:
        """Return whether a column names numbered images, as DeepLabCut's first does for a folder of frames."""
        if self.table.dtypes[column] <= NUMERIC:
            return False
        return all(stripped(cells).str.fullmatch(IMAGE_NAME).all() for cells in self.table.cells(column))

    def _in_image_names(self, column: int, label: str) -> Iterator[pd.Series]:
        return (stripped(cells).str.extract(IMAGE_NAME)[label] for cells in self.table.cells(column))

    def _for_each_animal(self, blocks: Iterator[pd.Series]) -> Iterator[Any]:
        return (pd.concat([cells] * len(self.animals)).array for cells in blocks)

    def _ids(self) -> Iterator[np.ndarray]:
        """Yield the animals' names. In sleap-io's table of frames, `inst0.track` says who holds the place `inst0`."""
        table = self.table
        columns = {name.removesuffix(".track"): n for n, name in self.header.others.items() if name.endswith(".track")}
        holders = {animal: table.cells(columns[animal]) for animal in self.animals if animal in columns}
        for n_rows in table.lengths:
            ids = np.repeat(np.array(self.animals, object)[:, None], n_rows, axis=1)
            for animal, blocks in holders.items():
                ids[self.animals.index(animal)] = stripped(next(blocks)).to_numpy(object, na_value=None)
            yield ids.ravel()
