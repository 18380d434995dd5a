"""Three dimensions, flat data, projections and tilted boxes."""

import numpy as np
import pandas as pd
import pytest
import scenes
import xarray as xr
from scenes import CUBOID, FRAMES, TILTED, N, assert_same_places, scene
from scipy.spatial.transform import Rotation

from eprflow import EprflowError, read_trajectory
from eprflow.config.data import Data
from eprflow.reading.importing import imported_again

pytestmark = pytest.mark.filterwarnings("ignore")

RECORDED = {"velocity": "auto", "force_columns": "auto", "torque": "auto"}
WRITERS = {
    "lammps": scenes.lammps,
    "scaled": lambda path, data: scenes.lammps(path, data, scaled=True),
    "general": lambda path, data: scenes.lammps(path, data, general=True),
    "gsd": scenes.hoomd,
    "xyz": scenes.xyz,
    "npz": scenes.npz,
}


def assert_holds(trajectory, data, axes=(0, 1, 2)):
    axes, read = list(axes), trajectory.isel(replica=0)
    assert trajectory.attrs["dimension"] == len(axes)
    assert_same_places(read["x"], data.x[..., axes], data.edges[axes][:, axes])
    for name in ("g", "p", "force"):
        np.testing.assert_allclose(read[name], getattr(data, name)[..., axes], atol=1e-5)
    torque = data.torque if len(axes) == 3 else data.torque @ np.cross(*np.eye(3)[axes])
    np.testing.assert_allclose(read["torque"], torque, atol=1e-5)


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize("form", WRITERS)
def test_every_format_gives_its_tilted_box_in_2d_and_in_3d(form, flat, tmp_path):
    data, size = scene(TILTED * [[1], [1], [0]] + np.diag([0, 0, 1]) if flat else TILTED, flat), 2 if flat else 3
    trajectory = read_trajectory(WRITERS[form](tmp_path / "d", data), **RECORDED, radius=0.5)
    assert_holds(trajectory, data, range(size))
    np.testing.assert_allclose(trajectory.attrs["box"], [12, 9, 7][:size])
    np.testing.assert_allclose(trajectory.attrs["tilt"], [-2.5] if flat else [-2.5, 1.5, -2], rtol=1e-6)
    assert trajectory.attrs["phi"] == pytest.approx(N * np.pi / (4 * 108 if flat else 6 * 756))
    assert ((trajectory["x"] >= 0) & (trajectory["x"] < trajectory.attrs["box"])).all()


def test_a_store_in_3d_can_be_read_and_imported_again(tmp_path):
    data = scene(TILTED)
    first = read_trajectory(scenes.lammps(tmp_path / "d", data), **RECORDED, store=tmp_path / "first")
    settings = Data(path="", velocity="auto", force="auto", torque="auto")
    for again in read_trajectory(tmp_path / "first", **RECORDED), imported_again(first, settings, {}, tmp_path / "b"):
        assert_holds(again, data)
        assert again.attrs["tilt"] == first.attrs["tilt"]


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize("form", ["general", "xyz"])
def test_a_general_cell_is_turned_with_all_its_vectors(form, flat, tmp_path):
    data = scene(np.array([[12.0, 0, 0], [2, 9, 0], [0, 0, 1]]) if flat else TILTED, flat)
    turned = data.turned(Rotation.from_rotvec([0, 0, 2] if flat else [1, -2, 0.5]).as_matrix())
    with pytest.warns(UserWarning, match="all vectors were turned"):
        trajectory = read_trajectory(WRITERS[form](tmp_path / "d", turned), **RECORDED)
    assert_holds(trajectory, data, range(2 if flat else 3))
    with pytest.raises(EprflowError, match="obstacles"):
        read_trajectory(tmp_path / "d", obstacles=[[1] * (3 if flat else 4)])


def test_a_left_handed_cell_is_not_mirrored(tmp_path):
    data = scene(TILTED * [[1], [1], [-1]])
    path = scenes.xyz(tmp_path / "d", data.turned(Rotation.from_rotvec([1, -2, 0.5]).as_matrix()))
    trajectory = read_trajectory(path, **RECORDED)
    assert_holds(trajectory, data)
    np.testing.assert_allclose(trajectory.attrs["tilt"], [-2.5, 1.5, -2])


def test_walls_may_be_flat_in_a_tilted_box_but_not_slanted(tmp_path):
    data = scene(TILTED)
    trajectory = read_trajectory(scenes.lammps(tmp_path / "d", data, boundaries="pp pp ff"))
    assert (trajectory.attrs["walls"], trajectory.attrs["tilt"]) == (["z"], [-2.5, 0, 0])
    assert_same_places(trajectory["x"][0], data.x, TILTED * [[1], [1], [0]] + np.diag([0, 0, 1e9]))
    with pytest.raises(EprflowError, match="tilted along y, which is not periodic"):
        read_trajectory(scenes.lammps(tmp_path / "d", data, boundaries="pp ff pp"))
    with pytest.raises(EprflowError, match="slanted"):
        read_trajectory(scenes.lammps(tmp_path / "d", data), walls=["circle"])


def test_shear_is_refused(tmp_path):
    frames = [
        scenes.lammps(tmp_path / "d", scene(edges)).read_text().split("ITEM: TIMESTEP") for edges in (CUBOID, TILTED)
    ]
    (tmp_path / "d").write_text("ITEM: TIMESTEP".join(frames[0][:4] + frames[1][4:]))
    with pytest.raises(EprflowError, match="frame 3.*shear"):
        read_trajectory(tmp_path / "d")


def test_tracks_in_3d_from_long_and_wide_tables_arrays_and_pose_trackers(tmp_path):
    data = scene()
    assert_holds(read_trajectory(scenes.csv(tmp_path / "long", data), **RECORDED), data)
    np.save(tmp_path / "array.npy", data.x)
    names = [f"{axis}{number}" for number in range(N) for axis in "xyz"]
    pd.DataFrame(data.x.reshape(FRAMES, -1), columns=names).to_csv(tmp_path / "wide", index_label="frame")
    parts = np.stack([data.x - data.g, data.x + data.g], axis=2).reshape(FRAMES, -1)
    levels = {"scorer": ["net"], "individuals": list("abcdef"), "bodyparts": ["tail", "head"], "coords": list("xyz")}
    pd.DataFrame(parts, columns=pd.MultiIndex.from_product(levels.values(), names=levels)).to_csv(tmp_path / "poses")
    for name in ("array.npy", "wide", "poses"):
        np.testing.assert_allclose((trajectory := read_trajectory(tmp_path / name))["x"][0], data.x, atol=1e-5)
    np.testing.assert_allclose(trajectory["g"][0], data.g, atol=1e-5)


def test_a_field_of_view_in_3d_has_gaps_where_z_is_missing(tmp_path):
    data = scene()
    data.x[2, 3, 2] = np.nan
    with pytest.warns(UserWarning, match="1 of 30 detections lack"):
        trajectory = read_trajectory(scenes.csv(tmp_path / "d", data))
    store = imported_again(trajectory, Data(path=""), {"evidence": "increments"}, tmp_path / "s")
    assert store.attrs["walls"] == list("xyz") and store.attrs["has_gaps"]
    assert read_trajectory(tmp_path / "d", positions="x y")["x"].notnull().all()
    data.x[2, 3] = np.nan
    np.testing.assert_allclose(store["x"][0] + store.attrs["origin"], data.x, atol=1e-5)


def test_a_single_particle_that_moves_in_z_is_3d(tmp_path):
    assert_holds(read_trajectory(scenes.lammps(tmp_path / "d", data := scene(n=1)), **RECORDED), data)
    np.save(tmp_path / "levels.npy", [data.x * [1, 1, 0] + [0, 0, height] for height in (1, 5)])
    assert read_trajectory(tmp_path / "levels.npy").attrs["dimension"] == 2


@pytest.mark.parametrize("plane", ["x y", "x z"])
@pytest.mark.parametrize("write", [scenes.lammps, scenes.hoomd, scenes.xyz, scenes.npz, scenes.csv])
def test_two_named_axes_give_the_projection(write, plane, tmp_path):
    with pytest.warns(UserWarning, match="projection"):
        trajectory = read_trajectory(write(tmp_path / "d", data := scene()), positions=plane, **RECORDED)
    assert_holds(trajectory, data, ["xyz".index(axis) for axis in plane.split()])


def test_a_projection_along_y_takes_a_planar_orientation_only_if_it_is_named(tmp_path):
    path = scenes.csv(tmp_path / "d", data := scene())
    pd.read_csv(path).rename(columns={"gz": "up"}).to_csv(path)
    with pytest.raises(EprflowError, match="orientations lie in a plane"):
        read_trajectory(path, positions="x z")
    np.testing.assert_allclose(read_trajectory(path, positions="x z", orientation="gx up")["g"][0], data.g[..., ::2])


@pytest.mark.parametrize(
    "edges, options, cause",
    [
        (TILTED, {"positions": "x y"}, "projection is not periodic"),
        (CUBOID, {"positions": "x y", "system": "abp"}, "leave the plane"),
        (CUBOID, {"orientation": "mux muy"}, "orientations lie in a plane"),
        (CUBOID, {"positions": "z x y"}, "puts z in the place of x or y"),
        (CUBOID, {"velocity": "vx vy"}, "three components"),
        (CUBOID, {"obstacles": [[1, 2, 0.5]]}, "3 coordinates and a radius"),
        (CUBOID * [1, 0, 1] + np.diag([0, 1e-30, 0]), {}, "same y.*as in x z"),
    ],
)
def test_what_cannot_work_in_3d_is_refused(edges, options, cause, tmp_path):
    with pytest.raises(EprflowError, match=cause):
        read_trajectory(scenes.lammps(tmp_path / "d", scene(edges)), **options)


@pytest.mark.parametrize("jitter, reason", [(1e-5, "rounding"), (0.02, "far less than a typical step"), (1, None)])
def test_a_nominally_flat_z_is_dropped_unless_it_is_named(jitter, reason, tmp_path, recwarn):
    data = scene(flat=True)
    flat = read_trajectory(scenes.lammps(tmp_path / "d", data))
    assert not [warning for warning in recwarn if warning.category is UserWarning]
    data.x[..., 2] = 3 + np.random.default_rng(1).normal(0, jitter, (FRAMES, N))
    trajectory = read_trajectory(scenes.lammps(tmp_path / "d", data))
    if reason:
        xr.testing.assert_identical(trajectory, flat)
        assert reason in str(recwarn.pop(UserWarning).message)
    assert trajectory.attrs["dimension"] == (2 if reason else 3)
    in_3d = read_trajectory(tmp_path / "d", positions="x y z")
    assert imported_again(in_3d, Data(path=""), {}, tmp_path / "s").sizes["axis"] == 3


def test_a_gsd_file_that_declares_2d_ignores_its_z_and_its_third_edge(tmp_path):
    data = scene(TILTED, flat=True)
    data.x[..., 2] = np.random.default_rng(1).random((FRAMES, N))
    with pytest.warns(UserWarning, match="declares two dimensions"):
        assert_holds(read_trajectory(scenes.hoomd(tmp_path / "d", data, dimensions=2), **RECORDED), data, (0, 1))


def test_in_3d_the_steps_show_the_axis_along_which_bodies_swim(tmp_path):
    data = scene(n=60)
    g = Rotation.from_quat(data.quaternion.reshape(-1, 4), scalar_first=True).apply([0, 0, 1]).reshape(data.x.shape)
    path = scenes.hoomd(tmp_path / "d", data._replace(x=data.x[0] + 0.3 * (np.cumsum(g, axis=0) - g)))
    with pytest.warns(UserWarning, match="body's z axis, since the particles move along"):
        np.testing.assert_allclose(read_trajectory(path)["g"][0], g, atol=1e-5)
    np.testing.assert_allclose(read_trajectory(path, body_axis="x")["g"][0], data.g, atol=1e-5)
