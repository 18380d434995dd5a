"""Fields go back to the user under the user's own frames, ids and coordinates."""

import gsd.hoomd
import numpy as np
import pandas as pd
import pytest
from beads import as_store, filmed
from hypothesis import given
from hypothesis import strategies as st
from known_fields import of_series, rotations
from pages import crowd, cube
from scipy.spatial.transform import Rotation
from systems import settings_with
from tracks import brownian

from eprflow import EprflowError, export, read_trajectory
from eprflow.physics.geometry import modulo
from eprflow.storage.trajectories import chosen

NAMES = ['Nemo, "the" fish', "=1+1", "ü\tß", "007", "a\nb", "-3"]


def as_fields(trajectory):
    """With a field that says where each particle is."""
    fields = trajectory.stack(sample=["replica", "frame"]).reset_index("sample").transpose("sample", ...)
    return fields.assign(epr_total=fields["x"].sum("axis")).assign_attrs(evidence="increments")


@pytest.mark.parametrize("missed", [0, 0.2])
@pytest.mark.parametrize("named", [False, True])
def test_tracks_of_several_files_come_back_as_the_rows_that_they_were(tmp_path, missed, named):
    rng, tables = np.random.default_rng(0), []
    for replica, ids in enumerate([NAMES[:4], NAMES[:1:-1]] if named else [[3, 5, 2**60 + 1, 9], [9, 4, 5, 70]]):
        table = pd.DataFrame({"frame": np.repeat(100 * replica + 2 * np.arange(8), 4), "particle": ids * 8})
        table[["x", "y"]] = 50 + rng.random((32, 2))
        table = table[(rng.random(32) >= missed) | (table.index % 4 == 0)]
        table.to_parquet(tmp_path / f"{replica}.parquet")
        tables.append(table.assign(replica=replica).rename(columns={"particle": "id"}))
    fields, keys = as_fields(read_trajectory(tmp_path / "*.parquet")), ["replica", "frame", "id"]
    expected = pd.concat(tables).set_index(keys).sort_index()
    for name, read in (("f.csv", pd.read_csv), ("f.parquet", pd.read_parquet)):
        export(fields, tmp_path / name)
        found = read(tmp_path / name).set_index(keys).sort_index()
        assert found.index.tolist() == expected.index.tolist()
        np.testing.assert_allclose(found[["x", "y"]], expected[["x", "y"]], rtol=1e-6)
        np.testing.assert_allclose(found["epr_total"], expected["x"] + expected["y"], rtol=1e-6)


def test_each_row_names_its_recording(tmp_path):
    movies = as_store(filmed(n=2, frames=3)[0], replica_names=["day, b", "day a"]).isel(replica=[0, 0])
    export(as_fields(movies), tmp_path / "f.csv")
    assert pd.read_csv(tmp_path / "f.csv")["recording"].tolist() == ["day, b"] * 6 + ["day a"] * 6


@pytest.mark.parametrize("suffix", ["xyz", "csv"])
def test_a_stream_of_datasets_gives_the_same_file_as_the_whole(tmp_path, suffix):
    fields = crowd(3, 2, 5)
    export(fields, whole := tmp_path / f"whole.{suffix}")
    export((fields.isel(sample=[n]) for n in range(5)), streamed := tmp_path / f"streamed.{suffix}")
    assert streamed.read_bytes() == whole.read_bytes()
    with pytest.raises(EprflowError, match="the same fields"):
        export([fields, fields.drop_vars("div_v_g")], streamed)
    with pytest.raises(EprflowError, match="no fields"):
        export([], streamed)
    assert streamed.read_bytes() == whole.read_bytes()


def test_tracks_that_come_and_go_play_as_gsd(tmp_path):
    table = brownian(n=6, frames=30, missed=0.2)
    table.to_csv(tmp_path / "t.csv")
    export(as_fields(read_trajectory(tmp_path / "t.csv")), tmp_path / "f.gsd")
    with gsd.hoomd.open(tmp_path / "f.gsd") as file:
        assert [set(frame.log["particles/id"]) for frame in file] == [*table.groupby("frame")["particle"].agg(set)]


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_tilted_box_comes_back_with_its_particles_inside_and_its_bonds(tmp_path, dimension):
    rng, origin = np.random.default_rng(0), np.array([10, 20, 30])[:dimension]
    edges = np.array([[4, 0, 0], [1, 5, 0], [-1.5, 2, 6]])[:dimension, :dimension]
    inside, g = rng.random((2, 8, dimension)) @ edges, rng.normal(size=(2, 8, dimension))
    inside[1, 2] = np.nan
    fields = cube(2).isel(axis=range(dimension))
    fields["x"].values, fields["g"].values = modulo(inside, edges), g
    fields.attrs |= {"box": np.diag(edges), "tilt": edges[np.tril_indices(dimension, -1)].tolist(), "origin": origin}
    for suffix in ("csv", "xyz", "gsd"):
        export(fields, tmp_path / f"f.{suffix}")
    expected, axes = np.delete(inside.reshape(16, -1), 10, 0) + origin, list("xyz"[:dimension])
    table = pd.read_csv(tmp_path / "f.csv")
    np.testing.assert_allclose(table[axes], expected)
    np.testing.assert_allclose(table[[f"g.{axis}" for axis in axes]][:8], g[0])
    _, comment, *rows = (tmp_path / "f.xyz").read_text().splitlines()
    lattice = np.array(comment.split('"')[1].split(), float).reshape(3, 3)
    assert (lattice[:dimension, :dimension] == edges).all() and f'pbc="T T {"FT"[dimension - 2]}"' in comment
    np.testing.assert_allclose(np.loadtxt(rows[:8], usecols=range(1, 1 + dimension)), expected[:8])
    with gsd.hoomd.open(tmp_path / "f.gsd") as (first, second):
        box = [4, 5, 6, 1 / 5, -1.5 / 6, 2 / 6] if dimension == 3 else [4, 5, 0, 1 / 5, 0, 0]
        np.testing.assert_allclose(first.configuration.box, box)
        np.testing.assert_allclose(first.particles.position[:, :dimension], inside[0] - edges.sum(0) / 2, atol=1e-6)
        turned = Rotation.from_quat(first.particles.orientation, scalar_first=True).apply([1, 0, 0])
        np.testing.assert_allclose(turned[:, :dimension], g[0] / np.linalg.norm(g[0], axis=1)[:, None], atol=1e-6)
        bonds = fields["bonds"].values.tolist()
        assert first.bonds.group.tolist() == bonds
        assert second.log["particles/id"][second.bonds.group].tolist() == [bond for bond in bonds if 2 not in bond]


@pytest.mark.parametrize("name, read", [("f.csv", pd.read_csv), ("f.parquet", pd.read_parquet)])
def test_a_series_comes_back_under_its_channels_names_without_its_gaps(tmp_path, name, read):
    x, force, velocity = (each[:6].copy() for each in rotations(2))
    x[2] = np.nan
    fields = of_series(x, force, velocity, channels=[NAMES[0], "time", NAMES[2]], origin=[100, 0, 0])
    export(fields, tmp_path / name)
    table, kept = read(tmp_path / name), [0, 1, 3, 4, 5]
    assert table["frame"].tolist() == kept and table["time"].tolist() == [0, 0.5, 1.5, 2, 2.5]
    np.testing.assert_allclose(table[[NAMES[0], "x.time", NAMES[2]]], x[kept] + [100, 0, 0])
    np.testing.assert_allclose(table["v_x.time"], 2 * x[kept, 0])
    np.testing.assert_allclose(table["epr_total"], 4 * (x[kept, :2] ** 2).sum(-1))
    with pytest.raises(EprflowError, match="export it as .csv or .parquet"):
        export(fields, tmp_path / "f.xyz")


@given(st.integers(-3, 2), st.integers(-9, 8), st.integers(1, 4), st.none() | st.integers(1, 12))
def test_frames_are_chosen_as_python_slices_them(replica, first, stride, count):
    trajectory = crowd(1, 1, 9).rename(sample="step").drop_vars(["frame", "replica"]).rename(step="frame")
    region = chosen(trajectory.expand_dims(replica=3), replica, first, stride, count)
    assert [*region.replicas] == [replica % 3] and [*region.frames] == [*range(9)][first::stride][:count]


@pytest.mark.parametrize(
    "keys, message",
    [({"frames": 0}, "1 or more"), ({"frames": "every"}, "whole number or 'all'"), ({"stride": 2}, "state that too")],
)
def test_a_wrong_choice_of_frames_is_refused(keys, message):
    with pytest.raises(EprflowError, match=message):
        settings_with({"experiments.trap.export": keys})
