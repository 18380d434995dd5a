"""The probability flow and time reversal, on free swimmers in a trap, where everything is Gaussian."""

import jax
import numpy as np
import pytest
from networks import assert_close, random_model
from scipy.linalg import expm
from systems import TRAP

from eprflow.checks.truth import reference
from eprflow.evaluation import dynamics
from eprflow.evaluation.fields import compute_fields
from eprflow.physics.gaussian import Gaussian
from eprflow.physics.state import State
from eprflow.physics.systems import system_from

SYSTEM = system_from(TRAP | {"n_particles": 1, "k": 0.0, "trap_stiffness": 0.3, "gamma": 0.4, "v0": 0.6})
EXACT, FIELD = Gaussian.free_in_trap(SYSTEM), reference(SYSTEM, None)[0]
REVERSE = dynamics.reverse_drift(SYSTEM, FIELD)
START = State(
    *np.float32(np.random.default_rng(0).multivariate_normal([0, 0], EXACT.covariance, (20000, 1, 2))).transpose(
        3, 0, 1, 2
    )
)


def correlation(path, later, earlier):
    """E[r(later) r(earlier)ᵀ]."""
    a, b = (np.stack([part[:, frame].ravel() for part in path]) for frame in (later, earlier))
    return a @ b.T / a.shape[1]


def test_the_flow_keeps_the_density_while_samples_move():
    path = dynamics.probability_flow(FIELD, START, np.array([0.0, 5.0]))
    np.testing.assert_allclose(correlation(path, 1, 1), EXACT.covariance, rtol=0.03)
    assert np.std(path.x[:, 1] - path.x[:, 0]) > np.std(START.x)
    moved = expm(5 * EXACT.velocity) @ np.stack([part.ravel() for part in START])
    np.testing.assert_allclose(path.x[:, 1].ravel(), moved[0], atol=0.01)


def test_reversed_correlations_are_the_forward_ones_transposed():
    forward = correlation(dynamics.process(SYSTEM, SYSTEM.drift, START, 0.05, 40, 2, 1), 1, 0)
    reverse = correlation(dynamics.process(SYSTEM, REVERSE, START, 0.05, 40, 2, 2), 1, 0)
    np.testing.assert_allclose(forward, expm(2 * EXACT.drift) @ EXACT.covariance, atol=0.04)
    np.testing.assert_allclose(reverse, forward.T, atol=0.04)
    assert abs(forward[0, 1] - forward[1, 0]) > 0.5


@pytest.mark.slow
def test_the_field_that_moves_unequal_spheres_in_chains_is_the_one_that_is_evaluated():
    chains = {"chain_length": 4, "bond_stiffness": 1.0, "rest_length": 2.0}
    physics = TRAP | chains | {"dimension": 3, "n_particles": 8, "polydispersity": 0.1, "radius_range": [0.9, 1.1]}
    model, system = (
        random_model(physics, {"layers": 1, "channels": 4, "width": 8, "kind": "force_aware"}),
        system_from(physics),
    )
    start, later = (State(*2 * part) for part in np.float32(np.random.default_rng(0).normal(size=(2, 2, 1, 8, 3))))
    v = jax.jit(dynamics.velocity_field(model, system, start))(later)
    assert_close(v.x, compute_fields(model, system, later, divergence=None)["v_x"])


def path_log_ratio(path):
    """Return log P/P_R of finely sampled paths, which is ∫ D⁻¹v ∘ dr. Its mean grows at the rate of the EPR."""
    total = 0
    for frame in range(path.x.shape[1] - 1):
        before, after = (path.at((slice(None), number)) for number in (frame, frame + 1))
        v, step = FIELD(before.map(lambda a, b: (a + b) / 2, after)), after.map(np.subtract, before)
        total += sum(variable.dot(v[variable.name], step[variable.name]) for variable in SYSTEM.variables)
    return total


def test_the_path_log_ratio_gives_the_global_epr():
    clock, epr = (0.02, 1, 201), 2 * 0.6**2 * 0.4 / (0.1 * 0.7)
    forward = dynamics.process(SYSTEM, SYSTEM.drift, START, *clock, 1)
    reverse = dynamics.process(SYSTEM, REVERSE, START, *clock, 2)
    assert path_log_ratio(forward).mean() / 4 == pytest.approx(epr, rel=0.02)
    assert path_log_ratio(reverse).mean() / 4 == pytest.approx(-epr, rel=0.02)
