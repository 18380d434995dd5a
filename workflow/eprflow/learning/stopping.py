"""Choosing when to stop, on a part of the training data that no step is taken on. Held-out data play no part."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from eprflow.config.stages import Training
from eprflow.learning.data import Source
from eprflow.learning.losses import Example
from eprflow.learning.monitor import side_stream
from eprflow.models.model import Model

GROWTH = 1.4  # from one look to the next, since short data are overfitted within tens of steps
FIRST = 4  # steps, from which on it looks that often; it also looks at the untrained network
FEWEST, MOST = 8, 48  # batches
CLEAR = 2  # standard errors
PATIENCE = 3  # looks in a row that are clearly worse than the best


class Look(NamedTuple):
    loss: float
    stderr: float


class Stopping:
    def __init__(self, model: Model, sources: Sequence[Source], settings: Training, seed: int) -> None:
        stream, self.steps = side_stream(model, sources, settings, seed + 2), settings.steps
        self.distinct = sum(source.region.size for source in sources) / stream.snapshots_per_step
        count = min(max(math.ceil(2 * self.distinct), FEWEST), MOST)
        self.batches = [stream.example(number) for number in range(count)]

    def is_due(self, before: float, after: float) -> bool:
        """Whether to look after a step between these positions on the schedule. The last look is at the end."""

        def looks_left(position: float) -> int:
            return math.ceil(math.log(self.steps / max(position, FIRST), GROWTH) - 1e-9)

        return not before or after >= self.steps or looks_left(after) < looks_left(before)

    def look(self, loss: Callable[[Example], Any]) -> Look:
        """The batches are drawn from a limited number of snapshots, and both add to the error."""
        values = np.array([loss(batch) for batch in self.batches], float)
        return Look(values.mean(), values.std(ddof=1) * math.sqrt(1 / len(values) + 1 / self.distinct))


def best(looks: Sequence[Look]) -> int:
    """The least loss of those that clearly beat v = 0; or else the first, of the untrained network."""
    clear = [number for number, look in enumerate(looks) if look.loss + CLEAR * look.stderr < 0]
    return min(clear, key=lambda number: looks[number].loss, default=0)


def overfits(looks: Sequence[Look]) -> bool:
    if len(looks) <= PATIENCE:
        return False
    chosen = looks[best(looks)]
    return all(look.loss - chosen.loss > CLEAR * max(look.stderr, chosen.stderr) for look in looks[-PATIENCE:])
