"""What every estimator provides.

In a nonequilibrium steady state the entropy production rate (EPR) is E[v·D⁻¹v], where v is the current velocity and D
the diffusion coefficient (Eq. 19 of Boffi and Vanden-Eijnden, arXiv:2309.12991, called "the paper" below).

The loss of a trial field v̂ is the mean of |v̂|² − 2 v̂·v in the metric D⁻¹. That equals E|v̂ − v|² − E|v|², so it is
least for the true v, and its negative is a lower bound on the EPR. Estimators differ only in how they get v̂·v.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import xarray as xr

from eprflow.estimates import Rows
from eprflow.physics.state import Array, State
from eprflow.physics.systems.base import System
from eprflow.physics.variables import Variable
from eprflow.storage.trajectories import Region


class Observations(NamedTuple):
    """States, and what stands in for v at them. Both are on (sample, particle, axis), with NaN for absent particles."""

    state: State
    observed: State


class Estimator:
    """A way to estimate v̂·v without knowing v."""

    name: ClassVar[str]  # its value of `system.evidence`
    paired: ClassVar[bool] = False  # it needs consecutive frames; the others need snapshots and the divergence of v̂

    def observed(self, drift: Callable[[], State], rates: State | None) -> State:
        """Return what stands in for v: the `rates` from the data if there are any, or else the irreversible drift."""
        return drift() if rates is None else rates

    def observations(self, system: System, trajectory: xr.Dataset, starts: Region, span: int = 1) -> Observations:
        """Read the frames `starts` of an observed system. A paired estimator also reads the next `span` frames."""
        raise NotImplementedError(f"the estimator {self.name} takes the drift from a formula, and not from the data")

    def loss(self, variable: Variable, v: Array, observed: Array, divergence: Array | None) -> Array:
        """Estimate |v̂|² − 2 v̂·v in the metric D⁻¹.

        Since v = b − D ∇log ρ, integration by parts gives E[v̂·D⁻¹v] = E[v̂·D⁻¹b + ∇·v̂]. This is the score-matching
        loss (Eq. 20 of the paper), written for v̂ in place of the score.

        Parameters
        ----------
        variable
            The variable whose part of the loss is wanted. It supplies D.
        v
            The trial field v̂, on (..., particle, axis).
        observed
            What stands in for v, on the same axes: the drift b, or a step over its duration.
        divergence
            ∇·v̂ on (..., particle) if `observed` is the drift, and None if it is a step.

        Returns
        -------
        The loss of each particle, in k_B per unit time.
        """
        product = variable.dot(v, v - 2 * observed)
        return product if divergence is None else product - 2 * divergence

    def assumptions(self, system: System, trajectory: xr.Dataset, fields: xr.Dataset | None, earlier: Rows) -> Rows:
        """Measure those of this estimator's assumptions on which the system's results rest.

        Parameters
        ----------
        system
            The dynamics as the user stated them.
        trajectory
            The imported frames.
        fields
            A model's fields on snapshots that it was not trained on, if there is a model.
        earlier
            The rows that other estimators have measured already.

        Returns
        -------
        Rows for the summary, which docs/verdicts.md lists. There are none if nothing rests on this estimator.
        """
        return {}
