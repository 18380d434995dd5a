"""Systems, one to a file. The file's name is `system.kind` in the config and `system` in a store."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from eprflow import registry
from eprflow.physics.alignment import Alignment
from eprflow.physics.crystal import Crystal
from eprflow.physics.observed import Observed
from eprflow.physics.species import Species
from eprflow.physics.systems.base import System

NOT_STORED = ("user_drift", "given_particles", "given_bonds", "residuals")
NESTED = {"alignment": Alignment, "crystal": Crystal}


def _hashable(value: Any) -> Any:
    value = np.asarray(value).tolist()
    return tuple(map(_hashable, value)) if isinstance(value, list) else value


def system_from(attributes: Mapping[str, Any], **extra: Any) -> System:
    """The system that a store's attributes describe. Only `extra` can hand it code to run."""
    are_observed_discs = "evidence" in attributes and attributes.get("system") != "series"
    kind = Observed if are_observed_discs else registry.lookup("physics.systems", attributes["system"])
    known = {field.name for field in dataclasses.fields(kind)}.difference(NOT_STORED)
    values = {key: _hashable(value) for key, value in attributes.items() if key in known}
    if values.get("box") is not None:
        values["box"] = tuple(np.atleast_1d(values["box"]).astype(float).tolist())
    if "species" in values:
        values["species"] = tuple(map(Species.from_attributes, values["species"]))
    values |= {name: build(**values[name]) for name, build in NESTED.items() if name in values}
    return kind(**values, **extra)
