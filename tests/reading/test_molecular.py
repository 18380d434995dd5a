"""DCD, XTC, TRR, H5MD and AMBER's NetCDF."""

import gzip
import sys

import h5py
import numpy as np
import pytest
from scenes import CORNER, FRAMES, TILTED, N, assert_same_places, scene
from scipy.io import netcdf_file

from eprflow import EprflowError, read_trajectory

DATA, STEPS = scene(TILTED, n=12), 500 + 100 * np.arange(FRAMES)  # XTC compresses ten particles or more
LENGTHS = np.linalg.norm(TILTED, axis=1)
COSINES = np.array([TILTED[i] @ TILTED[j] / (LENGTHS[i] * LENGTHS[j]) for i, j in ((1, 2), (0, 2), (0, 1))])
OFFERED = {"velocity": "auto", "force_columns": "auto"}


def assert_holds(trajectory, times):
    np.testing.assert_allclose([trajectory.attrs["box"], trajectory.attrs["tilt"]], [[12, 9, 7], [-2.5, 1.5, -2]], 1e-6)
    assert_same_places(trajectory["x"][0], DATA.x, TILTED)
    np.testing.assert_allclose(trajectory["time"], times, rtol=1e-6)


def dcd(path, title, delta, angles=COSINES, x=DATA.x):
    library = pytest.importorskip("MDAnalysis.lib.formats.libdcd")
    with library.DCDFile(str(path), "w") as file:
        file.write_header(title, x.shape[1], istart=500, nsavc=100, delta=delta, is_periodic=1)
        for frame in x:
            file.write(frame, [LENGTHS[0], angles[2], LENGTHS[1], angles[1], angles[0], LENGTHS[2]])
    return path


def xdr(path, kind, velocity_every=1):
    library = pytest.importorskip("MDAnalysis.lib.formats.libmdaxdr")
    with getattr(library, f"{kind}File")(str(path), "w") as file:
        for n, step in enumerate(STEPS.tolist()):
            if kind == "XTC":
                file.write(DATA.x[n], TILTED, step, step / 500, 1e5)
            else:
                velocity = None if n % velocity_every else DATA.p[n]
                file.write(DATA.x[n], velocity, DATA.force[n], TILTED, step, step / 500, 0, DATA.x.shape[1])
    return path


def test_a_dcd_file_counts_time_as_its_program_does(tmp_path):
    assert_holds(read_trajectory(dcd(tmp_path / "d", "Written by LAMMPS", 0.002)), 0.002 * STEPS)
    centred = DATA.x - TILTED.sum(0) / 2
    assert_holds(read_trajectory(dcd(tmp_path / "d", "Created by HOOMD", 0, x=centred), dt=0.01), 0.01 * STEPS)
    trajectory = read_trajectory(dcd(tmp_path / "d", "CHARMM", 0.002 / 0.04888821, np.degrees(np.arccos(COSINES))))
    assert_holds(trajectory, 0.002 * STEPS)
    assert trajectory.attrs["time_unit"] == "ps"


@pytest.mark.parametrize("kind", ["XTC", "TRR"])
def test_gromacs_files_keep_their_units_and_get_no_neighbours(kind, tmp_path):
    trajectory = read_trajectory(xdr(tmp_path / "d", kind), **OFFERED)
    assert_holds(trajectory, STEPS / 500)
    assert [path.name for path in tmp_path.iterdir()] == ["d"] and trajectory.attrs["length_unit"] == "nm"
    if kind == "TRR":
        np.testing.assert_allclose([trajectory["p"][0], trajectory["force"][0]], [DATA.p, DATA.force], atol=1e-6)
        with pytest.warns(UserWarning, match="velocity in only some frames"):
            assert "p" not in read_trajectory(xdr(tmp_path / "d", kind, velocity_every=2), **OFFERED)


@pytest.mark.parametrize("kind", ["DCD", "XTC", "TRR"])
def test_a_cut_off_frame_is_dropped_and_a_missing_library_is_named(kind, tmp_path, monkeypatch):
    content = (dcd(tmp_path / "d", "LAMMPS", 1) if kind == "DCD" else xdr(tmp_path / "d", kind)).read_bytes()
    for cut in (4, 50, 150):
        (tmp_path / "d").write_bytes(gzip.compress(content[:-cut]))
        with pytest.warns(UserWarning, match="frame 4.*cut off"):
            assert read_trajectory(tmp_path / "d").sizes["frame"] == FRAMES - 1
    for name in ("libdcd", "libmdaxdr"):
        monkeypatch.setitem(sys.modules, f"MDAnalysis.lib.formats.{name}", None)
    with pytest.raises(EprflowError, match=f"{kind}.*pip install mdanalysis"):
        read_trajectory(tmp_path / "d")


def test_h5md_in_2d_with_a_fixed_box_fixed_intervals_and_shuffled_ids(tmp_path):
    data, rng = scene(flat=True), np.random.default_rng(0)
    order = np.array([rng.permutation(N) for _ in range(FRAMES)])
    with h5py.File(tmp_path / "d", "w") as file:
        file.create_group("h5md").attrs["version"] = [1, 1]
        group = file.create_group("particles/all")
        group.create_group("box").attrs.update(dimension=2, boundary=["periodic", "none"])
        group["box/edges"], group["id/value"] = [12.0, 9.0], order
        for name, values in {"position": data.x, "velocity": data.p, "force": data.force}.items():
            group[f"{name}/value"] = np.take_along_axis(values[..., :2], order[..., None], axis=1)
            group[f"{name}/step"], group[f"{name}/time"] = 200 if name == "force" else 100, 0.25
        group["position/value"].attrs["unit"] = "um"
    with pytest.warns(UserWarning, match="`force` is missing in 2 of the 5 frames"):
        trajectory = read_trajectory(tmp_path / "d", **OFFERED)
    np.testing.assert_allclose([trajectory["x"][0], trajectory["p"][0]], [data.x[..., :2], data.p[..., :2]], atol=1e-5)
    np.testing.assert_allclose(trajectory["time"], np.arange(FRAMES) / 4)
    assert (trajectory.attrs["walls"], trajectory.attrs["length_unit"]) == (["y"], "um")


def test_netcdf_in_reduced_units_with_scale_factors_and_an_origin(tmp_path):
    with netcdf_file(tmp_path / "d", "w") as file:
        file.Conventions, file.program = "AMBER", "LAMMPS"
        for name, size in {"frame": None, "atom": DATA.x.shape[1], "spatial": 3}.items():
            file.createDimension(name, size)
        vectors = {"coordinates": DATA.x + CORNER, "velocities": DATA.p / 20, "mu": 2 * DATA.g}
        for name, values in vectors.items():
            file.createVariable(name, "f", ("frame", "atom", "spatial"))[:] = values
        cell = {"cell_lengths": LENGTHS, "cell_angles": np.degrees(np.arccos(COSINES)), "cell_origin": CORNER}
        for name, values in cell.items():
            file.createVariable(name, "d", ("frame", "spatial"))[:] = np.tile(values, (FRAMES, 1))
        file.createVariable("time", "f", ("frame",))[:] = STEPS
        file.variables["time"].scale_factor, file.variables["velocities"].scale_factor = 0.002, 20.0
        file.variables["coordinates"].units = "lj"
    trajectory = read_trajectory(tmp_path / "d", **OFFERED)
    assert_holds(trajectory, 0.002 * STEPS)
    np.testing.assert_allclose([trajectory["p"][0], trajectory["g"][0]], [DATA.p, DATA.g], atol=1e-5)


def amber(path, times, form="NETCDF3_64BIT_DATA"):
    library = pytest.importorskip("netCDF4")
    x = np.random.default_rng(len(path.name)).normal(size=(len(times), N, 3)).cumsum(0)
    with library.Dataset(path, "w", format=form) as file:
        file.Conventions = "AMBER"
        for name, size in {"frame": None, "atom": N, "spatial": 3}.items():
            file.createDimension(name, size)
        file.createVariable("time", "f4", ("frame",))[:] = times
        file.createVariable("coordinates", "f8", ("frame", "atom", "spatial"))[:] = x
    return x


def test_cdf5_is_read_unless_it_is_cut_off_or_its_library_is_missing(tmp_path, monkeypatch):
    x = amber(tmp_path / "d", STEPS / 8)
    trajectory = read_trajectory(tmp_path / "d")
    np.testing.assert_allclose(trajectory["x"][0], x)
    np.testing.assert_allclose(trajectory["time"], STEPS / 8)
    (tmp_path / "cut").write_bytes((tmp_path / "d").read_bytes()[:-2])
    with pytest.raises(EprflowError, match="cut off"):
        read_trajectory(tmp_path / "cut")
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    with pytest.raises(EprflowError, match="CDF-5.*pip install netcdf4"):
        read_trajectory(tmp_path / "d")


@pytest.mark.parametrize("start", [1e5, 1e6], ids=["uneven", "repeating"])
def test_times_in_single_precision_are_evened_in_each_replica(start, tmp_path):
    for name, offset in {"a": 0, "bb": 0.03}.items():
        amber(tmp_path / name, start + offset + 0.02 * np.arange(100))
    with pytest.warns(UserWarning, match="are rounded|taken as replicas"):
        trajectory = read_trajectory(tmp_path / "*")
    assert trajectory.attrs["replica_names"] == ["a", "bb"]
    np.testing.assert_allclose(np.diff(trajectory["time"]), 0.02, rtol=0.005)


def test_a_missing_or_doubled_frame_is_not_taken_for_rounding(tmp_path):
    amber(tmp_path / "d", times := np.delete(np.arange(100), 50))
    assert (read_trajectory(tmp_path / "d")["time"] == times).all()
    amber(tmp_path / "d", np.insert(np.arange(100), 50, 50))
    with pytest.raises(EprflowError, match="frame 51: time stands still at 50"):
        read_trajectory(tmp_path / "d")


def test_dt_overrules_times_that_count_the_frames_and_says_so(tmp_path):
    amber(tmp_path / "d", np.arange(FRAMES), "NETCDF3_CLASSIC")
    with pytest.warns(UserWarning, match="overrules the file, which states 1 for each frame"):
        np.testing.assert_allclose(np.diff(read_trajectory(tmp_path / "d", dt=0.1)["time"]), 0.1)


@pytest.mark.parametrize("kind", ["XTC", "TRR"])
def test_damage_within_a_file_is_not_taken_for_its_end(kind, tmp_path):
    content = xdr(tmp_path / "d", kind).read_bytes()
    (tmp_path / "d").write_bytes(content + bytes(200) + content)
    with pytest.raises(EprflowError, match=f"frame {FRAMES}.*damaged"):
        read_trajectory(tmp_path / "d")
