"""Losses on fixed batches: a monitor that only records them, and early stopping on a part of the training data."""

import math
from collections.abc import Callable, Sequence
from typing import SupportsFloat

import numpy as np

from eprflow.config.stages import Training
from eprflow.estimates import Estimate
from eprflow.learning.data import Source, Stream
from eprflow.learning.losses import Example
from eprflow.models.networks.base import Network

Loss = Callable[[Example], SupportsFloat]

BUFFER_MB = 32
FEWEST_BATCHES, MOST_MONITORED, MOST_VALIDATED = 8, 96, 48
MONITORED_POINTS = 6
STEPS_PER_BATCH = 50  # this keeps the cost of the monitor below a tenth of the training's
GROWTH = 1.4  # from one validation step to the next, since short data are overfitted within tens of steps
FIRST = 4  # the step from which validation is that frequent; the untrained network is validated too
CLEAR = 2  # standard errors
PATIENCE = 3  # validation steps in a row that are clearly worse than the best


def _small_stream(network: Network, sources: Sequence[Source], settings: Training, seed: int) -> Stream:
    small = settings.model_copy(update={"buffer_mb": min(settings.buffer_mb, BUFFER_MB), "resample_every": 0})
    return Stream(sources, network, small, seed)


class Monitor:
    """Records the loss on held-out and on training snapshots. Nothing is chosen by it."""

    def __init__(
        self, network: Network, seen: Sequence[Source], held_out: Sequence[Source], settings: Training, seed: int
    ) -> None:
        self.steps = settings.steps
        count = min(max(settings.steps // STEPS_PER_BATCH, FEWEST_BATCHES), MOST_MONITORED)
        self.batches: dict[str, list[Example]] = {}
        for name, sources in {"held_out": held_out, "seen": seen}.items():
            stream = _small_stream(network, sources, settings, seed + 1)
            if len(sources[0].region.frames) > stream.frames_ahead:
                self.batches[name] = [stream.example(number) for number in range(count)]

    def is_due(self, before: float, after: float) -> bool:
        """Whether a point of the curve lies between these two positions on the schedule."""
        return after * MONITORED_POINTS // self.steps > before * MONITORED_POINTS // self.steps

    def losses(self, loss: Loss) -> dict[str, float]:
        """Return columns of `losses.csv`. The batches stay the same, so all points share most of their error."""
        columns: dict[str, float] = {}
        for name, batches in self.batches.items():
            values = np.array([loss(batch) for batch in batches], float)
            columns |= {f"{name}_loss": values.mean(), f"{name}_stderr": values.std(ddof=1) / math.sqrt(len(values))}
        return columns


class Validator:
    """Measures the loss on training snapshots that no step is taken on. Held-out data play no part in stopping."""

    def __init__(self, network: Network, sources: Sequence[Source], settings: Training, seed: int) -> None:
        stream, self.steps = _small_stream(network, sources, settings, seed + 2), settings.steps
        self.distinct_batches = sum(source.region.size for source in sources) / stream.snapshots_per_step
        count = min(max(math.ceil(2 * self.distinct_batches), FEWEST_BATCHES), MOST_VALIDATED)
        self.batches = [stream.example(number) for number in range(count)]

    def is_due(self, before: float, after: float) -> bool:
        """Whether to validate after a step between these positions on the schedule. The last step is validated."""

        def remaining(position: float) -> int:
            return math.ceil(math.log(self.steps / max(position, FIRST), GROWTH) - 1e-9)

        return not before or after >= self.steps or remaining(after) < remaining(before)

    def measure(self, loss: Loss) -> Estimate:
        """Return the loss. Both the number of batches and the number of snapshots limit its precision."""
        values = np.array([loss(batch) for batch in self.batches], float)
        return Estimate(values.mean(), values.std(ddof=1) * math.sqrt(1 / len(values) + 1 / self.distinct_batches))


def best(losses: Sequence[Estimate]) -> int:
    """Return the place of the least loss that clearly beats v = 0, or else 0 for the untrained network."""
    clear = [number for number, loss in enumerate(losses) if loss.value + CLEAR * loss.stderr < 0]
    return min(clear, key=lambda number: losses[number].value, default=0)


def overfits(losses: Sequence[Estimate]) -> bool:
    """Whether the last few validation losses are all clearly worse than the best."""
    if len(losses) <= PATIENCE:
        return False
    least = losses[best(losses)]
    return all(loss.value - least.value > CLEAR * max(loss.stderr, least.stderr) for loss in losses[-PATIENCE:])
