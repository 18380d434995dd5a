"""The stationary Fokker-Planck equation in a two-dimensional phase space, by finite volumes."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Float
from scipy.special import exprel

from eprflow.physics.state import State
from eprflow.physics.systems.base import System

Field = Float[np.ndarray, "x g"]

RING_G_LIMIT = 6 * math.sqrt(2)  # six standard deviations of the ring's g


@dataclasses.dataclass(frozen=True)
class GridSolution:
    """The steady density and the current velocity at the centres of the cells."""

    x: np.ndarray
    g: np.ndarray
    density: Field
    velocity: State
    epr: State  # the x and g parts of Ṡ


def solve_grid(
    drift: Callable[[Field, Field], State],
    diffusion: State,
    length: float,
    g_limit: float,
    cells: tuple[int, int],
    periodic_g: bool = False,
) -> GridSolution:
    """Solve ∇·(bρ − D∇ρ) = 0 for x periodic on [0, length) and g in [−g_limit, g_limit].

    Scharfetter-Gummel fluxes keep ρ positive across steep walls and converge at second order.
    `diffusion` holds the diffusion coefficients of x and g, and `cells` the numbers of cells along them.
    With `periodic_g`, g is an angle. Otherwise no probability crosses ±g_limit.
    """
    h = (length / cells[0], 2 * g_limit / cells[1])
    axes = ((np.arange(cells[0]) + 0.5) * h[0], (np.arange(cells[1]) + 0.5) * h[1] - g_limit)
    x, g = np.meshgrid(*axes, indexing="ij")
    index = np.arange(x.size).reshape(cells)
    generator = scipy.sparse.csr_array((x.size, x.size))
    rates = []
    noise = list(diffusion)
    for axis, b in enumerate([drift(x + h[0] / 2, g).x, drift(x, g + h[1] / 2).g]):
        peclet = b * h[axis] / noise[axis]
        forward, backward = (noise[axis] / h[axis] ** 2 / exprel(s * peclet) for s in (-1, 1))
        if axis == 1 and not periodic_g:
            forward[:, -1] = backward[:, -1] = 0
        here, there = index.ravel(), np.roll(index, -1, axis).ravel()
        values = np.concatenate([forward, -forward, backward, -backward], axis=None)
        where = np.concatenate([there, here, here, there]), np.concatenate([here, here, there, there])
        generator = generator + scipy.sparse.csr_array((values, where), shape=generator.shape)
        rates.append((forward, backward))

    # Inverse iteration with a tiny shift finds the null vector without pinning a cell that may be empty.
    shift = 1e-9 * min(diffusion) * scipy.sparse.eye_array(x.size)
    solver = scipy.sparse.linalg.splu((shift - generator).tocsc(), permc_spec="MMD_AT_PLUS_A")
    density = np.abs(solver.solve(solver.solve(np.ones(x.size)))).reshape(cells)
    density = np.maximum(density / (density.sum() * h[0] * h[1]), 1e-300)

    velocity, epr = [], []
    for axis, (forward, backward) in enumerate(rates):
        ahead = np.roll(density, -1, axis)
        on_faces = (forward * density - backward * ahead) * h[axis] / np.sqrt(density) / np.sqrt(ahead)
        velocity.append((on_faces + np.roll(on_faces, 1, axis)) / 2)
        epr.append(float((velocity[-1] ** 2 * density).sum() * h[0] * h[1] / noise[axis]))
    return GridSolution(*axes, density, State(*velocity), State(*epr))


def solve_ring(system: System, cells: tuple[int, int]) -> GridSolution:
    """Return the ring's steady state on a grid of this many cells along x and g."""
    assert system.box is not None

    def drift(x: Field, g: Field) -> State:
        return system.drift(State(x[..., None], g[..., None]), names=("x", "g")).at((..., 0))

    diffusion = State(*(variable.diffusion for variable in system.variables))
    return solve_grid(drift, diffusion, system.box[0], RING_G_LIMIT, cells)


def extrapolate(coarse: float, fine: float) -> float:
    """Return Richardson's limit of a second-order quantity, from two grids whose spacings differ by a factor of two."""
    return (4 * fine - coarse) / 3
