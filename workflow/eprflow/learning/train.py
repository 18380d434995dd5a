"""The training loop of a network."""

import functools
import math
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import xarray as xr

from eprflow.config import stages
from eprflow.errors import EprflowError
from eprflow.estimates import Estimate
from eprflow.estimators import choice
from eprflow.learning import balance, validation
from eprflow.learning.data import Source, Stream
from eprflow.learning.fitting import Fit, fit_model
from eprflow.learning.optimiser import stacked_like, unstacked
from eprflow.learning.step import devices_for, make_step
from eprflow.models import familiarity, signatures
from eprflow.models.model import Model, Velocity, load_network, named_arrays, with_arrays
from eprflow.models.saved import card_for
from eprflow.progress import Progress
from eprflow.storage import trajectories
from eprflow.storage.atomic import fingerprint, read_card
from eprflow.storage.trajectories import Region
from eprflow.storage.workspace import Workspace

CURVE = ["loss", "held_out_loss", "held_out_stderr", "seen_loss", "seen_stderr"]  # the columns of losses.csv
VALIDATION = ["validation_loss", "validation_stderr"]  # the columns that early stopping adds
SPEED_SAMPLE = 200_000  # particle-frames, from which the size of v is guessed
LEAST_SIGNAL = 0.1  # the least share of an observed rate of change that is taken for v; the rest may be noise
DIVERGED = 1e4  # a loss that has grown by this factor

train = fit_model  # the name under which tests/release/record.py finds it in every release


class Record(NamedTuple):
    """The record of one step. Checkpoints store the fields in this order; version 1 had only the first four."""

    loss: float
    held_out_loss: float = math.nan
    seconds: float = 0.0  # spent so far
    idle: float = 0.0  # the seconds spent waiting for data
    held_out_stderr: float = math.nan
    seen_loss: float = math.nan
    seen_stderr: float = math.nan
    validation_loss: float = math.nan
    validation_stderr: float = math.nan


def untrained(stores: Sequence[xr.Dataset], architecture: stages.Model, settings: stages.Training, seed: int) -> Model:
    """Return a fresh network for the physics of `stores`."""
    speeds = [store.attrs["v0"] for store in stores]
    card = card_for(stores[-1].attrs, architecture.model_dump()) | {
        "training": settings.model_dump(),
        "seed": seed,
        "v0": [min(speeds), max(speeds)],
        "resolution": list(settings.resolution),
    }
    if trajectories.system_of(stores[-1]).bonds is not None:
        card["needs_bonds"] = True
    return Model(card, seed)


def _architecture(fit: Fit) -> stages.Model:
    """Return the section `model`. If that says nothing, a model has the network of the one that it starts from."""
    if fit.start is None or fit.settings.model_fields_set:
        return fit.settings
    return stages.Model(**read_card(fit.start)["model"])


def train_network(fit: Fit, **extra: Any) -> None:
    """Train a network, resuming from a checkpoint if there is one, and write its folder. `extra` goes to its system."""
    training = fit.training
    stores = [_with_speeds(store, trajectories.split(store, fit.split)[0]) for store in fit.stores]
    model = untrained(stores, _architecture(fit), training, fit.seed)
    stores = list(trajectories.instructive(stores))
    cases = [Source(trajectories.system_of(store, **extra), store, trajectories.everything(store)) for store in stores]
    seen, held_out = _divided(cases, [trajectories.split(store, fit.split) for store in stores])
    not_held_out, validator = [(source.trajectory, source.region) for source in seen], None
    if training.validation:
        parts = [trajectories.for_validation(source.region, training.validation) for source in seen]
        seen, for_validation = _divided(cases, parts)
        validator = validation.Validator(model.network, for_validation, training, fit.seed)
    stream = Stream(seen, model.network, training, fit.seed)
    monitor = validation.Monitor(model.network, seen, held_out, training, fit.seed)
    system, typical = cases[-1].system, stream.typical()
    model.velocity = Velocity(tuple(network.calibrated(system, typical) for network in model.velocity.networks))
    if fit.start is not None:
        _take_weights(model, fit.start)

    key = fingerprint(model.card, fit.split.model_dump(), [store.attrs.get("fingerprint") for store in stores])
    workspace = Workspace(fit.path, key, fit.checkpoint_seconds)
    records = _descend(model, stream, monitor, validator, workspace, f"train {fit.path.name}")
    if training.balance_snapshots:
        balance.impose(model, seen, training.balance_snapshots, fit.seed)
    model.card |= _history(seen, records, training) | signatures.for_card(not_held_out, fit.split.gap)
    steps = pd.RangeIndex(1, len(records) + 1, name="step")
    model.losses = pd.DataFrame(records, steps)[CURVE + VALIDATION if validator else CURVE]
    model.save(workspace.draft)
    workspace.publish()


def _descend(
    model: Model,
    stream: Stream,
    monitor: validation.Monitor,
    validator: validation.Validator | None,
    workspace: Workspace,
    title: str,
) -> list[Record]:
    """Take the steps, and leave in the model the averaged weights of the last step, or of the best validated one."""
    training = stream.settings
    learner, step, loss_of = make_step(model.velocity, stream.sources[-1].system, training)
    records: list[Record] = []
    best = {"chosen": learner.average} if validator else {}  # checkpoints hold the best weights under this name
    if restored := workspace.restored:
        best, learner = (stacked_like(tree, with_arrays(unstacked(tree), restored)) for tree in (best, learner))
        records = [Record(*row) for row in restored["rows"].tolist()]
        stream.restore(len(records), restored)
    example = stream.example(len(records), again=bool(records))
    step(learner, example, np.float32(0))[1].block_until_ready()  # compile before the clock starts

    def position() -> float:
        if training.seconds and records:
            return training.steps * records[-1].seconds / training.seconds
        return len(records)

    progress, validated = Progress(title, training.steps, position()), list(_validated(records).values())
    while (before := position()) < training.steps and not validation.overfits(validated):
        started = time.perf_counter()
        learner, loss = step(learner, example, np.float32(before + 0.5))
        dispatched = time.perf_counter()
        example = stream.example(len(records) + 1)  # while the device works
        waited = time.perf_counter() - dispatched if loss.is_ready() else 0.0
        last = records[-1] if records else Record(math.nan)
        records.append(Record(float(loss), math.nan, last.seconds + time.perf_counter() - started, last.idle + waited))
        _require_sane(records, training)

        averaged_loss = functools.partial(loss_of, learner.average)
        if monitor.is_due(before, position()):
            records[-1] = records[-1]._replace(**monitor.losses(averaged_loss))
        if validator and validator.is_due(before, position()):
            validated.append(validator.measure(averaged_loss))
            records[-1] = records[-1]._replace(**dict(zip(VALIDATION, validated[-1], strict=True)))
            if validation.best(validated) == len(validated) - 1:
                best = {"chosen": learner.average}
        if workspace.due:
            arrays = named_arrays(unstacked(learner)) | named_arrays(unstacked(best)) | stream.resampled()
            workspace.save(len(records), rows=np.array(records), **arrays)
        progress.update(position(), f"loss {np.mean([record.loss for record in records[-100:]]):.4g}")

    if not all(np.isfinite(array).all() for array in named_arrays(learner.average).values()):
        raise _diverged(len(records), "the weights are NaN", training)
    model.velocity = eqx.combine(jax.device_put(best.get("chosen", learner.average).apart()), model.velocity)
    return records


def _validated(records: Sequence[Record]) -> dict[int, Estimate]:
    """Return the validation losses by step."""
    losses = (Estimate(record.validation_loss, record.validation_stderr) for record in records)
    return {step: loss for step, loss in enumerate(losses, 1) if math.isfinite(loss.value)}


def _divided(cases: Sequence[Source], regions: Sequence[tuple[Region, Region]]) -> list[list[Source]]:
    """Return the sources for the first region of each case, and those for the second."""
    return [[case._replace(region=pair[side]) for case, pair in zip(cases, regions, strict=True)] for side in (0, 1)]


def _with_speeds(trajectory: xr.Dataset, region: Region) -> xr.Dataset:
    """Give an observed system the attribute `speeds`, the rough size of v, which scales the network's output."""
    system = trajectories.system_of(trajectory)
    if not system.observed:
        return trajectory
    estimator, ahead = choice.estimator_for(system), min(2, len(region.frames) - 1)
    starts = Region(region.replicas, region.frames[: len(region.frames) - ahead])
    starts = trajectories.thinned(starts, max(SPEED_SAMPLE // system.n_particles, 1))
    now, later = (estimator.observations(system, trajectory, starts.later(n)).observed for n in (0, ahead // 2))
    speeds = []
    for variable in system.learned_variables:
        # Whatever lasts from one frame to the next is not noise.
        products = (now[variable.name] * other[variable.name] for other in (now, later))
        usable = (values[np.isfinite(values)] for values in products)
        whole, lasting = (math.sqrt(max(float(values.mean()), 0)) if values.size else 0.0 for values in usable)
        length = system.radius if variable.name == "x" else variable.probe_length
        speeds.append(max(LEAST_SIGNAL * whole, lasting / 2) or float(np.mean(variable.diffusion)) / length)
    return trajectory.assign_attrs(speeds=speeds)


def _take_weights(model: Model, folder: str | Path) -> None:
    earlier = load_network(folder)
    if "refit" in earlier.card:
        raise EprflowError(
            f"training.start_from: {folder} is a refitted model; name the model that it was refitted from"
        )
    if "balance" in earlier.card:  # that correction belongs to the old weights and the old steady state
        earlier.set_balance([])
    ours, theirs = (stages.Model(**each.card["model"]).model_dump() for each in (model, earlier))
    differences = [f"model.{key} = {theirs.get(key, 0)}" for key in ours | theirs if ours.get(key) != theirs.get(key)]
    arrays = earlier.arrays
    layouts = [(each.system.dimension, jax.tree.map(np.shape, each.arrays)) for each in (model, earlier)]
    if differences or layouts[0] != layouts[1]:
        cause = f"has {', '.join(differences)}" if differences else "is for another kind of system"
        raise EprflowError(f"training.start_from: the model {folder} {cause}, so its weights do not fit")
    model.velocity = with_arrays(model.velocity, arrays)
    model.card["started_from"] = fingerprint([array.tobytes().hex() for array in arrays.values()])


def _diverged(step: int, symptom: str, training: stages.Training) -> EprflowError:
    return EprflowError(
        f"training diverged at step {step}: {symptom}. Lower training.learning_rate (now {training.learning_rate:g})"
    )


def _require_sane(records: list[Record], training: stages.Training) -> None:
    # Losses are of order one or below, unless that of the untrained network is larger.
    recent = float(np.median([record.loss for record in records[-9:]]))
    if not math.isfinite(records[-1].loss) or recent > DIVERGED * (1 + abs(records[0].loss)):
        raise _diverged(len(records), f"the loss is {records[-1].loss:.3g}", training)


def _history(sources: Sequence[Source], records: list[Record], training: stages.Training) -> dict[str, Any]:
    """Return what the model's card says of its training."""
    run = {
        "steps": len(records),
        "seconds": records[-1].seconds,
        "seconds_waiting_for_data": records[-1].idle,
        "devices": len(devices_for(training.batch)),
    }
    if validated := _validated(records):
        run["chosen_step"] = list(validated)[validation.best(list(validated.values()))]
    return {
        "trained_on": [trajectories.describe(source.trajectory, source.region) for source in sources],
        "neighbourhoods": np.sum([familiarity.survey(*source) for source in sources], 0).tolist(),
        "run": run,
    }
