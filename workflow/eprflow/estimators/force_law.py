"""The estimator for a stated force law, and three tests of the stated dynamics.

1. The force balance tests the forces. It needs only snapshots.
2. The displacements of groups test the swimming speed v0 and the diffusion coefficient D, at any frame interval.
3. Close frames test any other dynamics, such as alignment or inertia.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from eprflow.estimates import SIGNIFICANT, Estimate, Rows, estimate
from eprflow.estimators.base import Estimator
from eprflow.estimators.free_rotation import decay_factor, is_assumed_to_rotate_freely
from eprflow.estimators.sampling import (
    SAMPLE,
    SLOWLY_VARYING,
    Clip,
    are_bonded,
    batches,
    clips,
    group_labels,
    held_out_pairs,
    periodic_sides,
    summed_by,
)
from eprflow.physics.geometry import is_present, minimum_image
from eprflow.physics.neighbours import Bonded, Pairs, Within
from eprflow.physics.snapshots import over_snapshots
from eprflow.physics.state import cross, dot
from eprflow.physics.swimmers import Swimmers
from eprflow.physics.systems.base import NUDGE, System
from eprflow.physics.variables import Direction, Variable

RANGES = (2.5, 4.0)  # of the pair test functions, in radii: contacts, and the shell beyond them
FEWEST_PARTICLE_FRAMES = 200  # with fewer, a handful of pairs would decide both a mean and its error
FEWEST_DISPLACEMENTS = 20
LEAST_FRAMES = 500  # a dense system is a single group, which gives only one displacement a frame
UNAMBIGUOUS = 0.4  # of a periodic side; after a longer step, nothing tells which way round a particle went
PINNED = 0.01  # a centre of mass that moves by this share of its free motion has been held in place
QUADRATURE_NODES = 200


class ForceLaw(Estimator):
    """Estimate v from snapshots, with the drift b that the stated dynamics give (Eqs. 1 and 2 of the paper).

    The drift stands in for v in the loss of `Estimator.loss`, so the frames may be any time apart.

    The estimator assumes that the stated forces, v0 and D are those that made the frames.
    """

    name = "force_law"

    def assumptions(self, system: System, trajectory: xr.Dataset, fields: xr.Dataset | None, earlier: Rows) -> Rows:
        if system.observed:
            return {}
        rows: Rows = {}
        if isinstance(system, Swimmers):
            rows |= _measure_propulsion(system, trajectory, earlier.get("rate_measured"))
            rows |= _measure_force_balance(system, trajectory, rows.get("eps_measured"))
        return rows | _measure_close_frames(system, trajectory, fields)


# ----- the force balance
#
# In a steady state the mean of any function Φ of the positions is constant. So E[f·b + D ∇·f] = 0 for f = ∇Φ.


class Gradient(NamedTuple):
    """The gradient f of a test function Φ."""

    field: np.ndarray  # on (frame, particle, axis)
    divergence: np.ndarray  # ∇_i·f_i, on (frame, particle)


def _pair_gradient(x: np.ndarray, pairs: Pairs, weight: np.ndarray, divergence: np.ndarray) -> Gradient:
    """Return f_i = Σ_j w (x_i − x_j), given the weight w of each pair and the divergence of its term."""
    count, terms = x[..., 0].size, weight[:, None] * pairs.apart
    field = summed_by(pairs.second, terms, count) - summed_by(pairs.first, terms, count)
    total = np.bincount(pairs.first, divergence, count) + np.bincount(pairs.second, divergence, count)
    return Gradient(field.reshape(x.shape), total.reshape(x.shape[:-1]))


def _wall_gradient(system: System, x: np.ndarray) -> Gradient:
    """Return a field that points away from nearby walls. Curved walls add to its divergence, so that is numerical."""

    def field(points: np.ndarray) -> np.ndarray:
        walls = system.geometry.to_walls(points)
        nearness = np.maximum(1 - walls.distance / (RANGES[0] * system.radius), 0) ** 2
        return (nearness[..., None] * walls.normal).sum(-2)

    nudges = NUDGE * system.radius * np.eye(system.dimension)
    slopes = [(field(x + nudge) - field(x - nudge)) @ nudge / (2 * nudge @ nudge) for nudge in nudges]
    return Gradient(field(x), np.sum(slopes, axis=0))


def _gradients_in_batch(system: System, x: np.ndarray, reaches: Sequence[float]) -> Iterator[Gradient]:
    if reaches:
        sides = periodic_sides(system)  # a test function must vanish where the nearest periodic image changes
        reaches = [np.min(sides / 2, where=sides > 0, initial=reach) for reach in reaches]
        pairs = Within(max(reaches)).pairs(x, is_present(x), system.periods)
        if system.bonds is not None:  # bonded particles may overlap, where these functions change within a time step
            unbonded = ~are_bonded(system, pairs.first, pairs.second)
            pairs = Pairs(*(part[unbonded] for part in pairs))
        distance = np.sqrt(dot(pairs.apart, pairs.apart))
        for reach in reaches:
            u = np.minimum(distance / reach, 1)
            yield _pair_gradient(x, pairs, (1 - u) ** 2, system.dimension * (1 - u) ** 2 - 2 * u * (1 - u))
    if system.bonds is not None:
        bonds = Bonded(system.bonds).pairs(x, is_present(x), system.periods)
        yield _pair_gradient(x, bonds, np.ones(len(bonds.first)), np.full(len(bonds.first), system.dimension))
    if system.geometry.has_walls:
        yield _wall_gradient(system, x)


def contact_gradients(system: System, x: np.ndarray, reaches: Sequence[float]) -> list[Gradient]:
    """Return gradients that feel the forces between neighbours within each reach, those of bonds and those of walls."""
    by_batch = [_gradients_in_batch(system, x[frames], reaches) for frames in batches(x)]
    return [Gradient(*map(np.concatenate, zip(*parts, strict=True))) for parts in zip(*by_batch, strict=True)]


def _imbalance(pushed: np.ndarray, needed: np.ndarray) -> Estimate | None:
    """Return by how much the forces exceed what the balance needs, as a share of the larger of the two."""
    scale = max(pushed.mean(), needed.mean(), key=abs)
    if not scale or pushed.size < FEWEST_PARTICLE_FRAMES:
        return None
    excess = (pushed - needed) / scale  # on (frame, particle)
    # Frames may be correlated, and each pair enters twice. The larger of the two errors allows for either.
    over_particles = excess.mean(0).std() * math.sqrt(2 / excess.shape[1])
    return Estimate(float(excess.mean()), float(np.fmax(estimate(excess.mean(1)[None]).stderr, over_particles)))


def _measure_force_balance(system: Swimmers, trajectory: xr.Dataset, measured_diffusion: Estimate | None) -> Rows:
    """Measure the clearest imbalance between the stated forces and the swimming and diffusion that they hold back."""
    rows: Rows = {}
    if system.knows_drift and system.bonds is not None and not system.bond_stiffness:
        rows["bonds_without_force"] = Estimate(len(system.bonds), 0.0)
    if not system.knows_drift or system.mass:
        return rows
    if (system.k or system.bond_stiffness) and system.n_particles > 1:
        rows["k_stated"] = Estimate(system.k, 0.0)
    diffusion = np.ravel(system.by_particle("eps"))
    if measured_diffusion and not system.eps and measured_diffusion.value > 2 * measured_diffusion.stderr:
        diffusion = diffusion + measured_diffusion.value
    terms = []
    for clip in clips(trajectory):
        state = clip.state.map(np.float64)
        swimming = system.swimming(state)
        force = over_snapshots(system.pushed, system, state) - swimming
        gradients = contact_gradients(system, state.x, [reach * system.radius for reach in RANGES])
        if system.trap_stiffness:
            gradients.append(Gradient(state.x, np.full(state.x.shape[:-1], system.dimension)))
        terms.append([(dot(f, force), -dot(f, swimming) - diffusion * divergence) for f, divergence in gradients])
    if imbalances := [imbalance for sides in np.concatenate(terms, axis=2) if (imbalance := _imbalance(*sides))]:
        rows["force_imbalance"] = max(imbalances, key=lambda share: abs(share.value) - SIGNIFICANT * share.stderr)
    return rows


# ----- v0, D and the direction of swimming
#
# Forces between particles cancel within a group. So in a plain system the sum X of a group's positions follows
# Ẋ = −κX + v0 G + noise, whatever the force law. G is the sum of its orientations, and κ is the rate of the trap.


class Swim(NamedTuple):
    """The best linear prediction of the distance swum in one lag, ∫ exp(−κ(τ − s)) g(s) ds, from g at both ends."""

    weight_before: float
    weight_after: float
    unpredicted: float  # the variance of the rest, if each component of g has the variance 1
    thermal: float  # the variance of the thermal displacement, for D = 1


@functools.lru_cache(maxsize=256)
def _swim(decay_rate: float, trap_rate: float, lag: float) -> Swim:
    """Solve for the prediction. It needs only that the correlation of g decays exponentially."""
    ds = lag / QUADRATURE_NODES
    s = (np.arange(QUADRATURE_NODES) + 0.5) * ds
    weight, kept = np.exp(-trap_rate * (lag - s)) * ds, math.exp(-decay_rate * lag)
    with_ends = np.array([weight @ np.exp(-decay_rate * s), weight @ np.exp(-decay_rate * (lag - s))])
    before, after = np.linalg.solve([[1, kept], [kept, 1]], with_ends)
    variance = weight @ np.exp(-decay_rate * np.abs(s[:, None] - s)) @ weight
    return Swim(before, after, max(variance - with_ends @ [before, after], 0.0), float(2 * weight @ weight / ds))


def _displacements(system: System, decay_rate: float, clip: Clip, steps: np.ndarray, reach: float) -> np.ndarray:
    """Return four rows over groups and axes: the displacement, the predicted swim, and the two variances of `Swim`."""
    trap_rate, x, g = system.mobility * system.trap_stiffness, clip.state.x[:-1], clip.state.g
    swims = np.reshape([_swim(decay_rate, trap_rate, float(f"{lag:.6g}")) for lag in clip.lag], (-1, len(Swim._fields)))
    before, after, unpredicted, thermal = swims.T[..., None, None]
    moved = steps - np.expm1(-trap_rate * clip.lag)[:, None, None] * x
    axes = slice(1 if getattr(system, "barrier", 0) else 0, None)  # a barrier pushes along the first axis
    labels = group_labels(system, x, np.ones(x.shape[:-1], bool), reach)
    size = np.bincount(labels)[:, None]

    def total(values: np.ndarray) -> np.ndarray:
        return summed_by(labels, np.broadcast_to(values, x.shape).reshape(len(labels), -1)[:, axes])

    sums = [total(values) / np.sqrt(size) for values in (moved, before * g[:-1] + after * g[1:])]
    return np.reshape([*sums, total(unpredicted) / size, total(thermal) / size], (4, -1))


def _speed_and_diffusion(system: System, displacements: np.ndarray) -> Rows:
    """Regress the displacements on the predicted swims. The slope is v0, and the residuals give D."""
    moved, swum, unpredicted, thermal = displacements
    if len(moved) < FEWEST_DISPLACEMENTS or not swum.any():
        return {}
    v0 = moved @ swum / (swum @ swum)
    residual, stated_variance = moved - v0 * swum, system.eps * thermal.mean()
    scatter = max(np.sum((residual * swum) ** 2), max(np.mean(residual**2), stated_variance) * (swum @ swum))
    v0_error = math.sqrt(scatter) / (swum @ swum)
    active = unpredicted.mean() / (system.dimension if isinstance(system.variable("g"), Direction) else 1)
    diffusion = (np.mean(residual**2) - v0**2 * active) / thermal.mean()
    # A sample that is low by chance also looks too precise, so the spread is at least that of the stated D.
    spread = max(np.std(residual**2), math.sqrt(2) * (stated_variance + v0**2 * active))
    diffusion_error = math.hypot(spread / math.sqrt(len(residual)), 2 * v0 * v0_error * active) / thermal.mean()
    return {"v0_measured": Estimate(float(v0), v0_error), "eps_measured": Estimate(float(diffusion), diffusion_error)}


def _heading_offset(by_frame: np.ndarray, by_particle: np.ndarray) -> Rows:
    """Measure the angle from g to the mean step, from partial sums of (g·Δx, g × Δx). Its sign is that about z."""
    total = by_frame.sum(0)
    # Neighbours move together, and a particle keeps its course. The larger of the two errors allows for either.
    error, size = max(np.linalg.norm(sums - sums.mean(0)) for sums in (by_frame, by_particle)), np.linalg.norm(total)
    if len(by_frame) + len(by_particle) < FEWEST_DISPLACEMENTS or size <= SIGNIFICANT * error:
        return {}
    angle = math.atan2(math.copysign(np.linalg.norm(total[1:]), total[-1]), total[0])
    return {"heading_offset": Estimate(math.degrees(angle), math.degrees(error / size))}


def _measure_propulsion(system: Swimmers, trajectory: xr.Dataset, measured_rate: Estimate | None) -> Rows:
    """Measure the direction in which particles swim and, in a plain system, v0 and D."""
    rows = {"eps_stated": Estimate(system.eps, 0.0)} if system.eps and system.plain else {}
    if system.plain and (system.v0 or system.complete):
        rows["v0_stated"] = Estimate(system.v0, 0.0)
    if trajectory.sizes["frame"] < 2 or system.chiral:  # the steps of a chiral swimmer lag behind its heading
        return rows
    is_measured = measured_rate is not None and measured_rate.value > SIGNIFICANT * measured_rate.stderr
    decay_rate = decay_factor(system) * (measured_rate.value if measured_rate and is_measured else system.gamma)
    sides, force = periodic_sides(system), system.pair_force
    displacements, by_frame, by_particle, seen, is_pinned = [], [], 0, 0, True
    for clip in clips(trajectory, LEAST_FRAMES):
        steps = minimum_image(np.diff(clip.state.x.astype(float), axis=0), system.periods)
        if (np.abs(steps) > UNAMBIGUOUS * sides)[..., sides > 0].any():
            return rows
        reach = math.inf if force is None or force.k else 0.0  # within which particles may push before the next frame
        if force is not None and force.k and seen < SAMPLE:
            reach = force.cutoff + 2 * float(np.linalg.norm(steps, axis=-1).max())
        if system.plain and (reach or seen < SAMPLE):  # without forces each particle is a group, so a sample suffices
            displacements.append(_displacements(system, decay_rate, clip, steps, reach))
        seen += steps[..., 0].size
        g = clip.state.g[:-1] + clip.state.g[1:]
        products = np.concatenate([dot(g, steps)[..., None], cross(g, steps)], -1)
        by_frame.append(products.sum(1))
        by_particle += products.sum(0)
        is_pinned = is_pinned and np.std(steps.sum(1)) < PINNED * np.std(steps) * math.sqrt(steps.shape[1])
    rows |= _heading_offset(np.concatenate(by_frame), np.asarray(by_particle))
    if is_pinned or not system.plain:
        return rows
    return rows | _speed_and_diffusion(system, np.concatenate(displacements, axis=1))


# ----- any other dynamics
#
# Over a lag τ in which the drift hardly changes, Δr − τ (b + b′)/2 is the noise. Its variance is 2Dτ, and nothing in
# the earlier frame predicts it.


def _in_units_of_noise(variable: Variable, values: np.ndarray, lag: np.ndarray) -> np.ndarray:
    return values * np.sqrt(variable.over_diffusion(np.ones_like(values)) / (2 * lag[:, None, None]))


def _noise_and_drifts(system: System, variable: Variable, clip: Clip) -> list[np.ndarray]:
    """Return the noise in each step, and τ b before and after the step, all in units of √(2Dτ)."""
    if system.knows_drift and variable.odd:
        drift = over_snapshots(system.whole_drift, system, clip.state)
    else:  # for a velocity without a force law, this is only the friction
        drift = over_snapshots(functools.partial(system.drift, names=[variable.name]), system, clip.state)
    values, lag = clip.state[variable.name].astype(float), clip.lag[:, None, None]
    before, after = drift[variable.name][:-1] * lag, drift[variable.name][1:] * lag
    noise = variable.increment(values[:-1], values[1:]) - (before + after) / 2
    return [_in_units_of_noise(variable, part, clip.lag) for part in (noise, before, after)]


def _unstated_drift(system: System, variable: Variable, trajectory: xr.Dataset, fields: xr.Dataset) -> Rows:
    """Measure the share of the learned v that is due to a drift which the stated dynamics lack."""
    total = squares = expected = 0.0
    for learned, clip in held_out_pairs(trajectory, fields, variable.name):
        candidate = _in_units_of_noise(variable, -learned[:1] * clip.lag, clip.lag)
        terms = dot(candidate, _noise_and_drifts(system, variable, clip)[0])
        total, squares, expected = total + terms.sum(), squares + np.sum(terms**2), expected + np.sum(candidate**2)
    return (
        {f"stray_drift_{variable.name}": Estimate(total / expected, math.sqrt(squares) / expected)} if expected else {}
    )


def _noise_ratio(squares: np.ndarray, counts: np.ndarray) -> Estimate:
    """Return the measured D over the stated one, from each particle's sum of squared noises and their number."""
    ratio = squares.sum() / counts.sum()
    return Estimate(ratio, max(ratio, 1) * math.sqrt(2 / counts.sum()))


def _measure_variable(system: System, variable: Variable, trajectory: xr.Dataset, fields: xr.Dataset | None) -> Rows:
    name, sums = variable.name, np.zeros((6, system.n_particles))
    for clip in clips(trajectory):
        noise, before, after = _noise_and_drifts(system, variable, clip)
        freedom = variable.degrees_of_freedom(noise.shape[-1])
        count = np.where(np.broadcast_to(variable.diffusion, noise.shape)[..., 0] > 0, freedom, 0)
        along = dot(before, noise)
        sums += np.sum([count, dot(noise, noise), dot(before, before), dot(before, after), along, along**2], axis=1)
    counts, squares = sums[:2]
    drift, kept, excess, excess_squared = sums[2:].sum(1)
    if not kept >= SLOWLY_VARYING * drift:
        return {}
    rows = {f"noise_ratio_{name}": _noise_ratio(squares, counts)}
    for number, species in enumerate(system.species):  # in the mean, a D that is too high hides one that is too low
        if counts[members := system.particles.species == number].any():
            rows[f"noise_ratio_{name}[{species.name}]"] = _noise_ratio(squares[members], counts[members])
    if variable.odd and not system.knows_drift:  # the unknown forces would pass for an error in the friction
        return rows
    if drift:
        rows[f"drift_ratio_{name}"] = Estimate(1 + excess / kept, math.sqrt(excess_squared) / kept)
    return rows if fields is None else rows | _unstated_drift(system, variable, trajectory, fields)


def _measure_close_frames(system: System, trajectory: xr.Dataset, fields: xr.Dataset | None) -> Rows:
    """Compare the steps with the stated noise and drift, for each learned variable that no exact test covers."""
    rows: Rows = {}
    for variable in system.learned_variables:
        if system.plain or (variable.name == "g" and is_assumed_to_rotate_freely(system)):
            continue
        rows[f"diffusion_stated_{variable.name}"] = Estimate(float(np.mean(variable.diffusion)), 0.0)
        if trajectory.sizes["frame"] > 1:
            rows |= _measure_variable(system, variable, trajectory, fields)
    return rows
