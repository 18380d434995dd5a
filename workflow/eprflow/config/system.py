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
    """The common keys, for a kind that does not exist; validating them then says so."""
    known = isinstance(kind, str) and kind in registry.names("physics.systems")
    return registry.lookup("physics.systems", kind).parameters if known else Parameters


def _of_its_kind(values: Any) -> Any:
    if not isinstance(values, dict):
        return values
    own = parameters_of(values.get("kind"))
    if own is Parameters and values.get("kind") not in registry.names("physics.systems"):
        values = {key: value for key, value in values.items() if key == "kind"}  # nothing says what else is right
    return own.model_validate(values)


SystemSettings = Annotated[SerializeAsAny[Parameters], BeforeValidator(_of_its_kind)]


@functools.lru_cache(maxsize=256)
def _built(attributes: str) -> System:
    return system_from(json.loads(attributes))


def described(parameters: Parameters, imported: bool) -> System:
    """The system, as far as the config knows it."""
    return _built(json.dumps({"n_particles": SEVERAL} | parameters.attributes(imported)))
