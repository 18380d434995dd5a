"""The schemes for overdamped positions. Each takes the step x ← x + b Δt + √(2DΔt) (a ξ_n + a′ ξ_{n+1})."""

from typing import NamedTuple


class Integrator(NamedTuple):
    this: float  # a
    next: float  # a′


INTEGRATORS = {
    # This scheme biases the stationary density at first order in Δt.
    "euler-maruyama": Integrator(1.0, 0.0),
    # This one is of second order in equilibrium. Out of equilibrium, its first-order bias grows with the currents.
    "leimkuhler-matthews": Integrator(0.5, 0.5),
}
