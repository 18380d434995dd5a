"""Whether recorded forces and torques are the whole drift, at the stated mobility and temperature."""

import math
from collections.abc import Iterator

import numpy as np
import xarray as xr

from eprflow.estimates import SIGNIFICANT, Estimate, Rows, estimate
from eprflow.estimators.assumptions import balance, groups, tracking
from eprflow.estimators.assumptions.clips import Clip, clips, planar
from eprflow.physics.neighbours import nearest_distances
from eprflow.physics.observed import Observed

SAMPLE = 150_000  # particle-frames
CONTACTS = (0.25, 0.75)  # quantiles of the nearest distance: pair functions of these ranges feel little but contacts
STEADY = 0.9  # a torque's memory from one frame to the next, from which on the trapezoid rule holds


def _gradients(system: Observed, x: np.ndarray, reaches: list[float]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Gradients f of functions of the positions, on (frame, particle, axis), with their divergences."""
    yield from balance.pair_fields(system, x, reaches)
    if system.geometry.has_walls:
        yield balance.wall_field(system, x)
    bounded = np.asarray(system.periods) == 0
    if bounded.any():
        yield (x - np.asarray(system.box) / 2) * bounded, np.full(x.shape[:-1], bounded.sum())


def _ratio(pushed: np.ndarray, spread: np.ndarray) -> Estimate | None:
    """Of two means over (frame, particle). As in `balance`, the larger error allows for frames or for pairs."""
    if np.count_nonzero(spread) < balance.FEWEST:
        return None
    if abs(spread.mean()) < 2 * SIGNIFICANT * spread.std() * math.sqrt(2 / spread.size):  # as where nothing interacts
        return None
    ratio = pushed.mean() / spread.mean()
    excess = (pushed - ratio * spread) / spread.mean()
    independent = excess.std() * math.sqrt(2 / excess.size)
    return Estimate(float(ratio), float(np.fmax(estimate(excess.mean(1)[None]).stderr, independent)))


def _reaches(system: Observed, x: np.ndarray) -> list[float]:
    distances = np.concatenate([nearest_distances(own, system.periods) for own in x[:: math.ceil(len(x) / 16)]])
    if not distances.size:
        return []
    return [*np.quantile(distances, CONTACTS), *(reach * system.largest_radius for reach in balance.RANGES)]


def _drift(system: Observed, clip: Clip) -> np.ndarray:
    return system.by_particle("mobility") * clip.recorded["force"].astype(float)


def thermometers(system: Observed, trajectory: xr.Dataset) -> list[Estimate]:
    """The temperature over the stated one, most precise first. It needs only snapshots.

    In a steady state E[f·b + ε ∇·f] = 0 for any gradient f. For Euler's steps it holds with f taken half a
    step on, and ∇·f a whole one.
    """
    time_step = system.time_step
    terms, eps, reaches = [], np.ravel(system.by_particle("eps")), list[float]()
    for clip in clips(trajectory, sample=SAMPLE):
        drift, reaches = _drift(system, clip), reaches or _reaches(system, clip.state.x)
        halfway = ahead = list(_gradients(system, clip.state.x + drift * time_step / 2, reaches))
        if time_step:
            ahead = list(_gradients(system, clip.state.x + drift * time_step, reaches))
        terms.append([(-(f * drift).sum(-1), eps * div) for (f, _), (_, div) in zip(halfway, ahead, strict=True)])
    readings = [_ratio(*both) for both in np.concatenate(terms, axis=2)] if terms[0] else []
    return sorted(filter(None, readings), key=lambda one: one.stderr)


def temperature(system: Observed, trajectory: xr.Dataset) -> Rows:
    if not (readings := thermometers(system, trajectory)):
        return {}
    best, worst = readings[0], max(readings, key=lambda one: abs(one.value - 1) - SIGNIFICANT * one.stderr)
    # At equilibrium a temperature that is off by the share δ leaves v = δ b.
    doubt = min((abs(best.value - 1) + 2 * best.stderr) / max(best.value, 1e-9), 1)
    drift = _drift(system, next(clips(trajectory, sample=SAMPLE)))
    spurious = doubt**2 * np.mean((drift**2 / system.by_particle("eps")).sum(-1))
    return {
        "temperature_ratio": best,
        "temperature_ratio_worst": worst,
        "epr_of_temperature_error": Estimate(float(spurious), 0.0),
    }


def motion(system: Observed, trajectory: xr.Dataset) -> Rows:
    """The recorded drift over the real motion, along g. Only swimming shows it, as contacts change within a frame."""
    found = groups.sample(system, trajectory) if "g" in trajectory else None
    if found is None or not tracking.can_be_followed(system, found[0]):
        return {}
    own = found[1]
    before, after, along = own.vectors["g_before"], own.vectors["g_after"], own.middle("g")
    moved = (own.vectors["step"] * along).sum(-1)
    pushed = own.lag * (own.middle("drift") * along).sum(-1)
    if np.sum(before * after) < tracking.MEMORY * np.sum(before**2) or abs(moved.sum()) <= SIGNIFICANT * np.linalg.norm(
        moved
    ):
        return {}
    ratio = pushed.sum() / moved.sum()
    return {"motion_ratio": Estimate(float(ratio), float(np.linalg.norm(pushed - ratio * moved) / abs(moved.sum())))}


def _torques(system: Observed, trajectory: xr.Dataset) -> Rows:
    """The real turn over the one that the torque predicts, if the torque lasts from one frame to the next."""
    expected, later, turns = [], [], []
    for clip in clips(trajectory, sample=SAMPLE):
        g = planar(clip.state.g)
        rate = (g.conj() * planar(system.recorded_drift(clip.state, **clip.recorded).g)).imag
        expected.append(rate[:-1] * clip.lag[:, None])
        later.append(rate[1:] * clip.lag[:, None])
        turns.append(np.angle(g[:-1].conj() * g[1:]))
    before, after, turn = map(np.concatenate, (expected, later, turns))
    if not np.sum(before * after) > STEADY * np.sum(before**2):
        return {}
    mean = (before + after) / 2
    ratio = np.sum(before * turn) / np.sum(before * mean)
    return {"torque_ratio": Estimate(ratio, np.linalg.norm(before * (turn - ratio * mean)) / np.sum(before * mean))}


def measure(system: Observed, trajectory: xr.Dataset) -> Rows:
    """Rows for the summary."""
    rows: Rows = {}
    if system.has_torques and "g" in system.learned:
        rows |= {"torques_recorded": Estimate(1.0, 0.0)} | _torques(system, trajectory)
    if system.evidence == "recorded":
        rows |= {"mobility_stated": Estimate(system.mobility, 0.0)}
        rows |= temperature(system, trajectory) | motion(system, trajectory)
    return rows
