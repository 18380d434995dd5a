"""The term that a refining network adds to the field of a basis."""

import dataclasses
from pathlib import Path

import numpy as np
from jaxtyping import Float

from eprflow.basis.frames import Frames, Layout
from eprflow.evaluation.fields import compute_fields
from eprflow.models.model import Model
from eprflow.physics.state import State
from eprflow.physics.systems.base import System


def network_state(frames: Frames, layout: Layout) -> State:
    """Return frames as a network takes them. Velocities are set to zero, since a network ignores their parity."""
    values = np.where(frames.present[..., None], np.where(layout.odd, 0, frames.values), np.nan)
    return layout.split(values.astype(np.float32))


@dataclasses.dataclass(frozen=True)
class NetworkTerm:
    """The thermodynamic force D⁻¹v of a network. For steps, D is the measured mean and only sets a scale."""

    network: Model
    layout: Layout

    def field(self, system: System, frames: Frames) -> Float[np.ndarray, "frame site component+1"]:
        box = {"box": system.box, "tilt": system.tilt} if system.box else {}
        given = {"given_particles": system.given_particles, "given_bonds": system.bonds}
        scaled = self.network.physics_of(box, system.n_particles, **given)
        fields = compute_fields(self.network, scaled, network_state(frames, self.layout), divergence=None)
        forces = {name: scaled.variable(name).over_diffusion(fields[f"v_{name}"]) for name in scaled.learned}
        field = np.where(self.layout.odd, 0, np.nan_to_num(self.layout.joined(State(**forces))))
        return np.pad(field, ((0, 0), (0, 0), (0, 1)))

    def save(self, folder: Path) -> None:
        self.network.save(folder)
