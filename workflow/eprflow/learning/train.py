"""The training loop."""

import functools
import math
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import xarray as xr

from eprflow.config import stages
from eprflow.errors import EprflowError
from eprflow.learning import balance, scales, stopping
from eprflow.learning.data import Source, Stream
from eprflow.learning.monitor import Monitor
from eprflow.learning.stacks import stacked_like, unstacked
from eprflow.learning.step import devices_for, make_step
from eprflow.models import familiarity, marks
from eprflow.models.model import Model, Velocity, load_network, named_arrays, with_arrays
from eprflow.models.saved import card_for
from eprflow.progress import Progress
from eprflow.storage import trajectories
from eprflow.storage.atomic import fingerprint
from eprflow.storage.workspace import Workspace

CURVE = ["loss", "held_out_loss", "held_out_stderr", "seen_loss", "seen_stderr"]  # the columns of losses.csv
VALIDATION = ["validation_loss", "validation_stderr"]  # and those that choosing when to stop adds


class Row(NamedTuple):
    """The record of one step. Checkpoints store these in this order, and those of version 1 only the first four."""

    loss: float
    held_out_loss: float = math.nan
    seconds: float = 0.0  # spent so far
    idle: float = 0.0  # of those, waiting for data
    held_out_stderr: float = math.nan
    seen_loss: float = math.nan
    seen_stderr: float = math.nan
    validation_loss: float = math.nan
    validation_stderr: float = math.nan


def untrained(stores: Sequence[xr.Dataset], architecture: stages.Model, settings: stages.Training, seed: int) -> Model:
    """A fresh model for the physics of `stores`."""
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


def train(
    stores: Sequence[xr.Dataset],
    split: stages.Split,
    architecture: stages.Model,
    settings: stages.Training,
    seed: int,
    path: str | Path,
    checkpoint_seconds: float = 60.0,
    start: str | Path | None = None,
    **extra: Any,
) -> None:
    """Fit one model to the training part of `stores` and write its folder.

    `start` is the folder of a model whose weights to begin with. `extra` goes to `system_of`.
    """
    stores = [scales.measured(store, trajectories.split(store, split)[0]) for store in stores]
    model = untrained(stores, architecture, settings, seed)
    stores = trajectories.instructive(stores)
    systems, regions = (
        [trajectories.system_of(s, **extra) for s in stores],
        [trajectories.split(s, split) for s in stores],
    )
    seen, unseen = (
        [Source(*of) for of in zip(systems, stores, part, strict=True)] for part in zip(*regions, strict=True)
    )
    judge = None
    if settings.validation:
        seen, apart = _parted(seen, settings.validation)
        judge = stopping.Stopping(model, apart, settings, seed)
    stream = Stream(seen, model.network, settings, seed)
    monitor = Monitor(model, seen, unseen, settings, seed)
    typical = stream.typical()
    model.velocity = Velocity(tuple(network.calibrated(systems[-1], typical) for network in model.velocity.networks))
    if start is not None:
        _take_weights(model, start)

    key = fingerprint(model.card, split.model_dump(), [store.attrs.get("fingerprint") for store in stores])
    workspace = Workspace(path, key, checkpoint_seconds)
    learner, step, loss_of = make_step(model.velocity, systems[-1], settings)
    rows: list[Row] = []
    chosen = {"chosen": learner.average} if judge else {}  # the weights that did best on the validation snapshots
    if workspace.restored:
        chosen, learner = (
            stacked_like(own, with_arrays(unstacked(own), workspace.restored)) for own in (chosen, learner)
        )
        rows = [Row(*row) for row in workspace.restored["rows"].tolist()]
        stream.restore(len(rows), workspace.restored)
    example = stream.example(len(rows), again=bool(rows))
    step(learner, example, np.float32(0))[1].block_until_ready()  # compile before the clock starts

    def position() -> float:
        if settings.seconds and rows:
            return settings.steps * rows[-1].seconds / settings.seconds
        return len(rows)

    progress = Progress(f"train {Path(path).name}", settings.steps, position())
    looks = [stopping.Look(*row[-2:]) for row in rows if math.isfinite(row.validation_loss)]
    while (before := position()) < settings.steps and not stopping.overfits(looks):
        started = time.perf_counter()
        learner, loss = step(learner, example, np.float32(before + 0.5))
        dispatched = time.perf_counter()
        example = stream.example(len(rows) + 1)  # while the device works
        waited = time.perf_counter() - dispatched if loss.is_ready() else 0.0
        last = rows[-1] if rows else Row(math.nan)
        rows.append(Row(float(loss), math.nan, last.seconds + time.perf_counter() - started, last.idle + waited))
        _require_sane(rows, settings)
        if monitor.is_due(before, position()):
            rows[-1] = rows[-1]._replace(**monitor.losses(functools.partial(loss_of, learner.average)))
        if judge and judge.is_due(before, position()):
            looks.append(judge.look(functools.partial(loss_of, learner.average)))
            rows[-1] = rows[-1]._replace(**dict(zip(VALIDATION, looks[-1], strict=True)))
            chosen = {"chosen": learner.average} if stopping.best(looks) == len(looks) - 1 else chosen
        if workspace.due:
            arrays = named_arrays(unstacked(learner)) | named_arrays(unstacked(chosen)) | stream.resampled()
            workspace.save(len(rows), rows=np.array(rows), **arrays)
        progress.update(position(), f"loss {np.mean([row.loss for row in rows[-100:]]):.4g}")

    if not all(np.isfinite(array).all() for array in named_arrays(learner.average).values()):
        raise _diverged(len(rows), "the weights are NaN", settings)
    model.velocity = eqx.combine(jax.device_put(chosen.get("chosen", learner.average).apart()), model.velocity)
    if settings.balance_snapshots and balance.applies(model):
        balance.impose(model, seen, settings.balance_snapshots, seed)
    model.card |= _record(seen, rows, settings)
    model.card |= marks.of_training([(store, own[0]) for store, own in zip(stores, regions, strict=True)], split.gap)
    if looks:
        looked_at = [step for step, row in enumerate(rows, 1) if math.isfinite(row.validation_loss)]
        model.card["run"]["chosen_step"] = looked_at[stopping.best(looks)]
    curve = pd.DataFrame(rows)[CURVE + (VALIDATION if judge else [])]
    model.losses = curve.set_axis(pd.RangeIndex(1, len(curve) + 1, name="step"))
    model.save(workspace.draft)
    workspace.publish()


def _parted(sources: Sequence[Source], share: float) -> tuple[list[Source], list[Source]]:
    """Those to take steps on, and those that say when to stop."""
    parts = [[own._replace(region=part) for part in trajectories.for_validation(own.region, share)] for own in sources]
    return [first for first, _ in parts], [second for _, second in parts]


def _take_weights(model: Model, folder: str | Path) -> None:
    earlier = load_network(folder)
    if "balance" in earlier.card:  # it belongs to the old weights and the old state
        earlier.set_balance([])
    ours, theirs = (stages.Model(**own.card["model"]).model_dump() for own in (model, earlier))
    differences = [f"model.{k} = {theirs.get(k, 0)}" for k in ours | theirs if ours.get(k) != theirs.get(k)]
    arrays = named_arrays(earlier.velocity)
    shapes = [{name: array.shape for name, array in own.items()} for own in (arrays, named_arrays(model.velocity))]
    if differences or shapes[0] != shapes[1]:
        cause = f"has {', '.join(differences)}" if differences else "is for another kind of system"
        raise EprflowError(f"training.start_from: the model {folder} {cause}, so its weights do not fit")
    model.velocity = with_arrays(model.velocity, arrays)
    model.card["started_from"] = fingerprint([array.tobytes().hex() for array in arrays.values()])


def _diverged(step: int, symptom: str, settings: stages.Training) -> EprflowError:
    return EprflowError(
        f"training diverged at step {step}: {symptom}. Lower training.learning_rate (now {settings.learning_rate:g})"
    )


def _require_sane(rows: list[Row], settings: stages.Training) -> None:
    # Losses are of order one or below, unless the first, of the untrained network, says otherwise.
    recent = float(np.median([row.loss for row in rows[-9:]]))
    if not math.isfinite(rows[-1].loss) or recent > 1e4 * (1 + abs(rows[0].loss)):
        raise _diverged(len(rows), f"the loss is {rows[-1].loss:.3g}", settings)


def _record(sources: Sequence[Source], rows: list[Row], settings: stages.Training) -> Mapping[str, Any]:
    counts = sum(familiarity.survey(system, store, region) for system, store, region in sources)
    return {
        "trained_on": [trajectories.describe(source.trajectory, source.region) for source in sources],
        "neighbourhoods": np.asarray(counts).tolist(),
        "run": {
            "steps": len(rows),
            "seconds": rows[-1].seconds,
            "seconds_waiting_for_data": rows[-1].idle,
            "devices": len(devices_for(settings.batch)),
        },
    }
