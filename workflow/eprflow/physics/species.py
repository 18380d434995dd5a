"""The species of a mixture, and the species and radius of each particle."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from eprflow.physics.state import Array

GOLDEN = (5**0.5 - 1) / 2  # any run of its multiples, modulo 1, fills the unit interval evenly


@dataclasses.dataclass(frozen=True)
class Species:
    """One entry of a store's attribute `species`. A parameter that is None takes the system's value."""

    name: str
    share: float = 1.0  # its number of particles, relative to the other species
    type: str | None = None  # its label in an imported file
    radius: float | None = None
    v0: float | None = None
    gamma: float | None = None
    eps: float | None = None
    mobility: float | None = None
    chirality: float | None = None
    feels: tuple[float, ...] = ()  # for each species, the factor on the pair force that it exerts on this one

    @classmethod
    def from_attributes(cls, entry: Mapping[str, Any]) -> "Species":
        return cls(**{**entry, "feels": tuple(entry.get("feels", ()))})


class Particles(NamedTuple):
    """The number of each particle's species, and its radius. Both arrays are on (..., particle)."""

    species: Array
    radius: Array


def in_blocks(species: Sequence[Species], n_particles: int) -> np.ndarray:
    """Return the number of each particle's species, with one species after another in proportion to their shares."""
    shares = [kind.share for kind in species] or [1.0]
    ends = np.round(np.cumsum(shares) / np.sum(shares) * n_particles).astype(int)
    return np.repeat(np.arange(len(shares), dtype=np.int32), np.diff(ends, prepend=0))


def arranged(
    species: Sequence[Species],
    n_particles: int,
    radius: float,
    polydispersity: float = 0.0,
    sequence: Sequence[int] = (),
) -> Particles:
    """Return the particles of a simulation. Their species repeat `sequence`, or else come in blocks.

    Radii are spread evenly on both sides of the species' radius, by up to the share `polydispersity` of it.
    """
    numbers = np.resize(np.asarray(sequence, np.int32), n_particles) if sequence else in_blocks(species, n_particles)
    mean = np.array([kind.radius or radius for kind in species] or [radius])[numbers]
    spread = 2 * ((np.arange(n_particles) + 0.5) * GOLDEN % 1) - 1
    return Particles(numbers, (mean * (1 + polydispersity * spread)).astype(np.float32))
