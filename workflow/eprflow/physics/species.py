"""Kinds of particle, and the particles of a system: each one's kind and radius."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from eprflow.physics.state import Array

GOLDEN = (5**0.5 - 1) / 2  # its multiples fill an interval evenly, in any number and for any subset in a row


@dataclasses.dataclass(frozen=True)
class Species:
    """What is None is the system's own value. The fields are an entry of a store's attribute `species`."""

    name: str
    share: float = 1.0  # of the particles
    type: str | None = None  # its label in an imported file
    radius: float | None = None
    v0: float | None = None
    gamma: float | None = None
    eps: float | None = None
    mobility: float | None = None
    chirality: float | None = None
    feels: tuple[float, ...] = ()  # for each species, the factor on the force that it exerts on this one

    @classmethod
    def from_attributes(cls, entry: Mapping[str, Any]) -> "Species":
        return cls(**{**entry, "feels": tuple(entry.get("feels", ()))})


class Particles(NamedTuple):
    """Both are on (..., particle)."""

    species: Array  # the number of each one's species
    radius: Array


def counts(shares: Sequence[float], n_particles: int) -> np.ndarray:
    ends = np.round(np.cumsum(shares) / np.sum(shares) * n_particles).astype(int)
    return np.diff(ends, prepend=0)


def arranged(species: Sequence[Species], n_particles: int, radius: float, polydispersity: float = 0.0) -> Particles:
    """Species after species. Radii are spread evenly to `polydispersity` on either side, as a share of their mean."""
    kinds = species or [Species("all")]
    numbers = np.repeat(np.arange(len(kinds), dtype=np.int32), counts([kind.share for kind in kinds], n_particles))
    mean = np.array([kind.radius or radius for kind in kinds])[numbers]
    spread = 2 * ((np.arange(n_particles) + 0.5) * GOLDEN % 1) - 1
    return Particles(numbers, (mean * (1 + polydispersity * spread)).astype(np.float32))
