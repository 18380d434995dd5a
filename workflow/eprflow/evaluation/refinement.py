"""A network's part of the field of a basis model."""

import dataclasses
from pathlib import Path

import numpy as np
from jaxtyping import Float

from eprflow.basis.frames import Frames
from eprflow.basis.variables import Variables
from eprflow.evaluation.fields import compute_fields
from eprflow.models.model import Model
from eprflow.physics.state import State
from eprflow.physics.systems.base import System


def as_the_network_sees(frames: Frames, variables: Variables) -> State:
    """Absent particles are at NaN. A series' velocities are hidden, since the network does not flip with them."""
    values = np.where(frames.present[..., None], frames.values * ~variables.odd, np.nan)
    return variables.split(values.astype(np.float32))


@dataclasses.dataclass(frozen=True)
class NetworkTerm:
    """The network gives D F. For steps that D is the mean measured one, which only sets the scale of its output."""

    network: Model
    variables: Variables

    def field(self, system: System, frames: Frames) -> Float[np.ndarray, "frame site component+1"]:
        box = {"box": system.box, "tilt": system.tilt} if system.box else {}
        given = {"given_particles": system.given_particles, "given_bonds": system.bonds}
        scaled = self.network.physics_of(box, system.n_particles, **given)
        fields = compute_fields(self.network, scaled, as_the_network_sees(frames, self.variables), divergence=None)
        forces = State(
            **{block.name: block.over_diffusion(fields[f"v_{block.name}"]) for block in scaled.learned_variables}
        )
        field = np.nan_to_num(self.variables.joined(forces)) * ~self.variables.odd
        return np.pad(field, ((0, 0), (0, 0), (0, 1)))

    def save(self, folder: Path) -> None:
        self.network.save(folder)
