"""Geometry, species, torques and inertia, against formulas written out from their definitions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from systems import CHANNEL, FLOCK, HEAVY, SORTED, described, placed

from eprflow import EprflowError
from eprflow.checks.summary import without_model
from eprflow.physics.gaussian import Gaussian
from eprflow.physics.geometry import Geometry, minimum_image, wrap
from eprflow.physics.neighbours import local_packing, within
from eprflow.physics.snapshots import drift_of
from eprflow.physics.systems import system_from
from eprflow.physics.systems.base import System
from eprflow.storage.trajectories import flat, state_of, system_of


def energy(system, x, angle):
    """Return the energy of a channel with harmonic contacts, an obstacle and alignment, summed pair by pair."""
    radius, side, total = system.particles.radius.astype(float), system.box[0], 0.0
    for i, (here, a) in enumerate(zip(x, radius, strict=True)):
        (cx, cy, size), n = system.obstacles[0], 2 if system.alignment.kind == "nematic" else 1
        to_obstacle = np.hypot((here[0] - cx + side / 2) % side - side / 2, here[1] - cy) - size
        total += sum(system.k / 2 * max(a - gap, 0) ** 2 for gap in (here[1], side - here[1], to_obstacle))
        for j in range(i):
            r = np.hypot((here[0] - x[j, 0] + side / 2) % side - side / 2, here[1] - x[j, 1])
            total += system.k / 2 * max(a + radius[j] - r, 0) ** 2
            weight = max(1 - (r / system.alignment.range) ** 2, 0) ** 2
            temperature = system.eps / system.mobility
            total -= temperature * system.alignment.rate / system.gamma * weight * np.cos(n * (angle[i] - angle[j])) / n
    return total


@pytest.mark.parametrize("kind", ["polar", "nematic"])
def test_a_passive_mixture_descends_one_potential_at_one_temperature(kind):
    species = {name: keys | {"v0": 0} for name, keys in CHANNEL["species"].items()}
    alignment = CHANNEL["alignment"] | {"kind": kind}
    system = system_from(described(CHANNEL, n_particles=16, force="harmonic", alignment=alignment, species=species))
    state = placed(system).at(0).map(np.float64)
    points = np.column_stack([state.x, np.arctan2(state.g[:, 1], state.g[:, 0])])
    slope = np.zeros_like(points)
    for index in np.ndindex(points.shape):
        nudge = np.zeros_like(points)
        nudge[index] = 1e-6
        slope[index] = sum(
            s * energy(system, p[:, :2], p[:, 2]) for s, p in ((1, points + nudge), (-1, points - nudge))
        )
    slope /= 2e-6 * system.eps / system.mobility
    drift, (position, orientation) = system.drift(state), system.variables
    np.testing.assert_allclose(drift.x, -position.diffusion * slope[:, :2], atol=1e-4)
    np.testing.assert_allclose(system.turning(state), -orientation.diffusion * slope[:, 2:], atol=1e-4)
    assert np.abs(system.turning(state)).max() > 0.05 and not system.global_epr(state).any()


def test_forces_between_species_need_not_be_reciprocal():
    species = {"a": {"feels": {"b": 2}}, "b": {"feels": {"a": -0.5}, "mobility": 3}}
    system = system_from(
        described(dict(kind="aoup", gamma=1, length=20, force="harmonic", n_particles=2), species=species)
    )
    state = placed(system).at(0).replace(x=np.array([[5.0, 5], [6.5, 5]]))
    np.testing.assert_allclose(system.pushed(state), [[-2 * 0.5, 0], [3 * -0.5 * 0.5, 0]])


@pytest.mark.parametrize("keys", [CHANNEL, SORTED, HEAVY, FLOCK])
def test_neighbour_tables_give_the_drift_of_all_pairs(keys):
    system = system_from(described(keys, n_particles=150))
    state = placed(system)
    for listed, summed in zip(drift_of(system, state), system.drift(state), strict=True):
        np.testing.assert_allclose(listed, summed, atol=1e-5)


@given(seed=st.integers(0, 999), walls=st.sampled_from([("x",), ("y",), ("x", "y"), ("circle",)]))
def test_nothing_is_near_through_a_wall(seed, walls):
    periods = Geometry((9.0, 11.0), walls).periods
    x = wrap(np.random.default_rng(seed).uniform(-0.3, 1.03, (40, 2)) * [9, 11], periods)
    apart = np.float64(x[:, None] - x)
    for axis, (name, side) in enumerate(zip("xy", (9, 11), strict=True)):
        if name not in walls and "circle" not in walls:
            apart[..., axis] = (apart[..., axis] + side / 2) % side - side / 2
    np.testing.assert_allclose(minimum_image(np.float64(x[:, None] - x), periods), apart, atol=1e-9)
    for i, row in enumerate(within(x, periods, 3.0)):
        assert set(row) - {i} == set(np.flatnonzero(np.linalg.norm(apart[i], axis=-1) < 3)) - {i}


@pytest.mark.parametrize("keys", [CHANNEL, SORTED])
def test_phi_is_the_share_of_the_free_area_and_particles_start_within_it(keys):
    system = system_from(described(keys))
    points = np.random.default_rng(0).random((200_000, 2)) * system.box
    free = np.mean(system.geometry.to_walls(points).distance.min(-1) > 0) * np.prod(system.box)
    assert np.sum(np.pi * system.particles.radius**2) / free == pytest.approx(keys["phi"], rel=0.01)
    start = system.initial_state(np.random.default_rng(0))
    assert (system.geometry.to_walls(start.x).distance.min(-1) >= system.particles.radius).all()


def test_local_packing_counts_unequal_discs_by_their_area():
    rng = np.random.default_rng(0)
    x, radii = rng.uniform(0, 200, (3000, 2)), rng.choice([0.5, 2.0], 3000)
    others = local_packing(x, (200.0, 200.0), 1.0, radii) - radii**2 / 36
    assert others.mean() == pytest.approx(np.pi * np.sum(radii**2) / 200**2, rel=0.03)


def test_obstacles_that_leave_no_room_say_so():
    system = system_from(described(dict(kind="abp", gamma=1, n_particles=9, length=10), obstacles=[[5, 5, 8]]))
    with pytest.raises(EprflowError, match="no room"):
        system.initial_state(np.random.default_rng(0))


FREE = dict(kind="aoup", n_particles=1, k=0, trap_stiffness=0.8, v0=0.7, gamma=0.6, eps=0.2, mobility=0.5)


def lyapunov_chiral(omega):
    turn, one = omega * np.array([[0, -1], [1, 0]]), np.eye(2)
    return Gaussian(np.block([[-0.4 * one, 0.7 * one], [0 * one, turn - 0.6 * one]]), np.diag([0.2, 0.2, 0.6, 0.6])).epr


@pytest.mark.parametrize(
    "keys, exact",
    [
        (FREE | {"chirality": 0.9}, lyapunov_chiral(0.9)),
        (FREE | {"kind": "abp", "chirality": 0.9}, 0.49 / 0.2 * (0.6 * 1.0 + 0.81) / (1 + 0.81) + 0.81 / 0.6),
        (FREE | {"mass": 1.5}, 2 * 1.4**2 / (0.4 * (2 + 1.5 * 0.6 + 0.8 / 0.6))),
        (
            FREE | dict(n_particles=2, v0=0, force="spring", k=1, species={"cold": {}, "hot": {"eps": 0.8}}),
            Gaussian(np.array([[-0.9, 0.5], [0.5, -0.9]]), np.diag([0.2, 0.8])).epr,
        ),
    ],
    ids=["chiral aoup", "chiral abp", "inertial", "two temperatures"],
)
def test_a_simulation_has_the_closed_forms_entropy_production(keys, exact, simulated):
    store = simulated(described(keys), dt=0.02, replicas=512, burn_in=20, frames=200, interval=1)
    rate = without_model(system_of(store), store)["epr_exact"]
    assert rate.stderr < 0.04 * exact and rate.value == pytest.approx(exact, rel=0.025, abs=2 * rate.stderr)


def test_inertial_discs_without_swimming_have_the_temperature_and_stay_between_their_walls(simulated):
    store = simulated(
        described(HEAVY, v0=0, n_particles=12), dt=0.02, backend="jax", replicas=16, burn_in=20, frames=100
    )
    assert store["p"].values.var() == pytest.approx(HEAVY["eps"] / HEAVY["mass"], rel=0.03)
    assert store["x"][..., 0].min() > 0 and store["x"][..., 0].max() < store.attrs["box"][0]


@pytest.mark.parametrize("dimension", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_the_flocks_two_formulas_for_the_entropy_production_agree(dimension, simulated):
    attributes = described(FLOCK, n_particles=8, v0=2, phi=0.1 if dimension == 2 else 0.05, dimension=dimension)
    store = simulated(attributes, dt=0.02, backend="jax", replicas=128, burn_in=20, frames=200)
    system, exact = system_of(store), without_model(system_of(store), store)["epr_exact"]
    state = flat(state_of(store))
    general = System.global_epr(system, state).mean()
    assert exact.value > 20 * exact.stderr and general == pytest.approx(exact.value, rel=0.1)
