"""Refitting a trained network to another case: its features stay, and their weights are solved afresh.

The field is linear in the weights w of the last layer, so the estimator's loss is quadratic in them. For a change δ it
is L(w) + δ·∇L + δ·Cδ, where C = E[φ·D⁻¹φ] holds the products of the features φ = ∂v̂/∂w. The best change solves
(C + ridge · diag C) δ = −∇L/2. The ridge pulls towards the present weights, and cross-validation chooses it.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from eprflow.errors import EprflowError
from eprflow.estimators import choice
from eprflow.estimators.base import Observations
from eprflow.evaluation.datasets import system_for
from eprflow.evaluation.fields import CHUNK, pieces
from eprflow.learning import balance
from eprflow.learning.data import Source
from eprflow.models import familiarity, signatures
from eprflow.models.batch import Batch, Picked
from eprflow.models.divergence import probed_apart
from eprflow.models.model import Model, Velocity
from eprflow.models.programs import compiled
from eprflow.models.soft_modes import Probes
from eprflow.physics.geometry import is_present
from eprflow.physics.snapshots import drift_of
from eprflow.physics.state import State
from eprflow.physics.systems.base import System
from eprflow.progress import Progress
from eprflow.storage import trajectories
from eprflow.storage.trajectories import Region

FOLDS = 4
RIDGES = (100, 10, 1, 0.3, 0.1, 0.03, 0.01, 1e-3, 1e-4)  # they are tried in this order
SAMPLE = 2**17  # particle-frames that give ∇L at each resolution, by default
PRODUCT_SAMPLE = 2**14  # those among them that give C. An error in C only scales the change, so it needs fewer.
ROWS_AT_ONCE = 4096  # of features, whose products are added to C together
MOST_BLURS = 8  # a snapshot is blurred up to this many times, if there are few
MOST_WEIGHTS = 5000  # C then takes 400 MB for each variable
RESOLUTION_STEP = 3.2  # the largest ratio of neighbouring resolutions that are solved for by default
LARGE = 1024  # particles, from which on the parts of a snapshot are more independent than its frames are


class Quadratic:
    """One variable's loss as a function of the change in the weights, summed over the particles of each fold."""

    def __init__(self, weights: int) -> None:
        self.gradients, self.counts = np.zeros((FOLDS, weights)), np.zeros(FOLDS)
        self.products, self.product_counts = np.zeros((FOLDS, weights, weights), np.float32), np.zeros(FOLDS)
        self._waiting: list[list[np.ndarray]] = [[] for _ in range(FOLDS)]  # features, until there are enough

    def add_gradients(self, gradients: Float[np.ndarray, "fold weight"], counts: np.ndarray) -> None:
        self.gradients += gradients
        self.counts += counts

    def add_features(self, features: Float[np.ndarray, "particle axis weight"], in_folds: np.ndarray) -> None:
        for fold, members in enumerate(in_folds):
            self._waiting[fold].append(features[members].reshape(-1, features.shape[-1]))
            self.product_counts[fold] += members.sum()
            if sum(map(len, self._waiting[fold])) >= ROWS_AT_ONCE:
                self._multiply(fold)

    def _multiply(self, fold: int) -> None:
        if not self._waiting[fold]:
            return
        rows, self._waiting[fold] = np.concatenate(self._waiting[fold]), []
        used = np.flatnonzero(rows.any(0))  # the others belong to another variable
        if len(used) == rows.shape[1]:
            self.products[fold] += rows.T @ rows
        else:
            rows = rows[:, used]
            self.products[fold][np.ix_(used, used)] += rows.T @ rows

    def solve(self) -> tuple[np.ndarray, float | None]:
        """Return the change of the weights, and its ridge. If no ridge clearly helps unseen folds, nothing changes."""
        for fold in range(FOLDS):
            self._multiply(fold)
        if not (np.isfinite(self.gradients).all() and np.isfinite(self.products).all()):
            raise EprflowError("the model's field is not finite on these frames: look for NaN or infinite values")
        change, folds = np.zeros(self.gradients.shape[1]), np.flatnonzero(self.product_counts)
        used = np.flatnonzero(np.einsum("fii->i", self.products))
        if len(folds) < 2 or not used.size:
            return change, None
        products = self.products[np.ix_(folds, used, used)]
        products *= (self.counts[folds] / self.product_counts[folds])[:, None, None]
        size = np.sqrt(np.einsum("fii->i", products))
        products /= np.outer(size, size)
        gradients = (self.gradients[np.ix_(folds, used)] / size).astype(np.float32)
        total_products, total_gradient = products.sum(0), gradients.sum(0)

        best_ridge, best_gain = None, 0.0
        others = total_products - products
        for ridge in RIDGES:
            gains = []
            for product, other, gradient in zip(products, others, gradients, strict=True):
                step = _ridge_step(other, total_gradient - gradient, ridge)
                gains.append(-step @ (gradient + product @ step))
            assured = np.mean(gains) - np.std(gains, ddof=1) / math.sqrt(len(gains))
            if assured > best_gain:
                best_ridge, best_gain = float(ridge), assured
            elif best_ridge is not None:  # past the optimum
                break
        if best_ridge is not None:
            change[used] = _ridge_step(total_products, total_gradient, best_ridge) / size
        return change, best_ridge


def _ridge_step(products: np.ndarray, gradient: np.ndarray, ridge: float) -> np.ndarray:
    matrix = products.copy()
    matrix[np.diag_indices_from(matrix)] += ridge
    try:
        return cho_solve(cho_factor(matrix.T, overwrite_a=True, check_finite=False), -gradient / 2, check_finite=False)
    except LinAlgError:  # rounding has outweighed so small a ridge
        return np.zeros_like(gradient)


@compiled
def _gradients_and_features(
    velocity: Velocity,
    system: System,
    batch: Batch,
    observed: State,
    normal: State,
    membership: Float[Array, "fold sample out"],
    picked: Picked,
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return each variable's ∇L on (fold, weight), and its features over √D on (picked, axis, weight)."""
    estimator, variables = choice.estimator_for(system), batch.learned_variables(system)

    def losses(weights: Array) -> dict[str, Array]:
        field = velocity.with_last_layer(weights)
        v, divergence = (field(batch), None) if estimator.paired else probed_apart(field, system, batch, normal)
        return {
            each.name: estimator.loss(each, v[each.name], observed[each.name], divergence and divergence[each.name])
            for each in variables
        }

    by_particle, pull_back = jax.vjp(losses, velocity.last_layer)

    def gradient(name: str, members: Array) -> Array:
        return pull_back({other: members * (other == name) for other in by_particle})[0]

    gradients = {name: jax.lax.map(functools.partial(gradient, name), membership) for name in by_particle}
    features, ones = velocity.features(batch, picked), jnp.ones_like(batch.x[:, : batch.n_out])
    scaled = {v.name: features[v.name] * jnp.sqrt(v.over_diffusion(ones))[picked][..., None] for v in variables}
    return gradients, scaled


class Block(NamedTuple):
    """Snapshots that are read together, and the fold of each of their particles on (sample, particle)."""

    region: Region
    folds: np.ndarray


def _blocks(source: Source, region: Region) -> Iterator[Block]:
    """Divide the snapshots into folds that are as independent as may be.

    Those are runs of whole replicas or of frames. But the frames of a large system are few and much alike, so with few
    replicas each fold is the particles that start in one slab of the box.
    """
    n = source.system.n_particles
    for block in trajectories.blocks(source.trajectory, region):
        if n >= LARGE and len(region.replicas) < FOLDS:
            x = trajectories.read(source.trajectory, Region(block.replicas, region.frames[:1])).x[..., 0]
            folds = np.argsort(np.argsort(x, kind="stable")) * FOLDS // np.isfinite(x).sum(-1, keepdims=True).clip(1)
        else:
            replicas, frames = ([whole.index(i) for i in part] for whole, part in zip(region, block, strict=True))
            folds = np.add.outer(np.multiply(replicas, len(region.frames)), frames)[..., None] * FOLDS // region.size
        shape = (len(block.replicas), len(block.frames), n)
        yield Block(block, np.broadcast_to(folds % FOLDS, shape).reshape(-1, n))


def _observations(source: Source, region: Region, resolution: float, rng: np.random.Generator) -> Observations:
    system = source.system
    if system.observed:
        return choice.estimator_for(system).observations(system, source.trajectory, region)
    state = trajectories.flat(trajectories.read(source.trajectory, region))
    if not all(np.isfinite(values).all() for values in state):
        raise EprflowError("the snapshots hold NaN or infinite values")
    state = state.replace(x=state.x + np.float32(resolution) * rng.standard_normal(state.x.shape, np.float32))
    return Observations(state, drift_of(system, state))


def _padded(values: np.ndarray, batch: Batch) -> np.ndarray:
    """Fill up an array on (sample, particle, ...) with zeros, to the size of the batch's output."""
    padded = np.zeros((*batch.weight.shape, *values.shape[2:]), np.float32)
    padded[: len(values), : values.shape[1]] = np.nan_to_num(values)
    return padded


def _quadratics(
    model: Model, velocity: Velocity, source: Source, resolution: float, snapshots: int, rng: np.random.Generator
) -> dict[str, Quadratic]:
    """Measure each variable's loss around the weights of `velocity`, at one resolution."""
    system, region = source.system, trajectories.thinned(source.region, snapshots)
    blurs = min(snapshots // region.size, MOST_BLURS) if resolution else 1
    share = PRODUCT_SAMPLE / min(blurs * region.size * system.n_particles, SAMPLE)
    quadratics = {name: Quadratic(len(velocity.last_layer)) for name in system.learned}
    for block in list(_blocks(source, region)) * blurs:
        state, observed = _observations(source, block.region, resolution, rng)
        in_fold = (block.folds[..., None] == np.arange(FOLDS)) & is_present(state.x)[..., None]
        for samples, particles, batch in pieces(model, system, state, resolution, CHUNK, Probes(rng)):
            where = np.ix_(samples, particles)
            membership = np.moveaxis(_padded(in_fold[where], batch), -1, 0)
            rates = State(**{name: _padded(observed[name][where], batch) for name in system.learned})
            normal = batch.state.map(lambda part: rng.standard_normal(part.shape, np.float32))
            order = rng.permutation(batch.weight.size)
            picked = np.unravel_index(order[: math.ceil(share * len(order))], batch.weight.shape)
            results = _gradients_and_features(velocity, model.system, batch, rates, normal, membership, picked)
            for name, quadratic in quadratics.items():
                gradients, features = (np.asarray(result[name]) for result in results)
                quadratic.add_gradients(gradients, membership.sum((1, 2)))
                quadratic.add_features(features, membership[:, picked[0], picked[1]] > 0)
    return quadratics


def _levels(model: Model, resolutions: Sequence[float] | None) -> list[float]:
    """Return the resolutions to solve for, in rising order. A model of sharp positions has only 0."""
    if resolutions:
        return sorted({model.condition(float(resolution)) for resolution in resolutions})
    if not (known := model.card["resolution"]):
        return [0.0]
    steps = math.ceil(math.log(known[-1] / known[0], RESOLUTION_STEP))
    return np.geomspace(known[0], known[-1], steps + 1).tolist()


def refit_network(
    model: Model,
    trajectory: xr.Dataset,
    region: Region,
    gap: float,
    resolutions: Sequence[float] | None = None,
    snapshots: int | None = None,
    seed: int = 0,
    **extra: Any,
) -> Model:
    """Return a copy of a network whose last layer is solved afresh for one case.

    Parameters
    ----------
    model
        The trained network, which is left as it is. It may have been refitted before.
    trajectory, region
        The case, and its training snapshots. No other snapshot is read.
    gap
        The share of a single replica's frames that must lie between the training frames and any that are scored.
    resolutions, snapshots, seed
        These are as for `eprflow.refit`.
    extra
        Code for the system to run, such as `user_drift`.

    Returns
    -------
    A model for the case's v0, and for the span of `resolutions`. Its card has the signatures of the snapshots that
    either the training or the refit saw, and the entry `refit` with the ridges that were chosen.
    """
    if "training_marks" not in model.card:
        raise EprflowError(
            "the model keeps no signatures of its training snapshots, so they could not be held apart from those that"
            " a refit is scored on: fit a new model"
        )
    system, levels = system_for(model, trajectory, **extra), _levels(model, resolutions)
    is_paired = choice.estimator_for(system).paired
    source = Source(system, trajectory, Region(region.replicas, region.frames[:-1]) if is_paired else region)
    if not source.region.size:
        raise EprflowError("no snapshot is left to refit on: give more replicas or frames, or hold out fewer")
    refitted = model.prepared_for_refit()
    if (weights := len(refitted.velocity.last_layer)) > MOST_WEIGHTS:
        raise EprflowError(
            f"the model's last layer has {weights} weights, but a refit solves for at most {MOST_WEIGHTS}:"
            " train on from this model with training.start_from"
        )

    snapshots = snapshots or math.ceil(SAMPLE / system.n_particles)
    layers, ridges, progress = [], [], Progress("refit", len(levels))
    for number, level in enumerate(levels):
        velocity, rng = refitted.velocity_at(level), np.random.default_rng([seed, number])
        quadratics = _quadratics(refitted, velocity, source, level, snapshots, rng)
        solutions = {name: quadratic.solve() for name, quadratic in quadratics.items()}
        layers.append(np.asarray(velocity.last_layer) + sum(change for change, _ in solutions.values()))
        ridges.append({name: ridge for name, (_, ridge) in solutions.items()})
        progress.update(number + 1)

    refitted.card |= {
        "refit": {"resolutions": levels, "ridges": ridges, "seed": seed} | trajectories.describe(trajectory, region),
        "v0": [system.v0, system.v0],
        "resolution": sorted({levels[0], levels[-1]}) if model.card["resolution"] else [],
        "neighbourhoods": familiarity.survey(system, trajectory, region).tolist(),
    }
    refitted.card |= signatures.joined(model.card, signatures.for_card([(trajectory, region)], gap))
    refitted.set_last_layers(np.stack(layers))
    if "balance" in model.card:
        balance.impose(refitted, [source], model.card["training"]["balance_snapshots"], seed)
    return refitted
