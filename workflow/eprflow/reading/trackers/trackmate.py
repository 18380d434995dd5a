"""TrackMate's saved sessions, its XML export of tracks, and the like format of the ISBI Particle Tracking Challenge."""

import array
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from eprflow.config.data import Data
from eprflow.errors import EprflowError
from eprflow.reading.files import InputFile
from eprflow.reading.stacks import Metadata, note
from eprflow.reading.tabular import cells
from eprflow.reading.tabular.cells import Table

PROGRAM = "TrackMate"
SESSION = re.compile(r"<TrackMate[\s>]")
EXPORT = re.compile(r"<TrackContestISBI2012[\s>]|<Tracks\s[^>]*(nTracks|frameInterval)|<Tracks[^>]*>\s*<particle")
# The attributes of a spot, and the columns that they become. An attribute with a default may be missing.
DETECTION = {"t": "frame", "x": "x", "y": "y", "z": "z"}
SPOT = {"FRAME": "frame", "POSITION_T": "time", "POSITION_X": "x", "POSITION_Y": "y", "POSITION_Z": "z"}
SPOT |= {"ID": "spot", "VISIBILITY": "visibility"}
EDGE = {"SPOT_SOURCE_ID": "source", "SPOT_TARGET_ID": "target"}
DEFAULTS = {"z": "0", "POSITION_Z": "0", "POSITION_T": "nan", "VISIBILITY": "1"}

Attributes = Mapping[str, str]


def recognises(file: InputFile) -> bool:
    start = file.start_as_text
    return start.lstrip().startswith("<") and bool(SESSION.search(start) or EXPORT.search(start))


def table(file: InputFile, settings: Data) -> Table:
    """Return a row for each spot in a track."""
    return _session(file) if SESSION.search(file.start_as_text) else _export(file)


def _elements(file: InputFile) -> Iterator[tuple[str, Attributes]]:
    """Yield the tag and the attributes of each element as it opens. No tree is kept in memory."""
    from defusedxml import DefusedXmlException, ElementTree

    parents: list[Any] = []
    with file.seekable.open("rb") as stream:
        try:
            for event, element in ElementTree.iterparse(stream, ("start", "end")):
                if event == "start":
                    yield element.tag, element.attrib
                    parents.append(element)
                else:
                    parents.pop()
                    if parents:
                        del parents[-1][:]
        except DefusedXmlException:
            raise EprflowError(
                f"{file.name}: declares XML entities, which are never expanded. Save it again from the tracker"
            ) from None
        except (ElementTree.ParseError, LookupError) as error:  # the latter is for an unknown encoding
            raise EprflowError(f"{file.name}: the XML is cut off or damaged ({error}). Save it again") from None


def _number(tag: str, attributes: Attributes, name: str, where: str) -> float:
    word = attributes.get(name, DEFAULTS.get(name))
    if word is None:
        raise EprflowError(f"{where}: a <{tag}> lacks the attribute {name}")
    try:
        return float(word)
    except ValueError:
        raise EprflowError(f"{where}: a <{tag}> has {name}={word[:40]!r}, which is no number") from None


def _interval(tag: str, attributes: Attributes, name: str, where: str) -> float | None:
    """Return the frame interval. ImageJ gives 0 for an image that has none."""
    interval = _number(tag, attributes, name, where) if name in attributes else 0.0
    return interval if 0 < interval < math.inf else None


def _frame(values: "array.array[float]", names: Sequence[str]) -> pd.DataFrame:
    return pd.DataFrame(np.array(values).reshape(-1, len(names)), columns=names)


def _export(file: InputFile) -> Table:
    names, metadata = ["track", *DETECTION.values()], Metadata()

    def blocks() -> Iterator[pd.DataFrame]:
        nonlocal metadata
        track, values, most = -1, array.array("d"), len(names) * cells.rows_in_a_block(len(names))
        for tag, attributes in _elements(file):
            if tag == "detection":
                values.extend([track, *(_number(tag, attributes, name, file.name) for name in DETECTION)])
            elif tag == "particle":
                track += 1
            elif tag == "Tracks":
                interval = _interval(tag, attributes, "frameInterval", file.name)
                time_unit = attributes.get("timeUnits", "") if interval else ""
                metadata = Metadata(PROGRAM, attributes.get("spaceUnits", ""), time_unit, interval)
            if len(values) >= most:
                yield _frame(values, names)
                del values[:]
        if values:
            yield _frame(values, names)

    result = cells.from_blocks(names, blocks(), file.name, file.scratch)
    if not result.lengths:
        raise EprflowError(f"{file.name}: holds no tracks")
    result.metadata = metadata
    return result


def _model(file: InputFile) -> tuple[pd.DataFrame, pd.DataFrame, Metadata]:
    """Return all spots of a session, the edges of the tracks that pass its filters, and its units."""
    spots, edges, where = array.array("d"), array.array("d"), file.name
    track, shown, metadata = math.nan, None, Metadata(PROGRAM)
    for tag, attributes in _elements(file):
        if tag == "Spot":
            spots.extend([_number(tag, attributes, name, where) for name in SPOT])
        elif tag == "Edge":
            edges.extend([track, *(_number(tag, attributes, name, where) for name in EDGE)])
        elif tag == "Track":
            track = _number(tag, attributes, "TRACK_ID", where)
        elif tag == "FilteredTracks":
            shown = list[float]()
        elif tag == "TrackID" and shown is not None:
            shown.append(_number(tag, attributes, "TRACK_ID", where))
        elif tag == "Model":
            units = {"length_unit": attributes.get("spatialunits", ""), "time_unit": attributes.get("timeunits", "")}
            metadata = Metadata(PROGRAM, **units, frame_interval=metadata.frame_interval)
        elif tag == "ImageData":
            metadata = metadata._replace(frame_interval=_interval(tag, attributes, "timeinterval", where))
    if not edges:
        raise EprflowError(f"{where}: the TrackMate session has no tracks. Link its spots, and save it again")
    links = _frame(edges, ["track", *EDGE.values()])
    if shown is not None and (links := links[links.track.isin(shown)]).empty:
        raise EprflowError(f"{where}: TrackMate's filters hide all tracks. Loosen them, and save the session again")
    return _frame(spots, list(SPOT.values())), links, metadata


def _branches(frames: np.ndarray, links: np.ndarray) -> tuple[np.ndarray, int]:
    """Return the first spot of each spot's branch, and the number of splits and merges.

    The `links` hold pairs of spots. A branch runs along them, over any skipped frames, up to a split or a merge.
    """
    is_backwards = frames[links[:, 0]] > frames[links[:, 1]]  # as a link that was drawn by hand may be
    earlier, later = np.unique(np.where(is_backwards[:, None], links[:, ::-1], links), axis=0).T
    n_successors, n_predecessors = (np.bincount(spots, minlength=len(frames)) for spots in (earlier, later))
    continues = (n_successors[earlier] == 1) & (n_predecessors[later] == 1) & (frames[earlier] < frames[later])
    first = np.arange(len(frames))
    first[later[continues]] = earlier[continues]
    while (first != first[first]).any():  # each pass doubles how far back the spots point
        first = first[first]
    return first, int(np.count_nonzero(n_successors > 1) + np.count_nonzero(n_predecessors > 1))


def _session(file: InputFile) -> Table:
    spots, edges, metadata = _model(file)
    if spots.spot.duplicated().any():
        raise EprflowError(f"{file.name}: several spots have the same ID. Save the session again from TrackMate")
    links = np.stack([pd.Index(spots.spot).get_indexer(edges[end]) for end in EDGE.values()], -1)
    if (links < 0).any():
        raise EprflowError(f"{file.name}: a track links a spot that is missing. Save the session again from TrackMate")
    first, n_forks = _branches(spots.frame.to_numpy(), links)
    is_visible, is_linked = spots.visibility.to_numpy() != 0, np.isin(np.arange(len(spots)), links)
    is_kept = is_visible & is_linked
    rows = spots[is_kept].drop(columns=["spot", "visibility"])
    rows["track"] = np.unique(first[is_kept], return_inverse=True)[1]
    if not is_kept.all():
        note(
            f"{file.name}: {len(spots) - len(rows):,} of {len(spots):,} spots are in no track or are hidden by"
            " TrackMate's filters, and were dropped"
        )
    if n_forks:
        n_branches = rows.track.nunique()
        note(f"{file.name}: its tracks split or merge {n_forks:,} times, and were cut into {n_branches:,} branches")
    if rows.time.nunique() < 2:
        rows = rows.drop(columns="time")
        metadata = metadata if metadata.frame_interval else metadata._replace(time_unit="")
    step = cells.rows_in_a_block(rows.shape[1])
    blocks = (rows[start : start + step] for start in range(0, len(rows), step))
    result = cells.from_blocks(list(rows), blocks, file.name, file.scratch)
    result.metadata = metadata
    return result
