"""Writers of the files of trackers and of pandas, laid out as those programs write them."""

import json
import pickle

import h5py
import numpy as np
import pandas as pd

FRAMES, ANIMALS = 12, 3


def animals(seed=0, n=ANIMALS, dimension=2):
    """Return centres and headings, on (frame, animal, axis)."""
    rng = np.random.default_rng(seed)
    x = 100 + 50 * np.arange(n)[:, None] + rng.normal(size=(FRAMES, n, dimension)).cumsum(0)
    g = rng.normal(size=(n, dimension)) + 0.05 * rng.normal(size=x.shape).cumsum(0)
    return x, g / np.linalg.norm(g, axis=-1, keepdims=True)


def body(x, g):
    return {"head": x + 5 * g, "thorax": x.copy(), "abdomen": x - 5 * g}


def long_table(x):
    frame, particle = np.indices(x.shape[:2]).reshape(2, -1)
    return pd.DataFrame({"y": x[..., 1].ravel(), "x": x[..., 0].ravel(), "frame": frame, "particle": particle})


def deeplabcut(parts):
    columns = {
        ("net", f"fly{animal}", part, name): values
        for animal in range(parts["head"].shape[1])
        for part, x in parts.items()
        for name, values in [*zip("xyz", x[:, animal].T, strict=False), ("likelihood", np.full(len(x), 0.9))]
    }
    return pd.DataFrame(columns).rename_axis(columns=["scorer", "individuals", "bodyparts", "coords"])


def _describe(node, **attributes):
    """Set attributes as PyTables does, which pickles all but texts and numbers."""
    for name, value in attributes.items():
        content = value.encode() if isinstance(value, str) else pickle.dumps(value, 0)
        node.attrs[name] = value if isinstance(value, int) else np.bytes_(content)


def _stored(values):
    """Return an array as pandas stores it, and pandas' name for its type."""
    values = np.asarray(values)
    if values.dtype.kind in "mM":
        return values.view("i8"), str(values.dtype)
    return (np.char.encode(values.astype(str)), "string") if values.dtype.kind == "O" else (values, str(values.dtype))


def _fixed_index(group, key, index):
    is_multi = isinstance(index, pd.MultiIndex)
    _describe(group, **{f"{key}_variety": "multi" if is_multi else "regular", f"{key}_nlevels": index.nlevels})
    for number, level in enumerate(index.levels if is_multi else [index]):
        values, kind = _stored(level)
        _describe(
            group.create_dataset(f"{key}_level{number}" if is_multi else key, data=values), kind=kind, name=level.name
        )
        if is_multi:
            group[f"{key}_label{number}"] = index.codes[number]


def _blocks(frame):
    return [frame.loc[:, (frame.dtypes.astype(str) == kind).to_numpy()] for kind in frame.dtypes.astype(str).unique()]


def _fixed(group, frame, **options):
    _describe(group, pandas_type="frame", nblocks=len(_blocks(frame)))
    _fixed_index(group, "axis0", frame.columns)
    _fixed_index(group, "axis1", frame.index)
    for number, block in enumerate(_blocks(frame)):
        _fixed_index(group, f"block{number}_items", block.columns)
        values, kind = _stored(block)
        if kind == "string":
            array = group.create_dataset(f"block{number}_values", (1,), h5py.vlen_dtype(np.uint8))
            array[0] = np.frombuffer(pickle.dumps(block.to_numpy()), np.uint8)
        else:
            _describe(group.create_dataset(f"block{number}_values", data=values, **options), value_type=kind)


def _table(group, frame, data_columns=(), **options):
    table_type = "appendable_frame"
    if isinstance(frame.index, pd.MultiIndex):
        table_type, data_columns, frame = "appendable_multiframe", frame.index.names, frame.reset_index()
    others = frame.drop(columns=list(data_columns)) if data_columns else frame
    blocks = {f"values_block_{number}": block for number, block in enumerate(_blocks(others))}
    blocks |= {name: frame[[name]] for name in data_columns}
    info = {1: {"names": list(frame.columns.names)}, "index": {"index_name": frame.index.name, "freq": range(3)}}
    _describe(group, pandas_type="frame_table", table_type=table_type, info=info, values_cols=list(blocks))
    _describe(group, non_index_axes=[(1, list(frame))], nan_rep="nan")
    fields, attributes = {}, {}
    fields["index"], attributes["index_kind"] = _stored(frame.index)
    for field, block in blocks.items():
        if isinstance(block.dtypes.iloc[0], pd.CategoricalDtype):
            column = block.iloc[:, 0].cat
            _table(group.create_group(f"meta/{field}/meta"), pd.DataFrame({"values": column.categories}), ["values"])
            block = column.codes.to_frame(block.columns[0])
        values, attributes[f"{field}_dtype"] = _stored(block)
        fields[field], attributes[f"{field}_kind"] = values[:, 0] if field in data_columns else values, list(block)
    records = np.empty(len(frame), [(name, values.dtype, values.shape[1:]) for name, values in fields.items()])
    for name, values in fields.items():
        records[name] = values
    _describe(group.create_dataset("table", data=records, **options), **attributes)


def to_hdf(path, frames, format="fixed", **options):
    """Save DataFrames by key, as `to_hdf` does with PyTables."""
    with h5py.File(path, "w") as root:
        _describe(root, PYTABLES_FORMAT_VERSION="2.1")
        for key, frame in frames.items():
            {"fixed": _fixed, "table": _table}[format](root.create_group(key), frame, **options)
    return path


def sleap_analysis(path, parts, order, names, states_order=False):
    points = np.stack(list(parts.values()), 2)
    with h5py.File(path, "w") as root:
        axes = [("frame", "track", "node", "xy").index(axis) for axis in order]
        tracks = root.create_dataset("tracks", data=points.transpose(axes), chunks=(1, 1, 1, 1))
        root["node_names"], root["track_names"] = np.array(list(parts), "S"), np.array(names, "S")
        if states_order:
            tracks.attrs["dims"] = json.dumps(order)
    return path


def sleap_project(path, nodes, instances, fps=None):
    """Save instances, each of which is (video, frame, track, whether it was labelled by hand, points)."""
    frames = list(dict.fromkeys(instance[:2] for instance in instances))
    points, rows = ([], []), []
    for number, (video, frame, track, by_hand, x) in enumerate(instances):
        kind = 0 if by_hand else 1
        rows.append((number, kind, frames.index((video, frame)), 0, track, -1, len(points[kind])))
        points[kind].extend((*np.nan_to_num(point, nan=7), np.isfinite(point).all()) for point in x)
    fields = ["instance_id", "instance_type", "frame_id", "skeleton", "track", "from_predicted", "point_id_start"]
    skeleton = {"nodes": [{"id": number} for number in reversed(range(len(nodes)))]}
    description = {"skeletons": [skeleton], "nodes": [{"name": name} for name in reversed(nodes)]}
    with h5py.File(path, "w") as root:
        root.create_group("metadata").attrs.update(format_id=1.2, json=np.bytes_(json.dumps(description)))
        root["instances"] = np.array(rows, [(name, "i8") for name in fields])
        frame_type = [(name, "u8") for name in ("frame_id", "video", "frame_idx")]
        root["frames"] = np.array([(number, *frame) for number, frame in enumerate(frames)], frame_type)
        for name, values in zip(("points", "pred_points"), points, strict=True):
            root[name] = np.array(values, [("x", "f8"), ("y", "f8"), ("visible", "?")])
        root["tracks_json"] = np.array([json.dumps([0, f"track_{number}"]) for number in range(ANIMALS)], "S")
        root["videos_json"] = np.array([json.dumps({"backend": {"fps": fps}})] * 2, "S")
    return path
