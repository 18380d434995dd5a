"""Stationary paths whose entropy production rate (EPR) is known, made without eprflow. Mobilities and k_B are 1."""

import math

import numba
import numpy as np
import scipy.linalg
from scipy.signal import lfilter

LEAST_MOBILITY = 0.1  # at a wall, relative to that far from it
NEIGHBOURHOOD = 1.8  # diameters, within which two discs may come to touch before the next frame


def linear_covariance(rates, diffusion):
    return scipy.linalg.solve_continuous_lyapunov(rates, 2 * diffusion)


def linear_velocity(rates, diffusion):
    """The matrix that turns x into the current velocity v, for the drift −rates x."""
    return diffusion @ np.linalg.inv(linear_covariance(rates, diffusion)) - rates


def linear_epr(rates, diffusion):
    """The mean of v·D⁻¹v."""
    velocity = linear_velocity(rates, diffusion)
    return float(np.sum(np.linalg.solve(diffusion, velocity) * (velocity @ linear_covariance(rates, diffusion))))


def linear_paths(rng, rates, diffusion, dt, frames, n=1):
    """Paths on (frame, particle, axis) with the drift −rates x. Each mode is a recursive filter, exact at any dt."""
    covariance, kept = linear_covariance(rates, diffusion), scipy.linalg.expm(-rates * dt)
    kicks = rng.normal(size=(frames * n, len(rates)))
    kicks[:n] = kicks[:n] @ scipy.linalg.cholesky(covariance)
    kicks[n:] = kicks[n:] @ scipy.linalg.cholesky(covariance - kept @ covariance @ kept.T)
    decays, shapes = np.linalg.eig(kept)
    modes = (np.linalg.inv(shapes) @ kicks.T).reshape(-1, frames, n)
    for mode, decay in zip(modes, decays, strict=True):
        mode[:] = lfilter([1], [1, -decay], mode, axis=0)
    return (modes.reshape(len(modes), -1).T @ shapes.T).real.reshape(frames, n, -1)


def with_maxwell_modes(rates, diffusion, times, strength):
    """The rates and D of a bead that drags hidden beads on springs, one for each relaxation time, all in one bath.

    `strength` is the stiffness of each spring, and `diffusion` is a number. The bead's own coordinates come first.
    """
    axes, times = np.eye(len(rates)), np.asarray(times, float)
    springs = np.diag([len(times), *np.ones(len(times))])
    springs[0, 1:] = springs[1:, 0] = -1
    mobilities = np.diag([1, *(1 / (strength * times))])
    whole = np.kron(mobilities @ springs * strength, axes)
    whole[: len(axes), : len(axes)] += rates
    return whole, np.kron(mobilities * diffusion, axes)


@numba.njit(cache=True)
def _hindrance(y, wall):
    """The mobility at the height y, and its slope. It falls towards the bottom over a length 1/wall."""
    if wall == 0:
        return 1.0, 0.0
    freedom = 1 / (1 + math.exp(-wall * y))
    return LEAST_MOBILITY + (1 - LEAST_MOBILITY) * freedom, (1 - LEAST_MOBILITY) * wall * freedom * (1 - freedom)


@numba.njit(cache=True)
def _proposal(z, radius, stiffness, diffusion, wall, h):
    """The mean and the variance of Euler's step from the place z, with the spurious drift ∇D; and the energy over T."""
    mobility, slope = _hindrance(z.imag, wall)
    stretch = abs(z) - radius
    drift = -mobility * stiffness * stretch * z / abs(z) + 1j * diffusion * slope
    return z + h * drift, 2 * diffusion * mobility * h, stiffness * stretch**2 / (2 * diffusion)


@numba.njit(cache=True)
def _circled(rng, starts, radius, stiffness, diffusion, wall, omega, h, frames, substeps):
    path, half_turn = np.empty((frames, len(starts)), np.complex128), np.exp(0.5j * omega * h)
    for particle, z in enumerate(starts):
        for frame in range(frames):
            for _ in range(substeps):
                z *= half_turn
                mean, variance, energy = _proposal(z, radius, stiffness, diffusion, wall, h)
                to = mean + math.sqrt(variance) * complex(rng.standard_normal(), rng.standard_normal())
                mean_back, variance_back, energy_to = _proposal(to, radius, stiffness, diffusion, wall, h)
                forward = energy + abs(to - mean) ** 2 / (2 * variance)
                backward = energy_to + abs(z - mean_back) ** 2 / (2 * variance_back)
                if rng.random() < variance / variance_back * math.exp(forward - backward):
                    z = to
                z *= half_turn
            path[frame, particle] = z
    return path


def circling_paths(rng, radius, stiffness, diffusion, omega, dt, frames, n=1, wall=0.0, substeps=1):
    """Beads in the potential stiffness (r − radius)²/2, which a flow turns at the rate omega; and their EPR.

    A rigid turn and a Metropolis step both keep the Boltzmann density. So v is omega r, and detailed balance is exact
    without the flow.
    """
    reach = radius + 7 * math.sqrt(diffusion / stiffness)
    along = np.linspace(-reach, reach, 300)
    places = along[:, None] + 1j * along
    density = np.exp(-stiffness * (abs(places) - radius) ** 2 / (2 * diffusion))
    density /= density.sum()
    mobilities = np.array([_hindrance(y, float(wall))[0] for y in along])
    epr = np.sum(density * abs(omega * places) ** 2 / (diffusion * mobilities))
    starts = rng.choice(places.ravel(), n, p=density.ravel())
    physics = map(float, (radius, stiffness, diffusion, wall, omega, dt / substeps))
    z = _circled(rng, starts, *physics, frames, substeps)
    return np.stack([z.real, z.imag], -1), float(epr)


@numba.njit(cache=True)
def _apart(z, first, second, side):
    apart = z[first] - z[second]
    return apart - side * complex(np.rint(apart.real / side), np.rint(apart.imag / side))


@numba.njit(cache=True)
def _repulsion(z, pairs, side, stiffness):
    forces = np.zeros_like(z)
    for first, second in pairs:
        apart = _apart(z, first, second, side)
        square = apart.real**2 + apart.imag**2
        if square < 1:
            push = stiffness * (1 / math.sqrt(square) - 1) * apart
            forces[first] += push
            forces[second] -= push
    return forces


@numba.njit(cache=True)
def _jostled(rng, z, temperatures, side, stiffness, h, frames, substeps):
    path, entropies, n = np.empty((frames, len(z)), np.complex128), np.zeros(frames), len(z)
    for frame in range(frames):
        pairs = [(0, 0) for _ in range(0)]  # empty, but Numba can tell its type
        for first in range(n):
            for second in range(first):
                apart = _apart(z, first, second, side)
                if apart.real**2 + apart.imag**2 < NEIGHBOURHOOD**2:
                    pairs.append((first, second))
        forces = _repulsion(z, pairs, side, stiffness)
        for _ in range(substeps):
            kicks = np.sqrt(2 * temperatures * h) * (rng.standard_normal(n) + 1j * rng.standard_normal(n))
            guessed = _repulsion(z + h * forces + kicks, pairs, side, stiffness)
            steps = h * (forces + guessed) / 2 + kicks
            z = z + steps
            arrived = _repulsion(z, pairs, side, stiffness)
            entropies[frame] += np.sum(((forces + arrived).conjugate() * steps).real / (2 * temperatures))
            forces = arrived
        path[frame] = z
    return path, entropies


def disc_paths(rng, temperatures, side, stiffness, dt, frames, settling=1000, substeps=4):
    """Soft discs of diameter 1 in a periodic box, each in its own bath. Their EPR is the heat over the temperature."""
    starts = side * (rng.random(len(temperatures)) + 1j * rng.random(len(temperatures)))
    z, entropies = _jostled(
        rng, starts, temperatures, float(side), float(stiffness), dt / substeps, settling + frames, substeps
    )
    return np.stack([z.real, z.imag], -1)[settling:], float(entropies[settling:].mean() / (len(starts) * dt))
