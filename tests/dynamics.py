"""Stationary paths whose entropy production rate (EPR) is known, made without eprflow. Mobilities and k_B are 1."""

import math

import numba
import numpy as np
import scipy.linalg
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

LEAST_MOBILITY = 0.1  # at a wall, relative to that far from it
NEIGHBOURHOOD = 1.8  # diameters, within which two discs may come to touch before the next frame
WEAK_TRAP = 1e-6
TRAP_STIFFNESS, SOFT_STIFFNESS, SHARPNESS, SOFT_REACH = 0.05, 2.5, 7.5, 3.6  # of the paper's trap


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

    `strength` is the stiffness of each spring, and `diffusion` is a number. The visible bead's coordinates come first.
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
    """Soft discs of diameter 1 in a periodic box, in separate baths. Their EPR is the heat over the temperature."""
    starts = side * (rng.random(len(temperatures)) + 1j * rng.random(len(temperatures)))
    z, entropies = _jostled(
        rng, starts, temperatures, float(side), float(stiffness), dt / substeps, settling + frames, substeps
    )
    return np.stack([z.real, z.imag], -1)[settling:], float(entropies[settling:].mean() / (len(starts) * dt))


def molecule_epr(rates, diffusion):
    """The EPR along one axis of a free molecule with the drift −rates x, from the limit of an ever weaker trap."""
    return linear_epr(rates + WEAK_TRAP * np.eye(len(rates)), diffusion)


def molecule_paths(rng, rates, diffusion, dt, frames, copies):
    """Paths on (frame, copy, bead) with the drift −rates x, exact at any dt. The molecule as a whole is free."""
    beads = len(rates)
    both = scipy.linalg.expm(np.block([[rates, 2 * diffusion], [0 * rates, -rates.T]]) * dt)  # Van Loan's method
    kept = both[beads:, beads:].T
    path = rng.normal(size=(frames, copies, beads)) @ scipy.linalg.cholesky(kept @ both[:beads, beads:])
    in_weak_trap = linear_covariance(rates + WEAK_TRAP * np.eye(beads), diffusion)
    path[0] = rng.normal(size=(copies, beads)) @ scipy.linalg.cholesky(in_weak_trap)
    path[0] -= path[0].mean(-1, keepdims=True)
    for frame in range(1, frames):
        path[frame] += path[frame - 1] @ kept.T
    return path


@numba.njit(cache=True)
def _in_the_trap(x):
    """The forces on the paper's soft particles of radius 1."""
    forces = -TRAP_STIFFNESS * x
    for first in range(len(x)):
        for second in range(first):
            square = 0.0
            for axis in range(x.shape[1]):
                square += (x[first, axis] - x[second, axis]) ** 2
            if square < SOFT_REACH**2:
                distance = math.sqrt(square)
                push = SOFT_STIFFNESS * math.log1p(math.exp(SHARPNESS * (2 - distance))) / (SHARPNESS * distance)
                for axis in range(x.shape[1]):
                    forces[first, axis] += push * (x[first, axis] - x[second, axis])
                    forces[second, axis] -= push * (x[first, axis] - x[second, axis])
    return forces


@numba.njit(cache=True)
def _swum(rng, x, v0, gamma, diffusion, h, frames, substeps):
    """Heun's steps for the positions, and exact ones for the propulsion g."""
    path, g, kept = np.empty((3, frames, *x.shape)), rng.standard_normal(x.shape), math.exp(-gamma * h)
    drift = _in_the_trap(x) + v0 * g
    for frame in range(frames):
        for _ in range(substeps):
            kicks = math.sqrt(2 * diffusion * h) * rng.standard_normal(x.shape)
            g = kept * g + math.sqrt(1 - kept**2) * rng.standard_normal(x.shape)
            x = x + h * (drift + _in_the_trap(x + h * drift + kicks) + v0 * g) / 2 + kicks
            drift = _in_the_trap(x) + v0 * g
        path[0, frame], path[1, frame], path[2, frame] = x, g, drift
    return path


def trap_paths(rng, n, dimension, v0, dt, frames, gamma=0.1, diffusion=0.1, settling=1000, substeps=5):
    """The paper's active Ornstein-Uhlenbeck particles in a trap: x, g, and the EPR as the active work over D."""
    starts = n ** (1 / dimension) * rng.normal(size=(n, dimension))
    x, g, drift = _swum(rng, starts, v0, gamma, diffusion, dt / substeps, settling + frames, substeps)[:, settling:]
    return x, g, float(v0 / diffusion * np.mean(np.sum(g * drift, -1)))


def sphere_paths(rng, rate, dt, frames, n):
    """Unit vectors on (frame, particle, axis) that diffuse on the sphere, by small turns about random axes."""
    path = Rotation.random(n, rng).apply([0, 0, 1])[None].repeat(frames, 0)
    turns = Rotation.from_rotvec(np.sqrt(2 * rate * dt) * rng.normal(size=(frames * n, 3))).as_matrix()
    for frame, turn in enumerate(turns.reshape(frames, n, 3, 3)[1:]):
        path[frame + 1] = np.einsum("nab,nb->na", turn, path[frame])
    return path
