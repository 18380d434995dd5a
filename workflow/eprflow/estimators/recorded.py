"""The estimators for recorded forces and for recorded velocities, and the tests that the forces are the whole drift."""

import math
from collections.abc import Iterator

import numpy as np
import xarray as xr

from eprflow.estimates import SIGNIFICANT, Estimate, Rows, estimate
from eprflow.estimators.base import Estimator, Observations
from eprflow.estimators.force_law import FEWEST_PARTICLE_FRAMES, RANGES, Gradient, contact_gradients
from eprflow.estimators.increments import RESOLVED, can_be_followed
from eprflow.estimators.sampling import (
    SLOWLY_VARYING,
    Clip,
    clips,
    distances_to_unbonded,
    lasts,
    periodic_sides,
    steps_with_groups,
)
from eprflow.physics.observed import Observed
from eprflow.physics.state import cross, dot
from eprflow.physics.systems.base import System
from eprflow.storage import trajectories
from eprflow.storage.trajectories import Region

SAMPLE = 150_000  # particle-frames
CONTACTS = (0.25, 0.75)  # quantiles of the nearest distance; test functions of these ranges feel little but contacts
FRAMES_FOR_CONTACTS = 16
FEWEST_MEMBERS = 16  # of a species with a force balance of its own; among fewer, a single pair may decide it
MOST_SPECIES = 4  # up to which each gets a force balance of its own


class Recorded(Estimator):
    """Estimate v from snapshots, with the drift b that the file's forces and torques give.

    The loss of `Estimator.loss` needs b only at the data, and never its derivative. So the recorded values replace a
    force law, and the frames may be any time apart.

    A simulation's Euler steps heat stiff contacts, which would pass for an EPR. So the field is taken half a time step
    ahead, at the midpoint of the deterministic step. For harmonic contacts that removes the heating exactly.

    The estimator assumes that the file holds every force but friction and noise, the propulsion and the forces of
    bonds included. It also assumes the stated mobility and diffusion coefficient D.
    """

    name = "recorded"

    def observations(self, system: System, trajectory: xr.Dataset, starts: Region, span: int = 1) -> Observations:
        assert isinstance(system, Observed)
        state = trajectories.flat(trajectories.read(trajectory, starts))
        drift = system.recorded_drift(state, **trajectories.recorded(trajectory, starts))
        if system.time_step:
            state = state.replace(x=state.x + drift.x * system.time_step / 2)
        return Observations(state, drift)

    def assumptions(self, system: System, trajectory: xr.Dataset, fields: xr.Dataset | None, earlier: Rows) -> Rows:
        rows: Rows = {}
        if isinstance(system, Observed) and system.has_torques and "g" in system.learned:
            rows |= {"torques_recorded": Estimate(1.0, 0.0)} | _measure_torques(system, trajectory)
        if isinstance(system, Observed) and system.evidence == "recorded":
            rows |= {"mobility_stated": Estimate(system.mobility, 0.0)}
            rows |= measure_temperature(system, trajectory) | measure_motion(system, trajectory)
        return rows


class Velocities(Recorded):
    """Estimate v for particles with inertia, from snapshots of their velocities p.

    Time reversal flips p, so the only irreversible part of its drift is the friction −p/mμ. That stands in for v in
    the loss of `Estimator.loss`, and no force is needed.

    The estimator assumes the stated friction and temperature, and that no other force depends on p.
    """

    name = "velocities"

    def assumptions(self, system: System, trajectory: xr.Dataset, fields: xr.Dataset | None, earlier: Rows) -> Rows:
        """The friction and the temperature show only in how p changes, so `Increments` measures them."""
        return {}


# ----- the temperature that the forces balance


def _drift(system: Observed, clip: Clip) -> np.ndarray:
    return system.by_particle("mobility") * clip.recorded["force"].astype(float)


def _reaches(system: Observed, x: np.ndarray) -> list[float]:
    """Return the ranges of the pair test functions, or none if no two particles are present together."""
    frames = x[:: math.ceil(len(x) / FRAMES_FOR_CONTACTS)]
    distances = np.concatenate([distances_to_unbonded(system, frame) for frame in frames])
    if not distances.size:
        return []
    return [*np.quantile(distances, CONTACTS), *(reach * system.largest_radius for reach in RANGES)]


def _gradients(system: Observed, x: np.ndarray, reaches: list[float], species: int | None) -> Iterator[Gradient]:
    """Yield the test functions. Those of one species depend on no other particles, so they feel only its own D."""
    if species is not None:
        is_member = system.particles.species == species
        for field, divergence in _gradients(system, np.where(is_member[:, None], x, np.nan), reaches, None):
            yield Gradient(np.where(is_member[:, None], field, 0), np.where(is_member, divergence, 0))
        return
    yield from contact_gradients(system, x, reaches)
    if (bounded := periodic_sides(system) == 0).any():  # the virial of whatever confines the particles
        from_centre = np.where(bounded, x - np.asarray(system.box) / 2, 0)
        yield Gradient(from_centre, np.full(x.shape[:-1], np.count_nonzero(bounded)))


def _ratio_of_means(pushed: np.ndarray, diffused: np.ndarray, members: np.ndarray | None = None) -> Estimate | None:
    """Divide two means over (frame, particle). Return None if the second is not well above its noise.

    The `members` of one species may keep their neighbours throughout a recording. Blocks of time then understate the
    error, so it is also taken over those particles.
    """
    if members is not None:
        if np.count_nonzero(members) < FEWEST_MEMBERS:
            return None
        pushed, diffused = pushed[:, members], diffused[:, members]
    if np.count_nonzero(diffused) < FEWEST_PARTICLE_FRAMES:
        return None
    if abs(diffused.mean()) < 2 * SIGNIFICANT * diffused.std() * math.sqrt(2 / diffused.size):
        return None
    ratio = pushed.mean() / diffused.mean()
    excess = (pushed - ratio * diffused) / diffused.mean()
    # Frames may be correlated, and each pair enters twice. The larger of the two errors allows for either.
    over_pairs = excess.std() * math.sqrt(2 / excess.size)
    error = float(np.fmax(estimate(excess.mean(1)[None]).stderr, over_pairs))
    if members is not None:
        error = max(error, float(excess.mean(0).std(ddof=1)) * math.sqrt(2 / excess.shape[1]))
    return Estimate(float(ratio), error)


def temperature_ratios(system: Observed, trajectory: xr.Dataset, species: int | None = None) -> list[Estimate]:
    """Estimate the temperature over the stated one from several test functions, the most precise first.

    In a steady state E[f·b + D ∇·f] = 0 for any gradient f, which needs only snapshots. For Euler's steps the
    identity holds with f taken half a time step ahead, and ∇·f a whole one.
    """
    terms, diffusion, reaches = [], np.ravel(system.by_particle("eps")), list[float]()
    for clip in clips(trajectory, sample=SAMPLE):
        x, drift = clip.state.x, _drift(system, clip)
        reaches = reaches or _reaches(system, x)
        halfway = list(_gradients(system, x + drift * system.time_step / 2, reaches, species))
        ahead = _gradients(system, x + drift * system.time_step, reaches, species) if system.time_step else halfway
        terms.append([(-dot(a.field, drift), diffusion * b.divergence) for a, b in zip(halfway, ahead, strict=True)])
    members = None if species is None else system.particles.species == species
    by_function = np.concatenate(terms, axis=2) if terms[0] else ()
    ratios = [_ratio_of_means(pushed, diffused, members) for pushed, diffused in by_function]
    return sorted(filter(None, ratios), key=lambda ratio: ratio.stderr)


def _best_and_worst(ratios: list[Estimate], suffix: str = "") -> Rows:
    worst = max(ratios, key=lambda ratio: abs(ratio.value - 1) - SIGNIFICANT * ratio.stderr)
    return {f"temperature_ratio{suffix}": ratios[0], f"temperature_ratio_worst{suffix}": worst}


def _temperatures_of_species(system: Observed, trajectory: xr.Dataset) -> Rows:
    """Measure the ratios of each species in a mixture. The balance of all particles shows only their mean."""
    rows: Rows = {}
    if system.bonds is None and 1 < len(system.species) <= MOST_SPECIES:
        for number, species in enumerate(system.species):
            if ratios := temperature_ratios(system, trajectory, number):
                rows |= _best_and_worst(ratios, f"[{species.name}]")
    return rows


def measure_temperature(system: Observed, trajectory: xr.Dataset) -> Rows:
    """Measure the most precise and the most deviant temperature ratio, and the EPR that a wrong one could feign."""
    if not (ratios := temperature_ratios(system, trajectory)):
        return {}
    best = ratios[0]
    # In equilibrium, a temperature that is off by the share δ leaves the spurious current velocity v = δ b.
    share = min((abs(best.value - 1) + 2 * best.stderr) / max(best.value, 1e-9), 1)
    drift = _drift(system, next(clips(trajectory, sample=SAMPLE)))
    spurious = share**2 * np.mean((drift**2 / system.by_particle("eps")).sum(-1))
    rows = _best_and_worst(ratios) | {"epr_of_temperature_error": Estimate(float(spurious), 0.0)}
    return rows | _temperatures_of_species(system, trajectory)


# ----- the motion that the forces and torques predict


def measure_motion(system: Observed, trajectory: xr.Dataset) -> Rows:
    """Measure the groups' recorded drift along g over their real motion. Other forces change too fast to serve."""
    sample = steps_with_groups(system, trajectory) if "g" in trajectory else None
    if sample is None or not can_be_followed(system, sample.particles):
        return {}
    groups = sample.groups
    moved = dot(groups.vectors["step"], groups.middle("g"))
    pushed = groups.lag * dot(groups.middle("drift"), groups.middle("g"))
    if not lasts(*groups.ends("g"), RESOLVED) or abs(moved.sum()) <= SIGNIFICANT * np.linalg.norm(moved):
        return {}
    ratio = pushed.sum() / moved.sum()
    return {"motion_ratio": Estimate(float(ratio), float(np.linalg.norm(pushed - ratio * moved) / abs(moved.sum())))}


def _rotation_vectors(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Return the axis times the angle of the shortest rotation from each vector to the next."""
    axis = cross(before, after)
    sine = np.linalg.norm(axis, axis=-1, keepdims=True)
    return axis * np.arctan2(sine, dot(before, after)[..., None]) / np.where(sine > 0, sine, 1)


def _measure_torques(system: Observed, trajectory: xr.Dataset) -> Rows:
    """Measure the real turn over the one that the torques predict, if those last from one frame to the next."""
    parts = []
    for clip in clips(trajectory, sample=SAMPLE):
        g, lag = clip.state.g.astype(float), clip.lag[:, None, None]
        angular_velocity = cross(g, system.recorded_drift(clip.state, **clip.recorded).g)
        # If g varies in length, both the angular velocity and the turn carry a factor |g|².
        turn = _rotation_vectors(g[:-1], g[1:]) if system.system == "abp" else cross(g[:-1], g[1:])
        parts.append((angular_velocity[:-1] * lag, angular_velocity[1:] * lag, turn))
    before, after, turn = np.concatenate(parts, axis=1)
    if not (before.any() and lasts(before, after, SLOWLY_VARYING)):
        return {}
    predicted = (before + after) / 2
    norm = np.sum(before * predicted)
    ratio = np.sum(before * turn) / norm
    return {"torque_ratio": Estimate(ratio, np.linalg.norm(dot(before, turn - ratio * predicted)) / norm)}
