"""What pairs of frames say of the premise that g rotates freely, at the stated rate.

For free rotation E[g′ | all that is known at t] = exp(−γτ) g, at any lag τ. So the surprise, g′ less that, is
uncorrelated with everything at time t, and between particles and pairs of frames. That makes the errors simple.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from eprflow.estimates import SIGNIFICANT, Estimate
from eprflow.evidence.premises.clips import SAMPLE, Clip, clips, planar
from eprflow.physics.neighbours import tree
from eprflow.physics.state import minimum_image
from eprflow.physics.systems.base import System
from eprflow.storage import trajectories

MEASURABLE = 8  # standard errors of memory, from which on its logarithm is nearly normal
NEAR = 3.0  # radii within which a neighbour might exert a torque
ROUNDING = 0.02  # the correlation of consecutive turns that printing with few digits may cause
MOST_SNAPSHOTS = 1000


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


def _movable(system: System, g: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """The part of `vector` along which g can move: for a direction, the real number that turns it."""
    return (g.conj() * vector).imag if system.unit_orientation else vector


def _surprise(system: System, law: Decay, before: np.ndarray, after: np.ndarray, lag: np.ndarray) -> np.ndarray:
    return _movable(system, before, after - law.memory(lag)[:, None] * before)


def _suspects(system: System, x: np.ndarray, g: np.ndarray) -> dict[str, list[np.ndarray]]:
    """The vectors towards which common torques would turn each g of one snapshot."""
    pairs = tree(x, system.box).query_pairs(NEAR * system.radius, output_type="ndarray")
    own, other = np.concatenate([pairs, pairs[:, ::-1]]).T
    bond = np.exp(1j * np.angle(planar(minimum_image(x[own] - x[other], system.box))))

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(own, values.real, len(g)) + 1j * np.bincount(own, values.imag, len(g))

    polar, nematic, dipolar = total(g[other]), total(g[other] ** 2) * g.conj(), total(bond**2 * g[other].conj())
    return {
        "orientation_of_neighbours": [polar, nematic, dipolar],
        "position_of_neighbours": [total(bond), total(bond**2) * g.conj()],
        "direction_in_space": [1 + 0 * g, 1j + 0 * g, g.conj(), 1j * g.conj(), planar(x - x.mean(0))],
    }


def _score(total: float, squares: float) -> float:
    """A sum of uncorrelated terms of mean zero, in standard errors."""
    return total / math.sqrt(squares) if squares else 0.0


def _torque_scores(system: System, law: Decay, sample: Sequence[Clip]) -> dict[str, float]:
    """For each kind of cause, how well its best candidate predicts the surprise."""
    sums: dict[tuple[str, int], np.ndarray] = defaultdict(lambda: np.zeros(2))
    pairs = 0

    def add(key: tuple[str, int], predictor: np.ndarray, surprise: np.ndarray) -> None:
        terms = (predictor.conj() * surprise).real
        sums[key] += terms.sum(), np.sum(terms**2)

    for clip in sample:
        g = planar(clip.state.g)
        surprise = _surprise(system, law, g[:-1], g[1:], clip.lag)
        add(("last_turn", 0), surprise[:-1], surprise[1:])
        pairs += surprise[1:].size
        each = [_suspects(system, x, own) for x, own in zip(clip.state.x[:-1], g[:-1], strict=True)]
        for kind, vectors in each[0].items():
            for number in range(len(vectors)):
                add((kind, number), _movable(system, g[:-1], np.stack([one[kind][number] for one in each])), surprise)
    scores: dict[str, float] = defaultdict(float)
    for (kind, _), (total, squares) in sums.items():
        scores[kind] = max(scores[kind], abs(_score(total, squares)))
    if scores["last_turn"] < ROUNDING * math.sqrt(pairs):
        del scores["last_turn"]
    return scores


def _held_out_pairs(trajectory: xr.Dataset, fields: xr.Dataset) -> Iterator[tuple[np.ndarray, ...]]:
    """v_g on (resolution, particle), g, the next g and the lag, for evaluated snapshots that have a next frame."""
    replicas, frames, time = fields["replica"].values, fields["frame"].values, trajectory["time"].values
    usable = np.flatnonzero(frames + 1 < len(time))
    most = min(max(SAMPLE // fields.sizes["particle"], 2), MOST_SNAPSHOTS)
    for sample in usable[:: math.ceil(len(usable) / most) or 1]:
        replica, frame = int(replicas[sample]), int(frames[sample])
        g = planar(trajectory["g"][replica, frame : frame + 2].values)
        yield np.atleast_2d(planar(fields["v_g"].isel(sample=sample).values)), g[0], g[1], np.diff(time[frame:][:2])


def _against_learned_field(
    system: System, law: Decay, trajectory: xr.Dataset, fields: xr.Dataset
) -> dict[str, Estimate]:
    """At equilibrium, a torque is just minus the field that is learned without it: there is no better suspect."""
    total, squares, expected = np.zeros((3, fields.sizes.get("resolution", 1)))
    for learned, before, after, lag in _held_out_pairs(trajectory, fields):
        suspect = _movable(system, before, -learned)
        terms = (suspect.conj() * _surprise(system, law, before[None], after[None], lag)).real
        total += terms.sum(-1)
        squares += (terms**2).sum(-1)
        expected += (np.abs(suspect) ** 2).sum(-1) * lag * np.abs(law.memory(lag))
    scores = [abs(_score(*sums)) for sums in zip(total, squares, strict=True)]
    rows = {"torque_score_learned_field": Estimate(max(scores), 0.0)}
    if expected.all():
        best = np.argmin(np.sqrt(squares) / expected)
        rows["torque_share"] = Estimate(total[best] / expected[best], math.sqrt(squares[best]) / expected[best])
    return rows


def _variance_of_g(system: System, surprise: np.ndarray, lag: np.ndarray) -> Estimate:
    """What the noise would make it at the stated rate. The error is that of a true variance of 1, or more."""
    variance = float(np.mean(np.abs(surprise) ** 2 / 2 / -np.expm1(-2 * system.gamma * lag)[:, None]))
    return Estimate(variance, max(variance, 1) / math.sqrt(surprise.size))


def measure(system: System, trajectory: xr.Dataset, fields: xr.Dataset | None = None) -> dict[str, Estimate]:
    """Rows for the summary. `fields` are a model's, on snapshots that it was not trained on."""
    rows = {"rate_stated": Estimate(system.gamma, 0.0)}
    if len(trajectories.everything(trajectory).frames) < 2:
        return rows
    sample = list(clips(trajectory))
    before = np.concatenate([planar(clip.state.g[:-1]) for clip in sample])
    after = np.concatenate([planar(clip.state.g[1:]) for clip in sample])
    lag = np.concatenate([clip.lag for clip in sample])
    law = decay(before, after, lag)
    rows["frame_interval"] = Estimate(float(lag.mean()), 0.0)
    if law.rate is None or law.turning is None:
        rows["rate_at_least"] = Estimate(law.least_rate, 0.0)
    else:
        rows |= {"rate_measured": law.rate, "chirality": law.turning}
    if not system.unit_orientation:
        rows["g_variance"] = _variance_of_g(system, _surprise(system, law, before, after, lag), lag)
    elif doubled := decay(before**2, after**2, lag).rate:
        rows["rate_from_double_angle"] = Estimate(doubled.value / 4, doubled.stderr / 4)
    if law.rate is not None:  # else a memory too faint to measure would count as a surprise
        rows |= {f"torque_score_{kind}": Estimate(z, 0.0) for kind, z in _torque_scores(system, law, sample).items()}
        rows |= {} if fields is None else _against_learned_field(system, law, trajectory, fields)
    return rows
