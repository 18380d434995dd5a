"""MTrackJ's data files (.mdf), which list the points of each track of each cluster."""

import re

import pandas as pd

from eprflow.config.data import Data
from eprflow.errors import EprflowError
from eprflow.reading import files
from eprflow.reading.files import InputFile
from eprflow.reading.stacks import Metadata, note
from eprflow.reading.tabular import cells
from eprflow.reading.tabular.cells import Table
from eprflow.reading.trackers.several import distinct

FIRST_LINE, LAST_LINE = re.compile(r"\s*MTrackJ\s+\S+\s+Data\s+File"), "End of MTrackJ Data File"
POINT = ["x", "y", "z", "frame", "channel"]  # x and y are in pixels; the others count from 1


def recognises(file: InputFile) -> bool:
    return bool(FIRST_LINE.match(file.start_as_text))


def table(file: InputFile, settings: Data) -> Table:
    """Return a row for each point. The frames keep their numbers."""
    points, tracks = _points(file)
    numbers = [number for _, number in tracks]
    if len(set(numbers)) < len(numbers):  # each cluster counts its tracks anew
        numbers = distinct(f"cluster {cluster} track {number}" for cluster, number in tracks)
    points["track"] = [numbers[place] for place in points.track]
    if points.z.nunique() > 1:
        note(f"{file.name}: z counts the slices of a stack, whose spacing need not be the pixel of x and y")
    n_channels = points.channel.nunique()
    if n_channels > 1 and points.groupby("track").channel.nunique().max() == 1:
        note(f"{file.name}: its tracks lie in {n_channels} channels, which were taken for types of particles")
        points["type"] = points.channel.map("{:g}".format)
    points = points.drop(columns="channel")
    step = cells.rows_in_a_block(points.shape[1])
    blocks = (points[first : first + step] for first in range(0, len(points), step))
    result = Table(list(points), file.name, blocks, file.scratch)
    result.metadata = Metadata("MTrackJ", length_unit="pixel")
    return result


def _points(file: InputFile) -> tuple[pd.DataFrame, list[tuple[str, str]]]:
    """Return the points by line, and each track's cluster and number. A point's `track` is a place in that list."""
    lines = files.as_text(b"".join(files.plain_text(file.blocks(), file.start))).split("\n")
    if not any(line.split() == LAST_LINE.split() for line in reversed(lines)):
        note(f"{file.name}: lacks the line {LAST_LINE!r}, so it may be cut off")
        lines.pop()  # it has no newline, and may lack digits
    cluster, tracks, rows = "1", list[tuple[str, str]](), {}
    for number, line in enumerate(lines, 1):
        keyword, *words = line.split() or [""]
        try:
            if keyword == "Cluster":
                cluster = words[0]
            elif keyword == "Track":
                tracks.append((cluster, words[0]))
            elif keyword == "Point":
                rows[number] = _point(words, len(tracks) - 1)
        except (IndexError, ValueError):
            expected = "'Point number x y z t c' below a 'Track'" if keyword == "Point" else f"'{keyword} number'"
            raise EprflowError(f"{file.name}, line {number}: expected {expected}, but found {line[:80]!r}") from None
    if not rows:
        raise EprflowError(f"{file.name}: holds no points")
    return pd.DataFrame(list(rows.values()), list(rows), [*POINT, "track"]), tracks


def _point(words: list[str], track: int) -> list[float]:
    if track < 0 or len(words) <= len(POINT):
        raise ValueError
    return [*(float(word.replace(",", ".")) for word in words[1 : 1 + len(POINT)]), track]
