"""The noise that steps show, as a multiple of the stated D."""

import math
from typing import NamedTuple

import numpy as np

from eprflow.estimates import SIGNIFICANT, Estimate
from eprflow.estimators.assumptions.clips import planar
from eprflow.estimators.assumptions.groups import Steps
from eprflow.physics.observed import Observed
from eprflow.physics.variables import Direction, Variable

FEWEST = 30  # steps
LEAST_MEMORY = 0.2  # of a block from one frame to the next, below which its steps say little of the noise
UNEQUAL = 0.1  # the share by which the noise may differ between directions before the larger is taken


class Fit(NamedTuple):
    noise: Estimate
    rate: Estimate  # at which the block forgets itself
    speed: Estimate  # the part of its rate of change that is along g


def _turning(steps: Steps) -> Fit | None:
    """A direction's mean turn exp(iΔθ) has the size exp(−D τ)."""
    turns = planar(steps.vectors["g_before"]).conj() * planar(steps.vectors["g_after"])
    memory, lag = turns.mean(), steps.lag.mean()
    error = float(np.std((turns * np.exp(-1j * np.angle(memory))).real)) / math.sqrt(len(turns))
    if abs(memory) < max(LEAST_MEMORY, SIGNIFICANT * error):
        return None
    rate, stated = Estimate(-math.log(abs(memory)) / lag, error / abs(memory) / lag), steps.scales["g"].mean()
    return Fit(Estimate(rate.value / stated, rate.stderr / stated), rate, Estimate(0.0, math.inf))


def _predictors(system: Observed, name: str, steps: Steps) -> dict[str, np.ndarray]:
    """What a group's step may follow, beside the noise: a trap or friction, swimming, and a common drift."""
    periodic = np.asarray(system.periods) > 0 if name == "x" else np.zeros(system.dimension, bool)
    found = {"itself": steps.vectors[f"{name}_before"] * ~periodic}
    if name != "g" and "g_before" in steps.vectors:
        found |= {f"g{n}": steps.middle(f"g{n}") for n in range(len(system.species))} or {"swimming": steps.middle("g")}
    return found | {f"axis{n}": np.sqrt(steps.size)[:, None] * axis for n, axis in enumerate(np.eye(system.dimension))}


def _relaxing(system: Observed, name: str, steps: Steps) -> Fit | None:
    """As an Ornstein-Uhlenbeck process: with the memory m = exp(−rτ), the rest has the variance D (1 − m²)/r."""
    vectors = steps.vectors
    step = vectors["step"] if name == "x" else vectors[f"{name}_after"] - vectors[f"{name}_before"]
    weight = np.sqrt(steps.lag / (2 * steps.scales[name]))[:, None]
    predictors = _predictors(system, name, steps)
    design = np.stack([(weight * part).ravel() for part in predictors.values()], -1)
    target = (weight * step / steps.lag[:, None]).ravel()
    sizes = np.linalg.norm(design, axis=0) + 1e-30
    inverse = np.linalg.pinv((design / sizes).T @ (design / sizes)) / np.outer(sizes, sizes)
    slopes = inverse @ (design.T @ target)
    rest = (target - design @ slopes).reshape(step.shape)
    fitted = dict(zip(predictors, map(Estimate, slopes, np.sqrt(np.diag(inverse) * rest.var())), strict=True))

    lag = steps.lag.mean()
    memory = min(1 + fitted["itself"].value * lag, 1 - 1e-9)
    if memory < LEAST_MEMORY:
        return None
    rate = Estimate(-math.log(memory) / lag, fitted["itself"].stderr / memory)
    squares = _along_the_noisiest(rest) * 2 * rate.value * lag / (1 - memory**2) / (1 - len(slopes) / rest.size)
    noise = Estimate(float(squares.mean()), float(squares.std()) / math.sqrt(len(squares)))
    return Fit(noise, rate, fitted.get("swimming", Estimate(0.0, math.inf)))


def _along_the_noisiest(rest: np.ndarray) -> np.ndarray:
    """Each row's mean square. One D serves all directions, and too small a one would inflate the EPR."""
    variances, directions = np.linalg.eigh(rest.T @ rest / len(rest))
    excess = variances[-1] - variances.mean()
    unequal = excess > variances.mean() * max(UNEQUAL, SIGNIFICANT / math.sqrt(len(rest)))
    return (rest @ directions[:, -1]) ** 2 if unequal else (rest**2).mean(-1)


def fit(system: Observed, block: Variable, steps: Steps) -> Fit | None:
    """None if the steps are too few, or too far apart."""
    steps = steps.rows(steps.scales[block.name] > 0)
    if len(steps.lag) < FEWEST:
        return None
    return _turning(steps) if isinstance(block, Direction) else _relaxing(system, block.name, steps)
