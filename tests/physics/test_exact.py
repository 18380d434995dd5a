import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import cumulative_trapezoid
from systems import RING, TRAP

from eprflow.physics.gaussian import Gaussian
from eprflow.physics.grid import extrapolate, solve_ring
from eprflow.physics.state import State
from eprflow.physics.systems import system_from

rates = st.floats(0.02, 3)


@given(v0=rates, gamma=rates, eps=rates, stiffness=rates, mobility=rates)
def test_free_swimmers_in_a_trap_match_the_closed_form(v0, gamma, eps, stiffness, mobility):
    system = system_from(TRAP | dict(v0=v0, gamma=gamma, eps=eps, trap_stiffness=stiffness, mobility=mobility, k=0))
    assert Gaussian.free_in_trap(system).epr == pytest.approx(v0**2 * gamma / (eps * (gamma + mobility * stiffness)))


def test_ring_grid_converges_at_second_order_to_the_reference():
    coarse, middle, fine = (solve_ring(system_from(RING), (n, 2 * n // 5)).epr for n in (100, 200, 400))
    assert np.log2((sum(coarse) - sum(middle)) / (sum(middle) - sum(fine))) == pytest.approx(2, abs=0.15)
    assert [extrapolate(*pair) for pair in zip(middle, fine, strict=True)] == pytest.approx(
        [0.29757, 0.03913], abs=3e-5
    )


def test_ring_grid_agrees_with_the_active_work_at_other_parameters():
    system = system_from(RING | dict(v0=0.6, gamma=0.4, eps=0.25, k=1.5, box=[10.0]))
    solution = solve_ring(system, (300, 160))
    x, g = np.meshgrid(solution.x, solution.g, indexing="ij")
    work = np.average(system.global_epr(State(x[..., None], g[..., None])), weights=solution.density)
    assert sum(solution.epr) == pytest.approx(work, rel=3e-3)


def test_ring_without_propulsion_is_boltzmann_and_still():
    system = system_from(RING | {"v0": 0.0})
    solution = solve_ring(system, (400, 40))
    force = system.drift_x(State(solution.x[:, None], 0))[:, 0]
    boltzmann = np.exp(cumulative_trapezoid(force, solution.x, initial=0) / system.variable("x").diffusion)
    marginal = solution.density.sum(1)
    np.testing.assert_allclose(marginal / marginal.max(), boltzmann / boltzmann.max(), atol=2e-3)
    assert sum(solution.epr) < 1e-12
