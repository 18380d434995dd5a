"""Three dimensions and chains of beads, against closed forms and the Lyapunov equation."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy.linalg import solve_continuous_lyapunov
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation
from scipy.special import dawsn
from systems import CHANNEL, HEAVY, described, placed, settings_with

from eprflow import EprflowError
from eprflow.checks.summary import without_model
from eprflow.physics.geometry import minimum_image
from eprflow.physics.neighbours import within
from eprflow.physics.state import State, rotated
from eprflow.physics.systems import system_from
from eprflow.physics.systems.abp import geodesic_variance
from eprflow.physics.systems.base import System
from eprflow.storage.trajectories import bonds_of, flat, state_of, system_of

TRAPPED = dict(kind="aoup", dimension=3, k=0, trap_stiffness=0.8, v0=0.7, gamma=0.6, eps=0.2, mobility=0.5)
BOXED = dict(kind="abp", dimension=3, n_particles=48, phi=0.3, v0=0.5, gamma=0.3, eps=0.1, k=2)
SPRINGS = {"length": 4, "stiffness": 1.5}
DUMBBELLS = dict(
    kind="aoup", n_particles=8, length=20, k=0, gamma=1, eps=0.2, species={"cold": {}, "hot": {"eps": 0.8}}
)
DUMBBELLS["chains"] = {"length": 2, "stiffness": 1, "rest_length": 0}


def linear_epr(drift, diffusion):
    """Return E[b·D⁻¹b + ∇·b] for the drift b = B r."""
    covariance = solve_continuous_lyapunov(drift, -2 * np.diag(diffusion))
    return np.trace(drift.T @ np.diag(1 / np.array(diffusion)) @ drift @ covariance + drift)


def trapped_abp(omega, rate=0.6, k=0.4):
    """The z component of g decays at the rate 2 D_r, and the other two also turn at ω."""
    held = k * (1 / (2 * rate + k) + 2 * (2 * rate + k) / ((2 * rate + k) ** 2 + omega**2)) / 3
    return 0.7**2 / 0.2 * (1 - held) + 2 / 3 * omega**2 / rate


def trapped_aoup(omega):
    turn, one = omega * np.array([[0, -1, 0], [1, 0, 0], [0, 0, 0]]), np.eye(3)
    return linear_epr(np.block([[-0.4 * one, 0.7 * one], [0 * one, turn - 0.6 * one]]), [0.2] * 3 + [0.6] * 3)


def rouse_chain(beads):
    links, one = np.diff(np.eye(beads), axis=0), np.eye(beads)
    drift = np.block([[-0.5 * 1.5 * links.T @ links - 0.4 * one, 0.7 * one], [0 * one, -0.6 * one]])
    return linear_epr(drift, [0.2] * beads + [0.6] * beads) / beads


FREE_DUMBBELL = linear_epr(np.array([[-1.0001, 1], [1, -1.0001]]), [0.2, 0.8]) / 2  # per bead and axis
ROUSE = TRAPPED | {"n_particles": 4, "chains": SPRINGS | {"rest_length": 0}}
slow = pytest.mark.slow
kernels = pytest.mark.xdist_group("kernels")  # shares the compilation of the 3D kernels with test_steppers.py


@pytest.mark.parametrize(
    "keys, exact",
    [
        pytest.param(TRAPPED | {"chirality": 0.9}, trapped_aoup(0.9), id="chiral aoup", marks=slow),
        pytest.param(TRAPPED | {"kind": "abp", "chirality": 0.9}, trapped_abp(0.9), id="chiral abp"),
        pytest.param(TRAPPED | {"n_particles": 8}, 3 * 0.7**2 * 0.6 / (0.2 * (0.6 + 0.4)), id="aoups", marks=kernels),
        pytest.param(TRAPPED | {"kind": "abp", "n_particles": 8}, trapped_abp(0), id="abps", marks=kernels),
        pytest.param(
            TRAPPED | {"mass": 1.5}, 3 * 1.4**2 / (0.4 * (2 + 1.5 * 0.6 + 0.8 / 0.6)), id="inertial", marks=slow
        ),
        pytest.param(ROUSE, 3 * rouse_chain(4), id="active Rouse chain"),
        pytest.param(DUMBBELLS, 2 * FREE_DUMBBELL, id="dumbbells"),
        pytest.param(DUMBBELLS | {"dimension": 3}, 3 * FREE_DUMBBELL, id="dumbbells in space", marks=slow),
    ],
)
def test_a_simulation_has_the_closed_forms_entropy_production(keys, exact, simulated):
    attributes = described(keys)
    backend = "numba" if system_from(attributes).plain else "jax"
    replicas = 256 // attributes["n_particles"]
    store = simulated(attributes, backend=backend, dt=0.02, replicas=replicas, burn_in=20, frames=200, interval=1)
    rate = without_model(system_of(store), store)["epr_exact"]
    assert rate.stderr < 0.04 * exact and rate.value == pytest.approx(exact, rel=0.025, abs=2 * rate.stderr)
    np.testing.assert_array_equal(bonds_of(store), system_from(attributes).bonds)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["polar", "nematic"])
def test_passive_chains_that_align_between_walls_obey_detailed_balance(kind, simulated):
    """The general formula, E[b·D⁻¹b + ∇·b], vanishes only if forces, torques and noise all agree."""
    alignment = {"kind": kind, "rate": 0.5, "potential": True}
    keys = BOXED | dict(
        n_particles=12, phi=0.1, v0=0, walls=["z"], chains=SPRINGS | {"stiffness": 4}, alignment=alignment
    )
    store = simulated(described(keys), backend="jax", dt=0.01, replicas=16, burn_in=20, frames=200, interval=0.5)
    system, state = system_of(store), flat(state_of(store))
    drift, divergence = system.drift(state), system.drift_divergence(state)
    for variable in system.variables:
        squared = variable.dot(drift[variable.name], drift[variable.name]).mean()
        assert -divergence[variable.name].mean() == pytest.approx(squared, rel=0.06)
    assert not system.global_epr(state).any()


def test_a_step_on_the_sphere_has_the_correlation_of_rotational_diffusion():
    spread = np.array([0.01, 0.1, 0.3, 1, 2, 3, 100])
    half = np.sqrt(geodesic_variance(spread) / 2)
    error = np.abs(1 - 2 * half * dawsn(half) - np.exp(-2 * spread))  # the mean cosine of a Rayleigh angle
    assert (error < np.minimum(0.1 * spread**4, 0.03)).all()


def test_rotations_are_scipys():
    rotation, vectors = np.random.default_rng(0).normal(size=(2, 9, 3))
    rotation[0] = 0
    np.testing.assert_allclose(rotated(rotation, vectors), Rotation.from_rotvec(rotation).apply(vectors), atol=1e-12)


def test_the_divergence_of_the_drift_in_space_is_that_of_random_probes():
    system = system_from(described(BOXED, kind="aoup"))
    state = placed(system).map(lambda part: np.repeat(np.float64(part), 400, axis=0))
    for exact, probed in zip(system.drift_divergence(state), System.drift_divergence(system, state), strict=True):
        np.testing.assert_allclose(probed.mean(0), exact[0], atol=0.1 * np.abs(exact).max())


@pytest.mark.parametrize("dimension", [2, 3])
def test_recorded_torques_turn_an_orientation_about_their_axis(dimension):
    keys = dict(kind="abp", evidence="recorded", gamma=0.3, eps=0.1, chirality=0.5)
    system = system_from(described(keys, imported=True) | {"dimension": dimension, "has_torques": True})
    g = np.eye(dimension)[None, :1]
    torque = np.array([[2.0]]) if dimension == 2 else np.array([[[7.0, 1.0, 2.0]]])
    expected = [0, 0.5 + 3 * 2, -3 * 1][:dimension]
    np.testing.assert_allclose(system.recorded_drift(State(g, g), g, torque).g[0, 0], expected, rtol=1e-6)


@pytest.mark.parametrize("changes", [{}, {"walls": "circle"}, {"walls": ["z"], "obstacles": [[1, 1, 5, 2]]}])
def test_phi_is_a_volume_fraction_in_space(changes):
    system = system_from(described(BOXED, polydispersity=0.1, **changes))
    points = np.random.default_rng(0).random((200_000, 3)) * system.box
    free = np.mean(system.geometry.to_walls(points).distance.min(-1) > 0) if changes else 1
    filled = np.sum(4 / 3 * np.pi * system.particles.radius**3)
    assert filled / (free * np.prod(system.box)) == pytest.approx(0.3, rel=0.01)
    assert pdist(system.initial_state(np.random.default_rng(0)).x).min() > 1


@pytest.mark.parametrize(
    "keys", [BOXED, BOXED | {"dimension": 2, "walls": "circle"}, CHANNEL | {"n_particles": 32}, ROUSE | {"k": 1}]
)
def test_bond_forces_are_those_of_springs_whichever_contacts_are_listed(keys):
    system = system_from(described(keys, chains=SPRINGS | {"stiffness": 4}))
    state, expected = placed(system).at(0).map(np.float64), np.zeros((system.n_particles, system.dimension))
    for i in range(system.n_particles - 1):
        if (i + 1) % 4:
            apart = minimum_image(state.x[i + 1] - state.x[i], system.periods)
            assert np.linalg.norm(apart) < 8
            expected[[i, i + 1]] += np.outer([4, -4], apart - 2 * apart / np.linalg.norm(apart))
    table, unbonded = within(state.x, system.periods, system.reach), dataclasses.replace(system, bond_stiffness=0)
    expected = unbonded.pushed(state) + system.by_particle("mobility") * expected
    np.testing.assert_allclose(system.pushed(state, table), expected, atol=1e-6)
    if keys is BOXED:
        np.testing.assert_allclose(jax.jit(lambda x, g: system.pushed(State(x, g)))(*state), expected, atol=1e-4)
        with pytest.raises(EprflowError, match="need all"):
            system.pushed(state.at(slice(3)))


@pytest.mark.parametrize(
    "sequence, expected", [([], "cchh" * 2), (["hot", "cold"], "hc" * 4), (["hot"] * 5 + ["cold"] * 3, "hhhhhccc")]
)
def test_species_repeat_along_the_chains(sequence, expected):
    system = system_from(described(DUMBBELLS, chains=SPRINGS | {"sequence": sequence}))
    assert "".join(system.species[number].name[0] for number in system.particles.species) == expected


def test_any_dimension_but_three_means_the_plane():
    assert all(described(HEAVY, dimension=value) == described(HEAVY) for value in (1, 2, 4, None, "many"))
    assert described(HEAVY, dimension="3")["dimension"] == 3


@pytest.mark.parametrize(
    "system, cause",
    [
        (dict(kind="ring", length=16, gamma=1, eps=1, dimension=3), "one dimension"),
        (dict(kind="aoup", v0=0.025, gamma=1e-4, crystal={"rows": 8}, dimension=3), "in the plane"),
        (HEAVY | {"walls": ["z"]}, "no axis z"),
        (BOXED | {"obstacles": [[1, 1, 1]]}, "should have 3 coordinates"),
        (BOXED | {"obstacles": [[1, 1, 1, 0]]}, "radius greater than 0"),
        (BOXED | {"chains": {"stiffness": 1}}, "needs `length`"),
        (BOXED | {"chains": SPRINGS | {"length": 5}}, "multiple of `length`"),
        (BOXED | {"chains": SPRINGS | {"stiffness": 0.1}}, "half the box"),
        (DUMBBELLS | {"chains": SPRINGS | {"sequence": ["hot", "cold", "hot"]}}, "should divide"),
        (DUMBBELLS | {"chains": SPRINGS | {"sequence": ["hot", "warm"]}}, "name each of the species"),
        (DUMBBELLS | {"species": {"a": {}, "b": {}, "c": {}}}, "without any"),
    ],
)
def test_what_cannot_be_simulated_is_refused(system, cause):
    with pytest.raises(EprflowError, match=cause):
        settings_with({"experiments.mine.system": system})


@pytest.mark.parametrize(
    "key, value, cause",
    [
        ("training.always_patch", True, "cut the bonds"),
        ("model.soft_modes", 8, "ignore system.chains"),
        ("sweep.v0", [0.5, 20], "half the box"),
        ("model.kind", "local_transformer", "try 'force_aware'"),
        ("simulation.backend", "numba", "use 'jax'"),
        ("transfer.n_particles", [96], "plain system"),
    ],
)
def test_settings_that_do_not_suit_chains_are_refused(key, value, cause):
    with pytest.raises(EprflowError, match=cause):
        settings_with(
            {
                "experiments.mine.system": BOXED | {"chains": SPRINGS | {"stiffness": 8}},
                f"experiments.mine.{key}": value,
            }
        )


def test_the_config_refuses_bonds_that_match_no_file(tmp_path):
    def load(bonds):
        system, data = dict(kind="abp", gamma=1), {"path": __file__, "bonds": bonds}
        return settings_with({"experiments.mine.system": system, "experiments.mine.data": data})

    assert load(__file__) and load("none")
    with pytest.raises(EprflowError, match=r"data\.bonds = .*: no file matches"):
        load(str(tmp_path / "*.txt"))
