"""The active crystal: athermal swimmers on a periodic triangular lattice, which is solved to harmonic order.

Each mode of the Hessian, of stiffness K (times μ), is an independent Gaussian pair. Its g has a variance of 1, and
given g, its displacement u has the mean v0 g / (K + γ) and the variance v0² γ / (K (K + γ)²).
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from eprflow.physics.forces.base import PairForce
from eprflow.physics.interactions import force_law
from eprflow.physics.state import State
from eprflow.physics.systems.base import System

ROW_HEIGHT = math.sqrt(3) / 2  # in spacings
SHELLS = 3  # sites interact over at most this many lattice steps

Vectors = Float[np.ndarray, "particle axis"]


@dataclasses.dataclass(frozen=True)
class Crystal:
    """Sites run row by row, and every other row is shifted by half a spacing."""

    columns: int
    rows: int
    spacing: float

    @property
    def box(self) -> list[float]:
        return [self.columns * self.spacing, self.rows * self.spacing * ROW_HEIGHT]

    @property
    def sites(self) -> Vectors:
        row, column = np.divmod(np.arange(self.rows * self.columns), self.columns)
        return self.spacing * np.stack([column + row % 2 / 2, row * ROW_HEIGHT], -1)

    def _bonds(self, force: PairForce) -> Vectors:
        """Return the lattice vectors that are within the force's range."""
        steps = np.indices((2 * SHELLS + 1,) * 2).reshape(2, -1).T - SHELLS
        bonds = self.spacing * steps @ np.array([[1, 0], [0.5, ROW_HEIGHT]])
        length = np.linalg.norm(bonds, axis=-1)
        return bonds[(length > 0) & (length < force.cutoff)]

    def modes(self, system: System) -> tuple[Float[np.ndarray, "row column 2"], Float[np.ndarray, "row column 2 2"]]:
        """Return the two stiffnesses and polarisations of each wave vector. Translations have no stiffness."""
        force = force_law(system)
        bonds = self._bonds(force)
        r = np.linalg.norm(bonds, axis=-1)[:, None, None]
        along = bonds[:, :, None] * bonds[:, None] / r**2
        hessians = -force.slope(r) * along - force.magnitude(r) / r * (np.eye(2) - along)
        waves = 2 * np.pi * np.stack(np.meshgrid(np.arange(self.columns), np.arange(self.rows)), -1) / self.box
        return np.linalg.eigh(system.mobility * np.tensordot(1 - np.cos(waves @ bonds.T), hessians, 1))

    def is_stable(self, system: System) -> bool:
        return bool(self.modes(system)[0].reshape(-1, 2)[1:].min() > 0)

    def filtered(self, system: System, response: Callable[[np.ndarray], np.ndarray], vectors: Vectors) -> Vectors:
        """Multiply each mode of `vectors` by `response(K)`, and drop the translations."""
        stiffness, polarisation = self.modes(system)
        factors = np.where(stiffness > 0, response(np.where(stiffness > 0, stiffness, 1)), 0)
        shift = np.exp(-1j * np.pi * np.outer(np.arange(self.rows) % 2, np.arange(self.columns) / self.columns))
        by_row = np.fft.fft(vectors.reshape(self.rows, self.columns, 2), axis=1) * shift[..., None]
        waves = np.einsum("rcam,rcm,rcbm,rcb->rca", polarisation, factors, polarisation, np.fft.fft(by_row, axis=0))
        return np.fft.ifft(np.fft.ifft(waves, axis=0) / shift[..., None], axis=1).real.reshape(-1, 2)

    def sample(self, system: System, rng: np.random.Generator) -> State:
        """Draw from the harmonic steady state. A few thousand real time steps then restore force balance."""
        g, noise = rng.standard_normal((2, self.rows * self.columns, 2))
        v0, gamma = system.v0, system.gamma
        mean = self.filtered(system, lambda k: v0 / (k + gamma), g)
        scatter = self.filtered(system, lambda k: v0 * np.sqrt(gamma / k) / (k + gamma), noise)
        return State((self.sites + mean + scatter) % self.box, g)

    def gain(self, system: System, resolution: float) -> float:
        """Return the exact gain E|v_g|²/γ² per particle, for positions blurred by the length `resolution`.

        Each mode adds 1 / [σ² (K + γ)² / v0² + γ / K], where σ is the resolution. The gain has no unit.
        """
        stiffness = self.modes(system)[0]
        k = stiffness[stiffness > 0]
        precision = 1 / ((resolution * (k + system.gamma) / system.v0) ** 2 + system.gamma / k)
        return float(precision.sum() / (self.rows * self.columns))
