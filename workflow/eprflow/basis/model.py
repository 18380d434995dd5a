"""A model whose field is a weighted sum of the basis, with or without a network that adds what the basis missed."""

import dataclasses
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from jaxtyping import Float

from eprflow.basis.diffusion import Diffusion
from eprflow.basis.features import Basis, Weights
from eprflow.basis.frames import Frames
from eprflow.basis.packing import packed, unpacked
from eprflow.basis.variables import layout_of
from eprflow.errors import EprflowError
from eprflow.estimates import Estimate, Rows
from eprflow.models.saved import SavedModel, opened
from eprflow.physics.systems import system_from
from eprflow.physics.systems.base import System

NETWORK = "network"  # the subfolder of a refined model's network


class Refinement(Protocol):
    def field(self, system: System, frames: Frames) -> Float[np.ndarray, "frame site component+1"]: ...

    def save(self, folder: Path) -> None: ...


class BasisModel(SavedModel):
    """Its card also holds `cross_fitted`: the rows for the summary of the recording that it was fitted to."""

    def __init__(self, card: dict[str, Any], basis: Basis, weights: Weights, diffusion: Diffusion) -> None:
        super().__init__(card)
        self.basis, self.weights, self.diffusion = basis, weights, diffusion
        self.refinement: Refinement | None = None

    @property
    def any_size(self) -> bool:
        return self.basis.variables.are_particles

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        return packed(self.basis, self.weights, self.diffusion)

    @property
    def rows(self) -> Rows:
        return {name: Estimate(*map(float, pair)) for name, pair in self.card["cross_fitted"].items()}

    @rows.setter
    def rows(self, rows: Rows) -> None:
        # JSON has no NaN, so an unknown error is kept as text.
        self.card["cross_fitted"] = {
            name: [float(part) if np.isfinite(part) else str(part) for part in row] for name, row in rows.items()
        }

    @property
    def is_relative(self) -> bool:
        """Whether the motion that all particles have in common was taken out of their steps."""
        return "common_motion_subtracted" in self.card["cross_fitted"]

    @property
    def reaches(self) -> np.ndarray:
        """Those of the windows that the field needs."""
        reaches = self.basis.inputs.reaches
        return reaches[reaches <= self.basis.reach(self.weights)]

    def basis_for(self, system: System) -> Basis:
        """Return the basis with this system's walls and bonds. Its periodic functions stretch with the box."""
        inputs, layout = self.basis.inputs, layout_of(system)
        if inputs.bond_radii.size and not layout.bonded:
            raise EprflowError(
                "the model was fitted to particles with bonds, but these frames have none: read them with their bonds"
            )
        modes = dataclasses.replace(inputs.modes, phases=layout.phases)
        return Basis(dataclasses.replace(inputs, variables=layout, modes=modes), self.basis.hops)

    def field(self, system: System, frames: Frames) -> Float[np.ndarray, "frame site component+1"]:
        """The fitted field F, whose product with a step is the entropy that the step produces."""
        (field,) = self.basis_for(system).fields(frames, self.weights)
        return field + self.refinement.field(system, frames) if self.refinement else field

    def save(self, folder: str | Path) -> None:
        if self.refinement:
            self.refinement.save(Path(folder, NETWORK))
        super().save(folder)


def load_basis(path: str | Path) -> BasisModel:
    """Load a basis model from its folder, without any network."""
    with opened(path) as (card, arrays):
        model = BasisModel(card, *unpacked(arrays, layout_of(system_from(card["physics"]))))
    model.read_losses(path)
    return model
