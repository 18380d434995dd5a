"""What pairs of frames say of the premise that g rotates freely, at the stated rate.

For free rotation E[g′ | all that is known at t] = exp(−γτ) g, at any lag τ. So the surprise, g′ less that, is
uncorrelated with everything at time t, and between particles and pairs of frames. That makes the errors simple.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from eprflow.estimates import SIGNIFICANT, Estimate, Rows
from eprflow.estimators.assumptions.clips import Clip, clips, held_out_pairs, planar
from eprflow.physics.geometry import minimum_image
from eprflow.physics.neighbours import pairs_within
from eprflow.physics.systems.base import System
from eprflow.physics.variables import Direction

MEASURABLE = 8  # standard errors of memory, from which on its logarithm is nearly normal
NEAR = 3.0  # radii within which a neighbour might exert a torque
ROUNDING = 0.02  # the correlation of consecutive turns that printing with few digits may cause


class Subject(NamedTuple):
    """The particles of one species, and what is stated of their rotation."""

    system: System
    own: np.ndarray | slice
    gamma: float
    chirality: float


class Decay(NamedTuple):
    """The law E[g′] = exp((i `turning` − `rate`) τ) g. Both are None if the frames have no memory of each other."""

    rate: Estimate | None
    turning: Estimate | None
    least_rate: float

    def memory(self, lag: np.ndarray) -> np.ndarray:
        if self.rate is None or self.turning is None:
            return np.zeros(lag.shape, complex)
        return np.exp((1j * self.turning.value - self.rate.value) * lag)


def _rate_for(memory: float, lag: np.ndarray) -> tuple[float, float]:
    """The r at which exp(−rτ) has the mean `memory`, and how fast that mean falls with r. By Newton's method."""
    rate = -math.log(memory) / lag.mean()
    for _ in range(20):
        kept = np.exp(-rate * lag)
        slope = float(np.mean(lag * kept))
        rate += (kept.mean() - memory) / slope
    return float(rate), slope


def decay(before: np.ndarray, after: np.ndarray, lag: np.ndarray) -> Decay:
    """Regress complex values on (pair, particle) on their earlier selves."""
    size = np.sum(np.abs(before) ** 2)
    memory = np.sum(before.conj() * after) / size
    residual = before.conj() * (after - memory * before) * np.exp(-1j * np.angle(memory))
    along, across = (math.sqrt(np.sum(part**2)) / size for part in (residual.real, residual.imag))
    if abs(memory) <= MEASURABLE * along:
        return Decay(None, None, max(_rate_for(abs(memory) + SIGNIFICANT * along, lag)[0], 0.0))
    rate, slope = _rate_for(abs(memory), lag)
    return Decay(
        Estimate(rate, along / slope), Estimate(float(np.angle(memory) * abs(memory)) / slope, across / slope), 0
    )


def _is_direction(system: System) -> bool:
    return isinstance(system.variable("g"), Direction)


def _movable(system: System, g: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """The part of `vector` along which g can move: for a direction, the real number that turns it."""
    return (g.conj() * vector).imag if _is_direction(system) else vector


def _surprise(system: System, law: Decay, before: np.ndarray, after: np.ndarray, lag: np.ndarray) -> np.ndarray:
    return _movable(system, before, after - law.memory(lag)[:, None] * before)


def _suspects(system: System, x: np.ndarray, g: np.ndarray) -> dict[str, list[np.ndarray]]:
    """The vectors towards which common torques would turn each g of one snapshot."""
    own, other = pairs_within(x, system.periods, NEAR * system.largest_radius)
    bond = np.exp(1j * np.angle(planar(minimum_image(x[own] - x[other], system.periods))))

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(own, values.real, len(g)) + 1j * np.bincount(own, values.imag, len(g))

    polar, nematic, dipolar = total(g[other]), total(g[other] ** 2) * g.conj(), total(bond**2 * g[other].conj())
    suspects = {
        "orientation_of_neighbours": [polar, nematic, dipolar],
        "position_of_neighbours": [total(bond), total(bond**2) * g.conj()],
        "direction_in_space": [1 + 0 * g, 1j + 0 * g, g.conj(), 1j * g.conj(), planar(x - x.mean(0))],
    }
    if system.geometry.has_walls:
        walls = system.geometry.to_walls(x)
        near, normal = walls.distance < NEAR * system.largest_radius, planar(walls.normal)
        suspects["direction_of_a_wall"] = [np.sum(normal, -1, where=near), np.sum(normal**2, -1, where=near) * g.conj()]
    return suspects


def _score(total: float, squares: float) -> float:
    """A sum of uncorrelated terms of mean zero, in standard errors."""
    return total / math.sqrt(squares) if squares else 0.0


def _torque_scores(subject: Subject, law: Decay, sample: Sequence[Clip]) -> dict[str, float]:
    """For each kind of cause, how well its best candidate predicts the surprise."""
    sums: dict[tuple[str, int], np.ndarray] = defaultdict(lambda: np.zeros(2))
    system, pairs = subject.system, 0

    def add(key: tuple[str, int], predictor: np.ndarray, surprise: np.ndarray) -> None:
        terms = (predictor.conj() * surprise).real
        sums[key] += terms.sum(), np.sum(terms**2)

    for clip in sample:
        everyone = planar(clip.state.g)
        g = everyone[:, subject.own]
        surprise = _surprise(system, law, g[:-1], g[1:], clip.lag)
        add(("last_turn", 0), surprise[:-1], surprise[1:])
        pairs += surprise[1:].size
        each = [_suspects(system, x, own) for x, own in zip(clip.state.x[:-1], everyone[:-1], strict=True)]
        for kind, vectors in each[0].items():
            for number in range(len(vectors)):
                suspect = np.stack([one[kind][number][subject.own] for one in each])
                add((kind, number), _movable(system, g[:-1], suspect), surprise)
    scores: dict[str, float] = defaultdict(float)
    for (kind, _), (total, squares) in sums.items():
        scores[kind] = max(scores[kind], abs(_score(total, squares)))
    if scores["last_turn"] < ROUNDING * math.sqrt(pairs):
        del scores["last_turn"]
    return scores


def _against_learned_field(
    subject: Subject, law: Decay, trajectory: xr.Dataset, fields: xr.Dataset
) -> dict[str, Estimate]:
    """At equilibrium, a torque is just minus the field that is learned without it: there is no better suspect."""
    total, squares, expected = np.zeros((3, fields.sizes.get("resolution", 1)))
    system = subject.system
    for learned, pair, lag in held_out_pairs(trajectory, fields, "g"):
        before, after = planar(pair.g[:, subject.own])
        suspect = _movable(system, before, -planar(learned[:, subject.own]))
        terms = (suspect.conj() * _surprise(system, law, before[None], after[None], lag)).real
        total += terms.sum(-1)
        squares += (terms**2).sum(-1)
        # The share is one of all species' field: a passive one has next to none of its own.
        expected += (learned**2).sum((-2, -1)) * lag * np.abs(law.memory(lag))
    scores = [abs(_score(*sums)) for sums in zip(total, squares, strict=True)]
    rows = {"torque_score_learned_field": Estimate(max(scores), 0.0)}
    if expected.all():
        best = np.argmin(np.sqrt(squares) / expected)
        rows["torque_share"] = Estimate(total[best] / expected[best], math.sqrt(squares[best]) / expected[best])
    return rows


def _variance_of_g(gamma: float, surprise: np.ndarray, lag: np.ndarray) -> Estimate:
    """What the noise would make it at the stated rate. The error is that of a true variance of 1, or more."""
    variance = float(np.mean(np.abs(surprise) ** 2 / 2 / -np.expm1(-2 * gamma * lag)[:, None]))
    return Estimate(variance, max(variance, 1) / math.sqrt(surprise.size))


def _measure(subject: Subject, trajectory: xr.Dataset, sample: Sequence[Clip], fields: xr.Dataset | None) -> Rows:
    system = subject.system
    before = np.concatenate([planar(clip.state.g[:-1, subject.own]) for clip in sample])
    after = np.concatenate([planar(clip.state.g[1:, subject.own]) for clip in sample])
    lag = np.concatenate([clip.lag for clip in sample])
    if not subject.gamma and np.array_equal(before, after):
        return {}
    # With the stated turning taken out, what is left is small enough to be told from a whole turn.
    law = decay(before * np.exp(1j * subject.chirality * lag)[:, None], after, lag)
    rows = {"frame_interval": Estimate(float(lag.mean()), 0.0)}
    if law.rate is None or law.turning is None:
        rows["rate_at_least"] = Estimate(law.least_rate, 0.0)
    else:
        law = law._replace(turning=Estimate(subject.chirality + law.turning.value, law.turning.stderr))
        rows |= {"rate_measured": law.rate, "chirality": law.turning}  # type: ignore[dict-item]
    if not _is_direction(system):
        rows["g_variance"] = _variance_of_g(subject.gamma, _surprise(system, law, before, after, lag), lag)
    elif doubled := decay((before * np.exp(1j * subject.chirality * lag)[:, None]) ** 2, after**2, lag).rate:
        rows["rate_from_double_angle"] = Estimate(doubled.value / 4, doubled.stderr / 4)
    if law.rate is not None:  # else a memory too faint to measure would count as a surprise
        rows |= {f"torque_score_{kind}": Estimate(z, 0.0) for kind, z in _torque_scores(subject, law, sample).items()}
        rows |= {} if fields is None else _against_learned_field(subject, law, trajectory, fields)
    return rows


def measure(system: System, trajectory: xr.Dataset, fields: xr.Dataset | None = None) -> Rows:
    """Rows for the summary, for each species. `fields` are a model's, on snapshots that it was not trained on."""
    sample = list(clips(trajectory)) if trajectory.sizes["frame"] > 1 else []
    rows: Rows = {}
    suffixes = [f"[{species.name}]" for species in system.species] or [""]
    stated = zip(suffixes, system.by_species("gamma"), system.by_species("chirality"), strict=True)
    for number, (suffix, gamma, chirality) in enumerate(stated):
        subject = Subject(
            system, system.particles.species == number if system.species else slice(None), gamma, chirality
        )
        own = {"rate_stated": Estimate(gamma, 0.0), "chirality_stated": Estimate(chirality, 0.0)}
        own |= _measure(subject, trajectory, sample, fields) if sample else {}
        rows |= {name + suffix: estimate for name, estimate in own.items()}
    return rows
