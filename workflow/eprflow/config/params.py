"""Settings in the form in which jobs record them."""

import json
from typing import Any

from eprflow.config.data import Data


def canonical(value: Any) -> str:
    """Return text that changes only with the meaning. Defaults are left out, so a new key changes no text."""
    return json.dumps(value, sort_keys=True, default=lambda section: section.model_dump(exclude_defaults=True))


def of_reading(data: Data) -> dict[str, Any]:
    """Return the keys of `data` that decide what is read."""
    return data.model_dump(exclude={"held_out", "gap"}, exclude_defaults=True)
