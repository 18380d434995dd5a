"""What close frames say of any stated dynamics.

Over a lag in which the drift hardly changes, the surprise Δr − τ (b + b′)/2 is the noise: its variance is 2Dτ, and
nothing at the earlier frame predicts it. Frames that are further apart give no rows, and so test nothing.
"""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import xarray as xr

from eprflow.estimates import Estimate
from eprflow.estimators.assumptions.clips import clips, held_out_pairs
from eprflow.physics.snapshots import over_snapshots
from eprflow.physics.state import State
from eprflow.physics.swimmers import Swimmers
from eprflow.physics.systems.base import System
from eprflow.physics.variables import Variable

STEADY = 0.9  # the drift's correlation between frames, from which on the errors of the trapezoid rule are a few percent


class Steps(NamedTuple):
    """For one block, on (pair, particle, axis), in units in which the noise has a variance of 1."""

    surprise: np.ndarray
    before: np.ndarray  # the drift at the earlier frame, times τ
    after: np.ndarray


def untested_otherwise(system: System) -> list[Variable]:
    """The learned blocks whose dynamics neither free rotation nor the centre of mass can test."""
    if system.observed:
        return []
    free = isinstance(system, Swimmers) and system.turns_freely
    return [block for block in system.learned_variables if not (system.plain or (free and block.name == "g"))]


def _drift(system: System, block: Variable, state: State) -> np.ndarray:
    """The whole drift; where that needs a force law that is unknown, the irreversible part."""
    whole = system.knows_drift and block.odd
    formula = system.whole_drift if whole else lambda own, contacts: system.drift(own, contacts, [block.name])
    return over_snapshots(formula, system, state)[block.name]


def _in_noise_units(block: Variable, values: np.ndarray, lag: np.ndarray) -> np.ndarray:
    return values * np.sqrt(block.over_diffusion(np.ones_like(values)) / (2 * lag[:, None, None]))


def _steps(system: System, block: Variable, state: State, lag: np.ndarray) -> Steps:
    values, drift = state[block.name].astype(float), _drift(system, block, state)
    before, after = drift[:-1] * lag[:, None, None], drift[1:] * lag[:, None, None]
    surprise = block.increment(values[:-1], values[1:]) - (before + after) / 2
    return Steps(*(_in_noise_units(block, part, lag) for part in (surprise, before, after)))


def _against_learned_field(
    system: System, block: Variable, trajectory: xr.Dataset, fields: xr.Dataset
) -> Estimate | None:
    """The share of the learned v that is a drift which nobody stated."""
    total = squares = expected = 0.0
    for learned, pair, lag in held_out_pairs(trajectory, fields, block.name):
        suspect = _in_noise_units(block, -learned[:1] * lag, lag)
        terms = (suspect * _steps(system, block, pair, lag).surprise).sum(-1)
        total, squares, expected = total + terms.sum(), squares + np.sum(terms**2), expected + np.sum(suspect**2)
    return Estimate(total / expected, math.sqrt(squares) / expected) if expected else None


def _measure(system: System, block: Variable, trajectory: xr.Dataset, fields: xr.Dataset | None) -> dict[str, Estimate]:
    sums: dict[str, float] = defaultdict(float)
    for clip in clips(trajectory):
        surprise, before, after = _steps(system, block, clip.state, clip.lag)
        moving = np.broadcast_to(block.diffusion, surprise.shape)[..., 0] > 0
        terms = (before * surprise).sum(-1)
        sums["count"] += moving.sum() * len(block.directions(clip.state[block.name][:1]))
        for name, values in {"noise": surprise**2, "drift": before**2, "kept": before * after}.items():
            sums[name] += values.sum()
        sums["excess"] += terms.sum()
        sums["squares"] += np.sum(terms**2)
    if not sums["kept"] >= STEADY * sums["drift"]:
        return {}
    noise = sums["noise"] / sums["count"]
    rows = {"noise_ratio": Estimate(noise, max(noise, 1) * math.sqrt(2 / sums["count"]))}
    if block.odd and not system.knows_drift:  # the forces would pass for an error in the friction
        return rows
    if sums["drift"]:
        rows["drift_ratio"] = Estimate(1 + sums["excess"] / sums["kept"], math.sqrt(sums["squares"]) / sums["kept"])
    stray = None if fields is None else _against_learned_field(system, block, trajectory, fields)
    return rows | ({"stray_drift": stray} if stray else {})


def measure(system: System, trajectory: xr.Dataset, fields: xr.Dataset | None) -> dict[str, Estimate]:
    """Rows for the summary, each ending in its block's name."""
    rows: dict[str, Estimate] = {}
    for block in untested_otherwise(system):
        found = _measure(system, block, trajectory, fields) if trajectory.sizes["frame"] > 1 else {}
        found["diffusion_stated"] = Estimate(float(np.mean(block.diffusion)), 0.0)
        rows |= {f"{name}_{block.name}": estimate for name, estimate in found.items()}
    return rows
