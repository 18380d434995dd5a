import dataclasses
import math

import numpy as np

from eprflow.errors import EprflowError
from eprflow.physics.forces.base import PairForce
from eprflow.physics.state import Array, State, namespace, separations
from eprflow.physics.systems.base import System


@dataclasses.dataclass(frozen=True)
class ActiveOrnsteinUhlenbeck(System):
    """Discs in a harmonic trap or a periodic box: ẋ = μF + v0 g + √(2ε) η, ġ = −γ g + √(2γ) η."""

    isotropic = True

    def _pairs(self, x: Array, contacts: Array | None) -> tuple[PairForce, Array, Array, Array]:
        force, xp = self.pair_force, namespace(x)
        if force is None:
            raise EprflowError("this needs the force law, which the data do not give: set system.force")
        apart, real = separations(x, self.box, contacts)
        squared = apart[..., 0] ** 2 + apart[..., 1] ** 2
        near = real & (squared < force.cutoff**2) & (squared > 0)
        return force, apart, xp.sqrt(xp.where(near, squared, force.cutoff**2)), near

    def external_divergence(self, x: Array) -> Array:
        return -2 * self.trap_stiffness

    def drift_x(self, state: State, contacts: Array | None = None) -> Array:
        force, apart, r, near = self._pairs(state.x, contacts)
        weight = near * force.magnitude(r) / r
        pair = namespace(r).stack([(weight * apart[..., axis]).sum(-1) for axis in range(2)], axis=-1)
        return self.mobility * (pair + self.external_force(state.x)) + self.v0 * state.g

    def drift_divergence(self, state: State, contacts: Array | None = None) -> State:
        force, _, r, near = self._pairs(state.x, contacts)
        inside, pair = r[near].astype(np.float64), np.zeros(r.shape)
        pair[near] = force.slope(inside) + force.magnitude(inside) / inside
        in_x = self.mobility * (pair.sum(-1) + self.external_divergence(state.x))
        return State(in_x, np.full_like(in_x, 0 if self.unit_orientation else -2 * self.gamma))

    def initial_state(self, rng: np.random.Generator) -> State:
        n, force = self.n_particles, self.pair_force
        g = rng.standard_normal((n, 2))
        sides = np.asarray(self.box or [2.3 * self.radius * math.ceil(math.sqrt(n))] * 2)
        if force and not force.bounded:
            columns = math.ceil(math.sqrt(n * sides[0] / sides[1]))
            row, column = np.divmod(np.arange(n), columns)
            x = np.stack([(column + row % 2 / 2) / columns, row / (row[-1] + 1)], -1) * sides
        elif self.box and n * math.pi * self.radius**2 >= 0.2499 * sides.prod():
            x = sides / 2 + sides / 4 * rng.standard_normal((n, 2))  # a blob nucleates the cluster
        else:
            x = sides * rng.random((n, 2))
        return State(x % sides if self.box else x - sides / 2, g)


ENTRY = ActiveOrnsteinUhlenbeck
