"""From a file's types, radii and boundaries, and what the user stated, to the attributes of a system."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from eprflow.errors import EprflowError
from eprflow.physics.geometry import CIRCLE
from eprflow.physics.species import Particles
from eprflow.reading.frame import Stack, note

SAME_SIZE = 0.01  # relative
DEFAULT_RADIUS = 1.0
MOST_SPECIES = 16
ALIKE = "and all take the same parameters; list them as species"


def walls(frame: Stack, physics: Mapping[str, Any]) -> tuple[str, ...]:
    """Those that are stated, and flat ones wherever the file's box is not periodic."""
    stated = tuple(physics.get("walls", ()))
    return stated if CIRCLE in stated else tuple(sorted({*stated, *frame.bounded}))


def _stated_species(frame: Stack, stated: list[dict[str, Any]], labels: list[str]) -> list[dict[str, Any]]:
    listed = [entry["type"] for entry in stated]
    if sorted(listed) != labels:
        raise EprflowError(
            f"{frame.where}: has the types {', '.join(labels) or 'of no particle'}, but system.species lists"
            f" {', '.join(listed)}. Give each type in the file one species"
        )
    return [dict(entry) for entry in stated]


def described(frame: Stack, physics: Mapping[str, Any], turned: np.ndarray) -> tuple[dict[str, Any], Particles | None]:
    """Attributes that say how the particles differ, if they do; and then each one's species and radius.

    `turned` tells for each particle whether it was ever seen to turn.
    """
    labels = [] if frame.types is None else np.unique(frame.types).tolist()
    attributes: dict[str, Any] = {}
    species: list[dict[str, Any]] = []
    if physics.get("species"):
        species = _stated_species(frame, physics["species"], labels)
    elif len(labels) > MOST_SPECIES:
        raise EprflowError(f"{frame.where}: has {len(labels)} types of particle; the limit is {MOST_SPECIES}")
    elif len(labels) > 1:
        attributes["n_types"] = len(labels)
        note(f"the data have {len(labels)} types of particle, {ALIKE}")
        species = [{"name": f"type{number + 1}", "type": label} for number, label in enumerate(labels)]

    numbers = np.zeros(frame.n_particles, np.int32)
    radius = np.full(frame.n_particles, physics.get("radius", DEFAULT_RADIUS), np.float32)
    in_file = frame.radii is not None and np.ptp(frame.radii) > SAME_SIZE * frame.radii.max()
    if in_file:
        radius = frame.radii.astype(np.float32)
        note(f"the particles' sizes differ (radii {radius.min():.3g} to {radius.max():.3g}), and each keeps its own")
    for number, entry in enumerate(species):
        own = frame.types == entry["type"]
        numbers[own], entry["share"] = number, float(own.mean())
        radius[own] = entry.get("radius", radius[own])
        if "n_types" in attributes and not turned[own].any() and physics.get("system") != "aoup":
            entry |= {"gamma": 0.0, "v0": 0.0}
    if not radius.min() > 0:
        raise EprflowError(f"{frame.where}: some radii are not positive; state each species' `radius`")
    if in_file or any("radius" in entry for entry in species):
        attributes["radius_range"] = [float(radius.min()), float(radius.max())]
    attributes |= {"species": species} if species else {}
    return attributes, Particles(numbers, radius) if attributes else None
