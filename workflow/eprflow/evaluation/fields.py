"""From snapshots and a network to each particle's current velocity and entropy production rates."""

import math
from collections.abc import Callable, Iterator

import jax
import numpy as np

from eprflow.config.stages import Evaluation
from eprflow.models import patches
from eprflow.models.batch import Batch
from eprflow.models.divergence import Colours, probed_apart
from eprflow.models.model import Model, Velocity
from eprflow.models.programs import compiled
from eprflow.models.soft_modes import Probes, Slopes
from eprflow.physics.geometry import is_present
from eprflow.physics.snapshots import drift_of
from eprflow.physics.state import State
from eprflow.physics.systems.base import System

Fields = dict[str, np.ndarray]


# The numbers of colours of the fast divergence: for the network, and for the soft modes, which reach much further.
USUAL, CAREFUL = (9, 64), (25, 512)
REFITTED_SOLID = (25, 1024)  # the bands that a refit adds reach further still
IN_SPACE = (64, 0)  # in 3D a particle has about three times as many neighbours, and there are no soft modes
USUAL_LAYERS = 3
CAGE, MOSTLY = 6, 0.8  # a frame is solid if this many neighbours surround this share of its particles
CHUNK = Evaluation().chunk
SMALL_GROUP = 1024  # particles in a group of small snapshots, which runs fastest while it fits in the cache


_plain, _probed = compiled(Velocity.__call__), compiled(probed_apart)


@compiled
def _coloured(velocity: Velocity, batch: Batch, colours: dict[str, Colours]) -> tuple[State, State]:
    return velocity(batch), velocity.divergence(batch, colours)


def effort(model: Model, system: System, x: np.ndarray) -> tuple[int, int]:
    """Choose the numbers of colours from one snapshot. Deep networks and solids need more for the same precision."""
    if system.dimension > 2:
        return IN_SPACE
    tables = model.network.neighbours(x[None], system)
    if tables is None or model.card["model"]["layers"] > USUAL_LAYERS:
        return CAREFUL
    counts = np.count_nonzero(tables[0] != np.arange(len(x))[:, None], -1)
    if np.mean(counts >= CAGE) <= MOSTLY:
        return USUAL
    return REFITTED_SOLID if "refit" in model.card else CAREFUL


def _colours(model: Model, batch: Batch, count: int | None, rng: np.random.Generator) -> dict[str, Colours]:
    """Choose which particles to move together: `count` colours with random signs, or by default exact ones."""
    steps = {name: n for name in model.system.learned if (n := model.network.colour_steps(name)) is not None}
    if not steps:
        return {}
    from eprflow.models.colouring import colour, spread  # loads Numba

    def labels(colouring: Callable[[np.ndarray, np.ndarray, int], np.ndarray], argument: int) -> np.ndarray:
        rows = []
        for x, table, wanted in zip(batch.x, batch.links, map(np.flatnonzero, batch.weight), strict=True):
            # Sweeping across the box packs colours more tightly than a random order does.
            rows.append(colouring(table, wanted[np.argsort(x[wanted, 0], kind="stable")], argument))
        return np.stack(rows)

    if count is None:
        return {name: Colours(labels(colour, n), np.ones(batch.x.shape, np.float32)) for name, n in steps.items()}
    signs = rng.choice([-1, 1], batch.x.shape).astype(np.float32)
    return dict.fromkeys(steps, Colours(labels(spread, count), signs))


def _blurred(x: np.ndarray, resolution: float, seed: int, first: int) -> np.ndarray:
    """Add Gaussian noise to the positions. A sample's noise depends only on the seed and the sample's number."""
    if not resolution:
        return x
    generators = (np.random.default_rng([seed, 0, first + number]) for number in range(len(x)))
    return x + np.float32(resolution) * np.stack([rng.standard_normal(x.shape[1:], np.float32) for rng in generators])


def pieces(
    model: Model, system: System, state: State, condition: float, chunk: int, slopes: Slopes
) -> Iterator[tuple[np.ndarray, np.ndarray, Batch]]:
    """Yield batches that cover `state`, each with the numbers of the samples and particles that it predicts."""
    samples, n, _ = state.x.shape
    network = model.network

    def whole(part: State) -> Batch:
        waves = network.waves(system, part, condition, slopes)
        return patches.whole(network, system, part, system.v0, condition, waves=waves)

    if network.halo is not None and n > 1.5 * chunk:
        for sample in range(samples):
            for core, batch in patches.patches(whole(state.at(slice(sample, sample + 1))), network.halo, chunk):
                yield np.array([sample]), core, batch
        return
    # Groups are a power of two in size, and the last is filled up, so that few shapes are compiled.
    group = min(max(min(chunk, SMALL_GROUP) // n, 1), 2 ** math.ceil(math.log2(samples)))
    for first in range(0, samples, group):
        members = np.arange(first, min(first + group, samples))
        yield members, np.arange(n), whole(state.at(np.resize(members, group)))


def compute_fields(
    model: Model,
    system: System,
    state: State,
    resolution: float = 0.0,
    divergence: str | None = "exact",
    seed: int = 0,
    first: int = 0,
    chunk: int = CHUNK,
) -> Fields:
    """Evaluate a network on snapshots in memory.

    Parameters
    ----------
    model, system, state
        The network, and the snapshots on (sample, particle, axis) with their system.
    resolution, divergence, seed
        These are as for `eprflow.evaluate`.
    first
        The number of the first sample in its store, on which the random numbers depend.
    chunk
        The number of particles that are evaluated at once. Larger frames are cut into patches with exact halos.

    Returns
    -------
    The variables of `fields.zarr`, on (sample, particle[, axis]). They are NaN for absent particles.
    """
    condition, rng = model.condition(resolution), np.random.default_rng([seed, 1, first])
    velocity = model.velocity_at(condition)
    blurred = state.replace(x=_blurred(state.x, resolution, seed, first))
    v = State(**{name: np.zeros(state[name].shape, np.float32) for name in system.learned})
    div = v.map(lambda part: np.zeros(part.shape[:2], np.float32))
    count, wave_count = effort(model, system, blurred.x[0]) if divergence == "fast" else (None, 0)
    slopes: Slopes = None
    if divergence:
        slopes = "exact" if divergence == "exact" else Probes(rng, wave_count)
    for samples, particles, batch in pieces(model, system, blurred, condition, chunk, slopes):
        if divergence is None:
            result = _plain(velocity, batch)
        elif divergence == "probe":
            normal = batch.state.map(lambda part: rng.standard_normal(part.shape, np.float32))
            result = _probed(velocity, model.system, batch, normal)
        else:
            result = _coloured(velocity, batch, _colours(model, batch, count, rng))
        for target, values in zip([*v, *div], jax.tree.leaves(result), strict=False):
            target[samples[:, None], particles] = np.asarray(values)[: len(samples), : len(particles)]
    for part in (*v, *div):
        part[~is_present(state.x)] = np.nan
    return _entropy_production(system, state, v, div if divergence else None)


def _entropy_production(system: System, state: State, v: State, divergence: State | None) -> Fields:
    """Return the total EPR v·D⁻¹v, the system's ∇·v and the medium's b·D⁻¹v (the paper's Eq. 15), and their parts."""
    fields: Fields = {}
    drift = drift_of(system, state) if system.complete and system.knows_learned_drift else None
    for variable in system.learned_variables:
        name = variable.name
        fields[f"v_{name}"] = v[name]
        fields[f"epr_total_{name}"] = variable.dot(v[name], v[name])
        if divergence is not None:
            fields[f"div_v_{name}"] = divergence[name]
        if drift is not None:
            fields[f"epr_medium_{name}"] = variable.dot(v[name], drift[name])
    for total, part in {"epr_total": "epr_total", "epr_system": "div_v", "epr_medium": "epr_medium"}.items():
        if system.complete and f"{part}_{system.learned[0]}" in fields:  # a sum appears only where all its parts do
            fields[total] = np.sum([fields[f"{part}_{name}"] for name in system.learned], axis=0)
    return {name: values.astype(np.float32, copy=False) for name, values in fields.items()}
