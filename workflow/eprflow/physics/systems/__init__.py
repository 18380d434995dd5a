"""Systems, one to a file. The file's name is `system.kind` in the config and `system` in a store."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from eprflow import registry
from eprflow.physics.systems.base import System


def system_from(attributes: Mapping[str, Any], **extra: Any) -> System:
    """The system that a store's attributes describe. Only `extra` can hand it code to run."""
    kind = registry.lookup("physics.systems", attributes["system"])
    known = {field.name for field in dataclasses.fields(kind)} - {"user_drift"}
    values = {key: np.asarray(value).tolist() for key, value in attributes.items() if key in known}
    if values.get("box") is not None:
        values["box"] = np.atleast_1d(values["box"]).astype(float).tolist()
    return kind(**{key: tuple(v) if isinstance(v, list) else v for key, v in values.items()}, **extra)
