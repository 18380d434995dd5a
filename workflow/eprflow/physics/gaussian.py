"""Exact steady states of linear Langevin equations, dr = B r dt + √(2D) dW."""

import dataclasses

import numpy as np
from jaxtyping import Float
from scipy.linalg import solve_continuous_lyapunov

from eprflow.physics.systems.base import System

Matrix = Float[np.ndarray, "n n"]


@dataclasses.dataclass(frozen=True)
class Gaussian:
    """The steady state for the `drift` matrix B, in inverse time, and the `diffusion` matrix D."""

    drift: Matrix
    diffusion: Matrix

    @classmethod
    def free_in_trap(cls, system: System) -> "Gaussian":
        """Return one Cartesian component (x, g) of an AOUP in a trap, without pair forces."""
        drift = np.array([[-system.mobility * system.trap_stiffness, system.v0], [0, -system.gamma]])
        return cls(drift, np.diag([system.eps, system.gamma]))

    @property
    def covariance(self) -> Matrix:
        """The covariance C, from the Lyapunov equation B C + C Bᵀ + 2D = 0. The score is −C⁻¹ r."""
        return solve_continuous_lyapunov(self.drift, -2 * self.diffusion)

    @property
    def velocity(self) -> Matrix:
        """The matrix V of the current velocity v = V r, which is equation 6 of the paper."""
        return self.drift + self.diffusion @ np.linalg.inv(self.covariance)

    @property
    def epr(self) -> float:
        """The entropy production rate E[v·D⁻¹v], in k_B per unit time."""
        return float(np.trace(self.velocity.T @ np.linalg.solve(self.diffusion, self.velocity) @ self.covariance))
