"""Positions, tables and time series in NPZ, Zarr, HDF5, NetCDF and MATLAB files."""

import contextlib
import itertools
import re
import shlex
import warnings

import h5py
import numcodecs
import numpy as np
import pytest
import xarray as xr
import zarr
from scipy.io import savemat

from eprflow import EprflowError, read_trajectory
from eprflow.config.data import Data
from eprflow.reading.series import import_series, is_series
from eprflow.reading.stacks import NoOrientation
from eprflow.storage.sources import Limit
from eprflow.storage.stores import open_store

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*(unit of time is one frame|the file states a time of)")

FRAMES, COUNT = 20, 5
RNG = np.random.default_rng(0)
X = 100 * RNG.random((COUNT, 2)) + RNG.normal(size=(FRAMES, COUNT, 2)).cumsum(0)
THETA, TIME = 0.2 * RNG.normal(size=(FRAMES, COUNT)).cumsum(0), 0.25 * np.arange(FRAMES)


def flattened(contents, prefix=""):
    for name, value in contents.items():
        yield from flattened(value, f"{prefix}{name}/") if isinstance(value, dict) else [(prefix + name, value)]


def write_npz(path, contents):
    with path.open("wb") as file:
        np.savez(file, **dict(flattened(contents)))


def write_zarr(path, contents):
    group = zarr.open_group(path, mode="w")
    for name, value in flattened(contents):
        group.create_array(name, data=np.asarray(value))


def write_hdf5(path, contents):
    with h5py.File(path, "w") as file:
        file.update(flattened(contents))


def write_matlab(path, contents):
    """Write lists of dicts as struct arrays, and other lists as cell arrays."""

    def converted(value):
        if not isinstance(value, list):
            return value
        are_structs = isinstance(value[0], dict)
        array = np.empty(len(value), [(name, object) for name in value[0]] if are_structs else object)
        for number, entry in enumerate(value):
            array[number] = tuple(entry.values()) if are_structs else entry
        return array

    savemat(path, {name: converted(value) for name, value in contents.items()}, appendmat=False)


def write_matlab_73(path, contents):
    numbers = itertools.count()

    def references(parent, name, entries):
        stored = [[put(file.require_group("#refs#"), str(next(numbers)), entry).ref] for entry in entries]
        return parent.create_dataset(name, data=stored, dtype=h5py.ref_dtype)

    def put(parent, name, value):
        if isinstance(value, dict):
            node, kind = parent.create_group(name), "struct"
            for field, entry in value.items():
                put(node, field, entry)
        elif isinstance(value, list) and isinstance(value[0], dict):
            node, kind = parent.create_group(name), "struct"
            for field in value[0]:
                references(node, field, [entry[field] for entry in value])
        elif isinstance(value, list):
            node, kind = references(parent, name, value), "cell"
        elif isinstance(value, str):
            node, kind = parent.create_dataset(name, data=np.uint16([[ord(letter)] for letter in value])), "char"
        else:
            node, kind = parent.create_dataset(name, data=np.atleast_2d(value).T), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in contents.items():
            put(file, name, value)
    with path.open("r+b") as raw:
        raw.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


MATLAB = [write_matlab, write_matlab_73]
WRITERS = [write_npz, write_zarr, write_hdf5, *MATLAB]


@pytest.fixture
def saved(tmp_path):
    paths = (tmp_path / f"file{number}" for number in itertools.count())

    def save(write, **contents):
        write(path := next(paths), contents)
        return path

    return save


def noting(text):
    return pytest.warns(UserWarning, match=text) if text else contextlib.nullcontext()


def assert_read(trajectory, x=X, interval=0.25):
    np.testing.assert_allclose(trajectory["x"][0], x, atol=2e-3)
    np.testing.assert_allclose(np.diff(trajectory["time"]), interval, rtol=1e-6)


def as_series(path, **settings):
    store = path.with_name(f"{path.name}.store")
    import_series(Data(path=str(path), **settings), {}, store, Limit(1, "a limit"))
    series = open_store(store)
    return series["x"].values[:, :, 0] + series.attrs["origin"], series.attrs


@pytest.mark.parametrize("write", WRITERS)
def test_positions_are_found_in_every_container(write, saved):
    trajectory = read_trajectory(saved(write, run={"pos": X, "angle": THETA, "t": TIME}, gain=3.0))
    assert_read(trajectory)
    np.testing.assert_allclose(trajectory["g"][0, ..., 0], np.cos(THETA), atol=1e-6)
    assert_read(read_trajectory(saved(write, X=X[..., 0], Y=X[..., 1], params={"fps": 4})))


@pytest.mark.parametrize("order", list(itertools.permutations(range(3)))[1:])
def test_another_order_of_the_axes_is_found_and_told(order, saved, tmp_path):
    np.save(tmp_path / "a.npy", X.transpose(order))
    theta = THETA if order.index(0) < order.index(1) else THETA.T
    for path in (tmp_path / "a.npy", saved(write_npz, x=X.transpose(order), theta=theta)):
        with noting(re.escape(", ".join(np.array(["frame", "particle", "axis"])[list(order)]))):
            trajectory = read_trajectory(path)
        assert_read(trajectory, interval=1)
    np.testing.assert_allclose(trajectory["g"][0, ..., 1], np.sin(THETA), atol=1e-6)


def test_the_number_of_times_orders_the_axes_of_unconnected_frames(saved, tmp_path):
    x = np.random.default_rng(1).random(X.shape)
    with noting("as there are 20 times"):
        assert_read(read_trajectory(saved(write_npz, pos=x.swapaxes(0, 1), time=TIME)), x)
    np.save(tmp_path / "a.npy", X[:, 0].T)
    with noting(r"\(axis, frame\)"):
        assert_read(read_trajectory(tmp_path / "a.npy"), X[:, :1], interval=1)


def test_the_beads_of_a_chain_are_not_taken_for_frames(saved):
    rng = np.random.default_rng(2)
    chain = np.exp(1j * rng.normal(size=(FRAMES, 12)).cumsum(1)).cumsum(1) + 10 * rng.normal(size=(FRAMES, 1))
    x = np.stack([chain.real, chain.imag], -1)
    with noting("although"):
        assert_read(read_trajectory(saved(write_npz, pos=x)), x, interval=1)


@pytest.mark.parametrize("form", ["zarr 2", "zarr 3", "netcdf"])
def test_xarray_may_name_order_and_pack_the_arrays(form, tmp_path):
    x = X.copy()
    x[3, 1] = np.nan
    dates = np.datetime64("2024-05-01") + np.timedelta64(250, "ms") * np.arange(FRAMES)
    positions = ("space", "individuals", "time"), x.T[::-1], {"units": "um"}
    data = xr.Dataset({"position": positions}, {"time": dates, "space": ["y", "x"]})
    packing = {"position": {"dtype": "int32", "scale_factor": 1e-3, "add_offset": 50.0, "_FillValue": -999}}
    with warnings.catch_warnings(action="ignore"):
        if form == "netcdf":
            data.to_netcdf(tmp_path / "a", engine="scipy", encoding=packing)
        else:
            data.to_zarr(tmp_path / "a", zarr_format=int(form[-1]), encoding=packing)
    assert_read(trajectory := read_trajectory(tmp_path / "a"), x)
    assert (trajectory.attrs["length_unit"], trajectory.attrs["time_unit"]) == ("um", "s")


def test_netcdf_4_names_its_dimensions_by_scales_and_movement_has_keypoints(tmp_path):
    with h5py.File(tmp_path / "a.nc", "w") as file:
        file.attrs.update(fps=4.0, time_unit="frames", source_software="SLEAP")
        file["position"] = np.stack([X - 1, X + 1]).transpose(1, 3, 0, 2)
        for axis, name in zip(file["position"].dims, ["time", "space", "keypoints", "individuals"], strict=True):
            file[name] = np.arange(file["position"].shape[len(file) - 1])
            file[name].make_scale()
            axis.attach_scale(file[name])
    with noting("mean of 2 keypoints"):
        assert_read(read_trajectory(tmp_path / "a.nc"))


STEPS = 100 * np.arange(FRAMES)


@pytest.mark.parametrize(
    "stated, dt, interval, note",
    [
        ({"time": TIME, "dt": 1e-3}, 1, 0.25, ""),
        ({"time": TIME}, 1e-3, 0.25, "disagree with `data.dt`"),
        ({"time": STEPS}, 1e-3, 0.1, ""),
        ({"time": STEPS, "dt": 1e-3}, 1, 100, "were taken for times"),
        ({"times": TIME, "T": np.ones(FRAMES)}, 1, 0.25, ""),
        ({"t": np.arange(FRAMES), "frame_rate": 50}, 1, 0.02, ""),
        ({"frame": 2 * np.arange(FRAMES), "fps": 50}, 1, 0.04, ""),
        ({"fps": 50}, 3, 3, "overrules"),
        ({"dt": 0.5}, 1, 0.5, "dt = 0.5 was taken for the time between frames"),
        ({"dt": 1e-3, "step": STEPS}, 1, 0.1, "the time per step"),
        ({"dt": 1e-3, "save_every": 100}, 1, 0.1, "a frame every save_every = 100"),
        ({"dt": 1e-3, "frame_interval": 0.5}, 1, 0.5, ""),
    ],
)
def test_time_comes_from_wherever_it_is_stated(stated, dt, interval, note, saved):
    with noting(note):
        assert_read(read_trajectory(saved(write_npz, x=X, theta=THETA, **stated), dt=dt), interval=interval)


@pytest.mark.parametrize("rate", [30, 120])
def test_rounded_times_are_fitted(rate, saved):
    x = np.random.default_rng(3).normal(size=(100, 1, 2)).cumsum(0)
    with noting("rounded"):
        time = read_trajectory(saved(write_npz, pos=x, t=(np.arange(100) / rate).round(2)))["time"]
    np.testing.assert_allclose(np.diff(time), 1 / rate, rtol=0.01)


def test_a_tracker_needs_no_options_but_a_simulation_does(saved):
    x = X.copy()
    x[4:6, 2] = np.nan
    path = saved(write_hdf5, trajectories=x, id_probabilities=np.ones((FRAMES, COUNT, 1)))
    with h5py.File(path, "a") as file:
        file.attrs.update(frames_per_second=25.0, length_unit=-1)
    assert_read(trajectory := read_trajectory(path), x, interval=0.04)
    assert (trajectory.attrs["program"], trajectory.attrs["length_unit"]) == ("idtracker.ai", "px")
    with pytest.raises(NoOrientation):
        read_trajectory(saved(write_npz, x=X))
    with pytest.raises(EprflowError, match="holds NaN"):
        read_trajectory(saved(write_npz, x=x, theta=THETA))


def test_each_run_keeps_its_types_and_radii(saved):
    properties = {"type": [0, 0, 1, 1, 1], "radius": [0.5, 0.5, 1, 1, 1]}
    path = saved(write_npz, x=X, theta=THETA, time=TIME % 2.5, **properties)
    for run in ("last", "all"):
        with noting("2 types of particle|sizes differ"):
            trajectory = read_trajectory(path, run=run)
        assert trajectory["radius"].values.tolist() == properties["radius"]
        assert trajectory["species"].values.tolist() == properties["type"]


@pytest.mark.parametrize(
    "contents",
    [
        {"beads": X, "fitted": X + 1},
        {"a": {"pos": X}, "b": {"pos": X + 1}},
        {"Xa": X[..., 0], "Ya": X[..., 1]},
        {"u": X[..., 0], "w": X[..., 1]},
    ],
)
@pytest.mark.parametrize("write", [write_npz, write_matlab])
def test_the_advice_on_an_unusual_name_works(write, contents, saved):
    path = saved(write, **contents, time=TIME)
    with pytest.raises(EprflowError, match=r"20 × 5( × 2)?\), time \(20\)") as refusal:
        read_trajectory(path)
    assert_read(read_trajectory(path, positions=shlex.split(str(refusal.value).partition("--positions")[2])))
    with noting("beads was taken for the positions"):
        assert_read(read_trajectory(saved(write, beads=X, velocity=X, time=TIME)))


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_a_large_npz_is_read_in_blocks_and_its_damage_is_noticed(save, tmp_path, monkeypatch):
    monkeypatch.setattr("eprflow.reading.groups.numpy_files.IN_MEMORY_BYTES", 0)
    monkeypatch.setattr("eprflow.reading.stacks.STACK_SIZE", 15)
    save(path := tmp_path / "a.npz", x=X, theta=np.asfortranarray(THETA), time=TIME)
    assert_read(trajectory := read_trajectory(path))
    np.testing.assert_allclose(trajectory["g"][0, ..., 0], np.cos(THETA), atol=1e-6)
    path.write_bytes(path.read_bytes()[:900] + b"damage" + path.read_bytes()[906:])
    with pytest.raises(EprflowError, match="not readable"):
        read_trajectory(path)


def test_no_other_file_and_no_pickle_is_opened(saved, tmp_path):
    other = saved(write_hdf5, x=X)
    X.tofile(tmp_path / "raw")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["x"], file["pos"], file["loop"] = h5py.ExternalLink(other, "x"), h5py.SoftLink("/x"), file["/"]
        file.create_dataset("r", X.shape, float, external=[(tmp_path / "raw", 0, X.nbytes)])
        layout = h5py.VirtualLayout(X.shape, float)
        layout[:] = h5py.VirtualSource(other, "x", X.shape)
        file.create_virtual_dataset("xy", layout)
    with pytest.raises(EprflowError, match="(lies in another file.*){3}"):
        read_trajectory(tmp_path / "a.h5")
    group = zarr.open_group(tmp_path / "a.zarr", mode="w", zarr_format=2)
    group.create_array("x", shape=X.shape, dtype=float, compressors=numcodecs.Pickle())
    np.save(tmp_path / "a.npy", {"trajectories": X})
    for path, cause in {"a.zarr": "pickle", saved(write_npz, x=[{}]): "never opened", "a.npy": "h5"}.items():
        with pytest.raises(EprflowError, match=cause):
            read_trajectory(tmp_path / path)


def test_a_matlab_table_is_refused_with_advice(saved):
    path = saved(write_matlab_73, T=np.ones(6))
    with h5py.File(path, "a") as file:
        file["T"].attrs.update(MATLAB_class=np.bytes_("table"), MATLAB_object_decode=3)
    for read in (read_trajectory, as_series):
        with pytest.raises(EprflowError, match="T is a MATLAB table.*writetable"):
            read(path)


@pytest.mark.parametrize("write", [write_npz, write_hdf5, *MATLAB])
def test_a_file_that_is_cut_off_is_called_so(write, saved):
    path = saved(write, pos=X)
    path.write_bytes(path.read_bytes()[:-500])
    with pytest.raises(EprflowError, match="not (a )?readable"):
        read_trajectory(path)


@pytest.mark.parametrize("write", [write_hdf5, *MATLAB])
def test_vectors_and_a_matrix_are_tables(write, saved):
    for clock in ({"t": TIME}, {"fps": 4}):
        assert_read(read_trajectory(saved(write, x=X[:, 0, 0], y=X[:, 0, 1], other=np.ones(99), **clock)), X[:, :1])
    rows = np.column_stack([X.reshape(-1, 2), TIME.repeat(COUNT), np.tile(np.arange(COUNT), FRAMES)])
    assert_read(read_trajectory(saved(write, res=rows), positions=["1", "2"], time="3", id="4"))


def test_the_columns_in_cells_are_named_by_number(saved):
    path = saved(write_matlab, c=[np.c_[X[:, n], np.ones(FRAMES), TIME] for n in range(COUNT)])
    assert_read(read_trajectory(path, positions=["1", "2"], time="4"))


def test_records_are_a_table(saved):
    rows = np.zeros(FRAMES * COUNT, [("time", ">f8"), ("particle", "S1"), ("pos", float, 2)])
    rows["time"], rows["particle"], rows["pos"] = TIME.repeat(COUNT), list("abcde") * FRAMES, X.reshape(-1, 2)
    assert_read(read_trajectory(saved(write_hdf5, spots=rows)))


def test_the_npz_of_trex_gives_the_centre(saved):
    centre = {"X#wcentroid": X[:, 0, 0], "Y#wcentroid": X[:, 0, 1], "X": X[:, 1, 0], "Y": X[:, 1, 1]}
    small = {"frame_rate": [4.0], "cm_per_pixel": [0.1], "id": [3], "tracklet_vxys": np.ones((FRAMES, 4))}
    with noting("X#wcentroid"):
        trajectory = read_trajectory(saved(write_npz, frame=np.arange(FRAMES), **centre, **small))
    assert_read(trajectory, X[:, :1])
    assert (trajectory.attrs["program"], trajectory.attrs["length_unit"]) == ("TRex", "cm")


TRACKS = [X[n:, n] for n in range(COUNT)]  # each starts a frame later
ENTRIES = {
    "cells": ({"tracks": [np.c_[TIME[n:], x] for n, x in enumerate(TRACKS)]}, "taken for time, x, y"),
    "cells of rows": ({"tracks": [np.c_[x, TIME[n:]].T for n, x in enumerate(TRACKS)]}, "taken for x, y, time"),
    "structs": ({"s": [{"t": TIME[n:], "x": x[:, 0], "y": x[:, 1], "by": "me"} for n, x in enumerate(TRACKS)]}, ""),
    "first frames": ({"trx": [{"pos": x, "firstframe": n, "fps": 4} for n, x in enumerate(TRACKS)]}, ""),
    "three cells": (
        {"x": [x[:, 0] for x in TRACKS], "y": [x[:, 1] for x in TRACKS], "t": [TIME[n:] for n in range(COUNT)]},
        "",
    ),
}


@pytest.mark.parametrize("form", ENTRIES)
@pytest.mark.parametrize("write", MATLAB)
def test_matlab_may_have_an_entry_for_each_track(write, form, saved):
    contents, note = ENTRIES[form]
    with noting(note):
        trajectory = read_trajectory(saved(write, **contents))
    assert_read(trajectory, np.where(np.tri(FRAMES, COUNT, dtype=bool)[..., None], X, np.nan))


def test_times_may_lie_in_another_group(saved):
    assert_read(read_trajectory(saved(write_hdf5, beads={"pos": X}, camera={"time": TIME})))
    tracks = {f"track{n}": {"x": X[:, n, 0], "y": X[:, n, 1]} for n in range(COUNT)}
    assert_read(read_trajectory(saved(write_hdf5, **tracks, time=TIME)))
    with noting("taken for a frame"):
        assert_read(read_trajectory(saved(write_matlab, pos=list(X), t=TIME)))


def test_an_entry_for_each_frame_is_no_track(saved):
    with noting("taken for a frame"):
        assert_read(read_trajectory(saved(write_matlab, pos=list(X), fps=4)))
    with noting("taken for id, x, y"):
        assert_read(read_trajectory(saved(write_matlab, c=[np.c_[range(COUNT), x] for x in X], fps=4)))
    groups = {f"step_{n}": {"pos": X[n], "id": np.arange(COUNT), "time": TIME[n]} for n in range(FRAMES)}
    assert_read(read_trajectory(saved(write_hdf5, **groups)))
    rng = np.random.default_rng(4)
    with pytest.raises(EprflowError, match="Link the detections"):
        read_trajectory(saved(write_matlab, points=[rng.random((20 + n, 2)) for n in range(FRAMES)]))


CHANNELS = np.random.default_rng(5).normal(size=(3, 40, 2))


@pytest.mark.parametrize("write", WRITERS)
def test_a_series_comes_from_every_container_with_its_interval(write, saved):
    values, attributes = as_series(saved(write, run={"a": CHANNELS[0, :, 0], "b": CHANNELS[0, :, 1]}, sample_rate=4))
    np.testing.assert_allclose(values, CHANNELS[:1], atol=1e-6)
    assert attributes["channels"] == ["a", "b"] and attributes["dt"] == 0.25


def test_trials_come_from_named_dimensions_and_from_cells(saved, tmp_path):
    data = xr.Dataset({"signal": (("channel", "time", "trial"), CHANNELS.T)}, {"time": 0.5 * np.arange(40)})
    data.to_netcdf(tmp_path / "a.nc", engine="scipy")
    for path in (tmp_path / "a.nc", saved(write_matlab, trials=list(CHANNELS), fs=2)):
        with warnings.catch_warnings(action="ignore"):
            values, attributes = as_series(path)
        np.testing.assert_allclose(values, CHANNELS, atol=1e-6)
        assert attributes["dt"] == 0.5


def test_a_stated_interval_does_not_make_a_series_a_track(tmp_path):
    np.savetxt(path := tmp_path / "a.txt", CHANNELS[0], header="dt = 0.5\nx y")
    assert is_series(Data(path=str(path))) and as_series(path)[1]["dt"] == 0.5


@pytest.mark.parametrize(
    "contents, are_tracks",
    [
        ({"data": CHANNELS}, False),
        ({"x": CHANNELS.cumsum(1), "t": np.arange(40)}, False),
        ({"ch1": CHANNELS[0], "ch2": CHANNELS[1]}, False),
        ({"trials": list(CHANNELS)}, False),
        ({"data": X}, True),
        ({"pos": X.swapaxes(0, 1)}, True),
        ({"fish1": X[:, 0], "fish2": X[:, 1]}, True),
    ],
)
def test_trials_of_two_channels_are_not_taken_for_particles(contents, are_tracks, saved):
    assert is_series(Data(path=str(saved(write_matlab, **contents)))) != are_tracks


def test_a_file_for_each_frame_or_particle(tmp_path):
    for frame in range(4):
        np.save(tmp_path / f"frame{frame + 8}.npy", X[frame])
        np.savez(tmp_path / f"snapshot{frame}.npz", pos=X[frame], t=TIME[frame])
        np.save(tmp_path / f"fish{frame}.npy", X[:, frame])
    with noting("taken for its frame|joined as the"):
        assert_read(read_trajectory(tmp_path / "frame*"), X[:4], interval=1)
        assert_read(read_trajectory(tmp_path / "snapshot*"), X[:4])
        assert_read(read_trajectory(tmp_path / "fish*", join="particles"), X[:, :4], interval=1)
    assert read_trajectory(tmp_path / "fish*").sizes["replica"] == 4


def test_the_columns_of_an_npy_matrix_are_named_by_number(tmp_path):
    np.save(tmp_path / "a.npy", np.c_[X.reshape(-1, 2), TIME.repeat(COUNT), np.tile(np.arange(COUNT), FRAMES)])
    assert_read(read_trajectory(tmp_path / "a.npy", positions=[1, 2], time=3, id=4))


def test_times_and_first_frames_may_be_attributes(tmp_path):
    with h5py.File(tmp_path / "frames", "w") as frames, h5py.File(tmp_path / "tracks", "w") as tracks:
        for n in range(COUNT):
            frames[f"step{100 * n}/pos"], tracks[f"track{n}/xy"] = X[n], TRACKS[n]
            frames[f"step{100 * n}"].attrs["time"], tracks[f"track{n}"].attrs["start_frame"] = TIME[n], n
        tracks.attrs["frame_interval"] = "250 ms"
    with h5py.File(tmp_path / "array", "w") as file:
        file.create_dataset("pos", data=X).attrs["times"] = TIME
    assert_read(read_trajectory(tmp_path / "array"))
    with noting("taken for a frame"):
        assert_read(read_trajectory(tmp_path / "frames"), X[:COUNT])
    trajectory = read_trajectory(tmp_path / "tracks")
    assert_read(trajectory, np.where(np.tri(FRAMES, COUNT, dtype=bool)[..., None], X, np.nan), interval=250)
    assert trajectory.attrs["time_unit"] == "ms"


def test_times_that_count_frames_take_the_stated_rate(saved):
    tracks = [{"X": X[:, n, 0], "Y": X[:, n, 1], "T": np.arange(FRAMES)} for n in range(COUNT)]
    assert_read(read_trajectory(saved(write_matlab, tracks=tracks, fps=4)))
    assert_read(read_trajectory(saved(write_npz, **tracks[0], fps=4)), X[:, :1])
