import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binned_statistic_2d

from eprflow.aggregation.cluster import interface_distance
from eprflow.aggregation.maps import make_maps
from eprflow.aggregation.profiles import make_profiles
from eprflow.config.stages import Maps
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
    distance = interface_distance(points % box, box, 1.0)
    np.testing.assert_allclose(distance, np.linalg.norm(points, axis=1) - 28, atol=1.6)  # φ = 0.6 lies just inside
    assert np.isnan(interface_distance(points[-2:] % box, box, 1.0)).all()


def test_profiles_recover_a_known_curve_with_honest_errors():
    rng = np.random.default_rng(0)
    x = rng.uniform(-12, 12, (4000, 16, 2))
    step = 1.0 * (np.linalg.norm(x, axis=-1) > 8)
    profiles = make_profiles(fields(x, step + rng.normal(size=step.shape))).squeeze().dropna("radius")
    pulls = (profiles["div_v_g_by_radius"] - (profiles["radius"] > 8)) / profiles["div_v_g_by_radius_stderr"]
    assert profiles.sizes["radius"] > 30 and float(pulls.std()) == pytest.approx(1.15, abs=0.4)
