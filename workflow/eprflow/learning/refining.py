"""Training a network on what the basis missed, and adding what it gains on held-out frames to the bound."""

import math
import shutil
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import stdtr

from eprflow.basis import rates
from eprflow.basis.estimators import Estimator
from eprflow.basis.fitting import estimator_of, gains_table, scored
from eprflow.basis.frames import BLOCKS, Frames, Stretch, in_parts, lone_frames, spread_over, stretches_of
from eprflow.basis.model import NETWORK, BasisModel
from eprflow.estimates import Estimate
from eprflow.estimators import choice
from eprflow.estimators.base import Observations
from eprflow.evaluation.refinement import NetworkTerm, network_state
from eprflow.learning.fitting import Fit
from eprflow.learning.train import train_network
from eprflow.models.model import load_network
from eprflow.physics.state import State, joined
from eprflow.storage import trajectories
from eprflow.storage.trajectories import Region

SCORED = 1_500_000  # the network's gain is measured on at most this many particle-frames


class Residuals:
    """Subtracts the basis's v from what the data give in place of v, for any frames. The network learns the rest."""

    def __init__(self, model: BasisModel, estimator: Estimator) -> None:
        self.model, self.estimator, self.layout = model, estimator, estimator.layout

    def _velocity(self, frames: Frames) -> np.ndarray:
        model, velocities = self.model, []
        for part in map(frames.part, in_parts(*frames.present.shape)):
            field = model.field(self.estimator.system, part)
            velocities.append(model.diffusion.force_and_velocity(model.basis.scales, part, field)[1])
        return np.concatenate(velocities)

    def _from_steps(self, replica: int, numbers: range) -> Observations:
        first, last = max(numbers.start - 1, 0), min(numbers.stop, self.estimator.trajectory.sizes["frame"] - 1)
        moves = self.estimator.moves(Stretch(0, replica, range(first, last)), self.model.reaches)
        wanted, lag = slice(numbers.start - first, numbers.stop - first), self.estimator.lag
        frames, current = moves.frames.part(wanted), moves.current[wanted]
        # The last component is the share of the two steps around a frame over which a particle was followed.
        missed = current / lag - current[..., -1:] * self._velocity(frames)
        vectors = (missed, moves.drift[wanted] / math.sqrt(2 * lag))
        halves = (self.layout.split(np.where(self.layout.odd, 0, part[..., :-1])) for part in vectors)
        observed = next(halves).map(lambda *pair: np.concatenate(pair, -1, dtype=np.float32), next(halves))
        return Observations(network_state(frames, self.layout), observed)

    def _from_drift(self, starts: Region) -> Observations:
        system = self.estimator.system
        state, drift = choice.estimator_for(system).observations(system, self.estimator.trajectory, starts)
        frames = lone_frames(self.layout.joined(state), self.estimator.species, self.layout.dimension)
        velocity = self.layout.split(self._velocity(frames).astype(np.float32))
        return Observations(state, State(**{name: part - velocity[name] for name, part in drift.items()}))

    def __call__(self, trajectory: xr.Dataset, starts: Region) -> Observations:
        if not self.layout.from_steps:
            return self._from_drift(starts)
        parts = [self._from_steps(replica, starts.frames) for replica in starts.replicas]
        return Observations(*(joined(list(states)) for states in zip(*parts, strict=True)))


def _with_diffusion(model: BasisModel, trajectory: xr.Dataset) -> xr.Dataset:
    """Where the data are steps, state the measured diffusion coefficients, by which a network scales its output."""
    if not model.basis.layout.from_steps:
        return trajectory
    keys, means = {"x": "eps", "g": "gamma"}, model.diffusion.means(model.basis.layout)
    attributes: dict[str, Any] = {keys[name]: float(values.mean()) for name, values in means.items()}
    if species := trajectory.attrs.get("species"):
        attributes["species"] = [
            entry | {keys[name]: float(values[number]) for name, values in means.items()}
            for number, entry in enumerate(species)
        ]
    return trajectory.assign_attrs(attributes)


def _held_out_gain(model: BasisModel, estimator: Estimator, held_out: Region) -> dict[str, Estimate]:
    """Return by how much each rate is larger with the network than without."""
    stretches = stretches_of(estimator.trajectory, estimator.layout, held_out)
    share = SCORED / (held_out.size * estimator.trajectory.sizes["particle"])
    stretches = spread_over(stretches, max(round(min(share, 1) * len(stretches)), BLOCKS))
    return rates.gain(*(scored(model, estimator, stretches, refined) for refined in (False, True)))


def _add(model: BasisModel, gains: dict[str, Estimate]) -> None:
    """Add the network's gain to the bound and to the rows that follow from it, and test detailed balance anew."""
    rows, gain = model.rows, gains["epr_bound"]
    before = rows["epr_bound"].value
    for name in [name for name in rows if name.startswith(("epr_bound", "epr_estimate", "epr_learned"))]:
        added = gains.get(name, gain)
        rows[name] = Estimate(rows[name].value + added.value, math.hypot(rows[name].stderr, added.stderr))
    for name in [name for name in rows if name.endswith("_ratio") and before]:
        ratio = rows[f"epr_bound_{name.removesuffix('_ratio')}"].value / rows["epr_bound"].value
        rows[name] = Estimate(ratio, rows[name].stderr)
    p_gain = float(stdtr(BLOCKS - 1, -gain.value / gain.stderr))
    # There are now two tests, so the smaller p-value is doubled (Bonferroni).
    rows["p_reversible"] = Estimate(min(2 * min(rows["p_reversible"].value, p_gain), 1.0), 0.0)
    model.rows = rows


def refine(model: BasisModel, fit: Fit) -> None:
    """Train the network that the settings name, and let the model keep it if its held-out gain exceeds its error."""
    (trajectory,), start = fit.stores, fit.start
    if start is not None and Path(start, NETWORK).is_dir():  # a refined model keeps its network in this folder
        start = Path(start, NETWORK)
    estimator, scratch = estimator_of(model, trajectory), fit.path.with_name(f".{fit.path.name}.network")
    stores = [_with_diffusion(model, trajectory)]
    network_fit = fit._replace(stores=stores, settings=fit.settings.network, path=scratch, start=start)
    train_network(network_fit, residuals=Residuals(model, estimator))
    model.refinement = NetworkTerm(load_network(scratch), model.basis.layout)
    shutil.rmtree(scratch)

    gains = _held_out_gain(model, estimator, trajectories.split(trajectory, fit.split)[1])
    gain = gains["epr_bound"]
    model.rows |= {"epr_gain_of_network": gain}
    model.card |= {
        "training": fit.training.model_dump(),
        "seed": fit.seed,
        "is_refined": bool(gain.value > gain.stderr),
    }
    if not model.card["is_refined"]:
        model.refinement = None
        return
    _add(model, gains)
    assert model.losses is not None
    by_term = dict(zip(model.losses["term"], model.losses["gain"], strict=True))
    model.losses = gains_table(by_term | {NETWORK: gain.value})
