"""Systems, one to a file. The file's name is `system.kind` in the config and `system` in a store."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from eprflow import registry
from eprflow.errors import EprflowError
from eprflow.physics.crystal import Crystal
from eprflow.physics.interactions import Alignment
from eprflow.physics.observed import Observed
from eprflow.physics.species import Species
from eprflow.physics.systems.base import System

NOT_STORED = ("user_drift", "given_particles", "given_bonds", "residuals")
NESTED = {"alignment": Alignment, "crystal": Crystal}


def _hashable(value: Any) -> Any:
    value = np.asarray(value).tolist()
    return tuple(map(_hashable, value)) if isinstance(value, list) else value


def system_from(attributes: Mapping[str, Any], **extra: Any) -> System:
    """Return the system that a store's attributes describe.

    Parameters
    ----------
    attributes
        A store's attributes, in the store's units. Those that are no fields of the system are ignored.
    **extra
        The fields that attributes cannot hold, which `NOT_STORED` lists. A store can therefore never supply code.
    """
    observed = "evidence" in attributes and attributes.get("system") != "series"
    kind = Observed if observed else registry.lookup("physics.systems", attributes["system"])
    known = {field.name for field in dataclasses.fields(kind)}.difference(NOT_STORED)
    values = {key: _hashable(value) for key, value in attributes.items() if key in known}
    if values.get("box") is not None:
        values["box"] = tuple(np.atleast_1d(values["box"]).astype(float).tolist())
    if "species" in values:
        values["species"] = tuple(map(Species.from_attributes, values["species"]))
    values |= {name: build(**values[name]) for name, build in NESTED.items() if name in values}
    system = kind(**values, **extra)
    for *centre, _ in system.obstacles if system.box else ():
        if len(centre) != system.dimension:
            raise EprflowError(f"system.obstacles: the centre {centre} should have {system.dimension} coordinates")
    if system.box and "z" in system.walls and system.dimension < 3:
        raise EprflowError(f"system.walls: there is no axis z in {system.dimension} dimensions; leave it out")
    return system
