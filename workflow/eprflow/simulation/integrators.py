"""Schemes for x. Each steps x ← x + b Δt + √(2DΔt) (a ξ_n + a′ ξ_{n+1}); other blocks have their own."""

from typing import NamedTuple


class Integrator(NamedTuple):
    this: float  # a
    next: float  # a′


INTEGRATORS = {
    # Biases the stationary density at first order in Δt.
    "euler-maruyama": Integrator(1.0, 0.0),
    # Second order at equilibrium; the first-order bias that remains is proportional to the currents.
    "leimkuhler-matthews": Integrator(0.5, 0.5),
}
