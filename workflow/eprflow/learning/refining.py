"""Training a network on what the basis missed, and adding what it gains on held-out frames to the bound."""

import math
import shutil
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import stdtr

from eprflow.basis import rates
from eprflow.basis.assessing import estimator_of, gains_table, scored
from eprflow.basis.estimators import Estimator
from eprflow.basis.frames import Frames, lone_frames
from eprflow.basis.model import NETWORK, BasisModel
from eprflow.basis.stretches import BLOCKS, Stretch, in_parts, spread_over, stretches_of
from eprflow.config import stages
from eprflow.estimates import Estimate
from eprflow.estimators import choice
from eprflow.estimators.base import Observations
from eprflow.evaluation.refinement import NetworkTerm, as_the_network_sees
from eprflow.learning.train import train
from eprflow.models.model import load_network
from eprflow.physics.state import State, joined
from eprflow.storage import trajectories
from eprflow.storage.trajectories import Region

SCORED = 1_500_000  # particle-frames, at most, on which the network's gain is measured


class Residuals:
    """For any frames, what the basis leaves of the data's stand-in for v. See `evidence/residual.py`."""

    def __init__(self, model: BasisModel, estimator: Estimator) -> None:
        self.model, self.estimator, self.variables = model, estimator, estimator.variables

    def _velocity(self, frames: Frames) -> np.ndarray:
        model, system = self.model, self.estimator.system
        parts = map(frames.part, in_parts(*frames.present.shape))
        return np.concatenate(
            [
                model.diffusion.force_and_velocity(model.basis.inputs, part, model.field(system, part))[1]
                for part in parts
            ]
        )

    def _of_steps(self, replica: int, numbers: range) -> Observations:
        first, last = max(numbers.start - 1, 0), min(numbers.stop, self.estimator.trajectory.sizes["frame"] - 1)
        moves = self.estimator.moves(Stretch(0, replica, range(first, last)), self.model.reaches)
        wanted, lag = slice(numbers.start - first, numbers.stop - first), self.estimator.lag
        frames, current = moves.frames.part(wanted), moves.current[wanted]
        # The last component is the share of the two steps around a frame over which a particle was followed.
        missed = current / lag - current[..., -1:] * self._velocity(frames)
        vectors = (missed, moves.drift[wanted] / math.sqrt(2 * lag))
        halves = (self.variables.split(part[..., :-1] * ~self.variables.odd) for part in vectors)
        observed = next(halves).map(lambda *pair: np.concatenate(pair, -1, dtype=np.float32), next(halves))
        return Observations(as_the_network_sees(frames, self.variables), observed)

    def _of_drift(self, starts: Region) -> Observations:
        system = self.estimator.system
        state, drift = choice.estimator_for(system).observations(system, self.estimator.trajectory, starts)
        frames = lone_frames(self.variables.joined(state), self.estimator.species, self.variables.dimension)
        velocity = self.variables.split(self._velocity(frames).astype(np.float32))
        return Observations(state, State(**{name: part - velocity[name] for name, part in drift.items()}))

    def __call__(self, trajectory: xr.Dataset, starts: Region) -> Observations:
        if not self.variables.from_steps:
            return self._of_drift(starts)
        parts = [self._of_steps(replica, starts.frames) for replica in starts.replicas]
        return Observations(*(joined(list(states)) for states in zip(*parts, strict=True)))


def _with_a_scale(model: BasisModel, trajectory: xr.Dataset) -> xr.Dataset:
    """A network needs a D for each block, to scale its output by. For steps it gets the measured one."""
    if not model.basis.variables.from_steps:
        return trajectory
    keys, means = {"x": "eps", "g": "gamma"}, model.diffusion.means(model.basis.variables)
    attributes: dict[str, Any] = {keys[name]: float(values.mean()) for name, values in means.items()}
    if species := trajectory.attrs.get("species"):
        attributes["species"] = [
            entry | {keys[name]: float(values[number]) for name, values in means.items()}
            for number, entry in enumerate(species)
        ]
    return trajectory.assign_attrs(attributes)


def _held_out_gain(model: BasisModel, estimator: Estimator, held_out: Region) -> dict[str, Estimate]:
    """By how much each figure is larger with the network than without."""
    stretches = stretches_of(estimator.trajectory, estimator.variables, held_out)
    share = SCORED / (held_out.size * estimator.trajectory.sizes["particle"])
    stretches = spread_over(stretches, max(round(min(share, 1) * len(stretches)), BLOCKS))
    return rates.gain(*(scored(model, estimator, stretches, refined) for refined in (False, True)))


def _add(model: BasisModel, gains: dict[str, Estimate]) -> None:
    """Add the network's gain to the bound, its parts and what rests on them, and to the test of detailed balance."""
    rows, gain = model.rows, gains["epr_bound"]
    before = rows["epr_bound"].value
    for name in [name for name in rows if name.startswith(("epr_bound", "epr_estimate", "epr_learned"))]:
        added = gains.get(name, gain)
        rows[name] = Estimate(rows[name].value + added.value, math.hypot(rows[name].stderr, added.stderr))
    for name in [name for name in rows if name.endswith("_ratio") and before]:
        ratio = rows[f"epr_bound_{name.removesuffix('_ratio')}"].value / rows["epr_bound"].value
        rows[name] = Estimate(ratio, rows[name].stderr)
    p_gain = float(stdtr(BLOCKS - 1, -gain.value / gain.stderr))
    rows["p_reversible"] = Estimate(min(2 * min(rows["p_reversible"].value, p_gain), 1.0), 0.0)
    model.rows = rows


def refine(
    model: BasisModel,
    trajectory: xr.Dataset,
    split: stages.Split,
    training: stages.Training,
    seed: int,
    scratch: Path,
    checkpoint_seconds: float = 60.0,
    start: str | Path | None = None,
) -> None:
    """Train the network that the model's settings name, and let the model keep it if it gains more than its error.

    Parameters
    ----------
    split
        The frames that training leaves alone. The gain is measured there.
    scratch
        The folder that the network is trained into, with its checkpoints beside it. It is removed at the end.
    start
        The folder of a network, or of a refined model, whose weights training begins with.
    """
    settings, estimator = stages.Model(**model.card["model"]), estimator_of(model, trajectory)
    if start is not None and Path(start, NETWORK).is_dir():
        start = Path(start, NETWORK)
    stores, residuals = [_with_a_scale(model, trajectory)], Residuals(model, estimator)
    train(stores, split, settings.network, training, seed, scratch, checkpoint_seconds, start, residuals=residuals)
    model.refinement = NetworkTerm(load_network(scratch), model.basis.variables)
    shutil.rmtree(scratch)

    gains = _held_out_gain(model, estimator, trajectories.split(trajectory, split)[1])
    gain = gains["epr_bound"]
    model.rows |= {"epr_gain_of_network": gain}
    model.card |= {"training": training.model_dump(), "seed": seed, "is_refined": bool(gain.value > gain.stderr)}
    if not model.card["is_refined"]:
        model.refinement = None
        return
    _add(model, gains)
    assert model.losses is not None
    model.losses = gains_table(
        dict(zip(model.losses["term"], model.losses["gain"], strict=True)) | {NETWORK: gain.value}
    )
