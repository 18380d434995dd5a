"""The loss on fixed batches of held-out and of training snapshots. It is only recorded; nothing is chosen by it."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from eprflow.config.stages import Training
from eprflow.learning.data import Source, Stream
from eprflow.learning.losses import Example
from eprflow.models.model import Model

POINTS = 6
FEWEST, MOST = 8, 96  # batches on each side
STEPS_PER_BATCH = 50  # which keeps the cost below a tenth of the training's
BUFFER_MB = 32


def side_stream(model: Model, sources: Sequence[Source], settings: Training, seed: int) -> Stream:
    """One to draw a few fixed batches from."""
    small = settings.model_copy(update={"buffer_mb": min(settings.buffer_mb, BUFFER_MB), "resample_every": 0})
    return Stream(sources, model.network, small, seed)


class Monitor:
    def __init__(
        self, model: Model, seen: Sequence[Source], unseen: Sequence[Source], settings: Training, seed: int
    ) -> None:
        count, self.steps = min(max(settings.steps // STEPS_PER_BATCH, FEWEST), MOST), settings.steps
        self.batches: dict[str, list[Example]] = {}
        for name, sources in {"held_out": unseen, "seen": seen}.items():
            stream = side_stream(model, sources, settings, seed + 1)
            if not stream.paired or len(sources[0].region.frames) > 1:
                self.batches[name] = [stream.example(number) for number in range(count)]

    def is_due(self, before: float, after: float) -> bool:
        """Whether a step between these positions on the schedule ends one of its stretches."""
        return after * POINTS // self.steps > before * POINTS // self.steps

    def losses(self, loss: Callable[[Example], Any]) -> dict[str, float]:
        """The batches stay the same, so the error is mostly an offset that all points of a curve share."""
        found: dict[str, float] = {}
        for name, batches in self.batches.items():
            values = np.array([loss(batch) for batch in batches], float)
            found |= {f"{name}_loss": values.mean(), f"{name}_stderr": values.std(ddof=1) / math.sqrt(len(values))}
        return found
