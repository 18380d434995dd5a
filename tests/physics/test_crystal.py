"""The active crystal, against the dense Hessian and the real dynamics."""

import numpy as np
import pytest
from scipy.linalg import solve_continuous_lyapunov
from systems import described, settings_with

from eprflow import EprflowError
from eprflow.config.plan import Plan
from eprflow.physics.geometry import minimum_image
from eprflow.physics.state import State
from eprflow.physics.systems import system_from

MIPS = {"kind": "aoup", "v0": 0.025, "gamma": 1e-4}


def crystal(**lattice):
    return system_from(described(MIPS, crystal=lattice))


def hessian(system):
    """Return the Hessian from finite differences of the force that the simulation uses."""
    sites = system.crystal.sites
    nudges = 1e-5 * np.eye(sites.size).reshape(-1, *sites.shape)
    behind, ahead = (system.pushed(State(sites + s * nudges, 0 * nudges)) for s in (-1, 1))
    return (behind - ahead).reshape(sites.size, -1) / 2e-5


def test_fourier_modes_are_those_of_the_dense_hessian():
    system = crystal(columns=5, rows=6)
    vectors = np.random.default_rng(0).normal(size=(30, 2))
    filtered = system.crystal.filtered(system, lambda k: k, vectors)
    np.testing.assert_allclose(filtered.ravel(), hessian(system) @ vectors.ravel(), atol=1e-6)


@pytest.mark.parametrize("resolution", [0, 0.02, 0.2])
def test_the_gain_is_that_of_the_lyapunov_equation(resolution):
    system, total = crystal(columns=5, rows=6), 0
    for k in np.linalg.eigvalsh(hessian(system))[2:]:
        drift = np.array([[-k, system.v0], [0, -system.gamma]])
        covariance = solve_continuous_lyapunov(drift, -2 * np.diag([0, system.gamma])) + np.diag([resolution**2, 0])
        u = np.array([0, 1]) - np.linalg.inv(covariance)[1]  # g plus the score in g
        total += u @ covariance @ u
    assert system.crystal.gain(system, resolution) == pytest.approx(total / 30, rel=1e-3)


def test_the_default_crystal_has_its_reference_gains():
    system = crystal()
    gains = [system.crystal.gain(system, level) for level in (0.01, 0.03, 0.1, 0.3)]
    assert gains == pytest.approx([48.1, 10.9, 2.06, 0.453], rel=5e-3)


def test_the_real_dynamics_keep_the_harmonic_bond_statistics(simulated):
    attributes = described(MIPS, crystal={"columns": 12, "rows": 14})
    system, store = system_from(attributes), simulated(attributes, dt=0.1, replicas=24, burn_in=3000, frames=1)
    rng = np.random.default_rng(0)
    harmonic = np.stack([system.initial_state(rng).x for _ in range(100)])

    def spread_of_bonds(x):
        rows = x.reshape(-1, 12, 2)
        return np.linalg.norm(minimum_image(rows - np.roll(rows, 1, 1), system.box), axis=-1).std()

    assert spread_of_bonds(store["x"].values) == pytest.approx(spread_of_bonds(harmonic), rel=0.05)


@pytest.mark.parametrize("change", [{"eps": 0.1, "orientation_only": True}, {"kind": "abp"}, {"k": 0}])
def test_the_case_is_left_out_for_a_system_that_it_is_not_solved_for(change):
    assert ("mips", "crystal") in Plan(settings_with()).cases
    assert ("mips", "crystal") not in Plan(settings_with({"experiments.mips.system": change})).cases


@pytest.mark.parametrize(
    "change, cause",
    [
        ({"eps": 0.1}, "eps = 0"),
        ({"phi": 0.5}, "sets the box"),
        ({"crystal": {"rows": 7}}, "crystal.rows = 7"),
        ({"crystal": {"rows": 2}}, "at least 7.2 radii"),
        ({"crystal": {"spacing": 0.7}}, "unstable"),
    ],
)
def test_a_crystal_that_is_not_solved_is_refused(change, cause):
    with pytest.raises(EprflowError, match=cause):
        settings_with({"experiments.mine.system": MIPS | {"crystal": {"columns": 20}} | change})
