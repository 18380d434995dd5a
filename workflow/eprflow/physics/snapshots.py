"""Evaluating a system's formulas on many snapshots with NumPy, in bounded memory and a time that grows as N."""

import math
from collections.abc import Callable

import numpy as np

from eprflow.physics.neighbours import ALL_PAIRS, Table, within
from eprflow.physics.state import Array, State, joined
from eprflow.physics.systems.base import System

PAIRS_AT_ONCE = 2**15  # small snapshots are taken together until they hold this many pairs


def contacts(system: System, x: np.ndarray) -> Table | None:
    """Return the neighbour table for one snapshot, or None where the formulas should sum over all pairs."""
    if len(x) <= ALL_PAIRS or not 0 < system.reach < math.inf:
        return None
    return within(x, system.periods, system.reach, width=16)


def over_snapshots(formula: Callable[[State, Table | None], Array], system: System, state: State) -> Array:
    """Return `formula(state, contacts)`, an array or a State, for a state on (sample, particle, axis)."""
    n = state.x.shape[1]
    group = 1 if n > ALL_PAIRS else max(PAIRS_AT_ONCE // n**2, 1)
    parts = [state.at(slice(first, first + group)) for first in range(0, len(state.x), group)]
    results = [formula(part, contacts(system, part.x[0])) for part in parts]
    return joined(results) if isinstance(results[0], State) else np.concatenate(results)


def drift_of(system: System, state: State) -> State:
    """Return the irreversible drift of the learned variables."""
    return over_snapshots(system.drift, system, state) if system.drift_couples else system.drift(state)
