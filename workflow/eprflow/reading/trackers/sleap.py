"""SLEAP's analysis files and its projects (.slp), which are both HDF5. Each gives the table of SLEAP's CSV."""

import itertools
import json
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from eprflow.config.data import Data
from eprflow.errors import EprflowError
from eprflow.reading.files import InputFile
from eprflow.reading.groups.hdf5 import is_hdf5
from eprflow.reading.stacks import Metadata, note
from eprflow.reading.tabular import cells
from eprflow.reading.tabular.cells import Table
from eprflow.reading.trackers import hdf5
from eprflow.reading.trackers.body_parts import SLEAP_FRAME
from eprflow.reading.trackers.several import distinct

PROGRAM = "SLEAP"
ANALYSIS = ("tracks", "node_names")
PROJECT = ("frames", "instances", "pred_points", "tracks_json")
AXES = ("track", "frame", "node", "xy")
TRANSPOSED, UNTRANSPOSED = ("track", "xy", "node", "frame"), ("frame", "node", "xy", "track")
POINTS = ("points", "pred_points")  # by the type of an instance: labelled by hand, or predicted
BY_HAND, UNTRACKED = 0, -1
CENTRED_PIXELS = 1.1  # before this version of the format, the first pixel's centre lay at 0.5


def recognises(file: InputFile) -> bool:
    if not is_hdf5(file):
        return False
    with hdf5.opened(file, PROGRAM) as root:
        return hdf5.has(root, *ANALYSIS) or hdf5.has(root, *PROJECT)


def table(file: InputFile, settings: Data) -> Table:
    """Return a row for each instance, with its track, its frame, and the x and y of each node."""
    with hdf5.opened(file, PROGRAM) as root:
        return _analysis(root, file) if hdf5.has(root, *ANALYSIS) else _project(root, file)


def _names(nodes: Sequence[str], axes: str = "xy") -> list[str]:
    return ["track", SLEAP_FRAME, *(f"{node}.{axis}" for node in distinct(nodes) for axis in axes)]


def _rows(tracks: np.ndarray, frames: np.ndarray, points: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(dict(enumerate([tracks, frames, *points.reshape(len(frames), -1).T])))


def _texts(root: Any, name: str, file: InputFile) -> list[str]:
    return [hdf5.text(entry) for entry in hdf5.dataset(root, name, file)[:]] if hdf5.has(root, name) else []


def _metadata(videos: Sequence[dict[str, Any]], where: str) -> Metadata:
    """Return the frame interval that SLEAP found in the videos, if it is the same in all."""
    rates = {video.get("fps") or None for video in videos}
    if len(rates - {None}) > 1:
        raise EprflowError(f"{where}: its videos have different frame rates. Export an analysis file for each video")
    rate = rates.pop() if len(rates) == 1 else None
    return Metadata(PROGRAM, time_unit="s", frame_interval=1 / rate) if rate and rate > 0 else Metadata(PROGRAM)


def _axis_order(root: Any, tracks: Any, n_nodes: int, n_tracks: int, where: str) -> Sequence[str]:
    """Return the names of the axes. SLEAP itself states none, and transposes the array unless it is told not to."""
    if "dims" in tracks.attrs:
        orders = [json.loads(tracks.attrs["dims"])]
    else:
        orders = [TRANSPOSED, UNTRANSPOSED] if root.attrs.get("transpose", True) else [UNTRANSPOSED]
    for order in orders:
        sizes = dict(zip(order, tracks.shape, strict=False))
        if (
            tracks.ndim == len(AXES)
            and sizes["xy"] in (2, 3)
            and (sizes["node"], sizes["track"]) == (n_nodes, n_tracks)
        ):
            return order
    raise EprflowError(
        f"{where}: SLEAP's array `tracks` has the shape {tracks.shape}, which does not fit the names of {n_tracks}"
        f" tracks and {n_nodes} nodes. If the animals were never tracked, run SLEAP's tracker; then export it again"
    )


def _analysis(root: Any, file: InputFile) -> Table:
    tracks, nodes = hdf5.dataset(root, "tracks", file), _texts(root, "node_names", file)
    ids = np.array(distinct(name or "track" for name in _texts(root, "track_names", file) or [""]), object)
    order = _axis_order(root, tracks, len(nodes), len(ids), file.name)
    sizes = dict(zip(order, tracks.shape, strict=True))
    names = _names(nodes, "xyz"[: sizes["xy"]])
    if len(ids) > 1 and _may_be_untracked(root, ids, file):
        note(f"{file.name}: has no tracking scores, so its tracks may only number the animals within each frame")

    # A video can have thousands of short tracks. Whole chunks are read, so that each is unpacked only once.
    chunk = dict(zip(order, tracks.chunks or [1] * len(order), strict=True))
    n_rows = cells.rows_in_a_block(len(names))
    n_tracks = chunk["track"] * max(n_rows // (chunk["track"] * max(sizes["frame"], 1)), 1)
    n_frames = chunk["frame"] * max(n_rows // (n_tracks * chunk["frame"]), 1)

    def blocks() -> Iterator[pd.DataFrame]:
        for track, frame in itertools.product(range(0, len(ids), n_tracks), range(0, sizes["frame"], n_frames)):
            tile = {"track": slice(track, track + n_tracks), "frame": slice(frame, frame + n_frames)}
            points = tracks[tuple(tile.get(axis, slice(None)) for axis in order)].transpose([*map(order.index, AXES)])
            who, when = np.isfinite(points).any((2, 3)).nonzero()
            if len(who):
                yield _rows(ids[track + who], frame + when, points[who, when])

    result = cells.from_blocks(names, blocks(), file.name, file.scratch)
    if not result.lengths:
        raise EprflowError(f"{file.name}: SLEAP's array `tracks` holds no points")
    result.metadata = _metadata([json.loads(root.attrs.get("video_backend_metadata", "{}"))], file.name)
    return result


def _may_be_untracked(root: Any, ids: np.ndarray, file: InputFile) -> bool:
    """Return whether the tracks look like those that sleap-io makes up for instances without a track."""
    if "sleap_io_version" not in root.attrs or list(ids) != [f"track_{number}" for number in range(len(ids))]:
        return False
    return bool(np.isnan(hdf5.dataset(root, "tracking_scores", file)[:]).all())


def _instances(root: Any, file: InputFile) -> pd.DataFrame:
    """Return the instances with their videos and frames, but without the predictions that were corrected by hand."""
    frames, instances = (pd.DataFrame(hdf5.dataset(root, name, file)[:]).astype(float) for name in PROJECT[:2])
    instances = instances.merge(frames[["frame_id", "video", "frame_idx"]], on="frame_id", validate="many_to_one")
    if instances.empty:
        raise EprflowError(f"{file.name}: the SLEAP project holds no instances")
    is_by_hand, is_tracked = instances.instance_type == BY_HAND, instances.track != UNTRACKED
    places = pd.MultiIndex.from_frame(instances[["frame_id", "track"]])
    is_replaced = places.isin(places[is_by_hand & is_tracked]) | instances.instance_id.isin(instances.from_predicted)
    kept = instances[is_by_hand | ~is_replaced]
    if not is_tracked.any() and kept.frame_id.duplicated().any():
        raise EprflowError(f"{file.name}: has several animals in a frame, but no tracks. Run SLEAP's tracker first")
    return kept[["video", "frame_idx", "track", "skeleton", "instance_type", "point_id_start"]].astype(np.int64)


def _nodes(description: dict[str, Any], instances: pd.DataFrame, where: str) -> list[str]:
    if instances.skeleton.nunique() > 1:
        raise EprflowError(f"{where}: its instances have different skeletons. Save each kind of animal in its own file")
    skeleton = description["skeletons"][instances.skeleton.iloc[0]]
    return [description["nodes"][node["id"]]["name"] for node in skeleton.get("nx_graph", skeleton)["nodes"]]


def _project(root: Any, file: InputFile) -> Table:
    attributes, instances = hdf5.member(root, "metadata").attrs, _instances(root, file)
    nodes = _nodes(json.loads(attributes["json"]), instances, file.name)
    sources = [hdf5.dataset(root, name, file) for name in POINTS]
    shift = 0.5 if attributes["format_id"] < CENTRED_PIXELS else 0.0
    tracks = distinct(json.loads(track)[1] or "track" for track in _texts(root, "tracks_json", file))
    ids = np.array([*tracks, None], object)  # the index UNTRACKED gives the last
    has_movies = instances.video.nunique() > 1
    names = _names(nodes) + (["movie"] if has_movies else [])
    n_rows = cells.rows_in_a_block(len(names))

    def blocks() -> Iterator[pd.DataFrame]:
        for first in range(0, len(instances), n_rows):
            rows = instances[first : first + n_rows]
            x = np.full((len(rows), len(nodes), 2), np.nan)
            for kind, source in enumerate(sources):
                if (is_of_kind := (rows.instance_type == kind).to_numpy()).any():
                    places = rows.point_id_start.to_numpy()[is_of_kind, None] + np.arange(len(nodes))
                    points = source[places.min() : places.max() + 1][places - places.min()]
                    xy = np.stack([points["x"], points["y"]], -1) - shift
                    x[is_of_kind] = np.where(points["visible"][..., None], xy, np.nan)
            block = _rows(ids[rows.track], rows.frame_idx.to_numpy(), x)
            yield block.assign(movie=rows.video.to_numpy()) if has_movies else block

    result = cells.from_blocks(names, blocks(), file.name, file.scratch)
    videos = [json.loads(video).get("backend", {}) for video in _texts(root, "videos_json", file)]
    result.metadata = _metadata([videos[number] for number in instances.video.unique()], file.name)
    return result
