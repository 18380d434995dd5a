"""Exact steady states of linear diffusions, dr = B r dt + √(2D) dW."""

import dataclasses

import numpy as np
from jaxtyping import Float
from scipy.linalg import solve_continuous_lyapunov

from eprflow.physics.systems.base import System

Matrix = Float[np.ndarray, "n n"]


@dataclasses.dataclass(frozen=True)
class Gaussian:
    drift: Matrix
    diffusion: Matrix

    @classmethod
    def free_in_trap(cls, system: System) -> "Gaussian":
        """One Cartesian component (x, g) of one particle in the trap at k = 0."""
        drift = np.array([[-system.mobility * system.trap_stiffness, system.v0], [0, -system.gamma]])
        return cls(drift, np.diag([system.eps, system.gamma]))

    @property
    def covariance(self) -> Matrix:
        """C, from the Lyapunov equation B C + C Bᵀ + 2D = 0. The score is −C⁻¹ r."""
        return solve_continuous_lyapunov(self.drift, -2 * self.diffusion)

    @property
    def velocity(self) -> Matrix:
        """V in v = V r."""
        return self.drift + self.diffusion @ np.linalg.inv(self.covariance)

    @property
    def epr(self) -> float:
        """Ṡ = E[v·D⁻¹v]."""
        return float(np.trace(self.velocity.T @ np.linalg.solve(self.diffusion, self.velocity) @ self.covariance))
