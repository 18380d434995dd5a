"""Seeded recordings whose entropy production rate (EPR) is known, made without eprflow.

Lengths are in micrometres and times in seconds. `flaws.py` spoils a recording as a camera or a tracker would.
"""

from typing import NamedTuple

import flaws
import numpy as np
import pandas as pd
import scipy.linalg
import xarray as xr
from dynamics import (
    circling_paths,
    disc_paths,
    linear_epr,
    linear_paths,
    molecule_epr,
    molecule_paths,
    with_maxwell_modes,
)

DIFFUSION = 0.4  # of a micron-sized bead in water
FAST, SLOW = 0.01, 0.05  # the time between frames, for one bead and for many
FINE = 10  # the steps that are simulated within a frame, where there is no exact way
TRACKING_ERROR = 0.01
QUARTER_TURN = np.array([[0.0, -1.0], [1.0, 0.0]])


class Recording(NamedTuple):
    x: np.ndarray  # on (frame, particle, axis), with NaN for what is not seen; a series is one particle
    dt: float
    epr: float  # for each particle, or for the whole of a series
    is_series: bool = False
    ids: np.ndarray | None = None  # of the tracks, on (frame, particle), unless each particle is one

    @property
    def is_seen(self):
        return ~np.isnan(self.x).any(-1)

    def table(self):
        """A row for each detection, as trackpy gives them; or a column for each channel of a series."""
        if self.is_series:
            return pd.DataFrame(self.x[:, 0]).add_prefix("channel_")
        frame, particle = np.nonzero(self.is_seen)
        ids = particle if self.ids is None else pd.factorize(self.ids[frame, particle])[0]
        places = dict(zip("xyz", self.x[frame, particle].T, strict=False))
        return pd.DataFrame({"frame": frame, "particle": ids} | places)

    def saved(self, folder, name="data"):
        """The path of a file that holds no times: a CSV table of tracks, or a NumPy array of a series."""
        if self.is_series:
            np.save(path := folder / f"{name}.npy", self.x[:, 0])
        else:
            self.table().to_csv(path := folder / f"{name}.csv", index=False, float_format="%.8g")
        return path

    def trajectory(self):
        """The dataset that the estimator takes, much as a reader would make it."""
        frames, n, dimension = self.x.shape
        x = self.x.astype(np.float32)
        arrays = {"x": (("replica", "frame", "particle", "axis"), x[None])}
        if self.ids is not None:
            # Two tracks that follow each other in one slot must be parted by a gap. Each gives up a detection for it.
            meet = (self.ids[1:] != self.ids[:-1]) & self.is_seen[1:] & self.is_seen[:-1]
            x[1:][meet] = x[:-1][meet] = np.nan
            arrays["track"] = (("replica", "frame", "particle"), np.where(np.isnan(x[..., 0]), -1, self.ids)[None])
        attributes = {"system": "series", "evidence": "increments", "origin": [0.0] * dimension}
        attributes |= {"dimension": dimension, "n_particles": n, "has_gaps": bool(np.isnan(x).any())}
        if not self.is_series:
            attributes |= {"system": "tracer", "open_view": True}
        return xr.Dataset(arrays, {"time": ("frame", self.dt * np.arange(frames))}, attributes)


def linear(seed, rates, diffusion, dt, frames, n=1):
    """Particles with the drift −rates x and this diffusion tensor."""
    x = linear_paths(np.random.default_rng(seed), rates, diffusion, dt, frames, n)
    return Recording(x, dt, linear_epr(rates, diffusion))


def together(*recordings):
    """The particles of all these recordings in one film."""
    epr = np.average([each.epr for each in recordings], weights=[each.x.shape[1] for each in recordings])
    return Recording(np.concatenate([each.x for each in recordings], 1), recordings[0].dt, float(epr))


def _camera(seed):
    """Random numbers for the camera, which are independent of the path's."""
    return np.random.default_rng([seed, 1])


# One bead


def gyrator(seed=0, frames=200_000, dt=FAST, heat=5.0, n=1):
    """A bead in a tilted elliptic trap. The bath along x is `heat` times as hot as that along y."""
    return linear(seed, np.array([[5.0, 3.5], [3.5, 5.0]]), DIFFUSION * np.diag([heat, 1.0]), dt, frames, n)


def gyrator_rotated(seed=0, frames=200_000, degrees=30):
    """The camera's axes are not those of the baths."""
    recording = gyrator(seed, frames)
    return recording._replace(x=recording.x @ scipy.linalg.expm(np.radians(degrees) * QUARTER_TURN).T)


def gyrator_noisy(seed=0, frames=200_000):
    """The error of localisation equals a step along y."""
    return flaws.with_noise(gyrator(seed, frames), _camera(seed), np.sqrt(2 * DIFFUSION * FAST))


def ring(seed=0, frames=200_000, dt=FAST, omega=0.75, substeps=FINE, n=1):
    """A bead that is held near a circle of radius 2, and driven along it."""
    x, epr = circling_paths(np.random.default_rng(seed), 2, 5, DIFFUSION, omega, dt, frames, n, substeps=substeps)
    return Recording(x, dt, epr)


def ring_blurred(seed=0, frames=200_000):
    """The shutter never closes."""
    sharp = ring(seed, FINE * frames, FAST / FINE, substeps=1)
    return flaws.with_noise(flaws.blurred(sharp, FINE), _camera(seed), TRACKING_ERROR)


def ring_and_stuck(seed=0, frames=200_000):
    """Two more beads never move, and show only the error of localisation."""
    stuck = Recording(np.tile([[4.5, -2.0], [-1.0, 5.0]], (frames, 1, 1)), FAST, 0.0)
    return flaws.with_noise(together(ring(seed, frames), stuck), _camera(seed), TRACKING_ERROR)


def hindered(seed=0, frames=50_000, dt=FAST, omega=0.0, n=1):
    """A bead in a round trap, across which D falls tenfold towards a wall. A flow may turn it."""
    rng = np.random.default_rng(seed)
    x, epr = circling_paths(rng, 0, 5, DIFFUSION, omega, dt, frames, n, wall=5, substeps=FINE)
    return Recording(x, dt, epr)


def viscoelastic(seed=0, frames=50_000, dt=FAST, omega=0.0, times=(0.03, 0.3), n=1):
    """A trapped bead in a fluid with these relaxation times. The EPR includes that of the hidden modes."""
    rates, diffusion = with_maxwell_modes(5 * np.eye(2) - omega * QUARTER_TURN, DIFFUSION, times, strength=10.0)
    recording = linear(seed, rates, diffusion, dt, frames, n)
    return recording._replace(x=recording.x[..., :2])


# Time series


def chain(seed=0, beads=2, frames=1_000_000, dt=FAST, hot=10.0, cold=1.0, mixed=True):
    """Beads on unit springs between two walls, in baths from hot to cold. Each channel is a mixture of all of them."""
    springs = 2 * np.eye(beads) - np.eye(beads, k=1) - np.eye(beads, k=-1)
    recording = linear(seed, springs, np.diag(np.linspace(hot, cold, beads)), dt, frames)._replace(is_series=True)
    if not mixed:
        return recording
    rng = _camera(seed)
    left, right = (np.linalg.qr(rng.normal(size=(beads, beads)))[0] for _ in range(2))
    return recording._replace(x=(recording.x[:, 0] @ (left * np.geomspace(0.3, 3, beads) @ right))[:, None])


# Many particles


def circling(seed=0, frames=2000, n=100, omega=0.7, diffusion=DIFFUSION, rate=0.5, dt=SLOW):
    """Particles that do not interact, in one round trap. Their EPR is 2 omega²/rate."""
    return linear(seed, rate * np.eye(2) - omega * QUARTER_TURN, diffusion * np.eye(2), dt, frames, n)


def rotors(seed=0, frames=2000, n=200):
    """Half of the particles have five times the D, and circle five times as fast."""
    quick = circling([seed, 2], frames, n // 2, 0.7, 5 * DIFFUSION)
    return together(quick, circling([seed, 3], frames, n - n // 2, 0.14))


def polydisperse(recording, seed=0, spread=0.5):
    """Each particle's path is scaled by a separate log-normal factor, and its D by the square. That keeps its EPR."""
    return recording._replace(x=recording.x * _camera(seed).lognormal(0, spread, (recording.x.shape[1], 1)))


def tethered(recording, seed=0, side=30.0):
    """Each particle's trap is moved to a random place."""
    return recording._replace(x=recording.x + side * np.random.default_rng([seed, 4]).random(recording.x.shape[1:]))


def two_temperatures(seed=0, frames=3000, n=200, hot=0.5, cold=0.1, dt=0.002):
    """Soft discs that cover 54% of a periodic box. Every other one is hot. The EPR is measured, from the heat."""
    side, temperatures = 17 * np.sqrt(n / 200), np.resize([cold, hot], n)
    x, epr = disc_paths(np.random.default_rng(seed), temperatures, side, 50, dt, frames)
    return flaws.in_view(Recording(x, dt, epr if hot != cold else 0.0), side, side)


def free(seed=0, frames=2000, n=100, side=31.0, dt=SLOW):
    """Beads that only diffuse, from places all over a square."""
    rng = np.random.default_rng(seed)
    steps = np.sqrt(2 * DIFFUSION * dt) * rng.normal(size=(frames, n, 2))
    return Recording(side * rng.random((n, 2)) + steps.cumsum(0), dt, 0.0)


def drift(seed=0, frames=2000, n=100):
    """Free beads at equilibrium, on a stage that creeps."""
    return flaws.in_view(flaws.on_stage(free(seed, frames, n), velocity=(0.3, 0)), view=30, period=31)


def vibration(seed=0, frames=2000, n=100):
    """Tethered beads at equilibrium, on a stage that shakes."""
    beads = tethered(circling(seed, frames, n, omega=0, rate=1.0), seed)
    return flaws.on_stage(beads, ellipse=(0.15, 0.1), frequency=0.7)


def come_and_go(seed=0, frames=2000, n=200):
    """Free beads that enter and leave the view, and are sometimes missed. Short tracks are thrown away."""
    seen = flaws.in_view(free(seed, frames, n, side=20), view=15, period=20)
    return flaws.without_short_tracks(flaws.with_gaps(seen, _camera(seed), 0.05), fewest=10)


def mislinked(seed=0, frames=2000, n=150):
    """Free beads, so crowded that a greedy tracker often swaps them."""
    period = 10.3 * np.sqrt(n / 150)
    return flaws.relinked(flaws.in_view(free(seed, frames, n, period), period - 1, period), reach=0.8)


# Molecules


class Molecules(NamedTuple):
    """Like chains of beads in a periodic box. They pass through each other."""

    x: np.ndarray  # on (frame, particle, axis), unwrapped
    dt: float
    epr: float  # for each bead
    bonds: np.ndarray
    places: np.ndarray  # each bead's place along its chain
    side: float

    def trajectory(self, labelled=True, bonded=True, tilt=()):
        """The dataset that the estimator takes. With labels, each place along a chain is a species."""
        _, n, dimension = self.x.shape
        edges = self.side * np.eye(dimension)
        edges[np.tril_indices(dimension, -1)] = tilt or 0
        trajectory = in_a_box(self.x, self.dt, edges)
        if labelled:
            coordinates = {"species": ("particle", self.places), "radius": ("particle", np.ones(n))}
            species = [{"name": f"bead{place}"} for place in np.unique(self.places)]
            trajectory = trajectory.assign_coords(coordinates).assign_attrs(species=species)
        return trajectory.assign_coords(bonds=(("bond", "end"), self.bonds)) if bonded else trajectory


def in_a_box(x, dt, edges):
    """The dataset of positions in a periodic box, whose edges are the rows of a lower triangular matrix."""
    for axis in reversed(range(len(edges))):
        x = x - np.floor(x[..., axis, None] / edges[axis, axis]) * edges[axis]
    tilt = edges[np.tril_indices(len(edges), -1)]
    box = {"box": np.diag(edges).tolist(), "open_view": False} | ({"tilt": tilt.tolist()} if tilt.any() else {})
    return Recording(x, dt, 0.0).trajectory().assign_attrs(box)


def molecules(seed, temperatures, dimension, count, frames, dt=FAST, side=12.0, pull=0.0):
    """Chains of beads on unit springs of no length. `pull` drives each bead along its bonds, towards the head."""
    rng, beads = np.random.default_rng(seed), len(temperatures)
    differences = np.diff(np.eye(beads), axis=0)
    rates = differences.T @ differences - pull * np.abs(differences).T @ differences / 2
    paths = molecule_paths(rng, rates, np.diag(temperatures), dt, frames, count * dimension)
    x = paths.reshape(frames, count, dimension, beads).mT + side * rng.random((count, 1, dimension))
    numbers = np.arange(count * beads).reshape(count, beads)
    bonds = np.stack([numbers[:, :-1].ravel(), numbers[:, 1:].ravel()], -1)
    is_passive = not pull and not np.ptp(temperatures)
    epr = 0.0 if is_passive else dimension * molecule_epr(rates, np.diag(temperatures)) / beads
    return Molecules(x.reshape(frames, -1, dimension), dt, epr, bonds, numbers.ravel() % beads, side)


def dumbbells(seed=0, dimension=3, count=50, frames=5000, hot=2.0, cold=0.5, **options):
    """Pairs of a hot and a cold bead. Each axis of a pair has the EPR (hot − cold)² / (2 hot cold)."""
    return molecules(seed, [hot, cold], dimension, count, frames, **options)


def stiff_dumbbells(seed=0, count=2, frames=4000, hot=0.4, cold=0.025, stiffness=20.0, dt=0.001, substeps=4):
    """Dumbbells in 3D whose spring U has the length 1. A pair has the EPR ⟨∇²U⟩ (hot − cold)² / (2 hot cold)."""
    rng, side, h, path = np.random.default_rng(seed), 30.0, dt / substeps, []
    x = side * rng.random((count, 1, 3)) + [[0, 0, 0], [1, 0, 0]]
    for kicks in np.sqrt(2 * h * np.array([[hot], [cold]])) * rng.normal(size=(frames * substeps, count, 2, 3)):
        apart = x[:, ::-1] - x
        x = x + h * stiffness * apart * (1 - 1 / np.linalg.norm(apart, axis=-1, keepdims=True)) + kicks
        path.append(x)
    x = np.array(path[::substeps])
    laplacian = stiffness * np.mean(3 - 2 / np.linalg.norm(x[:, :, 1] - x[:, :, 0], axis=-1))
    numbers, epr = np.arange(2 * count), laplacian * (hot - cold) ** 2 / (2 * hot * cold) / 2
    return Molecules(x.reshape(frames, -1, 3), dt, epr, numbers.reshape(count, 2), numbers % 2, side)
