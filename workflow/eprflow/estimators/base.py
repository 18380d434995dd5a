"""What a kind of evidence provides.

Every loss and every held-out figure is the mean of |v̂|² − 2 v̂·v in the metric D⁻¹. That is E|v̂ − v|² − E|v|², so it
is least for the true v, and its negative bounds the EPR from below. Kinds of evidence differ only in how they get v̂·v.
"""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import xarray as xr

from eprflow.estimates import Estimate
from eprflow.physics.state import Array, State
from eprflow.physics.systems.base import System
from eprflow.physics.variables import Variable
from eprflow.storage.trajectories import Region


class Observations(NamedTuple):
    """On (sample, particle, axis), with NaN for a particle that is absent."""

    state: State
    observed: State  # what stands in for v there, in each learned block


class Estimator(abc.ABC):
    name: ClassVar[str]  # as `system.evidence` has it
    paired: ClassVar[bool] = False  # it needs consecutive frames; otherwise snapshots, and the divergence of v̂

    def observed(self, drift: Callable[[], State], rates: State | None) -> State:
        """What stands in for v: the `rates` that the data give, if they do, and else the irreversible drift."""
        return drift() if rates is None else rates

    def observations(self, system: System, trajectory: xr.Dataset, starts: Region, span: int = 1) -> Observations:
        """What the frames `starts` of an observed system give; if paired, with those `span` frames later."""
        raise NotImplementedError(f"{self.name} rests on a formula for the drift")

    def loss(self, block: Variable, v: Array, observed: Array, divergence: Array | None) -> Array:
        """For each particle, an estimate of |v̂|² − 2 v̂·v. By parts, E[v̂·D⁻¹v] = E[v̂·D⁻¹b + ∇·v̂]."""
        product = block.dot(v, v - 2 * observed)
        return product if divergence is None else product - 2 * divergence

    @abc.abstractmethod
    def concerns(self, system: System) -> bool:
        """Whether anything that is stated for `system` rests on it."""

    @abc.abstractmethod
    def assumptions(
        self, system: System, trajectory: xr.Dataset, fields: xr.Dataset | None, known: dict[str, Estimate]
    ) -> dict[str, Estimate]:
        """What the frames say of its premises, as rows for the summary.

        `fields` are a model's, on snapshots that it was not trained on. `known` are the rows found so far.
        """
