"""Which particles to nudge together, for the exact divergence and for the fast one. Both run as the same program."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from eprflow.models.batch import Batch
from eprflow.models.divergence import Colours
from eprflow.models.model import Model
from eprflow.physics.systems.base import System


class Effort(NamedTuple):
    """The fast divergence's numbers of colours."""

    local: int
    waves: int  # the soft modes reach much further


USUAL, CAREFUL = Effort(9, 64), Effort(25, 512)
SPATIAL = Effort(64, 0)  # in 3D, a particle has about three times as many neighbours
USUAL_LAYERS = 3
CAGE, MOSTLY = 6, 0.8  # the neighbours of a particle in a solid, and a share of the particles


def effort(model: Model, system: System, x: np.ndarray) -> Effort:
    """Judged by one snapshot. A deep network ties distant particles, and a solid has no bright rim to hide noise."""
    if system.dimension > 2:
        return SPATIAL
    tables = model.network.neighbours(x[None], system)
    if tables is None or model.card["model"]["layers"] > USUAL_LAYERS:
        return CAREFUL
    counts = (tables[0] != np.arange(len(x))[:, None]).sum(-1)
    return CAREFUL if np.mean(counts >= CAGE) > MOSTLY else USUAL


def _labels(batch: Batch, colouring: Callable[[np.ndarray, np.ndarray, int], np.ndarray], argument: int) -> Any:
    rows = []
    for x, table, weight in zip(batch.x, batch.links, batch.weight, strict=True):
        wanted = np.flatnonzero(weight)
        # Sweeping across the box packs colours more tightly than a random order does.
        rows.append(colouring(table, wanted[np.argsort(x[wanted, 0], kind="stable")], argument))
    return np.stack(rows)


def _steps(model: Model) -> dict[str, int]:
    """For each block that takes colours."""
    return {block: n for block in model.system.learned if (n := model.network.colour_steps(block)) is not None}


def exact(model: Model, batch: Batch) -> dict[str, Colours]:
    if not (steps := _steps(model)):
        return {}
    from eprflow.models.colouring import colour  # loads Numba, which only networks with colours need

    signs: Any = np.ones(batch.x.shape, np.float32)
    return {block: Colours(_labels(batch, colour, n), signs) for block, n in steps.items()}


def fast(model: Model, batch: Batch, count: int, rng: np.random.Generator) -> dict[str, Colours]:
    if not (blocks := _steps(model)):
        return {}
    from eprflow.models.colouring import spread

    signs: Any = rng.choice([-1, 1], batch.x.shape).astype(np.float32)
    return dict.fromkeys(blocks, Colours(_labels(batch, spread, count), signs))
