"""A model whose field is a weighted sum of the basis, perhaps with a network that adds what the basis missed."""

import dataclasses
import itertools
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from jaxtyping import Float

from eprflow.basis.diffusion import Diffusion
from eprflow.basis.features import Basis, Weights
from eprflow.basis.frames import Frames, layout_of
from eprflow.basis.sampling import Bumps, Modes, Scales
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
    """A fitted basis. Its card holds the summary's rows for the fitted recording, under `cross_fitted`."""

    def __init__(self, card: dict[str, Any], basis: Basis, weights: Weights, diffusion: Diffusion) -> None:
        super().__init__(card)
        self.basis, self.weights, self.diffusion = basis, weights, diffusion
        self.refinement: Refinement | None = None

    @property
    def any_size(self) -> bool:
        return self.basis.layout.are_particles

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        """Weights are stored by the name of their term. So the input of a released term must never change."""
        scales = self.basis.scales
        groups: dict[str, Mapping[str, Any]] = {
            "inputs": {name: value for name, value in vars(scales).items() if name not in ("layout", "modes", "bumps")},
            "modes": vars(scales.modes),
            "diffusion": vars(self.diffusion),
            "weights": self.weights,
        }
        groups |= {f"bumps{number}": vars(bumps) for number, bumps in enumerate(scales.bumps)}
        groups |= {f"hop{number}": weights for number, weights in enumerate(self.basis.hops)}
        arrays = {f"{group}.{name}": np.asarray(parts[name]) for group, parts in groups.items() for name in parts}
        return arrays | {"hops": np.array(len(self.basis.hops))}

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
    def reaches(self) -> np.ndarray:
        """The reaches of the windows that the field needs, in frames."""
        reaches = self.basis.scales.reaches
        return reaches[reaches <= self.basis.reach(self.weights)]

    def basis_for(self, system: System) -> Basis:
        """Return the basis with this system's walls and bonds. Its periodic functions stretch with the box."""
        scales, layout = self.basis.scales, layout_of(system)
        if scales.bond_radii.size and not layout.bonded:
            raise EprflowError(
                "the model was fitted to particles with bonds, but these frames have none: read them with their bonds"
            )
        modes = dataclasses.replace(scales.modes, phases=layout.phases)
        return Basis(dataclasses.replace(scales, layout=layout, modes=modes), self.basis.hops)

    def field(self, system: System, frames: Frames) -> Float[np.ndarray, "frame site component+1"]:
        """Return the fitted field F, whose product with a step is the entropy that the step produces, in k_B."""
        (field,) = self.basis_for(system).fields(frames, self.weights)
        return field + self.refinement.field(system, frames) if self.refinement else field

    def save(self, folder: str | Path) -> None:
        if self.refinement:
            self.refinement.save(Path(folder, NETWORK))
        super().save(folder)


def load_basis(path: str | Path) -> BasisModel:
    """Load a basis model from its folder, without any network."""
    with opened(path) as (card, arrays):

        def group(name: str) -> dict[str, Any]:
            return {key.removeprefix(f"{name}."): arrays[key] for key in arrays if key.startswith(f"{name}.")}

        bumps = itertools.takewhile(bool, (group(f"bumps{number}") for number in itertools.count()))
        layout, modes = layout_of(system_from(card["physics"])), Modes(**group("modes"))
        scales = Scales(layout, modes, bumps=tuple(Bumps(**each) for each in bumps), **group("inputs"))
        hops = tuple(group(f"hop{number}") for number in range(int(arrays["hops"])))
        model = BasisModel(card, Basis(scales, hops), group("weights"), Diffusion(**group("diffusion")))
    model.read_losses(path)
    return model
