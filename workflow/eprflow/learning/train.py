"""The training loop."""

import math
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd
import xarray as xr

from eprflow.config import stages
from eprflow.errors import EprflowError
from eprflow.learning.data import Source, Stream
from eprflow.learning.step import devices_for, make_step
from eprflow.models import familiarity
from eprflow.models.model import Model, Velocity, named_arrays, with_arrays
from eprflow.progress import Progress
from eprflow.storage import trajectories
from eprflow.storage.atomic import fingerprint
from eprflow.storage.workspace import Workspace

MONITOR_POINTS, MONITOR_BATCHES = 12, 8  # the held-out curve is only recorded; nothing is chosen by it


def untrained(stores: Sequence[xr.Dataset], architecture: stages.Model, settings: stages.Training, seed: int) -> Model:
    """A fresh model for the physics of `stores`."""
    speeds = [store.attrs["v0"] for store in stores]
    card: dict[str, Any] = {
        "physics": trajectories.inherited(stores[-1].attrs),
        "model": architecture.model_dump(),
        "training": settings.model_dump(),
        "seed": seed,
        "v0": [min(speeds), max(speeds)],
        "resolution": list(settings.resolution),
    }
    for label in ("experiment", "case", "seed", "resolution", "format_version", "eprflow_version"):
        card["physics"].pop(label, None)
    return Model(card, seed)


def train(
    stores: Sequence[xr.Dataset],
    split: stages.Split,
    architecture: stages.Model,
    settings: stages.Training,
    seed: int,
    path: str | Path,
    checkpoint_seconds: float = 60.0,
    **extra: Any,
) -> None:
    """Fit one model to the training part of `stores` and write its folder. `extra` goes to `system_of`."""
    model = untrained(stores, architecture, settings, seed)
    stores = trajectories.instructive(stores)
    systems, regions = (
        [trajectories.system_of(s, **extra) for s in stores],
        [trajectories.split(s, split) for s in stores],
    )
    seen, unseen = (
        [Source(*of) for of in zip(systems, stores, part, strict=True)] for part in zip(*regions, strict=True)
    )
    stream = Stream(seen, model.network, settings, seed)
    small = settings.model_copy(update={"buffer_mb": min(settings.buffer_mb, 32), "resample_every": 0})
    usable = not stream.paired or len(unseen[0].region.frames) > 1
    monitor = [*map(Stream(unseen, model.network, small, seed).example, range(MONITOR_BATCHES * usable))]
    typical = stream.typical()
    model.velocity = Velocity(tuple(network.calibrated(typical) for network in model.velocity.networks))

    key = fingerprint(model.card, split.model_dump(), [store.attrs["fingerprint"] for store in stores])
    workspace = Workspace(path, key, checkpoint_seconds)
    learner, step = make_step(model.velocity, systems[-1], settings)
    rows: list[list[float]] = []  # per step: loss, held-out loss, seconds spent, and those waiting for data
    if workspace.restored:
        learner, rows = with_arrays(learner, workspace.restored), workspace.restored["rows"].tolist()
        stream.restore(len(rows), workspace.restored)
    example = stream.example(len(rows), again=bool(rows))
    step(learner, example, np.float32(0))[1].block_until_ready()  # compile before the clock starts

    def position() -> float:
        if settings.seconds and rows:
            return settings.steps * rows[-1][2] / settings.seconds
        return len(rows)

    progress = Progress(f"train {Path(path).name}", settings.steps, position())
    while (before := position()) < settings.steps:
        started = time.perf_counter()
        learner, loss = step(learner, example, np.float32(before + 0.5))
        dispatched = time.perf_counter()
        example = stream.example(len(rows) + 1)  # while the device works
        waited = time.perf_counter() - dispatched if loss.is_ready() else 0.0
        spent, idle = rows[-1][2:] if rows else (0.0, 0.0)
        rows.append([float(loss), math.nan, spent + time.perf_counter() - started, idle + waited])
        _require_sane(rows, settings)
        if monitor and position() * MONITOR_POINTS // settings.steps > before * MONITOR_POINTS // settings.steps:
            averaged = learner._replace(weights=learner.average)
            rows[-1][1] = float(np.mean([step(averaged, e, np.float32(0))[1] for e in monitor]))
        if workspace.due:
            workspace.save(len(rows), rows=np.array(rows), **named_arrays(learner), **stream.resampled())
        progress.update(position(), f"loss {np.mean([row[0] for row in rows[-100:]]):.4g}")

    if not all(np.isfinite(array).all() for array in named_arrays(learner.average).values()):
        raise _diverged(len(rows), "the weights are NaN", settings)
    model.velocity = eqx.combine(learner.average, model.velocity)
    model.card |= _record(seen, rows, settings)
    model.save(workspace.draft)
    curve = pd.DataFrame([row[:2] for row in rows], columns=["loss", "held_out_loss"])
    curve.set_axis(curve.index + 1).to_csv(workspace.draft / "losses.csv", index_label="step")
    workspace.publish()


def _diverged(step: int, symptom: str, settings: stages.Training) -> EprflowError:
    return EprflowError(
        f"training diverged at step {step}: {symptom}. Lower training.learning_rate (now {settings.learning_rate:g})"
    )


def _require_sane(rows: list[list[float]], settings: stages.Training) -> None:
    # Losses are of order one or below, unless the first, of the untrained network, says otherwise.
    recent = float(np.median([row[0] for row in rows[-9:]]))
    if not math.isfinite(rows[-1][0]) or recent > 1e4 * (1 + abs(rows[0][0])):
        raise _diverged(len(rows), f"the loss is {rows[-1][0]:.3g}", settings)


def _record(sources: Sequence[Source], rows: list[list[float]], settings: stages.Training) -> Mapping[str, Any]:
    counts = sum(familiarity.survey(system, store, region) for system, store, region in sources)
    return {
        "trained_on": [trajectories.describe(source.trajectory, source.region) for source in sources],
        "neighbourhoods": np.asarray(counts).tolist(),
        "run": {
            "steps": len(rows),
            "seconds": rows[-1][2],
            "seconds_waiting_for_data": rows[-1][3],
            "devices": len(devices_for(settings.batch)),
        },
    }
