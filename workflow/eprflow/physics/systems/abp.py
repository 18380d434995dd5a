import dataclasses
import math

import numpy as np

from eprflow.physics.state import Array, State, namespace
from eprflow.physics.systems.aoup import ActiveOrnsteinUhlenbeck


@dataclasses.dataclass(frozen=True)
class ActiveBrownian(ActiveOrnsteinUhlenbeck):
    """Active Brownian discs: g = (cos θ, sin θ), and θ diffuses at the rate D_r = `gamma`.

    Fields in g are tangent to the circle, v_g = v_θ (−sin θ, cos θ), and ∇_g·v_g means ∂v_θ/∂θ. In θ there
    is no drift. `barrier` adds the potential U = barrier · cos(2πx/L) along the first axis of a box.
    """

    barrier: float = 0.0
    unit_orientation = True

    def external_force(self, x: Array) -> Array:
        if not self.barrier or self.box is None:
            return super().external_force(x)
        q, xp = 2 * math.pi / self.box[0], namespace(x)
        return xp.stack([self.barrier * q * xp.sin(q * x[..., 0]), xp.zeros_like(x[..., 1])], axis=-1)

    def external_divergence(self, x: Array) -> Array:
        if not self.barrier or self.box is None:
            return super().external_divergence(x)
        q = 2 * math.pi / self.box[0]
        return self.barrier * q**2 * np.cos(q * x[..., 0])

    def drift_g(self, g: Array) -> Array:
        return 0 * g

    def advance_g(self, g: Array, dt: float, normal: Array) -> Array:
        xp = namespace(g)
        angle = xp.atan2(g[..., 1], g[..., 0]) + math.sqrt(2 * self.gamma * dt) * normal[..., 0]
        return xp.stack([xp.cos(angle), xp.sin(angle)], axis=-1)

    def tangent(self, g: Array, vector: Array) -> Array:
        return vector - g * (g * vector).sum(-1, keepdims=True) / (g * g).sum(-1, keepdims=True)

    def initial_state(self, rng: np.random.Generator) -> State:
        x, g = super().initial_state(rng)
        return State(x, g / np.linalg.norm(g, axis=-1, keepdims=True))


ENTRY = ActiveBrownian
