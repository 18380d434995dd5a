import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binned_statistic_2d

from eprflow import EprflowError
from eprflow.aggregation.maps import make_maps
from eprflow.aggregation.profiles import interface_distance, make_profiles
from eprflow.config.stages import Maps
from eprflow.physics.geometry import Geometry, modulo
from eprflow.storage import stores

DIMS = ("sample", "particle", "axis")


def fields(x, values, **attributes):
    variables = {"x": (DIMS, x), "g": (DIMS, x), "v_g": (DIMS, x), "div_v_g": (DIMS[:2], values)}
    return xr.Dataset(variables, attrs={"radius": 1.0} | attributes)


def disc(radius):
    points = np.array([[2 * i + j % 2, np.sqrt(3) * j] for i in range(-40, 40) for j in range(-40, 40)])
    return points[np.linalg.norm(points, axis=1) < radius]


def test_streamed_means_equal_those_of_scipy_and_empty_cells_are_nan(monkeypatch):
    monkeypatch.setattr(stores, "CHUNK_BYTES", 1000)
    rng = np.random.default_rng(0)
    x, values = rng.normal(size=(50, 20, 2)) * [1, 2], rng.normal(size=(50, 20))
    maps, reach = make_maps(fields(x, values), Maps(grid=16)), np.linalg.norm(x, axis=-1).max()
    expected = binned_statistic_2d(*x.reshape(-1, 2).T, values.ravel(), bins=16, range=[[-reach, reach]] * 2)
    np.testing.assert_allclose(maps["div_v_g"], expected.statistic, atol=1e-6)
    assert maps["count"].sum() == 1000 and np.array_equal(maps["count"] == 0, maps["div_v_g"].isnull())


def test_rotations_keep_a_radial_field():
    x = np.random.default_rng(0).normal(size=(30, 20, 2))
    maps = make_maps(fields(x, np.linalg.norm(x, axis=-1)), Maps(grid=64, rotations=12))
    assert maps["count"].sum() == 12 * 600
    assert abs(maps["div_v_g"] - np.hypot(maps["x"], maps["y"])).max() < maps["x"][1] - maps["x"][0]


@given(seed=st.integers(0, 999))
def test_clusters_are_recentred_across_the_boundary(seed):
    x = (disc(10) + np.random.default_rng(seed).uniform(0, 60, (5, 1, 2))) % 60
    maps = make_maps(fields(x, x[..., 0], box=[60.0, 60.0]), Maps(grid=60))
    assert maps["count"].where(np.hypot(maps["x"] - 30, maps["y"] - 30) > 11.5).sum() == 0


def test_interface_distance_is_that_to_the_rim_of_a_disc():
    points, box = np.vstack([disc(30), [[45, 0], [0, -40]]]), np.array([120.0, 110.0])
    distance = interface_distance(points % box, Geometry(box), 1.0)
    np.testing.assert_allclose(distance, np.linalg.norm(points, axis=1) - 28, atol=1.6)  # φ = 0.6 lies just inside
    assert np.isnan(interface_distance(points[-2:] % box, Geometry(box), 1.0)).all()


def test_profiles_recover_a_known_curve_with_honest_errors():
    rng = np.random.default_rng(0)
    x = rng.uniform(-12, 12, (4000, 16, 2))
    step = 1.0 * (np.linalg.norm(x, axis=-1) > 8)
    profiles = make_profiles(fields(x, step + rng.normal(size=step.shape))).squeeze().dropna("radius")
    pulls = (profiles["div_v_g_by_radius"] - (profiles["radius"] > 8)) / profiles["div_v_g_by_radius_stderr"]
    assert profiles.sizes["radius"] > 30 and float(pulls.std()) == pytest.approx(1.15, abs=0.4)


@pytest.mark.parametrize("along, shown", [("x", [1, 2]), ("y", [0, 2]), ("z", [0, 1])])
@pytest.mark.parametrize("slab", [{}, {"thickness": 2, "position": 101.5}])
def test_projections_and_slices_equal_the_means_of_scipy(along, shown, slab):
    rng, box = np.random.default_rng(0), np.array([4.0, 6.0, 8.0])
    x, values = rng.random((50, 20, 3)) * box, rng.normal(size=(50, 20))
    given = fields(x, values, box=box, origin=[100] * 3, evidence="increments").assign(v_x=(DIMS, x))
    maps = make_maps(given, Maps(grid=5, along=along, **slab))
    inside = abs(x[..., "xyz".index(along)] - 1.5) < (1 if slab else np.inf)
    points, limits = x[inside][:, shown].T, [[0, side] for side in box[shown]]
    assert maps["count"].dims == tuple("xyz".replace(along, "")) and maps["count"].sum() == inside.sum()
    expected = {
        "div_v_g": values,
        "speed_x": np.linalg.norm(x, axis=-1),
        f"v_x_along_{'xyz'[shown[1]]}": x[..., shown[1]],
    }
    for name, field in expected.items():
        means = binned_statistic_2d(*points, field[inside], bins=5, range=limits).statistic
        np.testing.assert_allclose(maps[name], means, atol=1e-5)


def test_a_3d_trap_is_turned_about_z_and_its_profiles_use_spherical_shells():
    x = np.random.default_rng(0).normal(size=(2000, 27, 3))
    maps = make_maps(fields(x, x[..., 2]), Maps(grid=32, rotations=5, along="x", thickness=1))
    assert abs(maps["div_v_g"] - maps["z"]).max() < maps["z"][1] - maps["z"][0]
    profiles = make_profiles(fields(3 * x, np.linalg.norm(3 * x, axis=-1))).squeeze()
    radius, width = profiles["radius"], float(profiles["radius"][1] - profiles["radius"][0])
    maxwell = np.sqrt(2 / np.pi) * radius**2 / 27 * np.exp(-(radius**2) / 18) * width
    np.testing.assert_allclose(profiles["count_by_radius"] / 54000, maxwell, atol=0.004)
    assert abs(profiles["div_v_g_by_radius"] - radius).max() < width / 2


@pytest.mark.parametrize("box, tilt", [((56, 58, 60), ()), ((56, 58, 60), (20, -12, 15)), ((90, 80), (35,))])
def test_the_distance_to_an_interface_crosses_the_edges_of_any_box(box, tilt):
    geometry, rng, dimension = Geometry(box, tilt=tilt), np.random.default_rng(0), len(box)
    sites = 1.75 * (np.indices([26] * dimension).reshape(dimension, -1).T - 12.5)
    points = np.vstack([sites[np.linalg.norm(sites, axis=1) < 20], rng.random((20, dimension)) * box])
    distance = interface_distance(modulo(points, geometry.periods), geometry, 1.0)
    centres = (np.indices([3] * dimension).reshape(dimension, -1).T - 1) @ geometry.edges
    to_centre = np.linalg.norm(points[:, None] - centres, axis=-1).min(1)
    assert np.std(distance - to_centre) < 0.6 and np.mean(to_centre - distance) == pytest.approx(18.5, abs=1)


def test_the_distance_to_a_wall_counts_the_third_axis():
    x = np.random.default_rng(0).random((200, 20, 3)) * 8
    profiles = make_profiles(fields(x, 4 - abs(x[..., 2] - 4), box=[8.0] * 3, walls=["z"])).squeeze()
    np.testing.assert_allclose(profiles["div_v_g_by_wall"], profiles["wall"], atol=0.02)


@pytest.mark.parametrize(
    "dimension, keys, message",
    [
        (2, {"along": "x"}, "not in 3D"),
        (1, {"thickness": 1}, "maps.thickness applies only to particles in 3D"),
        (3, {"thickness": 1, "position": 9}, "misses the box: give a `position` from 0 to 8"),
        (3, {"thickness": 1}, "no particle lies in the slice 3.5 ≤ z < 4.5"),
    ],
)
def test_a_view_that_can_show_nothing_is_refused(dimension, keys, message):
    x = np.ones((2, 3, dimension))
    with pytest.raises(EprflowError, match=message):
        make_maps(fields(x, x[..., 0], box=[8.0] * dimension, walls=["x"]), Maps(**keys))
