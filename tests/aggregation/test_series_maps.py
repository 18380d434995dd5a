"""The leading plane and the shares of a time series, and the maps of single beads, against closed forms."""

import numpy as np
import pytest
from dynamics import linear_epr
from known_fields import linear_flow, of_beads, of_series, rotations

from eprflow import EprflowError
from eprflow.aggregation import series
from eprflow.aggregation.maps import make_maps
from eprflow.config.stages import Maps


def maps_of(x, force, velocity, **attributes):
    return make_maps(of_series(x, force, velocity, **attributes), Maps())


def mixed(flow, matrix):
    x, force, velocity = flow
    return x @ matrix.T, force @ np.linalg.inv(matrix), velocity @ matrix.T


def chain(beads):
    return 2 * np.eye(beads) - np.eye(beads, k=1) - np.eye(beads, k=-1), np.diag(np.linspace(10, 1, beads))


def test_the_leading_plane_is_found_in_any_mixture_and_turns_anticlockwise():
    mixture = np.random.default_rng(1).normal(size=(5, 5)) * np.geomspace(1e-6, 1e6, 5)[:, None]
    maps = maps_of(*mixed(rotations(1, -3), mixture))
    unmixed = maps["weight"].values @ mixture
    np.testing.assert_allclose(unmixed.T @ unmixed, np.diag([0, 0, 1, 1, 0]), atol=1e-6)
    assert maps.attrs["shown_share"] == pytest.approx(18 / 20) and maps.attrs["mean_epr"] == pytest.approx(20)
    half_a_cell = float(maps["x"][1] - maps["x"][0]) / 2
    assert abs(maps["v_x_along_x"] + 3 * maps["y"]).max() < 3 * half_a_cell
    assert abs(maps["v_x_along_y"] - 3 * maps["x"]).max() < 3 * half_a_cell


def test_the_plane_is_that_with_the_most_epr_though_another_turns_faster():
    rates = np.array([[10, 2, 0, 0], [-2, 10, 0, 0], [0, 0, 1, 1], [0, 0, -1, 1]])
    maps = maps_of(*linear_flow(rates, np.eye(4)))
    assert maps.attrs["shown_share"] == pytest.approx(2 / (2 + 0.8))
    np.testing.assert_allclose(maps["weight"][:, :2], 0, atol=1e-9)


@pytest.mark.parametrize("beads", [3, 16])
def test_each_spring_of_a_chain_carries_its_heat_times_the_step_in_inverse_temperature(beads):
    springs, baths = chain(beads)
    x, force, velocity = linear_flow(springs, baths)
    given = np.diag(baths) * 2 - ((x @ springs) ** 2).mean(0)  # the mean heat from each bath
    heat = np.cumsum(given)[:-1]
    along = heat * np.diff(1 / np.diag(baths)) / linear_epr(springs, baths)
    expected = np.diag(along, 1) + np.diag(along, -1)
    np.testing.assert_allclose(maps_of(x, force, velocity)["pair_share"], expected, atol=1e-6)


def test_no_share_depends_on_units_or_origins():
    flow, units = linear_flow(*chain(4)), np.array([1e-9, 1, -30, 1e7])
    x, force, velocity = mixed(flow, np.diag(units))
    plain, scaled = maps_of(*flow), maps_of(x + 50 * units, force, velocity)
    for name in ("channel_share", "pair_share"):
        np.testing.assert_allclose(scaled[name], plain[name], atol=1e-6)
    np.testing.assert_allclose(*(abs(each["weight"] * each["spread"]) for each in (plain, scaled)), atol=1e-6)
    assert float(plain["channel_share"].sum()) == pytest.approx(1)


def test_two_channels_keep_their_own_axes_unless_they_are_alike():
    flow = rotations(1, still=0)
    maps = maps_of(*flow, origin=[100, 0])
    assert maps.attrs["shown_channels"] == [0, 1] and float(maps["x"].mean()) == pytest.approx(100, abs=0.5)
    assert maps_of(*mixed(flow, np.array([[1, 0], [1, 0.05]]))).attrs["shown_channels"] == []


def test_a_small_error_of_the_fit_gives_alike_channels_no_share_of_their_own():
    x, force, velocity = rotations(1, still=0)
    error = 0.02 * x @ np.array([[0, 1], [1, 0]])
    maps = maps_of(*mixed((x, force + error, velocity + error), np.array([[1, 0.02], [1, 0.05]])))
    np.testing.assert_allclose(maps["pair_share"], [[0, 1], [1, 0]], atol=0.03)


def test_an_angle_that_winds_round_has_its_share_alone_and_is_shown():
    angle = np.random.default_rng(2).uniform(0, 2 * np.pi, (4000, 1))
    winding = angle, 3 + 0 * angle, 2 + 0 * angle
    maps = maps_of(*map(np.hstack, zip(rotations(1, still=0), winding, strict=True)), angles=[2])
    np.testing.assert_allclose(maps["pair_share"], np.array([[0, 2, 0], [2, 0, 0], [0, 0, 6]]) / 8, atol=0.01)
    assert maps.attrs["shown_channels"][1] == 2 and float(maps["y"].mean()) == pytest.approx(np.pi)
    alone = maps_of(*winding, angles=[0])
    assert alone["count"].dims == ("x",) and (alone["epr_total"] == 6).all()


def test_gaps_constant_channels_and_repeated_channels_do_no_harm(monkeypatch):
    x, force, velocity = (np.hstack([each, each[:, :1], 0 * each[:, :1]]) for each in rotations(2))
    force[:, [0, 3]] /= 2
    x[::3] = force[::3] = velocity[::3] = np.nan
    monkeypatch.setattr(series, "MOST_VALUES", x.size // 2)
    maps = maps_of(x, force, velocity)
    np.testing.assert_allclose(maps["channel_share"], [0.25, 0.5, 0, 0.25, 0], atol=0.04)
    assert maps.attrs["shown_share"] == pytest.approx(1, abs=0.02) and maps.attrs["n_snapshots"] == 1333
    with pytest.raises(EprflowError, match="every frame to map is a gap"):
        maps_of(x[::3], force[::3], velocity[::3])


def test_each_of_a_few_beads_gets_its_own_mean_and_map():
    maps = make_maps(of_beads(1, 0, 2), Maps(grid=32))
    np.testing.assert_allclose(maps["epr_total_by_particle"], [2, 0, 8], atol=1e-9)
    np.testing.assert_allclose(maps["close_up_x"].mean("cell_x"), [10, 30, 50], atol=0.5)
