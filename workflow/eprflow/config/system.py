"""The section `system`, whose keys depend on its kind."""

import functools
import json
from typing import Annotated, Any

from pydantic import BeforeValidator, SerializeAsAny

from eprflow import registry
from eprflow.physics.parameters import Parameters
from eprflow.physics.systems import system_from
from eprflow.physics.systems.base import System

SEVERAL = 2  # stands in for the number of imported particles, which is unknown until they are read


def parameters_of(kind: Any) -> type[Parameters]:
    """Return the keys of a kind of system. An unknown kind gets the shared keys, whose validation then reports it."""
    known = isinstance(kind, str) and kind in registry.names("physics.systems")
    return registry.lookup("physics.systems", kind).parameters if known else Parameters


def _validated_by_kind(values: Any) -> Any:
    if not isinstance(values, dict):
        return values
    if values.get("kind") not in registry.names("physics.systems"):  # only the kind can be judged then
        values = {key: value for key, value in values.items() if key == "kind"}
    return parameters_of(values.get("kind")).model_validate(values)


SystemSettings = Annotated[SerializeAsAny[Parameters], BeforeValidator(_validated_by_kind)]


@functools.lru_cache(maxsize=256)
def _built(attributes: str) -> System:
    return system_from(json.loads(attributes))


def described(parameters: Parameters, imported: bool) -> System:
    """Return the system as far as the config knows it, which for imported data leaves out the box and the particles."""
    return _built(json.dumps({"n_particles": SEVERAL} | parameters.attributes(imported)))
