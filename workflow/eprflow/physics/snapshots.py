"""A system's formulas over many snapshots on the host, in O(N) and bounded memory."""

from collections.abc import Callable

import numpy as np

from eprflow.physics.neighbours import Table, within
from eprflow.physics.state import Array, State
from eprflow.physics.systems.base import System

ALL_PAIRS = 128  # up to this many particles, summing over all pairs beats listing them


def contacts(system: System, x: np.ndarray) -> Table | None:
    """The table that a system's formulas should use for one snapshot."""
    force = system.pair_force
    return within(x, system.box, force.cutoff, width=16) if force and len(x) > ALL_PAIRS else None


def over_snapshots(formula: Callable[[State, Table | None], Array], system: System, state: State) -> np.ndarray:
    """`formula(state, contacts)` for a state on (sample, particle, axis)."""
    n = state.x.shape[1]
    group = 1 if n > ALL_PAIRS else max(2**15 // n**2, 1)
    parts = [State(state.x[i : i + group], state.g[i : i + group]) for i in range(0, len(state.x), group)]
    return np.concatenate([np.asarray(formula(part, contacts(system, part.x[0]))) for part in parts])


def drift_of(system: System, state: State) -> State:
    return State(over_snapshots(system.drift_x, system, state), system.drift_g(state.g))
