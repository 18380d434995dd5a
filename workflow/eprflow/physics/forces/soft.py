from eprflow.physics.forces.base import PairForce
from eprflow.physics.state import Array, namespace


class Soft(PairForce):
    """The paper's force, k softplus_β(2a − r) with β = 7.5/a. The cutoff drops less than 1e-6 k a."""

    @property
    def cutoff(self) -> float:
        return 3.6 * self.radius

    def magnitude(self, r: Array) -> Array:
        beta = 7.5 / self.radius
        # The exponent is at most 15, so nothing overflows.
        return self.k / beta * namespace(r).log1p(namespace(r).exp(beta * (2 * self.radius - r)))


ENTRY = Soft
