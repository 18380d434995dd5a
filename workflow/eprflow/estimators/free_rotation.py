"""The estimator for orientations that rotate freely, and the tests of that assumption.

For free rotation, E[g′ | everything at time t] = exp(−λτ) R(ωτ) g at any lag τ. Here R rotates about z, ω is the
chirality, and the decay rate λ is (d − 1) D_r for a unit vector and γ for an Ornstein-Uhlenbeck vector. The innovation
is g′ less that mean. It is uncorrelated with everything at time t, between particles, and between pairs of frames,
which makes the errors of all tests simple.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from eprflow.estimates import SIGNIFICANT, Estimate, Rows
from eprflow.estimators.base import Estimator
from eprflow.estimators.sampling import Clip, batches, clips, held_out_pairs, summed_by
from eprflow.physics.geometry import is_present
from eprflow.physics.neighbours import Bonded, Pairs, Within
from eprflow.physics.observed import Observed
from eprflow.physics.state import State, about_z, cross, dot, rotated, turned
from eprflow.physics.swimmers import Swimmers
from eprflow.physics.systems.base import System
from eprflow.physics.variables import Direction

MEASURABLE = 8  # standard errors of a correlation, from which on its logarithm is nearly normal
NEAR = 3.0  # radii within which a neighbour or a wall might exert a torque
ROUNDING = 0.02  # the correlation of consecutive turns that a file with few digits may cause
NEWTON_STEPS = 20


class FreeRotation(Estimator):
    """Bound the orientational part of the EPR from snapshots, with no force law.

    If only noise and a steady chirality turn the orientation g, its drift b_g is known (Eq. 1 of the paper for an
    Ornstein-Uhlenbeck g). That drift stands in for v_g in the loss of `Estimator.loss`.

    The estimator assumes that there are no torques, and that the stated rate and chirality are right.
    """

    name = "free_rotation"

    def assumptions(self, system: System, trajectory: xr.Dataset, fields: xr.Dataset | None, earlier: Rows) -> Rows:
        return measure_rotation(system, trajectory, fields) if is_assumed_to_rotate_freely(system) else {}


def is_assumed_to_rotate_freely(system: System) -> bool:
    if isinstance(system, Observed):  # increments need no drift, and recorded torques supply one
        return "g" in system.learned and system.evidence != "increments" and not system.has_torques
    return isinstance(system, Swimmers) and system.turns_freely


def _is_direction(system: System) -> bool:
    return isinstance(system.variable("g"), Direction)


def decay_factor(system: System) -> int:
    """Return the rate at which g decorrelates, in units of the config's rate D_r or γ."""
    return system.dimension - 1 if _is_direction(system) else 1


# ----- the rate and the chirality


def _about_z(vectors: np.ndarray, angle: float | np.ndarray) -> np.ndarray:
    """Rotate vectors anticlockwise about z."""
    return rotated(about_z(np.asarray(angle), vectors.shape[-1]), vectors)


def _in_the_plane(before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the dot and cross products of the vectors' projections on the xy plane."""
    return dot(before[..., :2], after[..., :2]), dot(turned(before), after)


def correlation(before: np.ndarray, after: np.ndarray) -> tuple[Estimate, Estimate]:
    """Fit after = c R(φ) before by least squares, and return c and the product c φ."""
    along, across = _in_the_plane(before, after)
    angle = math.atan2(across.sum(), along.sum())
    expected, norm = _about_z(before, angle), np.sum(before**2)
    kept = float(np.sum(expected * after) / norm)
    residual, sideways = after - kept * expected, turned(expected)
    error = np.linalg.norm(dot(expected, residual)) / norm
    sideways_error = np.linalg.norm(dot(sideways, residual)) / (np.sum(sideways**2) or norm)
    return Estimate(kept, float(error)), Estimate(kept * angle, float(sideways_error))


def _decay_rate(kept: float, lag: np.ndarray) -> tuple[float, float]:
    """Solve mean(exp(−λτ)) = `kept` for λ by Newton's method. Also return how fast that mean falls with λ."""
    rate = -math.log(kept) / lag.mean()
    for _ in range(NEWTON_STEPS):
        decayed = np.exp(-rate * lag)
        slope = float(np.mean(lag * decayed))
        rate += (decayed.mean() - kept) / slope
    return float(rate), slope


def measure_decay(system: System, before: np.ndarray, after: np.ndarray, lag: np.ndarray) -> Rows:
    """Measure D_r or γ, and the chirality. Frames that are too far apart give only a lower limit on the rate."""
    (kept, turn), factor = correlation(before, after), decay_factor(system)
    if not kept.value > MEASURABLE * kept.stderr:
        least = _decay_rate(abs(kept.value) + SIGNIFICANT * kept.stderr, lag)[0]
        return {"rate_at_least": Estimate(max(least, 0.0) / factor, 0.0)}
    rate, slope = _decay_rate(kept.value, lag)
    return {
        "rate_measured": Estimate(rate / factor, kept.stderr / slope / factor),
        "chirality": Estimate(turn.value / slope, turn.stderr / slope),
    }


def _rate_from_second_moment(before: np.ndarray, after: np.ndarray, lag: np.ndarray) -> Rows:
    """Measure D_r from the mean of (d cos²Δθ − 1)/(d − 1), which decays at the rate 2d D_r under diffusion."""
    along, across = _in_the_plane(before, after)
    before = _about_z(before, math.atan2(across.sum(), along.sum()))
    along, across = _in_the_plane(before, after)
    before = _about_z(before, math.atan2(2 * np.sum(along * across), np.sum(along**2 - across**2)) / 2)
    dimension, norms = before.shape[-1], dot(before, before) * dot(after, after)
    moments = (dimension * dot(before, after) ** 2 - norms) / (dimension - 1) / norms.mean()
    kept = Estimate(float(moments.mean()), float(moments.std()) / math.sqrt(moments.size))
    if not kept.value > MEASURABLE * kept.stderr:
        return {}
    rate, slope = _decay_rate(kept.value, lag)
    return {"rate_from_double_angle": Estimate(rate / (2 * dimension), kept.stderr / slope / (2 * dimension))}


class Rotation(NamedTuple):
    """The free rotation that fits one species best."""

    system: System
    members: np.ndarray | slice  # the species' particles
    decay_rate: float
    chirality: float

    def turning_part(self, g: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Return the part of `vectors` that can change g. For a unit vector, that is the rotation g × vectors."""
        return cross(g, vectors) if _is_direction(self.system) else vectors

    def innovation(self, g: np.ndarray, lag: np.ndarray) -> np.ndarray:
        """Return what the rotation does not predict of each change in g, for g on (frame, particle, axis)."""
        lag = lag[:, None, None]
        expected = np.exp(-self.decay_rate * lag) * _about_z(g[:-1], self.chirality * lag)
        return self.turning_part(g[:-1], g[1:] - expected)

    def orientations(self, clip: Clip) -> np.ndarray:
        return clip.state.g[:, self.members].astype(float)


# ----- torques


def _reflected(vectors: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Mirror vectors in the line of `axes`. A nematic torque turns a vector towards its mirror image."""
    return 2 * dot(vectors, axes)[..., None] * axes - dot(axes, axes)[..., None] * vectors


def _unit(vectors: np.ndarray) -> np.ndarray:
    length = np.sqrt(dot(vectors, vectors))[..., None]
    return vectors / np.where(length > 0, length, 1)


def _from_neighbours(pairs: Pairs, g: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Yield polar, nematic and dipolar alignment; and turning towards the neighbours, or along the line to them."""
    particle, neighbour = np.concatenate([pairs.first, pairs.second]), np.concatenate([pairs.second, pairs.first])
    line, every_g = _unit(np.concatenate([-pairs.apart, pairs.apart]).astype(float)), g.reshape(-1, g.shape[-1])
    g_i, g_j = every_g[particle], every_g[neighbour]

    def total(vectors: np.ndarray) -> np.ndarray:
        return summed_by(particle, vectors, len(every_g)).reshape(g.shape)

    yield "orientation", total(g_j)
    yield "orientation", total(_reflected(g_i, g_j))
    yield "orientation", total(_reflected(g_j, line))
    yield "position", total(line)
    yield "position", total(_reflected(g_i, line))


def _from_space(x: np.ndarray, g: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the effects of a uniform field, a strain, a rotation that is not about z, and a trap."""
    axes = np.eye(g.shape[-1])
    yield from (np.broadcast_to(axis, g.shape) for axis in axes)
    for a, b in itertools.combinations(range(len(axes)), 2):
        yield g * (axes[a] - axes[b])
        yield g[..., [a]] * axes[b] + g[..., [b]] * axes[a]
        if (a, b) != (0, 1):  # a rotation about z is the chirality, which is fitted
            yield g[..., [a]] * axes[b] - g[..., [b]] * axes[a]
    yield x - x.mean(1, keepdims=True)


def _candidate_torques(system: System, state: State) -> Iterator[tuple[str, np.ndarray]]:
    """Yield common causes of torques, each with the vectors on (frame, particle, axis) towards which it turns g."""
    x, g, reach = state.x, state.g.astype(float), NEAR * system.largest_radius
    for cause, vectors in _from_neighbours(Within(reach).pairs(x, is_present(x), system.periods), g):
        yield f"{cause}_of_neighbours", vectors
    yield from (("direction_in_space", vectors) for vectors in _from_space(x, g))
    if system.bonds is not None:
        bonds = Bonded(system.bonds).pairs(x, is_present(x), system.periods)
        yield from ((f"{cause}_of_bonded_particles", vectors) for cause, vectors in _from_neighbours(bonds, g))
        tangent = sum(summed_by(end, _unit(bonds.apart), g[..., 0].size) for end in (bonds.first, bonds.second))
        yield "tangent_of_the_chain", np.reshape(tangent, g.shape)
    if system.geometry.has_walls:
        walls = system.geometry.to_walls(x)
        normals = np.where((walls.distance < reach)[..., None], walls.normal, 0)
        yield "direction_of_a_wall", normals.sum(-2)
        yield "direction_of_a_wall", _reflected(g[..., None, :], normals).sum(-2)


def _z_score(total: float, squares: float) -> float:
    """Return the size of a sum of uncorrelated terms in standard errors, given the sum of their squares."""
    return abs(total) / math.sqrt(squares) if squares else 0.0


def _torque_scores(rotation: Rotation, sample: Sequence[Clip]) -> Rows:
    """Measure by how many standard errors the best candidate of each cause predicts the innovation."""
    sums: dict[tuple[str, int], np.ndarray] = defaultdict(lambda: np.zeros(2))
    consecutive_turns = 0
    for clip in sample:
        g = rotation.orientations(clip)
        innovation = rotation.innovation(g, clip.lag)
        terms = dot(innovation[:-1], innovation[1:])
        sums["last_turn", 0] += terms.sum(), np.sum(terms**2)
        consecutive_turns += terms.size
        earlier = clip.state.at(slice(-1))
        for frames in batches(earlier.x):
            candidates = _candidate_torques(rotation.system, earlier.at(frames))
            for number, (cause, vectors) in enumerate(candidates):
                terms = dot(rotation.turning_part(g[:-1][frames], vectors[:, rotation.members]), innovation[frames])
                sums[cause, number] += terms.sum(), np.sum(terms**2)
    scores: dict[str, float] = defaultdict(float)
    for (cause, _), (total, squares) in sums.items():
        scores[cause] = max(scores[cause], _z_score(total, squares))
    if scores["last_turn"] < ROUNDING * math.sqrt(consecutive_turns):
        del scores["last_turn"]
    return {f"torque_score_{cause}": Estimate(score, 0.0) for cause, score in scores.items()}


def _torque_along_learned_field(rotation: Rotation, trajectory: xr.Dataset, fields: xr.Dataset) -> Rows:
    """Test −v̂_g as a torque. In equilibrium, that field is exactly the torque that the model was not told of."""
    total, squares, expected = np.zeros((3, fields.sizes.get("resolution", 1)))
    for learned, clip in held_out_pairs(trajectory, fields, "g"):
        g = rotation.orientations(clip)
        terms = dot(rotation.turning_part(g[0], -learned[:, rotation.members]), rotation.innovation(g, clip.lag))
        total += terms.sum(-1)
        squares += (terms**2).sum(-1)
        # The share refers to the field of all species, since a passive species has almost no field of its own.
        expected += (learned**2).sum((-2, -1)) * clip.lag * np.exp(-rotation.decay_rate * clip.lag)
    rows = {"torque_score_learned_field": Estimate(max(map(_z_score, total, squares)), 0.0)}
    if expected.all():
        best = np.argmin(np.sqrt(squares) / expected)
        rows["torque_share"] = Estimate(total[best] / expected[best], math.sqrt(squares[best]) / expected[best])
    return rows


# ----- all tests


def _measure_species(
    system: System, species: int, trajectory: xr.Dataset, sample: Sequence[Clip], fields: xr.Dataset | None
) -> Rows:
    stated_rate, stated_chirality = system.by_species("gamma")[species], system.by_species("chirality")[species]
    rows = {"rate_stated": Estimate(stated_rate, 0.0), "chirality_stated": Estimate(stated_chirality, 0.0)}
    if not sample:
        return rows
    members = system.particles.species == species if system.species else slice(None)
    before = np.concatenate([clip.state.g[:-1, members] for clip in sample], dtype=float)
    after = np.concatenate([clip.state.g[1:, members] for clip in sample], dtype=float)
    lag = np.concatenate([clip.lag for clip in sample])
    if not stated_rate and np.array_equal(before, after):
        return rows
    rows["frame_interval"] = Estimate(float(lag.mean()), 0.0)
    if decay_factor(system) != 1:
        rows["decay_factor"] = Estimate(decay_factor(system), 0.0)

    # Once the stated turning is taken out, the rest is too small to be confused with a whole turn more or less.
    before = _about_z(before, stated_chirality * lag[:, None, None])
    rows |= measure_decay(system, before, after, lag)
    rotation = Rotation(system, members, math.inf, 0.0)
    if "rate_measured" in rows:  # otherwise a correlation that is too faint to measure would pass for a torque
        rows["chirality"] = Estimate(stated_chirality + rows["chirality"].value, rows["chirality"].stderr)
        decay_rate = decay_factor(system) * rows["rate_measured"].value
        rotation = Rotation(system, members, decay_rate, rows["chirality"].value)
        rows |= _torque_scores(rotation, sample)
        if fields is not None:
            rows |= _torque_along_learned_field(rotation, trajectory, fields)
    if _is_direction(system):
        return rows | _rate_from_second_moment(before, after, lag)
    # At the stated rate, the noise should give each component of an Ornstein-Uhlenbeck g the variance 1.
    innovations = np.concatenate([rotation.innovation(rotation.orientations(clip), clip.lag) for clip in sample])
    variance = float(np.mean(innovations**2 / -np.expm1(-2 * stated_rate * lag)[:, None, None]))
    return rows | {"g_variance": Estimate(variance, max(variance, 1) * math.sqrt(2 / innovations.size))}


def measure_rotation(system: System, trajectory: xr.Dataset, fields: xr.Dataset | None = None) -> Rows:
    """Measure the rate, the chirality and any torques. With species, each row's name ends in `[<species>]`."""
    sample = list(clips(trajectory)) if trajectory.sizes["frame"] > 1 else []
    suffixes = [f"[{species.name}]" for species in system.species] or [""]
    return {
        name + suffix: estimate
        for species, suffix in enumerate(suffixes)
        for name, estimate in _measure_species(system, species, trajectory, sample, fields).items()
    }
